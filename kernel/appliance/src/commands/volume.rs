//! `volume ...`: making, checking and removing volumes.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_manager::{Level, VolumeSpec};

use super::volume_report::{list, report_lost, show};
use super::{Call, Command, Noun, Outcome};
use crate::summary::{job_name, job_share, job_text};
use crate::text::{Size, count, join, parse_duration, quoted};
use crate::{System, failure};

const REDRAW: Duration = Duration::from_millis(250);
const BAR_COLUMNS: u8 = 40;

pub static NOUN: Noun = Noun {
    name: "volume",
    names: &[("VOLUME", names), ("LEVEL", |_| Level::ALL.iter().map(|level| level.word().into()).collect())],
    commands: &[
        Command {
            name: "volume create",
            usage: "NAME LEVEL DISK... [size=SIZE] [strip=SIZE] [checksums=on|off] [groups=N] [encrypt=on|off] \
                    [cipher=aes-256-xts|aes-128-xts] [keydisk=DISK] [memory=SIZE] [time=MILLISECONDS]",
            summary: "Make a volume, which is ready at once",
            details: "LEVEL is concat, raid0, raid1, raid4, raid5, raid6, raid10, raid50 or raid60. The default \
                      size is all that fits; leave some room if you will want snapshots. A strip is 4k to 4M, \
                      and 64k by default. `checksums=off` gives up the detection of silent damage. `groups=` \
                      is the number of parity groups in a raid50 or raid60.\n\
                      `encrypt=on` asks for a passphrase, or takes a key disk; `help key add` explains \
                      `keydisk=`, `memory=` and `time=`.\n\
                      A new volume reads as zeros. A disk that holds anything recognisable, other than Cairn's \
                      free space, is refused until `disk erase` has cleared it.",
            examples: &[
                "volume create safe raid1 d0 d1",
                "volume create big raid5 d0 d1 d2 d3 size=1.5g strip=128k",
            ],
            run: |call| Box::pin(create(call)),
        },
        Command {
            name: "volume list",
            usage: "[--json]",
            summary: "List the volumes",
            details: "A volume is `online`, `degraded`, `rebuilding`, `locked`, in `conflict`, or `offline`.",
            examples: &["volume list", "volume list --json"],
            run: |call| Box::pin(list(call)),
        },
        Command {
            name: "volume show",
            usage: "VOLUME [--json]",
            summary: "Show a volume's health, and draw its parts",
            details: "It lists any ranges that cannot be recovered. Those fail to read until they are rewritten.",
            examples: &["volume show tank"],
            run: |call| Box::pin(show(call)),
        },
        Command {
            name: "volume start",
            usage: "VOLUME",
            summary: "Start a stopped volume",
            details: "",
            examples: &["volume start tank"],
            run: |call| Box::pin(async { Ok(call.manager().start_volume(call.arg(0)).await?) }),
        },
        Command {
            name: "volume stop",
            usage: "VOLUME",
            summary: "Flush a volume and take it offline",
            details: "",
            examples: &["volume stop tank"],
            run: |call| Box::pin(async { Ok(call.manager().stop_volume(call.arg(0)).await?) }),
        },
        Command {
            name: "volume rename",
            usage: "VOLUME NAME",
            summary: "Rename a volume",
            details: "Its NBD and iSCSI exports take the new name.",
            examples: &["volume rename tank archive"],
            run: |call| Box::pin(async { Ok(call.manager().rename_volume(call.arg(0), call.arg(1)).await?) }),
        },
        Command {
            name: "volume delete",
            usage: "VOLUME [--yes]",
            summary: "Destroy a volume, and free its space",
            details: "Its exports and snapshots go with it.",
            examples: &["volume delete tank --yes"],
            run: |call| Box::pin(delete(call)),
        },
        Command {
            name: "volume scrub",
            usage: "VOLUME [cancel] [every=TIME|never]",
            summary: "Read and verify a volume, repairing as it goes",
            details: "A scrub runs in the background, yields to clients, and resumes after a reboot. `every=` \
                      sets the schedule, which is 30 days at first, and starts nothing.",
            examples: &["volume scrub tank", "volume scrub tank every=2w"],
            run: |call| Box::pin(scrub(call)),
        },
        Command {
            name: "volume wait",
            usage: "VOLUME",
            summary: "Follow a rebuild, scrub or growth to its end",
            details: "It ends in an error if the job failed. Ctrl-C leaves the progress bar, and the job goes on.",
            examples: &["volume wait tank"],
            run: |call| Box::pin(wait(call)),
        },
    ],
};

