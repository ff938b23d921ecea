//! The data that commands carry: INQUIRY and its pages, capacities, and lists of LUNs and blocks.
//!
//! Each `parse` takes the bytes that were in fact transferred, and never panics.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use crate::field::{flag, get, put};
use crate::{Blocks, Sense};

pub const SUPPORTED_PAGES: u8 = 0x00;
pub const SERIAL_NUMBER: u8 = 0x80;
pub const IDENTIFICATION: u8 = 0x83;
pub const BLOCK_LIMITS: u8 = 0xb0;
pub const CHARACTERISTICS: u8 = 0xb1;
pub const PROVISIONING: u8 = 0xb2;

/// The first byte of a disk's INQUIRY data.
pub const DIRECT_ACCESS: u8 = 0x00;
/// The first byte of INQUIRY data where there is no logical unit.
pub const NO_UNIT: u8 = 0x7f;

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_matches([' ', '\0']).into()
}

fn put_text(field: &mut [u8], text: &str) {
    field.iter_mut().zip(text.bytes().chain(core::iter::repeat(b' '))).for_each(|(to, from)| *to = from);
}

/// Standard INQUIRY data (SPC-4, section 6.6.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inquiry {
    /// The qualifier and the device type.
    pub peripheral: u8,
    pub vendor: String,
    pub product: String,
    pub revision: String,
}

impl Inquiry {
    pub const MIN_BYTES: usize = 36;

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..Self::MIN_BYTES)?;
        let [vendor, product, revision] = [8..16, 16..32, 32..36].map(|field| text(&bytes[field]));
        Some(Self { peripheral: bytes[0], vendor, product, revision })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        const SPC_4: u8 = 0x06;
        const HIERARCHICAL_FORMAT_2: u8 = 0x12;
        const COMMAND_QUEUE: u8 = 0x02;
        /// SAM-5, iSCSI, SPC-4 and SBC-3.
        const STANDARDS: [u16; 4] = [0x00a0, 0x0960, 0x0460, 0x04c0];
        const BYTES: u8 = 96;
        let mut bytes =
            vec![self.peripheral, 0, SPC_4, HIERARCHICAL_FORMAT_2, BYTES - 5, 0, 0, COMMAND_QUEUE];
        bytes.resize(58, 0);
        put_text(&mut bytes[8..16], &self.vendor);
        put_text(&mut bytes[16..32], &self.product);
        put_text(&mut bytes[32..36], &self.revision);
        bytes.extend(STANDARDS.into_iter().flat_map(u16::to_be_bytes));
        bytes.resize(BYTES.into(), 0);
        bytes
    }
}

/// Wraps `body` as a disk's page of vital product data.
pub fn page(code: u8, body: &[u8]) -> Vec<u8> {
    [&[DIRECT_ACCESS, code], &(body.len() as u16).to_be_bytes(), body].concat()
}

/// What follows the header, if this is the page `code`. For [`SUPPORTED_PAGES`], their codes.
pub fn page_body(code: u8, bytes: &[u8]) -> Option<&[u8]> {
    let body = bytes.get(4..).filter(|_| bytes[1] == code)?;
    Some(&body[..body.len().min(get(bytes, 2..4) as usize)])
}

/// The page, header included, cut to the length that it claims.
fn whole_page(code: u8, bytes: &[u8]) -> Option<&[u8]> {
    page_body(code, bytes).map(|body| &bytes[..4 + body.len()])
}

pub fn parse_serial_number(bytes: &[u8]) -> Option<String> {
    page_body(SERIAL_NUMBER, bytes).map(text)
}

/// One name in the [`IDENTIFICATION`] page (SPC-4, section 7.8.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Designator<'a> {
    /// The protocol identifier and the code set.
    pub encoding: u8,
    /// The association and the designator type.
    pub kind: u8,
    pub value: &'a [u8],
}

impl<'a> Designator<'a> {
    pub const BINARY: u8 = 0x01;
    pub const ASCII: u8 = 0x02;
    pub const UNIT_VENDOR_ID: u8 = 0x01;
    pub const UNIT_EUI_64: u8 = 0x02;
    pub const UNIT_NAA: u8 = 0x03;

