//! Answers SNMP requests, and sends a trap for each warning and alert.

use alloc::rc::Rc;
use core::time::Duration;

use cairn_services::snmp::Agent;

use super::plug::Plug;
use crate::System;
use crate::watch::{Report, mib, settings};

/// A walk is hundreds of requests, which share one view.
const VIEW_LIFE: Duration = Duration::from_secs(1);
/// What is found at boot is logged before the settings are known, and must still be sent. What
/// happened long before traps were switched on is not news.
const MAX_TRAP_AGE: Duration = Duration::from_secs(60);

pub fn start(system: &Rc<System>) {
    let plug = Plug::udp(system, Agent::default(), |agent| &mut agent.bell);
    let agent = plug.protocol.clone();
    system.runtime.detach(send_traps(system.clone(), agent.clone()));
    settings::follow(system, settings::snmp_config, move |config| agent.borrow_mut().configure(config));
    system.runtime.detach(answer(system.clone(), plug));
}

async fn answer(system: Rc<System>, plug: Plug<Agent>) {
    let asked = || plug.next(|agent| agent.has_requests().then_some(()));
    loop {
        asked().await;
        let (view, events) = (mib::view(&Report::gather(&system)), system.events.count());
        let expiry = system.runtime.now() + VIEW_LIFE;
        // A manager that asks because of a trap must not be told of the time before it.
        while system.events.count() == events && system.runtime.now() < expiry {
            plug.protocol.borrow_mut().answer(&view);
            system.runtime.until(expiry, asked()).await;
        }
    }
}

async fn send_traps(system: Rc<System>, agent: cairn_stream::Shared<Agent>) {
    let mut number = 0;
    loop {
        let event = system.events.next(number).await;
        number = event.number + 1;
        let Some((notification, variables)) = mib::trap(&event) else { continue };
        let with_receiver =
            |system: &System| settings::snmp_config(system).filter(|config| config.trap_receiver.is_some());
        let config = settings::once(&system, with_receiver).await;
        if system.runtime.now() - event.at <= MAX_TRAP_AGE {
            // This task may have seen the setting before the one that follows it.
            agent.borrow_mut().configure(Some(config));
            agent.borrow_mut().trap(&notification, &variables, system.runtime.now());
        }
    }
}
