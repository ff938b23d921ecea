//! Sorts received frames, and builds the few that smoltcp has no call for.

use core::net::{Ipv4Addr, SocketAddrV4};

use cairn_block::Mac;
use cairn_stream::Ends;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, EthernetAddress, EthernetFrame, EthernetProtocol, IpProtocol,
    Ipv4Packet, TcpPacket, UdpPacket,
};

use super::checksum;
use crate::aoe;
use crate::settings::is_unicast;

pub const ETHERNET_HEADER_BYTES: usize = 14;
pub const ARP_FRAME_BYTES: usize = 42;
const IP_HEADER_BYTES: usize = 20;
/// Where the source and destination lie in an IP header.
const IP_ADDRESSES: core::ops::Range<usize> = 12..20;

pub struct Segment {
    pub ends: Ends,
    /// A SYN and nothing else: the first segment of a connection.
    pub opens: bool,
    pub payload_bytes: usize,
}

pub enum Kind {
    Aoe,
    Tcp(Segment),
    Arp {
        sender: Ipv4Addr,
        sender_mac: Mac,
        target: Ipv4Addr,
    },
    /// UDP, ICMP and the like, with checksums that smoltcp does not test already tested.
    OtherIp,
    NotOurs,
    Damaged,
}

#[inline]
pub fn classify(frame: &[u8], own: Mac, checksum_known_good: bool) -> Kind {
    let Ok(ethernet) = EthernetFrame::new_checked(frame) else { return Kind::Damaged };
    let (source, destination) = (ethernet.src_addr(), Mac(ethernet.dst_addr().0));
    if (destination != own && destination != Mac::BROADCAST) || !source.is_unicast() {
        return Kind::NotOurs;
    }
    let kind = match ethernet.ethertype() {
        EthernetProtocol::Ipv4 => classify_ip(ethernet.payload(), Mac(source.0), checksum_known_good),
        EthernetProtocol::Arp => classify_arp(ethernet.payload()),
        EthernetProtocol::Unknown(aoe::ETHERTYPE) => Some(Kind::Aoe),
        _ => Some(Kind::NotOurs),
    };
    kind.unwrap_or(Kind::Damaged)
}

#[inline]
fn classify_ip(packet: &[u8], peer_mac: Mac, known_good: bool) -> Option<Kind> {
    let ip =
        Ipv4Packet::new_checked(packet).ok().filter(|ip| usize::from(ip.header_len()) >= IP_HEADER_BYTES)?;
    // smoltcp would take a lease from 0.0.0.0, and panic when it came to renew it.
    if ip.more_frags() || ip.frag_offset() != 0 || !is_unicast(ip.src_addr()) {
        return Some(Kind::NotOurs);
    }
    let (protocol, payload) = (ip.next_header(), ip.payload());
    let is_intact =
        |bytes| known_good || checksum::transport(&packet[IP_ADDRESSES], protocol.into(), bytes) == 0;
    match protocol {
        IpProtocol::Tcp => {
            let tcp = TcpPacket::new_checked(payload).ok().filter(|_| is_intact(payload))?;
            let local = SocketAddrV4::new(ip.dst_addr(), tcp.dst_port());
            let peer = SocketAddrV4::new(ip.src_addr(), tcp.src_port());
            Some(Kind::Tcp(Segment {
                ends: Ends { local, peer, peer_mac },
                opens: tcp.syn() && !tcp.ack() && !tcp.rst() && !tcp.fin(),
                payload_bytes: tcp.payload().len(),
            }))
        }
        IpProtocol::Udp => {
            let udp = UdpPacket::new_checked(payload).ok()?;
            (udp.checksum() == 0 || is_intact(&payload[..udp.len().into()])).then_some(Kind::OtherIp)
        }
        _ => Some(Kind::OtherIp),
    }
}

fn classify_arp(packet: &[u8]) -> Option<Kind> {
    match ArpRepr::parse(&ArpPacket::new_checked(packet).ok()?).ok()? {
        ArpRepr::EthernetIpv4 {
            source_hardware_addr, source_protocol_addr, target_protocol_addr, ..
        } => {
            let sender_mac = Mac(source_hardware_addr.0);
            Some(Kind::Arp { sender: source_protocol_addr, sender_mac, target: target_protocol_addr })
        }
        _ => None,
    }
}

/// Whether a frame that smoltcp built is TCP, whose checksum it leaves to us.
pub fn is_tcp(frame: &[u8]) -> bool {
    let ethernet = EthernetFrame::new_unchecked(frame);
    ethernet.ethertype() == EthernetProtocol::Ipv4
        && Ipv4Packet::new_unchecked(ethernet.payload()).next_header() == IpProtocol::Tcp
}

/// Fills in the checksum of a TCP frame that smoltcp built.
pub fn seal_tcp(frame: &mut [u8]) {
    let (ip, segment) = frame[ETHERNET_HEADER_BYTES..].split_at_mut(IP_HEADER_BYTES);
    let sum = checksum::transport(&ip[IP_ADDRESSES], IpProtocol::Tcp.into(), segment);
    TcpPacket::new_unchecked(segment).set_checksum(sum);
}

/// An ARP frame from one pair of addresses to another.
pub fn arp(operation: ArpOperation, from: (Mac, Ipv4Addr), to: (Mac, Ipv4Addr)) -> [u8; ARP_FRAME_BYTES] {
    let mut bytes = [0; ARP_FRAME_BYTES];
    let mut frame = EthernetFrame::new_unchecked(&mut bytes[..]);
    frame.set_src_addr(EthernetAddress(from.0.0));
    frame.set_dst_addr(EthernetAddress(to.0.0));
    frame.set_ethertype(EthernetProtocol::Arp);
    let repr = ArpRepr::EthernetIpv4 {
        operation,
        source_hardware_addr: EthernetAddress(from.0.0),
        source_protocol_addr: from.1,
        target_hardware_addr: EthernetAddress(if to.0 == Mac::BROADCAST { [0; 6] } else { to.0.0 }),
        target_protocol_addr: to.1,
    };
    repr.emit(&mut ArpPacket::new_unchecked(frame.payload_mut()));
    bytes
}
