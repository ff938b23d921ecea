//! A band: the same short range of every member, within one row. All parity work is done on bands.

use alloc::vec::Vec;

use cairn_block::{BLOCK, Buf, IoError, Request, Span};
use cairn_kernels::gf;

use super::Inner;
use super::layout::Row;
use crate::member::count;
use crate::{Discipline, Io, Pool};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cell {
    Unread,
    Held,
    /// The member is gone, or could not be read here.
    Lost,
}

#[derive(Clone)]
pub(super) struct Band<'a> {
    pub set: &'a Inner,
    pub span: Span,
    pub row: Row,
    /// By member, as is `cells`.
    pub bufs: Vec<Buf>,
    pub cells: Vec<Cell>,
}

/// `sum += factor * term`, in GF(256). The two may be parts of one allocation, but do not overlap.
pub(super) fn add(sum: &Buf, factor: u8, term: &Buf) {
    sum.write_from(term, |sum, term| match factor {
        1 => cairn_kernels::xor_into(sum, term),
        _ => cairn_kernels::mul_into(sum, term, factor),
    });
}

impl<'a> Band<'a> {
    /// Takes all its memory at once, so that bands cannot starve each other.
    pub async fn new(set: &'a Inner, span: Span) -> Self {
        let (members, len) = (set.members.len(), span.len as usize);
        let pitch = len.next_multiple_of(BLOCK);
        let memory = set.runtime.buffer(Pool::Scratch, members * pitch).await;
        let bufs = (0..members).map(|member| memory.slice(member * pitch..member * pitch + len)).collect();
        let row = set.layout.row(span.offset / set.strip_bytes, members);
        Self { set, span, row, bufs, cells: alloc::vec![Cell::Unread; members] }
    }

    /// The same memory as unread bands of one block each.
    pub fn blocks(&self) -> impl Iterator<Item = Self> {
        (0..self.span.len as usize).step_by(BLOCK).map(|start| {
            let end = (start + BLOCK).min(self.span.len as usize);
            Self {
                span: Span::new(self.span.offset + start as u64, (end - start) as u64),
                bufs: self.bufs.iter().map(|buf| buf.slice(start..end)).collect(),
                cells: alloc::vec![Cell::Unread; self.cells.len()],
                ..*self
            }
        })
    }

    pub fn is_live(&self, member: usize) -> bool {
        !self.set.members[member].is_gone()
    }

    /// Reads those of `members` that have not been tried. Returns whether all are now held.
    pub async fn load(&mut self, members: impl Iterator<Item = usize> + Clone) -> bool {
        let unread = members.clone().filter(|&member| self.cells[member] == Cell::Unread);
        let reads = unread.map(|member| {
            let read = Request::Read { offset: self.span.offset, buf: self.bufs[member].clone() };
            (member, self.is_live(member).then(|| self.set.members[member].submit(read)))
        });
        for (member, read) in reads.collect::<Vec<_>>() {
            let held = match read {
                Some(read) => read.await.is_ok(),
                None => false,
            };
            self.cells[member] = if held { Cell::Held } else { Cell::Lost };
        }
        members.into_iter().all(|member| self.cells[member] == Cell::Held)
    }

    /// Writes `members` that are live. One that fails is out of the set from then on.
    pub async fn store(&self, members: impl Iterator<Item = usize>) -> bool {
        let writes = members.filter(|&member| self.is_live(member)).map(|member| {
            let write =
                Request::Write { offset: self.span.offset, buf: self.bufs[member].clone(), fua: false };
            self.set.members[member].submit(write)
        });
        crate::all(writes.collect::<Vec<Io>>()).await.is_ok()
    }

    pub fn parities(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        [self.row.p].into_iter().chain(self.row.q)
    }

    /// Adds the data that `member` holds into P and Q.
    pub fn fold(&self, member: usize, weight: usize) {
        add(&self.bufs[self.row.p], 1, &self.bufs[member]);
        self.row.q.into_iter().for_each(|q| add(&self.bufs[q], gf::exp(weight), &self.bufs[member]));
    }

    pub fn make_parity(&self) {
        self.parities().for_each(|parity| self.bufs[parity].write().fill(0));
        self.row.weights().for_each(|(member, weight)| self.fold(member, weight));
    }

