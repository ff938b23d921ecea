//! SCSI requests and their answers (virtio 1.2, section 5.6.6.1).

use cairn_scsi::{Cdb, Sense, SenseKey, opcode, status};

use crate::disk::{Status, UnitId};
use crate::memory::Dma;
use crate::virtio::ring::Chain;

// One slot's memory, with the default sizes of a CDB and of sense data.
const ID: usize = 8;
const CDB: usize = 19;
const REQUEST_BYTES: usize = 51;
/// Room for UNMAP's list.
pub const PAYLOAD: usize = 56;
const RESPONSE: usize = 80;
const SENSE_LEN: usize = RESPONSE;
const RESIDUAL: usize = RESPONSE + 4;
const STATUS: usize = RESPONSE + 10;
const OUTCOME: usize = RESPONSE + 11;
const SENSE: usize = RESPONSE + 12;
const SENSE_BYTES: usize = 96;
pub const SLOT_BYTES: usize = 192;

const S_OK: u8 = 0;
const S_ABORTED: u8 = 2;
const S_BAD_TARGET: u8 = 3;
const S_RESET: u8 = 4;
const S_BUSY: u8 = 5;
const S_INCORRECT_LUN: u8 = 12;
const S_UNANSWERED: u8 = 0xff;

const FLAT_ADDRESSING: u8 = 0x40;
/// The lowest bit of the sense data's response code.
const DEFERRED: u8 = 1;
const POWER_ON_OR_RESET: u16 = 0x2900;
const POWER_ON: u16 = 0x2901;
const DEVICE_INTERNAL_RESET: u16 = 0x2904;
const BECOMING_READY: u16 = 0x0401;
pub const NEEDS_START: u16 = 0x0402;

pub fn unit_id(target: u8, lun: u16) -> UnitId {
    u32::from(target) << 16 | u32::from(lun)
}

pub fn target_and_lun(unit: UnitId) -> (u8, u16) {
    ((unit >> 16) as u8, unit as u16)
}

/// Writes the request in the slot at `base`, and starts its chain.
#[inline]
pub fn begin(memory: &mut Dma, base: usize, unit: UnitId, cdb: Cdb, chain: &mut Chain) {
    let (target, lun) = target_and_lun(unit);
    let [high, low] = lun.to_be_bytes();
    memory.write(base, u64::from_le_bytes([1, target, FLAT_ADDRESSING | high, low, 0, 0, 0, 0]));
    memory.write(base + ID, base as u64);
    memory.bytes_mut(base + CDB, cdb.len()).copy_from_slice(&cdb);
    memory.write(base + OUTCOME, S_UNANSWERED);
    chain.readable(memory, base, REQUEST_BYTES);
}

/// Adds the response, which comes after the data that goes out and before the data that comes in.
#[inline]
pub fn add_response(memory: &Dma, base: usize, chain: &mut Chain) {
    chain.writable(memory, base + RESPONSE, SENSE + SENSE_BYTES - RESPONSE);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// With the bytes that were not transferred.
    Good {
        residual: u32,
    },
    Check(Sense),
    /// The unit has been reset or been without power, and does not say which.
    Restarted,
    /// The unit has restarted by itself, or a write that it had acknowledged has failed since.
    CacheLost,
    Busy,
    Absent,
    Broken,
}

impl Answer {
    #[inline]
    pub fn read(memory: &Dma, base: usize) -> Self {
        let good = Self::Good { residual: memory.read(base + RESIDUAL) };
        match (memory.read(base + OUTCOME), memory.read(base + STATUS)) {
            (S_OK, status::GOOD) => good,
            (S_OK, status::CHECK_CONDITION) => {
                let len = (memory.read::<u32>(base + SENSE_LEN) as usize).min(SENSE_BYTES);
                Self::from_sense(memory.bytes(base + SENSE, len), good)
            }
            (S_OK, status::BUSY | status::TASK_SET_FULL | status::TASK_ABORTED) => Self::Busy,
            (S_ABORTED | S_RESET | S_BUSY, _) => Self::Busy,
            (S_BAD_TARGET | S_INCORRECT_LUN, _) => Self::Absent,
            _ => Self::Broken,
        }
    }

