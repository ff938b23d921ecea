//! The leaf of every tree: a queue that turns requests into CCBs for one disk.
//!
//! Requests gather while the runtime's tasks run. They are then sorted, neighbours are merged, and
//! the disk's doorbell is rung once. Any order is safe, since requests in flight never overlap and
//! a flush covers only what has completed.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;

use cairn_block::{
    BLOCK, Buf, Ccb, CcbDone, Disk, DiskHealth, DiskInfo, DiskOp, Instant, IoError, IoResult, Outcome,
    Request, Span,
};

use crate::{Discipline, Io, IoStats, Promise, Runtime, Task, Traits, all, write_zeros};

/// The room that a free tag keeps for pieces.
const KEPT_PIECES: usize = 4;

/// One request, already small enough for the disk.
struct Piece {
    op: DiskOp,
    span: Span,
    buf: Option<Buf>,
    promise: Promise<IoResult>,
    /// Set after a merged command failed, so that the error lands only on the piece that earned it.
    alone: bool,
}

#[derive(Default)]
struct Command {
    /// Empty while the tag is free. The list is kept for the next command.
    pieces: Vec<Piece>,
    began: Instant,
    /// For a flush: the count of completed writes that it covers.
    covers: u64,
}

struct Queue {
    disk: Box<dyn Disk>,
    fresh: Vec<Piece>,
    /// Merged, but not yet accepted by the disk.
    waiting: VecDeque<Ccb>,
    /// By tag.
    commands: Vec<Command>,
    free_tags: Vec<u32>,
    outstanding: usize,
    watched: bool,
    /// Starts at 1, since nobody knows what the disk had cached before we came.
    writes_completed: u64,
    writes_flushed: u64,
    stats: IoStats,
}

struct Inner {
    runtime: Runtime,
    info: DiskInfo,
    queue: RefCell<Queue>,
}

/// A whole disk as a discipline. Requests must be aligned to its logical sector. A cheap handle.
#[derive(Clone)]
pub struct Drive(Rc<Inner>);

impl Drive {
    pub fn new(runtime: &Runtime, disk: Box<dyn Disk>) -> Self {
        let info = disk.info();
        let queue = Queue {
            disk,
            fresh: Vec::new(),
            waiting: VecDeque::new(),
            commands: Vec::new(),
            free_tags: Vec::new(),
            outstanding: 0,
            watched: false,
            writes_completed: 1,
            writes_flushed: 0,
            stats: IoStats::default(),
        };
        Self(Rc::new(Inner { runtime: runtime.clone(), info, queue: RefCell::new(queue) }))
    }

    pub fn info(&self) -> &DiskInfo {
        &self.0.info
    }

    pub fn health(&self) -> DiskHealth {
        self.0.queue.borrow().disk.health()
    }

    pub fn stats(&self) -> IoStats {
        self.0.queue.borrow().stats
    }

    #[inline]
    fn enqueue(&self, op: DiskOp, span: Span, buf: Option<Buf>) -> Io {
        let (promise, io) = Task::pending(&self.0.runtime);
        let mut queue = self.0.queue.borrow_mut();
        queue.fresh.push(Piece { op, span, buf, promise, alone: false });
        queue.outstanding += 1;
        if !core::mem::replace(&mut queue.watched, true) {
            self.0.runtime.watch(self.clone());
        }
        io
    }

    #[inline]
    fn transfer(&self, op: DiskOp, offset: u64, buf: Buf) -> Io {
        let (len, limit) = (buf.len(), (self.0.info.max_transfer_bytes as usize).max(BLOCK));
        if len <= limit {
            return self.enqueue(op, Span::new(offset, len as u64), Some(buf));
        }
        let parts = (0..len)
            .step_by(limit)
            .map(|at| self.transfer(op, offset + at as u64, buf.slice(at..len.min(at + limit))));
        self.0.runtime.spawn(all(parts.collect::<Vec<_>>()))
    }

    /// Only a hint, so a refusal is no error.
    async fn discard(&self, span: Span) -> IoResult {
        let limit = self.0.info.max_discard_bytes / BLOCK as u64 * BLOCK as u64;
        let mut offset = span.offset;
        while limit > 0 && offset < span.end() {
            let len = limit.min(span.end() - offset);
            if self.enqueue(DiskOp::Discard, Span::new(offset, len), None).await.is_err() {
                break;
            }
            offset += len;
        }
        Ok(Outcome::Done)
    }

    /// Collects completions. Returns whether there were any.
    pub(crate) fn reap(&self) -> bool {
        let (queue, now) = (&mut *self.0.queue.borrow_mut(), self.0.runtime.now());
        let mut any = false;
        while let Some(done) = queue.disk.poll(now) {
            any = true;
            queue.complete(done, now);
        }
        any
    }

    /// Sends what has gathered. Returns whether the disk took anything.
    pub(crate) fn dispatch(&self) -> bool {
        let (queue, now) = (&mut *self.0.queue.borrow_mut(), self.0.runtime.now());
        if !queue.fresh.is_empty() {
            queue.merge(&self.0.info, now);
        }
        let mut any = false;
        while let Some(ccb) = queue.waiting.pop_front() {
            if let Err(ccb) = queue.disk.submit(ccb, now) {
                queue.waiting.push_front(ccb);
                break;
            }
            any = true;
        }
        if any {
            queue.disk.kick();
        }
        any
    }

    pub(crate) fn stay_watched(&self) -> bool {
        let mut queue = self.0.queue.borrow_mut();
        queue.watched = queue.outstanding > 0;
        queue.watched
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let queue = self.0.queue.borrow();
        if queue.fresh.is_empty() { queue.disk.deadline() } else { Some(self.0.runtime.now()) }
    }

