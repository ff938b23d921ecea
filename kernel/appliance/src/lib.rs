//! All of Cairn above the drivers: the volume manager, the network and the console, joined.
//!
//! Nothing here touches hardware, so the same [`Appliance`] runs in the kernel and, on simulated
//! disks, in host tests. A console command is an `async` function in [`commands`], and whatever runs
//! in the background is a task in [`services`]. Both work on the shared [`System`].
#![no_std]

extern crate alloc;

mod appliance;
mod budget;
pub mod commands;
pub mod console;
pub mod events;
mod machine;
mod networking;
mod object_api;
mod screen;
pub mod services;
mod summary;
mod system;
pub mod text;
mod watch;

pub use appliance::Appliance;
pub use console::Port;
pub use machine::{Boot, Machine, Memory};
pub use system::{Ending, System};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
