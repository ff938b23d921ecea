//! Keeping keys from lingering in memory.

use alloc::boxed::Box;
use core::ops::{Deref, DerefMut};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha512;
use zeroize::Zeroize;

/// Bytes that stay in one place on the heap however their owner moves, and are wiped when dropped.
pub struct Secret<const N: usize>(Box<[u8; N]>);

impl<const N: usize> Secret<N> {
    pub fn zeroed() -> Self {
        Self(Box::new([0; N]))
    }

    pub fn copy_of(bytes: &[u8; N]) -> Self {
        let mut secret = Self::zeroed();
        secret.copy_from_slice(bytes);
        secret
    }

    /// HKDF-Expand with SHA-512 (RFC 5869), for up to 64 bytes. `info` is given in pieces.
    pub(crate) fn expand(key: &[u8], info: &[&[u8]]) -> Self {
        let mut mac = Hmac::<Sha512>::new_from_slice(key).expect("HMAC takes a key of any length");
        info.iter().for_each(|piece| mac.update(piece));
        let mut secret = Self::zeroed();
        secret.copy_from_slice(&mac.chain_update([1]).finalize().as_bytes()[..N]);
        secret
    }
}

impl<const N: usize> Clone for Secret<N> {
    fn clone(&self) -> Self {
        Self::copy_of(self)
    }
}

impl<const N: usize> Deref for Secret<N> {
    type Target = [u8; N];

    fn deref(&self) -> &[u8; N] {
        &self.0
    }
}

impl<const N: usize> DerefMut for Secret<N> {
    fn deref_mut(&mut self) -> &mut [u8; N] {
        &mut self.0
    }
}

impl<const N: usize> Drop for Secret<N> {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// Overwrites the stack below the caller, where hashes and ciphers leave copies of their keys.
#[inline(never)]
pub fn wipe_stack() {
    const DEPTH_BYTES: usize = 64 << 10;
    let mut area = [0u8; DEPTH_BYTES];
    core::hint::black_box(&mut area);
}
