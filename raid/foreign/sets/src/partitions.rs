//! Partition tables, counted in 512-byte sectors.

use crate::layout::Block;

/// An MBR or an extended boot record, from each entry's type, start and length.
pub fn dos_record(entries: &[(u64, u64, u64)]) -> Vec<u8> {
    let mut block = Block::new(512);
    for (&(kind, start, len), at) in entries.iter().zip((446..).step_by(16)) {
        block.le(at + 4, 4, &[kind, start, len]);
    }
    block.bytes(510, [0x55, 0xaa]);
    block.0
}

/// The sectors to write for a GPT with these starts and lengths. A length of 0 leaves an entry unused.
pub fn gpt(disk_sectors: u64, partitions: &[(u64, u64)]) -> Vec<(u64, Vec<u8>)> {
    let mut array = Block::new(128 * 128);
    for (&(start, len), at) in partitions.iter().zip((0..).step_by(128)).filter(|((_, len), _)| *len > 0) {
        array.bytes(at, [0x5a; 32]).le(at + 32, 8, &[start, start + len - 1]);
    }
    let last = disk_sectors - 1;
    let mut sectors = vec![(0, dos_record(&[(0xee, 1, last)]))];
    for (own, other, entries) in [(1, last, 2), (last, 1, last - 32)] {
        let mut header = Block::new(512);
        header.bytes(0, "EFI PART").le(8, 4, &[0x1_0000, 92]).le(24, 8, &[own, other, 34, last - 33]);
        header.le(72, 8, &[entries]).le(80, 4, &[128, 128, crc32fast::hash(&array.0).into()]);
        let crc = crc32fast::hash(&header.0[..92]);
        header.le(16, 4, &[crc.into()]);
        sectors.extend([(own, header.0), (entries, array.0.clone())]);
    }
    sectors
}
