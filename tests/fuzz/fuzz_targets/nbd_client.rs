//! What a remote NBD server says to a member that lives on it.
#![no_main]

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{Ccb, DiskOp, Instant, Span};
use cairn_fuzz::lan::Lan;
use cairn_stream::{ConnectionId, Ends, Flow, Stream, TcpServer};

const GREETING: &[u8] = b"NBDMAGICIHAVEOPT\0\x03";
const OPTION_REPLY: &[u8] = b"\0\x03\xe8\x89\x04\x55\x65\xa9\0\0\0\x07";

/// Says its next line each time that it has been spoken to.
struct Script(Vec<Vec<u8>>, bool);

impl TcpServer for Script {
    fn port(&self) -> u16 {
        1
    }

    fn accept(&mut self, _: ConnectionId, _: Ends, _: Instant) -> bool {
        self.1 = true;
        true
    }

    fn serve(&mut self, _: ConnectionId, stream: &mut dyn Stream, _: Instant) -> Flow {
        if (std::mem::take(&mut self.1) | (stream.skip(usize::MAX) > 0)) && !self.0.is_empty() {
            stream.write(&self.0.remove(0));
        }
        Flow::Open
    }

    fn closed(&mut self, _: ConnectionId, _: Instant) {}

    fn poll(&mut self, _: Instant, _: &mut Vec<ConnectionId>) -> bool {
        false
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [mode, rest @ ..] = input else { return };
    let export = b"\0\0\0\x03\0\0\0\x0c\0\0\0\0\0\0\0\x10\0\0\0\x25";
    let agreed = [OPTION_REPLY, export, OPTION_REPLY, b"\0\0\0\x01\0\0\0\0"].concat();
    let lines = match mode % 3 {
        0 => vec![rest.into()],
        1 => vec![GREETING.into(), [OPTION_REPLY, rest].concat()],
        _ => vec![GREETING.into(), agreed, [b"\x67\x44\x66\x98", rest].concat()],
    };
    let mut lan = Lan::new(0);
    let (near, far) = (lan.host(1, 1500), lan.host(1, 1500));
    lan.hosts[far].net.add_server(Rc::new(RefCell::new(Script(lines, false)))).unwrap();
    lan.hosts[near].net.add_remote("nbd://10.0.0.2:1/v".parse().unwrap()).unwrap();
    lan.run(Duration::from_millis(1500));
    let Some(mut disk) = lan.hosts[near].net.take_disk() else { return };
    let segments = vec![lan.hosts[near].pool.take(4096).unwrap()];
    if disk.submit(Ccb { tag: 0, op: DiskOp::Read, span: Span::new(0, 4096), segments }, lan.now).is_ok() {
        disk.kick();
        lan.until(60, |lan| disk.poll(lan.now));
    }
});
