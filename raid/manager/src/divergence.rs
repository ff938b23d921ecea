//! Drives that were changed apart, in ways that cannot be merged without losing data.
//!
//! Merging keeps one shape for each volume, and frees the subdisks that it lacks. That is right if the
//! winner descends from the loser. If it does not, those subdisks may hold the only copy of some
//! writes, so their disks are left alone until the administrator chooses.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_native::MemberState;

use crate::database::Database;
use crate::disk::{Disk, Standing};
use crate::label::Label;
use crate::label::record::{DriveId, Key, MAX_COUNT, Record, Stamp, Value};
use crate::shape::{Role, Shape};
use crate::volume::Volume;
use crate::{Manager, Severity, VolumeId};

/// A shape that is older than all of these is taken for an ancestor.
const MAX_ANCESTORS: usize = 32;

/// Notes that `shape` replaces the one in `parent`.
pub fn descend(shape: &mut Shape, parent: &Record) {
    shape.ancestors = parent.shape().map(|it| it.ancestors.clone()).unwrap_or_default();
    shape.ancestors.push(parent.stamp);
    shape.ancestors.drain(..shape.ancestors.len().saturating_sub(MAX_ANCESTORS));
}

/// Whether `record` is a shape, and merging it would drop a subdisk that the winner never knew to be newer.
pub fn diverges(database: &Database, record: &Record) -> bool {
    let Some(known) = database.record(&record.key).filter(|known| known.stamp != record.stamp) else {
        return false;
    };
    let (winner, loser) = if record.rank() > known.rank() { (record, &**known) } else { (&**known, record) };
    let Some((kept, dropped)) = winner.shape().zip(loser.shape()) else { return false };
    database.volume(kept.layout.id).is_some()
        && kept.ancestors.first().is_some_and(|oldest| oldest.time < loser.stamp.time)
        && !kept.ancestors.contains(&loser.stamp)
        && dropped.subdisks.iter().any(|subdisk| subdisk.role != Role::Retired && !kept.has(subdisk.member))
}

fn find<'a>(label: &'a Label, key: &Key) -> Option<&'a Rc<Record>> {
    label.records.iter().find(|record| record.key == *key)
}

impl Manager {
    /// Sets aside the `arrivals` that diverge from what is here, and then from the newest of the rest.
    pub(crate) fn set_aside_diverged(&self, arrivals: &mut Vec<Rc<Disk>>) {
        let set_aside = |arrivals: &mut Vec<Rc<Disk>>, database: &Database| {
            let is_diverged =
                |disk: &mut Rc<Disk>| disk.label().records.iter().any(|record| diverges(database, record));
            arrivals.extract_if(.., is_diverged).for_each(|disk| disk.standing.set(Standing::Diverged));
        };
        arrivals.iter().for_each(|disk| self.defend_members(&disk.label()));
        let mut database = self.database().clone();
        set_aside(arrivals, &database);
        arrivals.iter().for_each(|disk| database.merge_all(&disk.label().records));
        set_aside(arrivals, &database);
    }

    /// A member that clients have been writing to is not dropped by a shape from elsewhere. The shape
    /// here is renewed, so that it either wins or diverges.
    fn defend_members(&self, label: &Label) {
        for theirs in &label.records {
            let Some(shape) = theirs.shape() else { continue };
            let ours =
                self.database().record(&theirs.key).filter(|ours| ours.rank() < theirs.rank()).cloned();
            let Some((ours, volume)) = ours.zip(self.by_id(shape.layout.id)) else { continue };
            let drops_current = (volume.native.status().members.iter())
                .any(|member| member.state == MemberState::Current && !shape.has(member.id));
            let Some(known) = ours.shape().filter(|_| drops_current && volume.was_written()) else {
                continue;
            };
            let (mut renewed, stamp) = (Shape::clone(known), self.stamp());
            descend(&mut renewed, &ours);
            let time = stamp.time.max(ours.stamp.time.max(theirs.stamp.time) + 1).min(MAX_COUNT - 1);
            let (key, value) = (ours.key.clone(), Value::Shape(Rc::new(renewed)));
            self.0.database.borrow_mut().merge(&Rc::new(Record {
                key,
                stamp: Stamp { time, ..stamp },
                value,
            }));
        }
    }

