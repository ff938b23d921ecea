//! Running totals for a volume or a disk. Rates come from the difference between two readings.

use core::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OpStats {
    pub count: u64,
    pub bytes: u64,
    pub errors: u64,
    /// The sum of the latencies.
    pub micros: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IoStats {
    pub reads: OpStats,
    pub writes: OpStats,
    pub flushes: OpStats,
    /// Trims, zeroing and the rest.
    pub others: OpStats,
}

impl OpStats {
    #[inline]
    pub(crate) fn record(&mut self, bytes: u64, took: Duration, succeeded: bool) {
        self.count += 1;
        self.bytes = self.bytes.wrapping_add(bytes);
        self.errors += u64::from(!succeeded);
        self.micros += took.as_micros() as u64;
    }
}
