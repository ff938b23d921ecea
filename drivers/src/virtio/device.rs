//! The life of any virtio device: reset, running, and failure (virtio 1.2, section 2.1).

use core::time::Duration;

use cairn_block::Instant;
use virtio_drivers::transport::{DeviceStatus, DeviceType, Transport};

use super::transport::PciTransport;
use crate::context::Context;
use crate::error::Error;
use crate::interrupt::{Interrupt, Layout};
use crate::options::InterruptMode;
use crate::pci::Function;
use crate::time::{NEVER, Wait};

const RESET_LIMIT: Duration = Duration::from_secs(10);
/// What the status of a device that has left the bus reads as.
const ABSENT: u32 = 0xff;

enum Phase {
    Resetting(Wait),
    Running,
    Stopped,
}

/// What [`Device::step`] found.
pub enum Step {
    Nothing,
    /// The reset is over and the old queues are free: set the device up.
    WasReset,
    /// The configuration may have changed.
    Attention,
    /// The device asked for a reset, which has begun.
    Broken,
}

pub struct Device {
    pub transport: PciTransport,
    pub function: Function,
    interrupt: Interrupt,
    phase: Phase,
}

impl Device {
    /// Begins with a reset, since the firmware may have left the device running.
    pub fn new(context: &Context, function: Function, kind: DeviceType, now: Instant) -> Result<Self, Error> {
        let mut transport = PciTransport::new(&function, kind)?;
        let interrupt = Interrupt::attach(context, &function, Layout::ControlAndQueues)?;
        transport.use_interrupt(&interrupt);
        let mut device = Self { transport, function, interrupt, phase: Phase::Stopped };
        device.reset(now);
        Ok(device)
    }

    pub fn reset(&mut self, now: Instant) {
        self.transport.set_status(DeviceStatus::empty());
        self.interrupt.resume(&self.function);
        self.phase = Phase::Resetting(Wait::new(now, RESET_LIMIT));
    }

    /// Leaves the device alone until the next reset.
    pub fn stop(&mut self) {
        self.function.quieten();
        self.phase = Phase::Stopped;
    }

    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running)
    }

    pub fn is_stopped(&self) -> bool {
        matches!(self.phase, Phase::Stopped)
    }

    pub fn step(&mut self, now: Instant) -> Result<Step, Error> {
        let attention = self.interrupt.take(now);
        if attention && self.interrupt.mode == InterruptMode::Legacy {
            self.transport.ack_interrupt();
        }
        match self.phase {
            Phase::Resetting(wait) => {
                if self.transport.get_status().is_empty() {
                    self.function.enable_bus_master();
                    self.phase = Phase::Running;
                    return Ok(Step::WasReset);
                }
                if wait.is_over(now) { Err(Error::Timeout("its reset")) } else { Ok(Step::Nothing) }
            }
            Phase::Running if attention => match self.transport.get_status() {
                status if status.bits() == ABSENT || !status.contains(DeviceStatus::DRIVER_OK) => {
                    Err(Error::Removed)
                }
                status if status.contains(DeviceStatus::DEVICE_NEEDS_RESET) => {
                    self.reset(now);
                    Ok(Step::Broken)
                }
                _ => Ok(Step::Attention),
            },
            Phase::Running | Phase::Stopped => Ok(Step::Nothing),
        }
    }

    pub fn due(&self, now: Instant) -> Instant {
        match self.phase {
            Phase::Resetting(wait) => wait.next_poll(now),
            Phase::Running => self.interrupt.next_tick(),
            Phase::Stopped => NEVER,
        }
    }
}
