//! Choosing between the variants of a kernel.

use alloc::vec;
use alloc::vec::Vec;
use core::fmt;
use core::hint::black_box;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use crate::Xts;
use crate::cpu::{self, Features};

const MAX_VARIANTS: usize = 8;
const UNCHOSEN: usize = usize::MAX;
const BLOCK: usize = 4096;

/// Each variant is timed in several short turns and judged by its best, since a turn may be
/// interrupted, and the first pays for cold caches or an emulator's translation.
const TURNS: usize = 4;
const TURN_NS: u64 = 15_000;
/// Ends a turn even if the clock stands still.
const MAX_RUNS_PER_TURN: u64 = 256;

pub(crate) struct Variant<F> {
    pub name: &'static str,
    pub needs: Features,
    /// May be called only on a CPU that has `needs`.
    pub run: F,
}

/// Runs a variant once on a sample, and returns how many bytes it consumed.
///
/// Safety: the CPU must be able to run the variant.
pub(crate) type Trial<F> = unsafe fn(F, [&[u8]; 4], [&mut [u8]; 2], &Xts) -> usize;

pub(crate) struct Kernel<F: 'static> {
    name: &'static str,
    /// The portable one first, then in rising order of speed on real hardware.
    variants: &'static [Variant<F>],
    trial: Trial<F>,
    chosen: AtomicUsize,
    megabytes_per_second: [AtomicU32; MAX_VARIANTS],
}

impl<F: Copy> Kernel<F> {
    pub const fn new(name: &'static str, variants: &'static [Variant<F>], trial: Trial<F>) -> Self {
        assert!(variants.len() <= MAX_VARIANTS && variants[0].needs == cpu::BASELINE);
        let megabytes_per_second = [const { AtomicU32::new(0) }; MAX_VARIANTS];
        Self { name, variants, trial, chosen: AtomicUsize::new(UNCHOSEN), megabytes_per_second }
    }

    /// A variant that this CPU can run.
    #[inline]
    pub fn get(&self) -> &Variant<F> {
        self.variants.get(self.chosen.load(Relaxed)).unwrap_or_else(|| self.choose_widest())
    }

    #[cold]
    fn choose_widest(&self) -> &Variant<F> {
        let widest = self.sound(&mut Sample::new()).pop().unwrap_or(0);
        self.chosen.store(widest, Relaxed);
        &self.variants[widest]
    }

    /// The variants whose features the CPU claims.
    pub fn supported(&self) -> impl Iterator<Item = (usize, &Variant<F>)> {
        self.variants.iter().enumerate().filter(|(_, variant)| cpu::has(variant.needs))
    }

    /// Those of them that agree with the portable one. Emulators do get instructions wrong.
    fn sound(&self, sample: &mut Sample) -> Vec<usize> {
        let mut expected = None;
        let agrees = |&index: &usize| {
            sample.operands().1.into_iter().for_each(|block| block.fill(0x5a));
            self.run_trial(index, sample);
            let answer = sample.operands().1.map(|block| block.to_vec());
            *expected.get_or_insert_with(|| answer.clone()) == answer
        };
        self.supported().map(|(index, _)| index).filter(agrees).collect()
    }

    fn run_trial(&self, index: usize, sample: &mut Sample) -> usize {
        let variant = &self.variants[index];
        assert!(cpu::has(variant.needs));
        let (input, output, key) = black_box(sample.operands());
        // SAFETY: the CPU has the variant's features, as just checked.
        unsafe { (self.trial)(variant.run, input, output, key) }
    }

    fn time_turn(&self, index: usize, clock: &dyn Fn() -> u64, sample: &mut Sample) -> u32 {
        let start = clock();
        let (mut runs, mut bytes, mut elapsed) = (0, 0, 0);
        while elapsed < TURN_NS && runs < MAX_RUNS_PER_TURN {
            // Doubling keeps the cost of reading the clock out of the figure.
            for _ in 0..runs.max(1) {
                bytes += self.run_trial(index, sample) as u64;
            }
            runs += runs.max(1);
            elapsed = clock().saturating_sub(start);
        }
        (bytes * 1000 / elapsed.max(1)).try_into().unwrap_or(u32::MAX)
    }
}

/// What all kernels have in common, whatever their arguments.
pub(crate) trait Tunable {
    fn calibrate(&self, clock: &dyn Fn() -> u64, sample: &mut Sample);
    fn choice(&self) -> Choice;
}

