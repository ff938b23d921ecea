//! The block and frame types that the engine, the drivers and the protocols share.
//!
//! Three boundaries meet here: a protocol sends a [`Request`] to a [`Volume`], the engine sends a
//! [`Ccb`] to a [`Disk`], and the network stack sends frames through a [`Nic`].
#![no_std]

extern crate alloc;

mod buf;
mod disk;
mod export;
mod fence;
mod nic;
mod pool;
mod request;
mod time;

pub use buf::Buf;
pub use disk::{Ccb, CcbDone, Disk, DiskHealth, DiskInfo, DiskOp};
pub use export::{Allow, Chap, Completions, Export, Protocol, Reply, Volume};
pub use fence::{Epoch, Fence};
pub use nic::{Mac, Nic, NicInfo, TcpOffload};
pub use pool::BufPool;
pub use request::{IoError, IoResult, Outcome, Request, Span};
pub use time::Instant;

/// The unit of addressing on every volume, in bytes.
pub const SECTOR: usize = 512;
/// The unit of checksums and of buffer memory, in bytes.
pub const BLOCK: usize = 4096;
/// The largest buffer, and so the largest single read or write. Protocols split larger ones.
pub const MAX_TRANSFER: usize = 1 << 20;
