//! Commands on whole disks: rescan, fail, revive, erase, relabel, and hot spares.

use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::IoError;

use crate::disk::{Disk, Standing};
use crate::label::record::{DriveId, Key, Value};
use crate::label::{Label, slots};
use crate::manager::SCAN_PATIENCE;
use crate::plan::Planner;
use crate::{Error, Manager, Result, Severity};

/// Erasing a partition table can bring to light what it hid.
const ERASE_ROUNDS: usize = 4;

impl Manager {
    pub(crate) async fn scan_all(&self, disks: impl Iterator<Item = Rc<Disk>>) {
        let scans = disks.map(|disk| {
            let manager = self.clone();
            self.0.runtime.spawn(async move { manager.scan(&disk).await })
        });
        for scan in scans.collect::<Vec<_>>() {
            scan.await;
        }
    }

    /// Takes in the disks that the machine has found, reads the unused ones again, and gives every
    /// member that failed another chance.
    pub async fn rescan(&self) {
        let Ok(admin) = self.begin().await else { return };
        self.drop_departed();
        let is_unused = |disk: &Rc<Disk>| {
            !matches!(
                disk.standing.get(),
                Standing::Scanning | Standing::Arrived | Standing::Drive | Standing::Clone
            ) && disk.claimed_by.borrow().is_none()
        };
        let scans = async {
            self.scan_all(self.all_disks().into_iter().filter(is_unused)).await;
            self.0.signal.wait_for(|| !self.is_scanning()).await;
        };
        self.0.runtime.until(self.0.runtime.now() + SCAN_PATIENCE, scans).await;
        for disk in self.all_disks() {
            disk.label_error.take();
            disk.faulted.set(false);
        }
        self.absorb().await;
        self.sync_labels().await;
        self.follow().await;
        for volume in self.all_volumes() {
            self.retry(&volume).await;
        }
        self.tend().await;
        drop(admin);
        self.settle().await;
    }

    pub(crate) fn check_writable(&self, disk: &Disk) -> Result<()> {
        let problem = match &*disk.claimed_by.borrow() {
            _ if disk.is_boot_medium() => "holds Cairn's boot image, and is protected; choose another".into(),
            Some(owner) => format!("is used by {owner}; end that first"),
            None if disk.info().read_only => "is read-only; choose another".into(),
            None if !disk.has_usable_sectors() => {
                format!("has {}-byte sectors, which Cairn cannot use", disk.info().logical_sector_bytes)
            }
            None if matches!(disk.standing.get(), Standing::Scanning | Standing::Arrived) => {
                "is still being read; try again in a moment".into()
            }
            None => return Ok(()),
        };
        Err(Error::Disk { disk: disk.name.clone(), problem })
    }

    fn drive_on(&self, disk: &Disk) -> Result<DriveId> {
        self.drive_of(disk)
            .ok_or_else(|| Error::disk(&disk.name, "is not a Cairn drive; `disk list` shows which are"))
    }

    /// Puts a drive out of all its volumes, after a reboot too, until it is revived or erased.
    pub async fn fail_disk(&self, name: &str) -> Result<()> {
        if self.fail_foreign_member(name).await? {
            return Ok(());
        }
        let (_admin, disk) = (self.begin().await?, self.find_disk(name)?);
        let drive = self.drive_on(&disk)?;
        for volume in self.all_volumes() {
            let members = self.shape(volume.id).map(|shape| shape.members_on(drive)).unwrap_or_default();
            let is_dispensable = if volume.is_running() {
                volume.native.can_run_without(&members)
            } else {
                volume.sides().is_none()
            };
            if !members.is_empty() && !is_dispensable {
                return Err(Error::Needed { volume: volume.name(), part: format!("disk {}", disk.name) });
            }
        }
        let mut planner = Planner::new(self);
        planner.edit_drive(drive, |record| (record.failed, record.spare) = (true, false));
        self.enact(planner).await?;
        self.report(Severity::Warning, format!("disk {} was put out on command", disk.title()));
        self.tend().await;
        Ok(())
    }

