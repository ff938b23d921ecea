//! The kernel's own settings on the command line: the words that start with `kernel.`.

use alloc::string::{String, ToString};
use core::time::Duration;

const PREFIX: &str = "kernel.";
const MAX_POLL_MICROS: u64 = 100_000;

/// A deliberate failure, to see that a machine reports it and restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    Panic,
    NullPointer,
    StackOverflow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// The longest that the main loop polls without work before it halts.
    pub poll: Duration,
    pub crash: Option<Crash>,
}

impl Default for Options {
    fn default() -> Self {
        Self { poll: Duration::from_micros(500), crash: None }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{word:?} on the command line is ignored: use {expected}")]
pub struct OptionError {
    word: String,
    expected: &'static str,
}

impl Options {
    /// Applies one word of the command line, if it starts with `kernel.`.
    pub fn apply(&mut self, word: &str) -> Result<(), OptionError> {
        let lower = word.to_ascii_lowercase();
        let Some(setting) = lower.strip_prefix(PREFIX) else { return Ok(()) };
        let refuse = |expected| OptionError { word: word.to_string(), expected };
        match setting.split_once('=').unwrap_or((setting, "")) {
            ("poll_us", value) => {
                let micros = value.parse().ok().filter(|&micros| micros <= MAX_POLL_MICROS);
                self.poll = Duration::from_micros(micros.ok_or_else(|| refuse("0 to 100000"))?);
            }
            ("crash", "panic") => self.crash = Some(Crash::Panic),
            ("crash", "null") => self.crash = Some(Crash::NullPointer),
            ("crash", "stack") => self.crash = Some(Crash::StackOverflow),
            ("crash", _) => return Err(refuse("panic, null or stack")),
            _ => return Err(refuse("poll_us or crash")),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_its_own_words_and_a_bad_one_changes_nothing() {
        let mut options = Options::default();
        assert_eq!(options.apply("ip=dhcp"), Ok(()));
        for word in ["kernel.poll_us=100001", "kernel.poll_us", "kernel.crash=yes", "kernel."] {
            assert!(options.apply(word).is_err(), "{word}");
        }
        assert_eq!(options, Options::default());
        assert_eq!(options.apply("Kernel.POLL_US=0"), Ok(()));
        assert_eq!(options.poll, Duration::ZERO);
    }
}
