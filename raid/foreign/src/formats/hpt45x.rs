//! HighPoint 45x: the eleventh sector from the end, with no checksum.

use cairn_block::Span;

use crate::fields::{Block, fields, sector_at, sectors};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, lettered, unknown_level};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler::vendor("hpt45x", read);

const MAGIC_GOOD: u64 = 0x5a78_16f3;
const MAGIC_BROKEN: u64 = 0x5a78_16fd;

const SPAN: u64 = 4;
const RAID0: u64 = 5;
const RAID1: u64 = 6;

fields!(FIELDS {
    MAGIC: LeHex[4] @ 0,
    SET_ID: LeHex[4] @ 4,
    ARRAY_ID: LeHex[4] @ 8,
    TOTAL_SECTORS: Le[4] @ 12,
    TYPE: Le[1] @ 16,
    RAID_DISKS: Le[1] @ 17,
    DISK_NUMBER: Le[1] @ 18,
    RAID0_SHIFT: Le[1] @ 19,
    OUTER_TYPE: Le[1] @ 32,
    OUTER_DISKS: Le[1] @ 33,
    OUTER_DISK_NUMBER: Le[1] @ 34,
});

fn read(view: &View) -> Option<Found> {
    let (offset, sector) = view.sector_from_end(11)?;
    let block = Block::new(&sector);
    let (width, index) = (block.index(RAID_DISKS), block.index(DISK_NUMBER));
    if ![MAGIC_GOOD, MAGIC_BROKEN].contains(&block.get(MAGIC)) || index >= 8 {
        return None;
    }
    let record = Record { fields: block.describe(FIELDS), ..Record::default() };
    if block.get(SET_ID) == 0 {
        return Some(Found::one(sector_at(offset), record));
    }
    let strip = sectors(1 << block.get(RAID0_SHIFT).min(32));
    let share = sectors(block.get(TOTAL_SECTORS) / width.max(1) as u64);
    let (geometry, group, len) = match (block.get(TYPE), block.get(OUTER_TYPE)) {
        (SPAN, _) => (Ok(Geometry::new(Shape::Span, width, 0)), 0, offset),
        (RAID0, RAID1) => {
            let geometry = Geometry::mirror_of_stripes(block.index(OUTER_DISKS).max(2), width, strip);
            (Ok(geometry), block.index(OUTER_DISK_NUMBER), share)
        }
        (RAID0, _) => (Ok(Geometry::new(Shape::Stripe, width, strip)), 0, share),
        // Such a mirror holds only one column of a stripe.
        (RAID1, RAID0) => (unknown_level(RAID1 << 8 | RAID0), 0, 0),
        (RAID1, _) => (Ok(Geometry::new(Shape::Mirror, width, 0)), 0, block.sectors(TOTAL_SECTORS)),
        (other, _) => (unknown_level(other), 0, 0),
    };
    let slot = geometry.as_ref().map_or(index, |geometry| geometry.slot(group, index));
    let record = Record {
        id: block.show(SET_ID),
        name: lettered(block.get(SET_ID)),
        geometry,
        seat: Seat::Own(if block.get(MAGIC) == MAGIC_GOOD { Role::Slot(slot) } else { Role::Failed }),
        data: Span::new(0, len),
        ..record
    };
    Some(Found::one(sector_at(offset), record))
}
