//! Where each block of a volume lies in each plex. Pure arithmetic, in blocks.

use alloc::vec::Vec;
use core::ops::Range;

use crate::format::{BLOCK_BYTES, Mask, ROW_BLOCKS, mask_of};
use crate::{Layout, Level};

const ROW: u64 = ROW_BLOCKS as u64;
/// The most strips that a check of coverage looks at before it gives up and says no.
const MAX_PERIOD_STEPS: u64 = 1 << 20;

/// One row of a group. Its *roles* are the data strips in order, then P, then Q.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub data: usize,
    pub parity: usize,
    rotation: usize,
}

impl Shape {
    pub fn roles(self) -> usize {
        self.data + self.parity
    }

    #[inline]
    pub fn column(self, role: usize) -> usize {
        (role + self.rotation) % self.roles()
    }
}

/// Consecutive blocks of a volume that share a row and a role.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub group: usize,
    pub row: u32,
    pub shape: Shape,
    pub role: usize,
    pub positions: Range<usize>,
}

impl Run {
    pub fn mask(&self) -> Mask {
        mask_of(self.positions.clone())
    }
}

pub(crate) struct GroupGeometry {
    pub plex: usize,
    level: Level,
    strip: u64,
    pub rows: u32,
    /// These differ during a growth: rows before its cursor have `columns`, the rest `old_columns`.
    pub columns: usize,
    pub old_columns: usize,
    /// Its place in the plex: the first block if concatenated, the turn if striped.
    place: u64,
}

impl GroupGeometry {
    pub fn parity(&self) -> usize {
        self.level.parity_columns()
    }

    pub fn is_growing(&self) -> bool {
        self.columns != self.old_columns
    }

    /// Blocks of data, as long as any growth is unfinished.
    fn blocks(&self) -> u64 {
        (self.old_columns - self.parity()) as u64 * u64::from(self.rows) * ROW
    }

    /// Rows that together hold whole strips.
    fn stripe_rows(&self) -> u32 {
        (self.strip / ROW).max(1) as u32
    }

    /// Left-symmetric, as Linux's default is, with the parity moving on once a stripe.
    #[inline]
    fn shape_with(&self, columns: usize, row: u32) -> Shape {
        let parity = self.parity();
        let rotation = match self.level {
            Level::Raid0 | Level::Raid4 => 0,
            Level::Raid5 | Level::Raid6 => {
                columns - 1 - (row / self.stripe_rows()) as usize % columns + parity
            }
        };
        Shape { data: columns - parity, parity, rotation }
    }

    pub fn shape(&self, row: u32, growth_cursor: u32) -> Shape {
        self.shape_with(if row < growth_cursor { self.columns } else { self.old_columns }, row)
    }

    /// The role of a block of the group, and its height in its column.
    #[inline]
    fn split(&self, columns: usize, block: u64) -> (usize, u64) {
        let (data, strip) = ((columns - self.parity()) as u64, block >> self.strip.trailing_zeros());
        ((strip % data) as usize, strip / data * self.strip + (block & (self.strip - 1)))
    }

    fn join(&self, shape: Shape, role: usize, height: u64) -> u64 {
        (height / self.strip * shape.data as u64 + role as u64) * self.strip + height % self.strip
    }
}

struct PlexGeometry {
    groups: Range<usize>,
    /// For a plex that is striped over its groups.
    unit: Option<u64>,
    blocks: u64,
}

pub(crate) struct Geometry {
    pub blocks: u64,
    pub groups: Vec<GroupGeometry>,
    plexes: Vec<PlexGeometry>,
}

fn lcm(a: u64, b: u64) -> u64 {
    let (mut divisor, mut rest) = (a, b);
    while rest != 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    (a / divisor).saturating_mul(b)
}

impl Geometry {
    /// `layout` has been checked.
    pub fn new(layout: &Layout) -> Self {
        let (mut groups, mut plexes) = (Vec::<GroupGeometry>::new(), Vec::new());
        for (number, plex) in layout.plexes.iter().enumerate() {
            let (first, unit, mut place) =
                (groups.len(), plex.stripe_bytes.map(|bytes| u64::from(bytes) / BLOCK_BYTES), 0);
            for group in &plex.groups {
                groups.push(GroupGeometry {
                    plex: number,
                    level: group.level,
                    // The strip of a lone column changes no address, and a row is the longest run.
                    strip: if group.columns.len() == 1 {
                        ROW
                    } else {
                        u64::from(group.strip_bytes) / BLOCK_BYTES
                    },
                    rows: group.rows,
                    columns: group.columns.len(),
                    old_columns: group.settled_columns(),
                    place,
                });
                place += if unit.is_some() { 1 } else { group.capacity() / BLOCK_BYTES };
            }
            plexes.push(PlexGeometry {
                groups: first..groups.len(),
                unit,
                blocks: plex.capacity() / BLOCK_BYTES,
            });
        }
        Self { blocks: layout.size_bytes / BLOCK_BYTES, groups, plexes }
    }

