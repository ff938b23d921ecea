//! PCI, disk controllers and Ethernet controllers.
//!
//! The kernel implements [`Platform`] and drives one [`Devices`]. Nothing here waits.
#![no_std]
#![allow(dead_code)]

extern crate alloc;

mod context;
mod devices;
mod disk;
mod error;
mod interrupt;
mod memory;
mod nic;
mod options;
mod pci;
mod platform;
mod registry;
mod time;
mod virtio;

pub use devices::{Devices, Event};
pub use options::Options;
pub use platform::{MsiMessage, PciAddress, Platform};
