//! The traits by which a protocol plugs into the network stack.
//!
//! A protocol is a state machine without I/O. The stack owns the sockets and the clock, and lends a
//! [`Stream`] to a [`TcpServer`] whenever a connection can make progress.
#![no_std]

extern crate alloc;

mod bell;
mod pipe;

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::net::{Ipv4Addr, SocketAddrV4};

use cairn_block::{Export, Instant, Mac};

pub use bell::Bell;
pub use pipe::Pipe;

/// Neither buffer of a connection is ever smaller, so a header may be awaited or written whole.
pub const MIN_BUFFER_BYTES: usize = 16 << 10;

/// Names a connection. The numbers are small, so they can index a table, and one is used again
/// after [`TcpServer::closed`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u16);

impl ConnectionId {
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// The two ends of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends {
    pub local: SocketAddrV4,
    pub peer: SocketAddrV4,
    /// Who sent the first frame: the peer, or a router in front of it.
    pub peer_mac: Mac,
}

impl Ends {
    /// Whether the export's allow list has the peer's address or its MAC.
    pub fn may_use(&self, export: &Export) -> bool {
        cairn_block::Allow::admits_address(&export.allow, *self.peer.ip())
            || cairn_block::Allow::admits_mac(&export.allow, self.peer_mac)
    }
}

/// A connection's socket buffers. Bytes left unread close the peer's window: that is backpressure.
pub trait Stream {
    /// How many bytes wait to be read.
    fn readable(&self) -> usize;

    /// Moves as many bytes as there are, or as fit, into `out`, and returns the count.
    fn read(&mut self, out: &mut [u8]) -> usize;

    /// Like `read`, but leaves the bytes where they are.
    fn peek(&mut self, out: &mut [u8]) -> usize;

    /// Drops up to `len` bytes, and returns the count.
    fn skip(&mut self, len: usize) -> usize;

    /// The peer has closed its half: nothing will arrive beyond what is readable now.
    fn peer_finished(&self) -> bool;

    /// How many bytes `write` would take.
    fn writable(&self) -> usize;

    /// Queues as much of `bytes` as fits, and returns the count.
    fn write(&mut self, bytes: &[u8]) -> usize;
}

/// What is to become of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Open,
    /// Send what has been written, then close.
    Close,
    /// Reset it now.
    Abort,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Requests answered with an error.
    pub errors: u64,
}

impl Counters {
    #[inline]
    pub fn count_read(&mut self, bytes: u64) {
        self.reads += 1;
        self.read_bytes += bytes;
    }

    #[inline]
    pub fn count_write(&mut self, bytes: u64) {
        self.writes += 1;
        self.written_bytes += bytes;
    }
}

impl core::ops::AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.writes += other.writes;
        self.flushes += other.flushes;
        self.read_bytes += other.read_bytes;
        self.written_bytes += other.written_bytes;
        self.errors += other.errors;
    }
}

/// Someone who uses an export.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Client {
    /// `nbd`, `aoe` or `iscsi`.
    pub protocol: &'static str,
    pub export: String,
    /// An address and port, a MAC, or an initiator's name: escape before showing.
    pub peer: String,
    pub since: Instant,
    pub counters: Counters,
}

/// One side of any number of TCP connections.
///
/// On each turn of the main loop the stack calls `poll`, and then `serve` for every connection that
/// is new, was named by `poll`, or has had a segment (which may bring bytes, room or the end).
pub trait TcpServer {
    /// The port to listen on, on every NIC. It must not change.
    fn port(&self) -> u16;

    /// Whether connections move volume data, and so deserve large windows while there is memory.
    fn is_bulk(&self) -> bool {
        false
    }

    /// A connection is established. Returning false resets it, and `closed` is then not called.
    fn accept(&mut self, id: ConnectionId, ends: Ends, now: Instant) -> bool;

    /// Reads and writes all that it can. A server that stops for a reason of its own (no buffer,
    /// a congested volume) must name the connection in a later `poll`.
    fn serve(&mut self, id: ConnectionId, stream: &mut dyn Stream, now: Instant) -> Flow;

    /// The connection is over, whoever ended it. Called once, straight after `serve` returns
    /// anything but [`Flow::Open`], or when the peer resets it or stops answering.
    fn closed(&mut self, id: ConnectionId, now: Instant);

    /// Collects completions, runs timers, and adds to `ready` the connections that need `serve`
    /// (repeats are harmless). Called on every turn, so it must be cheap when there is nothing to
    /// do. Naming a connection does not keep the machine awake; moving bytes does, and so does
    /// returning true, which a server must do if it submitted a request here.
    fn poll(&mut self, now: Instant, ready: &mut Vec<ConnectionId>) -> bool;

    /// When `poll` must next be called even if nothing happens.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Gives every export, of all protocols. Called when the server is added, and on each change.
    fn set_exports(&mut self, _exports: &[Export]) {}

    /// Appends those who now use an export.
    fn clients(&self, _clients: &mut Vec<Client>) {}

    /// The protocol's name and its totals since the start, if it serves volumes.
    fn totals(&self) -> Option<(&'static str, Counters)> {
        None
    }
}

/// The most that a [`UdpService`] can send or receive in one datagram.
pub const MAX_DATAGRAM_BYTES: usize = 1472;

/// A UDP port, on every NIC.
pub trait UdpService {
    /// The local port, or 0 for any free one. It must not change.
    fn port(&self) -> u16;

    fn receive(&mut self, datagram: &[u8], from: SocketAddrV4, to: Ipv4Addr, now: Instant);

    /// Writes the next datagram into `out` ([`MAX_DATAGRAM_BYTES`] long), and returns its length
    /// and destination. Called until it returns `None`: after `receive`, at the deadline, and at
    /// least every 100 ms while the machine is awake; but only while some NIC has an address.
    fn transmit(&mut self, out: &mut [u8], now: Instant) -> Option<(usize, SocketAddrV4)>;

    /// When `transmit` must next be called. A service with something queued returns a past time.
    fn deadline(&self) -> Option<Instant> {
        None
    }
}

/// The stack shares each protocol with its owner, who may use it between turns.
pub type Shared<T> = Rc<RefCell<T>>;