    pub fn plexes(&self) -> Range<usize> {
        0..self.plexes.len()
    }

    /// The group that holds a block of the volume, its address there, and how far that continues.
    #[inline]
    fn enter(&self, plex: usize, block: u64) -> Option<(usize, u64, u64)> {
        let plex = self.plexes.get(plex).filter(|plex| block < plex.blocks)?;
        let groups = &self.groups[plex.groups.clone()];
        let (at, inside, left) = match plex.unit {
            None => {
                let at = groups.partition_point(|group| group.place <= block) - 1;
                (at, block - groups[at].place, u64::MAX)
            }
            Some(unit) => {
                let (turn, count) = (block / unit, groups.len() as u64);
                ((turn % count) as usize, turn / count * unit + block % unit, unit - block % unit)
            }
        };
        Some((plex.groups.start + at, inside, left))
    }

    /// The block of the volume at an address in a group. It may be past the volume's end.
    fn leave(&self, group: &GroupGeometry, inside: u64) -> u64 {
        let plex = &self.plexes[group.plex];
        match plex.unit {
            None => group.place + inside,
            Some(unit) => (inside / unit * plex.groups.len() as u64 + group.place) * unit + inside % unit,
        }
    }

    /// The first address in a group that is at or after a block of the volume.
    fn first_inside(&self, group: &GroupGeometry, block: u64) -> u64 {
        let plex = &self.plexes[group.plex];
        let Some(unit) = plex.unit else { return block.saturating_sub(group.place) };
        let period = unit * plex.groups.len() as u64;
        block / period * unit + (block % period).saturating_sub(group.place * unit).min(unit)
    }

    /// Maps the front of `blocks`. `None` if the plex is too short to hold it.
    #[inline]
    pub fn locate(&self, plex: usize, blocks: Range<u64>, growth_cursor: u32) -> Option<Run> {
        let (index, inside, left) = self.enter(plex, blocks.start)?;
        let group = &self.groups[index];
        let (mut columns, (mut role, mut height)) = (group.columns, group.split(group.columns, inside));
        if group.is_growing() && height / ROW >= growth_cursor.into() {
            (columns, (role, height)) = (group.old_columns, group.split(group.old_columns, inside));
        }
        let (row, first) = ((height / ROW) as u32, height % ROW);
        let len = (ROW - first)
            .min(group.strip - (inside & (group.strip - 1)))
            .min(left)
            .min(blocks.end - blocks.start);
        let positions = first as usize..(first + len) as usize;
        Some(Run { group: index, row, shape: group.shape_with(columns, row), role, positions })
    }

    /// The block of the volume that a cell of a row with this shape stands for, if there is one.
    pub fn block_for(
        &self,
        group: usize,
        row: u32,
        shape: Shape,
        role: usize,
        position: usize,
    ) -> Option<u64> {
        let group = &self.groups[group];
        let inside = group.join(shape, role, u64::from(row) * ROW + position as u64);
        let block = self.leave(group, inside);
        (role < shape.data
            && inside < group.blocks()
            && block < self.blocks.min(self.plexes[group.plex].blocks))
        .then_some(block)
    }

    /// Like `block_for`, but `None` too for a cell whose block a growth has moved away.
    pub fn block_at(
        &self,
        group: usize,
        row: u32,
        role: usize,
        position: usize,
        growth_cursor: u32,
    ) -> Option<u64> {
        let geometry = &self.groups[group];
        let block = self.block_for(group, row, geometry.shape(row, growth_cursor), role, position)?;
        let run = self.locate(geometry.plex, block..block + 1, growth_cursor)?;
        (run.row == row && run.role == role).then_some(block)
    }

