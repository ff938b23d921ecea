//! Cairn's network: TCP/IP on smoltcp, the NBD and AoE servers, and remote members.
//!
//! [`Network`] owns the NICs and is polled by the main loop. The protocols are state machines
//! without I/O: those over TCP and UDP plug in through the traits of `cairn-stream`, and AoE is
//! handed its frames before smoltcp sees them.
#![no_std]

extern crate alloc;

mod aoe;
mod event;
mod layout;
mod nbd;
mod network;
mod null;
mod remote;
mod settings;
mod slab;
mod stack;

pub use cairn_stream::{Client, ConnectionId, Counters};
pub use event::Event;
pub use nbd::{NBD_PORT, NbdServer};
pub use network::{Network, NetworkConfig, ServerId};
pub use null::NullVolume;
pub use remote::{Remote, RemoteStatus};
pub use settings::{Addressing, Cidr, NetError, NicCounters, NicId, NicSettings, NicStatus};

use cairn_block::Instant;

/// The earlier of two deadlines, either of which may be missing.
fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    match (a, b) {
        (Some(a), Some(b)) => Some(a.min(b)),
        _ => a.or(b),
    }
}
