//! One request to another server, on a connection of its own.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use cairn_block::Instant;
use cairn_stream::{ConnectionId, Ends, Flow, Stream, TcpServer};

use super::body::{Callback, Encoder, Link};
use super::framing::Decoder;
use super::{Body, Error, MAX_HEAD_BYTES, Request, Response, STALL_TIMEOUT};

/// The connection's side of a request. Dropping it fails whatever is under way.
pub struct Call {
    link: Link,
    answered: Option<Callback<Response>>,
    head_only: bool,
    deadline: Option<Instant>,
}

impl Call {
    /// Write `length` bytes (any number, if `None`) to the [`Body`] and finish it; a request of
    /// length 0 is finished already. After `answered` has run, read the answer's body from it.
    pub fn new(
        mut request: Request,
        length: Option<u64>,
        answered: impl FnOnce(Result<Response, Error>) + 'static,
    ) -> (Self, Body) {
        let link = Link::default();
        let body = Body(link.0.clone());
        let encoder = Encoder::announce(length, &mut request.headers);
        let head_only = request.method == "HEAD";
        let mut channel = link.0.borrow_mut();
        channel.encoder = if length == Some(0) { Encoder::Finished } else { encoder };
        channel.queue(request.header("Connection", "close").to_bytes(), None);
        drop(channel);
        (Self { link, answered: Some(Box::new(answered)), head_only, deadline: None }, body)
    }

    pub fn deadline(&self) -> Option<Instant> {
        if self.link.0.borrow().changed { Some(Instant::ZERO) } else { self.deadline }
    }

    pub fn serve(&mut self, stream: &mut dyn Stream, now: Instant) -> Flow {
        self.advance(stream, now).unwrap_or_else(|error| {
            self.fail(error);
            Flow::Abort
        })
    }

    fn advance(&mut self, stream: &mut dyn Stream, now: Instant) -> Result<Flow, Error> {
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            return Err(Error::TimedOut);
        }
        self.read_head(stream)?;
        let moved = self.link.pump(stream);
        let channel = self.link.0.borrow();
        let (finished, unanswered) = (channel.encoder == Encoder::Finished, self.answered.is_some());
        if channel.failure.is_some() || (channel.released && !(finished && unanswered)) {
            return Err(channel.failure.unwrap_or(Error::Closed));
        }
        if channel.is_received() {
            // An early answer is a refusal, and the rest of the request is of no use.
            return Ok(if finished && channel.is_sent() { Flow::Close } else { Flow::Abort });
        }
        let waiting = channel.waits_for_peer() || (finished && unanswered);
        self.deadline = waiting.then(|| self.deadline.filter(|_| !moved).unwrap_or(now + STALL_TIMEOUT));
        Ok(Flow::Open)
    }

    fn read_head(&mut self, stream: &mut dyn Stream) -> Result<(), Error> {
        while self.answered.is_some() {
            let mut bytes = [0; MAX_HEAD_BYTES];
            let have = stream.peek(&mut bytes);
            let Some((response, len)) = Response::parse(&bytes[..have])? else {
                return if stream.peer_finished() { Err(Error::Closed) } else { Ok(()) };
            };
            stream.skip(len);
            if response.status < 200 {
                continue;
            }
            let decoder = match response.has_body() && !self.head_only {
                true => Decoder::new(&response.headers, Decoder::UntilClose)?,
                false => Decoder::ENDED,
            };
            self.link.0.borrow_mut().decoder = Some(decoder);
            // A server that refuses stops reading, so the writer must not be left waiting for it.
            if response.status >= 300 {
                self.link.refuse_writes();
            }
            if let Some(answered) = self.answered.take() {
                answered(Ok(response));
            }
        }
        Ok(())
    }

    fn fail(&mut self, error: Error) {
        self.link.fail(error);
        if let Some(answered) = self.answered.take() {
            answered(Err(error));
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.fail(Error::Closed);
    }
}

/// Carries calls over the connections that the stack opens for it.
#[derive(Default)]
pub struct Client {
    /// With whether the connection is established.
    calls: BTreeMap<ConnectionId, (Call, bool)>,
}

impl Client {
    /// `id` is what the stack gave when it was asked to connect for this client.
    pub fn begin(&mut self, id: ConnectionId, call: Call) {
        self.calls.insert(id, (call, false));
    }

    fn deadlines(&self) -> impl Iterator<Item = (ConnectionId, Instant)> {
        self.calls
            .iter()
            .filter_map(|(&id, (call, established))| Some((id, call.deadline().filter(|_| *established)?)))
    }
}

impl TcpServer for Client {
    fn port(&self) -> u16 {
        0
    }

    fn accept(&mut self, id: ConnectionId, _ends: Ends, _now: Instant) -> bool {
        self.calls.get_mut(&id).map(|(_, established)| *established = true).is_some()
    }

    fn serve(&mut self, id: ConnectionId, stream: &mut dyn Stream, now: Instant) -> Flow {
        self.calls.get_mut(&id).map_or(Flow::Abort, |(call, _)| call.serve(stream, now))
    }

    fn closed(&mut self, id: ConnectionId, _now: Instant) {
        self.calls.remove(&id);
    }

    fn poll(&mut self, now: Instant, ready: &mut Vec<ConnectionId>) -> bool {
        ready.extend(self.deadlines().filter(|(_, due)| *due <= now).map(|(id, _)| id));
        false
    }

    fn deadline(&self) -> Option<Instant> {
        self.deadlines().map(|(_, due)| due).min()
    }
}
