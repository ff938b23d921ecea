//! Promise FastTrak: 2 KiB at one of a dozen distances from the end, and one more for each further volume.

use alloc::vec::Vec;

use cairn_block::Span;

use crate::Refusal;
use crate::fields::{Block, fields, sectors};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, lettered, unknown_level};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler::vendor("pdc", read);

/// In sectors, in the order in which they count.
const DISTANCES: [u64; 12] = [63, 255, 256, 16, 399, 591, 675, 735, 911, 974, 991, 3087];
/// Where controllers without 48-bit addressing put it on a larger disk.
const LBA28_SECTOR: u64 = 268_435_377;
const RECORD_BYTES: usize = 2048;
const RECORD_PITCH: u64 = sectors(14);
const MAX_VOLUMES: u64 = 4;

const RAID0: u64 = 0;
const RAID1: u64 = 1;
const RAID01: u64 = 2;
const SPAN: u64 = 8;

const DISK_SPARE: u64 = 0x08;
const DISK_REBUILDING: u64 = 0x20;
const DISK_DOWN: u64 = 0x40;

fields!(FIELDS {
    PROMISE_ID: Text[24] @ 0,
    DISK_FLAGS: LeHex[1] @ 0x204,
    DISK_NUMBER: Le[1] @ 0x205,
    CHANNEL: Le[1] @ 0x206,
    DEVICE: Le[1] @ 0x207,
    START: Le[4] @ 0x210,
    DISK_SECTORS: Le[4] @ 0x214,
    GENERATION: Le[2] @ 0x21c,
    STATUS: LeHex[1] @ 0x21e,
    TYPE: Le[1] @ 0x21f,
    TOTAL_DISKS: Le[1] @ 0x220,
    RAID0_SHIFT: Le[1] @ 0x221,
    RAID0_DISKS: Le[1] @ 0x222,
    ARRAY_NUMBER: Le[1] @ 0x223,
    TOTAL_SECTORS: Le[4] @ 0x224,
    SET_ID: LeHex[4] @ 0x22c,
    CHECKSUM: LeHex[4] @ 0x7fc,
});

fn load(view: &View, offset: u64) -> Option<(u64, Vec<u8>)> {
    let bytes = view.bytes(offset, RECORD_BYTES)?;
    (Block::new(&bytes).raw(PROMISE_ID) == b"Promise Technology, Inc.").then_some((offset, bytes))
}

/// `first` gives the offset of the metadata, if this is the disk's first volume.
fn volume(block: Block<'_>, first: Option<u64>) -> Record {
    let record = Record { fields: block.describe(FIELDS), ..Record::default() };
    if block.sum(4, CHECKSUM.offset) as u32 != block.get(CHECKSUM) as u32 {
        return Record {
            name: "damaged".into(),
            geometry: Err(Refusal::Damaged("the checksum is wrong")),
            ..record
        };
    }
    let (disks, strip) = (block.index(TOTAL_DISKS), sectors(1 << block.get(RAID0_SHIFT).min(32)));
    if disks == 0 {
        return record;
    }
    let share = |columns: usize| sectors(block.get(TOTAL_SECTORS) / columns.max(1) as u64);
    let (geometry, len) = match block.get(TYPE) {
        SPAN => (Ok(Geometry::new(Shape::Span, disks, 0)), first.unwrap_or(block.sectors(DISK_SECTORS))),
        RAID0 => (Ok(Geometry::new(Shape::Stripe, disks, strip)), share(disks)),
        RAID1 if disks < 4 => (Ok(Geometry::new(Shape::Mirror, disks, 0)), share(1)),
        RAID1 | RAID01 => (Ok(Geometry::mirror_of_stripes(2, disks / 2, strip)), share(disks / 2)),
        other => (unknown_level(other), 0),
    };
    let role = match block.get(DISK_FLAGS) {
        flags if flags & DISK_DOWN != 0 => Role::Failed,
        flags if flags & DISK_REBUILDING != 0 => Role::Rebuilding,
        flags if flags & DISK_SPARE != 0 => Role::Spare,
        _ => Role::Slot(block.index(DISK_NUMBER)),
    };
    Record {
        id: block.show(SET_ID),
        name: lettered(block.get(SET_ID)),
        geometry,
        seat: Seat::Own(role),
        generation: block.get(GENERATION),
        data: Span::new(if first.is_some() { 0 } else { block.sectors(START) }, len),
        ..record
    }
}

fn read(view: &View) -> Option<Found> {
    let offsets = DISTANCES.iter().filter_map(|&distance| view.size().checked_sub(sectors(distance)));
    let copies: Vec<_> =
        offsets.chain([sectors(LBA28_SECTOR)]).filter_map(|offset| load(view, offset)).collect();
    let (first, bytes) = copies.first()?;
    let further: Vec<_> =
        (1..MAX_VOLUMES).map_while(|index| load(view, first + index * RECORD_PITCH)).collect();
    let records = further.iter().map(|(_, bytes)| volume(Block::new(bytes), None));
    Some(Found {
        wipe: copies
            .iter()
            .chain(&further)
            .map(|(offset, _)| Span::new(*offset, RECORD_BYTES as u64))
            .collect(),
        records: [volume(Block::new(bytes), Some(*first))].into_iter().chain(records).collect(),
        block: Vec::new(),
    })
}
