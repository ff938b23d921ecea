//! A snapshot as a read-only volume.

use alloc::rc::Rc;

use cairn_block::{IoError, IoResult, Outcome, Request, Span};
use cairn_engine::{Discipline, Io, Node, Traits};

use super::preserve::whole_blocks;
use super::{Snapshot, Snapshots};
use crate::disk::{BLOCK, ZEROS};

#[derive(Clone)]
struct View {
    snapshots: Snapshots,
    snapshot: Rc<Snapshot>,
}

impl Snapshots {
    pub fn view(&self, snapshot: &Rc<Snapshot>) -> Node {
        Rc::new(View { snapshots: self.clone(), snapshot: snapshot.clone() })
    }
}

impl View {
    async fn serve(&self, request: Request, span: Span) -> IoResult {
        let (origin, address) = (&self.snapshots.0.origin, self.snapshot.address());
        let store = self.snapshots.store().await?;
        if let Request::Read { offset, buf } = request {
            store.read_or(address, offset, &buf, |offset, part| Some(origin.read(offset, &part))).await?;
            return Ok(Outcome::Done);
        }
        let links = store.next_links(address, span.offset / BLOCK).await?;
        let alike =
            links.chunk_by(|a, b| a.key + 1 == b.key && (a.block == ZEROS) == (b.block == ZEROS)).next();
        let start = alike.map_or(u64::MAX, |run| run[0].key.get() * BLOCK);
        match alike {
            Some(run) if start <= span.offset => {
                let end = span.end().min(start + run.len() as u64 * BLOCK);
                Ok(Outcome::Extent { len: end - span.offset, hole: run[0].block == ZEROS })
            }
            _ => {
                origin
                    .submit(Request::Status {
                        span: Span::new(span.offset, span.end().min(start) - span.offset),
                    })
                    .await
            }
        }
    }
}

impl Discipline for View {
    fn size(&self) -> u64 {
        self.snapshot.size
    }

    fn submit(&self, request: Request) -> Io {
        let span = match request.span() {
            _ if request.modifies() => return Io::ready(Err(IoError::ReadOnly)),
            None => return Io::ready(Ok(Outcome::Done)),
            Some(span) => span,
        };
        // No write may land on the origin between looking a block up and reading it there.
        let (view, ticket) = (self.clone(), self.snapshots.0.order.enter(whole_blocks(span), false));
        self.snapshots.runtime().spawn(async move {
            ticket.turn().await;
            let result = view.serve(request, span).await;
            // Checked last, because it may have been given up while it was being read.
            if view.snapshot.is_lost() { Err(IoError::Offline) } else { result }
        })
    }

    fn traits(&self) -> Traits {
        self.snapshots.traits()
    }
}
