//! DOS and GPT partition tables, and the RAID partitions of an OpenBSD disklabel.

use alloc::vec::Vec;

use cairn_block::{SECTOR, Span};

use crate::fields::{Block, fields, sector_at};
use crate::view::View;
use crate::{Class, Signature};

/// Further partitions are ignored.
pub const MAX_PARTITIONS: usize = 128;
const BOOT_MARK: Span = Span::new(510, 2);
const DOS_ENTRIES: usize = 446;
const FIRST_LOGICAL: u32 = 5;
const DOS_EXTENDED: [u64; 3] = [0x05, 0x0f, 0x85];
const DOS_PROTECTIVE: u64 = 0xee;
const MAX_GPT_ARRAY_BYTES: u64 = 256 << 10;
const DISKLABEL_MAGIC: u64 = 0x8256_4557;
const DISKLABEL_RAID: u64 = 19;

fields!(_DOS_ENTRY {
    BOOTABLE: Le[1] @ 0,
    TYPE: Le[1] @ 4,
    START: Le[4] @ 8,
    LENGTH: Le[4] @ 12,
});

// UEFI 2.10, section 5.3.
fields!(_GPT_HEADER {
    SIGNATURE: Text[8] @ 0,
    HEADER_BYTES: Le[4] @ 12,
    HEADER_CRC: Le[4] @ 16,
    OWN_LBA: Le[8] @ 24,
    ARRAY_LBA: Le[8] @ 72,
    ENTRY_COUNT: Le[4] @ 80,
    ENTRY_BYTES: Le[4] @ 84,
    ARRAY_CRC: Le[4] @ 88,
});
fields!(_GPT_ENTRY {
    TYPE_GUID: Id[16] @ 0,
    FIRST_LBA: Le[8] @ 32,
    LAST_LBA: Le[8] @ 40,
});

