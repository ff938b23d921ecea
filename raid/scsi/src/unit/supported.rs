//! REPORT SUPPORTED OPERATION CODES (SPC-4, section 6.35).

use alloc::vec;
use alloc::vec::Vec;

use crate::field::{flag, put};
use crate::{Sense, opcode as op};

const X: u8 = 0xff;

/// Each command's CDB, with a one in every bit that is understood.
const USAGE: &[&[u8]] = &[
    &[op::TEST_UNIT_READY, 0, 0, 0, 0, 0],
    &[op::REQUEST_SENSE, 0x01, 0, 0, X, 0],
    &[op::READ_6, 0x1f, X, X, X, 0],
    &[op::WRITE_6, 0x1f, X, X, X, 0],
    &[op::INQUIRY, 0x01, X, X, X, 0],
    &[op::MODE_SELECT_6, 0x10, 0, 0, X, 0],
    &[op::RESERVE_6, 0, 0, 0, 0, 0],
    &[op::RELEASE_6, 0, 0, 0, 0, 0],
    &[op::MODE_SENSE_6, 0x08, X, X, X, 0],
    &[op::START_STOP_UNIT, 0x01, 0, 0, 0x01, 0],
    &[op::PREVENT_ALLOW_REMOVAL, 0, 0, 0, 0x01, 0],
    &[op::READ_CAPACITY_10, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    &[op::READ_10, 0x18, X, X, X, X, 0, X, X, 0],
    &[op::WRITE_10, 0x18, X, X, X, X, 0, X, X, 0],
    &[op::WRITE_AND_VERIFY_10, 0x12, X, X, X, X, 0, X, X, 0],
    &[op::VERIFY_10, 0x16, X, X, X, X, 0, X, X, 0],
    &[op::PREFETCH_10, 0x02, X, X, X, X, 0, X, X, 0],
    &[op::SYNCHRONIZE_CACHE_10, 0x02, X, X, X, X, 0, X, X, 0],
    &[op::WRITE_SAME_10, 0x08, X, X, X, X, 0, X, X, 0],
    &[op::UNMAP, 0, 0, 0, 0, 0, 0, X, X, 0],
    &[op::MODE_SELECT_10, 0x10, 0, 0, 0, 0, 0, X, X, 0],
    &[op::MODE_SENSE_10, 0x18, X, X, 0, 0, 0, X, X, 0],
    &[op::READ_16, 0x18, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0],
    &[op::COMPARE_AND_WRITE, 0x18, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0, 0],
    &[op::WRITE_16, 0x18, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0],
    &[op::WRITE_AND_VERIFY_16, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0],
    &[op::VERIFY_16, 0x16, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0],
    &[op::PREFETCH_16, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0],
    &[op::SYNCHRONIZE_CACHE_16, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0],
    &[op::WRITE_SAME_16, 0x09, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0],
    &[op::SERVICE_ACTION_IN_16, op::READ_CAPACITY_16, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0],
    &[op::SERVICE_ACTION_IN_16, op::GET_LBA_STATUS, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0],
    &[op::REPORT_LUNS, 0, X, 0, 0, 0, X, X, X, X, 0, 0],
    &[op::MAINTENANCE_IN, op::REPORT_SUPPORTED_OPCODES, 0x87, X, X, X, X, X, X, X, 0, 0],
    &[op::READ_12, 0x18, X, X, X, X, X, X, X, X, 0, 0],
    &[op::WRITE_12, 0x18, X, X, X, X, X, X, X, X, 0, 0],
    &[op::WRITE_AND_VERIFY_12, 0x12, X, X, X, X, X, X, X, X, 0, 0],
    &[op::VERIFY_12, 0x16, X, X, X, X, X, X, X, X, 0, 0],
];

const ALL_COMMANDS: u8 = 0;
const BY_OPCODE: u8 = 1;
const BY_SERVICE_ACTION: u8 = 2;
const BY_EITHER: u8 = 3;
const NOT_SUPPORTED: u8 = 1;
const SUPPORTED: u8 = 3;
/// A descriptor that states no time-out.
const NO_TIMEOUTS: [u8; 12] = [0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

fn service_action(usage: &[u8]) -> Option<u8> {
    [op::SERVICE_ACTION_IN_16, op::MAINTENANCE_IN].contains(&usage[0]).then_some(usage[1])
}

pub(super) fn report(
    options: u8,
    opcode: u8,
    action: u16,
    timeouts: bool,
    thin: bool,
) -> Result<Vec<u8>, Sense> {
    let commands = USAGE.iter().filter(|usage| thin || usage[0] != op::UNMAP);
    let timeouts_descriptor: &[u8] = if timeouts { &NO_TIMEOUTS } else { &[] };
    if options == ALL_COMMANDS {
        let mut bytes = vec![0; 4];
        for usage in commands {
            let action = service_action(usage);
            let flags = flag(timeouts, 0x02) | flag(action.is_some(), 0x01);
            bytes.extend([usage[0], 0, 0, action.unwrap_or(0), 0, flags, 0, usage.len() as u8]);
            bytes.extend(timeouts_descriptor);
        }
        let following = bytes.len() as u64 - 4;
        put(&mut bytes, 0..4, following);
        return Ok(bytes);
    }
    let mut same_opcode = commands.filter(|usage| usage[0] == opcode).peekable();
    match (options, same_opcode.peek().map(|usage| service_action(usage).is_some())) {
        (BY_OPCODE, Some(false) | None) | (BY_SERVICE_ACTION, Some(true) | None) | (BY_EITHER, _) => {}
        _ => return Err(Sense::INVALID_FIELD_IN_CDB),
    }
    Ok(match same_opcode.find(|usage| service_action(usage).is_none_or(|its| u16::from(its) == action)) {
        Some(usage) => {
            [&[0, SUPPORTED | flag(timeouts, 0x80), 0, usage.len() as u8], *usage, timeouts_descriptor]
                .concat()
        }
        None => vec![0, NOT_SUPPORTED, 0, 0],
    })
}