    /// The parts of a group that have one width each: those before a growth's cursor, and the rest.
    pub fn regions(&self, group: usize, growth_cursor: u32) -> impl Iterator<Item = Region<'_>> {
        let group = &self.groups[group];
        let split = if group.is_growing() { growth_cursor.min(group.rows) } else { 0 };
        [(0..split, group.columns), (split..group.rows, group.old_columns)]
            .into_iter()
            .filter(|(rows, _)| !rows.is_empty())
            .map(move |(rows, columns)| Region { geometry: self, group, rows, columns })
    }

    /// The length in which writes cover whole rows of every plex.
    pub fn stripe_blocks(&self) -> u64 {
        self.plexes.iter().fold(1, |period, plex| {
            let group = &self.groups[plex.groups.start];
            let stripe = (group.columns - group.parity()) as u64 * group.strip.max(ROW);
            lcm(
                period,
                plex.unit.map_or(stripe, |unit| lcm(unit, stripe).saturating_mul(plex.groups.len() as u64)),
            )
        })
    }

    /// The columns of one plex that `block` depends on, and how many of them it can do without.
    /// During a growth that is both where the block is and where it will be.
    pub fn dependencies(
        &self,
        plex: usize,
        block: u64,
    ) -> Option<(usize, impl Iterator<Item = usize>, usize)> {
        let (index, inside, _) = self.enter(plex, block)?;
        let group = &self.groups[index];
        let holders = [group.columns, group.old_columns].map(|columns| group.split(columns, inside).0);
        let parity = group.parity();
        Some((index, (0..group.columns).filter(move |column| parity > 0 || holders.contains(column)), parity))
    }

    /// Whether some plex can supply each block, given which columns of which groups are there.
    pub fn is_covered(&self, present: impl Fn(usize, usize) -> bool) -> bool {
        let supplies = |plex: usize, block: u64| {
            self.dependencies(plex, block).is_some_and(|(group, columns, spare)| {
                columns.filter(|&column| !present(group, column)).count() <= spare
            })
        };
        let whole = |index: usize| {
            let group = &self.groups[index];
            (0..group.columns).filter(|&column| !present(index, column)).count() <= group.parity()
        };
        let concatenated = self.groups.iter().filter(|group| self.plexes[group.plex].unit.is_none());
        let mut edges: Vec<u64> =
            concatenated.map(|group| group.place).chain(self.plexes.iter().map(|plex| plex.blocks)).collect();
        edges.extend([0, self.blocks]);
        edges.retain(|&edge| edge <= self.blocks);
        edges.sort_unstable();
        edges.dedup();
        edges.windows(2).all(|edge| {
            // Between two edges the pattern of columns repeats, so one period of it decides.
            let (mut step, mut period) = (u64::MAX, 1);
            for (number, plex) in self.plexes.iter().enumerate() {
                let Some((first, ..)) = self.enter(number, edge[0]) else { continue };
                let mut groups = if plex.unit.is_some() { plex.groups.clone() } else { first..first + 1 };
                let turn = plex.unit.map_or(1, |unit| unit * groups.len() as u64);
                for group in &self.groups[groups.clone()] {
                    step = step.min(group.strip.min(ROW)).min(plex.unit.unwrap_or(ROW));
                    let stripe = group.strip
                        * lcm(group.columns as u64, group.old_columns as u64)
                        * groups.len() as u64;
                    period = lcm(period, lcm(turn, stripe));
                }
                if groups.all(whole) {
                    return true;
                }
            }
            let len = period.min(edge[1] - edge[0]);
            len / step <= MAX_PERIOD_STEPS
                && (edge[0]..edge[0] + len)
                    .step_by(step as usize)
                    .all(|block| self.plexes().any(|plex| supplies(plex, block)))
        })
    }
}

/// Rows of a group that all have one width. Converts between rows and blocks a stripe at a time.
pub(crate) struct Region<'a> {
    geometry: &'a Geometry,
    group: &'a GroupGeometry,
    pub rows: Range<u32>,
    columns: usize,
}

impl Region<'_> {
    /// No earlier row of the region holds `block` or anything after it.
    pub fn first_row_from(&self, block: u64) -> u32 {
        let height = self.group.split(self.columns, self.geometry.first_inside(self.group, block)).1;
        let row = (height / ROW).min(self.rows.end.into()) as u32;
        if row == self.rows.end { row } else { (row - row % self.group.stripe_rows()).max(self.rows.start) }
    }

    /// Neither `row` nor any later row of the region holds anything before this block.
    pub fn first_block_of(&self, row: u32) -> u64 {
        let height = u64::from(row - row % self.group.stripe_rows()) * ROW;
        self.geometry.leave(self.group, self.group.join(self.group.shape_with(self.columns, row), 0, height))
    }
}
