//! One row of one group in memory: reading its blocks, checking them, and getting back those that
//! are bad. Degraded reads, writes, rebuilds and scrubs all go through this.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use cairn_block::{BLOCK, Buf};
use cairn_engine::Pool;
use cairn_kernels::crc32c;

use crate::array::Array;
use crate::erasure::{self, Cell};
use crate::format::{Mask, mask_of, positions, runs};
use crate::geometry::{Run, Shape};
use crate::map::Page;
use crate::member::Member;

/// Cells by role, for a range of positions.
pub(crate) struct Grid {
    pub span: Range<usize>,
    cells: Vec<Cell>,
}

impl Grid {
    pub fn new(roles: usize, span: Range<usize>) -> Self {
        Self { cells: alloc::vec![Cell::Unknown; roles * span.len()], span }
    }

    #[inline]
    pub fn at(&self, role: usize, position: usize) -> &Cell {
        &self.cells[role * self.span.len() + position - self.span.start]
    }

    #[inline]
    pub fn set(&mut self, role: usize, position: usize, cell: Cell) {
        self.cells[role * self.span.len() + position - self.span.start] = cell;
    }

    pub fn across(&self, roles: Range<usize>, position: usize) -> impl Iterator<Item = &Cell> + Clone {
        roles.map(move |role| self.at(role, position))
    }

    /// The positions among `mask` whose cell passes `test`.
    #[inline]
    pub fn select(&self, role: usize, mask: Mask, test: impl Fn(&Cell) -> bool) -> Mask {
        positions(mask).filter(|&at| test(self.at(role, at))).fold(0, |mask, at| mask | 1 << at)
    }
}

/// One member's part of the row.
pub(crate) struct Site {
    pub role: usize,
    pub member: Rc<Member>,
    pub leaf: Rc<Page>,
    /// Blocks that could not be read, or were not what the map says.
    pub damaged: Mask,
    fetched: Mask,
}

pub(crate) struct Row {
    pub array: Rc<Array>,
    pub group: usize,
    pub number: u32,
    pub shape: Shape,
    pub sites: Vec<Site>,
    /// A bit for each role whose sites have been looked up.
    opened: u64,
    /// A member that is still live has no readable map for this row, so the row must not change.
    pub frozen: bool,
    /// What the row holds now.
    pub grid: Grid,
}

impl Row {
    pub fn new(array: &Rc<Array>, group: usize, number: u32, shape: Shape, span: Range<usize>) -> Self {
        let grid = Grid::new(shape.roles(), span);
        Self { array: array.clone(), group, number, shape, sites: Vec::new(), opened: 0, frozen: false, grid }
    }

    pub fn of_run(array: &Rc<Array>, run: &Run) -> Self {
        Self::new(array, run.group, run.row, run.shape, run.positions.clone())
    }

    pub fn data_roles(&self) -> Range<usize> {
        0..self.shape.data
    }

    pub fn parity_roles(&self) -> Range<usize> {
        self.shape.data..self.shape.roles()
    }

    /// Whether any member holds this role, without reading its map.
    pub fn is_present(&self, role: usize) -> bool {
        self.array.columns[self.group][self.shape.column(role)].iter().any(|member| member.holds(self.number))
    }

    pub fn site(&self, role: usize) -> Option<&Site> {
        self.sites.iter().find(|site| site.role == role && site.member.is_live())
    }

    pub async fn open(&mut self, wanted: impl Fn(usize) -> bool) {
        for role in (0..self.shape.roles()).filter(|&role| wanted(role)) {
            if self.opened & 1 << role != 0 {
                continue;
            }
            self.opened |= 1 << role;
            for member in self.array.columns[self.group][self.shape.column(role)]
                .iter()
                .filter(|member| member.holds(self.number))
            {
                match self.array.leaf(member, self.number).await {
                    Some(leaf) => {
                        self.sites.push(Site { role, member: member.clone(), leaf, damaged: 0, fetched: 0 })
                    }
                    None => self.frozen |= member.is_live(),
                }
            }
        }
    }

    pub fn checksum(&self, bytes: &[u8]) -> u32 {
        if self.array.layout.checksums { crc32c(bytes) } else { 0 }
    }

