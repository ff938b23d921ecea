//! Turning figures into text for people and for scripts, and back.

mod json;
mod parse;
mod suggest;
mod table;
mod units;

use alloc::borrow::Cow;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

pub use json::Json;
pub use parse::{parse_duration, parse_number, parse_size, parse_switch};
pub use suggest::{closest, did_you_mean};
pub use table::Table;
pub use units::{Date, Elapsed, Size};

/// Whether a terminal would obey the character, or reorder the text around it, and not just show it.
pub(crate) fn is_command(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Spells out whatever a terminal would obey, so that text from a disk or a peer stays text.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_command) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::new();
    for character in text.chars() {
        if is_command(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    Cow::Owned(safe)
}

/// Quotes what someone typed, cut short if it is long.
pub fn quoted(text: &str) -> String {
    const MAX_CHARS: usize = 72;
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => alloc::format!("`{}...`", &text[..end]),
        None => alloc::format!("`{text}`"),
    }
}

pub fn join(items: impl IntoIterator<Item = impl ToString>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| alloc::format!("{byte:02x}")).collect()
}

pub fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |digit: &u8| char::from(*digit).to_digit(16);
    text.as_bytes()
        .chunks(2)
        .map(|pair| Some((digit(pair.first()?)? << 4 | digit(pair.get(1)?)?) as u8))
        .collect()
}

/// For a table's cell, which should not look left out.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).filter(|text| !text.is_empty()).unwrap_or_else(|| "-".into())
}

/// `1 disk`, `2 disks`.
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    alloc::format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Breaks a paragraph at spaces into lines of at most `columns`.
pub fn wrap(paragraph: &str, columns: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in paragraph.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.chars().count() + 1 + word.chars().count() <= columns => {
                line.push(' ');
                line.push_str(word);
            }
            _ => lines.push(word.into()),
        }
    }
    lines
}
