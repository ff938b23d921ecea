//! The basic header segment that begins every PDU (RFC 7143, section 11).

pub const HEADER_BYTES: usize = 48;
/// The tag that names no task and no transfer.
pub const NO_TAG: u32 = u32::MAX;
pub const FINAL: u8 = 0x80;
/// The text goes on in the next PDU.
pub const CONTINUE: u8 = 0x40;
const IMMEDIATE: u8 = 0x40;

pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const COMMAND: u8 = 0x01;
    pub const TASK_MANAGEMENT: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;
    pub const SNACK: u8 = 0x10;
    pub const NOP_IN: u8 = 0x20;
    pub const RESPONSE: u8 = 0x21;
    pub const TASK_MANAGEMENT_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const R2T: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;
}

/// A 32-bit field, by its offset. Which of them a header has depends on its opcode.
#[derive(Clone, Copy)]
pub struct Field(usize);

impl Field {
    pub const TASK_TAG: Self = Self(16);
    pub const TRANSFER_TAG: Self = Self(20);
    pub const EXPECTED_LENGTH: Self = Self(20);
    pub const REFERENCED_TAG: Self = Self(20);
    pub const CMD_SN: Self = Self(24);
    pub const STAT_SN: Self = Self(24);
    pub const EXP_STAT_SN: Self = Self(28);
    pub const EXP_CMD_SN: Self = Self(28);
    pub const MAX_CMD_SN: Self = Self(32);
    pub const REF_CMD_SN: Self = Self(32);
    /// Also R2TSN, and ExpDataSN.
    pub const DATA_SN: Self = Self(36);
    pub const LOGIN_STATUS: Self = Self(36);
    pub const BUFFER_OFFSET: Self = Self(40);
    pub const RESIDUAL: Self = Self(44);
    pub const DESIRED_LENGTH: Self = Self(44);
}

#[derive(Clone, Copy, Debug)]
pub struct Header(pub [u8; HEADER_BYTES]);

impl Header {
    #[inline]
    pub fn new(opcode: u8, flags: u8, task_tag: u32) -> Self {
        let mut bytes = [0; HEADER_BYTES];
        (bytes[0], bytes[1]) = (opcode, flags);
        Self(bytes).with(Field::TASK_TAG, task_tag)
    }

    #[inline]
    fn bytes<const N: usize>(&self, at: usize) -> [u8; N] {
        core::array::from_fn(|index| self.0[at + index])
    }

    #[inline]
    pub fn get(&self, field: Field) -> u32 {
        u32::from_be_bytes(self.bytes(field.0))
    }

    #[inline]
    pub fn with(mut self, field: Field, value: u32) -> Self {
        self.0[field.0..][..4].copy_from_slice(&value.to_be_bytes());
        self
    }

    pub fn opcode(&self) -> u8 {
        self.0[0] & 0x3f
    }

    pub fn is_immediate(&self) -> bool {
        self.0[0] & IMMEDIATE != 0
    }

    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    pub fn task_tag(&self) -> u32 {
        self.get(Field::TASK_TAG)
    }

    /// The response or the reason, in the PDUs that give one.
    pub fn with_response(mut self, response: u8) -> Self {
        self.0[2] = response;
        self
    }

    pub fn with_status(mut self, status: u8) -> Self {
        self.0[3] = status;
        self
    }

    /// In a login request.
    pub fn lowest_version(&self) -> u8 {
        self.0[3]
    }

    /// The length of the additional header segments.
    pub fn additional_bytes(&self) -> usize {
        usize::from(self.0[4]) * 4
    }

    pub fn data_bytes(&self) -> usize {
        (u32::from_be_bytes(self.bytes(4)) & 0x00ff_ffff) as usize
    }

    pub fn with_data_bytes(mut self, len: usize) -> Self {
        self.0[5..8].copy_from_slice(&(len as u32).to_be_bytes()[1..]);
        self
    }

    pub fn lun(&self) -> u64 {
        u64::from_be_bytes(self.bytes(8))
    }

    pub fn with_lun(mut self, lun: u64) -> Self {
        self.0[8..16].copy_from_slice(&lun.to_be_bytes());
        self
    }

    /// A login's ISID and TSIH, which lie where the LUN does elsewhere.
    pub fn session_id(&self) -> (u64, u16) {
        (self.lun() >> 16, self.lun() as u16)
    }

    pub fn with_session_id(self, isid: u64, tsih: u16) -> Self {
        self.with_lun(isid << 16 | u64::from(tsih))
    }

    pub fn cdb(&self) -> cairn_scsi::Cdb {
        self.bytes(32)
    }
}
