//! SNIA's Common RAID Disk Data Format 1.2, in either byte order.
//!
//! An anchor at the end points to two headers. Each has sections behind it: the physical disks and
//! the virtual disks of the whole container, and a configuration for each volume on this disk.

use alloc::format;
use alloc::vec::Vec;

use cairn_block::{SECTOR, Span};
use cairn_engine::{ParityLayout, Raid10Layout};

use crate::Refusal;
use crate::fields::{Block, Field, fields, sector_at, sectors};
use crate::geometry::{Geometry, MAX_SLOTS, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, unsupported};
use crate::view::View;

pub(super) const HANDLER: Handler = Handler { generation_slack: u64::MAX, ..Handler::vendor("ddf1", read) };

/// In sectors from the end. Adaptec uses the second.
const ANCHORS: [u64; 2] = [1, 257];
const HEADER_MAGIC: u64 = 0xde11_de11;
const PHYSICAL_MAGIC: u64 = 0x2222_2222;
const DISK_DATA_MAGIC: u64 = 0x3333_3333;
const VIRTUAL_MAGIC: u64 = 0xdddd_dddd;
const CONFIGURATION_MAGIC: u64 = 0xeeee_eeee;
const BAD_BLOCK_MAGIC: u64 = 0xabad_b10c;
const ENTRY_BYTES: usize = 64;
const UNUSED_REFERENCE: u64 = 0xffff_ffff;
const MAX_VOLUMES: usize = 64;
const MAX_DISKS: usize = 256;

const DISK_ONLINE: u64 = 0x01;
const DISK_FAILED_OR_MISSING: u64 = 0x42;
const DISK_REBUILDING: u64 = 0x04;

const VOLUME_STATE_MASK: u64 = 0x07;
const VOLUME_DELETED: u64 = 2;
const VOLUME_MORPHING: u64 = 0x08;
const VOLUME_INCONSISTENT: u64 = 0x10;
const INIT_MASK: u64 = 0x03;
const INIT_FULL: u64 = 2;
const ACCESS_RESTRICTED: u64 = 0x80;

const RAID1E: u64 = 0x11;
const SINGLE: u64 = 0x0f;
const CONCATENATION: u64 = 0x1f;
const SECONDARY_STRIPED: u64 = 0;
const SECONDARY_MIRRORED: u64 = 1;
const SECONDARY_CONCATENATED: u64 = 2;
const SECONDARY_SPANNED: u64 = 3;

// md's words for two near, two far and two offset copies.
const NEAR_COPIES: u32 = 0x102;
const FAR_COPIES: u32 = 0x201;
const OFFSET_COPIES: u32 = 0x1_0201;

fields!(_SECTION {
    MAGIC: BeHex[4] @ 0,
    CRC: BeHex[4] @ 4,
});
fields!(HEADER {
    CONTAINER_GUID: Id[24] @ 8,
    REVISION: Text[8] @ 32,
    SEQUENCE: Be[4] @ 40,
    OPEN: Be[1] @ 48,
    PRIMARY_LBA: Be[8] @ 96,
    SECONDARY_LBA: Be[8] @ 104,
    CONFIGURATION_SECTORS: Be[2] @ 134,
    MAX_ELEMENTS: Be[2] @ 136,
});
// Each is a sector offset from the header, followed by a length.
fields!(_SECTIONS {
    PHYSICAL_SECTION: Be[4] @ 200,
    VIRTUAL_SECTION: Be[4] @ 208,
    CONFIGURATION_SECTION: Be[4] @ 216,
    DISK_DATA_SECTION: Be[4] @ 224,
    BAD_BLOCK_SECTION: Be[4] @ 232,
});
fields!(DISK_DATA { OWN_REFERENCE: BeHex[4] @ 32, });
fields!(_BAD_BLOCKS { BAD_BLOCK_COUNT: Be[2] @ 8, });
fields!(PHYSICAL {
    REFERENCE: BeHex[4] @ 24,
    DISK_TYPE: BeHex[2] @ 28,
    DISK_STATE: BeHex[2] @ 30,
});
fields!(VIRTUAL {
    VOLUME_GUID: Id[24] @ 0,
    VOLUME_STATE: BeHex[1] @ 32,
    INIT_STATE: BeHex[1] @ 33,
    NAME: Text[16] @ 48,
});
fields!(CONFIGURATION {
    CONFIGURED_GUID: Id[24] @ 8,
    CONFIGURATION_SEQUENCE: Be[4] @ 36,
    PRIMARY_ELEMENTS: Be[2] @ 64,
    STRIP_SHIFT: Be[1] @ 66,
    PRIMARY_LEVEL: BeHex[1] @ 67,
    QUALIFIER: Be[1] @ 68,
    SECONDARY_ELEMENTS: Be[1] @ 69,
    SECONDARY_SEQUENCE: Be[1] @ 70,
    SECONDARY_LEVEL: Be[1] @ 71,
    MEMBER_SECTORS: Be[8] @ 72,
    VOLUME_SECTORS: Be[8] @ 80,
});
fields!(_ELEMENTS {
    ELEMENT_REFERENCE: BeHex[4] @ 0,
    ELEMENT_START: Be[8] @ 0,
});

