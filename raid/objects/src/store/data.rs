//! Reading and writing an object's bytes.

use alloc::vec::Vec;
use core::ops::Range;

use cairn_block::{Buf, IoError, MAX_TRANSFER, SECTOR, Span};
use cairn_engine::{Pool, Ticket, all};
use zerocopy::IntoBytes;

use super::{Address, MAX_LENGTH, Store};
use crate::Error;
use crate::disk::{BLOCK, Kind, LOST, Link, Removed, Reserve, State, ZEROS};

const MAX_BLOCKS: u64 = MAX_LENGTH / BLOCK;

/// What one write puts in an object: at most [`MAX_TRANSFER`] bytes, or any number of zeros.
#[derive(Clone, Copy)]
pub enum Payload<'a> {
    Bytes(&'a [u8]),
    /// Goes to the disks without a copy, so it must never be changed again.
    Buf(&'a Buf),
    /// A hole, which never makes the object longer.
    Zeros(u64),
}

impl Payload<'_> {
    fn len(self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Buf(buf) => buf.len() as u64,
            Self::Zeros(len) => len,
        }
    }

    fn copy_to(self, skip: u64, out: &mut [u8]) {
        match self {
            Self::Bytes(bytes) => out.copy_from_slice(&bytes[skip as usize..][..out.len()]),
            Self::Buf(buf) => out.copy_from_slice(&buf.read()[skip as usize..][..out.len()]),
            Self::Zeros(_) => out.fill(0),
        }
    }
}

/// One atomic change to an object's data.
#[derive(Clone, Copy)]
struct Change<'a> {
    address: Address,
    span: Span,
    payload: Payload<'a>,
    /// The logical length is to become the start of the span.
    truncates: bool,
    scrub: bool,
}

pub fn blocks_of(span: Span) -> Range<u64> {
    span.offset / BLOCK..span.end().div_ceil(BLOCK)
}

/// The part of `span` that lies in `blocks`.
fn overlap(span: Span, blocks: Range<u64>) -> Range<u64> {
    span.offset.max(blocks.start * BLOCK)..span.end().min(blocks.end * BLOCK)
}

/// Splits links into runs that can each be one transfer.
pub fn runs(links: &[Link]) -> impl Iterator<Item = &[Link]> {
    links.chunk_by(|a, b| {
        let (first, second) = (a.block.get(), b.block.get());
        a.key + 1 == b.key && if first > LOST { first + 1 == second } else { first == second }
    })
}

impl Store {
    /// Takes a place in the order of the changes to some blocks of an object. Objects whose
    /// addresses hash alike share a lane, which costs only some waiting.
    pub(super) fn queue_for(&self, address: Address, blocks: Range<u64>) -> Ticket {
        const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
        let hash = (address.group.wrapping_mul(SPREAD) ^ address.object).wrapping_mul(SPREAD);
        // Drafts have lanes of their own, since one is written while its target's lane is held.
        let lane = hash >> 50 << 1 | u64::from(address.draft);
        self.0.order.enter(Span::new(lane * MAX_BLOCKS + blocks.start, blocks.end - blocks.start), true)
    }

    pub(super) fn queue_for_all(&self, address: Address) -> Ticket {
        self.queue_for(address, 0..MAX_BLOCKS)
    }

    /// Fills `buf`, which like `offset` is in whole sectors. Holes, and all beyond the end, are zeros.
    /// Returns the logical length at that moment.
    pub async fn read(&self, address: Address, offset: u64, buf: &Buf) -> Result<u64, Error> {
        self.read_or(address, offset, buf, |_, part| {
            part.write().fill(0);
            None
        })
        .await
    }

    /// Like `read`, with `absent` to fill each part that the object has no entry for.
    pub(crate) async fn read_or(
        &self,
        address: Address,
        offset: u64,
        buf: &Buf,
        absent: impl Fn(u64, Buf) -> Option<cairn_engine::Io>,
    ) -> Result<u64, Error> {
        // A commit would let blocks that are freed meanwhile be used again.
        let _share = self.0.gate.acquire(1).await;
        self.fetch(address, offset, buf, absent).await
    }

