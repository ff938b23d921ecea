//! One TCP connection: its socket, and its passage from the first SYN to the last ACK.

use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::Instant;
use cairn_stream::{ConnectionId, Ends, Flow, Stream, TcpServer};
use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer, State};

use super::Port;
use crate::{NicId, ServerId, earliest};

const OPENING_LIMIT: Duration = Duration::from_secs(10);
const CLOSING_LIMIT: Duration = Duration::from_secs(30);

/// How a silent peer is probed, and when it is given up.
#[derive(Clone, Copy)]
struct Patience {
    keep_alive: Duration,
    timeout: Duration,
}

/// A client that has stopped reading is probed only once a minute, and must outlast that.
const CLIENT_PATIENCE: Patience =
    Patience { keep_alive: Duration::from_secs(15), timeout: Duration::from_secs(75) };
/// A mirror's writes wait for a remote member, so that is given up sooner.
const SERVER_PATIENCE: Patience =
    Patience { keep_alive: Duration::from_secs(2), timeout: Duration::from_secs(10) };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Opening {
        limit: Instant,
    },
    Open,
    /// The server has let go, and the socket finishes by itself.
    Closing {
        limit: Instant,
    },
}

pub struct Connection {
    pub nic: NicId,
    pub ends: Ends,
    pub server: ServerId,
    pub outgoing: bool,
    pub phase: Phase,
    pub sockets: SocketSet<'static>,
    handle: SocketHandle,
    /// The size of each of its two buffers.
    pub buffer_bytes: usize,
    pub due: Option<Instant>,
    /// Whether it is in the list of connections to visit.
    pub queued: bool,
}

fn buffer(bytes: usize) -> Option<SocketBuffer<'static>> {
    let mut storage = Vec::new();
    storage.try_reserve_exact(bytes).ok()?;
    storage.resize(bytes, 0);
    Some(SocketBuffer::new(storage))
}

impl Connection {
    /// `buffer_bytes` is a power of two. `None` if the heap has no room.
    pub fn new(
        nic: NicId,
        ends: Ends,
        server: ServerId,
        outgoing: bool,
        buffer_bytes: usize,
        now: Instant,
    ) -> Option<Self> {
        // Until its second segment, smoltcp takes the window to be 65535 shifted by the scale, and
        // panics if a peer fills more than the buffer. This size makes the two equal.
        let receive_bytes = buffer_bytes - (buffer_bytes >> 16);
        let mut socket = Socket::new(buffer(receive_bytes)?, buffer(buffer_bytes)?);
        let patience = if outgoing { SERVER_PATIENCE } else { CLIENT_PATIENCE };
        socket.set_nagle_enabled(false);
        socket.set_congestion_control(CongestionControl::Reno);
        socket.set_keep_alive(Some(patience.keep_alive.into()));
        socket.set_timeout(Some(patience.timeout.into()));
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        let handle = sockets.add(socket);
        let phase = Phase::Opening { limit: now + OPENING_LIMIT };
        Some(Self {
            nic,
            ends,
            server,
            outgoing,
            phase,
            sockets,
            handle,
            buffer_bytes,
            due: None,
            queued: false,
        })
    }

    #[inline]
    pub fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    /// Whether the socket has nothing more to send or receive. TIME-WAIT is skipped: it would hold
    /// the buffers, and a late segment is answered with a reset instead.
    #[inline]
    pub fn is_over(&mut self) -> bool {
        !self.socket().is_active()
    }

    /// Takes the connection from its server, which is told if it knew of it.
    pub fn release(&mut self, id: ConnectionId, server: &mut dyn TcpServer, now: Instant) {
        match self.phase {
            Phase::Closing { .. } => return,
            Phase::Opening { .. } if !self.outgoing => {}
            Phase::Opening { .. } | Phase::Open => server.closed(id, now),
        }
        self.phase = Phase::Closing { limit: now + CLOSING_LIMIT };
    }

    /// Lets the server read and write, and says whether it did.
    #[inline]
    pub fn serve(&mut self, id: ConnectionId, server: &mut dyn TcpServer, now: Instant) -> bool {
        if !self.socket().may_send() {
            return false;
        }
        if let Phase::Opening { .. } = self.phase {
            if !server.accept(id, self.ends, now) {
                self.socket().abort();
                return true;
            }
            self.phase = Phase::Open;
        }
        let mut stream = SocketStream { socket: self.socket(), moved: false };
        match server.serve(id, &mut stream, now) {
            Flow::Open => return stream.moved,
            Flow::Close => stream.socket.close(),
            Flow::Abort => stream.socket.abort(),
        }
        self.release(id, server, now);
        true
    }

    /// Sends what the socket has, and sets `due`.
    #[inline]
    pub fn transmit(&mut self, port: &mut Port, now: Instant) {
        let limit = match self.phase {
            Phase::Open => None,
            Phase::Opening { limit } => Some(limit),
            Phase::Closing { limit } => {
                SocketStream { socket: self.socket(), moved: false }.skip(usize::MAX);
                Some(limit)
            }
        };
        if limit.is_some_and(|limit| now >= limit) || !port.ingress.has_address(*self.ends.local.ip()) {
            self.socket().abort();
        }
        self.due = earliest(port.send_from(Some(&mut self.sockets), now), limit);
    }
}

struct SocketStream<'a> {
    socket: &'a mut Socket<'static>,
    moved: bool,
}

impl SocketStream<'_> {
    #[inline]
    fn note(&mut self, len: usize) -> usize {
        self.moved |= len != 0;
        len
    }
}

impl Stream for SocketStream<'_> {
    fn readable(&self) -> usize {
        self.socket.recv_queue()
    }

    fn read(&mut self, out: &mut [u8]) -> usize {
        let len = self.socket.recv_slice(out).unwrap_or(0);
        self.note(len)
    }

    fn peek(&mut self, out: &mut [u8]) -> usize {
        self.socket.peek_slice(out).unwrap_or(0)
    }

    fn skip(&mut self, len: usize) -> usize {
        let mut left = len;
        // The bytes lie in at most two runs of the ring.
        for _ in 0..2 {
            left -= self.socket.recv(|run| (run.len().min(left), run.len().min(left))).unwrap_or(0);
        }
        self.note(len - left)
    }

    fn peer_finished(&self) -> bool {
        self.socket.state() == State::CloseWait
    }

    fn writable(&self) -> usize {
        self.socket.send_capacity() - self.socket.send_queue()
    }

    fn write(&mut self, bytes: &[u8]) -> usize {
        let len = self.socket.send_slice(bytes).unwrap_or(0);
        self.note(len)
    }
}
