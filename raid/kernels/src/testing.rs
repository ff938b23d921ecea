//! Input for the tests.

use alloc::vec::Vec;

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let next = |state: &u64| Some(state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(seed << 1 | 1));
    core::iter::successors(Some(seed), next).skip(2).take(len).map(|state| (state >> 56) as u8).collect()
}
