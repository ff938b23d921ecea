//! A [`Nic`] as smoltcp's `Device`, once for each direction.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec;
use alloc::vec::Vec;
use core::num::NonZeroUsize;

use cairn_block::{Instant, Nic, NicInfo, TcpOffload};
use smoltcp::phy::{Checksum, Device, DeviceCapabilities, Medium, PacketMeta, RxToken, TxToken};

use super::frame::{self, ARP_FRAME_BYTES, ETHERNET_HEADER_BYTES};
use crate::NicCounters;

/// The most that IPv4's length field allows.
const MAX_FRAME_BYTES: usize = ETHERNET_HEADER_BYTES + u16::MAX as usize;
const MAX_BACKLOG_FRAMES: usize = 64;

/// A NIC with its counters.
pub struct Wire {
    pub(super) nic: Box<dyn Nic>,
    pub(super) info: NicInfo,
    pub(super) counters: NicCounters,
    pub link_up: bool,
    capabilities: DeviceCapabilities,
    full: bool,
    was_full: bool,
}

impl Wire {
    pub(super) fn new(nic: Box<dyn Nic>) -> Self {
        Self {
            info: nic.info(),
            link_up: nic.link_up(),
            nic,
            counters: NicCounters::default(),
            capabilities: DeviceCapabilities::default(),
            full: false,
            was_full: false,
        }
    }

    pub(super) fn set_mtu(&mut self, mtu: u16) {
        self.nic.set_mtu(mtu);
        let frame_bytes = ETHERNET_HEADER_BYTES + usize::from(mtu);
        let segmented_bytes = (self.info.max_segmented_bytes as usize).min(MAX_FRAME_BYTES);
        let capabilities = &mut self.capabilities;
        capabilities.medium = Medium::Ethernet;
        capabilities.max_transmission_unit = frame_bytes;
        // smoltcp cannot be told per frame what the NIC has checked, so those checks are ours.
        capabilities.checksum.tcp = Checksum::None;
        capabilities.checksum.udp = Checksum::Tx;
        capabilities.segmentation.tcpv4 = NonZeroUsize::new(segmented_bytes)
            .filter(|_| self.info.tcp_checksum && segmented_bytes > frame_bytes);
    }

    /// Whether a frame can be sent now. Without a link, frames are taken and dropped, as on a cable.
    #[inline]
    pub fn has_room(&mut self) -> bool {
        self.full = self.link_up && !self.nic.can_transmit();
        !self.full
    }

    /// Sends a frame that needs no offload. Call `has_room` first.
    #[inline]
    pub fn send(&mut self, len: usize, fill: &mut dyn FnMut(&mut [u8])) {
        self.send_with(len, None, fill);
    }

    #[inline]
    fn send_with(&mut self, len: usize, offload: Option<TcpOffload>, fill: &mut dyn FnMut(&mut [u8])) {
        if self.link_up {
            self.counters.sent_frames += 1;
            self.counters.sent_bytes += len as u64;
            self.nic.transmit(len, offload, fill);
        }
    }

    /// Whether something has found the ring full on this turn.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.full
    }

    /// Whether the last turn left frames waiting for room.
    pub fn was_full(&self) -> bool {
        self.was_full
    }

    /// Ends the turn.
    #[inline]
    pub fn kick(&mut self, now: Instant) {
        self.was_full = core::mem::take(&mut self.full);
        self.nic.kick(now);
    }
}

/// Sends straight into the NIC's ring, and receives nothing.
pub struct Outbound<'a> {
    pub wire: &'a mut Wire,
    /// Whether the sockets being polled are TCP.
    pub tcp: bool,
}

pub struct RingSlot<'a> {
    wire: &'a mut Wire,
    tcp: bool,
    segment_bytes: Option<u16>,
}

impl Device for Outbound<'_> {
    type RxToken<'a>
        = Received<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = RingSlot<'a>
    where
        Self: 'a;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Received<'_>, RingSlot<'_>)> {
        None
    }

    #[inline]
    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<RingSlot<'_>> {
        self.wire.has_room().then_some(RingSlot { wire: self.wire, tcp: self.tcp, segment_bytes: None })
    }

    #[inline]
    fn capabilities(&self) -> DeviceCapabilities {
        self.wire.capabilities.clone()
    }
}

impl TxToken for RingSlot<'_> {
    #[inline]
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, emit: F) -> R {
        // A TCP socket sends one other kind of frame, the ARP request for its peer.
        let tcp = self.tcp && len > ARP_FRAME_BYTES;
        let offload =
            (tcp && self.wire.info.tcp_checksum).then_some(TcpOffload { segment_bytes: self.segment_bytes });
        let (mut emit, mut result) = (Some(emit), None);
        self.wire.send_with(len, offload, &mut |bytes| {
            result = emit.take().map(|emit| emit(bytes));
            if tcp && offload.is_none() {
                frame::seal_tcp(bytes);
            }
        });
        match emit {
            Some(emit) => emit(&mut vec![0; len]),
            None => result.expect("the frame was emitted"),
        }
    }

    #[inline]
    fn set_meta(&mut self, meta: PacketMeta) {
        self.segment_bytes = meta.segmentation_offload_size.map(u16::from);
    }
}

/// Frames made while the NIC is busy lending us a received one: ARP and ping replies, resets and
/// duplicate ACKs. None is on the path of an ordinary request.
#[derive(Default)]
pub struct Backlog(VecDeque<Vec<u8>>);

impl Backlog {
    pub fn push(&mut self, frame: Vec<u8>) {
        if self.0.len() < MAX_BACKLOG_FRAMES {
            self.0.push_back(frame);
        }
    }

    #[inline]
    pub fn flush(&mut self, wire: &mut Wire) {
        while let Some(frame) = self.0.pop_front_if(|_| wire.has_room()) {
            wire.send(frame.len(), &mut |bytes| bytes.copy_from_slice(&frame));
        }
    }
}

impl TxToken for &mut Backlog {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, emit: F) -> R {
        let mut bytes = vec![0; len];
        let result = emit(&mut bytes);
        if frame::is_tcp(&bytes) {
            frame::seal_tcp(&mut bytes);
        }
        self.push(bytes);
        result
    }
}

/// Yields one frame, and keeps what is sent in answer.
pub struct Inbound<'a> {
    pub frame: &'a [u8],
    pub backlog: &'a mut Backlog,
}

pub struct Received<'a>(&'a [u8]);

impl Device for Inbound<'_> {
    type RxToken<'a>
        = Received<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = &'a mut Backlog
    where
        Self: 'a;

    #[inline]
    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Received<'_>, &mut Backlog)> {
        Some((Received(self.frame), self.backlog))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<&mut Backlog> {
        Some(self.backlog)
    }

    /// Never consulted: the interface keeps the capabilities that it was made with.
    fn capabilities(&self) -> DeviceCapabilities {
        DeviceCapabilities::default()
    }
}

impl RxToken for Received<'_> {
    #[inline]
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}
