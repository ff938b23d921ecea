//! An NBD client that is its own socket: it makes requests up as the server reads them.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use cairn_block::{Instant, Mac};
use cairn_stream::{ConnectionId, Ends, Flow, Pipe, Stream, TcpServer};

const REQUEST_BYTES: usize = 28;
const REPLY_BYTES: usize = 16;
/// Payloads are copied to and from a buffer of this size, as they would be from a socket's.
const SOCKET_BYTES: usize = 64 << 10;
const FLUSH: u8 = 3;

#[derive(Clone, Copy, Default)]
pub struct Job {
    pub writes: bool,
    pub random: bool,
    pub bytes: u64,
    pub depth: u64,
}

#[derive(PartialEq)]
enum Phase {
    Running,
    Draining,
    Flushing,
}

pub struct Client {
    id: ConnectionId,
    range: Range<u64>,
    job: Job,
    phase: Phase,
    in_flight: u64,
    pub answered: u64,
    next_offset: u64,
    header: Option<[u8; REQUEST_BYTES]>,
    payload_to_send: usize,
    payload_to_receive: usize,
    socket: Vec<u8>,
}

impl Client {
    pub fn connect(server: &mut dyn TcpServer, id: ConnectionId, export: &str, range: Range<u64>) -> Self {
        let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1);
        assert!(server.accept(
            id,
            Ends { local: address, peer: address, peer_mac: Mac::default() },
            Instant::ZERO
        ));
        let mut pipe = Pipe::new(4096);
        // The client's flags, and NBD_OPT_EXPORT_NAME.
        pipe.input.extend(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0".iter().chain(&[export.len() as u8]));
        pipe.input.extend(export.as_bytes());
        assert_eq!(server.serve(id, &mut pipe, Instant::ZERO), Flow::Open);
        Self {
            id,
            next_offset: range.start,
            range,
            job: Job::default(),
            phase: Phase::Flushing,
            in_flight: 0,
            answered: 0,
            header: None,
            payload_to_send: 0,
            payload_to_receive: 0,
            socket: std::iter::repeat_with(|| fastrand::u8(..)).take(SOCKET_BYTES).collect(),
        }
    }

    pub fn start(&mut self, job: Job) {
        (self.job, self.phase, self.answered) = (job, Phase::Running, 0);
    }

    pub fn finish(&mut self) {
        if self.phase == Phase::Running {
            self.phase = Phase::Draining;
        }
    }

    pub fn is_finished(&self) -> bool {
        self.phase == Phase::Flushing && self.in_flight == 0
    }

    pub fn exchange(&mut self, server: &mut dyn TcpServer, now: Instant) {
        self.prepare();
        assert_eq!(server.serve(self.id, self, now), Flow::Open);
    }

    /// Makes the next request, if one may go.
    fn prepare(&mut self) {
        let Job { writes, random, bytes, depth } = self.job;
        let (command, offset, len) = match self.phase {
            _ if self.header.is_some() || self.payload_to_send > 0 => return,
            Phase::Running if self.in_flight < depth && random => {
                (writes.into(), fastrand::u64(self.range.clone()) / bytes * bytes, bytes)
            }
            Phase::Running if self.in_flight < depth => {
                let offset = self.next_offset;
                self.next_offset =
                    if offset + bytes < self.range.end { offset + bytes } else { self.range.start };
                (writes.into(), offset, bytes)
            }
            Phase::Draining if self.in_flight == 0 => {
                self.phase = Phase::Flushing;
                (FLUSH, 0, 0)
            }
            _ => return,
        };
        let header = self.header.insert([0; REQUEST_BYTES]);
        header[..8].copy_from_slice(&[0x25, 0x60, 0x95, 0x13, 0, 0, 0, command]);
        header[16..24].copy_from_slice(&offset.to_be_bytes());
        header[24..].copy_from_slice(&(len as u32).to_be_bytes());
        self.payload_to_send = if writes { len as usize } else { 0 };
        self.in_flight += 1;
    }

    fn count_answer(&mut self) {
        self.in_flight -= 1;
        self.answered += u64::from(self.phase != Phase::Flushing);
        self.prepare();
    }
}

impl Stream for Client {
    fn readable(&self) -> usize {
        self.header.map_or(0, |header| header.len()) + self.payload_to_send
    }

    fn read(&mut self, out: &mut [u8]) -> usize {
        let len = match self.header.take() {
            Some(header) => {
                out.copy_from_slice(&header);
                header.len()
            }
            None => {
                let len = out.len().min(self.payload_to_send);
                out[..len]
                    .chunks_mut(SOCKET_BYTES)
                    .for_each(|part| part.copy_from_slice(&self.socket[..part.len()]));
                self.payload_to_send -= len;
                len
            }
        };
        self.prepare();
        len
    }

    fn peek(&mut self, _: &mut [u8]) -> usize {
        unreachable!("requests are read whole")
    }

    fn skip(&mut self, _: usize) -> usize {
        unreachable!("no request is refused")
    }

    fn peer_finished(&self) -> bool {
        false
    }

    fn writable(&self) -> usize {
        usize::MAX
    }

    fn write(&mut self, bytes: &[u8]) -> usize {
        if self.payload_to_receive == 0 {
            assert!(bytes.len() == REPLY_BYTES && bytes[4..8] == [0; 4], "a request failed");
            let has_payload = !self.job.writes && self.phase != Phase::Flushing;
            self.payload_to_receive = if has_payload { self.job.bytes as usize } else { 0 };
        } else {
            bytes.chunks(SOCKET_BYTES).for_each(|part| self.socket[..part.len()].copy_from_slice(part));
            self.payload_to_receive -= bytes.len();
        }
        if self.payload_to_receive == 0 {
            self.count_answer();
        }
        bytes.len()
    }
}
