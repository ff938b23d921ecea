//! One port and its disk: commands, error recovery (AHCI 1.3.1, section 6.2.2) and hot-plug.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::{Ordering, fence};
use core::time::Duration;

use cairn_block::{Buf, DiskHealth, DiskOp, Instant};

use super::ata::{self, Identity, STATUS_DF, STATUS_ERR, TaskFile};
use super::bits::port::*;
use super::link::{Link, Progress};
use super::list::{BOUNCE_BYTES, BOUNCE_TAGS, CommandList, Data, MAX_SEGMENTS, TAGS};
use crate::disk::{Adapter, Command, HEALTH_PERIOD, Report, Start, Status, UnitId};
use crate::error::Error;
use crate::time::{NEVER, Wait};

/// Long enough for a disk that has to spin up first.
const CHORE_LIMIT: Duration = Duration::from_secs(30);
/// The engine's commands wait behind SMART, and must outlast a reset after it.
const SMART_LIMIT: Duration = Duration::from_secs(15);
/// Resets in a row that may fail to bring the disk up before the port is left alone.
const MAX_ATTEMPTS: u8 = 3;
/// Hangs with queued commands in flight, after which the disk gets no more of them.
const MAX_QUEUED_HANGS: u8 = 2;
/// Lets the contacts of a disk that is being pushed in stop bouncing.
const DEBOUNCE: Duration = Duration::from_millis(500);

/// What the adapter can do.
#[derive(Clone, Copy)]
pub struct Limits {
    pub tags: u8,
    pub has_ncq: bool,
    pub has_64_bit: bool,
    pub is_ati: bool,
}

/// A command of the driver's own. It runs alone, on tag 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Chore {
    Identify {
        may_spin_up: bool,
    },
    SpinUp,
    SetMode(u8),
    EnableSmart,
    LimitRecovery,
    SmartStatus,
    SmartData,
    /// Asks which queued command failed; the disk takes no other until it has been asked.
    ErrorLog,
    Flush(TaskFile),
    Standby,
}

impl Chore {
    fn is_smart(self) -> bool {
        matches!(self, Self::EnableSmart | Self::LimitRecovery | Self::SmartStatus | Self::SmartData)
    }
}

#[derive(Clone, Copy)]
enum Phase {
    /// The link is being restarted.
    Linking,
    Running,
    Chore(Chore, Wait),
    /// Waiting for a hot-plug or a rescan.
    Vacant,
    Debouncing {
        until: Instant,
    },
    Stopped,
}

pub struct Port {
    number: UnitId,
    location: String,
    limits: Limits,
    link: Link,
    list: CommandList,
    phase: Phase,
    attempts: u8,
    /// `None` from a reset until the disk has been identified again.
    disk: Option<Identity>,
    chores: VecDeque<Chore>,
    health: DiskHealth,
    health_at: Instant,
    /// Some disks hang on SMART. One that did is not asked again.
    trusts_smart: bool,
    must_report: bool,
    is_closing: bool,
    /// Interrupt causes that have been acknowledged but not yet acted on.
    causes: u32,
    /// A bit for each tag in use; `unsent` are those that the adapter has not been told of.
    issued: u32,
    unsent: u32,
    is_queued: bool,
    /// Commands still to run one at a time, after a hang or an error that the disk would not name.
    suspects: u32,
    queued_hangs: u8,
    slots: [u8; TAGS],
    /// Tags that have ended. They stay in `issued` until reaped.
    succeeded: u32,
    /// How the one unqueued command failed; it is reported once the port has stopped.
    verdict: Option<Status>,
    last_reaped: u8,
}

impl Port {
    pub fn new(number: UnitId, location: String, limits: Limits, link: Link, list: CommandList) -> Self {
        Self {
            number,
            location,
            limits,
            link,
            list,
            phase: Phase::Vacant,
            attempts: 0,
            disk: None,
            chores: VecDeque::new(),
            health: DiskHealth::default(),
            health_at: NEVER,
            trusts_smart: true,
            must_report: false,
            is_closing: false,
            causes: 0,
            issued: 0,
            unsent: 0,
            is_queued: false,
            suspects: 0,
            queued_hangs: 0,
            slots: [0; TAGS],
            succeeded: 0,
            verdict: None,
            last_reaped: 0,
        }
    }

