//! Adaptec HostRAID, big-endian: the last sector points to a table that lists the whole array.
//!
//! The table is a tree in prefix order: an optional line for the top level, then each logical drive
//! followed by its disks.

use alloc::vec::Vec;

use cairn_block::Span;

use crate::Refusal;
use crate::fields::{Block, fields, sector_at};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, unknown_level, unsupported};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler { generation_slack: u64::MAX, ..Handler::vendor("asr", read) };

const RESERVED_MAGIC: u64 = 0x37fc_4d1e;
const KNOWN_VERSION: u64 = 8;
const TABLE_MAGIC: u64 = 0x9007_65c4;
const LINE_BYTES: usize = 64;
const MAX_LINES: u64 = 127;

const PHYSICAL: u64 = 0;
const LOGICAL: u64 = 1;
const TOP_OF_TWO: u64 = 3;

const RAID0: u64 = 0;
const RAID1: u64 = 1;
const SPARE: u64 = 0xfe;

const STATE_OPTIMAL: u64 = 0;
const STATE_REPLACED: u64 = 4;
/// Being built or rebuilt.
const STATE_BUSY: u64 = 0x30;

fields!(RESERVED {
    ID_CODE: BeHex[4] @ 0,
    VERSION: Be[1] @ 0x3f,
    DRIVE_MAGIC: BeHex[4] @ 0x40,
    SOFTWARE_MAGIC: Text[4] @ 0x100,
    TABLE_SECTOR: Be[4] @ 0x104,
});
fields!(TABLE {
    TABLE_ID: BeHex[4] @ 0,
    TABLE_VERSION: Be[4] @ 4,
    LINE_COUNT: Be[2] @ 10,
    LINE_SIZE: Be[2] @ 12,
    CHECKSUM: BeHex[2] @ 14,
    TIMESTAMP: Be[4] @ 28,
    DIRTY: Be[1] @ 33,
});
fields!(LINE {
    COMPONENTS: Be[2] @ 0,
    MAGIC: BeHex[4] @ 4,
    LEVEL: Be[1] @ 8,
    TYPE: Be[1] @ 9,
    STATE: BeHex[1] @ 10,
    // Adapter, channel, LUN and id, which is the order of the members.
    ADDRESS: BeHex[7] @ 13,
    CAPACITY: Be[4] @ 24,
    STRIPE_SIZE: Be[2] @ 28,
    NAME: Text[16] @ 48,
});

fn shape(line: Block<'_>) -> Result<Shape, Refusal> {
    match line.get(TYPE) {
        RAID0 => Ok(Shape::Stripe),
        RAID1 => Ok(Shape::Mirror),
        other => unknown_level(other),
    }
}

/// `drives` are the logical drives of the array, each with its disks.
fn geometry(top: Block<'_>, drives: &[&[Block<'_>]], strip_bytes: u64) -> Result<Geometry, Refusal> {
    let first = drives[0][0];
    let alike = |drive: &&[Block<'_>]| {
        drive.len() - 1 == first.index(COMPONENTS) && drive[0].get(TYPE) == first.get(TYPE)
    };
    if !drives.iter().all(alike) {
        return Err(Refusal::Damaged("its table does not list the disks that it counts"));
    }
    let inner = Geometry::new(shape(first)?, first.index(COMPONENTS), strip_bytes);
    match (top.get(LEVEL), shape(top)?, inner.shape) {
        (LOGICAL, ..) => Ok(inner),
        _ if drives.len() != top.index(COMPONENTS) => {
            Err(Refusal::Damaged("its table lacks a logical drive"))
        }
        (_, Shape::Mirror, Shape::Stripe) => {
            Ok(Geometry::mirror_of_stripes(drives.len(), inner.width, strip_bytes))
        }
        (_, Shape::Stripe, Shape::Mirror) => {
            Ok(Geometry::stripe_of_mirrors(drives.len(), inner.width, strip_bytes))
        }
        _ => unsupported("two levels of the same type"),
    }
}

