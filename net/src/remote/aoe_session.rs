//! The commands of an AoE remote member, cut into frames and sent again until they are answered.

use alloc::collections::VecDeque;
use core::ops::Range;
use core::time::Duration;

use cairn_block::{Ccb, DiskOp, Instant, IoError, Mac, SECTOR};
use zerocopy::FromBytes;

use super::disk::Channel;
use crate::aoe::wire::{self, AtaHeader, Header, ata, command};
use crate::slab::Slab;
use crate::stack::Wire;

const MIN_TIMEOUT: Duration = Duration::from_millis(40);
const MAX_TIMEOUT: Duration = Duration::from_millis(500);
/// Tags of commands have the top bit set, and those of discovery have it clear.
const COMMAND_TAGS: u32 = 1 << 31;

/// Where frames go, and how large and how many they may be.
#[derive(Clone, Copy)]
pub struct Route {
    pub from: Mac,
    pub to: Mac,
    pub address: (u16, u8),
    pub sectors: u8,
    pub window: usize,
}

struct Work {
    ccb: Ccb,
    /// The frames not yet answered, and one more while there are others to cut.
    pending: u32,
    failed: bool,
}

/// One frame's worth of a command.
#[derive(Clone)]
struct Piece {
    work: usize,
    offset: u64,
    segment: usize,
    bytes: Range<usize>,
}

struct Flight {
    piece: Piece,
    tag: u32,
    sent: Instant,
}

pub struct Session {
    works: Slab<Work>,
    pub channel: Channel,
    /// What is left to cut of the newest command's current segment.
    cutting: Option<Piece>,
    /// Pieces that were in flight on a path that failed. They go ahead of new ones.
    lost: VecDeque<Piece>,
    /// Oldest first.
    flights: VecDeque<Flight>,
    window: usize,
    round_trip: Duration,
    /// How many time-outs there have been since the last answer.
    backoff: u32,
    next_tag: u32,
}

impl Session {
    pub fn new(channel: Channel, seed: u32) -> Self {
        Self {
            works: Slab::default(),
            channel,
            cutting: None,
            lost: VecDeque::new(),
            flights: VecDeque::new(),
            window: 1,
            round_trip: MIN_TIMEOUT,
            backoff: 0,
            next_tag: seed,
        }
    }

    pub fn has_work_to_send(&self) -> bool {
        self.flights.len() < self.window
            && (self.cutting.is_some() || !self.lost.is_empty() || self.channel.has_waiting())
    }

    pub fn timeout_at(&self) -> Option<Instant> {
        let timeout = ((4 * self.round_trip).max(MIN_TIMEOUT) * (1 << self.backoff.min(4))).min(MAX_TIMEOUT);
        self.flights.front().map(|flight| flight.sent + timeout)
    }

    /// Gives up on the frames in flight. They go again under new tags, so that no late answer from
    /// the old path counts.
    pub fn change_path(&mut self) {
        self.lost.extend(self.flights.drain(..).map(|flight| flight.piece));
        (self.window, self.backoff) = (1, 0);
    }

    /// Sends overdue frames again. They keep their tags, so that a slow target's answer counts: on
    /// one path, every copy still reaches the target before any write that follows the answer.
    fn resend(&mut self, route: Route, wire: &mut Wire, now: Instant) -> bool {
        let mut sent = false;
        while self.timeout_at().is_some_and(|due| now >= due)
            && wire.has_room()
            && let Some(flight) = self.flights.pop_front()
        {
            self.send(&flight.piece, flight.tag, route, wire);
            self.flights.push_back(Flight { sent: now, ..flight });
            sent = true;
        }
        if sent {
            (self.window, self.backoff) = (self.flights.len().div_ceil(2), self.backoff + 1);
        }
        sent
    }

    /// Says whether anything was sent.
    pub fn transmit(&mut self, route: Route, wire: &mut Wire, now: Instant) -> bool {
        let mut sent = self.resend(route, wire, now);
        self.window = self.window.min(route.window);
        while self.has_work_to_send() && wire.has_room() {
            let Some(mut piece) = self.lost.pop_front().or_else(|| self.cut(route)) else { break };
            // After a failover, frames may have to be smaller.
            let limit = usize::from(route.sectors) * SECTOR;
            if piece.bytes.len() > limit {
                self.works[piece.work].pending += 1;
                self.lost.push_front(piece.split_off(limit));
            }
            self.next_tag = self.next_tag.wrapping_add(1) | COMMAND_TAGS;
            self.send(&piece, self.next_tag, route, wire);
            self.flights.push_back(Flight { piece, tag: self.next_tag, sent: now });
            sent = true;
        }
        sent
    }

