//! `volume ...`: changing a volume's members.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_manager::Organisation;

use super::{Call, Command, Noun, Outcome};
use crate::summary::job_name;
use crate::text::{Size, join};
use crate::{System, failure};

pub static NOUN: Noun = Noun {
    name: "volume",
    names: &[("PLEX", plexes), ("SUBDISK", subdisks)],
    commands: &[
        Command {
            name: "volume replace",
            usage: "VOLUME DISK|SUBDISK DISK",
            summary: "Rebuild a member onto another disk",
            details: "The old member may be dead, missing or healthy. A healthy one stays in use until the new \
                      one is complete, so this is also how to move a subdisk off a drive.",
            examples: &["volume replace tank d1 d4"],
            run: |call| Box::pin(replace(call)),
        },
        Command {
            name: "volume move",
            usage: "VOLUME DISK|SUBDISK DISK",
            summary: "Move a subdisk to another drive",
            details: "The same as `volume replace`.",
            examples: &["volume move tank tank.p0.s0 d4"],
            run: |call| Box::pin(replace(call)),
        },
        Command {
            name: "volume grow",
            usage: "VOLUME [DISK...] [size=SIZE]",
            summary: "Add members, or grow into free space, online",
            details: "With disks: a concat gets longer, a raid1 gets more copies, and a stripe or a parity \
                      volume is spread over the new members in the background, and is larger when that ends.\n\
                      Without disks it takes the free space of its own drives, up to `size=`. That is the last \
                      step after replacing every member with a larger one.",
            examples: &["volume grow tank d4", "volume grow tank size=2g"],
            run: |call| Box::pin(grow(call)),
        },
        Command {
            name: "volume extend",
            usage: "VOLUME DISK...",
            summary: "Make a mirror larger, with a disk for each plex",
            details: "Each concatenated plex gets one more subdisk.",
            examples: &["volume extend tank d4 d5"],
            run: |call| Box::pin(extend(call)),
        },
        Command {
            name: "volume attach",
            usage: "VOLUME concat|striped|raid4|raid5|raid6 DISK... [strip=SIZE]",
            summary: "Add a plex: one more whole copy of the volume",
            details: "It is filled in the background. A volume has at most eight.",
            examples: &["volume attach tank concat d4", "volume attach tank striped d4 d5 strip=256k"],
            run: |call| Box::pin(attach(call)),
        },
        Command {
            name: "volume detach",
            usage: "VOLUME PLEX|DISK [--yes]",
            summary: "Remove a plex, and free its space",
            details: "It is refused unless the other plexes hold all the data.",
            examples: &["volume detach tank p1 --yes"],
            run: |call| Box::pin(detach(call)),
        },
        Command {
            name: "volume inspect",
            usage: "VOLUME DISK",
            summary: "In a conflict, serve one side read-only",
            details: "A conflict arises when the halves of a mirror have each run alone and been written to. \
                      This serves the side that DISK is on, and overwrites nothing.",
            examples: &["volume inspect tank d1"],
            run: |call| Box::pin(async { Ok(call.manager().inspect_side(call.arg(0), call.arg(1)).await?) }),
        },
        Command {
            name: "volume resolve",
            usage: "VOLUME DISK [--yes]",
            summary: "End a conflict, keeping the side that DISK is on",
            details: "The other sides are rebuilt from it, and what was written only to them is lost.",
            examples: &["volume resolve tank d0 --yes"],
            run: |call| Box::pin(resolve(call)),
        },
    ],
};

fn plexes(system: &System) -> Vec<String> {
    system.manager.volumes().into_iter().flat_map(|volume| volume.plexes).map(|plex| plex.name).collect()
}

fn subdisks(system: &System) -> Vec<String> {
    let plexes = system.manager.volumes().into_iter().flat_map(|volume| volume.plexes);
    plexes.flat_map(|plex| plex.subdisks).map(|subdisk| subdisk.name).collect()
}

/// Says what the change has led to.
fn report(call: &Call) -> Outcome {
    let volume = call.manager().volume(call.arg(0))?;
    match volume.job {
        Some(job) => call.say(format_args!(
            "The {} has begun; `volume wait {}` follows it.",
            job_name(job.kind),
            volume.name
        )),
        None => {
            call.say(format_args!("Volume {} is {}, {}.", volume.name, volume.state, Size(volume.size_bytes)))
        }
    }
    Ok(())
}

async fn replace(call: &Call) -> Outcome {
    call.manager().replace(call.arg(0), call.arg(1), call.arg(2)).await?;
    report(call)
}

async fn grow(call: &Call) -> Outcome {
    match (call.args_from(1).as_slice(), call.size("size")?) {
        ([], size) => call.manager().expand(call.arg(0), size).await?,
        (disks, None) => call.manager().grow(call.arg(0), disks).await?,
        _ => return Err(failure!("give disks or `size=`, not both")),
    }
    report(call)
}

async fn extend(call: &Call) -> Outcome {
    call.manager().extend(call.arg(0), &call.args_from(1)).await?;
    report(call)
}

async fn attach(call: &Call) -> Outcome {
    let organisation = Organisation::from_word(call.arg(1)).expect("the usage lists only organisations");
    call.manager().attach_plex(call.arg(0), organisation, &call.args_from(2), call.size("strip")?).await?;
    report(call)
}

async fn detach(call: &Call) -> Outcome {
    let volume = call.manager().volume(call.arg(0))?;
    call.confirm(format_args!(
        "This discards the copy of volume {} that is on {}.",
        volume.name,
        call.arg(1)
    ))
    .await?;
    call.manager().detach_plex(call.arg(0), call.arg(1)).await?;
    report(call)
}

async fn resolve(call: &Call) -> Outcome {
    let (volume, disk) = (call.manager().volume(call.arg(0))?, call.manager().disk(call.arg(1))?);
    // The conflict may be only in the room for its snapshots.
    let family = [volume.id].into_iter().chain(call.manager().companions(volume.id));
    let sides =
        family.filter_map(|id| Some(call.manager().volume_by_id(id)?.sides)).find(|sides| !sides.is_empty());
    let sides = sides.ok_or_else(|| failure!("volume {} is not in conflict", volume.name))?;
    let is_kept = |side: &Vec<String>| side.contains(&disk.name);
    let (kept, losers): (Vec<_>, Vec<_>) = sides.into_iter().partition(is_kept);
    if kept.is_empty() {
        return Err(failure!(
            "disk {} is on neither side; `volume show {}` lists them",
            disk.name,
            volume.name
        ));
    }
    let (losers, snapshots) = (join(losers.concat(), ", "), &call.system.snapshots);
    if snapshots.is_one_sided(volume.id) {
        call.say("The volume's snapshots will be lost, since one was taken while a member was away.");
    }
    call.confirm(format_args!("This keeps what is on {}, and overwrites what is on {losers}.", call.arg(1)))
        .await?;
    snapshots.prepare_to_resolve(volume.id).await?;
    call.manager().resolve_conflict(call.arg(0), call.arg(1)).await?;
    report(call)
}
