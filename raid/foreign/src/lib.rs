//! Other systems' disks: what is on them, and how to serve it in place.
#![no_std]

extern crate alloc;

mod contents;
mod probe;
mod signature;
mod view;

pub use probe::{Probe, probe};
pub use signature::{Class, Signature, erase};
