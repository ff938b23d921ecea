//! Disks that come and go, and merging their labels into the database.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cmp::Reverse;

use cairn_block::BLOCK;
use cairn_engine::{Drive, Node};

use crate::disk::{Disk, Standing};
use crate::divergence::diverges;
use crate::label::record::{DriveId, Keeper, Key, SiteId, Value};
use crate::label::slots::{self, MIN_DISK_BYTES};
use crate::label::{Label, Proposal};
use crate::manager::Phase;
use crate::multipath::Multipath;
use crate::{MAX_DISKS, Manager, Severity};

impl Manager {
    /// Takes a disk at any time. The manager notices by itself when it is gone.
    pub fn add_disk(&self, disk: Box<dyn cairn_block::Disk>) {
        self.drop_departed();
        let (info, runtime) = (disk.info(), &self.0.runtime);
        if self.0.disks.borrow().len() + self.0.unsorted.get() >= MAX_DISKS {
            return self
                .report(Severity::Error, format!("a disk was left out: the limit is {MAX_DISKS} disks"));
        }
        if info.unique_id.is_empty() {
            return self.register(Drive::new(runtime, disk), None);
        }
        let paths = Multipath::new(disk);
        let drive = Drive::new(runtime, Box::new(paths.clone()));
        let resembles = |disk: &Rc<Disk>| disk.paths.as_ref().is_some_and(|paths| paths.resembles(&info));
        let Some(twin) = self.all_disks().into_iter().find(resembles) else {
            return self.register(drive, Some(paths));
        };
        self.0.unsorted.update(|count| count + 1);
        let manager = self.clone();
        runtime.detach(async move {
            let same = manager.reads_alike(&twin, Rc::new(drive.clone())).await;
            match twin.paths.as_ref().filter(|_| same).map(|known| known.join(&paths)) {
                Some(true) => {
                    manager.report(Severity::Info, format!("disk {} has another path", twin.title()))
                }
                Some(false) => manager.report(
                    Severity::Warning,
                    format!(
                        "disk {} has another path, which takes smaller transfers and is not used",
                        twin.title()
                    ),
                ),
                None => manager.register(drive, Some(paths)),
            }
            manager.0.unsorted.update(|count| count - 1);
            manager.0.signal.notify();
        });
    }

    /// Some disks share an identifier by mistake, so the start of the disk must agree as well. The
    /// read through the known path also shows that the disk has not been away meanwhile.
    async fn reads_alike(&self, known: &Disk, other: Node) -> bool {
        let _slots = known.slots_lock.acquire(1).await;
        let mut offsets = Vec::from([0]);
        if other.size() >= MIN_DISK_BYTES {
            offsets.extend((0..2).map(|slot| slots::copies(other.size(), slot)[0]));
        }
        for offset in offsets {
            let theirs = other.read_bytes(&self.0.runtime, offset, BLOCK).await;
            if theirs.is_err() || theirs != known.node.read_bytes(&self.0.runtime, offset, BLOCK).await {
                return false;
            }
        }
        true
    }

    fn register(&self, drive: Drive, paths: Option<Multipath>) {
        self.drop_departed();
        let name = self.new_disk_name(drive.info().bus);
        let disk = Rc::new(Disk::new(&self.0.runtime, self.next_number(), name, drive, paths));
        self.0.disks.borrow_mut().push(disk.clone());
        if self.0.phase.get() == Phase::Running {
            self.report(Severity::Info, format!("disk {} was attached", disk.title()));
        }
        let manager = self.clone();
        self.0.runtime.detach(async move { manager.scan(&disk).await });
    }

    pub(crate) async fn scan(&self, disk: &Disk) {
        let share = |label: &mut Label| {
            let (database, mut interned) = (self.database(), self.0.interned.borrow_mut());
            for record in label.records_mut() {
                *record = match database.record(&record.key).filter(|known| known.stamp == record.stamp) {
                    Some(known) => known.clone(),
                    None => {
                        interned.entry((record.key.clone(), record.stamp)).or_insert(record.clone()).clone()
                    }
                };
            }
        };
        let before = disk.standing.get();
        disk.scan(&self.0.runtime, &self.0.scan_heap, share).await;
        if let Some(problem) =
            self.disk_problem(disk).filter(|_| disk.standing.get() != before && !disk.node.is_gone())
        {
            self.report(problem.severity, problem.text);
        }
        self.0.hooks_are_due.set(true);
        self.wake_supervisor();
    }

