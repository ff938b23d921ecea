//! Starting, stopping, renaming, scrubbing and deleting volumes.

use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_native::Job;

use crate::commit::Change;
use crate::disk::Disk;
use crate::label::record::{Key, Value, VolumeRecord};
use crate::label::slots::{self, Found};
use crate::names::check_spelling;
use crate::volume::Volume;
use crate::{Error, Manager, Result, Severity, VolumeId};

const MAX_SCRUB_DAYS: u16 = 3650;
/// How often a wait looks at a job that has not sent word.
const WAIT_STEP: Duration = Duration::from_millis(100);

impl Manager {
    pub(crate) async fn edit_volume(
        &self,
        volume: &Volume,
        edit: impl FnOnce(&mut VolumeRecord),
    ) -> Result<()> {
        let before = self.record(volume)?;
        let mut record = before.clone();
        edit(&mut record);
        if record == before {
            Ok(())
        } else {
            self.commit(Change::of(Key::Volume(volume.id), Value::Volume(record))).await
        }
    }

    /// Starts a volume that was stopped, or tries again one that is offline.
    pub async fn start_volume(&self, name: &str) -> Result<()> {
        let (admin, volume) = (self.begin().await?, self.find_volume(name)?);
        self.edit_volume(&volume, |record| record.stopped = false).await?;
        for member in self.family(volume.id) {
            self.retry(&member).await;
        }
        self.follow().await;
        self.wake_supervisor();
        drop(admin);
        self.settle().await;
        if volume.is_serving() {
            Ok(())
        } else {
            Err(volume.refusal(format!("cannot start: {}", self.detail(&volume))))
        }
    }

    /// It stays stopped, after a reboot too, until it is started.
    pub async fn stop_volume(&self, name: &str) -> Result<()> {
        let volume = self.find_volume(name)?;
        self.record(&volume)?;
        self.release(volume.id).await;
        let _admin = self.begin().await?;
        self.0.hooks_are_due.set(true);
        self.edit_volume(&volume, |record| record.stopped = true).await?;
        self.halt_all(self.family(volume.id)).await
    }

