//! The master key in a form for pen and paper: eight groups of eight characters.
//!
//! Each group is four bytes of key and a check byte, in Crockford's base 32. The check is a CRC-8
//! that starts from the group's number, so it finds any one wrong character, and says where.

use alloc::string::String;

use cairn_kernels::gf;
use zeroize::Zeroizing;

use crate::{MasterKey, Secret};

const ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const GROUPS: usize = 8;
const GROUP_CHARS: usize = 8;
const CHARS: usize = GROUPS * GROUP_CHARS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecoveryKeyError {
    #[error("that is not a recovery key")]
    NotOne,
    #[error("a recovery key has {CHARS} characters, and this has {0}; compare it with your copy")]
    Length(usize),
    #[error("the recovery key has a typing error in group {0} of {GROUPS}; compare it with your copy")]
    Typo(usize),
}

fn check_byte(group: usize, bytes: &[u8]) -> u8 {
    bytes.iter().fold(group as u8 + 1, |crc, byte| gf::mul(crc ^ byte, gf::exp(8)))
}

fn digit(character: char) -> Option<u64> {
    let character = match character.to_ascii_uppercase() {
        'O' => '0',
        'I' | 'L' => '1',
        other => other,
    };
    ALPHABET.iter().position(|&known| char::from(known) == character).map(|value| value as u64)
}

impl MasterKey {
    pub fn to_recovery_key(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(CHARS + GROUPS));
        for (group, &bytes) in self.0.as_chunks::<4>().0.iter().enumerate() {
            let value = u64::from(u32::from_be_bytes(bytes)) << 8 | u64::from(check_byte(group, &bytes));
            text.extend(
                (0..GROUP_CHARS).rev().map(|i| char::from(ALPHABET[(value >> (5 * i)) as usize % 32])),
            );
            text.push('-');
        }
        text.pop();
        text
    }

    /// Takes any letter case, any dashes or spaces, and O, I and L for the digits that they resemble.
    pub fn from_recovery_key(text: &str) -> Result<Self, RecoveryKeyError> {
        let mut characters = text.chars().filter(|&c| c.is_alphanumeric());
        match characters.clone().count() {
            CHARS => {}
            count if count.abs_diff(CHARS) <= GROUP_CHARS => return Err(RecoveryKeyError::Length(count)),
            _ => return Err(RecoveryKeyError::NotOne),
        }
        let mut key = Secret::zeroed();
        for (group, bytes) in key.as_chunks_mut::<4>().0.iter_mut().enumerate() {
            let typo = RecoveryKeyError::Typo(group + 1);
            let value =
                characters.by_ref().take(GROUP_CHARS).try_fold(0, |value, c| Some(value << 5 | digit(c)?));
            let value = value.ok_or(typo)?;
            *bytes = ((value >> 8) as u32).to_be_bytes();
            if check_byte(group, bytes) != value as u8 {
                return Err(typo);
            }
        }
        Ok(Self(key))
    }
}
