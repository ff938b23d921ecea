//! The native discipline: mirrors and parity with no write hole and no silent corruption.
//!
//! Each member is a store of *rows* with a checksummed map of its own. A write becomes a
//! *transaction*: what changes on every member is described in one log record, which is made
//! durable on enough members before anything is overwritten. Whole rows skip the log's payload and
//! go to a spare slot. A *checkpoint* writes the maps out and empties the log.
//!
//! One worker task for each volume makes every change, one after another. Reads run beside it.
//! `docs/promises.md` says what this guarantees and `docs/format.md` what is on the disks.
#![no_std]

extern crate alloc;

mod array;
mod assemble;
mod batch;
mod cache;
mod checkpoint;
mod commit;
mod create;
mod destage;
mod erasure;
pub mod format;
mod geometry;
mod history;
mod jobs;
mod layout;
mod map;
mod member;
mod native;
mod read;
mod recover;
mod report;
mod requests;
mod row;
mod shared;
mod status;
mod update;
mod worker;

pub use create::{create, format_added};
pub use layout::{
    Group, Growth, Layout, LayoutError, Level, MAX_COLUMNS, MAX_PLEXES, MAX_STRIP_BYTES, MIN_STRIP_BYTES,
    Member, MemberId, Plex,
};
pub use native::{Devices, Native};
pub use shared::{Rule, Shared};
pub use status::{Event, Job, JobKind, MemberErrors, MemberState, MemberStatus, Reason, State, Status};
