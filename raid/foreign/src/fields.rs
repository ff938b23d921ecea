//! Metadata as tables of named fields, which serve for parsing, for writing and for display.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::{SECTOR, Span};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A little-endian number.
    Le,
    Be,
    /// As `Le`, shown in hexadecimal.
    LeHex,
    BeHex,
    Text,
    /// Bytes that only identify something.
    Id,
}

#[derive(Clone, Copy)]
pub(crate) struct Field {
    pub name: &'static str,
    pub kind: Kind,
    pub offset: usize,
    pub len: usize,
}

/// Declares a constant for each field, `NAME: Kind[bytes] @ offset`, and a table of them all.
macro_rules! fields {
    ($table:ident { $($name:ident: $kind:ident[$len:expr] @ $offset:expr,)* }) => {
        $(const $name: $crate::fields::Field = $crate::fields::Field {
            name: stringify!($name),
            kind: $crate::fields::Kind::$kind,
            offset: $offset,
            len: $len,
        };)*
        const $table: &[$crate::fields::Field] = &[$($name),*];
    };
}
pub(crate) use fields;

impl Field {
    /// The same field in a structure that starts `by` bytes in.
    pub const fn shifted(self, by: usize) -> Self {
        Self { offset: self.offset + by, ..self }
    }

    /// Stores a little-endian number, if the field lies within `bytes`.
    pub fn set(self, bytes: &mut [u8], value: u64) {
        if let Some(place) = bytes.get_mut(self.offset..self.offset + self.len) {
            place.copy_from_slice(&value.to_le_bytes()[..self.len]);
        }
    }
}

/// Bytes from a disk. No access can panic: what lies beyond the end is empty, or zero.
#[derive(Clone, Copy)]
pub(crate) struct Block<'a> {
    pub bytes: &'a [u8],
    /// Written by a machine of the other byte order.
    pub swapped: bool,
}

impl<'a> Block<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, swapped: false }
    }

    pub fn at(self, offset: usize) -> Self {
        Self { bytes: self.bytes.get(offset..).unwrap_or_default(), ..self }
    }

    /// Up to `count` whole entries of `len` bytes each, from `offset` on.
    pub fn entries(self, offset: usize, len: usize, count: u64) -> impl Iterator<Item = Self> + Clone {
        self.at(offset).bytes.chunks_exact(len).take(count as usize).map(move |bytes| Self { bytes, ..self })
    }

    pub fn raw(self, field: Field) -> &'a [u8] {
        self.bytes.get(field.offset..field.offset + field.len).unwrap_or_default()
    }

    pub fn get(self, field: Field) -> u64 {
        let push = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        if matches!(field.kind, Kind::Be | Kind::BeHex) != self.swapped {
            self.raw(field).iter().fold(0, push)
        } else {
            self.raw(field).iter().rev().fold(0, push)
        }
    }

    /// For a count or an index, which is never wider than 32 bits.
    pub fn index(self, field: Field) -> usize {
        self.get(field) as usize
    }

    /// A count of 512-byte sectors, in bytes.
    pub fn sectors(self, field: Field) -> u64 {
        sectors(self.get(field))
    }

    pub fn text(self, field: Field) -> String {
        printable(self.raw(field))
    }

    /// The sum of the little-endian words of `width` bytes in the first `len` bytes.
    pub fn sum(self, width: usize, len: usize) -> u64 {
        let word = Field { name: "", kind: Kind::Le, offset: 0, len: width };
        self.entries(0, width, (len / width) as u64).map(|entry| entry.get(word)).sum()
    }

    pub fn show(self, field: Field) -> String {
        match field.kind {
            Kind::Le | Kind::Be => format!("{}", self.get(field)),
            Kind::LeHex | Kind::BeHex => format!("{:#x}", self.get(field)),
            Kind::Text => self.text(field),
            Kind::Id => self.raw(field).iter().map(|byte| format!("{byte:02x}")).collect(),
        }
    }

    pub fn describe(self, table: &[Field]) -> Vec<(&'static str, String)> {
        table.iter().map(|&field| (field.name, self.show(field))).collect()
    }
}

/// Text up to the first NUL, trimmed, with `?` for all that is not printable ASCII.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default().trim_ascii();
    text.iter().map(|&byte| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '?' }).collect()
}

/// In bytes. A count too large for that ends beyond every disk.
pub(crate) const fn sectors(count: u64) -> u64 {
    count.saturating_mul(SECTOR as u64)
}

/// The sector at byte `offset`.
pub(crate) const fn sector_at(offset: u64) -> Span {
    Span::new(offset, SECTOR as u64)
}
