//! XTS by the `aes` and `xts-mode` crates, which run on any CPU and in constant time.

use alloc::boxed::Box;

use aes::Block;
use aes::cipher::consts::U16;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, BlockSizeUser, KeyInit};
use xts_mode::{Xts128, get_tweak_default};

use super::{Ciphers, Direction, Job, SECTOR, Xts};

/// The low terms of x^128 + x^7 + x^2 + x + 1.
pub(super) const REDUCTION: u8 = 0x87;

pub(super) trait Aes:
    BlockSizeUser<BlockSize = U16> + BlockCipherEncrypt + BlockCipherDecrypt + KeyInit + Clone
{
}

impl Aes for aes::Aes128 {}
impl Aes for aes::Aes192 {}
impl Aes for aes::Aes256 {}

pub(super) struct Keys<C> {
    data: C,
    tweak: C,
}

impl<C: Aes> Keys<C> {
    pub fn new(key: &[u8]) -> Option<Box<Self>> {
        let (data, tweak) = key.split_at(key.len() / 2);
        Some(Box::new(Self { data: C::new_from_slice(data).ok()?, tweak: C::new_from_slice(tweak).ok()? }))
    }

    fn by_block(&self, job: Job<'_>) {
        let xts = Xts128::new(self.data.clone(), self.tweak.clone());
        each_unit(job, |direction, unit, tweak| match direction {
            Direction::Encrypt => xts.encrypt_sector(unit, tweak),
            Direction::Decrypt => xts.decrypt_sector(unit, tweak),
        });
    }

    /// Software AES does four blocks for the price of one, so give it a sector at a time.
    fn by_sector(&self, job: Job<'_>) {
        each_unit(job, |direction, unit, mut first| {
            self.tweak.encrypt_block(&mut first);
            let mut tweak = u128::from_le_bytes(first.0);
            for sector in unit.as_chunks_mut::<SECTOR>().0 {
                let mut masks = [0; SECTOR];
                for mask in masks.as_chunks_mut().0 {
                    *mask = tweak.to_le_bytes();
                    tweak = (tweak << 1) ^ ((tweak >> 127) * u128::from(REDUCTION));
                }
                crate::xor_into(sector, &masks);
                match direction {
                    Direction::Encrypt => self.data.encrypt_blocks(Block::slice_as_chunks_mut(sector).0),
                    Direction::Decrypt => self.data.decrypt_blocks(Block::slice_as_chunks_mut(sector).0),
                }
                crate::xor_into(sector, &masks);
            }
        });
    }
}

fn each_unit(Job { direction, input, output, units }: Job<'_>, work: impl Fn(Direction, &mut [u8], Block)) {
    if let Some(input) = input {
        output.copy_from_slice(input);
    }
    for (i, unit) in output.chunks_exact_mut(units.unit_bytes).enumerate() {
        work(direction, unit, get_tweak_default(units.tweak_at(i * units.unit_bytes).into()));
    }
}

pub(super) fn by_block(xts: &Xts, job: Job<'_>) {
    match &xts.ciphers {
        Ciphers::Aes128(keys) => keys.by_block(job),
        Ciphers::Aes192(keys) => keys.by_block(job),
        Ciphers::Aes256(keys) => keys.by_block(job),
    }
}

pub(super) fn by_sector(xts: &Xts, job: Job<'_>) {
    match &xts.ciphers {
        Ciphers::Aes128(keys) => keys.by_sector(job),
        Ciphers::Aes192(keys) => keys.by_sector(job),
        Ciphers::Aes256(keys) => keys.by_sector(job),
    }
}