    pub fn parse_all(bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut rest = page_body(IDENTIFICATION, bytes).unwrap_or_default();
        core::iter::from_fn(move || {
            let (&[encoding, kind, _, len], tail) = rest.split_first_chunk()?;
            let value;
            (value, rest) = tail.split_at_checked(len.into())?;
            Some(Self { encoding, kind, value })
        })
    }

    pub fn page(designators: &[Self]) -> Vec<u8> {
        let mut body = Vec::new();
        for Self { encoding, kind, value } in designators {
            body.extend([*encoding, *kind, 0, value.len() as u8]);
            body.extend(*value);
        }
        page(IDENTIFICATION, &body)
    }
}

/// The logical unit's NAA or EUI-64 name. Vendors' own names are too often shared to be trusted.
pub fn parse_unique_id(bytes: &[u8]) -> Option<&[u8]> {
    [Designator::UNIT_NAA, Designator::UNIT_EUI_64].into_iter().find_map(|kind| {
        let mut names = Designator::parse_all(bytes).filter(|name| name.kind & 0x3f == kind);
        names.find(|name| name.value.iter().any(|&byte| byte != 0)).map(|name| name.value)
    })
}

/// The [`BLOCK_LIMITS`] page (SBC-3, section 6.5.3). Sizes are in blocks; 0 means none is stated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockLimits {
    pub max_compare_and_write: u8,
    pub granularity: u16,
    pub max_transfer: u32,
    pub optimal_transfer: u32,
    pub max_unmap: u32,
    pub max_unmap_descriptors: u32,
    pub unmap_granularity: u32,
    pub max_write_same: u64,
}

impl BlockLimits {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = whole_page(BLOCK_LIMITS, bytes)?;
        Some(Self {
            max_compare_and_write: get(bytes, 5..6) as u8,
            granularity: get(bytes, 6..8) as u16,
            max_transfer: get(bytes, 8..12) as u32,
            optimal_transfer: get(bytes, 12..16) as u32,
            max_unmap: get(bytes, 20..24) as u32,
            max_unmap_descriptors: get(bytes, 24..28) as u32,
            unmap_granularity: get(bytes, 28..32) as u32,
            max_write_same: get(bytes, 36..44),
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        const ALIGNMENT_VALID: u8 = 0x80;
        let mut bytes = page(BLOCK_LIMITS, &[0; 60]);
        bytes[5] = self.max_compare_and_write;
        put(&mut bytes, 6..8, self.granularity);
        put(&mut bytes, 8..12, self.max_transfer);
        put(&mut bytes, 12..16, self.optimal_transfer);
        put(&mut bytes, 20..24, self.max_unmap);
        put(&mut bytes, 24..28, self.max_unmap_descriptors);
        put(&mut bytes, 28..32, self.unmap_granularity);
        bytes[32] = flag(self.unmap_granularity != 0, ALIGNMENT_VALID);
        put(&mut bytes, 36..44, self.max_write_same);
        bytes
    }
}

/// From the [`CHARACTERISTICS`] page: whether the medium spins, if the disk says.
pub fn parse_rotational(bytes: &[u8]) -> Option<bool> {
    const SOLID_STATE: u64 = 1;
    let rate = get(page_body(CHARACTERISTICS, bytes)?, 0..2);
    (rate != 0).then_some(rate != SOLID_STATE)
}

/// The [`PROVISIONING`] page (SBC-3, section 6.5.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Provisioning {
    pub unmap: bool,
    /// WRITE SAME takes its UNMAP bit.
    pub write_same: bool,
    pub reads_zeros: bool,
}

impl Provisioning {
    const UNMAP: u8 = 0x80;
    const WRITE_SAME_16: u8 = 0x40;
    const WRITE_SAME_10: u8 = 0x20;
    const READS_ZEROS: u8 = 0x04;
    const THIN: u8 = 0x02;

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let flags = *page_body(PROVISIONING, bytes)?.get(1)?;
        let [unmap, write_same, reads_zeros] =
            [Self::UNMAP, Self::WRITE_SAME_16, Self::READS_ZEROS].map(|mask| flags & mask != 0);
        Some(Self { unmap, write_same, reads_zeros })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let flags = flag(self.unmap, Self::UNMAP)
            | flag(self.write_same, Self::WRITE_SAME_16 | Self::WRITE_SAME_10)
            | flag(self.reads_zeros, Self::READS_ZEROS);
        page(PROVISIONING, &[0, flags, flag(self.unmap, Self::THIN), 0])
    }
}

