//! RAID 4, 5 and 6 in place, as Linux and the controllers keep them: no log and no checksums, and
//! so with their write hole.

mod band;
mod check;
mod layout;

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::num::NonZeroU64;

use cairn_block::{BLOCK, Buf, IoError, IoResult, MAX_TRANSFER, Outcome, Request, Span};

use crate::copies::{answer_in_place, flush_live};
use crate::member::count;
use crate::{Colliders, Discipline, Io, Member, Runtime, SetState, Ticket, all, write_zeros};
use band::Band;
pub use layout::ParityLayout;

struct Inner {
    runtime: Runtime,
    state: Rc<SetState>,
    members: Vec<Rc<Member>>,
    layout: ParityLayout,
    strip_bytes: u64,
    rows: u64,
    /// The longest band: one buffer holds this much of every member.
    band_bytes: u64,
    /// By offset on the members. Writes that are apart on the volume can still share parity.
    colliders: Colliders,
}

#[derive(Clone)]
pub struct Parity(Rc<Inner>);

/// New data for one band: the first column that it covers, and a buffer for each column from there.
struct Update {
    span: Span,
    first_column: usize,
    data: Vec<Buf>,
}

impl Parity {
    /// Q tells no more members apart.
    pub const MAX_MEMBERS: usize = 255;

    /// Uses the first `member_bytes` of each member. Panics unless there are more members than
    /// parities, and at most [`MAX_MEMBERS`](Self::MAX_MEMBERS).
    pub fn new(
        runtime: &Runtime,
        state: &Rc<SetState>,
        members: Vec<Rc<Member>>,
        layout: ParityLayout,
        strip_bytes: NonZeroU64,
        member_bytes: u64,
    ) -> Self {
        assert!((layout.parities() + 1..=Self::MAX_MEMBERS).contains(&members.len()));
        Self(Rc::new(Inner {
            runtime: runtime.clone(),
            state: state.clone(),
            band_bytes: (MAX_TRANSFER / members.len().next_power_of_two()) as u64,
            members,
            layout,
            strip_bytes: strip_bytes.get(),
            rows: member_bytes / strip_bytes,
            colliders: Colliders::new(runtime),
        }))
    }

    fn columns(&self) -> u64 {
        (self.0.members.len() - self.0.layout.parities()) as u64
    }

    /// Cuts a span of the members at the ends of rows, and into bands.
    fn bands(&self, span: Span) -> impl Iterator<Item = Span> + use<> {
        let (strip_bytes, band_bytes, mut at) = (self.0.strip_bytes, self.0.band_bytes, span.offset);
        core::iter::from_fn(move || {
            let len = (span.end() - at).min(strip_bytes - at % strip_bytes).min(band_bytes - at % band_bytes);
            at += len;
            (len > 0).then(|| Span::new(at - len, len))
        })
    }

    fn read(&self, offset: u64, buf: Buf) -> Io {
        let Inner { runtime, members, layout, strip_bytes, .. } = &*self.0;
        let (mut parts, mut done) = (Vec::new(), 0);
        while done < buf.len() {
            let (strip, within) =
                ((offset + done as u64) / strip_bytes, (offset + done as u64) % strip_bytes);
            let (row, column) = (strip / self.columns(), strip % self.columns());
            let holder =
                layout.row(row, members.len()).data().nth(column as usize).expect("a column has a member");
            let len = ((strip_bytes - within) as usize).min(buf.len() - done);
            let (offset, buf) = (row * strip_bytes + within, buf.slice(done..done + len));
            let direct = match &members[holder] {
                member if member.is_gone() => Io::ready(Err(IoError::Gone)),
                member => member.submit(Request::Read { offset, buf: buf.clone() }),
            };
            parts.push((direct, holder, offset, buf));
            done += len;
        }
        let this = self.clone();
        runtime.spawn(async move {
            let mut rebuilds = Vec::new();
            for (direct, holder, offset, buf) in parts {
                if direct.await.is_err() {
                    rebuilds.push(this.0.runtime.spawn(this.clone().rebuild(holder, offset, buf)));
                }
            }
            all(rebuilds).await
        })
    }

