//! Stopping, resetting and starting a port (AHCI 1.3.1, sections 10.1 to 10.4).

use alloc::rc::Rc;
use core::cell::Cell;
use core::time::Duration;

use cairn_block::Instant;

use super::ata::{STATUS_BSY, STATUS_DRQ};
use super::bits::port::*;
use super::list::CommandList;
use crate::error::Error;
use crate::memory::Registers;
use crate::time::Wait;

const STOP_LIMIT: Duration = Duration::from_millis(500);
/// COMRESET is held for at least 1 ms.
const RESET_HOLD: Duration = Duration::from_millis(2);
/// A device should answer COMRESET within 10 ms. One that is slower is found as a hot-plug.
const PRESENCE_LIMIT: Duration = Duration::from_millis(50);
/// For a device that has been seen, before the reset or since.
const LINK_LIMIT: Duration = Duration::from_secs(2);
/// ATA allows 31 s, which the largest disks come close to.
const SPIN_UP_LIMIT: Duration = Duration::from_secs(60);
const TURN_POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
enum Stage {
    /// Waiting for the command engine to stop. Without `reset` it is then started again.
    Stopping {
        wait: Wait,
        reset: bool,
    },
    StoppingReception(Wait),
    AwaitingTurn,
    Resetting {
        until: Instant,
    },
    /// The reset is over, and an engine that was hung has yet to stop.
    Freeing(Wait),
    Linking {
        since: Instant,
    },
    SpinningUp(Wait),
    Idle,
}

/// What [`Link::step`] found.
pub enum Progress {
    Until(Instant),
    /// The engine runs again, and the disk has not been reset.
    Restarted,
    /// COMRESET has been sent, so the port holds no command. Go on stepping.
    WasReset,
    /// A disk is ready, and the engine runs.
    Disk,
    /// Nothing, an optical drive or a port multiplier.
    NoDisk,
}

pub struct Link {
    pub registers: Registers,
    stage: Stage,
    /// Shared by the adapter's ports: one of them is spinning up its disk.
    spinning: Option<Rc<Cell<bool>>>,
    has_turn: bool,
    /// The port has been given our memory in place of the firmware's.
    is_installed: bool,
    /// An emulated link is up or down at once.
    is_instant: bool,
    /// The link changed other than by our reset, so the disk may have been without power.
    changed_unasked: bool,
    /// A device was there when the last reset began.
    had_device: bool,
}

impl Link {
    /// `spinning` is given if the adapter staggers spin-up.
    pub fn new(registers: Registers, spinning: Option<Rc<Cell<bool>>>, is_instant: bool) -> Self {
        Self {
            registers,
            stage: Stage::Idle,
            spinning,
            has_turn: false,
            is_installed: false,
            is_instant,
            changed_unasked: false,
            had_device: false,
        }
    }

    /// Begins to stop the engine, and then resets the link or just starts the engine again.
    pub fn restart(&mut self, now: Instant, reset: bool) {
        self.halt();
        self.stage = Stage::Stopping { wait: Wait::new(now, STOP_LIMIT), reset };
    }

    pub fn halt(&mut self) {
        self.registers.write32(IE, 0);
        self.command(CMD_ST, 0);
        self.end();
    }

    /// Asks for an interrupt when a device is plugged in.
    pub fn listen(&mut self) {
        self.registers.write32(IE, IS_LINK_CHANGED);
    }

    fn command(&self, clear: u32, set: u32) {
        self.registers.modify(CMD, clear | CMD_ICC, set);
    }

    fn end(&mut self) {
        self.stage = Stage::Idle;
        if let Some(spinning) = self.spinning.as_ref().filter(|_| core::mem::take(&mut self.has_turn)) {
            spinning.set(false);
        }
    }

    pub fn clear_errors(&self) {
        self.registers.write32(SERR, u32::MAX);
        self.registers.write32(IS, u32::MAX);
    }

    fn is_device_busy(&self) -> bool {
        self.registers.read32(TFD) as u8 & (STATUS_BSY | STATUS_DRQ) != 0
    }

    fn start_engine(&mut self, list: &mut CommandList) {
        list.forget_received();
        self.clear_errors();
        self.command(0, CMD_ST);
        self.registers.write32(IE, IS_FINISHED | IS_LINK_CHANGED | IS_BUS_ERROR | IS_TFES);
        self.end();
    }

