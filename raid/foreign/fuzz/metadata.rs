//! Edits the metadata of a set, a LUKS header or a partition table, as the input says.
//!
//! The input is a byte each for the format, the level and the geometry, and then edits of four bytes:
//! the members to change (a bit each), an offset, and a value. Checksums are made after the edits.
#![no_main]

#[path = "../tests/it/exercise.rs"]
mod exercise;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/it/rig.rs"]
mod rig;

use cairn_foreign_sets::{FORMATS, Image, build_tampered, dos_record, luks_header};
use cairn_sim::Rng;

fn edit(edits: &[u8], member: usize, bytes: &mut [u8]) {
    for &[members, low, high, value] in edits.as_chunks().0 {
        if members >> (member % 8) & 1 == 1 {
            bytes[usize::from(u16::from_le_bytes([low, high])) % bytes.len()] = value;
        }
    }
}

/// A DOS table with a chain of three logical partitions, whose records count as the members.
fn partitioned(edits: &[u8]) -> Image {
    let mut image = Image { size: 1 << 20, sector_bytes: 512, ..Image::default() };
    for (member, (sector, link)) in [(0, 100), (100, 8), (108, 16), (116, 24)].into_iter().enumerate() {
        let mut record = dos_record(&[(0x83, 1, 4), (0x05, link, 1000)]);
        edit(edits, member, &mut record);
        image.put(sector, &record);
    }
    image
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let &[format, level, seed, ref edits @ ..] = input else { return };
    let (format, seed) = (usize::from(format) % (FORMATS.len() + 3), u64::from(seed));
    let mut tamper = |member: usize, bytes: &mut [u8]| edit(edits, member, bytes);
    let images = match (FORMATS.get(format), format.saturating_sub(FORMATS.len())) {
        (Some((name, levels)), _) => {
            build_tampered(name, levels[usize::from(level) % levels.len()], seed, &mut tamper).disks
        }
        (None, 0) => vec![partitioned(edits)],
        (None, version) => vec![luks_header(version as _, &mut tamper)],
    };
    exercise::exercise(&rig::Rig::new(seed), &images, &mut Rng::new(seed));
});
