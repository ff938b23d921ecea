//! The write cache. It holds the clients' own buffers for a moment, so that neighbouring writes
//! become whole rows and many writes share one flush.
//!
//! New writes go to the *dirty* layer. The worker *freezes* that layer and writes it out; an extent
//! leaves only once the members hold it. The cache outlives restarts of the array beneath it.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use cairn_block::{BLOCK, Buf, Instant, SECTOR, Span};

use crate::batch::{Content, Piece};
use crate::format::{BLOCK_BYTES, ROW_BYTES};

pub(crate) const ALL_SECTORS: u8 = u8::MAX;
/// A sequential run this long, or over a quarter of the volume, may be moved to free slots.
const STREAM_BYTES: u64 = 1 << 20;
/// How long the ragged end of a stream waits for the rest of its stripe.
const STREAM_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) struct Extent {
    pub piece: Piece,
    /// A bit for each sector that was written. Anything less than all is one block of our own.
    pub sectors: u8,
}

#[derive(Default)]
pub(crate) struct Layer {
    /// By first block, and disjoint.
    extents: BTreeMap<u64, Extent>,
    /// Buffer memory taken in. Overwrites do not lower it, since a remnant pins a whole buffer.
    pub bytes: usize,
    /// Blocks of our own, likewise.
    pub copies: usize,
    pub trimmed_blocks: u64,
}

impl Layer {
    pub fn is_empty(&self) -> bool {
        self.extents.is_empty()
    }

    pub fn len(&self) -> usize {
        self.extents.len()
    }

    /// The extents that overlap `blocks`, in order and uncut.
    pub fn overlapping(&self, blocks: Range<u64>) -> impl Iterator<Item = &Extent> {
        let before = self
            .extents
            .range(..blocks.start)
            .next_back()
            .filter(|(_, extent)| extent.piece.blocks.end > blocks.start);
        before.into_iter().chain(self.extents.range(blocks)).map(|(_, extent)| extent)
    }

    /// The same, cut to `blocks`.
    pub fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = Extent> {
        self.overlapping(blocks.clone()).map(move |Extent { piece, sectors }| Extent {
            piece: piece.part(piece.blocks.start.max(blocks.start)..piece.blocks.end.min(blocks.end)),
            sectors: *sectors,
        })
    }

    pub fn partial_blocks(&mut self) -> impl Iterator<Item = &mut Extent> {
        self.extents.values_mut().filter(|extent| extent.sectors != ALL_SECTORS)
    }

    pub fn remove(&mut self, blocks: Range<u64>) {
        while let Some((&start, extent)) = self.extents.range(..blocks.end).next_back()
            && extent.piece.blocks.end > blocks.start
            && let Some(Extent { piece, sectors }) = self.extents.remove(&start)
        {
            for rest in [piece.blocks.start..blocks.start, blocks.end..piece.blocks.end]
                .into_iter()
                .filter(|rest| !rest.is_empty())
            {
                self.extents.insert(rest.start, Extent { piece: piece.part(rest), sectors });
            }
        }
    }

    fn insert(&mut self, extent: Extent) {
        self.remove(extent.piece.blocks.clone());
        match &extent.piece.content {
            Content::Data(buf) => self.bytes += buf.len().next_power_of_two(),
            Content::Zero => self.trimmed_blocks += extent.piece.count(),
            Content::Lost => {}
        }
        self.extents.insert(extent.piece.blocks.start, extent);
    }
}

#[derive(Clone, Copy, Default)]
struct Stream {
    span: Span,
    touched: Instant,
    long: bool,
}

impl Stream {
    fn is_flowing(&self, now: Instant) -> bool {
        self.span.len >= ROW_BYTES && now - self.touched < STREAM_PATIENCE
    }
}

#[derive(Default)]
pub(crate) struct Cache {
    pub dirty: Layer,
    pub frozen: Layer,
    /// When the dirty layer last stopped being empty, or was last looked at.
    pub dirty_since: Instant,
    /// What the dirty layer still had after the last freeze.
    held_back: usize,
    streams: [Stream; 16],
}

impl Cache {
    pub fn is_empty(&self) -> bool {
        self.dirty.is_empty() && self.frozen.is_empty()
    }

    /// Bytes written since the last freeze.
    pub fn fresh_bytes(&self) -> usize {
        self.dirty.bytes - self.held_back
    }

    /// Notes a write, and says whether it is part of a long sequential run.
    pub fn follow(&mut self, span: Span, volume_bytes: u64, now: Instant) -> bool {
        if self.dirty.is_empty() {
            self.dirty_since = now;
        }
        let continued =
            self.streams.iter().position(|stream| stream.span.end() == span.offset && stream.span.len > 0);
        let idlest = || {
            (0..self.streams.len())
                .min_by_key(|&at| (self.streams[at].is_flowing(now), self.streams[at].touched))
        };
        let start = continued.map_or(span.offset, |at| self.streams[at].span.offset);
        let at = continued.or_else(idlest).unwrap_or(0);
        let span = Span::new(start, span.end() - start);
        self.streams[at] =
            Stream { span, touched: now, long: span.len >= STREAM_BYTES.min(volume_bytes / 4) };
        self.streams[at].long
    }