/// The CRC counts its own field as all ones. mdadm leaves out the inversions that controllers do.
fn is_sound(block: Block<'_>, magic: u64) -> bool {
    let crc = |initial: u32| {
        let mut hasher = crc32fast::Hasher::new_with_initial(initial);
        [block.raw(MAGIC), &[0xff; 4], block.at(8).bytes].iter().for_each(|part| hasher.update(part));
        u64::from(hasher.finalize() ^ initial)
    };
    block.get(MAGIC) == magic && (crc(u32::MAX) == block.get(CRC) || crc(0) == block.get(CRC))
}

fn geometry(configuration: Block<'_>, volume: Block<'_>) -> Result<Geometry, Refusal> {
    let (width, groups) = (configuration.index(PRIMARY_ELEMENTS), configuration.index(SECONDARY_ELEMENTS));
    let strip_bytes = sectors(1 << configuration.get(STRIP_SHIFT).min(32));
    let copies = |word| {
        Raid10Layout::from_md(word, width)
            .map(Shape::Raid10)
            .ok_or(Refusal::Damaged("it has too few members"))
    };
    let shape = match (configuration.get(PRIMARY_LEVEL), configuration.get(QUALIFIER)) {
        _ if volume.get(VOLUME_STATE) & VOLUME_MORPHING != 0 => return Err(Refusal::Reshaping),
        (SINGLE | CONCATENATION, _) => Shape::Span,
        (0, 0) => Shape::Stripe,
        (1, 0 | 1) => Shape::Mirror,
        (RAID1E, 0) => copies(NEAR_COPIES)?,
        // mdadm stores its far layout under the code that the standard gives to the offset one.
        (RAID1E, 1) if volume.raw(VOLUME_GUID).starts_with(b"Linux-MD") => copies(FAR_COPIES)?,
        (RAID1E, 1) => copies(OFFSET_COPIES)?,
        (4, 0) => Shape::Parity(ParityLayout::PARITY_FIRST),
        (4, 1) => Shape::Parity(ParityLayout::PARITY_LAST),
        (5, 0) => Shape::Parity(ParityLayout::RIGHT_ASYMMETRIC),
        (5, 2) => Shape::Parity(ParityLayout::LEFT_ASYMMETRIC),
        (5, 3) => Shape::Parity(ParityLayout::LEFT_SYMMETRIC),
        (6, 1) => Shape::Parity(ParityLayout::DDF_ZERO_RESTART),
        (6, 2) => Shape::Parity(ParityLayout::DDF_N_RESTART),
        (6, 3) => Shape::Parity(ParityLayout::DDF_N_CONTINUE),
        (level, qualifier) => {
            return unsupported(format_args!("RAID level {level:#x} with qualifier {qualifier}"));
        }
    };
    let inner = Geometry::new(shape, width, strip_bytes);
    let geometry = match (configuration.get(SECONDARY_LEVEL), shape) {
        _ if groups <= 1 => inner,
        (SECONDARY_STRIPED | SECONDARY_SPANNED, Shape::Mirror) => {
            Geometry::stripe_of_mirrors(groups, width, strip_bytes)
        }
        (SECONDARY_MIRRORED, _) => Geometry { outer: Shape::Mirror, groups, ..inner },
        (SECONDARY_CONCATENATED, _) => Geometry { outer: Shape::Span, groups, ..inner },
        (level, _) => {
            return unsupported(format_args!("secondary RAID level {level} over anything but mirrors"));
        }
    };
    Ok(Geometry { size: Some(configuration.sectors(VOLUME_SECTORS)), ..geometry })
}

