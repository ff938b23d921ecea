//! Finds what a mistyped word was meant to be.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

const MAX_WORD_BYTES: usize = 80;

/// Insertions, deletions, changes and swaps of neighbours that turn one word into the other.
fn distance(typed: &[u8], known: &[u8]) -> usize {
    let mut rows: [Vec<usize>; 3] = core::array::from_fn(|_| (0..=known.len()).collect());
    for (i, &a) in typed.iter().enumerate() {
        rows.rotate_left(1);
        let [older, old, new] = &mut rows;
        new[0] = i + 1;
        for (j, &b) in known.iter().enumerate() {
            new[j + 1] = (old[j] + usize::from(a != b)).min(old[j + 1] + 1).min(new[j] + 1);
            if i > 0 && j > 0 && a == known[j - 1] && b == typed[i - 1] {
                new[j + 1] = new[j + 1].min(older[j - 1] + 1);
            }
        }
    }
    rows[2][known.len()]
}

/// The known word that is nearest, if any is near enough to be a likely slip.
pub fn closest<T: AsRef<str>>(typed: &str, known: impl IntoIterator<Item = T>) -> Option<T> {
    if typed.is_empty() || typed.len() > MAX_WORD_BYTES {
        return None;
    }
    let typed = typed.to_ascii_lowercase();
    let scored = known.into_iter().filter_map(|candidate| {
        let lower = candidate.as_ref().to_ascii_lowercase();
        let edits = distance(typed.as_bytes(), lower.as_bytes());
        let abbreviates = typed.len() >= 2 && lower.starts_with(&typed);
        (abbreviates || edits <= (typed.len().max(lower.len()) / 3).clamp(1, 3)).then_some((edits, candidate))
    });
    scored.min_by_key(|(edits, _)| *edits).map(|(_, candidate)| candidate)
}

/// A suggestion to end an error with, or else `fallback`.
pub fn did_you_mean(typed: &str, known: impl IntoIterator<Item = impl AsRef<str>>, fallback: &str) -> String {
    closest(typed, known).map_or_else(|| fallback.into(), |word| format!("did you mean `{}`?", word.as_ref()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_are_recognised_and_other_words_are_not() {
        let guess = |typed| closest(typed, ["volume", "disk", "list", "status", "stats"]);
        assert_eq!(
            ["volmue", "DSIK", "vol", "statsu"].map(guess),
            ["volume", "disk", "volume", "status"].map(Some)
        );
        assert_eq!(["", "x", "banana"].map(guess), [None; 3]);
    }
}
