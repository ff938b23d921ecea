//! Fitting the cost of a passphrase to the machine.

use core::time::Duration;

use cairn_engine::Runtime;

use crate::{Argon2, Argon2Kind, Cost, KdfError};

const KIB_PER_MIB: u32 = 1024;
const PROBE: Cost = Cost { memory_kib: 2 * KIB_PER_MIB, passes: 1, lanes: 1 };
const PROBES: usize = 3;

impl Cost {
    /// The floor, however slow or busy the machine. A machine of 128 MiB can meet it.
    pub const LEAST: Self = Self { memory_kib: 19 * KIB_PER_MIB, passes: 2, lanes: 1 };
    /// Calibration stops here, so that the disks still open in a smaller machine.
    pub const MAX_CALIBRATED_KIB: u32 = 256 * KIB_PER_MIB;
    /// Keeps a slot from tying the console up for days.
    pub const MAX_PASSES: u32 = 1000;

    /// The cost that takes about `target` here. Memory rises first, up to `memory_kib` if that is
    /// given, and otherwise to half of `memory_limit_bytes`. Passes use up the rest of the time.
    pub async fn calibrate(
        runtime: &Runtime,
        target: Duration,
        memory_kib: Option<u32>,
        memory_limit_bytes: usize,
    ) -> Result<Self, KdfError> {
        let probe = Argon2 { kind: Argon2Kind::Id, cost: PROBE, memory_limit_bytes };
        // The best run counts, since other work can only make the machine seem slower.
        let mut best = Duration::MAX;
        for _ in 0..PROBES {
            runtime.yield_now().await;
            let start = runtime.now();
            probe.derive(runtime, b"", b"calibration", &mut [0; 32]).await?;
            best = best.min(runtime.now() - start);
        }
        // A simulated clock stands still during computation.
        let blocks =
            (target.as_nanos() * u128::from(PROBE.memory_kib)).checked_div(best.as_nanos()).unwrap_or(0);
        Ok(Self::spending(blocks.try_into().unwrap_or(u32::MAX), memory_kib, memory_limit_bytes))
    }

    fn spending(blocks: u32, memory_kib: Option<u32>, memory_limit_bytes: usize) -> Self {
        let ceiling =
            u32::try_from(memory_limit_bytes >> 11).unwrap_or(u32::MAX).min(Self::MAX_CALIBRATED_KIB);
        let fitted = (blocks / Self::LEAST.passes).min(ceiling) / KIB_PER_MIB * KIB_PER_MIB;
        let memory_kib = memory_kib.unwrap_or(fitted.max(Self::LEAST.memory_kib));
        let passes = (blocks / memory_kib.max(1)).clamp(Self::LEAST.passes, Self::MAX_PASSES);
        Self { memory_kib, passes, lanes: 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_rises_first_and_then_passes() {
        let spend = |mib_of_work: u32, chosen_mib: Option<u32>, limit_mib: usize| {
            let cost = Cost::spending(mib_of_work << 10, chosen_mib.map(|mib| mib << 10), limit_mib << 20);
            (cost.memory_kib >> 10, cost.passes)
        };
        assert_eq!(spend(1, None, 4096), (19, 2));
        assert_eq!(spend(100, None, 4096), (50, 2));
        assert_eq!(spend(2048, None, 4096), (256, 8));
        assert_eq!(spend(2048, None, 64), (32, 64));
        assert_eq!(spend(2048, Some(512), 4096), (512, 4));
        assert_eq!(spend(1 << 20, None, 30), (19, Cost::MAX_PASSES));
    }
}