impl<F: Copy> Tunable for Kernel<F> {
    fn calibrate(&self, clock: &dyn Fn() -> u64, sample: &mut Sample) {
        let sound = self.sound(sample);
        let speeds = &self.megabytes_per_second;
        speeds.iter().for_each(|speed| speed.store(0, Relaxed));
        for &index in sound.iter().cycle().take(TURNS * sound.len()) {
            speeds[index].fetch_max(self.time_turn(index, clock, sample), Relaxed);
        }
        let fastest = sound.into_iter().max_by_key(|&index| speeds[index].load(Relaxed));
        self.chosen.store(fastest.unwrap_or(0), Relaxed);
    }

    fn choice(&self) -> Choice {
        let timings = (self.variants.iter().zip(&self.megabytes_per_second))
            .map(|(variant, speed)| Timing {
                variant: variant.name,
                megabytes_per_second: speed.load(Relaxed),
            })
            .filter(|timing| timing.megabytes_per_second > 0);
        Choice { kernel: self.name, variant: self.get().name, timings: timings.collect() }
    }
}

/// Four blocks of arbitrary input and two for output, aligned as the pools' buffers are, and a key.
pub(crate) struct Sample {
    bytes: Vec<u8>,
    key: Xts,
}

impl Sample {
    pub fn new() -> Self {
        let mut bytes = vec![0; 7 * BLOCK];
        let mut state = 1u64;
        for word in bytes.as_chunks_mut().0 {
            state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
            *word = (state ^ state >> 32).to_le_bytes();
        }
        Self { key: Xts::new(&bytes[..64]).expect("two AES-256 keys"), bytes }
    }

    fn operands(&mut self) -> ([&[u8]; 4], [&mut [u8]; 2], &Xts) {
        let skip = self.bytes.as_ptr().addr().wrapping_neg() % BLOCK;
        let [a, b, c, d, p, q, ..] = self.bytes[skip..].as_chunks_mut::<BLOCK>().0 else {
            unreachable!("seven blocks hold six aligned ones")
        };
        ([a, b, c, d], [p, q], &self.key)
    }
}

/// The variant of a kernel that is in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    pub kernel: &'static str,
    pub variant: &'static str,
    /// Every candidate, once [`calibrate`](crate::calibrate) has run.
    pub timings: Vec<Timing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub variant: &'static str,
    pub megabytes_per_second: u32,
}

/// `crc32c: sparse (1900 MB/s)`. The alternate form, `{:#}`, lists every candidate.
impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kernel, self.variant)?;
        for Timing { variant, megabytes_per_second } in &self.timings {
            if f.alternate() {
                write!(f, ", {variant} {megabytes_per_second} MB/s")?;
            } else if *variant == self.variant {
                write!(f, " ({megabytes_per_second} MB/s)")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use core::cell::Cell;

    use super::*;

    /// Each variant is its answer, and the bytes that it gets through in one run.
    fn kernel() -> Kernel<(u8, usize)> {
        const VARIANTS: &[Variant<(u8, usize)>] = &[
            Variant { name: "portable", needs: cpu::BASELINE, run: (1, 100) },
            Variant { name: "quick", needs: cpu::BASELINE, run: (1, 900) },
            Variant { name: "wide", needs: cpu::BASELINE, run: (1, 300) },
            Variant { name: "wrong", needs: cpu::BASELINE, run: (2, 9000) },
        ];
        Kernel::new("test", VARIANTS, |(answer, bytes), _, [output, _], _| {
            output[0] = answer;
            bytes
        })
    }

    #[test]
    fn the_widest_right_variant_serves_until_timing_finds_the_fastest() {
        let (kernel, now) = (kernel(), Cell::new(0));
        assert_eq!(kernel.get().name, "wide");
        kernel.calibrate(&|| now.replace(now.get() + 5000), &mut Sample::new());
        assert_eq!(kernel.get().name, "quick");
        assert_eq!(kernel.choice().timings.len(), 3);
    }

    #[test]
    fn a_stopped_clock_does_not_hang_the_boot() {
        let kernel = kernel();
        kernel.calibrate(&|| 0, &mut Sample::new());
        assert_ne!(kernel.get().name, "wrong");
    }
}
