//! LSI Logic MegaRAID IDE: the last sector, with no checksum. Data runs up to it.

use alloc::format;

use cairn_block::Span;

use crate::fields::{Block, fields, sector_at};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, lettered, unknown_level};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler::vendor("lsi", read);

const RAID0: u64 = 1;
const RAID1: u64 = 2;
const RAID01: u64 = 3;

const DISK_TABLE: usize = 0x20;

fields!(FIELDS {
    MAGIC: Text[6] @ 0,
    SEQUENCE: Le[1] @ 7,
    TYPE: Le[1] @ 0x10,
    STRIDE: Le[2] @ 0x12,
    DISK_COUNT: Le[1] @ 0x14,
    DISK_NUMBER: Le[1] @ 0x1f0,
    SET_NUMBER: Le[1] @ 0x1f1,
    SET_ID: LeHex[4] @ 0x1f2,
});
fields!(DISK {
    MIRROR_AND_STRIPE: LeHex[1] @ 0,
    OFFLINE: Le[1] @ 8,
});

fn read(view: &View) -> Option<Found> {
    let (offset, sector) = view.sector_from_end(1)?;
    let block = Block::new(&sector);
    if block.raw(MAGIC) != b"$XIDE$" {
        return None;
    }
    let (set, index, strip) = (block.get(SET_NUMBER), block.index(DISK_NUMBER), block.sectors(STRIDE));
    let (disks, own) = (block.entries(DISK_TABLE, 16, 4), 2 * set as usize + index);
    let Some(disk) = disks.clone().nth(own) else {
        return Some(Found::damaged(sector_at(offset), "the disk's number is beyond its table"));
    };
    let (geometry, slot, set) = match block.get(TYPE) {
        RAID0 => (Ok(Geometry::new(Shape::Stripe, block.index(DISK_COUNT).max(2), strip)), index, set),
        RAID1 => (Ok(Geometry::new(Shape::Mirror, 2, 0)), index, set),
        RAID01 => {
            let (geometry, position) =
                (Geometry::mirror_of_stripes(2, 2, strip), disk.index(MIRROR_AND_STRIPE));
            let slot = geometry.slot(position >> 4, position & 0xf);
            (Ok(geometry), slot, 0)
        }
        other => (unknown_level(other), index, set),
    };
    // A disk that has dropped out cannot say so itself. Only the others' tables do.
    let role = |(entry, disk): (usize, Block<'_>)| match disk.get(OFFLINE) {
        0 if entry == own => (entry as u128, Role::Slot(slot)),
        0 => (entry as u128, Role::Elsewhere),
        _ => (entry as u128, Role::Failed),
    };
    let number = format!("{}{set}", block.get(SET_ID));
    let record = Record {
        name: lettered(&number),
        id: number,
        geometry,
        seat: Seat::Key(own as u128),
        roster: disks.enumerate().map(role).collect(),
        data: Span::new(0, offset),
        fields: [block.describe(FIELDS), disk.describe(DISK)].concat(),
        ..Record::default()
    };
    Some(Found::one(sector_at(offset), record))
}