    fn cut(&mut self, route: Route) -> Option<Piece> {
        let mut piece = self.cutting.take().or_else(|| {
            let ccb = self.channel.take()?;
            let (offset, bytes) =
                (ccb.span.offset, 0..ccb.segments.first().map_or(0, |segment| segment.len()));
            Some(Piece {
                work: self.works.insert(Work { ccb, pending: 1, failed: false }),
                offset,
                segment: 0,
                bytes,
            })
        })?;
        let (work, limit) = (&mut self.works[piece.work], usize::from(route.sectors) * SECTOR);
        self.cutting = if piece.bytes.len() > limit {
            Some(piece.split_off(limit))
        } else {
            let (offset, segment) = (piece.offset + piece.bytes.len() as u64, piece.segment + 1);
            work.ccb.segments.get(segment).map(|next| Piece {
                work: piece.work,
                offset,
                segment,
                bytes: 0..next.len(),
            })
        };
        work.pending += u32::from(self.cutting.is_some());
        Some(piece)
    }

    fn send(&self, piece: &Piece, tag: u32, route: Route, wire: &mut Wire) {
        let ccb = &self.works[piece.work].ccb;
        let (command, flags) = match ccb.op {
            DiskOp::Read => (ata::READ_EXT, ata::FLAG_LBA48),
            DiskOp::Write => (ata::WRITE_EXT, ata::FLAG_LBA48 | ata::FLAG_WRITE),
            // The disk offers no discard, so none reaches us. vblade knows only the 28-bit flush.
            DiskOp::Flush | DiskOp::Discard => (ata::FLUSH, 0),
        };
        let [lba @ .., _, _] = (piece.offset / SECTOR as u64).to_le_bytes();
        let sectors = (piece.bytes.len() / SECTOR) as u8;
        let header = Header::request(route.from, route.to, route.address, command::ATA, tag);
        let head =
            wire::ata_head(header, AtaHeader { flags, error: 0, sectors, command, lba, reserved: 0.into() });
        match ccb.op {
            DiskOp::Write => {
                wire::send(wire, &head, &ccb.segments[piece.segment].read()[piece.bytes.clone()])
            }
            _ => wire::send(wire, &head, &[]),
        }
    }

    pub fn handle_response(&mut self, header: &Header, body: &[u8], now: Instant) {
        let found = self.flights.iter().position(|flight| header.tag == flight.tag);
        let Some(Flight { piece, sent, .. }) = found.and_then(|index| self.flights.remove(index)) else {
            return;
        };
        self.round_trip = (7 * self.round_trip + (now - sent)) / 8;
        (self.window, self.backoff) = (self.window + 1, 0);
        let work = &mut self.works[piece.work];
        let good = AtaHeader::ref_from_prefix(body).ok().filter(|(ata, _)| {
            header.version_flags & wire::flag::ERROR == 0 && ata.command & ata::STATUS_FAILED == 0
        });
        match (good, work.ccb.op) {
            (Some((_, data)), DiskOp::Read) if data.len() >= piece.bytes.len() => {
                let data = &data[..piece.bytes.len()];
                work.ccb.segments[piece.segment].write()[piece.bytes].copy_from_slice(data);
            }
            (None, _) | (_, DiskOp::Read) => work.failed = true,
            _ => {}
        }
        work.pending -= 1;
        if work.pending == 0
            && let Some(Work { ccb, failed, .. }) = self.works.remove(piece.work)
        {
            self.channel.complete(ccb, if failed { Err(IoError::Media) } else { Ok(()) });
        }
    }
}

impl Piece {
    /// Keeps the first `len` bytes, and returns the rest.
    fn split_off(&mut self, len: usize) -> Self {
        let middle = self.bytes.start + len;
        let rest = Self { offset: self.offset + len as u64, bytes: middle..self.bytes.end, ..*self };
        self.bytes.end = middle;
        rest
    }
}