    /// The names of the disks that were set aside for holding another shape of `volume`.
    fn rivals(&self, volume: &Volume) -> Vec<String> {
        let (disks, database) = (self.0.disks.borrow(), self.database());
        let is_rival = |disk: &&Rc<Disk>| {
            disk.standing.get() == Standing::Diverged
                && find(&disk.label(), &Key::Shape(volume.id))
                    .is_some_and(|record| diverges(&database, record))
        };
        disks.iter().filter(is_rival).map(|disk| disk.name.clone()).collect()
    }

    /// Why `volume` may not start, if it has rivals. One that was serving before they came carries on.
    pub(crate) fn divergence(&self, volume: &Volume) -> Option<String> {
        let rivals =
            Some(self.rivals(volume)).filter(|rivals| !rivals.is_empty() && !volume.has_served.get())?;
        Some(format!(
            "its halves were given different members while they were apart, and the other half is on {}; boot with one half at a time to read it, and `disk erase` the disks of the one that you do not want",
            rivals.join("+")
        ))
    }

    /// The volumes of which a disk that was set aside has a version of its own.
    pub(crate) fn diverged_volumes(&self, disk: &Disk) -> Vec<String> {
        let (label, database) = (disk.label(), self.database());
        let differs = |record: &&Rc<Record>| database.record(&record.key) != Some(record);
        let ids = label.records.iter().filter(differs).filter_map(|record| Some(record.shape()?.layout.id));
        ids.filter_map(|id| self.volume_name(id)).collect()
    }

    /// The records that undo those deletions in `merged` which should not reach the volumes here.
    pub(crate) fn undeletions(&self, merged: &Database, admitted: &[Rc<Label>]) -> Vec<(Key, Value)> {
        let database = self.database();
        let tombstone = |id: VolumeId| merged.record(&Key::Volume(id)).filter(|record| record.is_deleted());
        // A deletion that none of a volume's drives saw was made on a former member, or from a roster.
        let is_unaware = |drive: DriveId, key: &Key| {
            self.holder(drive).map(|disk| disk.label()).is_some_and(|label| {
                let mut proposed = label.proposal.iter().flat_map(|proposal| &proposal.records);
                find(&label, key).is_some_and(|record| !record.is_deleted())
                    && !proposed.any(|record| record.key == *key && record.is_deleted())
            })
        };
        let is_spared = |id: VolumeId| {
            self.by_id(id).is_some_and(|volume| volume.was_written())
                || merged
                    .shape(id)
                    .is_some_and(|it| it.drives().all(|drive| is_unaware(drive, &Key::Volume(id))))
        };
        let mut spared = Vec::new();
        for id in merged.shapes().map(|shape| shape.layout.id) {
            let (key, Some(deletion)) = (Key::Volume(id), tombstone(id)) else { continue };
            let versions = admitted.iter().filter_map(|label| find(label, &key)).chain(database.record(&key));
            let newest = versions.filter(|record| !record.is_deleted()).max_by_key(|record| record.stamp);
            let Some(Value::Volume(record)) = newest.map(|record| &record.value) else { continue };
            // A companion that was deleted along with its parent is kept along with it.
            let along = record
                .parent
                .filter(|&parent| tombstone(parent).is_some_and(|it| it.stamp == deletion.stamp));
            if !is_spared(along.unwrap_or(id)) {
                continue;
            }
            if record.parent.is_none() {
                self.report(
                    Severity::Warning,
                    format!("volume {} was deleted in its absence, but is whole or in use here, and has been kept", record.name),
                );
            }
            spared.push((key, Value::Volume(record.clone())));
        }
        spared
    }
}
