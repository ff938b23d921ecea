//! The shape of a set as its metadata gives it, and the mapping that follows from it.

use alloc::vec::Vec;
use core::num::NonZeroU64;

use cairn_block::{SECTOR, Span};
use cairn_engine::{Parity, ParityLayout, Raid10Layout};

use crate::Refusal;
use crate::handler::unsupported;
use crate::mapping::Mapping;

pub(crate) const MAX_SLOTS: usize = Parity::MAX_MEMBERS;
const MAX_STRIP_BYTES: u64 = 1 << 30;
const MAX_VOLUME_BYTES: u64 = 1 << 62;

/// Which member starts a zone of an md RAID 0. Linux 3.14 changed this by accident.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneLayout {
    /// The one that the strip's number in the whole volume gives.
    Original,
    /// The first.
    Alternate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Span,
    Stripe,
    /// A stripe that goes on over the larger members where the smaller ones end.
    Zones(Option<ZoneLayout>),
    Mirror,
    Raid10(Raid10Layout),
    Parity(ParityLayout),
}

/// `groups` groups of `width` members. Member `i` of group `g` has slot `g * width + i`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub shape: Shape,
    pub width: usize,
    /// How the groups are joined.
    pub outer: Shape,
    pub groups: usize,
    pub strip_bytes: u64,
    /// The size of the volume, if that is not simply all that the members hold.
    pub size: Option<u64>,
    /// Offsets of the volume's sectors that lie on a member's metadata.
    pub reserved: Vec<u64>,
    /// Flags that members must agree on, since it is not known which side to believe otherwise.
    pub flags: u64,
}

impl Geometry {
    pub fn new(shape: Shape, width: usize, strip_bytes: u64) -> Self {
        let strip_bytes = if matches!(shape, Shape::Span | Shape::Mirror) { 0 } else { strip_bytes };
        Self {
            shape,
            width,
            outer: Shape::Span,
            groups: 1,
            strip_bytes,
            size: None,
            reserved: Vec::new(),
            flags: 0,
        }
    }

    pub fn mirror_of_stripes(stripes: usize, width: usize, strip_bytes: u64) -> Self {
        Self { outer: Shape::Mirror, groups: stripes, ..Self::new(Shape::Stripe, width, strip_bytes) }
    }

    pub fn stripe_of_mirrors(mirrors: usize, width: usize, strip_bytes: u64) -> Self {
        Self { outer: Shape::Stripe, groups: mirrors, strip_bytes, ..Self::new(Shape::Mirror, width, 0) }
    }

    pub fn slots(&self) -> usize {
        self.groups.saturating_mul(self.width)
    }

    /// The slot of member `index` in `group`, or one that the set does not have.
    pub fn slot(&self, group: usize, index: usize) -> usize {
        if index < self.width { group * self.width + index } else { MAX_SLOTS }
    }

