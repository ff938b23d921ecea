//! Interrupts: MSI-X, else MSI, else the legacy line, else a timer.
//!
//! A *watched* vector makes [`Devices`](crate::Devices) service the controllers. A queue whose
//! completions show in RAM needs less: all of those share one vector that only ends a halt.

use alloc::vec::Vec;
use core::cell::{OnceCell, RefCell};
use core::time::Duration;

use cairn_block::Instant;

use crate::context::Context;
use crate::error::Error;
use crate::options::InterruptMode;
use crate::pci::Function;
use crate::time::next_tick;
use crate::{MsiMessage, Platform};

/// Every device is looked at this often, which bounds the cost of a lost interrupt.
const MESSAGE_TICK: Duration = Duration::from_secs(1);
/// The firmware's routing of a legacy line can be wrong, so it is doubted until it has fired.
const SILENT_LINE_TICK: Duration = Duration::from_millis(20);
/// Even then it may have been a neighbour's interrupt.
const LEGACY_TICK: Duration = Duration::from_millis(125);
const POLL_TICK: Duration = Duration::from_millis(2);
/// An AHCI adapter may use an MSI-X entry for each port, so this many get a lone message.
const MAX_ALIKE_ENTRIES: usize = 32;

struct Watched {
    vector: u8,
    count: u32,
    legacy_line: Option<u8>,
}

#[derive(Default)]
pub struct Vectors {
    watched: RefCell<Vec<Watched>>,
    /// For rare events, such as a change of configuration.
    control: OnceCell<Option<MsiMessage>>,
    wake: OnceCell<Option<MsiMessage>>,
}

impl Vectors {
    fn watch(&self, vector: u8, legacy_line: Option<u8>) {
        let mut watched = self.watched.borrow_mut();
        if !watched.iter().any(|known| (known.vector, known.legacy_line) == (vector, legacy_line)) {
            watched.push(Watched { vector, count: 0, legacy_line });
        }
    }

    #[inline]
    pub fn any_fired(&self, platform: &dyn Platform) -> bool {
        self.watched.borrow().iter().any(|known| platform.interrupt_count(known.vector) != known.count)
    }

    /// Call before servicing the controllers, so that no later interrupt is missed.
    pub fn note_counts(&self, platform: &dyn Platform) {
        for known in self.watched.borrow_mut().iter_mut() {
            known.count = platform.interrupt_count(known.vector);
        }
    }

    pub fn rearm_legacy_lines(&self, platform: &dyn Platform) {
        for line in self.watched.borrow().iter().filter_map(|known| known.legacy_line) {
            platform.rearm_legacy_line(line);
        }
    }
}

/// How a driver would like its device's messages laid out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// One message for everything, on a vector of its own.
    Single,
    /// MSI-X entry 0 for rare events and entry 1 for queues, if the device has two.
    ControlAndQueues,
    /// As `Single`, for a device whose MSI-X would need routing tables of its own.
    WithoutMsiX,
    /// For a device whose MSI is known not to work.
    LegacyOnly,
}

pub struct Interrupt {
    platform: &'static dyn Platform,
    pub mode: InterruptMode,
    /// The MSI-X entry that queues should use.
    pub queue_entry: u16,
    vector: Option<u8>,
    count: u32,
    tick: Instant,
}

impl Interrupt {
    pub fn attach(context: &Context, function: &Function, layout: Layout) -> Result<Self, Error> {
        let (platform, vectors) = (context.platform, &context.vectors);
        let best = context.options.interrupts.min(match layout {
            Layout::Single | Layout::ControlAndQueues => InterruptMode::MsiX,
            Layout::WithoutMsiX => InterruptMode::Msi,
            Layout::LegacyOnly => InterruptMode::Legacy,
        });
        let attached = |mode, vector: Option<u8>, queue_entry, line| {
            vector.inspect(|&vector| vectors.watch(vector, line));
            Ok(Self { platform, mode, queue_entry, vector, count: 0, tick: Instant::ZERO })
        };
        function.disable_interrupts();
        let entries = if best >= InterruptMode::MsiX { function.msix_entries() } else { 0 };
        if entries >= 2
            && layout == Layout::ControlAndQueues
            && let Some(control) = *vectors.control.get_or_init(|| platform.allocate_msi())
            && let Some(wake) = *vectors.wake.get_or_init(|| platform.allocate_msi())
        {
            function.enable_msix(&[control, wake])?;
            return attached(InterruptMode::MsiX, Some(control.vector), 1, None);
        }
        if entries >= 1
            && let Some(message) = platform.allocate_msi()
        {
            function.enable_msix(&[message; MAX_ALIKE_ENTRIES][..MAX_ALIKE_ENTRIES.min(entries as usize)])?;
            return attached(InterruptMode::MsiX, Some(message.vector), 0, None);
        }
        if best >= InterruptMode::Msi
            && function.has_msi()
            && let Some(message) = platform.allocate_msi()
        {
            function.enable_msi(message);
            return attached(InterruptMode::Msi, Some(message.vector), 0, None);
        }
        if best >= InterruptMode::Legacy
            && let Some(line) = function.legacy_line()
            && let Some(vector) = platform.route_legacy_line(line)
        {
            function.enable_legacy_interrupt();
            return attached(InterruptMode::Legacy, Some(vector), 0, Some(line));
        }
        attached(InterruptMode::Poll, None, 0, None)
    }

    /// Whether the device's registers should be looked at: its vector has fired, or a tick is due.
    pub fn take(&mut self, now: Instant) -> bool {
        let count = self.vector.map_or(0, |vector| self.platform.interrupt_count(vector));
        let fired = core::mem::replace(&mut self.count, count) != count;
        self.take_tick(now) || fired
    }

    /// Whether a tick is due, for a device whose interrupts need no look at its registers.
    pub fn take_tick(&mut self, now: Instant) -> bool {
        if now < self.tick {
            return false;
        }
        self.tick = next_tick(
            now,
            match self.mode {
                InterruptMode::MsiX | InterruptMode::Msi => MESSAGE_TICK,
                InterruptMode::Legacy if self.count == 0 => SILENT_LINE_TICK,
                InterruptMode::Legacy => LEGACY_TICK,
                InterruptMode::Poll => POLL_TICK,
            },
        );
        true
    }

    /// Undoes [`Function::quieten`] for the legacy line.
    pub fn resume(&self, function: &Function) {
        if self.mode == InterruptMode::Legacy {
            function.enable_legacy_interrupt();
        }
    }

    pub fn next_tick(&self) -> Instant {
        self.tick
    }
}
