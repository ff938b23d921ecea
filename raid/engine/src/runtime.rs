//! The scheduler. Its owner calls [`Runtime::poll`] with the time; the same calls and the same disk
//! completions always give the same run, which is what lets one seed replay a simulation.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::future::{Future, poll_fn};
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};
use core::time::Duration;

use cairn_block::Instant;

use crate::{Drive, Pools, Task};

/// Steps in one call of `poll`, so that the network and the console get their turn.
const STEP_BUDGET: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TaskId(u32);

type Job = Pin<Box<dyn Future<Output = ()>>>;

pin_project_lite::pin_project! {
    /// An `async` block would have room for `work` twice, and copy it from one place to the other.
    struct Then<F, G> {
        #[pin]
        work: F,
        then: Option<G>,
    }
}

impl<F: Future, G: FnOnce(F::Output)> Future for Then<F, G> {
    type Output = ();

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        this.work.poll(context).map(|value| this.then.take().expect("a job ends once")(value))
    }
}

#[derive(Default)]
struct Jobs {
    /// A slot is empty while it is free or its job is running. A stray wake-up is harmless.
    slots: Vec<Option<Job>>,
    free: Vec<TaskId>,
}

struct Inner {
    jobs: RefCell<Jobs>,
    ready: RefCell<VecDeque<TaskId>>,
    next_turn: RefCell<Vec<TaskId>>,
    current: Cell<TaskId>,
    now: Cell<Instant>,
    timers: RefCell<BTreeMap<(Instant, u64), TaskId>>,
    next_timer: Cell<u64>,
    /// Only drives with commands outstanding, so that idle ones cost nothing.
    busy_drives: RefCell<Vec<Drive>>,
    pools: Pools,
}

/// A cheap handle.
#[derive(Clone)]
pub struct Runtime(Rc<Inner>);

impl Runtime {
    pub fn new(pools: Pools) -> Self {
        Self(Rc::new(Inner {
            jobs: RefCell::default(),
            ready: RefCell::default(),
            next_turn: RefCell::default(),
            current: Cell::new(TaskId(0)),
            now: Cell::default(),
            timers: RefCell::default(),
            next_timer: Cell::new(0),
            busy_drives: RefCell::default(),
            pools,
        }))
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.0.now.get()
    }

    #[inline]
    pub fn pools(&self) -> &Pools {
        &self.0.pools
    }

    /// Starts `work`. Tasks take their first step in the order of these calls, and run to their end
    /// whether or not anything awaits them: nothing is ever cancelled with a buffer under DMA.
    #[inline]
    pub fn spawn<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> Task<T> {
        let (promise, task) = Task::pending(self);
        self.detach_then(work, move |value| promise.fulfil(value));
        task
    }

    /// Like [`spawn`](Self::spawn), for work whose end nobody waits for.
    #[inline]
    pub fn detach(&self, work: impl Future<Output = ()> + 'static) {
        self.start(Box::pin(work));
    }

