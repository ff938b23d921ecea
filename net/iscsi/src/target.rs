//! All the connections, and what they share.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::net::SocketAddrV4;
use core::time::Duration;

use cairn_block::{BufPool, Completions, Export, Instant, Protocol, Reply};
use cairn_scsi::Unit;
use cairn_stream::{Bell, Client, ConnectionId, Counters, Ends, Flow, Stream, TcpServer};
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::SeedableRng;

use crate::connection::{Connection, Phase};
use crate::login::Identity;
use crate::meter::Meter;
use crate::parameters::MAX_FIRST_BURST;
use crate::{COMMAND_WINDOW, Fault, MAX_CONNECTIONS, NAME_PREFIX, PORT};

/// How often every connection looks at its time-outs.
const TICK: Duration = Duration::from_secs(5);

pub type SharedUnit = Rc<RefCell<Unit>>;

/// What one connection does to the others on its unit.
#[derive(Clone, Copy)]
pub enum Effect {
    /// It has logged in, and replaces any session of the same initiator and ISID.
    Reinstate,
    AbortTasks,
    Disconnect,
}

pub struct Context {
    pub now: Instant,
    pub pool: BufPool,
    /// Heap for data that arrives before its task has a buffer.
    pub parking: Meter,
    pub random: ChaCha20Rng,
    pub units: Vec<SharedUnit>,
    pub effects: Vec<Effect>,
    pub totals: Counters,
    completions: Completions,
    /// The connection that is being served.
    current: ConnectionId,
    requests: u64,
    sessions: u16,
}

impl Context {
    /// A return address, and its token: one that no later connection of the same id will use.
    #[inline]
    pub fn reply(&mut self) -> (u64, Reply) {
        self.requests += 1;
        let token = self.requests << u16::BITS | u64::from(self.current.0);
        (token, self.completions.reply(token))
    }

    pub fn new_session_handle(&mut self) -> u16 {
        self.sessions = self.sessions.checked_add(1).unwrap_or(1);
        self.sessions
    }

    /// Initiators may fold a name to lower case.
    pub fn find_unit(&self, name: &str) -> Option<SharedUnit> {
        let exact = self.units.iter().find(|unit| unit.borrow().target_name() == name);
        exact
            .or_else(|| self.units.iter().find(|unit| unit.borrow().target_name().eq_ignore_ascii_case(name)))
            .cloned()
    }
}

pub fn admits(export: &Export, who: &Identity) -> bool {
    let Protocol::Iscsi { initiators, .. } = &export.protocol else { return false };
    let named =
        initiators.is_empty() || initiators.iter().any(|name| name.eq_ignore_ascii_case(&who.initiator));
    named && who.ends.may_use(export)
}

/// A connection that was closed through a fault of the initiator's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Incident {
    pub peer: SocketAddrV4,
    /// The name that it gave, if any.
    pub initiator: String,
    pub fault: Fault,
}

pub struct Target {
    /// Rings when there is an incident to take.
    pub bell: Bell,
    connections: BTreeMap<ConnectionId, Connection>,
    context: Context,
    /// Connections to serve on the next turn.
    pending: Vec<ConnectionId>,
    /// Connections that wait for memory, and so are served on every turn.
    starved: Vec<ConnectionId>,
    next_tick: Instant,
    incident: Option<Incident>,
}

impl Target {
    /// `seed` must be unpredictable: CHAP's challenges come from it.
    pub fn new(pool: BufPool, seed: [u8; 32]) -> Self {
        let context = Context {
            now: Instant::ZERO,
            pool,
            parking: Meter::new(COMMAND_WINDOW as usize * MAX_FIRST_BURST),
            random: ChaCha20Rng::from_seed(seed),
            units: Vec::new(),
            effects: Vec::new(),
            totals: Counters::default(),
            completions: Completions::default(),
            current: ConnectionId(0),
            requests: 0,
            sessions: 0,
        };
        let (pending, starved) = Default::default();
        Self {
            bell: Bell::default(),
            connections: BTreeMap::new(),
            context,
            pending,
            starved,
            next_tick: Instant::ZERO,
            incident: None,
        }
    }

    /// The latest incident since the last call.
    pub fn take_incident(&mut self) -> Option<Incident> {
        self.incident.take()
    }

    fn apply(&mut self, effect: Effect, from: ConnectionId) {
        let Some(source) = self.connections.get(&from).map(|connection| connection.identity.clone()) else {
            return;
        };
        for (&id, other) in self.connections.iter_mut().filter(|(id, _)| **id != from) {
            let who = &other.identity;
            let same_unit =
                who.unit.as_ref().zip(source.unit.as_ref()).is_some_and(|(a, b)| Rc::ptr_eq(a, b));
            let same_port = who.isid == source.isid && who.initiator.eq_ignore_ascii_case(&source.initiator);
            match (effect, other.session().filter(|_| same_unit)) {
                (Effect::AbortTasks, Some(session)) => session.abort_for_another(),
                (Effect::Reinstate, Some(_)) if same_port => other.phase = Phase::Dismissed,
                (Effect::Disconnect, Some(_)) => other.phase = Phase::Dismissed,
                _ => continue,
            }
            self.pending.push(id);
        }
    }
}

