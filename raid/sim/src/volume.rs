//! A volume in memory, for testing the protocols.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use cairn_block::{
    Export, IoError, IoResult, MAX_TRANSFER, Outcome, Protocol, Reply, Request, SECTOR, Span, Volume,
};

use crate::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    Read(Span),
    Write(Span, bool),
    Flush,
    Trim(Span, bool),
    Zero { span: Span, unmap: bool, fua: bool },
}

#[derive(Default)]
pub struct MemoryVolume {
    pub bytes: RefCell<Vec<u8>>,
    pub log: RefCell<Vec<Seen>>,
    /// Reads that touch this range fail.
    pub damaged: Cell<Span>,
    /// Every request fails like this.
    pub failure: Cell<Option<IoError>>,
    pub congested: Cell<bool>,
    /// While set, no answer is given.
    pub paused: Cell<bool>,
    is_prompt: bool,
    answers: RefCell<Vec<(Reply, IoResult)>>,
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::new(seed).fill(&mut bytes);
    bytes
}

impl MemoryVolume {
    /// It holds random bytes, and keeps its answers until [`answer`](Self::answer) is called.
    pub fn new(size: usize) -> Rc<Self> {
        Rc::new(Self { bytes: RefCell::new(random_bytes(size as u64, size)), ..Self::default() })
    }

    /// It holds zeros, and answers at once unless it is paused.
    pub fn prompt(size: usize) -> Rc<Self> {
        Rc::new(Self { bytes: RefCell::new(vec![0; size]), is_prompt: true, ..Self::default() })
    }

    pub fn export(self: &Rc<Self>, name: &str, protocol: Protocol) -> Export {
        let id = std::array::from_fn(|at| *name.as_bytes().get(at).unwrap_or(&0));
        Export {
            name: name.into(),
            id,
            volume: self.clone(),
            protocol,
            read_only: false,
            sync: false,
            allow: vec![],
        }
    }

    pub fn slice(&self, offset: usize, len: usize) -> Vec<u8> {
        self.bytes.borrow()[offset..offset + len].to_vec()
    }

    /// Sends the answers that wait, shuffled, and says whether there were any.
    pub fn answer(&self, rng: &mut Rng) -> bool {
        if self.paused.get() {
            return false;
        }
        let mut answers = self.answers.take();
        rng.shuffle(&mut answers);
        answers.into_iter().map(|(reply, result)| reply.send(result)).count() != 0
    }

    /// Ends a pause, and sends the answers that wait, in order.
    pub fn resume(&self) {
        self.paused.set(false);
        self.answers.take().into_iter().for_each(|(reply, result)| reply.send(result));
    }

    fn execute(&self, request: Request) -> IoResult {
        self.failure.get().map_or(Ok(()), Err)?;
        let (span, mut bytes) = (request.span().unwrap_or_default(), self.bytes.borrow_mut());
        assert!((span.offset | span.len).is_multiple_of(SECTOR as u64), "{request:?} is not aligned");
        assert!(span.end() <= bytes.len() as u64, "{request:?} is past the end");
        assert!(span.len != 0 || matches!(request, Request::Flush), "{request:?} is empty");
        let range = &mut bytes[span.offset as usize..span.end() as usize];
        let seen = match request {
            Request::Read { .. } if span.overlaps(self.damaged.get()) => return Err(IoError::Corrupt),
            Request::Read { buf, .. } => {
                assert!(buf.len() <= MAX_TRANSFER);
                buf.write().copy_from_slice(range);
                Seen::Read(span)
            }
            Request::Write { buf, fua, .. } => {
                range.copy_from_slice(&buf.read());
                Seen::Write(span, fua)
            }
            Request::Flush => Seen::Flush,
            Request::Trim { fua, .. } => {
                range.fill(0);
                Seen::Trim(span, fua)
            }
            Request::Zero { unmap, fua, .. } => {
                range.fill(0);
                Seen::Zero { span, unmap, fua }
            }
            // One sector at a time, so that the server must join the answers.
            Request::Status { .. } => {
                return Ok(Outcome::Extent { len: SECTOR as u64, hole: range[..SECTOR] == [0; SECTOR] });
            }
            Request::Purge { .. } => panic!("no protocol purges"),
        };
        self.log.borrow_mut().push(seen);
        Ok(Outcome::Done)
    }
}

impl Volume for MemoryVolume {
    fn size(&self) -> u64 {
        self.bytes.borrow().len() as u64
    }

    fn is_thin(&self) -> bool {
        true
    }

    fn is_congested(&self) -> bool {
        self.congested.get()
    }

    fn submit(&self, request: Request, reply: Reply) {
        let result = self.execute(request);
        self.answers.borrow_mut().push((reply, result));
        if self.is_prompt && !self.paused.get() {
            self.resume();
        }
    }
}
