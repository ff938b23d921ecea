//! What a unit says about itself. Every name derives from the export's lasting id.

use alloc::format;
use alloc::vec::Vec;

use cairn_block::{BLOCK, SECTOR};

use super::{
    MAX_BLOCKS, MAX_COMPARE_BLOCKS, MAX_UNMAP_BLOCKS, MAX_UNMAP_DESCRIPTORS, MAX_WRITE_SAME_BLOCKS, Unit,
};
use crate::Sense;
use crate::pages::{self, BlockLimits, Capacity, Designator, Inquiry, Provisioning};

const VENDOR: &str = "CAIRN";
const SECTORS_PER_BLOCK: u16 = (BLOCK / SECTOR) as u16;
const PAGES: [u8; 6] = [
    pages::SUPPORTED_PAGES,
    pages::SERIAL_NUMBER,
    pages::IDENTIFICATION,
    pages::BLOCK_LIMITS,
    pages::CHARACTERISTICS,
    pages::PROVISIONING,
];

pub(super) fn standard(peripheral: u8) -> Vec<u8> {
    let revision = concat!(env!("CARGO_PKG_VERSION_MAJOR"), ".", env!("CARGO_PKG_VERSION_MINOR")).into();
    Inquiry { peripheral, vendor: VENDOR.into(), product: "Volume".into(), revision }.to_bytes()
}

impl Unit {
    pub(super) fn inquiry(&self, page: Option<u8>) -> Result<Vec<u8>, Sense> {
        let thin = self.export.volume.is_thin();
        let if_thin = |value| if thin { value } else { 0 };
        let serial = format!("{:032x}", u128::from_be_bytes(self.export.id));
        Ok(match page {
            None => standard(pages::DIRECT_ACCESS),
            Some(code @ pages::SUPPORTED_PAGES) => pages::page(code, &PAGES),
            Some(code @ pages::SERIAL_NUMBER) => pages::page(code, serial.as_bytes()),
            Some(pages::IDENTIFICATION) => self.identification(&serial),
            Some(pages::BLOCK_LIMITS) => BlockLimits {
                max_compare_and_write: MAX_COMPARE_BLOCKS,
                granularity: SECTORS_PER_BLOCK,
                max_transfer: MAX_BLOCKS,
                optimal_transfer: MAX_BLOCKS,
                max_unmap: if_thin(MAX_UNMAP_BLOCKS),
                max_unmap_descriptors: if_thin(MAX_UNMAP_DESCRIPTORS),
                unmap_granularity: if_thin(SECTORS_PER_BLOCK.into()),
                max_write_same: MAX_WRITE_SAME_BLOCKS.into(),
            }
            .to_bytes(),
            Some(code @ pages::CHARACTERISTICS) => pages::page(code, &[0; 60]),
            Some(pages::PROVISIONING) => {
                Provisioning { unmap: thin, write_same: thin, reads_zeros: thin }.to_bytes()
            }
            Some(_) => return Err(Sense::INVALID_FIELD_IN_CDB),
        })
    }

    fn identification(&self, serial: &str) -> Vec<u8> {
        /// The only kind of NAA name that needs no number from the IEEE.
        const LOCALLY_ASSIGNED: u64 = 3 << 60;
        const ISCSI_UTF_8: u8 = 0x53;
        const TARGET_NAME: u8 = 0xa8;
        const MAX_NAME_BYTES: usize = 251;
        // Related volumes may have ids that differ in a few bits anywhere, so all of them are mixed in.
        let hash = self.export.id.iter().fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
        });
        let naa = (LOCALLY_ASSIGNED | ((hash ^ hash >> 60) & u64::MAX >> 4)).to_be_bytes();
        let vendor_id = format!("{VENDOR:8}{serial}");
        let mut target: Vec<u8> = self.target_name.bytes().take(MAX_NAME_BYTES).collect();
        target.resize((target.len() + 1).next_multiple_of(4), 0);
        Designator::page(&[
            Designator { encoding: Designator::BINARY, kind: Designator::UNIT_NAA, value: &naa },
            Designator {
                encoding: Designator::ASCII,
                kind: Designator::UNIT_VENDOR_ID,
                value: vendor_id.as_bytes(),
            },
            Designator { encoding: ISCSI_UTF_8, kind: TARGET_NAME, value: &target },
        ])
    }

    pub(super) fn capacity(&self) -> Result<Capacity, Sense> {
        let (blocks, thin) = (self.blocks(), self.export.volume.is_thin());
        let physical_exponent = SECTORS_PER_BLOCK.ilog2() as u8;
        let capacity =
            Capacity { blocks, block_bytes: SECTOR as u32, physical_exponent, thin, reads_zeros: thin };
        if blocks == 0 { Err(Sense::NOT_READY) } else { Ok(capacity) }
    }
}
