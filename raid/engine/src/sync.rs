//! Ways for tasks to wait for each other.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::future::poll_fn;
use core::task::Poll;

use crate::runtime::TaskId;
use crate::{Promise, Runtime, Task};

/// A condition variable.
pub struct Signal {
    runtime: Runtime,
    waiters: RefCell<Vec<TaskId>>,
}

impl Signal {
    pub fn new(runtime: &Runtime) -> Self {
        Self { runtime: runtime.clone(), waiters: RefCell::default() }
    }

    /// Has every waiter test its condition again.
    #[inline]
    pub fn notify(&self) {
        self.waiters.borrow_mut().drain(..).for_each(|waiter| self.runtime.wake(waiter));
    }

    pub async fn wait_for(&self, mut condition: impl FnMut() -> bool) {
        poll_fn(|_| {
            if condition() {
                return Poll::Ready(());
            }
            let (mut waiters, current) = (self.waiters.borrow_mut(), self.runtime.current());
            if !waiters.contains(&current) {
                waiters.push(current);
            }
            Poll::Pending
        })
        .await;
    }
}

struct Queue {
    runtime: Runtime,
    total: usize,
    available: Cell<usize>,
    waiters: RefCell<VecDeque<(usize, Promise<Permit>)>>,
}

/// Units granted strictly in the order asked. Taking one is a shared lock; taking all, an exclusive one.
#[derive(Clone)]
pub struct Semaphore(Rc<Queue>);

/// Returns its units when dropped.
pub struct Permit {
    semaphore: Semaphore,
    units: usize,
}

impl Semaphore {
    pub fn new(runtime: &Runtime, total: usize) -> Self {
        Self(Rc::new(Queue {
            runtime: runtime.clone(),
            total,
            available: Cell::new(total),
            waiters: RefCell::default(),
        }))
    }

    /// Joins the queue at once, not when first awaited. Asking for more than the total takes all.
    #[inline]
    pub fn acquire(&self, units: usize) -> Task<Permit> {
        let units = units.min(self.0.total);
        if let Some(permit) = self.try_acquire(units) {
            return Task::ready(permit);
        }
        let (promise, task) = Task::pending(&self.0.runtime);
        self.0.waiters.borrow_mut().push_back((units, promise));
        task
    }

    #[inline]
    pub fn try_acquire(&self, units: usize) -> Option<Permit> {
        (!self.has_waiters() && units <= self.0.available.get()).then(|| self.grant(units))
    }

    pub fn acquire_all(&self) -> Task<Permit> {
        self.acquire(usize::MAX)
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.0.waiters.borrow().is_empty()
    }

    #[inline]
    fn grant(&self, units: usize) -> Permit {
        self.0.available.set(self.0.available.get() - units);
        Permit { semaphore: self.clone(), units }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let queue = &*self.semaphore.0;
        queue.available.set(queue.available.get() + self.units);
        loop {
            let next = queue.waiters.borrow_mut().pop_front_if(|(units, _)| *units <= queue.available.get());
            let Some((units, promise)) = next else { break };
            promise.fulfil(self.semaphore.grant(units));
        }
    }
}
