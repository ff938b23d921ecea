//! Accepts connections and turns them into exchanges.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::format;
use alloc::vec::Vec;
use core::fmt::Display;

use cairn_block::{Allow, Instant};
use cairn_stream::{Bell, ConnectionId, Ends, Flow, Stream, TcpServer};

use super::body::{Encoder, Link};
use super::framing::Decoder;
use super::{
    Body, Data, Error, HEAD_TIMEOUT, MAX_CONNECTIONS, MAX_HEAD_BYTES, Request, Response, STALL_TIMEOUT,
};

/// One request, waiting for its answer. Dropping it unanswered resets the connection.
pub struct Exchange {
    pub request: Request,
    pub ends: Ends,
    pub body: Body,
}

impl Exchange {
    /// Sends the head. Go on with [`Body::write`] and [`Body::finish`]. Without a `length` the body
    /// is sent in chunks. The answer to HEAD loses its body by itself.
    pub fn start(&self, mut response: Response, length: Option<u64>) {
        let mut channel = self.body.0.borrow_mut();
        if channel.encoder != Encoder::NotStarted {
            // A handler that fails half-way cannot take its first answer back.
            channel.failure.get_or_insert(Error::WrongLength);
            return channel.changed = true;
        }
        channel.encoder = match length {
            _ if !response.has_body() => Encoder::Discard,
            None if self.request.http_1_0 => Encoder::UntilClose,
            _ => Encoder::announce(length, &mut response.headers),
        };
        if self.request.method == "HEAD" {
            channel.encoder = Encoder::Discard;
        }
        channel.owes_continue = false;
        channel.close_after |= !channel.is_received();
        if channel.close_after {
            response.headers.add("Connection", "close");
        }
        channel.queue(response.to_bytes(), None);
    }

    /// The whole answer at once.
    pub fn respond(&self, response: Response, body: impl Into<Data>) {
        self.body.write_whole(body, |length| self.start(response, Some(length)));
    }

    /// Answers with one line of plain text.
    pub fn respond_text(&self, status: u16, line: impl Display) {
        self.respond(plain_text(status), format!("{line}\n"));
    }

    /// Whether `list` has the peer's address or its MAC. An empty list has everyone's.
    pub fn is_from(&self, list: &[Allow]) -> bool {
        admits(list, &self.ends)
    }
}

fn plain_text(status: u16) -> Response {
    Response::new(status)
        .header("Content-Type", "text/plain; charset=utf-8")
        .header("X-Content-Type-Options", "nosniff")
}

fn admits(list: &[Allow], ends: &Ends) -> bool {
    Allow::admits_address(list, *ends.peer.ip()) || Allow::admits_mac(list, ends.peer_mac)
}

struct Connection {
    ends: Ends,
    /// `None` between requests.
    link: Option<Link>,
    /// `None` while it is the handler that is being waited for.
    deadline: Option<Instant>,
}

/// Refuses every connection until [`set_access`](Self::set_access) opens it.
pub struct Server {
    /// Rings when there is a request to take.
    pub bell: Bell,
    port: u16,
    access: Vec<Vec<Allow>>,
    connections: BTreeMap<ConnectionId, Connection>,
    requests: VecDeque<Exchange>,
}

impl Server {
    pub fn new(port: u16) -> Self {
        let (bell, access, connections, requests) = Default::default();
        Self { bell, port, access, connections, requests }
    }

    /// Takes the allow list of each service that is switched on, and from now on talks only to
    /// peers on one of them. Each service still checks its own, with [`Exchange::is_from`].
    pub fn set_access(&mut self, lists: Vec<Vec<Allow>>) {
        self.access = lists;
        for connection in self.connections.values_mut() {
            if !self.access.iter().any(|list| admits(list, &connection.ends)) {
                connection.deadline = Some(Instant::ZERO);
            }
        }
    }

    pub fn next_request(&mut self) -> Option<Exchange> {
        self.requests.pop_front()
    }
}

