//! The loops that touch every byte: CRC32C, RAID parity and AES-XTS.
//!
//! Each kernel has a portable variant and several that need CPU features. The first call takes the
//! widest one that the CPU offers and that gives the portable one's answer. [`calibrate`] times them
//! instead, because under emulation the widest is often the slowest.
#![no_std]

extern crate alloc;

mod cpu;
mod crc;
mod dispatch;
pub mod gf;
mod parity;
#[cfg(test)]
mod testing;
mod xts;

use alloc::vec::Vec;

pub use crc::{crc32c, crc32c_append};
pub use dispatch::{Choice, Timing};
pub use parity::{is_zero, mul_into, pq, recover_two, xor, xor_into};
pub use xts::{Units, Xts};

static KERNELS: [&(dyn dispatch::Tunable + Sync); 7] = [
    &crc::CRC32C,
    &parity::XOR,
    &parity::XOR_INTO,
    &parity::PQ,
    &parity::MUL_INTO,
    &parity::RECOVER_TWO,
    &xts::XTS,
];

/// Times every variant that this CPU can run, and keeps the fastest of each kernel. `clock` counts
/// nanoseconds. Takes a few milliseconds.
pub fn calibrate(clock: &dyn Fn() -> u64) {
    let mut sample = dispatch::Sample::new();
    KERNELS.iter().for_each(|kernel| kernel.calibrate(clock, &mut sample));
}

/// The variant in use for each kernel.
pub fn choices() -> Vec<Choice> {
    KERNELS.iter().map(|kernel| kernel.choice()).collect()
}
