//! The label of a drive, without any I/O. `docs/format-labels.md` describes it.

pub mod record;
pub mod slots;
mod wire;

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::Span;
use cairn_kernels::crc32c;
use cairn_native::MemberId;

use self::record::{DriveId, Key, MAX_COUNT, Record, SiteId, Stamp};
use self::wire::{Wire, wire_struct};

const MAGIC: [u8; 8] = *b"CAIRNLBL";
pub const VERSION: u32 = 1;
pub const HEADER_BYTES: usize = 64;
/// The header's own checksum is its last field, in this and every later version.
const CHECKED_BYTES: usize = HEADER_BYTES - size_of::<u32>();

/// Space on this drive that a subdisk may use. No other drive's label can grant it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    pub member: MemberId,
    pub span: Span,
}

/// A change that has been proposed to `drives`, and may or may not have been committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal {
    pub stamp: Stamp,
    pub drives: Vec<DriveId>,
    pub records: Vec<Rc<Record>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Label {
    pub drive: DriveId,
    pub site: SiteId,
    /// The serial number of the disk that this was written to, which tells a drive from its copies.
    pub serial: String,
    pub claims: Vec<Claim>,
    pub records: Vec<Rc<Record>>,
    pub proposal: Option<Proposal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub body_bytes: u32,
    pub body_crc: u32,
    /// Goes up with each write of this drive's label.
    pub sequence: u64,
    /// See [`Label::secrets`].
    pub secrets: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderError {
    Absent,
    Damaged,
    Newer(u32),
}

wire_struct!(Claim { member, span });
wire_struct!(Proposal { stamp, drives, records });
wire_struct!(Label { drive, site, serial, claims, records, proposal });
wire_struct!(Header { body_bytes, body_crc, sequence, secrets });

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Self, HeaderError> {
        let mut input = bytes.strip_prefix(&MAGIC).ok_or(HeaderError::Absent)?;
        let (checked, crc) = bytes.get(..HEADER_BYTES).ok_or(HeaderError::Damaged)?.split_at(CHECKED_BYTES);
        if crc32c(checked).to_le_bytes() != crc {
            return Err(HeaderError::Damaged);
        }
        match u32::take(&mut input) {
            Some(VERSION) => Self::take(&mut input)
                .filter(|header| header.sequence < MAX_COUNT)
                .ok_or(HeaderError::Damaged),
            Some(version) if version > VERSION => Err(HeaderError::Newer(version)),
            _ => Err(HeaderError::Damaged),
        }
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        VERSION.put(&mut bytes);
        self.put(&mut bytes);
        bytes.resize(CHECKED_BYTES, 0);
        crc32c(&bytes).put(&mut bytes);
        bytes
    }
}

impl Label {
    pub fn parse(mut body: &[u8]) -> Option<Self> {
        Self::take(&mut body)
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut body = Vec::new();
        self.put(&mut body);
        body
    }

    /// It makes no drive of the disk: what an erasure or an abandoned change leaves.
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.proposal.is_none()
    }

    /// A digest of the versions of its attachments, which may hold keys. When it changes, all that
    /// the slots held before is overwritten.
    pub fn secrets(&self) -> u64 {
        let attachments = self.records.iter().filter(|record| matches!(record.key, Key::Attachment(..)));
        attachments.fold(0, |digest, record| digest.wrapping_add(record.stamp.nonce | 1))
    }

    pub fn records_mut(&mut self) -> impl Iterator<Item = &mut Rc<Record>> {
        self.records.iter_mut().chain(self.proposal.iter_mut().flat_map(|proposal| &mut proposal.records))
    }
}
