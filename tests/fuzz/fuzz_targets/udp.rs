//! SNMP requests and SNTP answers.
#![no_main]

use cairn_block::Instant;
use cairn_fuzz::padded;
use cairn_services::snmp::{Agent, Config, Value};
use cairn_services::sntp::Client;
use cairn_stream::{MAX_DATAGRAM_BYTES, UdpService};

fn element(tag: u8, content: &[u8]) -> Vec<u8> {
    [&[tag, 0x82], &(content.len() as u16).to_be_bytes(), content].concat()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [kind, once, repeats, rest @ ..] = input else { return };
    let (peer, now, mut out) = ("192.0.2.2:2".parse().unwrap(), Instant::ZERO, [0; MAX_DATAGRAM_BYTES]);
    let mut agent = Agent::default();
    agent.configure(Some(Config { community: "c".into(), allow: Vec::new(), trap_receiver: None }));
    let pdu = [&[2, 1, 7, 2, 1, *once, 2, 1, *repeats][..], &element(0x30, rest)].concat();
    let framed = element(0x30, &[b"\x02\x01\x01\x04\x01c", &element(0xa0 | kind & 7, &pdu)[..]].concat());
    for datagram in [input, &framed] {
        agent.receive(datagram, peer, [192, 0, 2, 1].into(), now);
    }
    agent.answer(&(0..20).map(|row| (vec![1, 3, row], Value::Text("x".repeat(100)))).collect());
    while agent.transmit(&mut out, now).is_some() {}

    let mut client = Client::new([0; 32]);
    client.set_server(Some(peer));
    client.transmit(&mut out, now);
    let mut answer = padded::<48>(rest);
    answer[24..32].copy_from_slice(&out[40..48]);
    client.receive(&answer, peer, [192, 0, 2, 1].into(), now);
});