    pub fn level(&self) -> &'static str {
        match (self.shape, self.outer) {
            (Shape::Stripe, Shape::Mirror) => "raid01",
            (Shape::Mirror, Shape::Stripe) | (Shape::Raid10(_), _) => "raid10",
            (Shape::Span, _) => "linear",
            (Shape::Stripe | Shape::Zones(_), _) => "raid0",
            (Shape::Mirror, _) => "raid1",
            (Shape::Parity(layout), _) => ["raid4", "raid5", "raid6"][usize::from(layout.level()) - 4],
        }
    }

    /// Everything that the disciplines take for granted.
    pub fn check(&self) -> Result<(), Refusal> {
        let fewest = if let Shape::Parity(layout) = self.shape { layout.parities() + 1 } else { 1 };
        let striped =
            [self.shape, self.outer].iter().any(|shape| !matches!(shape, Shape::Span | Shape::Mirror));
        if self.width < fewest || self.groups == 0 {
            Err(Refusal::Damaged("it has fewer members than its level needs"))
        } else if self.slots() > MAX_SLOTS {
            unsupported(format_args!("more than {MAX_SLOTS} members"))
        } else if striped
            && !((1..=MAX_STRIP_BYTES).contains(&self.strip_bytes)
                && self.strip_bytes.is_multiple_of(SECTOR as u64))
        {
            Err(Refusal::Damaged("the chunk size is not possible"))
        } else {
            Ok(())
        }
    }

    /// The mapping and the size of the volume, given each slot's data area. Call `check` first.
    pub fn map(&self, areas: &[Option<Span>], zones: Option<ZoneLayout>) -> Result<(Mapping, u64), Refusal> {
        let smallest = areas.iter().flatten().map(|area| area.len).min().unwrap_or(0);
        let member = |slot: usize| Mapping::Member {
            slot,
            span: Span::new(0, areas[slot].map_or(smallest, |a| a.len)),
        };
        let mapping = if (self.shape, self.outer) == (Shape::Stripe, Shape::Mirror) {
            // The same bytes lie in the same places as a stripe of mirrors, which survives more.
            let column =
                |index| Mapping::Raid1((0..self.groups).map(|g| member(self.slot(g, index))).collect());
            self.join(Shape::Stripe, (0..self.width).map(column).collect(), zones)?
        } else {
            let group =
                |g| self.join(self.shape, (0..self.width).map(|i| member(self.slot(g, i))).collect(), zones);
            let mut groups = (0..self.groups).map(group).collect::<Result<Vec<_>, _>>()?;
            if self.groups == 1 { groups.remove(0) } else { self.join(self.outer, groups, zones)? }
        };
        let size = self.size.unwrap_or(mapping.size());
        if size == 0 || size > mapping.size() || mapping.size() > MAX_VOLUME_BYTES {
            return Err(Refusal::Damaged("the size of the volume does not fit its members"));
        }
        Ok((mapping, size))
    }

    fn join(
        &self,
        shape: Shape,
        children: Vec<Mapping>,
        zones: Option<ZoneLayout>,
    ) -> Result<Mapping, Refusal> {
        let strip = NonZeroU64::new(self.strip_bytes).unwrap_or(NonZeroU64::MAX);
        Ok(match shape {
            Shape::Span => Mapping::Concat(children),
            Shape::Stripe => Mapping::Raid0(strip, children),
            Shape::Mirror => Mapping::Raid1(children),
            Shape::Raid10(layout) => Mapping::Raid10(layout, strip, children),
            Shape::Parity(layout) => Mapping::Parity(layout, strip, children),
            Shape::Zones(layout) => return zoned(&children, strip, layout.or(zones)),
        })
    }
}

/// Each zone is a stripe over the members that reach to its end.
fn zoned(members: &[Mapping], strip: NonZeroU64, layout: Option<ZoneLayout>) -> Result<Mapping, Refusal> {
    let rows: Vec<u64> = members.iter().map(|member| member.size() / strip).collect();
    let (mut zones, mut first_row, mut first_strip) = (Vec::new(), 0, 0u64);
    while let Some(end) = rows.iter().copied().filter(|&end| end > first_row).min() {
        let span = Span::new(first_row * strip.get(), (end - first_row) * strip.get());
        let slots = (0..rows.len()).filter(|&slot| rows[slot] >= end);
        let mut children: Vec<Mapping> = slots.map(|slot| Mapping::Member { slot, span }).collect();
        let width = children.len() as u64;
        match (first_strip % width, layout) {
            (0, _) | (_, Some(ZoneLayout::Alternate)) => {}
            (turn, Some(ZoneLayout::Original)) => children.rotate_left(turn as usize),
            (_, None) => return Err(Refusal::UnknownZoneLayout),
        }
        zones.push(Mapping::Raid0(strip, children));
        (first_strip, first_row) = (first_strip + (end - first_row) * width, end);
    }
    Ok(if zones.len() == 1 { zones.remove(0) } else { Mapping::Concat(zones) })
}
