//! Gathering new blocks into rows, as many as one transaction can take.

use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use cairn_block::{BLOCK, Buf};
use cairn_kernels::crc32c;

use crate::array::Array;
use crate::erasure::Cell;
use crate::format::Mask;
use crate::format::record::{HEADER_BYTES, MAX_HEADER_BYTES, max_record_blocks, op_bytes};
use crate::geometry::{Run, Shape};
use crate::row::{Grid, Row};
use crate::update::Plan;

#[derive(Clone, Debug)]
pub(crate) enum Content {
    Data(Buf),
    Zero,
    /// Part of it was written, and the rest cannot be read.
    Lost,
}

/// New contents for whole blocks.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub blocks: Range<u64>,
    pub content: Content,
    /// It belongs to a long sequential write. Moving only those keeps a volume unfragmented.
    pub streaming: bool,
}

impl Piece {
    pub fn count(&self) -> u64 {
        self.blocks.end - self.blocks.start
    }

    pub fn part(&self, blocks: Range<u64>) -> Self {
        let byte = |block: u64| (block - self.blocks.start) as usize * BLOCK;
        let content = match &self.content {
            Content::Data(buf) => Content::Data(buf.slice(byte(blocks.start)..byte(blocks.end))),
            other => other.clone(),
        };
        Self { blocks, content, streaming: self.streaming }
    }
}

/// The most that some rows can need.
#[derive(Clone, Copy, Default)]
struct Cost {
    payload_blocks: usize,
    header_bytes: usize,
    scratch_blocks: usize,
}

/// A run, and where its first block is among the batch's cells.
type Placed = (Run, usize);

/// A group, and a row of it.
pub(crate) type RowKey = (usize, u32);

struct RowWrite {
    shape: Shape,
    runs: Vec<Placed>,
    relocate: bool,
}

pub(crate) struct Batch {
    array: Rc<Array>,
    rows: BTreeMap<RowKey, RowWrite>,
    /// One for each block, shared by all plexes.
    cells: Vec<Cell>,
    cost: Cost,
    /// Spare slots left, in the member of each group that has fewest.
    slots: Vec<usize>,
    pub blocks: Vec<Range<u64>>,
}

