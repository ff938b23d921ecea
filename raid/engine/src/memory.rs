//! The buffer pools. There is one for each level of the tree, so that a level which waits for
//! memory only ever waits for levels below it, and never for itself.

use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::future::poll_fn;
use core::task::Poll;

use cairn_block::{Buf, BufPool, MAX_TRANSFER};

use crate::Runtime;
use crate::runtime::TaskId;

const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    /// For whatever sits on top of a volume: encryption, objects, copies. A write cache may keep
    /// these buffers for a moment, and lets go of them when asked.
    Layer,
    /// For the write cache's own copies of parts of blocks.
    Cache,
    /// For disciplines that talk straight to drives: parity, log records, labels. Hold briefly.
    Scratch,
}

pub struct Pools {
    /// Payloads from and for the network.
    pub client: BufPool,
    pub layer: BufPool,
    pub cache: BufPool,
    pub scratch: BufPool,
    zeros: Buf,
    waiters: RefCell<Vec<TaskId>>,
    free_when_parked: Cell<[usize; 3]>,
}

impl Pools {
    /// The least that [`new`](Self::new) takes.
    pub const MIN_BYTES: usize = 48 * MIB;

    /// Divides about `bytes` of the heap between the pools.
    pub fn new(bytes: usize) -> Self {
        Self::carve(bytes, BufPool::new)
    }

    /// Like [`new`](Self::new), with `make` finding the memory for each pool.
    pub fn carve(bytes: usize, mut make: impl FnMut(usize) -> BufPool) -> Self {
        let share = bytes.max(Self::MIN_BYTES) / 24;
        Self::from_pools([12, 3, 1, 8].map(|shares| make(shares * share)))
    }

    /// In the order client, layer, cache, scratch.
    pub fn from_pools([client, layer, cache, scratch]: [BufPool; 4]) -> Self {
        let zeros = BufPool::new(MAX_TRANSFER).take(MAX_TRANSFER).expect("the pool was made for it");
        Self {
            client,
            layer,
            cache,
            scratch,
            zeros,
            waiters: RefCell::default(),
            free_when_parked: Cell::default(),
        }
    }

    /// Up to [`MAX_TRANSFER`] zeros, shared by everyone: never write to them.
    #[inline]
    pub fn zeros(&self, len: usize) -> Buf {
        self.zeros.slice(0..len)
    }

    fn free(&self) -> [usize; 3] {
        [&self.layer, &self.cache, &self.scratch].map(BufPool::free_bytes)
    }

    pub(crate) fn was_freed(&self) -> bool {
        !self.waiters.borrow().is_empty() && self.free() != self.free_when_parked.get()
    }

    pub(crate) fn wake_if_freed(&self, runtime: &Runtime) {
        if self.was_freed() {
            self.waiters.borrow_mut().drain(..).for_each(|waiter| runtime.wake(waiter));
        }
    }
}

impl Runtime {
    /// Waits for a buffer of `len` bytes, which is at most [`MAX_TRANSFER`]. It is not zeroed.
    pub async fn buffer(&self, pool: Pool, len: usize) -> Buf {
        assert!(len <= MAX_TRANSFER);
        let pools = self.pools();
        let pool = match pool {
            Pool::Layer => &pools.layer,
            Pool::Cache => &pools.cache,
            Pool::Scratch => &pools.scratch,
        };
        poll_fn(|_| {
            if let Some(buf) = pool.take(len) {
                return Poll::Ready(buf);
            }
            // Earlier waiters must see what was freed before the mark moves.
            pools.wake_if_freed(self);
            pools.free_when_parked.set(pools.free());
            pools.waiters.borrow_mut().push(self.current());
            Poll::Pending
        })
        .await
    }
}
