//! Divides the machine's memory.

use cairn_block::{BufPool, MAX_TRANSFER};
use cairn_engine::Pools;

use crate::Machine;

const MIB: usize = 1 << 20;
/// What a machine of 128 MiB has left for the appliance, and so what the smallest shares assume.
const BASE_BYTES: usize = 112 * MIB;

/// What is not named here stays on the heap, for metadata, tasks and key derivation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub pool_bytes: usize,
    pub map_cache_bytes: usize,
    pub network_bytes: usize,
}

impl Budget {
    pub fn new(memory_bytes: usize) -> Self {
        let extra = memory_bytes.saturating_sub(BASE_BYTES);
        Self {
            pool_bytes: (Pools::MIN_BYTES + extra / 5).min(768 * MIB),
            map_cache_bytes: (8 * MIB + extra / 10).min(256 * MIB),
            network_bytes: (12 * MIB + extra / 12).min(128 * MIB),
        }
    }

    pub fn pools(&self, machine: &dyn Machine) -> Pools {
        Pools::carve(self.pool_bytes, |bytes| {
            // One page more, so that aligning the start costs no whole buffer.
            let padded = bytes.next_multiple_of(MAX_TRANSFER) + cairn_block::BLOCK;
            machine.take_memory(padded).map_or_else(|| BufPool::new(bytes), BufPool::from_static)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_third_of_any_machine_stays_free() {
        for memory in [108, 112, 240, 500, 1000, 6000, 1 << 20].map(|mib| mib * MIB) {
            let budget = Budget::new(memory);
            let taken = budget.pool_bytes + budget.map_cache_bytes + budget.network_bytes;
            assert!(taken <= memory / 3 * 2, "{budget:?} of {memory}");
        }
    }
}
