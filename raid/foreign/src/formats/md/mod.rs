//! Linux md. Its two superblocks describe the same levels and layouts.

pub(super) mod v0;
pub(super) mod v1;

use cairn_engine::{ParityLayout, Raid10Layout};

use crate::geometry::{Geometry, Shape};
use crate::handler::{Amend, Found, Handler, unsupported};
use crate::view::View;
use crate::{Refusal, ZoneLayout};

const MAGIC_NUMBER: u64 = 0xa92b_4efc;
/// -1.
const LINEAR: u64 = 0xffff_ffff;

const fn handler(name: &'static str, read: fn(&View) -> Option<Found>, amend: Amend) -> Handler {
    // Superblocks are not written at the same instant, so a power cut can leave one a step behind.
    Handler { in_partitions: true, amend: Some(amend), generation_slack: 1, ..Handler::vendor(name, read) }
}

/// The fields that give an array its shape.
#[derive(Clone, Copy)]
struct Array {
    level: u64,
    layout: u32,
    members: usize,
    chunk_bytes: u64,
    /// What is used of each member, on the levels with redundancy.
    member_bytes: u64,
}

impl Array {
    fn level_name(self) -> Option<&'static str> {
        let names = [
            (LINEAR, "linear"),
            (0, "raid0"),
            (1, "raid1"),
            (4, "raid4"),
            (5, "raid5"),
            (6, "raid6"),
            (10, "raid10"),
        ];
        names.iter().find(|(level, _)| *level == self.level).map(|(_, name)| *name)
    }

    fn geometry(self) -> Result<Geometry, Refusal> {
        let shape = match (self.level, self.layout) {
            (LINEAR, _) => Some(Shape::Span),
            (0, 1) => Some(Shape::Zones(Some(ZoneLayout::Original))),
            (0, 2) => Some(Shape::Zones(Some(ZoneLayout::Alternate))),
            (0, _) => Some(Shape::Zones(None)),
            (1, _) => Some(Shape::Mirror),
            (10, word) => Raid10Layout::from_md(word, self.members).map(Shape::Raid10),
            (level, layout) => ParityLayout::from_md(level as u32, layout).map(Shape::Parity),
        };
        match shape {
            Some(shape) => Ok(Geometry::new(shape, self.members, self.chunk_bytes)),
            None => unsupported(format_args!("level {} with layout {:#x}", self.level as i32, self.layout)),
        }
    }

    /// How much the array uses of a member that has `room` for data.
    fn used_bytes(self, room: u64) -> u64 {
        match self.level {
            LINEAR | 0 => room - room.checked_rem(self.chunk_bytes).unwrap_or(0),
            _ => self.member_bytes,
        }
    }
}

/// Folds a sum of 32-bit words as both checksums do.
fn fold(sum: u64) -> u64 {
    u64::from((sum as u32).wrapping_add((sum >> 32) as u32))
}
