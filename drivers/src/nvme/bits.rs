//! Registers, commands and status codes (NVM Express 1.4).

use zerocopy::{FromBytes, IntoBytes};

use crate::disk::Status;

// Section 3.1.
pub const CAP: usize = 0x00;
pub const VS: usize = 0x08;
pub const INTMC: usize = 0x10;
pub const CC: usize = 0x14;
pub const CSTS: usize = 0x1c;
pub const AQA: usize = 0x24;
pub const ASQ: usize = 0x28;
pub const ACQ: usize = 0x30;
pub const DOORBELLS: usize = 0x1000;

pub const VERSION_1_1: u32 = 0x1_01_00;
pub const CC_EN: u32 = 1 << 0;
pub const CC_SHN: u32 = 0b11 << 14;
pub const CC_SHN_NORMAL: u32 = 0b01 << 14;
/// The NVM command set, 4 KiB pages, and entries of 2^6 and 2^4 bytes.
pub const CC_SETTINGS: u32 = 6 << 16 | 4 << 20;
pub const CSTS_RDY: u32 = 1 << 0;
pub const CSTS_CFS: u32 = 1 << 1;
pub const CSTS_SHST: u32 = 0b11 << 2;
pub const CSTS_SHST_COMPLETE: u32 = 0b10 << 2;

pub const PAGE_BYTES: usize = 4096;
pub const ALL_NAMESPACES: u32 = u32::MAX;

/// CAP (section 3.1.1), with its encodings undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    pub max_queue_entries: usize,
    pub ready_millis: u64,
    pub doorbell_stride: usize,
    pub has_nvm_commands: bool,
    pub has_small_pages: bool,
}

impl Capabilities {
    pub fn parse(cap: u64) -> Self {
        let field = |low: u32, bits: u32| cap >> low & ((1 << bits) - 1);
        Self {
            max_queue_entries: field(0, 16) as usize + 1,
            ready_millis: (field(24, 8) + 1) * 500,
            doorbell_stride: 4 << field(32, 4),
            has_nvm_commands: field(37, 1) == 1,
            has_small_pages: field(48, 4) == 0,
        }
    }
}

/// Section 5.
pub mod admin {
    pub const DELETE_SQ: u8 = 0x00;
    pub const CREATE_SQ: u8 = 0x01;
    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const DELETE_CQ: u8 = 0x04;
    pub const CREATE_CQ: u8 = 0x05;
    pub const IDENTIFY: u8 = 0x06;
    pub const SET_FEATURES: u8 = 0x09;

    pub const CNS_NAMESPACE: u32 = 0;
    pub const CNS_CONTROLLER: u32 = 1;
    pub const CNS_ACTIVE_NAMESPACES: u32 = 2;
    pub const FEATURE_NUMBER_OF_QUEUES: u32 = 0x07;
    pub const LOG_HEALTH: u32 = 0x02;
    pub const QUEUE_CONTIGUOUS: u32 = 1 << 0;
    pub const QUEUE_INTERRUPTS: u32 = 1 << 1;
    /// Some controllers take the default, urgent, to heart even with plain round robin.
    pub const QUEUE_MEDIUM_PRIORITY: u32 = 0b10 << 1;
}

/// Section 6.
pub mod nvm {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const DEALLOCATE: u32 = 1 << 2;
}

/// Section 4.2.
#[derive(Clone, Copy, Default, IntoBytes)]
#[repr(C)]
pub struct Submission {
    pub opcode: u8,
    pub flags: u8,
    pub cid: u16,
    pub nsid: u32,
    pub reserved: [u64; 2],
    pub prp: [u64; 2],
    /// Command dwords 10 to 15.
    pub cdw: [u32; 6],
}
const _: () = assert!(size_of::<Submission>() == 64);

impl Submission {
    #[inline]
    pub fn new(opcode: u8, nsid: u32, prp: [u64; 2], [cdw10, cdw11, cdw12]: [u32; 3]) -> Self {
        Self { opcode, nsid, prp, cdw: [cdw10, cdw11, cdw12, 0, 0, 0], ..Self::default() }
    }
}

pub const COMPLETION_BYTES: usize = 16;

/// The last dword of a completion entry (section 4.6), which the controller writes last.
#[derive(Clone, Copy, FromBytes)]
#[repr(transparent)]
pub struct Completion(pub u32);

impl Completion {
    pub const OFFSET: usize = 12;

    pub fn cid(self) -> u16 {
        self.0 as u16
    }

    pub fn phase(self) -> bool {
        self.0 & 1 << 16 != 0
    }

    /// The status code type, above the status code.
    pub fn code(self) -> u32 {
        self.0 >> 17 & 0x7ff
    }

    #[inline]
    pub fn status(self) -> Status {
        const POWER_LOSS: u32 = 0x005;
        const ABORT_REQUESTED: u32 = 0x007;
        const INVALID_NAMESPACE: u32 = 0x00b;
        const INTERRUPTED: u32 = 0x021;
        const NAMESPACE_NOT_READY: u32 = 0x082;
        const PATH_IN_TRANSITION: u32 = 0x303;
        const DO_NOT_RETRY: u32 = 1 << 31;
        match self.code() {
            0 => Status::Done,
            PATH_IN_TRANSITION => Status::Busy,
            // 0x3xx: this path no longer reaches the namespace.
            POWER_LOSS | INVALID_NAMESPACE | 0x300..=0x3ff => Status::Lost,
            // The medium, which the drive has retried already. Only a write fault (0x280) may pass.
            0x281..=0x2ff => Status::Failed,
            _ if self.0 & DO_NOT_RETRY != 0 => Status::Failed,
            ABORT_REQUESTED | INTERRUPTED | NAMESPACE_NOT_READY => Status::Busy,
            _ => Status::Transient,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn capabilities_are_decoded() {
        let expected = Capabilities {
            max_queue_entries: 1024,
            ready_millis: 30_500,
            doorbell_stride: 32,
            has_nvm_commands: true,
            has_small_pages: true,
        };
        assert_eq!(Capabilities::parse(0x0040_0023_3c01_03ff), expected);
    }

    #[test]
    fn only_a_zero_status_is_success() {
        let status = |field: u32| Completion(field << 17 | 1 << 16 | 9).status();
        assert_eq!(status(0), Status::Done);
        assert_eq!(status(0x281), Status::Failed);
        assert_eq!(status(0x006), Status::Transient);
        assert_eq!(status(0x4006), Status::Failed);
        assert_eq!(status(0x400b), Status::Lost);
        assert_eq!(status(0x005), Status::Lost);
        assert_eq!(status(0x082), Status::Busy);
        assert!((1..0x800).all(|code| status(code) != Status::Done));
    }
}
