//! The config string, the MAC mask and the reserve list of one target.

use alloc::vec::Vec;

use cairn_block::Mac;
use zerocopy::{FromBytes, IntoBytes};

use super::wire::{
    self, AoeError, ConfigHeader, MaskDirective, MaskHeader, ReserveHeader, config, mask, reserve,
};

/// How many frames a client may have in flight. Linux uses no more.
const BUFFER_COUNT: u16 = 64;
const FIRMWARE_VERSION: u16 = 1;
/// The longest mask or reserve list. It fits in a frame at the least MTU.
const MAX_MACS: usize = 128;

/// The body of a response, and perhaps an error for its header.
pub struct Answer {
    pub body: Vec<u8>,
    pub error: Option<AoeError>,
}

impl Answer {
    pub fn refusal(error: AoeError) -> Self {
        Self { body: Vec::new(), error: Some(error) }
    }
}

pub fn config_body(string: &[u8], sectors: u8, command: u8) -> Vec<u8> {
    let string = &string[..string.len().min(wire::MAX_CONFIG_BYTES)];
    let header = ConfigHeader {
        buffers: BUFFER_COUNT.into(),
        firmware: FIRMWARE_VERSION.into(),
        sectors,
        version_command: wire::VERSION | command,
        string_bytes: (string.len() as u16).into(),
    };
    [header.as_bytes(), string].concat()
}

/// `None` if the query tested the string and it did not match.
pub fn handle_config(string: &mut Vec<u8>, sectors: u8, body: &[u8]) -> Option<Answer> {
    let Ok((header, rest)) = ConfigHeader::ref_from_prefix(body) else {
        return Some(Answer::refusal(AoeError::BadArgument));
    };
    let command = header.version_command & !wire::VERSION_MASK;
    let given =
        rest.get(..header.string_bytes.get().into()).filter(|given| given.len() <= wire::MAX_CONFIG_BYTES);
    let error = match (command, given) {
        (config::READ, _) => None,
        (config::TEST, Some(given)) if given == *string => None,
        (config::TEST_PREFIX, Some(given)) if string.starts_with(given) => None,
        (config::TEST | config::TEST_PREFIX, _) => return None,
        (config::SET, Some(given)) if !string.is_empty() && given != *string => Some(AoeError::ConfigPresent),
        (config::SET | config::FORCE, Some(given)) => {
            *string = given.to_vec();
            None
        }
        _ => Some(AoeError::BadArgument),
    };
    Some(Answer { body: config_body(string, sectors, command), error })
}

/// An edit that fails changes nothing, and its response counts the directives before the bad one.
pub fn handle_mask(macs: &mut Vec<Mac>, body: &[u8]) -> Answer {
    let Ok((header, rest)) = MaskHeader::read_from_prefix(body) else {
        return Answer::refusal(AoeError::BadArgument);
    };
    match (header.command, <[MaskDirective]>::ref_from_prefix_with_elems(rest, header.count.into())) {
        (mask::READ, _) => {}
        (mask::EDIT, Ok((directives, _))) => match edited(macs, directives) {
            Ok(new) => *macs = new,
            Err((count, error)) => {
                return Answer {
                    body: MaskHeader { error, count, ..header }.as_bytes().to_vec(),
                    error: None,
                };
            }
        },
        _ => return Answer::refusal(AoeError::BadArgument),
    }
    let listed = &macs[..macs.len().min(MAX_MACS)];
    let mut body = MaskHeader { error: 0, count: listed.len() as u8, ..header }.as_bytes().to_vec();
    for mac in listed {
        body.extend_from_slice(MaskDirective { reserved: 0, command: mask::NOTHING, mac: mac.0 }.as_bytes());
    }
    Answer { body, error: None }
}

/// The new mask, or the number of the directive that failed and its error.
fn edited(macs: &[Mac], directives: &[MaskDirective]) -> Result<Vec<Mac>, (u8, u8)> {
    let mut macs = macs.to_vec();
    for (number, directive) in (0..=u8::MAX).zip(directives) {
        let mac = Mac(directive.mac);
        match directive.command {
            mask::NOTHING => {}
            mask::ADD if macs.contains(&mac) => {}
            mask::ADD if macs.len() >= MAX_MACS => return Err((number, mask::ERROR_FULL)),
            mask::ADD => macs.push(mac),
            mask::DELETE => macs.retain(|&other| other != mac),
            _ => return Err((number, mask::ERROR_BAD_DIRECTIVE)),
        }
    }
    Ok(macs)
}

pub fn is_shut_out(holders: &[Mac], sender: Mac) -> bool {
    !holders.is_empty() && !holders.contains(&sender)
}

pub fn handle_reserve(holders: &mut Vec<Mac>, sender: Mac, body: &[u8]) -> Answer {
    let Ok((header, rest)) = ReserveHeader::read_from_prefix(body) else {
        return Answer::refusal(AoeError::BadArgument);
    };
    let given = rest.as_chunks().0.get(..header.count.into()).filter(|given| given.len() <= MAX_MACS);
    let error = match (header.command, given) {
        (reserve::READ, _) => None,
        (reserve::SET, Some(_)) if is_shut_out(holders, sender) => Some(AoeError::Reserved),
        (reserve::SET | reserve::FORCE, Some(given)) => {
            *holders = given.iter().copied().map(Mac).collect();
            None
        }
        _ => Some(AoeError::BadArgument),
    };
    let mut body = ReserveHeader { count: holders.len() as u8, ..header }.as_bytes().to_vec();
    body.extend(holders.iter().flat_map(|mac| mac.0));
    Answer { body, error }
}
