//! `stats`.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::time::Duration;

use cairn_block::Instant;
use cairn_engine::{IoStats, OpStats};

use super::{Call, Command, Noun, Outcome};
use crate::text::{Json, Size, Table};
use crate::{System, object};

const INTERVAL: Duration = Duration::from_secs(1);
/// Volumes and disks that fit on a terminal of 24 rows.
const LIVE_ROWS: [usize; 2] = [7, 12];

pub static NOUN: Noun = Noun {
    name: "stats",
    names: &[],
    commands: &[Command {
        name: "stats",
        usage: "[live] [--json]",
        summary: "Show IOPS, throughput and latency",
        details: "The figures are for each volume and disk, over one second. `live` redraws the busiest of them \
                  every second until a key is pressed. `--json` gives the totals since boot at once.",
        examples: &["stats", "stats live"],
        run: |call| Box::pin(stats(call)),
    }],
};

struct Reading {
    at: Instant,
    /// Of volumes, and of disks.
    totals: [Vec<(String, IoStats)>; 2],
}

impl Reading {
    fn take(system: &System) -> Self {
        let volumes = system.manager.volumes().into_iter().map(|volume| (volume.name, volume.stats));
        let disks = system.manager.disks().into_iter().map(|disk| (disk.name, disk.stats));
        Self { at: system.runtime.now(), totals: [volumes.collect(), disks.collect()] }
    }

    /// The rates since `earlier`. With a limit on the rows, the busiest come first.
    fn table(&self, earlier: &Self, limits: Option<[usize; 2]>) -> Table {
        let micros = (self.at - earlier.at).as_micros().max(1);
        let rate = |amount: u64| (u128::from(amount) * 1_000_000 / micros) as u64;
        let headings =
            ["VOLUME", ">R-IOPS", ">READ/s", ">LATENCY", ">W-IOPS", ">WRITE/s", ">LATENCY", ">FLUSH/s"];
        let mut table = Table::new(&headings);
        for (section, (now, then)) in self.totals.iter().zip(&earlier.totals).enumerate() {
            if section > 0 {
                let heading = |index: usize| if index == 0 { "DISK" } else { &headings[index][1..] };
                let cells: [&str; 8] = core::array::from_fn(heading);
                table.row(&[]).row(&cells.each_ref().map(|cell| cell as _));
            }
            let change = |(name, now): &(String, IoStats)| {
                let then = then.iter().find(|(other, _)| other == name).map_or(*now, |(_, stats)| *stats);
                let pairs = [(now.reads, then.reads), (now.writes, then.writes), (now.flushes, then.flushes)];
                (name.clone(), pairs.map(|(now, then)| difference(now, then)))
            };
            let mut rows: Vec<_> = now.iter().map(change).collect();
            if let Some(limit) = limits.map(|limits| limits[section]).filter(|&limit| rows.len() > limit) {
                rows.sort_by_key(|(_, [reads, writes, _])| Reverse(reads.count + writes.count));
                rows.truncate(limit);
            }
            for (name, [reads, writes, flushes]) in rows {
                table.row(&[
                    &name,
                    &rate(reads.count),
                    &Size(rate(reads.bytes)),
                    &latency(reads),
                    &rate(writes.count),
                    &Size(rate(writes.bytes)),
                    &latency(writes),
                    &rate(flushes.count),
                ]);
            }
        }
        table
    }
}

/// Totals start again when a disk returns, so they can fall.
fn difference(now: OpStats, then: OpStats) -> OpStats {
    OpStats {
        count: now.count.saturating_sub(then.count),
        bytes: now.bytes.saturating_sub(then.bytes),
        errors: now.errors.saturating_sub(then.errors),
        micros: now.micros.saturating_sub(then.micros),
    }
}

fn latency(stats: OpStats) -> String {
    match stats.micros.checked_div(stats.count) {
        None => "-".into(),
        Some(micros @ ..1000) => format!("{micros} us"),
        Some(micros) => format!("{}.{} ms", micros / 1000, micros / 100 % 10),
    }
}

pub fn totals_json(stats: &IoStats) -> Json {
    let json = |op: OpStats| object! { "count": op.count, "bytes": op.bytes, "errors": op.errors, "micros": op.micros };
    object! { "reads": json(stats.reads), "writes": json(stats.writes), "flushes": json(stats.flushes), "others": json(stats.others) }
}

async fn stats(call: &Call) -> Outcome {
    let (system, terminal) = (&call.system, &call.system.terminal);
    let mut earlier = Reading::take(system);
    if call.wants_json() {
        let [volumes, disks] = earlier.totals.map(|totals| {
            Json::array(totals.iter().map(|(name, stats)| totals_json(stats).with("name", name)))
        });
        call.say(object! { "uptime_ms": earlier.at.as_micros() / 1000, "volumes": volumes, "disks": disks });
    } else if call.flag("live") {
        terminal.raw("\x1b[H\x1b[2J");
        loop {
            let reading = Reading::take(system);
            terminal.raw("\x1b[H");
            let table = reading.table(&earlier, Some(LIVE_ROWS));
            for line in table.lines().chain(["Press any key to leave.".into()]) {
                terminal.raw("\x1b[K");
                terminal.line(&line);
            }
            terminal.raw("\x1b[J");
            earlier = reading;
            if terminal.any_key(INTERVAL).await || system.is_ending() {
                break;
            }
        }
    } else {
        system.runtime.sleep(INTERVAL).await;
        call.table(&Reading::take(system).table(&earlier, None));
    }
    Ok(())
}
