//! What the snapshots look like from outside.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_manager::{Event, Result, Severity};

use super::{Active, SnapshotKeeper};
use crate::{Mark, Snapshot, Snapshots, Usage};

pub struct SnapshotView {
    pub volume: String,
    pub snapshot: Rc<Snapshot>,
    pub held_bytes: u64,
    /// Shared by all of the volume's snapshots.
    pub room: Usage,
}

pub(super) fn low_room(volume: &str, room: Usage) -> String {
    let percent = room.used_bytes / (room.capacity_bytes / 100).max(1);
    format!(
        "volume {volume}: the room for snapshots is {}% full, and the oldest is lost when it runs out; delete \
         one, or run `snapshot grow`",
        percent.min(100)
    )
}

impl SnapshotKeeper {
    pub fn names(&self) -> Vec<String> {
        self.each().map(|(_, snapshot)| snapshot.name.clone()).collect()
    }

    async fn describe(&self, active: &Active, snapshot: Rc<Snapshot>) -> SnapshotView {
        let held = if snapshot.is_lost() { None } else { active.snapshots.held_bytes(&snapshot).await.ok() };
        SnapshotView {
            volume: self.0.manager.volume_name(active.id).unwrap_or_default(),
            held_bytes: held.unwrap_or(0),
            room: active.snapshots.usage().unwrap_or_default(),
            snapshot,
        }
    }

    pub async fn view(&self, name: &str) -> Result<SnapshotView> {
        let (active, snapshot) = self.find(name)?;
        Ok(self.describe(&active, snapshot).await)
    }

    pub async fn views(&self) -> Vec<SnapshotView> {
        let mut views = Vec::new();
        for (active, snapshot) in self.each() {
            views.push(self.describe(&active, snapshot).await);
        }
        views
    }

    pub fn problems(&self) -> Vec<Event> {
        let mut problems = Vec::new();
        let mut add = |severity, text| problems.push(Event { severity, text });
        for active in self.running() {
            let name = self.0.manager.volume_name(active.id).unwrap_or_default();
            if let Some(room) = active.snapshots.usage().filter(Snapshots::is_low) {
                add(Severity::Warning, low_room(&name, room));
            }
            if matches!(active.snapshots.mark(), Mark::RollingBack(_)) {
                add(
                    Severity::Error,
                    format!(
                        "volume {name} serves nothing until its rollback is finished, or given up with `snapshot clear {name}`"
                    ),
                );
            }
            for snapshot in active.snapshots.known().iter().filter(|snapshot| snapshot.is_lost()) {
                add(
                    Severity::Warning,
                    format!("snapshot {0} is lost; run `snapshot delete {0}`", snapshot.name),
                );
            }
        }
        problems
    }
}
