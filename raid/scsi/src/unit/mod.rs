//! A disk made of a volume: the device server of SAM-5, without I/O.
//!
//! A transport calls [`Unit::begin`] with each CDB, finds the buffers that the [`Task`] asks for,
//! fills the first with the initiator's data, and then calls [`Task::step`] until it is done.

mod identity;
mod mode;
mod supported;
mod task;

use alloc::rc::Weak;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::{Export, MAX_TRANSFER, SECTOR, Span};

use crate::{Blocks, Cdb, Command, Compare, Sense, pages, status};
use mode::Modes;
use task::Job;
pub use task::{Answer, Step, Task};

/// The most blocks in one READ or WRITE.
pub const MAX_BLOCKS: u32 = (MAX_TRANSFER / SECTOR) as u32;
/// Small enough for old disks to write within an initiator's usual 30 s.
const MAX_WRITE_SAME_BLOCKS: u32 = (16 << 20) / SECTOR as u32;
const MAX_UNMAP_BLOCKS: u32 = (512 << 20) / SECTOR as u32;
const MAX_UNMAP_DESCRIPTORS: u32 = 256;
const MAX_COMPARE_BLOCKS: u8 = 8;

/// How a command ends if not with GOOD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Check(Sense),
    ReservationConflict,
    TaskSetFull,
    /// By another initiator.
    Aborted,
}

