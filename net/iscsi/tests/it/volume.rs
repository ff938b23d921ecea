//! A thin volume in memory that answers when the test lets it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use cairn_block::{Export, IoError, IoResult, Outcome, Protocol, Reply, Request, SECTOR, Volume};

#[derive(Default)]
pub struct Memory {
    pub bytes: RefCell<Vec<u8>>,
    /// What was submitted, as `kind offset+len` with `!` for FUA.
    pub log: RefCell<Vec<String>>,
    /// While set, requests wait for [`release`](Self::release).
    pub holding: Cell<bool>,
    pub congested: Cell<bool>,
    pub failure: Cell<Option<IoError>>,
    held: RefCell<Vec<(Request, Reply)>>,
}

impl Memory {
    pub fn new(len: usize) -> Rc<Self> {
        Rc::new(Self { bytes: vec![0; len].into(), ..Self::default() })
    }

    pub fn export(self: &Rc<Self>, name: &str) -> Export {
        let mut id = [0; 16];
        id.iter_mut().zip(name.bytes().rev()).for_each(|(to, from)| *to = from);
        let protocol = Protocol::Iscsi { chap: None, mutual_chap: None, initiators: Vec::new() };
        Export {
            name: name.into(),
            id,
            volume: self.clone(),
            protocol,
            read_only: false,
            sync: false,
            allow: Vec::new(),
        }
    }

    pub fn release(&self) {
        self.holding.set(false);
        self.held.take().into_iter().for_each(|(request, reply)| reply.send(self.run(request)));
    }

    fn run(&self, request: Request) -> IoResult {
        self.failure.get().map_or(Ok(()), Err)?;
        let span = request.span().unwrap_or_default();
        let mut bytes = self.bytes.borrow_mut();
        // The SCSI layer checks every range, so one that is wrong here is a bug.
        let range = &mut bytes[span.offset as usize..span.end() as usize];
        match request {
            Request::Read { buf, .. } => buf.write().copy_from_slice(range),
            Request::Write { buf, .. } => range.copy_from_slice(&buf.read()),
            Request::Trim { .. } | Request::Zero { .. } => range.fill(0),
            Request::Status { .. } => {
                let hole = range[..SECTOR] == [0; SECTOR];
                let alike = range.chunks(SECTOR).take_while(|sector| (*sector == [0; SECTOR]) == hole);
                return Ok(Outcome::Extent { len: (alike.count() * SECTOR) as u64, hole });
            }
            Request::Flush | Request::Purge { .. } => {}
        }
        Ok(Outcome::Done)
    }
}

impl Volume for Memory {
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
        let kind: String = format!("{request:?}").chars().take_while(char::is_ascii_alphabetic).collect();
        let (span, fua) = (request.span().unwrap_or_default(), if request.fua() { "!" } else { "" });
        self.log.borrow_mut().push(format!("{kind} {}+{}{fua}", span.offset, span.len));
        match self.holding.get() {
            true => self.held.borrow_mut().push((request, reply)),
            false => reply.send(self.run(request)),
        }
    }
}
