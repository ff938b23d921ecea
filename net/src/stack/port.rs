//! One NIC with its smoltcp interface, its address and its DHCP client.

use alloc::boxed::Box;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::net::Ipv4Addr;
use core::time::Duration;

use cairn_block::{Instant, Mac, Nic};
use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::socket::dhcpv4;
use smoltcp::wire::{ArpOperation, DhcpOption, EthernetAddress, IpCidr};

use super::device::{Backlog, Inbound, Outbound, Wire};
use super::frame::{self, Kind};
use super::{Tcp, from_smoltcp, to_smoltcp};
use crate::event::Events;
use crate::settings::is_unicast;
use crate::{Addressing, Cidr, Event, NetError, NicId, NicSettings, NicStatus, aoe};

/// Bounds on what one turn takes from one NIC, so that disks and console get their share.
const FRAMES_PER_TURN: usize = 256;
const BYTES_PER_TURN: u64 = 512 << 10;
const DHCP_RETRY: smoltcp::time::Duration = smoltcp::time::Duration::from_secs(2);
const DHCP_HOST_NAME: &[DhcpOption<'static>] = &[DhcpOption { kind: 12, data: b"cairn" }];
const CLASH_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The part of a port that handles a received frame, while the NIC itself is borrowed.
pub struct Ingress {
    pub nic: NicId,
    pub mac: Mac,
    pub address: Option<Cidr>,
    pub interface: Interface,
    backlog: Backlog,
}

impl Ingress {
    #[inline]
    pub fn deliver(&mut self, frame: &[u8], sockets: &mut SocketSet<'_>, now: Instant) {
        let mut device = Inbound { frame, backlog: &mut self.backlog };
        self.interface.poll_ingress_single(to_smoltcp(now), &mut device, sockets);
    }

    /// Delivers a frame that has no socket, so that a segment is answered with a reset.
    pub fn refuse(&mut self, frame: &[u8], now: Instant) {
        self.deliver(frame, &mut SocketSet::new(Vec::new()), now);
    }

    /// Learns a neighbour from its SYN. smoltcp sends one ARP request a second in all, so after our
    /// reboot it would let returning clients in at that rate.
    pub fn learn(&mut self, neighbour: (Mac, Ipv4Addr), now: Instant) {
        if let Some(own) = self.address {
            self.refuse(&frame::arp(ArpOperation::Reply, neighbour, (self.mac, own.address)), now);
        }
    }

    /// A gratuitous ARP request: neighbours update their caches, and a rival learns of the clash.
    fn announce(&mut self) {
        if let Some(Cidr { address, .. }) = self.address {
            let frame = frame::arp(ArpOperation::Request, (self.mac, address), (Mac::BROADCAST, address));
            self.backlog.push(frame.to_vec());
        }
    }

    pub fn has_address(&self, address: Ipv4Addr) -> bool {
        self.address.is_some_and(|own| own.address == address)
    }
}

pub struct Port {
    pub id: NicId,
    pub wire: Wire,
    pub settings: NicSettings,
    pub(super) ingress: Ingress,
    /// The DHCP client and the UDP sockets.
    pub(super) sockets: SocketSet<'static>,
    /// When `sockets` next need attention.
    pub(super) due: Option<Instant>,
    /// A frame has gone to `sockets` since the services last looked.
    pub(super) has_datagrams: bool,
    dhcp: Option<SocketHandle>,
    lease: Option<(Cidr, Option<Ipv4Addr>)>,
    gateway: Option<Ipv4Addr>,
    /// The connections have not yet been told that the address changed.
    readdressed: bool,
    next_clash_warning: Instant,
    seed: u64,
}

fn new_interface(wire: &mut Wire, mtu: u16, seed: u64, now: Instant) -> Interface {
    wire.set_mtu(mtu);
    let mut config = Config::new(EthernetAddress(wire.info.mac.0).into());
    config.random_seed = seed ^ now.as_micros();
    Interface::new(config, &mut Outbound { wire, tcp: false }, to_smoltcp(now))
}

impl Port {
    pub fn new(id: NicId, nic: Box<dyn Nic>, seed: u64, now: Instant) -> Result<Self, NetError> {
        let mut wire = Wire::new(nic);
        let mac = wire.info.mac;
        if !EthernetAddress(mac.0).is_unicast() {
            return Err(NetError::MulticastMac);
        }
        let mut settings = NicSettings::default();
        settings.mtu = settings.mtu.min(wire.info.max_mtu);
        // Machines that boot alike may have the same seed, but must not share DHCP transactions.
        let seed = mac.0.iter().fold(seed, |seed, &byte| seed.rotate_left(8) ^ u64::from(byte));
        let interface = new_interface(&mut wire, settings.mtu, seed, now);
        let mut port = Self {
            id,
            wire,
            settings,
            ingress: Ingress { nic: id, mac, address: None, interface, backlog: Backlog::default() },
            sockets: SocketSet::new(Vec::new()),
            due: None,
            has_datagrams: false,
            dhcp: None,
            lease: None,
            gateway: None,
            readdressed: false,
            next_clash_warning: Instant::ZERO,
            seed,
        };
        port.restart_dhcp();
        Ok(port)
    }

    pub fn max_mtu(&self) -> u16 {
        self.wire.info.max_mtu
    }

    pub fn status(&self) -> NicStatus {
        NicStatus {
            id: self.id,
            name: self.id.to_string(),
            info: self.wire.info.clone(),
            link_up: self.wire.link_up,
            settings: self.settings,
            address: self.ingress.address,
            gateway: self.gateway,
            counters: self.wire.counters,
        }
    }

    pub fn aoe_link(&self) -> aoe::Link {
        aoe::Link { mac: self.ingress.mac, mtu: self.settings.mtu, up: self.wire.link_up }
    }

    /// The port through which to reach `to`: one on its network, or else one with a gateway.
    pub(super) fn route(ports: &[Self], to: Ipv4Addr) -> Option<usize> {
        let network = |port: &Self| port.ingress.address.filter(|_| port.wire.link_up);
        let direct = ports.iter().position(|port| network(port).is_some_and(|own| own.contains(to)));
        direct.or_else(|| ports.iter().position(|port| network(port).is_some() && port.gateway.is_some()))
    }

    pub fn configure(&mut self, settings: NicSettings, now: Instant, events: &mut Events) {
        let old = core::mem::replace(&mut self.settings, settings);
        if settings.mtu != old.mtu {
            // An interface fixes its MTU when it is made. Sockets carry over to the new one.
            self.ingress.interface = new_interface(&mut self.wire, settings.mtu, self.seed, now);
            self.install_address();
        }
        if settings.addressing != old.addressing {
            self.lease = None;
            self.restart_dhcp();
        }
        self.update_address(events);
    }

    /// Looks for a DHCP server afresh, or stops if the settings want none. A lease that is held
    /// stays in use meanwhile: after a power cut the server may come back later than the switch.
    fn restart_dhcp(&mut self) {
        if let Some(handle) = self.dhcp.take() {
            self.sockets.remove(handle);
        }
        if self.settings.addressing == Addressing::Dhcp {
            let mut socket = dhcpv4::Socket::new();
            let mut retry = socket.get_retry_config();
            (retry.discover_timeout, retry.initial_request_timeout) = (DHCP_RETRY, DHCP_RETRY);
            socket.set_retry_config(retry);
            socket.set_outgoing_options(DHCP_HOST_NAME);
            // A new socket starts by reporting that it has no lease.
            socket.poll();
            self.dhcp = Some(self.sockets.add(socket));
        }
        self.due = Some(Instant::ZERO);
    }

    fn update_address(&mut self, events: &mut Events) {
        let (address, router) = match (self.settings.addressing, self.lease) {
            (Addressing::Static(address), _) => (Some(address), None),
            (Addressing::Dhcp, Some((address, router))) => (Some(address), router),
            _ => (None, None),
        };
        let gateway = address.and(self.settings.gateway.or(router));
        if (address, gateway) == (self.ingress.address, self.gateway) {
            return;
        }
        (self.ingress.address, self.gateway) = (address, gateway);
        self.install_address();
        self.ingress.announce();
        events.push(match address {
            Some(address) => Event::AddressAcquired { nic: self.id, address, gateway },
            None => Event::AddressLost { nic: self.id },
        });
    }

    fn install_address(&mut self) {
        let Ingress { interface, address, .. } = &mut self.ingress;
        interface.update_ip_addrs(|list| {
            list.clear();
            list.extend(address.map(|own| IpCidr::new(own.address.into(), own.bits)));
        });
        interface.routes_mut().remove_default_ipv4_route();
        if let Some(gateway) = self.gateway {
            interface.routes_mut().add_default_ipv4_route(gateway).expect("the table is empty");
        }
        self.readdressed = true;
        self.due = Some(Instant::ZERO);
    }

    /// Says whether the link has changed.
    pub fn watch_link(&mut self, events: &mut Events) -> bool {
        let up = self.wire.nic.link_up();
        if up == core::mem::replace(&mut self.wire.link_up, up) {
            return false;
        }
        events.push(Event::Link { nic: self.id, up });
        if up {
            self.restart_dhcp();
            self.ingress.announce();
        }
        true
    }

    /// Takes a batch of frames from the NIC, and says whether there were any.
    #[inline]
    pub fn receive(
        &mut self,
        tcp: &mut Tcp,
        now: Instant,
        events: &mut Events,
        handle_aoe: &mut impl FnMut(&[u8], &mut Events),
    ) -> bool {
        let Self { wire: Wire { nic, counters, .. }, ingress, .. } = self;
        let (first_frame, byte_limit) = (counters.received_frames, counters.received_bytes + BYTES_PER_TURN);
        for _ in 0..FRAMES_PER_TURN {
            let received = nic.receive(&mut |frame, checksum_known_good| {
                counters.received_frames += 1;
                counters.received_bytes += frame.len() as u64;
                match frame::classify(frame, ingress.mac, checksum_known_good) {
                    Kind::Tcp(segment) => tcp.handle_segment(ingress, &segment, frame, now),
                    Kind::Aoe => handle_aoe(frame, events),
                    Kind::Arp { sender, sender_mac, .. } if ingress.has_address(sender) => {
                        if sender_mac != ingress.mac && now >= self.next_clash_warning {
                            self.next_clash_warning = now + CLASH_WARNING_INTERVAL;
                            ingress.announce();
                            events.push(Event::AddressClash {
                                nic: self.id,
                                address: sender,
                                other: sender_mac,
                            });
                        }
                    }
                    Kind::Arp { target, .. } if ingress.has_address(target) => {
                        ingress.deliver(frame, &mut self.sockets, now);
                        // Any socket may have been waiting for this neighbour.
                        tcp.wake_all(self.id);
                        self.due = Some(now);
                    }
                    Kind::OtherIp => {
                        ingress.deliver(frame, &mut self.sockets, now);
                        (self.has_datagrams, self.due) = (true, Some(now));
                    }
                    Kind::Arp { .. } | Kind::NotOurs => {}
                    Kind::Damaged => counters.bad_frames += 1,
                }
            });
            if !received || counters.received_bytes >= byte_limit {
                break;
            }
        }
        counters.received_frames != first_frame
    }

    /// Sends what the backlog, DHCP and UDP have for the wire, and says whether the address changed.
    #[inline]
    pub fn maintain(&mut self, tcp: &mut Tcp, now: Instant, events: &mut Events) -> bool {
        let mut readdressed = false;
        if self.due.is_some_and(|due| now >= due) {
            self.due = self.send_from(None, now);
            self.watch_lease(events);
            readdressed = core::mem::take(&mut self.readdressed);
            if readdressed {
                tcp.wake_all(self.id);
            }
        }
        self.ingress.backlog.flush(&mut self.wire);
        readdressed
    }

    /// Sends all that a connection's sockets (or else the port's own) can, and returns when they
    /// next need attention.
    #[inline]
    pub(super) fn send_from(
        &mut self,
        connection: Option<&mut SocketSet<'static>>,
        now: Instant,
    ) -> Option<Instant> {
        let mut device = Outbound { wire: &mut self.wire, tcp: connection.is_some() };
        let sockets = connection.unwrap_or(&mut self.sockets);
        let (interface, now) = (&mut self.ingress.interface, to_smoltcp(now));
        loop {
            match interface.poll_at(now, sockets) {
                Some(due) if due <= now => {
                    if interface.poll_egress(now, &mut device, sockets) == PollResult::None {
                        return interface.poll_at(now, sockets).map(from_smoltcp);
                    }
                }
                due => return due.map(from_smoltcp),
            }
        }
    }

    fn watch_lease(&mut self, events: &mut Events) {
        let Some(handle) = self.dhcp else { return };
        self.lease = match self.sockets.get_mut::<dhcpv4::Socket>(handle).poll() {
            None => return,
            Some(dhcpv4::Event::Deconfigured) => None,
            Some(dhcpv4::Event::Configured(lease)) => {
                let address = Cidr { address: lease.address.address(), bits: lease.address.prefix_len() };
                address.is_host().then_some((address, lease.router.filter(|&router| is_unicast(router))))
            }
        };
        self.update_address(events);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due.filter(|_| !self.wire.was_full())
    }
}
