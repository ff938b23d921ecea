//! Command descriptor blocks, to and from their meaning.

use core::ops::Range;

use crate::field::{flag, get, put};
use crate::{Sense, opcode as op};

/// A command descriptor block, padded with zeros.
pub type Cdb = [u8; 16];

/// A run of logical blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Blocks {
    pub lba: u64,
    pub count: u32,
}

/// What VERIFY compares the medium with (its BYTCHK field).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compare {
    Nothing = 0,
    EveryBlock = 1,
    OneBlock = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageControl {
    Current,
    Changeable,
    Default,
    Saved,
}

/// What MODE SENSE asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ModePages {
    /// The 10-byte command, whose answer has the longer header.
    pub ten: bool,
    pub page: u8,
    pub subpage: u8,
    pub control: PageControl,
    pub block_descriptor: bool,
    pub long_lba: bool,
}

/// `allocation` is the most bytes that the initiator will take, and `list_bytes` those it sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    TestUnitReady,
    RequestSense {
        descriptor_format: bool,
        allocation: u8,
    },
    Inquiry {
        page: Option<u8>,
        allocation: u16,
    },
    ReadCapacity10,
    ReadCapacity16 {
        allocation: u32,
    },
    ReportLuns {
        select: u8,
        allocation: u32,
    },
    ReportOpcodes {
        options: u8,
        opcode: u8,
        action: u16,
        timeouts: bool,
        allocation: u32,
    },
    ModeSense {
        pages: ModePages,
        allocation: u16,
    },
    ModeSelect {
        ten: bool,
        list_bytes: u16,
    },
    StartStop {
        start: bool,
    },
    PreventRemoval {
        prevent: bool,
    },
    Reserve,
    Release,
    Read {
        blocks: Blocks,
        fua: bool,
    },
    Write {
        blocks: Blocks,
        fua: bool,
    },
    WriteAndVerify {
        blocks: Blocks,
    },
    Verify {
        blocks: Blocks,
        compare: Compare,
    },
    /// The data is what the blocks must hold, and then what they are to hold.
    CompareAndWrite {
        blocks: Blocks,
        fua: bool,
    },
    Prefetch {
        blocks: Blocks,
    },
    /// A count of 0 reaches to the end of the medium.
    SynchronizeCache {
        blocks: Blocks,
    },
    /// A count of 0 reaches to the end of the medium. With `no_data` the block is zeros.
    WriteSame {
        blocks: Blocks,
        unmap: bool,
        no_data: bool,
    },
    Unmap {
        list_bytes: u16,
    },
    GetLbaStatus {
        lba: u64,
        allocation: u32,
    },
}

// Flags in a CDB's second byte.
const PROTECT: u8 = 0xe0;
const FUA: u8 = 0x08;
const SAME_UNMAP: u8 = 0x08;
const SAME_NO_DATA: u8 = 0x01;
const NO_BLOCK_DESCRIPTOR: u8 = 0x08;
const LONG_LBA: u8 = 0x10;
const PAGE_FORMAT: u8 = 0x10;
const SAVE_PAGES: u8 = 0x01;
const SERVICE_ACTION: u8 = 0x1f;
const UNMAP_ANCHOR: u8 = 0x01;
/// In the control byte: a way of handling errors that is not offered.
const NACA: u8 = 0x04;
const RETURN_TIMEOUTS: u8 = 0x80;

/// Where the address and the count lie in a CDB of 10, 12 or 16 bytes.
fn block_fields(opcode: u8) -> (Range<usize>, Range<usize>) {
    match op::cdb_len(opcode) {
        10 => (2..6, 7..9),
        12 => (2..6, 6..10),
        _ => (2..10, 10..14),
    }
}

impl Blocks {
    #[inline]
    fn parse(cdb: &Cdb) -> Self {
        if op::cdb_len(cdb[0]) == 6 {
            let count = if cdb[4] == 0 { 256 } else { cdb[4].into() };
            return Self { lba: get(cdb, 1..4) & 0x1f_ffff, count };
        }
        let (lba, count) = block_fields(cdb[0]);
        Self { lba: get(cdb, lba), count: get(cdb, count) as u32 }
    }

