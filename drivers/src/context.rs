//! What all drivers share, and what each of them provides.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::fmt::Display;

use cairn_block::Instant;

use crate::error::Error;
use crate::interrupt::Vectors;
use crate::memory::Dma;
use crate::{Event, Options, PciAddress, Platform};

/// Messages beyond this many unread ones are dropped.
const MAX_UNREAD_EVENTS: usize = 1024;

/// A driver's instance for one PCI function. No method waits.
pub trait Controller {
    /// Does whatever an interrupt or the passing of time calls for, and says when to call again.
    /// It can be called earlier, and then touches only RAM.
    fn service(&mut self, now: Instant) -> Instant;

    /// See [`Devices::prepare_to_sleep`](crate::Devices::prepare_to_sleep).
    fn prepare_to_sleep(&mut self) -> bool {
        true
    }

    /// Whether it has found all that it will, or has failed.
    fn is_settled(&self) -> bool;

    /// Looks for disks again. A controller that had failed gets another try.
    fn rescan(&mut self, _now: Instant) {}

    /// Starts to stop the device, and is settled once it has.
    fn shut_down(&mut self, now: Instant);

    /// The device has left the bus. This is the last call.
    fn removed(&mut self, now: Instant);
}

/// Orders disks and NICs: the function, then the port, namespace or LUN.
pub type Position = (PciAddress, u32);

pub struct Context {
    pub platform: &'static dyn Platform,
    pub options: Options,
    pub vectors: Vectors,
    /// The earliest time at which any controller wants service.
    pub due: Cell<Instant>,
    pub events: RefCell<VecDeque<Event>>,
    /// Disks and NICs, held back until the scan settles so that they can be put in order.
    pub found: RefCell<Vec<(Position, Event)>>,
}

impl Context {
    pub fn new(platform: &'static dyn Platform, options: Options) -> Self {
        Self {
            platform,
            options,
            vectors: Vectors::default(),
            due: Cell::new(Instant::ZERO),
            events: RefCell::default(),
            found: RefCell::default(),
        }
    }

    #[inline]
    pub fn service_at(&self, time: Instant) {
        self.due.set(self.due.get().min(time));
    }

    pub fn service_soon(&self) {
        self.due.set(Instant::ZERO);
    }

    pub fn dma(&self, bytes: usize) -> Result<Dma, Error> {
        Dma::new(self.platform, bytes, false)
    }

    pub fn emit(&self, event: Event) {
        let mut events = self.events.borrow_mut();
        if events.len() < MAX_UNREAD_EVENTS {
            events.push_back(event);
        }
    }

    pub fn log(&self, subject: impl Display, message: impl Display) {
        self.emit(Event::Message(format!("{subject}: {message}")));
    }

    pub fn offer(&self, position: Position, event: Event) {
        self.found.borrow_mut().push((position, event));
    }
}
