//! The engine's view of a disk, whether a controller or the network is behind it.

use alloc::string::String;
use alloc::vec::Vec;

use crate::{Buf, Instant, IoError, Span};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DiskInfo {
    /// `virtio`, `nvme`, `ahci`, `scsi`, `aoe`, `nbd` and so on. Short names are made from it.
    pub bus: &'static str,
    /// Where it is attached, for a person: a PCI address and port, or a network address.
    pub location: String,
    /// Trimmed, but otherwise as the disk gave it: escape before showing.
    pub model: String,
    pub serial: String,
    /// A world-wide identifier, or empty. Two disks that have the same one are paths to one disk.
    pub unique_id: Vec<u8>,
    pub size_bytes: u64,
    pub logical_sector_bytes: u32,
    pub physical_sector_bytes: u32,
    /// The most that one [`Ccb`] may read or write: a multiple of 4096.
    pub max_transfer_bytes: u32,
    /// The most buffers in one [`Ccb`]; at least 1.
    pub max_segments: u16,
    /// 0 if the disk cannot discard.
    pub max_discard_bytes: u64,
    pub read_only: bool,
    pub rotational: bool,
    /// Reached over the network, and so read only when no local disk can serve.
    pub remote: bool,
}

/// What the disk last said about itself, and what its driver has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskHealth {
    pub temperature_celsius: Option<i16>,
    /// The disk's own verdict (SMART status, NVMe critical warning), if it gives one.
    pub failing: Option<bool>,
    pub media_errors: Option<u64>,
    pub power_on_hours: Option<u64>,
    pub timeouts: u64,
    pub resets: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskOp {
    Read,
    Write,
    /// Makes durable every write that has completed. The engine never relies on FUA.
    Flush,
    Discard,
}

/// One command for a disk (softraid's command control block).
#[derive(Debug)]
pub struct Ccb {
    /// The engine's own; it comes back in [`CcbDone`].
    pub tag: u32,
    pub op: DiskOp,
    /// Aligned to the disk's logical sector. Empty for a flush.
    pub span: Span,
    /// The data, in order. Each buffer starts on a 512-byte boundary, and where two meet both are
    /// on a 4096-byte one, which is what NVMe's PRP lists need.
    pub segments: Vec<Buf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CcbDone {
    pub tag: u32,
    pub result: Result<(), IoError>,
}

/// No method waits. Every accepted command completes exactly once, within 45 s: the driver
/// retries, resets and finally gives the disk up. It completes a command, and drops its buffers,
/// only once the device can no longer touch them.
///
/// A disk that may have lost its write cache (a dropped link, a power cycle) must not carry on as
/// if nothing had happened. It becomes [gone](Self::is_gone), and returns as a new `Disk`.
pub trait Disk {
    fn info(&self) -> DiskInfo;

    fn health(&self) -> DiskHealth {
        DiskHealth::default()
    }

    /// Queues a command, or hands it back if the queue is full.
    fn submit(&mut self, ccb: Ccb, now: Instant) -> Result<(), Ccb>;

    /// Tells the device of everything submitted since the last call.
    fn kick(&mut self) {}

    /// The next completion. Called on every turn of the main loop while commands are outstanding,
    /// so it must be cheap when there is none.
    fn poll(&mut self, now: Instant) -> Option<CcbDone>;

    /// When `poll` must next be called even if no interrupt comes.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Once true it stays true, and every command completes with [`IoError::Gone`]. Must be cheap.
    fn is_gone(&self) -> bool;

    /// It is gone because it said that writes were lost, which it need not say on any other path.
    fn has_lost_writes(&self) -> bool {
        false
    }
}