    pub(crate) fn is_scanning(&self) -> bool {
        self.0.unsorted.get() > 0
            || self.0.disks.borrow().iter().any(|disk| disk.standing.get() == Standing::Scanning)
    }

    pub(crate) fn drop_departed(&self) {
        let departed: Vec<Rc<Disk>> =
            self.0.disks.borrow_mut().extract_if(.., |disk| disk.node.is_gone()).collect();
        for disk in departed {
            let was_drive =
                self.drive_of(&disk).inspect(|drive| drop(self.0.drives.borrow_mut().remove(drive)));
            self.report(
                if was_drive.is_some() { Severity::Warning } else { Severity::Info },
                format!("disk {} is gone", disk.title()),
            );
            // A disk that came back before it was missed has passed for its own clone.
            for same in self.all_disks().into_iter().filter(|other| other.standing.get() == Standing::Clone) {
                if Some(same.label().drive) == was_drive
                    && !disk.serial().is_empty()
                    && same.serial() == disk.serial()
                {
                    let manager = self.clone();
                    self.0.runtime.detach(async move { manager.scan(&same).await });
                }
            }
            self.0.hooks_are_due.set(true);
            self.wake_supervisor();
        }
    }

    fn arrivals(&self) -> Vec<Rc<Disk>> {
        self.all_disks().into_iter().filter(|disk| disk.standing.get() == Standing::Arrived).collect()
    }

    /// Whether the labels that have been read tell of a local drive or a volume that has not.
    pub(crate) fn misses_drives(&self) -> bool {
        let labels: Vec<Rc<Label>> = self.arrivals().iter().map(|disk| disk.label()).collect();
        let mut database = self.database().clone();
        database.merge_all(labels.iter().flat_map(|label| &label.records));
        let present: BTreeSet<DriveId> = labels.iter().map(|label| label.drive).collect();
        database.sweep(&present);
        let is_awaited = |drive: DriveId| {
            !present.contains(&drive)
                && database.drive(drive).is_none_or(|record| !record.remote && !record.failed)
        };
        let remembers_more = |site: SiteId| {
            database.roster(site).any(|entry| entry.local && database.shape(entry.id).is_none())
        };
        let proposed = labels.iter().flat_map(|label| &label.proposal).flat_map(|proposal| &proposal.drives);
        database.shapes().flat_map(|shape| shape.drives()).chain(proposed.copied()).any(is_awaited)
            || self.home_site(&labels).is_some_and(remembers_more)
    }

    /// The appliance with the most drives among `labels`, or else the one with the newest setting.
    fn home_site(&self, labels: &[Rc<Label>]) -> Option<SiteId> {
        let mut sites = BTreeMap::new();
        for label in labels {
            let settings = label.records.iter().filter(|record| matches!(record.key, Key::Setting(..)));
            let (drives, newest) = sites.entry(label.site).or_insert((0, None));
            (*drives, *newest) = (*drives + 1, settings.map(|record| record.stamp).max().max(*newest));
        }
        sites.into_iter().max_by_key(|&(_, weight)| weight).map(|(site, _)| site)
    }

    /// Takes the labels that have been read into the database, and brings all labels up to date.
    pub(crate) async fn absorb(&self) {
        if self.arrivals().is_empty() {
            return;
        }
        let labels = self.0.labels.acquire(1).await;
        let admitted = self.admit();
        self.merge(&admitted);
        self.0.interned.take();
        let mut withdrawals = Vec::new();
        for disk in admitted {
            let drive = disk.label().drive;
            let Some(mut record) = self.database().drive(drive).cloned() else {
                // It was to become a drive in a change that never happened.
                self.0.drives.borrow_mut().remove(&drive);
                disk.standing.set(Standing::Unlabelled);
                if !disk.label().is_empty() {
                    let label = Label { drive, site: disk.label().site, ..Label::default() };
                    withdrawals.push(disk.write_label(&self.0.runtime, label));
                }
                continue;
            };
            let now = (disk.serial(), disk.info().size_bytes, disk.info().remote);
            if (&record.serial, record.size_bytes, record.remote) != (&now.0, now.1, now.2) {
                (record.serial, record.size_bytes, record.remote) = now;
                self.amend([(Key::Drive(drive), Value::Drive(record))]);
            }
            if disk.slots.get().need_healing && !disk.info().read_only {
                self.note_label_repair(&disk);
            }
        }
        self.settle_site();
        drop(labels);
        self.sync_labels().await;
        for withdrawal in withdrawals {
            // If this fails, the same is decided again at the next boot.
            let _ = withdrawal.await;
        }
        self.0.hooks_are_due.set(true);
        self.touch();
    }

