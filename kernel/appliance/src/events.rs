//! The event log: a bounded ring that the console, the screen and the services each read at their
//! own pace.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::string::String;
use core::cell::{Cell, RefCell};

use cairn_block::Instant;
use cairn_engine::{Runtime, Signal};
pub use cairn_manager::Severity;

use crate::text::printable;

pub const MAX_EVENTS: usize = 1000;
const MAX_EVENT_CHARS: usize = 400;

#[derive(Debug, PartialEq, Eq)]
pub struct Event {
    /// Counts from 0 at boot.
    pub number: u64,
    pub at: Instant,
    pub severity: Severity,
    /// Free of control characters.
    pub text: String,
}

impl core::fmt::Display for Event {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        let millis = self.at.as_micros() / 1000;
        write!(f, "[{:5}.{:03}] ", millis / 1000, millis % 1000)?;
        match self.severity {
            Severity::Info => {}
            Severity::Warning => f.write_str("WARNING ")?,
            Severity::Error => f.write_str("ALERT ")?,
        }
        f.write_str(&self.text)
    }
}

pub struct EventLog {
    runtime: Runtime,
    ring: RefCell<VecDeque<Rc<Event>>>,
    count: Cell<u64>,
    added: Signal,
}

impl EventLog {
    pub(crate) fn new(runtime: &Runtime) -> Self {
        Self {
            runtime: runtime.clone(),
            ring: RefCell::default(),
            count: Cell::new(0),
            added: Signal::new(runtime),
        }
    }

    pub fn add(&self, severity: Severity, text: &str) {
        let text = printable(text).chars().take(MAX_EVENT_CHARS).collect();
        let number = self.count.replace(self.count.get() + 1);
        let mut ring = self.ring.borrow_mut();
        if ring.len() == MAX_EVENTS {
            ring.pop_front();
        }
        ring.push_back(Rc::new(Event { number, at: self.runtime.now(), severity, text }));
        self.added.notify();
    }

    /// How many there have been since boot, which is the number of the next.
    pub fn count(&self) -> u64 {
        self.count.get()
    }

    /// The event with this number or, if it has left the ring, the oldest that is still there.
    pub fn from(&self, number: u64) -> Option<Rc<Event>> {
        let ring = self.ring.borrow();
        let skip = number.saturating_sub(ring.front()?.number);
        ring.get(usize::try_from(skip).ok()?).cloned()
    }

    /// Waits until [`from`](Self::from) has an answer.
    pub async fn next(&self, number: u64) -> Rc<Event> {
        loop {
            match self.from(number) {
                Some(event) => return event,
                None => self.added.wait_for(|| self.count() > number).await,
            }
        }
    }

    /// The newest `count`, oldest first.
    pub fn last(&self, count: usize) -> impl Iterator<Item = Rc<Event>> + use<> {
        let ring = self.ring.borrow();
        let newest = ring.iter().skip(ring.len().saturating_sub(count));
        newest.cloned().collect::<VecDeque<_>>().into_iter()
    }
}
