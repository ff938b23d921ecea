//! The on-disk format of a member, without any I/O. `docs/format.md` describes it.
//!
//! A member is two roots, a log, copies of the roots, and then bands, each of which holds some
//! rows and their map.

pub mod page;
pub mod record;
pub mod root;

use cairn_block::BLOCK;

pub const VERSION: u32 = 1;

pub const BLOCK_BYTES: u64 = BLOCK as u64;
pub const ROW_BLOCKS: usize = 16;
/// A row is one member's share of a stripe, whatever the strip: the unit of mapping.
pub const ROW_BYTES: u64 = ROW_BLOCKS as u64 * BLOCK_BYTES;
pub const MAX_ROWS: u32 = u32::MAX - 0xffff;

pub const MIN_LOG_BYTES: u32 = 512 << 10;
pub const MAX_LOG_BYTES: u32 = 64 << 20;
pub const MIN_SPARE_SLOTS: u16 = 8;
pub const MAX_SPARE_SLOTS: u16 = 512;

pub const ROOT_BYTES: usize = 16 << 10;
/// The room for two roots, before the log and again after it.
const ROOTS_BYTES: u64 = ROW_BYTES;
pub const LOG_OFFSET: u64 = ROOTS_BYTES;

/// Rows in a leaf page of the map.
pub const LEAF_ROWS: u32 = 51;
/// Leaves under one page of the first level, which is also what one band holds.
pub const BAND_LEAVES: u32 = 32;
/// Children of a page on the higher levels.
pub const FAN_OUT: u32 = 256;
/// The level of the pages that the root points at; leaves are level 0.
pub const TOP_LEVEL: u8 = 3;

const BAND_SLOTS: u64 = (LEAF_ROWS * BAND_LEAVES) as u64;
/// A band has room for its leaves and for one page of each higher level.
const SIDE_BYTES: u64 = (BAND_LEAVES as u64 + TOP_LEVEL as u64) * BLOCK_BYTES;
/// One copy of a band's map.
const MAP_BYTES: u64 = 2 * SIDE_BYTES;
/// Slots between the two copies, so that one scratch does not take both.
const GAP_SLOTS: u64 = 16;
const BAND_BYTES: u64 = 2 * MAP_BYTES + BAND_SLOTS * ROW_BYTES;

/// The blocks of one row, a bit each.
pub type Mask = u16;

/// Numbers a volume's transactions. The generation of a row is the last one that changed it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seq(pub u64);