impl Batch {
    pub fn new(array: &Rc<Array>) -> Self {
        let fewest = |columns: &Vec<Vec<Rc<crate::member::Member>>>| {
            columns.iter().flatten().map(|member| member.spare.borrow().len()).min()
        };
        Self {
            array: array.clone(),
            rows: BTreeMap::new(),
            cells: Vec::new(),
            cost: Cost { header_bytes: HEADER_BYTES, ..Cost::default() },
            slots: array.columns.iter().map(|columns| fewest(columns).unwrap_or(usize::MAX)).collect(),
            blocks: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    pub fn rows(&self) -> impl Iterator<Item = RowKey> {
        self.rows.keys().copied()
    }

    pub fn scratch_blocks(&self) -> usize {
        self.cost.scratch_blocks + self.cost.header_bytes.div_ceil(BLOCK)
    }

    /// Adds all of `pieces`, which ascend, or none. One block always fits in an empty batch.
    pub fn try_add(&mut self, pieces: &[Piece]) -> bool {
        let (geometry, cursor) = (&self.array.geometry, self.array.growth_cursor());
        let mut placed: Vec<(Placed, &Piece)> = Vec::new();
        let mut next_cell = self.cells.len();
        for piece in pieces {
            for plex in geometry.plexes() {
                let mut block = piece.blocks.start;
                while let Some(run) = geometry
                    .locate(plex, block..piece.blocks.end, cursor)
                    .filter(|_| block < piece.blocks.end)
                {
                    let cell = next_cell + (block - piece.blocks.start) as usize;
                    block += run.positions.len() as u64;
                    placed.push(((run, cell), piece));
                }
            }
            next_cell += piece.count() as usize;
        }
        placed.sort_by_key(|((run, _), _)| (run.group, run.row));
        let rows = || placed.chunk_by(|((a, _), _), ((b, _), _)| (a.group, a.row) == (b.group, b.row));
        let (mut cost, mut relocated) = (self.cost, Vec::new());
        for row in rows() {
            let ((first, _), _) = &row[0];
            if self.tally(row, &mut cost) {
                relocated.push((first.group, first.row));
            }
        }
        let slots_suffice =
            relocated.chunk_by(|a, b| a.0 == b.0).all(|group| group.len() <= self.slots[group[0].0]);
        let record_blocks = 2 * cost.header_bytes.div_ceil(BLOCK) + cost.payload_blocks;
        let fits = record_blocks <= max_record_blocks(self.array.layout.log_bytes)
            && cost.header_bytes <= MAX_HEADER_BYTES
            && cost.scratch_blocks <= self.array.shared.share_blocks;
        if !(fits && slots_suffice) && next_cell > 1 {
            return false;
        }
        self.cost = cost;
        relocated.iter().for_each(|&(group, _)| self.slots[group] -= 1);
        for row in rows() {
            let ((first, _), _) = &row[0];
            let key = (first.group, first.row);
            let write = self.rows.entry(key).or_insert_with(|| RowWrite {
                shape: first.shape,
                runs: Vec::new(),
                relocate: false,
            });
            write.runs.extend(row.iter().map(|(placed, _)| placed.clone()));
            write.relocate |= relocated.binary_search(&key).is_ok();
        }
        pieces.iter().for_each(|piece| self.take_cells(piece));
        true
    }

    /// Adds one row's needs to `cost`, and says whether it is to be relocated.
    fn tally(&self, row: &[(Placed, &Piece)], cost: &mut Cost) -> bool {
        let ((Run { group, shape, .. }, _), _) = row[0];
        let (mut changed, mut data) = ([0; crate::MAX_COLUMNS], [0; crate::MAX_COLUMNS]);
        for ((run, _), piece) in row {
            changed[run.role] |= run.mask();
            data[run.role] |= if matches!(piece.content, Content::Data(_)) { run.mask() } else { 0 };
        }
        let (changed, data) = (&changed[..shape.data], &data[..shape.data]);
        let union = |masks: &[Mask]| masks.iter().fold(0, |all: Mask, mask| all | mask);
        let (touched, whole) = (union(changed), changed.iter().fold(Mask::MAX, |all, mask| all & mask));
        // Where every data block becomes zeros, so does the parity.
        let parity = touched & !(whole & !union(data));
        let relocate = data.contains(&Mask::MAX) && row.iter().all(|(_, piece)| piece.streaming);
        let roles = changed
            .iter()
            .zip(data)
            .map(|(&changed, &data)| (changed, data))
            .chain((0..shape.parity).map(|_| (touched, parity)));
        for (role, (changed, stored)) in roles.enumerate().filter(|(_, (changed, _))| *changed != 0) {
            let (blocks, copies) =
                (stored.count_ones() as usize, self.array.columns[group][shape.column(role)].len());
            cost.header_bytes += copies * op_bytes(blocks);
            cost.payload_blocks += if relocate && changed == Mask::MAX { 0 } else { blocks };
        }
        // The row's own bookkeeping is on the heap, and is kept in bounds by the same budget.
        cost.scratch_blocks += shape.roles().div_ceil(4);
        if shape.parity > 0 {
            // The pool rounds each buffer up to a power of two.
            let room =
                |mask: Mask| if mask == 0 { 0 } else { (mask.count_ones() as usize).next_power_of_two() };
            let read = room(touched & !whole);
            cost.scratch_blocks += shape.parity * room(parity) + shape.roles() * read;
            if read > 0 && self.array.geometry.plexes().len() > 1 {
                cost.scratch_blocks += self.array.scratch_to_recover(read);
            }
        }
        relocate
    }

    fn take_cells(&mut self, piece: &Piece) {
        let checksums = self.array.layout.checksums;
        self.cells.extend((0..piece.count() as usize).map(|nth| match &piece.content {
            Content::Data(buf) => {
                let buf = buf.slice(nth * BLOCK..(nth + 1) * BLOCK);
                let checksum = if checksums { crc32c(&buf.read()) } else { 0 };
                Cell::Data { buf, checksum }
            }
            Content::Zero => Cell::Zero,
            Content::Lost => Cell::Lost,
        }));
        self.blocks.push(piece.blocks.clone());
    }

    /// Works out every row's changes. Rows that need reads do theirs side by side.
    pub async fn plan(self) -> Plan {
        let mut plans = Vec::with_capacity(self.rows.len());
        for ((group, number), RowWrite { shape, runs, relocate }) in self.rows {
            let start = runs.iter().map(|(run, _)| run.positions.start).min().unwrap_or(0);
            let span = start..runs.iter().map(|(run, _)| run.positions.end).max().unwrap_or(0);
            let mut new = Grid::new(shape.roles(), span.clone());
            for (run, first) in runs {
                run.positions
                    .zip(&self.cells[first..])
                    .for_each(|(at, cell)| new.set(run.role, at, cell.clone()));
            }
            let mut row = Row::new(&self.array, group, number, shape, span);
            plans.push(self.array.runtime().spawn(async move { row.update(new, relocate).await }));
        }
        let mut whole = Plan::default();
        for plan in plans {
            let plan = plan.await;
            whole.changes.extend(plan.changes);
            whole.doubtful.extend(plan.doubtful);
            whole.refused |= plan.refused;
        }
        whole
    }
}
