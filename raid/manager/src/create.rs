//! New volumes, from the shorthand of levels or in the image of another.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cmp::Reverse;

use cairn_native::MAX_PLEXES;
use cairn_native::format::ROW_BYTES;

use crate::disk::Standing;
use crate::error::within;
use crate::label::record::{DriveId, Key, Value, VolumeRecord};
use crate::layers::check_attachment;
use crate::names::check_spelling;
use crate::plan::{Length, Planner, PlexPlan, strip_bytes, whole_blocks};
use crate::shape::{Shape, height, organisation};
use crate::{Error, Level, MAX_VOLUMES, Manager, Organisation, Result, VolumeId};

const DEFAULT_SCRUB_DAYS: u16 = 30;

#[derive(Clone, Debug)]
pub struct VolumeSpec {
    pub name: String,
    pub level: Level,
    pub disks: Vec<String>,
    /// All that fits if `None`.
    pub size_bytes: Option<u64>,
    pub strip_bytes: Option<u64>,
    pub checksums: bool,
    /// Of RAID 50 or 60; two if `None`.
    pub groups: Option<usize>,
    /// From [`Manager::new_volume_id`], if the attachments need to know it.
    pub id: Option<VolumeId>,
    /// Recorded in the same change as the volume.
    pub attachments: Vec<(String, Vec<u8>)>,
}

impl VolumeSpec {
    pub fn new(name: &str, level: Level, disks: &[&str]) -> Self {
        let disks = disks.iter().map(ToString::to_string).collect();
        let (size_bytes, strip_bytes, groups, id, attachments) = Default::default();
        Self {
            name: name.into(),
            level,
            disks,
            size_bytes,
            strip_bytes,
            checksums: true,
            groups,
            id,
            attachments,
        }
    }

    /// The plexes, with each drive giving all the `space` that the level can use.
    fn plexes(&self, space: &[(DriveId, u64)]) -> Result<Vec<PlexPlan>> {
        let (level, count, strip) = (self.level, space.len(), strip_bytes(self.strip_bytes)?);
        let (organisation, copies, least) = match level {
            Level::Concat => (Organisation::Concat, 1, 1),
            Level::Raid0 => (Organisation::Striped, 1, 2),
            Level::Raid1 => (Organisation::Concat, count, 2),
            Level::Raid4 => (Organisation::Raid4, 1, 3),
            Level::Raid5 => (Organisation::Raid5, 1, 3),
            Level::Raid6 => (Organisation::Raid6, 1, 3),
            Level::Raid10 => (Organisation::Striped, 2, 4),
            Level::Raid50 => (Organisation::Raid50, 1, 6),
            Level::Raid60 => (Organisation::Raid60, 1, 6),
        };
        if count < least {
            return Err(Error::Other(format!("{level} takes at least {least} disks, not {count}")));
        }
        if !count.is_multiple_of(copies) {
            return Err(Error::Other(format!("{level} takes an even number of disks, not {count}")));
        }
        within(copies, MAX_PLEXES, "disks in a mirror")?;
        let smallest = space.iter().map(|&(_, bytes)| bytes).min().unwrap_or(0);
        let share = |&(drive, bytes): &(DriveId, u64)| {
            (drive, Length::Space(if level == Level::Concat { bytes } else { smallest }))
        };
        // Neighbours on the command line mirror each other.
        let plexes = (0..copies).map(|copy| {
            let plex = PlexPlan::new(organisation, strip, space.iter().skip(copy).step_by(copies).map(share));
            PlexPlan { groups: self.groups.unwrap_or(plex.groups), ..plex }
        });
        Ok(plexes.collect())
    }
}

