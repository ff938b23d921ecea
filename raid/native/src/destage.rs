//! Writing the cache out: when to, in what batches, and whom to tell.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use cairn_block::{BLOCK, Instant, IoError, IoResult, Outcome, SECTOR, Span};
use cairn_engine::{Io, Permit, Promise, Task};

use crate::array::Array;
use crate::batch::{Batch, Content, RowKey};
use crate::cache::ALL_SECTORS;
use crate::erasure::Cell;
use crate::format::{BLOCK_BYTES, Seq, positions};
use crate::native::Core;
use crate::update::Plan;

/// How long a write that nobody flushes stays in memory.
const LINGER: Duration = Duration::from_millis(100);
const ROUND_EXTENTS: usize = 256;
const MAX_ROUND_BYTES: usize = 8 << 20;
const MAX_EXTENTS: usize = 2048;
const MAX_HELD_BYTES: usize = 64 << 20;
/// Trims take no memory, but the next flush has to wait for them.
const MAX_TRIMMED_BLOCKS: u64 = 64 << 10;
/// A longer stripe is taken in parts, and so goes through the log.
const MAX_STRIPE_BLOCKS: u64 = 8192;
/// Blocks that are completed from the members at once.
const FILL_WINDOW: usize = 64;

/// Requests that are waiting for writes to become durable.
#[derive(Default)]
pub(crate) struct Flushes {
    /// With the span of a FUA write, or `None` for a flush.
    of_dirty: Vec<(Promise<IoResult>, Option<Span>)>,
    of_frozen: Vec<(Promise<IoResult>, Option<Span>)>,
    /// Covers what could not be stored of the frozen layer.
    failed: Option<Span>,
    /// A write that was answered could not be stored, and no flush has said so yet.
    unreported: bool,
    /// The writes since the last flush, and between the two before.
    writes: [u8; 2],
}

impl Flushes {
    pub fn count_write(&mut self) {
        self.writes[0] = self.writes[0].saturating_add(1);
    }

    /// A client that flushes after each write is about to, so the commit can start while it asks.
    fn is_expected(&self) -> bool {
        self.writes == [1, 1]
    }

    fn fail(&mut self, blocks: Range<u64>) {
        let (mut start, mut end) = (blocks.start * BLOCK_BYTES, blocks.end * BLOCK_BYTES);
        if let Some(earlier) = self.failed {
            (start, end) = (start.min(earlier.offset), end.max(earlier.end()));
        }
        (self.failed, self.unreported) = (Some(Span::new(start, end - start)), true);
    }

    fn answer(&mut self) {
        let unreported = self.unreported;
        for (promise, span) in self.of_frozen.drain(..) {
            let failed =
                span.map_or(unreported, |span| self.failed.is_some_and(|failed| failed.overlaps(span)));
            self.unreported &= span.is_some();
            promise.fulfil(if failed { Err(IoError::Corrupt) } else { Ok(Outcome::Done) });
        }
    }

    pub fn refuse_all(&mut self) {
        self.of_frozen
            .drain(..)
            .chain(self.of_dirty.drain(..))
            .for_each(|(promise, _)| promise.fulfil(Err(IoError::Offline)));
    }
}

/// A batch that is ready to be committed.
struct Planned {
    plan: Plan,
    blocks: Vec<Range<u64>>,
    /// In order.
    rows: Vec<RowKey>,
    /// The first frozen block that it leaves.
    end: u64,
    _memory: Permit,
}

impl Planned {
    async fn new(mut batch: Batch, end: u64, _memory: Permit) -> Self {
        let (blocks, rows) = (core::mem::take(&mut batch.blocks), batch.rows().collect());
        Self { plan: batch.plan().await, blocks, rows, end, _memory }
    }
}

impl Core {
    /// Completes once everything that is in the cache now is durable.
    pub fn durable(&self, span: Option<Span>) -> Io {
        let (cache, mut flushes) = (self.cache.borrow(), self.flushes.borrow_mut());
        if !cache.is_empty() && !self.patient.get() {
            return Io::ready(Err(IoError::Offline));
        }
        flushes.writes = [0, flushes.writes[0]];
        let (promise, io) = Task::pending(&self.shared.runtime);
        if cache.dirty.is_empty() { &mut flushes.of_frozen } else { &mut flushes.of_dirty }
            .push((promise, span));
        if cache.is_empty() {
            flushes.answer();
        }
        self.report.changed.notify();
        io
    }

    fn held_limit(&self) -> usize {
        (self.shared.runtime.pools().client.capacity() / 4).min(MAX_HELD_BYTES)
    }