    /// Takes back a drive that was put out, or one that another system has written a signature on.
    pub async fn revive_disk(&self, name: &str) -> Result<()> {
        let (admin, disk) = (self.begin().await?, self.find_disk(name)?);
        if disk.standing.get() == Standing::Overwritten {
            self.check_writable(&disk)?;
            slots::zero(&disk.node, slots::guards(disk.node.size()))
                .await
                .map_err(|error| io_error(&disk, error))?;
            self.scan(&disk).await;
            self.absorb().await;
        }
        self.revive(&disk).await?;
        drop(admin);
        self.settle().await;
        Ok(())
    }

    pub(crate) async fn revive(&self, disk: &Disk) -> Result<()> {
        let (drive, mut planner) = (self.drive_on(disk)?, Planner::new(self));
        planner.edit_drive(drive, |record| record.failed = false);
        disk.label_error.take();
        disk.faulted.set(false);
        self.sync_labels().await;
        self.enact(planner).await?;
        for volume in self
            .all_volumes()
            .iter()
            .filter(|volume| self.shape(volume.id).is_some_and(|shape| shape.touches(drive)))
        {
            volume.failure.take();
            self.retry(volume).await;
        }
        Ok(())
    }

    /// Whether [`erase_disk`](Self::erase_disk) would refuse, as things stand.
    pub fn check_erase(&self, name: &str) -> Result<()> {
        let disk = self.find_disk(name)?;
        self.check_writable(&disk)?;
        let Some(drive) = self.drive_of(&disk) else { return Ok(()) };
        for volume in self.all_volumes().iter().filter(|volume| volume.is_serving()) {
            let (members, status) = (
                self.shape(volume.id).map(|shape| shape.members_on(drive)).unwrap_or_default(),
                volume.native.status(),
            );
            if members.iter().any(|&member| crate::volume::is_alive(&status, member)) {
                let (name, volume) = (&disk.name, volume.name());
                return Err(Error::disk(
                    name,
                    format!(
                        "is in use by volume {volume}; delete or stop that, or run `disk fail {name}` first"
                    ),
                ));
            }
        }
        Ok(())
    }

    /// Removes Cairn's labels and every other signature, which makes the disk blank. The rest of
    /// what it holds is not overwritten.
    pub async fn erase_disk(&self, name: &str) -> Result<()> {
        let _admin = self.begin().await?;
        self.erase(name).await.map(drop)
    }

    async fn erase(&self, name: &str) -> Result<Rc<Disk>> {
        self.check_erase(name)?;
        let (disk, runtime) = (self.find_disk(name)?, &self.0.runtime);
        if disk.standing.get() == Standing::Clone {
            self.check_is_distinct(&disk).await?;
        }
        let labels = self.0.labels.acquire(1).await;
        let label = disk.label();
        if !label.is_empty() {
            // This ends the drive in one step. Zeroing alone could leave an older label.
            let mut state = disk.slots.get();
            state.need_healing = true;
            disk.slots.set(state);
            if let Err(error) = disk.write_label(runtime, Label::default()).await {
                disk.label.replace(label);
                return Err(io_error(&disk, error));
            }
        }
        self.0.drives.borrow_mut().retain(|_, holder| holder.number != disk.number);
        if disk.standing.replace(Standing::Unlabelled) == Standing::Drive {
            self.forget_orphans(&label);
        }
        drop(labels);
        self.follow().await;
        let wiped = self.wipe(&disk).await;
        self.scan(&disk).await;
        self.sync_labels().await;
        wiped.map_err(|error| io_error(&disk, error))?;
        match disk.standing.get() == Standing::Unlabelled && disk.signatures().is_empty() {
            true => Ok(disk),
            false => Err(Error::disk(
                &disk.name,
                format!("still holds {} after being erased; it may be failing", self.contents(&disk)),
            )),
        }
    }

    async fn wipe(&self, disk: &Disk) -> core::result::Result<(), IoError> {
        let (runtime, sector_bytes) = (&self.0.runtime, disk.info().logical_sector_bytes);
        for round in 0..ERASE_ROUNDS {
            let probe = cairn_foreign::probe(runtime, &disk.node, sector_bytes).await.unwrap_or_default();
            if round > 0 && probe.signatures().is_empty() {
                break;
            }
            cairn_foreign::erase(runtime, &disk.node, sector_bytes, probe.signatures()).await?;
            if round == 0 && disk.can_hold_label() {
                slots::zero(&disk.node, slots::reserved(disk.node.size())).await?;
            }
        }
        Ok(())
    }

