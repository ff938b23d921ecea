use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{Instant, Protocol};
use cairn_net::{Addressing, Event, NetError, NicId, NicSettings, ServerId};
use cairn_sim::{MemoryVolume, Rng, seeds};
use cairn_stream::{ConnectionId, Ends, Flow, Shared, Stream, TcpServer, UdpService};
use smoltcp::wire::{Ipv4Packet, TcpPacket};

use crate::lan::Lan;
use crate::nbd_client::{READ, opening, request};

/// What the server sends before the data of a first simple read.
const PRELUDE_BYTES: usize = 18 + 32 + 34 + 20 + 16;

/// Sends the same bytes on each of its connections, and keeps what comes back.
#[derive(Default)]
struct Caller {
    script: Vec<u8>,
    stalled: bool,
    heard: BTreeMap<ConnectionId, Vec<u8>>,
    unsent: Vec<ConnectionId>,
    closed: usize,
    wake: bool,
}

impl TcpServer for Caller {
    fn port(&self) -> u16 {
        0
    }

    fn accept(&mut self, id: ConnectionId, _: Ends, _: Instant) -> bool {
        self.unsent.push(id);
        self.heard.insert(id, Vec::new());
        true
    }

    fn serve(&mut self, id: ConnectionId, stream: &mut dyn Stream, _: Instant) -> Flow {
        if self.unsent.pop_if(|unsent| *unsent == id).is_some() {
            assert_eq!(stream.write(&self.script), self.script.len());
        }
        let mut bytes = vec![0; if self.stalled { 0 } else { stream.readable() }];
        stream.read(&mut bytes);
        self.heard.get_mut(&id).unwrap().extend(bytes);
        Flow::Open
    }

    fn closed(&mut self, _: ConnectionId, _: Instant) {
        self.closed += 1;
    }

    fn poll(&mut self, _: Instant, ready: &mut Vec<ConnectionId>) -> bool {
        if std::mem::take(&mut self.wake) {
            ready.extend(self.heard.keys());
        }
        false
    }
}

/// Host 0 exports a volume over NBD.
fn server(seed: u64, nics: usize) -> (Lan, Rc<MemoryVolume>) {
    let mut lan = Lan::new(seed);
    lan.host(nics, 1500);
    let volume = lan.volume(1 << 20);
    lan.hosts[0].net.set_exports(&[volume.export("v", Protocol::Nbd)]);
    (lan, volume)
}

/// Opens `count` connections at once, each of which asks for the first `len` bytes.
fn call(lan: &mut Lan, host: usize, to: &str, count: usize, len: usize) -> (Shared<Caller>, ServerId) {
    let script = [opening("v", false), request(READ, 0, 1, 0, len)].concat();
    let caller = Rc::new(RefCell::new(Caller { script, ..Caller::default() }));
    let net = &mut lan.hosts[host].net;
    let id = net.add_server(caller.clone()).unwrap();
    for _ in 0..count {
        net.connect(id, to.parse().unwrap(), lan.now).unwrap();
    }
    (caller, id)
}

fn served(caller: &Shared<Caller>, volume: &MemoryVolume, len: usize) -> usize {
    let (caller, bytes) = (caller.borrow(), volume.bytes.borrow());
    caller
        .heard
        .values()
        .filter(|heard| heard.len() == PRELUDE_BYTES + len && heard.ends_with(&bytes[..len]))
        .count()
}

#[test]
fn connections_that_open_at_once_are_served_within_the_budget() {
    let (mut lan, volume) = server(0, 1);
    let callers: Vec<_> = (0..4)
        .map(|_| {
            let host = lan.host(1, 1500);
            (host, call(&mut lan, host, "10.0.0.1:10809", 40, 65536))
        })
        .collect();
    lan.run(Duration::from_millis(900));
    let count: usize = callers.iter().map(|(_, (caller, _))| served(caller, &volume, 65536)).sum();
    let refused: usize = callers.iter().map(|(_, (caller, _))| caller.borrow().closed).sum();
    assert!(count >= 128 && count + refused == 160, "{count} served, {refused} refused");
    assert_eq!(lan.hosts[0].net.clients().len(), count);
    assert!(lan.hosts[0].net.socket_usage().1 <= 16 << 20);
    callers.iter().for_each(|&(host, (_, id))| lan.hosts[host].net.remove_server(id, lan.now));
    lan.until(100, |lan| (lan.hosts[0].net.socket_usage() == (0, 0)).then_some(()));
}

