//! A port's memory: command list, received FISes and command tables (AHCI 1.3.1, section 4.2).

use core::ops::Range;

use cairn_block::{Buf, SECTOR};

use super::ata::{STATUS_ERR, TaskFile};
use crate::Platform;
use crate::error::Error;
use crate::memory::Dma;

pub const TAGS: usize = 32;
const HEADER_BYTES: usize = 32;
const RECEIVED: usize = TAGS * HEADER_BYTES;
const RECEIVED_BYTES: usize = 256;
const REGISTER_FIS: usize = RECEIVED + 0x40;
const DEVICE_BITS_FIS: usize = RECEIVED + 0x58;
/// One sector for the driver's own commands, and for TRIM's ranges.
const SCRATCH: usize = 1536;
const TABLES: usize = 2048;
const TABLE_BYTES: usize = 512;
const TABLE_REGIONS: usize = 0x80;
const REGION_BYTES: usize = 16;
pub const MAX_SEGMENTS: usize = (TABLE_BYTES - TABLE_REGIONS) / REGION_BYTES;
const FIS_DWORDS: u32 = 5;
const HEADER_WRITE: u32 = 1 << 6;

/// On an adapter limited to 32-bit addresses, each tag has this much memory below 4 GiB.
pub const BOUNCE_BYTES: usize = 64 << 10;
pub const BOUNCE_TAGS: u8 = 8;

pub enum Data<'a> {
    None,
    /// The scratch sector.
    Scratch,
    Segments(&'a [Buf]),
}

pub struct CommandList {
    platform: &'static dyn Platform,
    memory: Dma,
    bounce: Option<Dma>,
    /// A bit for each tag whose data is in `bounce`.
    bounced: u32,
}

impl CommandList {
    /// Always below 4 GiB, since some adapters that claim 64 bits have them only for data.
    pub fn new(platform: &'static dyn Platform) -> Result<Self, Error> {
        Ok(Self {
            platform,
            memory: Dma::new(platform, TABLES + TAGS * TABLE_BYTES, true)?,
            bounce: None,
            bounced: 0,
        })
    }

    pub fn limit_to_32_bits(&mut self) -> Result<(), Error> {
        if self.bounce.is_none() {
            self.bounce = Some(Dma::new(self.platform, usize::from(BOUNCE_TAGS) * BOUNCE_BYTES, true)?);
        }
        Ok(())
    }

    pub fn list_address(&self) -> u64 {
        self.memory.address(0)
    }

    pub fn received_address(&self) -> u64 {
        self.memory.address(RECEIVED)
    }

    pub fn forget_received(&mut self) {
        self.memory.bytes_mut(RECEIVED, RECEIVED_BYTES).fill(0);
    }

    /// LBA mid and high in the last Register FIS.
    pub fn returned_lba(&self) -> [u8; 2] {
        self.memory.read(REGISTER_FIS + 5)
    }

    /// Whether the last Set Device Bits FIS had ERR, for which an old QEMU raises no error.
    #[inline]
    pub fn queued_command_failed(&self) -> bool {
        self.memory.read::<u8>(DEVICE_BITS_FIS + 2) & STATUS_ERR != 0
    }

    pub fn scratch(&mut self) -> &mut [u8] {
        self.memory.bytes_mut(SCRATCH, SECTOR)
    }

    /// Fills in a tag's header and table. `is_write` is the direction of the data.
    #[inline]
    pub fn prepare(&mut self, tag: u8, task: TaskFile, data: Data<'_>, is_write: bool) {
        let table = TABLES + usize::from(tag) * TABLE_BYTES;
        let mut regions = 0;
        let mut region = |memory: &mut Dma, address: u64, len: usize| {
            memory.write(table + TABLE_REGIONS + regions * REGION_BYTES, [address, (len as u64 - 1) << 32]);
            regions += 1;
        };
        self.bounced &= !(1 << tag);
        match (data, &mut self.bounce) {
            (Data::None, _) => {}
            (Data::Scratch, _) => {
                let address = self.memory.address(SCRATCH);
                region(&mut self.memory, address, SECTOR);
            }
            (Data::Segments(segments), Some(bounce)) if segments.iter().any(is_above_4gib) => {
                for (segment, place) in bounce_places(tag, segments) {
                    if is_write {
                        bounce.bytes_mut(place.start, place.len()).copy_from_slice(&segment.read());
                    }
                    region(&mut self.memory, bounce.address(place.start), place.len());
                }
                self.bounced |= 1 << tag;
            }
            (Data::Segments(segments), _) => {
                segments
                    .iter()
                    .for_each(|segment| region(&mut self.memory, segment.address() as u64, segment.len()));
            }
        }
        self.memory.write(table, task.fis());
        let flags = (regions as u32) << 16 | if is_write { HEADER_WRITE } else { 0 } | FIS_DWORDS;
        self.memory.write(usize::from(tag) * HEADER_BYTES, [flags.into(), self.memory.address(table)]);
    }

    /// Copies out what a finished read left in the bounce memory, if it used any.
    #[inline]
    pub fn deliver(&self, tag: u8, segments: &[Buf]) {
        if let Some(bounce) = self.bounce.as_ref().filter(|_| self.bounced & 1 << tag != 0) {
            for (segment, place) in bounce_places(tag, segments) {
                segment.write().copy_from_slice(bounce.bytes(place.start, place.len()));
            }
        }
    }
}

fn is_above_4gib(segment: &Buf) -> bool {
    (segment.address() + segment.len()) as u64 > 1 << 32
}

fn bounce_places(tag: u8, segments: &[Buf]) -> impl Iterator<Item = (&Buf, Range<usize>)> {
    segments.iter().scan(usize::from(tag) * BOUNCE_BYTES, |end, segment| {
        *end += segment.len();
        Some((segment, *end - segment.len()..*end))
    })
}
