//! A read-only SNMPv2c agent that also sends traps (RFC 1901 and RFC 3416).
//!
//! Requests wait until the owner [answers](Agent::answer) them from a [`View`], so nothing is
//! gathered while nobody asks.

mod ber;

use alloc::collections::{BTreeMap, VecDeque};
use alloc::string::String;
use alloc::vec::Vec;
use core::net::{Ipv4Addr, SocketAddrV4};
use core::ops::Bound;

use cairn_block::{Allow, Instant};
use cairn_stream::{Bell, MAX_DATAGRAM_BYTES, UdpService};
use subtle::ConstantTimeEq;

use ber::{INTEGER, OCTETS, Reader, SEQUENCE};

pub const PORT: u16 = 161;
pub const TRAP_PORT: u16 = 162;
pub const MAX_COMMUNITY_BYTES: usize = 64;
pub const SYS_UP_TIME: &[u32] = &[1, 3, 6, 1, 2, 1, 1, 3, 0];
const TRAP_OID: &[u32] = &[1, 3, 6, 1, 6, 3, 1, 1, 4, 1, 0];

/// Requests and datagrams beyond this are dropped, as the network might have dropped them.
const MAX_QUEUED: usize = 64;
/// What is left of a datagram after the longest headers.
const MAX_BINDINGS_BYTES: usize = MAX_DATAGRAM_BYTES - MAX_COMMUNITY_BYTES - 32;
const VERSION_2C: i32 = 1;

const GET: u8 = 0xa0;
const GET_NEXT: u8 = 0xa1;
const RESPONSE: u8 = 0xa2;
const SET: u8 = 0xa3;
const GET_BULK: u8 = 0xa5;
const TRAP: u8 = 0xa7;

/// An error status and the index of the binding that caused it.
type Status = (i32, i32);
const NO_ERROR: Status = (0, 0);
const TOO_BIG: Status = (1, 0);
const NO_ACCESS: Status = (6, 1);

pub type Oid = Vec<u32>;
/// Every variable that the agent shows.
pub type View = BTreeMap<Oid, Value>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Integer(i32),
    /// Cut to 255 bytes.
    Text(String),
    Oid(Oid),
    Gauge(u32),
    TimeTicks(u32),
    Counter(u64),
    Null,
    NoSuchObject,
    NoSuchInstance,
    EndOfView,
}

impl Value {
    /// Hundredths of a second, which wrap after 497 days.
    pub fn uptime(now: Instant) -> Self {
        Self::TimeTicks((now.as_micros() / 10_000) as u32)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// At most [`MAX_COMMUNITY_BYTES`].
    pub community: String,
    pub allow: Vec<Allow>,
    pub trap_receiver: Option<SocketAddrV4>,
}

struct Request {
    from: SocketAddrV4,
    kind: u8,
    id: i32,
    non_repeaters: usize,
    repetitions: usize,
    names: Vec<Oid>,
}

impl Request {
    fn parse(datagram: &[u8], from: SocketAddrV4, community: &str) -> Option<Self> {
        let mut message = Reader(Reader(datagram).expect(SEQUENCE)?);
        if message.integer()? != VERSION_2C
            || !bool::from(message.expect(OCTETS)?.ct_eq(community.as_bytes()))
        {
            return None;
        }
        let (kind, pdu) = message.any().filter(|(kind, _)| [GET, GET_NEXT, GET_BULK, SET].contains(kind))?;
        let mut pdu = Reader(pdu);
        let id = pdu.integer()?;
        let [non_repeaters, repetitions] =
            [pdu.integer()?, pdu.integer()?].map(|count| count.max(0) as usize);
        let (mut bindings, mut names) = (Reader(pdu.expect(SEQUENCE)?), Vec::new());
        while !bindings.0.is_empty() {
            names.push(Reader(bindings.expect(SEQUENCE)?).oid()?);
        }
        Some(Self { from, kind, id, non_repeaters, repetitions, names })
    }

    fn answer(&self, view: &View) -> (Status, Vec<u8>) {
        let names = self.names.iter();
        let (status, bindings): (_, Vec<u8>) = match self.kind {
            GET => (NO_ERROR, names.flat_map(|name| ber::binding(name, get(view, name))).collect()),
            GET_NEXT => {
                let found = names.map(|name| next(view, name));
                (NO_ERROR, found.flat_map(|(name, value)| ber::binding(name, value)).collect())
            }
            GET_BULK => (NO_ERROR, self.bulk(view)),
            _ => (NO_ACCESS, names.flat_map(|name| ber::binding(name, &Value::Null)).collect()),
        };
        if bindings.len() > MAX_BINDINGS_BYTES { (TOO_BIG, Vec::new()) } else { (status, bindings) }
    }

