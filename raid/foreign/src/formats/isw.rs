//! Intel Matrix Storage (IMSM, Rapid Storage): one block that lists every disk and volume.
//!
//! Its first sector is the disk's last but one, and the rest lies in the sectors before that. A disk
//! finds itself in the list only by its serial number.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::Span;
use cairn_engine::ParityLayout;

use crate::Refusal;
use crate::fields::{Block, Field, fields};
use crate::geometry::{Geometry, Shape};
use crate::handler::{
    Change, Found, Handler, Patch, Record, Role, Seat, lettered, unknown_level, unsupported,
};
use crate::view::View;

pub(super) const HANDLER: Handler =
    Handler { amend: Some(amend), generation_slack: u64::MAX, ..Handler::vendor("isw", read) };

const MAX_BLOCK_BYTES: usize = 64 << 10;
const MAX_VOLUMES: u64 = 8;
const DISK_TABLE: usize = 0xd8;
const DISK_BYTES: usize = 48;
/// From the start of a volume to its first map, and from there to the map's order table.
const FIRST_MAP: usize = 112;
const ORDER_TABLE: usize = 48;

const ATTRIBUTE_LARGE_DISKS: u64 = 0x0400_0000;
/// The RAID levels 0, 1, 10 and 5, large strips, disks and volumes, the bad block log, and two flags
/// that mean nothing here.
const KNOWN_ATTRIBUTES: u64 = 0xec00_00d7;

const DISK_SPARE: u64 = 1;
const DISK_FAILED: u64 = 4;
const DISK_SMART_SUPPORTED: u64 = 0x400;
/// In an order entry: this disk does not hold the slot's data yet.
const ORDER_REBUILD: u64 = 1 << 24;

const MAP_NORMAL: u64 = 0;
const MAP_UNINITIALISED: u64 = 1;
const MAP_DEGRADED: u64 = 2;
const NO_FAILED_SLOT: u64 = 0xff;

const MIGRATION_REBUILD: u64 = 1;
const MIGRATION_VERIFY: u64 = 2;
const MIGRATION_RESHAPE: [u64; 2] = [3, 4];
const VOLUME_DIRTY: u64 = 1;
/// The policies that keep neither a parity log nor a bitmap.
const PLAIN_WRITE_HOLE_POLICIES: [u64; 2] = [0, 5];

fields!(HEADER {
    SIGNATURE: Text[24] @ 0,
    VERSION: Text[8] @ 24,
    CHECKSUM: LeHex[4] @ 0x20,
    MPB_SIZE: Le[4] @ 0x24,
    FAMILY: LeHex[4] @ 0x28,
    GENERATION: Le[4] @ 0x2c,
    ATTRIBUTES: LeHex[4] @ 0x34,
    DISKS: Le[1] @ 0x38,
    VOLUMES: Le[1] @ 0x39,
    ORIGINAL_FAMILY: LeHex[4] @ 0x40,
    POWER_CYCLES: Le[4] @ 0x44,
    BAD_BLOCK_LOG_SIZE: Le[4] @ 0x48,
});
fields!(DISK {
    SERIAL: Text[16] @ 0,
    DISK_STATUS: LeHex[4] @ 24,
});
fields!(VOLUME {
    NAME: Text[16] @ 0,
    VOLUME_SECTORS: Le[8] @ 16,
    VOLUME_STATUS: LeHex[4] @ 24,
    WRITE_HOLE_POLICY: Le[1] @ 50,
    MIGRATING: Le[1] @ 88,
    MIGRATION_TYPE: Le[1] @ 89,
    DIRTY: Le[1] @ 90,
});
fields!(MAP {
    START_LOW: Le[4] @ 0,
    MEMBER_SECTORS_LOW: Le[4] @ 4,
    STRIP_SECTORS: Le[2] @ 12,
    MAP_STATE: Le[1] @ 14,
    RAID_LEVEL: Le[1] @ 15,
    MEMBERS: Le[1] @ 16,
    FAILED_SLOT: Le[1] @ 18,
    START_HIGH: Le[4] @ 20,
    MEMBER_SECTORS_HIGH: Le[4] @ 24,
});
fields!(_ORDER { ORDER: LeHex[4] @ 0, });
fields!(_BAD_BLOCK {
    BAD_COUNT_LESS_ONE: Le[1] @ 0,
    BAD_DISK: Le[1] @ 1,
    BAD_START: Le[6] @ 2,
});

