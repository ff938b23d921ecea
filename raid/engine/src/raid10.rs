//! Linux md's RAID 10, in place: near, far and offset copies over any number of members.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::num::NonZeroU64;

use cairn_block::{Request, Span};

use crate::copies::{CHECK_BYTES, Copies, answer_in_place, flush_live};
use crate::{Discipline, Findings, Io, Member, Redundant, Runtime, SetState, Task, all};

/// Where the copies of each strip go. There are `near * far` of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Raid10Layout {
    members: u64,
    /// Copies side by side in one row.
    near: u64,
    /// Times that the whole pattern repeats, each shifted by `near` members.
    far: u64,
    /// The repeats follow in the next rows, not in sections further down the members.
    offset: bool,
    /// A shifted copy stays within a set of this many members. The last set takes the remainder.
    set_members: u64,
}

impl Raid10Layout {
    /// Decodes md's layout word. `None` if md would not run it on that many members.
    pub fn from_md(word: u32, members: usize) -> Option<Self> {
        let [near, far, flags, 0] = word.to_le_bytes().map(u64::from) else { return None };
        let members = members as u64;
        if !(2..=members).contains(&(near * far)) {
            return None;
        }
        let set_members = *[members, members / far, near * far].get(flags as usize >> 1)?;
        Some(Self { members, near, far, offset: flags & 1 != 0, set_members })
    }

    /// The strips of data that fit on members of `rows` strips.
    pub fn strips(&self, rows: u64) -> u64 {
        (rows / self.far).saturating_mul(self.members) / self.near
    }

    fn shifted(&self, member: u64) -> u64 {
        let last_set = (self.members / self.set_members - 1) * self.set_members;
        let next = member + self.near;
        if !self.members.is_multiple_of(self.set_members) && next > last_set {
            last_set + (next - last_set) % (self.members - last_set)
        } else {
            member / self.set_members * self.set_members + next % self.set_members
        }
    }

    /// The member and row of each copy of `strip`, in a set that holds `strips`.
    fn places(&self, strip: u64, strips: u64) -> impl Iterator<Item = (usize, u64)> {
        let section_rows = (strips * self.near * self.far).div_ceil(self.members) / self.far;
        let (row_step, far_step) = if self.offset { (self.far, 1) } else { (1, section_rows) };
        (strip * self.near..(strip + 1) * self.near).flat_map(move |cell| {
            let members =
                core::iter::successors(Some(cell % self.members), |&member| Some(self.shifted(member)));
            let rows = (0..self.far).map(move |repeat| cell / self.members * row_step + repeat * far_step);
            members.map(|member| member as usize).zip(rows)
        })
    }

    /// Whether every strip has a copy on a member that is `present`.
    pub fn survives(&self, present: impl Fn(usize) -> bool) -> bool {
        (0..self.members).all(|strip| self.places(strip, self.members).any(|(member, _)| present(member)))
    }
}

impl core::fmt::Display for Raid10Layout {
    fn fmt(&self, out: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(out, "near={} {}={}", self.near, if self.offset { "offset" } else { "far" }, self.far)
    }
}

struct Inner {
    runtime: Runtime,
    state: Rc<SetState>,
    members: Vec<Rc<Member>>,
    layout: Raid10Layout,
    strip_bytes: u64,
    strips: u64,
}

#[derive(Clone)]
pub struct Raid10(Rc<Inner>);

impl Raid10 {
    /// Uses the first `member_bytes` of each member. Panics if `layout` is for another number of them.
    pub fn new(
        runtime: &Runtime,
        state: &Rc<SetState>,
        members: Vec<Rc<Member>>,
        layout: Raid10Layout,
        strip_bytes: NonZeroU64,
        member_bytes: u64,
    ) -> Self {
        assert_eq!(layout.members, members.len() as u64);
        let (strips, strip_bytes) = (layout.strips(member_bytes / strip_bytes), strip_bytes.get());
        Self(Rc::new(Inner {
            runtime: runtime.clone(),
            state: state.clone(),
            members,
            layout,
            strip_bytes,
            strips,
        }))
    }

    /// Cuts `span` at the ends of strips and every `limit` bytes: the copies, start and length of each piece.
    fn pieces(&self, span: Span, limit: u64) -> impl Iterator<Item = (Copies, u64, u64)> {
        let Inner { members, layout, strip_bytes, strips, .. } = &*self.0;
        let mut skip = 0;
        core::iter::from_fn(move || {
            let (strip, within) = ((span.offset + skip) / strip_bytes, (span.offset + skip) % strip_bytes);
            let len = (strip_bytes - within).min(span.len - skip).min(limit);
            let places = layout.places(strip, *strips);
            let copies = places.map(|(member, row)| (members[member].clone(), row * strip_bytes + within));
            skip += len;
            (len > 0).then(|| (Copies(copies.collect()), skip - len, len))
        })
    }
}

impl Discipline for Raid10 {
    fn size(&self) -> u64 {
        self.0.strips.saturating_mul(self.0.strip_bytes)
    }

    fn submit(&self, request: Request) -> Io {
        let Inner { runtime, state, members, layout, .. } = &*self.0;
        if let Some(answer) = answer_in_place(&request) {
            return answer;
        }
        let Some(span) = request.span().filter(|_| !matches!(request, Request::Purge { .. })) else {
            let this = self.clone();
            return flush_live(runtime, members, move || !this.is_gone());
        };
        let parts = self.pieces(span, u64::MAX).map(|(mut copies, skip, len)| {
            let Request::Read { buf, .. } = request.part(skip, len, 0) else {
                return copies.write(runtime, &request, skip, len);
            };
            // The first section of a far layout is a plain stripe, which reads best as it is.
            if layout.far == 1 && !state.unsynced.get() {
                copies.0.sort_by_key(|(member, _)| (member.traits().remote, member.load()));
            }
            let state = state.clone();
            runtime.spawn(async move { copies.read(&state, &buf).await })
        });
        runtime.spawn(all(parts.collect::<Vec<_>>()))
    }

    fn is_gone(&self) -> bool {
        let members = &self.0.members;
        members.iter().any(|member| member.is_gone()) && !self.0.layout.survives(|at| !members[at].is_gone())
    }
}

impl Redundant for Raid10 {
    fn check_bytes(&self) -> u64 {
        self.size()
    }

    fn check(&self, span: Span, repair: bool) -> Task<Findings> {
        let this = self.clone();
        self.0.runtime.spawn(async move {
            let mut findings = Findings::default();
            for (copies, _, len) in this.pieces(span, CHECK_BYTES) {
                findings.add(copies.check(&this.0.runtime, &this.0.state, len as usize, repair).await);
            }
            findings
        })
    }
}