    /// As many bindings as fit.
    fn bulk(&self, view: &View) -> Vec<u8> {
        let mut bindings = Vec::new();
        let mut row: Vec<&Oid> = self.names.iter().collect();
        let once = self.non_repeaters.min(row.len());
        for round in 0..self.repetitions.max(1) {
            let columns =
                if round == 0 { 0 } else { once }..if self.repetitions == 0 { once } else { row.len() };
            let mut more = false;
            for cursor in &mut row[columns] {
                let value;
                (*cursor, value) = next(view, cursor);
                let binding = ber::binding(cursor, value);
                if bindings.len() + binding.len() > MAX_BINDINGS_BYTES {
                    return bindings;
                }
                bindings.extend(binding);
                more |= *value != Value::EndOfView;
            }
            if !more {
                break;
            }
        }
        bindings
    }
}

fn get<'a>(view: &'a View, name: &Oid) -> &'a Value {
    view.get(name).unwrap_or_else(|| {
        // Every index here is one arc long, so an object is an instance's name less its last arc.
        let known = view
            .keys()
            .any(|instance| instance.split_last().is_some_and(|(_, object)| name.starts_with(object)));
        if known { &Value::NoSuchInstance } else { &Value::NoSuchObject }
    })
}

fn next<'a>(view: &'a View, name: &'a Oid) -> (&'a Oid, &'a Value) {
    view.range::<Oid, _>((Bound::Excluded(name), Bound::Unbounded))
        .next()
        .unwrap_or((name, &Value::EndOfView))
}

/// Says nothing to a wrong community, to an unlisted address, or until it is configured.
#[derive(Default)]
pub struct Agent {
    /// Rings when there is a request to answer.
    pub bell: Bell,
    config: Option<Config>,
    requests: Vec<Request>,
    outbox: VecDeque<(Vec<u8>, SocketAddrV4)>,
    traps_sent: i32,
}

impl Agent {
    pub fn configure(&mut self, config: Option<Config>) {
        if config != self.config {
            (self.config, self.requests, self.outbox) = (config, Vec::new(), VecDeque::new());
        }
    }

    pub fn has_requests(&self) -> bool {
        !self.requests.is_empty()
    }

    pub fn answer(&mut self, view: &View) {
        for request in core::mem::take(&mut self.requests) {
            let (status, bindings) = request.answer(view);
            self.send(request.from, RESPONSE, request.id, status, &bindings);
        }
    }

    /// Does nothing unless a receiver is configured.
    pub fn trap(&mut self, notification: &[u32], variables: &[(Oid, Value)], now: Instant) {
        let Some(receiver) = self.config.as_ref().and_then(|config| config.trap_receiver) else { return };
        let mut bindings = ber::binding(SYS_UP_TIME, &Value::uptime(now));
        bindings.extend(ber::binding(TRAP_OID, &Value::Oid(notification.into())));
        bindings.extend(variables.iter().flat_map(|(name, value)| ber::binding(name, value)));
        self.traps_sent = self.traps_sent.wrapping_add(1);
        self.send(receiver, TRAP, self.traps_sent, NO_ERROR, &bindings);
    }

    fn send(&mut self, to: SocketAddrV4, kind: u8, id: i32, (error, index): Status, bindings: &[u8]) {
        let Some(config) = &self.config else { return };
        let mut pdu = [id, error, index].map(|field| ber::number(INTEGER, field)).concat();
        pdu.extend(ber::element(SEQUENCE, bindings));
        let community = ber::element(OCTETS, config.community.as_bytes());
        let message = [ber::number(INTEGER, VERSION_2C), community, ber::element(kind, &pdu)].concat();
        let datagram = ber::element(SEQUENCE, &message);
        if self.outbox.len() < MAX_QUEUED && datagram.len() <= MAX_DATAGRAM_BYTES {
            self.outbox.push_back((datagram, to));
        }
    }
}

impl UdpService for Agent {
    fn port(&self) -> u16 {
        PORT
    }

    fn receive(&mut self, datagram: &[u8], from: SocketAddrV4, _to: Ipv4Addr, _now: Instant) {
        let Some(config) = &self.config else { return };
        if self.requests.len() < MAX_QUEUED && Allow::admits_address(&config.allow, *from.ip()) {
            self.requests.extend(Request::parse(datagram, from, &config.community));
            self.bell.ring();
        }
    }

    fn transmit(&mut self, out: &mut [u8], _now: Instant) -> Option<(usize, SocketAddrV4)> {
        let (datagram, to) = self.outbox.pop_front()?;
        out[..datagram.len()].copy_from_slice(&datagram);
        Some((datagram.len(), to))
    }

    fn deadline(&self) -> Option<Instant> {
        (!self.outbox.is_empty()).then_some(Instant::ZERO)
    }
}