    pub fn write(&mut self, piece: Piece) {
        self.dirty.insert(Extent { piece, sectors: ALL_SECTORS });
    }

    /// Whether part of this block can be written without a new block to copy it to.
    pub fn has_own_block(&self, block: u64) -> bool {
        self.dirty.extents.get(&block).is_some_and(|extent| extent.sectors != ALL_SECTORS)
    }

    /// Writes part of one block. `page` is needed unless [`has_own_block`](Self::has_own_block).
    pub fn write_sectors(&mut self, offset: u64, bytes: &[u8], streaming: bool, page: Option<Buf>) {
        let (block, start) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
        if let Some(page) = page.filter(|_| !self.has_own_block(block)) {
            let sectors = match self.dirty.within(block..block + 1).next().map(|extent| extent.piece.content)
            {
                Some(Content::Data(old)) => {
                    page.write().copy_from_slice(&old.read());
                    ALL_SECTORS
                }
                Some(Content::Zero) => {
                    page.write().fill(0);
                    ALL_SECTORS
                }
                Some(Content::Lost) | None => 0,
            };
            self.dirty.copies += 1;
            self.dirty.insert(Extent {
                piece: Piece { blocks: block..block + 1, content: Content::Data(page), streaming },
                sectors,
            });
        }
        if let Some(Extent { piece: Piece { content: Content::Data(page), .. }, sectors }) =
            self.dirty.extents.get_mut(&block)
        {
            page.write()[start..start + bytes.len()].copy_from_slice(bytes);
            *sectors |= sector_mask(start..start + bytes.len());
        }
    }

    /// Hands the dirty layer to the worker. With `stripe_blocks`, the unfinished stripe at the end
    /// of each stream stays behind.
    pub fn freeze(&mut self, stripe_blocks: Option<u64>, now: Instant) {
        self.frozen = core::mem::take(&mut self.dirty);
        for stream in self.streams.iter().filter(|stream| stream.span.len >= ROW_BYTES) {
            let blocks = stream.span.offset / BLOCK_BYTES..stream.span.end().div_ceil(BLOCK_BYTES);
            if stream.long && stream.touched >= self.dirty_since {
                // Its first writes came before it was known to be one.
                let head = blocks.start..blocks.end.min(blocks.start + STREAM_BYTES / BLOCK_BYTES);
                self.frozen.extents.range_mut(head).for_each(|(_, extent)| extent.piece.streaming = true);
            }
            let Some(stripe) = stripe_blocks.filter(|_| stream.is_flowing(now)) else { continue };
            let tail = (stream.span.end() / BLOCK_BYTES / stripe * stripe).max(blocks.start)..blocks.end;
            if !tail.is_empty() {
                for extent in self.frozen.within(tail.clone()) {
                    self.dirty.copies += usize::from(extent.sectors != ALL_SECTORS);
                    self.dirty.insert(extent);
                }
                self.frozen.remove(tail);
            }
        }
        self.frozen.bytes = self.frozen.bytes.saturating_sub(self.dirty.bytes);
        if self.frozen.is_empty() {
            self.frozen = Layer::default();
        }
        (self.held_back, self.dirty_since) = (self.dirty.bytes, now);
    }

    /// The members now hold the frozen blocks before `end`.
    pub fn release(&mut self, end: u64) {
        let data =
            self.frozen.within(0..end).filter(|extent| matches!(extent.piece.content, Content::Data(_)));
        let bytes: usize = data.map(|extent| extent.piece.count() as usize * BLOCK).sum();
        self.frozen.bytes = self.frozen.bytes.saturating_sub(bytes);
        if end == u64::MAX {
            self.frozen = Layer::default();
        }
        self.frozen.remove(0..end);
    }

    /// What the cache has for a range of bytes, oldest first, as spans with their contents.
    pub fn overlay(&self, span: Span) -> Vec<(Span, Content)> {
        let blocks = span.offset / BLOCK_BYTES..span.end().div_ceil(BLOCK_BYTES);
        let mut overlay = Vec::new();
        for Extent { piece, sectors } in self.frozen.within(blocks.clone()).chain(self.dirty.within(blocks)) {
            let base = piece.blocks.start * BLOCK_BYTES;
            for run in crate::format::runs(sectors.into()) {
                let end = if sectors == ALL_SECTORS {
                    piece.count() * BLOCK_BYTES
                } else {
                    (run.end * SECTOR) as u64
                };
                let (start, end) =
                    (span.offset.max(base + (run.start * SECTOR) as u64), span.end().min(base + end));
                if start < end {
                    let content = match &piece.content {
                        Content::Data(buf) => {
                            Content::Data(buf.slice((start - base) as usize..(end - base) as usize))
                        }
                        other => other.clone(),
                    };
                    overlay.push((Span::new(start, end - start), content));
                }
            }
        }
        overlay
    }
}

fn sector_mask(bytes: Range<usize>) -> u8 {
    crate::format::mask_of(bytes.start / SECTOR..bytes.end / SECTOR) as u8
}
