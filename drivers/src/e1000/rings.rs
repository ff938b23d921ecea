//! The receive and transmit rings. They live below 4 GiB, since the NIC may sit in a 32-bit slot.

use alloc::collections::VecDeque;
use core::sync::atomic::{Ordering, fence};

use super::bits::*;
use crate::Platform;
use crate::error::Error;
use crate::memory::{Dma, Registers};
use crate::nic::{ETHERNET_HEADER_BYTES, JUMBO_MTU, TcpFrame, TransmitArena};

const DESCRIPTORS: usize = 512;
const RING_BYTES: usize = DESCRIPTORS * DESCRIPTOR_BYTES;
const BUFFER_BYTES: usize = 2048;
/// The longest frame that the NIC accepts is 16 KiB.
const MAX_BUFFERS_PER_FRAME: usize = 8;
/// Returned buffers gather up to this many before the NIC is told.
const REFILL_BATCH: usize = 32;
const TRANSMIT_BYTES: usize = 256 << 10;
const MAX_TRANSMIT_FRAME: usize = ETHERNET_HEADER_BYTES + JUMBO_MTU as usize;
/// Older chips take no more in one descriptor.
const MAX_DESCRIPTOR_DATA: usize = 4096;
/// The data of a jumbo frame, and a context.
const MAX_DESCRIPTORS_PER_FRAME: usize = MAX_TRANSMIT_FRAME.div_ceil(MAX_DESCRIPTOR_DATA) + 1;

fn install(registers: Registers, ring: usize, memory: &Dma, tail: usize) {
    registers.write64(ring + RING_BASE, memory.address(0));
    registers.write32(ring + RING_LENGTH, RING_BYTES as u32);
    registers.write32(ring + RING_HEAD, 0);
    registers.write32(ring + RING_TAIL, tail as u32);
}

/// The descriptors, then their buffers end to end, so that a jumbo frame is contiguous. One that
/// wraps has its end copied to the spare room after the last buffer.
pub struct Receiver {
    memory: Dma,
    next: usize,
    unannounced: usize,
    /// In the middle of a frame that was too long.
    is_discarding: bool,
}

impl Receiver {
    pub fn new(platform: &'static dyn Platform) -> Result<Self, Error> {
        let memory = Dma::new(platform, buffer(DESCRIPTORS + MAX_BUFFERS_PER_FRAME), true)?;
        Ok(Self { memory, next: 0, unannounced: 0, is_discarding: false })
    }

    pub fn install(&mut self, registers: Registers) {
        (0..DESCRIPTORS).for_each(|index| self.post(index));
        (self.next, self.unannounced, self.is_discarding) = (0, 0, false);
        install(registers, RECEIVE_RING, &self.memory, DESCRIPTORS - 1);
    }

    #[inline]
    fn post(&mut self, index: usize) {
        self.memory.write(index * DESCRIPTOR_BYTES, [self.memory.address(buffer(index)), 0]);
    }

    #[inline]
    fn finished(&self, ahead: usize) -> Option<Received> {
        let at = (self.next + ahead) % DESCRIPTORS * DESCRIPTOR_BYTES;
        if self.memory.read::<u8>(at + DESCRIPTOR_STATUS) & STATUS_DD == 0 {
            return None;
        }
        // The length and the frame are read only after the status that announces them.
        fence(Ordering::Acquire);
        Some(self.memory.read(at + size_of::<u64>()))
    }

    /// The buffers of the next frame, and its last descriptor, once all have arrived.
    #[inline]
    fn next_frame(&self) -> Option<(usize, Received)> {
        for count in 1.. {
            let last = self.finished(count - 1)?;
            if last.status & RX_EOP != 0
                || count == MAX_BUFFERS_PER_FRAME
                || usize::from(last.length) != BUFFER_BYTES
            {
                return Some((count, last));
            }
        }
        None
    }

    pub fn has_frame(&self) -> bool {
        self.next_frame().is_some()
    }

    #[inline]
    pub fn receive(&mut self, consume: &mut dyn FnMut(&[u8], bool)) -> bool {
        let Some((count, last)) = self.next_frame() else { return false };
        let is_whole = last.status & RX_EOP != 0;
        let was_discarding = core::mem::replace(&mut self.is_discarding, !is_whole);
        if is_whole && !was_discarding && last.errors & RX_FRAME_ERRORS == 0 {
            let len = (count - 1) * BUFFER_BYTES + usize::from(last.length).min(BUFFER_BYTES);
            if let Some(wrapped @ 1..) = (self.next + count).checked_sub(DESCRIPTORS) {
                self.memory.copy_within(buffer(0), buffer(DESCRIPTORS), wrapped * BUFFER_BYTES);
            }
            // A checksum that the NIC dislikes is left for the stack to judge.
            let is_checked = last.status & (RX_IXSM | RX_TCPCS) == RX_TCPCS && last.errors & RX_TCPE == 0;
            consume(self.memory.bytes(buffer(self.next), len), is_checked);
        }
        for _ in 0..count {
            self.post(self.next);
            self.next = (self.next + 1) % DESCRIPTORS;
        }
        self.unannounced += count;
        true
    }

