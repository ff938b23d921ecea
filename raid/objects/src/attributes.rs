//! Attributes: their pages, and their serial form.
//!
//! The serial form is a 32-bit count and then, for each attribute, a 16-bit page, number and length
//! and the value. The reduced form has only the pages and numbers. Integers are big-endian.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::fmt;
use core::str::FromStr;

use crate::Error;

pub const MAX_ATTRIBUTES: usize = 1024;
/// Of the stored attributes of one object, in serial form.
pub const MAX_ATTRIBUTE_BYTES: usize = 128 << 10;

/// As a number it stands for every attribute of a page, and as a page for every page.
pub const WILDCARD: u16 = 0xffff;
/// Attribute N of this page is attribute 0 of page N.
pub const DIRECTORY_PAGE: u16 = 0;
/// Stored like the user's pages, but never shown or exported. The keys are here.
pub const SECRET_PAGE: u16 = 0x00ff;
/// This page and those above it are free for any use.
pub const FIRST_USER_PAGE: u16 = 0x0100;

pub const GROUP_ID: Key = Key::new(1, 1);
pub const OBJECT_ID: Key = Key::new(1, 2);
pub const LENGTH: Key = Key::new(1, 3);
pub const ALLOCATED: Key = Key::new(1, 4);
pub const SIZE_HINT: Key = Key::new(1, 5);
pub const OPEN_COUNT: Key = Key::new(1, 6);
pub const MEMBERS: Key = Key::new(1, 7);
pub const CAPACITY: Key = Key::new(1, 8);
pub const STORE_ID: Key = Key::new(1, 9);
pub const CREATED: Key = Key::new(2, 1);
pub const DATA_MODIFIED: Key = Key::new(2, 2);
pub const ATTRIBUTES_MODIFIED: Key = Key::new(2, 3);
pub const CAPABILITY_VERSION: Key = Key::new(3, 1);

/// Written `PAGE.NUMBER`, in decimal or with `0x`; `*` is the wildcard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub page: u16,
    pub number: u16,
}

impl Key {
    pub const ALL: Self = Self::new(WILDCARD, WILDCARD);

    pub const fn new(page: u16, number: u16) -> Self {
        Self { page, number }
    }

    /// Whether the store keeps the value as given, and does not work it out.
    pub fn is_stored(self) -> bool {
        self.page >= SECRET_PAGE && self.page != WILDCARD && self.number != WILDCARD
    }

    /// Whether the value is one of the store's own 64-bit numbers.
    pub fn is_number(self) -> bool {
        (1..=3).contains(&self.page) && self.number != 0 && self != STORE_ID
    }

    fn selects(self, other: Self) -> bool {
        [other.page, WILDCARD].contains(&self.page) && [other.number, WILDCARD].contains(&self.number)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.page, self.number)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("name an attribute as PAGE.NUMBER, each from 0 to 65535, such as 256.1 or 0x100.1")]
pub struct KeySyntax;

impl FromStr for Key {
    type Err = KeySyntax;

    fn from_str(text: &str) -> Result<Self, KeySyntax> {
        let part = |text: &str| match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
            Some(digits) => u16::from_str_radix(digits, 16).ok(),
            None if text == "*" => Some(WILDCARD),
            None => text.parse().ok(),
        };
        let (page, number) = text.trim().split_once('.').ok_or(KeySyntax)?;
        part(page).zip(part(number)).map(|(page, number)| Self { page, number }).ok_or(KeySyntax)
    }
}

/// When attributes are set, an empty value removes one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(pub BTreeMap<Key, Vec<u8>>);

fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Error> {
    let (head, rest) = bytes.split_first_chunk().ok_or(Error::Malformed("the attributes end too soon"))?;
    *bytes = rest;
    Ok(*head)
}

fn take_key(bytes: &mut &[u8]) -> Result<Key, Error> {
    Ok(Key::new(u16::from_be_bytes(take(bytes)?), u16::from_be_bytes(take(bytes)?)))
}

