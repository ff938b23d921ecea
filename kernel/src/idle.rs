//! How long the main loop keeps polling after its last work before it halts.
//!
//! A halt costs a timer, an interrupt and a wake-up, which is dear under a hypervisor. Polling costs
//! a core that the hypervisor's I/O may need. So the window follows the load: it opens while halts
//! turn out short, and closes when they turn out long.

use core::time::Duration;

const FIRST_WINDOW: Duration = Duration::from_micros(50);

pub struct PollWindow {
    window: Duration,
    limit: Duration,
}

impl PollWindow {
    pub fn new(limit: Duration) -> Self {
        Self { window: Duration::ZERO, limit }
    }

    #[inline]
    pub fn covers(&self, idle: Duration) -> bool {
        idle < self.window
    }

    /// Learns from a halt, after which work came `idle` after the work before it.
    pub fn work_came_after(&mut self, idle: Duration) {
        self.window = if idle < self.limit {
            (self.window * 2).max(FIRST_WINDOW).min(self.limit)
        } else {
            Some(self.window / 2).filter(|&half| half >= FIRST_WINDOW).unwrap_or_default()
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opens_to_its_limit_under_load_and_closes_when_idle() {
        let micros = Duration::from_micros;
        let mut window = PollWindow::new(micros(300));
        (0..9).for_each(|_| window.work_came_after(micros(250)));
        assert!(window.covers(micros(299)) && !window.covers(micros(300)));
        (0..3).for_each(|_| window.work_came_after(micros(5000)));
        assert!(!window.covers(Duration::ZERO));
    }
}
