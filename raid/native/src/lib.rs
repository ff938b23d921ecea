//! The native discipline.
#![no_std]

extern crate alloc;

pub mod format;
mod layout;
mod status;

pub use layout::*;
pub use status::*;
