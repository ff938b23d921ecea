//! Foreign sets for tests, each with the outcome that it should have.
//!
//! The builders share no code with the readers: they place each sector by the textbook formula.

mod containers;
mod folder;
mod layout;
mod partitions;
mod vendors;

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use std::path::Path;

use cairn_sim::{Rng, SimDisk};
use sha2::{Digest, Sha256};

pub use containers::luks_header;
pub use folder::from_environment;
pub use layout::{Level, sector_pattern};
pub use partitions::{dos_record, gpt};

/// Every format that [`build`] knows, with the levels that it has.
pub const FORMATS: &[(&str, &[Level])] = {
    use Level::{Raid0, Raid01, Raid1, Raid5, Raid6, Raid10, Span};
    &[
        ("asr", &[Raid0, Raid1, Raid01, Raid10]),
        ("ddf1", &[Span, Raid0, Raid1, Raid01, Raid10, Raid5, Raid6]),
        ("hpt37x", &[Span, Raid0, Raid1, Raid01, Raid10]),
        ("hpt45x", &[Span, Raid0, Raid1, Raid01]),
        ("isw", &[Raid0, Raid1, Raid10, Raid5]),
        ("jmicron", &[Span, Raid0, Raid1, Raid10]),
        ("lsi", &[Raid0, Raid1, Raid01]),
        ("nvidia", &[Span, Raid0, Raid1, Raid01, Raid5]),
        ("pdc", &[Span, Raid0, Raid1, Raid01]),
        ("sil", &[Span, Raid0, Raid1, Raid01, Raid5]),
        ("via", &[Span, Raid0, Raid1, Raid01]),
        ("md-0.90", &[Span, Raid0, Raid1, Raid10, Raid5]),
        ("md-1.0", &[Raid1, Raid5]),
        ("md-1.2", &[Span, Raid0, Raid1, Raid10, Raid5, Raid6]),
        ("softraid", &[Span, Raid0, Raid1, Raid5, Raid6]),
    ]
};

/// A sparse disk.
#[derive(Clone, Default)]
pub struct Image {
    pub serial: String,
    pub size: u64,
    pub sector_bytes: u32,
    /// By offset.
    pub extents: BTreeMap<u64, Vec<u8>>,
    /// It holds old data, and must not be read.
    pub stale: bool,
}

impl Image {
    pub fn put(&mut self, sector: u64, bytes: &[u8]) {
        for (chunk, number) in bytes.chunks(512).zip(sector..) {
            self.extents.insert(number * 512, chunk.into());
        }
    }

    /// `back` 1 is the last sector.
    pub fn put_from_end(&mut self, back: u64, bytes: &[u8]) {
        self.put(self.size / 512 - back, bytes);
    }

    pub fn simulate(&self) -> SimDisk {
        let disk = SimDisk::new(&self.serial, self.size);
        disk.info().logical_sector_bytes = self.sector_bytes;
        self.extents.iter().for_each(|(offset, bytes)| disk.poke(*offset, bytes));
        disk
    }

    pub fn save(&self, path: &Path) {
        let file = std::fs::File::create(path).expect("the image can be made");
        file.set_len(self.size).expect("the image can be sized");
        self.extents
            .iter()
            .for_each(|(offset, bytes)| file.write_all_at(bytes, *offset).expect("there is room"));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Activate,
    Identify,
    Refuse,
}

#[derive(Clone)]
pub struct Fixture {
    pub name: String,
    /// As `foreign list` gives it. For an encrypted set `luks`, whatever lies beneath.
    pub format: String,
    pub level: Option<String>,
    /// How the set's name ends.
    pub set_name: Option<String>,
    /// In slot order, for the sets that are built here.
    pub disks: Vec<Image>,
    /// Any this many disks, besides the stale ones, can be absent.
    pub may_miss: usize,
    pub passphrase: Option<String>,
    pub expect: Expect,
    pub size: u64,
    /// Offset, length and SHA-256.
    pub ranges: Vec<(u64, usize, String)>,
    /// Number, offset and length.
    pub partitions: Vec<(u32, u64, u64)>,
}

impl Fixture {
    /// Each choice of disks to leave out that the set must survive, starting with none.
    pub fn absences(&self) -> Vec<Vec<usize>> {
        let mut choices = vec![Vec::new()];
        for disk in (0..self.disks.len()).filter(|&disk| !self.disks[disk].stale) {
            let more = choices.iter().filter(|choice| choice.len() < self.may_miss);
            let more: Vec<_> = more.map(|choice| [choice.as_slice(), &[disk]].concat()).collect();
            choices.extend(more);
        }
        choices
    }
}

pub fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Changes a member's metadata before its checksum is made. It is given the member's slot.
pub type Tamper<'a> = &'a mut dyn FnMut(usize, &mut [u8]);

/// A set whose geometry follows from `seed`, with sector n holding the number n.
pub fn build(format: &str, level: Level, seed: u64) -> Fixture {
    build_tampered(format, level, seed, &mut |_, _| {})
}

pub fn build_tampered(format: &str, level: Level, seed: u64, tamper: Tamper<'_>) -> Fixture {
    let mut rng = Rng::new(seed);
    let mut array = layout::Array::new(level, &mut rng, tamper);
    let builder = match format {
        "asr" => vendors::asr,
        "ddf1" => containers::ddf1,
        "hpt37x" => vendors::hpt37x,
        "hpt45x" => vendors::hpt45x,
        "isw" => containers::isw,
        "isw-matrix" => containers::isw_matrix,
        "jmicron" => vendors::jmicron,
        "lsi" => vendors::lsi,
        "nvidia" => vendors::nvidia,
        "pdc" => vendors::pdc,
        "sil" => vendors::sil,
        "via" => vendors::via,
        "md-0.90" => containers::md_0_90,
        "md-1.0" => containers::md_1_0,
        "md-1.2" => containers::md_1_2,
        "softraid" => containers::softraid,
        _ => panic!("there is no builder for {format}"),
    };
    builder(&mut array);
    array.finish(format!("{format}-{}-{seed}", level.name()), format.split('-').next().unwrap_or(format))
}

/// One set of each format and level.
pub fn all_built(seed: u64) -> impl Iterator<Item = Fixture> {
    let pairs = FORMATS.iter().flat_map(|(format, levels)| levels.iter().map(move |level| (format, *level)));
    pairs.zip(seed * 1000..).map(|((format, level), seed)| build(format, level, seed))
}
