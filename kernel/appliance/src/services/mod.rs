//! Tasks that run in the background for as long as the appliance does.
//!
//! To add one, write a file with a `start` function that detaches a task on the system's runtime,
//! and name it in [`SERVICES`]. One that follows settings loops on `Manager::changed`.

pub(crate) mod http;
mod iscsi;
mod plug;
mod snmp;
pub(crate) mod sntp;
mod status_page;
mod syslog;

use alloc::rc::Rc;

use crate::System;

/// Started in this order, before the first disk is read.
#[rustfmt::skip]
pub(crate) static SERVICES: &[fn(&Rc<System>)] = &[
    crate::networking::start,
    crate::screen::start,
    iscsi::start,
    http::start,
    status_page::start,
    syslog::start,
    sntp::start,
    snmp::start,
];
