//! PCI, disk controllers and Ethernet controllers.
//!
//! The kernel implements [`Platform`] and drives one [`Devices`]. Nothing here waits.
#![no_std]

extern crate alloc;

mod devices;
mod options;
mod platform;

pub use devices::{Devices, Event};
pub use options::Options;
pub use platform::{MsiMessage, PciAddress, Platform};
