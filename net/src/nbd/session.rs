//! The transmission phase of one connection.

use alloc::vec::Vec;
use core::mem;

use cairn_block::{Buf, Completions, IoResult, MAX_TRANSFER, Outcome, Request, Span};
use cairn_stream::{Counters, Stream};

use super::budget::{Budget, Share};
use super::handshake::Agreement;
use super::job::{Command, Extents, Failure, Job, Op, Part, Plan};
use super::outbox::Outbox;
use super::wire::{self, RequestHeader, command};
use crate::slab::Slab;

/// Past this many unanswered requests and unsent replies, the socket is no longer read.
const MAX_REQUESTS: usize = 128;
/// Answers to `BLOCK_STATUS` are built on the heap, so fewer of those may be at the volume or unsent.
const MAX_STATUS_JOBS: usize = 4;
const MAX_UNSENT_STATUS_BYTES: usize = 4 << 10;
/// A refused write longer than this is not worth skipping, and ends the connection.
const MAX_SKIPPED_BYTES: u32 = 2 * wire::MAX_PAYLOAD_BYTES;
/// A token's low bits number the piece, and the rest is the session's `token_base`.
pub const PIECE_BITS: u32 = 16;

/// What all sessions share.
pub struct Common {
    pub budget: Budget,
    pub completions: Completions,
    /// A request has gone to a volume since the server last reported work.
    pub submitted: bool,
}

/// Why a session has stopped taking input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// It needs bytes from the client.
    Input,
    /// It needs one of its own requests to complete, or one of its replies to be sent.
    Own,
    /// The volume is congested or the pool is empty, and nothing will say when that ends.
    Resources,
    /// The client has said goodbye, or has broken the protocol.
    Finished,
}

enum Input {
    Header,
    /// Waiting for the volume, or for memory.
    Admit(Command),
    Read {
        job: usize,
        rest: Span,
    },
    /// `Plan::Verify` has been issued, and `Plan::Stream` may follow.
    Verified {
        job: usize,
    },
    Write {
        job: usize,
        rest: Span,
    },
    Fill {
        job: usize,
        rest: Span,
        buf: Buf,
        filled: usize,
    },
    /// The payload of a refused write.
    Skip {
        cookie: u64,
        left: usize,
        failure: Failure,
    },
    Finished,
}

/// One request to the volume.
struct Piece {
    job: usize,
    /// The length of its buffer, if it has one.
    len: usize,
    read: Option<Part>,
}

pub struct Session {
    pub agreement: Agreement,
    pub outbox: Outbox,
    pub share: Share,
    pub counters: Counters,
    pub token_base: u64,
    /// A read failed after its simple reply had begun. Only a reset can tell the client.
    pub broken: bool,
    input: Input,
    jobs: Slab<Job>,
    pieces: Slab<Piece>,
}

/// The next state of the input, and perhaps the reason to stop there.
type Next = (Input, Option<Stop>);

fn advanced(span: Span, by: usize) -> Span {
    Span::new(span.offset + by as u64, span.len - by as u64)
}

impl Session {
    pub fn new(agreement: Agreement, outbox: Outbox, token_base: u64) -> Self {
        Self {
            agreement,
            outbox,
            share: Share::default(),
            counters: Counters::default(),
            token_base,
            broken: false,
            input: Input::Header,
            jobs: Slab::default(),
            pieces: Slab::default(),
        }
    }

    /// Whether every request at the volume has been answered, and every answer sent.
    pub fn is_drained(&self) -> bool {
        self.pieces.is_empty() && self.outbox.is_empty()
    }

    #[inline]
    pub fn send(&mut self, stream: &mut dyn Stream, budget: &mut Budget) {
        self.outbox.flush(stream, |len| budget.refund(&mut self.share, len));
    }

    /// Takes requests off the stream until something stops it.
    pub fn receive(&mut self, stream: &mut dyn Stream, common: &mut Common) -> Stop {
        loop {
            let (input, stop) = match mem::replace(&mut self.input, Input::Header) {
                Input::Header => self.read_header(stream, common),
                Input::Admit(command) => self.admit(command, common),
                Input::Read { job, rest } => self.issue_read(job, rest, common),
                Input::Verified { job } => self.begin_stream(job, common),
                Input::Write { job, rest } => match self.take_buffer(rest, common) {
                    Ok(buf) => self.fill(job, rest, buf, 0, stream, common),
                    Err(stop) => (Input::Write { job, rest }, Some(stop)),
                },
                Input::Fill { job, rest, buf, filled } => self.fill(job, rest, buf, filled, stream, common),
                Input::Skip { cookie, left, failure } => match left - stream.skip(left) {
                    0 => self.refuse(cookie, failure, false),
                    left => (Input::Skip { cookie, left, failure }, Some(Stop::Input)),
                },
                Input::Finished => (Input::Finished, Some(Stop::Finished)),
            };
            self.input = input;
            if let Some(stop) = stop {
                return stop;
            }
        }
    }

