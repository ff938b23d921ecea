//! The disks behind one adapter: their coming and going, and the engine's handles to them.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;

use cairn_block::{Ccb, CcbDone, Disk, DiskHealth, DiskInfo, Instant};

use super::queue::Queue;
use super::unit::{Life, Unit};
use super::{Adapter, Report, UnitId};
use crate::context::{Context, Controller};
use crate::error::Error;
use crate::pci::Function;
use crate::{Event, PciAddress};

pub struct Host<A> {
    queue: Rc<RefCell<Queue<A>>>,
    address: PciAddress,
}

impl<A: Adapter> Host<A> {
    pub fn new(context: &Rc<Context>, function: &Function, name: String, adapter: A) -> Self {
        // QEMU's reset waits for the hung command, with the virtual CPU stopped.
        let may_reset = context.options.always_reset || !function.is_emulated_by_qemu();
        Self::over(Queue::new(context.clone(), name, adapter, may_reset), function.address)
    }

    pub(super) fn over(queue: Queue<A>, address: PciAddress) -> Self {
        Self { queue: Rc::new(RefCell::new(queue)), address }
    }

    pub fn with_adapter(&self, action: impl FnOnce(&mut A)) {
        action(&mut self.queue.borrow_mut().adapter);
    }

    /// Whether the device holds no command.
    pub fn is_idle(&self) -> bool {
        self.queue.borrow().is_idle()
    }

    fn act_on(&self, queue: &mut Queue<A>, report: Report, now: Instant) {
        match report {
            Report::Units(units) => {
                for index in 0..queue.units.len() {
                    let unit = &queue.units[index];
                    let listed = units.iter().find(|(id, _)| *id == unit.id);
                    if !listed.is_some_and(|(_, info)| info.as_ref().is_none_or(|i| unit.is_same_disk(i))) {
                        queue.retire(index, Life::Gone, now);
                    }
                    // A disk that was given up has been pulled, and the next one starts afresh.
                    if listed.is_none() {
                        queue.units[index].life = Life::Gone;
                    }
                }
                for (id, info) in units.into_iter().filter_map(|(id, info)| Some((id, info?))) {
                    self.admit(queue, id, info);
                }
                queue.divide_capacity();
            }
            Report::Health(id, health) => {
                for unit in queue.units.iter_mut().filter(|unit| unit.id == id) {
                    let DiskHealth { timeouts, resets, .. } = unit.health;
                    unit.health = DiskHealth { timeouts, resets, ..health };
                }
            }
            Report::UnitLost(id) => {
                if let Some(index) =
                    queue.units.iter().position(|unit| unit.id == id && unit.life == Life::Live)
                {
                    queue.units[index].has_lost_writes = true;
                    queue.retire(index, Life::Gone, now);
                }
            }
            Report::Ended(slot, status) => queue.complete(slot, status, now),
            Report::Stopped => queue.requeue_all(),
            Report::Lost => (0..queue.units.len()).for_each(|index| queue.retire(index, Life::Gone, now)),
            Report::Failed(error) => {
                if error != Error::Removed {
                    queue.context.log(&queue.name, error);
                }
                self.act_on(queue, Report::Lost, now);
            }
        }
    }

    fn admit(&self, queue: &mut Queue<A>, id: UnitId, info: DiskInfo) {
        if let Some(unit) = queue.units.iter_mut().find(|unit| unit.id == id && unit.life == Life::Live) {
            unit.info = info;
            return;
        }
        // An abandoned write could still land on top of whatever the new disk is sent.
        let is_barred = |unit: &Unit| unit.id == id && (unit.life == Life::GivenUp || unit.load > 0);
        if info.size_bytes == 0 || queue.units.iter().any(is_barred) {
            return;
        }
        let is_spent = |unit: &Unit| unit.life == Life::Gone && !unit.has_handle && unit.load == 0;
        let index = queue.units.iter().position(is_spent).unwrap_or(queue.units.len());
        match queue.units.get_mut(index) {
            Some(spent) => *spent = Unit::new(id, info),
            None => queue.units.push(Unit::new(id, info)),
        }
        let handle = Handle { queue: self.queue.clone(), index };
        queue.context.offer((self.address, id), Event::Disk(Box::new(handle)));
    }
}

impl<A: Adapter> Controller for Host<A> {
    fn service(&mut self, now: Instant) -> Instant {
        let queue = &mut *self.queue.borrow_mut();
        let mut reports = Vec::new();
        queue.reap(now);
        let due = queue.adapter.service(now, &mut reports);
        for report in reports {
            self.act_on(queue, report, now);
        }
        queue.reap(now);
        queue.start_waiting(now);
        due.min(queue.check_deadlines(now))
    }

    #[inline]
    fn prepare_to_sleep(&mut self) -> bool {
        let queue = &mut *self.queue.borrow_mut();
        if !queue.is_idle() && !queue.adapter.prepare_to_sleep() {
            // The command may be an abandoned one, for which the engine no longer polls.
            if queue.units.iter().any(|unit| unit.life != Life::Live && unit.load > 0) {
                queue.context.service_soon();
            }
            return false;
        }
        queue.units.iter().all(|unit| unit.done.is_empty() || !unit.has_handle)
    }

    fn is_settled(&self) -> bool {
        self.queue.borrow().adapter.is_settled()
    }

    fn rescan(&mut self, now: Instant) {
        let queue = &mut *self.queue.borrow_mut();
        for unit in queue.units.iter_mut().filter(|unit| unit.life == Life::GivenUp) {
            unit.life = Life::Gone;
        }
        queue.adapter.scan(now);
    }

    fn shut_down(&mut self, now: Instant) {
        let queue = &mut *self.queue.borrow_mut();
        queue.reap(now);
        if queue.is_idle() || queue.may_reset {
            queue.adapter.shut_down(now);
        }
    }

    fn removed(&mut self, now: Instant) {
        let queue = &mut *self.queue.borrow_mut();
        self.act_on(queue, Report::Lost, now);
        self.act_on(queue, Report::Stopped, now);
    }
}

struct Handle<A: Adapter> {
    queue: Rc<RefCell<Queue<A>>>,
    index: usize,
}

impl<A: Adapter> Disk for Handle<A> {
    fn info(&self) -> DiskInfo {
        self.queue.borrow().units[self.index].info.clone()
    }

    fn health(&self) -> DiskHealth {
        self.queue.borrow().units[self.index].health
    }

    fn submit(&mut self, ccb: Ccb, now: Instant) -> Result<(), Ccb> {
        self.queue.borrow_mut().submit(self.index, ccb, now)
    }

    fn kick(&mut self) {
        self.queue.borrow_mut().kick();
    }

    fn poll(&mut self, now: Instant) -> Option<CcbDone> {
        self.queue.borrow_mut().poll(self.index, now)
    }

    fn is_gone(&self) -> bool {
        self.queue.borrow().units[self.index].life != Life::Live
    }

    fn has_lost_writes(&self) -> bool {
        self.queue.borrow().units[self.index].has_lost_writes
    }
}

impl<A: Adapter> Drop for Handle<A> {
    /// The next scan offers the disk again.
    fn drop(&mut self) {
        let queue = &mut *self.queue.borrow_mut();
        queue.retire(self.index, Life::Gone, Instant::ZERO);
        queue.units[self.index].has_handle = false;
    }
}
