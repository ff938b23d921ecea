//! What every disk driver shares: slots, deadlines, retries, resets and giving up.
//!
//! A driver implements [`Adapter`], which only speaks its hardware's language. A [`Host`] wraps it
//! and gives the engine one [`Disk`](cairn_block::Disk) for each unit behind it.

mod adapter;
mod host;
mod queue;
#[cfg(test)]
mod tests;
mod unit;

pub use adapter::{Adapter, Command, Report, Start, Status, UnitId};
pub use host::Host;

use alloc::string::String;
use core::time::Duration;

use cairn_block::{BLOCK, MAX_TRANSFER, SECTOR};

use crate::error::Error;

/// Keeps one discard well within a command's deadline.
pub const MAX_DISCARD_BYTES: u64 = 1 << 30;
/// How often a disk is asked about its health.
pub const HEALTH_PERIOD: Duration = Duration::from_secs(120);

/// A number of up to eight bytes.
pub fn little_endian(field: &[u8]) -> u64 {
    field.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// A fixed-width text field without its padding.
pub fn text(field: &[u8]) -> String {
    let end = field.iter().position(|&byte| byte == 0).unwrap_or(field.len());
    String::from_utf8_lossy(field[..end].trim_ascii()).into()
}

/// The size in bytes of a disk of `sectors`, if the engine can use such a disk.
pub fn size_bytes(sectors: u64, sector_bytes: u32) -> Result<u64, Error> {
    if !sector_bytes.is_power_of_two() || !(SECTOR..=BLOCK).contains(&(sector_bytes as usize)) {
        return Err(Error::Unsupported("a sector size other than 512, 1024, 2048 or 4096 bytes"));
    }
    sectors.checked_mul(sector_bytes.into()).ok_or(Error::Unsupported("a size beyond 16 EiB"))
}

/// A device's limit on one transfer, as the engine wants it.
pub fn transfer_limit(bytes: u64) -> Result<u32, Error> {
    match bytes.min(MAX_TRANSFER as u64) as usize / BLOCK {
        0 => Err(Error::Unsupported("a transfer limit under 4096 bytes")),
        blocks => Ok((blocks * BLOCK) as u32),
    }
}
