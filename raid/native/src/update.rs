//! Turning new data for a row into changes for its members, parity included.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::{BLOCK, Buf};
use cairn_kernels::crc32c;

use crate::commit::Change;
use crate::erasure::{self, Cell};
use crate::format::record::Op;
use crate::format::{Mask, mask_of, positions};
use crate::map::Page;
use crate::member::Member;
use crate::row::{Grid, Row};

#[derive(Default)]
pub(crate) struct Plan {
    pub changes: Vec<Change>,
    /// Blocks of the volume that this plex will not be able to return.
    pub doubtful: Vec<u64>,
    /// The row could not be changed at all.
    pub refused: bool,
}

impl Row {
    /// `new` has the data that changes, and gets the parity. With `relocate`, each member whose
    /// whole row changes gets it in a free slot instead of through the log.
    pub async fn update(&mut self, mut new: Grid, relocate: bool) -> Plan {
        let span = mask_of(new.span.clone());
        let mut changed: Vec<Mask> = (0..self.shape.roles())
            .map(|role| new.select(role, span, |cell| !matches!(cell, Cell::Unknown)))
            .collect();
        let touched = changed.iter().fold(0, |all, mask| all | mask);
        changed[self.shape.data..].fill(touched);
        self.open(|role| changed[role] != 0).await;
        if self.parity_roles().any(|role| self.site(role).is_some()) {
            self.update_parity(&mut new, &changed, touched).await;
            self.heal().await;
        }
        let frozen_role = |role: usize| {
            changed[role] != 0 && self.frozen && {
                let members = self.array.columns[self.group][self.shape.column(role)]
                    .iter()
                    .filter(|member| member.holds(self.number));
                members.count()
                    > self.sites.iter().filter(|site| site.role == role && site.member.is_live()).count()
            }
        };
        if (0..self.shape.roles()).any(frozen_role) {
            return Plan { refused: true, ..Plan::default() };
        }
        let unprotected = self
            .parity_roles()
            .fold(0, |mask, role| mask | new.select(role, touched, |cell| matches!(cell, Cell::Lost)));
        let absent = self.data_roles().filter(|&role| unprotected != 0 && self.site(role).is_none());
        let doubtful =
            absent.flat_map(|role| positions(changed[role] & unprotected).map(move |at| (role, at)));
        let sites = self.sites.iter().filter(|site| site.member.is_live() && changed[site.role] != 0);
        Plan {
            doubtful: doubtful.filter_map(|(role, at)| self.block_at(role, at)).collect(),
            changes: sites
                .filter_map(|site| {
                    self.change(&site.member, &site.leaf, &new, site.role, changed[site.role], relocate)
                })
                .collect(),
            refused: false,
        }
    }

    /// The positions at which to amend the old parity rather than compute it anew: all or none of
    /// those that are written in part, whichever reads less.
    fn positions_to_amend(&self, changed: &[Mask], touched: Mask) -> Mask {
        let partial = self.data_roles().fold(0, |mask, role| mask | touched & !changed[role]);
        let (mut amending, mut computing) = (0, 0);
        for (role, &mask) in changed.iter().enumerate() {
            match self.site(role) {
                Some(site) => {
                    amending += (mask & partial & site.leaf.entry(self.number).occupied()).count_ones()
                }
                None if role < self.shape.data && mask & partial != 0 => return 0,
                None => {}
            }
            // An absent column has to be rebuilt from all the others first.
            let unchanged = partial & !mask;
            let price = if unchanged == 0 || self.is_present(role) { 1 } else { self.shape.data as u32 + 2 };
            computing += unchanged.count_ones() * price;
        }
        if amending < computing { partial } else { 0 }
    }

