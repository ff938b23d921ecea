//! Groups of sparse objects.
//!
//! Locks are taken in this order: a place among the operations on one object, room for buffers, a
//! share of the gate, and the state. A commit takes the whole gate, so it never sees an operation
//! that has allocated its blocks and not yet linked them.

mod catalog;
mod data;
mod draft;
mod listing;
mod object_disk;
mod operations;
mod preserve;
mod upkeep;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::fmt;

use cairn_engine::{Colliders, Node, Runtime, Semaphore};

pub use data::Payload;
pub(crate) use data::{blocks_of, runs};
pub use draft::Draft;
pub use listing::{Listed, Listing, Query};
pub use object_disk::ObjectDisk;
pub use operations::{Deletion, Info, New};

use crate::Error;
use crate::disk::{BLOCK, Device, Reserve, State};

pub const MIN_STORE_BYTES: u64 = 4 << 20;
/// The greatest logical length.
pub const MAX_LENGTH: u64 = 1 << 60;
/// Operations that may be between their first and last step at once.
const GATE_WIDTH: usize = 32;

/// An object, or with an `object` of 0 a group, or with a `group` of 0 too the store itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub group: u64,
    pub object: u64,
    /// The group is a [`Draft`]'s.
    draft: bool,
}

impl Address {
    pub const STORE: Self = Self::new(0, 0);

    pub const fn new(group: u64, object: u64) -> Self {
        Self { group, object, draft: false }
    }

    pub const fn group(group: u64) -> Self {
        Self::new(group, 0)
    }

    pub fn is_object(self) -> bool {
        self.object != 0
    }

    pub fn is_group(self) -> bool {
        self.object == 0 && self.group != 0
    }

    /// The group of an object, or the store.
    pub fn parent(self) -> Self {
        if self.is_object() { Self { object: 0, ..self } } else { Self::STORE }
    }

    /// A group of the store, or an object of a group.
    pub fn member(self, id: u64) -> Self {
        if self.group == 0 { Self { group: id, ..self } } else { Self { object: id, ..self } }
    }

    pub fn id(self) -> u64 {
        if self.is_object() { self.object } else { self.group }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.group, self.object) {
            (0, 0) => f.write_str("the store itself"),
            (_, object @ 1..) if self.draft => write!(f, "object {object}"),
            (group, 0) => write!(f, "group {group}"),
            (group, object) => write!(f, "object {object} in group {group}"),
        }
    }
}

/// What stores share. One that lies on top of another needs a different context from it, since
/// they would otherwise wait for each other's buffers.
#[derive(Clone)]
pub struct Context {
    pub(crate) runtime: Runtime,
    /// Bytes of the layer pool. Most of that must stay free for what lies beneath.
    pub(crate) buffers: Semaphore,
    cache_pages: usize,
    clock: Rc<dyn Fn() -> u64>,
}

impl Context {
    /// Each store caches about `cache_bytes`. `clock` gives milliseconds since 1970.
    pub fn new(runtime: &Runtime, cache_bytes: usize, clock: Rc<dyn Fn() -> u64>) -> Self {
        let buffers = Semaphore::new(runtime, runtime.pools().layer.capacity() / 6);
        Self { runtime: runtime.clone(), buffers, cache_pages: cache_bytes / BLOCK as usize, clock }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Without the reserve that lets a full store delete.
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// Deleted data is still being freed or scrubbed, so `used_bytes` is about to fall.
    pub is_freeing: bool,
}

struct Inner {
    context: Context,
    device: Device,
    id: [u8; 16],
    order: Colliders,
    gate: Semaphore,
    lock: Semaphore,
    /// Empty while the lock's holder has it, and for good once the store is closed.
    state: Cell<Option<Box<State>>>,
    closed: Cell<bool>,
    /// These three mirror the state, for those who do not hold the lock.
    usage: Cell<Usage>,
    dirty: Cell<bool>,
    commit_is_due: Cell<bool>,
    upkeep: upkeep::Upkeep,
    open_counts: RefCell<BTreeMap<Address, u32>>,
}

/// A cheap handle. Every operation is whole or absent after a crash, and durable after the next
/// [`commit`](Self::commit), which follows by itself within a few seconds.
#[derive(Clone)]
pub struct Store(Rc<Inner>);

impl Store {
    /// Makes an empty store, whatever `node` held. It uses all of `node`, as far as that ever grows.
    pub async fn format(context: &Context, node: Node, id: [u8; 16]) -> Result<Self, Error> {
        if node.size() < MIN_STORE_BYTES {
            return Err(Error::TooSmall);
        }
        State::format(&Device { runtime: context.runtime.clone(), node: node.clone() }, id).await?;
        Self::open(context, node).await
    }

    /// Reads two blocks, however much the store holds.
    pub async fn open(context: &Context, node: Node) -> Result<Self, Error> {
        let runtime = &context.runtime;
        let device = Device { runtime: runtime.clone(), node };
        let state = State::open(device.clone(), context.cache_pages).await?;
        let is_new = state.roots.groups == 0;
        let store = Self(Rc::new(Inner {
            context: context.clone(),
            device,
            id: state.id(),
            order: Colliders::new(runtime),
            gate: Semaphore::new(runtime, GATE_WIDTH),
            lock: Semaphore::new(runtime, 1),
            state: Cell::new(Some(Box::new(state))),
            closed: Cell::new(false),
            usage: Cell::default(),
            dirty: Cell::new(false),
            commit_is_due: Cell::new(false),
            upkeep: upkeep::Upkeep::new(runtime),
            open_counts: RefCell::default(),
        }));
        let now = store.now();
        match store.change(Reserve::UseAll, async |state| state.prepare(now).await).await {
            Ok(()) => Ok(store),
            // Old drafts that cannot be dropped are no reason to withhold the objects.
            Err(error) if error.is_damage() && !is_new && !store.is_closed() => Ok(store),
            Err(error) => {
                // Its background tasks would go on committing, beside the store that is opened next.
                _ = store.close().await;
                Err(error)
            }
        }
    }