    /// Uses the 10-byte form where it reaches, since old disks know no other.
    fn to_cdb(self, [ten, sixteen]: [u8; 2], flags: u8) -> Cdb {
        let fits = self.count <= u16::MAX.into() && self.lba <= u64::from(u32::MAX - self.count);
        let mut cdb = start(&[if fits { ten } else { sixteen }, flags]);
        let (lba, count) = block_fields(cdb[0]);
        put(&mut cdb, lba, self.lba);
        put(&mut cdb, count, self.count);
        cdb
    }
}

fn start(front: &[u8]) -> Cdb {
    let mut cdb = [0; 16];
    cdb[..front.len()].copy_from_slice(front);
    cdb
}

fn with_field(front: &[u8], at: Range<usize>, value: impl Into<u64>) -> Cdb {
    let mut cdb = start(front);
    put(&mut cdb, at, value);
    cdb
}

fn require(valid: bool) -> Result<(), Sense> {
    if valid { Ok(()) } else { Err(Sense::INVALID_FIELD_IN_CDB) }
}

impl Command {
    /// Refuses an unknown command, and any option that Cairn's logical units lack.
    pub fn parse(cdb: &Cdb) -> Result<Self, Sense> {
        let command = Self::parse_block_command(cdb)?.map_or_else(|| Self::parse_unit_command(cdb), Ok)?;
        require(cdb[op::cdb_len(cdb[0]) - 1] & NACA == 0)?;
        Ok(command)
    }

    #[inline]
    fn parse_block_command(cdb: &Cdb) -> Result<Option<Self>, Sense> {
        let (blocks, flags) = (Blocks::parse(cdb), cdb[1]);
        let command = match cdb[0] {
            op::READ_6 => Self::Read { blocks, fua: false },
            op::WRITE_6 => Self::Write { blocks, fua: false },
            op::READ_10 | op::READ_12 | op::READ_16 => Self::Read { blocks, fua: flags & FUA != 0 },
            op::WRITE_10 | op::WRITE_12 | op::WRITE_16 => Self::Write { blocks, fua: flags & FUA != 0 },
            op::WRITE_AND_VERIFY_10 | op::WRITE_AND_VERIFY_12 | op::WRITE_AND_VERIFY_16 => {
                require(flags >> 1 & 3 <= Compare::EveryBlock as u8)?;
                Self::WriteAndVerify { blocks }
            }
            op::VERIFY_10 | op::VERIFY_12 | op::VERIFY_16 => {
                let compare = match flags >> 1 & 3 {
                    0 => Compare::Nothing,
                    1 => Compare::EveryBlock,
                    3 => Compare::OneBlock,
                    _ => return Err(Sense::INVALID_FIELD_IN_CDB),
                };
                Self::Verify { blocks, compare }
            }
            op::COMPARE_AND_WRITE => Self::CompareAndWrite { blocks, fua: flags & FUA != 0 },
            op::PREFETCH_10 | op::PREFETCH_16 => Self::Prefetch { blocks },
            op::SYNCHRONIZE_CACHE_10 | op::SYNCHRONIZE_CACHE_16 => Self::SynchronizeCache { blocks },
            op::WRITE_SAME_10 | op::WRITE_SAME_16 => {
                require(flags & !(SAME_UNMAP | flag(cdb[0] == op::WRITE_SAME_16, SAME_NO_DATA)) == 0)?;
                Self::WriteSame { blocks, unmap: flags & SAME_UNMAP != 0, no_data: flags & SAME_NO_DATA != 0 }
            }
            _ => return Ok(None),
        };
        require(flags & PROTECT == 0)?;
        Ok(Some(command))
    }