    async fn update_parity(&mut self, new: &mut Grid, changed: &[Mask], touched: Mask) {
        let data = self.shape.data;
        let present = [data, data + 1].map(|role| self.site(role).is_some());
        let needed = |role: usize| if role < data || present[role - data] { changed[role] } else { 0 };
        let mut amend = self.positions_to_amend(changed, touched);
        if amend != 0 {
            self.fetch(|role| needed(role) & amend).await;
            for role in 0..self.shape.roles() {
                amend &= !self.grid.select(role, needed(role) & amend, |cell| !cell.is_known());
            }
        }
        if self.data_roles().any(|role| touched & !amend & !changed[role] != 0) {
            self.recover(|role| if role < data { touched & !amend & !changed[role] } else { 0 }).await;
        }
        let any_data = |at: usize| {
            new.across(0..data, at)
                .chain(self.grid.across(0..self.shape.roles(), at))
                .any(|cell| cell.buf().is_some())
        };
        let nonzero = positions(touched).filter(|&at| any_data(at)).fold(0, |mask, at| mask | 1 << at);
        let outputs = self.outputs(self.shape.parity, nonzero).await;
        for at in positions(touched) {
            let is_changed = |role: &usize| changed[*role] & 1 << at != 0;
            let value =
                |role: usize| if is_changed(&role) { new.at(role, at) } else { self.grid.at(role, at) };
            let amended = amend & 1 << at != 0;
            let mut parity = if !(0..data)
                .filter(|role| !amended || is_changed(role))
                .all(|role| value(role).is_known())
            {
                [Cell::Lost, Cell::Lost]
            } else if nonzero & 1 << at == 0 {
                [Cell::Zero, Cell::Zero]
            } else {
                let out = outputs.at(at);
                let differences = (0..data)
                    .filter(is_changed)
                    .flat_map(|role| [(role, self.grid.at(role, at)), (role, new.at(role, at))]);
                let p_checksum = if amended {
                    out.iter().enumerate().for_each(|(which, out)| {
                        erasure::amend(which, self.grid.at(data + which, at), differences.clone(), out)
                    });
                    erasure::checksum_of_xor(
                        differences.map(|(_, cell)| cell).chain([self.grid.at(data, at)]),
                    )
                } else {
                    erasure::encode((0..data).map(value), &out);
                    erasure::checksum_of_xor((0..data).map(value))
                };
                let mut out = out.into_iter();
                let p = out.next().map(|buf| Cell::computed(buf, |_| p_checksum));
                let q = out
                    .next()
                    .filter(|_| present[1])
                    .map(|buf| Cell::computed(buf, |bytes| self.checksum(bytes)));
                [p, q].map(Option::unwrap_or_default)
            };
            for role in self.parity_roles() {
                new.set(role, at, core::mem::take(&mut parity[role - data]));
            }
        }
    }

    /// What it takes for a member to hold the cells of `role` at `mask`. `None` if it already does.
    pub fn change(
        &self,
        member: &Rc<Member>,
        leaf: &Rc<Page>,
        cells: &Grid,
        role: usize,
        mask: Mask,
        relocate: bool,
    ) -> Option<Change> {
        let stored = cells.select(role, mask, |cell| cell.buf().is_some());
        let lost = cells.select(role, mask, |cell| !cell.is_known());
        if (stored | lost | leaf.entry(self.number).occupied() & mask) == 0 {
            return None;
        }
        let logged = !(relocate && mask == Mask::MAX && stored != 0);
        let mut op = Op {
            member: member.index,
            row: self.number,
            touched: mask,
            stored,
            lost,
            logged,
            ..Op::default()
        };
        let mut data: Vec<(usize, Buf)> = Vec::new();
        // A free slot is written in full, so that nothing of the row that had it before stays.
        for at in positions(if logged { stored } else { mask }) {
            let cell = cells.at(role, at);
            let buf = cell.buf().cloned().unwrap_or_else(|| self.array.runtime().pools().zeros(BLOCK));
            op.checksums[at] = match (stored & 1 << at != 0, self.array.layout.checksums) {
                (true, true) => cell.checksum(),
                // The log needs them even so, to tell a torn record.
                (true, false) if logged => crc32c(&buf.read()),
                _ => 0,
            };
            if !data
                .last_mut()
                .is_some_and(|(first, run)| *first + run.len() / BLOCK == at && run.try_join(&buf))
            {
                data.push((at, buf));
            }
        }
        Some(Change { member: member.clone(), leaf: leaf.clone(), op, data })
    }
}
