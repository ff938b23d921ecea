//! The shape of a native volume. The volume manager keeps it in the labels and passes it in.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use crate::format::{MAX_LOG_BYTES, MAX_ROWS, MAX_SPARE_SLOTS, MIN_LOG_BYTES, MIN_SPARE_SLOTS, ROW_BYTES};

pub const MAX_PLEXES: usize = 8;
pub const MAX_COLUMNS: usize = 64;
pub const MIN_STRIP_BYTES: u32 = 4 << 10;
pub const MAX_STRIP_BYTES: u32 = 4 << 20;

/// Random, and never used again: it is what tells a member from leftovers in the same place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub id: [u8; 16],
    /// Goes up with each change that adds address space or begins or ends a growth. It stays as it
    /// is when members or plexes come and go.
    pub generation: u64,
    /// A multiple of 4096. Some plex holds all of it; others may be shorter or longer.
    pub size_bytes: u64,
    pub checksums: bool,
    /// The size of the log on every member. Fixed for the volume's life.
    pub log_bytes: u32,
    /// Each holds a copy of the volume.
    pub plexes: Vec<Plex>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plex {
    /// The groups are concatenated, or else striped in units of this size (RAID 50 and 60).
    pub stripe_bytes: Option<u32>,
    /// A concatenated plex has a one-column group for each subdisk; a striped or parity plex, one group.
    pub groups: Vec<Group>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Raid0,
    Raid4,
    Raid5,
    Raid6,
}

/// Columns of one height that are striped together, and share parity if the level has any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub level: Level,
    /// A power of two.
    pub strip_bytes: u32,
    /// The height in units of [`ROW_BYTES`]: whole strips.
    pub rows: u32,
    /// One member holds each column. While it is being replaced, the new one is listed after it.
    pub columns: Vec<Vec<Member>>,
    pub growth: Option<Growth>,
}

/// The group is being restriped over columns that were added at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Growth {
    pub from_columns: u8,
    /// The layout generation that began it. Groups that grow together have the same one.
    pub generation: u64,
}

/// One subdisk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: MemberId,
    /// Unique within the volume while the member is in it, and never changed.
    pub index: u8,
    /// Free rows into which whole rows are written. Fixed for the member's life.
    pub spare_slots: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LayoutError {
    #[error("a volume has 1 to {MAX_PLEXES} plexes, each with at least one subdisk")]
    Plexes,
    #[error("this level takes {least} to {MAX_COLUMNS} members, not {found}")]
    Columns { least: usize, found: usize },
    #[error("a strip is a power of two from 4 KiB to 4 MiB, not {0} bytes")]
    Strip(u32),
    #[error("a subdisk holds a whole number of strips, at least one and under 256 TiB")]
    Rows,
    #[error("a volume has at most 256 subdisks, each listed once")]
    Members,
    #[error("the log or the spare area has a size that is not supported")]
    Reserve,
    #[error("the size is zero, not a multiple of 4 KiB, or more than any plex holds")]
    Size,
    #[error("only the last part of a concatenated plex can be restriped, and only over more members")]
    Growth,
}

impl Level {
    pub const fn parity_columns(self) -> usize {
        match self {
            Self::Raid0 => 0,
            Self::Raid4 | Self::Raid5 => 1,
            Self::Raid6 => 2,
        }
    }

    pub const fn least_columns(self) -> usize {
        if self.parity_columns() == 0 { 1 } else { 3 }
    }
}

fn check_strip(bytes: u32) -> Result<(), LayoutError> {
    let fits = bytes.is_power_of_two() && (MIN_STRIP_BYTES..=MAX_STRIP_BYTES).contains(&bytes);
    if fits { Ok(()) } else { Err(LayoutError::Strip(bytes)) }
}

impl Group {
    /// The number that `rows` must be a multiple of.
    pub fn rows_per_strip(strip_bytes: u32) -> u32 {
        (strip_bytes / ROW_BYTES as u32).max(1)
    }

    /// The columns that are usable now. Added ones count once the growth is over.
    pub fn settled_columns(&self) -> usize {
        self.growth.map_or(self.columns.len(), |growth| growth.from_columns.into())
    }

    pub fn capacity(&self) -> u64 {
        self.settled_columns().saturating_sub(self.level.parity_columns()) as u64
            * u64::from(self.rows)
            * ROW_BYTES
    }

    fn check(&self) -> Result<(), LayoutError> {
        let (least, found) = (self.level.least_columns(), self.columns.len());
        if !(least..=MAX_COLUMNS).contains(&found) || self.columns.iter().any(Vec::is_empty) {
            return Err(LayoutError::Columns { least, found });
        }
        check_strip(self.strip_bytes)?;
        if !(1..=MAX_ROWS).contains(&self.rows)
            || !self.rows.is_multiple_of(Self::rows_per_strip(self.strip_bytes))
        {
            return Err(LayoutError::Rows);
        }
        if self.growth.is_some() && !(least..found).contains(&self.settled_columns()) {
            return Err(LayoutError::Growth);
        }
        Ok(())
    }
}

impl Plex {
    pub fn capacity(&self) -> u64 {
        let each = self.groups.iter().map(Group::capacity);
        match self.stripe_bytes.map(u64::from) {
            None => each.fold(0, u64::saturating_add),
            Some(unit) => {
                (each.min().unwrap_or(0) / unit.max(1) * unit).saturating_mul(self.groups.len() as u64)
            }
        }
    }
}

impl Layout {
    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.plexes.iter().flat_map(|plex| &plex.groups)
    }

    /// Every member, with the group that it is in.
    pub fn members(&self) -> impl Iterator<Item = (&Group, &Member)> {
        self.groups().flat_map(|group| group.columns.iter().flatten().map(move |member| (group, member)))
    }

    pub fn check(&self) -> Result<(), LayoutError> {
        if !(1..=MAX_PLEXES).contains(&self.plexes.len())
            || self.plexes.iter().any(|plex| plex.groups.is_empty())
        {
            return Err(LayoutError::Plexes);
        }
        self.groups().try_for_each(Group::check)?;
        let (mut ids, mut indexes) = (BTreeSet::new(), BTreeSet::new());
        if !self.members().all(|(_, member)| ids.insert(member.id) && indexes.insert(member.index)) {
            return Err(LayoutError::Members);
        }
        let log_fits = (MIN_LOG_BYTES..=MAX_LOG_BYTES).contains(&self.log_bytes)
            && u64::from(self.log_bytes).is_multiple_of(ROW_BYTES);
        if !log_fits
            || self
                .members()
                .any(|(_, member)| !(MIN_SPARE_SLOTS..=MAX_SPARE_SLOTS).contains(&member.spare_slots))
        {
            return Err(LayoutError::Reserve);
        }
        for plex in &self.plexes {
            plex.stripe_bytes.into_iter().try_for_each(check_strip)?;
            if plex.stripe_bytes.is_none()
                && plex.groups.iter().rev().skip(1).any(|group| group.growth.is_some())
            {
                return Err(LayoutError::Growth);
            }
        }
        let growths: BTreeSet<u64> =
            self.groups().filter_map(|group| Some(group.growth?.generation)).collect();
        if growths.len() > 1 || growths.contains(&0) {
            return Err(LayoutError::Growth);
        }
        let held = self.plexes.iter().any(|plex| plex.capacity() >= self.size_bytes);
        if self.size_bytes == 0 || !self.size_bytes.is_multiple_of(4096) || !held {
            return Err(LayoutError::Size);
        }
        Ok(())
    }
}
