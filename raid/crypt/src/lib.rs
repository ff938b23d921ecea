//! Encryption: the XTS discipline, the keys that open it, and where they come from.
//!
//! A volume has one [`MasterKey`], from which its data keys derive. Its [`KeyTable`] holds that key
//! wrapped once for each passphrase or [`KeyDisk`]. `docs/encryption.md` has the formats.
#![no_std]

extern crate alloc;

mod argon2;
mod cost;
mod discipline;
mod error;
mod key_disk;
mod master;
mod pbkdf2;
mod random;
mod recovery;
mod secret;
mod slot;
mod table;

pub use argon2::{Argon2, Argon2Kind, Cost, KdfError};
pub use discipline::{Crypt, Plain};
pub use error::KeyError;
pub use key_disk::{KeyDisk, KeyDiskId};
pub use master::{Cipher, MasterKey, SEGMENT_BYTES};
pub use pbkdf2::pbkdf2;
pub use random::{Generator, Random};
pub use recovery::RecoveryKeyError;
pub use secret::{Secret, wipe_stack};
pub use slot::{Protector, Slot};
pub use table::{KeyTable, MAX_SLOTS, Opened};
pub use zeroize::Zeroizing;
