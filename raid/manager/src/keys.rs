//! Encrypted volumes: their key tables, locking and unlocking, and key disks.
//!
//! A table is the volume's [`Tier::Crypt`] attachment, so it changes atomically with the labels. The
//! master key is held by the encrypting layer alone, and so is wiped whenever that is taken away.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::rc::{Rc, Weak};
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cell::{OnceCell, RefCell};

use cairn_crypt::{Cipher, Crypt, KeyDisk, KeyError, KeyTable, MasterKey, Opened, Protector, Random, Slot};
use cairn_engine::{Permit, Semaphore, Task};
use cairn_foreign::Class;

use crate::{DiskState, Error, Hook, Manager, RawDisk, Result, Severity, Tier, VolumeId, VolumeSpec};

/// Who has claimed a disk that opens some volume, which keeps it from being erased.
const OWNER: &str = "an encrypted volume, as its key";

#[derive(Default)]
struct Keyring {
    layers: RefCell<BTreeMap<VolumeId, Weak<Crypt>>>,
    /// Locked on command, so not to be opened by a key disk until the next boot.
    held_locked: RefCell<BTreeSet<VolumeId>>,
    /// Why each volume was last reported to be locked.
    reported: RefCell<BTreeMap<VolumeId, String>>,
    /// Held while layers are put on, since hooks may overlap each other and commands.
    stacking: OnceCell<Semaphore>,
}

/// Opens volumes whose key disk is present, and companions whose volume is open.
pub(crate) struct KeyHook;

impl Hook for KeyHook {
    fn settle(&self, manager: &Manager) -> Task<()> {
        let this = manager.clone();
        manager.runtime().spawn(async move { this.settle_keys().await })
    }
}

fn is_key_disk(disk: &RawDisk) -> bool {
    disk.probe.signatures().iter().any(|signature| signature.class == Class::KeyDisk)
}

fn key_disk_names(table: &KeyTable) -> Vec<String> {
    let name =
        |(_, protector)| if let Protector::KeyDisk { name, .. } = protector { Some(name) } else { None };
    table.slots().filter_map(name).collect()
}

fn refusal(volume: &str, problem: &str) -> Error {
    Error::Volume { volume: volume.into(), problem: problem.into() }
}

impl Manager {
    pub fn key_table(&self, volume: &str) -> Result<KeyTable> {
        self.table_of(self.volume_id(volume)?).ok_or_else(|| refusal(volume, "is not encrypted"))?
    }

    fn table_of(&self, id: VolumeId) -> Option<Result<KeyTable>> {
        Some(KeyTable::from_bytes(&self.attachment(id, Tier::Crypt.tag())?).map_err(Error::from))
    }

    /// Creates a volume whose `first` slot wraps `master`, and leaves it unlocked.
    pub async fn create_encrypted(
        &self,
        mut spec: VolumeSpec,
        cipher: Cipher,
        master: MasterKey,
        first: Slot,
    ) -> Result<()> {
        spec.attachments.push((Tier::Crypt.tag().into(), KeyTable::new(cipher, &master, first).to_bytes()));
        let id = *spec.id.get_or_insert_with(|| self.new_volume_id());
        self.state::<Keyring>().held_locked.borrow_mut().insert(id);
        self.create_volume(&spec).await?;
        self.unlock(&spec.name, master).await
    }

    /// Applies `change` to the table, and replaces every copy of the old one on the drives that are present.
    pub async fn change_keys<T>(
        &self,
        volume: &str,
        change: impl FnOnce(&mut KeyTable) -> core::result::Result<T, KeyError>,
    ) -> Result<T> {
        let mut table = self.key_table(volume)?;
        let result = change(&mut table)?;
        self.set_attachment(self.volume_id(volume)?, Tier::Crypt.tag(), Some(table.to_bytes())).await?;
        self.settle().await;
        Ok(result)
    }

    /// Whether [`unlock`](Self::unlock) could work, for asking before a passphrase is typed.
    pub fn check_unlock(&self, volume: &str) -> Result<()> {
        self.key_table(volume)?;
        let id = self.volume_id(volume)?;
        if self.has_layer(id, Tier::Crypt) {
            return Err(refusal(volume, "is already unlocked"));
        }
        match self.beneath(id, Tier::Crypt) {
            Some(_) => Ok(()),
            None => Err(refusal(volume, "is not running, so it cannot be unlocked; `volume show` says why")),
        }
    }

