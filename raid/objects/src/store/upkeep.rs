//! What the store does in the background: committing, freeing and scrubbing.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use cairn_engine::{Runtime, Semaphore};

use super::{Address, Store};
use crate::Error;
use crate::disk::{Kind, Record, Removed, Reserve, State};

const COMMIT_DELAY: Duration = Duration::from_secs(5);
/// Pages taken apart before others get a turn.
const FREE_BATCH: usize = 16;
/// Zones scrubbed before others get a turn.
const SCRUB_BATCH: u64 = 16;

pub struct Upkeep {
    committing: Cell<bool>,
    freeing: Cell<bool>,
    /// Drafts that have been dropped.
    discarded: RefCell<Vec<Address>>,
    scrubber: Semaphore,
    /// Counts scrubbing deletions, so that one which comes during a pass gets another.
    scrubs_asked: Cell<u64>,
}

impl Upkeep {
    pub fn new(runtime: &Runtime) -> Self {
        Self {
            committing: Cell::new(false),
            freeing: Cell::new(false),
            discarded: RefCell::default(),
            scrubber: Semaphore::new(runtime, 1),
            scrubs_asked: Cell::new(0),
        }
    }
}

impl Store {
    /// Starts a task for whatever is owed. An idle store has none.
    pub(super) fn schedule_upkeep(&self) {
        let upkeep = &self.0.upkeep;
        if self.0.dirty.get() && !upkeep.committing.replace(true) {
            let store = self.clone();
            self.runtime().detach(async move {
                store.runtime().sleep(COMMIT_DELAY).await;
                // A failure closes the store, which every later operation reports.
                _ = store.commit().await;
                store.0.upkeep.committing.set(false);
            });
        }
        if (self.usage().is_freeing || !upkeep.discarded.borrow().is_empty()) && !upkeep.freeing.replace(true)
        {
            let store = self.clone();
            self.runtime().detach(async move {
                while store.settle().await.is_err() && !store.is_closed() {
                    store.runtime().sleep(COMMIT_DELAY).await;
                }
                store.0.upkeep.freeing.set(false);
            });
        }
    }

    pub(super) fn discard(&self, draft: Address) {
        self.0.upkeep.discarded.borrow_mut().push(draft);
        self.schedule_upkeep();
    }

    /// Frees a little of what has been deleted. Returns whether there was anything.
    pub(super) async fn free_some(&self) -> Result<bool, Error> {
        let share = self.0.gate.acquire(1).await;
        let freed = self.locked(async |state| self.free_batch(state).await).await;
        drop(share);
        match freed {
            Err(Error::NoSpace) => {
                // Even the reserve is pinned until the next commit.
                let _alone = self.0.gate.acquire_all().await;
                self.locked(async |state| {
                    self.commit_state(state).await?;
                    self.free_one(state).await
                })
                .await
            }
            Ok(_) if self.0.commit_is_due.get() => self.commit_if(State::commit_is_due).await.and(Ok(true)),
            result => result,
        }
    }

    async fn free_batch(&self, state: &mut State) -> Result<bool, Error> {
        let mut count = 0;
        while count < FREE_BATCH && !state.commit_is_due() && self.free_one(state).await? {
            count += 1;
        }
        Ok(count > 0)
    }

    async fn free_one(&self, state: &mut State) -> Result<bool, Error> {
        let draft = self.0.upkeep.discarded.borrow_mut().pop();
        match draft {
            Some(draft) => state
                .atomically(Reserve::UseAll, async |state| self.remove_draft(state, draft).await)
                .await
                .inspect_err(|_| self.0.upkeep.discarded.borrow_mut().push(draft))?,
            None if state.roots.buried != 0 => state.atomically(Reserve::UseAll, State::exhume).await?,
            None => return Ok(false),
        }
        Ok(true)
    }

    async fn remove_draft(&self, state: &mut State, draft: Address) -> Result<(), Error> {
        state.put_record(draft, None, Removed::Release).await?;
        let (drafts, last) = (state.roots.drafts.get(), state.roots.scrub_after.get());
        if last != 0 && state.scan::<Record>(drafts, Kind::Records, 0..=last).await?.is_empty() {
            state.roots.scrub_after = 0.into();
            self.ask_for_scrub(state);
        }
        Ok(())
    }

    async fn free_all(&self) -> Result<(), Error> {
        while self.free_some().await? {
            self.runtime().yield_now().await;
        }
        Ok(())
    }

    /// Waits until all that has been deleted is free, and scrubbed if that was asked for.
    pub async fn settle(&self) -> Result<(), Error> {
        self.free_all().await?;
        while self.usage().is_freeing {
            self.scrub().await?;
        }
        Ok(())
    }

    /// Records the debt in the same operation as the deletion, so that a crash cannot cancel it.
    pub(super) fn owe_scrub(&self, state: &mut State, scrub: bool) {
        if scrub {
            self.ask_for_scrub(state);
            if state.roots.drafts != 0 {
                state.roots.scrub_after = state.roots.sequence;
            }
        }
    }

    fn ask_for_scrub(&self, state: &mut State) {
        state.roots.scrub_owed = 1.into();
        self.0.upkeep.scrubs_asked.update(|asked| asked + 1);
    }

    pub(super) async fn finish_scrub(&self, scrub: bool) -> Result<(), Error> {
        if scrub { Box::pin(self.scrub()).await } else { Ok(()) }
    }

    /// Copy-on-write leaves an object's earlier versions anywhere in free space, so all of that is zeroed.
    async fn scrub(&self) -> Result<(), Error> {
        let _only = self.0.upkeep.scrubber.acquire(1).await;
        let asked = self.0.upkeep.scrubs_asked.get();
        self.free_all().await?;
        let (owed, zones) =
            self.locked(async |state| Ok((state.roots.scrub_owed != 0, state.touched_zones()))).await?;
        if !owed {
            return Ok(());
        }
        for first in (0..zones).step_by(SCRUB_BATCH as usize) {
            let _alone = self.0.gate.acquire_all().await;
            self.locked(async |state| {
                self.commit_state(state).await?;
                state.scrub(first..zones.min(first + SCRUB_BATCH)).await
            })
            .await?;
        }
        self.locked(async |state| {
            state.roots.scrub_owed = u64::from(asked != self.0.upkeep.scrubs_asked.get()).into();
            Ok(())
        })
        .await?;
        self.commit().await
    }
}
