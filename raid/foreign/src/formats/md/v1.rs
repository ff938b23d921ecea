//! md's version 1 superblock: near the end (1.0), at the start (1.1), or 4 KiB in (1.2).

use alloc::vec::Vec;

use cairn_block::{SECTOR, Span};

use super::{Array, MAGIC_NUMBER, fold, handler};
use crate::Refusal;
use crate::fields::{Block, fields, sectors};
use crate::handler::{Change, Found, Handler, Patch, Record, Role, Seat, unsupported};
use crate::view::View;

pub(in crate::formats) const HANDLER_1_0: Handler =
    handler("md-1.0", |view| read(view, view.size().checked_sub(8 << 10)? / 4096 * 4096), amend);
pub(in crate::formats) const HANDLER_1_1: Handler = handler("md-1.1", |view| read(view, 0), amend);
pub(in crate::formats) const HANDLER_1_2: Handler = handler("md-1.2", |view| read(view, 4 << 10), amend);

const SUPERBLOCK_BYTES: usize = 4096;
const ROLE_TABLE: usize = 256;
const ROLE_FAULTY: u64 = 0xfffe;
const IN_SYNC: u64 = u64::MAX;
const MAX_BAD_BLOCK_LOG_SECTORS: u64 = 8;

const FEATURE_RECOVERING: u64 = 1 << 1;
const FEATURE_RESHAPING: u64 = 1 << 2;
const FEATURE_BAD_BLOCKS: u64 = 1 << 3;
const FEATURE_REPLACEMENT: u64 = 1 << 4;
const FEATURE_CLUSTERED: u64 = 1 << 8;
const FEATURE_JOURNAL: u64 = 1 << 9;
const FEATURE_PARITY_LOGS: u64 = 3 << 10;
const FEATURE_RAID0_LAYOUT: u64 = 1 << 12;
const KNOWN_FEATURES: u64 = (1 << 13) - 1;

fields!(FIELDS {
    MAGIC: LeHex[4] @ 0,
    MAJOR_VERSION: Le[4] @ 4,
    FEATURE_MAP: LeHex[4] @ 8,
    ARRAY_UUID: Id[16] @ 16,
    NAME: Text[32] @ 32,
    CREATED: Le[5] @ 64,
    LEVEL: Le[4] @ 72,
    LAYOUT: LeHex[4] @ 76,
    SIZE: Le[8] @ 80,
    CHUNK_SECTORS: Le[4] @ 88,
    RAID_DISKS: Le[4] @ 92,
    RESHAPE_POSITION: Le[8] @ 104,
    DATA_OFFSET: Le[8] @ 128,
    DATA_SIZE: Le[8] @ 136,
    SUPER_OFFSET: Le[8] @ 144,
    RECOVERY_OFFSET: Le[8] @ 152,
    DEVICE_NUMBER: Le[4] @ 160,
    DEVICE_UUID: Id[16] @ 168,
    BAD_BLOCK_SHIFT: Le[1] @ 185,
    BAD_BLOCK_LOG_SECTORS: Le[2] @ 186,
    BAD_BLOCK_LOG_OFFSET: Le[4] @ 188,
    UPDATED: Le[5] @ 192,
    EVENTS: Le[8] @ 200,
    RESYNC_OFFSET: LeHex[8] @ 208,
    CHECKSUM: LeHex[4] @ 216,
    MAX_DEVICES: Le[4] @ 220,
});
fields!(_ENTRIES {
    ROLE: Le[2] @ 0,
    BAD_BLOCK: Le[8] @ 0,
});

fn used_bytes(block: Block<'_>) -> usize {
    ROLE_TABLE + 2 * block.index(MAX_DEVICES)
}

fn checksum(block: Block<'_>) -> u64 {
    let (len, tail) = (used_bytes(block), used_bytes(block) % 4);
    fold(block.sum(4, len) + block.at(len - tail).sum(2, tail) - block.get(CHECKSUM))
}

fn roles(block: Block<'_>) -> impl Iterator<Item = u64> {
    block.entries(ROLE_TABLE, 2, block.get(MAX_DEVICES)).map(|entry| entry.get(ROLE))
}

/// Each entry is a sector of the device, above a ten-bit length. `None` if the log cannot be read.
fn bad_blocks(view: &View, offset: u64, block: Block<'_>) -> Option<Vec<Span>> {
    if block.get(FEATURE_MAP) & FEATURE_BAD_BLOCKS == 0 {
        return Some(Vec::new());
    }
    let start =
        offset.checked_add_signed(i64::from(block.get(BAD_BLOCK_LOG_OFFSET) as i32) * SECTOR as i64)?;
    let log =
        view.bytes(start, sectors(block.get(BAD_BLOCK_LOG_SECTORS).min(MAX_BAD_BLOCK_LOG_SECTORS)) as usize)?;
    let unit = sectors(1 << block.get(BAD_BLOCK_SHIFT).min(32));
    let entries = Block::new(&log).entries(0, 8, u64::MAX).map(|entry| entry.get(BAD_BLOCK));
    let span = |entry: u64| Span::new((entry >> 10).saturating_mul(unit), (entry & 0x3ff) * unit);
    Some(entries.take_while(|&entry| entry != u64::MAX).map(span).collect())
}