    /// Whether new writes must wait. One volume takes only a part of what all of them share.
    pub fn is_full(&self) -> bool {
        let cache = self.cache.borrow();
        let copies = (cache.dirty.copies + cache.frozen.copies) * BLOCK;
        cache.dirty.bytes + cache.frozen.bytes >= self.held_limit()
            || cache.dirty.len() + cache.frozen.len() >= MAX_EXTENTS
            || cache.dirty.trimmed_blocks + cache.frozen.trimmed_blocks >= MAX_TRIMMED_BLOCKS
            || copies >= self.shared.runtime.pools().cache.capacity() / 4
    }

    /// Whether a pool that cached writes come from has less than one part in `parts` free.
    pub fn is_any_pool_under(&self, parts: usize) -> bool {
        let pools = self.shared.runtime.pools();
        [&pools.client, &pools.layer, &pools.cache]
            .iter()
            .any(|pool| pool.free_bytes() < pool.capacity() / parts)
    }

    fn is_pressed(&self) -> bool {
        self.is_full() || self.is_any_pool_under(4)
    }

    /// When the worker should next write something out.
    pub fn destage_due(&self) -> Option<Instant> {
        let cache = self.cache.borrow();
        if cache.is_empty() {
            return None;
        }
        let urgent = !cache.frozen.is_empty()
            || !self.flushes.borrow().of_dirty.is_empty()
            || cache.fresh_bytes() >= (self.held_limit() / 3).min(MAX_ROUND_BYTES)
            || (cache.fresh_bytes() > 0 && self.flushes.borrow().is_expected())
            || (cache.fresh_bytes() > 0 && (cache.dirty.len() >= ROUND_EXTENTS || self.is_pressed()))
            || self.is_full();
        Some(if urgent { Instant::ZERO } else { cache.dirty_since + LINGER })
    }

    fn freeze(&self, array: &Array, everything: bool) {
        let (stripe, now) = (array.geometry.stripe_blocks(), self.shared.runtime.now());
        let mut flushes = self.flushes.borrow_mut();
        let stuck = self.is_pressed() && self.cache.borrow().fresh_bytes() == 0;
        let can_wait = !everything && !stuck && flushes.of_dirty.is_empty() && stripe <= MAX_STRIPE_BLOCKS;
        self.cache.borrow_mut().freeze(can_wait.then_some(stripe), now);
        flushes.of_frozen = core::mem::take(&mut flushes.of_dirty);
        flushes.failed = None;
    }

    /// Writes out one or more batches. What an error leaves stays in the cache, for the next array.
    pub async fn destage(self: &Rc<Self>, array: &Rc<Array>, everything: bool) -> Result<(), IoError> {
        if self.cache.borrow().frozen.is_empty() {
            self.freeze(array, everything);
        }
        self.complete_partial_blocks(array).await?;
        let (batch, end) = self.gather(array, 0).await;
        let memory = array.shared.reserve(batch.scratch_blocks()).await;
        let mut next = Some(Planned::new(batch, end, memory).await);
        while let Some(mut planned) = next.take() {
            // A row of a mirror may be recovered from another plex's, which could be changing.
            let ahead = (planned.end != u64::MAX && array.geometry.plexes().len() == 1).then(|| {
                let rows = core::mem::take(&mut planned.rows);
                array.runtime().spawn(self.clone().plan_ahead(array.clone(), planned.end, rows))
            });
            let stored = self.store(array, planned).await;
            if let Some(ahead) = ahead {
                next = ahead.await;
            }
            stored?;
        }
        Ok(())
    }

    /// Reads and computes the batch that begins at `start` while the one before it, which changes
    /// `busy` rows, waits for the disks.
    async fn plan_ahead(self: Rc<Self>, array: Rc<Array>, start: u64, busy: Vec<RowKey>) -> Option<Planned> {
        array.runtime().yield_now().await;
        let (batch, end) = self.gather(&array, start).await;
        if batch.rows().any(|row| busy.binary_search(&row).is_ok()) {
            return None;
        }
        // Waiting for memory while holding some could deadlock.
        let memory = array.shared.try_reserve(batch.scratch_blocks())?;
        Some(Planned::new(batch, end, memory).await)
    }

