//! The configuration in memory: the newest version of every record that any label has shown.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cmp::Reverse;

use crate::VolumeId;
use crate::label::record::{
    DriveId, DriveRecord, Key, MAX_COUNT, Record, SiteId, Stamp, Value, VolumeRecord,
};
use crate::label::{Claim, Label};
use crate::shape::Shape;

/// Older tombstones are forgotten, which bounds a label.
const MAX_TOMBSTONES: usize = 1024;
/// The clock follows no stamp beyond this, so that one forged label cannot run it to its end.
pub const MAX_CLOCK: u64 = MAX_COUNT / 2;

pub struct RosterEntry<'a> {
    pub id: VolumeId,
    pub name: &'a str,
    pub size_bytes: u64,
    pub local: bool,
}

#[derive(Clone, Default)]
pub struct Database {
    records: BTreeMap<Key, Rc<Record>>,
    /// The latest time of any stamp seen.
    pub clock: u64,
}

impl Database {
    /// Whether `record` is newer than what was known.
    pub fn merge(&mut self, record: &Rc<Record>) -> bool {
        if record.stamp.time <= MAX_CLOCK {
            self.clock = self.clock.max(record.stamp.time);
        }
        let is_newer = self.records.get(&record.key).is_none_or(|known| record.rank() > known.rank());
        if is_newer {
            self.records.insert(record.key.clone(), record.clone());
        }
        is_newer
    }