/// One header with the sections that it points to.
struct Metadata<'a> {
    header: Block<'a>,
    physical: Block<'a>,
    own: Block<'a>,
}

impl<'a> Metadata<'a> {
    fn disks(&self) -> impl Iterator<Item = Block<'a>> + Clone {
        let entries = self.physical.entries(ENTRY_BYTES, ENTRY_BYTES, u64::MAX);
        entries.filter(|disk| disk.get(REFERENCE) != UNUSED_REFERENCE)
    }

    fn record(&self, configuration: Block<'_>, volume: Block<'_>) -> Record {
        let (own, width) = (self.own.get(OWN_REFERENCE), configuration.index(PRIMARY_ELEMENTS));
        let room = configuration.at(SECTOR).bytes.len() as u64 / 12;
        let max_elements = Some(self.header.get(MAX_ELEMENTS)).filter(|&max| max != 0xffff).unwrap_or(room);
        let references =
            configuration.entries(SECTOR, 4, max_elements).map(|entry| entry.get(ELEMENT_REFERENCE));
        let listed: Vec<(usize, u64)> =
            references.enumerate().filter(|(_, at)| *at != UNUSED_REFERENCE).take(MAX_SLOTS).collect();
        // Unused entries are lost members if the rest keep within the width, and mere gaps if not.
        let gaps = listed.last().is_some_and(|(index, _)| *index >= width);
        let group = if configuration.get(SECONDARY_ELEMENTS) > 1 {
            configuration.index(SECONDARY_SEQUENCE)
        } else {
            0
        };
        let role =
            |disk: Block<'_>| match listed.iter().position(|(_, listed)| *listed == disk.get(REFERENCE)) {
                _ if disk.get(DISK_STATE) & DISK_FAILED_OR_MISSING != 0 => Role::Failed,
                _ if disk.get(DISK_STATE) & DISK_REBUILDING != 0 => Role::Rebuilding,
                _ if disk.get(DISK_STATE) & DISK_ONLINE == 0 => Role::Failed,
                Some(rank) if rank < width => {
                    Role::Slot(group * width + if gaps { rank } else { listed[rank].0 })
                }
                None if configuration.get(SECONDARY_ELEMENTS) > 1 => Role::Elsewhere,
                _ => Role::Spare,
            };
        let start = listed.iter().find(|(_, listed)| *listed == own).map_or(0, |(index, _)| {
            configuration.at(SECTOR + 4 * max_elements as usize + 8 * index).sectors(ELEMENT_START)
        });
        let own_entry =
            self.disks().find(|disk| disk.get(REFERENCE) == own).map(|disk| disk.describe(PHYSICAL));
        let name = volume.text(NAME);
        Record {
            id: volume.show(VOLUME_GUID),
            name: if name.is_empty() {
                format!("{:08x}", crc32fast::hash(volume.raw(VOLUME_GUID)))
            } else {
                name
            },
            geometry: geometry(configuration, volume),
            seat: Seat::Key(own.into()),
            roster: self
                .disks()
                .take(MAX_DISKS)
                .map(|disk| (disk.get(REFERENCE).into(), role(disk)))
                .collect(),
            generation: self.header.get(SEQUENCE),
            data: Span::new(start, configuration.sectors(MEMBER_SECTORS)),
            unsynced: volume.get(VOLUME_STATE) & VOLUME_INCONSISTENT != 0
                || volume.get(INIT_STATE) & INIT_MASK != INIT_FULL,
            read_only: (volume.get(INIT_STATE) & ACCESS_RESTRICTED != 0)
                .then_some("its metadata forbids writing"),
            fields: [
                self.header.describe(HEADER),
                own_entry.unwrap_or_default(),
                volume.describe(VIRTUAL),
                configuration.describe(CONFIGURATION),
            ]
            .concat(),
            ..Record::default()
        }
    }
}

