//! ATA commands and the data that they return (ACS-3, and Serial ATA 3.2 for queuing).

use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::{DiskHealth, DiskInfo, SECTOR};

use crate::disk::{self, Status, little_endian};
use crate::error::Error;

pub const STATUS_ERR: u8 = 1 << 0;
pub const STATUS_DRQ: u8 = 1 << 3;
pub const STATUS_DF: u8 = 1 << 5;
pub const STATUS_BSY: u8 = 1 << 7;
const ERROR_IDNF: u8 = 1 << 4;
const ERROR_UNC: u8 = 1 << 6;

const DATA_SET_MANAGEMENT: u8 = 0x06;
const READ_DMA_EXT: u8 = 0x25;
const READ_LOG_EXT: u8 = 0x2f;
const WRITE_DMA_EXT: u8 = 0x35;
const READ_FPDMA_QUEUED: u8 = 0x60;
const WRITE_FPDMA_QUEUED: u8 = 0x61;
const SMART: u8 = 0xb0;
const READ_DMA: u8 = 0xc8;
const WRITE_DMA: u8 = 0xca;
const STANDBY_IMMEDIATE: u8 = 0xe0;
const FLUSH_CACHE: u8 = 0xe7;
const FLUSH_CACHE_EXT: u8 = 0xea;
const IDENTIFY_DEVICE: u8 = 0xec;
const SET_FEATURES: u8 = 0xef;

const DEVICE_LBA: u8 = 1 << 6;
const FIS_HOST_TO_DEVICE: u8 = 0x27;
const FIS_IS_COMMAND: u8 = 1 << 7;
const SMART_KEY: u64 = 0xc2_4f_00;
/// LBA mid and high after SMART RETURN STATUS.
const SMART_PASSED: [u8; 2] = [0x4f, 0xc2];
const SMART_FAILING: [u8; 2] = [0xf4, 0x2c];
const MAX_SECTORS_28_BIT: u64 = 256;
const MAX_TRIM_RANGE: u64 = 0xfff8;
/// How the names begin of models whose TRIM destroys other sectors.
const BROKEN_TRIM: [&str; 2] = ["SuperSSpeed S238", "M88V29"];
const BROKEN_NCQ_ON_ATI: [&str; 2] = ["Samsung SSD 860", "Samsung SSD 870"];

/// The registers of a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TaskFile {
    command: u8,
    features: u16,
    lba: u64,
    count: u16,
    device: u8,
}

impl TaskFile {
    pub const IDENTIFY: Self = Self::new(IDENTIFY_DEVICE, 0, 0, 0);
    pub const SPIN_UP: Self = Self::new(SET_FEATURES, 0x07, 0, 0);
    pub const STANDBY: Self = Self::new(STANDBY_IMMEDIATE, 0, 0, 0);
    pub const QUEUED_ERROR_LOG: Self = Self::new(READ_LOG_EXT, 0, 0x10, 1);
    pub const SMART_DATA: Self = Self::new(SMART, 0xd0, SMART_KEY, 1);
    pub const SMART_ENABLE: Self = Self::new(SMART, 0xd8, SMART_KEY, 0);
    pub const SMART_STATUS: Self = Self::new(SMART, 0xda, SMART_KEY, 0);
    /// SMART WRITE LOG, of the one sector that is an SCT command.
    pub const SCT_COMMAND: Self = Self::new(SMART, 0xd6, SMART_KEY | 0xe0, 1);
    /// With one sector of ranges.
    pub const TRIM: Self = Self { device: DEVICE_LBA, ..Self::new(DATA_SET_MANAGEMENT, 1, 0, 1) };

    const fn new(command: u8, features: u16, lba: u64, count: u16) -> Self {
        Self { command, features, lba, count, device: 0 }
    }

    pub fn set_udma_mode(mode: u8) -> Self {
        Self::new(SET_FEATURES, 0x03, 0, (0x40 | mode).into())
    }

    #[inline]
    pub fn queued(is_write: bool, lba: u64, sectors: u16, tag: u8) -> Self {
        let command = if is_write { WRITE_FPDMA_QUEUED } else { READ_FPDMA_QUEUED };
        Self { command, features: sectors, lba, count: u16::from(tag) << 3, device: DEVICE_LBA }
    }

