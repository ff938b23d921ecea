//! The table of NBD connections.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use cairn_block::{BufPool, Completions, Export, Instant, Protocol};
use cairn_stream::{Client, ConnectionId, Counters, Ends, Flow, Stream, TcpServer};

use super::NBD_PORT;
use super::budget::Budget;
use super::handshake::{Handshake, Step, Visible};
use super::outbox::Outbox;
use super::session::{Common, PIECE_BITS, Session, Stop};
use crate::earliest;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(30);
/// Connections from hosts that may use no export. They must not crowd out those that may.
const MAX_STRANGERS: usize = 16;
/// How often connections that wait for memory or for a congested volume try again.
const RETRY_INTERVAL: Duration = Duration::from_micros(500);
/// A client that hung up after waiting this long has timed out, and may have sent the same writes
/// again elsewhere. What is left in its socket is dropped, so that it cannot undo newer writes.
const ABANDONED_AFTER: Duration = Duration::from_secs(5);
/// A token holds the piece, then the connection, then a serial number that tells its users apart.
const SERIAL_SHIFT: u32 = PIECE_BITS + u16::BITS;

#[allow(clippy::large_enum_variant, reason = "nearly every connection is in the larger phase")]
enum Phase {
    Handshake(Handshake, Outbox),
    Transmission(Session),
    /// Only these last words are left to send.
    Leaving(Outbox),
    Evicted,
}

struct Connection {
    ends: Ends,
    since: Instant,
    phase: Phase,
    /// Since when it has had input that it could not take.
    stuck_since: Option<Instant>,
    /// Whether it is in the server's `waiting`.
    waits: bool,
}

pub struct NbdServer {
    exports: Vec<Export>,
    connections: Vec<Option<Connection>>,
    common: Common,
    waiting: Vec<ConnectionId>,
    retry_at: Instant,
    /// When to look for connections that have been evicted, or have dawdled in the handshake.
    sweep_at: Option<Instant>,
    serial: u32,
    /// The counts of connections that have closed.
    past: Counters,
}

impl NbdServer {
    pub fn new(pool: BufPool) -> Self {
        Self {
            exports: Vec::new(),
            connections: Vec::new(),
            common: Common {
                budget: Budget::new(pool),
                completions: Completions::default(),
                submitted: false,
            },
            waiting: Vec::new(),
            retry_at: Instant::ZERO,
            sweep_at: None,
            serial: 0,
            past: Counters::default(),
        }
    }

    fn sessions(&self) -> impl Iterator<Item = (&Connection, &Session)> {
        self.connections.iter().flatten().filter_map(|connection| match &connection.phase {
            Phase::Transmission(session) => Some((connection, session)),
            _ => None,
        })
    }

    /// Runs the handshake as far as it goes. `None` means that it is over and a session has begun.
    #[cold]
    fn negotiate(&mut self, id: ConnectionId, stream: &mut dyn Stream) -> Option<Flow> {
        let Connection { ends, phase, .. } = self.connections[id.index()].as_mut()?;
        loop {
            let (handshake, outbox) = match phase {
                Phase::Handshake(handshake, outbox) => (Some(handshake), outbox),
                Phase::Leaving(outbox) => (None, outbox),
                Phase::Transmission(_) => return None,
                Phase::Evicted => return Some(Flow::Abort),
            };
            outbox.flush(stream, drop);
            if !outbox.is_empty() {
                return Some(Flow::Open);
            }
            let Some(handshake) = handshake else { return Some(Flow::Close) };
            match handshake.step(stream, outbox, Visible { exports: &self.exports, ends }) {
                Step::Again => {}
                Step::Wait => return Some(if stream.peer_finished() { Flow::Close } else { Flow::Open }),
                Step::Close => *phase = Phase::Leaving(mem::take(outbox)),
                Step::Transmit(agreement) => {
                    self.serial = self.serial.wrapping_add(1);
                    let token_base = u64::from(self.serial) << SERIAL_SHIFT | u64::from(id.0) << PIECE_BITS;
                    *phase = Phase::Transmission(Session::new(*agreement, mem::take(outbox), token_base));
                }
            }
        }
    }

    #[cold]
    fn sweep(&mut self, now: Instant, ready: &mut Vec<ConnectionId>) {
        self.sweep_at = None;
        for (index, slot) in self.connections.iter_mut().enumerate() {
            let Some(Connection { phase, since, .. }) = slot else { continue };
            let limit = *since + HANDSHAKE_LIMIT;
            match phase {
                Phase::Transmission(_) => {}
                Phase::Handshake(..) | Phase::Leaving(_) if now < limit => {
                    self.sweep_at = earliest(self.sweep_at, Some(limit));
                }
                _ => {
                    *phase = Phase::Evicted;
                    ready.push(ConnectionId(index as u16));
                }
            }
        }
    }
}

/// Ends a connection's session, if it has one. Requests at the volume finish unanswered.
fn evict(phase: &mut Phase, budget: &mut Budget, past: &mut Counters) {
    if let Phase::Transmission(session) = mem::replace(phase, Phase::Evicted) {
        budget.close(session.share);
        *past += session.counters;
    }
}

impl TcpServer for NbdServer {
    fn port(&self) -> u16 {
        NBD_PORT
    }

    fn is_bulk(&self) -> bool {
        true
    }