    /// Works out the lost data members from the rest, which must have been loaded.
    pub fn solve(&self) -> Result<(), IoError> {
        let (lost, known): (Vec<_>, Vec<_>) =
            self.row.weights().partition(|&(member, _)| self.cells[member] == Cell::Lost);
        let held = |member: &usize| self.cells[*member] == Cell::Held && !self.set.state.unsynced.get();
        // Sets a member to `p_factor * P + q_factor * Q`, less what the known data put into those.
        let combine = |target: usize, p_factor: u8, q_factor: u8| {
            let terms =
                known.iter().map(|&(member, weight)| (member, p_factor ^ gf::mul(q_factor, gf::exp(weight))));
            self.bufs[target].write().fill(0);
            for (member, factor) in self.parities().zip([p_factor, q_factor]).chain(terms) {
                if factor != 0 {
                    add(&self.bufs[target], factor, &self.bufs[member]);
                }
            }
        };
        match (&lost[..], held(&self.row.p), self.row.q.as_ref().is_some_and(held)) {
            ([], ..) => {}
            (&[(x, _)], true, _) => combine(x, 1, 0),
            (&[(x, weight)], false, true) => combine(x, 0, gf::inverse(gf::exp(weight))),
            (&[(x, x_weight), (y, y_weight)], true, true) => {
                let scale = gf::inverse(gf::exp(x_weight) ^ gf::exp(y_weight));
                combine(x, gf::mul(scale, gf::exp(y_weight)), scale);
                combine(y, gf::mul(scale, gf::exp(x_weight)), scale);
            }
            _ => return Err(IoError::Corrupt),
        }
        Ok(())
    }

    /// Gets all the data, rebuilding what cannot be read. Q is read only if P is not enough.
    async fn load_data(&mut self) -> Result<(), IoError> {
        self.load(self.row.data().chain([self.row.p])).await;
        if self.cells.iter().filter(|&&cell| cell == Cell::Lost).count() > 1 {
            self.load(self.parities()).await;
        }
        self.solve()
    }

    fn unreadable_data(&self) -> Vec<usize> {
        self.row.data().filter(|&member| self.cells[member] == Cell::Lost && self.is_live(member)).collect()
    }

    /// Copies out the data of `holder`, and rewrites what had to be rebuilt for a bad sector.
    pub async fn fetch(mut self, holder: usize, target: &Buf) -> Result<(), IoError> {
        if let Err(error) = self.load_data().await {
            if self.cells[holder] != Cell::Held {
                return Err(error);
            }
        } else if self.set.state.writable.get() {
            let unreadable = self.unreadable_data();
            if self.store(unreadable.iter().copied()).await {
                count(&self.set.state.repaired, unreadable.len() * target.len());
            }
        }
        target.write().copy_from_slice(&self.bufs[holder].read());
        Ok(())
    }

    /// Writes `new` data and its parity, reading as little as it can. After an error nothing was written.
    pub async fn update(mut self, new: &[(usize, Buf)]) -> Result<(), IoError> {
        let changed = new.iter().map(|(member, _)| *member);
        let kept = self.row.data().filter(|member| new.iter().all(|(changed, _)| changed != member));
        let parities: Vec<usize> = self.parities().filter(|&member| self.is_live(member)).collect();
        let old = changed.clone().chain(parities.iter().copied());
        let cost = |members: &mut dyn Iterator<Item = usize>| {
            members.map(|member| if self.is_live(member) { 1 } else { self.cells.len() }).sum::<usize>()
        };
        let modify =
            cost(&mut old.clone()) < cost(&mut kept.clone()) && changed.clone().all(|at| self.is_live(at));
        let weights =
            self.row.weights().filter(|(member, _)| new.iter().any(|(changed, _)| changed == member));
        let mut unreadable = Vec::new();
        let folded_out = modify && !parities.is_empty() && self.load(old).await;
        if folded_out {
            weights.clone().for_each(|(member, weight)| self.fold(member, weight));
        } else if !parities.is_empty() && !self.load(kept.clone()).await {
            self.load_data().await?;
            unreadable.extend(kept.filter(|&member| self.cells[member] == Cell::Lost));
        }
        new.iter().for_each(|(member, buf)| self.bufs[*member] = buf.clone());
        if folded_out {
            weights.for_each(|(member, weight)| self.fold(member, weight));
        } else {
            self.make_parity();
        }
        self.store(changed.chain(parities).chain(unreadable)).await;
        Ok(())
    }
}