    /// Reads the wanted cells from their own columns. Each ends up known or lost.
    pub async fn fetch(&mut self, wanted: impl Fn(usize) -> Mask) {
        self.open(|role| wanted(role) != 0).await;
        loop {
            let mut reads: Vec<(usize, Mask)> = Vec::new();
            for (at, site) in self.sites.iter().enumerate().filter(|(_, site)| site.member.is_live()) {
                let mask = self.grid.select(site.role, wanted(site.role) & !site.fetched, |cell| {
                    matches!(cell, Cell::Unknown)
                });
                if mask != 0 && reads.last().is_none_or(|&(last, _)| self.sites[last].role != site.role) {
                    reads.push((at, mask));
                }
            }
            if reads.is_empty() {
                break;
            }
            self.read_sites(&reads).await;
        }
        for role in 0..self.shape.roles() {
            positions(self.grid.select(role, wanted(role), |cell| matches!(cell, Cell::Unknown)))
                .for_each(|at| self.grid.set(role, at, Cell::Lost));
        }
    }

    /// Reads every block of every member, second copies included.
    pub async fn fetch_everything(&mut self) {
        self.open(|_| true).await;
        let all = mask_of(self.grid.span.clone());
        self.read_sites(&(0..self.sites.len()).map(|site| (site, all)).collect::<Vec<_>>()).await;
        self.fetch(|_| all).await;
    }

    async fn read_sites(&mut self, wanted: &[(usize, Mask)]) {
        let mut reads = Vec::with_capacity(wanted.len());
        for &(index, mask) in wanted {
            self.sites[index].fetched |= mask;
            let Site { role, member, leaf, .. } = &self.sites[index];
            let entry = *leaf.entry(self.number);
            positions(mask & !entry.occupied()).for_each(|at| self.grid.set(*role, at, Cell::Zero));
            let stored = mask & entry.stored.get();
            if stored == 0 {
                continue;
            }
            // One buffer for all the runs: the pool rounds each up, and budgets allow for that once.
            let room = self.array.runtime().buffer(Pool::Scratch, stored.count_ones() as usize * BLOCK).await;
            for run in runs(stored) {
                let start = (stored & mask_of(0..run.start)).count_ones() as usize * BLOCK;
                let buf = room.slice(start..start + run.len() * BLOCK);
                let offset = member.offset(member.slot_of(self.number, &entry), run.start);
                reads.push((index, run, offset, member.device.read(offset, &buf), buf));
            }
        }
        for (index, run, offset, read, buf) in reads {
            let (whole, member) = (read.await, self.sites[index].member.clone());
            if let Err(error) = whole {
                self.array.note_read_error(&member, error).await;
            }
            for (nth, at) in run.enumerate() {
                let block = buf.slice(nth * BLOCK..(nth + 1) * BLOCK);
                // A second try, and one that confines a bad sector to its own block.
                let readable = whole.is_ok()
                    || (member.is_live()
                        && member.device.read(offset + (nth * BLOCK) as u64, &block).await.is_ok());
                self.examine(index, at, readable.then_some(block));
            }
        }
    }

    fn examine(&mut self, index: usize, position: usize, block: Option<Buf>) {
        let site = &mut self.sites[index];
        let checksum = site.leaf.entry(self.number).checksums[position].get();
        match block {
            Some(buf) if !self.array.layout.checksums || crc32c(&buf.read()) == checksum => {
                self.grid.set(site.role, position, Cell::Data { buf, checksum });
            }
            found => {
                site.damaged |= 1 << position;
                self.array
                    .report
                    .count(site.member.id, |errors| errors.checksum += u64::from(found.is_some()));
            }
        }
    }

    /// Takes up a cell that came from somewhere else, unless the column's own checksum disagrees.
    fn accept(&mut self, role: usize, position: usize, cell: Cell) {
        let disagrees = |site: &Site| {
            let entry = site.leaf.entry(self.number);
            site.role == role
                && entry.stored.get() & 1 << position != 0
                && entry.checksums[position].get() != cell.checksum()
        };
        if !(self.array.layout.checksums && self.sites.iter().any(disagrees)) {
            self.grid.set(role, position, cell);
        }
    }

