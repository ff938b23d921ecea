//! Seeds, and the numbers that follow from them.

use std::ops::Range;

/// SplitMix64. It is ours so that no update of a crate changes what a seed replays.
#[derive(Clone, Debug)]
pub struct Rng(u64);

impl Rng {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn next_u64(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ (z >> 31)
    }

    pub fn range(&mut self, range: Range<u64>) -> u64 {
        range.start + self.next_u64() % (range.end - range.start)
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.range(0..count as u64) as usize
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last + 1));
        }
    }

    pub fn fill(&mut self, bytes: &mut [u8]) {
        for chunk in bytes.chunks_mut(8) {
            chunk.copy_from_slice(&self.next_u64().to_le_bytes()[..chunk.len()]);
        }
    }
}

/// Runs `test` for `count` seeds, and names the seed of a run that panics. `CAIRN_SEED=N` runs that
/// seed alone, and `CAIRN_SOAK=1` a hundred times as many, from `CAIRN_FIRST_SEED` if set.
pub fn seeds(count: u64, mut test: impl FnMut(u64)) {
    struct Report(u64);
    impl Drop for Report {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("replay with CAIRN_SEED={}", self.0);
            }
        }
    }
    let number = |name: &str| std::env::var(name).ok().and_then(|value| value.parse::<u64>().ok());
    let first = number("CAIRN_FIRST_SEED").unwrap_or(0);
    let range = match number("CAIRN_SEED") {
        Some(seed) => seed..seed + 1,
        None if std::env::var_os("CAIRN_SOAK").is_some() => first..first + count * 100,
        None => first..first + count,
    };
    for seed in range {
        let _report = Report(seed);
        test(seed);
    }
}