/// `None` for a disk that is in no logical drive.
fn record(table: Block<'_>, lines: &[Block<'_>], drive_magic: u64) -> Option<Record> {
    let is_own = |line: &Block<'_>| line.get(LEVEL) == PHYSICAL && line.get(MAGIC) == drive_magic;
    let own = *lines.iter().rfind(|line| is_own(line)).filter(|own| own.get(TYPE) != SPARE)?;
    let listed: Vec<Block<'_>> = lines.iter().copied().filter(|line| line.get(TYPE) != SPARE).collect();
    let drives =
        listed.chunk_by(|_, next| next.get(LEVEL) == PHYSICAL).filter(|drive| drive[0].get(LEVEL) == LOGICAL);
    let own_drive = drives.clone().find(|drive| drive.iter().any(is_own))?;
    let (top, drives) = match lines.iter().find(|line| line.get(LEVEL) == TOP_OF_TWO) {
        Some(top) => (*top, drives.collect()),
        None => (own_drive[0], Vec::from([own_drive])),
    };
    let mut roster = Vec::new();
    for drive in &drives {
        let mut disks = drive[1..].to_vec();
        disks.sort_by_key(|disk| disk.get(ADDRESS));
        for disk in disks {
            let role = match disk.get(STATE) {
                STATE_OPTIMAL => Role::Slot(roster.len()),
                state if state == STATE_REPLACED || state & STATE_BUSY != 0 => Role::Rebuilding,
                _ => Role::Failed,
            };
            roster.push((disk.get(MAGIC).into(), role));
        }
    }
    Some(Record {
        id: top.show(MAGIC),
        name: [top, own]
            .map(|line| line.text(NAME))
            .into_iter()
            .find(|name| !name.is_empty())
            .unwrap_or(top.show(MAGIC)),
        geometry: geometry(top, &drives, own.sectors(STRIPE_SIZE)),
        seat: Seat::Key(drive_magic.into()),
        roster,
        generation: table.get(TIMESTAMP),
        data: Span::new(0, own.sectors(CAPACITY)),
        unsynced: table.get(DIRTY) != 0 || top.get(STATE) & STATE_BUSY != 0,
        fields: own.describe(LINE),
        ..Record::default()
    })
}

fn read(view: &View) -> Option<Found> {
    let (offset, sector) = view.sector_from_end(1)?;
    let (reserved, place) = (Block::new(&sector), sector_at(offset));
    if reserved.get(ID_CODE) != RESERVED_MAGIC || reserved.raw(SOFTWARE_MAGIC) != b"DPTM" {
        return None;
    } else if reserved.get(VERSION) != KNOWN_VERSION {
        let geometry = unsupported(format_args!("metadata version {}", reserved.get(VERSION)));
        return Some(Found::one(place, Record { name: "unknown".into(), geometry, ..Record::default() }));
    }
    let start = reserved.sectors(TABLE_SECTOR);
    let bytes = view.bytes(start, LINE_BYTES).and_then(|head| {
        let head = Block::new(&head);
        let sound = head.get(TABLE_ID) == TABLE_MAGIC && head.index(LINE_SIZE) == LINE_BYTES;
        view.bytes(start, (1 + head.index(LINE_COUNT)) * LINE_BYTES)
            .filter(|_| sound && head.get(LINE_COUNT) <= MAX_LINES)
    });
    let Some(bytes) = bytes else { return Some(Found::damaged(place, "its table is not where it points")) };
    let table = Block::new(&bytes);
    // Firmware does not keep the checksum up from version 2 on.
    if table.get(TABLE_VERSION) < 2
        && table.at(LINE_BYTES).sum(1, bytes.len()) as u16 != table.get(CHECKSUM) as u16
    {
        return Some(Found::damaged(place, "the checksum is wrong"));
    }
    let lines: Vec<Block<'_>> = table.entries(LINE_BYTES, LINE_BYTES, MAX_LINES).collect();
    let mut record = record(table, &lines, reserved.get(DRIVE_MAGIC)).unwrap_or_default();
    record.fields = [reserved.describe(RESERVED), table.describe(TABLE), record.fields].concat();
    let mut found = Found::one(place, record);
    found.wipe.push(Span::new(start, bytes.len() as u64));
    Some(found)
}
