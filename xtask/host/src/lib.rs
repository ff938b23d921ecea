//! What `cargo xtask`, the `cairn` command and the tests share.

pub mod image;
pub mod kernel;
pub mod packages;
mod process;
pub mod qemu;
#[cfg(feature = "cli")]
pub mod run;

pub use process::{Run, find_program};