    /// The tags that the adapter still works on.
    fn in_flight(&self) -> u32 {
        self.issued & !self.unsent & !self.succeeded
    }

    /// Acknowledges the port's interrupt, and notes which commands have succeeded.
    pub fn acknowledge(&mut self) {
        let registers = self.link.registers;
        if matches!(self.phase, Phase::Linking | Phase::Debouncing { .. } | Phase::Stopped) {
            return;
        }
        let causes = registers.read32(IS);
        if causes & IS_LINK_CHANGED != 0 {
            registers.write32(SERR, u32::MAX);
        }
        if causes != 0 {
            registers.write32(IS, causes);
        }
        self.causes |= causes;
        let in_flight = self.in_flight();
        if in_flight == 0
            || !matches!(self.phase, Phase::Running)
            || self.causes & (IS_BUS_ERROR | IS_LINK_CHANGED) != 0
        {
            return;
        }
        if self.is_queued {
            self.succeeded |= in_flight & !registers.read32(SACT);
            if self.list.queued_command_failed() {
                self.causes |= IS_TFES;
            }
        } else if self.causes & IS_TFES == 0 && registers.read32(CI) & in_flight == 0 {
            match registers.read32(TFD) as u8 & (STATUS_ERR | STATUS_DF) {
                0 => self.succeeded |= in_flight,
                _ => self.causes |= IS_TFES,
            }
        }
        // The data is read only after the register that announces it.
        fence(Ordering::Acquire);
    }

    fn restart(&mut self, now: Instant, reset: bool) {
        self.link.restart(now, reset);
        (self.phase, self.causes, self.unsent) = (Phase::Linking, 0, 0);
    }

    fn step(&mut self, now: Instant, reports: &mut Vec<Report>) -> Result<Instant, Error> {
        // Reports may say that every command was dropped, so those that ended go first.
        if self.succeeded != 0 {
            return Ok(now);
        }
        if self.causes & IS_LINK_CHANGED != 0 {
            // Even if the same disk is there, it may have been without power.
            reports.push(Report::Lost);
            self.link.halt();
            (self.phase, self.causes) = (Phase::Debouncing { until: now + DEBOUNCE }, 0);
            (self.attempts, self.trusts_smart, self.health) = (0, true, DiskHealth::default());
            self.queued_hangs = 0;
        }
        match self.phase {
            Phase::Linking => return self.step_link(now, reports),
            Phase::Running if self.causes & (IS_BUS_ERROR | IS_TFES) != 0 => self.recover(now),
            Phase::Running => return Ok(self.step_running(now, reports)),
            Phase::Chore(chore, wait) => return self.step_chore(chore, wait, now, reports),
            Phase::Debouncing { until } if now < until => return Ok(until),
            Phase::Debouncing { .. } => self.restart(now, true),
            Phase::Vacant | Phase::Stopped => return Ok(NEVER),
        }
        Ok(now)
    }

    fn step_link(&mut self, now: Instant, reports: &mut Vec<Report>) -> Result<Instant, Error> {
        let progress = self.link.step(&mut self.list, now)?;
        if matches!(progress, Progress::Restarted | Progress::WasReset)
            && let Some(status) = self.verdict.take()
        {
            // An unqueued command always has tag 0.
            reports.push(Report::Ended(self.slots[0].into(), status));
            self.issued = 0;
        }
        if self.link.take_unasked_change() {
            reports.push(Report::Lost);
        }
        match progress {
            Progress::Until(time) => return Ok(time),
            Progress::Restarted if self.in_flight() != 0 => self.begin(Chore::ErrorLog, now),
            Progress::Restarted => self.phase = Phase::Running,
            Progress::WasReset => {
                (self.issued, self.disk) = (0, None);
                self.chores.clear();
                reports.push(Report::Stopped);
            }
            Progress::Disk => self.begin(Chore::Identify { may_spin_up: true }, now),
            Progress::NoDisk => {
                reports.push(Report::Units(Vec::new()));
                self.link.listen();
                self.phase = Phase::Vacant;
            }
        }
        Ok(now)
    }

