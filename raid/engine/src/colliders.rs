//! Ordering of overlapping work. A work unit waits for every earlier one that it collides with.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::future::poll_fn;
use core::task::Poll;

use cairn_block::Span;

use crate::Runtime;
use crate::runtime::TaskId;

struct Unit {
    arrival: u64,
    span: Span,
    writes: bool,
    blockers: usize,
    waiter: Option<TaskId>,
}

impl Unit {
    fn collides(&self, other: &Self) -> bool {
        (self.writes || other.writes) && self.span.overlaps(other.span)
    }
}

#[derive(Default)]
struct Table {
    units: Vec<Option<Unit>>,
    free: Vec<usize>,
    arrivals: u64,
    /// With no writer, or nobody blocked, there is nothing to search for.
    writers: usize,
    blocked: usize,
}

#[derive(Clone)]
pub struct Colliders(Rc<(Runtime, RefCell<Table>)>);

/// A place in the order, given up when dropped.
pub struct Ticket {
    colliders: Colliders,
    slot: usize,
}

impl Colliders {
    pub fn new(runtime: &Runtime) -> Self {
        Self(Rc::new((runtime.clone(), RefCell::default())))
    }

    /// Takes the next place in arrival order. Readers do not collide with each other.
    pub fn enter(&self, span: Span, writes: bool) -> Ticket {
        let table = &mut *self.0.1.borrow_mut();
        table.arrivals += 1;
        let mut unit = Unit { arrival: table.arrivals, span, writes, blockers: 0, waiter: None };
        if writes || table.writers > 0 {
            unit.blockers = table.units.iter().flatten().filter(|earlier| earlier.collides(&unit)).count();
        }
        table.writers += usize::from(writes);
        table.blocked += usize::from(unit.blockers > 0);
        let slot = table.free.pop().unwrap_or_else(|| {
            table.units.push(None);
            table.units.len() - 1
        });
        table.units[slot] = Some(unit);
        Ticket { colliders: self.clone(), slot }
    }
}

impl Ticket {
    /// Waits until every earlier collider has finished.
    pub async fn turn(&self) {
        let (runtime, table) = &*self.colliders.0;
        poll_fn(|_| match &mut table.borrow_mut().units[self.slot] {
            Some(unit) if unit.blockers > 0 => {
                unit.waiter = Some(runtime.current());
                Poll::Pending
            }
            _ => Poll::Ready(()),
        })
        .await;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let (runtime, table) = &*self.colliders.0;
        let table = &mut *table.borrow_mut();
        let Some(done) = table.units[self.slot].take() else { return };
        table.free.push(self.slot);
        table.writers -= usize::from(done.writes);
        table.blocked -= usize::from(done.blockers > 0);
        if table.free.len() == table.units.len() {
            // Keeps later searches as short as the queue is, not as long as it once was.
            table.units.clear();
            table.free.clear();
        }
        if table.blocked == 0 {
            return;
        }
        for later in table
            .units
            .iter_mut()
            .flatten()
            .filter(|unit| unit.arrival > done.arrival && unit.collides(&done))
        {
            later.blockers -= 1;
            if later.blockers == 0 {
                table.blocked -= 1;
                later.waiter.into_iter().for_each(|waiter| runtime.wake(waiter));
            }
        }
    }
}
