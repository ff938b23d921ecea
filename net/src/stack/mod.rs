//! The glue between NICs, smoltcp and the protocols.
//!
//! smoltcp scans its whole socket set for each segment in or out, and has no listen backlog. So
//! each connection here has a set of its own: we find the connection for a segment ourselves,
//! create its socket when the SYN arrives, and visit only connections that have something to do.

mod checksum;
mod connection;
mod device;
mod frame;
mod port;
mod tcp;
mod udp;

pub use device::Wire;
pub use port::Port;
pub use tcp::Tcp;
pub use udp::Udp;

use cairn_block::Instant;

/// The first of the ports that are free for any use (RFC 6335).
const FIRST_DYNAMIC_PORT: u16 = 49152;

#[inline]
fn to_smoltcp(time: Instant) -> smoltcp::time::Instant {
    smoltcp::time::Instant::from_micros(time.as_micros() as i64)
}

#[inline]
fn from_smoltcp(time: smoltcp::time::Instant) -> Instant {
    Instant::from_micros(time.total_micros().max(0) as u64)
}
