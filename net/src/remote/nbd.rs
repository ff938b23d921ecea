//! The NBD client of one remote member.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::net::SocketAddrV4;
use core::time::Duration;

use cairn_block::{BLOCK, Ccb, DiskInfo, DiskOp, Instant, IoError};
use cairn_stream::{ConnectionId, Ends, Flow, Stream, TcpServer};
use zerocopy::IntoBytes;

use super::disk::Channel;
use super::nbd_handshake::{Handshake, NOT_NBD, Offer};
use super::{Change, MAX_SEGMENTS, Remote};
use crate::nbd::outbox::write_rest;
use crate::nbd::wire::{self, Errno, RequestHeader, SimpleReply, command, export_flag};
use crate::slab::Slab;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(15);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// With no route nothing is sent, so trying often costs little and connects soon after a lease.
const NO_ROUTE_INTERVAL: Duration = Duration::from_millis(200);
const MAX_DISCARD_BYTES: u64 = 1 << 30;
/// NBD's `ESHUTDOWN`.
const SHUTTING_DOWN: u32 = 108;

enum State {
    Idle { retry_at: Instant },
    Opening { id: ConnectionId, limit: Instant, handshake: Handshake },
    Open { id: ConnectionId, session: Session },
}

pub struct NbdClient {
    server: SocketAddrV4,
    export: String,
    state: State,
    /// Why the connection is being ended, if that is our doing.
    fault: Option<&'static str>,
    /// For the owner to take.
    pub changes: Vec<Change>,
}

/// A command whose request is being written, or whose reply is being read.
struct Transfer {
    cookie: usize,
    /// The part in hand: 0 is the header, and the rest are the command's segments.
    part: usize,
    done_bytes: usize,
}

struct Session {
    commands: Slab<Ccb>,
    channel: Channel,
    can_flush: bool,
    sending: Option<Transfer>,
    receiving: Option<Transfer>,
}

impl Session {
    fn send(&mut self, stream: &mut dyn Stream) {
        loop {
            let Some(transfer) = &mut self.sending else {
                match self.channel.take() {
                    None => return,
                    // A server that takes no flush has no cache to flush.
                    Some(ccb) if ccb.op == DiskOp::Flush && !self.can_flush => {
                        self.channel.complete(ccb, Ok(()))
                    }
                    Some(ccb) => {
                        self.sending =
                            Some(Transfer { cookie: self.commands.insert(ccb), part: 0, done_bytes: 0 })
                    }
                }
                continue;
            };
            let ccb = &self.commands[transfer.cookie];
            let finished = match transfer.part {
                0 => write_rest(
                    stream,
                    &mut transfer.done_bytes,
                    request(ccb, transfer.cookie).as_bytes(),
                    &[],
                ),
                part => write_rest(stream, &mut transfer.done_bytes, &[], &ccb.segments[part - 1].read()),
            };
            if !finished {
                return;
            }
            (transfer.part, transfer.done_bytes) = (transfer.part + 1, 0);
            if ccb.op != DiskOp::Write || transfer.part > ccb.segments.len() {
                self.sending = None;
            }
        }
    }

    fn receive(&mut self, stream: &mut dyn Stream) -> Result<(), &'static str> {
        loop {
            if let Some(transfer) = &mut self.receiving {
                for segment in &self.commands[transfer.cookie].segments[transfer.part - 1..] {
                    transfer.done_bytes += stream.read(&mut segment.write()[transfer.done_bytes..]);
                    if transfer.done_bytes < segment.len() {
                        return Ok(());
                    }
                    (transfer.part, transfer.done_bytes) = (transfer.part + 1, 0);
                }
                let cookie = transfer.cookie;
                self.receiving = None;
                self.finish(cookie, Ok(()));
            }
            let Some(reply) = wire::take::<SimpleReply>(stream) else { return Ok(()) };
            let cookie = reply.cookie.get() as usize;
            let was_sent = self.sending.as_ref().is_none_or(|transfer| transfer.cookie != cookie);
            let ccb =
                self.commands.get(cookie).filter(|_| was_sent && reply.magic == wire::SIMPLE_REPLY_MAGIC);
            match (ccb.ok_or(NOT_NBD)?.op, reply.error.get()) {
                (DiskOp::Read, 0) => self.receiving = Some(Transfer { cookie, part: 1, done_bytes: 0 }),
                (_, 0) => self.finish(cookie, Ok(())),
                (_, SHUTTING_DOWN) => return Err("the server is shutting down"),
                (_, error) if error == Errno::Permission as u32 => {
                    self.finish(cookie, Err(IoError::ReadOnly))
                }
                _ => self.finish(cookie, Err(IoError::Media)),
            }
        }
    }

    fn finish(&mut self, cookie: usize, result: Result<(), IoError>) {
        if let Some(ccb) = self.commands.remove(cookie) {
            self.channel.complete(ccb, result);
        }
    }

    fn can_start(&self) -> bool {
        self.sending.is_none() && self.channel.has_waiting()
    }
}

