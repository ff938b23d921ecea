//! Turning statements into one change.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_native::Group;
use cairn_native::format::ROW_BYTES;

use super::parse::{DriveLine, PlexLine, VolumeLine, parse};
use crate::label::record::DriveId;
use crate::plan::{Length, Planner, PlexPlan, SubdiskPlan, whole_blocks};
use crate::shape::{Shape, height, organisation};
use crate::{Error, Manager, Organisation, Result, Size, Tier};

struct Loader<'a> {
    manager: &'a Manager,
    planner: Planner,
    /// The drives that this text has named, and on which line.
    declared: BTreeMap<DriveId, usize>,
    created: Vec<Shape>,
    warnings: Vec<String>,
}

impl Manager {
    /// Makes everything that `text` describes, or nothing. What exists already, just as described,
    /// is left alone. Returns the warnings.
    pub async fn load_config(&self, text: &str) -> Result<Vec<String>> {
        let config = parse(text)?;
        let _admin = self.begin().await?;
        let devices: Vec<&str> = config.drives.iter().map(|drive| self.device_name(&drive.device)).collect();
        self.look_again(&devices).await;
        let (declared, created, warnings) = Default::default();
        let mut loader = Loader { manager: self, planner: Planner::new(self), declared, created, warnings };
        for drive in &config.drives {
            loader.drive(drive).map_err(|error| error.at_line(drive.line))?;
        }
        for volume in &config.volumes {
            loader.volume(volume).map_err(|error| error.at_line(volume.line))?;
            self.0.runtime.yield_now().await;
        }
        for shape in &loader.created {
            loader.planner.format(shape, shape.subdisks.iter(), false).await?;
        }
        self.enact(loader.planner).await.map(|()| loader.warnings)
    }

    /// `/dev/` in front of a disk's name is allowed, since Vinum's files have it.
    fn device_name<'a>(&self, device: &'a str) -> &'a str {
        device.strip_prefix("/dev/").filter(|_| self.find_disk(device).is_err()).unwrap_or(device)
    }
}

