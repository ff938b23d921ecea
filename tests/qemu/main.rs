//! Tests that boot the real image under QEMU. The harness is this package's library.

mod boot;
mod console;
mod encryption;
mod foreign;
mod hardware;
mod harness;
mod image;
mod iscsi;
mod lifecycle;
mod linux_client;
mod manual;
mod nbd;
mod object_api;
mod promises;
mod released;
mod remote;
mod scrub;
mod snapshots;
mod soak;
mod volumes;
mod watch;
