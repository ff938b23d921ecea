//! The top of an in-place set: keeps its metadata true while it is written.
//!
//! The set is recorded as dirty before a write starts, and as clean once it has been idle and
//! flushed. A failed member is recorded before any write or flush that went without it is answered.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use cairn_block::{Instant, IoError, IoResult, Outcome, Request};

use crate::{Discipline, Io, Member, Node, Runtime, Semaphore, SetState, Task, write_zeros};

/// How long after the last write a set is marked clean. Linux waits as long.
const IDLE: Duration = Duration::from_millis(200);
/// Zeroings bring no buffer, so nothing else bounds the work that they fan out into.
const MAX_ZEROINGS: usize = 4;

/// The state of a set, as its metadata should have it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub dirty: bool,
    /// For each member, whether it has had every write.
    pub live: Vec<bool>,
}

/// The hook through which a format writes its metadata.
pub trait Ledger {
    /// Puts `entry` durably on its live members, and [fails](Member::fail) those that do not take it.
    fn record(&self, entry: Entry) -> Task<()>;
}

struct Inner {
    runtime: Runtime,
    state: Rc<SetState>,
    root: Node,
    members: Vec<Rc<Member>>,
    ledger: Option<Box<dyn Ledger>>,
    /// `None` until the first write, so that a set which is only read stays untouched.
    recorded: RefCell<Option<Entry>>,
    /// Held while the metadata is written.
    lock: Semaphore,
    zeroings: Semaphore,
    /// The set is recorded as dirty, and nobody is about to change that.
    open: Cell<bool>,
    writes: Cell<usize>,
    last_write: Cell<Instant>,
    cleaner_runs: Cell<bool>,
}

#[derive(Clone)]
pub struct Keeper(Rc<Inner>);

impl Keeper {
    /// `members` are the leaves under `root`. Without a ledger a failure cannot be recorded, so the
    /// set becomes read-only at the first one.
    pub fn new(
        runtime: &Runtime,
        state: &Rc<SetState>,
        root: Node,
        members: Vec<Rc<Member>>,
        ledger: Option<Box<dyn Ledger>>,
    ) -> Self {
        Self(Rc::new(Inner {
            runtime: runtime.clone(),
            state: state.clone(),
            root,
            members,
            ledger,
            recorded: RefCell::default(),
            lock: Semaphore::new(runtime, 1),
            zeroings: Semaphore::new(runtime, MAX_ZEROINGS),
            open: false.into(),
            writes: 0.into(),
            last_write: runtime.now().into(),
            cleaner_runs: false.into(),
        }))
    }

    /// Runs `work`, which may write to the members, while the metadata says that it may.
    pub async fn writing<T>(&self, work: impl Future<Output = T>) -> Result<T, IoError> {
        let inner = &*self.0;
        inner.writes.set(inner.writes.get() + 1);
        let result = async {
            inner.be_open().await?;
            let value = work.await;
            inner.be_open().await.map(|()| value)
        }
        .await;
        inner.writes.set(inner.writes.get() - 1);
        inner.last_write.set(inner.runtime.now());
        if inner.ledger.is_some() && inner.open.get() && !inner.cleaner_runs.replace(true) {
            inner.runtime.detach(self.clone().clean_when_idle());
        }
        result
    }

    async fn clean_when_idle(self) {
        let inner = &*self.0;
        while inner.open.get() && inner.state.writable.get() {
            inner.runtime.sleep(IDLE).await;
            if inner.runtime.now() - inner.last_write.get() >= IDLE {
                // A failure leaves the set read-only, which the next write reports.
                let _ = self.clean().await;
            }
        }
        inner.cleaner_runs.set(false);
    }

    /// Flushes the set and records it as clean, unless a write is under way.
    pub async fn clean(&self) -> Result<(), IoError> {
        let inner = &*self.0;
        let _held = inner.lock.acquire(1).await;
        if inner.writes.get() > 0 || !inner.open.replace(false) {
            return Ok(());
        }
        inner.root.flush().await.inspect_err(|_| inner.state.writable.set(false))?;
        inner.record(inner.state.unsynced.get()).await
    }

    async fn flush(self) -> IoResult {
        let inner = &*self.0;
        if !inner.open.get() {
            // Either nothing was written, or a cleaning has flushed it or is doing so now.
            drop(inner.lock.acquire(1).await);
            if !inner.open.get() {
                let lost = inner.recorded.borrow().is_some() && !inner.state.writable.get();
                return if lost { Err(IoError::ReadOnly) } else { Ok(Outcome::Done) };
            }
        }
        let flushed = inner.root.flush().await;
        if !inner.members_are_as_recorded() {
            let _held = inner.lock.acquire(1).await;
            inner.record(inner.open.get() || inner.state.unsynced.get()).await?;
        }
        flushed
    }
}

impl Inner {
    fn members_are_as_recorded(&self) -> bool {
        let live = self.members.iter().map(|member| !member.is_gone());
        self.recorded.borrow().as_ref().is_some_and(|entry| live.eq(entry.live.iter().copied()))
    }

    async fn be_open(&self) -> Result<(), IoError> {
        if !self.state.writable.get() {
            return Err(IoError::ReadOnly);
        }
        if !(self.open.get() && self.members_are_as_recorded()) {
            let _held = self.lock.acquire(1).await;
            self.record(true).await?;
            self.open.set(true);
        }
        Ok(())
    }

    /// Call with the lock held. Goes on until no further member fails meanwhile.
    async fn record(&self, dirty: bool) -> Result<(), IoError> {
        loop {
            let entry = Entry { dirty, live: self.members.iter().map(|member| !member.is_gone()).collect() };
            // A loss that the set cannot survive is not recorded: the members may all come back.
            if self.root.is_gone() || (self.ledger.is_none() && entry.live.contains(&false)) {
                self.state.writable.set(false);
            }
            if !self.state.writable.get() {
                return Err(IoError::ReadOnly);
            }
            if self.recorded.borrow().as_ref() == Some(&entry) {
                return Ok(());
            }
            if let Some(ledger) = &self.ledger {
                ledger.record(entry.clone()).await;
            }
            self.recorded.replace(Some(entry));
        }
    }
}

impl Discipline for Keeper {
    fn size(&self) -> u64 {
        self.0.root.size()
    }

    fn submit(&self, request: Request) -> Io {
        let this = self.clone();
        match request {
            Request::Flush => self.0.runtime.spawn(this.flush()),
            // Only a hint, and another system's disks are safer without it.
            Request::Trim { .. } if self.0.state.writable.get() => Io::ready(Ok(Outcome::Done)),
            Request::Zero { span, fua, .. } => self.0.runtime.spawn(async move {
                let _turn = this.0.zeroings.acquire(1).await;
                let write = |offset, buf| this.submit(Request::Write { offset, buf, fua: false });
                write_zeros(&this.0.runtime, span, write).await?;
                if fua { this.flush().await } else { Ok(Outcome::Done) }
            }),
            _ if request.modifies() => self
                .0
                .runtime
                .spawn(async move { this.writing(async { this.0.root.submit(request).await }).await? }),
            _ => self.0.root.submit(request),
        }
    }

    fn load(&self) -> usize {
        self.0.root.load()
    }

    fn is_gone(&self) -> bool {
        self.0.root.is_gone()
    }
}
