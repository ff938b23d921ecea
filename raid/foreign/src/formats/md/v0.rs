//! md's version 0.90 superblock: in the last whole 64 KiB, in the byte order of the machine that wrote it.

use alloc::format;

use cairn_block::Span;

use super::{Array, MAGIC_NUMBER, fold, handler};
use crate::Refusal;
use crate::fields::{Block, fields};
use crate::handler::{Change, Found, Handler, Patch, Record, Role, Seat, unsupported};
use crate::view::View;

pub(in crate::formats) const HANDLER: Handler = handler("md-0.90", read, amend);

const RESERVED_BYTES: u64 = 64 << 10;
const SUPERBLOCK_BYTES: usize = 4096;
const MINOR_PLAIN: u64 = 90;
const MINOR_RESHAPING: u64 = 91;
const DISK_TABLE: usize = 512;
const DISK_BYTES: usize = 128;
const MAX_DISKS: u64 = 27;
const THIS_DISK: usize = SUPERBLOCK_BYTES - DISK_BYTES;
const STATE_CLEAN: u64 = 1;

const DISK_FAULTY: u64 = 1;
const DISK_ACTIVE: u64 = 2;
const DISK_IN_SYNC: u64 = 4;
const DISK_REMOVED: u64 = 8;

fields!(FIELDS {
    MAGIC: LeHex[4] @ 0,
    MAJOR_VERSION: Le[4] @ 4,
    MINOR_VERSION: Le[4] @ 8,
    UUID0: LeHex[4] @ 20,
    CREATED: Le[4] @ 24,
    LEVEL: Le[4] @ 28,
    SIZE_KIB: Le[4] @ 32,
    RAID_DISKS: Le[4] @ 40,
    PREFERRED_MINOR: Le[4] @ 44,
    UUID1: LeHex[4] @ 52,
    UUID2: LeHex[4] @ 56,
    UUID3: LeHex[4] @ 60,
    UPDATED: Le[4] @ 128,
    STATE: LeHex[4] @ 132,
    ACTIVE_DISKS: Le[4] @ 136,
    WORKING_DISKS: Le[4] @ 140,
    FAILED_DISKS: Le[4] @ 144,
    CHECKSUM: LeHex[4] @ 152,
    EVENTS: Le[8] @ 156,
    CHECKPOINT_EVENTS: Le[8] @ 164,
    RECOVERY_CHECKPOINT: Le[4] @ 172,
    LAYOUT: LeHex[4] @ 256,
    CHUNK_BYTES: Le[4] @ 260,
});
fields!(DISK {
    NUMBER: Le[4] @ 0,
    RAID_DISK: Le[4] @ 12,
    DISK_STATE: LeHex[4] @ 16,
});

fn checksum(block: Block<'_>) -> u64 {
    fold(block.sum(4, SUPERBLOCK_BYTES) - block.get(CHECKSUM))
}

fn disks(block: Block<'_>) -> impl Iterator<Item = Block<'_>> {
    block.entries(DISK_TABLE, DISK_BYTES, MAX_DISKS)
}

fn role(disk: Block<'_>, raid_disks: u64) -> Role {
    match disk.get(DISK_STATE) {
        state if state & (DISK_FAULTY | DISK_REMOVED) != 0 => Role::Failed,
        _ if disk.get(RAID_DISK) >= raid_disks => Role::Spare,
        state if state & DISK_IN_SYNC != 0 => Role::Slot(disk.index(RAID_DISK)),
        state if state & DISK_ACTIVE != 0 => Role::Rebuilding,
        _ => Role::Spare,
    }
}

fn read(view: &View) -> Option<Found> {
    let offset = (view.size() / RESERVED_BYTES).checked_sub(1)? * RESERVED_BYTES;
    let (bytes, place) = (view.bytes(offset, SUPERBLOCK_BYTES)?, Span::new(offset, SUPERBLOCK_BYTES as u64));
    let orders = [false, true].map(|swapped| Block { bytes: &bytes, swapped });
    let block =
        orders.into_iter().find(|block| block.get(MAGIC) == MAGIC_NUMBER && block.get(MAJOR_VERSION) == 0)?;
    // Old kernels folded the sum differently on each architecture. These 16 bits are common to all.
    if checksum(block) % 0xffff != block.get(CHECKSUM) % 0xffff {
        return Some(Found::damaged(place, "the checksum is wrong"));
    }
    let array = Array {
        level: block.get(LEVEL),
        // A RAID 0 does not record its layout here.
        layout: if block.get(LEVEL) == 0 { 0 } else { block.get(LAYOUT) as u32 },
        members: block.index(RAID_DISKS),
        chunk_bytes: block.get(CHUNK_BYTES),
        member_bytes: block.get(SIZE_KIB) << 10,
    };
    let id = [UUID0, UUID1, UUID2, UUID3].map(|word| format!("{:08x}", block.get(word))).concat();
    let record = Record {
        name: id[..8].into(),
        id,
        geometry: match block.get(MINOR_VERSION) {
            MINOR_PLAIN => array.geometry(),
            MINOR_RESHAPING => Err(Refusal::Reshaping),
            minor => unsupported(format_args!("superblock version 0.{minor}")),
        },
        level: array.level_name(),
        seat: Seat::Key(block.at(THIS_DISK).get(NUMBER).into()),
        roster: (0..).zip(disks(block).map(|disk| role(disk, block.get(RAID_DISKS)))).collect(),
        generation: block.get(EVENTS),
        data: Span::new(0, array.used_bytes(offset)),
        unsynced: block.get(STATE) & STATE_CLEAN == 0,
        read_only: block.swapped.then_some("a big-endian machine wrote it"),
        fields: [block.describe(FIELDS), block.at(THIS_DISK).describe(DISK)].concat(),
        ..Record::default()
    };
    Some(Found { block: bytes.clone(), ..Found::one(place, record) })
}

fn amend(own: &Found, newest: &Found, change: &Change<'_>) -> Patch {
    let (old, mut new) = (Block::new(&newest.block), newest.block.clone());
    new[THIS_DISK..].copy_from_slice(&own.block[THIS_DISK..]);
    let mut spares = 0;
    for (number, disk) in disks(old).enumerate() {
        let has_slot = disk.get(DISK_STATE) & (DISK_ACTIVE | DISK_IN_SYNC) != 0;
        if has_slot && change.live.get(disk.index(RAID_DISK)) == Some(&false) {
            DISK_STATE.shifted(DISK_TABLE + number * DISK_BYTES).set(&mut new, DISK_FAULTY);
        }
        spares += u64::from(disk.get(NUMBER) != 0 && role(disk, old.get(RAID_DISKS)) == Role::Spare);
    }
    let live = change.live.iter().filter(|live| **live).count() as u64;
    let values = [
        (ACTIVE_DISKS, live),
        (WORKING_DISKS, live + spares),
        (FAILED_DISKS, change.live.len() as u64 - live),
        (STATE, old.get(STATE) & !STATE_CLEAN | u64::from(!change.dirty)),
        (EVENTS, change.generation),
        (CHECKPOINT_EVENTS, change.generation),
        (RECOVERY_CHECKPOINT, if change.dirty { 0 } else { u64::MAX }),
    ];
    values.into_iter().for_each(|(field, value)| field.set(&mut new, value));
    let sum = checksum(Block::new(&new));
    CHECKSUM.set(&mut new, sum);
    (own.wipe[0].offset, new)
}