/// `None` if a section cannot be read or fails its CRC.
fn records(view: &View, offset: u64, header: Block<'_>) -> Option<Vec<Record>> {
    let start = |field: Field| offset.saturating_add(header.sectors(field));
    let section = |field: Field| view.bytes(start(field), header.sectors(field.shifted(4)) as usize);
    let sections = [PHYSICAL_SECTION, VIRTUAL_SECTION, DISK_DATA_SECTION, CONFIGURATION_SECTION].map(section);
    let bad_blocks = view.bytes(start(BAD_BLOCK_SECTION), SECTOR).unwrap_or_default();
    let [Some(physical), Some(volumes), Some(own), Some(configurations)] = &sections else { return None };
    let [physical, volumes, own, configurations, bad_blocks] =
        [physical, volumes, own, configurations, &bad_blocks].map(|bytes| Block { bytes, ..header });
    let record_bytes = header.sectors(CONFIGURATION_SECTORS) as usize;
    let checked = [(physical, PHYSICAL_MAGIC), (volumes, VIRTUAL_MAGIC), (own, DISK_DATA_MAGIC)];
    if record_bytes == 0 || !checked.iter().all(|&(block, magic)| is_sound(block, magic)) {
        return None;
    }
    let metadata = Metadata { header, physical, own };
    let mut configurations: Vec<Block<'_>> = configurations
        .entries(0, record_bytes, u64::MAX)
        .filter(|it| it.get(MAGIC) == CONFIGURATION_MAGIC)
        .collect();
    configurations.truncate(MAX_VOLUMES);
    configurations.sort_by_key(|configuration| core::cmp::Reverse(configuration.get(CONFIGURATION_SEQUENCE)));
    let mut records: Vec<Record> = Vec::new();
    for configuration in configurations {
        if !is_sound(configuration, CONFIGURATION_MAGIC) {
            return None;
        }
        let mut listed = volumes.entries(ENTRY_BYTES, ENTRY_BYTES, u64::MAX);
        let volume = listed.find(|volume| volume.raw(VOLUME_GUID) == configuration.raw(CONFIGURED_GUID));
        let Some(volume) = volume.filter(|it| it.get(VOLUME_STATE) & VOLUME_STATE_MASK != VOLUME_DELETED)
        else {
            continue;
        };
        let mut record = metadata.record(configuration, volume);
        if bad_blocks.get(MAGIC) == BAD_BLOCK_MAGIC && bad_blocks.get(BAD_BLOCK_COUNT) != 0 {
            record.geometry = unsupported("blocks that the controller has remapped");
        }
        // Some controllers keep the configurations of the other groups on each disk too.
        let is_own = record.role_of(own.get(OWN_REFERENCE).into()) != Some(Role::Elsewhere);
        if is_own && records.iter().all(|earlier| earlier.id != record.id) {
            records.push(record);
        }
    }
    if records.is_empty() {
        let fields = [header.describe(HEADER), own.describe(DISK_DATA)].concat();
        records.push(Record { id: header.show(CONTAINER_GUID), fields, ..Record::default() });
    }
    Some(records)
}

fn read(view: &View) -> Option<Found> {
    let sectors = ANCHORS.map(|distance| view.sector_from_end(distance));
    let (offset, anchor) = sectors.iter().flatten().find_map(|(offset, bytes)| {
        let orders = [false, true].map(|swapped| Block { bytes, swapped });
        Some((*offset, orders.into_iter().find(|block| block.get(MAGIC) == HEADER_MAGIC)?))
    })?;
    let place = sector_at(offset);
    if !is_sound(anchor, HEADER_MAGIC) {
        return Some(Found::damaged(place, "the anchor's CRC is wrong"));
    } else if !anchor.text(REVISION).starts_with("01.") {
        let geometry = unsupported(format_args!("DDF revision {}", anchor.text(REVISION)));
        return Some(Found::one(place, Record { name: "unknown".into(), geometry, ..Record::default() }));
    }
    let copies = [PRIMARY_LBA, SECONDARY_LBA]
        .map(|lba| Some((anchor.sectors(lba), view.bytes(anchor.sectors(lba), SECTOR)?)));
    let headers = copies.iter().flatten().map(|(offset, bytes)| (*offset, Block { bytes, ..anchor }));
    let mut headers: Vec<_> = headers.filter(|(_, header)| is_sound(*header, HEADER_MAGIC)).collect();
    // A header is open while its sections are being rewritten.
    headers.sort_by_key(|(_, header)| (header.get(OPEN) != 0, core::cmp::Reverse(header.get(SEQUENCE))));
    let mut found = match headers.iter().find_map(|&(offset, header)| records(view, offset, header)) {
        Some(records) => Found { wipe: [place].into(), records, block: Vec::new() },
        None => Found::damaged(place, "neither copy of its sections is sound"),
    };
    found.wipe.extend(headers.iter().map(|(offset, _)| sector_at(*offset)));
    Some(found)
}