    pub fn unqueued(is_write: bool, lba: u64, sectors: u16, has_48_bit: bool) -> Self {
        if has_48_bit {
            let command = if is_write { WRITE_DMA_EXT } else { READ_DMA_EXT };
            return Self { device: DEVICE_LBA, ..Self::new(command, 0, lba, sectors) };
        }
        // The top four bits of the address go in the device register, and a count of 0 means 256.
        let command = if is_write { WRITE_DMA } else { READ_DMA };
        Self {
            device: DEVICE_LBA | (lba >> 24) as u8,
            ..Self::new(command, 0, lba & 0xff_ffff, sectors & 0xff)
        }
    }

    /// The Register Host to Device FIS.
    #[inline]
    pub fn fis(self) -> [u8; 20] {
        let (lba, features, count) =
            (self.lba.to_le_bytes(), self.features.to_le_bytes(), self.count.to_le_bytes());
        let mut fis = [0; 20];
        fis[..4].copy_from_slice(&[FIS_HOST_TO_DEVICE, FIS_IS_COMMAND, self.command, features[0]]);
        fis[4..8].copy_from_slice(&[lba[0], lba[1], lba[2], self.device]);
        fis[8..14].copy_from_slice(&[lba[3], lba[4], lba[5], features[1], count[0], count[1]]);
        fis
    }
}

/// Fills TRIM's sector of ranges, which holds twice [`disk::MAX_DISCARD_BYTES`].
pub fn write_trim_ranges(sector: &mut [u8], mut lba: u64, mut sectors: u64) {
    for entry in sector.as_chunks_mut().0 {
        let len = sectors.min(MAX_TRIM_RANGE);
        *entry = if len == 0 { 0 } else { len << 48 | lba }.to_le_bytes();
        (lba, sectors) = (lba + len, sectors - len);
    }
}

/// Fills in SCT Error Recovery Control. A desktop disk would otherwise work on one bad sector until
/// it is given up whole, where an error gets the sector repaired.
pub fn write_recovery_limit(sector: &mut [u8]) {
    const ERROR_RECOVERY_CONTROL: u16 = 3;
    const SET: u16 = 1;
    const READ_TIMER: u16 = 1;
    const TENTHS_OF_SECONDS: u16 = 70;
    let words = [ERROR_RECOVERY_CONTROL, SET, READ_TIMER, TENTHS_OF_SECONDS].map(u16::to_le_bytes);
    sector[..size_of_val(&words)].copy_from_slice(words.as_flattened());
}

/// What the error register says of a command that failed.
pub fn failure(error: u8) -> Status {
    if error & (ERROR_UNC | ERROR_IDNF) != 0 { Status::Failed } else { Status::Transient }
}

fn sums_to_zero(sector: &[u8]) -> bool {
    sector.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)) == 0
}

/// The tag that the queued error log blames, and its error register.
pub fn parse_queued_error(log: &[u8]) -> Option<(u8, u8)> {
    const NOT_QUEUED: u8 = 1 << 7;
    (sums_to_zero(log) && log[0] & NOT_QUEUED == 0 && log[2] & STATUS_ERR != 0)
        .then(|| (log[0] & 0x1f, log[3]))
}

/// What IDENTIFY DEVICE says (ACS-3, section 7.12.7).
#[derive(Clone, Debug)]
pub struct Identity {
    pub info: DiskInfo,
    pub has_48_bit: bool,
    /// 0 without NCQ.
    pub queue_depth: u8,
    pub flush: Option<TaskFile>,
    pub udma_mode: Option<u8>,
    /// Whether SMART is on, if the disk has it.
    pub smart: Option<bool>,
    pub can_limit_recovery: bool,
}

impl Identity {
    /// Whether the disk powered up in standby, and will say no more until it is told to spin.
    pub fn needs_spin_up(data: &[u8]) -> bool {
        matches!(little_endian(&data[4..6]), 0x37c8 | 0x738c)
    }

    pub fn cannot_queue_on_ati(&self) -> bool {
        BROKEN_NCQ_ON_ATI.iter().any(|name| self.info.model.starts_with(name))
    }

