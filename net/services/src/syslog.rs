//! Events to a remote collector: RFC 5424 messages over UDP (RFC 5426).

use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::{String, ToString};
use core::net::{Ipv4Addr, SocketAddrV4};

use cairn_block::Instant;
use cairn_stream::{MAX_DATAGRAM_BYTES, UdpService};

use crate::Utc;

pub const PORT: u16 = 514;
/// Messages kept while there is no network. Beyond that the oldest are lost.
pub const MAX_QUEUED: usize = 1000;
const FACILITY_DAEMON: u8 = 3;
const UTF_8_MARK: &str = "\u{feff}";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error = 3,
    Warning = 4,
    Info = 6,
}

#[derive(Default)]
pub struct Sender {
    server: Option<SocketAddrV4>,
    queue: VecDeque<String>,
}

impl Sender {
    pub fn set_server(&mut self, server: Option<SocketAddrV4>) {
        self.server = server;
        if server.is_none() {
            self.queue.clear();
        }
    }

    /// The collector fills in a `time` or a `host` that is missing.
    pub fn send(&mut self, severity: Severity, time: Option<Utc>, host: &str, text: &str) {
        if self.server.is_none() {
            return;
        }
        let priority = FACILITY_DAEMON * 8 + severity as u8;
        let time = time.map_or("-".into(), |time| time.to_string());
        let host: String = host.chars().filter(char::is_ascii_graphic).take(255).collect();
        let host = if host.is_empty() { "-" } else { &host };
        let mark = if text.is_ascii() { "" } else { UTF_8_MARK };
        let mut message = format!("<{priority}>1 {time} {host} cairn - - - {mark}");
        // A line break in a disk's serial number must not forge a second entry.
        message.extend(text.chars().take(MAX_DATAGRAM_BYTES).map(|c| if c.is_control() { ' ' } else { c }));
        message.truncate(message.floor_char_boundary(MAX_DATAGRAM_BYTES));
        if self.queue.len() == MAX_QUEUED {
            self.queue.pop_front();
        }
        self.queue.push_back(message);
    }
}

impl UdpService for Sender {
    fn port(&self) -> u16 {
        0
    }

    fn receive(&mut self, _datagram: &[u8], _from: SocketAddrV4, _to: Ipv4Addr, _now: Instant) {}

    fn transmit(&mut self, out: &mut [u8], _now: Instant) -> Option<(usize, SocketAddrV4)> {
        let (server, message) = (self.server?, self.queue.pop_front()?);
        out[..message.len()].copy_from_slice(message.as_bytes());
        Some((message.len(), server))
    }

    fn deadline(&self) -> Option<Instant> {
        (!self.queue.is_empty()).then_some(Instant::ZERO)
    }
}
