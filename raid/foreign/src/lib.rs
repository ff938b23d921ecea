//! Other systems' disks: what is on them, and how to serve it in place.
//!
//! The steps are dmraid's. [`probe`] discovers what each disk holds, [`group`] gathers members into
//! [`Set`]s and checks them, and [`Set::activate`] translates one into the engine's own disciplines.
//! Each format is one file under `formats/`, behind the interface in `handler.rs`.
#![no_std]

extern crate alloc;

mod assembly;
mod contents;
mod fields;
mod formats;
mod geometry;
mod handler;
mod import;
mod luks;
mod mapping;
mod partitions;
mod probe;
mod refusal;
mod reserved;
mod scribe;
mod set;
mod signature;
mod view;

pub use assembly::{ActivateError, Assembly, CheckReport, Progress};
pub use geometry::ZoneLayout;
pub use import::{ImportError, import};
pub use luks::{Passphrase, UnlockError};
pub use partitions::Partition;
pub use probe::{Probe, probe};
pub use refusal::Refusal;
pub use set::{Choices, Set, SetMember, Source, Standing, family, group, group_beside};
pub use signature::{Class, Signature, erase};