    fn step_running(&mut self, now: Instant, reports: &mut Vec<Report>) -> Instant {
        if core::mem::take(&mut self.must_report) {
            reports
                .push(Report::Units(vec![(self.number, self.disk.as_ref().map(|disk| disk.info.clone()))]));
        }
        if now >= self.health_at && !self.is_closing {
            self.health_at = now + HEALTH_PERIOD;
            let has_smart = self.trusts_smart && self.disk.as_ref().is_some_and(|disk| disk.smart.is_some());
            if has_smart && !self.chores.contains(&Chore::SmartData) {
                self.chores.extend([Chore::SmartStatus, Chore::SmartData]);
            }
        }
        // While a chore waits no command starts, and the last to finish brings us back here.
        if self.issued == 0 {
            if let Some(chore) = self.chores.pop_front() {
                self.begin(chore, now);
                return now;
            }
            if self.is_closing {
                self.stop();
            }
        }
        if self.is_closing { NEVER } else { self.health_at }
    }

    /// The adapter has halted on an error.
    fn recover(&mut self, now: Instant) {
        let (in_flight, is_bus_error) = (self.in_flight(), self.causes & IS_BUS_ERROR != 0);
        if self.is_queued {
            self.suspects = in_flight.count_ones();
        } else if in_flight != 0 {
            let [_, error, ..] = self.link.registers.read32(TFD).to_le_bytes();
            self.verdict = Some(if is_bus_error { Status::Transient } else { ata::failure(error) });
        }
        // Commands that were never sent come back with the rest after a reset.
        self.restart(now, is_bus_error || self.unsent != 0);
    }

    fn begin(&mut self, chore: Chore, now: Instant) {
        let (task, data) = match chore {
            Chore::Identify { .. } => (TaskFile::IDENTIFY, Data::Scratch),
            Chore::SpinUp => (TaskFile::SPIN_UP, Data::None),
            Chore::SetMode(mode) => (TaskFile::set_udma_mode(mode), Data::None),
            Chore::EnableSmart => (TaskFile::SMART_ENABLE, Data::None),
            Chore::LimitRecovery => (TaskFile::SCT_COMMAND, Data::Scratch),
            Chore::SmartStatus => (TaskFile::SMART_STATUS, Data::None),
            Chore::SmartData => (TaskFile::SMART_DATA, Data::Scratch),
            Chore::ErrorLog => (TaskFile::QUEUED_ERROR_LOG, Data::Scratch),
            Chore::Flush(task) => (task, Data::None),
            Chore::Standby => (TaskFile::STANDBY, Data::None),
        };
        self.list.scratch().fill(0);
        let is_write = chore == Chore::LimitRecovery;
        if is_write {
            ata::write_recovery_limit(self.list.scratch());
        }
        self.list.prepare(0, task, data, is_write);
        // The table must be in memory before the adapter fetches it.
        fence(Ordering::Release);
        self.link.registers.write32(CI, 1);
        self.phase =
            Phase::Chore(chore, Wait::new(now, if chore.is_smart() { SMART_LIMIT } else { CHORE_LIMIT }));
    }

    fn step_chore(
        &mut self,
        chore: Chore,
        wait: Wait,
        now: Instant,
        reports: &mut Vec<Report>,
    ) -> Result<Instant, Error> {
        let is_pending = self.link.registers.read32(CI) & 1 != 0;
        self.acknowledge();
        if self.causes & IS_LINK_CHANGED != 0 {
            return Ok(now);
        }
        if self.causes & IS_BUS_ERROR != 0 || is_pending && wait.is_over(now) {
            self.trusts_smart &= !chore.is_smart();
            return self.try_again(now, Error::Timeout("the disk to answer"));
        }
        if self.causes & IS_TFES != 0 {
            let status = self.link.registers.read32(TFD);
            match chore {
                Chore::Identify { .. } => {
                    return self.try_again(now, Error::Refused { command: "IDENTIFY", status });
                }
                // The disk is left refusing queued commands, which only a reset ends.
                _ => self.restart(now, chore == Chore::ErrorLog),
            }
        } else if is_pending {
            return Ok(wait.next_poll(now));
        } else {
            self.phase = Phase::Running;
            self.finish(chore, now, reports)?;
        }
        Ok(now)
    }

