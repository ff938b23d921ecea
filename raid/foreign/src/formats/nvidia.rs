//! NVIDIA MediaShield: the last sector but one. Data runs up to it.

use cairn_block::Span;
use cairn_engine::ParityLayout;

use crate::Refusal;
use crate::fields::{Block, fields, sector_at};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, lettered, unknown_level, unsupported};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler::vendor("nvidia", read);

const WORDS: usize = 30;

const UNASSIGNED: u64 = 0;
const RAID0: u64 = 0x80;
const RAID1: u64 = 0x81;
const RAID5_SYMMETRIC: u64 = 0x95;
const SPAN: u64 = 0xff;
const RAID01: u64 = 0x8180;

const JOB_IDLE: u64 = 0;
const JOB_INITIALISE: u64 = 2;
const JOB_REBUILD: u64 = 3;
const JOB_MORPH: u64 = 4;
const JOB_SYNC: u64 = 5;
/// The array is degraded or offline. The flag does not say which member is at fault.
const FLAG_ERROR: u64 = 2;

fields!(FIELDS {
    VENDOR: Text[6] @ 0,
    SIZE_WORDS: Le[4] @ 8,
    VERSION: Le[2] @ 0x10,
    UNIT_NUMBER: Le[1] @ 0x12,
    CAPACITY: Le[4] @ 0x14,
    PRODUCT: Text[16] @ 0x1c,
    UNIT_FLAGS: LeHex[4] @ 0x30,
    SIGNATURE: Id[16] @ 0x38,
    JOB_CODE: Le[1] @ 0x48,
    STRIPE_WIDTH: Le[1] @ 0x49,
    TOTAL_VOLUMES: Le[1] @ 0x4a,
    RAID_LEVEL: LeHex[4] @ 0x4c,
    STRIPE_BLOCK_SIZE: Le[4] @ 0x50,
    JOB_MARK: Le[4] @ 0x68,
    FLAGS: LeHex[4] @ 0x74,
});

fn read(view: &View) -> Option<Found> {
    let (offset, sector) = view.sector_from_end(2)?;
    let block = Block::new(&sector);
    if block.raw(VENDOR) != b"NVIDIA" {
        return None;
    } else if block.index(SIZE_WORDS) != WORDS || block.sum(4, 4 * WORDS) as u32 != 0 {
        return Some(Found::damaged(sector_at(offset), "the checksum is wrong"));
    }
    let (width, strip, job) =
        (block.index(STRIPE_WIDTH), block.sectors(STRIPE_BLOCK_SIZE), block.get(JOB_CODE));
    let geometry = match block.get(RAID_LEVEL) {
        _ if job == JOB_MORPH => Err(Refusal::Reshaping),
        _ if ![JOB_IDLE, JOB_INITIALISE, JOB_REBUILD, JOB_SYNC].contains(&job) => {
            unsupported(format_args!("job code {job}"))
        }
        UNASSIGNED => Err(Refusal::NoVolume),
        SPAN => Ok(Geometry::new(Shape::Span, width.max(block.index(TOTAL_VOLUMES)), 0)),
        RAID0 => Ok(Geometry::new(Shape::Stripe, width, strip)),
        RAID1 => Ok(Geometry::new(Shape::Mirror, 2 * width, 0)),
        RAID01 => Ok(Geometry::mirror_of_stripes(2, width, strip)),
        RAID5_SYMMETRIC => Ok(Geometry::new(Shape::Parity(ParityLayout::LEFT_SYMMETRIC), width + 1, strip)),
        other => unknown_level(other),
    };
    let role = match block.index(UNIT_NUMBER) {
        unit if geometry.as_ref().is_ok_and(|geometry| unit >= geometry.slots()) => Role::Spare,
        _ if job == JOB_REBUILD => Role::Rebuilding,
        unit => Role::Slot(unit),
    };
    let record = Record {
        id: block.show(SIGNATURE),
        name: lettered(format_args!("{:08x}", block.at(SIGNATURE.offset).sum(4, SIGNATURE.len) as u32)),
        geometry: geometry.map(|geometry| Geometry { flags: block.get(FLAGS) & FLAG_ERROR, ..geometry }),
        seat: Seat::Own(role),
        data: Span::new(0, offset),
        unsynced: job != JOB_IDLE,
        fields: block.describe(FIELDS),
        ..Record::default()
    };
    Some(Found::one(sector_at(offset), record))
}