    #[inline]
    pub fn kick(&mut self, registers: Registers) {
        if self.unannounced >= REFILL_BATCH {
            self.unannounced = 0;
            // The descriptors must be in memory before the NIC fetches them.
            fence(Ordering::Release);
            registers.write32(RECEIVE_RING + RING_TAIL, ((self.next + DESCRIPTORS - 1) % DESCRIPTORS) as u32);
        }
    }
}

const fn buffer(index: usize) -> usize {
    RING_BYTES + index * BUFFER_BYTES
}

pub struct Transmitter {
    /// The descriptors, then the arena's bytes.
    memory: Dma,
    arena: TransmitArena,
    /// For each frame in flight, its last descriptor and its ticket.
    frames: VecDeque<(usize, u16)>,
    /// The descriptors from `oldest` up to `tail` are the NIC's, once it has been told.
    oldest: usize,
    tail: usize,
    announced: usize,
    /// Where the NIC's checksum context has the TCP header.
    context: Option<usize>,
    /// Counts frames sent, for the watchdog.
    pub sent: u64,
}

impl Transmitter {
    pub fn new(platform: &'static dyn Platform) -> Result<Self, Error> {
        Ok(Self {
            memory: Dma::new(platform, RING_BYTES + TRANSMIT_BYTES, true)?,
            arena: TransmitArena::new(TRANSMIT_BYTES),
            frames: VecDeque::new(),
            oldest: 0,
            tail: 0,
            announced: 0,
            context: None,
            sent: 0,
        })
    }

    pub fn install(&mut self, registers: Registers) {
        self.arena.clear();
        self.frames.clear();
        (self.oldest, self.tail, self.announced, self.context) = (0, 0, 0, None);
        install(registers, TRANSMIT_RING, &self.memory, 0);
    }

    pub fn is_idle(&self) -> bool {
        self.frames.is_empty()
    }

    /// Takes back the frames that have been sent, and says whether there is room for another.
    #[inline]
    pub fn reclaim(&mut self) -> bool {
        while let Some(&(last, ticket)) = self.frames.front()
            && self.memory.read::<u8>(last * DESCRIPTOR_BYTES + DESCRIPTOR_STATUS) & STATUS_DD != 0
        {
            self.frames.pop_front();
            self.arena.release(ticket);
            self.oldest = (last + 1) % DESCRIPTORS;
            self.sent += 1;
        }
        let free = (self.oldest + DESCRIPTORS - 1 - self.tail) % DESCRIPTORS;
        free >= MAX_DESCRIPTORS_PER_FRAME && self.arena.place(MAX_TRANSMIT_FRAME).is_some()
    }

    #[inline]
    fn push(&mut self, descriptor: [u64; 2]) -> usize {
        let index = self.tail;
        self.memory.write(index * DESCRIPTOR_BYTES, descriptor);
        self.tail = (index + 1) % DESCRIPTORS;
        index
    }

    #[inline]
    pub fn transmit(&mut self, len: usize, needs_checksum: bool, fill: &mut dyn FnMut(&mut [u8])) {
        if !(1..=MAX_TRANSMIT_FRAME).contains(&len) || !self.reclaim() {
            return;
        }
        let Some((start, ticket)) = self.arena.take(len) else { return };
        let frame = self.memory.bytes_mut(RING_BYTES + start, len);
        fill(frame);
        let mut flags = TX_DEXT | TX_DATA | TX_IFCS;
        if needs_checksum && let Some(tcp) = TcpFrame::parse(frame) {
            tcp.seed_checksum(frame);
            flags |= TX_TXSM;
            if self.context.replace(tcp.tcp_start) != Some(tcp.tcp_start) {
                // TUCSS and TUCSO; a TUCSE of 0 sums to the end of the frame.
                let offsets = tcp.tcp_start | (tcp.tcp_start + TcpFrame::CHECKSUM) << 8;
                self.push([(offsets as u64) << 32, TX_DEXT | TX_CONTEXT_TCP]);
            }
        }
        let mut last = 0;
        for offset in (0..len).step_by(MAX_DESCRIPTOR_DATA) {
            let part = MAX_DESCRIPTOR_DATA.min(len - offset);
            let end = if offset + part == len { TX_EOP | TX_RS } else { 0 };
            last = self.push([self.memory.address(RING_BYTES + start + offset), flags | end | part as u64]);
        }
        self.frames.push_back((last, ticket));
    }

    #[inline]
    pub fn kick(&mut self, registers: Registers) {
        if core::mem::replace(&mut self.announced, self.tail) != self.tail {
            // The descriptors and frames must be in memory before the NIC fetches them.
            fence(Ordering::Release);
            registers.write32(TRANSMIT_RING + RING_TAIL, self.tail as u32);
        }
    }
}