    /// Fills `buf` with what member `holder` should have at `offset`.
    async fn rebuild(self, holder: usize, offset: u64, buf: Buf) -> IoResult {
        for span in self.bands(Span::new(offset, buf.len() as u64)) {
            let ticket = self.0.colliders.enter(span, false);
            ticket.turn().await;
            let band = Band::new(&self.0, span).await;
            let start = (span.offset - offset) as usize;
            let target = buf.slice(start..start + span.len as usize);
            if band.clone().fetch(holder, &target).await.is_ok() {
                continue;
            }
            // Bad sectors on several members need not lie in the same block.
            for block in band.blocks() {
                let start = (block.span.offset - span.offset) as usize;
                let target = target.slice(start..start + block.span.len as usize);
                block.fetch(holder, &target).await.inspect_err(|_| count(&self.0.state.unrecoverable, 1))?;
            }
        }
        Ok(Outcome::Done)
    }

    /// Cuts a write into bands, each of which it covers wholly in some columns and not at all in the rest.
    fn updates(&self, offset: u64, buf: &Buf) -> Vec<Update> {
        let strip_bytes = self.0.strip_bytes;
        let (stripe_bytes, end) = (strip_bytes * self.columns(), offset + buf.len() as u64);
        let mut updates = Vec::new();
        for row in offset / stripe_bytes..end.div_ceil(stripe_bytes) {
            let stripe = row * stripe_bytes;
            let (from, to) = (offset.max(stripe) - stripe, (end - stripe).min(stripe_bytes));
            let mut cuts = [0, from % strip_bytes, to % strip_bytes, strip_bytes];
            cuts.sort_unstable();
            for cut in cuts.windows(2) {
                let [first, last] = [from, to].map(|edge| edge.saturating_sub(cut[0]).div_ceil(strip_bytes));
                let covered = if first < last { cut[1] - cut[0] } else { 0 };
                for span in self.bands(Span::new(row * strip_bytes + cut[0], covered)) {
                    let data = (first..last).map(|column| {
                        let start =
                            (stripe + column * strip_bytes + span.offset % strip_bytes - offset) as usize;
                        buf.slice(start..start + span.len as usize)
                    });
                    updates.push(Update { span, first_column: first as usize, data: data.collect() });
                }
            }
        }
        updates
    }

    async fn update(self, update: Update, ticket: Ticket) -> IoResult {
        ticket.turn().await;
        if self.is_gone() {
            return Err(IoError::Offline);
        }
        let band = Band::new(&self.0, update.span).await;
        let holders = band.row.data().skip(update.first_column);
        let new: Vec<(usize, Buf)> = holders.zip(update.data).collect();
        if band.clone().update(&new).await.is_err() {
            for block in band.blocks() {
                let start = (block.span.offset - update.span.offset) as usize;
                let part = |(member, buf): &(usize, Buf)| {
                    (*member, buf.slice(start..start + block.span.len as usize))
                };
                let new: Vec<_> = new.iter().map(part).collect();
                block.update(&new).await?;
            }
        }
        if self.is_gone() { Err(IoError::Offline) } else { Ok(Outcome::Done) }
    }

    fn write(&self, offset: u64, buf: Buf) -> Io {
        let updates = self.updates(offset, &buf).into_iter().map(|update| {
            let ticket = self.0.colliders.enter(update.span, true);
            self.0.runtime.spawn(self.clone().update(update, ticket))
        });
        self.0.runtime.spawn(all(updates.collect::<Vec<_>>()))
    }
}

impl Discipline for Parity {
    fn size(&self) -> u64 {
        (self.0.rows * self.0.strip_bytes).saturating_mul(self.columns())
    }

    fn submit(&self, request: Request) -> Io {
        let (runtime, this) = (&self.0.runtime, self.clone());
        if let Some(answer) = answer_in_place(&request) {
            return answer;
        }
        match request {
            _ if request.fua() => {
                let io = self.submit(request.with_fua(false));
                runtime.spawn(async move {
                    io.await?;
                    this.submit(Request::Flush).await
                })
            }
            Request::Read { offset, buf } => self.read(offset, buf),
            Request::Write { offset, buf, .. } => self.write(offset, buf),
            Request::Zero { span, .. } => runtime.spawn(async move {
                write_zeros(&this.0.runtime, span, |offset, buf| this.write(offset, buf)).await
            }),
            _ => flush_live(runtime, &self.0.members, move || !this.is_gone()),
        }
    }

    fn load(&self) -> usize {
        self.0.members.iter().map(|member| member.load()).max().unwrap_or(0)
    }

    /// Parity that may be out of date stands in for nobody.
    fn is_gone(&self) -> bool {
        let tolerated = if self.0.state.unsynced.get() { 0 } else { self.0.layout.parities() };
        self.0.members.iter().filter(|member| member.is_gone()).count() > tolerated
    }
}

const _: () = assert!(MAX_TRANSFER / Parity::MAX_MEMBERS.next_power_of_two() >= BLOCK);
