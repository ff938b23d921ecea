//! Identify data (NVM Express 1.4, section 5.15) and the health log (section 5.14.1.2).

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use cairn_block::{DiskHealth, DiskInfo};

use super::bits::PAGE_BYTES;
use crate::PciAddress;
use crate::disk::{self, little_endian};
use crate::error::Error;

const SN: Range<usize> = 4..24;
const MN: Range<usize> = 24..64;
const CMIC: usize = 76;
const CMIC_MANY_CONTROLLERS: u8 = 1 << 1;
const MDTS: usize = 77;
const NN: Range<usize> = 516..520;
const ONCS: usize = 520;
const ONCS_DATASET_MANAGEMENT: u8 = 1 << 2;
const VWC: usize = 525;

const NSZE: Range<usize> = 0..8;
const NSFEAT: usize = 24;
const NSFEAT_OPTPERF: u8 = 1 << 4;
const FLBAS: usize = 26;
const NPWG: Range<usize> = 64..66;
const NSATTR: usize = 99;
/// NGUID, then EUI64.
const IDENTIFIERS: Range<usize> = 104..128;
const LBAF: usize = 128;

pub const HEALTH_BYTES: usize = 512;
const WARNING_TEMPERATURE: u8 = 1 << 1;
const TEMPERATURE: Range<usize> = 1..3;
const POWER_ON_HOURS: Range<usize> = 128..136;
const MEDIA_ERRORS: Range<usize> = 160..168;
const ZERO_CELSIUS: i32 = 273;

#[derive(Clone, Debug, Default)]
pub struct ControllerData {
    model: String,
    serial: String,
    is_shared: bool,
    max_transfer_bytes: u64,
    can_deallocate: bool,
    pub has_cache: bool,
    pub namespaces: u32,
}

impl ControllerData {
    pub fn parse(page: &[u8]) -> Self {
        Self {
            model: disk::text(&page[MN]),
            serial: disk::text(&page[SN]),
            is_shared: page[CMIC] & CMIC_MANY_CONTROLLERS != 0,
            max_transfer_bytes: match page[MDTS] {
                exponent @ 1..32 => (PAGE_BYTES as u64) << exponent,
                _ => u64::MAX,
            },
            can_deallocate: page[ONCS] & ONCS_DATASET_MANAGEMENT != 0,
            has_cache: page[VWC] & 1 != 0,
            namespaces: little_endian(&page[NN]) as u32,
        }
    }

    /// `None` for a namespace that is not active.
    pub fn describe(&self, address: PciAddress, nsid: u32, page: &[u8]) -> Result<Option<DiskInfo>, Error> {
        let sectors = little_endian(&page[NSZE]);
        if sectors == 0 {
            return Ok(None);
        }
        // Bits 6:5 extend the index where there are more than 16 formats.
        let format = usize::from(page[FLBAS] & 0x0f | (page[FLBAS] & 0x60) >> 1);
        let format = &page[LBAF + 4 * format..];
        if little_endian(&format[..2]) != 0 {
            return Err(Error::Unsupported("a format with metadata; reformat the namespace without"));
        }
        let sector_bytes = 1u32.checked_shl(format[2].into()).unwrap_or(0);
        let size_bytes = disk::size_bytes(sectors, sector_bytes)?;
        let granularity = little_endian(&page[NPWG]) as u32 + 1;
        let has_granularity = page[NSFEAT] & NSFEAT_OPTPERF != 0 && granularity.is_power_of_two();
        Ok(Some(DiskInfo {
            bus: "nvme",
            location: format!("{address} namespace {nsid}"),
            model: self.model.clone(),
            // Disks are named by serial number, which namespaces would otherwise share.
            serial: if nsid == 1 { self.serial.clone() } else { format!("{}-n{nsid}", self.serial) },
            unique_id: self.unique_id(nsid, &page[IDENTIFIERS]),
            size_bytes,
            logical_sector_bytes: sector_bytes,
            physical_sector_bytes: sector_bytes * if has_granularity { granularity } else { 1 },
            max_transfer_bytes: disk::transfer_limit(self.max_transfer_bytes)?,
            max_segments: u16::MAX,
            max_discard_bytes: if self.can_deallocate { disk::MAX_DISCARD_BYTES } else { 0 },
            read_only: page[NSATTR] & 1 != 0,
            ..DiskInfo::default()
        }))
    }

    /// Cheap drives leave the factory with one NGUID for the whole batch, and taking two disks for
    /// one is fatal. So the subsystem's model and serial number must match as well.
    fn unique_id(&self, nsid: u32, identifiers: &[u8]) -> Vec<u8> {
        if !self.is_shared && identifiers.iter().all(|&byte| byte == 0) {
            return Vec::new();
        }
        [format!("nvme\0{}\0{}\0{nsid}\0", self.model, self.serial).as_bytes(), identifiers].concat()
    }
}

pub fn parse_health(log: &[u8]) -> DiskHealth {
    let kelvin = little_endian(&log[TEMPERATURE]) as i32;
    DiskHealth {
        temperature_celsius: i16::try_from(kelvin - ZERO_CELSIUS).ok().filter(|_| kelvin != 0),
        failing: Some(log[0] & !WARNING_TEMPERATURE != 0),
        media_errors: Some(little_endian(&log[MEDIA_ERRORS])),
        power_on_hours: Some(little_endian(&log[POWER_ON_HOURS])),
        ..DiskHealth::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: PciAddress = PciAddress { bus: 1, device: 0, function: 0 };

    fn controller(serial: &[u8]) -> ControllerData {
        let mut page = [0; PAGE_BYTES];
        page[SN][..serial.len()].copy_from_slice(serial);
        page[MDTS] = 5;
        ControllerData::parse(&page)
    }

    fn namespace(format: [u8; 3]) -> [u8; PAGE_BYTES] {
        let mut page = [0; PAGE_BYTES];
        (page[1], page[FLBAS]) = (1, 0x21);
        page[LBAF + 4 * 17..][..3].copy_from_slice(&format);
        page
    }

    #[test]
    fn a_namespace_is_described_by_its_current_format() {
        let info = controller(b"S1  ").describe(ADDRESS, 2, &namespace([0, 0, 12])).unwrap().unwrap();
        assert_eq!((info.size_bytes, info.logical_sector_bytes), (1 << 20, 4096));
        assert_eq!((info.max_transfer_bytes, info.serial.as_str()), (128 << 10, "S1-n2"));
        assert!(info.unique_id.is_empty());
        for unusable in [[8, 0, 9], [0, 0, 8], [0, 0, 13], [0, 0, 255]] {
            assert!(controller(b"S1").describe(ADDRESS, 1, &namespace(unusable)).is_err());
        }
    }

    #[test]
    fn drives_that_share_an_nguid_are_still_two() {
        let mut page = namespace([0, 0, 9]);
        page[IDENTIFIERS].fill(1);
        let id = |serial| controller(serial).describe(ADDRESS, 1, &page).unwrap().unwrap().unique_id;
        assert!(!id(b"A").is_empty() && id(b"A") == id(b"A") && id(b"A") != id(b"B"));
    }

    #[test]
    fn heat_alone_is_not_failure() {
        let mut log = [0; HEALTH_BYTES];
        log[..3].copy_from_slice(&[WARNING_TEMPERATURE, 0x5e, 0x01]);
        assert_eq!(
            (parse_health(&log).failing, parse_health(&log).temperature_celsius),
            (Some(false), Some(77))
        );
        log[0] = 1 << 2;
        assert_eq!(parse_health(&log).failing, Some(true));
    }
}
