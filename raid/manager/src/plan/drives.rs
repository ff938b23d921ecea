//! The planner's drives: enrolling them, and finding space on them.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::Planner;
use crate::disk::{Disk, Standing};
use crate::error::within;
use crate::label::record::{DriveId, DriveRecord, Key, Value};
use crate::label::slots::MIN_DISK_BYTES;
use crate::shape::{Extent, MAX_EXTENTS, Subdisk, UNGRANTED};
use crate::space::{Slack, Space};
use crate::{Error, Result, Size};

/// A drive with volumes and less free space than this counts as full.
const CRUMBS: u64 = 2 << 20;

impl Planner {
    pub fn disk(&self, drive: DriveId) -> Result<Rc<Disk>> {
        let recruit = self.change.recruits.get(&drive).cloned();
        recruit
            .or_else(|| self.manager.holder(drive))
            .ok_or_else(|| Error::MissingDrive(self.manager.drive_name(drive)))
    }

    /// With what the plan does to it.
    pub fn record(&self, drive: DriveId) -> Option<DriveRecord> {
        match self.change.values.get(&Key::Drive(drive)) {
            Some(Value::Drive(record)) => Some(record.clone()),
            _ => self.manager.database().drive(drive).cloned(),
        }
    }

    pub fn edit_drive(&mut self, drive: DriveId, edit: impl FnOnce(&mut DriveRecord)) {
        let Some(before) = self.record(drive) else { return };
        let mut record = before.clone();
        edit(&mut record);
        if record != before {
            self.change.set(Key::Drive(drive), Value::Drive(record));
        }
    }

    fn planned_drives(&self) -> impl Iterator<Item = (DriveId, &DriveRecord)> {
        self.change.values.iter().filter_map(|entry| match entry {
            (Key::Drive(id), Value::Drive(record)) => Some((*id, record)),
            _ => None,
        })
    }

    pub fn drive_named(&self, name: &str) -> Option<DriveId> {
        let planned = self
            .planned_drives()
            .find(|(_, record)| record.name.eq_ignore_ascii_case(name))
            .map(|(id, _)| id);
        let is_renamed = |drive: DriveId| {
            self.record(drive).map(|it| it.name)
                != self.manager.database().drive(drive).map(|it| it.name.clone())
        };
        planned.or_else(|| self.manager.drive_named(name).filter(|&drive| !is_renamed(drive)))
    }

    pub fn drive_name(&self, drive: DriveId) -> String {
        self.record(drive).map(|record| record.name).unwrap_or_default()
    }

    /// The drive on `disk`. A blank disk becomes one, and anything else is refused.
    pub fn enrol(&mut self, disk: &Rc<Disk>) -> Result<DriveId> {
        if let Some((drive, _)) =
            self.change.recruits.iter().find(|(_, recruit)| recruit.number == disk.number)
        {
            return Ok(*drive);
        }
        self.manager.check_writable(disk)?;
        if let Some(drive) = self.manager.drive_of(disk) {
            return self.check_sound(drive).map(|()| drive);
        }
        if disk.standing.get() != Standing::Unlabelled || !disk.signatures().is_empty() {
            return Err(Error::DiskHoldsData {
                disk: disk.name.clone(),
                contents: self.manager.contents(disk),
            });
        }
        if !disk.can_hold_label() {
            return Err(Error::disk(
                &disk.name,
                format!(
                    "has only {}, and a drive needs {}",
                    Size(disk.info().size_bytes),
                    Size(MIN_DISK_BYTES)
                ),
            ));
        }
        let mut taken: BTreeSet<String> =
            self.manager.0.drive_names.borrow().values().map(|name| name.to_ascii_lowercase()).collect();
        taken.extend(self.planned_drives().map(|(_, record)| record.name.to_ascii_lowercase()));
        taken.extend(self.manager.0.disks.borrow().iter().map(|disk| disk.serial().to_ascii_lowercase()));
        let name = (0..)
            .map(|number| format!("drive{number}"))
            .find(|name| !taken.contains(name))
            .unwrap_or_default();
        let (drive, info) = (DriveId(self.manager.random()), disk.info());
        let record = DriveRecord {
            name,
            named: false,
            spare: false,
            failed: false,
            remote: info.remote,
            serial: disk.serial(),
            size_bytes: info.size_bytes,
        };
        self.change.set(Key::Drive(drive), Value::Drive(record));
        self.change.recruits.insert(drive, disk.clone());
        Ok(drive)
    }

