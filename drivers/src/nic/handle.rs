//! One NIC shared between the network stack and [`Devices`](crate::Devices).

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use core::cell::RefCell;

use cairn_block::{Instant, Nic, NicInfo, TcpOffload};

use crate::context::{Context, Controller};
use crate::error::Error;
use crate::time::NEVER;
use crate::{Event, PciAddress};

/// What an Ethernet driver implements beside [`Nic`], whose frame methods are called only while
/// it [is running](Self::is_running).
pub trait Port: Nic + 'static {
    /// As [`Controller::service`]. After an error the port is stopped.
    fn service(&mut self, now: Instant) -> Result<Instant, Error>;

    fn is_running(&self) -> bool;

    /// Asks for an interrupt when a frame arrives. False if one has already.
    fn await_frame(&mut self) -> bool;

    /// Asks for an interrupt when a frame has been sent. False if one has already.
    fn await_room(&mut self) -> bool;

    fn reset(&mut self, now: Instant);

    fn stop(&mut self);
}

struct State<P> {
    port: P,
    is_stopped: bool,
    /// The stack has taken frames since the last halt. If it has not, it does not want them, and
    /// they must not keep the machine awake.
    is_listening: bool,
    wants_room: bool,
}

impl<P: Port> State<P> {
    #[inline]
    fn running(&mut self) -> Option<&mut P> {
        (!self.is_stopped && self.port.is_running()).then_some(&mut self.port)
    }
}

pub struct Shared<P> {
    state: Rc<RefCell<State<P>>>,
    context: Rc<Context>,
    address: PciAddress,
    name: String,
    is_offered: bool,
}

impl<P: Port> Shared<P> {
    pub fn new(context: &Rc<Context>, address: PciAddress, driver: &str, port: P) -> Self {
        let state = State { port, is_stopped: false, is_listening: false, wants_room: false };
        let name = alloc::format!("{driver} {address}");
        Self {
            state: Rc::new(RefCell::new(state)),
            context: context.clone(),
            address,
            name,
            is_offered: false,
        }
    }
}

impl<P: Port> Controller for Shared<P> {
    fn service(&mut self, now: Instant) -> Instant {
        let state = &mut *self.state.borrow_mut();
        if state.is_stopped {
            return NEVER;
        }
        let due = state.port.service(now).unwrap_or_else(|error| {
            self.context.log(&self.name, error);
            state.port.stop();
            state.is_stopped = true;
            NEVER
        });
        if !self.is_offered && state.running().is_some() {
            self.is_offered = true;
            self.context.offer((self.address, 0), Event::Nic(Box::new(Handle(self.state.clone()))));
        }
        due
    }

    fn prepare_to_sleep(&mut self) -> bool {
        let state = &mut *self.state.borrow_mut();
        let is_listening = core::mem::take(&mut state.is_listening);
        let wants_room = state.wants_room;
        let Some(port) = state.running() else { return true };
        let has_frame = !port.await_frame() && is_listening;
        let has_room = wants_room && !port.await_room();
        state.wants_room &= !has_room;
        !has_frame && !has_room
    }

    fn is_settled(&self) -> bool {
        self.is_offered || self.state.borrow().is_stopped
    }

    fn rescan(&mut self, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        if core::mem::take(&mut state.is_stopped) {
            state.port.reset(now);
        }
    }

    fn shut_down(&mut self, now: Instant) {
        self.state.borrow_mut().port.stop();
        self.removed(now);
    }

    fn removed(&mut self, _now: Instant) {
        self.state.borrow_mut().is_stopped = true;
    }
}

struct Handle<P>(Rc<RefCell<State<P>>>);

impl<P: Port> Nic for Handle<P> {
    fn info(&self) -> NicInfo {
        self.0.borrow().port.info()
    }

    fn link_up(&self) -> bool {
        self.0.borrow_mut().running().is_some_and(|port| port.link_up())
    }

    fn set_mtu(&mut self, mtu: u16) {
        self.0.borrow_mut().port.set_mtu(mtu);
    }

    fn receive(&mut self, consume: &mut dyn FnMut(&[u8], bool)) -> bool {
        let state = &mut *self.0.borrow_mut();
        state.is_listening = true;
        state.running().is_some_and(|port| port.receive(consume))
    }

    fn can_transmit(&mut self) -> bool {
        let state = &mut *self.0.borrow_mut();
        state.wants_room = !state.running().is_some_and(|port| port.can_transmit());
        !state.wants_room
    }

    fn transmit(&mut self, len: usize, offload: Option<TcpOffload>, fill: &mut dyn FnMut(&mut [u8])) {
        if let Some(port) = self.0.borrow_mut().running() {
            port.transmit(len, offload, fill);
        }
    }

    fn kick(&mut self, now: Instant) {
        if let Some(port) = self.0.borrow_mut().running() {
            port.kick(now);
        }
    }
}
