//! The data of ATA's IDENTIFY DEVICE (ACS-3, section 7.12.7), as far as AoE uses it.

use alloc::string::String;
use core::ops::Range;

use cairn_block::SECTOR;

use super::wire::ata;

const SERIAL: Range<usize> = 10..20;
const FIRMWARE: Range<usize> = 23..27;
const MODEL: Range<usize> = 27..47;
const CAPABILITIES: Range<usize> = 49..50;
const SECTORS_28: Range<usize> = 60..62;
const SUPPORTED: Range<usize> = 83..84;
const ENABLED: Range<usize> = 86..87;
const SECTORS_48: Range<usize> = 100..104;
const SECTOR_SIZES: Range<usize> = 106..107;

const CAN_LBA: u64 = 1 << 9;
const HAS_LBA48: u64 = 1 << 10;
const HAS_FLUSH: u64 = 0b11 << 12;
const WORD_IS_VALID: u64 = 1 << 14;
/// Eight logical sectors to a physical one.
const PHYSICAL_4K: u64 = 1 << 13 | 3;
const CHECKSUM_SIGNATURE: u8 = 0xa5;

fn bytes(words: Range<usize>) -> Range<usize> {
    2 * words.start..2 * words.end
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub serial: String,
    pub model: String,
    pub sectors: u64,
}

impl Identity {
    pub fn emit(&self) -> [u8; SECTOR] {
        let mut data = [0; SECTOR];
        for (words, text) in
            [(SERIAL, &*self.serial), (FIRMWARE, env!("CARGO_PKG_VERSION")), (MODEL, &*self.model)]
        {
            let field = &mut data[bytes(words)];
            // Strings are padded with spaces, and each pair of bytes is swapped.
            (0..field.len()).for_each(|at| field[at ^ 1] = *text.as_bytes().get(at).unwrap_or(&b' '));
        }
        for (words, value) in [
            (CAPABILITIES, CAN_LBA),
            (SECTORS_28, self.sectors.min(ata::LBA28_MASK)),
            (SUPPORTED, WORD_IS_VALID | HAS_FLUSH | HAS_LBA48),
            (ENABLED, HAS_FLUSH | HAS_LBA48),
            (SECTORS_48, self.sectors.min(ata::LBA48_MASK)),
            (SECTOR_SIZES, WORD_IS_VALID | PHYSICAL_4K),
        ] {
            let field = &mut data[bytes(words)];
            field.copy_from_slice(&value.to_le_bytes()[..field.len()]);
        }
        data[SECTOR - 2] = CHECKSUM_SIGNATURE;
        data[SECTOR - 1] = data.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte));
        data
    }

    /// `None` for a disk without 48-bit addresses, or with no sectors.
    pub fn parse(data: &[u8; SECTOR]) -> Option<Self> {
        let number =
            |words| data[bytes(words)].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte));
        let text = |words| {
            let field = &data[bytes(words)];
            let printable = |byte: u8| if byte.is_ascii_graphic() { char::from(byte) } else { ' ' };
            (0..field.len()).map(|at| printable(field[at ^ 1])).collect::<String>().trim().into()
        };
        let sectors = number(SECTORS_48) & ata::LBA48_MASK;
        let usable = (number(SUPPORTED) | number(ENABLED)) & HAS_LBA48 != 0 && sectors != 0;
        usable.then(|| Self { serial: text(SERIAL), model: text(MODEL), sectors })
    }
}
