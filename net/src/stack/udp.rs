//! UDP services, each with a socket on every NIC.

use alloc::vec;
use alloc::vec::Vec;
use core::cell::Cell;
use core::net::SocketAddrV4;
use core::time::Duration;

use cairn_block::Instant;
use cairn_stream::{MAX_DATAGRAM_BYTES, Shared, UdpService};
use smoltcp::iface::SocketHandle;
use smoltcp::socket::udp::{PacketBuffer, PacketMetadata, Socket};
use smoltcp::wire::IpAddress;

use super::{FIRST_DYNAMIC_PORT, Port};
use crate::settings::is_unicast;
use crate::slab::Slab;
use crate::{NetError, earliest};

const QUEUED_DATAGRAMS: usize = 32;
const QUEUED_BYTES: usize = 16 << 10;
/// A datagram for a host that does not answer ARP blocks its socket. After this it is dropped.
const STUCK_LIMIT: Duration = Duration::from_secs(5);
/// How long a service whose socket is full is left alone.
const FULL_RETRY: Duration = Duration::from_millis(10);

struct Binding {
    handle: SocketHandle,
    /// The last time that the socket had nothing left to send.
    drained_at: Instant,
}

struct Service {
    protocol: Shared<dyn UdpService>,
    port: u16,
    /// One for each NIC.
    bindings: Vec<Binding>,
    not_before: Instant,
}

#[derive(Default)]
pub struct Udp {
    services: Slab<Service>,
    /// What `deadline` last found, so that an idle `poll` need not ask each service.
    due: Cell<Option<Instant>>,
}

impl Udp {
    pub fn add(
        &mut self,
        protocol: Shared<dyn UdpService>,
        ports: &mut [Port],
        seed: u64,
    ) -> Result<(), NetError> {
        let is_free = |port: u16| self.services.iter().all(|(_, service)| service.port != port);
        let wanted = protocol.borrow().port();
        let mut dynamic = (0..u16::MAX).map(|step| (seed as u16).wrapping_add(step) | FIRST_DYNAMIC_PORT);
        let port =
            if wanted == 0 { dynamic.find(|&port| is_free(port)) } else { is_free(wanted).then_some(wanted) };
        let port = port.ok_or(NetError::PortInUse(wanted))?;
        let mut service = Service { protocol, port, bindings: Vec::new(), not_before: Instant::ZERO };
        ports.iter_mut().for_each(|port| service.bind(port));
        self.services.insert(service);
        Ok(())
    }

    pub fn bind_all(&mut self, port: &mut Port) {
        self.services.iter_mut().for_each(|(_, service)| service.bind(port));
    }

    /// Says whether any datagram came or went.
    #[inline]
    pub fn poll(&mut self, ports: &mut [Port], tick: bool, now: Instant) -> bool {
        let mut wanted = tick || self.due.get().is_some_and(|due| now >= due);
        for port in &mut *ports {
            wanted |= core::mem::take(&mut port.has_datagrams);
        }
        wanted && self.exchange(ports, now)
    }

    #[cold]
    fn exchange(&mut self, ports: &mut [Port], now: Instant) -> bool {
        self.due.set(None);
        let mut worked = false;
        if has_address(ports) {
            for (_, service) in self.services.iter_mut() {
                for nic in 0..ports.len() {
                    service.unblock(&mut ports[nic], now);
                    while let Some(from) = service.receive(&mut ports[nic], now) {
                        worked = true;
                        service.send(ports, Some((from, nic)), now);
                    }
                }
                worked |= service.send(ports, None, now);
            }
        }
        worked
    }

    pub fn deadline(&self, ports: &[Port]) -> Option<Instant> {
        let each = self
            .services
            .iter()
            .map(|(_, service)| service.protocol.borrow().deadline().map(|due| due.max(service.not_before)));
        self.due.set(each.fold(None, earliest).filter(|_| has_address(ports)));
        self.due.get()
    }
}

fn has_address(ports: &[Port]) -> bool {
    ports.iter().any(|port| port.ingress.address.is_some())
}

impl Service {
    fn bind(&mut self, port: &mut Port) {
        let buffer =
            || PacketBuffer::new(vec![PacketMetadata::EMPTY; QUEUED_DATAGRAMS], vec![0; QUEUED_BYTES]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.bind(self.port).expect("the socket is new and the port is not 0");
        self.bindings.push(Binding { handle: port.sockets.add(socket), drained_at: Instant::ZERO });
    }

    fn socket<'a>(&self, port: &'a mut Port) -> &'a mut Socket<'static> {
        port.sockets.get_mut(self.bindings[port.id.index()].handle)
    }

    fn unblock(&mut self, port: &mut Port, now: Instant) {
        let (nic, socket) = (port.id.index(), self.socket(port));
        if socket.send_queue() != 0 {
            if now - self.bindings[nic].drained_at < STUCK_LIMIT {
                return;
            }
            socket.close();
            socket.bind(self.port).expect("the socket is closed and the port is not 0");
        }
        self.bindings[nic].drained_at = now;
    }

    /// Passes on one datagram, and returns its sender.
    fn receive(&self, port: &mut Port, now: Instant) -> Option<SocketAddrV4> {
        loop {
            let (datagram, meta) = self.socket(port).recv().ok()?;
            if let (IpAddress::Ipv4(from), Some(IpAddress::Ipv4(to))) =
                (meta.endpoint.addr, meta.local_address)
                && datagram.len() <= MAX_DATAGRAM_BYTES
            {
                let from = SocketAddrV4::new(from, meta.endpoint.port);
                self.protocol.borrow_mut().receive(datagram, from, to, now);
                return Some(from);
            }
        }
    }

    /// Queues what the service has to send. An answer to `asker` leaves by the NIC that it used.
    fn send(&mut self, ports: &mut [Port], asker: Option<(SocketAddrV4, usize)>, now: Instant) -> bool {
        let mut datagram = [0; MAX_DATAGRAM_BYTES];
        for count in 0..QUEUED_DATAGRAMS {
            // A ring of packets may waste up to one packet's room where it wraps.
            let has_room = |socket: &Socket<'_>| {
                socket.can_send() && socket.send_queue() + 2 * MAX_DATAGRAM_BYTES <= QUEUED_BYTES
            };
            if !ports.iter_mut().all(|port| has_room(self.socket(port))) {
                self.not_before = now + FULL_RETRY;
                return count != 0;
            }
            let Some((len, to)) = self.protocol.borrow_mut().transmit(&mut datagram, now) else {
                return count != 0;
            };
            let answered = asker.filter(|&(from, _)| from == to).map(|(_, nic)| nic);
            if let Some(nic) = answered.or_else(|| Port::route(ports, *to.ip()))
                && is_unicast(*to.ip())
                && self.socket(&mut ports[nic]).send_slice(&datagram[..len], to).is_ok()
            {
                ports[nic].due = Some(now);
            }
        }
        true
    }
}