    pub async fn unlock(&self, volume: &str, master: MasterKey) -> Result<()> {
        let (id, table) = (self.volume_id(volume)?, self.key_table(volume)?);
        if !table.is_opened_by(&master) {
            return Err(KeyError::WrongRecoveryKey.into());
        }
        let turn = self.stacking_turn().await;
        // Its key disk may have come while the passphrase was being typed.
        if !self.has_layer(id, Tier::Crypt) {
            self.check_unlock(volume)?;
            self.put_layer(id, table.cipher(), master).await?;
        }
        self.state::<Keyring>().held_locked.borrow_mut().remove(&id);
        drop(turn);
        self.settle().await;
        Ok(())
    }

    /// Flushes the volume, withdraws its exports and wipes its keys. Its jobs go on.
    pub async fn lock(&self, volume: &str) -> Result<()> {
        self.key_table(volume)?;
        let id = self.volume_id(volume)?;
        self.state::<Keyring>().held_locked.borrow_mut().insert(id);
        drop(self.stacking_turn().await);
        let mut result = Ok(());
        // A failed flush of one must not leave the others open.
        for id in [id].into_iter().chain(self.companions(id)) {
            if self.has_layer(id, Tier::Crypt) {
                result = result.and(self.set_layer(id, Tier::Crypt, None).await);
            }
        }
        result
    }

    fn stacking_turn(&self) -> Task<Permit> {
        self.state::<Keyring>().stacking.get_or_init(|| Semaphore::new(self.runtime(), 1)).acquire(1)
    }

    async fn put_layer(&self, id: VolumeId, cipher: Cipher, master: MasterKey) -> Result<()> {
        let Some(child) = self.beneath(id, Tier::Crypt) else { return Ok(()) };
        let (layer, keyring) =
            (Crypt::native(self.runtime(), child, cipher, master), self.state::<Keyring>());
        keyring.layers.borrow_mut().insert(id, Rc::downgrade(&layer));
        keyring.reported.borrow_mut().remove(&id);
        self.set_layer(id, Tier::Crypt, Some(layer)).await
    }

    /// Opens the table with the key on `disk`, or with `None` on whichever disk has it.
    pub async fn open_with_key_disk(&self, volume: &str, disk: Option<&str>) -> Result<Opened> {
        let table = self.key_table(volume)?;
        match disk {
            Some(name) => {
                let key = KeyDisk::read(self.runtime(), &self.raw_disk(name)?.node).await?;
                let not_one = || Error::disk(name, "is not a key disk");
                Ok(table.open_with_disk(&key.ok_or_else(not_one)?)?)
            }
            None => Ok(open_with_any(&table, &self.key_disks().await)?),
        }
    }

    async fn key_disks(&self) -> Vec<Found> {
        let mut found = Vec::new();
        for disk in self.raw_disks().into_iter().filter(is_key_disk) {
            let key = KeyDisk::read(self.runtime(), &disk.node).await;
            found.extend(key.transpose().map(|key| Found { name: disk.name, key }));
        }
        found
    }

    /// Whether `disk` is a key disk, or is blank and can become one.
    pub fn check_key_disk(&self, disk: &str) -> Result<()> {
        let (raw, disk) = (self.raw_disk(disk)?, disk.to_string());
        match raw.state {
            _ if is_key_disk(&raw) => Ok(()),
            DiskState::Blank if raw.node.size() < KeyDisk::MIN_BYTES => {
                Err(Error::DiskTooSmall { disk, needed: KeyDisk::MIN_BYTES, free: raw.node.size() })
            }
            DiskState::Blank => Ok(()),
            state => {
                let problem = format!(
                    "is {state}, and a new key disk must be blank; choose another, or run `disk erase`"
                );
                Err(Error::Disk { disk, problem })
            }
        }
    }

