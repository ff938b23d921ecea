//! A plex as it was asked for, before any space is found for it.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_native::format::ROW_BYTES;
use cairn_native::{Level, MAX_STRIP_BYTES, MIN_STRIP_BYTES};

use crate::label::record::DriveId;
use crate::{Error, Organisation, Result, Size};

pub const DEFAULT_STRIP_BYTES: u32 = 64 << 10;
/// RAID 50 and 60 move on to the next group after this much, or after a strip if that is more.
const GROUP_STRIPE_BYTES: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// This much data, with the log and the map on top.
    Data(u64),
    /// As much data as fits in this much of the drive.
    Space(u64),
}

#[derive(Clone)]
pub struct SubdiskPlan {
    pub name: String,
    pub drive: DriveId,
    pub length: Length,
    /// Where it was described, for errors.
    pub line: Option<usize>,
}

#[derive(Clone)]
pub struct PlexPlan {
    pub name: String,
    pub organisation: Organisation,
    pub strip_bytes: u32,
    /// Of parity; 1 for all but RAID 50 and 60.
    pub groups: usize,
    pub subdisks: Vec<SubdiskPlan>,
    pub line: Option<usize>,
}

pub(super) fn located(line: Option<usize>) -> impl Fn(Error) -> Error {
    move |error| line.into_iter().fold(error, Error::at_line)
}

pub fn strip_bytes(asked: Option<u64>) -> Result<u32> {
    let bytes = asked.unwrap_or(DEFAULT_STRIP_BYTES.into());
    let valid = u32::try_from(bytes)
        .ok()
        .filter(|bytes| bytes.is_power_of_two() && (MIN_STRIP_BYTES..=MAX_STRIP_BYTES).contains(bytes));
    valid.ok_or_else(|| {
        Error::Other(format!("a strip is a power of two from 4 KiB to 4 MiB, not {}", Size(bytes)))
    })
}

impl PlexPlan {
    pub fn new(
        organisation: Organisation,
        strip_bytes: u32,
        drives: impl IntoIterator<Item = (DriveId, Length)>,
    ) -> Self {
        let subdisks = drives.into_iter().map(|(drive, length)| SubdiskPlan {
            name: String::new(),
            drive,
            length,
            line: None,
        });
        let groups = if matches!(organisation, Organisation::Raid50 | Organisation::Raid60) { 2 } else { 1 };
        let strip_bytes =
            if organisation == Organisation::Concat { DEFAULT_STRIP_BYTES } else { strip_bytes };
        Self {
            name: String::new(),
            organisation,
            strip_bytes,
            groups,
            subdisks: subdisks.collect(),
            line: None,
        }
    }

    pub(super) fn level(&self) -> Level {
        match self.organisation {
            Organisation::Concat | Organisation::Striped => Level::Raid0,
            Organisation::Raid4 => Level::Raid4,
            Organisation::Raid5 | Organisation::Raid50 => Level::Raid5,
            Organisation::Raid6 | Organisation::Raid60 => Level::Raid6,
        }
    }

    pub fn stripe_bytes(&self) -> Option<u32> {
        matches!(self.organisation, Organisation::Raid50 | Organisation::Raid60)
            .then_some(GROUP_STRIPE_BYTES.max(self.strip_bytes))
    }

    /// The subdisks in each group.
    pub fn width(&self) -> Result<usize> {
        let (organisation, found, groups) = (self.organisation, self.subdisks.len(), self.groups);
        let least = if organisation == Organisation::Striped { 2 } else { self.level().least_columns() };
        let problem = match (organisation, self.stripe_bytes()) {
            (_, None) if groups != 1 => "only raid50 and raid60 have groups".into(),
            (_, Some(_)) if groups < 2 || !found.is_multiple_of(groups) || found / groups < least => {
                format!(
                    "{organisation} takes 2 or more equal groups of at least {least} disks, not {found} disks in {groups} groups"
                )
            }
            _ if found < least => {
                format!("a {organisation} plex takes at least {least} disks or subdisks, not {found}")
            }
            (Organisation::Concat, _) => return Ok(1),
            _ => return Ok(found / groups),
        };
        Err(located(self.line)(Error::Other(problem)))
    }

    /// Gives the subdisks the least equal lengths with which the plex holds `size_bytes`.
    pub fn spread(&mut self, size_bytes: u64) -> Result<()> {
        let width = self.width()?;
        let (groups, unit) =
            ((self.subdisks.len() / width) as u64, self.stripe_bytes().map_or(ROW_BYTES, u64::from));
        let per_group = size_bytes.div_ceil(groups * unit).saturating_mul(unit);
        let strip = u64::from(self.strip_bytes).max(ROW_BYTES);
        let bytes =
            per_group.div_ceil((width - self.level().parity_columns()) as u64 * strip).saturating_mul(strip);
        self.subdisks.iter_mut().for_each(|subdisk| subdisk.length = Length::Data(bytes));
        Ok(())
    }
}

impl Length {
    pub(super) fn bytes(self) -> u64 {
        let (Self::Data(bytes) | Self::Space(bytes)) = self;
        bytes
    }
}
