//! SCSI for both ends of the cable (SPC-4 and SBC-3).
//!
//! [`Command`], [`Sense`] and the [`pages`] each convert to and from bytes, so the virtio-scsi
//! driver and the iSCSI target share one definition of each.
#![no_std]

extern crate alloc;

mod command;
mod field;
pub mod opcode;
pub mod pages;
mod sense;

pub use command::{Blocks, Cdb, Command, Compare, ModePages, PageControl};
pub use sense::{Sense, SenseKey, status};
