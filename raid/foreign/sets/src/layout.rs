//! Where each sector of a volume lies.

use cairn_sim::Rng;

use crate::{Expect, Fixture, Image, Tamper, sha256};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Span,
    Raid0,
    Raid1,
    Raid01,
    Raid10,
    Raid5,
    /// DDF's layout with parity starting at the last members.
    Raid6,
}

impl Level {
    pub fn name(self) -> &'static str {
        ["linear", "raid0", "raid1", "raid01", "raid10", "raid5", "raid6"][self as usize]
    }
}

/// What a built set holds at byte `offset`.
pub fn sector_pattern(offset: u64, len: usize) -> Vec<u8> {
    let sectors = offset / 512..(offset + len as u64) / 512;
    sectors.map(|sector| sector.to_le_bytes().repeat(64)).collect::<Vec<_>>().concat()
}

/// Bytes under construction.
pub(crate) struct Block(pub Vec<u8>);

impl Block {
    pub fn new(len: usize) -> Self {
        Self(vec![0; len])
    }

    pub fn bytes(&mut self, offset: usize, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0[offset..offset + bytes.as_ref().len()].copy_from_slice(bytes.as_ref());
        self
    }

    /// Little-endian numbers of `width` bytes, one after another.
    pub fn le(&mut self, offset: usize, width: usize, values: &[u64]) -> &mut Self {
        self.bytes(
            offset,
            values.iter().flat_map(|value| value.to_le_bytes()[..width].to_vec()).collect::<Vec<_>>(),
        )
    }

    pub fn be(&mut self, offset: usize, width: usize, values: &[u64]) -> &mut Self {
        let bytes = values.iter().flat_map(|value| value.to_be_bytes()[8 - width..].to_vec());
        self.bytes(offset, bytes.collect::<Vec<_>>())
    }

    /// Of the little-endian words in the first `len` bytes.
    pub fn sum(&self, width: usize, len: usize) -> u64 {
        self.0[..len]
            .chunks(width)
            .map(|word| word.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
            .sum()
    }
}

/// All sizes count sectors.
pub(crate) struct Array<'a> {
    pub level: Level,
    pub members: u64,
    pub strip: u64,
    pub member_sectors: u64,
    pub id: u64,
    pub rng: Rng,
    pub left_symmetric: bool,
    pub disks: Vec<Image>,
    /// Sectors of the volume that fall on metadata.
    pub skipped: Vec<u64>,
    pub tamper: Tamper<'a>,
    size: u64,
}

fn times_two_to_the(power: u64, byte: u8) -> u8 {
    (0..power).fold(byte, |byte, _| (byte << 1) ^ if byte & 0x80 == 0 { 0 } else { 0x1d })
}

impl<'a> Array<'a> {
    pub fn new(level: Level, rng: &mut Rng, tamper: Tamper<'a>) -> Self {
        let members = match level {
            Level::Raid1 => 2,
            Level::Raid01 | Level::Raid10 => 2 * rng.range(2..4),
            Level::Span | Level::Raid0 => rng.range(2..6),
            Level::Raid5 | Level::Raid6 => rng.range(4..7),
        };
        Self {
            level,
            members,
            strip: 8 << rng.below(5),
            member_sectors: 128 * rng.range(3..8),
            id: rng.range(1..1 << 32),
            rng: Rng::new(rng.next_u64()),
            left_symmetric: false,
            disks: Vec::new(),
            skipped: Vec::new(),
            tamper,
            size: 0,
        }
    }

    /// The members across which a row of data lies.
    pub fn columns(&self) -> u64 {
        match self.level {
            Level::Span | Level::Raid0 => self.members,
            Level::Raid1 => 1,
            Level::Raid01 | Level::Raid10 => self.members / 2,
            Level::Raid5 => self.members - 1,
            Level::Raid6 => self.members - 2,
        }
    }

    pub fn sectors(&self) -> u64 {
        self.columns() * self.member_sectors
    }

    pub fn shift(&self) -> u64 {
        self.strip.ilog2().into()
    }

    /// This level's entry in a table that is in the order of [`Level`].
    pub fn code(&self, codes: [u64; 7]) -> u64 {
        codes[self.level as usize]
    }

    /// Each member that a sector of the volume counts into, the sector there, and the power of two
    /// by which it is weighted.
    fn places(&self, sector: u64) -> Vec<(u64, u64, u64)> {
        let (n, columns) = (self.members, self.columns());
        let (row, column) = (sector / self.strip / columns, sector / self.strip % columns);
        let at = row * self.strip + sector % self.strip;
        let last_first = n - 1 - row % n;
        match self.level {
            Level::Span => vec![(sector / self.member_sectors, sector % self.member_sectors, 0)],
            Level::Raid0 => vec![(column, at, 0)],
            Level::Raid1 | Level::Raid01 => vec![(column, at, 0), (column + columns, at, 0)],
            Level::Raid10 => vec![(2 * column, at, 0), (2 * column + 1, at, 0)],
            Level::Raid5 if self.left_symmetric => {
                vec![((last_first + 1 + column) % n, at, 0), (last_first, at, 0)]
            }
            Level::Raid5 => vec![(column + u64::from(column >= last_first), at, 0), (last_first, at, 0)],
            Level::Raid6 => {
                let (p, q) = ((last_first + n - 1) % n, last_first);
                let holder =
                    (0..n).filter(|member| ![p, q].contains(member)).nth(column as usize).unwrap_or(0);
                vec![(holder, at, 0), (p, at, 0), (q, at, holder)]
            }
        }
    }

    /// Makes the disks and their data. Each has `room(slot)` sectors before and after its data.
    pub fn lay_out(&mut self, room: impl Fn(u64) -> (u64, u64)) {
        let disk = |slot| Image {
            serial: format!("S{:08X}-{slot}", self.id),
            size: (room(slot).0 + self.member_sectors + room(slot).1) * 512,
            sector_bytes: 512,
            ..Image::default()
        };
        self.disks = (0..self.members).map(disk).collect();
        self.size = self.sectors() * 512;
        for sector in 0..self.sectors() {
            for (slot, at, power) in self.places(sector) {
                let word = sector.to_le_bytes().map(|byte| times_two_to_the(power, byte));
                let held = self.disks[slot as usize]
                    .extents
                    .entry((room(slot).0 + at) * 512)
                    .or_insert(vec![0; 512]);
                let sum = std::array::from_fn::<u8, 8, _>(|byte| held[byte] ^ word[byte]);
                *held = sum.repeat(64);
            }
        }
    }

    /// Passes a member's metadata through the tamperer.
    pub fn tampered(&mut self, slot: u64, mut block: Block) -> Block {
        (self.tamper)(slot as usize, &mut block.0);
        block
    }

    pub fn disk(&mut self, slot: u64) -> &mut Image {
        &mut self.disks[slot as usize]
    }

    pub fn finish(self, name: String, format: &str) -> Fixture {
        let mut whole = sector_pattern(0, self.size as usize);
        self.skipped.iter().for_each(|&sector| whole[sector as usize * 512..][..512].fill(0));
        let ranges = whole
            .chunks(1 << 20)
            .zip((0..).step_by(1 << 20))
            .map(|(part, at)| (at, part.len(), sha256(part)));
        Fixture {
            name,
            format: format.into(),
            level: Some(self.level.name().into()),
            set_name: None,
            may_miss: self.code([0, 0, 1, 1, 1, 1, 2]) as usize,
            disks: self.disks,
            passphrase: None,
            expect: Expect::Activate,
            size: self.size,
            ranges: ranges.collect(),
            partitions: Vec::new(),
        }
    }
}
