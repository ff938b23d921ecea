//! `cairn inspect`.

use std::io::{self, Write};

use anyhow::Result;
use cairn_manager::{DiskState, JobKind, PartState, VolumeState, VolumeView};

use crate::Verdict;
use crate::offline::{Members, Offline, Piece};

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 all is sound, 3 something needs attention, 4 some data cannot be read."
)]
pub struct Options {
    #[command(flatten)]
    members: Members,
    /// Reads only the labels and logs, and not the data
    #[arg(long)]
    quick: bool,
}

pub fn run(options: &Options) -> Result<Verdict> {
    let (mut offline, mut out) = (Offline::start(&options.members)?, io::stdout());
    let (disks, volumes) = (offline.manager().disks(), offline.manager().volumes());
    write!(out, "{}", offline.command("disk list")?)?;
    if disks.iter().any(|disk| disk.state == DiskState::Foreign) {
        write!(out, "\n{}", offline.command("foreign list")?)?;
    }
    let is_trouble = |state| matches!(state, DiskState::Unreadable | DiskState::Newer | DiskState::Missing);
    let mut verdict = Verdict::Sound;
    if volumes.is_empty() || disks.iter().any(|disk| is_trouble(disk.state)) {
        verdict = Verdict::NeedsAttention;
    }
    if volumes.is_empty() {
        writeln!(out, "\nThese files hold no Cairn volume.")?;
    }
    for volume in &volumes {
        let (found, summary) = judge(&mut offline, volume, options.quick)?;
        writeln!(
            out,
            "\n{}{}: {summary}",
            offline.command(&format!("volume show {}", volume.name))?,
            volume.name
        )?;
        verdict = verdict.max(found);
    }
    let system = offline.system();
    let problems = system.snapshots.problems().into_iter().chain(system.stores.problems());
    let labels = (system.manager.label_repairs() > 0)
        .then(|| "a copy of a label is damaged; the appliance will repair it".into());
    for problem in problems.map(|problem| problem.text).chain(labels) {
        writeln!(out, "\n{}", problem.escape_debug())?;
        verdict = verdict.max(Verdict::NeedsAttention);
    }
    Ok(verdict)
}

fn judge(offline: &mut Offline, volume: &VolumeView, quick: bool) -> Result<(Verdict, String)> {
    if volume.stopped {
        // If it cannot start, its state says why.
        let _ = offline.command(&format!("volume start {}", volume.name));
    }
    let before = offline.manager().volume(&volume.name)?;
    // A scrub would wait for a rebuild or a growth, and none runs here.
    let can_scrub = before.kind == "native" && before.job.is_none_or(|job| job.kind == JobKind::Scrub);
    let mut unreadable_bytes = 0;
    let how = match before.state {
        VolumeState::Offline => return Ok((Verdict::DataLost, "cannot be read from these files".into())),
        VolumeState::Conflict => {
            return Ok((Verdict::NeedsAttention, "not verified: it has two histories".into()));
        }
        _ if quick => "the data was not read",
        _ if can_scrub => {
            // One that was interrupted would only carry on from where it stopped.
            if before.job.is_some() {
                offline.command(&format!("volume scrub {} cancel", volume.name))?;
            }
            offline.scrub(&volume.name)?;
            if before.checksums {
                "every member was verified"
            } else {
                "members were compared; it has no checksums"
            }
        }
        VolumeState::Locked => return Ok((Verdict::NeedsAttention, "not verified: it is locked".into())),
        _ => {
            offline.read(&before, |piece| {
                if let Piece::Unreadable(span) = piece {
                    unreadable_bytes += span.len;
                }
                Ok(())
            })?;
            "its data was read, but not every copy of it"
        }
    };
    // The scrub has also covered the room for its snapshots.
    let manager = offline.manager();
    let companions = manager.companions(volume.id).into_iter().filter_map(|id| manager.volume_by_id(id));
    let family: Vec<VolumeView> = companions.chain([manager.volume(&volume.name)?]).collect();
    let total = |count: fn(&VolumeView) -> u64| family.iter().map(count).sum::<u64>();
    let lost_blocks =
        total(|view| view.unrecoverable).max(unreadable_bytes.div_ceil(cairn_block::BLOCK as u64));
    let repaired = total(|view| view.repaired);
    let is_whole = family.iter().all(|view| {
        view.plexes.iter().all(|plex| plex.state == PartState::Online)
            && matches!(view.state, VolumeState::Online | VolumeState::Locked)
    });
    let (verdict, finding) = if lost_blocks > 0 {
        (Verdict::DataLost, format!("blocks that cannot be read: {lost_blocks}"))
    } else if repaired > 0 {
        (
            Verdict::NeedsAttention,
            format!("damaged blocks that a scrub on the appliance will repair: {repaired}"),
        )
    } else if !is_whole {
        (Verdict::NeedsAttention, "some redundancy is missing".into())
    } else {
        (Verdict::Sound, "no fault was found".into())
    };
    Ok((verdict, format!("{finding} ({how})")))
}
