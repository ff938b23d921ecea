//! Copies the event log to a remote collector, beginning with what happened before it was set.

use alloc::rc::Rc;
use alloc::string::{String, ToString};
use core::cell::RefCell;

use cairn_services::Utc;
use cairn_services::syslog::{self, Sender};

use crate::System;
use crate::events::{MAX_EVENTS, Severity};
use crate::watch::settings;

// The whole log is queued at once.
const _: () = assert!(syslog::MAX_QUEUED >= MAX_EVENTS);

pub fn start(system: &Rc<System>) {
    let (system, sender) = (system.clone(), Rc::new(RefCell::new(Sender::default())));
    system.network.borrow_mut().add_service(sender.clone()).expect("any port will do");
    let (server, follower) = (|system: &System| settings::server(system, settings::SYSLOG), sender.clone());
    settings::follow(&system, server, move |server| follower.borrow_mut().set_server(server));
    system.runtime.clone().detach(async move {
        let mut number = 0;
        loop {
            let event = system.events.next(number).await;
            let server = settings::once(&system, server).await;
            let severity = match event.severity {
                Severity::Info => syslog::Severity::Info,
                Severity::Warning => syslog::Severity::Warning,
                Severity::Error => syslog::Severity::Error,
            };
            let address = system.network.borrow().nics().iter().find_map(|nic| nic.address);
            let host = address.map_or(String::new(), |cidr| cidr.address.to_string());
            let mut sender = sender.borrow_mut();
            // This task may have seen the setting before the one that follows it.
            sender.set_server(Some(server));
            sender.send(severity, system.unix_time_at(event.at).map(Utc::from_seconds), &host, &event.text);
            number = event.number + 1;
        }
    });
}
