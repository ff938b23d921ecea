//! The full feature phase: sorts the PDUs that come in, and watches the clock.

mod command;
mod control;
mod outbox;
mod tasks;

use alloc::vec;
use alloc::vec::Vec;

use cairn_block::{Instant, IoResult};
use cairn_stream::{Counters, Flow, Stream};

use crate::login::{Identity, Login};
use crate::parameters::{MAX_SEGMENT_BYTES, Parameters};
use crate::pdu::{FINAL, Field, Header, NO_TAG, opcode};
use crate::target::Context;
use crate::text::MAX_TEXT_BYTES;
use crate::wire::Segment;
use crate::{COMMAND_WINDOW, DATA_TIMEOUT, Fault, IDLE_TIMEOUT};
use control::reason;
use outbox::{MAX_CONTROL_BYTES, Outbox};
use tasks::TaskSet;

/// Immediate commands are outside the window, and need a limit of their own.
const MAX_TASKS_FOR_IMMEDIATE: usize = COMMAND_WINDOW as usize + 8;
const PING_TAG: u32 = 0;

/// Where a PDU's data goes.
enum Sink {
    Nowhere,
    Task,
    Control(Vec<u8>),
}

pub struct Session {
    parameters: Parameters,
    /// `None` in a discovery session.
    tasks: Option<TaskSet>,
    outbox: Outbox,
    incoming: Option<(Header, Segment, Sink)>,
    /// Answers that wait until the volume is done with the commands that they aborted.
    deferred: Vec<Header>,
    /// Text that is being gathered from several PDUs, and being handed out in several.
    question: Vec<u8>,
    answer: Vec<u8>,
    is_closing: bool,
    last_heard: Instant,
    /// When the outbox last moved, or was last empty.
    last_sent: Instant,
    pinged: bool,
}

impl Session {
    pub fn new(login: &Login, who: &Identity, context: &Context) -> Self {
        Self {
            parameters: login.parameters,
            tasks: who.unit.clone().map(|unit| TaskSet::new(unit, context)),
            outbox: Outbox::new(login.stat_sn, login.cmd_sn),
            incoming: None,
            deferred: Vec::new(),
            question: Vec::new(),
            answer: Vec::new(),
            is_closing: false,
            last_heard: context.now,
            last_sent: context.now,
            pinged: false,
        }
    }

    pub fn counters(&self) -> Counters {
        self.tasks.as_ref().map(|tasks| tasks.counters).unwrap_or_default()
    }

    pub fn is_starved(&self) -> bool {
        self.tasks.as_ref().is_some_and(|tasks| tasks.is_starved)
    }

    pub fn abort_for_another(&mut self) {
        self.tasks.iter_mut().for_each(TaskSet::abort_for_another);
    }

    #[inline]
    pub fn complete(&mut self, token: u64, result: IoResult, context: &mut Context) {
        if let Some(tasks) = &mut self.tasks {
            tasks.complete(token, result, &mut self.outbox, context);
        }
    }

    pub fn serve(
        &mut self,
        stream: &mut dyn Stream,
        who: &Identity,
        context: &mut Context,
    ) -> Result<Flow, Fault> {
        self.watch_clock(stream, context.now)?;
        // Sending frees buffers and room in the outbox, either of which may let more come in.
        loop {
            self.schedule(context);
            while !self.is_closing && self.receive(stream, who, context)? {}
            if !self.deferred.is_empty() && !self.tasks.as_ref().is_some_and(TaskSet::is_aborting) {
                self.deferred.drain(..).for_each(|reply| self.outbox.status(reply, Vec::new()));
            }
            let unanswered = self.tasks.as_ref().map_or(0, TaskSet::len);
            if !self.outbox.send(stream, &self.parameters, unanswered) {
                break;
            }
            self.last_sent = context.now;
        }
        if self.outbox.is_empty() {
            self.last_sent = context.now;
        }
        let logged_out = self.is_closing && self.deferred.is_empty() && self.outbox.is_empty();
        Ok(if logged_out || stream.peer_finished() { Flow::Close } else { Flow::Open })
    }

