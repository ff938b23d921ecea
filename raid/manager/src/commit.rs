//! Making a change durable on the drives that it concerns.
//!
//! A change is first *proposed* to all those drives, and only then committed. So if any label has
//! it committed, the others have at least the proposal, and it does not matter which of them are
//! lost. `arrival` decides what becomes of a proposal after a power cut.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::IoError;
use cairn_engine::Task;

use crate::database::{Database, MAX_CLOCK, claims};
use crate::disk::{Disk, Standing};
use crate::divergence::descend;
use crate::label::record::{DriveId, Key, MAX_COUNT, Record, Stamp, Value};
use crate::label::slots::MAX_BODY_BYTES;
use crate::label::{Label, Proposal};
use crate::manager::Phase;
use crate::shape::{Shape, UNGRANTED};
use crate::{Error, Manager, Result, Severity, VolumeId};

/// How long a change waits for a drive that it does not depend on.
const BYSTANDER_PATIENCE: Duration = Duration::from_secs(3);
/// The other drives hear of a change once the commands have paused for this long.
const SYNC_DELAY: Duration = Duration::from_secs(1);
/// Kept free in a label for proposals and tombstones, so that a full one can still be emptied.
const HEADROOM_BYTES: usize = 96 << 10;

#[derive(Clone, Default)]
pub(crate) struct Change {
    pub values: BTreeMap<Key, Value>,
    /// Disks that become drives.
    pub recruits: BTreeMap<DriveId, Rc<Disk>>,
}

impl Change {
    pub fn of(key: Key, value: Value) -> Self {
        Self { values: [(key, value)].into(), ..Self::default() }
    }

    pub fn set(&mut self, key: Key, value: Value) {
        self.values.insert(key, value);
    }

    pub fn set_shape(&mut self, shape: Shape) {
        self.set(Key::Shape(shape.layout.id), Value::Shape(Rc::new(shape)));
    }
}

type Write = (Rc<Disk>, Task<core::result::Result<(), IoError>>);

/// Who takes part in a change.
#[derive(Default)]
struct Parties {
    /// Drives that the change waits for.
    principals: BTreeMap<DriveId, Rc<Disk>>,
    /// Principals that it fails without: new drives, and those that grant space.
    essential: BTreeSet<DriveId>,
    /// Of each of these sets, one drive must record it.
    quorums: Vec<BTreeSet<DriveId>>,
    /// Drives that are told of it, and waited for only briefly.
    bystanders: BTreeMap<DriveId, Rc<Disk>>,
}

impl Parties {
    fn are_satisfied(&self, written: &BTreeSet<DriveId>) -> bool {
        self.quorums.iter().all(|quorum| !quorum.is_disjoint(written))
    }
}

impl Manager {
    pub(crate) fn stamp(&self) -> Stamp {
        let wall = self.wall_clock().map_or(0, |now| now.as_millis().min(u128::from(MAX_CLOCK)) as u64);
        let clock = &mut self.0.database.borrow_mut().clock;
        *clock = (*clock + 1).max(wall);
        Stamp { time: *clock, nonce: self.random() }
    }

