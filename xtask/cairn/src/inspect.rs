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
    let after = offline.manager().volume(&volume.name)?;
    let lost_blocks = after.unrecoverable.max(unreadable_bytes.div_ceil(cairn_block::BLOCK as u64));
    let is_whole = after.plexes.iter().all(|plex| plex.state == PartState::Online)
        && matches!(after.state, VolumeState::Online | VolumeState::Locked);
    let (verdict, finding) = if lost_blocks > 0 {
        (Verdict::DataLost, format!("blocks that cannot be read: {lost_blocks}"))
    } else if after.repaired > 0 {
        (
            Verdict::NeedsAttention,
            format!("damaged blocks that a scrub on the appliance will repair: {}", after.repaired),
        )
    } else if !is_whole {
        (Verdict::NeedsAttention, "some redundancy is missing".into())
    } else {
        (Verdict::Sound, "no fault was found".into())
    };
    Ok((verdict, format!("{finding} ({how})")))
}
