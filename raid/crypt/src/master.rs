//! The one secret of a volume, and what derives from it.

use alloc::format;
use alloc::vec::Vec;
use core::fmt;

use zeroize::Zeroizing;

use crate::{Random, Secret};

/// How much of a volume one data key covers.
pub const SEGMENT_BYTES: u64 = 1 << 39;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cipher {
    Aes128Xts,
    #[default]
    Aes256Xts,
}

impl Cipher {
    pub const ALL: [Self; 2] = [Self::Aes128Xts, Self::Aes256Xts];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Aes128Xts => "aes-128-xts",
            Self::Aes256Xts => "aes-256-xts",
        }
    }

    /// The length of both XTS keys together.
    pub const fn key_bytes(self) -> usize {
        match self {
            Self::Aes128Xts => 32,
            Self::Aes256Xts => 64,
        }
    }
}

impl fmt::Display for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone)]
pub struct MasterKey(pub(crate) Secret<32>);

impl MasterKey {
    pub fn generate(random: Random<'_>) -> Self {
        let mut key = Secret::zeroed();
        random(&mut *key);
        Self(key)
    }

    /// The XTS key of the `segment`-th [`SEGMENT_BYTES`] of the volume.
    pub fn data_key(&self, cipher: Cipher, segment: u64) -> Zeroizing<Vec<u8>> {
        let key = Secret::<64>::expand(&*self.0, &[format!("cairn {cipher} key {segment}").as_bytes()]);
        Zeroizing::new(key[..cipher.key_bytes()].to_vec())
    }

    /// The key of a companion volume, such as a store of snapshots, that opens along with this one.
    pub fn companion(&self, id: &[u8]) -> Self {
        Self(Secret::expand(&*self.0, &[b"cairn companion ", id]))
    }

    /// A public value by which the right key is known.
    pub(crate) fn check(&self, cipher: Cipher) -> [u8; 32] {
        *Secret::expand(&*self.0, &[format!("cairn {cipher} check").as_bytes()])
    }
}