impl Planner {
    /// Lays out `plexes` with the least space that holds `size_bytes`. A concatenated plex takes
    /// from each drive in proportion to `largest`, which is the same layout at its full size.
    fn lay_out_sized(
        &mut self,
        largest: &Shape,
        mut plexes: Vec<PlexPlan>,
        size_bytes: u64,
    ) -> Result<Shape> {
        for (plan, full) in plexes.iter_mut().zip(&largest.layout.plexes) {
            plan.spread(size_bytes)?;
            if plan.organisation == Organisation::Concat {
                for (subdisk, group) in plan.subdisks.iter_mut().zip(&full.groups) {
                    let rows =
                        (u128::from(group.rows) * u128::from(size_bytes)).div_ceil(full.capacity().into());
                    subdisk.length = Length::Data((rows as u64).saturating_mul(ROW_BYTES));
                }
            }
        }
        let mut shape = self.lay_out(largest.layout.id, &plexes, largest.layout.checksums)?;
        shape.layout.size_bytes = size_bytes;
        Ok(shape)
    }

    /// Adds a new volume to the change.
    pub(crate) fn put_volume(
        &mut self,
        manager: &Manager,
        name: &str,
        parent: Option<VolumeId>,
        shape: Shape,
    ) -> Result<()> {
        let planned = self.change.values.keys().filter(|key| matches!(key, Key::Volume(_))).count();
        within(manager.0.volumes.borrow().len() + planned + 1, MAX_VOLUMES, "volumes")?;
        let (name, created) = (String::from(name), manager.stamp().time);
        self.change.set(
            Key::Volume(shape.layout.id),
            Value::Volume(VolumeRecord {
                name: name.clone(),
                parent,
                stopped: false,
                created,
                scrub_every_days: DEFAULT_SCRUB_DAYS,
                scrubbed_at: None,
            }),
        );
        self.put_shape(&name, shape)
    }
}

impl Manager {
    fn plan_volume(&self, spec: &VolumeSpec) -> Result<(Planner, Shape)> {
        self.check_name(&spec.name)?;
        let (id, mut planner) = (spec.id.unwrap_or_else(|| self.new_volume_id()), Planner::new(self));
        if self.database().record(&Key::Volume(id)).is_some() {
            return Err(Error::Other("that volume id has been used before".into()));
        }
        let drives = planner.enrol_all(&spec.disks)?;
        let space = drives
            .iter()
            .map(|&drive| Ok((drive, planner.free_bytes(drive)?)))
            .collect::<Result<Vec<_>>>()?;
        let plexes = spec.plexes(&space)?;
        space.iter().try_for_each(|&(drive, _)| planner.check_not_full(drive))?;
        let shape = match spec.size_bytes.map(whole_blocks).transpose()? {
            None => planner.lay_out(id, &plexes, spec.checksums)?,
            Some(asked) => {
                let largest = planner.clone().lay_out(id, &plexes, spec.checksums)?;
                let too_large = Error::TooLarge { asked, most: largest.layout.size_bytes };
                planner
                    .lay_out_sized(&largest, plexes, asked)
                    .map_err(|error| if asked > largest.layout.size_bytes { too_large } else { error })?
            }
        };
        planner.put_volume(self, &spec.name, None, shape.clone())?;
        for (tag, bytes) in &spec.attachments {
            check_attachment(tag, bytes)?;
            planner.change.set(Key::Attachment(id, tag.clone()), Value::Bytes(bytes.clone()));
        }
        Ok((planner, shape))
    }

    /// Whether [`create_volume`](Self::create_volume) would refuse, as things stand.
    pub fn check_create(&self, spec: &VolumeSpec) -> Result<()> {
        self.plan_volume(spec).map(drop)
    }

    pub async fn create_volume(&self, spec: &VolumeSpec) -> Result<()> {
        let _admin = self.begin().await?;
        self.look_again(&spec.disks).await;
        let (planner, shape) = self.plan_volume(spec)?;
        planner.format(&shape, shape.subdisks.iter(), false).await?;
        self.enact(planner).await
    }

