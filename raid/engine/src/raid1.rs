//! An N-way mirror, in place.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;

use cairn_block::{Request, Span};

use crate::copies::{CHECK_BYTES, Copies, answer_in_place, flush_live};
use crate::{Discipline, Findings, Io, Member, Redundant, Runtime, SetState, Task};

struct Inner {
    runtime: Runtime,
    state: Rc<SetState>,
    legs: Vec<Rc<Member>>,
    /// Where each leg's last read ended.
    heads: Vec<Cell<Option<u64>>>,
    next_leg: Cell<usize>,
    size: u64,
}

#[derive(Clone)]
pub struct Raid1(Rc<Inner>);

impl Raid1 {
    /// Mirrors the first `size` bytes of `legs`.
    pub fn new(runtime: &Runtime, state: &Rc<SetState>, legs: Vec<Rc<Member>>, size: u64) -> Self {
        let heads = legs.iter().map(|_| Cell::new(None)).collect();
        Self(Rc::new(Inner {
            runtime: runtime.clone(),
            state: state.clone(),
            legs,
            heads,
            next_leg: 0.into(),
            size,
        }))
    }

    /// A local leg before a remote one; then the leg whose last read this one continues, since
    /// moving a stream costs a seek; then the least busy, taking equals in turn.
    fn choose(&self, span: Span) -> usize {
        let Inner { state, legs, heads, next_leg, .. } = &*self.0;
        if state.unsynced.get() {
            return 0;
        }
        let in_turn = (0..legs.len()).map(|step| (next_leg.get() + step) % legs.len());
        let best = in_turn.filter(|&leg| !legs[leg].is_gone()).min_by_key(|&leg| {
            (legs[leg].traits().remote, heads[leg].get() != Some(span.offset), legs[leg].load())
        });
        best.inspect(|&leg| {
            heads[leg].set(Some(span.end()));
            next_leg.set(leg + 1);
        })
        .unwrap_or(0)
    }

    fn copies(&self, first: usize, offset: u64) -> Copies {
        let (before, after) = self.0.legs.split_at(first);
        Copies(after.iter().chain(before).map(|leg| (leg.clone(), offset)).collect())
    }
}

impl Discipline for Raid1 {
    fn size(&self) -> u64 {
        self.0.size
    }

    fn submit(&self, request: Request) -> Io {
        let (runtime, this) = (&self.0.runtime, self.clone());
        if let Some(answer) = answer_in_place(&request) {
            return answer;
        }
        match (request.span(), request) {
            (Some(span), Request::Read { offset, buf }) => {
                // Started here, so that the next choice sees this leg's load.
                let leg = self.choose(span);
                let first = self.0.legs.get(leg).filter(|leg| !leg.is_gone());
                let first = first.map(|leg| leg.submit(Request::Read { offset, buf: buf.clone() }));
                runtime.spawn(async move {
                    if let Some(first) = first
                        && let Ok(done) = first.await
                    {
                        return Ok(done);
                    }
                    this.copies(leg, offset).read(&this.0.state, &buf).await
                })
            }
            (None, _) | (_, Request::Purge { .. }) => {
                flush_live(runtime, &self.0.legs, move || !this.is_gone())
            }
            (Some(span), request) => self.copies(0, span.offset).write(runtime, &request, 0, span.len),
        }
    }

    fn load(&self) -> usize {
        self.0.legs.iter().filter(|leg| !leg.is_gone()).map(|leg| leg.load()).min().unwrap_or(0)
    }

    fn is_gone(&self) -> bool {
        self.0.legs.iter().all(|leg| leg.is_gone())
    }
}

impl Redundant for Raid1 {
    fn check_bytes(&self) -> u64 {
        self.0.size
    }

    fn check(&self, span: Span, repair: bool) -> Task<Findings> {
        let this = self.clone();
        self.0.runtime.spawn(async move {
            let mut findings = Findings::default();
            for offset in (span.offset..span.end()).step_by(CHECK_BYTES as usize) {
                let len = CHECK_BYTES.min(span.end() - offset) as usize;
                findings.add(this.copies(0, offset).check(&this.0.runtime, &this.0.state, len, repair).await);
            }
            findings
        })
    }
}