#[test]
fn a_dead_peer_is_reaped_but_an_idle_or_stalled_one_is_not() {
    let (mut lan, volume) = server(0, 1);
    let [dead, idle, stalled] = [(); 3].map(|()| lan.host(1, 1500));
    let callers = [dead, idle, stalled].map(|host| call(&mut lan, host, "10.0.0.1:10809", 1, 1 << 20).0);
    callers[2].borrow_mut().stalled = true;
    lan.run(Duration::from_secs(1));
    lan.hosts[dead].plugs[0].deaf.set(true);
    lan.run(Duration::from_secs(80));
    assert_eq!(lan.hosts[0].net.clients().len(), 2);
    lan.run(Duration::from_secs(600));
    callers[2].borrow_mut().stalled = false;
    callers[2].borrow_mut().wake = true;
    lan.until(2, |_| (served(&callers[2], &volume, 1 << 20) == 1).then_some(()));
    assert_eq!(lan.hosts[0].net.clients().len(), 2);
}

#[test]
fn an_idle_machine_seldom_wakes() {
    let (mut lan, _volume) = server(0, 2);
    // DHCP goes on asking, and one NIC has no cable.
    lan.hosts[0].net.configure(NicId(0), NicSettings::default(), lan.now).unwrap();
    lan.hosts[0].net.configure(NicId(1), NicSettings::default(), lan.now).unwrap();
    lan.hosts[0].plugs[1].unplugged.set(true);
    lan.run(Duration::from_secs(100));
    assert!(lan.polls < 500, "{}", lan.polls);
}

#[test]
fn each_nic_serves_at_its_own_address_and_clients_outlast_a_pulled_cable() {
    let (mut lan, volume) = server(0, 2);
    let host = lan.host(2, 1500);
    let callers = ["10.0.0.1:10809", "10.0.1.1:10809"].map(|to| call(&mut lan, host, to, 1, 1 << 20).0);
    lan.until(1, |lan| (lan.hosts[0].net.clients().len() == 2).then_some(()));
    lan.hosts[0].events.clear();
    for unplugged in [true, false] {
        lan.hosts[0].plugs[1].unplugged.set(unplugged);
        lan.run(Duration::from_secs(if unplugged { 3 } else { 10 }));
        assert_eq!(
            callers.each_ref().map(|caller| served(caller, &volume, 1 << 20)),
            [1, (!unplugged).into()]
        );
    }
    assert_eq!(lan.hosts[0].events, [false, true].map(|up| Event::Link { nic: NicId(1), up }));

    let settings = lan.hosts[0].net.nics()[0].settings;
    lan.hosts[0].net.configure(NicId(0), NicSettings { mtu: 9000, ..settings }, lan.now).unwrap();
    lan.hosts[0].net.configure(NicId(1), NicSettings::default(), lan.now).unwrap();
    lan.run(Duration::from_secs(1));
    let peers: Vec<_> = lan.hosts[0].net.clients().into_iter().map(|client| client.peer).collect();
    assert!(peers.len() == 1 && peers[0].starts_with("10.0.0.2:"), "{peers:?}");
}

#[test]
fn bad_settings_are_refused_and_a_clash_is_reported() {
    let (mut lan, _volume) = server(0, 2);
    let settings = |cidr: &str, gateway: Option<&str>, mtu| NicSettings {
        addressing: Addressing::Static(cidr.parse().unwrap()),
        gateway: gateway.map(|gateway| gateway.parse().unwrap()),
        mtu,
    };
    let before = lan.hosts[0].net.nics();
    for bad in [
        settings("10.0.0.0/24", None, 1500),
        settings("10.0.0.255/24", None, 1500),
        settings("224.0.0.1/24", None, 1500),
        settings("10.0.0.5/0", None, 1500),
        settings("10.0.1.1/24", None, 1500),
        settings("10.0.0.5/24", Some("10.9.0.1"), 1500),
        settings("10.0.0.5/24", None, 9001),
        settings("10.0.0.5/24", None, 0),
    ] {
        assert!(lan.hosts[0].net.configure(NicId(0), bad, lan.now).is_err(), "{bad:?}");
    }
    assert_eq!(
        lan.hosts[0].net.configure(NicId(2), NicSettings::default(), lan.now),
        Err(NetError::NoSuchNic)
    );
    assert_eq!(lan.hosts[0].net.nics(), before);

    lan.run(Duration::from_secs(1));
    let host = lan.host(1, 1500);
    lan.hosts[host].net.configure(NicId(0), settings("10.0.0.1/24", None, 1500), lan.now).unwrap();
    lan.run(Duration::from_secs(1));
    for host in &lan.hosts {
        assert!(host.events.iter().any(|event| matches!(event, Event::AddressClash { .. })));
    }
}

