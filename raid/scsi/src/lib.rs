//! SCSI for both ends of the cable (SPC-4 and SBC-3).
//!
//! [`Command`], [`Sense`] and the [`pages`] each convert to and from bytes, so the virtio-scsi
//! driver and the iSCSI target share one definition of each. A [`Unit`] answers the commands from
//! any volume, whatever its discipline and whatever the transport.
#![no_std]

extern crate alloc;

mod command;
mod field;
pub mod opcode;
pub mod pages;
mod sense;
mod unit;

pub use command::{Blocks, Cdb, Command, Compare, ModePages, PageControl};
pub use sense::{Sense, SenseKey, status};
pub use unit::{Answer, Failure, MAX_BLOCKS, Nexus, Step, Task, Unit};
