//! The network stack's view of an Ethernet controller.

use alloc::string::String;
use core::fmt;

use crate::Instant;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NicInfo {
    pub driver: &'static str,
    pub location: String,
    pub mac: Mac,
    /// The largest payload, without the 14-byte Ethernet header.
    pub max_mtu: u16,
    /// Whether [`TcpOffload`] may be given at all.
    pub tcp_checksum: bool,
    /// The longest frame that the NIC will cut into TCP segments, or 0 if it cannot.
    pub max_segmented_bytes: u32,
}

/// Work left to the NIC on an IPv4 TCP frame. The stack has filled in the IP header with its
/// checksum and left the TCP checksum zero; the driver puts in whatever seed its hardware needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpOffload {
    /// Cut the payload into segments of this many bytes.
    pub segment_bytes: Option<u16>,
}

/// Frames include the Ethernet header and exclude the FCS. No method waits.
pub trait Nic {
    fn info(&self) -> NicInfo;

    fn link_up(&self) -> bool;

    /// `mtu` is at most [`NicInfo::max_mtu`].
    fn set_mtu(&mut self, mtu: u16);

    /// Passes the next frame to `consume`, and says whether there was one. With large receive a
    /// frame can be up to 64 KiB. The flag says that its TCP or UDP checksum needs no checking.
    fn receive(&mut self, consume: &mut dyn FnMut(&[u8], bool)) -> bool;

    /// Whether the ring has room for a frame of the largest size.
    fn can_transmit(&mut self) -> bool;

    /// Has `fill` write a frame of `len` bytes straight into the ring. Call `can_transmit` first.
    fn transmit(&mut self, len: usize, offload: Option<TcpOffload>, fill: &mut dyn FnMut(&mut [u8]));

    /// Tells the device of new frames and returned buffers. Called once on each turn of the loop.
    fn kick(&mut self, now: Instant);
}
