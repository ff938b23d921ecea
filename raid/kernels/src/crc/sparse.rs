//! CRC32C by shifts and XORs alone, with one load for each word.
//!
//! A message keeps its CRC when a multiple of the polynomial is added to it. This one has only six
//! terms, so each word is cancelled by adding five copies of it further on (the idea of Russell's
//! "Chorba", 2024):
//!
//! x^209 + x^144 + x^54 + x^39 + x^14 + 1
//!
//! It wins under emulation, where every load and every CRC or carry-less instruction is costly.

use super::table;

/// How many bits after the leading term each of the others comes.
const DISTANCES: [u32; 5] = [65, 155, 170, 195, 209];
/// The words that the copies of one word reach.
const REACH: usize = 4;
const STEP_WORDS: usize = 16;

/// Cancels `word`. `pending` holds what must still be added to the words that follow.
#[inline(always)]
fn cancel(pending: [u64; REACH], word: [u8; 8]) -> [u64; REACH] {
    let word = u64::from_le_bytes(word) ^ pending[0];
    let mut pending = [pending[1], pending[2], pending[3], 0];
    for distance in DISTANCES {
        let (ahead, shift) = (distance as usize / 64, distance % 64);
        pending[ahead - 1] ^= word << shift;
        pending[ahead] ^= word >> (64 - shift);
    }
    pending
}

pub(super) fn update(state: u32, bytes: &[u8]) -> u32 {
    let (words, rest) = bytes.as_chunks::<8>();
    let Some((body, last)) = words.split_last_chunk::<REACH>() else { return table::update(state, bytes) };
    let (steps, odd) = body.as_chunks::<STEP_WORDS>();
    let mut pending = [state.into(), 0, 0, 0];
    for step in steps {
        for &word in step {
            pending = cancel(pending, word);
        }
    }
    pending = odd.iter().copied().fold(pending, cancel);
    let remainder = last.iter().zip(pending).map(|(&word, added)| u64::from_le_bytes(word) ^ added);
    table::update(remainder.fold(0, table::update_word), rest)
}
