//! What all the native volumes of one machine draw on.

use alloc::rc::Rc;
use core::cell::Cell;

use cairn_block::BLOCK;
use cairn_engine::{Permit, Runtime, Semaphore, Signal, Task};

use crate::map::PageCache;

/// The flushes and orderings that the promises rest on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    FlushRowsBeforeRecord,
    FlushRecordBeforeAnswer,
    LogOnEnoughMembers,
    FlushMapBeforeRoot,
    FlushRootBeforeReuse,
    MarkStaleBeforeWrite,
    ProposeBeforeConfirm,
    CheckLastPayload,
    CopyLastRecordBeforeReplay,
    SkipRevokedPayload,
    WriteWholeRowsElsewhere,
}

pub(crate) struct Resources {
    pub runtime: Runtime,
    pub pages: Rc<PageCache>,
    events: Signal,
    /// Blocks of the scratch pool. Work reserves its worst case first, so it never waits midway
    /// for memory that other half-done work holds.
    scratch: Semaphore,
    pub share_blocks: usize,
    pub holds_repairs: Cell<bool>,
    random: Cell<u64>,
    #[cfg(feature = "sabotage")]
    broken: Cell<Option<Rule>>,
}

#[derive(Clone)]
pub struct Shared(pub(crate) Rc<Resources>);

impl Shared {
    /// `seed` must differ from boot to boot: it names the epochs.
    pub fn new(runtime: &Runtime, seed: u64, map_cache_bytes: usize) -> Self {
        let scratch_blocks = runtime.pools().scratch.capacity() / BLOCK * 3 / 4;
        Self(Rc::new(Resources {
            runtime: runtime.clone(),
            pages: Rc::new(PageCache::new(map_cache_bytes / BLOCK)),
            events: Signal::new(runtime),
            scratch: Semaphore::new(runtime, scratch_blocks),
            share_blocks: scratch_blocks / 4,
            holds_repairs: Cell::new(false),
            random: Cell::new(seed),
            #[cfg(feature = "sabotage")]
            broken: Cell::new(None),
        }))
    }

    /// Keeps rebuilds and growths from advancing, for a reader whose writes reach no disk.
    pub fn hold_repairs(&self) {
        self.0.holds_repairs.set(true);
    }

    /// Notified whenever a volume has a new event.
    pub fn events(&self) -> &Signal {
        &self.0.events
    }

    #[cfg(feature = "sabotage")]
    pub fn break_rule(&self, rule: Rule) {
        self.0.broken.set(Some(rule));
    }
}

impl Resources {
    #[cfg(feature = "sabotage")]
    pub fn keeps(&self, rule: Rule) -> bool {
        self.broken.get() != Some(rule)
    }

    #[cfg(not(feature = "sabotage"))]
    pub fn keeps(&self, _: Rule) -> bool {
        true
    }

    pub fn reserve(&self, blocks: usize) -> Task<Permit> {
        self.scratch.acquire(blocks)
    }

    pub fn try_reserve(&self, blocks: usize) -> Option<Permit> {
        self.scratch.try_acquire(blocks)
    }

    pub fn announce(&self) {
        self.events.notify();
    }

    /// Unique rather than secret: SplitMix64 from the boot's seed.
    pub fn fresh_id(&self) -> u64 {
        let state = self.random.get().wrapping_add(0x9e37_79b9_7f4a_7c15);
        self.random.set(state);
        let mixed = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)).max(1)
    }
}
