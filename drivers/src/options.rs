//! The drivers' settings on the kernel command line.

use alloc::string::{String, ToString};
use core::ops::RangeInclusive;
use core::time::Duration;

/// With the time allowed for resets, the longest keeps every command within 45 s.
const TIMEOUT_MILLIS: RangeInclusive<u64> = 100..=30_000;

/// The best kind of interrupt that may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum InterruptMode {
    Poll,
    Legacy,
    Msi,
    MsiX,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// How long a disk may sit on a command, through all retries, before it is given up.
    pub disk_timeout: Duration,
    /// Reset a hung controller even if it is QEMU's, which stops the machine until the disk answers.
    pub always_reset: bool,
    pub interrupts: InterruptMode,
    /// Treat every AHCI controller as limited to 32-bit addresses.
    pub ahci_dma32: bool,
    pub ahci_ncq: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            disk_timeout: Duration::from_millis(*TIMEOUT_MILLIS.end()),
            always_reset: false,
            interrupts: InterruptMode::MsiX,
            ahci_dma32: false,
            ahci_ncq: true,
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{word:?} on the command line is ignored: use {expected}")]
pub struct OptionError {
    word: String,
    expected: &'static str,
}

impl Options {
    /// Applies one word of the command line, if it starts with `drivers.`.
    pub fn apply(&mut self, word: &str) -> Result<(), OptionError> {
        let lower = word.to_ascii_lowercase();
        let Some(setting) = lower.strip_prefix("drivers.") else { return Ok(()) };
        let refuse = |expected| OptionError { word: word.to_string(), expected };
        match setting.split_once('=').unwrap_or((setting, "")) {
            ("timeout_ms", value) => {
                let millis = value.parse().ok().filter(|millis| TIMEOUT_MILLIS.contains(millis));
                self.disk_timeout = Duration::from_millis(millis.ok_or_else(|| refuse("100 to 30000"))?);
            }
            ("reset", "always") => self.always_reset = true,
            ("reset", "auto") => self.always_reset = false,
            ("reset", _) => return Err(refuse("auto or always")),
            ("interrupts", "msix") => self.interrupts = InterruptMode::MsiX,
            ("interrupts", "msi") => self.interrupts = InterruptMode::Msi,
            ("interrupts", "legacy") => self.interrupts = InterruptMode::Legacy,
            ("interrupts", "poll") => self.interrupts = InterruptMode::Poll,
            ("interrupts", _) => return Err(refuse("msix, msi, legacy or poll")),
            ("ahci_dma32", value @ ("on" | "off")) => self.ahci_dma32 = value == "on",
            ("ahci_ncq", value @ ("on" | "off")) => self.ahci_ncq = value == "on",
            ("ahci_dma32" | "ahci_ncq", _) => return Err(refuse("on or off")),
            _ => return Err(refuse("timeout_ms, reset, interrupts, ahci_dma32 or ahci_ncq")),
        }
        Ok(())
    }
}
