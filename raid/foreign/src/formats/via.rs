//! VIA: the last sector. Two bytes are its only magic, so the checksum has to confirm them.

use alloc::format;

use cairn_block::Span;

use crate::fields::{Block, fields, sector_at, sectors};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, lettered, unknown_level};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler::vendor("via", read);

const RAID0: u64 = 0;
const RAID1: u64 = 1;
const SPAN: u64 = 8;
const RAID01: u64 = 9;

const MIRROR_SOURCE: usize = 0;
const MIRROR_COPY: usize = 2;

fields!(FIELDS {
    SIGNATURE: LeHex[2] @ 0,
    VERSION: Le[1] @ 2,
    DISK_BITS: LeHex[2] @ 3,
    ARRAY_BITS: LeHex[1] @ 5,
    CAPACITY: Le[8] @ 6,
    OWN_SERIAL_SUM: LeHex[4] @ 14,
    SERIAL_SUMS: Id[32] @ 18,
    CHECKSUM: LeHex[1] @ 50,
});

/// The bit fields of `DISK_BITS`.
struct DiskBits {
    in_array: bool,
    raid_type: u64,
    array_index: u64,
    /// Its meaning depends on the type.
    position: usize,
    broken: bool,
}

impl DiskBits {
    fn new(bits: u64) -> Self {
        Self {
            in_array: bits >> 2 & 1 != 0,
            raid_type: bits >> 3 & 0xf,
            array_index: bits >> 7 & 7,
            position: (bits >> 10 & 0x1f) as usize,
            broken: bits >> 15 != 0,
        }
    }
}

fn read(view: &View) -> Option<Found> {
    let (offset, sector) = view.sector_from_end(1)?;
    let block = Block::new(&sector);
    if block.get(SIGNATURE) != 0xaa55 || block.sum(1, CHECKSUM.offset) as u8 != block.get(CHECKSUM) as u8 {
        return None;
    }
    let disk = DiskBits::new(block.get(DISK_BITS));
    let (width, strip) = (block.index(ARRAY_BITS) & 7, sectors(8 << (block.get(ARRAY_BITS) >> 4)));
    let (index, half) = (disk.position & 7, disk.position >> 3 & 1);
    let (geometry, group, index, dirty) = match disk.raid_type {
        SPAN => (Ok(Geometry::new(Shape::Span, width, 0)), 0, Some(index), false),
        RAID0 => (Ok(Geometry::new(Shape::Stripe, width, strip)), 0, Some(index), false),
        RAID1 => {
            let leg = [MIRROR_SOURCE, MIRROR_COPY].iter().position(|&role| role == disk.position & 3);
            (Ok(Geometry::new(Shape::Mirror, 2, 0)), 0, leg, disk.position & 4 != 0)
        }
        RAID01 => {
            (Ok(Geometry::mirror_of_stripes(2, width, strip)), half, Some(index), disk.position & 0x10 != 0)
        }
        other => (unknown_level(other), 0, Some(index), false),
    };
    let role = match index.filter(|_| disk.in_array) {
        _ if disk.broken => Role::Failed,
        None => Role::Spare,
        // A dirty mirror is made whole from its source.
        Some(index) if dirty && (group == 1 || (disk.raid_type == RAID1 && index == 1)) => Role::Rebuilding,
        Some(index) => Role::Slot(geometry.as_ref().map_or(index, |geometry| geometry.slot(group, index))),
    };
    let sum = block.at(SERIAL_SUMS.offset).sum(4, SERIAL_SUMS.len) + block.get(ARRAY_BITS);
    let record = Record {
        id: format!("{}:{}", block.show(SERIAL_SUMS), disk.array_index),
        name: lettered(sum as u32),
        geometry: geometry.map(|geometry| Geometry { flags: dirty.into(), ..geometry }),
        seat: Seat::Own(role),
        data: Span::new(0, offset),
        fields: block.describe(FIELDS),
        ..Record::default()
    };
    Some(Found::one(sector_at(offset), record))
}