    fn missing(&self, wanted: impl Fn(usize) -> Mask) -> Mask {
        (0..self.shape.roles())
            .fold(0, |mask, role| mask | self.grid.select(role, wanted(role), |cell| !cell.is_known()))
    }

    /// Like `fetch`, but falls back on the group's parity.
    async fn recover_in_group(&mut self, wanted: &impl Fn(usize) -> Mask) {
        self.fetch(wanted).await;
        let trouble = self.missing(wanted);
        if trouble != 0 && self.shape.parity > 0 {
            // Q is the dearest to use, so it is read only if P is not enough.
            let q = self.shape.data + 1;
            self.fetch(|role| if role == q { 0 } else { trouble }).await;
            self.rebuild(trouble, wanted).await;
            let trouble = self.missing(wanted);
            if trouble != 0 && self.shape.parity == 2 {
                self.fetch(|_| trouble).await;
                self.rebuild(trouble, wanted).await;
            }
        }
    }

    /// Like `fetch`, but falls back on the group's parity and then on the other plexes.
    pub async fn recover(&mut self, wanted: impl Fn(usize) -> Mask) {
        self.recover_in_group(&wanted).await;
        let trouble = self.missing(&wanted);
        if trouble == 0 || self.array.geometry.plexes().len() == 1 {
            return;
        }
        for role in self.data_roles() {
            let lost = self.grid.select(role, trouble, |cell| matches!(cell, Cell::Lost));
            for (at, cell) in self.elsewhere(role, lost).await {
                self.accept(role, at, cell);
            }
        }
        self.rebuild(trouble, &wanted).await;
    }

    pub fn block_at(&self, role: usize, position: usize) -> Option<u64> {
        self.array.geometry.block_at(self.group, self.number, role, position, self.array.growth_cursor())
    }

    /// What the other plexes have for these cells: local ones first.
    pub async fn elsewhere(&self, role: usize, mut mask: Mask) -> Vec<(usize, Cell)> {
        let (array, mut found) = (&self.array, Vec::new());
        let geometry = &array.geometry;
        for at in positions(mask) {
            // Space past the end of the volume has never been written.
            if geometry.block_for(self.group, self.number, self.shape, role, at).is_none() {
                found.push((at, Cell::Zero));
                mask &= !(1 << at);
            }
        }
        for plex in array.plexes_by_distance().filter(|&plex| plex != geometry.groups[self.group].plex) {
            let mut untried = mask;
            while let Some(first) = positions(untried).next() {
                let block = self.block_at(role, first);
                let follows = |at: &usize| {
                    untried & 1 << at != 0
                        && self.block_at(role, *at) == block.map(|block| block + (at - first) as u64)
                };
                let count = (first..self.grid.span.end).take_while(follows).count();
                let Some(run) = block.and_then(|block| {
                    geometry.locate(plex, block..block + count as u64, array.growth_cursor())
                }) else {
                    untried &= !(1 << first);
                    continue;
                };
                untried &= !mask_of(first..first + run.positions.len());
                let mut other = Self::of_run(array, &run);
                other.recover_in_group(&|role| if role == run.role { run.mask() } else { 0 }).await;
                other.heal().await;
                for (at, there) in (first..)
                    .zip(run.positions.clone())
                    .filter(|&(_, there)| other.grid.at(run.role, there).is_known())
                {
                    found.push((at, other.grid.at(run.role, there).clone()));
                    mask &= !(1 << at);
                }
            }
        }
        found
    }

    /// Scratch for `count` results at each of `mask`'s positions, laid out so that runs stay joined.
    pub async fn outputs(&self, count: usize, mask: Mask) -> Outputs {
        let mut bufs = Vec::with_capacity(count);
        for _ in 0..if mask == 0 { 0 } else { count } {
            bufs.push(self.array.runtime().buffer(Pool::Scratch, mask.count_ones() as usize * BLOCK).await);
        }
        Outputs { bufs, mask }
    }