fn record(block: Block<'_>, bad_blocks: Vec<Span>) -> Record {
    let (features, own) = (block.get(FEATURE_MAP), u128::from(block.get(DEVICE_NUMBER)));
    let has_layout = block.get(LEVEL) != 0 || features & FEATURE_RAID0_LAYOUT != 0;
    let array = Array {
        level: block.get(LEVEL),
        layout: if has_layout { block.get(LAYOUT) as u32 } else { 0 },
        members: block.index(RAID_DISKS),
        chunk_bytes: block.sectors(CHUNK_SECTORS),
        member_bytes: block.sectors(SIZE),
    };
    let role = |(number, role): (u128, u64)| match role {
        ROLE_FAULTY => (number, Role::Failed),
        _ if role >= block.get(RAID_DISKS) => (number, Role::Spare),
        _ if number == own && features & (FEATURE_RECOVERING | FEATURE_REPLACEMENT) != 0 => {
            (number, Role::Rebuilding)
        }
        _ => (number, Role::Slot(role as usize)),
    };
    let roster = (0..)
        .zip(roles(block))
        .map(role)
        .filter(|&(number, role)| number == own || matches!(role, Role::Slot(_)));
    // The name is `host:array`.
    let name = block.text(NAME);
    let name = name.rsplit(':').next().filter(|name| !name.is_empty());
    Record {
        id: block.show(ARRAY_UUID),
        name: name.unwrap_or(&block.show(ARRAY_UUID)[..8]).into(),
        geometry: match features {
            _ if features & !KNOWN_FEATURES != 0 => {
                unsupported(format_args!("unknown feature bits {:#x}", features & !KNOWN_FEATURES))
            }
            _ if features & FEATURE_RESHAPING != 0 => Err(Refusal::Reshaping),
            _ if features & FEATURE_JOURNAL != 0 => {
                unsupported("a journal device, which may hold newer data")
            }
            _ => array.geometry(),
        },
        level: array.level_name(),
        seat: Seat::Key(own),
        roster: roster.collect(),
        generation: block.get(EVENTS),
        data: Span::new(block.sectors(DATA_OFFSET), array.used_bytes(block.sectors(DATA_SIZE))),
        bad_blocks: bad_blocks.into_iter().map(|span| (own, span)).collect(),
        unsynced: block.get(RESYNC_OFFSET) != IN_SYNC,
        read_only: (features & (FEATURE_CLUSTERED | FEATURE_PARITY_LOGS) != 0)
            .then_some("Cairn does not keep up its parity log or cluster bitmaps"),
        fields: block.describe(FIELDS),
        ..Record::default()
    }
}

fn read(view: &View, offset: u64) -> Option<Found> {
    let bytes = view.bytes(offset, SUPERBLOCK_BYTES)?;
    let block = Block::new(&bytes);
    // One that thinks it lies elsewhere belongs to a partition or to a volume inside.
    if block.get(MAGIC) != MAGIC_NUMBER
        || block.get(MAJOR_VERSION) != 1
        || block.sectors(SUPER_OFFSET) != offset
    {
        return None;
    }
    let place = Span::new(offset, used_bytes(block).min(SUPERBLOCK_BYTES).next_multiple_of(SECTOR) as u64);
    if used_bytes(block) > SUPERBLOCK_BYTES || checksum(block) != block.get(CHECKSUM) {
        return Some(Found::damaged(place, "the checksum is wrong"));
    }
    let Some(bad_blocks) = bad_blocks(view, offset, block) else {
        return Some(Found::damaged(place, "its list of bad blocks cannot be read"));
    };
    Some(Found { block: bytes[..place.len as usize].into(), ..Found::one(place, record(block, bad_blocks)) })
}

/// A write-intent bitmap is left alone. Its event count falls behind, and Linux then distrusts it.
fn amend(own: &Found, newest: &Found, change: &Change<'_>) -> Patch {
    let mut new = own.block.clone();
    let listed = roles(Block::new(&newest.block)).take(Block::new(&own.block).index(MAX_DEVICES));
    for (number, role) in listed.enumerate() {
        let role = if change.live.get(role as usize) == Some(&false) { ROLE_FAULTY } else { role };
        ROLE.shifted(ROLE_TABLE + 2 * number).set(&mut new, role);
    }
    EVENTS.set(&mut new, change.generation);
    RESYNC_OFFSET.set(&mut new, if change.dirty { 0 } else { IN_SYNC });
    let sum = checksum(Block::new(&new));
    CHECKSUM.set(&mut new, sum);
    (own.wipe[0].offset, new)
}
