use std::net::Ipv4Addr;
use std::time::Duration;

use cairn_net::{Event, NicId, NicSettings};
use smoltcp::wire::Ipv4Packet;

use crate::lan::{Lan, Plug};

const SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 200);
const LEASE_SECONDS: u8 = 100;
/// Where the DHCP message starts in a frame, and where its options start in the message.
const MESSAGE: usize = 42;
const OPTIONS: usize = 240;

/// Offers or grants 10.0.0.77/24, or answers ARP.
fn answer(server: &Plug, source: Ipv4Addr, frame: &[u8]) -> Option<Vec<u8>> {
    let ethernet = [&frame[6..12], &server.mac.0, &frame[12..14]].concat();
    if frame[12..14] == [8, 6] {
        let reply =
            [&ethernet, &frame[14..20], &[0, 2], &server.mac.0, &SERVER.octets(), &frame[22..32]].concat();
        return (frame[38..42] == SERVER.octets()).then_some(reply);
    }
    let mut message = frame[MESSAGE..MESSAGE + OPTIONS].to_vec();
    message[0] = 2;
    message[16..20].copy_from_slice(&[10, 0, 0, 77]);
    let kind = if frame[MESSAGE + OPTIONS..].starts_with(&[53, 1, 1]) { 2 } else { 5 };
    message.extend([53, 1, kind, 1, 4, 255, 255, 255, 0, 51, 4, 0, 0, 0, LEASE_SECONDS]);
    message.extend([&[54, 4], &SERVER.octets()[..], &[3, 4], &SERVER.octets(), &[255]].concat());
    let len = |headers: usize| ((headers + message.len()) as u16).to_be_bytes();
    let ip = [&[0x45, 0], &len(28)[..], &[0, 0, 0, 0, 64, 17, 0, 0], &source.octets(), &[255; 4]].concat();
    let mut reply = [&ethernet[..], &ip, &[0, 67, 0, 68], &len(8), &[0, 0], &message].concat();
    Ipv4Packet::new_unchecked(&mut reply[14..]).fill_checksum();
    Some(reply)
}

/// Runs with a server that sends from `source`, or with none, and gives the events.
fn serve(lan: &mut Lan, server: &Plug, source: Option<Ipv4Addr>, seconds: u32) -> Vec<Event> {
    for _ in 0..10 * seconds {
        lan.run(Duration::from_millis(100));
        let answers =
            server.inbox.take().into_iter().filter_map(|(frame, _)| answer(server, source?, &frame));
        server.ring.borrow_mut().extend(answers.map(|frame| (frame, false)));
    }
    std::mem::take(&mut lan.hosts[0].events)
}

#[test]
fn a_lease_is_taken_renewed_kept_through_a_link_change_and_given_up_when_it_ends() {
    let (mut lan, nic) = (Lan::new(0), NicId(0));
    lan.host(1, 1500);
    lan.hosts[0].net.configure(nic, NicSettings::default(), lan.now).unwrap();
    let server = lan.plug(0);
    serve(&mut lan, &server, None, 1);
    assert_eq!(serve(&mut lan, &server, Some(Ipv4Addr::UNSPECIFIED), 200), []);

    let acquired =
        Event::AddressAcquired { nic, address: "10.0.0.77/24".parse().unwrap(), gateway: Some(SERVER) };
    assert_eq!(serve(&mut lan, &server, Some(SERVER), 500), [acquired]);
    for up in [false, true] {
        lan.hosts[0].plugs[0].unplugged.set(!up);
        assert_eq!(serve(&mut lan, &server, None, 5), [Event::Link { nic, up }]);
    }
    assert_eq!(serve(&mut lan, &server, Some(SERVER), 10), []);
    assert_eq!(serve(&mut lan, &server, None, LEASE_SECONDS.into()), [Event::AddressLost { nic }]);
}
