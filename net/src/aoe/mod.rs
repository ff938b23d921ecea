//! The ATA over Ethernet server.
//!
//! Each export is a [`target`]. [`io`] passes its reads and writes down in [`batch`]es, [`manage`]
//! answers its other commands, and responses wait in an [`outbox`] for each NIC.

mod batch;
pub(crate) mod identify;
mod io;
mod manage;
mod outbox;
mod server;
mod target;
pub(crate) mod wire;

pub use server::AoeServer;
pub use wire::{ANY_SHELF, ANY_SLOT, ETHERTYPE, is_response};

use cairn_block::{Mac, SECTOR};

/// What AoE needs to know of a NIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub mac: Mac,
    pub mtu: u16,
    pub up: bool,
}

impl Link {
    /// The most sectors that a frame can hold. Like Linux, this counts the Ethernet header too.
    pub fn frame_sectors(self) -> u8 {
        ((usize::from(self.mtu) - wire::ATA_FRAME_BYTES) / SECTOR).min(u8::MAX.into()) as u8
    }
}

/// Rounds down to a power of two, so that a run of frames keeps to 4 KiB boundaries.
pub fn aligned_sectors(sectors: u8) -> u8 {
    1 << sectors.max(1).ilog2()
}
