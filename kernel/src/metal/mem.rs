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
pub const COPIES: [(&str, Routine); 5] = [
    ("sse2", copy_sse2),
    ("words", copy_words),
    ("movsb", copy_movsb),
    ("movsq", copy_movsq),
    ("avx", copy_avx),
];
pub const FILLS: [(&str, Routine); 3] = [("words", fill_words), ("stosb", fill_stosb), ("avx", fill_avx)];

pub static COPY: AtomicPtr<()> = AtomicPtr::new(copy_sse2 as *mut ());
pub static FILL: AtomicPtr<()> = AtomicPtr::new(fill_words as *mut ());

core::arch::global_asm!(include_str!("mem.s"), long_bytes = const LONG_BYTES, copy = sym COPY, fill = sym FILL);

/// Gives the names of the copy and the fill that won.
pub fn choose(has_avx: bool, ticks: fn() -> u64) -> [&'static str; 2] {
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
