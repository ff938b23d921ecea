//! The network device (virtio 1.2, section 5.1).
//!
//! Receive buffers lie end to end and are posted in that order, so a large frame that the device
//! spreads over several is contiguous, and is copied only where the ring wraps.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;

use cairn_block::{Instant, Mac, Nic, NicInfo, TcpOffload};
use virtio_drivers::transport::{DeviceType, Transport};
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::device::{Device, Step};
use super::ring::{Chain, Ring};
use super::transport::is_virtio;
use crate::context::Context;
use crate::error::Error;
use crate::memory::Dma;
use crate::nic::{JUMBO_MTU, MAX_FRAME_BYTES, Port, Shared, TcpFrame, TransmitArena};
use crate::pci::Function;
use crate::registry::{Attached, Driver};

pub const DRIVER: Driver =
    Driver { name: "virtio-net", matches: |identity| is_virtio(identity, DeviceType::Network), attach };

const F_CSUM: u64 = 1 << 0;
const F_GUEST_CSUM: u64 = 1 << 1;
const F_MTU: u64 = 1 << 3;
const F_MAC: u64 = 1 << 5;
const F_GUEST_TSO4: u64 = 1 << 7;
const F_HOST_TSO4: u64 = 1 << 11;
const F_MRG_RXBUF: u64 = 1 << 15;
const F_STATUS: u64 = 1 << 16;

// struct virtio_net_config
const CONFIG_MAC: usize = 0;
const CONFIG_STATUS: usize = 6;
const CONFIG_MTU: usize = 10;
const S_LINK_UP: u16 = 1;

const RECEIVE_QUEUE: u16 = 0;
const TRANSMIT_QUEUE: u16 = 1;

const HDR_F_NEEDS_CSUM: u8 = 1;
const HDR_F_DATA_VALID: u8 = 2;
const HDR_GSO_TCPV4: u8 = 1;

/// struct virtio_net_hdr
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    flags: u8,
    gso_type: u8,
    hdr_len: U16,
    gso_size: U16,
    csum_start: U16,
    csum_offset: U16,
    num_buffers: U16,
}

const HEADER_BYTES: usize = size_of::<Header>();
const MAX_PACKET_BYTES: usize = HEADER_BYTES + MAX_FRAME_BYTES;
const MERGEABLE_BUFFER_BYTES: usize = 4096;
/// Without merging, one buffer must hold a jumbo frame.
const WHOLE_BUFFER_BYTES: usize = 9216;
const RECEIVE_BYTES: usize = 1 << 20;
const TRANSMIT_BYTES: usize = 512 << 10;

struct Rings {
    receive: Ring,
    transmit: Ring,
}

struct Net {
    device: Device,
    rings: Option<Rings>,
    is_running: bool,
    features: u64,
    info: NicInfo,
    link_up: bool,
    /// The buffers, then room in which to join a packet whose pieces are apart.
    incoming: Dma,
    buffer_bytes: usize,
    /// The buffers of the packet being received, and the bytes in each.
    pieces: Vec<(u16, usize)>,
    outgoing: Dma,
    arena: TransmitArena,
}

fn attach(context: &Rc<Context>, function: Function, now: Instant) -> Attached {
    let address = function.address;
    let net = Net {
        incoming: context.dma(RECEIVE_BYTES + MAX_PACKET_BYTES)?,
        outgoing: context.dma(TRANSMIT_BYTES)?,
        device: Device::new(context, function, DeviceType::Network, now)?,
        rings: None,
        is_running: false,
        features: 0,
        info: NicInfo { driver: DRIVER.name, location: address.to_string(), ..NicInfo::default() },
        link_up: false,
        buffer_bytes: 0,
        pieces: Vec::new(),
        arena: TransmitArena::new(TRANSMIT_BYTES),
    };
    Ok(Box::new(Shared::new(context, address, DRIVER.name, net)))
}

/// The features to ask for, leaving out those whose prerequisites are not `offered`.
fn wanted_features(offered: u64) -> u64 {
    let given = |needs: u64, feature: u64| if offered & needs == needs { feature } else { 0 };
    (F_CSUM | F_GUEST_CSUM | F_MAC | F_MRG_RXBUF | F_STATUS)
        | given(F_CSUM, F_HOST_TSO4)
        | given(F_GUEST_CSUM | F_MRG_RXBUF, F_GUEST_TSO4)
        | given(F_MRG_RXBUF, F_MTU)
}

