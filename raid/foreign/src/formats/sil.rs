//! Silicon Image Medley: four copies near the end, known by a bit pattern and their checksum.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::Span;
use cairn_engine::ParityLayout;

use crate::Refusal;
use crate::fields::{Block, fields, sector_at, sectors};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, lettered, unknown_level, unsupported};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler::vendor("sil", read);

/// In sectors from the end.
const COPIES: [u64; 4] = [1, 513, 1025, 1537];
const MAGIC_MASK: u64 = 0x03ff_ffff;
const MAGIC_BITS: u64 = 0x0300_0000;
const CHECKED_BYTES: usize = 0x140;

const RAID0: u64 = 0;
const RAID1: u64 = 1;
const RAID01: u64 = 2;
const SPARE: u64 = 3;
const RAID5: u64 = 16;
const SPAN: u64 = 255;

const MEMBER_CURRENT: u64 = 1;
const MEMBER_REBUILDING: u64 = 2;
const SET_NOT_IN_SYNC: u64 = 1;
const SET_IN_SYNC: u64 = 2;

fields!(FIELDS {
    DISK_NAME: Text[32] @ 0x36,
    MAGIC: LeHex[4] @ 0x60,
    ARRAY_SECTORS: Le[8] @ 0x6c,
    DISK_SECTORS: Le[4] @ 0x78,
    MINOR_VERSION: Le[2] @ 0x108,
    MAJOR_VERSION: Le[2] @ 0x10a,
    CREATED: Id[6] @ 0x10c,
    STRIDE: Le[2] @ 0x112,
    DISK_NUMBER: Le[1] @ 0x116,
    TYPE: Le[1] @ 0x117,
    DRIVES_PER_STRIPED_SET: Le[1] @ 0x118,
    STRIPED_SET_NUMBER: Le[1] @ 0x119,
    DRIVES_PER_MIRRORED_SET: Le[1] @ 0x11a,
    MIRRORED_SET_NUMBER: Le[1] @ 0x11b,
    REBUILD_POINTER: Le[8] @ 0x11c,
    INCARNATION: Le[4] @ 0x124,
    MEMBER_STATUS: Le[1] @ 0x128,
    MIRRORED_SET_STATE: Le[1] @ 0x129,
    TEXT_TYPE: Text[16] @ 0x12e,
});

fn record(block: Block<'_>, disk_bytes: u64) -> Record {
    // The counts are signed, and -1 where they do not apply.
    let count = |field| usize::try_from(block.get(field) as i8).unwrap_or(0);
    let (striped, mirrored) = (count(DRIVES_PER_STRIPED_SET), count(DRIVES_PER_MIRRORED_SET));
    let (strip, array, index) =
        (block.sectors(STRIDE), block.sectors(ARRAY_SECTORS), block.index(DISK_NUMBER));
    let room =
        disk_bytes.saturating_sub(sectors(COPIES[3] + u64::from(disk_bytes.is_multiple_of(sectors(2)))));
    let share = sectors(block.get(ARRAY_SECTORS) / striped.max(1) as u64);
    let (geometry, len) = match block.get(TYPE) {
        SPARE => (Err(Refusal::NoVolume), 0),
        SPAN => (Ok(Geometry::new(Shape::Span, striped.max(1), 0)), room),
        RAID0 => (Ok(Geometry::new(Shape::Stripe, striped, strip)), share),
        RAID1 => (Ok(Geometry::new(Shape::Mirror, mirrored, 0)), array),
        RAID01 if mirrored < 2 => (unsupported("a mirror of stripes that counts no mirrors"), 0),
        // dmraid reads the size as one member's. One that cannot be is the whole array's.
        RAID01 => (
            Ok(Geometry::mirror_of_stripes(mirrored, striped, strip)),
            if array > disk_bytes { share } else { array },
        ),
        RAID5 => (Ok(Geometry::new(Shape::Parity(ParityLayout::LEFT_SYMMETRIC), striped, strip)), room),
        other => (unknown_level(other), 0),
    };
    let nested = block.get(TYPE) == RAID01;
    let slot =
        if nested { block.index(STRIPED_SET_NUMBER) * striped + index % striped.max(1) } else { index };
    let role = match block.get(MEMBER_STATUS) {
        _ if block.get(TYPE) == SPARE => Role::Spare,
        MEMBER_CURRENT if block.get(MIRRORED_SET_STATE) <= SET_IN_SYNC => Role::Slot(slot),
        MEMBER_REBUILDING => Role::Rebuilding,
        _ => Role::Failed,
    };
    // Seconds first. The name has the year first, and only minutes and seconds that a clock could show.
    let time = block.raw(CREATED).iter().enumerate().rev();
    let time: String =
        time.map(|(at, part)| format!("{:02}", if at < 2 { part % 60 } else { *part })).collect();
    Record {
        id: block.show(CREATED),
        name: lettered(time),
        geometry,
        level: nested.then_some("raid01"),
        seat: Seat::Own(role),
        generation: block.get(INCARNATION),
        data: Span::new(0, len),
        unsynced: block.get(MIRRORED_SET_STATE) == SET_NOT_IN_SYNC && block.get(TYPE) != RAID5,
        fields: block.describe(FIELDS),
        ..Record::default()
    }
}

fn read(view: &View) -> Option<Found> {
    let valid = |block: Block<'_>| {
        block.get(MAGIC) & MAGIC_MASK == MAGIC_BITS
            && block.sum(2, CHECKED_BYTES) as u16 == 0
            && block.get(DISK_NUMBER) < 8
    };
    let copies = COPIES.iter().filter_map(|&distance| view.sector_from_end(distance));
    let copies: Vec<_> = copies.filter(|(_, sector)| valid(Block::new(sector))).collect();
    // The copy that most others agree with; of equals, the first.
    let votes = |sector: &[u8]| copies.iter().filter(|(_, other)| other == sector).count();
    let (_, sector) = copies.iter().rev().max_by_key(|(_, sector)| votes(sector))?;
    Some(Found {
        wipe: copies.iter().map(|(offset, _)| sector_at(*offset)).collect(),
        records: [record(Block::new(sector), view.size())].into(),
        block: Vec::new(),
    })
}