    pub fn merge_all<'a>(&mut self, records: impl IntoIterator<Item = &'a Rc<Record>>) {
        for record in records {
            self.merge(record);
        }
    }

    pub fn record(&self, key: &Key) -> Option<&Rc<Record>> {
        self.records.get(key)
    }

    /// `None` for a tombstone too.
    pub fn get(&self, key: &Key) -> Option<&Value> {
        self.record(key).filter(|record| !record.is_deleted()).map(|record| &record.value)
    }

    /// Every record but the tombstones.
    pub fn live(&self) -> impl Iterator<Item = (&Key, &Value)> {
        self.records.values().filter(|record| !record.is_deleted()).map(|record| (&record.key, &record.value))
    }

    pub fn records(&self) -> impl Iterator<Item = &Rc<Record>> {
        self.records.values()
    }

    pub fn has_stamp(&self, stamp: Stamp) -> bool {
        self.records.values().any(|record| record.stamp == stamp)
    }

    /// Drops records without leaving tombstones.
    pub fn forget(&mut self, unwanted: impl Fn(&Key) -> bool) {
        self.records.retain(|key, _| !unwanted(key));
    }

    pub fn drive(&self, id: DriveId) -> Option<&DriveRecord> {
        if let Some(Value::Drive(drive)) = self.get(&Key::Drive(id)) { Some(drive) } else { None }
    }

    pub fn drives(&self) -> impl Iterator<Item = (DriveId, &DriveRecord)> {
        self.records.values().map_while(|record| match (&record.key, &record.value) {
            (Key::Drive(id), Value::Drive(drive)) => Some((*id, drive)),
            _ => None,
        })
    }

    pub fn volume(&self, id: VolumeId) -> Option<&VolumeRecord> {
        if let Some(Value::Volume(volume)) = self.get(&Key::Volume(id)) { Some(volume) } else { None }
    }

    pub fn shape(&self, id: VolumeId) -> Option<&Rc<Shape>> {
        self.record(&Key::Shape(id))?.shape()
    }

    pub fn shapes(&self) -> impl Iterator<Item = &Rc<Shape>> {
        self.records.range(Key::Shape([0; 16])..).map_while(|(_, record)| record.shape())
    }

    /// The volumes that `site` remembers.
    pub fn roster(&self, site: SiteId) -> impl Iterator<Item = RosterEntry<'_>> {
        let records = self.records.range(Key::Roster(site, [0; 16])..=Key::Roster(site, [u8::MAX; 16]));
        records.filter_map(|(key, record)| match (key, &record.value) {
            (&Key::Roster(_, id), &Value::Roster { ref name, size_bytes, local }) => {
                Some(RosterEntry { id, name, size_bytes, local })
            }
            _ => None,
        })
    }

    /// Drops what belonged to deleted volumes, drives that nothing refers to, and old tombstones.
    pub fn sweep(&mut self, present: &BTreeSet<DriveId>) {
        let is_deleted =
            |id: VolumeId| self.record(&Key::Volume(id)).is_some_and(|record| record.is_deleted());
        let mut dead = BTreeSet::new();
        for record in self.records.values() {
            let (Key::Volume(id), value) = (&record.key, &record.value) else { continue };
            if record.is_deleted()
                || matches!(value, Value::Volume(volume) if volume.parent.is_some_and(is_deleted))
            {
                dead.insert(*id);
            }
        }
        self.records.retain(|key, record| match key {
            Key::Volume(id) => record.is_deleted() || !dead.contains(id),
            Key::Roster(_, id) => !dead.contains(id),
            _ => key.volume().is_none_or(|id| !dead.contains(&id)),
        });
        let wanted: BTreeSet<DriveId> =
            self.shapes().flat_map(|shape| &shape.subdisks).map(|subdisk| subdisk.drive).collect();
        self.forget(|key| matches!(key, Key::Drive(id) if !present.contains(id) && !wanted.contains(id)));
        let mut tombstones: Vec<Rc<Record>> =
            self.records.values().filter(|record| record.is_deleted()).cloned().collect();
        if tombstones.len() > MAX_TOMBSTONES {
            // Those of volumes matter most, and a stream of other deletions must not push them out.
            tombstones.sort_by_key(|record| (!matches!(record.key, Key::Volume(_)), Reverse(record.stamp)));
            let others = tombstones
                .split_off(tombstones.partition_point(|record| matches!(record.key, Key::Volume(_))));
            for record in [tombstones, others].iter().flat_map(|kind| kind.iter().skip(MAX_TOMBSTONES / 2)) {
                self.records.remove(&record.key);
            }
        }
    }

    /// The records that belong in the label of `drive`. None if it is not a drive.
    pub fn carried_by(&self, drive: DriveId, site: SiteId) -> Vec<Rc<Record>> {
        if self.drive(drive).is_none() {
            return Vec::new();
        }
        let shapes: Vec<&Rc<Shape>> = self.shapes().filter(|shape| shape.touches(drive)).collect();
        let volumes: BTreeSet<VolumeId> = shapes.iter().map(|shape| shape.layout.id).collect();
        let fellows: BTreeSet<DriveId> =
            shapes.iter().flat_map(|shape| &shape.subdisks).map(|subdisk| subdisk.drive).collect();
        let carried = self.records.values().filter(|record| match &record.key {
            Key::Drive(id) => *id == drive || fellows.contains(id),
            Key::Volume(_) if record.is_deleted() => true,
            key => key.site() == Some(site) || key.volume().is_some_and(|id| volumes.contains(&id)),
        });
        carried.cloned().collect()
    }
}

/// The claims of `label`, given `earlier` ones of the label with number `sequence`.
///
/// A shape alone earns no space, because an old one may turn up after its space was given to
/// another volume. The drive must have claimed the space already, or not yet have heard of it.
pub fn claims(label: &Label, earlier: &[Claim], sequence: u64) -> Vec<Claim> {
    let records = label.records.iter().chain(label.proposal.iter().flat_map(|proposal| &proposal.records));
    let subdisks = records.filter_map(|record| record.shape()).flat_map(|shape| &shape.subdisks);
    let (mut kept, mut fresh) = (BTreeSet::new(), Vec::new());
    for subdisk in subdisks.filter(|subdisk| subdisk.drive == label.drive) {
        for (claim, extent) in subdisk.claims().zip(&subdisk.extents) {
            if earlier.binary_search(&claim).is_ok() {
                kept.insert(claim);
            } else if extent.granted > sequence {
                fresh.push(claim);
            }
        }
    }
    for claim in fresh {
        if kept.iter().all(|other| other.member == claim.member || !other.span.overlaps(claim.span)) {
            kept.insert(claim);
        }
    }
    kept.into_iter().collect()
}