/// The answer to READ CAPACITY (SBC-3, sections 5.15 and 5.16).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub blocks: u64,
    pub block_bytes: u32,
    /// A physical block is `block_bytes << physical_exponent` long.
    pub physical_exponent: u8,
    /// Blocks can be unmapped.
    pub thin: bool,
    pub reads_zeros: bool,
}

impl Capacity {
    pub const BYTES_10: usize = 8;
    pub const BYTES_16: usize = 32;
    const THIN: u8 = 0x80;
    const READS_ZEROS: u8 = 0x40;

    /// `None` also if the disk is too large for this form.
    pub fn parse_10(bytes: &[u8]) -> Option<Self> {
        let last = get(bytes.get(..Self::BYTES_10)?, 0..4);
        let block_bytes = get(bytes, 4..8) as u32;
        (last < u32::MAX.into()).then(|| Self { blocks: last + 1, block_bytes, ..Self::default() })
    }

    pub fn parse_16(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..16)?;
        Some(Self {
            blocks: get(bytes, 0..8).checked_add(1)?,
            block_bytes: get(bytes, 8..12) as u32,
            physical_exponent: bytes[13] & 0x0f,
            thin: bytes[14] & Self::THIN != 0,
            reads_zeros: bytes[14] & Self::READS_ZEROS != 0,
        })
    }

    pub fn to_bytes_10(&self) -> Vec<u8> {
        let last = u32::try_from(self.blocks.saturating_sub(1)).unwrap_or(u32::MAX);
        [last.to_be_bytes(), self.block_bytes.to_be_bytes()].concat()
    }

    pub fn to_bytes_16(&self) -> Vec<u8> {
        let mut bytes = vec![0; Self::BYTES_16];
        put(&mut bytes, 0..8, self.blocks.saturating_sub(1));
        put(&mut bytes, 8..12, self.block_bytes);
        bytes[13] = self.physical_exponent;
        bytes[14] = flag(self.thin, Self::THIN) | flag(self.reads_zeros, Self::READS_ZEROS);
        bytes
    }
}

/// The LUNs in an answer to REPORT LUNS that use peripheral or flat addressing.
pub fn parse_luns(bytes: &[u8]) -> impl Iterator<Item = u16> {
    let entries = bytes.get(8..).unwrap_or_default().chunks_exact(8).take(get(bytes, 0..4) as usize / 8);
    entries.filter(|entry| entry[0] >> 6 <= 1).map(|entry| get(entry, 0..2) as u16 & 0x3fff)
}

/// An answer to REPORT LUNS.
pub fn lun_list(luns: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0; 8];
    put(&mut bytes, 0..4, 8 * luns.len() as u64);
    bytes.extend(luns.iter().flat_map(|&lun| [0, lun, 0, 0, 0, 0, 0, 0]));
    bytes
}

/// From an answer to MODE SENSE (6).
pub fn parse_write_protected(bytes: &[u8]) -> Option<bool> {
    bytes.get(2).map(|flags| flags & 0x80 != 0)
}

/// UNMAP's parameter list (SBC-3, section 5.28.2), for at most 4095 runs.
pub fn unmap_list(runs: &[Blocks]) -> Vec<u8> {
    let mut bytes = vec![0; 8 + 16 * runs.len()];
    put(&mut bytes, 0..2, 6 + 16 * runs.len() as u64);
    put(&mut bytes, 2..4, 16 * runs.len() as u64);
    for (descriptor, run) in bytes[8..].chunks_exact_mut(16).zip(runs) {
        put(descriptor, 0..8, run.lba);
        put(descriptor, 8..12, run.count);
    }
    bytes
}

pub fn parse_unmap_list(bytes: &[u8]) -> Result<Vec<Blocks>, Sense> {
    let descriptors = bytes.get(8..).and_then(|rest| rest.get(..get(bytes, 2..4) as usize));
    let descriptors = descriptors.ok_or(Sense::PARAMETER_LIST_LENGTH)?.chunks_exact(16);
    Ok(descriptors.map(|run| Blocks { lba: get(run, 0..8), count: get(run, 8..12) as u32 }).collect())
}