    async fn fetch(
        &self,
        address: Address,
        offset: u64,
        buf: &Buf,
        absent: impl Fn(u64, Buf) -> Option<cairn_engine::Io>,
    ) -> Result<u64, Error> {
        let span = Span::new(offset.min(MAX_LENGTH), buf.len() as u64);
        if !(span.offset | span.len).is_multiple_of(SECTOR as u64) {
            return Err(IoError::OutOfRange.into());
        }
        let (links, length) = self.links(address, blocks_of(span)).await?;
        if links.iter().any(|link| link.block == LOST) {
            return Err(IoError::Corrupt.into());
        }
        let part = |bytes: &Range<u64>| {
            buf.slice((bytes.start - span.offset) as usize..(bytes.end - span.offset) as usize)
        };
        let gap = |bytes: Range<u64>| {
            Some(bytes).filter(|bytes| !bytes.is_empty()).and_then(|bytes| absent(bytes.start, part(&bytes)))
        };
        let (mut reads, mut done) = (Vec::new(), span.offset);
        for run in runs(&links) {
            let (key, block) = (run[0].key.get(), run[0].block.get());
            let bytes = overlap(span, key..key + run.len() as u64);
            reads.extend(gap(done..bytes.start));
            match block {
                ZEROS => part(&bytes).write().fill(0),
                _ => reads.push(self.0.device.node.read(block * BLOCK + bytes.start % BLOCK, &part(&bytes))),
            }
            done = bytes.end;
        }
        reads.extend(gap(done..span.end()));
        all(reads).await?;
        Ok(length)
    }

    /// With the object's logical length.
    pub(crate) async fn links(
        &self,
        address: Address,
        blocks: Range<u64>,
    ) -> Result<(Vec<Link>, u64), Error> {
        self.locked(async |state| {
            let record = state.object(address).await?;
            Ok((state.links(record.contents.get(), blocks).await?, record.length.get()))
        })
        .await
    }

    /// Reads at any offset, through a buffer of the store's. `len` is at most half of [`MAX_TRANSFER`].
    pub async fn read_bytes(&self, address: Address, offset: u64, len: usize) -> Result<Vec<u8>, Error> {
        Ok(self.read_with_length(address, offset, len).await?.0)
    }

    /// Like `read_bytes`, with the logical length that the object had at the same moment.
    pub async fn read_with_length(
        &self,
        address: Address,
        offset: u64,
        len: usize,
    ) -> Result<(Vec<u8>, u64), Error> {
        let skip = offset as usize % SECTOR;
        let padded = (skip + len).next_multiple_of(SECTOR);
        let _room = self.0.context.buffers.acquire(padded.next_power_of_two()).await;
        let buf = self.runtime().buffer(Pool::Layer, padded).await;
        let length = self.read(address, offset - skip as u64, &buf).await?;
        Ok((buf.read()[skip..skip + len].into(), length))
    }

    /// The first run of allocated bytes that ends after `offset`, or a leading part of that run.
    pub async fn next_data(&self, address: Address, offset: u64) -> Result<Option<Range<u64>>, Error> {
        let links = self.next_links(address, offset / BLOCK).await?;
        let run = links.chunk_by(|a, b| a.key + 1 == b.key).next();
        Ok(run.map(|run| offset.max(run[0].key.get() * BLOCK)..(run[0].key.get() + run.len() as u64) * BLOCK))
    }

    /// Some of the links from `block` on; none only if there are none.
    pub(crate) async fn next_links(&self, address: Address, block: u64) -> Result<Vec<Link>, Error> {
        self.locked(async |state| {
            let record = state.object(address).await?;
            state.scan(record.contents.get(), Kind::Data, block..=MAX_BLOCKS).await
        })
        .await
    }

    /// Writes at any offset. For more than one payload as a single operation, use a [`Draft`](super::Draft).
    pub async fn write(&self, address: Address, offset: u64, payload: Payload<'_>) -> Result<(), Error> {
        let change = Change::new(address, offset, payload)?;
        let ticket = self.queue_for(address, blocks_of(change.span));
        ticket.turn().await;
        self.apply(change).await
    }