    pub fn step(&mut self, list: &mut CommandList, now: Instant) -> Result<Progress, Error> {
        let registers = self.registers;
        let command = registers.read32(CMD);
        if command == u32::MAX {
            return Err(Error::Removed);
        }
        match self.stage {
            Stage::Stopping { wait, reset } => {
                let is_running = command & CMD_CR != 0;
                if is_running && !wait.is_over(now) {
                    return Ok(Progress::Until(wait.next_poll(now)));
                }
                // An engine that will not stop may be hung on the link, and only a reset frees it.
                if is_running {
                    self.send_reset(now);
                } else if !reset && !self.is_device_busy() && registers.read32(IS) & IS_LINK_CHANGED == 0 {
                    self.start_engine(list);
                    return Ok(Progress::Restarted);
                } else if self.is_installed && command & CMD_FRE != 0 {
                    self.stage = Stage::AwaitingTurn;
                } else {
                    self.command(CMD_FRE, 0);
                    self.stage = Stage::StoppingReception(Wait::new(now, STOP_LIMIT));
                }
            }
            // Some adapters never clear FR, and work all the same.
            Stage::StoppingReception(wait) if command & CMD_FR != 0 && !wait.is_over(now) => {
                return Ok(Progress::Until(wait.next_poll(now)));
            }
            Stage::StoppingReception(_) => {
                registers.write64(CLB, list.list_address());
                registers.write64(FB, list.received_address());
                self.command(CMD_UNWANTED, CMD_FRE);
                self.is_installed = true;
                self.stage = Stage::AwaitingTurn;
            }
            Stage::AwaitingTurn => {
                if let Some(spinning) = self.spinning.as_ref().filter(|_| command & CMD_SUD == 0) {
                    if spinning.replace(true) {
                        return Ok(Progress::Until(now + TURN_POLL));
                    }
                    self.has_turn = true;
                }
                self.command(0, CMD_SUD | CMD_POD | CMD_ICC_ACTIVE);
                self.send_reset(now);
            }
            Stage::Resetting { until } if now < until => return Ok(Progress::Until(until)),
            Stage::Resetting { .. } => {
                registers.modify(SCTL, DET, 0);
                self.stage = Stage::Freeing(Wait::new(now, STOP_LIMIT));
            }
            Stage::Freeing(wait) if command & CMD_CR != 0 => {
                return wait.go_on(now, "the port to stop").map(Progress::Until);
            }
            Stage::Freeing(_) if !self.is_installed => self.restart(now, true),
            Stage::Freeing(_) => {
                self.stage = Stage::Linking { since: now };
                return Ok(Progress::WasReset);
            }
            Stage::Linking { since } => return self.await_link(since, now),
            Stage::SpinningUp(wait) => return self.await_disk(list, wait, now),
            Stage::Idle => return Ok(Progress::NoDisk),
        }
        Ok(Progress::Until(now))
    }

    pub fn take_unasked_change(&mut self) -> bool {
        core::mem::take(&mut self.changed_unasked)
    }

    fn send_reset(&mut self, now: Instant) {
        self.changed_unasked |= self.registers.read32(IS) & IS_LINK_CHANGED != 0;
        self.had_device = matches!(self.registers.read32(SSTS) & DET, SSTS_DET_PRESENT | SSTS_DET_LINKED);
        self.registers.modify(SCTL, DET, SCTL_DET_RESET | SCTL_IPM_OFF);
        self.stage = Stage::Resetting { until: if self.is_instant { now } else { now + RESET_HOLD } };
    }

    fn await_link(&mut self, since: Instant, now: Instant) -> Result<Progress, Error> {
        let detection = self.registers.read32(SSTS) & DET;
        if detection == SSTS_DET_LINKED {
            self.stage = Stage::SpinningUp(Wait::new(now, SPIN_UP_LIMIT));
            return Ok(Progress::Until(now));
        }
        if detection == SSTS_DET_PRESENT {
            return Wait::new(since, LINK_LIMIT).go_on(now, "the link; check the cable").map(Progress::Until);
        }
        let wait = Wait::new(since, if self.had_device { LINK_LIMIT } else { PRESENCE_LIMIT });
        if !self.is_instant && !wait.is_over(now) {
            return Ok(Progress::Until(wait.next_poll(now)));
        }
        self.clear_errors();
        // A device that came just now has had its announcement cleared.
        if self.registers.read32(SSTS) & DET == SSTS_DET_LINKED {
            return Ok(Progress::Until(now));
        }
        self.end();
        Ok(Progress::NoDisk)
    }

    fn await_disk(&mut self, list: &mut CommandList, wait: Wait, now: Instant) -> Result<Progress, Error> {
        // The device's first FIS is held back until DIAG.X is cleared.
        self.clear_errors();
        let is_down = self.registers.read32(SSTS) & DET != SSTS_DET_LINKED;
        self.changed_unasked |= is_down;
        if is_down || self.is_device_busy() {
            return wait.go_on(now, "the disk to spin up").map(Progress::Until);
        }
        if (self.registers.read32(SIG) ^ SIG_ATA) & SIG_KIND != 0 {
            self.end();
            return Ok(Progress::NoDisk);
        }
        self.start_engine(list);
        Ok(Progress::Disk)
    }
}