    /// Makes each arrival the holder of its drive, or a clone if a better one is here: the one that
    /// was here first, or else the disk that the label was written to, or else one that has not been
    /// emptied, or else the newer.
    fn admit(&self) -> Vec<Rc<Disk>> {
        let (mut arrivals, mut seen) = (self.arrivals(), BTreeSet::new());
        arrivals.sort_by_key(|disk| {
            (
                disk.label().serial != disk.serial(),
                disk.label().claims.is_empty(),
                Reverse(disk.sequence.get()),
            )
        });
        let is_clone = |disk: &mut Rc<Disk>| {
            self.holder(disk.label().drive).is_some() || !seen.insert(disk.label().drive)
        };
        arrivals.extract_if(.., is_clone).for_each(|clone| clone.standing.set(Standing::Clone));
        self.set_aside_diverged(&mut arrivals);
        for disk in &arrivals {
            disk.standing.set(Standing::Drive);
            self.0.drives.borrow_mut().insert(disk.label().drive, disk.clone());
        }
        arrivals
    }

    fn merge(&self, admitted: &[Rc<Disk>]) {
        let labels: Vec<Rc<Label>> = admitted.iter().map(|disk| disk.label()).collect();
        let mut database = self.database().clone();
        database.merge_all(labels.iter().flat_map(|label| &label.records));
        // A proposal stands if it was committed somewhere, or may have been on a drive that is away.
        let lacks = |drive: &DriveId, proposal: &Proposal| {
            self.holder(*drive).is_some_and(|disk| {
                disk.label().proposal.as_ref().is_none_or(|own| own.stamp != proposal.stamp)
            })
        };
        let stands = |proposal: &&Proposal| {
            database.has_stamp(proposal.stamp) || !proposal.drives.iter().any(|drive| lacks(drive, proposal))
        };
        let standing: Vec<&Proposal> =
            labels.iter().filter_map(|label| label.proposal.as_ref()).filter(stands).collect();
        for record in standing.iter().flat_map(|proposal| &proposal.records) {
            // Otherwise the other drives dropped the proposal, and have since gone another way.
            if !diverges(&database, record) {
                database.merge(record);
            }
        }
        let spared = self.undeletions(&database, &labels);
        self.0.database.replace(database);
        self.amend(spared);
        self.0.database.borrow_mut().sweep(&self.0.drives.borrow().keys().copied().collect());
    }

    /// An appliance with no drives of its own takes the settings of the first local ones to arrive.
    /// Settings made before then are kept.
    fn settle_site(&self) {
        let local: Vec<Rc<Label>> = self
            .0
            .drives
            .borrow()
            .values()
            .filter(|disk| !disk.info().remote)
            .map(|disk| disk.label())
            .collect();
        let Some(site) = self.home_site(&local).filter(|_| !self.0.site_is_known.get()) else { return };
        self.0.site_is_known.set(true);
        let former = self.0.site.replace(site);
        let moved = |(key, value): (&Key, &Value)| match *key {
            Key::Setting(of, ref name) if of == former => {
                Some((Key::Setting(site, name.clone()), value.clone()))
            }
            Key::Export(Keeper::Site(of), id, kind) if of == former => {
                Some((Key::Export(Keeper::Site(site), id, kind), value.clone()))
            }
            _ => None,
        };
        let moved: Vec<(Key, Value)> = self.database().live().filter_map(moved).collect();
        self.amend(moved);
    }

    /// Renews the record of each volume that was written to while a drive was away, so that it
    /// outranks a deletion made on that drive in another machine.
    pub(crate) async fn vouch_for_lone_volumes(&self) {
        let _labels = self.0.labels.acquire(1).await;
        for volume in self.all_volumes().iter().filter(|volume| volume.was_written()) {
            let is_lone = self.shape(volume.id).is_some_and(|shape| {
                shape.subdisks.iter().any(|subdisk| self.holder(subdisk.drive).is_none())
            });
            for member in self.family(volume.id).iter().filter(|_| is_lone) {
                let record = self.database().volume(member.id).cloned();
                self.amend(record.map(|record| (Key::Volume(member.id), Value::Volume(record))));
            }
        }
    }
}