/// Reads a count and then that many items, which must be all that there is.
fn decode_list(mut bytes: &[u8], mut item: impl FnMut(&mut &[u8]) -> Result<(), Error>) -> Result<(), Error> {
    let count = u32::from_be_bytes(take(&mut bytes)?) as usize;
    // A full answer adds the store's own pages, and two entries for each page in use.
    if count > 4 * MAX_ATTRIBUTES {
        return Err(Error::TooManyAttributes);
    }
    (0..count).try_for_each(|_| item(&mut bytes))?;
    if bytes.is_empty() { Ok(()) } else { Err(Error::Malformed("bytes follow the last attribute")) }
}

/// Reads the reduced form.
pub fn decode_keys(bytes: &[u8]) -> Result<Vec<Key>, Error> {
    let mut keys = Vec::new();
    decode_list(bytes, |bytes| take_key(bytes).map(|key| keys.push(key)))?;
    Ok(keys)
}

/// What a page conforms to: 32 bytes, padded with spaces, that name an authority and a specification.
fn page_version(page: u16) -> Vec<u8> {
    let name =
        ["directory", "information", "timestamps", "security"].get(usize::from(page)).unwrap_or(&"user");
    alloc::format!("{:8}{name:20}{:4}", "CAIRN", "1").into_bytes()
}

impl Attributes {
    pub fn one(key: Key, value: impl Into<Vec<u8>>) -> Self {
        Self([(key, value.into())].into())
    }

    pub fn get(&self, key: Key) -> Option<&[u8]> {
        self.0.get(&key).map(Vec::as_slice)
    }

    pub fn number(&self, key: Key) -> Result<Option<u64>, Error> {
        self.get(key)
            .map(|value| value.try_into().map(u64::from_be_bytes).map_err(|_| Error::NotANumber(key)))
            .transpose()
    }

    pub fn set_number(&mut self, key: Key, number: u64) {
        self.0.insert(key, number.to_be_bytes().into());
    }

    /// Refuses what a client may not set.
    pub fn check_public(&self) -> Result<(), Error> {
        let secret = self.0.keys().find(|key| key.page == SECRET_PAGE);
        secret.map_or(Ok(()), |&key| Err(Error::ReadOnlyAttribute(key)))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let mut attributes = Self::default();
        decode_list(bytes, |bytes| {
            let (key, len) = (take_key(bytes)?, u16::from_be_bytes(take(bytes)?));
            let value =
                bytes.split_off(..usize::from(len)).ok_or(Error::Malformed("a value ends too soon"))?;
            match attributes.0.insert(key, value.into()) {
                None => Ok(()),
                Some(_) => Err(Error::Malformed("an attribute is given twice")),
            }
        })?;
        Ok(attributes)
    }

    /// The values must be short enough, as all are that come from the store.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::from((self.0.len() as u32).to_be_bytes());
        for (key, value) in &self.0 {
            bytes.extend([key.page, key.number, value.len() as u16].into_iter().flat_map(u16::to_be_bytes));
            bytes.extend(value);
        }
        bytes
    }

    pub(crate) fn check_limits(&self) -> Result<(), Error> {
        let bytes: usize = self.0.values().map(|value| 6 + value.len()).sum();
        let fits = self.0.len() <= MAX_ATTRIBUTES
            && 4 + bytes <= MAX_ATTRIBUTE_BYTES
            && self.0.values().all(|value| value.len() <= u16::MAX.into());
        if fits { Ok(()) } else { Err(Error::TooManyAttributes) }
    }

    /// What a client sees when it asks for `wanted`: no secrets, and each page's version. One that
    /// is named outright and is not set comes back empty.
    pub fn select(mut self, wanted: &[Key]) -> Self {
        self.0.retain(|key, _| key.page != SECRET_PAGE);
        let pages: Vec<u16> = self.0.keys().map(|key| key.page).chain([DIRECTORY_PAGE]).collect();
        for page in pages {
            let version = self.0.entry(Key::new(page, 0)).or_insert_with(|| page_version(page)).clone();
            // A user's page may name a version of its own, at any length.
            self.0.insert(Key::new(DIRECTORY_PAGE, page), version.into_iter().take(32).collect());
        }
        self.0.retain(|&key, _| wanted.iter().any(|pattern| pattern.selects(key)));
        for &key in wanted.iter().filter(|key| key.page != WILDCARD && key.number != WILDCARD) {
            self.0.entry(key).or_default();
        }
        self
    }
}