    pub fn parse(data: &[u8]) -> Result<Self, Error> {
        const HAS_CHECKSUM: u8 = 0xa5;
        let words = |first: usize, count: usize| &data[2 * first..2 * (first + count)];
        let word = |index| little_endian(words(index, 1));
        let bit = |index, bit: u32| word(index) != 0xffff && word(index) >> bit & 1 != 0;
        // Bits 15:14 of some words say whether they, and their neighbours, mean anything.
        let is_valid = |index| word(index) >> 14 == 0b01;
        let string = |first, count| {
            let swapped: Vec<u8> =
                words(first, count).chunks(2).flat_map(|pair| [pair[1], pair[0]]).collect();
            disk::text(&swapped)
        };
        if data[SECTOR - 2] == HAS_CHECKSUM && !sums_to_zero(data) {
            return Err(Error::Unsupported("IDENTIFY data with a wrong checksum; check the cable"));
        }
        if !bit(49, 8) || !bit(49, 9) {
            return Err(Error::Unsupported("a disk without DMA or LBA"));
        }
        let has_48_bit = is_valid(83) && bit(83, 10) && little_endian(words(100, 4)) != 0;
        let sectors = match has_48_bit {
            true => little_endian(words(100, 4)).min(1 << 48),
            false => little_endian(words(60, 2)).min(1 << 28),
        };
        let sector_bytes = match is_valid(106) && bit(106, 12) {
            true => (little_endian(words(117, 2)) as u32).saturating_mul(2),
            false => SECTOR as u32,
        };
        let size_bytes = disk::size_bytes(sectors, sector_bytes)?;
        let exponent = if is_valid(106) && bit(106, 13) { word(106) & 0xf } else { 0 };
        let flush = match is_valid(83) {
            true if has_48_bit && bit(83, 13) => Some(FLUSH_CACHE_EXT),
            true if bit(83, 12) => Some(FLUSH_CACHE),
            _ => bit(85, 5).then_some(FLUSH_CACHE),
        };
        let transfer = if has_48_bit { u64::MAX } else { MAX_SECTORS_28_BIT * SECTOR as u64 };
        const SOLID_STATE: u64 = 1;
        let model = string(27, 20);
        let can_trim = has_48_bit && bit(169, 0) && !BROKEN_TRIM.iter().any(|name| model.starts_with(name));
        let info = DiskInfo {
            bus: "ahci",
            location: String::new(),
            model,
            serial: string(10, 10),
            size_bytes,
            logical_sector_bytes: sector_bytes,
            physical_sector_bytes: sector_bytes << exponent,
            max_transfer_bytes: disk::transfer_limit(transfer)?,
            max_discard_bytes: if can_trim { disk::MAX_DISCARD_BYTES } else { 0 },
            rotational: word(217) != SOLID_STATE,
            ..DiskInfo::default()
        };
        Ok(Self {
            info,
            has_48_bit,
            queue_depth: if has_48_bit && bit(76, 8) { (word(75) & 0x1f) as u8 + 1 } else { 0 },
            flush: flush.map(|command| TaskFile { device: DEVICE_LBA, ..TaskFile::new(command, 0, 0, 0) }),
            udma_mode: (word(88) & 0x7f).checked_ilog2().filter(|_| bit(53, 2)).map(|mode| mode as u8),
            smart: (is_valid(83) && bit(82, 0)).then(|| bit(85, 0)),
            can_limit_recovery: bit(206, 0) && bit(206, 3),
        })
    }
}

pub fn parse_smart_status(lba_mid_and_high: [u8; 2]) -> Option<bool> {
    [SMART_PASSED, SMART_FAILING].contains(&lba_mid_and_high).then_some(lba_mid_and_high == SMART_FAILING)
}

