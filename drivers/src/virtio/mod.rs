//! Virtio 1.2 devices over PCI.
//!
//! The queues are virtio-drivers' `VirtQueue`. Its transport has no MSI-X and its device drivers
//! block, so those are ours.

pub mod block;
mod device;
pub mod entropy;
pub mod net;
mod ring;
pub mod scsi;
mod transport;