    fn check_sound(&self, drive: DriveId) -> Result<()> {
        let name = &self.disk(drive)?.name;
        match self.record(drive).is_some_and(|record| record.failed) {
            true => Err(Error::disk(
                name,
                format!("was put out; run `disk revive {name}` or `disk erase {name}` first"),
            )),
            false => Ok(()),
        }
    }

    /// Whether new subdisks may go on `drive`.
    pub fn check_usable(&self, drive: DriveId) -> Result<()> {
        let disk = self.disk(drive)?;
        self.manager.check_writable(&disk)?;
        self.check_sound(drive)?;
        match self.record(drive).is_some_and(|record| record.spare) {
            true => Err(Error::disk(
                &disk.name,
                format!("is a hot spare; run `spare remove {}` first", disk.name),
            )),
            false => Ok(()),
        }
    }

    /// Distinct drives that new subdisks may go on.
    pub fn enrol_all(&mut self, names: &[impl AsRef<str>]) -> Result<Vec<DriveId>> {
        within(names.len(), usize::from(u8::MAX) + 1, "disks in a volume")?;
        let mut drives = Vec::new();
        for name in names {
            let drive = self.enrol(&self.manager.find_disk(name.as_ref())?)?;
            self.check_usable(drive)?;
            if drives.contains(&drive) {
                return Err(Error::RepeatedDisk(name.as_ref().to_string()));
            }
            drives.push(drive);
        }
        Ok(drives)
    }

    fn space(&mut self, drive: DriveId) -> Result<&mut Space> {
        let disk = self.disk(drive)?;
        Ok(self
            .spaces
            .entry(drive)
            .or_insert_with(|| Space::new(disk.info().size_bytes, &disk.label().claims)))
    }

    pub fn free_bytes(&mut self, drive: DriveId) -> Result<u64> {
        Ok(self.space(drive)?.free_bytes(Slack::Leave))
    }

    pub fn check_not_full(&mut self, drive: DriveId) -> Result<()> {
        if self.free_bytes(drive)? < CRUMBS { Err(self.no_room(drive, CRUMBS, Slack::Leave)) } else { Ok(()) }
    }

    pub(super) fn no_room(&mut self, drive: DriveId, needed: u64, slack: Slack) -> Error {
        let disk = match self.disk(drive) {
            Ok(disk) => disk.name.clone(),
            Err(error) => return error,
        };
        let (free, volumes) =
            (self.space(drive).map_or(0, |space| space.free_bytes(slack)), self.manager.volumes_on(drive));
        match free < CRUMBS && !volumes.is_empty() {
            true => Error::DiskFull { disk, volumes: volumes.join(", ") },
            false => Error::DiskTooSmall { disk, needed, free },
        }
    }

    /// Lengthens `subdisk` to `bytes`.
    pub fn allocate(&mut self, subdisk: &mut Subdisk, bytes: u64, slack: Slack) -> Result<()> {
        let (more, near) =
            (bytes.saturating_sub(subdisk.bytes()), subdisk.extents.last().map(|last| last.span.end()));
        let Some(spans) = self.space(subdisk.drive)?.take(more, slack, near) else {
            return Err(self.no_room(subdisk.drive, more, slack));
        };
        for span in spans {
            match subdisk.extents.last_mut().filter(|last| last.span.end() == span.offset) {
                Some(last) => (last.span.len, last.granted) = (last.span.len + span.len, UNGRANTED),
                None => subdisk.extents.push(Extent { span, granted: UNGRANTED }),
            }
        }
        within(subdisk.extents.len(), MAX_EXTENTS, "pieces in a subdisk")
    }
}