fields!(_DISKLABEL {
    LABEL_MAGIC: Le[4] @ 0,
    LABEL_SECTOR_BYTES: Le[4] @ 40,
    LABEL_MAGIC_AGAIN: Le[4] @ 132,
    LABEL_COUNT: Le[2] @ 138,
});
fields!(_DISKLABEL_ENTRY {
    SIZE_LOW: Le[4] @ 0,
    OFFSET_LOW: Le[4] @ 4,
    OFFSET_HIGH: Le[2] @ 8,
    SIZE_HIGH: Le[2] @ 10,
    FS_TYPE: Le[1] @ 12,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition {
    /// As Linux counts: logical partitions start at 5.
    pub number: u32,
    pub span: Span,
}

#[derive(Default)]
pub(crate) struct Table {
    pub signatures: Vec<Signature>,
    /// Only those that lie wholly on the disk.
    pub partitions: Vec<Partition>,
}

fn scaled(start: u64, len: u64, unit: u64) -> Span {
    Span::new(start.saturating_mul(unit), len.saturating_mul(unit))
}

/// The sector at `offset`, if it ends as a DOS table does.
fn boot_record(view: &View, offset: u64) -> Option<Vec<u8>> {
    view.bytes(offset, SECTOR).filter(|sector| sector[BOOT_MARK.offset as usize..] == [0x55, 0xaa])
}

fn dos_entries(sector: &[u8]) -> impl Iterator<Item = Block<'_>> + Clone {
    Block::new(sector).entries(DOS_ENTRIES, 16, 4)
}

fn is_extended(entry: &Block<'_>) -> bool {
    DOS_EXTENDED.contains(&entry.get(TYPE)) && entry.get(LENGTH) != 0
}

fn is_data(entry: &Block<'_>) -> bool {
    entry.get(TYPE) != 0 && entry.get(LENGTH) != 0 && !is_extended(entry)
}

/// The boot sector of a file system has the same mark, and code or text where the entries would be.
fn is_dos_table(sector: &[u8]) -> bool {
    let file_system = [(3, "NTFS "), (3, "EXFAT"), (54, "FAT1"), (82, "FAT32")];
    dos_entries(sector).all(|entry| entry.get(BOOTABLE) & 0x7f == 0)
        && (dos_entries(sector).any(|entry| is_data(&entry) && entry.get(START) < 1 << 24)
            || !file_system.iter().any(|(at, magic)| sector[*at..].starts_with(magic.as_bytes())))
}

fn dos(view: &View, mbr: &[u8]) -> Vec<Partition> {
    let unit = view.sector_bytes();
    let span = |base: u64, entry: Block<'_>| scaled(base + entry.get(START), entry.get(LENGTH), unit);
    let primaries = (1..).zip(dos_entries(mbr)).filter(|(_, entry)| is_data(entry));
    let mut partitions: Vec<_> =
        primaries.map(|(number, entry)| Partition { number, span: span(0, entry) }).collect();
    // A chain that comes back to a record ends there.
    let (mut visited, mut number) = (Vec::from([0]), FIRST_LOGICAL);
    for extended in dos_entries(mbr).filter(is_extended) {
        let (base, mut next) = (extended.get(START), Some(extended.get(START)));
        while let Some(at) = next.filter(|at| !visited.contains(at) && visited.len() <= MAX_PARTITIONS) {
            visited.push(at);
            let Some(record) = boot_record(view, at * unit) else { break };
            for entry in dos_entries(&record).take(2).filter(is_data) {
                partitions.push(Partition { number, span: span(at, entry) });
                number += 1;
            }
            next = dos_entries(&record).find(is_extended).map(|link| base + link.get(START));
        }
    }
    partitions
}

/// The partitions of the header at `lba`, if that and its array pass their checksums.
fn gpt(view: &View, sector: &[u8], lba: u64, unit: u64) -> Option<Vec<Partition>> {
    let header = Block::new(sector);
    let mut covered =
        sector.get(..header.index(HEADER_BYTES)).filter(|covered| covered.len() >= 92)?.to_vec();
    HEADER_CRC.set(&mut covered, 0);
    let array_bytes = header.get(ENTRY_COUNT) * header.get(ENTRY_BYTES);
    if u64::from(crc32fast::hash(&covered)) != header.get(HEADER_CRC)
        || header.get(OWN_LBA) != lba
        || header.get(ENTRY_BYTES) < 128
        || array_bytes > MAX_GPT_ARRAY_BYTES
    {
        return None;
    }
    let array = view.bytes(header.get(ARRAY_LBA).checked_mul(unit)?, array_bytes as usize)?;
    let entries =
        (1..).zip(Block::new(&array).entries(0, header.index(ENTRY_BYTES), header.get(ENTRY_COUNT)));
    let partitions =
        entries.filter(|(_, entry)| entry.raw(TYPE_GUID) != [0; 16]).filter_map(|(number, entry)| {
            let len = entry.get(LAST_LBA).checked_sub(entry.get(FIRST_LBA))?.checked_add(1)?;
            Some(Partition { number, span: scaled(entry.get(FIRST_LBA), len, unit) })
        });
    (u64::from(crc32fast::hash(&array)) == header.get(ARRAY_CRC)).then(|| partitions.collect())
}

pub(crate) fn read(view: &View) -> Table {
    let mbr = boot_record(view, 0).filter(|sector| is_dos_table(sector));
    let protective =
        mbr.as_ref().is_some_and(|mbr| dos_entries(mbr).any(|entry| entry.get(TYPE) == DOS_PROTECTIVE));
    // A disk may have come through an enclosure that gave it another size of sector.
    let places = [512, 4096].map(|unit| [(1, unit), ((view.size() / unit).saturating_sub(1), unit)]);
    let headers = places.as_flattened().iter().filter_map(|&(lba, unit)| {
        let sector = view.bytes(lba * unit, SECTOR)?;
        (Block::new(&sector).raw(SIGNATURE) == b"EFI PART").then_some((sector, lba, unit))
    });
    let headers: Vec<_> = headers.collect();

    let mut table = Table::default();
    let mut sign = |format, spans: &[Span]| {
        table.signatures.push(Signature::new(format, Class::PartitionTable, view.size(), spans));
    };
    let mut spans: Vec<Span> = headers.iter().map(|(_, lba, unit)| sector_at(lba * unit)).collect();
    spans.extend(protective.then_some(BOOT_MARK));
    if !spans.is_empty() {
        sign("gpt", &spans);
    }
    if protective {
        let valid = headers.iter().find_map(|(sector, lba, unit)| gpt(view, sector, *lba, *unit));
        table.partitions = valid.unwrap_or_default();
    } else if let Some(mbr) = mbr {
        sign("dos", &[BOOT_MARK]);
        table.partitions = dos(view, &mbr);
    }
    table.partitions.retain(|partition| partition.span.offset > 0 && partition.span.end() <= view.size());
    table.partitions.truncate(MAX_PARTITIONS);
    table
}

/// The letter and place of each RAID partition in the disklabel at the start of `view`. The places
/// count from the start of the whole disk.
pub(crate) fn disklabel(view: &View) -> Vec<(char, Span)> {
    let sectors = [SECTOR as u64, view.sector_bytes()].map(|offset| view.bytes(offset, SECTOR));
    let mut labels = sectors.iter().flatten().map(|sector| Block::new(sector));
    let label = labels
        .find(|label| [LABEL_MAGIC, LABEL_MAGIC_AGAIN].iter().all(|&at| label.get(at) == DISKLABEL_MAGIC));
    let Some(label) = label else { return Vec::new() };
    let entries = ('a'..='p').zip(label.entries(148, 16, label.get(LABEL_COUNT)));
    let place = |entry: Block<'_>| {
        let wide = |high, low| entry.get(high) << 32 | entry.get(low);
        scaled(wide(OFFSET_HIGH, OFFSET_LOW), wide(SIZE_HIGH, SIZE_LOW), label.get(LABEL_SECTOR_BYTES))
    };
    let raid = entries.filter(|(_, entry)| entry.get(FS_TYPE) == DISKLABEL_RAID);
    let whole_sectors = |span: &Span| (span.offset | span.len).is_multiple_of(SECTOR as u64);
    raid.map(|(letter, entry)| (letter, place(entry))).filter(|(_, span)| whole_sectors(span)).collect()
}
