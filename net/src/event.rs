//! What the network reports to the log, and the changes that clients make to saved settings.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::net::Ipv4Addr;

use cairn_block::Mac;

use crate::{Cidr, NicId, Remote};

const MAX_QUEUED: usize = 256;

/// `Display` gives a line for the log, free of control characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Link {
        nic: NicId,
        up: bool,
    },
    AddressAcquired {
        nic: NicId,
        address: Cidr,
        gateway: Option<Ipv4Addr>,
    },
    AddressLost {
        nic: NicId,
    },
    /// Another host claims one of our IP addresses.
    AddressClash {
        nic: NicId,
        address: Ipv4Addr,
        other: Mac,
    },
    /// Another target has the address of an export. If `withheld`, it was there first, and the
    /// export stays silent until it has gone.
    AoeClash {
        export: String,
        shelf: u16,
        slot: u8,
        other: Mac,
        withheld: bool,
    },
    /// The target that kept an export silent has gone.
    AoeClashOver {
        export: String,
    },
    /// A client set the config string. Save it in the export's `Protocol::Aoe`.
    AoeConfigChanged {
        export: String,
        config: Vec<u8>,
    },
    /// A client edited the MAC mask. Save it as the MACs of the export's allow list.
    AoeMaskChanged {
        export: String,
        macs: Vec<Mac>,
    },
    /// A new disk waits in [`Network::take_disk`](crate::Network::take_disk).
    RemoteUp {
        remote: Remote,
    },
    RemoteDown {
        remote: Remote,
        why: &'static str,
    },
    /// An AoE remote member changed to another path.
    RemoteFailover {
        remote: Remote,
        nic: NicId,
        target: Mac,
    },
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Link { nic, up } => write!(out, "{nic}: link {}", if *up { "up" } else { "down" }),
            Self::AddressAcquired { nic, address, gateway } => {
                write!(out, "{nic}: address {address}")?;
                gateway.map_or(Ok(()), |gateway| write!(out, ", gateway {gateway}"))
            }
            Self::AddressLost { nic } => write!(out, "{nic}: no address"),
            Self::AddressClash { nic, address, other } => {
                write!(out, "{nic}: warning: {other} also uses the address {address}")
            }
            Self::AoeClash { export, shelf, slot, other, withheld } => {
                let effect = if *withheld { "is held back" } else { "is at risk" };
                write!(out, "warning: AoE address e{shelf}.{slot} is already taken, in use by {other}; ")?;
                write!(out, "export {} {effect} until one of them moves", export.escape_debug())
            }
            Self::AoeClashOver { export } => {
                write!(out, "export {}: its AoE address is free, and is now served", export.escape_debug())
            }
            Self::AoeConfigChanged { export, .. } => {
                write!(out, "export {}: a client set the AoE config string", export.escape_debug())
            }
            Self::AoeMaskChanged { export, macs } => {
                write!(
                    out,
                    "export {}: a client set the AoE MAC mask to {} entries",
                    export.escape_debug(),
                    macs.len()
                )
            }
            Self::RemoteUp { remote } => write!(out, "remote {remote}: connected"),
            Self::RemoteDown { remote, why } => write!(out, "remote {remote}: {why}; trying again"),
            Self::RemoteFailover { remote, nic, target } => {
                write!(out, "remote {remote}: now reached through {nic} at {target}")
            }
        }
    }
}

/// A bounded queue. If nobody reads it, the oldest events go.
#[derive(Default)]
pub(crate) struct Events(VecDeque<Event>);

impl Events {
    pub fn push(&mut self, event: Event) {
        if self.0.len() == MAX_QUEUED {
            self.0.pop_front();
        }
        self.0.push_back(event);
    }

    pub fn pop(&mut self) -> Option<Event> {
        self.0.pop_front()
    }
}
