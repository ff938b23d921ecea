//! OpenBSD's softraid: metadata 8 KiB into a RAID partition, with a list of all chunks behind it.
//!
//! The layouts follow OpenBSD's source. No set with real data has confirmed them.

use alloc::vec::Vec;

use cairn_block::Span;
use cairn_engine::ParityLayout;
use md5::{Digest, Md5};

use crate::Refusal;
use crate::fields::{Block, fields, sector_at, sectors};
use crate::geometry::{Geometry, MAX_SLOTS, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, unknown_level, unsupported};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler { in_partitions: true, ..Handler::vendor("softraid", read) };

const METADATA_OFFSET: u64 = 8 << 10;
const CHUNK_TABLE: usize = 168;
const CHUNK_BYTES: usize = 92;
const KNOWN_VERSIONS: core::ops::RangeInclusive<u64> = 4..=6;
const FLAG_DIRTY: u64 = 1;

const CONCAT: u64 = b'c' as u64;
const CRYPTO: u64 = b'C' as u64;
const RAID1_CRYPTO: u64 = 0x1c;
const KEY_DISK: u64 = 0xffff_fffe;
const HOT_SPARE: u64 = 0xffff_ffff;

const STATUS_ONLINE: u64 = 0;
const STATUS_REBUILDING: u64 = 3;
const STATUS_HOT_SPARE: u64 = 4;
const STATUS_SCRUBBING: u64 = 6;

fields!(FIELDS {
    MAGIC: Text[8] @ 0,
    VERSION: Le[4] @ 8,
    VOLUME_FLAGS: LeHex[4] @ 12,
    UUID: Id[16] @ 16,
    CHUNK_COUNT: Le[4] @ 32,
    CHUNK_ID: Le[4] @ 36,
    SECTOR_SIZE: Le[4] @ 44,
    VOLUME_ID: Le[4] @ 48,
    LEVEL: LeHex[4] @ 52,
    SIZE: Le[8] @ 56,
    PRODUCT: Text[16] @ 72,
    STRIP_SIZE: Le[4] @ 92,
    CHECKSUM: Id[16] @ 96,
    DEVICE_NAME: Text[32] @ 112,
    META_FLAGS: LeHex[4] @ 144,
    DATA_BLOCK: Le[4] @ 148,
    ON_DISK_VERSION: Le[8] @ 152,
    REBUILD_BLOCK: Le[8] @ 160,
});
fields!(CHUNK {
    CHUNK_DEVICE: Text[32] @ 8,
    CHUNK_SIZE: Le[8] @ 40,
    COERCED_SIZE: Le[8] @ 48,
    STATUS: Le[4] @ 88,
});

fn geometry(block: Block<'_>, chunks: &[Block<'_>]) -> Result<Geometry, Refusal> {
    let total = chunks.iter().map(|chunk| chunk.get(CHUNK_SIZE)).fold(0, u64::saturating_add);
    let shape = match block.get(LEVEL) {
        _ if !KNOWN_VERSIONS.contains(&block.get(VERSION)) => {
            return unsupported(format_args!("metadata version {}", block.get(VERSION)));
        }
        0 => Shape::Stripe,
        1 => Shape::Mirror,
        4 => Shape::Parity(ParityLayout::PARITY_LAST),
        5 => Shape::Parity(ParityLayout::LEFT_ASYMMETRIC),
        6 => Shape::Parity(ParityLayout::DDF_N_RESTART),
        CONCAT if total == block.get(SIZE) => Shape::Span,
        CONCAT => return Err(Refusal::Damaged("its chunks do not add up to its size")),
        CRYPTO | RAID1_CRYPTO | KEY_DISK => return unsupported("softraid encryption"),
        HOT_SPARE => return Err(Refusal::NoVolume),
        other => return unknown_level(other),
    };
    let geometry = Geometry::new(shape, block.index(CHUNK_COUNT), block.get(STRIP_SIZE));
    Ok(Geometry { size: Some(block.sectors(SIZE)), ..geometry })
}

fn read(view: &View) -> Option<Found> {
    let place = sector_at(METADATA_OFFSET);
    let head = view.bytes(METADATA_OFFSET, CHUNK_TABLE)?;
    let block = Block::new(&head);
    if block.raw(MAGIC) != b"marcCRAM" {
        return None;
    }
    let table = view
        .bytes(METADATA_OFFSET + CHUNK_TABLE as u64, CHUNK_BYTES * block.index(CHUNK_COUNT).min(MAX_SLOTS));
    let Some(table) = table.filter(|_| Md5::digest(&head[..CHECKSUM.offset])[..] == *block.raw(CHECKSUM))
    else {
        return Some(Found::damaged(place, "the checksum is wrong"));
    };
    let chunks: Vec<Block<'_>> = Block::new(&table).entries(0, CHUNK_BYTES, u64::MAX).collect();
    let own = chunks.get(block.index(CHUNK_ID)).copied().unwrap_or(Block::new(&[]));
    let role = |slot, chunk: &Block<'_>| match chunk.get(STATUS) {
        STATUS_ONLINE | STATUS_SCRUBBING => Role::Slot(slot),
        STATUS_REBUILDING => Role::Rebuilding,
        STATUS_HOT_SPARE => Role::Spare,
        _ => Role::Failed,
    };
    let len = own.get(if block.get(LEVEL) == CONCAT { CHUNK_SIZE } else { COERCED_SIZE });
    let record = Record {
        id: block.show(UUID),
        name: block.show(UUID)[..8].into(),
        geometry: geometry(block, &chunks),
        level: [CRYPTO, RAID1_CRYPTO].contains(&block.get(LEVEL)).then_some("crypt"),
        seat: Seat::Key(block.get(CHUNK_ID).into()),
        roster: chunks.iter().enumerate().map(|(slot, chunk)| (slot as u128, role(slot, chunk))).collect(),
        generation: block.get(ON_DISK_VERSION),
        data: Span::new(block.sectors(DATA_BLOCK), sectors(len)),
        unsynced: block.get(META_FLAGS) & FLAG_DIRTY != 0,
        fields: [block.describe(FIELDS), own.describe(CHUNK)].concat(),
        ..Record::default()
    };
    Some(Found::one(place, record))
}
