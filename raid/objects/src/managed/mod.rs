//! Snapshots and stores as the volume manager's hooks: they start and stop with their volumes, and
//! what they offer is published as volumes that can be exported.

mod snapshots;
mod stores;

use alloc::rc::Rc;
use alloc::string::ToString;

use cairn_manager::{Manager, VolumeId};

pub use snapshots::{SnapshotKeeper, SnapshotView};
pub use stores::{AttachedDisk, StoreKeeper};

use crate::{Context, Error, SnapshotError};

impl From<Error> for cairn_manager::Error {
    fn from(error: Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<SnapshotError> for cairn_manager::Error {
    fn from(error: SnapshotError) -> Self {
        Self::Other(error.to_string())
    }
}

fn context(manager: &Manager, cache_bytes: usize) -> Context {
    let clock = manager.clone();
    let millis = move || clock.wall_clock().map_or(0, |time| time.as_millis() as u64);
    Context::new(manager.runtime(), cache_bytes, Rc::new(millis))
}

/// The identity of something inside `container`, whose own is random. `number` is never used twice.
fn derive_id(container: VolumeId, number: u64) -> VolumeId {
    (u128::from_le_bytes(container) ^ (u128::from(number) * 0x9e37_79b9_7f4a_7c15)).to_le_bytes()
}

fn refusal(manager: &Manager, volume: VolumeId, problem: impl ToString) -> cairn_manager::Error {
    cairn_manager::Error::Volume {
        volume: manager.volume_name(volume).unwrap_or_default(),
        problem: problem.to_string(),
    }
}

const NOT_RUNNING: &str = "is stopped, locked or offline; `volume show` says which";
