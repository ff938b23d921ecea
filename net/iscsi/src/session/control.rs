//! The requests that are not SCSI commands: pings, text, task management and logout.

use alloc::vec::Vec;

use super::Session;
use super::outbox::MAX_CONTROL_BYTES;
use crate::login::{Identity, PORTAL_GROUP};
use crate::parameters::SEGMENT_KEY;
use crate::pdu::{CONTINUE, FINAL, Field, Header, NO_TAG, opcode};
use crate::target::{Context, Effect, admits};
use crate::{Fault, text};

/// Why a PDU is rejected (RFC 7143, section 11.17.1).
pub mod reason {
    pub const PROTOCOL_ERROR: u8 = 0x04;
    pub const NOT_SUPPORTED: u8 = 0x05;
    pub const TOO_MANY_IMMEDIATE: u8 = 0x06;
}

mod function {
    pub const ABORT_TASK: u8 = 1;
    pub const ABORT_TASK_SET: u8 = 2;
    pub const CLEAR_TASK_SET: u8 = 4;
    pub const LOGICAL_UNIT_RESET: u8 = 5;
    pub const TARGET_WARM_RESET: u8 = 6;
    pub const TARGET_COLD_RESET: u8 = 7;
    pub const TASK_REASSIGN: u8 = 8;

    pub const COMPLETE: u8 = 0;
    pub const NO_SUCH_TASK: u8 = 1;
    pub const NO_SUCH_LUN: u8 = 2;
    pub const NO_REASSIGNMENT: u8 = 4;
    pub const NOT_SUPPORTED: u8 = 5;
    pub const REJECTED: u8 = 255;
}

const MAX_DEFERRED: usize = 2 * crate::COMMAND_WINDOW as usize;
const LOGOUT_FOR_RECOVERY: u8 = 2;
const NO_RECOVERY: u8 = 2;
/// Only one text exchange is open at a time, so one tag serves.
const TEXT_TAG: u32 = 1;

impl Session {
    pub(super) fn reject(&mut self, header: &Header, reason: u8) {
        self.outbox
            .status(Header::new(opcode::REJECT, FINAL, NO_TAG).with_response(reason), header.0.to_vec());
    }

    pub(super) fn control(
        &mut self,
        header: &Header,
        data: Vec<u8>,
        who: &Identity,
        context: &mut Context,
    ) -> Result<(), Fault> {
        match header.opcode() {
            opcode::NOP_OUT => self.echo(header, data),
            opcode::TEXT => self.text(header, &data, who, context)?,
            opcode::LOGOUT => self.log_out(header),
            _ => {
                let response = self.manage_tasks(header, context);
                let reply = Header::new(opcode::TASK_MANAGEMENT_RESPONSE, FINAL, header.task_tag());
                self.answer_after_aborts(reply.with_response(response), response == function::COMPLETE);
            }
        }
        Ok(())
    }

    fn answer_after_aborts(&mut self, reply: Header, wait: bool) {
        if wait { self.deferred.push(reply) } else { self.outbox.status(reply, Vec::new()) }
    }

    fn echo(&mut self, header: &Header, mut data: Vec<u8>) {
        if header.task_tag() != NO_TAG {
            data.truncate(self.parameters.segment_bytes);
            let reply = Header::new(opcode::NOP_IN, FINAL, header.task_tag()).with_lun(header.lun());
            self.outbox.status(reply.with(Field::TRANSFER_TAG, NO_TAG), data);
        }
    }

    fn log_out(&mut self, header: &Header) {
        let reply = Header::new(opcode::LOGOUT_RESPONSE, FINAL, header.task_tag());
        if header.flags() & !FINAL == LOGOUT_FOR_RECOVERY {
            return self.answer_after_aborts(reply.with_response(NO_RECOVERY), false);
        }
        if let Some(tasks) = &mut self.tasks {
            tasks.abort(None);
            tasks.release();
        }
        self.is_closing = true;
        self.answer_after_aborts(reply, true);
    }

