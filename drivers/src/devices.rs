//! The machine's controllers, as the main loop sees them.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::string::{String, ToString};

use cairn_block::{Disk, Instant, Nic};

use crate::{Options, Platform};

pub enum Event {
    Disk(Box<dyn Disk>),
    /// NICs come in the order of their PCI addresses, so their names are stable.
    Nic(Box<dyn Nic>),
    /// Random bytes from the hypervisor.
    Entropy([u8; 32]),
    /// A line for the event log.
    Message(String),
}

/// Each turn of the main loop calls [`poll`](Self::poll) and drains [`next_event`](Self::next_event),
/// then uses the disks and NICs. Before it halts it calls [`prepare_to_sleep`](Self::prepare_to_sleep).
pub struct Devices {
    events: VecDeque<Event>,
}

impl Devices {
    /// Scans PCI and starts every controller. Words of `command_line` that start with `drivers.` are
    /// [`Options`].
    pub fn new(_platform: &'static dyn Platform, command_line: &str, _now: Instant) -> Self {
        let mut options = Options::default();
        let errors = command_line.split_whitespace().filter_map(|word| options.apply(word).err());
        Self { events: errors.map(|error| Event::Message(error.to_string())).collect() }
    }

    /// Advances bring-up, recovery and shutdown. Touches only RAM unless there is such work.
    pub fn poll(&mut self, _now: Instant) {}

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When `poll` must next be called even if no interrupt comes.
    pub fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Turns on the interrupts that are kept off while the loop runs. If it returns false, work has
    /// arrived meanwhile: take another turn instead of halting.
    pub fn prepare_to_sleep(&mut self) -> bool {
        true
    }

    /// Whether the last scan has produced all that it will, or has been waited for long enough.
    pub fn is_settled(&self) -> bool {
        self.events.is_empty()
    }

    /// Looks for controllers and disks that were added or removed. Done once settled again.
    pub fn rescan(&mut self, _now: Instant) {}

    /// Starts an orderly shutdown; keep polling until [`is_shut_down`](Self::is_shut_down).
    pub fn shut_down(&mut self, _now: Instant) {}

    /// Whether every controller has stopped, or has been waited for long enough.
    pub fn is_shut_down(&self) -> bool {
        true
    }
}
