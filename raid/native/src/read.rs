//! Reading from the members: straight into the client's buffer when all is well, and through a
//! [`Row`] when it is not.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use cairn_block::{BLOCK, Buf, IoError};
use cairn_engine::{Io, Task};
use cairn_kernels::crc32c;

use crate::array::Array;
use crate::erasure::Cell;
use crate::format::page::PageId;
use crate::format::{BLOCK_BYTES, Mask, ROW_BLOCKS, Seq, runs};
use crate::geometry::Run;
use crate::map::Page;
use crate::member::Member;
use crate::row::Row;

/// Rows that one status request looks at before it answers with what it has.
const MAX_STATUS_ROWS: usize = 16 << 10;

/// A read from one member that is under way.
struct Direct<'a> {
    member: &'a Member,
    leaf: Rc<Page>,
    row: u32,
    position: usize,
    plex: usize,
    block: u64,
    buf: Buf,
    read: Io,
}

impl Array {
    fn is_remote(&self, plex: usize) -> bool {
        self.members.iter().any(|member| member.remote && self.geometry.groups[member.group].plex == plex)
    }

    pub fn plexes_by_distance(&self) -> impl Iterator<Item = usize> {
        [false, true].into_iter().flat_map(move |remote| {
            self.geometry.plexes().filter(move |&plex| self.is_remote(plex) == remote)
        })
    }

    pub fn holder(&self, run: &Run) -> Option<&Rc<Member>> {
        self.columns[run.group][run.shape.column(run.role)].iter().find(|member| member.holds(run.row))
    }

    /// The plex to read the front of `blocks` from: a local one that can serve, then one that needs
    /// no parity, then the one that this stream has been using, then the least busy.
    #[inline]
    fn choose(&self, blocks: Range<u64>) -> Option<(usize, Run, Option<&Rc<Member>>)> {
        let plexes = self.geometry.plexes();
        let option = |plex: usize| {
            let run = self.geometry.locate(plex, blocks.clone(), self.growth_cursor())?;
            let holder = self.holder(&run);
            Some((plex, run, holder))
        };
        if plexes.len() == 1 {
            return option(0);
        }
        let turn = (blocks.start / ROW_BLOCKS as u64) as usize;
        let (plex, run, holder) = plexes.clone().filter_map(option).min_by_key(|(plex, run, holder)| {
            let distance = match holder {
                Some(member) => 2 * u8::from(member.remote),
                None if run.shape.parity > 0 && !self.is_remote(*plex) => 1,
                None => 3,
            };
            let jumps = self.read_heads[*plex].get() != blocks.start;
            (distance, jumps, holder.map(|member| member.device.load()), (plex + turn) % plexes.len())
        })?;
        self.read_heads[plex].set(blocks.start + run.positions.len() as u64);
        Some((plex, run, holder))
    }

    /// Fills `buf` with whole blocks. No write to them is under way, so their entries stand still.
    pub async fn read(self: &Rc<Self>, first: u64, buf: &Buf) -> Result<(), IoError> {
        let end = first + (buf.len() / BLOCK) as u64;
        let part = |block: u64, count: usize| {
            let start = (block - first) as usize * BLOCK;
            buf.slice(start..start + count * BLOCK)
        };
        let (mut block, mut directs, mut careful) = (first, Vec::new(), Vec::new());
        while block < end {
            let Some((plex, run, holder)) = self.choose(block..end) else { break };
            let (start, count) = (block, run.positions.len());
            block += count as u64;
            let leaf = match holder.map(|member| (member, member.map.cached(PageId::covering(0, run.row)))) {
                Some((member, None)) => alloc::boxed::Box::pin(self.leaf(member, run.row)).await,
                found => found.and_then(|(_, leaf)| leaf),
            };
            let usable =
                holder.zip(leaf).filter(|(_, leaf)| leaf.entry(run.row).lost.get() & run.mask() == 0);
            let Some((member, leaf)) = usable else {
                careful.push(self.read_carefully(plex, start * BLOCK_BYTES, part(start, count)));
                continue;
            };
            let entry = leaf.entry(run.row);
            let block_of = |position: usize| start + (position - run.positions.start) as u64;
            runs(run.mask() & !entry.stored.get())
                .for_each(|hole| part(block_of(hole.start), hole.len()).write().fill(0));
            for stored in runs(run.mask() & entry.stored.get()) {
                let (position, block) = (stored.start, block_of(stored.start));
                let buf = part(block, stored.len());
                let read = member.device.read(member.offset(member.slot_of(run.row, &entry), position), &buf);
                directs.push(Direct {
                    member,
                    leaf: leaf.clone(),
                    row: run.row,
                    position,
                    plex,
                    block,
                    buf,
                    read,
                });
            }
        }
        for direct in &mut directs {
            if (&mut direct.read).await.is_err() || !self.is_sound(direct) {
                careful.push(self.read_carefully(
                    direct.plex,
                    direct.block * BLOCK_BYTES,
                    direct.buf.clone(),
                ));
            }
        }
        let mut result = if block < end { Err(IoError::OutOfRange) } else { Ok(()) };
        for read in careful {
            result = result.and(read.await);
        }
        result
    }

    fn is_sound(&self, direct: &Direct) -> bool {
        let (entry, bytes) = (direct.leaf.entry(direct.row), direct.buf.read());
        let matches =
            |(block, checksum): (&[u8], &zerocopy::little_endian::U32)| crc32c(block) == checksum.get();
        // A member that was put out meanwhile may since have missed writes or lost its cache.
        direct.member.is_live()
            && (!self.layout.checksums
                || bytes.chunks(BLOCK).zip(&entry.checksums[direct.position..]).all(matches))
    }