    /// Reads blank disks once more before they are overwritten: another machine may share them.
    pub(crate) async fn look_again(&self, names: &[impl AsRef<str>]) {
        let disks: BTreeMap<u64, _> = names
            .iter()
            .filter_map(|name| self.find_disk(name.as_ref()).ok())
            .map(|disk| (disk.number, disk))
            .collect();
        let blank = disks.into_values().filter(|disk| {
            matches!(disk.standing.get(), Standing::Unlabelled | Standing::Scanning)
                && disk.claimed_by.borrow().is_none()
        });
        self.scan_all(blank).await;
        self.absorb().await;
    }

    /// Commits a plan, and has the volumes follow.
    pub(crate) async fn enact(&self, planner: Planner) -> Result<()> {
        let committed = self.commit(planner.change).await;
        self.follow().await;
        self.wake_supervisor();
        committed
    }

    /// Makes a hidden volume with the plexes of `parent`, on `disks` if any are given, else on the
    /// parent's drives, else on those with the most room.
    pub async fn create_companion(
        &self,
        parent: VolumeId,
        tag: &str,
        size_bytes: u64,
        disks: &[&str],
    ) -> Result<VolumeId> {
        let (_admin, volume) = (self.begin().await?, self.native(parent)?);
        check_spelling(tag)?;
        if self.companion(parent, tag).is_some() || volume.parent.is_some() {
            return Err(Error::NameTaken(format!("{}/{tag}", volume.name())));
        }
        self.look_again(disks).await;
        let (model, size_bytes, mut planner) =
            (self.running_shape(&volume)?, whole_blocks(size_bytes)?, Planner::new(self));
        let mut own: Vec<DriveId> = Vec::new();
        for column in model.columns() {
            own.extend(Some(model.heir(&column).drive).filter(|drive| !own.contains(drive)));
        }
        let given = planner.enrol_all(disks)?;
        if !given.is_empty() && given.len() != own.len() {
            return Err(volume.refusal(format!(
                "is on {} disks, so this takes as many, not {}",
                own.len(),
                given.len()
            )));
        }
        let mut roomiest: Vec<DriveId> = self
            .0
            .drives
            .borrow()
            .keys()
            .copied()
            .filter(|&drive| planner.check_usable(drive).is_ok())
            .collect();
        roomiest.sort_by_cached_key(|&drive| Reverse(planner.free_bytes(drive).unwrap_or(0)));
        let id = self.new_volume_id();
        let attempt = |drives: &[DriveId]| {
            let mut planner = planner.clone();
            let shape = planner.lay_out_like(
                id,
                &model,
                &own.iter().copied().zip(drives.iter().copied()).collect(),
                size_bytes,
            )?;
            planner.put_volume(self, tag, Some(parent), shape.clone())?;
            Ok((planner, shape))
        };
        let (planner, shape) = match given.is_empty() {
            true => attempt(&own).or_else(|error: Error| {
                roomiest.get(..own.len()).and_then(|drives| attempt(drives).ok()).ok_or(error)
            })?,
            false => attempt(&given)?,
        };
        planner.format(&shape, shape.subdisks.iter(), false).await?;
        self.enact(planner).await.map(|()| id)
    }
}

impl Planner {
    /// The plexes of `model`, each on the drives that `places` gives for its own.
    fn lay_out_like(
        &mut self,
        id: VolumeId,
        model: &Shape,
        places: &BTreeMap<DriveId, DriveId>,
        size_bytes: u64,
    ) -> Result<Shape> {
        places.values().try_for_each(|&drive| self.check_usable(drive))?;
        let mut plexes = Vec::new();
        for (number, plex) in model.layout.plexes.iter().enumerate() {
            let columns = model.columns().filter(|column| column.plex == number);
            let drives = columns
                .map(|column| (places[&model.heir(&column).drive], Length::Data(height(column.group))));
            let mut plan = PlexPlan::new(organisation(plex), plex.groups[0].strip_bytes, drives);
            plan.groups = plex.stripe_bytes.map_or(1, |_| plex.groups.len());
            plan.spread(size_bytes)?;
            plexes.push(plan);
        }
        let mut shape = self.lay_out(id, &plexes, model.layout.checksums)?;
        shape.layout.size_bytes = size_bytes;
        Ok(shape)
    }
}