    /// Passes the result of `work` to `then`.
    #[inline]
    pub(crate) fn detach_then<F: Future + 'static>(&self, work: F, then: impl FnOnce(F::Output) + 'static) {
        self.detach(Then { work, then: Some(then) });
    }

    fn start(&self, job: Job) {
        let mut jobs = self.0.jobs.borrow_mut();
        let id = jobs.free.pop().unwrap_or_else(|| {
            jobs.slots.push(None);
            TaskId(jobs.slots.len() as u32 - 1)
        });
        jobs.slots[id.0 as usize] = Some(job);
        self.wake(id);
    }

    #[inline]
    pub(crate) fn current(&self) -> TaskId {
        self.0.current.get()
    }

    #[inline]
    pub(crate) fn wake(&self, id: TaskId) {
        self.0.ready.borrow_mut().push_back(id);
    }

    pub(crate) fn watch(&self, drive: Drive) {
        self.0.busy_drives.borrow_mut().push(drive);
    }

    /// Collects completions, runs what is ready, and then sends each disk its commands in one batch.
    /// Returns whether anything happened.
    pub fn poll(&self, now: Instant) -> bool {
        let inner = &*self.0;
        inner.now.set(now.max(self.now()));
        while let Some(timer) = inner.timers.borrow_mut().first_entry().filter(|timer| timer.key().0 <= now) {
            self.wake(timer.remove());
        }
        inner.ready.borrow_mut().extend(inner.next_turn.borrow_mut().drain(..));
        let mut worked = false;
        for drive in inner.busy_drives.borrow().iter() {
            worked |= drive.reap();
        }
        inner.pools.wake_if_freed(self);
        for _ in 0..STEP_BUDGET {
            let Some(id) = inner.ready.borrow_mut().pop_front() else { break };
            self.step(id);
            worked = true;
        }
        inner.pools.wake_if_freed(self);
        inner.busy_drives.borrow_mut().retain(|drive| {
            worked |= drive.dispatch();
            drive.stay_watched()
        });
        worked
    }

    fn step(&self, id: TaskId) {
        let slot = id.0 as usize;
        let Some(mut job) = self.0.jobs.borrow_mut().slots.get_mut(slot).and_then(Option::take) else {
            return;
        };
        self.0.current.set(id);
        if job.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.0.jobs.borrow_mut().slots[slot] = Some(job);
        } else {
            drop(job);
            self.0.jobs.borrow_mut().free.push(id);
        }
    }

    /// When `poll` must next be called, even if no interrupt comes.
    pub fn deadline(&self) -> Option<Instant> {
        let inner = &*self.0;
        let drives = inner.busy_drives.borrow();
        if !inner.ready.borrow().is_empty() || !inner.next_turn.borrow().is_empty() || inner.pools.was_freed()
        {
            return Some(self.now());
        }
        let timer = inner.timers.borrow().first_key_value().map(|(key, _)| key.0);
        drives.iter().filter_map(Drive::deadline).chain(timer).min()
    }

    /// Whether any disk command is outstanding, which makes polling worth more than halting.
    pub fn has_disk_io(&self) -> bool {
        !self.0.busy_drives.borrow().is_empty()
    }

    /// Drops every task where it stands, as a power cut would. Tasks hold the runtime, so a host
    /// program must call this to get its memory back.
    pub fn abandon(&self) {
        let jobs = self.0.jobs.take();
        drop(jobs);
        self.0.busy_drives.take().iter().for_each(Drive::abandon);
    }

    /// Lets the main loop take a turn. Long computations call this every millisecond or so.
    pub async fn yield_now(&self) {
        let mut yielded = false;
        poll_fn(|_| {
            if core::mem::replace(&mut yielded, true) {
                return Poll::Ready(());
            }
            self.0.next_turn.borrow_mut().push(self.current());
            Poll::Pending
        })
        .await;
    }

    pub async fn sleep(&self, duration: Duration) {
        self.until(self.now() + duration, core::future::pending::<()>()).await;
    }

    /// Awaits `work`, or drops it and gives `None` at `deadline`. A dropped [`Task`] still runs on.
    pub async fn until<T>(&self, deadline: Instant, work: impl Future<Output = T>) -> Option<T> {
        struct Timer<'a>(&'a Inner, (Instant, u64));
        impl Drop for Timer<'_> {
            fn drop(&mut self) {
                self.0.timers.borrow_mut().remove(&self.1);
            }
        }
        let timer = Timer(&self.0, (deadline, self.0.next_timer.replace(self.0.next_timer.get() + 1)));
        self.0.timers.borrow_mut().insert(timer.1, self.current());
        let mut work = pin!(work);
        poll_fn(|context| match work.as_mut().poll(context) {
            Poll::Pending if self.now() >= deadline => Poll::Ready(None),
            progress => progress.map(Some),
        })
        .await
    }
}
