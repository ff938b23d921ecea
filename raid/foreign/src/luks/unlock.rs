//! From a passphrase to the decrypted volume.

use alloc::vec;
use alloc::vec::Vec;
use core::cell::Cell;
use core::future::poll_fn;
use core::pin::pin;
use core::task::Poll;

use cairn_block::{IoError, SECTOR};
use cairn_crypt::{Argon2, Argon2Kind, Cost, Crypt, KdfError, Plain, Zeroizing, pbkdf2, wipe_stack};
use cairn_engine::{Node, Runtime};
use cairn_kernels::{Units, Xts};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};

use super::{Hash, Header, Kdf, Slot};

/// About a millisecond's worth under emulation.
const STRIPES_PER_TURN: usize = 128;

type Key = Zeroizing<Vec<u8>>;

#[derive(Clone, Copy, Default)]
pub struct Passphrase<'a> {
    pub text: &'a [u8],
    /// The most that Argon2 may take.
    pub memory_limit_bytes: usize,
    /// A header can ask for hours of work. Setting this ends it.
    pub cancelled: Option<&'a Cell<bool>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnlockError {
    #[error("wrong passphrase; try again")]
    WrongPassphrase,
    #[error("it was cancelled")]
    Cancelled,
    #[error(transparent)]
    Kdf(#[from] KdfError),
    #[error("a key slot cannot be read: {0}")]
    Io(#[from] IoError),
}

impl Kdf {
    async fn derive(
        &self,
        runtime: &Runtime,
        secret: Passphrase<'_>,
        salt: &[u8],
        len: usize,
    ) -> Result<Key, KdfError> {
        let mut key = Zeroizing::new(vec![0; len]);
        match *self {
            Self::Pbkdf2 { hash: Hash::Sha1, rounds } => {
                pbkdf2::<Sha1>(runtime, secret.text, salt, rounds, &mut key).await
            }
            Self::Pbkdf2 { hash: Hash::Sha256, rounds } => {
                pbkdf2::<Sha256>(runtime, secret.text, salt, rounds, &mut key).await
            }
            Self::Pbkdf2 { hash: Hash::Sha512, rounds } => {
                pbkdf2::<Sha512>(runtime, secret.text, salt, rounds, &mut key).await
            }
            Self::Argon2 { hybrid, passes, memory_kib, lanes } => {
                let kind = if hybrid { Argon2Kind::Id } else { Argon2Kind::I };
                let (cost, memory_limit_bytes) =
                    (Cost { memory_kib, passes, lanes }, secret.memory_limit_bytes);
                Argon2 { kind, cost, memory_limit_bytes }
                    .derive(runtime, secret.text, salt, &mut key)
                    .await?;
            }
        }
        Ok(key)
    }
}

/// Replaces each digest-sized piece of `block` with the hash of its number and itself.
fn diffuse<D: Digest>(block: &mut [u8]) {
    for (piece, number) in block.chunks_mut(<D as Digest>::output_size()).zip(0u32..) {
        let digest = D::new().chain_update(number.to_be_bytes()).chain_update(&*piece).finalize();
        piece.copy_from_slice(&digest[..piece.len()]);
    }
}

impl Slot {
    /// The key that this slot holds if the passphrase is its own, and otherwise noise.
    async fn open(
        &self,
        runtime: &Runtime,
        disk: &Node,
        passphrase: Passphrase<'_>,
    ) -> Result<Key, UnlockError> {
        let len = (self.stripes * self.key_bytes).next_multiple_of(SECTOR);
        let mut stripes = Zeroizing::new(disk.read_bytes(runtime, self.offset, len).await?);
        let slot_key = self.kdf.derive(runtime, passphrase, &self.salt, self.slot_key_bytes).await?;
        let xts = Xts::new(&slot_key).ok_or(UnlockError::WrongPassphrase)?;
        xts.decrypt(&mut stripes, Units::sectors_from(0));
        // The anti-forensic merge: every stripe is needed.
        let mut key = Zeroizing::new(vec![0; self.key_bytes]);
        for (number, stripe) in (1..=self.stripes).zip(stripes.chunks_exact(self.key_bytes)) {
            cairn_kernels::xor_into(&mut key, stripe);
            match self.diffusion {
                _ if number == self.stripes => {}
                Hash::Sha1 => diffuse::<Sha1>(&mut key),
                Hash::Sha256 => diffuse::<Sha256>(&mut key),
                Hash::Sha512 => diffuse::<Sha512>(&mut key),
            }
            if number.is_multiple_of(STRIPES_PER_TURN) {
                runtime.yield_now().await;
            }
        }
        Ok(key)
    }
}

impl Header {
    async fn volume_key(
        &self,
        runtime: &Runtime,
        disk: &Node,
        passphrase: Passphrase<'_>,
    ) -> Result<Key, UnlockError> {
        // A slot that could not be tried may have been the right one, so its error comes first.
        let mut obstacle = None;
        for slot in &self.slots {
            match slot.open(runtime, disk, passphrase).await {
                Ok(key) => {
                    let secret = Passphrase { text: &key, ..passphrase };
                    if *self.digest_kdf.derive(runtime, secret, &self.digest_salt, self.digest.len()).await?
                        == self.digest
                    {
                        return Ok(key);
                    }
                }
                Err(error) => obstacle = obstacle.or(Some(error)),
            }
        }
        Err(obstacle.unwrap_or(UnlockError::WrongPassphrase))
    }

    /// `disk` has the header at its start, and `data` is the encrypted part of it.
    pub(crate) async fn unlock(
        &self,
        runtime: &Runtime,
        disk: &Node,
        passphrase: Passphrase<'_>,
        data: Node,
    ) -> Result<Node, UnlockError> {
        let mut search = pin!(self.volume_key(runtime, disk, passphrase));
        let key = poll_fn(|context| match passphrase.cancelled.is_some_and(Cell::get) {
            true => Poll::Ready(Err(UnlockError::Cancelled)),
            false => search.as_mut().poll(context),
        });
        let xts = key.await.map(|key| Xts::new(&key));
        wipe_stack();
        let xts = xts?.ok_or(UnlockError::WrongPassphrase)?;
        Ok(Crypt::plain(
            runtime,
            data,
            Plain { xts, sector_bytes: self.sector_bytes, iv_offset: self.first_iv },
        ))
    }
}
