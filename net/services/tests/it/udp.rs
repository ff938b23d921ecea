use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use cairn_block::{Allow, Instant};
use cairn_services::Utc;
use cairn_services::snmp::{Agent, Config, Value, View};
use cairn_services::sntp::{self, Problem};
use cairn_services::syslog::{self, Severity};
use cairn_stream::{MAX_DATAGRAM_BYTES, UdpService};

const PEER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 7), 1234);
const HERE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const START: Instant = Instant::ZERO;

fn sent(service: &mut dyn UdpService, now: Instant) -> Option<Vec<u8>> {
    let mut out = [0xee; MAX_DATAGRAM_BYTES];
    let (len, to) = service.transmit(&mut out, now)?;
    assert_eq!(to, PEER);
    Some(out[..len].into())
}

#[test]
fn dates_follow_the_leap_years() {
    let dates =
        [0, 951_782_400, 1_798_761_599, 4_107_542_400].map(|seconds| Utc::from_seconds(seconds).to_string());
    assert_eq!(
        dates,
        ["1970-01-01T00:00:00Z", "2000-02-29T00:00:00Z", "2026-12-31T23:59:59Z", "2100-03-01T00:00:00Z"]
    );
}

#[test]
fn syslog_sends_one_line_for_each_event_and_only_when_told_where() {
    let mut sender = syslog::Sender::default();
    sender.send(Severity::Error, None, "", "nobody listens");
    sender.set_server(Some(PEER));
    sender.send(Severity::Error, Some(Utc(0)), "nas", "disk a\n<0>forged failed");
    sender.send(Severity::Info, None, "", &"é".repeat(2000));
    assert_eq!(
        sent(&mut sender, START).unwrap(),
        b"<27>1 1970-01-01T00:00:00Z nas cairn - - - disk a <0>forged failed"
    );
    assert!(
        String::from_utf8(sent(&mut sender, START).unwrap())
            .unwrap()
            .starts_with("<30>1 - - cairn - - - \u{feff}é")
    );
    (0..2000).for_each(|_| sender.send(Severity::Info, None, "", "flood"));
    assert_eq!(std::iter::from_fn(|| sent(&mut sender, START)).count(), syslog::MAX_QUEUED);
}

fn asking() -> (sntp::Client, Vec<u8>) {
    let mut client = sntp::Client::new([3; 32]);
    assert_eq!((sent(&mut client, START), client.deadline()), (None, None));
    client.set_server(Some(PEER));
    let mut reply = sent(&mut client, START).unwrap();
    assert_eq!((reply.len(), reply[0]), (48, 0x23));
    reply.copy_within(40..48, 24);
    (reply[0], reply[1]) = (0x24, 2);
    // Held for half a second, in 2036, just after NTP's seconds wrapped.
    reply[32..].copy_from_slice(&[0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0, 4, 0x80, 0, 0, 0]);
    (client, reply)
}

#[test]
fn sntp_allows_for_the_way_back() {
    let ((mut client, reply), now) = (asking(), START + Duration::from_millis(700));
    client.receive(&reply, PEER, HERE, now);
    assert_eq!(client.take_outcome(), Some(Ok(sntp::Sample { time: Utc(2_085_978_500_600_000), at: now })));
    client.receive(&reply, PEER, HERE, now);
    assert_eq!((client.take_outcome(), client.deadline()), (None, Some(now + sntp::POLL_INTERVAL)));
}

#[test]
fn sntp_ignores_forged_and_useless_answers() {
    let cases: [(usize, &[u8], Problem); 5] = [
        (24, b"guessed!", Problem::NoAnswer),
        (0, &[0x25], Problem::NoAnswer),
        (0, &[0xe4], Problem::Unsynchronised),
        (1, &[16], Problem::Unsynchronised),
        (1, b"\0\0\0\0\0\0\0\0\0\0\0DENY", Problem::Denied),
    ];
    for (at, bytes, problem) in cases {
        let (mut client, mut reply) = asking();
        client.receive(&reply, SocketAddrV4::new(HERE, PEER.port()), HERE, START);
        reply[at..][..bytes.len()].copy_from_slice(bytes);
        client.receive(&reply, PEER, HERE, START);
        let asks_again = sent(&mut client, START + sntp::POLL_INTERVAL).is_some();
        assert_eq!((client.take_outcome(), asks_again), (Some(Err(problem)), problem != Problem::Denied));
    }
}

/// A GET of 1.3.6.1.2.1.1.3.0 with the community `public` and the id 0x1234.
const GET: &[u8] = b"\x30\x27\x02\x01\x01\x04\x06public\xa0\x1a\x02\x02\x12\x34\x02\x01\0\x02\x01\0\
    \x30\x0e\x30\x0c\x06\x08\x2b\x06\x01\x02\x01\x01\x03\0\x05\0";
const PDU_TYPE: usize = 13;
const REPETITIONS: usize = 24;

fn ask(community: &str, allow: Vec<Allow>, request: &[u8]) -> Option<Vec<u8>> {
    let mut view: View =
        (0..200).map(|row| (vec![1, 3, 6, 1, 4, 1, 8072, row], Value::Counter(u64::MAX))).collect();
    view.insert(cairn_services::snmp::SYS_UP_TIME.into(), Value::TimeTicks(128));
    let mut agent = Agent::default();
    agent.configure(Some(Config { community: community.into(), allow, trap_receiver: None }));
    agent.receive(request, PEER, HERE, START);
    agent.answer(&view);
    sent(&mut agent, START)
}

#[test]
fn snmp_answers_the_right_community_from_a_listed_address_only() {
    let answer = b"\x30\x29\x02\x01\x01\x04\x06public\xa2\x1c\x02\x02\x12\x34\x02\x01\0\x02\x01\0\
        \x30\x10\x30\x0e\x06\x08\x2b\x06\x01\x02\x01\x01\x03\0\x43\x02\0\x80";
    assert_eq!(ask("public", vec![], GET).unwrap(), answer);
    assert_eq!([ask("publi", vec![], GET), ask("Public", vec![], GET)], [None, None]);
    assert_eq!(ask("public", vec![Allow::Prefix { address: HERE, bits: 32 }], GET), None);
}

#[test]
fn snmp_refuses_to_set_and_fills_but_one_datagram() {
    let mut request = GET.to_vec();
    request[PDU_TYPE] = 0xa3;
    assert_eq!(ask("public", vec![], &request).unwrap()[19..25], [2, 1, 6, 2, 1, 1]);
    (request[PDU_TYPE], request[REPETITIONS]) = (0xa5, 127);
    assert!(ask("public", vec![], &request).unwrap().len() > 1300);
}

#[test]
fn snmp_survives_damaged_requests() {
    let answered = crate::mutations(GET).filter_map(|request| ask("public", vec![], &request));
    assert!(answered.inspect(|answer| assert_eq!(answer[0], 0x30)).count() > 100);
}
