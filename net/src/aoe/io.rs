//! ATA commands, from their frames to the volume and back.

use alloc::vec::Vec;

use cairn_block::{BLOCK, BufPool, Completions, Instant, IoError, Mac, Request, Span};
use cairn_stream::Counters;
use zerocopy::{FromBytes, IntoBytes};

use super::Link;
use super::batch::{Asked, Batch, Op};
use super::manage::is_shut_out;
use super::outbox::Outbox;
use super::target::Target;
use super::wire::{AoeError, AtaHeader, Header, ata};
use crate::NicId;
use crate::slab::Slab;

/// One target may hold this fraction of the pool.
const POOL_FRACTION: usize = 6;
/// The most that a target may hold however large the pool is. It bounds the lists of frames.
const MAX_BUSY_BYTES: usize = 8 << 20;
/// AoE has no way to hold a client back but dropping frames, which costs it its whole window. So
/// even a congested volume takes one client's worth.
const CONGESTED_BYTES: usize = 512 << 10;

/// A batch at the volume.
struct Submitted {
    batch: Batch,
    address: (u16, u8),
    export_id: [u8; 16],
    cost_bytes: usize,
}

pub struct Io {
    pool: BufPool,
    completions: Completions,
    submitted: Slab<Submitted>,
    /// Emptied lists of frames, kept so that a request allocates nothing.
    spare_lists: Vec<Vec<Asked>>,
    pub outboxes: Vec<Outbox>,
    pub totals: Counters,
}

/// Where a frame came in, and the header of its response.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub nic: NicId,
    pub link: Link,
    pub response: Header,
    /// Whether it named this target, rather than any shelf or slot.
    pub exact: bool,
}

impl Io {
    /// Enough for the windows of several clients.
    const MAX_SPARE_LISTS: usize = 128;

    pub fn new(pool: BufPool) -> Self {
        Self {
            pool,
            completions: Completions::default(),
            submitted: Slab::default(),
            spare_lists: Vec::new(),
            outboxes: Vec::new(),
            totals: Counters::default(),
        }
    }

    pub fn has_completions(&self) -> bool {
        !self.completions.is_empty()
    }

    #[inline]
    pub fn handle_ata(&mut self, target: &mut Target, arrival: Arrival, body: &[u8], now: Instant) {
        let (Arrival { nic, response, .. }, sender) = (arrival, Mac(arrival.response.destination));
        let outbox = &mut self.outboxes[nic.index()];
        let Ok((header, data)) = AtaHeader::read_from_prefix(body) else {
            return outbox.push(response.with_error(AoeError::BadArgument), Vec::new());
        };
        let op = match header.command {
            ata::IDENTIFY => {
                target.counters(sender, now);
                return outbox
                    .push(response, [header.response(None).as_bytes(), &target.identity().emit()].concat());
            }
            _ if is_shut_out(&target.holders, sender) => {
                return outbox.push_ata(response.with_error(AoeError::Reserved), header, None);
            }
            ata::READ | ata::READ_EXT => Op::Read,
            ata::WRITE | ata::WRITE_EXT => Op::Write,
            ata::FLUSH | ata::FLUSH_EXT => Op::Flush,
            ata::CHECK_POWER_MODE => {
                return outbox.push_ata(
                    response,
                    AtaHeader { sectors: ata::POWER_ACTIVE, ..header.response(None) },
                    None,
                );
            }
            _ => return outbox.push_ata(response, header.response(Some(ata::ERROR_ABORTED)), None),
        };
        let asked = Asked { nic, response, ata: header };
        let span = asked.span();
        let is_malformed = match op {
            Op::Read => span.len == 0 || header.sectors > arrival.link.frame_sectors(),
            // A write to any shelf or slot would land on every export.
            Op::Write => span.len == 0 || (data.len() as u64) < span.len || !arrival.exact,
            Op::Flush => false,
        };
        if is_malformed {
            outbox.push_ata(response.with_error(AoeError::BadArgument), header, None);
        } else if op == Op::Write && target.export.read_only {
            self.fail(target, asked, IoError::ReadOnly, now);
        } else if op != Op::Flush && span.end() > target.export.volume.size() {
            self.fail(target, asked, IoError::OutOfRange, now);
        } else {
            self.merge(
                target,
                op,
                asked,
                if op == Op::Write { &data[..span.len as usize] } else { &[] },
                now,
            );
        }
    }

