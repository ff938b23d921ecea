//! The variables and notifications of `docs/CAIRN-MIB.txt`, and MIB-II's system group.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::Instant;
use cairn_manager::{DiskView, VolumeState, VolumeView};
use cairn_services::snmp::{Oid, SYS_UP_TIME, Value, View};

use super::Report;
use crate::VERSION;
use crate::events::{Event, Severity};
use crate::summary::{job_name, job_share};
use crate::text::{join, printable};

const SYSTEM: &[u32] = &[1, 3, 6, 1, 2, 1, 1];
/// Cairn has no enterprise number, so this is in the arc that net-snmp leaves for local use.
const CAIRN: &[u32] = &[1, 3, 6, 1, 4, 1, 8072, 9999, 9999, 2026];
const NOTIFICATIONS: u32 = 0;
const SCALARS: u32 = 1;
const VOLUME_TABLE: u32 = 2;
const DISK_TABLE: u32 = 3;
const EVENT_TEXT: [u32; 3] = [SCALARS, 3, 0];

fn cairn(arcs: &[u32]) -> Oid {
    [CAIRN, arcs].concat()
}

fn text(text: &str) -> Option<Value> {
    Some(Value::Text(printable(text).into()))
}

fn gauge(value: u64) -> Option<Value> {
    Some(Value::Gauge(value.try_into().unwrap_or(u32::MAX)))
}

fn counter(value: u64) -> Option<Value> {
    Some(Value::Counter(value))
}

fn truth(value: bool) -> Value {
    Value::Integer(if value { 1 } else { 2 })
}

/// Columns count from 2, after the index. A cell without a value is left out.
fn add_table<const N: usize>(view: &mut View, table: u32, rows: impl Iterator<Item = [Option<Value>; N]>) {
    for (row, cells) in (1..).zip(rows) {
        view.extend(
            (2..).zip(cells).filter_map(|(column, cell)| Some((cairn(&[table, 1, column, row]), cell?))),
        );
    }
}

fn volume_row(volume: &VolumeView) -> [Option<Value>; 12] {
    let state = match volume.state {
        VolumeState::Online => 1,
        VolumeState::Degraded => 2,
        VolumeState::Rebuilding => 3,
        VolumeState::Locked => 4,
        VolumeState::Conflict => 5,
        VolumeState::Offline => 6,
    };
    [
        text(&volume.name),
        text(&volume.level),
        Some(Value::Integer(state)),
        gauge(volume.size_bytes >> 20),
        text(volume.job.map_or("", |job| job_name(job.kind))),
        gauge(volume.job.map_or(0, |job| job_share(&job, 100) as u64)),
        counter(volume.repaired),
        gauge(volume.unrecoverable),
        counter(volume.stats.reads.count),
        counter(volume.stats.writes.count),
        counter(volume.stats.reads.bytes),
        counter(volume.stats.writes.bytes),
    ]
}

fn disk_row(disk: &DiskView) -> [Option<Value>; 10] {
    [
        text(&disk.name),
        text(&disk.info.serial),
        text(&disk.info.model),
        text(disk.state.word()),
        gauge(disk.info.size_bytes >> 20),
        disk.health.failing.map(truth),
        disk.health.temperature_celsius.map(|celsius| Value::Integer(celsius.into())),
        counter(super::error_count(disk)),
        counter(disk.stats.reads.bytes),
        counter(disk.stats.writes.bytes),
    ]
}

pub fn view(report: &Report) -> View {
    let system = |object: u32| [SYSTEM, &[object, 0]].concat();
    let problems = join(report.problems.iter().map(|problem| printable(&problem.text)), "; ");
    let mut view = View::from([
        (system(1), Value::Text(format!("Cairn {VERSION} storage appliance"))),
        (system(2), Value::Oid(CAIRN.into())),
        (SYS_UP_TIME.into(), Value::uptime(Instant::ZERO + report.uptime)),
        (system(5), Value::Text(String::from("cairn"))),
        (cairn(&[SCALARS, 1, 0]), truth(report.is_healthy())),
        (cairn(&[SCALARS, 2, 0]), Value::Text(problems)),
    ]);
    add_table(&mut view, VOLUME_TABLE, report.volumes.iter().map(volume_row));
    add_table(&mut view, DISK_TABLE, report.disks.iter().map(disk_row));
    view
}

/// The notification and its variables, if the event deserves a trap.
pub fn trap(event: &Event) -> Option<(Oid, Vec<(Oid, Value)>)> {
    let notification = match event.severity {
        Severity::Info => return None,
        Severity::Error => 1,
        Severity::Warning => 2,
    };
    Some((
        cairn(&[NOTIFICATIONS, notification]),
        [(cairn(&EVENT_TEXT), Value::Text(event.text.clone()))].into(),
    ))
}
