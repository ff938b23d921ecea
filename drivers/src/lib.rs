//! PCI, disk controllers and Ethernet controllers.
//!
//! The kernel implements [`Platform`] and drives one [`Devices`]. Nothing here waits.
#![no_std]

extern crate alloc;
#[cfg(test)]
extern crate std;

mod ahci;
mod context;
mod devices;
mod disk;
mod e1000;
mod error;
#[cfg(fuzzing)]
pub mod fuzzing;
mod interrupt;
mod memory;
mod nic;
mod nvme;
mod options;
mod pci;
mod platform;
mod registry;
#[cfg(test)]
mod testing;
mod time;
mod virtio;

pub use devices::{Devices, Event};
pub use options::Options;
pub use platform::{MsiMessage, PciAddress, Platform};
