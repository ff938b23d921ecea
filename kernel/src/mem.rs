//! Chooses how to copy and fill memory. What is fastest on a CPU can be ten times slower under an
//! emulator, so the variants are timed at boot.

use alloc::vec;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// Below this, starting a string instruction or AVX costs more than it saves.
const LONG_BYTES: usize = 512;
const TRIAL_BYTES: usize = 16 << 10;
const TRIALS: usize = 6;

/// Takes a destination, a source address or a fill pattern, and a length.
type Routine = unsafe extern "C" fn(*mut u8, usize, usize);

unsafe extern "C" {
    fn copy_sse2(to: *mut u8, from: usize, bytes: usize);
    fn copy_words(to: *mut u8, from: usize, bytes: usize);
    fn copy_movsb(to: *mut u8, from: usize, bytes: usize);
    fn copy_movsq(to: *mut u8, from: usize, bytes: usize);
    fn copy_avx(to: *mut u8, from: usize, bytes: usize);
    fn fill_words(to: *mut u8, pattern: usize, bytes: usize);
    fn fill_stosb(to: *mut u8, pattern: usize, bytes: usize);
    fn fill_avx(to: *mut u8, pattern: usize, bytes: usize);
}

/// The last of each list needs AVX.
const COPIES: [(&str, Routine); 5] = [
    ("sse2", copy_sse2),
    ("words", copy_words),
    ("movsb", copy_movsb),
    ("movsq", copy_movsq),
    ("avx", copy_avx),
];
const FILLS: [(&str, Routine); 3] = [("words", fill_words), ("stosb", fill_stosb), ("avx", fill_avx)];

static COPY: AtomicPtr<()> = AtomicPtr::new(copy_sse2 as *mut ());
static FILL: AtomicPtr<()> = AtomicPtr::new(fill_words as *mut ());

core::arch::global_asm!(include_str!("mem.s"), long_bytes = const LONG_BYTES, copy = sym COPY, fill = sym FILL);

/// Gives the names of the copy and the fill that won.
///
/// # Safety
///
/// `has_avx` is true only if AVX instructions can run.
pub unsafe fn choose(has_avx: bool, ticks: fn() -> u64) -> [&'static str; 2] {
    let (source, mut target) = (vec![1u8; TRIAL_BYTES], vec![0u8; TRIAL_BYTES]);
    [(&COPIES[..], &COPY, source.as_ptr() as usize), (&FILLS[..], &FILL, 0)].map(
        |(variants, chosen, argument)| {
            let mut time = |routine: Routine| {
                let start = ticks();
                // SAFETY: both buffers are this long, and the CPU has what the variant needs.
                unsafe { routine(target.as_mut_ptr(), argument, TRIAL_BYTES) };
                ticks().wrapping_sub(start)
            };
            let usable = &variants[..variants.len() - usize::from(!has_avx)];
            let best = usable.iter().min_by_key(|&&(_, routine)| (0..TRIALS).map(|_| time(routine)).min());
            let &(name, routine) = best.expect("there are variants");
            chosen.store(routine as *mut (), Relaxed);
            name
        },
    )
}

#[cfg(test)]
mod tests {
    extern crate std;
    use super::*;
    use alloc::vec::Vec;

    unsafe extern "C" {
        fn cairn_memmove(to: *mut u8, from: *const u8, bytes: usize) -> *mut u8;
        fn cairn_memset(to: *mut u8, value: i32, bytes: usize) -> *mut u8;
        fn cairn_memcmp(left: *const u8, right: *const u8, bytes: usize) -> i32;
    }

    fn noise() -> Vec<u8> {
        (0..2400u32).map(|i| (i.wrapping_mul(2_654_435_761) >> 13) as u8).collect()
    }

    #[test]
    fn every_variant_agrees_with_the_c_library_at_every_length_and_overlap() {
        let (noise, skipped) = (noise(), usize::from(!std::is_x86_feature_detected!("avx")));
        let fills = FILLS[..FILLS.len() - skipped].iter().cycle();
        for ((copy_name, copy), (fill_name, fill)) in COPIES[..COPIES.len() - skipped].iter().zip(fills) {
            COPY.store(*copy as *mut (), Relaxed);
            FILL.store(*fill as *mut (), Relaxed);
            for (len, to) in (0..=780).flat_map(|len| [0, 737, 799, 800, 801, 865, 1603].map(|to| (len, to)))
            {
                let (mut ours, mut expected) = (noise.clone(), noise.clone());
                let base = ours.as_mut_ptr();
                // SAFETY: both ranges are inside `ours`.
                unsafe { assert_eq!(cairn_memmove(base.add(to), base.add(800), len), base.add(to)) };
                expected.copy_within(800..800 + len, to);
                assert!(ours == expected, "{copy_name}: {len} bytes to {to}");
                let target = ours[to..to + len].as_mut_ptr();
                // SAFETY: the range is inside `ours`.
                unsafe { assert_eq!(cairn_memset(target, 0x1a5, len), target) };
                expected[to..to + len].fill(0xa5);
                assert!(ours == expected, "{fill_name}: {len} bytes at {to}");
            }
        }
    }

    #[test]
    fn comparison_goes_by_the_first_byte_that_differs() {
        let left = noise();
        for (len, at) in (0..40).flat_map(|len| (0..40).map(move |at| (len, at))) {
            let mut right = left.clone();
            right[at..].iter_mut().for_each(|byte| *byte ^= 0x81);
            // SAFETY: both are longer than `len`.
            let order = unsafe { cairn_memcmp(left.as_ptr(), right.as_ptr(), len) };
            assert_eq!(order.cmp(&0), left[..len].cmp(&right[..len]));
        }
    }
}