    fn try_again(&mut self, now: Instant, error: Error) -> Result<Instant, Error> {
        self.attempts += 1;
        if self.attempts >= MAX_ATTEMPTS || self.is_closing {
            return Err(error);
        }
        self.restart(now, true);
        Ok(now)
    }

    fn finish(&mut self, chore: Chore, now: Instant, reports: &mut Vec<Report>) -> Result<(), Error> {
        match chore {
            Chore::Identify { may_spin_up: true } if Identity::needs_spin_up(self.list.scratch()) => {
                self.chores.extend([Chore::SpinUp, Chore::Identify { may_spin_up: false }]);
            }
            Chore::Identify { .. } => self.adopt(now)?,
            Chore::SmartStatus => {
                self.health.failing = ata::parse_smart_status(self.list.returned_lba());
                reports.push(Report::Health(self.number, self.health));
            }
            Chore::SmartData => {
                ata::parse_smart_data(self.list.scratch(), &mut self.health);
                reports.push(Report::Health(self.number, self.health));
            }
            Chore::ErrorLog => match ata::parse_queued_error(self.list.scratch()) {
                Some((tag, error)) if self.in_flight() & 1 << tag != 0 => {
                    // Reading the log made the disk drop the others too.
                    reports.push(Report::Ended(self.slots[usize::from(tag)].into(), ata::failure(error)));
                    reports.push(Report::Stopped);
                    (self.issued, self.suspects) = (0, 0);
                }
                _ => self.restart(now, true),
            },
            Chore::SpinUp | Chore::SetMode(_) | Chore::EnableSmart | Chore::LimitRecovery => {}
            Chore::Flush(_) | Chore::Standby => {}
        }
        Ok(())
    }

    /// Takes on the disk that IDENTIFY has just described.
    fn adopt(&mut self, now: Instant) -> Result<(), Error> {
        let mut disk = Identity::parse(self.list.scratch())?;
        disk.info.location.clone_from(&self.location);
        disk.info.max_segments = MAX_SEGMENTS as u16;
        let can_queue = self.limits.has_ncq
            && self.queued_hangs < MAX_QUEUED_HANGS
            && !(self.limits.is_ati && disk.cannot_queue_on_ati());
        disk.queue_depth = if can_queue { disk.queue_depth.min(self.limits.tags) } else { 0 };
        if !self.limits.has_64_bit {
            self.list.limit_to_32_bits()?;
            disk.queue_depth = disk.queue_depth.min(BOUNCE_TAGS);
            disk.info.max_transfer_bytes = disk.info.max_transfer_bytes.min(BOUNCE_BYTES as u32);
        }
        // A parallel disk behind a bridge does no DMA until it is given a mode.
        self.chores.extend(disk.udma_mode.map(Chore::SetMode));
        self.chores.extend((self.trusts_smart && disk.smart == Some(false)).then_some(Chore::EnableSmart));
        self.chores.extend((self.trusts_smart && disk.can_limit_recovery).then_some(Chore::LimitRecovery));
        (self.disk, self.must_report, self.health_at) = (Some(disk), true, now);
        Ok(())
    }

    fn stop(&mut self) {
        self.link.halt();
        (self.phase, self.causes) = (Phase::Stopped, 0);
    }
}

impl Adapter for Port {
    const SLOTS: usize = TAGS;