    fn from_sense(bytes: &[u8], good: Self) -> Self {
        let Some(sense) = Sense::parse(bytes) else { return Self::Broken };
        let is_deferred = bytes[0] & DEFERRED != 0;
        match (sense.key, sense.code) {
            (SenseKey::RECOVERED_ERROR, _) if is_deferred => Self::Busy,
            (SenseKey::RECOVERED_ERROR, _) => good,
            _ if is_deferred => Self::CacheLost,
            (SenseKey::UNIT_ATTENTION, POWER_ON_OR_RESET) => Self::Restarted,
            (SenseKey::UNIT_ATTENTION, POWER_ON | DEVICE_INTERNAL_RESET) => Self::CacheLost,
            (SenseKey::UNIT_ATTENTION, _) | (SenseKey::NOT_READY, BECOMING_READY) => Self::Busy,
            _ if (sense.key, sense.code) == (Sense::NO_SUCH_LUN.key, Sense::NO_SUCH_LUN.code) => Self::Absent,
            _ => Self::Check(sense),
        }
    }

    /// Whether the unit's cache may be gone. A reset that we made ourselves explains only a restart.
    pub fn tells_of_loss(self, follows_reset: bool) -> bool {
        self == Self::CacheLost || self == Self::Restarted && !follows_reset
    }

    /// What this answer means for the command with `opcode`.
    #[inline]
    fn status(self, opcode: u8) -> Status {
        let is_flush = matches!(opcode, opcode::SYNCHRONIZE_CACHE_10 | opcode::SYNCHRONIZE_CACHE_16);
        match self {
            Self::Good { residual } if residual == 0 || is_flush || opcode == opcode::UNMAP => Status::Done,
            // A disk that does not know the command has no cache.
            Self::Check(Sense { key, code, .. })
                if is_flush && (key, code) == (Sense::INVALID_OPCODE.key, Sense::INVALID_OPCODE.code) =>
            {
                Status::Done
            }
            Self::Check(Sense {
                key: SenseKey::MEDIUM_ERROR | SenseKey::ILLEGAL_REQUEST | SenseKey::DATA_PROTECT,
                ..
            }) => Status::Failed,
            Self::Good { .. } | Self::Check(_) | Self::Broken => Status::Transient,
            Self::Busy => Status::Busy,
            Self::Restarted | Self::Absent => Status::Lost,
            Self::CacheLost => Status::WritesLost,
        }
    }
}

#[inline]
pub fn status(memory: &Dma, base: usize) -> Status {
    Answer::read(memory, base).status(memory.read(base + CDB))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status_of(opcode: u8, sense: Sense, deferred: u8) -> Status {
        let mut bytes = sense.to_bytes(false);
        bytes[0] |= deferred;
        Answer::from_sense(&bytes, Answer::Good { residual: 0 }).status(opcode)
    }

    #[test]
    fn a_short_transfer_is_not_success() {
        assert_eq!(Answer::Good { residual: 512 }.status(opcode::READ_10), Status::Transient);
    }

    #[test]
    fn signs_of_a_lost_cache_end_the_disk() {
        let power_on = Sense::new(SenseKey::UNIT_ATTENTION, POWER_ON);
        assert_eq!(status_of(opcode::SYNCHRONIZE_CACHE_10, power_on, 0), Status::WritesLost);
        assert_eq!(status_of(opcode::READ_10, Sense::WRITE_ERROR, DEFERRED), Status::WritesLost);
        assert_eq!(status_of(opcode::READ_10, Sense::READ_ERROR, 0), Status::Failed);
        assert_eq!(status_of(opcode::READ_10, Sense::LUNS_CHANGED, 0), Status::Busy);
    }

    #[test]
    fn our_own_reset_hides_neither_a_failed_write_nor_a_power_cycle() {
        let losses = |sense: Sense, deferred: u8| {
            let mut bytes = sense.to_bytes(false);
            bytes[0] |= deferred;
            [false, true].map(|is_ours| Answer::from_sense(&bytes, Answer::Broken).tells_of_loss(is_ours))
        };
        assert_eq!(losses(Sense::new(SenseKey::UNIT_ATTENTION, POWER_ON_OR_RESET), 0), [true, false]);
        assert_eq!(losses(Sense::new(SenseKey::UNIT_ATTENTION, POWER_ON), 0), [true, true]);
        assert_eq!(losses(Sense::WRITE_ERROR, DEFERRED), [true, true]);
    }

    #[test]
    fn only_a_flush_may_be_unknown() {
        assert_eq!(status_of(opcode::SYNCHRONIZE_CACHE_10, Sense::INVALID_OPCODE, 0), Status::Done);
        assert_eq!(status_of(opcode::WRITE_16, Sense::INVALID_OPCODE, 0), Status::Failed);
    }
}
