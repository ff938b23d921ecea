//! Frames that wait for room in one NIC's ring.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{Buf, Instant};
use zerocopy::IntoBytes;

use super::wire::{self, ATA_FRAME_BYTES, AtaHeader, Header};
use crate::stack::Wire;

/// Past this many frames, new requests are dropped. Those already taken are still answered.
const MAX_FRAMES: usize = 512;
/// A NIC that takes nothing for this long must not go on holding buffers. Clients ask again.
const STUCK_LIMIT: Duration = Duration::from_secs(2);

enum Frame {
    Ata([u8; ATA_FRAME_BYTES], Option<Buf>),
    Other(Header, Vec<u8>),
}

#[derive(Default)]
pub struct Outbox {
    frames: VecDeque<Frame>,
    stuck_since: Option<Instant>,
}

impl Outbox {
    pub fn is_full(&self) -> bool {
        self.frames.len() >= MAX_FRAMES
    }

    #[inline]
    pub fn push_ata(&mut self, header: Header, ata: AtaHeader, data: Option<Buf>) {
        self.frames.push_back(Frame::Ata(wire::ata_head(header, ata), data));
    }

    pub fn push(&mut self, header: Header, body: Vec<u8>) {
        self.frames.push_back(Frame::Other(header, body));
    }

    /// Says whether anything was sent.
    #[inline]
    pub fn transmit(&mut self, wire: &mut Wire, now: Instant) -> bool {
        let mut sent = false;
        while let Some(frame) = self.frames.pop_front_if(|_| wire.has_room()) {
            match frame {
                Frame::Ata(head, None) => wire::send(wire, &head, &[]),
                Frame::Ata(head, Some(data)) => wire::send(wire, &head, &data.read()),
                Frame::Other(header, body) => wire::send(wire, header.as_bytes(), &body),
            }
            sent = true;
        }
        if sent || self.frames.is_empty() {
            self.stuck_since = None;
        } else if now - *self.stuck_since.get_or_insert(now) >= STUCK_LIMIT {
            self.frames.clear();
        }
        sent
    }
}
