//! The layout of a tree's pages.

use alloc::boxed::Box;

use cairn_block::BLOCK;
use cairn_kernels::crc32c;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::device::Block;

/// In a snapshot's map: the block held zeros. No real block has so low a number.
pub const ZEROS: u64 = 1;
/// In a snapshot's map: the block could not be read when it was to be preserved.
pub const LOST: u64 = 2;
/// Far more than any tree reaches. It bounds the recursion.
const MAX_LEVEL: u8 = 12;
pub const PAYLOAD_BYTES: usize = BLOCK - size_of::<Header>();

/// What a tree's leaves hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// [`Link`]s from an object's block numbers to the blocks that hold its data.
    Data = 1,
    /// [`Record`]s.
    Records = 2,
    /// [`Link`]s to pages that wait to be taken apart.
    Buried = 3,
    /// Not a tree, but a chain of pages of bytes.
    Blob = 4,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    /// Of the rest of the page.
    crc: U32,
    kind: u8,
    /// 0 for a leaf.
    level: u8,
    payload_bytes: U16,
    /// Where the page belongs, which exposes a misdirected write.
    block: U64,
    /// The commit that wrote it.
    generation: U64,
    /// A blob's next page.
    next: U64,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Link {
    pub key: U64,
    pub block: U64,
}

/// An entry above the leaves.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Branch {
    /// The lowest in the subtree.
    pub key: U64,
    pub block: U64,
    /// The subtree's entries, not counting [`ZEROS`] and [`LOST`].
    pub weight: U64,
}

/// An object or a group.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Record {
    pub id: U64,
    /// The root of an object's data, or of a group's records; 0 if there are none.
    pub contents: U64,
    /// The first page of attributes that are too long to be inline, or 0.
    pub blob: U64,
    /// The weight of `contents`: an object's blocks, or a group's objects.
    pub weight: U64,
    /// An object's logical length. For a group, the last id that it assigned.
    pub length: U64,
    pub size_hint: U64,
    /// Tells it from an earlier one that had the same id.
    pub serial: U64,
    pub capability_version: U64,
    /// Milliseconds since 1970.
    pub created: U64,
    pub data_modified: U64,
    pub attributes_modified: U64,
    pub attribute_bytes: U32,
    pub inline: [u8; 100],
}
const _: () = assert!(size_of::<Record>() == 192 && size_of::<Header>() == 32);

/// A reference that a page holds.
#[derive(Clone, Copy)]
pub enum Child {
    Data(u64),
    Page(u64),
}

impl Link {
    pub fn new(key: u64, block: u64) -> Self {
        Self { key: key.into(), block: block.into() }
    }
}

pub fn word(entry: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(entry.as_chunks().0[index])
}

impl Kind {
    pub fn entry_bytes(self, level: u8) -> usize {
        match self {
            Self::Blob => 1,
            _ if level > 0 => size_of::<Branch>(),
            Self::Records => size_of::<Record>(),
            Self::Data | Self::Buried => size_of::<Link>(),
        }
    }

    /// The references in some whole `entries`.
    pub fn children(self, level: u8, entries: &[u8]) -> impl Iterator<Item = Child> {
        let links = match (self, level) {
            (Self::Blob, _) => 0,
            (Self::Records, 0) => 2,
            _ => 1,
        };
        let child = if (self, level) == (Self::Data, 0) { Child::Data } else { Child::Page };
        let entries = entries.chunks_exact(self.entry_bytes(level));
        entries
            .flat_map(move |entry| (1..=links).map(|index| word(entry, index)))
            .filter(|&block| block > LOST)
            .map(child)
    }

    pub fn weigh(self, level: u8, entries: &[u8]) -> u64 {
        let weight = |entry| match (self, level) {
            (Self::Records, 0) => 1,
            (_, 0) => u64::from(word(entry, 1) > LOST),
            _ => word(entry, 2),
        };
        entries.chunks_exact(self.entry_bytes(level)).map(weight).fold(0, u64::wrapping_add)
    }
}

/// Never changed once made: an operation that fails goes back to the pages it replaced.
pub struct Page {
    pub kind: Kind,
    pub level: u8,
    pub next: u64,
    pub payload: Box<[u8]>,
}

impl Page {
    pub fn decode(block: u64, bytes: &Block) -> Option<Self> {
        let (header, rest) = Header::ref_from_prefix(bytes).ok()?;
        let kind = [Kind::Data, Kind::Records, Kind::Buried, Kind::Blob]
            .into_iter()
            .find(|&kind| kind as u8 == header.kind)?;
        let payload = rest.get(..header.payload_bytes.get().into())?.into();
        let page = Self { kind, level: header.level, next: header.next.get(), payload };
        let sound = header.crc.get() == crc32c(&bytes[4..])
            && header.block.get() == block
            && page.level <= MAX_LEVEL
            && !page.payload.is_empty()
            && page.payload.len().is_multiple_of(page.entry_bytes())
            && (kind == Kind::Blob || (1..page.count()).all(|index| page.key(index - 1) < page.key(index)));
        sound.then_some(page)
    }

    pub fn encode(&self, block: u64, generation: u64, bytes: &mut [u8]) {
        let header = Header {
            kind: self.kind as u8,
            level: self.level,
            payload_bytes: (self.payload.len() as u16).into(),
            block: block.into(),
            generation: generation.into(),
            next: self.next.into(),
            ..Header::new_zeroed()
        };
        let (head, rest) = bytes.split_at_mut(size_of::<Header>());
        head.copy_from_slice(header.as_bytes());
        rest[..self.payload.len()].copy_from_slice(&self.payload);
        rest[self.payload.len()..].fill(0);
        let crc = crc32c(&bytes[4..]);
        bytes[..4].copy_from_slice(&crc.to_le_bytes());
    }

    pub fn entry_bytes(&self) -> usize {
        self.kind.entry_bytes(self.level)
    }

    pub fn count(&self) -> usize {
        self.payload.len() / self.entry_bytes()
    }

    pub fn entries(&self, range: core::ops::Range<usize>) -> &[u8] {
        &self.payload[range.start * self.entry_bytes()..range.end * self.entry_bytes()]
    }

    pub fn key(&self, index: usize) -> u64 {
        word(self.entries(index..index + 1), 0)
    }

    /// Where a branch leads.
    pub fn child(&self, index: usize) -> u64 {
        word(self.entries(index..index + 1), 1)
    }

    /// The number of entries, from the first, whose keys pass `test`.
    pub fn partition(&self, test: impl Fn(u64) -> bool) -> usize {
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let middle = low.midpoint(high);
            if test(self.key(middle)) { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// The branch under which `key` is, or would be put.
    pub fn branch_for(&self, key: u64) -> usize {
        self.partition(|other| other <= key).saturating_sub(1)
    }

    pub fn children(&self) -> impl Iterator<Item = Child> {
        let next = (self.next > LOST).then_some(Child::Page(self.next));
        self.kind.children(self.level, &self.payload).chain(next)
    }
}
