//! The small protocols by which an appliance is watched and asked for objects.
//!
//! Each is a state machine without I/O that plugs into the network stack, and each is silent until
//! its owner switches it on. None knows the address of any server.
#![no_std]

extern crate alloc;

pub mod http;
pub mod snmp;
pub mod sntp;
pub mod syslog;
mod utc;

pub use utc::Utc;
