//! What each sector of a volume may hold: its last durable value, or one written since.

use std::ops::Range;

use cairn_block::{SECTOR, Span};

use crate::Rng;

/// Names one write. Each sector that it touches gets contents of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u32);

#[derive(Clone)]
struct Write {
    sectors: Range<usize>,
    zeros: bool,
    acknowledged: bool,
}

#[derive(Clone)]
pub struct Model {
    /// For each sector, the versions that it may hold, oldest first.
    allowed: Vec<Vec<Version>>,
    writes: Vec<Write>,
    /// Acknowledged, and not yet known to be durable.
    volatile: Vec<Version>,
}

impl Model {
    /// A volume that reads as zeros.
    pub fn new(size_bytes: u64) -> Self {
        let mut model = Self {
            allowed: Vec::new(),
            writes: vec![Write { sectors: 0..0, zeros: true, acknowledged: true }],
            volatile: Vec::new(),
        };
        model.grow(size_bytes);
        model
    }

    pub fn size(&self) -> u64 {
        (self.allowed.len() * SECTOR) as u64
    }

    pub fn grow(&mut self, size_bytes: u64) {
        self.allowed.resize(size_bytes as usize / SECTOR, vec![Version(0)]);
    }

    /// Call before submitting a write of the returned bytes.
    pub fn write(&mut self, span: Span) -> (Version, Vec<u8>) {
        let version = self.begin(span, false);
        let mut bytes = vec![0; span.len as usize];
        for (sector, chunk) in (span.offset as usize / SECTOR..).zip(bytes.as_chunks_mut().0) {
            *chunk = self.contents(sector, version);
        }
        (version, bytes)
    }

    /// Call before submitting a trim or a zeroing.
    pub fn zero(&mut self, span: Span) -> Version {
        self.begin(span, true)
    }

    fn begin(&mut self, span: Span, zeros: bool) -> Version {
        let (version, sectors) =
            (Version(self.writes.len() as u32), span.offset as usize / SECTOR..span.end() as usize / SECTOR);
        self.allowed[sectors.clone()].iter_mut().for_each(|allowed| allowed.push(version));
        self.writes.push(Write { sectors, zeros, acknowledged: false });
        version
    }

    /// The write was answered with success.
    pub fn acknowledge(&mut self, version: Version, durable: bool) {
        self.writes[version.0 as usize].acknowledged = true;
        if durable { self.flushed(&[version]) } else { self.volatile.push(version) }
    }

    /// Call before submitting a flush, and pass the result to [`flushed`](Self::flushed) if it succeeds.
    pub fn begin_flush(&self) -> Vec<Version> {
        self.volatile.clone()
    }

    pub fn flushed(&mut self, versions: &[Version]) {
        for &version in versions {
            for allowed in &mut self.allowed[self.writes[version.0 as usize].sectors.clone()] {
                if allowed.contains(&version) {
                    allowed.retain(|&other| other >= version);
                }
            }
        }
        self.volatile.retain(|version| !versions.contains(version));
    }

    /// The power went: acknowledged writes that were not durable may be lost.
    pub fn power_cut(&mut self) {
        self.volatile.clear();
        self.writes.iter_mut().for_each(|write| write.acknowledged = false);
    }

    /// Whether `sector` has the form of what [`write`](Self::write) gives.
    pub fn is_written_sector(sector: &[u8]) -> bool {
        let words = || sector.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        let first = words().next().unwrap_or(0);
        first != 0 && words().zip((1..).step_by(2)).all(|(word, odd)| word == first.wrapping_mul(odd))
    }

    fn contents(&self, sector: usize, version: Version) -> [u8; SECTOR] {
        let mut bytes = [0; SECTOR];
        if !self.writes[version.0 as usize].zeros {
            let word = Rng::new((sector as u64) << 32 | u64::from(version.0)).next_u64();
            for (index, chunk) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
                *chunk = word.wrapping_mul(2 * index as u64 + 1).to_le_bytes();
            }
        }
        bytes
    }

    /// Checks bytes that were read while no overlapping write was in flight. Nothing older than the
    /// last write acknowledged in this boot will do.
    pub fn check(&self, offset: u64, bytes: &[u8]) -> Result<(), String> {
        for (sector, found) in (offset as usize / SECTOR..).zip(bytes.as_chunks::<SECTOR>().0) {
            let allowed = &self.allowed[sector];
            let oldest =
                allowed.iter().rposition(|version| self.writes[version.0 as usize].acknowledged).unwrap_or(0);
            if !allowed[oldest..].iter().rev().any(|&version| self.contents(sector, version) == *found) {
                let held = (0..self.writes.len() as u32)
                    .map(Version)
                    .find(|&version| self.contents(sector, version) == *found);
                return Err(format!("sector {sector} holds {held:?}, not one of {:?}", &allowed[oldest..]));
            }
        }
        Ok(())
    }
}
