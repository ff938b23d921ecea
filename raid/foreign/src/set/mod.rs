//! A set, and whether its members can be put together.

mod group;
mod member;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::cmp::Reverse;

use cairn_block::Span;
use sha2::{Digest, Sha256};

pub use group::{group, group_beside};
pub use member::{SetMember, Source, Standing};

use crate::geometry::Geometry;
use crate::handler::{Record, Role};
use crate::mapping::Mapping;
use crate::{Refusal, ZoneLayout};

/// What the user decides where the metadata does not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Choices {
    pub writable: bool,
    /// Reads a set that has rivals or is dirty and degraded, or the newer side of a split one.
    pub force: bool,
    pub zone_layout: Option<ZoneLayout>,
}

/// How a set that passed its checks is to be put together.
pub(crate) struct Plan<'a> {
    pub geometry: &'a Geometry,
    pub mapping: Mapping,
    pub size: u64,
    pub slots: Vec<Option<&'a SetMember>>,
}

#[derive(Clone)]
pub struct Set {
    /// Unique among the sets that were grouped together. Only letters, digits and `_.-`.
    pub name: String,
    /// Unique, and stays the same when other sets appear.
    pub id: String,
    /// The member with the newest metadata first. Never empty.
    pub members: Vec<SetMember>,
}

impl Set {
    fn new(id: String, mut members: Vec<SetMember>) -> Self {
        // A spare's metadata need not follow the set's, so it has no say while another member has.
        let rank = |member: &SetMember| {
            let role = member.own_role();
            (
                role == Some(Role::Spare),
                Reverse(member.record().generation),
                !matches!(role, Some(Role::Slot(_))),
            )
        };
        members.sort_by_cached_key(|member| (rank(member), member.name()));
        let newest = members[0].clone();
        for member in &mut members {
            member.standing = member.judge(&newest);
        }
        let safe = |c: char| if c.is_ascii_alphanumeric() || "_.-".contains(c) { c } else { '_' };
        let name = format!("{}_{}", family(newest.claim.handler.name), newest.record().name);
        let mut set = Self { name: name.chars().map(safe).collect(), id, members };
        set.demote_the_outvoted();
        set
    }

    /// Of two members in one slot the newer counts. And not every format counts generations, so a
    /// member is out if another, as new and in good standing itself, says so.
    fn demote_the_outvoted(&mut self) {
        let all = self.members.clone();
        for member in self.members.iter_mut().filter(|member| member.slot().is_some()) {
            let (slot, generation) = (member.slot(), member.record().generation);
            let outvoted = all.iter().filter(|other| other.slot().is_some()).any(|other| {
                (other.slot() == slot && other.record().generation > generation)
                    || (other.record().generation >= generation && !other.vouches_for(member))
            });
            if outvoted {
                member.standing = Standing::Stale;
            }
        }
    }

    pub(crate) fn newest(&self) -> &Record {
        self.members[0].record()
    }

    /// Stays the same across boots, wherever the disks are attached. Copies of a LUKS volume share it.
    pub fn fingerprint(&self) -> [u8; 16] {
        let record = self.newest();
        let identity = if record.id.is_empty() { &record.name } else { &record.id };
        let digest = Sha256::new().chain_update(self.format()).chain_update(identity).finalize();
        core::array::from_fn(|index| digest[index])
    }

