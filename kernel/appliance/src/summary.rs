//! The appliance in a few lines, for `status` and for the monitor.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;

use cairn_manager::{Event, Job, JobKind, Severity};
use cairn_net::{Addressing, NicStatus};

use crate::text::{Elapsed, join};

pub fn job_name(kind: JobKind) -> &'static str {
    match kind {
        JobKind::Rebuild => "rebuild",
        JobKind::Growth => "growth",
        JobKind::Scrub => "scrub",
    }
}

/// How far a job has come, out of `whole`.
pub fn job_share(job: &Job, whole: u32) -> usize {
    (u128::from(job.done.min(job.total)) * u128::from(whole) / u128::from(job.total.max(1))) as usize
}

pub fn job_text(job: &Job) -> String {
    let estimate = job.remaining.map(|remaining| format!(", {} left", Elapsed(remaining)));
    format!("{} {}%{}", job_name(job.kind), job_share(job, 100), estimate.unwrap_or_default())
}

pub fn health(problems: &[Event]) -> &'static str {
    match problems.iter().map(|problem| problem.severity).max() {
        None | Some(Severity::Info) => "good",
        Some(Severity::Warning) => "warning",
        Some(Severity::Error) => "critical",
    }
}

/// `3 online, 1 spare`.
pub fn tally(words: impl Iterator<Item = &'static str>) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    words.for_each(|word| *counts.entry(word).or_default() += 1);
    match counts.len() {
        0 => "none".into(),
        _ => join(counts.iter().map(|(word, count)| format!("{count} {word}")), ", "),
    }
}

pub fn nic_text(nic: &NicStatus) -> String {
    let address = match (nic.address, nic.settings.addressing) {
        (Some(address), _) => format!("{address}"),
        (None, Addressing::Dhcp) => "waiting for DHCP".into(),
        (None, _) => "no address".into(),
    };
    format!("{address}, {}, link {}", nic.info.mac, if nic.link_up { "up" } else { "DOWN" })
}