    fn parse_unit_command(cdb: &Cdb) -> Result<Self, Sense> {
        let flags = cdb[1];
        let ten = op::cdb_len(cdb[0]) == 10;
        let length = get(cdb, if ten { 7..9 } else { 4..5 }) as u16;
        Ok(match (cdb[0], flags & SERVICE_ACTION) {
            (op::TEST_UNIT_READY, _) => Self::TestUnitReady,
            (op::REQUEST_SENSE, _) => {
                Self::RequestSense { descriptor_format: flags & 1 != 0, allocation: cdb[4] }
            }
            (op::INQUIRY, _) => {
                require(flags == 1 || (flags, cdb[2]) == (0, 0))?;
                Self::Inquiry { page: (flags == 1).then_some(cdb[2]), allocation: get(cdb, 3..5) as u16 }
            }
            (op::READ_CAPACITY_10, _) => Self::ReadCapacity10,
            (op::SERVICE_ACTION_IN_16, op::READ_CAPACITY_16) => {
                Self::ReadCapacity16 { allocation: get(cdb, 10..14) as u32 }
            }
            (op::SERVICE_ACTION_IN_16, op::GET_LBA_STATUS) => {
                Self::GetLbaStatus { lba: get(cdb, 2..10), allocation: get(cdb, 10..14) as u32 }
            }
            (op::MAINTENANCE_IN, op::REPORT_SUPPORTED_OPCODES) => Self::ReportOpcodes {
                options: cdb[2] & 7,
                opcode: cdb[3],
                action: get(cdb, 4..6) as u16,
                timeouts: cdb[2] & RETURN_TIMEOUTS != 0,
                allocation: get(cdb, 6..10) as u32,
            },
            (op::SERVICE_ACTION_IN_16 | op::MAINTENANCE_IN, _) => return Err(Sense::INVALID_FIELD_IN_CDB),
            (op::REPORT_LUNS, _) => Self::ReportLuns { select: cdb[2], allocation: get(cdb, 6..10) as u32 },
            (op::MODE_SENSE_6 | op::MODE_SENSE_10, _) => {
                use PageControl::{Changeable, Current, Default, Saved};
                let pages = ModePages {
                    ten,
                    page: cdb[2] & 0x3f,
                    subpage: cdb[3],
                    control: [Current, Changeable, Default, Saved][usize::from(cdb[2] >> 6)],
                    block_descriptor: flags & NO_BLOCK_DESCRIPTOR == 0,
                    long_lba: ten && flags & LONG_LBA != 0,
                };
                Self::ModeSense { pages, allocation: length }
            }
            (op::MODE_SELECT_6 | op::MODE_SELECT_10, _) => {
                require(flags & SAVE_PAGES == 0 && (flags & PAGE_FORMAT != 0 || length == 0))?;
                Self::ModeSelect { ten, list_bytes: length }
            }
            (op::START_STOP_UNIT, _) => Self::StartStop { start: cdb[4] & 1 != 0 },
            (op::PREVENT_ALLOW_REMOVAL, _) => Self::PreventRemoval { prevent: cdb[4] & 1 != 0 },
            (op::RESERVE_6, _) => require(flags == 0).map(|()| Self::Reserve)?,
            (op::RELEASE_6, _) => require(flags == 0).map(|()| Self::Release)?,
            (op::UNMAP, _) => {
                require(flags & UNMAP_ANCHOR == 0).map(|()| Self::Unmap { list_bytes: length })?
            }
            _ => return Err(Sense::INVALID_OPCODE),
        })
    }

