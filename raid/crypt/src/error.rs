//! Why a key did not open a volume, or could not be changed.

use alloc::string::String;

use crate::{KdfError, MAX_SLOTS, RecoveryKeyError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("wrong passphrase; try again, or type the recovery key in its place")]
    WrongPassphrase,
    #[error("the volume has no passphrase; plug in its key disk, or type the recovery key")]
    NoPassphrase,
    #[error("the passphrase is empty; type at least one character")]
    EmptyPassphrase,
    #[error(transparent)]
    RecoveryKey(#[from] RecoveryKeyError),
    #[error("that recovery key belongs to another volume")]
    WrongRecoveryKey,
    #[error("wrong key disk: it holds no key of this volume; `key list` names the ones that do")]
    WrongKeyDisk,
    #[error("the key disk is missing: plug in {0}, or use a passphrase or the recovery key")]
    MissingKeyDisk(String),
    #[error(
        "wrong key disk: {found} holds another key; plug in {wanted}, or use a passphrase or the recovery key"
    )]
    OtherKeyDisk { found: String, wanted: String },
    #[error("the volume has no key disk; type a passphrase or the recovery key")]
    NoKeyDisk,
    #[error("the key on the key disk is damaged; use another key, or the recovery key")]
    DamagedKeyDisk,
    #[error(
        "key slot {0} is damaged, and no other slot opens with that key; use another key or the recovery key, then remove the slot"
    )]
    DamagedSlot(u8),
    #[error("slot {slot} could not be tried: {cause}; add memory, or use another key or the recovery key")]
    Untried { slot: u8, cause: KdfError },
    #[error("{0}; ask for less with memory=SIZE")]
    Kdf(#[from] KdfError),
    #[error(
        "the table of keys is damaged; only a program that is given the recovery key can decrypt the data"
    )]
    DamagedTable,
    #[error("the keys are in format {0}, which is newer than this Cairn; upgrade it")]
    NewerFormat(u16),
    #[error("all {MAX_SLOTS} key slots are in use; remove one first")]
    Full,
    #[error("there is no key in slot {0}; `key list` shows the slots")]
    EmptySlot(u8),
    #[error("that is the volume's last working key; add another before removing it")]
    LastKey,
    #[error("that key disk already opens this volume, in slot {0}")]
    KeyDiskEnrolled(u8),
}
