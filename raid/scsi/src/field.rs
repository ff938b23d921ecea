//! Big-endian fields of any width, addressed as the standards' tables address them.

use core::ops::Range;

/// Bytes past the end read as zeros, which is what a truncated page means.
#[inline]
pub fn get(bytes: &[u8], at: Range<usize>) -> u64 {
    at.fold(0, |value, index| value << 8 | u64::from(bytes.get(index).copied().unwrap_or(0)))
}

/// Stores the low bytes of `value`.
#[inline]
pub fn put(bytes: &mut [u8], at: Range<usize>, value: impl Into<u64>) {
    let low = 8 - at.len();
    bytes[at].copy_from_slice(&value.into().to_be_bytes()[low..]);
}

/// `mask` if `set`, for building a byte of flags.
#[inline]
pub fn flag(set: bool, mask: u8) -> u8 {
    if set { mask } else { 0 }
}
