//! Tests that boot the real image under QEMU. The harness is this package's library.

mod boot;
mod console;
mod encryption;
mod hardware;
mod foreign;
mod harness;
mod image;
mod linux_client;
mod nbd;
mod promises;
mod released;
mod remote;
mod object_api;
mod snapshots;
mod soak;
