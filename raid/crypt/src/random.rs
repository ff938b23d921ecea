//! The generator behind every key and salt.

use crate::Secret;

/// Fills its argument with bytes that are fit for keys.
pub type Random<'a> = &'a dyn Fn(&mut [u8]);

/// A chain of HMAC-SHA-512 keys. The state moves on after every use and keeps nothing that it has
/// given out, so a later look at memory does not reveal earlier keys.
pub struct Generator {
    state: Secret<64>,
    is_good: bool,
}

impl Generator {
    /// `is_good` says that the seed came from a hardware generator.
    pub fn new(seed: &[u8], is_good: bool) -> Self {
        let mut generator = Self { state: Secret::zeroed(), is_good: false };
        generator.stir(seed, is_good);
        generator
    }

    /// Mixes in more input, which can never make the output worse.
    pub fn stir(&mut self, entropy: &[u8], is_good: bool) {
        self.state = Secret::expand(&*self.state, &[b"stir", entropy]);
        // A broken RDRAND reports success and repeats one value.
        let varies = entropy.len() >= 16 && entropy[8..] != entropy[..entropy.len() - 8];
        self.is_good |= is_good && varies;
    }

    /// Whether a hardware generator has contributed. Until then, make no keys.
    pub fn is_good(&self) -> bool {
        self.is_good
    }

    pub fn fill(&mut self, bytes: &mut [u8]) {
        for chunk in bytes.chunks_mut(64) {
            chunk.copy_from_slice(&Secret::<64>::expand(&*self.state, &[b"output"])[..chunk.len()]);
            self.state = Secret::expand(&*self.state, &[b"next"]);
        }
    }
}
