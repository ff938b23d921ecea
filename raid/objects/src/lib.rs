//! One copy-on-write store, for objects and for the before-images of volume snapshots.
//!
//! `disk` is the mechanism: B+trees of reference-counted blocks that change only by atomic commits.
//! A [`Store`] builds groups of sparse objects on it, and [`Snapshots`] keeps the old contents of a
//! volume's blocks in a store's objects. `docs/objects-format.md` describes the bytes.
//!
//! As everywhere in the engine, a future that has been started must be run to its end.
#![no_std]

extern crate alloc;

pub mod attributes;
mod disk;
mod error;
pub mod managed;
pub mod serial;
mod snapshot;
mod store;

pub use attributes::{Attributes, Key};
pub use error::Error;
pub use snapshot::{Mark, Notice, Owner, Snapshot, SnapshotError, Snapshots};
pub use store::{
    Address, Context, Deletion, Draft, Info, Listed, Listing, MAX_LENGTH, MIN_STORE_BYTES, New, ObjectDisk,
    Payload, Query, Store, Usage,
};
