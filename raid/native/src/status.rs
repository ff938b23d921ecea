//! What a native volume reports about itself.

use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{IoError, Span};

use crate::MemberId;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// Not configured yet, or stopped on command.
    #[default]
    Stopped,
    /// Serving, with every member current.
    Online,
    /// Serving, with a member missing, failed or catching up.
    Degraded,
    /// It tries again by itself every few seconds, and requests wait up to a minute for that.
    Offline(Reason),
    /// Each of these sets of members was written to without the others. Nothing is touched.
    Conflict(Vec<Vec<MemberId>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("too few of its members are present and current")]
    TooFewMembers,
    #[error("a member was written by a newer Cairn, in format version {0}")]
    NewerFormat(u32),
    #[error("its members have seen a newer configuration than the labels that are present")]
    OldLayout,
    #[error("its configuration is not valid: {0}")]
    BadLayout(crate::LayoutError),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MemberState {
    /// Complete and durable.
    Current,
    /// Being filled, or catching up on what it missed.
    Rebuilding,
    /// Present but behind, in a volume that is not running.
    Stale,
    /// Put out after an error. The next `configure` that offers it tries it again.
    Failed,
    #[default]
    Missing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberStatus {
    pub id: MemberId,
    pub state: MemberState,
    pub errors: MemberErrors,
}

/// Since boot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemberErrors {
    pub read: u64,
    pub checksum: u64,
    pub write: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    Rebuild,
    Growth,
    Scrub,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    pub kind: JobKind,
    /// Positions in bytes of member space, unused space included.
    pub done: u64,
    pub total: u64,
    pub remaining: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub state: State,
    pub members: Vec<MemberStatus>,
    /// The most urgent job that is under way.
    pub job: Option<Job>,
    /// The layout's growth is complete and durable: the manager can now end it and add the space.
    pub growth_finished: bool,
    /// Blocks rewritten from redundancy, since boot.
    pub repaired: u64,
    /// Ranges of the volume known to be unrecoverable. They fail to read until they are rewritten.
    pub lost: Vec<Span>,
    /// Blocks in `lost`, and any that the list had no room for.
    pub unrecoverable: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    StateChanged(State),
    MemberFailed {
        member: MemberId,
        error: IoError,
    },
    /// At most one a minute for each member.
    Repaired {
        member: MemberId,
    },
    Lost(Span),
    RebuildStarted {
        member: MemberId,
        whole: bool,
    },
    /// Sent once the member is flushed and recorded as current.
    RebuildFinished {
        member: MemberId,
    },
    RebuildFailed {
        member: MemberId,
    },
    GrowthFinished,
    ScrubFinished {
        repaired: u64,
        unrecoverable: u64,
    },
}