impl Failure {
    pub fn status(self) -> u8 {
        match self {
            Self::Check(_) => status::CHECK_CONDITION,
            Self::ReservationConflict => status::RESERVATION_CONFLICT,
            Self::TaskSetFull => status::TASK_SET_FULL,
            Self::Aborted => status::TASK_ABORTED,
        }
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

/// One initiator's session with a unit. It remembers what that initiator has been told.
#[derive(Debug)]
pub struct Nexus {
    id: u64,
    blocks: u64,
    resets: u64,
    mode_changes: u64,
}

/// LUN 0 of a target.
pub struct Unit {
    export: Export,
    target_name: String,
    modes: Modes,
    reserved_by: Option<u64>,
    /// The ranges of tasks that are part-way through changing the volume.
    locks: Vec<Weak<Span>>,
    sessions: u64,
    resets: u64,
    mode_changes: u64,
}

impl Unit {
    pub fn new(export: Export, target_name: String) -> Self {
        let (modes, locks) = Default::default();
        Self { export, target_name, modes, locks, reserved_by: None, sessions: 0, resets: 0, mode_changes: 0 }
    }

    pub fn export(&self) -> &Export {
        &self.export
    }

    pub fn target_name(&self) -> &str {
        &self.target_name
    }

    /// Takes new options for the same volume.
    pub fn update(&mut self, export: Export, target_name: String) {
        self.mode_changes +=
            u64::from((export.read_only, export.sync) != (self.export.read_only, self.export.sync));
        (self.export, self.target_name) = (export, target_name);
    }

    pub fn attach(&mut self) -> Nexus {
        self.sessions += 1;
        Nexus {
            id: self.sessions,
            blocks: self.blocks(),
            resets: self.resets,
            mode_changes: self.mode_changes,
        }
    }

    /// Gives up the initiator's reservation, if it has one.
    pub fn release(&mut self, nexus: &Nexus) {
        self.reserved_by.take_if(|holder| *holder == nexus.id);
    }

    /// LOGICAL UNIT RESET. Ending the tasks is up to the transport.
    pub fn reset(&mut self) {
        (self.modes, self.reserved_by) = (Modes::default(), None);
        self.resets += 1;
    }

    /// Whether the task must wait before its first step, for one of any session that it would cut
    /// into. This is what makes COMPARE AND WRITE atomic among initiators.
    #[inline]
    pub fn holds_back(&self, task: &Task) -> bool {
        self.locks.iter().filter_map(Weak::upgrade).any(|span| task.changes(*span))
    }

    /// In the format that initiators have selected.
    pub fn sense_bytes(&self, sense: Sense) -> Vec<u8> {
        sense.to_bytes(self.modes.descriptor_sense)
    }

    /// `offered` is the number of bytes that the initiator will send.
    pub fn begin(&mut self, nexus: &mut Nexus, lun: u64, cdb: &Cdb, offered: u32) -> Task {
        let command = Command::parse(cdb);
        let job = match lun {
            0 => self.admit(nexus, command).and_then(|command| Ok(self.plan(nexus, command)?)),
            _ => self.plan_without_unit(nexus, command).map_err(Failure::Check),
        };
        Task::new(job, offered as usize)
    }

    #[inline]
    fn blocks(&self) -> u64 {
        self.export.volume.size() / SECTOR as u64
    }

    fn is_write_protected(&self) -> bool {
        self.export.read_only || self.modes.write_protect
    }

    /// Each change is reported once to each initiator.
    #[inline]
    fn take_attention(&self, nexus: &mut Nexus) -> Option<Sense> {
        let changed = |seen: &mut u64, now: u64| core::mem::replace(seen, now) != now;
        if changed(&mut nexus.resets, self.resets) {
            Some(Sense::RESET_OCCURRED)
        } else if changed(&mut nexus.blocks, self.blocks()) {
            Some(Sense::CAPACITY_CHANGED)
        } else {
            changed(&mut nexus.mode_changes, self.mode_changes).then_some(Sense::MODE_CHANGED)
        }
    }

    fn admit(&self, nexus: &mut Nexus, command: Result<Command, Sense>) -> Result<Command, Failure> {
        if let Ok(Command::Inquiry { .. } | Command::ReportLuns { .. } | Command::RequestSense { .. }) =
            command
        {
            return Ok(command?);
        }
        if let Some(attention) = self.take_attention(nexus) {
            return Err(attention.into());
        }
        match command? {
            command @ (Command::Release | Command::ReadCapacity10 | Command::ReadCapacity16 { .. }) => {
                Ok(command)
            }
            _ if self.reserved_by.is_some_and(|holder| holder != nexus.id) => {
                Err(Failure::ReservationConflict)
            }
            command => Ok(command),
        }
    }

    #[inline]
    fn span(&self, blocks: Blocks, max_count: u32) -> Result<Span, Sense> {
        let left = self.blocks().checked_sub(blocks.lba).ok_or(Sense::LBA_OUT_OF_RANGE)?;
        if u64::from(blocks.count) > left {
            Err(Sense::LBA_OUT_OF_RANGE)
        } else if blocks.count > max_count {
            Err(Sense::INVALID_FIELD_IN_CDB)
        } else {
            Ok(Span::new(blocks.lba * SECTOR as u64, u64::from(blocks.count) * SECTOR as u64))
        }
    }

    /// From `lba`, which must exist, to the end.
    fn rest(&self, lba: u64) -> Result<Span, Sense> {
        let offset = self.span(Blocks { lba, count: 1 }, 1)?.offset;
        Ok(Span::new(offset, self.export.volume.size() - offset))
    }

    #[inline]
    fn plan(&mut self, nexus: &mut Nexus, command: Command) -> Result<Job, Sense> {
        let thin = || self.export.volume.is_thin();
        Ok(match command {
            Command::Read { blocks, fua } => {
                Job::Read { span: self.span(blocks, MAX_BLOCKS)?, flush_first: fua }
            }
            Command::Unmap { .. } if !thin() => return Err(Sense::INVALID_OPCODE),
            Command::Write { .. }
            | Command::WriteAndVerify { .. }
            | Command::WriteSame { .. }
            | Command::CompareAndWrite { .. }
            | Command::Unmap { .. }
                if self.is_write_protected() =>
            {
                return Err(Sense::WRITE_PROTECTED);
            }
            Command::Write { blocks, fua } => {
                Job::Write { span: self.span(blocks, MAX_BLOCKS)?, fua, verify: false }
            }
            Command::WriteAndVerify { blocks } => {
                Job::Write { span: self.span(blocks, MAX_BLOCKS)?, fua: true, verify: true }
            }
            Command::CompareAndWrite { blocks, fua } => {
                Job::Exchange { span: self.span(blocks, MAX_COMPARE_BLOCKS.into())?, fua }
            }
            Command::Verify { blocks, compare } => {
                let max_count = if compare == Compare::EveryBlock { MAX_BLOCKS } else { u32::MAX };
                Job::Verify { span: self.span(blocks, max_count)?, compare }
            }
            Command::WriteSame { blocks, unmap, no_data } => {
                let span =
                    if blocks.count == 0 { self.rest(blocks.lba)? } else { self.span(blocks, u32::MAX)? };
                if span.len / SECTOR as u64 > MAX_WRITE_SAME_BLOCKS.into() || (unmap && !thin()) {
                    return Err(Sense::INVALID_FIELD_IN_CDB);
                }
                Job::WriteSame { span, unmap, no_data }
            }
            Command::Unmap { list_bytes } => Job::UnmapList { len: list_bytes.into() },
            Command::SynchronizeCache { blocks } => self.span(blocks, u32::MAX).map(|_| Job::Flush)?,
            Command::Prefetch { blocks } => self.span(blocks, u32::MAX).map(|_| Job::NOTHING)?,
            Command::GetLbaStatus { lba, allocation } => {
                Job::lba_status(self.rest(lba)?, allocation as usize)
            }
            Command::TestUnitReady => Job::Probe,
            // There is no motor, and other initiators may be at work; but power may be about to go.
            Command::StartStop { start: false } => Job::Flush,
            Command::StartStop { start: true } | Command::PreventRemoval { .. } => Job::NOTHING,
            Command::Reserve => {
                self.reserved_by = Some(nexus.id);
                Job::NOTHING
            }
            Command::Release => {
                self.release(nexus);
                Job::NOTHING
            }
            Command::ModeSelect { ten, list_bytes } => Job::ModeSelect { ten, len: list_bytes.into() },
            Command::ModeSense { pages, allocation } => Job::answer(self.mode_sense(pages)?, allocation),
            Command::RequestSense { descriptor_format, allocation } => Job::answer(
                self.take_attention(nexus).unwrap_or(Sense::NONE).to_bytes(descriptor_format),
                allocation,
            ),
            Command::Inquiry { page, allocation } => Job::answer(self.inquiry(page)?, allocation),
            Command::ReadCapacity10 => Job::Answer(self.capacity()?.to_bytes_10()),
            Command::ReadCapacity16 { allocation } => Job::answer(self.capacity()?.to_bytes_16(), allocation),
            Command::ReportLuns { select: 0 | 2, allocation } => {
                Job::answer(pages::lun_list(&[0]), allocation)
            }
            Command::ReportLuns { select: 1, allocation } => Job::answer(pages::lun_list(&[]), allocation),
            Command::ReportLuns { .. } => return Err(Sense::INVALID_FIELD_IN_CDB),
            Command::ReportOpcodes { options, opcode, action, timeouts, allocation } => {
                Job::answer(supported::report(options, opcode, action, timeouts, thin())?, allocation)
            }
        })
    }

    /// What a LUN that does not exist answers (SAM-5, section 5.11).
    fn plan_without_unit(
        &mut self,
        nexus: &mut Nexus,
        command: Result<Command, Sense>,
    ) -> Result<Job, Sense> {
        match command {
            Ok(Command::Inquiry { page: None, allocation }) => {
                Ok(Job::answer(identity::standard(pages::NO_UNIT), allocation))
            }
            Ok(Command::RequestSense { descriptor_format, allocation }) => {
                Ok(Job::answer(Sense::NO_SUCH_LUN.to_bytes(descriptor_format), allocation))
            }
            Ok(command @ Command::ReportLuns { .. }) => self.plan(nexus, command),
            _ => Err(Sense::NO_SUCH_LUN),
        }
    }

    /// Checks the whole list, so that a bad one changes nothing.
    fn unmap_spans(&self, list: &[u8]) -> Result<Vec<Span>, Sense> {
        let runs = pages::parse_unmap_list(list)?;
        let spans = runs.iter().map(|&run| self.span(run, u32::MAX)).collect::<Result<Vec<_>, _>>()?;
        let total: u64 = runs.iter().map(|run| u64::from(run.count)).sum();
        if runs.len() > MAX_UNMAP_DESCRIPTORS as usize || total > MAX_UNMAP_BLOCKS.into() {
            return Err(Sense::INVALID_FIELD_IN_PARAMETERS);
        }
        Ok(spans)
    }
}
