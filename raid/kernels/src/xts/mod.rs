//! AES-XTS (IEEE 1619) on whole sectors.

mod hardware;
mod portable;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;

use aes::{Aes128, Aes192, Aes256};

use crate::cpu::{self, AES, AVX2, AVX512, BASELINE, VAES, VPCLMUL};
use crate::dispatch::{Kernel, Variant};
use hardware::Schedule;
use portable::Keys;

const SECTOR: usize = 512;

/// How a buffer divides into XTS data units, and their tweaks.
///
/// A unit's tweak is the number of its first 512-byte sector, as with dm-crypt's `plain64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Units {
    pub first_sector: u64,
    /// A multiple of 512.
    pub unit_bytes: usize,
}

impl Units {
    /// Units of 512 bytes.
    pub const fn sectors_from(first_sector: u64) -> Self {
        Self { first_sector, unit_bytes: SECTOR }
    }

    #[inline]
    fn tweak_at(self, offset: usize) -> u64 {
        self.first_sector.wrapping_add((offset / SECTOR) as u64)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Encrypt,
    Decrypt,
}

/// Invariant: `input`, if any, is as long as `output`, which is whole units.
pub(crate) struct Job<'a> {
    direction: Direction,
    /// `None` to work in place.
    input: Option<&'a [u8]>,
    output: &'a mut [u8],
    units: Units,
}

impl<'a> Job<'a> {
    #[inline]
    fn new(direction: Direction, input: Option<&'a [u8]>, output: &'a mut [u8], units: Units) -> Self {
        assert!(units.unit_bytes > 0 && units.unit_bytes.is_multiple_of(SECTOR));
        assert!(output.len().is_multiple_of(units.unit_bytes));
        assert!(input.is_none_or(|input| input.len() == output.len()));
        Self { direction, input, output, units }
    }
}

enum Ciphers {
    Aes128(Box<Keys<Aes128>>),
    Aes192(Box<Keys<Aes192>>),
    Aes256(Box<Keys<Aes256>>),
}

/// An expanded key. It stays in one place on the heap, and is wiped when dropped.
pub struct Xts {
    ciphers: Ciphers,
    /// Present if the CPU has AES-NI.
    schedule: Option<Box<Schedule>>,
}

impl Xts {
    /// Takes the data key followed by the tweak key: 32 bytes for AES-128, 48 for AES-192, 64 for AES-256.
    pub fn new(key: &[u8]) -> Option<Self> {
        let ciphers = match key.len() {
            32 => Ciphers::Aes128(Keys::new(key)?),
            48 => Ciphers::Aes192(Keys::new(key)?),
            64 => Ciphers::Aes256(Keys::new(key)?),
            _ => return None,
        };
        // SAFETY: the CPU has AES-NI.
        let schedule = cpu::has(AES).then(|| unsafe { Schedule::new(key) });
        Some(Self { ciphers, schedule })
    }

    /// Like the other two, panics unless `data` is whole units.
    pub fn encrypt(&self, data: &mut [u8], units: Units) {
        self.run(Job::new(Direction::Encrypt, None, data, units));
    }

    pub fn encrypt_to(&self, ciphertext: &mut [u8], plaintext: &[u8], units: Units) {
        self.run(Job::new(Direction::Encrypt, Some(plaintext), ciphertext, units));
    }

    pub fn decrypt(&self, data: &mut [u8], units: Units) {
        self.run(Job::new(Direction::Decrypt, None, data, units));
    }

    #[inline]
    fn run(&self, job: Job<'_>) {
        // SAFETY: the kernel gives a variant that the CPU can run.
        unsafe { (XTS.get().run)(self, job) }
    }
}

pub(crate) static XTS: Kernel<unsafe fn(&Xts, Job<'_>)> = Kernel::new(
    "aes-xts",
    &[
        Variant { name: "portable", needs: BASELINE, run: portable::by_block },
        Variant { name: "batched", needs: BASELINE, run: portable::by_sector },
        Variant { name: "aes-ni", needs: AES, run: hardware::aes_ni },
        Variant { name: "avx2-vaes", needs: AES | AVX2 | VAES | VPCLMUL, run: hardware::vaes_256 },
        Variant { name: "avx512-vaes", needs: AES | AVX512 | VAES | VPCLMUL, run: hardware::vaes_512 },
    ],
    |run, [plain, cipher, ..], [encrypted, decrypted], key| {
        // Half blocks keep the slowest variants from delaying the boot.
        let (len, units) = (plain.len() / 2, Units::sectors_from(1));
        // SAFETY: a trial gets a variant that the CPU can run.
        unsafe {
            run(key, Job::new(Direction::Encrypt, Some(&plain[..len]), &mut encrypted[..len], units));
            run(key, Job::new(Direction::Decrypt, Some(&cipher[..len]), &mut decrypted[..len], units));
        }
        2 * len
    },
);