impl Connection {
    /// `None` if the head has yet to arrive, or has been refused.
    fn begin(&mut self, stream: &mut dyn Stream) -> Option<Exchange> {
        let mut bytes = [0; MAX_HEAD_BYTES];
        let have = stream.peek(&mut bytes);
        let parsed = Request::parse(&bytes[..have]).transpose()?.and_then(|(request, len)| {
            stream.skip(len);
            Ok((Decoder::new(&request.headers, Decoder::ENDED)?, request))
        });
        let link = self.link.insert(Link::default());
        let (ends, body) = (self.ends, Body(link.0.clone()));
        match parsed {
            Ok((decoder, request)) => {
                let mut channel = link.0.borrow_mut();
                channel.decoder = Some(decoder);
                channel.close_after = request.http_1_0 || request.headers.lists("connection", "close");
                channel.owes_continue = !request.http_1_0 && request.headers.lists("expect", "100-continue");
                Some(Exchange { request, ends, body })
            }
            Err(error) => {
                let status = match error {
                    Error::HeadTooLarge => 431,
                    Error::UnknownCoding => 501,
                    _ => 400,
                };
                Exchange { request: Request::new("GET", "", "/"), ends, body }.respond_text(status, error);
                None
            }
        }
    }

    fn serve(&mut self, stream: &mut dyn Stream, now: Instant, requests: &mut VecDeque<Exchange>) -> Flow {
        loop {
            if self.link.is_none() && stream.readable() > 0 {
                requests.extend(self.begin(stream));
            }
            let Some(link) = &self.link else {
                return if stream.peer_finished() { Flow::Close } else { Flow::Open };
            };
            let moved = link.pump(stream);
            let channel = link.0.borrow();
            let finished = channel.encoder == Encoder::Finished;
            if channel.failure.is_some() || (channel.released && !finished) {
                return Flow::Abort;
            }
            if !finished || !channel.is_sent() {
                let standing = self.deadline.filter(|_| !moved);
                self.deadline = channel.waits_for_peer().then(|| standing.unwrap_or(now + STALL_TIMEOUT));
                return Flow::Open;
            }
            if channel.close_after {
                return Flow::Close;
            }
            drop(channel);
            (self.link, self.deadline) = (None, Some(now + HEAD_TIMEOUT));
        }
    }

    fn due(&self) -> Option<Instant> {
        let changed = self.link.as_ref().is_some_and(|link| link.0.borrow().changed);
        if changed { Some(Instant::ZERO) } else { self.deadline }
    }
}

impl TcpServer for Server {
    fn port(&self) -> u16 {
        self.port
    }

    fn accept(&mut self, id: ConnectionId, ends: Ends, now: Instant) -> bool {
        let welcome =
            self.connections.len() < MAX_CONNECTIONS && self.access.iter().any(|list| admits(list, &ends));
        if welcome {
            self.connections.insert(id, Connection { ends, link: None, deadline: Some(now + HEAD_TIMEOUT) });
        }
        welcome
    }

    fn serve(&mut self, id: ConnectionId, stream: &mut dyn Stream, now: Instant) -> Flow {
        let Some(connection) = self.connections.get_mut(&id) else { return Flow::Abort };
        match (&connection.link, connection.deadline.is_some_and(|deadline| deadline <= now)) {
            (_, false) => {
                let flow = connection.serve(stream, now, &mut self.requests);
                if !self.requests.is_empty() {
                    self.bell.ring();
                }
                flow
            }
            (None, true) => Flow::Close,
            (Some(link), true) => {
                link.fail(Error::TimedOut);
                Flow::Abort
            }
        }
    }

    fn closed(&mut self, id: ConnectionId, _now: Instant) {
        self.connections.remove(&id);
        self.requests.retain(|exchange| exchange.body.0.borrow().failure.is_none());
    }

    fn poll(&mut self, now: Instant, ready: &mut Vec<ConnectionId>) -> bool {
        let due =
            self.connections.iter().filter(|(_, connection)| connection.due().is_some_and(|due| due <= now));
        ready.extend(due.map(|(&id, _)| id));
        false
    }

    fn deadline(&self) -> Option<Instant> {
        self.connections.values().filter_map(Connection::due).min()
    }
}
