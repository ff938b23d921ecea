//! The one owner of the NICs, connections and protocols.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::net::SocketAddrV4;
use core::time::Duration;

use cairn_block::{BufPool, Disk, Export, Instant, Nic};
use cairn_stream::{Client, ConnectionId, Counters, Shared, TcpServer, UdpService};

use crate::aoe::{self, AoeServer};
use crate::event::Events;
use crate::remote::Remotes;
use crate::stack::{Port, Tcp, Udp};
use crate::{
    Addressing, Event, NbdServer, NetError, NicId, NicSettings, NicStatus, Remote, RemoteStatus, earliest,
};

const MAX_NICS: usize = 16;
/// How often links and services are looked at while the machine is awake.
const TICK: Duration = Duration::from_millis(100);
/// How much later a tick may be if nothing else wakes the machine.
const IDLE_SLACK: Duration = Duration::from_millis(400);
/// How soon to look again at a full transmit ring, in case the NIC raises no interrupt for it.
const RING_RETRY: Duration = Duration::from_micros(500);

pub struct NetworkConfig {
    /// Where the data of reads and writes lives.
    pub pool: BufPool,
    /// The most heap that TCP buffers may take. A connection needs at least 64 KiB.
    pub socket_bytes: usize,
    /// Entropy for sequence numbers, ports and tags.
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServerId(pub(crate) usize);

/// Call [`poll`](Self::poll) on each turn of the main loop. Once it and everything else report no
/// work, the machine may sleep until an interrupt or the [`deadline`](Self::deadline).
///
/// NBD and AoE are built in. Other protocols are added as servers and services.
pub struct Network {
    ports: Vec<Port>,
    tcp: Tcp,
    udp: Udp,
    aoe: AoeServer,
    remotes: Remotes,
    exports: Vec<Export>,
    events: Events,
    seed: u64,
    next_tick: Instant,
    last_poll: Instant,
    /// A setting changed, so the next `poll` has something to do.
    changed: bool,
}

impl Network {
    pub fn new(config: NetworkConfig) -> Self {
        let mut tcp = Tcp::new(config.socket_bytes, config.seed);
        tcp.add_server(Rc::new(RefCell::new(NbdServer::new(config.pool.clone()))))
            .expect("no port is in use yet");
        Self {
            ports: Vec::new(),
            tcp,
            udp: Udp::default(),
            aoe: AoeServer::new(config.pool),
            remotes: Remotes::new(config.seed),
            exports: Vec::new(),
            events: Events::default(),
            seed: config.seed,
            next_tick: Instant::ZERO,
            last_poll: Instant::ZERO,
            changed: false,
        }
    }

    /// The NIC starts with the default settings, which ask for a DHCP lease at the next `poll`.
    pub fn add_nic(&mut self, nic: Box<dyn Nic>, now: Instant) -> Result<NicId, NetError> {
        if self.ports.len() == MAX_NICS {
            return Err(NetError::TooManyNics(MAX_NICS));
        }
        let id = NicId(self.ports.len() as u8);
        let mut port = Port::new(id, nic, self.seed.rotate_left(id.0.into()), now)?;
        self.udp.bind_all(&mut port);
        self.ports.push(port);
        self.links_changed();
        Ok(id)
    }

    /// Finds a NIC by a name such as `eth0`, in any letter case.
    pub fn find_nic(&self, name: &str) -> Option<NicId> {
        self.ports.iter().map(|port| port.id).find(|id| id.to_string().eq_ignore_ascii_case(name))
    }

    pub fn nics(&self) -> Vec<NicStatus> {
        self.ports.iter().map(Port::status).collect()
    }

    /// Says whether [`configure`](Self::configure) would accept `settings`.
    pub fn check_settings(&self, nic: NicId, settings: &NicSettings) -> Result<(), NetError> {
        settings.check(self.ports.get(nic.index()).ok_or(NetError::NoSuchNic)?.max_mtu())?;
        let Addressing::Static(cidr) = settings.addressing else { return Ok(()) };
        let holds_it = |port: &&Port| {
            port.id != nic
                && matches!(port.settings.addressing, Addressing::Static(held) if held.address == cidr.address)
        };
        match self.ports.iter().find(holds_it) {
            Some(port) => Err(NetError::AddressInUse { nic: port.id, address: cidr.address }),
            None => Ok(()),
        }
    }

    /// Applies `settings` at once. Connections last as long as their address does.
    pub fn configure(&mut self, nic: NicId, settings: NicSettings, now: Instant) -> Result<(), NetError> {
        self.check_settings(nic, &settings)?;
        self.ports[nic.index()].configure(settings, now, &mut self.events);
        self.links_changed();
        Ok(())
    }

    /// Replaces the exports of every protocol. Clients that may no longer use theirs are dropped.
    pub fn set_exports(&mut self, exports: &[Export]) {
        self.exports = exports.to_vec();
        self.tcp.servers().for_each(|server| server.borrow_mut().set_exports(exports));
        self.aoe.set_exports(exports);
        self.changed = true;
    }