    fn accept(&mut self, id: ConnectionId, ends: Ends, now: Instant) -> bool {
        let is_stranger = |ends: &Ends| !self.exports.iter().any(|export| ends.may_use(export));
        let strangers = self.connections.iter().flatten().filter(|other| is_stranger(&other.ends));
        if is_stranger(&ends) && strangers.count() >= MAX_STRANGERS {
            return false;
        }
        if self.connections.len() <= id.index() {
            self.connections.resize_with(id.index() + 1, || None);
        }
        let mut outbox = Outbox::default();
        let phase = Phase::Handshake(Handshake::new(&mut outbox), outbox);
        self.connections[id.index()] =
            Some(Connection { ends, since: now, phase, stuck_since: None, waits: false });
        self.sweep_at = earliest(self.sweep_at, Some(now + HANDSHAKE_LIMIT));
        true
    }

    fn serve(&mut self, id: ConnectionId, stream: &mut dyn Stream, now: Instant) -> Flow {
        let Some(Some(connection)) = self.connections.get_mut(id.index()) else { return Flow::Abort };
        let Phase::Transmission(session) = &mut connection.phase else {
            return self.negotiate(id, stream).unwrap_or_else(|| self.serve(id, stream, now));
        };
        let waited_long = connection.stuck_since.is_some_and(|since| now - since >= ABANDONED_AFTER);
        if session.broken || (waited_long && stream.peer_finished()) {
            return Flow::Abort;
        }
        let unread = stream.readable();
        session.send(stream, &mut self.common.budget);
        let stop = loop {
            let stop = session.receive(stream, &mut self.common);
            let unsent = session.outbox.len();
            session.send(stream, &mut self.common.budget);
            // Refusals fill the outbox without any completion to bring us back here.
            if stop != Stop::Own || session.outbox.len() == unsent {
                break stop;
            }
        };
        let since = connection.stuck_since.filter(|_| stream.readable() == unread).unwrap_or(now);
        connection.stuck_since = matches!(stop, Stop::Own | Stop::Resources).then_some(since);
        if stop == Stop::Resources && !mem::replace(&mut connection.waits, true) {
            self.waiting.push(id);
        }
        let finished = stop == Stop::Finished || (stop == Stop::Input && stream.peer_finished());
        if finished && session.is_drained() { Flow::Close } else { Flow::Open }
    }

    fn closed(&mut self, id: ConnectionId, _now: Instant) {
        if let Some(mut connection) = self.connections.get_mut(id.index()).and_then(Option::take) {
            evict(&mut connection.phase, &mut self.common.budget, &mut self.past);
            self.waiting.retain(|&other| other != id);
        }
    }

    fn poll(&mut self, now: Instant, ready: &mut Vec<ConnectionId>) -> bool {
        let mut completed = false;
        // A volume may answer at once, and a completion may ask it again, so the batch is not fixed.
        while let Some((token, result)) = self.common.completions.pop() {
            let (id, piece) = (ConnectionId((token >> PIECE_BITS) as u16), token & ((1 << PIECE_BITS) - 1));
            if let Some(Some(Connection { phase: Phase::Transmission(session), .. })) =
                self.connections.get_mut(id.index())
                && session.token_base == token - piece
            {
                session.complete(piece as usize, result, &mut self.common);
                if ready.last() != Some(&id) {
                    ready.push(id);
                }
            }
            completed = true;
        }
        if !self.waiting.is_empty() && (completed || now >= self.retry_at) {
            self.retry_at = now + RETRY_INTERVAL;
            // The order turns, so that each in time is the first to try.
            self.waiting.rotate_left(1);
            for id in self.waiting.drain(..) {
                self.connections[id.index()].iter_mut().for_each(|connection| connection.waits = false);
                ready.push(id);
            }
        }
        if self.sweep_at.is_some_and(|due| now >= due) {
            self.sweep(now, ready);
        }
        mem::take(&mut self.common.submitted) || completed
    }

    fn deadline(&self) -> Option<Instant> {
        if self.common.submitted || !self.common.completions.is_empty() {
            return Some(Instant::ZERO);
        }
        earliest(self.sweep_at, (!self.waiting.is_empty()).then_some(self.retry_at))
    }

    fn set_exports(&mut self, exports: &[Export]) {
        self.exports = exports.iter().filter(|export| export.protocol == Protocol::Nbd).cloned().collect();
        for Connection { ends, phase, .. } in self.connections.iter_mut().flatten() {
            let Phase::Transmission(Session { agreement, .. }) = phase else { continue };
            match self.exports.iter().find(|export| export.id == agreement.export.id && ends.may_use(export))
            {
                Some(export) => agreement.export = export.clone(),
                None => {
                    evict(phase, &mut self.common.budget, &mut self.past);
                    self.sweep_at = Some(Instant::ZERO);
                }
            }
        }
    }

    fn clients(&self, clients: &mut Vec<Client>) {
        clients.extend(self.sessions().map(|(connection, session)| Client {
            protocol: "nbd",
            export: session.agreement.export.name.clone(),
            peer: connection.ends.peer.to_string(),
            since: connection.since,
            counters: session.counters,
        }));
    }

    fn totals(&self) -> Option<(&'static str, Counters)> {
        let mut totals = self.past;
        self.sessions().for_each(|(_, session)| totals += session.counters);
        Some(("nbd", totals))
    }
}
