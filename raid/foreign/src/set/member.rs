//! One member of a set, and whether it holds the set's data.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use core::fmt;

use cairn_block::Span;
use cairn_engine::Node;

use crate::geometry::Geometry;
use crate::handler::{Record, Role, Seat};
use crate::probe::Claim;
use crate::{Class, Probe, Refusal};

/// A disk, or an active volume, that may hold members.
#[derive(Clone)]
pub struct Source {
    pub name: String,
    pub serial: String,
    pub node: Node,
    /// The unit to which requests for `node` must be aligned.
    pub sector_bytes: u32,
    pub read_only: bool,
    pub probe: Rc<Probe>,
}

/// Only a current member is ever read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Current {
        slot: usize,
    },
    /// It has missed writes, whatever it says of itself.
    Stale,
    Spare,
    Rebuilding,
    Failed,
    /// Its metadata has no entry for it, as when an enclosure hides its serial number.
    Unlisted,
    /// The disk is smaller than its metadata says.
    TooSmall,
}

impl fmt::Display for Standing {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Current { .. } => "current",
            Self::Stale => "stale",
            Self::Spare => "spare",
            Self::Rebuilding => "half-rebuilt",
            Self::Failed => "failed",
            Self::Unlisted => "unlisted",
            Self::TooSmall => "too small",
        })
    }
}

#[derive(Clone)]
pub struct SetMember {
    pub source: Rc<Source>,
    pub standing: Standing,
    pub(crate) claim: Rc<Claim>,
    pub(super) index: usize,
}

impl SetMember {
    /// The disk's name, and its partition if it is one.
    pub fn name(&self) -> String {
        format!("{}{}", self.source.name, self.claim.suffix)
    }

    /// The format's own fields, by name.
    pub fn fields(&self) -> impl Iterator<Item = (String, &str)> {
        self.record().fields.iter().map(|(name, value)| (name.to_ascii_lowercase(), value.as_str()))
    }

    pub fn slot(&self) -> Option<usize> {
        if let Standing::Current { slot } = self.standing { Some(slot) } else { None }
    }

    /// Where its data lies on the source.
    pub fn data(&self) -> Span {
        let data = self.record().data;
        Span::new(self.claim.place.offset.saturating_add(data.offset), data.len)
    }

    pub(crate) fn record(&self) -> &Record {
        &self.claim.found.records[self.index]
    }

    pub(crate) fn key(&self) -> Option<u128> {
        match self.record().seat {
            Seat::Own(_) => None,
            Seat::Key(key) => Some(key),
            Seat::Serial(key) => Some(key(&self.source.serial)),
        }
    }

    pub(super) fn own_role(&self) -> Option<Role> {
        match self.record().seat {
            Seat::Own(role) => Some(role),
            _ => self.record().role_of(self.key()?),
        }
    }

    pub(super) fn vouches_for(&self, other: &Self) -> bool {
        other
            .key()
            .is_none_or(|key| matches!(self.record().role_of(key), Some(Role::Slot(_) | Role::Elsewhere)))
    }

    pub(super) fn judge(&self, newest: &Self) -> Standing {
        let behind = newest.record().generation.saturating_sub(self.record().generation);
        let slots = newest.record().geometry.as_ref().map_or(usize::MAX, Geometry::slots);
        let moved = |slot| {
            self.key()
                .and_then(|key| newest.record().role_of(key))
                .is_some_and(|now| now != Role::Slot(slot) && now != Role::Elsewhere)
        };
        match self.own_role() {
            None | Some(Role::Elsewhere) => Standing::Unlisted,
            Some(Role::Spare) => Standing::Spare,
            Some(Role::Rebuilding) => Standing::Rebuilding,
            Some(Role::Failed) => Standing::Failed,
            Some(Role::Slot(slot))
                if behind > self.claim.handler.generation_slack
                    || !newest.vouches_for(self)
                    || moved(slot) =>
            {
                Standing::Stale
            }
            Some(Role::Slot(slot)) if slot >= slots => Standing::Unlisted,
            Some(Role::Slot(_)) if self.record().data.end() > self.claim.place.len => Standing::TooSmall,
            Some(Role::Slot(slot)) => Standing::Current { slot },
        }
    }

    /// The other claims on its disk that overlap it.
    fn neighbours(&self) -> impl Iterator<Item = &Rc<Claim>> {
        let overlaps =
            |other: &&Rc<Claim>| !Rc::ptr_eq(other, &self.claim) && other.place.overlaps(self.claim.place);
        self.source.probe.claims.iter().filter(overlaps)
    }

    pub(super) fn outer(&self) -> Option<&Rc<Claim>> {
        self.neighbours().find(|other| other.explains(&self.claim))
    }

    pub(super) fn check_neighbours(&self) -> Result<(), Refusal> {
        let disk = self.source.name.clone();
        if let Some(outer) = self.outer() {
            return Err(Refusal::Inside { disk, outer: outer.handler.name.into() });
        }
        let rival =
            |other: &&Rc<Claim>| other.handler.class == Class::RaidMember && !self.claim.explains(other);
        self.neighbours().find(rival).map_or(Ok(()), |rival| {
            Err(Refusal::Rivals {
                disk,
                own: self.claim.handler.name.into(),
                rival: rival.handler.name.into(),
            })
        })
    }
}
