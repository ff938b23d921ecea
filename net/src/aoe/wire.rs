//! Layouts and numbers of ATA over Ethernet, revision 11.

use cairn_block::Mac;
use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, IntoBytes};

use crate::layout::layout;
use crate::stack::Wire;

pub const ETHERTYPE: u16 = 0x88a2;
pub const ANY_SHELF: u16 = 0xffff;
pub const ANY_SLOT: u8 = 0xff;
/// The protocol's version, which lies in the top half of a byte.
pub const VERSION: u8 = 0x10;
pub const VERSION_MASK: u8 = 0xf0;
/// The tag of a config response that nobody asked for, which a target sends when it starts.
pub const ANNOUNCEMENT_TAG: u32 = 0;
pub const ATA_FRAME_BYTES: usize = size_of::<Header>() + size_of::<AtaHeader>();
pub const MAX_CONFIG_BYTES: usize = 1024;
/// Ethernet's shortest frame, without its FCS.
const MIN_FRAME_BYTES: usize = 60;

pub mod flag {
    pub const RESPONSE: u8 = 0x08;
    pub const ERROR: u8 = 0x04;
}

pub mod command {
    pub const ATA: u8 = 0;
    pub const CONFIG: u8 = 1;
    pub const MASK: u8 = 2;
    pub const RESERVE: u8 = 3;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum AoeError {
    UnknownCommand = 1,
    BadArgument = 2,
    ConfigPresent = 4,
    BadVersion = 5,
    Reserved = 6,
}

pub mod ata {
    pub const FLAG_WRITE: u8 = 0x01;
    pub const FLAG_LBA48: u8 = 0x40;

    pub const READ: u8 = 0x20;
    pub const READ_EXT: u8 = 0x24;
    pub const WRITE: u8 = 0x30;
    pub const WRITE_EXT: u8 = 0x34;
    pub const CHECK_POWER_MODE: u8 = 0xe5;
    pub const FLUSH: u8 = 0xe7;
    pub const FLUSH_EXT: u8 = 0xea;
    pub const IDENTIFY: u8 = 0xec;

    pub const STATUS_READY: u8 = 0x40;
    pub const STATUS_ERROR: u8 = 0x01;
    /// Busy, device fault, data request and error: with any of them the command has failed.
    pub const STATUS_FAILED: u8 = 0xa9;

    pub const ERROR_ABORTED: u8 = 0x04;
    pub const ERROR_NO_SUCH_SECTOR: u8 = 0x10;
    pub const ERROR_UNCORRECTABLE: u8 = 0x40;

    pub const POWER_ACTIVE: u8 = 0xff;
    pub const LBA28_MASK: u64 = 0x0fff_ffff;
    pub const LBA48_MASK: u64 = 0xffff_ffff_ffff;
}

pub mod config {
    pub const READ: u8 = 0;
    pub const TEST: u8 = 1;
    pub const TEST_PREFIX: u8 = 2;
    pub const SET: u8 = 3;
    pub const FORCE: u8 = 4;
}

pub mod mask {
    pub const READ: u8 = 0;
    pub const EDIT: u8 = 1;

    pub const NOTHING: u8 = 0;
    pub const ADD: u8 = 1;
    pub const DELETE: u8 = 2;

    pub const ERROR_BAD_DIRECTIVE: u8 = 2;
    pub const ERROR_FULL: u8 = 3;
}

pub mod reserve {
    pub const READ: u8 = 0;
    pub const SET: u8 = 1;
    pub const FORCE: u8 = 2;
}

layout!(
    /// Starts every frame, and includes the Ethernet header.
    Header, 24, {
        destination: [u8; 6], source: [u8; 6], ethertype: U16,
        version_flags: u8, error: u8, shelf: U16, slot: u8, command: u8, tag: U32
    }
);
layout!(
    /// `error` is the feature in a request, and `command` is the status in a response.
    AtaHeader, 12, { flags: u8, error: u8, sectors: u8, command: u8, lba: [u8; 6], reserved: U16 }
);
layout!(ConfigHeader, 8, { buffers: U16, firmware: U16, sectors: u8, version_command: u8, string_bytes: U16 });
layout!(MaskHeader, 4, { reserved: u8, command: u8, error: u8, count: u8 });
layout!(MaskDirective, 8, { reserved: u8, command: u8, mac: [u8; 6] });
layout!(ReserveHeader, 2, { command: u8, count: u8 });

impl Header {
    pub fn request(from: Mac, to: Mac, (shelf, slot): (u16, u8), command: u8, tag: u32) -> Self {
        Self {
            destination: to.0,
            source: from.0,
            ethertype: ETHERTYPE.into(),
            version_flags: VERSION,
            error: 0,
            shelf: shelf.into(),
            slot,
            command,
            tag: tag.into(),
        }
    }

    /// The header of the response to this request, from the target at `address`.
    #[inline]
    pub fn response(&self, from: Mac, address: (u16, u8)) -> Self {
        let header = Self::request(from, Mac(self.source), address, self.command, self.tag.get());
        Self { version_flags: VERSION | flag::RESPONSE, ..header }
    }

    pub fn with_error(self, error: AoeError) -> Self {
        Self { version_flags: self.version_flags | flag::ERROR, error: error as u8, ..self }
    }

    #[inline]
    pub fn address(&self) -> (u16, u8) {
        (self.shelf.get(), self.slot)
    }
}

impl AtaHeader {
    #[inline]
    pub fn lba(&self) -> u64 {
        let [a, b, c, d, e, f] = self.lba;
        let lba = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        // Clients put device bits above a 28-bit address.
        if matches!(self.command, ata::READ | ata::WRITE) { lba & ata::LBA28_MASK } else { lba }
    }

    /// This request's response: success, or failure with the given error register.
    #[inline]
    pub fn response(self, error: Option<u8>) -> Self {
        let status = ata::STATUS_READY | error.map_or(0, |_| ata::STATUS_ERROR);
        Self { command: status, error: error.unwrap_or(0), ..self }
    }
}

#[inline]
pub fn is_response(frame: &[u8]) -> bool {
    Header::ref_from_prefix(frame).is_ok_and(|(header, _)| header.version_flags & flag::RESPONSE != 0)
}

#[inline]
pub fn ata_head(header: Header, ata: AtaHeader) -> [u8; ATA_FRAME_BYTES] {
    let mut head = [0; ATA_FRAME_BYTES];
    head[..size_of::<Header>()].copy_from_slice(header.as_bytes());
    head[size_of::<Header>()..].copy_from_slice(ata.as_bytes());
    head
}

/// Sends a frame made of `head` and `body`. Call `has_room` first.
#[inline]
pub fn send(wire: &mut Wire, head: &[u8], body: &[u8]) {
    let len = head.len() + body.len();
    wire.send(len.max(MIN_FRAME_BYTES), &mut |frame| {
        frame[..head.len()].copy_from_slice(head);
        frame[head.len()..len].copy_from_slice(body);
        frame[len..].fill(0);
    });
}