impl Seq {
    pub const NEVER: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A place on a member that can hold one row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(pub u32);

/// Roots and map pages have two homes, and each write goes to the one that is not in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Side(pub bool);

impl Side {
    pub fn other(self) -> Self {
        Self(!self.0)
    }
}

/// The positions of the set bits.
pub fn positions(mask: Mask) -> impl Iterator<Item = usize> {
    runs(mask).flatten()
}

/// The runs of set bits.
pub fn runs(mask: Mask) -> impl Iterator<Item = core::ops::Range<usize>> {
    let mut rest = u32::from(mask);
    core::iter::from_fn(move || {
        let start = (rest != 0).then(|| rest.trailing_zeros())?;
        let end = start + (rest >> start).trailing_ones();
        rest &= u32::MAX << end;
        Some(start as usize..end as usize)
    })
}

pub fn mask_of(range: core::ops::Range<usize>) -> Mask {
    ((1u32 << range.end) - (1u32 << range.start)) as Mask
}

fn bands_offset(log_bytes: u32) -> u64 {
    2 * ROOTS_BYTES + u64::from(log_bytes)
}

/// Both copies of a root.
pub fn root_offsets(log_bytes: u32, side: Side) -> [u64; 2] {
    [0, LOG_OFFSET + u64::from(log_bytes)].map(|start| start + u64::from(side.0) * ROOT_BYTES as u64)
}

pub fn slot_offset(log_bytes: u32, slot: Slot) -> u64 {
    let (band, within) = (u64::from(slot.0) / BAND_SLOTS, u64::from(slot.0) % BAND_SLOTS);
    let maps = if within < GAP_SLOTS { MAP_BYTES } else { 2 * MAP_BYTES };
    bands_offset(log_bytes) + band * BAND_BYTES + maps + within * ROW_BYTES
}

/// Both copies of a map page, which lies in the band of the first row that it covers.
pub fn page_offsets(log_bytes: u32, page: page::PageId, side: Side) -> [u64; 2] {
    let place =
        if page.level == 0 { page.index % BAND_LEAVES } else { BAND_LEAVES - 1 + u32::from(page.level) };
    let band = bands_offset(log_bytes) + page.first_row() / BAND_SLOTS * BAND_BYTES;
    let first = band + u64::from(side.0) * SIDE_BYTES + u64::from(place) * BLOCK_BYTES;
    [first, first + MAP_BYTES + GAP_SLOTS * ROW_BYTES]
}

/// The size of a member that holds `rows` rows of data.
pub fn member_bytes(log_bytes: u32, spare_slots: u16, rows: u32) -> u64 {
    let slots = (u64::from(rows) + u64::from(spare_slots)).max(1);
    let (whole, rest) = ((slots - 1) / BAND_SLOTS, (slots - 1) % BAND_SLOTS + 1);
    bands_offset(log_bytes) + whole * BAND_BYTES + 2 * MAP_BYTES + rest.max(GAP_SLOTS) * ROW_BYTES
}

/// The most rows that fit in a member of `bytes`.
pub fn rows_in(log_bytes: u32, spare_slots: u16, bytes: u64) -> u32 {
    let bands = bytes.saturating_sub(bands_offset(log_bytes));
    let rest = (bands % BAND_BYTES).saturating_sub(2 * MAP_BYTES) / ROW_BYTES;
    let slots = bands / BAND_BYTES * BAND_SLOTS + if rest >= GAP_SLOTS { rest } else { 0 };
    slots.saturating_sub(spare_slots.into()).min(MAX_ROWS.into()) as u32
}

/// The log for a new volume whose smallest member has about `member_bytes`.
pub fn log_bytes_for(member_bytes: u64) -> u32 {
    (member_bytes / 32 / ROW_BYTES * ROW_BYTES).clamp(MIN_LOG_BYTES.into(), MAX_LOG_BYTES.into()) as u32
}

/// The spare slots for a new member of about `member_bytes`.
pub fn spare_slots_for(member_bytes: u64) -> u16 {
    (member_bytes / 64 / ROW_BYTES).clamp(MIN_SPARE_SLOTS.into(), MAX_SPARE_SLOTS.into()) as u16
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::page::PageId;
    use super::*;

    #[test]
    fn no_two_parts_of_a_member_overlap() {
        let (log, spare, rows) = (MIN_LOG_BYTES, 8, 4000);
        let mut parts: Vec<(u64, u64)> =
            (0..rows + 8).map(|slot| (slot_offset(log, Slot(slot)), ROW_BYTES)).collect();
        parts.push((LOG_OFFSET, log.into()));
        for side in [Side(false), Side(true)] {
            parts.extend(root_offsets(log, side).map(|offset| (offset, ROOT_BYTES as u64)));
            for level in 0..=TOP_LEVEL {
                for index in 0..=PageId::covering(level, rows - 1).index {
                    parts.extend(
                        page_offsets(log, PageId { level, index }, side).map(|offset| (offset, BLOCK_BYTES)),
                    );
                }
            }
        }
        parts.push((member_bytes(log, spare, rows), 0));
        parts.sort_unstable();
        assert!(parts.windows(2).all(|pair| pair[0].0 + pair[0].1 <= pair[1].0));
        assert_eq!(parts.last(), Some(&(member_bytes(log, spare, rows), 0)));
    }

    #[test]
    fn rows_in_gives_the_most_that_fit() {
        for bytes in (3 << 20..400 << 20).step_by(77 << 10) {
            let rows = rows_in(MIN_LOG_BYTES, 8, bytes);
            assert!(
                member_bytes(MIN_LOG_BYTES, 8, rows) <= bytes
                    && member_bytes(MIN_LOG_BYTES, 8, rows + 1) > bytes
            );
        }
    }

    #[test]
    fn metadata_takes_under_two_thirds_of_a_percent_of_100_gib() {
        let bytes = 100 << 30;
        let data = u64::from(rows_in(log_bytes_for(bytes), spare_slots_for(bytes), bytes)) * ROW_BYTES;
        assert!((bytes - data) * 150 < bytes);
    }
}