    pub(crate) fn abandon(&self) {
        let queue = &mut *self.0.queue.borrow_mut();
        queue.fresh.clear();
        queue.waiting.clear();
        queue.commands.clear();
    }
}

impl Queue {
    fn merge(&mut self, info: &DiskInfo, now: Instant) {
        let mut fresh = core::mem::take(&mut self.fresh);
        fresh.sort_unstable_by_key(|piece| (piece.op as u8, piece.span.offset));
        let mut pieces = fresh.drain(..).peekable();
        while let Some(first) = pieces.next() {
            let tag = self.free_tags.pop().unwrap_or_else(|| {
                self.commands.push(Command::default());
                self.commands.len() as u32 - 1
            });
            let mut ccb =
                Ccb { tag, op: first.op, span: first.span, segments: first.buf.iter().cloned().collect() };
            let (command, alone) = (&mut self.commands[tag as usize], first.alone);
            (command.began, command.covers) = (now, self.writes_completed);
            command.pieces.push(first);
            while let Some(next) = pieces.next_if(|next| !alone && extend(&mut ccb, next, info)) {
                command.pieces.push(next);
            }
            self.waiting.push_back(ccb);
        }
        drop(pieces);
        self.fresh = fresh;
    }

    fn complete(&mut self, CcbDone { tag, result }: CcbDone, now: Instant) {
        let Some(command) = self.commands.get_mut(tag as usize).filter(|command| !command.pieces.is_empty())
        else {
            return;
        };
        self.free_tags.push(tag);
        let op = command.pieces[0].op;
        let stats = match op {
            DiskOp::Read => &mut self.stats.reads,
            DiskOp::Write => &mut self.stats.writes,
            DiskOp::Flush => &mut self.stats.flushes,
            DiskOp::Discard => &mut self.stats.others,
        };
        stats.record(
            command.pieces.iter().map(|piece| piece.span.len).sum(),
            now - command.began,
            result.is_ok(),
        );
        match op {
            DiskOp::Write | DiskOp::Discard => self.writes_completed += 1,
            DiskOp::Flush if result.is_ok() => self.writes_flushed = self.writes_flushed.max(command.covers),
            DiskOp::Read if result == Err(IoError::Media) && command.pieces.len() > 1 => {
                self.fresh.extend(command.pieces.drain(..).map(|piece| Piece { alone: true, ..piece }));
                return;
            }
            _ => {}
        }
        self.outstanding -= command.pieces.len();
        for piece in command.pieces.drain(..) {
            piece.promise.fulfil(result.map(|()| Outcome::Done));
        }
        command.pieces.shrink_to(KEPT_PIECES);
    }
}

/// Adds `next` to `ccb` if the disk can take the two as one command.
fn extend(ccb: &mut Ccb, next: &Piece, info: &DiskInfo) -> bool {
    if next.op != ccb.op || next.alone || next.span.offset != ccb.span.end() {
        return false;
    }
    let count = ccb.segments.len();
    let (Some(last), Some(buf)) = (ccb.segments.last_mut(), &next.buf) else {
        return ccb.op == DiskOp::Flush;
    };
    if ccb.span.len + next.span.len > info.max_transfer_bytes.into() {
        return false;
    }
    if !last.try_join(buf) {
        if count >= info.max_segments.into()
            || !((last.address() + last.len()) | buf.address()).is_multiple_of(BLOCK)
        {
            return false;
        }
        ccb.segments.push(buf.clone());
    }
    ccb.span.len += next.span.len;
    true
}

impl Discipline for Drive {
    fn size(&self) -> u64 {
        self.0.info.size_bytes
    }

    fn submit(&self, request: Request) -> Io {
        let Inner { runtime, info, queue } = &*self.0;
        if let Some(span) = request.span() {
            let ragged =
                (span.offset | span.len) & u64::from(info.logical_sector_bytes.saturating_sub(1)) != 0;
            if span.len == 0 || span.end() > info.size_bytes || ragged {
                return Io::ready(Err(IoError::OutOfRange));
            }
        }
        if info.read_only && request.modifies() {
            return Io::ready(Err(IoError::ReadOnly));
        }
        match request {
            _ if request.fua() => {
                let (io, drive) = (self.submit(request.with_fua(false)), self.clone());
                runtime.spawn(async move {
                    io.await?;
                    drive.submit(Request::Flush).await
                })
            }
            Request::Read { offset, buf } => self.transfer(DiskOp::Read, offset, buf),
            Request::Write { offset, buf, .. } => self.transfer(DiskOp::Write, offset, buf),
            Request::Flush | Request::Purge { .. } => {
                let clean =
                    info.read_only || queue.borrow().writes_flushed == queue.borrow().writes_completed;
                if clean {
                    Io::ready(Ok(Outcome::Done))
                } else {
                    self.enqueue(DiskOp::Flush, Span::default(), None)
                }
            }
            Request::Status { span } => Io::ready(Ok(Outcome::Extent { len: span.len, hole: false })),
            Request::Trim { span, .. } => {
                let drive = self.clone();
                runtime.spawn(async move { drive.discard(span).await })
            }
            Request::Zero { span, .. } => {
                let drive = self.clone();
                runtime.spawn(async move {
                    write_zeros(&drive.0.runtime, span, |offset, buf| {
                        drive.transfer(DiskOp::Write, offset, buf)
                    })
                    .await
                })
            }
        }
    }

    fn traits(&self) -> Traits {
        Traits { thin: false, remote: self.0.info.remote, read_only: self.0.info.read_only }
    }

    fn load(&self) -> usize {
        self.0.queue.borrow().outstanding
    }

    fn is_gone(&self) -> bool {
        self.0.queue.borrow().disk.is_gone()
    }
}