    fn watch_clock(&mut self, stream: &dyn Stream, now: Instant) -> Result<(), Fault> {
        // Bytes that wait unread because memory is short are no silence of the initiator's.
        if self.is_starved() && stream.readable() > 0 {
            self.last_heard = now;
        }
        let silence = now - self.last_heard;
        let overdue = self.tasks.as_ref().is_some_and(|tasks| tasks.is_overdue(now));
        if overdue || silence >= 2 * IDLE_TIMEOUT || now - self.last_sent >= DATA_TIMEOUT {
            return Err(Fault::TimedOut);
        }
        if silence >= IDLE_TIMEOUT && !core::mem::replace(&mut self.pinged, true) {
            self.outbox
                .prompt(Header::new(opcode::NOP_IN, FINAL, NO_TAG).with(Field::TRANSFER_TAG, PING_TAG));
        }
        Ok(())
    }

    #[inline]
    fn schedule(&mut self, context: &mut Context) {
        if let Some(tasks) = &mut self.tasks {
            tasks.schedule(&self.parameters, &mut self.outbox, context);
        }
    }

    /// Says whether a whole PDU was dealt with.
    fn receive(
        &mut self,
        stream: &mut dyn Stream,
        who: &Identity,
        context: &mut Context,
    ) -> Result<bool, Fault> {
        let digests = self.parameters.digests;
        let (header, mut segment, mut sink) = match self.incoming.take() {
            Some(incoming) => incoming,
            None if self.outbox.is_full() => return Ok(false),
            None => match digests.read_header(stream)? {
                Some(header) => (header, Segment::new(&header, digests), self.sort(&header, context)?),
                None => return Ok(false),
            },
        };
        let complete = match (&mut sink, &mut self.tasks) {
            (Sink::Task, Some(tasks)) => tasks.receive(&header, &mut segment, stream, context),
            (Sink::Control(data), _) => segment.read(stream, data),
            _ => segment.read(stream, &mut []),
        }?;
        if !complete {
            self.incoming = Some((header, segment, sink));
            return Ok(false);
        }
        (self.last_heard, self.pinged) = (context.now, false);
        if let Sink::Control(data) = sink {
            self.control(&header, data, who, context)?;
        }
        self.schedule(context);
        Ok(true)
    }

    /// Acts on a header, and says where its data is to go.
    #[inline]
    fn sort(&mut self, header: &Header, context: &mut Context) -> Result<Sink, Fault> {
        use opcode::{COMMAND, DATA_OUT, LOGIN, LOGOUT, NOP_OUT, SNACK, TASK_MANAGEMENT, TEXT};
        let (opcode, len) = (header.opcode(), header.data_bytes());
        if len > MAX_SEGMENT_BYTES {
            return Err(Fault::Oversized);
        }
        let numbered =
            matches!(opcode, COMMAND | NOP_OUT | TASK_MANAGEMENT | TEXT | LOGOUT) && !header.is_immediate();
        if numbered && !self.outbox.admit(header.get(Field::CMD_SN)) {
            return Ok(Sink::Nowhere);
        }
        let reason = match (opcode, &mut self.tasks) {
            (COMMAND, Some(tasks)) if numbered || tasks.len() < MAX_TASKS_FOR_IMMEDIATE => {
                tasks.add(header, &self.parameters, context.now)?;
                if len > 0 {
                    tasks.schedule(&self.parameters, &mut self.outbox, context);
                }
                return Ok(Sink::Task);
            }
            (COMMAND, Some(_)) => reason::TOO_MANY_IMMEDIATE,
            (DATA_OUT, Some(tasks)) => {
                tasks.find(header.task_tag()).map_or(Ok(()), |command| command.check_data_out(header))?;
                return Ok(Sink::Task);
            }
            (TEXT, _) if len > MAX_TEXT_BYTES => return Err(Fault::Text),
            (TEXT, _) => return Ok(Sink::Control(vec![0; len])),
            (NOP_OUT, _) => return Ok(Sink::Control(vec![0; len.min(MAX_CONTROL_BYTES)])),
            (LOGOUT, _) | (TASK_MANAGEMENT, Some(_)) => return Ok(Sink::Control(Vec::new())),
            (SNACK, _) => reason::PROTOCOL_ERROR,
            (LOGIN | COMMAND | DATA_OUT | TASK_MANAGEMENT | opcode::NOP_IN.., _) => {
                return Err(Fault::Unexpected);
            }
            _ => reason::NOT_SUPPORTED,
        };
        self.reject(header, reason);
        Ok(Sink::Nowhere)
    }
}
