//! CRC32C by slicing: one table look-up for each byte, eight bytes at a time.

use super::times_x;

/// `TABLES[n][byte]` is the CRC of `byte` followed by `n` zeros.
static TABLES: [[u32; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut i = 0;
    while i < 8 * 256 {
        tables[i / 256][i % 256] = times_x((i % 256) as u32, 8 * (i / 256 + 1));
        i += 1;
    }
    tables
};

#[inline]
pub(super) fn update_word(state: u32, word: u64) -> u32 {
    let bytes = (word ^ u64::from(state)).to_le_bytes();
    (0..8).fold(0, |sum, i| sum ^ TABLES[7 - i][usize::from(bytes[i])])
}

pub(super) fn update(state: u32, bytes: &[u8]) -> u32 {
    let (words, rest) = bytes.as_chunks();
    let state = words.iter().fold(state, |state, &word| update_word(state, u64::from_le_bytes(word)));
    rest.iter().fold(state, |state, &byte| (state >> 8) ^ TABLES[0][usize::from(state as u8 ^ byte)])
}