    /// The bytes that an initiator sends; [`opcode::cdb_len`](op::cdb_len) says how many count.
    pub fn to_cdb(self) -> Cdb {
        match self {
            Self::TestUnitReady => start(&[op::TEST_UNIT_READY]),
            Self::RequestSense { descriptor_format, allocation } => {
                start(&[op::REQUEST_SENSE, descriptor_format.into(), 0, 0, allocation])
            }
            Self::Inquiry { page, allocation } => {
                with_field(&[op::INQUIRY, page.is_some().into(), page.unwrap_or(0)], 3..5, allocation)
            }
            Self::ReadCapacity10 => start(&[op::READ_CAPACITY_10]),
            Self::ReadCapacity16 { allocation } => {
                with_field(&[op::SERVICE_ACTION_IN_16, op::READ_CAPACITY_16], 10..14, allocation)
            }
            Self::GetLbaStatus { lba, allocation } => {
                let mut cdb = with_field(&[op::SERVICE_ACTION_IN_16, op::GET_LBA_STATUS], 2..10, lba);
                put(&mut cdb, 10..14, allocation);
                cdb
            }
            Self::ReportLuns { select, allocation } => {
                with_field(&[op::REPORT_LUNS, 0, select], 6..10, allocation)
            }
            Self::ReportOpcodes { options, opcode, action, timeouts, allocation } => {
                let options = options | flag(timeouts, RETURN_TIMEOUTS);
                let mut cdb = with_field(
                    &[op::MAINTENANCE_IN, op::REPORT_SUPPORTED_OPCODES, options, opcode],
                    4..6,
                    action,
                );
                put(&mut cdb, 6..10, allocation);
                cdb
            }
            Self::ModeSense { pages, allocation } => {
                let flags =
                    flag(!pages.block_descriptor, NO_BLOCK_DESCRIPTOR) | flag(pages.long_lba, LONG_LBA);
                let page = (pages.control as u8) << 6 | pages.page;
                match pages.ten {
                    true => with_field(&[op::MODE_SENSE_10, flags, page, pages.subpage], 7..9, allocation),
                    false => {
                        start(&[op::MODE_SENSE_6, flags, page, pages.subpage, allocation.min(255) as u8])
                    }
                }
            }
            Self::ModeSelect { ten: true, list_bytes } => {
                with_field(&[op::MODE_SELECT_10, PAGE_FORMAT], 7..9, list_bytes)
            }
            Self::ModeSelect { list_bytes, .. } => {
                with_field(&[op::MODE_SELECT_6, PAGE_FORMAT], 4..5, list_bytes)
            }
            Self::StartStop { start: on } => start(&[op::START_STOP_UNIT, 0, 0, 0, on.into()]),
            Self::PreventRemoval { prevent } => start(&[op::PREVENT_ALLOW_REMOVAL, 0, 0, 0, prevent.into()]),
            Self::Reserve => start(&[op::RESERVE_6]),
            Self::Release => start(&[op::RELEASE_6]),
            Self::Read { blocks, fua } => blocks.to_cdb([op::READ_10, op::READ_16], flag(fua, FUA)),
            Self::Write { blocks, fua } => blocks.to_cdb([op::WRITE_10, op::WRITE_16], flag(fua, FUA)),
            Self::WriteAndVerify { blocks } => {
                blocks.to_cdb([op::WRITE_AND_VERIFY_10, op::WRITE_AND_VERIFY_16], 0)
            }
            Self::Verify { blocks, compare } => {
                blocks.to_cdb([op::VERIFY_10, op::VERIFY_16], (compare as u8) << 1)
            }
            Self::CompareAndWrite { blocks, fua } => {
                blocks.to_cdb([op::COMPARE_AND_WRITE; 2], flag(fua, FUA))
            }
            Self::Prefetch { blocks } => blocks.to_cdb([op::PREFETCH_10, op::PREFETCH_16], 0),
            Self::SynchronizeCache { blocks } => {
                blocks.to_cdb([op::SYNCHRONIZE_CACHE_10, op::SYNCHRONIZE_CACHE_16], 0)
            }
            Self::WriteSame { blocks, unmap, no_data } => {
                blocks.to_cdb([op::WRITE_SAME_16; 2], flag(unmap, SAME_UNMAP) | flag(no_data, SAME_NO_DATA))
            }
            Self::Unmap { list_bytes } => with_field(&[op::UNMAP], 7..9, list_bytes),
        }
    }
}
