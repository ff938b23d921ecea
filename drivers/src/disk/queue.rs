//! The life of a command: started, retried, reset, and at the last abandoned with its disk.
//!
//! A device that has not confirmed a stop may still carry out an abandoned command at any time. So
//! an abandoned write keeps its buffers, and an abandoned read has the pool move them and fence off
//! the old memory, since the engine is about to fill the same buffers from another disk.

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{Buf, Ccb, CcbDone, DiskOp, Epoch, Fence, Instant, IoError};

use super::unit::{Job, Life, Unit};
use super::{Adapter, Start, Status};
use crate::context::Context;
use crate::time::NEVER;

const MAX_RETRIES: u8 = 2;
const BUSY_PAUSE: Duration = Duration::from_millis(10);
/// How often to try again to move the buffers of an abandoned read while the pool is full.
const FENCE_RETRY: Duration = Duration::from_millis(20);

/// A command that the device holds.
struct Slot {
    unit: usize,
    cost: usize,
    /// `None` once the command has been abandoned and answered.
    job: Option<Job>,
    /// For a read, the pool's epoch when the device was given the addresses.
    epoch: Option<Epoch>,
}

/// Memory that the device may still touch on behalf of an abandoned command.
struct Quarantine {
    slot: usize,
    _sources: Vec<Buf>,
    _targets: Vec<Fence>,
}

pub struct Queue<A> {
    pub adapter: A,
    pub context: Rc<Context>,
    pub name: String,
    pub units: Vec<Unit>,
    /// False where resetting a device with a hung command would stop the whole machine.
    pub may_reset: bool,
    slots: Vec<Option<Slot>>,
    free_slots: Vec<u16>,
    quarantine: Vec<Quarantine>,
    /// The most load that one unit may put on the device.
    share: usize,
    needs_kick: bool,
    /// No deadline is earlier than this.
    check_at: Instant,
}

impl<A: Adapter> Queue<A> {
    pub fn new(context: Rc<Context>, name: String, adapter: A, may_reset: bool) -> Self {
        Self {
            adapter,
            context,
            name,
            units: Vec::new(),
            may_reset,
            slots: (0..A::SLOTS).map(|_| None).collect(),
            free_slots: (0..A::SLOTS as u16).rev().collect(),
            quarantine: Vec::new(),
            share: 0,
            needs_kick: false,
            check_at: NEVER,
        }
    }

