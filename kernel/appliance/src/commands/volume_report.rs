//! `volume list` and `volume show`.

use alloc::format;
use alloc::string::String;

use cairn_block::Span;
use cairn_manager::{MemberErrors, PlexView, SubdiskView, VolumeView};

use super::disk::errors_json;
use super::stats::totals_json;
use super::{Call, Outcome};
use crate::object;
use crate::summary::{job_name, job_text};
use crate::text::{Date, Json, Size, Table, count, join, or_dash};

fn spans_json(spans: &[Span]) -> Json {
    Json::array(spans.iter().map(|span| object! { "offset": span.offset, "length": span.len }))
}

fn subdisk_json(subdisk: &SubdiskView) -> Json {
    object! {
        "name": &subdisk.name,
        "state": subdisk.state.word(),
        "size": subdisk.size_bytes,
        "drive": &subdisk.drive,
        "disk": subdisk.disk.as_ref(),
        "serial": &subdisk.serial,
        "replacement": subdisk.is_replacement,
        "extents": spans_json(&subdisk.extents),
        "errors": errors_json(&subdisk.errors),
    }
}

fn plex_json(plex: &PlexView) -> Json {
    object! {
        "name": &plex.name,
        "state": plex.state.word(),
        "size": plex.size_bytes,
        "organisation": plex.organisation.word(),
        "strip": plex.strip_bytes,
        "subdisks": Json::array(plex.subdisks.iter().map(subdisk_json)),
    }
}

fn json(volume: &VolumeView) -> Json {
    let job = volume.job.map(|job| {
        let remaining = job.remaining.map(|remaining| remaining.as_secs());
        object! { "kind": job_name(job.kind), "done": job.done, "total": job.total, "remaining_seconds": remaining }
    });
    object! {
        "name": &volume.name,
        "size": volume.size_bytes,
        "state": volume.state.word(),
        "repaired": volume.repaired,
        "unrecoverable": volume.unrecoverable,
        "kind": volume.kind,
        "level": &volume.level,
        "detail": &volume.detail,
        "stopped": volume.stopped,
        "read_only": volume.read_only,
        "checksums": volume.checksums,
        "encrypted": volume.encrypted,
        "job": job,
    }
}

pub async fn list(call: &Call) -> Outcome {
    let exports = call.manager().export_views();
    call.list(
        &call.manager().volumes(),
        json,
        &["NAME", "LEVEL", ">SIZE", "STATE", "EXPORTS", "NOTES"],
        |table, volume| {
            let protocols = exports.iter().filter(|export| export.name == volume.name);
            let protocols = join(protocols.map(|export| export.spec.kind()), ",");
            let notes = [
                volume.job.as_ref().map(job_text),
                (volume.unrecoverable > 0).then(|| count(volume.unrecoverable, "lost block")),
                volume.stopped.then(|| "stopped".into()),
                volume.encrypted.then(|| "encrypted".into()),
                volume.read_only.then(|| "read-only".into()),
                (volume.kind != "native").then(|| volume.kind.into()),
            ];
            let notes = join(notes.into_iter().flatten(), ", ");
            table.row(&[
                &volume.name,
                &volume.level,
                &Size(volume.size_bytes),
                &volume.state,
                &or_dash(Some(protocols)),
                &notes,
            ]);
        },
        "There are no volumes. `help volume create` says how to make one.",
    );
    Ok(())
}

pub async fn show(call: &Call) -> Outcome {
    let volume = call.manager().volume(call.arg(0))?;
    if call.wants_json() {
        call.say(
            json(&volume)
                .with("plexes", Json::array(volume.plexes.iter().map(plex_json)))
                .with("sides", Json::array(volume.sides.iter().map(Json::array)))
                .with("lost", spans_json(&volume.lost))
                .with("scrub_every_days", volume.scrub_every_days)
                .with("scrubbed_at", volume.scrubbed_at)
                .with("io", totals_json(&volume.stats)),
        );
        return Ok(());
    }
    call.table(&tree(&volume));
    call.say("");
    let is_native = !volume.plexes.is_empty();
    let schedule = match volume.scrub_every_days {
        0 => "not scheduled".into(),
        days => format!("every {}", count(days, "day")),
    };
    let last = volume.scrubbed_at.map(|time| format!(", counted from {}", Date(time))).unwrap_or_default();
    let mut table = Table::plain();
    table
        .field("problem", Some(&volume.detail))
        .field("sides", Some(join(volume.sides.iter().map(|side| join(side, " + ")), " against ")))
        .field("job", volume.job.as_ref().map(job_text))
        .row(&[&"size", &format_args!("{} bytes", volume.size_bytes)])
        .field("access", volume.read_only.then_some("read-only"))
        .field("encryption", volume.encrypted.then_some("on"))
        .field("checksums", is_native.then_some(if volume.checksums { "on" } else { "off" }))
        .field("scrub", is_native.then(|| schedule + &last))
        .row(&[&"repaired", &count(volume.repaired, "block")])
        .row(&[&"unrecoverable", &count(volume.unrecoverable, "block")]);
    call.table(&table);
    report_lost(call, &volume);
    Ok(())
}

pub fn report_lost(call: &Call, volume: &VolumeView) {
    for span in &volume.lost {
        call.say(format_args!("lost: {} bytes at offset {}", span.len, span.offset));
    }
}

fn tree(volume: &VolumeView) -> Table {
    let twig = |index: usize, count: usize| if index + 1 == count { ("`- ", "   ") } else { ("|- ", "|  ") };
    let mut table = Table::plain();
    table.row(&[&volume.name, &volume.state, &Size(volume.size_bytes), &volume.level]);
    for (index, plex) in volume.plexes.iter().enumerate() {
        let (branch, trunk) = twig(index, volume.plexes.len());
        let strip =
            plex.strip_bytes.map(|bytes| format!(", {} strips", Size(bytes.into()))).unwrap_or_default();
        let shape = format!("{}{strip}", plex.organisation);
        table.row(&[&format_args!("{branch}{}", plex.name), &plex.state, &Size(plex.size_bytes), &shape]);
        for (index, subdisk) in plex.subdisks.iter().enumerate() {
            let name = format!("{trunk}{}{}", twig(index, plex.subdisks.len()).0, subdisk.name);
            table.row(&[&name, &subdisk.state, &Size(subdisk.size_bytes), &whereabouts(subdisk)]);
        }
    }
    table
}

fn whereabouts(subdisk: &SubdiskView) -> String {
    let MemberErrors { read, checksum, write } = subdisk.errors;
    let parts = [
        Some(subdisk.drive.clone()),
        subdisk.disk.as_ref().map(|disk| format!("on {disk}")),
        (!subdisk.serial.is_empty() && subdisk.serial != subdisk.drive)
            .then(|| format!("(serial {})", subdisk.serial)),
        subdisk.is_replacement.then(|| "as the replacement".into()),
        (read + checksum + write > 0)
            .then(|| format!("errors: {read} read, {checksum} checksum, {write} write")),
    ];
    join(parts.into_iter().flatten(), " ")
}
