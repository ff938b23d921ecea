//! Status codes and sense data (SPC-4, section 4.5).

use alloc::vec;
use alloc::vec::Vec;
use core::fmt;

use cairn_block::IoError;

use crate::field::{get, put};

/// The status byte that ends a command.
pub mod status {
    pub const GOOD: u8 = 0x00;
    pub const CHECK_CONDITION: u8 = 0x02;
    pub const BUSY: u8 = 0x08;
    pub const RESERVATION_CONFLICT: u8 = 0x18;
    pub const TASK_SET_FULL: u8 = 0x28;
    pub const TASK_ABORTED: u8 = 0x40;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SenseKey(pub u8);

impl SenseKey {
    pub const NO_SENSE: Self = Self(0x0);
    pub const RECOVERED_ERROR: Self = Self(0x1);
    pub const NOT_READY: Self = Self(0x2);
    pub const MEDIUM_ERROR: Self = Self(0x3);
    pub const ILLEGAL_REQUEST: Self = Self(0x5);
    pub const UNIT_ATTENTION: Self = Self(0x6);
    pub const DATA_PROTECT: Self = Self(0x7);
    pub const ABORTED_COMMAND: Self = Self(0xb);
    pub const MISCOMPARE: Self = Self(0xe);
}

/// Why a command ended with CHECK CONDITION.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    pub key: SenseKey,
    /// The additional sense code in the high byte, and its qualifier in the low one.
    pub code: u16,
    /// The block that failed, or the offset of the first byte that differed.
    pub information: Option<u64>,
}

const FIXED: u8 = 0x70;
const DESCRIPTOR: u8 = 0x72;
const VALID: u8 = 0x80;
const FIXED_BYTES: usize = 18;
const INFORMATION_DESCRIPTOR: [u8; 4] = [0x00, 0x0a, VALID, 0];

impl Sense {
    pub const NONE: Self = Self::new(SenseKey::NO_SENSE, 0x0000);
    pub const NOT_READY: Self = Self::new(SenseKey::NOT_READY, 0x0403);
    pub const WRITE_ERROR: Self = Self::new(SenseKey::MEDIUM_ERROR, 0x0c00);
    pub const READ_ERROR: Self = Self::new(SenseKey::MEDIUM_ERROR, 0x1100);
    pub const INVALID_FIELD_IN_COMMAND_UNIT: Self = Self::new(SenseKey::ILLEGAL_REQUEST, 0x0e03);
    pub const PARAMETER_LIST_LENGTH: Self = Self::new(SenseKey::ILLEGAL_REQUEST, 0x1a00);
    pub const INVALID_OPCODE: Self = Self::new(SenseKey::ILLEGAL_REQUEST, 0x2000);
    pub const LBA_OUT_OF_RANGE: Self = Self::new(SenseKey::ILLEGAL_REQUEST, 0x2100);
    pub const INVALID_FIELD_IN_CDB: Self = Self::new(SenseKey::ILLEGAL_REQUEST, 0x2400);
    pub const NO_SUCH_LUN: Self = Self::new(SenseKey::ILLEGAL_REQUEST, 0x2500);
    pub const INVALID_FIELD_IN_PARAMETERS: Self = Self::new(SenseKey::ILLEGAL_REQUEST, 0x2600);
    pub const SAVING_NOT_SUPPORTED: Self = Self::new(SenseKey::ILLEGAL_REQUEST, 0x3900);
    pub const RESET_OCCURRED: Self = Self::new(SenseKey::UNIT_ATTENTION, 0x2903);
    pub const MODE_CHANGED: Self = Self::new(SenseKey::UNIT_ATTENTION, 0x2a01);
    pub const CAPACITY_CHANGED: Self = Self::new(SenseKey::UNIT_ATTENTION, 0x2a09);
    pub const LUNS_CHANGED: Self = Self::new(SenseKey::UNIT_ATTENTION, 0x3f0e);
    pub const WRITE_PROTECTED: Self = Self::new(SenseKey::DATA_PROTECT, 0x2700);
    pub const NO_SPACE: Self = Self::new(SenseKey::DATA_PROTECT, 0x2707);
    pub const CRC_ERROR: Self = Self::new(SenseKey::ABORTED_COMMAND, 0x4705);
    pub const MISCOMPARE: Self = Self::new(SenseKey::MISCOMPARE, 0x1d00);

    pub const fn new(key: SenseKey, code: u16) -> Self {
        Self { key, code, information: None }
    }

    pub const fn at(self, information: u64) -> Self {
        Self { information: Some(information), ..self }
    }

    /// How a volume's error looks to an initiator.
    pub fn from_io(error: IoError, writing: bool) -> Self {
        match error {
            IoError::Media | IoError::Corrupt if writing => Self::WRITE_ERROR,
            IoError::Media | IoError::Corrupt => Self::READ_ERROR,
            IoError::Gone | IoError::Offline => Self::NOT_READY,
            IoError::ReadOnly => Self::WRITE_PROTECTED,
            IoError::OutOfRange => Self::LBA_OUT_OF_RANGE,
            IoError::NoSpace => Self::NO_SPACE,
        }
    }

    /// Reads either format; `None` if the bytes are neither.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        // The lowest bit only tells a deferred error from a current one.
        let (key, code, information) = match bytes.first()? & !(VALID | 1) {
            FIXED => (bytes.get(2)?, get(bytes, 12..14), (bytes[0] & VALID != 0).then(|| get(bytes, 3..7))),
            DESCRIPTOR => {
                let described = bytes.get(8..12) == Some(&INFORMATION_DESCRIPTOR);
                (bytes.get(1)?, get(bytes, 2..4), described.then(|| get(bytes, 12..20)))
            }
            _ => return None,
        };
        Some(Self { key: SenseKey(key & 0x0f), code: code as u16, information })
    }

    /// The fixed format leaves out information that needs more than 32 bits.
    pub fn to_bytes(self, descriptor_format: bool) -> Vec<u8> {
        let mut bytes;
        if descriptor_format {
            bytes = vec![DESCRIPTOR, self.key.0, 0, 0, 0, 0, 0, 0];
            put(&mut bytes, 2..4, self.code);
            if let Some(information) = self.information {
                bytes.extend(INFORMATION_DESCRIPTOR);
                bytes.extend(information.to_be_bytes());
            }
        } else {
            bytes = vec![0; FIXED_BYTES];
            (bytes[0], bytes[2]) = (FIXED, self.key.0);
            put(&mut bytes, 12..14, self.code);
            if let Some(information) = self.information.and_then(|value| u32::try_from(value).ok()) {
                bytes[0] |= VALID;
                put(&mut bytes, 3..7, information);
            }
        }
        bytes[7] = (bytes.len() - 8) as u8;
        bytes
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "sense {:x}/{:02x}/{:02x}", self.key.0, self.code >> 8, self.code & 0xff)
    }
}