    /// A second path that gives no identifier looks like a clone, and erasing it would erase the
    /// drive. So the drive's label is renewed, and the clone's must stay as it was.
    async fn check_is_distinct(&self, clone: &Disk) -> Result<()> {
        let Some(original) = self.holder(clone.label().drive) else { return Ok(()) };
        let (runtime, _labels) = (&self.0.runtime, self.0.labels.acquire(1).await);
        let sequence = async || match slots::read(runtime, &clone.node, &self.0.scan_heap).await {
            slots::Found::Label { sequence, .. } => Some(sequence),
            _ => None,
        };
        let before = sequence().await;
        original
            .write_label(runtime, Label::clone(&original.label()))
            .await
            .map_err(|error| io_error(&original, error))?;
        if sequence().await == before {
            return Ok(());
        }
        Err(Error::disk(
            &clone.name,
            format!("is not a copy of disk {} but another path to it, and was left alone", original.name),
        ))
    }

    /// Forgets the volumes whose last drive here has been erased. It leaves no tombstone, since
    /// their other drives may be alive in another machine.
    fn forget_orphans(&self, erased: &Label) {
        let carried = erased.records.iter().filter_map(|record| record.shape()).map(|shape| shape.layout.id);
        for id in carried {
            if self.shape(id).is_some_and(|shape| {
                shape.subdisks.iter().all(|subdisk| self.holder(subdisk.drive).is_none())
            }) {
                self.0.database.borrow_mut().forget(|key| key.volume() == Some(id));
                let rosters: Vec<Key> = self
                    .database()
                    .live()
                    .map(|(key, _)| key)
                    .filter(|key| matches!(key, Key::Roster(_, of) if *of == id))
                    .cloned()
                    .collect();
                self.amend(rosters.into_iter().map(|key| (key, Value::Deleted)));
            }
        }
        self.0.database.borrow_mut().sweep(&self.0.drives.borrow().keys().copied().collect());
    }

    /// Makes a clone an empty drive of its own.
    pub async fn relabel_disk(&self, name: &str) -> Result<()> {
        let (_admin, disk) = (self.begin().await?, self.find_disk(name)?);
        if !matches!(disk.standing.get(), Standing::Clone | Standing::Diverged) {
            return Err(Error::disk(&disk.name, "is not a clone; `disk erase` empties any disk"));
        }
        let mut planner = Planner::new(self);
        planner.enrol(&self.erase(&disk.name).await?)?;
        self.enact(planner).await
    }

    /// A volume that is degraded now starts rebuilding onto it at once.
    pub async fn add_spare(&self, name: &str) -> Result<()> {
        let _admin = self.begin().await?;
        self.look_again(&[name]).await;
        let (disk, mut planner) = (self.find_disk(name)?, Planner::new(self));
        let drive = planner.enrol(&disk)?;
        if planner.record(drive).is_some_and(|record| record.spare) {
            return Err(Error::disk(&disk.name, "is already a hot spare"));
        }
        self.check_empty(&disk, drive)?;
        planner.edit_drive(drive, |record| record.spare = true);
        disk.faulted.set(false);
        self.enact(planner).await?;
        self.tend().await;
        Ok(())
    }

    pub(crate) fn check_empty(&self, disk: &Disk, drive: DriveId) -> Result<()> {
        match self.volumes_on(drive) {
            volumes if volumes.is_empty() => Ok(()),
            volumes => Err(Error::disk(
                &disk.name,
                format!("holds Cairn volume {}, and a spare must be empty", volumes.join(", ")),
            )),
        }
    }

    /// A rebuild onto it that has begun carries on.
    pub async fn remove_spare(&self, name: &str) -> Result<()> {
        let (_admin, disk, mut planner) = (self.begin().await?, self.find_disk(name)?, Planner::new(self));
        let drive =
            self.drive_of(&disk).filter(|&drive| planner.record(drive).is_some_and(|record| record.spare));
        planner.edit_drive(
            drive
                .ok_or_else(|| Error::disk(&disk.name, "is not a hot spare; `disk list` shows which are"))?,
            |record| record.spare = false,
        );
        self.enact(planner).await
    }
}

fn io_error(disk: &Disk, error: IoError) -> Error {
    Error::DiskIo { disk: disk.name.clone(), error }
}
