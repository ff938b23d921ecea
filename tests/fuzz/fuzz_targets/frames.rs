//! Raw Ethernet: ARP, IP, ICMP, TCP, UDP, DHCP, and both ends of AoE.
#![no_main]

use std::time::Duration;

use cairn_block::Protocol;
use cairn_fuzz::{lan::Lan, padded, records};

const ARP: [u8; 2] = [0x08, 0x06];
const IP: [u8; 2] = [0x08, 0x00];
const AOE: [u8; 2] = [0x88, 0xa2];

/// From 10.0.0.9, with a header that is right.
fn packet(protocol: u8, to: [u8; 4], payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let mut header = [&[0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0, 10, 0, 0, 9][..], &to].concat();
    let sum: u32 = header.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
    header[10..12].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
    [&IP, &header[..], payload].concat()
}

fn lease(options: &[u8], asked: &[u8]) -> Vec<u8> {
    let transaction = padded::<4>(asked.get(46..).unwrap_or_default());
    let mac = padded::<6>(asked.get(6..).unwrap_or_default());
    let fixed = [&[2, 1, 6, 0][..], &transaction, &[0; 8], &[10, 0, 0, 5], &[0; 8], &mac].concat();
    let message = [&padded::<236>(&fixed)[..], &[99, 130, 83, 99, 53, 1], options].concat();
    let [high, low] = (8 + message.len() as u16).to_be_bytes();
    packet(17, [255; 4], &[&[0, 67, 0, 68, high, low, 0, 0][..], &message].concat())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut lan = Lan::new(0);
    let (host, peer, volume) = (lan.host(2, 9000), lan.plug(1), lan.volume(64 << 10));
    let (now, net) = (lan.now, &mut lan.hosts[host].net);
    let aoe = Protocol::Aoe { shelf: 0, slot: 0, max_sectors: None, config: Vec::new() };
    net.set_exports(&[volume.export("v", aoe), volume.export("v", Protocol::Nbd)]);
    net.add_remote("aoe://0.1".parse().unwrap()).unwrap();
    let leased = net.find_nic("eth1").unwrap();
    net.configure(leased, cairn_net::NicSettings::default(), now).unwrap();
    let mut asked = Vec::new();
    lan.run(Duration::from_secs(3));
    for (&kind, rest) in records(input).filter_map(<[u8]>::split_first) {
        let heard = peer.inbox.take().into_iter().map(|(frame, _)| frame);
        asked = heard.rev().find(|frame| frame[12..14] == IP).unwrap_or(asked);
        let (nic, payload) = match kind % 8 {
            0 => (0, rest.to_vec()),
            1 => (0, [&ARP, &[0, 1, 8, 0, 6, 4][..], rest].concat()),
            2 => (0, packet(1, [10, 0, 0, 1], rest)),
            3 => (0, packet(6, [10, 0, 0, 1], &[&[0, 1, 0x2a, 0x39], rest].concat())),
            4 => (0, packet(17, [10, 0, 0, 1], rest)),
            5 => (1, lease(rest, &asked)),
            6 => (0, [&AOE, rest].concat()),
            _ => (0, [&AOE[..], &padded::<1046>(rest)].concat()),
        };
        let plug = &lan.hosts[host].plugs[nic];
        plug.inbox.borrow_mut().push_back(([&plug.mac.0[..], &peer.mac.0, &payload].concat(), true));
        lan.run(Duration::from_millis(u64::from(kind / 8).pow(2) + 1));
    }
});
