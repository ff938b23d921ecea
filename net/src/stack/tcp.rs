//! The table of TCP connections and servers, and the sharing out of socket memory.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::net::SocketAddrV4;
use core::time::Duration;

use cairn_block::{Instant, Mac};
use cairn_stream::{ConnectionId, Ends, MIN_BUFFER_BYTES, Shared, TcpServer};

use super::connection::{Connection, Phase};
use super::frame::Segment;
use super::port::Ingress;
use super::{FIRST_DYNAMIC_PORT, Port};
use crate::settings::is_unicast;
use crate::slab::Slab;
use crate::{NetError, NicId, ServerId, earliest};

const MAX_CONNECTIONS: usize = 1024;
/// For servers such as HTTP, together, so that they cannot crowd out the storage protocols.
const MAX_LIGHT_CONNECTIONS: usize = 48;
/// The least and the most for each direction of a connection that moves volume data.
const MIN_BULK_BYTES: usize = 32 << 10;
const MAX_BULK_BYTES: usize = 1 << 20;
/// An ACK waits this long for a reply to carry it, unless the segment was a large one.
const ACK_DELAY: Duration = Duration::from_millis(5);
const LARGE_SEGMENT_BYTES: usize = 8 << 10;
/// How long to leave a socket that wants to send but cannot, such as one with no route.
const STUCK_RETRY: Duration = Duration::from_millis(10);

/// The NIC, then the peer's address and both ports.
type Key = (NicId, u64);

#[inline]
fn key(nic: NicId, ends: &Ends) -> Key {
    let ports = u64::from(ends.peer.port()) << 16 | u64::from(ends.local.port());
    (nic, u64::from(ends.peer.ip().to_bits()) << 32 | ports)
}

struct Server {
    protocol: Shared<dyn TcpServer>,
    port: u16,
    bulk: bool,
}

pub struct Tcp {
    servers: Slab<Server>,
    connections: Slab<Connection>,
    by_key: BTreeMap<Key, usize>,
    /// The connections to visit on this turn.
    queue: VecDeque<usize>,
    ready: Vec<ConnectionId>,
    /// No connection is due before this.
    next_timer: Option<Instant>,
    /// Whether `queue` holds only connections that wait for room in a transmit ring.
    settled: bool,
    budget_bytes: usize,
    used_bytes: usize,
    next_port: u16,
}

impl Tcp {
    pub fn new(budget_bytes: usize, seed: u64) -> Self {
        Self {
            servers: Slab::default(),
            connections: Slab::default(),
            by_key: BTreeMap::new(),
            queue: VecDeque::new(),
            ready: Vec::new(),
            next_timer: None,
            settled: true,
            budget_bytes,
            used_bytes: 0,
            next_port: seed as u16,
        }
    }

    pub fn servers(&self) -> impl Iterator<Item = &Shared<dyn TcpServer>> {
        self.servers.iter().map(|(_, server)| &server.protocol)
    }

    pub fn usage(&self) -> (usize, usize) {
        (self.connections.len(), self.used_bytes)
    }

    fn listener(&self, port: u16) -> Option<ServerId> {
        self.servers.iter().find(|(_, server)| port != 0 && server.port == port).map(|(id, _)| ServerId(id))
    }

    pub fn add_server(&mut self, protocol: Shared<dyn TcpServer>) -> Result<ServerId, NetError> {
        let (port, bulk) = (protocol.borrow().port(), protocol.borrow().is_bulk());
        match self.listener(port) {
            Some(_) => Err(NetError::PortInUse(port)),
            None => Ok(ServerId(self.servers.insert(Server { protocol, port, bulk }))),
        }
    }

    pub fn remove_server(&mut self, id: ServerId, now: Instant) {
        let Some(server) = self.servers.remove(id.0) else { return };
        for (index, connection) in self.connections.iter_mut().filter(|(_, each)| each.server == id) {
            connection.release(ConnectionId(index as u16), &mut *server.protocol.borrow_mut(), now);
        }
        self.wake_where(|connection| connection.server == id, true);
    }

    /// Clients may outlast a pulled cable. Our own connections start afresh, perhaps on another NIC.
    pub fn link_changed(&mut self, nic: NicId, up: bool) {
        self.wake_where(|connection| connection.nic == nic && connection.outgoing, !up);
    }

    pub fn wake_all(&mut self, nic: NicId) {
        self.wake_where(|connection| connection.nic == nic, false);
    }