    /// Writes at the logical length, and returns what that was.
    pub async fn append(&self, address: Address, payload: Payload<'_>) -> Result<u64, Error> {
        let ticket = self.queue_for_all(address);
        ticket.turn().await;
        let offset = self.info(address).await?.length;
        self.apply(Change::new(address, offset, payload)?).await?;
        Ok(offset)
    }

    /// Makes a hole of `len` bytes or, with `None`, makes `offset` the logical length.
    pub async fn clear(
        &self,
        address: Address,
        offset: u64,
        len: Option<u64>,
        scrub: bool,
    ) -> Result<(), Error> {
        let zeros = Payload::Zeros(len.unwrap_or(u64::MAX).min(MAX_LENGTH.saturating_sub(offset)));
        let change = Change { truncates: len.is_none(), scrub, ..Change::new(address, offset, zeros)? };
        let ticket = if change.truncates {
            self.queue_for_all(address)
        } else {
            self.queue_for(address, blocks_of(change.span))
        };
        ticket.turn().await;
        self.apply(change).await?;
        drop(ticket);
        self.finish_scrub(scrub).await
    }

    /// For a disk, which promises no more than whole sectors: writes in place if every block is the
    /// object's own, which changes no metadata and needs no space.
    pub(super) async fn overwrite(&self, address: Address, offset: u64, buf: &Buf) -> Result<(), Error> {
        let change = Change::new(address, offset, Payload::Buf(buf))?;
        let (span, blocks) = (change.span, blocks_of(change.span));
        let ticket = self.queue_for(address, blocks.clone());
        ticket.turn().await;
        let share = self.0.gate.acquire(1).await;
        let Some(links) = self.locked(async |state| state.own_links(address, span).await).await? else {
            drop(share);
            return self.apply(change).await;
        };
        let write = |run: &[Link]| {
            let bytes = overlap(span, run[0].key.get()..run[0].key.get() + run.len() as u64);
            let part = buf.slice((bytes.start - offset) as usize..(bytes.end - offset) as usize);
            self.0.device.node.write(run[0].block.get() * BLOCK + bytes.start % BLOCK, part)
        };
        all(runs(&links).map(write).collect::<Vec<_>>()).await?;
        Ok(())
    }

    /// The caller has its turn on the blocks.
    async fn apply(&self, change: Change<'_>) -> Result<(), Error> {
        let Change { address, span, payload, .. } = change;
        let blocks = if span.len == 0 { 0..0 } else { blocks_of(span) };
        let whole = span.offset.div_ceil(BLOCK)..span.end() / BLOCK;
        let (skip, whole_bytes) =
            (whole.start * BLOCK - span.offset, whole.end.saturating_sub(whole.start) * BLOCK);
        let (body, copied) = match payload {
            Payload::Buf(buf)
                if whole_bytes > 0 && (buf.address() + skip as usize).is_multiple_of(SECTOR) =>
            {
                (Some(buf.slice(skip as usize..(skip + whole_bytes) as usize)), 0)
            }
            Payload::Zeros(_) => (None, 0),
            _ => (None, whole_bytes as usize),
        };
        let mut edges: Vec<u64> =
            [blocks.clone().next(), blocks.clone().next_back()].into_iter().flatten().collect();
        edges.retain(|block| !whole.contains(block));
        edges.dedup();

        let _room = self.0.context.buffers.acquire(copied + edges.len() * BLOCK as usize).await;
        let mut pieces: Vec<(u64, Buf)> = body.map(|buf| (whole.start, buf)).into_iter().collect();
        if copied > 0 {
            let buf = self.runtime().buffer(Pool::Layer, copied).await;
            payload.copy_to(skip, &mut buf.write());
            pieces.push((whole.start, buf));
        }
        for block in edges {
            let (buf, bytes) =
                (self.runtime().buffer(Pool::Layer, BLOCK as usize).await, overlap(span, block..block + 1));
            self.read(address, block * BLOCK, &buf).await?;
            let within = (bytes.start % BLOCK) as usize;
            payload.copy_to(
                bytes.start - span.offset,
                &mut buf.write()[within..][..(bytes.end - bytes.start) as usize],
            );
            if !matches!(payload, Payload::Zeros(_)) || !cairn_kernels::is_zero(&buf.read()) {
                pieces.push((block, buf));
            }
        }
        pieces.sort_by_key(|(block, _)| *block);

        let (now, clears) = (self.now().into(), matches!(payload, Payload::Zeros(_)));
        let link = async |state: &mut State, links: &[Link]| {
            state.object(address).await?;
            self.owe_scrub(state, change.scrub);
            state
                .edit(address, async |state, record| {
                    if !blocks.is_empty() {
                        let keys = blocks.start..=blocks.end - 1;
                        let root = state
                            .splice(
                                record.contents.get(),
                                Kind::Data,
                                keys,
                                links.as_bytes(),
                                Removed::Release,
                            )
                            .await?;
                        (record.contents, record.weight) = (root.block.into(), root.weight.into());
                    }
                    if change.truncates {
                        record.length = span.offset.into();
                    } else if !clears && span.len > 0 {
                        record.length = record.length.get().max(span.end()).into();
                    }
                    record.data_modified = now;
                    Ok(())
                })
                .await
        };
        self.place(if clears { Reserve::UseQuarter } else { Reserve::Keep }, &pieces, link).await
    }