fn request(ccb: &Ccb, cookie: usize) -> RequestHeader {
    let command = match ccb.op {
        DiskOp::Read => command::READ,
        DiskOp::Write => command::WRITE,
        DiskOp::Flush => command::FLUSH,
        DiskOp::Discard => command::TRIM,
    };
    RequestHeader {
        magic: wire::REQUEST_MAGIC.into(),
        flags: 0.into(),
        command: command.into(),
        cookie: (cookie as u64).into(),
        offset: ccb.span.offset.into(),
        len: (ccb.span.len as u32).into(),
    }
}

impl NbdClient {
    pub fn new(server: SocketAddrV4, export: String) -> Self {
        Self {
            server,
            export,
            state: State::Idle { retry_at: Instant::ZERO },
            fault: None,
            changes: Vec::new(),
        }
    }

    /// Takes the connection that was opened for it, or `None` if none could be.
    pub fn connecting(&mut self, connection: Option<ConnectionId>, now: Instant) {
        self.state = match connection {
            Some(id) => State::Opening { id, limit: now + HANDSHAKE_LIMIT, handshake: Handshake::default() },
            None => State::Idle { retry_at: now + NO_ROUTE_INTERVAL },
        };
    }

    /// Where to connect, if it is time for another attempt.
    pub fn wants_connection(&self, now: Instant) -> Option<SocketAddrV4> {
        matches!(self.state, State::Idle { retry_at } if now >= retry_at).then_some(self.server)
    }

    fn open(&mut self, id: ConnectionId, offer: Offer) {
        let has = |flag: u16| offer.flags & export_flag::HAS_FLAGS != 0 && offer.flags & flag != 0;
        let location = Remote::Nbd { server: self.server, export: self.export.clone() }.to_string();
        let (channel, disk) = Channel::open(DiskInfo {
            bus: "nbd",
            model: format!("NBD export {}", self.export).trim_end().into(),
            // NBD has no serial numbers, and the address is the one name that lasts.
            serial: location.clone(),
            location,
            unique_id: Vec::new(),
            size_bytes: offer.size_bytes,
            logical_sector_bytes: offer.sector_bytes,
            physical_sector_bytes: BLOCK as u32,
            max_transfer_bytes: offer.max_transfer_bytes,
            max_segments: MAX_SEGMENTS,
            max_discard_bytes: if has(export_flag::SEND_TRIM) { MAX_DISCARD_BYTES } else { 0 },
            read_only: has(export_flag::READ_ONLY),
            rotational: has(export_flag::ROTATIONAL),
            remote: true,
        });
        let can_flush = has(export_flag::SEND_FLUSH);
        let session =
            Session { commands: Slab::default(), channel, can_flush, sending: None, receiving: None };
        self.state = State::Open { id, session };
        self.changes.push(Change::Up(disk));
    }

    fn advance(&mut self, stream: &mut dyn Stream, now: Instant) -> Result<(), &'static str> {
        match &mut self.state {
            State::Idle { .. } => {}
            State::Opening { limit, .. } if now >= *limit => {
                return Err("the server did not finish its handshake");
            }
            State::Opening { id, handshake, .. } => {
                if let (id, Some(offer)) = (*id, handshake.advance(stream, &self.export)?) {
                    self.open(id, offer);
                }
            }
            State::Open { session, .. } => {
                session.receive(stream)?;
                session.send(stream);
                if session.channel.overdue_at().is_some_and(|due| now >= due) {
                    return Err("a command took too long");
                }
            }
        }
        if stream.peer_finished() { Err("the server closed the connection") } else { Ok(()) }
    }

    /// When the connection next needs `serve` without any segment.
    fn serve_at(&self) -> Option<(ConnectionId, Instant)> {
        match &self.state {
            State::Idle { .. } => None,
            State::Opening { id, limit, .. } => Some((*id, *limit)),
            State::Open { id, session } if session.can_start() => Some((*id, Instant::ZERO)),
            State::Open { id, session } => Some((*id, session.channel.overdue_at()?)),
        }
    }
}

impl TcpServer for NbdClient {
    fn port(&self) -> u16 {
        0
    }

    fn is_bulk(&self) -> bool {
        true
    }

    fn accept(&mut self, _id: ConnectionId, _ends: Ends, _now: Instant) -> bool {
        true
    }

    fn serve(&mut self, _id: ConnectionId, stream: &mut dyn Stream, now: Instant) -> Flow {
        self.fault = self.advance(stream, now).err();
        // A reset, rather than a close, keeps writes that we have given up from being sent later.
        self.fault.map_or(Flow::Open, |_| Flow::Abort)
    }

    fn closed(&mut self, _id: ConnectionId, now: Instant) {
        let usual = match self.state {
            State::Open { .. } => "the connection was lost",
            _ => "the server refuses the connection or does not answer",
        };
        self.changes.push(Change::Down(self.fault.take().unwrap_or(usual)));
        self.state = State::Idle { retry_at: now + RETRY_INTERVAL };
    }

    fn poll(&mut self, now: Instant, ready: &mut Vec<ConnectionId>) -> bool {
        ready.extend(self.serve_at().filter(|&(_, due)| now >= due).map(|(id, _)| id));
        false
    }

    fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Idle { retry_at } => Some(retry_at),
            _ => self.serve_at().map(|(_, due)| due),
        }
    }
}