    fn wake_where(&mut self, wanted: impl Fn(&Connection) -> bool, abort: bool) {
        for (index, connection) in self.connections.iter_mut().filter(|(_, each)| wanted(each)) {
            if abort {
                connection.socket().abort();
            }
            enqueue(&mut self.queue, index, connection);
            self.settled = false;
        }
    }

    /// The buffer size for a new connection. Half of the budget is kept for connections of the
    /// least size, and each new one may take a third of what is left of the other half.
    fn buffer_bytes(&self, bulk: bool) -> Option<usize> {
        let free = self.budget_bytes.saturating_sub(self.used_bytes);
        if self.connections.len() >= MAX_CONNECTIONS || free < 2 * MIN_BULK_BYTES {
            return None;
        }
        if !bulk {
            let light = self.connections.iter().filter(|(_, each)| each.buffer_bytes < MIN_BULK_BYTES);
            return (light.count() < MAX_LIGHT_CONNECTIONS).then_some(MIN_BUFFER_BYTES);
        }
        let kept = (self.budget_bytes / 2).saturating_sub(self.connections.len() * 2 * MIN_BULK_BYTES);
        let each_way = free.saturating_sub(kept) / 3 / 2;
        Some(1 << each_way.clamp(MIN_BULK_BYTES, MAX_BULK_BYTES).ilog2())
    }

    fn open(
        &mut self,
        nic: NicId,
        ends: Ends,
        server: ServerId,
        outgoing: bool,
        now: Instant,
    ) -> Option<usize> {
        let bulk = self.servers.get(server.0)?.bulk;
        let bytes = self.buffer_bytes(bulk).or_else(|| {
            self.evict_half_open();
            // Clients must not be able to keep a remote member from reconnecting.
            self.buffer_bytes(bulk).or(outgoing.then_some(MIN_BULK_BYTES))
        })?;
        let create = |bytes| Connection::new(nic, ends, server, outgoing, bytes, now);
        let connection = create(bytes).or_else(|| create(bytes.min(MIN_BULK_BYTES)))?;
        self.used_bytes += 2 * connection.buffer_bytes;
        let index = self.connections.insert(connection);
        self.by_key.insert(key(nic, &ends), index);
        Some(index)
    }

    /// Forgets the oldest client that has not finished its handshake.
    fn evict_half_open(&mut self) {
        let half_open = self.connections.iter().filter_map(|(index, each)| match each.phase {
            Phase::Opening { limit } if !each.outgoing && !each.queued => Some((limit, index)),
            _ => None,
        });
        if let Some((_, index)) = half_open.min() {
            self.forget(index);
        }
    }

    /// The connection must not be in the queue.
    fn forget(&mut self, index: usize) {
        if let Some(connection) = self.connections.remove(index) {
            self.by_key.remove(&key(connection.nic, &connection.ends));
            self.used_bytes -= 2 * connection.buffer_bytes;
        }
    }

    pub fn connect(
        &mut self,
        ports: &mut [Port],
        server: ServerId,
        to: SocketAddrV4,
        now: Instant,
    ) -> Result<ConnectionId, NetError> {
        let no_route = NetError::NoRoute(*to.ip());
        let route = Port::route(ports, *to.ip()).filter(|_| is_unicast(*to.ip()) && to.port() != 0);
        let ingress = &mut ports[route.ok_or(no_route.clone())?].ingress;
        let own = ingress.address.ok_or(no_route)?.address;
        let ends = loop {
            self.next_port = self.next_port.wrapping_add(1) | FIRST_DYNAMIC_PORT;
            let ends =
                Ends { local: SocketAddrV4::new(own, self.next_port), peer: to, peer_mac: Mac::default() };
            if !self.by_key.contains_key(&key(ingress.nic, &ends)) {
                break ends;
            }
        };
        let index = self.open(ingress.nic, ends, server, true, now).ok_or(NetError::NoMemory)?;
        let connection = &mut self.connections[index];
        let connected = connection.socket().connect(ingress.interface.context(), to, ends.local);
        connected.expect("the socket is new and both ends are whole");
        enqueue(&mut self.queue, index, connection);
        self.settled = false;
        Ok(ConnectionId(index as u16))
    }

