//! What disks, drives and volumes are called, and what a name refers to.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use crate::disk::Disk;
use crate::label::record::DriveId;
use crate::volume::Volume;
use crate::{Error, MAX_NAME_BYTES, Manager, Result, Severity, VolumeId};

pub fn check_spelling(name: &str) -> Result<()> {
    let fits = name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if fits { Ok(()) } else { Err(Error::BadName(quoted(name))) }
}

/// As much of someone's text as an error repeats.
pub fn quoted(text: &str) -> String {
    text.chars().take(MAX_NAME_BYTES + 1).collect()
}

/// Takes `name`, or if that is taken, the name with a suffix that depends only on `id`.
fn unique(taken: &mut BTreeSet<String>, name: &str, id: u64) -> String {
    const SUFFIX_BYTES: usize = 5;
    let (mut choice, mut suffix) = (String::from(name), id as u16);
    while !taken.insert(choice.to_ascii_lowercase()) {
        choice = format!("{}-{suffix:04x}", &name[..name.len().min(MAX_NAME_BYTES - SUFFIX_BYTES)]);
        suffix = suffix.wrapping_add(1);
    }
    choice
}

impl Manager {
    /// Whether a new volume, or anything else that can be exported, may be called `name`.
    pub fn check_name(&self, name: &str) -> Result<()> {
        check_spelling(name)?;
        if self.volume_id(name).is_ok() { Err(Error::NameTaken(name.into())) } else { Ok(()) }
    }

    /// Of a native or a published volume. Names are matched in any letter case.
    pub fn volume_id(&self, name: &str) -> Result<VolumeId> {
        let (volumes, published) = (self.0.volumes.borrow(), self.0.published.borrow());
        let native = volumes
            .iter()
            .find(|volume| volume.parent.is_none() && volume.name.borrow().eq_ignore_ascii_case(name));
        let published =
            || published.iter().find(|volume| volume.name.eq_ignore_ascii_case(name)).map(|volume| volume.id);
        native.map(|volume| volume.id).or_else(published).ok_or_else(|| Error::NoSuchVolume(quoted(name)))
    }

    pub fn volume_name(&self, id: VolumeId) -> Option<String> {
        self.by_id(id).map(|volume| volume.name()).or_else(|| Some(self.published(id)?.name))
    }

    pub(crate) fn by_id(&self, id: VolumeId) -> Option<Rc<Volume>> {
        self.0.volumes.borrow().iter().find(|volume| volume.id == id).cloned()
    }

    /// A native volume.
    pub(crate) fn find_volume(&self, name: &str) -> Result<Rc<Volume>> {
        let id = self.volume_id(name)?;
        self.by_id(id).ok_or_else(|| Error::Volume {
            volume: name.into(),
            problem: format!(
                "is not a native volume: its kind is {}, which has commands of its own",
                self.published(id).map_or("", |it| it.kind)
            ),
        })
    }

    pub(crate) fn drive_name(&self, drive: DriveId) -> String {
        self.0.drive_names.borrow().get(&drive).cloned().unwrap_or_else(|| format!("{:016x}", drive.0))
    }

    /// The drive's name, and its disk's if it is here.
    pub(crate) fn drive_title(&self, drive: DriveId) -> String {
        let serial = self.database().drive(drive).map(|record| record.serial.clone()).unwrap_or_default();
        match self.holder(drive) {
            Some(disk) => format!("disk {}", disk.title()),
            None if serial.is_empty() => format!("drive {}", self.drive_name(drive)),
            None => format!("drive {} ({})", self.drive_name(drive), serial.escape_debug()),
        }
    }

    pub(crate) fn drive_named(&self, name: &str) -> Option<DriveId> {
        self.0
            .drive_names
            .borrow()
            .iter()
            .find(|(_, known)| known.eq_ignore_ascii_case(name))
            .map(|(drive, _)| *drive)
    }

    /// The drives that some volume wants, and that are not here.
    pub(crate) fn missing_drives(&self) -> BTreeSet<DriveId> {
        self.database()
            .shapes()
            .flat_map(|shape| shape.drives())
            .filter(|&drive| self.holder(drive).is_none())
            .collect()
    }