    pub async fn rename_volume(&self, name: &str, new_name: &str) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        check_spelling(new_name)?;
        if self.volume_id(new_name).is_ok_and(|id| id != volume.id) {
            return Err(Error::NameTaken(new_name.into()));
        }
        self.edit_volume(&volume, |record| record.name = new_name.into()).await?;
        self.0.hooks_are_due.set(true);
        self.follow().await;
        Ok(())
    }

    /// Deletes a volume with its exports, attachments and companions. Drives that are away learn of
    /// it when they return.
    pub async fn delete_volume(&self, name: &str) -> Result<()> {
        let volume = self.find_volume(name)?;
        if let Some(user) = &*volume.reserved_for.borrow() {
            return Err(volume.refusal(format!("is used by {user}; end that first")));
        }
        self.release(volume.id).await;
        self.delete(volume.id).await
    }

    pub async fn delete_companion(&self, id: VolumeId) -> Result<()> {
        match self.native(id)? {
            volume if volume.parent.is_none() => Err(volume.refusal("is not a companion")),
            _ => self.delete(id).await,
        }
    }

    async fn delete(&self, id: VolumeId) -> Result<()> {
        let (_admin, family, mut change) = (self.begin().await?, self.family(id), Change::default());
        self.0.hooks_are_due.set(true);
        family.iter().for_each(|volume| change.set(Key::Volume(volume.id), Value::Deleted));
        self.commit(change).await?;
        // Writes that could not be saved no longer matter.
        let _ = self.halt_all(family).await;
        self.follow().await;
        self.wake_supervisor();
        Ok(())
    }

    /// Starts a scrub, after checking every copy of the labels of the volume's drives.
    pub async fn scrub(&self, name: &str) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        self.start_scrub(&volume).await
    }

    pub(crate) async fn start_scrub(&self, volume: &Volume) -> Result<()> {
        self.running_shape(volume)?;
        let family = self.family(volume.id);
        let shapes: Vec<_> = family.iter().filter_map(|member| self.shape(member.id)).collect();
        let mut disks: Vec<Rc<Disk>> = self.0.drives.borrow().values().cloned().collect();
        disks.retain(|disk| shapes.iter().any(|shape| shape.touches(disk.label().drive)));
        self.heal_labels(disks).await;
        if let Some(now) = self.wall_clock() {
            self.edit_volume(volume, |record| record.scrubbed_at = Some(now.as_secs())).await?;
        }
        for member in family.iter().filter(|member| member.is_running()) {
            member.failure.take();
            member
                .native
                .scrub()
                .await
                .map_err(|error| member.refusal(format!("could not start a scrub: {error}")))?;
        }
        Ok(())
    }

    pub(crate) fn note_label_repair(&self, disk: &Disk) {
        self.0.label_repairs.update(|count| count + 1);
        self.report(Severity::Info, format!("disk {}: a copy of its label is being repaired", disk.title()));
    }

    /// How often a bad copy of a label has been found since the boot.
    pub fn label_repairs(&self) -> u64 {
        self.0.label_repairs.get()
    }

    async fn heal_labels(&self, disks: Vec<Rc<Disk>>) {
        let checks = disks.into_iter().map(|disk| {
            let manager = self.clone();
            self.0.runtime.spawn(async move {
                let _slots = disk.slots_lock.acquire(1).await;
                let (mut state, sequence) = (disk.slots.get(), disk.sequence.get());
                match slots::read(&manager.0.runtime, &disk.node, &manager.0.scan_heap).await {
                    Found::Label { slots, sequence: found, label } if found <= sequence => {
                        state = slots;
                        state.need_healing |= label != **disk.stored.borrow();
                    }
                    _ => state.need_healing = true,
                }
                disk.slots.set(state);
                if state.need_healing && !disk.node.is_gone() && disk.label_error.take().is_none() {
                    manager.note_label_repair(&disk);
                }
            })
        });
        for check in checks.collect::<Vec<_>>() {
            check.await;
        }
        self.sync_labels().await;
    }

    pub async fn cancel_scrub(&self, name: &str) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        self.running_shape(&volume)?;
        for member in self.family(volume.id) {
            member.native.cancel_scrub().await;
        }
        Ok(())
    }

    /// 0 is never.
    pub async fn set_scrub_schedule(&self, name: &str, every_days: u16) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        crate::error::within(every_days.into(), MAX_SCRUB_DAYS.into(), "days between scrubs")?;
        self.edit_volume(&volume, |record| record.scrub_every_days = every_days).await
    }

    /// Waits for the volume's rebuild, growth and scrub to end, or gives the job that is still
    /// under way after `at_most`. Fails if the last job did.
    pub async fn wait(&self, name: &str, at_most: Duration) -> Result<Option<Job>> {
        let (runtime, id) = (&self.0.runtime, self.volume_id(name)?);
        let deadline = runtime.now() + at_most;
        loop {
            // A disk that has just failed or arrived may be about to start a job.
            self.drop_departed();
            self.take_native_events();
            runtime
                .until(
                    deadline.max(runtime.now() + WAIT_STEP),
                    self.0.signal.wait_for(|| self.supervisor_is_idle()),
                )
                .await;
            let family = self.family(id);
            if let Some(stalled) = family.first().filter(|volume| !volume.is_running()) {
                return Err(stalled.refusal(format!("is not running: {}", self.detail(stalled))));
            }
            let Some(job) = family.iter().find_map(|volume| self.job(volume)) else {
                let failure =
                    family.iter().find_map(|volume| Some(volume.refusal(volume.failure.borrow().clone()?)));
                return failure.map_or(Ok(None), Err);
            };
            if runtime.now() >= deadline {
                return Ok(Some(job));
            }
            runtime.sleep(WAIT_STEP.min(deadline - runtime.now())).await;
        }
    }
}