    fn manage_tasks(&mut self, header: &Header, context: &mut Context) -> u8 {
        use function::*;
        let Some(tasks) = self.tasks.as_mut().filter(|_| self.deferred.len() < MAX_DEFERRED) else {
            return REJECTED;
        };
        match header.flags() & !FINAL {
            ABORT_TASK..=LOGICAL_UNIT_RESET if header.lun() != 0 => return NO_SUCH_LUN,
            ABORT_TASK => {
                // A command that was numbered but never sent counts as received, and aborted.
                let referenced = header.get(Field::REF_CMD_SN);
                let earlier = referenced.wrapping_sub(header.get(Field::CMD_SN)).cast_signed() < 0;
                if !(tasks.abort(Some(header.get(Field::REFERENCED_TAG)))
                    || earlier && self.outbox.admit(referenced))
                {
                    return NO_SUCH_TASK;
                }
            }
            ABORT_TASK_SET => _ = tasks.abort(None),
            wide @ CLEAR_TASK_SET..=TARGET_COLD_RESET => {
                tasks.abort(None);
                if wide != CLEAR_TASK_SET {
                    tasks.reset_unit();
                }
                self.is_closing = wide == TARGET_COLD_RESET;
                context.effects.push(match wide {
                    CLEAR_TASK_SET | LOGICAL_UNIT_RESET | TARGET_WARM_RESET => Effect::AbortTasks,
                    _ => Effect::Disconnect,
                });
            }
            TASK_REASSIGN => return NO_REASSIGNMENT,
            _ => return NOT_SUPPORTED,
        }
        COMPLETE
    }

    fn text(&mut self, header: &Header, data: &[u8], who: &Identity, context: &Context) -> Result<(), Fault> {
        if header.get(Field::TRANSFER_TAG) == NO_TAG {
            (self.question, self.answer) = Default::default();
        }
        self.question.extend(data);
        if self.question.len() > text::MAX_TEXT_BYTES || !(self.answer.is_empty() || data.is_empty()) {
            return Err(Fault::Text);
        }
        if !header.has(CONTINUE) {
            let question = core::mem::take(&mut self.question);
            let pairs = text::parse(&question).ok_or(Fault::Text)?;
            if let Some(wanted) = text::find(&pairs, "SendTargets") {
                send_targets(wanted, who, context, &mut self.answer);
            }
            for (key, value) in pairs.into_iter().filter(|pair| pair.0 != "SendTargets") {
                match key {
                    SEGMENT_KEY | "InitiatorAlias" => self.parameters.negotiate(key, value, &mut self.answer),
                    _ => text::push(&mut self.answer, key, "NotUnderstood"),
                }
            }
        }
        let len = self.answer.len().min(self.parameters.segment_bytes).min(MAX_CONTROL_BYTES);
        let part = self.answer.drain(..len).collect();
        let (flags, tag) = match (self.answer.is_empty(), header.has(FINAL)) {
            (true, true) => (FINAL, NO_TAG),
            (true, false) => (0, TEXT_TAG),
            (false, _) => (CONTINUE, TEXT_TAG),
        };
        let reply = Header::new(opcode::TEXT_RESPONSE, flags, header.task_tag());
        self.outbox.status(reply.with(Field::TRANSFER_TAG, tag), part);
        Ok(())
    }
}

/// Lists only what the initiator could log in to (RFC 7143, appendix C).
fn send_targets(wanted: &str, who: &Identity, context: &Context, answer: &mut Vec<u8>) {
    let units = if who.unit.is_some() { who.unit.as_slice() } else { &context.units };
    for unit in units.iter().map(|unit| unit.borrow()) {
        let matches = ["All", ""].contains(&wanted) || unit.target_name().eq_ignore_ascii_case(wanted);
        if matches && admits(unit.export(), who) {
            text::push(answer, "TargetName", unit.target_name());
            text::push(answer, "TargetAddress", format_args!("{},{PORTAL_GROUP}", who.ends.local));
        }
    }
}