    /// dmraid's name for a vendor format, or `md`, `luks` or `softraid`.
    pub fn format(&self) -> &'static str {
        family(self.members[0].claim.handler.name)
    }

    pub fn level(&self) -> &'static str {
        let record = self.newest();
        record.level.or(record.geometry.as_ref().ok().map(Geometry::level)).unwrap_or("unknown")
    }

    /// The members that it should have, if its metadata can be understood.
    pub fn width(&self) -> Option<usize> {
        self.newest().geometry.as_ref().ok().map(Geometry::slots)
    }

    pub fn strip_bytes(&self) -> Option<u64> {
        self.newest().geometry.as_ref().ok().map(|geometry| geometry.strip_bytes).filter(|&bytes| bytes > 0)
    }

    pub fn is_encrypted(&self) -> bool {
        self.newest().lock.is_some()
    }

    pub fn current(&self) -> impl Iterator<Item = &SetMember> + Clone {
        self.members.iter().filter(|member| member.slot().is_some())
    }

    pub fn is_degraded(&self) -> bool {
        self.width().is_some_and(|width| self.current().count() < width)
    }

    /// Whether its copies or parity may disagree with its data, as after a power cut.
    pub fn is_unsynced(&self) -> bool {
        self.newest().unsynced
            || self.current().any(|member| {
                member.record().unsynced && member.record().generation >= self.newest().generation
            })
    }

    /// In bytes, as far as the members at hand tell; 0 if they do not.
    pub fn size(&self) -> u64 {
        let declared = self.newest().geometry.as_ref().ok().and_then(|geometry| geometry.size);
        self.draft(Some(ZoneLayout::Alternate)).map(|plan| plan.size).ok().or(declared).unwrap_or(0)
    }

    /// The tree of disciplines, a line for each node. Empty if there is none to show.
    pub fn mapping(&self, zone_layout: Option<ZoneLayout>) -> Vec<String> {
        let mut lines = Vec::new();
        if let Ok(plan) = self.draft(zone_layout) {
            let place = |slot: usize, span: Span| match plan.slots[slot] {
                Some(member) => {
                    format!("{} from byte {}", member.name(), member.record().data.offset + span.offset)
                }
                None => format!("slot {slot} missing"),
            };
            plan.mapping.describe(0, &place, &mut lines);
        }
        lines
    }

    /// Why it cannot be activated with `choices`, if it cannot.
    pub fn check(&self, choices: Choices) -> Result<(), Refusal> {
        self.plan(choices).map(drop)
    }

    fn slots(&self) -> Result<(&Geometry, Vec<Option<&SetMember>>), Refusal> {
        let geometry = self.newest().geometry.as_ref().map_err(Clone::clone)?;
        geometry.check()?;
        let mut slots = alloc::vec![None; geometry.slots()];
        for (member, slot) in self.members.iter().filter_map(|member| Some((member, member.slot()?))) {
            if member.record().geometry.as_ref().map_err(Clone::clone)? != geometry {
                return Err(Refusal::Disagreement(self.members[0].name(), member.name()));
            }
            if let Some(twin) = slots[slot].replace(member) {
                return Err(Refusal::Twins(twin.name(), member.name()));
            }
        }
        Ok((geometry, slots))
    }

    fn draft(&self, zone_layout: Option<ZoneLayout>) -> Result<Plan<'_>, Refusal> {
        let (geometry, slots) = self.slots()?;
        let too_few = Refusal::TooFewMembers { usable: self.current().count(), needed: slots.len() };
        let areas: Vec<_> = slots.iter().map(|member| member.map(SetMember::data)).collect();
        // With members absent the sizes are guesses, and a complaint about them would mislead.
        let (mapping, size) = geometry
            .map(&areas, zone_layout)
            .map_err(|why| if areas.contains(&None) { too_few } else { why })?;
        Ok(Plan { geometry, mapping, size, slots })
    }

    /// A member that was put out, but that itself records having run without any of the current ones.
    fn other_side(&self) -> Option<&SetMember> {
        self.members
            .iter()
            .filter(|member| member.standing == Standing::Stale && member.key().is_some())
            .find(|stale| {
                let had = |slot| stale.record().roster.iter().any(|(_, role)| *role == Role::Slot(slot));
                self.current().all(|member| !stale.vouches_for(member) && !member.slot().is_some_and(had))
            })
    }

    pub(crate) fn plan(&self, choices: Choices) -> Result<Plan<'_>, Refusal> {
        let rivalry = self.current().try_for_each(SetMember::check_neighbours);
        if !choices.force {
            rivalry.clone()?;
        }
        let plan = self.draft(choices.zone_layout)?;
        let present: Vec<bool> = plan.slots.iter().map(Option::is_some).collect();
        if !plan.mapping.survives(&present, true) {
            return Err(Refusal::TooFewMembers { usable: self.current().count(), needed: present.len() });
        }
        let doubt = match self.other_side() {
            Some(older) => Some(Refusal::SplitBrain { newer: self.members[0].name(), older: older.name() }),
            None => {
                (!plan.mapping.survives(&present, !self.is_unsynced())).then_some(Refusal::DirtyAndDegraded)
            }
        };
        match rivalry.err().or(doubt) {
            Some(doubt) if !choices.force => Err(doubt),
            Some(_) if choices.writable => Err(Refusal::ReadOnly("it is only forced")),
            _ if choices.writable => {
                self.why_read_only(&plan).map_or(Ok(plan), |why| Err(Refusal::ReadOnly(why)))
            }
            _ => Ok(plan),
        }
    }

    fn why_read_only(&self, plan: &Plan<'_>) -> Option<&'static str> {
        let covers_metadata = |member: &SetMember| {
            let data = member.record().data;
            plan.geometry.reserved.is_empty()
                && member.claim.found.wipe.iter().any(|span| span.overlaps(data))
        };
        if self.current().any(|member| member.source.read_only) {
            Some("a member is read-only")
        } else if self.current().any(|member| !member.record().bad_blocks.is_empty()) {
            Some("its metadata lists bad blocks")
        } else if self.current().any(covers_metadata) {
            Some("its data overlaps its metadata")
        } else if self.is_degraded() && self.members[0].claim.handler.amend.is_none() {
            Some("a member is missing, which Cairn cannot record in this format")
        } else {
            self.current().find_map(|member| member.record().read_only)
        }
    }
}

/// `md` for `md-1.2`: versions that lie in different places are erased under names of their own.
pub fn family(format: &'static str) -> &'static str {
    format.strip_prefix("md-").map_or(format, |_| "md")
}
