//! 512-byte access to a child with larger sectors, by read-modify-write.

use alloc::rc::Rc;

use cairn_block::{IoResult, MAX_TRANSFER, Outcome, Request, Span};

use crate::{Colliders, Discipline, Io, Node, Pool, Runtime, Traits, write_zeros};

#[derive(Clone)]
pub struct Aligned {
    runtime: Runtime,
    child: Node,
    sector_bytes: u64,
    /// Writes that are apart for the client can still share one of the child's sectors.
    colliders: Colliders,
}

impl Aligned {
    /// Gives `child` itself back if its sectors are 512 bytes.
    pub fn over(runtime: &Runtime, child: Node, sector_bytes: u32) -> Node {
        if sector_bytes <= 512 {
            return child;
        }
        let (sector_bytes, colliders) = (sector_bytes.into(), Colliders::new(runtime));
        Rc::new(Self { runtime: runtime.clone(), child, sector_bytes, colliders })
    }

    async fn transfer(&self, request: Request, wide: Span) -> IoResult {
        const CHUNK: u64 = MAX_TRANSFER as u64 / 8;
        let (Request::Read { offset, buf } | Request::Write { offset, buf, .. }) = &request else {
            return Ok(Outcome::Done);
        };
        for start in (wide.offset..wide.end()).step_by(CHUNK as usize) {
            let stop = wide.end().min(start + CHUNK);
            let (from, to) = (start.max(*offset), stop.min(offset + buf.len() as u64));
            let (inside, outside) = (
                (from - start) as usize..(to - start) as usize,
                (from - offset) as usize..(to - offset) as usize,
            );
            let bounce = self.runtime.buffer(Pool::Layer, (stop - start) as usize).await;
            self.child.read(start, &bounce).await?;
            if request.modifies() {
                bounce.write()[inside].copy_from_slice(&buf.read()[outside]);
                self.child.write(start, bounce).await?;
            } else {
                buf.write()[outside].copy_from_slice(&bounce.read()[inside]);
            }
        }
        Ok(Outcome::Done)
    }
}

impl Discipline for Aligned {
    fn size(&self) -> u64 {
        self.child.size()
    }

    fn submit(&self, request: Request) -> Io {
        let Some(span) = request.span() else { return self.child.submit(request) };
        let start = span.offset / self.sector_bytes * self.sector_bytes;
        let wide = Span::new(start, span.end().next_multiple_of(self.sector_bytes) - start);
        let this = self.clone();
        let ticket = (wide == span || !matches!(request, Request::Zero { .. }))
            .then(|| self.colliders.enter(wide, request.modifies()));
        self.runtime.spawn(async move {
            if let Some(ticket) = &ticket {
                ticket.turn().await;
            }
            let fua = request.fua();
            match request {
                _ if wide == span => return this.child.submit(request).await,
                Request::Status { .. } => return Ok(Outcome::Extent { len: span.len, hole: false }),
                Request::Purge { .. } => return this.child.submit(Request::Purge { span: wide }).await,
                Request::Zero { .. } => {
                    write_zeros(&this.runtime, span, |offset, buf| {
                        this.submit(Request::Write { offset, buf, fua: false })
                    })
                    .await?
                }
                _ => this.transfer(request, wide).await?,
            };
            if fua { this.child.flush().await } else { Ok(Outcome::Done) }
        })
    }

    /// A ragged trim is dropped, so trimmed ranges need not read as zeros.
    fn traits(&self) -> Traits {
        Traits { thin: false, ..self.child.traits() }
    }

    fn load(&self) -> usize {
        self.child.load()
    }

    fn is_gone(&self) -> bool {
        self.child.is_gone()
    }
}