/// A serial number as the list has it: without blanks, with `;` for `:`, and only its last 16 bytes.
fn serial_key(serial: &str) -> u128 {
    let bytes = serial.bytes().filter(|&byte| byte > b' ').map(|byte| if byte == b':' { b';' } else { byte });
    bytes.fold(0, |key, byte| key << 8 | u128::from(byte))
}

fn disk_key(disk: Block<'_>) -> u128 {
    disk.raw(SERIAL).iter().take_while(|&&byte| byte != 0).fold(0, |key, &byte| key << 8 | u128::from(byte))
}

fn checksum(block: Block<'_>) -> u64 {
    (block.sum(4, block.index(MPB_SIZE)) as u32).wrapping_sub(block.get(CHECKSUM) as u32).into()
}

fn disks(block: Block<'_>) -> impl Iterator<Item = Block<'_>> + Clone {
    block.entries(DISK_TABLE, DISK_BYTES, block.get(DISKS))
}

fn map_bytes(map: Block<'_>) -> usize {
    ORDER_TABLE + 4 * map.index(MEMBERS)
}

fn order(map: Block<'_>) -> impl Iterator<Item = u64> {
    map.entries(ORDER_TABLE, 4, map.get(MEMBERS)).map(|entry| entry.get(ORDER))
}

/// Where each volume starts in the block. `None` if one reaches beyond it.
fn volumes(block: Block<'_>) -> Option<Vec<usize>> {
    let mut next = DISK_TABLE + DISK_BYTES * block.index(DISKS);
    let starts = (0..block.get(VOLUMES)).map(|_| {
        let start = next;
        next += FIRST_MAP + map_bytes(block.at(start + FIRST_MAP));
        if block.at(start).get(MIGRATING) != 0 {
            next += map_bytes(block.at(next));
        }
        (next <= block.index(MPB_SIZE) && block.get(VOLUMES) <= MAX_VOLUMES).then_some(start)
    });
    starts.collect()
}

fn family(block: Block<'_>) -> u64 {
    block.get(if block.get(ORIGINAL_FAMILY) == 0 { FAMILY } else { ORIGINAL_FAMILY })
}

fn set_id(block: Block<'_>, volume: Block<'_>) -> String {
    format!("{:08x}:{}", family(block), volume.text(NAME))
}

fn geometry(block: Block<'_>, volume: Block<'_>, unit: u64) -> Result<Geometry, Refusal> {
    let (map, unknown) = (volume.at(FIRST_MAP), block.get(ATTRIBUTES) & !KNOWN_ATTRIBUTES);
    let (width, strip) = (map.index(MEMBERS), map.get(STRIP_SECTORS) * unit);
    let geometry = match map.get(RAID_LEVEL) {
        _ if unknown != 0 => {
            return unsupported(format_args!("attributes {unknown:#x}, such as an SSD cache"));
        }
        _ if volume.get(MIGRATING) != 0 && MIGRATION_RESHAPE.contains(&volume.get(MIGRATION_TYPE)) => {
            return Err(Refusal::Reshaping);
        }
        0 => Geometry::new(Shape::Stripe, width, strip),
        1 if width == 2 => Geometry::new(Shape::Mirror, width, 0),
        1 | 10 if width.is_multiple_of(2) => Geometry::stripe_of_mirrors(width / 2, 2, strip),
        1 | 10 => return unsupported("RAID 1E"),
        5 => Geometry::new(Shape::Parity(ParityLayout::LEFT_ASYMMETRIC), width, strip),
        other => return unknown_level(other),
    };
    // dmraid maps more than the size that it writes, so the volumes that it made have data there.
    // It alone names an original family, claims SMART for the disks and counts no power cycles.
    let by_dmraid = block.get(ORIGINAL_FAMILY) != 0
        && block.get(POWER_CYCLES) == 0
        && disks(block).any(|disk| disk.get(DISK_STATUS) & DISK_SMART_SUPPORTED != 0);
    Ok(Geometry { size: (!by_dmraid).then(|| volume.get(VOLUME_SECTORS).saturating_mul(unit)), ..geometry })
}

fn bad_blocks(block: Block<'_>, unit: u64) -> Vec<(u128, Span)> {
    let log = block.at(block.index(MPB_SIZE).saturating_sub(block.index(BAD_BLOCK_LOG_SIZE)));
    // A signature and a count come first. The size counts only the entries in use.
    let entries = log.entries(8, 8, log.at(4).get(ORDER).min(block.get(BAD_BLOCK_LOG_SIZE) / 8).min(255));
    let bad = entries.filter_map(|entry| {
        let span = Span::new(entry.get(BAD_START) * unit, (entry.get(BAD_COUNT_LESS_ONE) + 1) * unit);
        Some((disk_key(disks(block).nth(entry.index(BAD_DISK))?), span))
    });
    bad.collect()
}

fn record(block: Block<'_>, volume: Block<'_>, unit: u64) -> Record {
    let (map, migrating) = (volume.at(FIRST_MAP), volume.get(MIGRATING) != 0);
    // During a rebuild it is the second map, the old one, that knows which disk is new.
    let old_map = if migrating { map.at(map_bytes(map)) } else { map };
    let mut roster = Vec::new();
    for (slot, (entry, old)) in order(map).zip(order(old_map).chain(core::iter::repeat(0))).enumerate() {
        let Some(disk) = disks(block).nth((entry % ORDER_REBUILD) as usize) else { continue };
        let role = match disk.get(DISK_STATUS) {
            status if status & DISK_FAILED != 0 => Role::Failed,
            _ if (entry | old) & ORDER_REBUILD != 0 => Role::Rebuilding,
            status if status & DISK_SPARE != 0 => Role::Spare,
            _ => Role::Slot(slot),
        };
        roster.push((disk_key(disk), role));
    }
    roster.extend(
        disks(block)
            .filter(|disk| disk.get(DISK_STATUS) & DISK_SPARE != 0)
            .map(|d| (disk_key(d), Role::Spare)),
    );
    let wide = |high: Field, low: Field| {
        let high = if block.get(ATTRIBUTES) & ATTRIBUTE_LARGE_DISKS == 0 { 0 } else { map.get(high) };
        (high << 32 | map.get(low)).saturating_mul(unit)
    };
    let mut fields = [block.describe(HEADER), volume.describe(VOLUME), map.describe(MAP)].concat();
    fields.extend(disks(block).flat_map(|disk| disk.describe(DISK)));
    Record {
        id: set_id(block, volume),
        name: format!("{}_{}", lettered(block.get(FAMILY)), volume.text(NAME)),
        geometry: geometry(block, volume, unit),
        seat: Seat::Serial(serial_key),
        roster,
        generation: block.get(GENERATION),
        data: Span::new(wide(START_HIGH, START_LOW), wide(MEMBER_SECTORS_HIGH, MEMBER_SECTORS_LOW)),
        bad_blocks: bad_blocks(block, unit),
        unsynced: volume.get(DIRTY) & VOLUME_DIRTY != 0
            || [map, old_map].iter().any(|map| map.get(MAP_STATE) == MAP_UNINITIALISED)
            || (migrating && ![MIGRATION_REBUILD, MIGRATION_VERIFY].contains(&volume.get(MIGRATION_TYPE))),
        read_only: if migrating {
            Some("a rebuild or resync of it is unfinished")
        } else {
            (!PLAIN_WRITE_HOLE_POLICIES.contains(&volume.get(WRITE_HOLE_POLICY)))
                .then_some("Cairn does not keep up its parity log or bitmap")
        },
        fields,
        ..Record::default()
    }
}

fn read(view: &View) -> Option<Found> {
    // All its sizes count the disk's own sectors.
    let unit = view.sector_bytes();
    let anchor = Span::new(view.size().checked_sub(2 * unit)?, unit);
    let mut bytes = view.bytes(anchor.offset, unit as usize)?;
    if Block::new(&bytes).raw(SIGNATURE) != b"Intel Raid ISM Cfg Sig. " {
        return None;
    }
    let size = Block::new(&bytes).index(MPB_SIZE);
    let extra = (size as u64).next_multiple_of(unit).saturating_sub(unit);
    let start = anchor.offset.checked_sub(extra).filter(|_| (DISK_TABLE..=MAX_BLOCK_BYTES).contains(&size));
    let Some((start, rest)) = start.and_then(|start| Some((start, view.bytes(start, extra as usize)?)))
    else {
        return Some(Found::damaged(anchor, "its block cannot be read whole"));
    };
    bytes.extend(rest);
    let block = Block::new(&bytes);
    let Some(volumes) = volumes(block).filter(|_| checksum(block) == block.get(CHECKSUM)) else {
        return Some(Found::damaged(anchor, "the checksum or a size is wrong"));
    };
    let mut records: Vec<Record> =
        volumes.iter().map(|&start| record(block, block.at(start), unit)).collect();
    if records.is_empty() {
        records.push(Record { fields: block.describe(HEADER), ..Record::default() });
    }
    Some(Found { wipe: [anchor, Span::new(start, extra)].into(), records, block: bytes })
}

/// Every member gets the newest block, so that they stay identical.
fn amend(own: &Found, newest: &Found, change: &Change<'_>) -> Patch {
    let (old, mut new) = (Block::new(&newest.block), newest.block.clone());
    let volumes = volumes(old).unwrap_or_default();
    for &start in volumes.iter().filter(|&&start| set_id(old, old.at(start)) == change.set) {
        let (map_start, map) = (start + FIRST_MAP, old.at(start + FIRST_MAP));
        DIRTY
            .shifted(start)
            .set(&mut new, old.at(start).get(DIRTY) & !VOLUME_DIRTY | u64::from(change.dirty));
        for (slot, entry) in order(map).enumerate().filter(|(slot, _)| change.live.get(*slot) == Some(&false))
        {
            ORDER.shifted(map_start + ORDER_TABLE + 4 * slot).set(&mut new, entry | ORDER_REBUILD);
            // A failed disk is out of every volume. Another one, say a stripe, may want it back.
            if volumes.len() == 1 && entry % ORDER_REBUILD < old.get(DISKS) {
                let status = DISK_STATUS.shifted(DISK_TABLE + DISK_BYTES * (entry % ORDER_REBUILD) as usize);
                status.set(&mut new, old.get(status) | DISK_FAILED);
            }
        }
        if let Some(slot) = change.live.iter().position(|live| !live) {
            MAP_STATE.shifted(map_start).set(&mut new, MAP_DEGRADED);
            if map.get(FAILED_SLOT) == NO_FAILED_SLOT || map.get(MAP_STATE) != MAP_DEGRADED {
                FAILED_SLOT.shifted(map_start).set(&mut new, slot as u64);
            }
        } else if !change.dirty {
            MAP_STATE.shifted(map_start).set(&mut new, MAP_NORMAL);
        }
    }
    GENERATION.set(&mut new, change.generation);
    let sum = checksum(Block::new(&new));
    CHECKSUM.set(&mut new, sum);
    let anchor = own.wipe[0];
    let rest = new.split_off((anchor.len as usize).min(new.len()));
    // The two parts meet on the disk, so one write carries both.
    (anchor.offset.saturating_sub(rest.len() as u64), [rest, new].concat())
}
