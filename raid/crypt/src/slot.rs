//! One wrapped copy of a volume's master key.

use alloc::string::String;

use aes::Aes256;
use aes::cipher::KeyInit;
use cairn_engine::Runtime;
use cairn_kernels::crc32c;
use unicode_normalization::UnicodeNormalization;
use xts_mode::{Xts128, get_tweak_default};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};
use zeroize::Zeroizing;

use crate::{Argon2, Argon2Kind, Cost, KdfError, KeyDisk, KeyDiskId, KeyError, MasterKey, Random, Secret};

const PASSPHRASE: u8 = 1;
const KEY_DISK: u8 = 2;
const NAME_BYTES: usize = 40;
/// NFC makes UTF-8 at most this many times longer (Unicode annex 15).
const MAX_NFC_GROWTH: usize = 3;

/// What opens a slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Protector {
    Passphrase(Cost),
    /// `name` is what the disk was called when it was enrolled.
    KeyDisk {
        id: KeyDiskId,
        name: String,
    },
    /// A kind from a later version, which is kept as it is.
    Unknown,
    Damaged,
}

/// The stored form. A damaged slot keeps its bytes, so that it can be shown and removed.
#[derive(Clone, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Slot {
    /// Of everything that follows.
    crc: U32,
    kind: u8,
    reserved: [u8; 3],
    salt: [u8; 32],
    wrapped_key: [u8; 32],
    memory_kib: U32,
    passes: U32,
    lanes: U32,
    disk_id: [u8; 16],
    disk_name: [u8; NAME_BYTES],
    spare: [u8; 20],
}

const _: () = assert!(size_of::<Slot>() == 160);

impl Slot {
    /// Wraps `master` under a passphrase, which takes as long as `cost` says.
    pub async fn with_passphrase(
        runtime: &Runtime,
        master: &MasterKey,
        passphrase: &str,
        cost: Cost,
        memory_limit_bytes: usize,
        random: Random<'_>,
    ) -> Result<Self, KeyError> {
        if passphrase.is_empty() {
            return Err(KeyError::EmptyPassphrase);
        }
        let mut slot = Self::blank(PASSPHRASE, random);
        (slot.memory_kib, slot.lanes) = (cost.memory_kib.into(), cost.lanes.into());
        slot.passes = cost.passes.min(Cost::MAX_PASSES).into();
        let key = slot.passphrase_key(runtime, passphrase, memory_limit_bytes).await?;
        Ok(slot.seal(&key, master))
    }

    pub fn with_key_disk(master: &MasterKey, disk: &KeyDisk, name: &str, random: Random<'_>) -> Self {
        let mut slot = Self::blank(KEY_DISK, random);
        let name = &name[..name.floor_char_boundary(NAME_BYTES)];
        slot.disk_name[..name.len()].copy_from_slice(name.as_bytes());
        slot.disk_id = disk.id.0;
        let key = slot.disk_key(disk);
        slot.seal(&key, master)
    }

    pub fn protector(&self) -> Protector {
        match self.kind {
            _ if self.crc != self.checksum() => Protector::Damaged,
            PASSPHRASE if self.passes > Cost::MAX_PASSES => Protector::Damaged,
            PASSPHRASE => Protector::Passphrase(self.cost()),
            KEY_DISK => {
                let name = String::from_utf8_lossy(&self.disk_name).trim_end_matches('\0').into();
                Protector::KeyDisk { id: KeyDiskId(self.disk_id), name }
            }
            _ => Protector::Unknown,
        }
    }

    fn blank(kind: u8, random: Random<'_>) -> Self {
        let mut slot = Self { kind, ..Self::new_zeroed() };
        random(&mut slot.salt);
        slot
    }

    fn cost(&self) -> Cost {
        Cost { memory_kib: self.memory_kib.get(), passes: self.passes.get(), lanes: self.lanes.get() }
    }

    fn checksum(&self) -> u32 {
        crc32c(&self.as_bytes()[size_of::<U32>()..])
    }

    fn seal(mut self, key: &Secret<64>, master: &MasterKey) -> Self {
        let mut wrapped = master.0.clone();
        wrapping(key).encrypt_sector(&mut *wrapped, get_tweak_default(0));
        self.wrapped_key = *wrapped;
        self.crc = self.checksum().into();
        self
    }

    /// Gives noise if `key` is wrong: the table's check value tells.
    pub(crate) fn unwrap(&self, key: &Secret<64>) -> MasterKey {
        let mut master = Secret::copy_of(&self.wrapped_key);
        wrapping(key).decrypt_sector(&mut *master, get_tweak_default(0));
        MasterKey(master)
    }

    pub(crate) fn disk_key(&self, disk: &KeyDisk) -> Secret<64> {
        Secret::expand(&*disk.secret, &[b"cairn key disk ", &self.salt])
    }

    pub(crate) async fn passphrase_key(
        &self,
        runtime: &Runtime,
        passphrase: &str,
        memory_limit_bytes: usize,
    ) -> Result<Secret<64>, KdfError> {
        // Terminals differ in whether they send an accented letter as one character or two.
        let mut composed = Zeroizing::new(String::with_capacity(MAX_NFC_GROWTH * passphrase.len()));
        passphrase.nfc().for_each(|character| composed.push(character));
        let argon2 = Argon2 { kind: Argon2Kind::Id, cost: self.cost(), memory_limit_bytes };
        let mut key = Secret::zeroed();
        argon2.derive(runtime, composed.as_bytes(), &self.salt, &mut *key).await?;
        Ok(key)
    }
}

fn wrapping(key: &Secret<64>) -> Xts128<Aes256> {
    let cipher = |half| Aes256::new_from_slice(half).expect("half of the key is 256 bits");
    Xts128::new(cipher(&key[..32]), cipher(&key[32..]))
}
