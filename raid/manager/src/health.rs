//! What is wrong: as a list for `status`, and as events when it changes.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use crate::disk::{Disk, Standing};
use crate::names::name_clash;
use crate::volume::Volume;
use crate::{Event, Manager, Severity, VolumeState};

impl Manager {
    /// Everything that needs attention, worst first. Empty when all is well.
    pub fn problems(&self) -> Vec<Event> {
        let mut problems = Vec::new();
        let mut add = |severity, text| problems.push(Event { severity, text });
        for volume in self.all_volumes() {
            let (name, state, status) = (volume.name(), self.volume_state(&volume), volume.native.status());
            let stopped = self
                .database()
                .volume(volume.parent.unwrap_or(volume.id))
                .is_some_and(|record| record.stopped);
            match (state, status.state) {
                _ if stopped => {}
                (VolumeState::Offline | VolumeState::Conflict, _) => {
                    add(Severity::Error, self.state_text(&volume, state))
                }
                (VolumeState::Degraded | VolumeState::Rebuilding, _) => {
                    add(Severity::Warning, self.state_text(&volume, state))
                }
                (VolumeState::Locked, cairn_native::State::Degraded) => {
                    add(Severity::Warning, format!("volume {name} is locked and degraded"))
                }
                _ => {}
            }
            if status.unrecoverable > 0 {
                add(
                    Severity::Error,
                    format!(
                        "volume {name} has {} blocks that cannot be recovered; `volume show` lists them",
                        status.unrecoverable
                    ),
                );
            }
            let recorded = self.recorded_name(volume.id);
            if volume.parent.is_none() && recorded != name {
                add(Severity::Warning, name_clash(&recorded, &name));
            }
        }
        for drive in self.missing_drives() {
            add(Severity::Warning, format!("{} is missing", self.drive_title(drive)));
        }
        self.address_clashes().into_iter().for_each(|text| add(Severity::Warning, text));
        problems.extend(self.all_disks().iter().filter_map(|disk| self.disk_problem(disk)));
        problems.sort_by_key(|problem| core::cmp::Reverse(problem.severity));
        problems
    }

    pub(crate) fn disk_problem(&self, disk: &Disk) -> Option<Event> {
        let (name, contents) = (&disk.name, || self.contents(disk));
        let (severity, text) = match disk.standing.get() {
            Standing::Clone => (
                Severity::Warning,
                format!(
                    "is a clone: it holds {}, and is not used; `disk relabel {name}` empties it",
                    contents()
                ),
            ),
            Standing::Diverged => (
                Severity::Error,
                format!(
                    "holds {}, and is not used; boot without the other half to read it, or run `disk erase {name}`",
                    contents()
                ),
            ),
            Standing::Overwritten => (
                Severity::Warning,
                format!("holds {}, and is not used; `disk revive {name}` takes it back", contents()),
            ),
            Standing::Newer(_) | Standing::Wreckage | Standing::Unreadable => {
                (Severity::Warning, format!("holds {}, and is left alone", contents()))
            }
            _ if disk.drive.health().failing == Some(true) => {
                (Severity::Error, "says that it is failing; replace it".into())
            }
            _ if self.disk_state(disk) == crate::DiskState::Failed => {
                (Severity::Warning, "has failed, or was put out".into())
            }
            _ => return None,
        };
        Some(Event { severity, text: format!("disk {} {text}", disk.title()) })
    }

    pub(crate) fn check_health(&self) {
        for disk in self.all_disks().iter().filter(|disk| disk.drive.health().failing == Some(true)) {
            if !disk.warned_of_health.replace(true) {
                self.report(
                    Severity::Error,
                    format!("disk {} says that it is failing; replace it", disk.title()),
                );
            }
        }
    }

    /// Reports the clones and address clashes that are new.
    pub(crate) fn announce_problems(&self) {
        let clones =
            self.all_disks().into_iter().filter(|disk| self.disk_state(disk) == crate::DiskState::Clone);
        let texts: BTreeSet<String> = clones
            .filter_map(|disk| self.disk_problem(&disk))
            .map(|problem| problem.text)
            .chain(self.address_clashes())
            .collect();
        let known = self.0.announced.replace(texts.clone());
        texts.difference(&known).for_each(|text| self.report(Severity::Warning, text));
    }

    fn state_text(&self, volume: &Volume, state: VolumeState) -> String {
        match self.detail(volume) {
            detail if detail.is_empty() => format!("volume {} is {state}", volume.name()),
            detail if state == VolumeState::Conflict => {
                format!("volume {} is in conflict: {detail}", volume.name())
            }
            detail => format!("volume {} is {state}: {detail}", volume.name()),
        }
    }

    /// Reports a change of state. A volume that simply starts is no news.
    pub(crate) fn announce(&self, volume: &Volume) {
        let state = self.volume_state(volume);
        let is_expected = volume.is_serving() && state == VolumeState::Offline
            || (self.is_stopped(volume) || !volume.is_started()) && self.shape(volume.id).is_some();
        if is_expected || self.by_id(volume.id).is_none() {
            return volume.announced.set(None);
        }
        let before = volume.announced.replace(Some(state));
        let severity = match state {
            _ if before == Some(state) => return,
            VolumeState::Online | VolumeState::Locked
                if matches!(before, None | Some(VolumeState::Online | VolumeState::Locked)) =>
            {
                return;
            }
            VolumeState::Online | VolumeState::Locked | VolumeState::Rebuilding => Severity::Info,
            VolumeState::Degraded => Severity::Warning,
            VolumeState::Conflict | VolumeState::Offline => Severity::Error,
        };
        self.0.hooks_are_due.set(true);
        self.report(severity, self.state_text(volume, state));
    }
}