    /// Leaves `count` serial numbers unused. A store that has been rolled back would otherwise give
    /// out again those that it gave before, and a new object would pass for an old one.
    pub async fn skip_serials(&self, count: u32) -> Result<(), Error> {
        self.locked(async |state| {
            state.roots.sequence = state.roots.sequence.get().wrapping_add(count.into()).into();
            Ok(())
        })
        .await
    }

    pub fn id(&self) -> [u8; 16] {
        self.0.id
    }

    pub fn runtime(&self) -> &Runtime {
        &self.0.context.runtime
    }

    pub fn usage(&self) -> Usage {
        self.0.usage.get()
    }

    /// A commit that fails closes the store. Opening it again goes back to the last good one.
    pub fn is_closed(&self) -> bool {
        self.0.closed.get()
    }

    fn now(&self) -> u64 {
        (self.0.context.clock)()
    }

    async fn locked<T>(&self, work: impl AsyncFnOnce(&mut State) -> Result<T, Error>) -> Result<T, Error> {
        let inner = &*self.0;
        let _lock = inner.lock.acquire(1).await;
        let mut state = inner.state.take().ok_or(Error::Closed)?;
        let result = work(&mut state).await;
        if !self.is_closed() {
            inner.dirty.set(state.is_dirty());
            inner.commit_is_due.set(state.commit_is_due());
            inner.usage.set(Usage {
                capacity_bytes: state.capacity(Reserve::Keep) * BLOCK,
                used_bytes: state.roots.used_blocks.get() * BLOCK,
                is_freeing: state.roots.buried != 0 || state.roots.scrub_owed != 0,
            });
            inner.state.set(Some(state));
            self.schedule_upkeep();
        }
        result
    }

    /// Runs `attempt` inside the gate, and again if space can be found that it lacked. With `alone`
    /// it waits for all data in flight, which makes it one point in the order of writes.
    async fn gated<T>(&self, alone: bool, attempt: impl AsyncFn() -> Result<T, Error>) -> Result<T, Error> {
        let mut last_chance = false;
        loop {
            let share = self.0.gate.acquire(if alone { GATE_WIDTH } else { 1 }).await;
            if self.0.commit_is_due.get() {
                drop(share);
                Box::pin(self.commit_if(State::commit_is_due)).await?;
                continue;
            }
            // On the last try nobody else runs, so that they cannot take the room that was made.
            let _alone = match last_chance {
                false => share,
                true => {
                    drop(share);
                    let alone = self.0.gate.acquire_all().await;
                    Box::pin(self.locked(async |state| self.commit_state(state).await)).await?;
                    alone
                }
            };
            match attempt().await {
                Err(Error::NoSpace) if !last_chance => drop(_alone),
                result => return result,
            }
            last_chance = !Box::pin(self.free_some()).await?;
        }
    }

    /// An operation on metadata alone.
    async fn change<T>(
        &self,
        reserve: Reserve,
        operation: impl AsyncFn(&mut State) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.gated(false, async || self.atomically(reserve, &operation).await).await
    }

    async fn atomically<T>(
        &self,
        reserve: Reserve,
        operation: impl AsyncFnOnce(&mut State) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.locked(async |state| state.atomically(reserve, operation).await).await
    }

    /// The caller holds the whole gate.
    async fn commit_state(&self, state: &mut State) -> Result<(), Error> {
        if state.is_dirty() {
            state.commit().await.inspect_err(|_| self.0.closed.set(true))?;
        }
        Ok(())
    }

    async fn commit_if(&self, needed: fn(&State) -> bool) -> Result<(), Error> {
        let _alone = self.0.gate.acquire_all().await;
        self.locked(async |state| if needed(state) { self.commit_state(state).await } else { Ok(()) }).await
    }

    /// Makes durable every operation that has returned. Those who call it together share one commit.
    pub async fn commit(&self) -> Result<(), Error> {
        if self.is_closed() {
            return Err(Error::Closed);
        }
        if self.0.dirty.get() {
            self.commit_if(State::is_dirty).await?;
        }
        Ok(())
    }

    /// Commits, and refuses all that follows. No request is in flight when it returns.
    pub async fn close(&self) -> Result<(), Error> {
        let _alone = self.0.gate.acquire_all().await;
        let closed = self.locked(async |state| {
            self.0.closed.set(true);
            self.commit_state(state).await?;
            Ok(self.0.device.node.flush().await.map(drop)?)
        });
        let result = closed.await;
        self.0.commit_is_due.set(false);
        result
    }

    /// Checks that no block is leaked and that every count is right. This takes memory for each
    /// block in use, so it is for the simulator and for tools on a host.
    pub async fn verify(&self) -> Result<(), Error> {
        let _alone = self.0.gate.acquire_all().await;
        self.locked(async |state| state.verify().await).await
    }
}