    /// Adds a frame to the open batch or starts another, so that requests keep their order.
    #[inline]
    fn merge(&mut self, target: &mut Target, op: Op, asked: Asked, data: &[u8], now: Instant) {
        if let Some((batch, last_frame)) = &mut target.open
            && batch.continues_with(op, asked.span())
            && batch.add(asked, data, &self.pool).is_some()
        {
            *last_frame = now;
            return;
        }
        self.close_batch(target);
        let share = (self.pool.capacity() / POOL_FRACTION).min(MAX_BUSY_BYTES);
        if target.busy_bytes < if target.export.volume.is_congested() { CONGESTED_BYTES } else { share } {
            target.open = self.new_batch(op, asked, data).map(|batch| (batch, now));
        }
    }

    fn new_batch(&mut self, op: Op, asked: Asked, data: &[u8]) -> Option<Batch> {
        let frames = self.spare_lists.pop().unwrap_or_default();
        let mut batch = Batch { op, span: Span::new(asked.span().offset, 0), frames, buf: None };
        batch.add(asked, data, &self.pool).map(|()| batch)
    }

    pub fn close_batch(&mut self, target: &mut Target) {
        if let Some((batch, _)) = target.open.take() {
            self.submit(target, batch);
        }
    }

    /// A read for which the pool has no room is dropped, and the client asks again.
    fn submit(&mut self, target: &mut Target, mut batch: Batch) -> Option<()> {
        let (offset, len) = (batch.span.offset, batch.span.len as usize);
        let request = match batch.op {
            Op::Read => Request::Read { offset, buf: batch.buf.insert(self.pool.take(len)?).clone() },
            // Linux never flushes an AoE disk: it takes an answered write to be durable.
            Op::Write => Request::Write { offset, buf: batch.buf.take()?.slice(0..len), fua: true },
            Op::Flush => Request::Flush,
        };
        let cost_bytes = len.max(BLOCK);
        target.busy_bytes += cost_bytes;
        let submitted = Submitted { batch, address: target.address, export_id: target.export.id, cost_bytes };
        let token = self.submitted.insert(submitted) as u64;
        target.export.volume.submit(request, self.completions.reply(token));
        Some(())
    }

    /// Answers the frames of each batch that has completed, and says whether there were any.
    #[inline]
    pub fn complete(&mut self, targets: &mut [Target], now: Instant) -> bool {
        let mut worked = false;
        while let Some((token, result)) = self.completions.pop() {
            worked = true;
            let Some(Submitted { mut batch, address, export_id, cost_bytes }) =
                self.submitted.remove(token as usize)
            else {
                continue;
            };
            let found = targets.binary_search_by_key(&address, |target| target.address).ok();
            if let Some(target) =
                found.map(|index| &mut targets[index]).filter(|target| target.export.id == export_id)
            {
                target.busy_bytes = target.busy_bytes.saturating_sub(cost_bytes);
                for &asked in &batch.frames {
                    match result {
                        Ok(_) => self.succeed(target, asked, &batch, now),
                        // One bad block must not fail the frames that were merged with it.
                        Err(_) if batch.op == Op::Read && batch.frames.len() > 1 => {
                            self.new_batch(Op::Read, asked, &[]).and_then(|alone| self.submit(target, alone));
                        }
                        Err(error) => self.fail(target, asked, error, now),
                    }
                }
            }
            if self.spare_lists.len() < Self::MAX_SPARE_LISTS {
                batch.frames.clear();
                self.spare_lists.push(batch.frames);
            }
        }
        worked
    }

    #[inline]
    fn succeed(&mut self, target: &mut Target, asked: Asked, batch: &Batch, now: Instant) {
        let span = asked.span();
        let start = (span.offset - batch.span.offset) as usize;
        let data = batch.buf.as_ref().map(|buf| buf.slice(start..start + span.len as usize));
        self.outboxes[asked.nic.index()].push_ata(asked.response, asked.ata.response(None), data);
        for counters in [&mut self.totals, target.counters(Mac(asked.response.destination), now)] {
            match batch.op {
                Op::Read => counters.count_read(span.len),
                Op::Write => counters.count_write(span.len),
                Op::Flush => counters.flushes += 1,
            }
        }
    }

    /// Errors go in the ATA status: Linux drops a response that has AoE's error flag, and asks again.
    #[cold]
    fn fail(&mut self, target: &mut Target, asked: Asked, error: IoError, now: Instant) {
        let register = match error {
            IoError::Media | IoError::Corrupt => ata::ERROR_UNCORRECTABLE,
            IoError::OutOfRange => ata::ERROR_NO_SUCH_SECTOR,
            IoError::Gone | IoError::Offline | IoError::ReadOnly | IoError::NoSpace => ata::ERROR_ABORTED,
        };
        self.outboxes[asked.nic.index()].push_ata(asked.response, asked.ata.response(Some(register)), None);
        self.totals.errors += 1;
        target.counters(Mac(asked.response.destination), now).errors += 1;
    }
}
