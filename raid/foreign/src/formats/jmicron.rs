//! JMicron: the last sector. Two letters are its only magic, so the checksum has to confirm them.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::Span;

use crate::fields::{Block, fields, sector_at, sectors};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, unknown_level};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler::vendor("jmicron", read);

const RAID0: u64 = 0;
const RAID1: u64 = 1;
const RAID10: u64 = 2;
const SPAN: u64 = 3;

/// The low bits of an id number the segments of one disk.
const DISK_ID_MASK: u64 = !0xf;
const HARMLESS_ATTRIBUTES: u64 = 0x07;
/// Marks the good side of a mirror that is out of step.
const ATTRIBUTE_NEWEST: u64 = 0x40;

fields!(FIELDS {
    SIGNATURE: Text[2] @ 0,
    VERSION: LeHex[2] @ 2,
    IDENTITY: LeHex[4] @ 0x10,
    BASE: Le[4] @ 0x14,
    RANGE: Le[4] @ 0x18,
    RANGE2: Le[2] @ 0x1c,
    NAME: Text[16] @ 0x20,
    MODE: Le[1] @ 0x30,
    BLOCK: Le[1] @ 0x31,
    ATTRIBUTE: LeHex[2] @ 0x32,
    MEMBERS: Id[32] @ 0x40,
});
fields!(_MEMBER { MEMBER_ID: LeHex[4] @ 0, });

fn read(view: &View) -> Option<Found> {
    let (offset, sector) = view.sector_from_end(1)?;
    let block = Block::new(&sector);
    if block.raw(SIGNATURE) != b"JM" || block.sum(2, 128) as u16 > 1 {
        return None;
    }
    let ids: Vec<u64> =
        block.entries(MEMBERS.offset, 4, 8).map(|id| id.get(MEMBER_ID) & DISK_ID_MASK).collect();
    let width = ids.iter().rposition(|&id| id != 0).map_or(0, |last| last + 1);
    let strip = sectors(2 << block.get(BLOCK).min(32));
    let geometry = match block.get(MODE) {
        SPAN => Ok(Geometry::new(Shape::Span, width, 0)),
        RAID0 => Ok(Geometry::new(Shape::Stripe, width, strip)),
        RAID1 => Ok(Geometry::new(Shape::Mirror, width, 0)),
        RAID10 => Ok(Geometry::stripe_of_mirrors(width.div_ceil(2), 2, strip)),
        other => unknown_level(other),
    };
    let attribute = block.get(ATTRIBUTE);
    let role = match ids[..width].iter().position(|&id| id == block.get(IDENTITY) & DISK_ID_MASK) {
        None => Role::Spare,
        Some(_) if attribute & !HARMLESS_ATTRIBUTES != 0 && attribute & ATTRIBUTE_NEWEST == 0 => Role::Failed,
        Some(slot) => Role::Slot(slot),
    };
    let record = Record {
        id: format!(
            "{}{}",
            block.text(NAME),
            ids[..width].iter().map(|id| format!(":{id:x}")).collect::<String>()
        ),
        name: block.text(NAME),
        geometry,
        seat: Seat::Own(role),
        generation: u64::from(attribute & ATTRIBUTE_NEWEST != 0),
        data: Span::new(block.sectors(BASE), sectors((block.get(RANGE) << 16) + block.get(RANGE2))),
        fields: block.describe(FIELDS),
        ..Record::default()
    };
    Some(Found::one(sector_at(offset), record))
}
