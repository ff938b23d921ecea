//! An iSCSI target (RFC 7143) at error recovery level 0, with one connection to a session.
//!
//! Each export is a target with one logical unit. At this level the cure for any broken rule is to
//! close the connection; the initiator then logs in again and repeats what was not answered.
#![no_std]

extern crate alloc;

mod chap;
mod connection;
mod login;
mod meter;
mod parameters;
mod pdu;
mod session;
mod target;
mod text;
mod wire;

use core::time::Duration;

pub use login::Refusal;
pub use target::{Incident, Target};

pub const PORT: u16 = 3260;
/// A target's name is this and its export's.
pub const NAME_PREFIX: &str = "iqn.2026-12.local.cairn:";
/// The longest name of an initiator or a target.
pub const MAX_NAME_BYTES: usize = 223;
pub const MAX_CONNECTIONS: usize = 128;
/// Commands that one session may have outstanding.
pub const COMMAND_WINDOW: u32 = 64;
pub const LOGIN_TIMEOUT: Duration = Duration::from_secs(30);
/// A silent initiator is pinged after this long, and dropped after as long again.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long an initiator may keep buffers in use by not sending, or not taking, their data.
pub const DATA_TIMEOUT: Duration = Duration::from_secs(120);

/// Why a connection is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("login refused: {0}")]
    Refused(#[from] Refusal),
    #[error("a digest is wrong, so the network has damaged what was sent")]
    Digest,
    #[error("a data segment is longer than was agreed")]
    Oversized,
    #[error("a PDU came that has no place at this point")]
    Unexpected,
    #[error("data came out of order, or was not asked for")]
    Sequence,
    #[error("a task tag is already in use")]
    TagInUse,
    #[error("a text request is malformed or too long")]
    Text,
    #[error("the initiator stopped answering")]
    TimedOut,
}