impl Net {
    fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    fn set_up(&mut self) -> Result<(), Error> {
        let wanted = wanted_features(self.device.transport.read_device_features());
        self.features = self.device.transport.negotiate(wanted)?;
        if !self.has(F_MAC) {
            return Err(Error::Unsupported("a device without a MAC address"));
        }
        let mut mac = Mac::default();
        for (offset, byte) in (CONFIG_MAC..).zip(&mut mac.0) {
            *byte = self.device.transport.config(offset)?;
        }
        self.info.mac = mac;
        self.info.max_mtu =
            if self.has(F_MTU) { self.device.transport.config(CONFIG_MTU)? } else { JUMBO_MTU };
        self.info.max_mtu = self.info.max_mtu.min(JUMBO_MTU);
        self.info.tcp_checksum = self.has(F_CSUM);
        self.info.max_segmented_bytes = if self.has(F_HOST_TSO4) { MAX_FRAME_BYTES as u32 } else { 0 };
        self.buffer_bytes = if self.has(F_MRG_RXBUF) { MERGEABLE_BUFFER_BYTES } else { WHOLE_BUFFER_BYTES };

        let transport = &mut self.device.transport;
        let rings = self.rings.insert(Rings {
            receive: Ring::new(transport, RECEIVE_QUEUE, u32::MAX)?,
            transmit: Ring::new(transport, TRANSMIT_QUEUE, u32::MAX)?,
        });
        for buffer in 0..rings.receive.size().min(RECEIVE_BYTES / self.buffer_bytes) {
            post(&mut rings.receive, &self.incoming, buffer as u16, self.buffer_bytes);
        }
        transport.finish_init();
        rings.receive.kick();
        self.pieces.clear();
        self.arena.clear();
        self.is_running = true;
        self.read_link()
    }

    fn read_link(&mut self) -> Result<(), Error> {
        self.link_up =
            !self.has(F_STATUS) || self.device.transport.config::<u16>(CONFIG_STATUS)? & S_LINK_UP != 0;
        Ok(())
    }

    /// Collects the buffers of the next packet in `pieces`, and returns its header once all are in.
    #[inline]
    fn gather(&mut self) -> Option<Header> {
        loop {
            if let Some(&(first, _)) = self.pieces.first() {
                let header: Header = self.incoming.read(usize::from(first) * self.buffer_bytes);
                let count = if self.has(F_MRG_RXBUF) { usize::from(header.num_buffers.get()) } else { 1 };
                if self.pieces.len() >= count.min(MAX_PACKET_BYTES.div_ceil(self.buffer_bytes) + 1) {
                    return Some(header);
                }
            }
            let (buffer, len) = self.rings.as_mut()?.receive.pop()?;
            self.pieces.push((buffer, len.min(self.buffer_bytes)));
        }
    }

    /// The offset of the gathered packet in one piece, and its length.
    #[inline]
    fn join(&mut self) -> Option<(usize, usize)> {
        let offset = |buffer: u16| usize::from(buffer) * self.buffer_bytes;
        let len = self.pieces.iter().map(|&(_, len)| len).sum();
        if !(HEADER_BYTES..=MAX_PACKET_BYTES).contains(&len) {
            return None;
        }
        if self.pieces.windows(2).all(|pair| offset(pair[0].0) + pair[0].1 == offset(pair[1].0)) {
            return Some((offset(self.pieces[0].0), len));
        }
        let mut end = RECEIVE_BYTES;
        for &(buffer, len) in &self.pieces {
            self.incoming.copy_within(offset(buffer), end, len);
            end += len;
        }
        Some((RECEIVE_BYTES, len))
    }
}

#[inline]
fn post(ring: &mut Ring, memory: &Dma, buffer: u16, buffer_bytes: usize) {
    let mut chain = Chain::new();
    chain.writable(memory, usize::from(buffer) * buffer_bytes, buffer_bytes);
    ring.push(buffer, &mut chain);
}

