//! The `key=value` text of logins and text requests (RFC 7143, section 6.1).

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Display;

use base64ct::{Base64Unpadded, Encoding};

/// The most in one PDU, until another limit has been declared.
pub const DEFAULT_SEGMENT_BYTES: usize = 8192;
/// The most in one request, over all of its PDUs.
pub const MAX_TEXT_BYTES: usize = 16 << 10;
const MAX_PAIRS: usize = 64;
const MAX_KEY_BYTES: usize = 63;

/// `None` if the text is malformed or has too many keys.
pub fn parse(text: &[u8]) -> Option<Vec<(&str, &str)>> {
    let pairs = str::from_utf8(text).ok()?.split('\0').filter(|pair| !pair.is_empty()).take(MAX_PAIRS + 1);
    let pairs =
        pairs.map(|pair| pair.split_once('=').filter(|(key, _)| (1..=MAX_KEY_BYTES).contains(&key.len())));
    pairs.collect::<Option<Vec<_>>>().filter(|pairs| pairs.len() <= MAX_PAIRS)
}

pub fn find<'a>(pairs: &[(&str, &'a str)], key: &str) -> Option<&'a str> {
    pairs.iter().find(|pair| pair.0 == key).map(|pair| pair.1)
}

pub fn push(text: &mut Vec<u8>, key: &str, value: impl Display) {
    text.extend(format!("{key}={value}\0").bytes());
}

pub fn number(value: &str) -> Option<u32> {
    match value.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => u32::from_str_radix(digits, 16).ok(),
        _ => value.parse().ok(),
    }
}

/// A value in hexadecimal or base 64.
pub fn binary(value: &str) -> Option<Vec<u8>> {
    match value.split_at_checked(2)? {
        ("0x" | "0X", digits) => {
            let byte = |pair: &[u8]| {
                pair.iter()
                    .try_fold(0, |byte, &digit| Some(byte << 4 | char::from(digit).to_digit(16)? as u8))
            };
            digits.as_bytes().rchunks(2).rev().map(byte).collect()
        }
        ("0b" | "0B", digits) => Base64Unpadded::decode_vec(digits.trim_end_matches('=')).ok(),
        _ => None,
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold("0x".into(), |text, byte| format!("{text}{byte:02x}"))
}
