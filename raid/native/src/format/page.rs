//! The map: a tree of fixed shape in which each page's checksum is kept by its parent. So a page
//! that is rotten, misplaced or out of date shows, and so does one that was never written.

use cairn_block::BLOCK;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{BAND_LEAVES, FAN_OUT, LEAF_ROWS, Mask, ROW_BLOCKS, Seq, Side, TOP_LEVEL};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PageId {
    pub level: u8,
    pub index: u32,
}

impl PageId {
    /// The rows under one page of `level`.
    #[inline]
    pub const fn span(level: u8) -> u64 {
        match level {
            0 => LEAF_ROWS as u64,
            _ => (LEAF_ROWS * BAND_LEAVES) as u64 * (FAN_OUT as u64).pow(level as u32 - 1),
        }
    }

    #[inline]
    pub fn covering(level: u8, row: u32) -> Self {
        Self { level, index: (u64::from(row) / Self::span(level)) as u32 }
    }

    pub fn first_row(self) -> u64 {
        u64::from(self.index) * Self::span(self.level)
    }

    /// Its place among the pointers of its parent, or of the root.
    pub fn place(self) -> usize {
        match self.level {
            0 => (self.index % BAND_LEAVES) as usize,
            _ => (self.index % FAN_OUT) as usize,
        }
    }
}

/// Pointers in a root: enough for any row number.
pub const TOP_POINTERS: usize = (u32::MAX as u64).div_ceil(PageId::span(TOP_LEVEL)) as usize;

/// One row, in a leaf. All zeros means never written, and in its home slot.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Entry {
    pub generation: U64,
    pub slot: U32,
    /// Blocks that are stored. The others are zeros, for readers and for parity alike.
    pub stored: U16,
    /// Blocks whose contents are not known on this member.
    pub lost: U16,
    pub checksums: [U32; ROW_BLOCKS],
}

impl Entry {
    /// Blocks that are anything but zeros.
    #[inline]
    pub fn occupied(&self) -> Mask {
        self.stored.get() | self.lost.get()
    }
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Pointer {
    /// The highest generation of any row beneath, which lets searches skip whole subtrees.
    pub generation: U64,
    pub checksum: U32,
    /// 0 if the page was never written, else 1 or 2 for its side.
    home: u8,
    reserved: [u8; 3],
}

impl Pointer {
    pub fn generation(&self) -> Seq {
        Seq(self.generation.get())
    }

    pub fn side(&self) -> Option<Side> {
        (self.home != 0).then_some(Side(self.home == 2))
    }

    pub fn point_at(&mut self, side: Side, checksum: u32) {
        self.home = 1 + u8::from(side.0);
        self.checksum = checksum.into();
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Leaf {
    pub entries: [Entry; LEAF_ROWS as usize],
    reserved: [u8; 16],
}

pub type Branch = [Pointer; FAN_OUT as usize];

const _: () = assert!(size_of::<Entry>() == 80 && size_of::<Leaf>() == BLOCK && size_of::<Branch>() == BLOCK);
