//! The on-disk format of a member, without any I/O. `docs/format.md` describes it.
//!
//! A member is four roots, a log, and then bands, each of which holds some rows and their map.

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
pub const LOG_OFFSET: u64 = 2 * ROW_BYTES;

/// Rows in a leaf page of the map.
pub const LEAF_ROWS: u32 = 51;
/// Leaves under one page of the first level, which is also what one band holds.
pub const BAND_LEAVES: u32 = 32;
/// Children of a page on the higher levels.
pub const FAN_OUT: u32 = 256;
/// The level of the top page; leaves are level 0.
pub const TOP_LEVEL: u8 = 4;

const BAND_SLOTS: u64 = (LEAF_ROWS * BAND_LEAVES) as u64;
/// One copy of a band's map: two sides of its leaves, its first-level page, and one higher page.
const MAP_BYTES: u64 = 2 * (BAND_LEAVES as u64 + 2) * BLOCK_BYTES;
/// Slots between the two copies, so that one scratch does not take both.
const GAP_SLOTS: u64 = 16;
const BAND_BYTES: u64 = 2 * MAP_BYTES + BAND_SLOTS * ROW_BYTES;

/// The size of a member that holds `rows` rows of data.
pub fn member_bytes(log_bytes: u32, spare_slots: u16, rows: u32) -> u64 {
    let slots = (u64::from(rows) + u64::from(spare_slots)).max(1);
    let (whole, rest) = ((slots - 1) / BAND_SLOTS, (slots - 1) % BAND_SLOTS + 1);
    LOG_OFFSET + u64::from(log_bytes) + whole * BAND_BYTES + 2 * MAP_BYTES + rest.max(GAP_SLOTS) * ROW_BYTES
}

/// The most rows that fit in a member of `bytes`.
pub fn rows_in(log_bytes: u32, spare_slots: u16, bytes: u64) -> u32 {
    let bands = bytes.saturating_sub(LOG_OFFSET + u64::from(log_bytes));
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
