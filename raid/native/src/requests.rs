//! A client's requests: writes into the cache, and reads from the members with the cache laid over.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::{BLOCK, Buf, IoError, IoResult, Outcome, Request, Span};
use cairn_engine::{Io, Pool, write_zeros};

use crate::array::Array;
use crate::batch::{Content, Piece};
use crate::format::BLOCK_BYTES;
use crate::native::Core;
use crate::worker::Command;

/// The ragged start, the whole blocks and the ragged end of a span. Any of them may be empty.
fn split(span: Span) -> [Span; 3] {
    let start = span.offset.next_multiple_of(BLOCK_BYTES).min(span.end());
    let end = (span.end() / BLOCK_BYTES * BLOCK_BYTES).max(start);
    [
        Span::new(span.offset, start - span.offset),
        Span::new(start, end - start),
        Span::new(end, span.end() - end),
    ]
}

/// The part of `buf`, which is for `offset`, that is for `span`.
fn part(buf: &Buf, offset: u64, span: Span) -> Buf {
    buf.slice((span.offset - offset) as usize..(span.end() - offset) as usize)
}

impl Core {
    pub fn submit(self: &Rc<Self>, request: Request) -> Io {
        let (runtime, core) = (&self.shared.runtime, self.clone());
        self.last_request.set(Some(runtime.now()));
        if request.span().is_some_and(|span| span.len == 0 || span.end() > self.size_bytes.get()) {
            return Io::ready(Err(IoError::OutOfRange));
        }
        match request {
            Request::Read { offset, buf } => runtime.spawn(core.read(offset, buf)),
            Request::Write { offset, buf, fua } => runtime
                .spawn(async move { core.write(Span::new(offset, buf.len() as u64), Some(buf), fua).await }),
            Request::Flush => self.durable(None),
            Request::Trim { span, fua } | Request::Zero { span, fua, unmap: true } => {
                runtime.spawn(async move { core.write(span, None, fua).await })
            }
            Request::Zero { span, fua, unmap: false } => runtime.spawn(async move {
                write_zeros(&core.shared.runtime, span, |offset, buf| {
                    core.submit(Request::Write { offset, buf, fua: false })
                })
                .await?;
                if fua { core.durable(None).await } else { Ok(Outcome::Done) }
            }),
            Request::Status { span } => runtime.spawn(async move { core.extent(span).await }),
            Request::Purge { span } => runtime.spawn(async move {
                core.durable(None).await?;
                core.command(|done| Command::Purge(span, done)).await.map(|()| Outcome::Done)
            }),
        }
    }

    fn running(&self) -> Option<Rc<Array>> {
        self.array.borrow().as_ref().filter(|array| !array.is_halted()).cloned()
    }

    /// The running array, once there is one.
    async fn await_array(&self) -> Result<Rc<Array>, IoError> {
        self.ready.wait_for(|| self.running().is_some() || !self.patient.get()).await;
        self.running().ok_or(IoError::Offline)
    }

    /// `None` writes zeros that take no space.
    async fn write(&self, span: Span, buf: Option<Buf>, fua: bool) -> IoResult {
        let accepting = || self.accepting.get() && self.running().is_some();
        self.ready.wait_for(|| (accepting() && !self.is_full()) || !self.patient.get()).await;
        if !accepting() {
            return Err(IoError::Offline);
        }
        let runtime = &self.shared.runtime;
        let [head, body, tail] = split(span);
        let mut pages = [None, None];
        // Waiting for one page can let the worker take the other's block away, so ask until both hold.
        while let Some(at) = [head, tail].iter().zip(&pages).position(|(edge, page)| {
            edge.len > 0 && page.is_none() && !self.cache.borrow().has_own_block(edge.offset / BLOCK_BYTES)
        }) {
            pages[at] = Some(runtime.buffer(Pool::Cache, BLOCK).await);
        }
        {
            let mut cache = self.cache.borrow_mut();
            let streaming = cache.follow(span, self.size_bytes.get(), runtime.now());
            for (edge, page) in [head, tail].into_iter().zip(pages).filter(|(edge, _)| edge.len > 0) {
                let bytes = buf.as_ref().map_or_else(
                    || runtime.pools().zeros(edge.len as usize),
                    |buf| part(buf, span.offset, edge),
                );
                cache.write_sectors(edge.offset, &bytes.read(), streaming, page);
            }
            if body.len > 0 {
                let content = buf.map_or(Content::Zero, |buf| Content::Data(part(&buf, span.offset, body)));
                cache.write(Piece {
                    blocks: body.offset / BLOCK_BYTES..body.end() / BLOCK_BYTES,
                    content,
                    streaming,
                });
            }
        }
        if fua {
            return self.durable(Some(span)).await;
        }
        self.flushes.borrow_mut().count_write();
        if self.destage_due() < self.worker_wakes.get().or(Some(cairn_block::Instant::from_micros(u64::MAX)))
        {
            self.report.changed.notify();
        }
        Ok(Outcome::Done)
    }

