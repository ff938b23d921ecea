//! What every Ethernet driver shares.

mod arena;
mod handle;
mod tcp;

pub use arena::TransmitArena;
pub use handle::{Port, Shared};
pub use tcp::TcpFrame;

pub const ETHERNET_HEADER_BYTES: usize = 14;
/// An Ethernet header and the largest IP packet.
pub const MAX_FRAME_BYTES: usize = ETHERNET_HEADER_BYTES + u16::MAX as usize;
pub const STANDARD_MTU: u16 = 1500;
pub const JUMBO_MTU: u16 = 9000;
