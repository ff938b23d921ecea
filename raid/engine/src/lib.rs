//! The engine: a tree of disciplines that turns a client's request into disk commands.
//!
//! A request enters through a [`Gateway`], which makes it a work unit and holds it back while it
//! collides with an earlier one. Each [`Discipline`] maps it to requests for its children. At the
//! leaves, a [`Drive`] merges these into CCBs for a disk. Steps that wait are `async` functions on
//! a [`Runtime`], which has one owner, no threads, no clock of its own and no global state.
#![no_std]

extern crate alloc;

mod aligned;
mod colliders;
mod concat;
mod copies;
mod discipline;
mod drive;
mod gateway;
mod keeper;
mod member;
mod memory;
mod parity;
mod raid0;
mod raid1;
mod raid10;
mod runtime;
mod slice;
mod stats;
mod sync;
mod task;

pub use aligned::Aligned;
pub use colliders::{Colliders, Ticket};
pub use concat::Concat;
pub use discipline::{Discipline, Extent, Io, Node, Traits, all, flush_all, route, write_zeros};
pub use drive::Drive;
pub use gateway::Gateway;
pub use keeper::{Entry, Keeper, Ledger};
pub use member::{Findings, Member, Redundant, SetState};
pub use memory::{Pool, Pools};
pub use parity::{Parity, ParityLayout};
pub use raid0::Raid0;
pub use raid1::Raid1;
pub use raid10::{Raid10, Raid10Layout};
pub use runtime::Runtime;
pub use slice::Slice;
pub use stats::{IoStats, OpStats};
pub use sync::{Permit, Semaphore, Signal};
pub use task::{Promise, Task};
