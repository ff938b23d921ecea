//! The list of drivers. A new one needs its module, and a line here.

use alloc::boxed::Box;
use alloc::rc::Rc;

use cairn_block::Instant;

use crate::context::{Context, Controller};
use crate::error::Error;
use crate::pci::{Function, Identity};
use crate::{ahci, e1000, nvme, virtio};

pub const DRIVERS: &[Driver] = &[
    ahci::DRIVER,
    e1000::DRIVER,
    nvme::DRIVER,
    virtio::scsi::DRIVER,
    virtio::block::DRIVER,
    virtio::net::DRIVER,
    virtio::entropy::DRIVER,
];

pub type Attached = Result<Box<dyn Controller>, Error>;

pub struct Driver {
    pub name: &'static str,
    pub matches: fn(Identity) -> bool,
    /// Takes a function whose registers are reachable, and starts to bring it up.
    pub attach: fn(&Rc<Context>, Function, Instant) -> Attached,
}
