//! The NBD server: negotiation and transmission.
#![no_main]

use cairn_block::Protocol;
use cairn_fuzz::{converse, padded, pool, records};
use cairn_sim::MemoryVolume;
use cairn_stream::TcpServer;

const FLAGS: &[u8] = &[0, 0, 0, 3];
const REQUEST_MAGIC: &[u8] = &[0x25, 0x60, 0x95, 0x13];

fn option(code: u8, data: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT\0\0\0", &[code][..], &(data.len() as u32).to_be_bytes(), data].concat()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [mode, piece, rest @ ..] = input else { return };
    let mut server = cairn_net::NbdServer::new(pool());
    server.set_exports(&[MemoryVolume::prompt(64 << 10).export("v", Protocol::Nbd)]);
    let structured = [option(8, &[]), option(10, b"\0\0\0\x01v\0\0\0\x01\0\0\0\x0fbase:allocation")].concat();
    let go = option(7, b"\0\0\0\x01v\0\0");
    let requests = || {
        records(rest).flat_map(|it| [REQUEST_MAGIC, &padded::<24>(it), it.get(24..).unwrap_or(&[])].concat())
    };
    let after_flags: Vec<u8> = match mode % 4 {
        0 => rest.into(),
        1 => records(rest)
            .filter_map(<[u8]>::split_first)
            .flat_map(|(&code, data)| option(code, data))
            .collect(),
        2 => go.into_iter().chain(requests()).collect(),
        _ => structured.into_iter().chain(go).chain(requests()).collect(),
    };
    converse(&mut server, &[FLAGS, &after_flags].concat(), usize::from(*piece) * 4, |_| ());
});