    /// Wraps `master` under the key on `disk`, which gets one first if it is blank.
    pub async fn key_disk_slot(&self, disk: &str, master: &MasterKey, random: Random<'_>) -> Result<Slot> {
        self.check_key_disk(disk)?;
        let raw = self.raw_disk(disk)?;
        let key = match KeyDisk::read(self.runtime(), &raw.node).await? {
            Some(key) => key,
            // Other volumes may depend on the key that could not be read just now.
            None if is_key_disk(&raw) => return Err(KeyError::DamagedKeyDisk.into()),
            None => {
                let key = KeyDisk::generate(random);
                let written = key.write(self.runtime(), &raw.node).await;
                _ = self.reprobe(&raw.name).await;
                written.map_err(|error| Error::DiskIo { disk: disk.into(), error })?;
                key
            }
        };
        let name = if raw.info.serial.is_empty() { &raw.name } else { &raw.info.serial };
        Ok(Slot::with_key_disk(master, &key, name, random))
    }

    async fn settle_keys(&self) {
        let (keyring, disks) = (self.state::<Keyring>(), self.key_disks().await);
        let volumes = self.volumes_with(Tier::Crypt.tag());
        let tables: Vec<_> = volumes.iter().filter_map(|&id| Some((id, self.table_of(id)?))).collect();
        keyring.layers.borrow_mut().retain(|_, layer| layer.strong_count() > 0);
        keyring.held_locked.borrow_mut().retain(|id| volumes.contains(id));
        keyring.reported.borrow_mut().retain(|id, _| volumes.contains(id));

        self.release_disks(OWNER);
        for Found { name, key } in &disks {
            let opens = |table: &KeyTable| key.as_ref().is_ok_and(|key| table.slot_of(key.id).is_some());
            if tables.iter().any(|(_, table)| table.as_ref().is_ok_and(opens)) {
                // It fails only for a disk that has just gone.
                _ = self.claim_disks(OWNER, &[name.as_str()]);
            }
        }
        for (id, table) in tables {
            let outcome = async { self.open_unattended(id, &table?, &disks).await }.await;
            if let (Err(error), Some(name)) = (outcome, self.volume_name(id)) {
                let text = format!("volume {name} is locked: {error}");
                if keyring.reported.borrow_mut().insert(id, text.clone()).as_ref() != Some(&text) {
                    self.report(Severity::Warning, text);
                }
            }
        }
    }

    async fn open_unattended(&self, id: VolumeId, table: &KeyTable, disks: &[Found]) -> Result<()> {
        let (keyring, name) = (self.state::<Keyring>(), self.volume_name(id).unwrap_or_default());
        let _turn = self.stacking_turn().await;
        let is_held = || keyring.held_locked.borrow().contains(&id);
        if !is_held() && self.check_unlock(&name).is_ok() {
            if key_disk_names(table).is_empty() {
                return Err(Error::Other(format!("run `volume unlock {name}`")));
            }
            self.put_layer(id, table.cipher(), open_with_any(table, disks)?.master).await?;
            self.report(Severity::Info, format_args!("volume {name} was unlocked by its key disk"));
        }
        for companion in self.companions(id) {
            let layer = keyring.layers.borrow().get(&id).and_then(Weak::upgrade).filter(|_| !is_held());
            let key = layer.and_then(|layer| Some(layer.master()?.companion(&companion)));
            if let Some(key) = key.filter(|_| !self.has_layer(companion, Tier::Crypt)) {
                self.put_layer(companion, table.cipher(), key).await?;
            }
        }
        Ok(())
    }
}

/// A key disk that is plugged in.
struct Found {
    name: String,
    key: core::result::Result<KeyDisk, KeyError>,
}

fn open_with_any(table: &KeyTable, disks: &[Found]) -> core::result::Result<Opened, KeyError> {
    let wanted = key_disk_names(table).join(" or ");
    let mut failure =
        if wanted.is_empty() { KeyError::NoKeyDisk } else { KeyError::MissingKeyDisk(wanted.clone()) };
    for Found { name, key } in disks {
        match key.as_ref().map_err(Clone::clone).and_then(|key| table.open_with_disk(key)) {
            Ok(opened) => return Ok(opened),
            Err(_) if wanted.is_empty() => {}
            Err(KeyError::WrongKeyDisk) => {
                failure = KeyError::OtherKeyDisk { found: name.clone(), wanted: wanted.clone() }
            }
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