    async fn read(self: Rc<Self>, offset: u64, buf: Buf) -> IoResult {
        let span = Span::new(offset, buf.len() as u64);
        loop {
            let array = match self.running() {
                Some(array) => array,
                None => Box::pin(self.await_array()).await?,
            };
            let _reading = array.readers.acquire(1).await;
            let overlay = Some(self.cache.borrow())
                .filter(|cache| !cache.is_empty())
                .map_or_else(Vec::new, |cache| cache.overlay(span));
            let result = if overlay.is_empty() && (span.offset | span.len).is_multiple_of(BLOCK_BYTES) {
                array.read(offset / BLOCK_BYTES, &buf).await
            } else {
                Box::pin(read_around(&array, offset, &buf, overlay)).await
            };
            if result.is_ok() || !array.is_halted() {
                return result.map(|()| Outcome::Done);
            }
        }
    }

    async fn extent(&self, span: Span) -> IoResult {
        let array = self.await_array().await?;
        let _reading = array.readers.acquire(1).await;
        let first = span.offset / BLOCK_BYTES;
        let (mut end, mut cached) = (span.end().div_ceil(BLOCK_BYTES), None);
        {
            let cache = self.cache.borrow();
            for layer in [&cache.dirty, &cache.frozen] {
                match layer
                    .overlapping(first..end)
                    .next()
                    .map(|extent| &extent.piece)
                    .filter(|_| cached.is_none())
                {
                    Some(piece) if piece.blocks.start > first => end = piece.blocks.start,
                    Some(piece) => {
                        (end, cached) =
                            (end.min(piece.blocks.end), Some(matches!(piece.content, Content::Zero)))
                    }
                    None => {}
                }
            }
        }
        let (hole, blocks) = match cached {
            Some(hole) => (hole, end - first),
            None => array.extent(first..end).await,
        };
        let len = ((first + blocks) * BLOCK_BYTES).min(span.end()) - span.offset;
        // What a halted array says about holes may leave out the member that had the data.
        Ok(Outcome::Extent { len, hole: hole && !array.is_halted() })
    }
}

/// Reads what `overlay` leaves uncovered, and copies in the rest.
async fn read_around(
    array: &Rc<Array>,
    offset: u64,
    buf: &Buf,
    overlay: Vec<(Span, Content)>,
) -> Result<(), IoError> {
    let mut covered: Vec<Span> = overlay.iter().map(|(span, _)| *span).collect();
    covered.sort_unstable();
    covered.push(Span::new(offset + buf.len() as u64, 0));
    let (mut at, mut reads) = (offset, Vec::new());
    for span in covered {
        let [head, body, tail] = split(Span::new(at, span.offset.saturating_sub(at)));
        reads.extend(
            [head, tail]
                .into_iter()
                .filter(|edge| edge.len > 0)
                .map(|edge| array.read_sectors(edge.offset, part(buf, offset, edge))),
        );
        if body.len > 0 {
            let (reader, buf) = (array.clone(), part(buf, offset, body));
            reads.push(
                array.runtime().spawn(async move { reader.read(body.offset / BLOCK_BYTES, &buf).await }),
            );
        }
        at = at.max(span.end());
    }
    let mut result = Ok(());
    for read in reads {
        result = result.and(read.await);
    }
    for (nth, (span, content)) in overlay.iter().enumerate() {
        let out = part(buf, offset, *span);
        match content {
            Content::Data(cached) => out.write().copy_from_slice(&cached.read()),
            Content::Zero => out.write().fill(0),
            Content::Lost
                if overlay[nth + 1..]
                    .iter()
                    .any(|(later, _)| later.offset <= span.offset && later.end() >= span.end()) => {}
            Content::Lost => result = Err(IoError::Corrupt),
        }
    }
    result
}