    /// A stamp that outranks the records of `keys`, even those that the clock does not follow.
    fn stamp_over<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) -> Stamp {
        let (stamp, database) = (self.stamp(), self.database());
        let replaced = keys.into_iter().filter_map(|key| database.record(key));
        let time = replaced.map(|record| record.stamp.time + 1).fold(stamp.time, u64::max);
        Stamp { time: time.min(MAX_COUNT - 1), ..stamp }
    }

    /// Makes `change` durable and puts it in the database, or fails and leaves the database as it
    /// was. The caller then has the volumes follow.
    pub(crate) async fn commit(&self, mut change: Change) -> Result<()> {
        let _labels = self.0.labels.acquire(1).await;
        if self.0.phase.get() == Phase::Closed {
            return Err(Error::ShuttingDown);
        }
        self.introduce(&change.recruits).await?;
        let mut drives = self.0.drives.borrow().clone();
        drives.extend(change.recruits.clone());
        let mut parties =
            Parties { essential: change.recruits.keys().copied().collect(), ..Parties::default() };
        grant(&mut change, &drives, &mut parties.essential);
        let (stamp, mut next) = (self.stamp_over(change.values.keys()), self.database().clone());
        for (key, mut value) in change.values {
            if let (Value::Shape(shape), Some(parent)) = (&mut value, next.record(&key)) {
                descend(Rc::make_mut(shape), parent);
            }
            let record = Rc::new(Record { key, stamp, value });
            // Only a forged label leads here. A record that is not sound would make the label unreadable.
            if !record.is_sound() || !next.merge(&record) {
                return Err(Error::Other(
                    "the labels hold a version number that cannot be exceeded; copy the data off, and erase the disks".into(),
                ));
            }
        }
        next.sweep(&drives.keys().copied().collect());
        self.gather(&mut parties, &next, stamp, &drives)?;

        let mut proposals = Vec::new();
        for (&drive, disk) in parties.principals.iter().chain(&parties.bystanders) {
            let committed = self.label_for(disk, drive, &next, None);
            let (before, after) = (disk.label().emit().len(), committed.emit().len());
            if after > before
                && after > MAX_BODY_BYTES - HEADROOM_BYTES
                && committed.records.iter().any(|it| it.stamp == stamp && !it.is_deleted())
            {
                return Err(Error::LabelFull(disk.name.clone()));
            }
            if parties.principals.contains_key(&drive) {
                let records = committed.records.into_iter().filter(|record| record.stamp == stamp).collect();
                let proposal =
                    Proposal { stamp, drives: parties.principals.keys().copied().collect(), records };
                proposals.push((disk, self.label_for(disk, drive, &self.database(), Some(proposal))));
            }
        }
        let writes = proposals.into_iter().map(|(disk, label)| self.start_write(disk, label)).collect();
        let proposed = self.finish(writes).await;
        let failure =
            parties.essential.difference(&proposed).next().map(|drive| unwritten(&parties.principals[drive]));
        if failure.is_some() || (!parties.principals.is_empty() && !parties.are_satisfied(&proposed)) {
            self.withdraw(&parties).await;
            return Err(failure.unwrap_or(Error::NotSaved));
        }

        let earlier: Vec<Rc<Label>> = parties.principals.values().map(|disk| disk.label()).collect();
        let writes = self.start_writes(&parties.principals, &next);
        let mut written = self.finish(writes).await;
        // The next boot takes up a proposal that is committed anywhere, or that every principal holds.
        if written.is_empty() && proposed.len() < parties.principals.len() {
            // These still have the claims that the change would have given up.
            parties
                .principals
                .values()
                .zip(earlier)
                .for_each(|(disk, label)| drop(disk.label.replace(label)));
            self.withdraw(&parties).await;
            return Err(Error::NotSaved);
        }
        written.extend(proposed);
        let others = self.start_writes(&parties.bystanders, &next);
        self.finish_briefly(others, &mut written, |written| parties.are_satisfied(written)).await;
        self.0.labels_due.set(Some(self.0.runtime.now() + SYNC_DELAY));
        if !parties.are_satisfied(&written) {
            return Err(Error::NotSaved);
        }
        self.0.database.replace(next);
        for (drive, disk) in change.recruits {
            disk.standing.set(Standing::Drive);
            self.0.site_is_known.set(true);
            self.0.drives.borrow_mut().insert(drive, disk);
        }
        self.touch();
        Ok(())
    }

    async fn withdraw(&self, parties: &Parties) {
        let withdrawals = self.start_writes(&parties.principals, &self.database());
        self.finish(withdrawals).await;
    }

    /// Gives blank disks their drive ids before any proposal lists them. After a power cut, one that
    /// the proposal never reached could otherwise not be told from a drive that is away.
    async fn introduce(&self, recruits: &BTreeMap<DriveId, Rc<Disk>>) -> Result<()> {
        let label = |drive| Label { drive, site: self.0.site.get(), ..Label::default() };
        let writes = recruits.iter().map(|(&drive, disk)| self.start_write(disk, label(drive))).collect();
        let written = self.finish(writes).await;
        recruits
            .iter()
            .find(|(drive, _)| !written.contains(drive))
            .map_or(Ok(()), |(_, disk)| Err(unwritten(disk)))
    }

    /// Works out who takes part in the change that leads to `next`.
    fn gather(
        &self,
        parties: &mut Parties,
        next: &Database,
        stamp: Stamp,
        drives: &BTreeMap<DriveId, Rc<Disk>>,
    ) -> Result<()> {
        let database = self.database();
        let is_here = |drive: &DriveId| drives.get(drive).is_some_and(|disk| !disk.node.is_gone());
        let of_shape =
            |shape: &Shape| shape.subdisks.iter().map(|subdisk| subdisk.drive).collect::<BTreeSet<_>>();
        let of_volume = |database: &Database, id: VolumeId| {
            database.shape(id).map(|shape| of_shape(shape)).unwrap_or_default()
        };
        let (mut principals, mut bystanders) = (parties.essential.clone(), BTreeSet::new());
        for record in next.records().filter(|record| record.stamp == stamp) {
            let mut quorum: BTreeSet<DriveId> = match (&record.key, record.key.volume()) {
                (Key::Drive(drive), _) => {
                    let fellows =
                        next.shapes().filter(|shape| shape.touches(*drive)).flat_map(|shape| of_shape(shape));
                    fellows.chain([*drive]).collect()
                }
                (Key::Volume(id), _) if record.is_deleted() => {
                    bystanders.extend(drives.keys());
                    Some(of_volume(&database, *id)).filter(|own| own.iter().any(is_here)).unwrap_or_default()
                }
                (_, Some(id)) => {
                    bystanders.extend(of_volume(&database, id));
                    of_volume(next, id)
                }
                (key, None) => {
                    let of_site = drives.iter().filter(|(_, disk)| Some(disk.label().site) == key.site());
                    let carriers: BTreeSet<DriveId> =
                        of_site.map(|(drive, _)| *drive).filter(is_here).collect();
                    bystanders.extend(&carriers);
                    parties.quorums.extend(Some(carriers).filter(|carriers| !carriers.is_empty()));
                    continue;
                }
            };
            if quorum.is_empty() {
                continue;
            }
            quorum.retain(is_here);
            // A drive that was put out may well hang, and holds nothing that the others lack.
            let is_sound = |drive: &DriveId| next.drive(*drive).is_some_and(|record| !record.failed);
            if quorum.iter().any(is_sound) {
                bystanders.extend(quorum.extract_if(.., |drive| !is_sound(drive)));
            }
            if quorum.is_empty() {
                return Err(Error::NotSaved);
            }
            principals.extend(&quorum);
            parties.quorums.push(quorum);
        }
        let disks = |set: BTreeSet<DriveId>| {
            set.into_iter().filter_map(|drive| Some((drive, drives.get(&drive)?.clone()))).collect()
        };
        bystanders.retain(|drive| is_here(drive) && !principals.contains(drive));
        (parties.principals, parties.bystanders) = (disks(principals), disks(bystanders));
        if parties.essential.iter().all(|drive| parties.principals.contains_key(drive)) {
            Ok(())
        } else {
            Err(Error::NotSaved)
        }
    }

    /// The label that `disk` should have, as the holder of `drive`.
    fn label_for(
        &self,
        disk: &Disk,
        drive: DriveId,
        database: &Database,
        proposal: Option<Proposal>,
    ) -> Label {
        let earlier = disk.label();
        let site = if earlier.drive == drive { earlier.site } else { self.0.site.get() };
        let records = database.carried_by(drive, site);
        let mut label = Label { drive, site, serial: disk.serial(), claims: Vec::new(), records, proposal };
        label.claims = claims(&label, &earlier.claims, disk.sequence.get());
        label
    }

    fn start_write(&self, disk: &Rc<Disk>, label: Label) -> Write {
        let (manager, failed_before) = (self.clone(), disk.label_error.get().is_some());
        let (write, subject) = (disk.write_label(&self.0.runtime, label), disk.clone());
        let reported = self.0.runtime.spawn(async move {
            write.await.inspect_err(|error| {
                if !failed_before && !subject.node.is_gone() {
                    manager.report(
                        Severity::Error,
                        format!("disk {}: its label could not be written: {error}", subject.title()),
                    );
                }
            })
        });
        (disk.clone(), reported)
    }

    fn start_writes(&self, disks: &BTreeMap<DriveId, Rc<Disk>>, database: &Database) -> Vec<Write> {
        disks
            .iter()
            .map(|(&drive, disk)| self.start_write(disk, self.label_for(disk, drive, database, None)))
            .collect()
    }

    /// The drives that were written.
    async fn finish(&self, writes: Vec<Write>) -> BTreeSet<DriveId> {
        let mut written = BTreeSet::new();
        for (disk, write) in writes {
            if write.await.is_ok() {
                written.insert(disk.label().drive);
            }
        }
        written
    }

    /// Leaves slow writes to finish by themselves, once there are `enough` that have.
    async fn finish_briefly(
        &self,
        writes: Vec<Write>,
        written: &mut BTreeSet<DriveId>,
        enough: impl Fn(&BTreeSet<DriveId>) -> bool,
    ) {
        let (deadline, mut slow) = (self.0.runtime.now() + BYSTANDER_PATIENCE, Vec::new());
        for (disk, mut write) in writes {
            match self.0.runtime.until(deadline, &mut write).await {
                Some(result) => written.extend(result.ok().map(|()| disk.label().drive)),
                None => slow.push((disk, write)),
            }
        }
        if !enough(written) {
            written.append(&mut self.finish(slow).await);
        }
    }

    /// Starts rewriting every label that is behind the database or damaged.
    pub(crate) fn start_sync(&self) -> Vec<Write> {
        self.0.labels_due.set(None);
        self.update_rosters();
        let (database, drives) = (self.database(), self.0.drives.borrow());
        let writable =
            drives.iter().filter(|(_, disk)| !disk.info().read_only && disk.label_error.get().is_none());
        let stale = writable.filter_map(|(&drive, disk)| {
            let label = self.label_for(disk, drive, &database, None);
            (label != *disk.label() || disk.slots.get().need_healing).then(|| self.start_write(disk, label))
        });
        stale.collect()
    }

    /// Brings every label up to date. A slow drive is waited for only if a volume depends on that.
    pub(crate) async fn sync_labels(&self) {
        let labels = self.0.labels.acquire(1).await;
        let is_awaited = |(disk, _): &Write| {
            let (database, label) = (self.database(), disk.label());
            let mut subdisks = database
                .shapes()
                .flat_map(|shape| shape.subdisks.iter().map(move |subdisk| (shape, subdisk)));
            subdisks.any(|(shape, subdisk)| {
                subdisk.drive == label.drive
                    && subdisk.claims().all(|claim| label.claims.contains(&claim))
                    && !disk.grants(shape, subdisk)
            })
        };
        let (awaited, others) = self.start_sync().into_iter().partition(is_awaited);
        drop(labels);
        self.finish_briefly(others, &mut BTreeSet::new(), |_| true).await;
        self.finish(awaited).await;
    }

    /// Tries again the labels that could not be written. Their drives may still be serving, with
    /// old keys and exports.
    pub(crate) async fn retry_labels(&self) {
        if self.0.labels_are_retried.replace(true) {
            return;
        }
        let labels = self.0.labels.acquire(1).await;
        let mut drives = self.0.drives.borrow().clone();
        drives.retain(|_, disk| disk.label_error.get().is_some() && !disk.info().read_only);
        let writes = self.start_writes(&drives, &self.database());
        drop(labels);
        if !self.finish(writes).await.is_empty() {
            self.wake_supervisor();
        }
        self.0.labels_are_retried.set(false);
    }

    /// Notes each volume in the roster of every appliance whose drives it uses.
    fn update_rosters(&self) {
        let mut stale = BTreeMap::new();
        let database = self.database();
        for shape in database.shapes() {
            let Some(volume) = database.volume(shape.layout.id).filter(|volume| volume.parent.is_none())
            else {
                continue;
            };
            let local =
                shape.drives().any(|drive| database.drive(drive).is_some_and(|record| !record.remote));
            let value =
                Value::Roster { name: volume.name.clone(), size_bytes: shape.layout.size_bytes, local };
            for disk in shape.drives().filter_map(|drive| self.holder(drive)) {
                let key = Key::Roster(disk.label().site, shape.layout.id);
                if database.get(&key) != Some(&value) {
                    stale.insert(key, value.clone());
                }
            }
        }
        drop(database);
        self.amend(stale);
    }

    /// Changes records in memory only, for the next sync to write. The caller holds the label lock.
    pub(crate) fn amend(&self, values: impl IntoIterator<Item = (Key, Value)>) {
        for (key, value) in values {
            let record = Rc::new(Record { stamp: self.stamp_over([&key]), key, value });
            self.0.database.borrow_mut().merge(&record);
        }
    }
}

fn unwritten(disk: &Disk) -> Error {
    Error::DiskIo { disk: disk.name.clone(), error: disk.label_error.get().unwrap_or(IoError::Gone) }
}

/// Dates the extents that `change` adds, and notes whose they are.
fn grant(change: &mut Change, drives: &BTreeMap<DriveId, Rc<Disk>>, granting: &mut BTreeSet<DriveId>) {
    for value in change.values.values_mut() {
        let Value::Shape(shape) = value else { continue };
        for subdisk in &mut Rc::make_mut(shape).subdisks {
            for extent in subdisk.extents.iter_mut().filter(|extent| extent.granted == UNGRANTED) {
                extent.granted = drives.get(&subdisk.drive).map_or(0, |disk| disk.sequence.get() + 1);
                granting.insert(subdisk.drive);
            }
        }
    }
}