    pub(crate) fn missing_named(&self, name: &str) -> Option<DriveId> {
        let (missing, database) = (self.missing_drives(), self.database());
        let has_serial = |&drive: &DriveId| {
            !name.is_empty() && database.drive(drive).is_some_and(|record| record.serial == name)
        };
        self.drive_named(name)
            .filter(|drive| missing.contains(drive))
            .or_else(|| missing.into_iter().find(has_serial))
    }

    /// By its short name, its serial number or its drive name.
    pub(crate) fn find_disk(&self, name: &str) -> Result<Rc<Disk>> {
        let mut disks = self.all_disks();
        disks.retain(|disk| !disk.node.is_gone());
        if let Some(disk) = disks.iter().find(|disk| disk.name.eq_ignore_ascii_case(name)) {
            return Ok(disk.clone());
        }
        let drive = self.drive_named(name);
        let exact = disks.iter().any(|disk| disk.info().serial == name);
        disks.retain(|disk| {
            let serial = &disk.info().serial;
            let has_serial = if exact { serial == name } else { serial.eq_ignore_ascii_case(name) };
            (has_serial && !name.is_empty()) || (drive.is_some() && self.drive_of(disk) == drive)
        });
        match &disks[..] {
            [disk] => Ok(disk.clone()),
            [first, second, ..] => Err(Error::AmbiguousDisk {
                name: quoted(name),
                first: first.name.clone(),
                second: second.name.clone(),
            }),
            [] => Err(self.missing_named(name).map_or(Error::NoSuchDisk(quoted(name)), |drive| {
                Error::MissingDrive(self.drive_name(drive))
            })),
        }
    }

    pub(crate) fn new_disk_name(&self, bus: &str) -> String {
        let disks = self.0.disks.borrow();
        let taken: BTreeSet<&str> = disks.iter().map(|disk| disk.name.as_str()).collect();
        (0..)
            .map(|number| format!("{bus}{number}"))
            .find(|name| !taken.contains(name.as_str()))
            .unwrap_or_default()
    }

    /// Gives every drive and volume a name of its own. In a clash the one that was here first keeps
    /// its name. The labels are not changed, so the other has its own again when it goes home.
    pub(crate) fn assign_names(&self) {
        let (database, missing) = (self.database(), self.missing_drives());
        let mut drives: Vec<_> = database.drives().collect();
        let names = self.0.drive_names.take();
        drives.sort_by_key(|&(id, record)| {
            let holder = self.holder(id);
            let is_forgotten = holder.is_none() && !missing.contains(&id);
            let is_visitor = holder.is_some_and(|disk| disk.label().site != self.0.site.get());
            (is_forgotten, names.get(&id) != Some(&record.name), is_visitor)
        });
        let mut taken = BTreeSet::new();
        let names: BTreeMap<_, _> =
            drives.iter().map(|(id, record)| (*id, unique(&mut taken, &record.name, id.0))).collect();
        self.0.drive_names.replace(names);

        let mut taken: BTreeSet<String> =
            self.0.published.borrow().iter().map(|volume| volume.name.to_ascii_lowercase()).collect();
        let (companions, volumes): (Vec<_>, Vec<_>) =
            self.all_volumes().into_iter().partition(|volume| volume.parent.is_some());
        for volume in volumes {
            let recorded = self.recorded_name(volume.id);
            let name = unique(&mut taken, &recorded, u16::from_be_bytes([volume.id[0], volume.id[1]]).into());
            if volume.name.replace(name.clone()) != name && name != recorded {
                self.report(Severity::Warning, name_clash(&recorded, &name));
            }
        }
        for companion in companions {
            let parent = companion.parent.and_then(|parent| self.volume_name(parent)).unwrap_or_default();
            companion.name.replace(format!("{parent}/{}", self.recorded_name(companion.id)));
        }
    }

    pub(crate) fn recorded_name(&self, id: VolumeId) -> String {
        let database = self.database();
        let remembered =
            || database.roster(self.0.site.get()).find(|entry| entry.id == id).map(|entry| entry.name);
        database.volume(id).map(|record| record.name.as_str()).or_else(remembered).unwrap_or_default().into()
    }
}

pub fn name_clash(recorded: &str, shown: &str) -> String {
    format!(
        "name clash: two volumes are called {recorded}, so one is shown as {shown}; `volume rename` settles it"
    )
}
