//! The figures, in Prometheus's text format (version 0.0.4).

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::fmt::Display;

use cairn_engine::{IoStats, OpStats};
use cairn_manager::{DiskView, VolumeState, VolumeView};
use cairn_net::{Counters, NicStatus};

use super::Report;
use crate::VERSION;
use crate::summary::{job_name, job_share};
use crate::text::{join, printable};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Each is `name="value"`.
type Labels = Vec<String>;

fn label(name: &str, value: impl Display) -> Labels {
    let value = printable(&value.to_string()).replace('\\', r"\\").replace('"', r#"\""#);
    vec![format!("{name}=\"{value}\"")]
}

fn and(labels: &Labels, name: &str, value: impl Display) -> Labels {
    [labels.clone(), label(name, value)].concat()
}

/// Millionths, as a decimal.
fn micro(millionths: u64) -> String {
    format!("{}.{:06}", millionths / 1_000_000, millionths % 1_000_000)
}

struct Exposition(String);

impl Exposition {
    /// A name that ends in `_total` is a counter, and any other a gauge.
    fn family<V: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, V)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        for (index, (labels, value)) in samples.into_iter().enumerate() {
            if index == 0 {
                self.0 += &format!("# HELP cairn_{name} {help}\n# TYPE cairn_{name} {kind}\n");
            }
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", join(labels, ",")) };
            self.0 += &format!("cairn_{name}{labels} {value}\n");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(Labels::new(), value)]);
    }

    /// One sample for each item that has a value.
    fn each<T, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        items: &[(Labels, T)],
        value: impl Fn(&T) -> Option<V>,
    ) {
        self.family(
            name,
            help,
            items.iter().filter_map(|(labels, item)| Some((labels.clone(), value(item)?))),
        );
    }

    fn io<T>(&mut self, noun: &str, items: &[(Labels, T)], stats: impl Fn(&T) -> IoStats) {
        let operations = items.iter().flat_map(|(labels, item)| {
            let IoStats { reads, writes, flushes, others } = stats(item);
            [("read", reads), ("write", writes), ("flush", flushes), ("other", others)]
                .map(|(name, stats)| (and(labels, "operation", name), stats))
        });
        let operations: Vec<(_, OpStats)> = operations.collect();
        let name = |figure| format!("{noun}_{figure}_total");
        self.each(&name("requests"), "Requests completed.", &operations, |stats| Some(stats.count));
        self.each(&name("request_errors"), "Requests that failed.", &operations, |stats| Some(stats.errors));
        self.each(&name("request_seconds"), "The sum of the latencies.", &operations, |stats| {
            Some(micro(stats.micros))
        });
        self.each(&name("read_bytes"), "Bytes read.", items, |item| Some(stats(item).reads.bytes));
        self.each(&name("written_bytes"), "Bytes written.", items, |item| Some(stats(item).writes.bytes));
    }

    fn volumes(&mut self, volumes: &[VolumeView]) {
        let volumes: Vec<_> = volumes.iter().map(|volume| (label("volume", &volume.name), volume)).collect();
        let info = volumes
            .iter()
            .map(|(labels, volume)| (and(&and(labels, "kind", volume.kind), "level", &volume.level), 1));
        self.family("volume_info", "What kind of volume it is.", info);
        let states = volumes.iter().flat_map(|(labels, volume)| {
            VolumeState::ALL
                .iter()
                .map(|&state| (and(labels, "state", state), u8::from(state == volume.state)))
        });
        self.family("volume_state", "1 for the state that the volume is in.", states);
        self.each("volume_size_bytes", "The size that clients see.", &volumes, |volume| {
            Some(volume.size_bytes)
        });
        self.each("volume_repaired_blocks_total", "Blocks rewritten from redundancy.", &volumes, |volume| {
            Some(volume.repaired)
        });
        self.each("volume_unrecoverable_blocks", "Blocks that are lost.", &volumes, |volume| {
            Some(volume.unrecoverable)
        });
        self.each("volume_last_scrub_timestamp_seconds", "When the last scrub began.", &volumes, |volume| {
            volume.scrubbed_at
        });
        let jobs = volumes.iter().filter_map(|(labels, volume)| {
            volume.job.map(|job| {
                (and(labels, "job_kind", job_name(job.kind)), micro(job_share(&job, 1_000_000) as u64))
            })
        });
        self.family("volume_progress_ratio", "How far a rebuild, scrub or growth has come.", jobs);
        self.io("volume", &volumes, |volume| volume.stats);
    }

    fn disks(&mut self, disks: &[DiskView]) {
        let disks: Vec<_> = disks
            .iter()
            .map(|disk| (and(&label("disk", &disk.name), "serial", &disk.info.serial), disk))
            .collect();
        let info = disks
            .iter()
            .map(|(labels, disk)| (and(&and(labels, "model", &disk.info.model), "state", disk.state), 1));
        self.family("disk_info", "The disk's model and state.", info);
        self.each("disk_size_bytes", "The disk's size.", &disks, |disk| Some(disk.info.size_bytes));
        self.each("disk_failing", "1 if the disk says that it is failing.", &disks, |disk| {
            disk.health.failing.map(u8::from)
        });
        self.each("disk_temperature_celsius", "As the disk reports it.", &disks, |disk| {
            disk.health.temperature_celsius
        });
        self.each("disk_media_errors_total", "As the disk reports them.", &disks, |disk| {
            disk.health.media_errors
        });
        self.each("disk_checksum_errors_total", "Blocks that came back wrong.", &disks, |disk| {
            Some(disk.errors.checksum)
        });
        self.each("disk_timeouts_total", "Commands not answered in time.", &disks, |disk| {
            Some(disk.health.timeouts)
        });
        self.each("disk_resets_total", "Resets by the driver.", &disks, |disk| Some(disk.health.resets));
        self.io("disk", &disks, |disk| disk.stats);
    }

    fn network(&mut self, report: &Report) {
        let protocols: Vec<(_, Counters)> =
            report.totals.iter().map(|&(name, totals)| (label("protocol", name), totals)).collect();
        let clients = |protocol| report.clients.iter().filter(|client| client.protocol == protocol).count();
        self.family(
            "clients",
            "Clients of exports.",
            report.totals.iter().map(|&(name, _)| (label("protocol", name), clients(name))),
        );
        self.each("protocol_read_bytes_total", "Bytes that clients read.", &protocols, |totals| {
            Some(totals.read_bytes)
        });
        self.each("protocol_written_bytes_total", "Bytes that clients wrote.", &protocols, |totals| {
            Some(totals.written_bytes)
        });
        self.each("protocol_errors_total", "Requests answered with an error.", &protocols, |totals| {
            Some(totals.errors)
        });
        let nics: Vec<(_, &NicStatus)> =
            report.nics.iter().map(|nic| (label("nic", &nic.name), nic)).collect();
        self.each("nic_up", "1 if the link is up.", &nics, |nic| Some(u8::from(nic.link_up)));
        self.each("nic_received_bytes_total", "Bytes received.", &nics, |nic| {
            Some(nic.counters.received_bytes)
        });
        self.each("nic_sent_bytes_total", "Bytes sent.", &nics, |nic| Some(nic.counters.sent_bytes));
        self.each("nic_bad_frames_total", "Frames with a bad length or checksum.", &nics, |nic| {
            Some(nic.counters.bad_frames)
        });
    }
}

pub fn render(report: &Report) -> String {
    let mut out = Exposition(String::new());
    out.family("build_info", "The version of Cairn.", [(label("version", VERSION), 1)]);
    out.single("healthy", "1 if nothing needs attention.", u8::from(report.is_healthy()));
    out.single("uptime_seconds", "Time since boot.", report.uptime.as_secs());
    out.single("memory_bytes", "The machine's memory.", report.memory.total_bytes);
    out.single("heap_bytes", "Memory outside the I/O pools.", report.memory.heap_bytes);
    out.single("heap_used_bytes", "How much of the heap is in use.", report.memory.heap_used_bytes);
    out.volumes(&report.volumes);
    out.disks(&report.disks);
    out.network(report);
    out.0
}
