//! The part of ASN.1's basic encoding that SNMP uses (RFC 3417, section 8).

use alloc::vec;
use alloc::vec::Vec;

use super::{Oid, Value};

pub const INTEGER: u8 = 0x02;
pub const OCTETS: u8 = 0x04;
const NULL: u8 = 0x05;
const OID: u8 = 0x06;
pub const SEQUENCE: u8 = 0x30;
const GAUGE: u8 = 0x42;
const TIME_TICKS: u8 = 0x43;
const COUNTER_64: u8 = 0x46;
const NO_SUCH_OBJECT: u8 = 0x80;
const NO_SUCH_INSTANCE: u8 = 0x81;
const END_OF_VIEW: u8 = 0x82;
const MORE: u8 = 0x80;
const MAX_ARCS: usize = 128;

/// Takes elements off the front of some bytes. `None` always means that they are malformed.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn any(&mut self) -> Option<(u8, &'a [u8])> {
        let (&[tag, first], mut rest) = self.0.split_first_chunk()?;
        let mut len = usize::from(first);
        if first & MORE != 0 {
            let digits;
            (digits, rest) =
                rest.split_at_checked(len & 0x7f).filter(|(digits, _)| (1..=4).contains(&digits.len()))?;
            len = digits.iter().fold(0, |len, &digit| len << 8 | usize::from(digit));
        }
        let content;
        (content, self.0) = rest.split_at_checked(len)?;
        Some((tag, content))
    }

    pub fn expect(&mut self, tag: u8) -> Option<&'a [u8]> {
        self.any().filter(|found| found.0 == tag).map(|found| found.1)
    }

    pub fn integer(&mut self) -> Option<i32> {
        let (&first, rest) = self.expect(INTEGER)?.split_first().filter(|(_, rest)| rest.len() < 4)?;
        Some(rest.iter().fold(i32::from(first.cast_signed()), |value, &byte| value << 8 | i32::from(byte)))
    }

    pub fn oid(&mut self) -> Option<Oid> {
        let content =
            self.expect(OID).filter(|content| content.last().is_some_and(|last| last & MORE == 0))?;
        let mut arcs = content.split_inclusive(|byte| byte & MORE == 0).map(|digits| {
            digits.iter().try_fold(0u32, |arc, &digit| Some(arc.checked_mul(128)? | u32::from(digit & !MORE)))
        });
        // The first number holds two arcs.
        let both = arcs.next()??;
        let first = (both / 40).min(2);
        let oid: Option<Oid> = [Some(first), Some(both - first * 40)].into_iter().chain(arcs).collect();
        oid.filter(|oid| oid.len() <= MAX_ARCS)
    }
}

pub fn element(tag: u8, content: &[u8]) -> Vec<u8> {
    let mut bytes = match content.len() {
        len @ ..0x80 => vec![tag, len as u8],
        len => vec![tag, MORE | 2, (len >> 8) as u8, len as u8],
    };
    bytes.extend(content);
    bytes
}

/// Two's complement, in as few bytes as keep the sign.
pub fn number(tag: u8, value: impl Into<i128>) -> Vec<u8> {
    let bytes = value.into().to_be_bytes();
    let spare =
        bytes.windows(2).take_while(|pair| matches!(pair, [0x00, 0..=0x7f] | [0xff, 0x80..=0xff])).count();
    element(tag, &bytes[spare..])
}

fn oid(arcs: &[u32]) -> Vec<u8> {
    let (head, tail) = arcs.split_at(arcs.len().min(2));
    let both = head.iter().fold(0, |both, &arc| both * 40 + u64::from(arc));
    let mut content = Vec::new();
    for arc in [both].into_iter().chain(tail.iter().map(|&arc| arc.into())) {
        content.extend((1..=arc.max(1).ilog2() / 7).rev().map(|place| (arc >> (7 * place)) as u8 | MORE));
        content.push(arc as u8 & !MORE);
    }
    element(OID, &content)
}

pub fn binding(name: &[u32], value: &Value) -> Vec<u8> {
    let value = match value {
        Value::Integer(value) => number(INTEGER, *value),
        Value::Text(text) => element(OCTETS, &text.as_bytes()[..text.floor_char_boundary(255)]),
        Value::Oid(arcs) => oid(arcs),
        Value::Gauge(value) => number(GAUGE, *value),
        Value::TimeTicks(value) => number(TIME_TICKS, *value),
        Value::Counter(value) => number(COUNTER_64, *value),
        Value::Null => element(NULL, &[]),
        Value::NoSuchObject => element(NO_SUCH_OBJECT, &[]),
        Value::NoSuchInstance => element(NO_SUCH_INSTANCE, &[]),
        Value::EndOfView => element(END_OF_VIEW, &[]),
    };
    element(SEQUENCE, &[oid(name), value].concat())
}