    #[inline]
    fn read_header(&mut self, stream: &mut dyn Stream, common: &mut Common) -> Next {
        if self.jobs.len() + self.outbox.len() >= MAX_REQUESTS {
            return (Input::Header, Some(Stop::Own));
        }
        let Some(header) = wire::take::<RequestHeader>(stream) else {
            return (Input::Header, Some(Stop::Input));
        };
        let (kind, cookie) = (header.command.get(), header.cookie.get());
        if header.magic != wire::REQUEST_MAGIC || kind == command::DISC {
            return (Input::Finished, None);
        }
        match (Command::check(&header, &self.agreement), kind) {
            (Ok(command), _) => self.admit(command, common),
            (Err(_), command::WRITE) if header.len > MAX_SKIPPED_BYTES => (Input::Finished, None),
            (Err(failure), command::WRITE) => {
                (Input::Skip { cookie, left: header.len.get() as usize, failure }, None)
            }
            (Err(failure), _) => {
                self.refuse(cookie, failure, matches!(kind, command::READ | command::BLOCK_STATUS))
            }
        }
    }

    #[cold]
    fn refuse(&mut self, cookie: u64, failure: Failure, expects_data: bool) -> Next {
        self.counters.errors += 1;
        if expects_data && self.agreement.structured {
            self.outbox.error_chunk(cookie, failure.errno, failure.text);
        } else {
            self.outbox.simple_reply(cookie, Some(failure.errno), None);
        }
        (Input::Header, None)
    }

    #[inline]
    fn admit(&mut self, command: Command, common: &mut Common) -> Next {
        let Command { span, fua, .. } = command;
        // Reads and writes look at the volume before each piece.
        let (plan, request) = match command.op {
            Op::Read => return self.admit_read(command, common),
            Op::Write => {
                return (Input::Write { job: self.start(command, Plan::Acknowledge), rest: span }, None);
            }
            _ if self.agreement.export.volume.is_congested() => {
                return (Input::Admit(command), Some(Stop::Resources));
            }
            Op::Status { .. } if !self.has_room_for_status() => {
                return (Input::Admit(command), Some(Stop::Own));
            }
            Op::Flush => (Plan::Acknowledge, Request::Flush),
            Op::Trim => (Plan::Acknowledge, Request::Trim { span, fua }),
            Op::Zero { unmap } => (Plan::Acknowledge, Request::Zero { span, unmap, fua }),
            Op::Status { just_one } => {
                (Plan::Extents(Extents::new(span, just_one)), Request::Status { span })
            }
        };
        let job = self.start(command, plan);
        self.submit(Piece { job, len: 0, read: None }, request, common);
        self.settle(job, common);
        (Input::Header, None)
    }

    fn has_room_for_status(&self) -> bool {
        let asking = self.jobs.iter().filter(|(_, job)| matches!(job.plan, Plan::Extents(_))).count();
        asking < MAX_STATUS_JOBS && self.outbox.heap_bytes() < MAX_UNSENT_STATUS_BYTES
    }

    #[inline]
    fn admit_read(&mut self, command: Command, common: &mut Common) -> Next {
        let len = command.span.len as usize;
        let plan = if self.agreement.structured {
            Plan::Chunks
        } else if len <= common.budget.room(&self.share) {
            common.budget.charge(&mut self.share, len);
            Plan::Gather(Vec::new())
        } else if self.share.is_empty() {
            Plan::Verify
        } else {
            return (Input::Admit(command), Some(Stop::Own));
        };
        let job = self.start(command, plan);
        self.issue_read(job, command.span, common)
    }

    #[inline]
    fn start(&mut self, command: Command, plan: Plan) -> usize {
        self.jobs.insert(Job { command, plan, pending: 1, failure: None })
    }

    #[inline]
    fn submit(&mut self, piece: Piece, request: Request, common: &mut Common) {
        self.jobs[piece.job].pending += 1;
        let token = self.token_base | self.pieces.insert(piece) as u64;
        self.agreement.export.volume.submit(request, common.completions.reply(token));
        common.submitted = true;
    }

    /// A buffer for the front of `rest`, charged to this connection.
    #[inline]
    fn take_buffer(&mut self, rest: Span, common: &mut Common) -> Result<Buf, Stop> {
        let len = common.budget.piece_bytes(&self.share, rest.len).ok_or(Stop::Own)?;
        let buf = self.take_prepaid(len, common)?;
        common.budget.charge(&mut self.share, buf.len());
        Ok(buf)
    }

    #[inline]
    fn take_prepaid(&self, len: usize, common: &Common) -> Result<Buf, Stop> {
        if self.agreement.export.volume.is_congested() {
            return Err(Stop::Resources);
        }
        common.budget.take(len).ok_or(Stop::Resources)
    }

    #[inline]
    fn issue_read(&mut self, job: usize, mut rest: Span, common: &mut Common) -> Next {
        while rest.len != 0 && self.jobs[job].failure.is_none() {
            let taken = match self.jobs[job].plan {
                Plan::Gather(_) => self.take_prepaid(MAX_TRANSFER.min(rest.len as usize), common),
                _ => self.take_buffer(rest, common),
            };
            let buf = match taken {
                Ok(buf) => buf,
                Err(stop) => return (Input::Read { job, rest }, Some(stop)),
            };
            let (offset, len) = (rest.offset, buf.len());
            let read = Some(Part { offset, data: buf.clone() });
            self.submit(Piece { job, len, read }, Request::Read { offset, buf }, common);
            rest = advanced(rest, len);
        }
        match self.jobs[job].plan {
            Plan::Verify | Plan::Stream { .. } => return (Input::Verified { job }, None),
            _ => self.settle(job, common),
        }
        (Input::Header, None)
    }

