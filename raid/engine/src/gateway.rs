//! The top of a volume's tree, where requests become work units.

use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::future::Future;

use cairn_block::{IoError, IoResult, Outcome, Reply, Request, SECTOR, Span, Volume};

use crate::{Colliders, Discipline, Io, IoStats, Node, OpStats, Runtime, Ticket, Traits};

/// Work units in progress on one volume before it pushes back on the network.
const MAX_WORK_UNITS: usize = 512;
/// The most that one trim or zeroing asks of the tree at a time, which bounds its fan-out.
const MAX_STEP_BYTES: u64 = 16 << 20;

struct Inner {
    runtime: Runtime,
    root: RefCell<Option<Node>>,
    size: Cell<u64>,
    read_only: Cell<bool>,
    colliders: Colliders,
    units: Cell<usize>,
    buffer_bytes: Cell<usize>,
    stats: RefCell<IoStats>,
}

/// Checks, orders and counts the requests for one volume. It outlives the tree beneath it, so
/// exports stay in place while a volume is stopped, locked or rearranged. A cheap handle.
#[derive(Clone)]
pub struct Gateway(Rc<Inner>);

impl Gateway {
    /// With no root every request fails as offline.
    pub fn new(runtime: &Runtime, root: Option<Node>) -> Self {
        let gateway = Self(Rc::new(Inner {
            runtime: runtime.clone(),
            root: RefCell::default(),
            size: Cell::new(0),
            read_only: Cell::new(false),
            colliders: Colliders::new(runtime),
            units: Cell::new(0),
            buffer_bytes: Cell::new(0),
            stats: RefCell::default(),
        }));
        gateway.set_root(root);
        gateway
    }

    pub fn root(&self) -> Option<Node> {
        self.0.root.borrow().clone()
    }

    /// Work units under way finish on the old root: [`pause`](Self::pause) first if that matters.
    pub fn set_root(&self, root: Option<Node>) {
        self.0.size.set(Discipline::size(self));
        self.0.root.replace(root);
    }

    pub fn set_read_only(&self, read_only: bool) {
        self.0.read_only.set(read_only);
    }

    pub fn stats(&self) -> IoStats {
        *self.0.stats.borrow()
    }

    /// Waits for all earlier requests, and holds back later ones until the ticket is dropped: one
    /// point in the order of writes.
    pub async fn pause(&self) -> Ticket {
        let ticket = self.0.colliders.enter(Span::EVERYTHING, true);
        ticket.turn().await;
        ticket
    }

    fn check(&self, request: &Request) -> Result<(), IoError> {
        if request.modifies() && self.0.read_only.get() {
            return Err(IoError::ReadOnly);
        }
        match request.span() {
            Some(span) if !(span.offset | span.len).is_multiple_of(SECTOR as u64) => Err(IoError::OutOfRange),
            Some(span) if span.len == 0 && matches!(request, Request::Status { .. }) => {
                Err(IoError::OutOfRange)
            }
            _ => Ok(()),
        }
    }

    /// Takes the request's place in the order now; the returned future does the rest.
    #[inline]
    fn work_unit(&self, request: Request) -> impl Future<Output = IoResult> + use<> {
        let (inner, span) = (self.0.clone(), request.span());
        let checked = self.check(&request);
        // A flush collides with nothing but a pause, which is what the last byte stands for.
        let ticket = inner.colliders.enter(span.unwrap_or(Span::new(u64::MAX - 1, 1)), request.modifies());
        let (kind, bytes): (fn(&mut IoStats) -> &mut OpStats, _) = match &request {
            Request::Read { buf, .. } => (|stats| &mut stats.reads, buf.len()),
            Request::Write { buf, .. } => (|stats| &mut stats.writes, buf.len()),
            Request::Flush => (|stats| &mut stats.flushes, 0),
            _ => (|stats| &mut stats.others, 0),
        };
        let began = inner.runtime.now();
        inner.units.set(inner.units.get() + 1);
        inner.buffer_bytes.set(inner.buffer_bytes.get() + bytes);
        async move {
            ticket.turn().await;
            let result = match checked {
                Ok(()) => inner.start(request).await,
                Err(error) => Err(error),
            };
            inner.units.set(inner.units.get() - 1);
            inner.buffer_bytes.set(inner.buffer_bytes.get() - bytes);
            kind(&mut inner.stats.borrow_mut()).record(
                bytes as u64,
                inner.runtime.now() - began,
                result.is_ok(),
            );
            result
        }
    }
}

impl Inner {
    #[inline]
    fn start(&self, request: Request) -> Io {
        let root = self.root.borrow();
        let Some(root) = &*root else { return Io::ready(Err(IoError::Offline)) };
        match request.span() {
            Some(span) if span.end() > root.size() => Io::ready(Err(IoError::OutOfRange)),
            Some(span) if span.len == 0 => Io::ready(Ok(Outcome::Done)),
            Some(span) if span.len > MAX_STEP_BYTES && request.modifies() && !root.traits().thin => {
                self.runtime.spawn(in_steps(root.clone(), request, span))
            }
            _ => root.submit(request),
        }
    }
}

async fn in_steps(root: Node, request: Request, span: Span) -> IoResult {
    let (fua, request) = (request.fua(), request.with_fua(false));
    for offset in (span.offset..span.end()).step_by(MAX_STEP_BYTES as usize) {
        root.submit(request.part(0, MAX_STEP_BYTES.min(span.end() - offset), offset)).await?;
    }
    if fua { root.flush().await } else { Ok(Outcome::Done) }
}

impl Discipline for Gateway {
    /// The last known size while there is no root.
    fn size(&self) -> u64 {
        self.0.root.borrow().as_ref().map_or(self.0.size.get(), |root| root.size())
    }

    fn submit(&self, request: Request) -> Io {
        self.0.runtime.spawn(self.work_unit(request))
    }

    fn traits(&self) -> Traits {
        self.0.root.borrow().as_ref().map(|root| root.traits()).unwrap_or_default()
    }
}

impl Volume for Gateway {
    fn size(&self) -> u64 {
        Discipline::size(self)
    }

    fn is_thin(&self) -> bool {
        self.traits().thin
    }

    fn is_congested(&self) -> bool {
        self.0.units.get() >= MAX_WORK_UNITS
            || self.0.buffer_bytes.get() >= self.0.runtime.pools().client.capacity() / 4
    }

    fn submit(&self, request: Request, reply: Reply) {
        self.0.runtime.detach_then(self.work_unit(request), move |result| reply.send(result));
    }
}