    /// Listens on the server's port. One whose port is 0 has only outgoing connections.
    pub fn add_server(&mut self, server: Shared<dyn TcpServer>) -> Result<ServerId, NetError> {
        let id = self.tcp.add_server(server.clone())?;
        server.borrow_mut().set_exports(&self.exports);
        Ok(id)
    }

    /// Stops listening and resets the server's connections.
    pub fn remove_server(&mut self, server: ServerId, now: Instant) {
        self.tcp.remove_server(server, now);
    }

    /// Opens a connection for `server`, which gets `accept` once it is established, and `closed`
    /// when it ends or if it cannot be made. A peer that is silent for 10 s is given up.
    pub fn connect(
        &mut self,
        server: ServerId,
        to: SocketAddrV4,
        now: Instant,
    ) -> Result<ConnectionId, NetError> {
        self.tcp.connect(&mut self.ports, server, to, now)
    }

    pub fn add_service(&mut self, service: Shared<dyn UdpService>) -> Result<(), NetError> {
        self.udp.add(service, &mut self.ports, self.seed)
    }

    /// Starts connecting in the background, and keeps doing so whenever the link is lost.
    pub fn add_remote(&mut self, remote: Remote) -> Result<(), NetError> {
        self.changed = true;
        self.remotes.add(remote, &mut self.tcp)
    }

    /// Its disk, if it has one, becomes gone.
    pub fn remove_remote(&mut self, remote: &Remote, now: Instant) -> Result<(), NetError> {
        self.changed = true;
        self.remotes.remove(remote, &mut self.tcp, now)
    }

    pub fn remotes(&self) -> Vec<RemoteStatus> {
        self.remotes.status()
    }

    /// The next disk that a remote has yielded. Each reconnection yields a new one.
    pub fn take_disk(&mut self) -> Option<Box<dyn Disk>> {
        self.remotes.take_disk()
    }

    pub fn take_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    pub fn clients(&self) -> Vec<Client> {
        let mut clients = Vec::new();
        self.tcp.servers().for_each(|server| server.borrow().clients(&mut clients));
        self.aoe.clients(self.last_poll, &mut clients);
        clients
    }

    /// What each protocol has served since the start.
    pub fn totals(&self) -> Vec<(&'static str, Counters)> {
        let over_tcp = self.tcp.servers().filter_map(|server| server.borrow().totals());
        over_tcp.chain([("aoe", self.aoe.totals())]).collect()
    }

    /// The number of TCP connections, and the memory that their buffers take.
    pub fn socket_usage(&self) -> (usize, usize) {
        self.tcp.usage()
    }

    /// Does a bounded amount of work, and says whether there was any.
    pub fn poll(&mut self, now: Instant) -> bool {
        self.last_poll = now;
        let mut worked = core::mem::take(&mut self.changed);
        let tick = now >= self.next_tick;
        if tick {
            self.next_tick = now + TICK;
            self.watch_links();
        }
        // Servers come first, so that connections which have waited are served before new input.
        worked |= self.tcp.poll_servers(now);
        for port in &mut self.ports {
            let nic = port.id;
            worked |= port.receive(&mut self.tcp, now, &mut self.events, &mut |frame, events| {
                if aoe::is_response(frame) {
                    self.remotes.handle_frame(nic, frame, now);
                }
                self.aoe.handle_frame(nic, frame, now, events);
            });
        }
        worked |= self.udp.poll(&mut self.ports, tick, now);
        worked |= self.aoe.poll(now, &mut self.events);
        for port in &mut self.ports {
            worked |= port.maintain(&mut self.tcp, now, &mut self.events);
            worked |= self.aoe.transmit(port.id, &mut port.wire, now);
        }
        worked |= self.tcp.service(&mut self.ports, now);
        worked |= self.remotes.poll(&mut self.tcp, &mut self.ports, now, &mut self.events);
        for port in &mut self.ports {
            port.wire.kick(now);
        }
        worked
    }

    /// When `poll` must next be called even if no interrupt comes.
    pub fn deadline(&self) -> Option<Instant> {
        if self.changed {
            return Some(Instant::ZERO);
        }
        let rings = self.ports.iter().any(|port| port.wire.was_full()).then(|| self.last_poll + RING_RETRY);
        let ticks = (!self.ports.is_empty()).then(|| self.next_tick + IDLE_SLACK);
        [
            self.tcp.deadline(),
            self.udp.deadline(&self.ports),
            self.aoe.deadline(),
            self.remotes.deadline(rings.is_some()),
            rings,
        ]
        .into_iter()
        .chain(self.ports.iter().map(Port::deadline))
        .fold(ticks, earliest)
    }

    fn watch_links(&mut self) {
        let mut changed = false;
        for port in &mut self.ports {
            if port.watch_link(&mut self.events) {
                changed = true;
                self.tcp.link_changed(port.id, port.wire.link_up);
            }
        }
        if changed {
            self.links_changed();
        }
    }

    fn links_changed(&mut self) {
        let links: Vec<aoe::Link> = self.ports.iter().map(Port::aoe_link).collect();
        self.aoe.set_links(&links);
        self.remotes.set_links(&links);
        self.changed = true;
    }
}
