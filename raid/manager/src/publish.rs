//! Volumes that are not native but can be listed and exported, and the disks beneath them.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::DiskInfo;
use cairn_engine::{Gateway, Node};
use cairn_foreign::Probe;

use crate::disk::{Disk, Standing};
use crate::error::within;
use crate::{DiskState, Error, MAX_VOLUMES, Manager, Result, VolumeId, VolumeState};

/// A foreign set, a partition, a snapshot or an object.
#[derive(Clone)]
pub struct Published {
    pub name: String,
    /// The same on every boot: its exports are recorded under it.
    pub id: VolumeId,
    pub gateway: Gateway,
    pub kind: &'static str,
    pub level: String,
    /// The native volume whose drives keep its exports. Otherwise they are kept with the settings.
    pub owner: Option<VolumeId>,
    pub read_only: bool,
    pub state: VolumeState,
}

/// A whole disk, for reading other systems' formats.
#[derive(Clone)]
pub struct RawDisk {
    pub name: String,
    /// Never used again, even by the same disk when it returns.
    pub number: u64,
    pub info: DiskInfo,
    pub node: Node,
    /// Empty for a Cairn drive.
    pub probe: Rc<Probe>,
    pub state: DiskState,
    pub claimed_by: Option<String>,
}

impl Manager {
    /// Adds a volume, or updates the one with its id.
    pub fn publish(&self, volume: Published) -> Result<()> {
        if self.by_id(volume.id).is_some() || self.volume_id(&volume.name).is_ok_and(|id| id != volume.id) {
            return Err(Error::NameTaken(volume.name));
        }
        let mut published = self.0.published.borrow_mut();
        match published.iter_mut().find(|known| known.id == volume.id) {
            Some(known) => *known = volume,
            None => {
                within(
                    published.len() + 1,
                    4 * MAX_VOLUMES,
                    "foreign volumes, snapshots and objects in use",
                )?;
                published.push(volume);
            }
        }
        self.touch();
        Ok(())
    }

    /// Its exports are kept for its return.
    pub fn unpublish(&self, id: VolumeId) {
        self.0.published.borrow_mut().retain(|volume| volume.id != id);
        self.touch();
    }

    pub fn published(&self, id: VolumeId) -> Option<Published> {
        self.0.published.borrow().iter().find(|volume| volume.id == id).cloned()
    }

    fn raw(&self, disk: &Disk) -> RawDisk {
        RawDisk {
            name: disk.name.clone(),
            number: disk.number,
            info: disk.info().clone(),
            node: disk.node.clone(),
            probe: disk.probe.borrow().clone(),
            state: self.disk_state(disk),
            claimed_by: disk.claimed_by.borrow().clone(),
        }
    }

    pub fn raw_disks(&self) -> Vec<RawDisk> {
        self.all_disks().iter().filter(|disk| !disk.node.is_gone()).map(|disk| self.raw(disk)).collect()
    }

    pub fn raw_disk(&self, name: &str) -> Result<RawDisk> {
        Ok(self.raw(&*self.find_disk(name)?))
    }

    /// Keeps all of `disks`, or none, from being erased or made drives. `owner` completes the
    /// sentence "It is used by".
    pub fn claim_disks(&self, owner: &str, disks: &[&str]) -> Result<()> {
        let disks = disks.iter().map(|name| self.find_disk(name)).collect::<Result<Vec<_>>>()?;
        for disk in &disks {
            if let Some(other) = disk.claimed_by.borrow().as_ref().filter(|other| *other != owner) {
                return Err(Error::disk(&disk.name, format!("is used by {other}; end that first")));
            }
            if matches!(
                disk.standing.get(),
                Standing::Scanning
                    | Standing::Arrived
                    | Standing::Drive
                    | Standing::Clone
                    | Standing::Diverged
            ) {
                return Err(Error::disk(
                    &disk.name,
                    "is a Cairn drive, or is still being read; choose another",
                ));
            }
        }
        disks.iter().for_each(|disk| drop(disk.claimed_by.replace(Some(owner.into()))));
        Ok(())
    }

    pub fn release_disks(&self, owner: &str) {
        for disk in self.all_disks() {
            disk.claimed_by.borrow_mut().take_if(|holder| holder == owner);
        }
    }

    /// Looks again at a disk that is not a drive, after something has written to it.
    pub async fn reprobe(&self, name: &str) -> Result<()> {
        let (_admin, disk) = (self.begin().await?, self.find_disk(name)?);
        if !matches!(disk.standing.get(), Standing::Drive | Standing::Clone) {
            self.scan(&disk).await;
        }
        Ok(())
    }
}
