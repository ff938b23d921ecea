//! The origin's write path.

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use cairn_block::{Buf, IoError, IoResult, Outcome, Request, Span};
use cairn_engine::{Discipline, Io, Pool, Traits};

use super::{IS_LOST, Mark, Notice, Snapshot, Snapshots};
use crate::disk::{BLOCK, CHUNK_BLOCKS, LOST, Link, ZEROS, is_damage};
use crate::store::blocks_of;
use crate::{Attributes, Error, Store};

/// The most blocks whose before-images are saved in one step.
const STEP_BLOCKS: u64 = 4 * CHUNK_BLOCKS as u64;

const OFFLINE_RETRIES: u32 = 5;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

enum Fault {
    /// The write fails, and the snapshots are unharmed.
    Origin(IoError),
    Store(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

pub fn whole_blocks(span: Span) -> Span {
    let blocks = blocks_of(span);
    Span::new(blocks.start * BLOCK, (blocks.end - blocks.start) * BLOCK)
}

impl Discipline for Snapshots {
    fn size(&self) -> u64 {
        self.0.origin.size()
    }

    fn submit(&self, request: Request) -> Io {
        let changes = request.modifies() && !matches!(request, Request::Purge { .. });
        let span = match request.span() {
            Some(span) if changes || matches!(self.mark(), Mark::RollingBack(_)) => span,
            _ => return self.0.origin.submit(request),
        };
        let (this, ticket) = (self.clone(), self.0.order.enter(whole_blocks(span), changes));
        self.runtime().spawn(async move {
            ticket.turn().await;
            match this.mark() {
                Mark::RollingBack(_) => Err(IoError::Offline),
                _ if changes => this.change_origin(request, span).await,
                _ => this.0.origin.submit(request).await,
            }
        })
    }

    fn traits(&self) -> Traits {
        self.0.origin.traits()
    }
}

impl Snapshots {
    /// The caller has its turn on the span.
    pub(super) async fn change_origin(&self, request: Request, span: Span) -> IoResult {
        let keeps_holes = !matches!(request, Request::Write { .. });
        let mut failures = 0;
        while self.settle().await? {
            let live = self.live().len();
            let error = match self.preserve(span, keeps_holes).await {
                Ok(()) => break,
                Err(Fault::Origin(error)) => return Err(error),
                Err(Fault::Store(Error::NoSpace)) => match self.drop_oldest(live).await {
                    Ok(()) => continue,
                    Err(error) => error,
                },
                Err(Fault::Store(error)) => error,
            };
            failures += 1;
            match error {
                // A companion may start a moment later than its origin.
                Error::Io(IoError::Offline) if failures < OFFLINE_RETRIES => {
                    self.runtime().sleep(RETRY_PAUSE).await
                }
                _ if failures > 1 => self.abandon(error, span).await?,
                _ => {}
            }
        }
        self.settle().await?;
        self.0.origin.submit(request).await
    }

    /// Makes sure that the snapshots no longer depend on the origin's `span`, durably.
    async fn preserve(&self, span: Span, keeps_holes: bool) -> Result<(), Fault> {
        let store = self.store().await?;
        let mut saved = false;
        let result = self.save_missing(&store, blocks_of(span), keeps_holes, &mut saved).await;
        // Even after a failure, since the next write to these blocks will trust what it finds.
        if saved {
            store.commit().await?;
            self.check_room(&store);
        }
        result
    }

    async fn save_missing(
        &self,
        store: &Store,
        mut blocks: Range<u64>,
        keeps_holes: bool,
        saved: &mut bool,
    ) -> Result<(), Fault> {
        while let Some(newest) = self.live().pop().filter(|_| !blocks.is_empty()) {
            let mut step = blocks.start..blocks.end.min(blocks.start + STEP_BLOCKS);
            if keeps_holes && let Some(end) = self.hole_end(blocks.clone()).await? {
                blocks.start = end;
                continue;
            }
            blocks.start = step.end;
            let (held, _) = store.links(newest.address(), step.clone()).await?;
            if newest.is_lost() {
                blocks.start = step.start;
                continue;
            }
            for end in held.iter().map(|link| link.key.get()).chain([step.end]) {
                if step.start < end {
                    *saved = true;
                    self.save(store, step.start..end).await?;
                }
                step.start = end + 1;
            }
        }
        Ok(())
    }

    /// Where the whole blocks of a hole end, if `blocks` of the origin begin with one.
    async fn hole_end(&self, blocks: Range<u64>) -> Result<Option<u64>, Fault> {
        let offset = blocks.start * BLOCK;
        let span = Span::new(offset, (blocks.end * BLOCK).min(self.size()) - offset);
        match self.0.origin.submit(Request::Status { span }).await {
            Ok(Outcome::Extent { len, hole: true }) if len >= BLOCK => Ok(Some(blocks.start + len / BLOCK)),
            Err(error) if !is_damage(error) => Err(Fault::Origin(error)),
            _ => Ok(None),
        }
    }

    /// Copies blocks of the origin to every snapshot that lacks them.
    async fn save(&self, store: &Store, blocks: Range<u64>) -> Result<(), Fault> {
        for first in blocks.clone().step_by(CHUNK_BLOCKS) {
            let len = (blocks.end - first).min(CHUNK_BLOCKS as u64) as usize * BLOCK as usize;
            let _room = self.0.context.buffers.acquire(len.next_power_of_two()).await;
            let buf = self.runtime().buffer(Pool::Layer, len).await;
            let kinds = self.read_origin(first, &buf).await.map_err(Fault::Origin)?;
            let (mut pieces, mut markers, mut index) = (Vec::new(), Vec::new(), 0);
            for run in kinds.chunk_by(|a, b| a == b) {
                let (key, end) = (first + index as u64, index + run.len());
                match run[0] {
                    Some(marker) => {
                        markers.extend((key..first + end as u64).map(|key| Link::new(key, marker)))
                    }
                    None => pieces.push((key, buf.slice(index * BLOCK as usize..end * BLOCK as usize))),
                }
                index = end;
            }
            store
                .preserve(&pieces, &markers, || {
                    self.live().iter().map(|snapshot| snapshot.address()).collect()
                })
                .await?;
        }
        Ok(())
    }

    /// Fills `buf`, and gives for each block the marker that can stand for it.
    async fn read_origin(&self, first: u64, buf: &Buf) -> Result<Vec<Option<u64>>, IoError> {
        const SIZE: usize = BLOCK as usize;
        // A volume need not end on a block boundary.
        let len = buf.len().min((self.size() - first * BLOCK) as usize);
        buf.write()[len..].fill(0);
        let read =
            |bytes: Range<usize>| self.0.origin.read(first * BLOCK + bytes.start as u64, &buf.slice(bytes));
        let whole = read(0..len).await;
        let mut kinds = Vec::new();
        for at in (0..len).step_by(SIZE) {
            // A write is what heals an unreadable block, so one must not stop it.
            let result = if whole.is_err_and(is_damage) { read(at..len.min(at + SIZE)).await } else { whole };
            kinds.push(match result {
                Ok(_) => cairn_kernels::is_zero(&buf.read()[at..at + SIZE]).then_some(ZEROS),
                Err(error) if is_damage(error) => Some(LOST),
                Err(error) => return Err(error),
            });
        }
        Ok(kinds)
    }

    fn check_room(&self, store: &Store) {
        let usage = store.usage();
        if usage.used_bytes < usage.capacity_bytes / 2 {
            self.0.warned.set(false);
        } else if Self::is_low(&usage) && !self.0.warned.replace(true) {
            self.0.owner.notice(Notice::RoomIsLow(usage));
        }
    }

    /// Gives up the oldest snapshot, unless another write has done so since there were `live`.
    async fn drop_oldest(&self, live: usize) -> Result<(), Error> {
        let store = self.store().await?;
        let _admin = self.0.admin.acquire(1).await;
        let candidates = self.live();
        if candidates.len() < live {
            return Ok(());
        }
        let oldest = candidates.iter().find(|snapshot| self.mark() != Mark::RollingBack(snapshot.id));
        let oldest = oldest.ok_or(Error::NoSpace)?;
        self.check_room(&store);
        self.retire(&store, oldest, store.empty(oldest.address(), &Attributes::one(IS_LOST, [1]))).await?;
        self.0.owner.notice(Notice::Dropped(oldest.name.clone()));
        Ok(())
    }

    /// Ends a snapshot in memory, and then with `record` on disk. The caller holds `admin`.
    pub(super) async fn retire(
        &self,
        store: &Store,
        snapshot: &Snapshot,
        record: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let was_unsettled = self.0.unsettled.replace(true);
        snapshot.lost.set(true);
        record.await?;
        store.commit().await?;
        self.0.unsettled.set(was_unsettled);
        Ok(())
    }

    /// The store has failed twice. The origin comes first, so the snapshots go; but not if the
    /// origin is out of reach as well, since then nothing would be gained.
    async fn abandon(&self, cause: Error, span: Span) -> Result<(), IoError> {
        match self.0.origin.submit(Request::Status { span }).await {
            Err(error) if !is_damage(error) => return Err(error),
            _ if matches!(self.mark(), Mark::RollingBack(_)) => return Err(cause.into()),
            _ => {}
        }
        let _admin = self.0.admin.acquire(1).await;
        self.give_up(cause).await
    }

    async fn give_up(&self, cause: Error) -> Result<(), IoError> {
        if self.mark() != Mark::Abandoned {
            self.set_mark(Mark::Abandoned).await?;
            self.known().iter().for_each(|snapshot| snapshot.lost.set(true));
            self.0.owner.notice(Notice::Abandoned(cause));
        }
        self.0.unsettled.set(false);
        Ok(())
    }

    /// Waits until no snapshot that is lost in memory could come back after a crash. Returns whether
    /// before-images are still to be kept.
    pub(super) async fn settle(&self) -> Result<bool, IoError> {
        if self.0.unsettled.get() {
            let _admin = self.0.admin.acquire(1).await;
            match self.mark() {
                _ if !self.0.unsettled.get() => {}
                Mark::RollingBack(_) => return Err(IoError::Offline),
                _ => self.give_up(Error::Closed).await?,
            }
        }
        Ok(self.mark() != Mark::Abandoned)
    }
}
