//! `disk ...`.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_manager::{DiskView, MemberErrors};

use super::stats::totals_json;
use super::{Call, Command, Noun, Outcome};
use crate::text::{Json, Size, Table, count, join, or_dash};
use crate::{System, object};

pub static NOUN: Noun = Noun {
    name: "disk",
    names: &[("DISK", names)],
    commands: &[
        Command {
            name: "disk list",
            usage: "[--json]",
            summary: "List the disks and what is on them",
            details: "A disk is `blank`, or a Cairn drive that is `free`, `online`, a `spare`, `failed` or \
                      `missing`. Otherwise it is `foreign` (another system's data), `claimed` (in use as it is), \
                      a `clone` of a drive, the `boot` medium, from a `newer` Cairn, or `unreadable`. Short \
                      names can change from boot to boot; serial numbers and drive names do not.",
            examples: &["disk list"],
            run: |call| Box::pin(list(call)),
        },
        Command {
            name: "disk show",
            usage: "DISK [--json]",
            summary: "Show a disk's identity, health and error counts",
            details: "Error counts start at boot.",
            examples: &["disk show d0"],
            run: |call| Box::pin(show(call)),
        },
        Command {
            name: "disk rescan",
            usage: "",
            summary: "Look for disks that were added or removed",
            details: "It also reads unused disks again, and retries members that were put out after an error.",
            examples: &["disk rescan"],
            run: |call| Box::pin(rescan(call)),
        },
        Command {
            name: "disk fail",
            usage: "DISK",
            summary: "Stop using a disk, as if it had died",
            details: "Its volumes carry on without it, and a spare takes its place if there is one. To swap a \
                      disk that still works, `volume replace` is safer: it keeps the redundancy throughout.",
            examples: &["disk fail d1"],
            run: |call| Box::pin(async { Ok(call.manager().fail_disk(call.arg(0)).await?) }),
        },
        Command {
            name: "disk revive",
            usage: "DISK",
            summary: "Take a failed disk back",
            details: "It catches up on what it missed. This also takes back a member on which another system \
                      has written a partition table.",
            examples: &["disk revive d1"],
            run: |call| Box::pin(async { Ok(call.manager().revive_disk(call.arg(0)).await?) }),
        },
        Command {
            name: "disk erase",
            usage: "DISK [--yes]",
            summary: "Remove every label and signature from a disk",
            details: "The disk becomes blank, and can be used for a volume. This is not a secure wipe: the \
                      rest of the data is not overwritten.",
            examples: &["disk erase d4 --yes"],
            run: |call| Box::pin(erase(call)),
        },
        Command {
            name: "disk relabel",
            usage: "DISK [--yes]",
            summary: "Turn a copy of a drive into an empty drive",
            details: "A disk that was copied from a member is listed as a `clone`, and never counts as \
                      redundancy.",
            examples: &["disk relabel d4 --yes"],
            run: |call| Box::pin(relabel(call)),
        },
    ],
};

fn names(system: &System) -> Vec<String> {
    let names = |disk: DiskView| [disk.name, disk.info.serial, disk.drive.unwrap_or_default()];
    system.manager.disks().into_iter().flat_map(names).filter(|name| !name.is_empty()).collect()
}

pub fn errors_json(errors: &MemberErrors) -> Json {
    object! { "read": errors.read, "checksum": errors.checksum, "write": errors.write }
}

fn json(disk: &DiskView) -> Json {
    let (info, health) = (&disk.info, &disk.health);
    object! {
        "name": &disk.name,
        "serial": &info.serial,
        "size": info.size_bytes,
        "state": disk.state.word(),
        "drive": disk.drive.as_ref(),
        "model": &info.model,
        "bus": info.bus,
        "paths": Json::array(&disk.paths),
        "logical_sector": info.logical_sector_bytes,
        "physical_sector": info.physical_sector_bytes,
        "read_only": info.read_only,
        "rotational": info.rotational,
        "remote": info.remote,
        "contents": &disk.contents,
        "free": disk.free_bytes,
        "volumes": Json::array(&disk.volumes),
        "temperature": health.temperature_celsius,
        "failing": health.failing,
        "media_errors": health.media_errors,
        "power_on_hours": health.power_on_hours,
        "timeouts": health.timeouts,
        "resets": health.resets,
        "errors": errors_json(&disk.errors),
        "io": totals_json(&disk.stats),
    }
}

