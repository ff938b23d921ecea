//! Joins a protocol to the network stack and to the task that looks after it.

use alloc::rc::Rc;
use core::cell::RefCell;

use cairn_engine::Signal;
use cairn_stream::{Bell, Shared, TcpServer, UdpService};

use crate::System;

pub struct Plug<T> {
    pub protocol: Shared<T>,
    rung: Rc<Signal>,
}

impl<T: 'static> Plug<T> {
    fn new(system: &System, mut protocol: T, bell: fn(&mut T) -> &mut Bell) -> Self {
        let rung = Rc::new(Signal::new(&system.runtime));
        let signal = rung.clone();
        *bell(&mut protocol) = Bell::new(move || signal.notify());
        Self { protocol: Rc::new(RefCell::new(protocol)), rung }
    }

    pub fn tcp(system: &System, server: T, bell: fn(&mut T) -> &mut Bell) -> Self
    where
        T: TcpServer,
    {
        let plug = Self::new(system, server, bell);
        system.network.borrow_mut().add_server(plug.protocol.clone()).expect("each service has its own port");
        plug
    }

    pub fn udp(system: &System, service: T, bell: fn(&mut T) -> &mut Bell) -> Self
    where
        T: UdpService,
    {
        let plug = Self::new(system, service, bell);
        system
            .network
            .borrow_mut()
            .add_service(plug.protocol.clone())
            .expect("each service has its own port");
        plug
    }

    /// Waits until there is something to `take`.
    pub async fn next<U>(&self, take: impl Fn(&mut T) -> Option<U>) -> U {
        let mut found = None;
        let mut look = || {
            found = take(&mut self.protocol.borrow_mut());
            found.is_some()
        };
        self.rung.wait_for(&mut look).await;
        found.expect("that is what ends the wait")
    }
}
