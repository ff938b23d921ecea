//! The status page. It is drawn here, whole: the browser runs no script and fetches nothing else.

use alloc::format;
use alloc::string::{String, ToString};

use cairn_manager::{
    DiskState, DiskView, PartState, PlexView, Severity, SubdiskView, VolumeState, VolumeView,
};

use super::Report;
use super::history::{History, INTERVAL, MAX_SAMPLES};
use super::html::html;
use crate::summary::{job_share, job_text};
use crate::text::{Date, Elapsed, Size, count, join};
use crate::{System, VERSION};

const REFRESH_SECONDS: u32 = 5;
const EVENTS_SHOWN: usize = 15;

pub fn render(system: &System, report: &Report, history: &History) -> String {
    let mut page = String::new();
    let (tone, verdict) = match report.problems.iter().map(|problem| problem.severity).max() {
        Some(Severity::Error) => ("bad", "Act now"),
        Some(Severity::Warning) => ("warn", "Needs attention"),
        _ => ("good", "All is well"),
    };
    html!(page, r#"<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>Cairn: {}</title>"#, verdict);
    html!(page, r#"<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">"#);
    html!(page, r#"<meta http-equiv="refresh" content="{}">"#, REFRESH_SECONDS);
    page.extend(["<style>", include_str!("page.css"), "</style>"]);

    let addresses = report.nics.iter().filter_map(|nic| Some(format!("{} {}", nic.name, nic.address?)));
    let clock = system.wall_clock().map_or(String::new(), |time| format!(" · {} UTC", Date(time.as_secs())));
    html!(page, r#"<header class="row"><h1>Cairn</h1><span class="dim">{}</span>"#, join(addresses, " · "));
    html!(page, r#"<span class="dim end">up {}{}</span></header>"#, Elapsed(report.uptime), clock);
    html!(page, r#"<section class="card marked verdict {}"><h3>{}</h3><ul>"#, tone, verdict);
    report.problems.iter().for_each(|problem| html!(page, "<li>{}", problem.text));

    html!(page, r#"</ul></section><h2>Volumes</h2><div class="grid">"#);
    report.volumes.iter().for_each(|shown| volume(&mut page, shown, report));
    if report.volumes.is_empty() {
        html!(
            page,
            r#"<div class="card dim">None yet. Type <code>help volume create</code> at the console.</div>"#
        );
    }
    html!(page, r#"</div><h2>Throughput</h2>"#);
    throughput(&mut page, history);
    table(
        &mut page,
        "Disks",
        "Disk|State|Size|Model and serial|Health|Read|Written|Holds",
        &report.disks,
        disk,
    );
    table(
        &mut page,
        "Clients",
        "Client|Protocol|Export|Connected|Read|Written|Errors",
        &report.clients,
        |page, client| {
            let connected = Elapsed(system.runtime.now() - client.since);
            html!(page, "<td>{}<td>{}<td>{}<td>{}", client.peer, client.protocol, client.export, connected);
            let counters = client.counters;
            html!(
                page,
                "<td>{}<td>{}<td>{}",
                Size(counters.read_bytes),
                Size(counters.written_bytes),
                counters.errors
            );
        },
    );
    recent_events(&mut page, system);
    html!(
        page,
        r#"<footer>Cairn {} · read-only · <a href="/metrics">metrics</a> · <a href="/health">health</a></footer>"#,
        VERSION
    );
    page
}

fn badge(page: &mut String, tone: &str, word: &str) {
    html!(page, r#"<span class="state {}">{}</span>"#, tone, word);
}

fn table<T>(page: &mut String, title: &str, headings: &str, items: &[T], row: impl Fn(&mut String, &T)) {
    html!(page, r#"<h2>{}</h2><div class="card">"#, title);
    if items.is_empty() {
        return html!(page, r#"<span class="dim">None.</span></div>"#);
    }
    html!(page, "<table><tr>");
    headings.split('|').for_each(|heading| html!(page, "<th>{}", heading));
    for item in items {
        html!(page, "<tr>");
        row(page, item);
    }
    html!(page, "</table></div>");
}

fn volume(page: &mut String, volume: &VolumeView, report: &Report) {
    let tone = match volume.state {
        VolumeState::Online => "good",
        VolumeState::Rebuilding => "busy",
        VolumeState::Degraded => "warn",
        VolumeState::Locked => "idle",
        VolumeState::Offline if volume.stopped => "idle",
        VolumeState::Offline | VolumeState::Conflict => "bad",
    };
    html!(page, r#"<article class="card marked {}"><div class="row"><h3>{}</h3>"#, tone, volume.name);
    badge(page, tone, volume.state.word());
    let size = Size(volume.size_bytes).to_string();
    let traits = [
        (volume.kind != "native", volume.kind),
        (!volume.level.is_empty(), &volume.level),
        (true, &size),
        (volume.encrypted, "encrypted"),
        (volume.read_only, "read-only"),
    ];
    let traits = traits.into_iter().filter_map(|(applies, word)| applies.then_some(word));
    let exports =
        report.exports.iter().filter(|export| export.name == volume.name && export.held_back.is_none());
    let exports = join(exports.map(|export| export.spec.kind()), " · ");
    html!(page, r#"<span>{}</span><span class="dim end">{}</span></div>"#, join(traits, " · "), exports);
    if !volume.detail.is_empty() {
        html!(page, r#"<p class="note">{}</p>"#, volume.detail);
    }
    if let Some(job) = volume.job {
        html!(
            page,
            r#"<p class="row">{}<progress max="100" value="{}"></progress></p>"#,
            job_text(&job),
            job_share(&job, 100)
        );
    }
    html!(page, r#"<ul class="tree">"#);
    volume.plexes.iter().for_each(|shown| plex(page, shown));
    let (reads, writes) = (Size(volume.stats.reads.bytes), Size(volume.stats.writes.bytes));
    html!(page, r#"</ul><p class="dim">{} read · {} written"#, reads, writes);
    if volume.repaired > 0 {
        html!(page, " · {} repaired", count(volume.repaired, "block"));
    }
    if let Some(time) = volume.scrubbed_at {
        html!(page, " · scrubbed {}", Date(time));
    }
    if volume.unrecoverable > 0 {
        badge(page, "bad", &format!("{} lost", count(volume.unrecoverable, "block")));
    }
    html!(page, "</p></article>");
}

fn part_badge(page: &mut String, state: PartState) {
    let tone = match state {
        PartState::Online => "good",
        PartState::Rebuilding => "busy",
        PartState::Degraded | PartState::Stale => "warn",
        PartState::Failed | PartState::Missing => "bad",
        PartState::Stopped => "idle",
    };
    badge(page, tone, state.word());
}

fn plex(page: &mut String, plex: &PlexView) {
    let strips =
        plex.strip_bytes.map_or(String::new(), |bytes| format!(", strips of {}", Size(bytes.into())));
    html!(page, r#"<li><div class="row">{}"#, plex.name);
    part_badge(page, plex.state);
    html!(page, "<small>{}{}</small></div><ul>", plex.organisation, strips);
    plex.subdisks.iter().for_each(|shown| subdisk(page, shown));
    html!(page, "</ul>");
}

fn subdisk(page: &mut String, subdisk: &SubdiskView) {
    html!(page, r#"<li><div class="row">{}"#, subdisk.name);
    part_badge(page, subdisk.state);
    let role = if subdisk.is_replacement { "replacement " } else { "" };
    let disk = subdisk.disk.as_ref().unwrap_or(&subdisk.drive);
    html!(page, "<span>{}on {}</span><small>{}</small>", role, disk, subdisk.serial);
    html!(page, r#"<small class="end">{}</small></div>"#, Size(subdisk.size_bytes));
}

fn disk(page: &mut String, disk: &DiskView) {
    let tone = match disk.state {
        DiskState::Online | DiskState::Claimed => "good",
        DiskState::Spare | DiskState::Scanning => "busy",
        DiskState::Clone | DiskState::Newer => "warn",
        DiskState::Failed | DiskState::Missing | DiskState::Unreadable => "bad",
        DiskState::Blank | DiskState::Free | DiskState::Foreign | DiskState::Boot => "idle",
    };
    html!(page, "<td>{}<td>", disk.name);
    badge(page, tone, disk.state.word());
    html!(
        page,
        "<td>{}<td>{} <small>{}</small><td>",
        Size(disk.info.size_bytes),
        disk.info.model,
        disk.info.serial
    );
    let errors = super::error_count(disk) + disk.health.media_errors.unwrap_or(0).min(u32::MAX.into());
    match (disk.health.failing, errors) {
        (Some(true), _) => badge(page, "bad", "failing"),
        (_, 1..) => badge(page, "warn", &count(errors, "error")),
        (Some(false), _) => badge(page, "good", "sound"),
        (None, _) if tone == "bad" => {}
        (None, _) => html!(page, "<small>no errors</small>"),
    }
    if let Some(celsius) = disk.health.temperature_celsius {
        html!(page, " <small>{} °C</small>", celsius);
    }
    let holds = if disk.volumes.is_empty() { disk.contents.clone() } else { disk.volumes.join(", ") };
    html!(page, "<td>{}<td>{}<td>{}", Size(disk.stats.reads.bytes), Size(disk.stats.writes.bytes), holds);
}

fn throughput(page: &mut String, history: &History) {
    const HEIGHT: u64 = 100;
    const SERIES: [&str; 2] = ["read", "written"];
    let peak = history.samples.iter().flatten().copied().max().unwrap_or(0);
    let top = peak.max(1 << 20).checked_next_power_of_two().unwrap_or(peak);
    html!(
        page,
        r#"<div class="card"><div class="row"><small>{}/s</small><span class="end"></span>"#,
        Size(top)
    );
    for (name, rate) in SERIES.into_iter().zip(history.samples.back().copied().unwrap_or_default()) {
        html!(page, r#"<b class="{}">{}/s {}</b>"#, name, Size(rate), name);
    }
    let (first, last) = (MAX_SAMPLES - history.samples.len(), MAX_SAMPLES - 1);
    html!(
        page,
        r#"</div><svg viewBox="0 -1 {} {}" preserveAspectRatio="none" role="img">"#,
        last,
        HEIGHT + 2
    );
    html!(page, "<title>Bytes read and written each second</title>");
    for (kind, name) in SERIES.into_iter().enumerate() {
        let points = (first..)
            .zip(&history.samples)
            .map(|(x, rates)| format!("{x},{}", HEIGHT - rates[kind] / top.div_ceil(HEIGHT)));
        let points = join(points, " ");
        html!(
            page,
            r#"<g class="{}"><polygon points="{},{} {} {},{}"/>"#,
            name,
            first,
            HEIGHT,
            points,
            last,
            HEIGHT
        );
        html!(page, r#"<polyline points="{}"/></g>"#, points);
    }
    let span = Elapsed(INTERVAL * MAX_SAMPLES as u32);
    html!(
        page,
        r#"</svg><div class="row"><small>{} ago</small><small class="end">now</small></div></div>"#,
        span
    );
}

fn recent_events(page: &mut String, system: &System) {
    html!(
        page,
        r#"<h2>Recent events</h2><div class="card"><table class="events"><tr><th>Time (UTC)<th><th>Event"#
    );
    for event in system.events.last(EVENTS_SHOWN).collect::<alloc::vec::Vec<_>>().into_iter().rev() {
        let since_boot = || format!("+{}s", event.at.as_micros() / 1_000_000);
        html!(
            page,
            "<tr><td>{}<td>",
            system.unix_time_at(event.at).map_or_else(since_boot, |time| Date(time).to_string())
        );
        let tone = match event.severity {
            Severity::Info => "idle",
            Severity::Warning => "warn",
            Severity::Error => "bad",
        };
        badge(page, tone, event.severity.word());
        html!(page, "<td>{}", event.text);
    }
    html!(page, "</table></div>");
}
