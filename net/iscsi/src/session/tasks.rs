//! A session's commands, from arrival to answer.
//!
//! Buffers are granted in the order of arrival, and a command goes to the volume only when every
//! earlier one that it overlaps has. A command without a buffer never holds up the stream if the
//! data of one with a buffer may be behind it, for then neither could finish.

use alloc::collections::VecDeque;

use cairn_block::{Instant, IoResult, Outcome, Request};
use cairn_scsi::{Failure, Nexus, Step};
use cairn_stream::{Counters, Stream};

use super::command::Command;
use super::outbox::Outbox;
use crate::meter::Meter;
use crate::parameters::Parameters;
use crate::pdu::Header;
use crate::target::{Context, SharedUnit};
use crate::wire::Segment;
use crate::{DATA_TIMEOUT, Fault};

/// One session may hold this fraction of the pool.
const POOL_SHARES: usize = 6;

struct Running {
    token: u64,
    command: Command,
    /// By this session, which expects no answer.
    aborted: bool,
}

pub struct TaskSet {
    unit: SharedUnit,
    pub counters: Counters,
    /// A command waits for memory or for another session, and no event will announce either.
    pub is_starved: bool,
    nexus: Nexus,
    share: Meter,
    waiting: VecDeque<Command>,
    /// In the order of their tokens.
    running: VecDeque<Running>,
}

impl TaskSet {
    pub fn new(unit: SharedUnit, context: &Context) -> Self {
        let (nexus, share) = (unit.borrow_mut().attach(), Meter::new(context.pool.capacity() / POOL_SHARES));
        let (counters, waiting, running) = Default::default();
        Self { unit, counters, is_starved: false, nexus, share, waiting, running }
    }

    pub fn len(&self) -> usize {
        self.waiting.len() + self.running.len()
    }

    #[inline]
    pub fn add(&mut self, header: &Header, parameters: &Parameters, now: Instant) -> Result<(), Fault> {
        if self.find(header.task_tag()).is_some() {
            return Err(Fault::TagInUse);
        }
        let begin =
            |offered| self.unit.borrow_mut().begin(&mut self.nexus, header.lun(), &header.cdb(), offered);
        self.waiting.push_back(Command::new(header, parameters.first_burst, now, begin)?);
        Ok(())
    }

    /// Among those that have not started.
    #[inline]
    pub fn find(&mut self, tag: u32) -> Option<&mut Command> {
        self.waiting.iter_mut().rfind(|command| command.tag == tag)
    }

    /// Reads more of a PDU's data for the command that it names, and says whether that is complete.
    #[inline]
    pub fn receive(
        &mut self,
        header: &Header,
        segment: &mut Segment,
        stream: &mut dyn Stream,
        context: &Context,
    ) -> Result<bool, Fault> {
        let Some(index) = self.waiting.iter().rposition(|command| command.tag == header.task_tag()) else {
            // Data may still be on its way for a command that has been aborted.
            return segment.read(stream, &mut []);
        };
        if !self.waiting[index].park(context) {
            if !self.waiting.iter().any(|command| command.has_buffers() && command.owed_since().is_some()) {
                return Ok(false);
            }
            self.waiting[index].task.fail(Failure::TaskSetFull);
        }
        self.waiting[index].receive(header, segment, stream)
    }

    /// Moves every waiting command on as far as it can go.
    pub fn schedule(&mut self, parameters: &Parameters, outbox: &mut Outbox, context: &mut Context) {
        self.is_starved = false;
        let (mut index, mut held_back) = (0, false);
        while let Some(command) = self.waiting.get_mut(index) {
            if !command.has_buffers() {
                let may_ask = || !self.is_starved && !self.unit.borrow().export().volume.is_congested();
                let granted =
                    (command.needs_no_buffers() || may_ask()) && command.take_buffers(&self.share, context);
                self.is_starved |= !granted;
            }
            let ready = command.has_buffers() && command.solicit(parameters.max_burst, outbox, context.now);
            if !ready || self.must_wait(index) {
                index += 1;
            } else if self.unit.borrow().holds_back(&self.waiting[index].task) {
                (index, held_back) = (index + 1, true);
            } else if let Some(command) = self.waiting.remove(index) {
                self.step(command, Ok(Outcome::Done), outbox, context);
            }
        }
        self.is_starved |= held_back;
    }

    #[inline]
    fn must_wait(&self, index: usize) -> bool {
        let command = &self.waiting[index];
        let follows = |earlier: &Command| {
            command.is_ordered
                || earlier.is_ordered
                || (!earlier.task.is_submitted() && earlier.task.collides(&command.task))
        };
        self.waiting.range(..index).any(follows)
            || self.running.iter().any(|running| follows(&running.command))
    }

    #[inline]
    fn step(&mut self, mut command: Command, result: IoResult, outbox: &mut Outbox, context: &mut Context) {
        let mut unit = self.unit.borrow_mut();
        match command.task.step(&mut unit, &mut self.nexus, result) {
            Step::Submit(request) => {
                count(&mut self.counters, &request);
                count(&mut context.totals, &request);
                let (token, reply) = context.reply();
                unit.export().volume.submit(request, reply);
                self.running.push_back(Running { token, command, aborted: false });
            }
            Step::Done(outcome) => {
                // Initiators probe for features all the time: a refusal is no error of the storage.
                self.counters.errors += u64::from(result.is_err());
                context.totals.errors += u64::from(result.is_err());
                command.finish(outcome, &unit, outbox);
            }
        }
    }

    #[inline]
    pub fn complete(&mut self, token: u64, result: IoResult, outbox: &mut Outbox, context: &mut Context) {
        let index = self.running.binary_search_by_key(&token, |running| running.token).ok();
        if let Some(Running { command, aborted: false, .. }) =
            index.and_then(|index| self.running.remove(index))
        {
            self.step(command, result, outbox, context);
        }
    }

    /// Ends the command `tag`, or all of them, without an answer. Says whether there was one.
    pub fn abort(&mut self, tag: Option<u32>) -> bool {
        let chosen = |command: &Command| tag.is_none_or(|tag| tag == command.tag);
        let before = self.waiting.len();
        self.waiting.retain(|command| !chosen(command));
        let running = self.running.iter_mut().filter(|running| chosen(&running.command));
        running.map(|running| running.aborted = true).count() > 0 || self.waiting.len() < before
    }

    /// An aborted command is still with the volume, and may yet change it.
    pub fn is_aborting(&self) -> bool {
        self.running.iter().any(|running| running.aborted)
    }

    /// Ends every command with TASK ABORTED, so that its initiator need not wait for a time-out.
    pub fn abort_for_another(&mut self) {
        let running = self.running.iter_mut().map(|running| &mut running.command);
        self.waiting.iter_mut().chain(running).for_each(|command| command.task.fail(Failure::Aborted));
    }

    pub fn is_overdue(&self, now: Instant) -> bool {
        let holding = self.waiting.iter().filter(|command| command.has_buffers());
        holding.filter_map(Command::owed_since).any(|since| now - since >= DATA_TIMEOUT)
    }

    pub fn reset_unit(&self) {
        self.unit.borrow_mut().reset();
    }

    pub fn release(&self) {
        self.unit.borrow_mut().release(&self.nexus);
    }
}

impl Drop for TaskSet {
    fn drop(&mut self) {
        self.release();
    }
}

#[inline]
fn count(counters: &mut Counters, request: &Request) {
    match request {
        Request::Read { buf, .. } => counters.count_read(buf.len() as u64),
        Request::Write { buf, .. } => counters.count_write(buf.len() as u64),
        Request::Flush => counters.flushes += 1,
        _ => {}
    }
}