    /// Waits for a pass of a long simple read to end, and starts the second after the first.
    #[cold]
    fn begin_stream(&mut self, index: usize, common: &mut Common) -> Next {
        if !self.pieces.is_empty() {
            return (Input::Verified { job: index }, Some(Stop::Own));
        }
        let job = &mut self.jobs[index];
        if job.failure.is_some() || !matches!(job.plan, Plan::Verify) {
            self.settle(index, common);
            return (Input::Header, None);
        }
        job.plan = Plan::Stream { next_offset: job.command.span.offset, early: Vec::new() };
        self.outbox.simple_reply(job.command.cookie, None, None);
        (Input::Read { job: index, rest: job.command.span }, None)
    }

    #[inline]
    fn fill(
        &mut self,
        job: usize,
        rest: Span,
        buf: Buf,
        filled: usize,
        stream: &mut dyn Stream,
        common: &mut Common,
    ) -> Next {
        let filled = filled + stream.read(&mut buf.write()[filled..]);
        if filled < buf.len() {
            return (Input::Fill { job, rest, buf, filled }, Some(Stop::Input));
        }
        let request = Request::Write { offset: rest.offset, buf, fua: self.jobs[job].command.fua };
        self.submit(Piece { job, len: filled, read: None }, request, common);
        let rest = advanced(rest, filled);
        if rest.len != 0 {
            return (Input::Write { job, rest }, None);
        }
        self.settle(job, common);
        (Input::Header, None)
    }

    /// Takes the volume's answer for one piece.
    #[inline]
    pub fn complete(&mut self, piece: usize, result: IoResult, common: &mut Common) {
        let Some(Piece { job: index, len, read }) = self.pieces.remove(piece) else { return };
        let job = &mut self.jobs[index];
        if let Err(error) = result {
            job.failure.get_or_insert(error.into());
            self.broken |= matches!(job.plan, Plan::Stream { .. });
        }
        let Command { cookie, span, .. } = job.command;
        let is_last = job.pending == 1;
        match (&mut job.plan, read.filter(|_| job.failure.is_none())) {
            (Plan::Chunks, Some(part)) => self.outbox.data_chunk(cookie, part.offset, part.data, is_last),
            (Plan::Gather(_), Some(part)) if len as u64 == span.len => {
                self.outbox.simple_reply(cookie, None, Some(part.data));
            }
            (Plan::Gather(parts), part) => parts.extend(part),
            (Plan::Stream { next_offset, early }, Some(part)) => {
                early.push(part);
                while let Some(found) = early.iter().position(|part| part.offset == *next_offset) {
                    let data = early.swap_remove(found).data;
                    *next_offset += data.len() as u64;
                    self.outbox.data(data);
                }
            }
            (Plan::Extents(extents), _) if result.is_ok() => {
                let (len, hole) = match result {
                    Ok(Outcome::Extent { len, hole }) => (len, hole),
                    _ => (span.len, false),
                };
                if let Some(span) = extents.add(len, hole) {
                    self.submit(Piece { job: index, len: 0, read: None }, Request::Status { span }, common);
                }
            }
            _ => common.budget.refund(&mut self.share, len),
        }
        self.settle(index, common);
    }

    /// Counts one piece as done, and after the last sends whatever of the reply is still owed.
    #[inline]
    fn settle(&mut self, index: usize, common: &mut Common) {
        self.jobs[index].pending -= 1;
        if self.jobs[index].pending != 0 {
            return;
        }
        let Some(Job { command, plan, failure, .. }) = self.jobs.remove(index) else { return };
        let Command { op, cookie, span, .. } = command;
        if let Some(failure) = failure {
            if let Plan::Gather(_) = plan {
                common.budget.refund(&mut self.share, span.len as usize);
            }
            self.refuse(cookie, failure, matches!(op, Op::Read | Op::Status { .. }));
            return;
        }
        match plan {
            Plan::Acknowledge => self.outbox.simple_reply(cookie, None, None),
            Plan::Gather(mut parts) if !parts.is_empty() => {
                parts.sort_unstable_by_key(|part| part.offset);
                self.outbox.simple_reply(cookie, None, None);
                parts.into_iter().for_each(|part| self.outbox.data(part.data));
            }
            Plan::Extents(extents) => self.outbox.status_chunk(cookie, &extents.found),
            Plan::Chunks | Plan::Gather(_) | Plan::Verify | Plan::Stream { .. } => {}
        }
        match op {
            Op::Read => self.counters.count_read(span.len),
            Op::Write => self.counters.count_write(span.len),
            Op::Flush => self.counters.flushes += 1,
            Op::Trim | Op::Zero { .. } | Op::Status { .. } => {}
        }
    }
}