fn holds(disk: &DiskView) -> String {
    if disk.volumes.is_empty() { disk.contents.clone() } else { join(&disk.volumes, ", ") }
}

/// Enough for someone to be sure that it is the disk they mean.
fn describe(disk: &DiskView) -> String {
    let holds =
        Some(holds(disk)).filter(|text| !text.is_empty()).unwrap_or_else(|| "nothing recognisable".into());
    let (serial, size) = (or_dash(Some(&disk.info.serial)), Size(disk.info.size_bytes));
    format!("Disk {} (serial {serial}, {size}) holds {holds}", disk.name)
}

async fn list(call: &Call) -> Outcome {
    call.list(
        &call.manager().disks(),
        json,
        &["NAME", "SERIAL", "DRIVE", ">SIZE", ">FREE", "STATE", "HOLDS"],
        |table, disk| {
            table.row(&[
                &disk.name,
                &or_dash(Some(&disk.info.serial)),
                &or_dash(disk.drive.as_ref()),
                &Size(disk.info.size_bytes),
                &Size(disk.free_bytes),
                &disk.state,
                &or_dash(Some(holds(disk))),
            ]);
        },
        "No disks were found. Attach some, and run `disk rescan`.",
    );
    Ok(())
}

async fn show(call: &Call) -> Outcome {
    let disk = call.manager().disk(call.arg(0))?;
    if call.wants_json() {
        call.say(json(&disk));
        return Ok(());
    }
    let DiskView { info, health, errors, stats, .. } = &disk;
    let verdict = health.failing.map_or("not reported", |failing| if failing { "FAILING" } else { "good" });
    let sectors =
        format!("{} bytes logical, {} physical", info.logical_sector_bytes, info.physical_sector_bytes);
    let failed = format!(
        "{} reads, {} writes, {} flushes",
        stats.reads.errors, stats.writes.errors, stats.flushes.errors
    );
    let counted = format!("{} read, {} checksum, {} write", errors.read, errors.checksum, errors.write);
    let mut table = Table::plain();
    table
        .row(&[&"name", &disk.name])
        .field("drive", disk.drive.as_ref())
        .row(&[&"state", &disk.state])
        .field("holds", Some(holds(&disk)))
        .row(&[&"model", &or_dash(Some(&info.model))])
        .row(&[&"serial", &or_dash(Some(&info.serial))])
        .field(
            "attached",
            disk.paths.first().map(|_| format!("{} at {}", info.bus, join(&disk.paths, " and "))),
        )
        .row(&[
            &"size",
            &format_args!(
                "{} ({} bytes), {} free",
                Size(info.size_bytes),
                info.size_bytes,
                Size(disk.free_bytes)
            ),
        ])
        .field("sectors", (info.logical_sector_bytes > 0).then_some(sectors))
        .field("access", info.read_only.then_some("read-only"))
        .row(&[&"health", &verdict])
        .field("temperature", health.temperature_celsius.map(|degrees| format!("{degrees} C")))
        .field("powered on", health.power_on_hours.map(|hours| count(hours, "hour")))
        .field("media errors", health.media_errors)
        .row(&[&"errors", &counted])
        .row(&[&"failed commands", &failed])
        .row(&[
            &"recovery",
            &format_args!("{}, {}", count(health.timeouts, "timeout"), count(health.resets, "reset")),
        ]);
    call.table(&table);
    Ok(())
}

async fn rescan(call: &Call) -> Outcome {
    call.system.rescan().await;
    list(call).await
}

/// Asks, and makes sure that the name still means the same disk afterwards.
async fn confirm_loss(call: &Call, consequence: &str) -> Outcome {
    let description = describe(&call.manager().disk(call.arg(0))?);
    call.confirm(format_args!("{description}. {consequence}")).await?;
    if describe(&call.manager().disk(call.arg(0))?) != description {
        return Err(crate::failure!(
            "the disk changed while the question was open; check it with `disk show`"
        ));
    }
    Ok(())
}

async fn erase(call: &Call) -> Outcome {
    call.manager().check_erase(call.arg(0))?;
    confirm_loss(call, "Erasing it cannot be undone.").await?;
    Ok(call.manager().erase_disk(call.arg(0)).await?)
}

async fn relabel(call: &Call) -> Outcome {
    confirm_loss(call, "Relabelling it discards that.").await?;
    Ok(call.manager().relabel_disk(call.arg(0)).await?)
}