    /// Whether the device holds no command.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.free_slots.len() == A::SLOTS
    }

    pub fn divide_capacity(&mut self) {
        let sharers = self.units.iter().filter(|unit| unit.life == Life::Live || unit.load > 0).count();
        self.share = self.adapter.capacity() / sharers.max(1);
    }

    /// The last part of a command's time, which begins with a reset. The reset adds as much again.
    fn grace(&self) -> Duration {
        self.context.options.disk_timeout / 3
    }

    #[inline]
    pub fn submit(&mut self, index: usize, ccb: Ccb, now: Instant) -> Result<(), Ccb> {
        let unit = &mut self.units[index];
        if let Some(result) = unit.answer_at_once(&ccb) {
            unit.finish(ccb, result);
            return Ok(());
        }
        if !unit.waiting.is_empty() {
            return Err(ccb);
        }
        let deadline = now + self.context.options.disk_timeout;
        if let Err(job) = self.start(index, Job { ccb, deadline, retries: 0, was_reset: false }) {
            let unit = &mut self.units[index];
            if unit.load > 0 {
                return Err(job.ccb);
            }
            // No completion is coming to make the engine try again, so the command waits here.
            unit.waiting.push_back(job);
        }
        if self.check_at == NEVER {
            self.check_by(now + self.grace());
        }
        Ok(())
    }

    fn check_by(&mut self, time: Instant) {
        self.check_at = self.check_at.min(time);
        self.context.service_at(time);
    }

    #[inline]
    fn start(&mut self, index: usize, job: Job) -> Result<(), Job> {
        let unit = &mut self.units[index];
        let cost = A::cost(job.ccb.segments.len());
        let Some(&slot) = self.free_slots.last().filter(|_| unit.load == 0 || unit.load + cost <= self.share)
        else {
            return Err(job);
        };
        match self.adapter.start(slot.into(), &unit.command(&job.ccb)) {
            Start::Later => return Err(job),
            Start::Done => unit.finish(job.ccb, Ok(())),
            Start::Started => {
                let epoch = job.ccb.segments.first().filter(|_| job.ccb.op == DiskOp::Read).map(Buf::epoch);
                self.free_slots.pop();
                self.slots[usize::from(slot)] = Some(Slot { unit: index, cost, job: Some(job), epoch });
                unit.load += cost;
                self.needs_kick = true;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn kick(&mut self) {
        if core::mem::take(&mut self.needs_kick) {
            self.adapter.kick();
        }
    }

    #[inline]
    pub fn poll(&mut self, index: usize, now: Instant) -> Option<CcbDone> {
        if self.units[index].done.is_empty() {
            self.reap(now);
        }
        self.units[index].done.pop_front()
    }

    /// Collects what the device has finished.
    #[inline]
    pub fn reap(&mut self, now: Instant) {
        let mut any = false;
        while let Some((slot, status)) = self.adapter.reap() {
            self.complete(slot, status, now);
            any = true;
        }
        if any {
            self.start_waiting(now);
        }
    }

    pub fn start_waiting(&mut self, now: Instant) {
        for index in 0..self.units.len() {
            while now >= self.units[index].paused_until
                && let Some(job) = self.units[index].waiting.pop_front()
            {
                if let Err(job) = self.start(index, job) {
                    self.units[index].waiting.push_front(job);
                    break;
                }
            }
        }
        self.kick();
    }

    /// Empties a slot. A number that the device made up gives `None`, as does an abandoned command.
    #[inline]
    fn vacate(&mut self, number: usize) -> Option<(usize, Job, Option<Epoch>)> {
        let slot = self.slots.get_mut(number)?.take()?;
        self.free_slots.push(number as u16);
        self.units[slot.unit].load -= slot.cost;
        if slot.job.is_none() {
            self.quarantine.retain(|held| held.slot != number);
        }
        Some((slot.unit, slot.job?, slot.epoch))
    }

    #[inline]
    pub fn complete(&mut self, slot: usize, status: Status, now: Instant) {
        let Some((index, mut job, epoch)) = self.vacate(slot) else { return };
        self.units[index].has_lost_writes |= status == Status::WritesLost;
        if matches!(status, Status::Lost | Status::WritesLost) && self.units[index].life == Life::Live {
            // One that is lost before it has done anything would come and go for ever.
            self.retire(index, if self.units[index].has_worked { Life::Gone } else { Life::GivenUp }, now);
            self.adapter.scan(now);
            self.context.service_soon();
        }
        let unit = &mut self.units[index];
        match status {
            _ if unit.life != Life::Live => unit.finish(job.ccb, Err(IoError::Gone)),
            // Another disk's abandoned read has moved a buffer, so the data went to its old place.
            Status::Done if epoch.is_some_and(|epoch| has_moved(&job.ccb, epoch)) => {
                unit.waiting.push_back(job)
            }
            Status::Done => {
                if epoch.is_some() {
                    self.adapter.deliver(&job.ccb.segments);
                }
                unit.has_worked = true;
                unit.finish(job.ccb, Ok(()));
            }
            Status::Busy => {
                unit.waiting.push_back(job);
                unit.paused_until = now + BUSY_PAUSE;
                self.check_by(now + BUSY_PAUSE);
            }
            // A flush that failed may have dropped the data, and a second one would hide that.
            Status::Transient if job.retries < MAX_RETRIES && job.ccb.op != DiskOp::Flush => {
                job.retries += 1;
                unit.waiting.push_back(job);
            }
            Status::Transient | Status::Failed | Status::Lost | Status::WritesLost => {
                unit.finish(job.ccb, Err(IoError::Media))
            }
        }
    }

    /// The device has dropped everything that it held.
    pub fn requeue_all(&mut self) {
        for slot in 0..A::SLOTS {
            let Some((index, job, _)) = self.vacate(slot) else { continue };
            match &mut self.units[index] {
                unit if unit.life == Life::Live => unit.waiting.push_back(job),
                unit => unit.finish(job.ccb, Err(IoError::Gone)),
            }
        }
    }

    /// Ends a disk's life, and with it all its commands.
    pub fn retire(&mut self, index: usize, life: Life, now: Instant) {
        let unit = &mut self.units[index];
        if unit.life == Life::Live {
            unit.life = life;
            while let Some(job) = unit.waiting.pop_front() {
                unit.finish(job.ccb, Err(IoError::Gone));
            }
            self.check_by(now);
        }
    }

    /// Acts on the deadlines that have passed, and says when the next one is.
    pub fn check_deadlines(&mut self, now: Instant) -> Instant {
        if now < self.check_at {
            return self.check_at;
        }
        let wants_reset = (0..self.units.len()).fold(false, |wanted, index| self.judge(index, now) | wanted);
        if wants_reset {
            self.reset(now);
        }
        self.check_at = self.abandon_orphans(now);
        // A command submitted from now on has its first deadline no sooner than this.
        let recheck = now + self.grace();
        for index in 0..self.units.len() {
            let (grace, unit) = (self.grace(), &self.units[index]);
            let deadlines = self.jobs(index).flat_map(|job| {
                let reset_at = Instant::ZERO + (job.deadline - (Instant::ZERO + grace));
                [reset_at, job.deadline, recheck, unit.paused_until]
            });
            self.check_at = deadlines.filter(|&time| time > now).fold(self.check_at, Instant::min);
        }
        self.check_at
    }

    fn jobs(&self, index: usize) -> impl Iterator<Item = &Job> {
        let held = self.slots.iter().flatten().filter(move |slot| slot.unit == index);
        held.filter_map(|slot| slot.job.as_ref()).chain(&self.units[index].waiting)
    }

    /// Gives a disk up if a command has run out of time. Says whether the adapter should be reset.
    fn judge(&mut self, index: usize, now: Instant) -> bool {
        let (unit, grace) = (&self.units[index], self.grace());
        if unit.life != Life::Live {
            return false;
        }
        let can_reset = self.may_reset && unit.load > 0 && self.adapter.is_settled();
        let is_overdue = self.jobs(index).any(|job| now >= job.deadline);
        let is_late = self.jobs(index).any(|job| !job.was_reset && now + grace >= job.deadline);
        if !(is_overdue || is_late && can_reset) {
            return false;
        }
        let action = if is_overdue { "giving it up" } else { "resetting its controller" };
        let subject = format_args!("{} {}", unit.info.bus, unit.info.location);
        self.context.log(subject, format_args!("the disk does not answer; {action}"));
        self.units[index].health.timeouts += 1;
        if is_overdue {
            self.retire(index, Life::GivenUp, now);
        }
        can_reset
    }

    fn reset(&mut self, now: Instant) {
        let grace = self.grace();
        let held = self.slots.iter_mut().flatten().filter_map(|slot| slot.job.as_mut());
        let waiting = self.units.iter_mut().flat_map(|unit| {
            unit.health.resets += 1;
            &mut unit.waiting
        });
        for job in held.chain(waiting).filter(|job| !job.was_reset) {
            (job.was_reset, job.deadline) = (true, job.deadline + grace);
        }
        self.adapter.reset(now);
        self.context.service_soon();
    }

    /// Answers the commands that the device holds for disks that are gone. Says when to try again.
    fn abandon_orphans(&mut self, now: Instant) -> Instant {
        let mut again = NEVER;
        for (number, slot) in self.slots.iter_mut().enumerate() {
            let Some(Slot { unit, job: held @ Some(_), epoch, .. }) = slot else { continue };
            let unit = &mut self.units[*unit];
            let Some(job) = held.as_ref().filter(|_| unit.life != Life::Live) else { continue };
            let segments = &job.ccb.segments;
            let kept = match *epoch {
                None => Some((segments.to_vec(), Vec::new())),
                Some(epoch) => {
                    let fences: Option<_> = segments.iter().map(|buf| buf.fence(epoch)).collect();
                    fences.map(|fences| (Vec::new(), fences))
                }
            };
            let Some((sources, targets)) = kept else {
                again = now + FENCE_RETRY;
                continue;
            };
            self.quarantine.push(Quarantine { slot: number, _sources: sources, _targets: targets });
            if let Some(job) = held.take() {
                unit.finish(job.ccb, Err(IoError::Gone));
            }
        }
        again
    }
}

#[inline]
fn has_moved(ccb: &Ccb, epoch: Epoch) -> bool {
    ccb.segments.iter().any(|segment| segment.has_moved_since(epoch))
}
