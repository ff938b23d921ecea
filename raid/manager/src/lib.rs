//! The volume manager: disks, labels, Vinum's model, and the life of volumes and exports.
//!
//! The configuration is a set of separately versioned *records*. Each drive's *label* carries the
//! records of the volumes that it is part of, and the labels that are present merge into one
//! *database*. A command plans a *change*, commits it to the labels, and then has the running
//! volumes follow the database. A supervisor does the same whenever a disk comes or goes.
//!
//! Commands run one at a time. Reading the state takes no lock, and client I/O never passes through
//! here. `docs/volumes.md` is the manual and `docs/format-labels.md` describes the labels.
#![no_std]

extern crate alloc;

mod arrival;
mod commit;
mod conflict;
mod create;
mod database;
mod describe;
mod disk;
mod disks;
mod divergence;
mod error;
mod exports;
mod foreign;
mod growth;
mod health;
mod hooks;
mod keys;
mod label;
mod layers;
mod lifecycle;
mod manager;
mod multipath;
mod names;
mod plan;
mod publish;
mod replace;
mod settings;
mod shape;
mod space;
mod supervisor;
mod view;
mod vinum;
mod volume;

pub use cairn_native::{Job, JobKind, MemberErrors};
pub use create::VolumeSpec;
pub use error::{Error, Result, Size};
pub use exports::ExportSpec;
pub use foreign::{ActiveSet, ForeignJob, ForeignPartition, ForeignView};
pub use hooks::Hook;
pub use layers::Tier;
pub use manager::Manager;
pub use publish::{Published, RawDisk};
pub use view::{
    DiskState, DiskView, Event, ExportView, Level, Organisation, PartState, PlexView, ProtocolKind, Severity,
    SubdiskView, VolumeState, VolumeView,
};
pub use vinum::MAX_CONFIG_BYTES;

/// Random. It survives reboots and renames.
pub type VolumeId = [u8; 16];

pub const MAX_DISKS: usize = 1024;
pub const MAX_VOLUMES: usize = 1024;
pub const MAX_NAME_BYTES: usize = 64;