impl TcpServer for Target {
    fn port(&self) -> u16 {
        PORT
    }

    fn is_bulk(&self) -> bool {
        true
    }

    fn accept(&mut self, id: ConnectionId, ends: Ends, now: Instant) -> bool {
        let welcome = self.connections.len() < MAX_CONNECTIONS
            && self.context.units.iter().any(|unit| ends.may_use(unit.borrow().export()));
        if welcome {
            self.connections.insert(id, Connection::new(ends, now));
        }
        welcome
    }

    fn serve(&mut self, id: ConnectionId, stream: &mut dyn Stream, now: Instant) -> Flow {
        let Some(connection) = self.connections.get_mut(&id) else { return Flow::Abort };
        (self.context.now, self.context.current) = (now, id);
        let flow = connection.serve(stream, &mut self.context).unwrap_or_else(|fault| {
            let Identity { ends, initiator, .. } = &connection.identity;
            self.incident = Some(Incident { peer: ends.peer, initiator: initiator.clone(), fault });
            self.bell.ring();
            if matches!(fault, Fault::Refused(_)) { Flow::Close } else { Flow::Abort }
        });
        if connection.session().is_some_and(|session| session.is_starved()) && !self.starved.contains(&id) {
            self.starved.push(id);
        }
        while let Some(effect) = self.context.effects.pop() {
            self.apply(effect, id);
            self.pending.push(id);
        }
        flow
    }

    fn closed(&mut self, id: ConnectionId, _now: Instant) {
        self.connections.remove(&id);
    }

    fn poll(&mut self, now: Instant, ready: &mut Vec<ConnectionId>) -> bool {
        let requests = self.context.requests;
        while let Some((token, result)) = self.context.completions.pop() {
            let id = ConnectionId(token as u16);
            (self.context.now, self.context.current) = (now, id);
            if let Some(session) = self.connections.get_mut(&id).and_then(Connection::session) {
                session.complete(token, result, &mut self.context);
                if ready.last() != Some(&id) {
                    ready.push(id);
                }
            }
        }
        if self.connections.is_empty() {
            self.next_tick = now + TICK;
        } else if now >= self.next_tick {
            self.next_tick = now + TICK;
            ready.extend(self.connections.keys());
        }
        let named = self.pending.drain(..).chain(self.starved.drain(..));
        ready.extend(named.filter(|id| self.connections.contains_key(id)));
        self.context.requests != requests
    }

    fn deadline(&self) -> Option<Instant> {
        if !self.pending.is_empty() || !self.context.completions.is_empty() {
            return Some(Instant::ZERO);
        }
        (!self.connections.is_empty()).then_some(self.next_tick)
    }

    fn set_exports(&mut self, exports: &[Export]) {
        let mut old = core::mem::take(&mut self.context.units);
        for export in exports.iter().filter(|export| matches!(export.protocol, Protocol::Iscsi { .. })) {
            let name = format!("{NAME_PREFIX}{}", export.name);
            let same = |unit: &SharedUnit| {
                let unit = unit.borrow();
                unit.export().id == export.id && unit.export().protocol == export.protocol
            };
            self.context.units.push(match old.iter().position(same).map(|index| old.remove(index)) {
                Some(unit) => {
                    unit.borrow_mut().update(export.clone(), name);
                    unit
                }
                None => Rc::new(RefCell::new(Unit::new(export.clone(), name))),
            });
        }
        for (&id, connection) in &mut self.connections {
            let Some(unit) = &connection.identity.unit else { continue };
            let exported = self.context.units.iter().any(|kept| Rc::ptr_eq(kept, unit));
            if !exported || !admits(unit.borrow().export(), &connection.identity) {
                connection.phase = Phase::Dismissed;
                self.pending.push(id);
            }
        }
    }

    fn clients(&self, clients: &mut Vec<Client>) {
        for Connection { identity, since, phase } in self.connections.values() {
            if let (Phase::FullFeature(session), Some(unit)) = (phase, &identity.unit) {
                clients.push(Client {
                    protocol: "iscsi",
                    export: unit.borrow().export().name.clone(),
                    peer: format!("{} ({})", identity.initiator, identity.ends.peer),
                    since: *since,
                    counters: session.counters(),
                });
            }
        }
    }

    fn totals(&self) -> Option<(&'static str, Counters)> {
        Some(("iscsi", self.context.totals))
    }
}
