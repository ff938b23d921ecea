//! One TCP connection, from its login to its end.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;

use cairn_block::Instant;
use cairn_stream::{Ends, Flow, Stream};

use crate::login::{Identity, Login};
use crate::pdu::{Header, opcode};
use crate::session::Session;
use crate::target::{Context, Effect};
use crate::text::DEFAULT_SEGMENT_BYTES;
use crate::wire::{Digests, MAX_OVERHEAD, Segment};
use crate::{Fault, LOGIN_TIMEOUT, Refusal};

pub enum Phase {
    /// With the request that is on its way in.
    Login(Login, Option<(Header, Segment, Vec<u8>)>),
    FullFeature(Box<Session>),
    /// To be reset, for a reason that is not the peer's doing.
    Dismissed,
}

pub struct Connection {
    pub identity: Identity,
    pub since: Instant,
    pub phase: Phase,
}

impl Connection {
    pub fn new(ends: Ends, now: Instant) -> Self {
        let identity = Identity { ends, initiator: "".into(), isid: 0, unit: None };
        Self { identity, since: now, phase: Phase::Login(Login::new(), None) }
    }

    pub fn session(&mut self) -> Option<&mut Session> {
        match &mut self.phase {
            Phase::FullFeature(session) => Some(session),
            _ => None,
        }
    }

    pub fn serve(&mut self, stream: &mut dyn Stream, context: &mut Context) -> Result<Flow, Fault> {
        loop {
            match &mut self.phase {
                Phase::FullFeature(session) => return session.serve(stream, &self.identity, context),
                Phase::Dismissed => return Ok(Flow::Abort),
                Phase::Login(..) if context.now - self.since >= LOGIN_TIMEOUT => return Err(Fault::TimedOut),
                Phase::Login(..) => {
                    if !self.log_in(stream, context)? {
                        return Ok(if stream.peer_finished() { Flow::Close } else { Flow::Open });
                    }
                }
            }
        }
    }

    /// Answers one request, and says whether there was one.
    fn log_in(&mut self, stream: &mut dyn Stream, context: &mut Context) -> Result<bool, Fault> {
        let Phase::Login(login, incoming) = &mut self.phase else { return Ok(false) };
        let plain = Digests::default();
        if stream.writable() < DEFAULT_SEGMENT_BYTES + MAX_OVERHEAD {
            return Ok(false);
        }
        let refuse = |login: &mut Login, stream: &mut dyn Stream, request: &Header, refusal| {
            plain.write(stream, login.refuse(request, refusal), &[]);
            Err(Fault::Refused(refusal))
        };
        let (request, mut segment, mut data) = match incoming.take() {
            Some(incoming) => incoming,
            None => match plain.read_header(stream)? {
                None => return Ok(false),
                Some(header) if header.opcode() != opcode::LOGIN => return Err(Fault::Unexpected),
                Some(header) if header.data_bytes() > DEFAULT_SEGMENT_BYTES => {
                    return refuse(login, stream, &header, Refusal::Malformed);
                }
                Some(header) => (header, Segment::new(&header, plain), vec![0; header.data_bytes()]),
            },
        };
        if !segment.read(stream, &mut data)? {
            *incoming = Some((request, segment, data));
            return Ok(false);
        }
        match login.handle(&request, &data, &mut self.identity, context) {
            Ok((response, text)) => plain.write(stream, response, &text),
            Err(refusal) => return refuse(login, stream, &request, refusal),
        }
        if login.is_complete {
            self.phase = Phase::FullFeature(Box::new(Session::new(login, &self.identity, context)));
            // The session that this one replaces must be gone before its first command is read.
            context.effects.push(Effect::Reinstate);
            return Ok(false);
        }
        Ok(true)
    }
}