/// Attributes are each vendor's own, but nearly all agree on these.
pub fn parse_smart_data(data: &[u8], health: &mut DiskHealth) {
    const POWER_ON_HOURS: u8 = 9;
    const REPORTED_UNCORRECTABLE: u8 = 187;
    const AIRFLOW_TEMPERATURE: u8 = 190;
    const TEMPERATURE: u8 = 194;
    const OFFLINE_UNCORRECTABLE: u8 = 198;
    let raw = |id: u8, bytes: usize| {
        let mut attributes = data[2..].chunks(12).take(30);
        attributes
            .find(|attribute| attribute[0] == id)
            .map(|attribute| little_endian(&attribute[5..5 + bytes]))
    };
    let temperature = raw(TEMPERATURE, 1).or(raw(AIRFLOW_TEMPERATURE, 1));
    health.temperature_celsius = temperature.map(|celsius| (celsius as i8).into());
    health.power_on_hours = raw(POWER_ON_HOURS, 3);
    health.media_errors = raw(REPORTED_UNCORRECTABLE, 2).or(raw(OFFLINE_UNCORRECTABLE, 2));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identify(words: &[(usize, u16)]) -> Result<Identity, Error> {
        let mut data = [0; SECTOR];
        for (index, word) in [(49, 0x0300)].iter().chain(words) {
            data[2 * index..][..2].copy_from_slice(&word.to_le_bytes());
        }
        Identity::parse(&data)
    }

    #[test]
    fn a_512e_disk_with_ncq() {
        let words = [(10, 0x4142), (75, 31), (76, 0x0100), (83, 0x7400), (102, 2), (106, 0x6003), (169, 1)];
        let disk = identify(&words).unwrap();
        assert_eq!((disk.info.size_bytes, disk.info.serial.as_str()), (4 << 40, "AB"));
        assert_eq!((disk.info.logical_sector_bytes, disk.info.physical_sector_bytes), (512, 4096));
        assert_eq!((disk.queue_depth, disk.flush.unwrap().command), (32, FLUSH_CACHE_EXT));
    }

    #[test]
    fn an_old_disk_gets_28_bit_commands() {
        let disk = identify(&[(61, 0x0800), (76, 0xffff), (83, 0x5000)]).unwrap();
        assert_eq!((disk.info.size_bytes, disk.info.max_transfer_bytes), (64 << 30, 128 << 10));
        assert_eq!((disk.queue_depth, disk.flush.unwrap().command), (0, FLUSH_CACHE));
        let fis = TaskFile::unqueued(true, 0x0765_4321, 256, false).fis();
        assert_eq!(fis[..14], [0x27, 0x80, 0xca, 0, 0x21, 0x43, 0x65, 0x47, 0, 0, 0, 0, 0, 0]);
    }

    #[test]
    fn a_model_whose_trim_is_broken_gets_none() {
        let discard = |last| {
            let words = [(27, 0x4d38), (28, 0x3856), (29, last), (83, 0x7400), (102, 2), (169, 1)];
            identify(&words).unwrap().info.max_discard_bytes
        };
        assert_eq!((discard(0x3239), discard(0x3330)), (0, disk::MAX_DISCARD_BYTES));
    }

    #[test]
    fn nonsense_is_refused() {
        assert!(identify(&[(60, 1), (255, 0x00a5)]).is_err());
        assert!(identify(&[(60, 1), (106, 0x5000), (117, 260)]).is_err());
        assert!(identify(&[(60, 1), (106, 0x5000), (118, 0xffff)]).is_err());
        assert_eq!(identify(&[(60, 1), (106, 0x5000), (117, 2048)]).unwrap().info.size_bytes, 4096);
    }

    #[test]
    fn a_queued_command_has_its_count_in_the_features() {
        let fis = TaskFile::queued(false, 0x0605_0403_0201, 0x0800, 31).fis();
        assert_eq!(fis[..14], [0x27, 0x80, 0x60, 0x00, 1, 2, 3, 0x40, 4, 5, 6, 0x08, 0xf8, 0]);
    }

    #[test]
    fn trim_ranges_cover_the_largest_discard_exactly() {
        let (mut sector, sectors) = ([0xff; SECTOR], disk::MAX_DISCARD_BYTES / SECTOR as u64);
        write_trim_ranges(&mut sector, 8, sectors);
        let entries = sector.chunks(8).map(little_endian).filter(|&entry| entry != 0);
        let end = entries.fold(8, |lba, entry| {
            assert_eq!(entry & ((1 << 48) - 1), lba);
            lba + (entry >> 48)
        });
        assert_eq!(end, 8 + sectors);
    }

    #[test]
    fn an_empty_error_log_blames_nobody() {
        let mut log = [0; SECTOR];
        assert_eq!(parse_queued_error(&log), None);
        (log[0], log[2], log[3]) = (5, 0x41, 0x40);
        assert_eq!(parse_queued_error(&log), None, "the checksum is wrong");
        log[511] = 0u8.wrapping_sub(5 + 0x41 + 0x40);
        assert_eq!(parse_queued_error(&log), Some((5, 0x40)));
    }
}