/// Seeds the frame's checksum, and describes what is left for the device.
#[inline]
fn offload_header(frame: &mut [u8], offload: TcpOffload) -> Option<Header> {
    let tcp = TcpFrame::parse(frame)?;
    tcp.seed_checksum(frame);
    let mut header = Header {
        flags: HDR_F_NEEDS_CSUM,
        csum_start: U16::new(tcp.tcp_start as u16),
        csum_offset: U16::new(TcpFrame::CHECKSUM as u16),
        ..Header::default()
    };
    if let Some(size) = offload.segment_bytes.filter(|&size| frame.len() - tcp.payload_start > size.into()) {
        header.gso_type = HDR_GSO_TCPV4;
        header.gso_size = U16::new(size);
        header.hdr_len = U16::new(tcp.payload_start as u16);
    }
    Some(header)
}

impl Nic for Net {
    fn info(&self) -> NicInfo {
        self.info.clone()
    }

    fn link_up(&self) -> bool {
        self.link_up
    }

    /// The buffers take any frame up to the largest MTU.
    fn set_mtu(&mut self, _mtu: u16) {}

    #[inline]
    fn receive(&mut self, consume: &mut dyn FnMut(&[u8], bool)) -> bool {
        let Some(header) = self.gather() else { return false };
        if let Some((start, len)) = self.join() {
            // A packet that still needs its checksum has never left the host's memory.
            let is_checked =
                self.has(F_GUEST_CSUM) && header.flags & (HDR_F_NEEDS_CSUM | HDR_F_DATA_VALID) != 0;
            consume(self.incoming.bytes(start + HEADER_BYTES, len - HEADER_BYTES), is_checked);
        }
        if let Some(rings) = &mut self.rings {
            for (buffer, _) in self.pieces.drain(..) {
                post(&mut rings.receive, &self.incoming, buffer, self.buffer_bytes);
            }
        }
        true
    }

    #[inline]
    fn can_transmit(&mut self) -> bool {
        let Some(Rings { transmit, .. }) = &mut self.rings else { return false };
        while let Some((ticket, _)) = transmit.pop() {
            self.arena.release(ticket);
        }
        transmit.free_descriptors() > 0 && self.arena.place(MAX_PACKET_BYTES).is_some()
    }

    #[inline]
    fn transmit(&mut self, len: usize, offload: Option<TcpOffload>, fill: &mut dyn FnMut(&mut [u8])) {
        let Some(Rings { transmit, .. }) = &mut self.rings else { return };
        let Some((start, ticket)) = self.arena.take(HEADER_BYTES + len) else { return };
        let (header, frame) = self.outgoing.bytes_mut(start, HEADER_BYTES + len).split_at_mut(HEADER_BYTES);
        fill(frame);
        let described = offload.and_then(|offload| offload_header(frame, offload));
        header.copy_from_slice(described.unwrap_or_default().as_bytes());
        let mut chain = Chain::new();
        chain.readable(&self.outgoing, start, HEADER_BYTES + len);
        if !transmit.push(ticket, &mut chain) {
            self.arena.release(ticket);
        }
    }

    #[inline]
    fn kick(&mut self, _now: Instant) {
        if let Some(rings) = &mut self.rings {
            rings.transmit.kick();
            rings.receive.kick();
        }
    }
}

impl Port for Net {
    fn service(&mut self, now: Instant) -> Result<Instant, Error> {
        match self.device.step(now)? {
            Step::WasReset => self.set_up()?,
            Step::Attention => self.read_link()?,
            Step::Broken => self.is_running = false,
            Step::Nothing => {}
        }
        Ok(self.device.due(now))
    }

    #[inline]
    fn is_running(&self) -> bool {
        self.is_running
    }

    fn await_frame(&mut self) -> bool {
        self.rings.as_mut().is_none_or(|rings| rings.receive.prepare_to_sleep())
    }

    fn await_room(&mut self) -> bool {
        self.rings.as_mut().is_none_or(|rings| rings.transmit.prepare_to_sleep())
    }

    fn reset(&mut self, now: Instant) {
        self.is_running = false;
        self.device.reset(now);
    }

    fn stop(&mut self) {
        self.is_running = false;
        self.device.stop();
    }
}