    #[inline]
    pub(super) fn handle_segment(
        &mut self,
        ingress: &mut Ingress,
        segment: &Segment,
        frame: &[u8],
        now: Instant,
    ) {
        let ends = &segment.ends;
        if !ingress.has_address(*ends.local.ip()) {
            return;
        }
        let known = self.by_key.get(&key(ingress.nic, ends)).copied();
        let Some(index) = known.or_else(|| self.accept(ingress, segment, now)) else {
            return ingress.refuse(frame, now);
        };
        let connection = &mut self.connections[index];
        // smoltcp counts segments, not bytes, so it would delay the ACK of 64 KiB received as one.
        let delay = if segment.payload_bytes >= LARGE_SEGMENT_BYTES { Duration::ZERO } else { ACK_DELAY };
        connection.socket().set_ack_delay(Some(delay.into()));
        ingress.deliver(frame, &mut connection.sockets, now);
        enqueue(&mut self.queue, index, connection);
    }

    #[cold]
    fn accept(&mut self, ingress: &mut Ingress, segment: &Segment, now: Instant) -> Option<usize> {
        let ends = segment.ends;
        // Even a refusal needs the peer's MAC.
        ingress.learn((ends.peer_mac, *ends.peer.ip()), now);
        let server = self.listener(ends.local.port()).filter(|_| segment.opens)?;
        let index = self.open(ingress.nic, ends, server, false, now)?;
        self.connections[index].socket().listen(ends.local).expect("the socket is new and the port is not 0");
        Some(index)
    }

    /// Asks each server which connections it wants, and says whether any did work.
    #[inline]
    pub fn poll_servers(&mut self, now: Instant) -> bool {
        let mut worked = false;
        for (_, server) in self.servers.iter() {
            worked |= server.protocol.borrow_mut().poll(now, &mut self.ready);
        }
        while let Some(id) = self.ready.pop() {
            if let Some(connection) = self.connections.get_mut(id.index()) {
                enqueue(&mut self.queue, id.index(), connection);
            }
        }
        worked
    }

    /// Visits each connection that has something to do, and says whether any made progress.
    #[inline]
    pub fn service(&mut self, ports: &mut [Port], now: Instant) -> bool {
        if self.next_timer.is_some_and(|due| now >= due) {
            self.wake_due(now);
        }
        let mut worked = false;
        // Whoever fills a ring goes to the back, behind those who then found it full.
        let mut fillers = 0;
        for _ in 0..self.queue.len() {
            let Some(index) = self.queue.pop_front() else { break };
            let port = &mut ports[self.connections[index].nic.index()];
            let (was_full, waiting) = (port.wire.is_full(), self.queue.len());
            worked |= self.visit(index, port, now);
            fillers += usize::from(!was_full && self.queue.len() > waiting);
        }
        self.queue.rotate_left(fillers);
        self.settled = true;
        worked
    }

    fn wake_due(&mut self, now: Instant) {
        self.next_timer = None;
        for (index, connection) in self.connections.iter_mut() {
            match connection.due {
                Some(due) if now >= due => enqueue(&mut self.queue, index, connection),
                due => self.next_timer = earliest(self.next_timer, due),
            }
        }
    }

    #[inline]
    fn visit(&mut self, index: usize, port: &mut Port, now: Instant) -> bool {
        let (id, connection) = (ConnectionId(index as u16), &mut self.connections[index]);
        connection.queued = false;
        let mut server = match connection.phase {
            Phase::Closing { .. } => None,
            _ => Some(self.servers[connection.server.0].protocol.borrow_mut()),
        };
        let served = server.as_mut().is_some_and(|server| connection.serve(id, &mut **server, now));
        let sent_before = port.wire.counters.sent_frames;
        connection.transmit(port, now);
        if connection.is_over() {
            server.into_iter().for_each(|mut server| connection.release(id, &mut *server, now));
            self.forget(index);
            return true;
        }
        if connection.due.is_some_and(|due| now >= due) {
            connection.due = Some(now + STUCK_RETRY);
            if port.wire.is_full() {
                enqueue(&mut self.queue, index, connection);
            }
        }
        self.next_timer = earliest(self.next_timer, connection.due);
        served || port.wire.counters.sent_frames != sent_before
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = if self.settled { self.next_timer } else { Some(Instant::ZERO) };
        self.servers().map(|server| server.borrow().deadline()).fold(own, earliest)
    }
}

#[inline]
fn enqueue(queue: &mut VecDeque<usize>, index: usize, connection: &mut Connection) {
    if !core::mem::replace(&mut connection.queued, true) {
        queue.push_back(index);
    }
}
