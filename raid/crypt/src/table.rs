//! A volume's key slots. The table holds no secret, and is stored whole in the labels.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use cairn_engine::Runtime;
use cairn_kernels::crc32c;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Cipher, KeyDisk, KeyDiskId, KeyError, MasterKey, Protector, RecoveryKeyError, Slot};

pub const MAX_SLOTS: u8 = 16;

const MAGIC: [u8; 8] = *b"CAIRNKEY";
const VERSION: u16 = 1;

/// Followed by one [`Slot`] for each bit of `occupied`, lowest first.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    /// Of the rest of the header.
    crc: U32,
    version: U16,
    xts_key_bytes: U16,
    occupied: U32,
    reserved: [u8; 12],
    check: [u8; 32],
}

const _: () = assert!(size_of::<Header>() == 64);

impl Header {
    fn checksum(&self) -> u32 {
        crc32c(&self.as_bytes()[core::mem::offset_of!(Self, version)..])
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyTable {
    cipher: Cipher,
    check: [u8; 32],
    slots: BTreeMap<u8, Slot>,
}

pub struct Opened {
    pub master: MasterKey,
    /// `None` if the recovery key opened it.
    pub slot: Option<u8>,
}

impl KeyTable {
    /// `first`, which wraps `master`, becomes slot 0.
    pub fn new(cipher: Cipher, master: &MasterKey, first: Slot) -> Self {
        Self { cipher, check: master.check(cipher), slots: [(0, first)].into() }
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, KeyError> {
        let (header, rest) = Header::ref_from_prefix(bytes).map_err(|_| KeyError::DamagedTable)?;
        if header.magic != MAGIC || header.crc != header.checksum() {
            return Err(KeyError::DamagedTable);
        }
        if header.version != VERSION {
            return Err(KeyError::NewerFormat(header.version.get()));
        }
        let cipher = Cipher::ALL.into_iter().find(|cipher| header.xts_key_bytes == cipher.key_bytes() as u16);
        let occupied = header.occupied.get();
        let slots =
            <[Slot]>::ref_from_bytes(rest).ok().filter(|slots| slots.len() == occupied.count_ones() as usize);
        let (Some(cipher), Some(slots), 0) = (cipher, slots, occupied >> MAX_SLOTS) else {
            return Err(KeyError::DamagedTable);
        };
        let numbers = (0..MAX_SLOTS).filter(|number| occupied >> number & 1 == 1);
        Ok(Self { cipher, check: header.check, slots: numbers.zip(slots.iter().cloned()).collect() })
    }

    /// At most 2,624 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut header = Header {
            magic: MAGIC,
            version: VERSION.into(),
            xts_key_bytes: (self.cipher.key_bytes() as u16).into(),
            occupied: self.slots.keys().map(|number| 1 << number).sum::<u32>().into(),
            check: self.check,
            ..Header::new_zeroed()
        };
        header.crc = header.checksum().into();
        header.as_bytes().iter().chain(self.slots.values().flat_map(Slot::as_bytes)).copied().collect()
    }

    pub fn cipher(&self) -> Cipher {
        self.cipher
    }

    pub fn slots(&self) -> impl Iterator<Item = (u8, Protector)> {
        self.slots.iter().map(|(&number, slot)| (number, slot.protector()))
    }

    pub fn is_opened_by(&self, master: &MasterKey) -> bool {
        master.check(self.cipher) == self.check
    }

    pub fn slot_of(&self, disk: KeyDiskId) -> Option<u8> {
        let enrolled = |protector| matches!(protector, Protector::KeyDisk { id, .. } if id == disk);
        self.slots().find_map(|(number, protector)| enrolled(protector).then_some(number))
    }

    pub fn free_slot(&self) -> Result<u8, KeyError> {
        (0..MAX_SLOTS).find(|number| !self.slots.contains_key(number)).ok_or(KeyError::Full)
    }

    /// Returns the number that the slot gets.
    pub fn add(&mut self, slot: Slot) -> Result<u8, KeyError> {
        if let Protector::KeyDisk { id, .. } = slot.protector()
            && let Some(number) = self.slot_of(id)
        {
            return Err(KeyError::KeyDiskEnrolled(number));
        }
        let number = self.free_slot()?;
        self.slots.insert(number, slot);
        Ok(number)
    }

    pub fn replace(&mut self, number: u8, slot: Slot) -> Result<(), KeyError> {
        *self.slots.get_mut(&number).ok_or(KeyError::EmptySlot(number))? = slot;
        Ok(())
    }

    /// Refuses to leave no slot that works.
    pub fn remove(&mut self, number: u8) -> Result<(), KeyError> {
        let works = |protector| matches!(protector, Protector::Passphrase(_) | Protector::KeyDisk { .. });
        if !self.slots.contains_key(&number) {
            return Err(KeyError::EmptySlot(number));
        }
        if !self.slots().any(|(other, protector)| other != number && works(protector)) {
            return Err(KeyError::LastKey);
        }
        self.slots.remove(&number);
        Ok(())
    }

    /// Takes a passphrase, which is tried on each slot in turn, or the recovery key.
    pub async fn open(
        &self,
        runtime: &Runtime,
        typed: &str,
        memory_limit_bytes: usize,
    ) -> Result<Opened, KeyError> {
        let as_recovery_key = match MasterKey::from_recovery_key(typed) {
            Ok(master) if self.is_opened_by(&master) => return Ok(Opened { master, slot: None }),
            Ok(_) => Some(KeyError::WrongRecoveryKey),
            Err(RecoveryKeyError::NotOne) => None,
            Err(typo) => Some(typo.into()),
        };
        let (mut obstacle, mut otherwise) = (None, KeyError::NoPassphrase);
        for (&number, slot) in &self.slots {
            match slot.protector() {
                Protector::Passphrase(_) => {
                    match slot.passphrase_key(runtime, typed, memory_limit_bytes).await {
                        Ok(key) => match slot.unwrap(&key) {
                            master if self.is_opened_by(&master) => {
                                return Ok(Opened { master, slot: Some(number) });
                            }
                            _ => otherwise = KeyError::WrongPassphrase,
                        },
                        Err(cause) => obstacle = Some(KeyError::Untried { slot: number, cause }),
                    }
                }
                Protector::Damaged => obstacle = Some(KeyError::DamagedSlot(number)),
                Protector::KeyDisk { .. } | Protector::Unknown => {}
            }
        }
        Err(as_recovery_key.or(obstacle).unwrap_or(otherwise))
    }

    pub fn open_with_disk(&self, disk: &KeyDisk) -> Result<Opened, KeyError> {
        let Some(number) = self.slot_of(disk.id) else {
            let damaged = self.slots().find(|(_, protector)| *protector == Protector::Damaged);
            return Err(damaged.map_or(KeyError::WrongKeyDisk, |(number, _)| KeyError::DamagedSlot(number)));
        };
        let slot = &self.slots[&number];
        let master = Some(slot.unwrap(&slot.disk_key(disk))).filter(|master| self.is_opened_by(master));
        Ok(Opened { master: master.ok_or(KeyError::WrongKeyDisk)?, slot: Some(number) })
    }
}