    #[inline]
    fn start(&mut self, slot: usize, command: &Command<'_>) -> Start {
        let is_ready = matches!(self.phase, Phase::Running) && self.chores.is_empty() && !self.must_report;
        let is_sound = self.causes & (IS_TFES | IS_BUS_ERROR | IS_LINK_CHANGED) == 0;
        let Some(disk) = self.disk.as_ref().filter(|_| is_ready && is_sound) else { return Start::Later };
        let has_data = matches!(command.op, DiskOp::Read | DiskOp::Write);
        let is_queued = has_data && disk.queue_depth > 0 && self.suspects == 0;
        let tag = self.issued.trailing_ones() as u8;
        // A command that is not queued must be the only one.
        if self.issued != 0 && !(is_queued && self.is_queued && tag < disk.queue_depth) {
            return Start::Later;
        }
        let (is_write, lba, sectors) = (command.op == DiskOp::Write, command.lba, command.sectors as u16);
        match command.op {
            DiskOp::Read | DiskOp::Write => {
                let task = match is_queued {
                    true => TaskFile::queued(is_write, lba, sectors, tag),
                    false => TaskFile::unqueued(is_write, lba, sectors, disk.has_48_bit),
                };
                self.list.prepare(tag, task, Data::Segments(command.segments), is_write);
                self.suspects = self.suspects.saturating_sub(1);
            }
            DiskOp::Flush => match disk.flush {
                Some(task) => self.list.prepare(tag, task, Data::None, false),
                None => return Start::Done,
            },
            DiskOp::Discard => {
                ata::write_trim_ranges(self.list.scratch(), lba, command.sectors);
                self.list.prepare(tag, TaskFile::TRIM, Data::Scratch, true);
            }
        }
        self.slots[usize::from(tag)] = slot as u8;
        self.is_queued = is_queued;
        self.issued |= 1 << tag;
        self.unsent |= 1 << tag;
        Start::Started
    }

    #[inline]
    fn kick(&mut self) {
        let tags = core::mem::take(&mut self.unsent);
        if tags != 0 && matches!(self.phase, Phase::Running) {
            // The tables and their data must be in memory before the adapter fetches them.
            fence(Ordering::Release);
            if self.is_queued {
                self.link.registers.write32(SACT, tags);
            }
            self.link.registers.write32(CI, tags);
        }
    }

    #[inline]
    fn reap(&mut self) -> Option<(usize, Status)> {
        if self.succeeded == 0 {
            return None;
        }
        let tag = self.succeeded.trailing_zeros();
        self.succeeded &= !(1 << tag);
        self.issued &= !(1 << tag);
        (self.last_reaped, self.attempts) = (tag as u8, 0);
        Some((self.slots[tag as usize].into(), Status::Done))
    }

    #[inline]
    fn deliver(&mut self, segments: &[Buf]) {
        self.list.deliver(self.last_reaped, segments);
    }

    /// Interrupts are always on, and completions are noticed only through them.
    fn prepare_to_sleep(&mut self) -> bool {
        true
    }

    fn service(&mut self, now: Instant, reports: &mut Vec<Report>) -> Instant {
        loop {
            match self.step(now, reports) {
                Ok(due) if due <= now && reports.is_empty() && self.succeeded == 0 => {}
                Ok(due) => return due,
                Err(error) => {
                    reports.push(Report::Failed(error));
                    self.stop();
                    if !self.is_closing && error != Error::Removed {
                        self.link.clear_errors();
                        self.link.listen();
                        self.phase = Phase::Vacant;
                    }
                    return NEVER;
                }
            }
        }
    }

    fn is_settled(&self) -> bool {
        match self.phase {
            Phase::Vacant | Phase::Stopped => true,
            Phase::Running => {
                !self.must_report && !self.is_closing && (self.chores.is_empty() || self.issued != 0)
            }
            Phase::Linking | Phase::Chore(..) | Phase::Debouncing { .. } => false,
        }
    }

    fn scan(&mut self, now: Instant) {
        if matches!(self.phase, Phase::Vacant | Phase::Stopped) {
            self.attempts = 0;
            self.reset(now);
        } else if self.disk.is_some() {
            (self.must_report, self.health_at) = (true, now);
        }
    }

    fn reset(&mut self, now: Instant) {
        // Queuing itself may be what hung the disk, and would again.
        if matches!(self.phase, Phase::Running) && self.is_queued && self.in_flight() != 0 {
            self.suspects = self.in_flight().count_ones();
            self.queued_hangs = self.queued_hangs.saturating_add(1);
        }
        self.restart(now, true);
    }

    fn shut_down(&mut self, _now: Instant) {
        self.is_closing = true;
        match (&self.disk, self.phase) {
            (Some(disk), Phase::Running | Phase::Chore(..)) => {
                self.chores = disk.flush.map(Chore::Flush).into_iter().chain([Chore::Standby]).collect();
            }
            _ => self.stop(),
        }
    }
}