    /// Fills in lost data from parity, and then lost parity that is wanted or damaged from the data.
    pub async fn rebuild(&mut self, mask: Mask, wanted: &impl Fn(usize) -> Mask) {
        let lost_data = |row: &Self, at: usize| {
            row.data_roles().filter(|&role| !row.grid.at(role, at).is_known()).collect::<Vec<_>>()
        };
        let good_parity = |row: &Self, at: usize| {
            row.grid.across(row.parity_roles(), at).filter(|cell| cell.is_known()).count()
        };
        let solvable =
            positions(mask).filter(|&at| (1..=good_parity(self, at)).contains(&lost_data(self, at).len()));
        let solvable = solvable.fold(0, |mask, at| mask | 1 << at);
        let p_suffices = positions(solvable)
            .all(|at| lost_data(self, at).len() == 1 && self.grid.at(self.shape.data, at).is_known());
        let outputs = self.outputs(if p_suffices { 1 } else { 3 }, solvable).await;
        for at in positions(solvable) {
            let (lost, out) = (lost_data(self, at), outputs.at(at));
            let (data, parity) =
                (self.grid.across(self.data_roles(), at), self.grid.across(self.parity_roles(), at));
            erasure::syndromes(data, parity, &out[..out.len().min(2)]);
            match lost[..] {
                [x, y] => erasure::solve_two(x, y, &out[0], &out[1], &out[2]),
                [x] if !self.grid.at(self.shape.data, at).is_known() => {
                    erasure::solve_with_q(x, &out[0], &out[1])
                }
                _ => {}
            }
            for (&role, buf) in lost.iter().rev().zip(out.into_iter().step_by(2)) {
                self.accept(role, at, Cell::computed(buf, |bytes| self.checksum(bytes)));
            }
        }
        let needed = |role: usize| {
            self.sites
                .iter()
                .filter(|site| site.role == role)
                .fold(wanted(role), |mask, site| mask | site.damaged)
        };
        let lost_parity = self.missing(|role| if role < self.shape.data { 0 } else { needed(role) & mask });
        let computable = positions(lost_parity)
            .filter(|&at| lost_data(self, at).is_empty())
            .fold(0, |mask, at| mask | 1 << at);
        let outputs = self.outputs(self.shape.parity, computable).await;
        for at in positions(computable) {
            let out = outputs.at(at);
            erasure::encode(self.grid.across(self.data_roles(), at), &out);
            for (role, buf) in self.parity_roles().zip(out) {
                if !self.grid.at(role, at).is_known() {
                    self.accept(role, at, Cell::computed(buf, |bytes| self.checksum(bytes)));
                }
            }
        }
    }

    /// Writes back each damaged block that has been recovered. That needs no record, since the map
    /// already describes the right contents.
    pub async fn heal(&mut self) {
        let mut writes = Vec::new();
        for site in self.sites.iter_mut().filter(|site| site.member.is_live() && !self.array.is_halted()) {
            let slot = site.member.slot_of(self.number, &site.leaf.entry(self.number));
            let recovered = self.grid.select(site.role, site.damaged, Cell::is_known);
            site.damaged &= !recovered;
            for at in positions(recovered) {
                let buf = self
                    .grid
                    .at(site.role, at)
                    .buf()
                    .cloned()
                    .unwrap_or_else(|| self.array.runtime().pools().zeros(BLOCK));
                writes
                    .push((site.member.clone(), site.member.device.write(site.member.offset(slot, at), buf)));
            }
        }
        for (member, write) in writes {
            match write.await {
                Ok(_) => self.array.report.repair(member.id, 1),
                Err(error) => {
                    self.array.report.count(member.id, |errors| errors.write += 1);
                    // A disk that can still be read is better than no volume.
                    if self.array.can_run_without(&[member.id]) {
                        self.array.fail(&member, error);
                    }
                }
            }
        }
    }
}

pub(crate) struct Outputs {
    bufs: Vec<Buf>,
    mask: Mask,
}

impl Outputs {
    pub fn at(&self, position: usize) -> Vec<Buf> {
        let start = (self.mask & mask_of(0..position)).count_ones() as usize * BLOCK;
        self.bufs.iter().map(|buf| buf.slice(start..start + BLOCK)).collect()
    }
}