/// Sends what is queued, and answers each `ping`.
#[derive(Default)]
struct Datagrams {
    port: u16,
    queued: Vec<(&'static [u8], SocketAddrV4)>,
    heard: Vec<Vec<u8>>,
}

impl UdpService for Datagrams {
    fn port(&self) -> u16 {
        self.port
    }

    fn receive(&mut self, datagram: &[u8], from: SocketAddrV4, _: Ipv4Addr, _: Instant) {
        self.heard.push(datagram.to_vec());
        self.queued.extend((datagram == b"ping").then_some((&b"pong"[..], from)));
    }

    fn transmit(&mut self, out: &mut [u8], _: Instant) -> Option<(usize, SocketAddrV4)> {
        let (bytes, to) = self.queued.pop()?;
        out[..bytes.len()].copy_from_slice(bytes);
        Some((bytes.len(), to))
    }

    fn deadline(&self) -> Option<Instant> {
        (!self.queued.is_empty()).then_some(Instant::ZERO)
    }
}

#[test]
fn udp_is_answered_on_each_nic_and_recovers_from_a_missing_host() {
    let (mut lan, _volume) = server(0, 2);
    let host = lan.host(2, 1500);
    let [echo, asker] = [7, 0].map(|port| Rc::new(RefCell::new(Datagrams { port, ..Datagrams::default() })));
    lan.hosts[0].net.add_service(echo.clone()).unwrap();
    assert_eq!(lan.hosts[0].net.add_service(echo), Err(NetError::PortInUse(7)));
    lan.hosts[host].net.add_service(asker.clone()).unwrap();
    for to in ["10.0.0.99:7", "10.0.0.1:7", "10.0.1.1:7", "192.0.2.1:7"] {
        asker.borrow_mut().queued.push((b"ping", to.parse().unwrap()));
        lan.run(Duration::from_secs(7));
    }
    assert_eq!(asker.borrow().heard, [b"pong"; 2]);
}

#[test]
fn after_mangled_packets_and_half_open_connections_the_next_client_is_served() {
    seeds(10, |seed| {
        let ((mut lan, volume), mut rng) = (server(seed, 1), Rng::new(seed));
        let (host, plug) = (lan.host(1, 1500), lan.hosts[0].plugs[0].clone());
        let (_caller, id) = call(&mut lan, host, "10.0.0.1:10809", 2, 65536);
        let mut samples = Vec::new();
        for _ in 0..40 {
            lan.run(Duration::from_micros(1));
            samples.extend(lan.hosts[host].plugs[0].ring.borrow().iter().map(|(frame, _)| frame.clone()));
        }
        for _ in 0..3000 {
            let mut frame = rng.pick(&samples);
            for _ in 0..=rng.below(3) {
                let at = rng.below(frame.len().min(66));
                match rng.below(10) {
                    0 => frame.truncate(at + 1),
                    1 => frame[at] = rng.pick(&[0, 1, 17, 0x80, 0xff]),
                    _ => frame[at] ^= 1 << rng.below(8),
                }
            }
            // With good checksums, the damage gets past the first tests.
            if let Some(Ok(mut ip)) = frame.get_mut(14..).map(Ipv4Packet::new_checked) {
                ip.fill_checksum();
            }
            plug.inbox.borrow_mut().push_back((frame, true));
            lan.run(Duration::from_micros(rng.range(0..100)));
        }
        let syn = samples.iter().find(|frame| frame.len() > 54 && frame[23] == 6 && frame[47] == 2).unwrap();
        lan.hosts[host].plugs[0].deaf.set(true);
        for port in 1..600 {
            let mut frame = syn.clone();
            TcpPacket::new_unchecked(&mut frame[34..]).set_src_port(port);
            plug.inbox.borrow_mut().push_back((frame, true));
        }
        lan.run(Duration::from_millis(10));
        lan.hosts[host].net.remove_server(id, lan.now);
        let next = lan.host(1, 1500);
        let (caller, _) = call(&mut lan, next, "10.0.0.1:10809", 1, 65536);
        lan.until(3, |_| (served(&caller, &volume, 65536) == 1).then_some(()));
    });
}
