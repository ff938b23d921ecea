//! A percentage on standard error, when that is a terminal.

use std::io::{self, IsTerminal};

pub struct Progress {
    label: String,
    shown: Option<u64>,
    is_visible: bool,
}

impl Progress {
    pub fn new(label: String) -> Self {
        Self { label, shown: None, is_visible: io::stderr().is_terminal() }
    }

    pub fn set(&mut self, done: u64, total: u64) {
        let percent = (u128::from(done) * 100 / u128::from(total.max(1))) as u64;
        if self.is_visible && self.shown.replace(percent) != Some(percent) {
            eprint!("\r{} {percent}%\x1b[K\r", self.label);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown.is_some() {
            eprint!("\x1b[K");
        }
    }
}