fn names(system: &System) -> Vec<String> {
    system.manager.volumes().into_iter().map(|volume| volume.name).collect()
}

async fn create(call: &Call) -> Outcome {
    // `RAID-5`, and a bare `5`, are as clear as `raid5`.
    let word = call.arg(1).to_ascii_lowercase().replace('-', "");
    let word = match word.as_str() {
        "mirror" => "raid1",
        "stripe" | "striped" => "raid0",
        word => word,
    };
    let level = Level::from_word(word).or_else(|| Level::from_word(&format!("raid{word}")));
    let level = level.ok_or_else(|| {
        failure!("{} is not a level; use one of: {}", quoted(call.arg(1)), join(Level::ALL, ", "))
    })?;
    let mut spec = VolumeSpec::new(call.arg(0), level, &call.args_from(2));
    spec.size_bytes = call.size("size")?;
    spec.strip_bytes = call.size("strip")?;
    spec.checksums = call.switch("checksums")?.unwrap_or(true);
    spec.groups = call.number("groups", 2..=64)?;
    super::key::create_volume(call, spec).await?;
    let volume = call.manager().volume(call.arg(0))?;
    call.say(format_args!(
        "Volume {} is {}: {}, {}.",
        volume.name,
        volume.state,
        volume.level,
        Size(volume.size_bytes)
    ));
    Ok(())
}

async fn delete(call: &Call) -> Outcome {
    let volume = call.manager().volume(call.arg(0))?;
    let clients =
        call.system.network.borrow().clients().iter().filter(|client| client.export == volume.name).count();
    let in_use =
        if clients > 0 { format!(" It is in use by {}.", count(clients, "client")) } else { String::new() };
    // Anything else is refused by the manager, so there is nothing to ask.
    if volume.kind == "native" {
        let size = Size(volume.size_bytes);
        call.confirm(format_args!(
            "This destroys volume {} ({size}) and any snapshots of it.{in_use}",
            volume.name
        ))
        .await?;
    }
    Ok(call.manager().delete_volume(call.arg(0)).await?)
}

async fn scrub(call: &Call) -> Outcome {
    const DAY_SECONDS: u64 = 86_400;
    let (manager, name) = (call.manager(), call.arg(0));
    let days = match (call.option("every"), call.flag("cancel")) {
        (None, false) => return Ok(manager.scrub(name).await?),
        (None, true) => return Ok(manager.cancel_scrub(name).await?),
        (Some(_), true) => return Err(failure!("give `cancel` or `every=`, not both")),
        (Some(text), _) if ["never", "off"].iter().any(|word| word.eq_ignore_ascii_case(text)) => 0,
        (Some(text), _) => Some(parse_duration(text)?.as_secs())
            .filter(|seconds| seconds.is_multiple_of(DAY_SECONDS))
            .and_then(|seconds| u16::try_from(seconds / DAY_SECONDS).ok())
            .ok_or_else(|| failure!("`every=` takes whole days, up to 3650d"))?,
    };
    Ok(manager.set_scrub_schedule(name, days).await?)
}

async fn wait(call: &Call) -> Outcome {
    let (terminal, name) = (&call.system.terminal, call.arg(0));
    let bar = |filled: usize| format!("|{:.<1$}|", "#".repeat(filled), usize::from(BAR_COLUMNS));
    let (mut kind, mut shown, mut patience) = (None, String::new(), Duration::ZERO);
    while let Some(job) = call.manager().wait(name, patience).await? {
        let line = format!("{} {}", bar(job_share(&job, BAR_COLUMNS.into())), job_text(&job));
        if line != shown {
            terminal.transient_line(&line);
        }
        (kind, shown, patience) = (Some(job.kind), line, REDRAW);
        if terminal.interrupted(Duration::ZERO).await {
            return Err(failure!("stopped waiting; the {} goes on", job_name(job.kind)));
        }
    }
    if let Some(kind) = kind {
        call.say(format_args!("{} {} 100%", bar(BAR_COLUMNS.into()), job_name(kind)));
    }
    let volume = call.manager().volume(name)?;
    call.say(format_args!("Volume {} is {}, {}.", volume.name, volume.state, Size(volume.size_bytes)));
    call.say(format_args!("Blocks repaired: {}. Unrecoverable: {}.", volume.repaired, volume.unrecoverable));
    report_lost(call, &volume);
    Ok(())
}
