//! MODE SENSE and MODE SELECT (SPC-4, section 7.5).

use alloc::vec;
use alloc::vec::Vec;

use cairn_block::SECTOR;

use super::{Nexus, Unit};
use crate::field::{flag, get, put};
use crate::{ModePages, PageControl, Sense};

const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0a;
const ALL_PAGES: u8 = 0x3f;
const ALL_SUBPAGES: u8 = 0xff;

const WRITE_PROTECTED: u8 = 0x80;
const TAKES_DPO_AND_FUA: u8 = 0x10;
const WRITE_CACHE: u8 = 0x04;
const DESCRIPTOR_SENSE: u8 = 0x04;
const SOFTWARE_WRITE_PROTECT: u8 = 0x08;
const TASK_ABORTED_STATUS: u8 = 0x40;

/// What an initiator can change, until the next reset.
///
/// The write cache is not among them: the choice would be forgotten at a reboot, and an initiator
/// that believed the cache off would then never flush it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Modes {
    pub descriptor_sense: bool,
    pub write_protect: bool,
}

impl Unit {
    fn mode_page(&self, code: u8, modes: Modes, mask_only: bool) -> Option<Vec<u8>> {
        let mut page = match code {
            CACHING => vec![code, 18, flag(!mask_only && !self.export.sync, WRITE_CACHE)],
            CONTROL => vec![
                code,
                10,
                flag(modes.descriptor_sense, DESCRIPTOR_SENSE),
                0,
                flag(modes.write_protect, SOFTWARE_WRITE_PROTECT),
                flag(!mask_only, TASK_ABORTED_STATUS),
            ],
            _ => return None,
        };
        page.resize(2 + usize::from(page[1]), 0);
        Some(page)
    }

    pub(super) fn mode_sense(&self, asked: ModePages) -> Result<Vec<u8>, Sense> {
        let modes = match asked.control {
            PageControl::Current => self.modes,
            PageControl::Changeable => Modes { descriptor_sense: true, write_protect: true },
            PageControl::Default => Modes::default(),
            PageControl::Saved => return Err(Sense::SAVING_NOT_SUPPORTED),
        };
        let codes = [CACHING, CONTROL].into_iter().filter(|&code| [code, ALL_PAGES].contains(&asked.page));
        let mask_only = asked.control == PageControl::Changeable;
        let pages: Vec<u8> =
            codes.filter_map(|code| self.mode_page(code, modes, mask_only)).flatten().collect();
        if pages.is_empty() || ![0, ALL_SUBPAGES].contains(&asked.subpage) {
            return Err(Sense::INVALID_FIELD_IN_CDB);
        }
        let sector = SECTOR as u32;
        let descriptor = match (asked.block_descriptor, asked.long_lba) {
            (false, _) => Vec::new(),
            (true, false) => {
                [self.blocks().try_into().unwrap_or(u32::MAX), sector].map(u32::to_be_bytes).concat()
            }
            (true, true) => [self.blocks(), sector.into()].map(u64::to_be_bytes).concat(),
        };
        let flags = TAKES_DPO_AND_FUA | flag(self.is_write_protected(), WRITE_PROTECTED);
        let described = descriptor.len() as u8;
        let (header, length_field) = match asked.ten {
            true => (vec![0, 0, 0, flags, (described == 16).into(), 0, 0, described], 2),
            false => (vec![0, 0, flags, described], 1),
        };
        let mut bytes = [header, descriptor, pages].concat();
        let following = (bytes.len() - length_field) as u64;
        put(&mut bytes, 0..length_field, following);
        Ok(bytes)
    }

    pub(super) fn mode_select(&mut self, nexus: &mut Nexus, ten: bool, list: &[u8]) -> Result<(), Sense> {
        let (header, described) = if ten { (8, get(list, 6..8)) } else { (4, get(list, 3..4)) };
        let (front, mut rest) =
            list.split_at_checked(header + described as usize).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        // Either form of block descriptor ends with the block length.
        if described != 0 && get(front, front.len() - 3..front.len()) != SECTOR as u64 {
            return Err(Sense::INVALID_FIELD_IN_PARAMETERS);
        }
        let mut modes = self.modes;
        while !rest.is_empty() {
            let page;
            (page, rest) =
                rest.split_at_checked(2 + get(rest, 1..2) as usize).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
            let code = page[0] & 0x7f;
            if let (CONTROL, &[_, _, sense, _, protect, ..]) = (code, page) {
                modes.descriptor_sense = sense & DESCRIPTOR_SENSE != 0;
                modes.write_protect = protect & SOFTWARE_WRITE_PROTECT != 0;
            }
            if self.mode_page(code, modes, false).is_none_or(|allowed| allowed[1..] != page[1..]) {
                return Err(Sense::INVALID_FIELD_IN_PARAMETERS);
            }
        }
        if core::mem::replace(&mut self.modes, modes) != modes {
            self.mode_changes += 1;
            nexus.mode_changes += 1;
        }
        Ok(())
    }
}
