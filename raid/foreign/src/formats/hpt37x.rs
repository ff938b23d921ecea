//! HighPoint 37x: sector 9, with no checksum. A set's first disk keeps data in sectors 0 to 8 too.

use alloc::format;

use cairn_block::Span;

use crate::fields::{Block, fields, sector_at, sectors};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, lettered, unknown_level};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler::vendor("hpt37x", read);

const METADATA_SECTOR: u64 = 9;
/// Where data starts on all but the first disk.
const DATA_SECTOR: u64 = 10;
const MAGIC_GOOD: u64 = 0x5a78_16f0;
const MAGIC_BROKEN: u64 = 0x5a78_16fd;

const RAID0: u64 = 0;
const RAID1: u64 = 1;
const STRIPE_IN_MIRROR: u64 = 2;
const SPAN: u64 = 3;
const SINGLE: u64 = 6;
const MIRROR_IN_STRIPE: u64 = 7;

fields!(FIELDS {
    MAGIC: LeHex[4] @ 32,
    SET_ID: LeHex[4] @ 36,
    ARRAY_ID: LeHex[4] @ 40,
    ORDER: LeHex[4] @ 44,
    RAID_DISKS: Le[1] @ 48,
    RAID0_SHIFT: Le[1] @ 49,
    TYPE: Le[1] @ 50,
    DISK_NUMBER: Le[1] @ 51,
    TOTAL_SECTORS: Le[4] @ 52,
});

/// The sectors of the volume that fall on the metadata of each group's first disk.
fn reserve(geometry: Geometry) -> Geometry {
    let offset = sectors(METADATA_SECTOR);
    let (columns, firsts) = match (geometry.shape, geometry.outer) {
        (Shape::Stripe, _) => (geometry.width as u64, 1),
        (_, Shape::Stripe) => (geometry.groups as u64, geometry.groups as u64),
        _ => (1, 1),
    };
    let strip = geometry.strip_bytes.clamp(1, 1 << 40);
    let reserved = (0..firsts).map(|column| (offset / strip * columns + column) * strip + offset % strip);
    Geometry { reserved: reserved.collect(), ..geometry }
}

fn read(view: &View) -> Option<Found> {
    let place = sector_at(sectors(METADATA_SECTOR));
    let sector = view.bytes(place.offset, place.len as usize)?;
    let block = Block::new(&sector);
    let (width, index) = (block.index(RAID_DISKS), block.index(DISK_NUMBER));
    if ![MAGIC_GOOD, MAGIC_BROKEN].contains(&block.get(MAGIC)) || index >= 8 {
        return None;
    }
    let record = Record { fields: block.describe(FIELDS), ..Record::default() };
    if block.get(SET_ID) == 0 {
        return Some(Found::one(place, record));
    }
    let strip = sectors(1 << block.get(RAID0_SHIFT).min(32));
    // Real mirrors have been seen to count one disk.
    let geometry = match block.get(TYPE) {
        SINGLE => Ok(Geometry::new(Shape::Span, 1, 0)),
        SPAN => Ok(Geometry::new(Shape::Span, width, 0)),
        RAID0 => Ok(Geometry::new(Shape::Stripe, width, strip)),
        RAID1 => Ok(Geometry::new(Shape::Mirror, width.max(2), 0)),
        STRIPE_IN_MIRROR => Ok(Geometry::mirror_of_stripes(2, width, strip)),
        MIRROR_IN_STRIPE => Ok(Geometry::stripe_of_mirrors(2, width.max(2), strip)),
        other => unknown_level(other),
    };
    let offset = if index == 0 { 0 } else { sectors(DATA_SECTOR) };
    // All disks lose the ten sectors, so that the size does not depend on which are present.
    let len = match block.get(TYPE) {
        RAID0 | STRIPE_IN_MIRROR if width <= 1 => block.sectors(TOTAL_SECTORS),
        RAID0 | STRIPE_IN_MIRROR => {
            sectors((block.get(TOTAL_SECTORS) / width as u64).saturating_sub(DATA_SECTOR))
        }
        RAID1 | MIRROR_IN_STRIPE => sectors(block.get(TOTAL_SECTORS).saturating_sub(DATA_SECTOR)),
        _ => view.size() - offset,
    };
    let slot = geometry
        .as_ref()
        .map_or(index, |geometry| geometry.slot(block.index(ORDER) % geometry.groups, index));
    let number = block.get(if block.get(ARRAY_ID) == 0 { SET_ID } else { ARRAY_ID });
    let record = Record {
        id: format!("{number:08x}"),
        name: lettered(number),
        geometry: geometry.map(reserve),
        seat: Seat::Own(if block.get(MAGIC) == MAGIC_GOOD { Role::Slot(slot) } else { Role::Failed }),
        data: Span::new(offset, len),
        ..record
    };
    Some(Found::one(place, record))
}