    async fn store(&self, array: &Rc<Array>, planned: Planned) -> Result<(), IoError> {
        let Planned { plan, blocks, end, _memory, .. } = planned;
        array.running()?;
        blocks.iter().for_each(|blocks| self.report.regain(blocks.clone()));
        if !plan.changes.is_empty() {
            let mut transaction = array.transaction(plan.changes, true);
            array.commit(&mut transaction).await?;
            if end == u64::MAX && plan.doubtful.is_empty() && !plan.refused {
                self.flushes.borrow_mut().answer();
            }
            array.apply(transaction).await;
        }
        if plan.refused {
            blocks.into_iter().for_each(|blocks| self.flushes.borrow_mut().fail(blocks));
        }
        let lost = |extent: crate::cache::Extent| {
            matches!(extent.piece.content, Content::Lost).then_some(extent.piece.blocks.start)
        };
        self.cache.borrow().frozen.within(0..end).filter_map(lost).for_each(|block| self.report.lose(block));
        for block in plan.doubtful {
            let cells = array.load(block..block + 1).await;
            array.running()?;
            if !cells.iter().all(Cell::is_known) {
                self.flushes.borrow_mut().fail(block..block + 1);
                self.report.lose(block);
            }
        }
        self.cache.borrow_mut().release(end);
        if end == u64::MAX {
            self.flushes.borrow_mut().answer();
        }
        self.ready.notify();
        Ok(())
    }

    /// Reads the rest of each block of which only some sectors were written.
    async fn complete_partial_blocks(&self, array: &Rc<Array>) -> Result<(), IoError> {
        let window = (array.shared.share_blocks / array.scratch_to_recover(1)).clamp(1, FILL_WINDOW);
        while self.cache.borrow().frozen.copies > 0 {
            let blocks: Vec<u64> = self
                .cache
                .borrow_mut()
                .frozen
                .partial_blocks()
                .take(window)
                .map(|extent| extent.piece.blocks.start)
                .collect();
            if blocks.is_empty() {
                break;
            }
            let _memory = array.shared.reserve(blocks.len() * array.scratch_to_recover(1)).await;
            let loads = blocks.into_iter().map(|block| (array.clone(), block));
            let loads: Vec<_> = loads
                .map(|(loader, block)| {
                    array.runtime().spawn(async move { loader.load(block..block + 1).await })
                })
                .collect();
            let mut cells = Vec::new();
            for load in loads {
                cells.push(load.await.pop().unwrap_or(Cell::Lost));
            }
            array.running()?;
            for (extent, old) in self.cache.borrow_mut().frozen.partial_blocks().zip(cells) {
                let missing = !core::mem::replace(&mut extent.sectors, ALL_SECTORS);
                match &extent.piece.content {
                    Content::Data(page) if old.is_known() => {
                        let old = old.buf().cloned().unwrap_or_else(|| array.runtime().pools().zeros(BLOCK));
                        for bytes in
                            positions(missing.into()).map(|sector| sector * SECTOR..(sector + 1) * SECTOR)
                        {
                            page.write()[bytes.clone()].copy_from_slice(&old.read()[bytes]);
                        }
                    }
                    // The old block must not come back as if this write had never been answered.
                    _ => {
                        extent.piece.content = Content::Lost;
                        self.flushes.borrow_mut().fail(extent.piece.blocks.clone());
                    }
                }
            }
        }
        Ok(())
    }

    /// Takes frozen blocks in order, a stripe at a time. Also gives the block that it stopped at.
    async fn gather(&self, array: &Rc<Array>, mut cursor: u64) -> (Batch, u64) {
        let stripe = array.geometry.stripe_blocks().min(MAX_STRIPE_BLOCKS);
        let mut batch = Batch::new(array);
        loop {
            let Some(next) = self.cache.borrow().frozen.within(cursor..u64::MAX).next() else {
                return (batch, u64::MAX);
            };
            let start = next.piece.blocks.start;
            if matches!(next.piece.content, Content::Zero) && next.piece.count() > stripe {
                // Trimming what was never written costs nothing, however much of it there is.
                cursor = array
                    .next_changed(start, Seq::NEVER, |_| true)
                    .await
                    .unwrap_or(u64::MAX)
                    .min(next.piece.blocks.end);
                if cursor > start {
                    continue;
                }
            }
            let mut end = (start / stripe + 1) * stripe;
            while !batch.try_add(
                &self.cache.borrow().frozen.within(start..end).map(|extent| extent.piece).collect::<Vec<_>>(),
            ) {
                if !batch.is_empty() {
                    return (batch, start);
                }
                end = start + (end - start).div_ceil(2);
            }
            cursor = end;
        }
    }

    /// Forgets writes that can no longer be stored. The next flush fails.
    pub fn drop_cache(&self) -> Result<(), IoError> {
        let (cache, mut flushes) = (self.cache.take(), self.flushes.borrow_mut());
        flushes.refuse_all();
        flushes.unreported |= !cache.is_empty();
        if cache.is_empty() { Ok(()) } else { Err(IoError::Offline) }
    }
}
