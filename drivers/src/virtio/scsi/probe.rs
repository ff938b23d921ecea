//! The questions that find a target's LUNs and describe each disk. No I/O happens here.

use alloc::format;
use alloc::vec::Vec;

use cairn_block::DiskInfo;
use cairn_scsi::pages::{self, BlockLimits, Capacity, Inquiry, Provisioning};
use cairn_scsi::{Command, ModePages, PageControl, SenseKey};

use super::request::{Answer, NEEDS_START};
use crate::disk::{self, UnitId};
use crate::error::Error;

/// Room for a list of 256 LUNs.
pub const DATA_BYTES: usize = 2560;
/// Old disks read only the low byte of a length.
const PAGE_BYTES: u16 = 252;
const MODE_HEADER_BYTES: u16 = 4;
const ALL_MODE_PAGES: u8 = 0x3f;
const WANTED_PAGES: [u8; 5] = [
    pages::SERIAL_NUMBER,
    pages::IDENTIFICATION,
    pages::BLOCK_LIMITS,
    pages::CHARACTERISTICS,
    pages::PROVISIONING,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Question {
    Luns,
    Inquiry,
    Ready,
    Start,
    Capacity16,
    Capacity10,
    Page(u8),
    WriteProtection,
}

/// Where an answer leads.
pub enum Next {
    Ask,
    /// Ask again after a pause.
    Pause,
    Luns(Vec<u16>),
    Disk(DiskInfo),
    NoDisk,
    Unusable(Error),
    /// Something is there, but it would not say what.
    Unknown,
}

pub struct Probe {
    pub unit: UnitId,
    question: Question,
    pages: Vec<u8>,
    limits: BlockLimits,
    can_unmap: bool,
    info: DiskInfo,
}

impl Probe {
    pub fn of_target(unit: UnitId) -> Self {
        Self { question: Question::Luns, ..Self::of_lun(unit, DiskInfo::default()) }
    }

    /// `info` holds what the controller knows: the location, and its own limits.
    pub fn of_lun(unit: UnitId, info: DiskInfo) -> Self {
        let limits = BlockLimits::default();
        Self { unit, question: Question::Inquiry, pages: Vec::new(), limits, can_unmap: false, info }
    }

    pub fn is_of_target(&self) -> bool {
        self.question == Question::Luns
    }

    /// The next command, and the most bytes that it returns.
    pub fn command(&self) -> (Command, usize) {
        let inquiry = |page, allocation: u16| (Command::Inquiry { page, allocation }, allocation.into());
        match self.question {
            Question::Luns => (Command::ReportLuns { select: 0, allocation: DATA_BYTES as u32 }, DATA_BYTES),
            Question::Inquiry => inquiry(None, Inquiry::MIN_BYTES as u16),
            Question::Ready => (Command::TestUnitReady, 0),
            Question::Start => (Command::StartStop { start: true }, 0),
            Question::Capacity16 => {
                (Command::ReadCapacity16 { allocation: Capacity::BYTES_16 as u32 }, Capacity::BYTES_16)
            }
            Question::Capacity10 => (Command::ReadCapacity10, Capacity::BYTES_10),
            Question::Page(code) => inquiry(Some(code), PAGE_BYTES),
            Question::WriteProtection => {
                let pages = ModePages {
                    ten: false,
                    page: ALL_MODE_PAGES,
                    subpage: 0,
                    control: PageControl::Current,
                    block_descriptor: false,
                    long_lba: false,
                };
                (Command::ModeSense { pages, allocation: MODE_HEADER_BYTES }, MODE_HEADER_BYTES.into())
            }
        }
    }

    pub fn take_answer(&mut self, answer: Answer, buffer: &[u8]) -> Next {
        let data = match answer {
            Answer::Good { residual } => Some(&buffer[..self.command().1.saturating_sub(residual as usize)]),
            Answer::Check(sense) if self.question == Question::Ready && sense.code == NEEDS_START => {
                return self.ask(Question::Start);
            }
            Answer::Check(sense) if sense.key == SenseKey::ILLEGAL_REQUEST => None,
            // No medium, most often.
            Answer::Check(sense) if sense.key == SenseKey::NOT_READY => return Next::NoDisk,
            Answer::Check(_) | Answer::Broken => return Next::Unknown,
            Answer::Restarted | Answer::CacheLost => return Next::Ask,
            Answer::Busy => return Next::Pause,
            Answer::Absent => return Next::NoDisk,
        };
        match self.question {
            Question::Luns => {
                Next::Luns(data.map_or(alloc::vec![0], |data| pages::parse_luns(data).collect()))
            }
            Question::Inquiry => match data.and_then(Inquiry::parse) {
                Some(inquiry) if inquiry.peripheral == pages::DIRECT_ACCESS => {
                    self.info.model = format!("{} {}", inquiry.vendor, inquiry.product);
                    self.ask(Question::Ready)
                }
                _ => Next::NoDisk,
            },
            Question::Ready | Question::Start => self.ask(Question::Capacity16),
            Question::Capacity16 => match data.and_then(Capacity::parse_16) {
                Some(capacity) => self.take_capacity(capacity),
                None => self.ask(Question::Capacity10),
            },
            Question::Capacity10 => {
                data.and_then(Capacity::parse_10).map_or(Next::Unknown, |c| self.take_capacity(c))
            }
            Question::Page(code) => {
                self.take_page(code, data.unwrap_or_default());
                let next = self.pages.pop().map_or(Question::WriteProtection, Question::Page);
                self.ask(next)
            }
            Question::WriteProtection => {
                self.info.read_only = data.and_then(pages::parse_write_protected).unwrap_or(false);
                self.conclude().map_or_else(Next::Unusable, Next::Disk)
            }
        }
    }

    fn ask(&mut self, question: Question) -> Next {
        self.question = question;
        Next::Ask
    }

    fn take_capacity(&mut self, capacity: Capacity) -> Next {
        match disk::size_bytes(capacity.blocks, capacity.block_bytes) {
            Ok(bytes) => self.info.size_bytes = bytes,
            Err(error) => return Next::Unusable(error),
        }
        self.info.logical_sector_bytes = capacity.block_bytes;
        self.info.physical_sector_bytes = capacity.block_bytes << capacity.physical_exponent;
        self.ask(Question::Page(pages::SUPPORTED_PAGES))
    }

    fn take_page(&mut self, code: u8, data: &[u8]) {
        match code {
            pages::SUPPORTED_PAGES => {
                let supported = pages::page_body(code, data).unwrap_or_default();
                self.pages = WANTED_PAGES.into_iter().filter(|page| supported.contains(page)).collect();
            }
            pages::SERIAL_NUMBER => self.info.serial = pages::parse_serial_number(data).unwrap_or_default(),
            pages::IDENTIFICATION => {
                self.info.unique_id = pages::parse_unique_id(data).unwrap_or_default().into()
            }
            pages::BLOCK_LIMITS => self.limits = BlockLimits::parse(data).unwrap_or_default(),
            pages::CHARACTERISTICS => self.info.rotational = pages::parse_rotational(data).unwrap_or(false),
            _ => self.can_unmap = Provisioning::parse(data).is_some_and(|provisioning| provisioning.unmap),
        }
    }

    fn conclude(&mut self) -> Result<DiskInfo, Error> {
        let mut info = core::mem::take(&mut self.info);
        let bytes = |blocks: u32| u64::from(blocks) * u64::from(info.logical_sector_bytes);
        let (transfer, unmap) = (bytes(self.limits.max_transfer), bytes(self.limits.max_unmap));
        if transfer != 0 {
            info.max_transfer_bytes = info.max_transfer_bytes.min(disk::transfer_limit(transfer)?);
        }
        info.max_discard_bytes = if self.can_unmap { unmap.min(disk::MAX_DISCARD_BYTES) } else { 0 };
        // Bridges and cloned virtual disks share names, and taking two disks for one is fatal.
        if !info.unique_id.is_empty() {
            info.unique_id.extend(info.serial.bytes());
        }
        Ok(info)
    }
}