    /// Writes each piece, which begins at the given block of an object, to new blocks. Then `link`
    /// takes over the references to those, or else they are given back.
    pub(super) async fn place(
        &self,
        reserve: Reserve,
        pieces: &[(u64, Buf)],
        link: impl AsyncFn(&mut State, &[Link]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let keys = || pieces.iter().flat_map(|(first, buf)| *first..first + buf.len() as u64 / BLOCK);
        let allocate = async |state: &mut State| {
            let mut blocks = Vec::new();
            for _ in keys() {
                blocks.push(state.allocate().await?);
            }
            Ok(blocks)
        };
        self.gated(false, async || {
            let blocks = self.atomically(reserve, &allocate).await?;
            let mut rest = blocks.as_slice();
            let writes = pieces.iter().flat_map(|(_, buf)| {
                self.0.device.scatter(rest.split_off(..buf.len() / BLOCK as usize).unwrap_or_default(), buf)
            });
            let links: Vec<Link> = keys().zip(&blocks).map(|(key, &block)| Link::new(key, block)).collect();
            let result = match all(writes.collect::<Vec<_>>()).await {
                Ok(_) => self.atomically(reserve, async |state| link(state, &links).await).await,
                Err(error) => Err(error.into()),
            };
            if result.is_err() {
                self.atomically(reserve, async |state| state.lower_all(&links).await).await?;
            }
            result
        })
        .await
    }
}

impl<'a> Change<'a> {
    fn new(address: Address, offset: u64, payload: Payload<'a>) -> Result<Self, Error> {
        let span = Span::new(offset, payload.len());
        match payload {
            _ if span.end() > MAX_LENGTH => Err(Error::TooLong),
            Payload::Bytes(bytes) if bytes.len() > MAX_TRANSFER => Err(IoError::OutOfRange.into()),
            _ => Ok(Self { address, span, payload, truncates: false, scrub: false }),
        }
    }
}

impl State {
    pub(super) async fn lower_all(&mut self, links: &[Link]) -> Result<(), Error> {
        for link in links.iter().filter(|link| link.block > LOST) {
            self.lower(link.block.get()).await?;
        }
        Ok(())
    }

    /// The links for `span`, if it is all allocated and nothing else can reach those blocks.
    async fn own_links(&mut self, address: Address, span: Span) -> Result<Option<Vec<Link>>, Error> {
        let (record, blocks) = (self.object(address).await?, blocks_of(span));
        let links = self.links(record.contents.get(), blocks.clone()).await?;
        if links.len() as u64 != blocks.end - blocks.start || span.end() > record.length.get() {
            return Ok(None);
        }
        let objects = self.members(address.parent()).await?;
        let mut owned = self.owns_path(objects, Kind::Records, address.object).await?.is_some();
        let mut checked_to = None;
        for link in &links {
            if owned && checked_to < Some(link.key.get()) {
                checked_to = self.owns_path(record.contents.get(), Kind::Data, link.key.get()).await?;
            }
            owned = owned && checked_to.is_some() && self.is_exclusive(link.block.get()).await?;
        }
        Ok(owned.then_some(links))
    }
}