    /// Reads part of a block, another part of which may be on its way to the disks.
    pub fn read_sectors(self: &Rc<Self>, offset: u64, buf: Buf) -> Task<Result<(), IoError>> {
        let block = offset / BLOCK_BYTES;
        self.read_carefully(self.choose(block..block + 1).map_or(0, |(plex, ..)| plex), offset, buf)
    }

    /// Fills `buf`, which lies within one run of `plex`, using all the redundancy that there is.
    fn read_carefully(self: &Rc<Self>, plex: usize, offset: u64, buf: Buf) -> Task<Result<(), IoError>> {
        let array = self.clone();
        self.runtime().spawn(async move {
            let blocks = offset / BLOCK_BYTES..(offset + buf.len() as u64).div_ceil(BLOCK_BYTES);
            let run = array
                .geometry
                .locate(plex, blocks.clone(), array.growth_cursor())
                .ok_or(IoError::OutOfRange)?;
            let scratch = array.scratch_to_recover(run.positions.len());
            let (_share, _memory) =
                (array.read_share.acquire(scratch).await, array.shared.reserve(scratch).await);
            let _stable = array.stable.acquire(1).await;
            let cells = array.recover_run(&run).await;
            array.running()?;
            let (mut out, mut skip, mut result) =
                (&mut buf.write()[..], (offset % BLOCK_BYTES) as usize, Ok(()));
            for (block, cell) in blocks.zip(cells) {
                let (here, rest) = out.split_at_mut(out.len().min(BLOCK - skip));
                match cell {
                    Cell::Data { buf, .. } => here.copy_from_slice(&buf.read()[skip..skip + here.len()]),
                    Cell::Zero => here.fill(0),
                    Cell::Lost | Cell::Unknown => {
                        array.report.lose(block);
                        result = Err(IoError::Corrupt);
                    }
                }
                (out, skip) = (rest, 0);
            }
            result
        })
    }

    /// The scratch blocks that recovering this many positions of a row may take.
    pub fn scratch_to_recover(&self, positions: usize) -> usize {
        let widest = self
            .geometry
            .groups
            .iter()
            .map(|group| if group.parity() == 0 { 1 } else { group.columns + 3 })
            .max()
            .unwrap_or(1);
        positions.next_power_of_two() * widest * self.geometry.plexes().len().min(2)
    }

    async fn recover_run(self: &Rc<Self>, run: &Run) -> Vec<Cell> {
        let mut row = Row::of_run(self, run);
        row.recover(|role| if role == run.role { run.mask() } else { 0 }).await;
        row.heal().await;
        run.positions.clone().map(|at| row.grid.at(run.role, at).clone()).collect()
    }

    fn runs_of(&self, mut blocks: Range<u64>) -> impl Iterator<Item = Run> {
        core::iter::from_fn(move || {
            let (_, run, _) = (!blocks.is_empty()).then(|| self.choose(blocks.clone())).flatten()?;
            blocks.start += run.positions.len() as u64;
            Some(run)
        })
    }

    /// A cell for each block, for the worker, under which nothing moves.
    pub async fn load(self: &Rc<Self>, blocks: Range<u64>) -> Vec<Cell> {
        let mut cells = Vec::new();
        for run in self.runs_of(blocks) {
            cells.extend(self.recover_run(&run).await);
        }
        cells
    }

    /// Like `load`, but a block that its own column cannot supply comes back as lost.
    pub async fn load_directly(self: &Rc<Self>, blocks: Range<u64>) -> Vec<Cell> {
        let mut cells = Vec::new();
        for run in self.runs_of(blocks) {
            let mut row = Row::of_run(self, &run);
            row.fetch(|role| if role == run.role { run.mask() } else { 0 }).await;
            cells.extend(run.positions.clone().map(|at| row.grid.at(run.role, at).clone()));
        }
        cells
    }

    /// Whether the first of `blocks` is a hole, and how many of them are known to be like it.
    pub async fn extent(&self, blocks: Range<u64>) -> (bool, u64) {
        let (mut block, mut first_is_hole) = (blocks.start, None);
        for _ in 0..MAX_STATUS_ROWS {
            if first_is_hole != Some(false) {
                let written =
                    self.next_changed(block, Seq::NEVER, |_| true).await.unwrap_or(u64::MAX).min(blocks.end);
                if written > block {
                    (block, first_is_hole) = (written, Some(true));
                }
            }
            let Some((_, run, _)) = (block < blocks.end).then(|| self.choose(block..blocks.end)).flatten()
            else {
                break;
            };
            let occupied = self.occupied(&run).await;
            let hole = *first_is_hole.get_or_insert(occupied & 1 << run.positions.start == 0);
            let alike = run.positions.clone().take_while(|at| (occupied & 1 << at == 0) == hole).count();
            block += alike as u64;
            if alike < run.positions.len() {
                break;
            }
        }
        (first_is_hole == Some(true), (block - blocks.start).max(1))
    }

    /// The positions of a run that may hold anything but zeros.
    async fn occupied(&self, run: &Run) -> Mask {
        let of = async |member: &Rc<Member>| {
            self.leaf(member, run.row).await.map_or(Mask::MAX, |leaf| leaf.entry(run.row).occupied())
        };
        if let Some(member) = self.holder(run) {
            return of(member).await;
        }
        // Where all the other columns are zeros, parity included, the absent ones are too.
        let (mut occupied, mut absent) = (0, 0);
        for role in 0..run.shape.roles() {
            match self.holder(&Run { role, ..run.clone() }) {
                Some(member) => occupied |= of(member).await,
                None => absent += 1,
            }
        }
        if absent > run.shape.parity { Mask::MAX } else { occupied }
    }
}
