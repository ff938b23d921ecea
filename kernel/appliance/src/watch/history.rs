//! The recent throughput of all volumes together.

use alloc::collections::{BTreeMap, VecDeque};
use core::time::Duration;

use cairn_block::Instant;
use cairn_manager::{VolumeId, VolumeView};

pub const INTERVAL: Duration = Duration::from_secs(2);
pub const MAX_SAMPLES: usize = 150;

/// Bytes read and written, each second.
pub type Rates = [u64; 2];

#[derive(Default)]
pub struct History {
    /// Oldest first.
    pub samples: VecDeque<Rates>,
    /// Kept for each volume, so that deleting one does not hide the traffic of the others.
    totals: BTreeMap<VolumeId, [u64; 2]>,
    sampled_at: Option<Instant>,
}

impl History {
    pub fn sample(&mut self, volumes: &[VolumeView], now: Instant) {
        let totals =
            volumes.iter().map(|volume| (volume.id, [volume.stats.reads.bytes, volume.stats.writes.bytes]));
        let before = core::mem::replace(&mut self.totals, totals.collect());
        let Some(then) = self.sampled_at.replace(now) else { return };
        let rate = |kind: usize| {
            let moved = |(id, total): (_, &[u64; 2])| {
                total[kind].saturating_sub(before.get(id).map_or(0, |old| old[kind]))
            };
            self.totals.iter().map(moved).sum::<u64>().saturating_mul(1000)
                / ((now - then).as_millis() as u64).max(1)
        };
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back([rate(0), rate(1)]);
    }
}