impl Loader<'_> {
    fn drive(&mut self, DriveLine { line, name, device, spare }: &DriveLine) -> Result<()> {
        let (manager, planner) = (self.manager, &mut self.planner);
        let (device, namesake) = (manager.device_name(device), planner.drive_named(name));
        if namesake.is_some()
            && manager.find_disk(device).is_err()
            && manager.missing_named(device) == namesake
        {
            return Ok(());
        }
        let disk = manager.find_disk(device)?;
        let drive = manager.drive_of(&disk).map_or_else(|| planner.enrol(&disk), Ok)?;
        if namesake != Some(drive) {
            let known = planner.drive_name(drive);
            if let Some(earlier) = self.declared.get(&drive) {
                return Err(Error::Other(format!(
                    "device {device} is named twice: it is already drive {known}, from line {earlier}; drive {name} needs a disk of its own"
                )));
            }
            if planner.record(drive).is_some_and(|record| record.named) {
                return Err(Error::Other(format!(
                    "device {device} is named twice: it is already drive {known}; give drive {name} a disk of its own, or erase this one"
                )));
            }
            // An automatic name that this load has just handed out is not yet anybody's.
            let is_taken = |other: &DriveId| {
                let is_provisional =
                    planner.change.recruits.contains_key(other) && !self.declared.contains_key(other);
                !is_provisional
                    && (manager.holder(*other).is_some()
                        || self.declared.contains_key(other)
                        || manager.missing_drives().contains(other))
            };
            if let Some(other) = namesake.filter(is_taken) {
                return Err(Error::Other(format!(
                    "the name {name} already belongs to {}; choose another",
                    manager.drive_title(other)
                )));
            }
            manager.check_writable(&disk)?;
        }
        if *spare && !planner.record(drive).is_some_and(|record| record.spare) {
            planner.enrol(&disk)?;
            manager.check_empty(&disk, drive)?;
        }
        let is_new = planner.change.recruits.contains_key(&drive);
        planner.edit_drive(drive, |record| {
            if namesake != Some(drive) || is_new {
                (record.name, record.named) = (name.clone(), true);
            }
            record.spare |= *spare;
        });
        self.declared.entry(drive).or_insert(*line);
        Ok(())
    }

    fn plex(&mut self, volume: &VolumeLine, plex: &PlexLine) -> Result<PlexPlan> {
        let mut plan = PlexPlan::new(plex.organisation, plex.strip_bytes, []);
        (plan.name, plan.line, plan.groups) =
            (plex.name.clone(), Some(plex.line), plex.groups.unwrap_or(plan.groups));
        for subdisk in &plex.subdisks {
            let unknown = || {
                Error::Other(format!(
                    "there is no drive {0}; describe it first, with `drive {0} device DISK`",
                    subdisk.drive
                ))
                .at_line(subdisk.line)
            };
            let drive = self.planner.drive_named(&subdisk.drive).ok_or_else(unknown)?;
            let length = match subdisk.length_bytes {
                0 => {
                    let sharing = volume
                        .plexes
                        .iter()
                        .flat_map(|plex| &plex.subdisks)
                        .filter(|other| other.drive.eq_ignore_ascii_case(&subdisk.drive));
                    if sharing.count() > 1 {
                        return Err(Error::Other(format!(
                            "length 0 takes all of drive {}, which this volume uses again",
                            subdisk.drive
                        ))
                        .at_line(subdisk.line));
                    }
                    Length::Space(
                        self.planner.free_bytes(drive).map_err(|error| error.at_line(subdisk.line))?,
                    )
                }
                bytes => Length::Data(bytes),
            };
            plan.subdisks.push(SubdiskPlan {
                name: subdisk.name.clone(),
                drive,
                length,
                line: Some(subdisk.line),
            });
        }
        for group in plex.subdisks.chunks(plan.width()?) {
            if let Some(odd) = group.iter().find(|subdisk| subdisk.length_bytes != group[0].length_bytes) {
                let (one, other) = (Size(group[0].length_bytes), Size(odd.length_bytes));
                return Err(Error::Other(format!(
                    "the subdisks of a {} plex must have one length, not {one} and {other}",
                    plex.organisation
                ))
                .at_line(odd.line));
            }
        }
        Ok(plan)
    }

    fn volume(&mut self, volume: &VolumeLine) -> Result<()> {
        let (manager, name) = (self.manager, &volume.name);
        if volume.plexes.is_empty() {
            return Err(Error::Other(format!("volume {name} has no plex; add a `plex` line after it")));
        }
        let plans = volume.plexes.iter().map(|plex| self.plex(volume, plex)).collect::<Result<Vec<_>>>()?;
        let size_bytes = volume.size_bytes.map(whole_blocks).transpose()?;
        if !volume.is_addition && manager.volume_id(name).is_ok() {
            let existing = manager.find_volume(name)?;
            let is_alike = manager.shape(existing.id).is_some_and(|shape| {
                describes(&plans, &shape)
                    && (volume.checksums, volume.encrypted)
                        == (shape.layout.checksums, manager.needs_layer(&existing, Tier::Crypt))
                    && size_bytes.is_none_or(|bytes| bytes == shape.layout.size_bytes)
            });
            return if is_alike {
                Ok(())
            } else {
                Err(existing.refusal("already exists, with another layout; choose another name"))
            };
        }
        for subdisk in plans.iter().flat_map(|plan| &plan.subdisks) {
            self.planner
                .check_usable(subdisk.drive)
                .map_err(|error| error.at_line(subdisk.line.unwrap_or(volume.line)))?;
        }
        let shape = if volume.is_addition {
            let existing = manager.find_volume(name)?;
            let mut shape = manager.running_shape(&existing)?;
            plans
                .iter()
                .try_for_each(|plan| manager.attach(&existing, &mut self.planner, &mut shape, plan))?;
            self.planner.put_shape(name, shape.clone())?;
            shape
        } else {
            if volume.encrypted {
                return Err(Error::Other(format!(
                    "volume {name} needs a passphrase, so make it with `volume create ... encrypt=on`"
                )));
            }
            let mut shape = self.planner.lay_out(manager.new_volume_id(), &plans, volume.checksums)?;
            let most = shape.layout.size_bytes;
            if let Some(asked) = size_bytes.filter(|&asked| asked > most) {
                return Err(Error::TooLarge { asked, most });
            }
            shape.layout.size_bytes = size_bytes.unwrap_or(most);
            self.planner.put_volume(manager, name, None, shape.clone())?;
            self.created.push(shape.clone());
            shape
        };
        self.review(name, &shape, &plans)
    }

    /// Checks the names of the parts, and notes what came out otherwise than might be expected.
    fn review(&mut self, name: &str, shape: &Shape, plans: &[PlexPlan]) -> Result<()> {
        let plexes = &shape.layout.plexes;
        let parts = (0..plexes.len())
            .map(|plex| shape.plex_name(name, plex))
            .chain(shape.columns().map(|column| shape.subdisk_name(name, &column)));
        let mut seen = BTreeSet::new();
        if let Some(twice) = parts.into_iter().find(|part| !seen.insert(part.to_ascii_lowercase())) {
            return Err(Error::NameTaken(twice));
        }
        for (number, plan) in (plexes.len() - plans.len()..).zip(plans) {
            let (plex, capacity, size) =
                (shape.plex_name(name, number), plexes[number].capacity(), shape.layout.size_bytes);
            if capacity < size {
                self.warnings.push(format!(
                    "plex {plex} holds only {} of {}: the rest has less redundancy",
                    Size(capacity),
                    Size(size)
                ));
            }
            if plan
                .subdisks
                .iter()
                .any(|subdisk| matches!(subdisk.length, Length::Data(bytes) if bytes % unit(plan) != 0))
            {
                self.warnings.push(format!(
                    "the subdisks of plex {plex} were rounded down to a multiple of {}",
                    Size(unit(plan))
                ));
            }
        }
        Ok(())
    }
}

/// What the length of a subdisk is a multiple of.
fn unit(plan: &PlexPlan) -> u64 {
    u64::from(Group::rows_per_strip(plan.strip_bytes)) * ROW_BYTES
}

fn describes(plans: &[PlexPlan], shape: &Shape) -> bool {
    let is_alike = |(number, plan): (usize, &PlexPlan)| {
        let plex = &shape.layout.plexes[number];
        let columns: Vec<_> = shape.columns().filter(|column| column.plex == number).collect();
        organisation(plex) == plan.organisation
            && (plan.organisation == Organisation::Concat || (plex.groups[0].strip_bytes, plex.groups.len()) == (plan.strip_bytes, plan.groups))
            && columns.len() == plan.subdisks.len()
            && columns.iter().zip(&plan.subdisks).all(|(column, subdisk)| {
                shape.heir(column).drive == subdisk.drive
                    && !matches!(subdisk.length, Length::Data(bytes) if bytes / unit(plan) * unit(plan) != height(column.group))
            })
    };
    plans.len() == shape.layout.plexes.len() && plans.iter().enumerate().all(is_alike)
}
