//! Waiting without blocking.

use core::time::Duration;

use cairn_block::Instant;

use crate::error::Error;

pub const NEVER: Instant = Instant::from_micros(u64::MAX);

const SHORTEST_POLL: Duration = Duration::from_micros(100);
const LONGEST_POLL: Duration = Duration::from_millis(50);

/// A bounded wait for something that raises no interrupt.
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    since: Instant,
    until: Instant,
}

impl Wait {
    pub fn new(now: Instant, limit: Duration) -> Self {
        Self { since: now, until: now + limit }
    }

    pub fn is_over(self, now: Instant) -> bool {
        now >= self.until
    }

    /// When to look again, unless the time for `what` has run out.
    pub fn go_on(self, now: Instant, what: &'static str) -> Result<Instant, Error> {
        if self.is_over(now) { Err(Error::Timeout(what)) } else { Ok(self.next_poll(now)) }
    }

    /// When to look again: soon at first, then ever more rarely.
    pub fn next_poll(self, now: Instant) -> Instant {
        self.until.min(now + ((now - self.since) / 8).clamp(SHORTEST_POLL, LONGEST_POLL))
    }
}

/// The next multiple of `period`, so that all who tick at one rate share their wake-ups.
pub fn next_tick(now: Instant, period: Duration) -> Instant {
    Instant::from_micros((now.as_micros() + 1).next_multiple_of(period.as_micros() as u64))
}
