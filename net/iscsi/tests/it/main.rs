//! The target and the SCSI layer, driven over the wire.

mod login;
mod mutation;
mod rig;
mod scsi;
mod session;
