//! The operational keys (RFC 7143, section 13).

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use cairn_block::MAX_TRANSFER;

use crate::text;
use crate::wire::Digests;

/// The longest data segment that the target takes.
pub const MAX_SEGMENT_BYTES: usize = 256 << 10;
/// Data that was not asked for may have to be parked, so it is kept small.
pub const MAX_FIRST_BURST: usize = 64 << 10;
pub const SEGMENT_KEY: &str = "MaxRecvDataSegmentLength";

#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    pub digests: Digests,
    /// The longest data segment that the initiator takes.
    pub segment_bytes: usize,
    pub max_burst: usize,
    pub first_burst: usize,
}

impl Default for Parameters {
    fn default() -> Self {
        let (digests, segment_bytes) = (Digests::default(), text::DEFAULT_SEGMENT_BYTES);
        Self { digests, segment_bytes, max_burst: 256 << 10, first_burst: MAX_FIRST_BURST }
    }
}

fn length(value: &str) -> Option<usize> {
    text::number(value).filter(|bytes| (512..1 << 24).contains(bytes)).map(|bytes| bytes as usize)
}

fn digest(offered: &str, enabled: &mut bool) -> Option<String> {
    let chosen = offered.split(',').find(|name| ["CRC32C", "None"].contains(name))?;
    *enabled = chosen == "CRC32C";
    Some(chosen.into())
}

fn at_most(offered: &str, limit: usize, agreed: &mut usize) -> Option<String> {
    *agreed = length(offered)?.min(limit);
    Some(agreed.to_string())
}

impl Parameters {
    /// Adopts what the initiator offers, as far as it can be met, and appends the answer.
    pub fn negotiate(&mut self, key: &str, value: &str, reply: &mut Vec<u8>) {
        let if_boolean = |answer: &str| ["Yes", "No"].contains(&value).then(|| answer.to_string());
        let number_up_to = |limit: u32| text::number(value).map(|offered| offered.min(limit).to_string());
        let answer = match key {
            SEGMENT_KEY => match length(value) {
                Some(bytes) => return self.segment_bytes = bytes,
                None => None,
            },
            "InitiatorAlias" => return,
            "HeaderDigest" => digest(value, &mut self.digests.header),
            "DataDigest" => digest(value, &mut self.digests.data),
            "MaxBurstLength" => at_most(value, MAX_TRANSFER, &mut self.max_burst),
            "FirstBurstLength" => at_most(value, MAX_FIRST_BURST.min(self.max_burst), &mut self.first_burst),
            "InitialR2T" | "ImmediateData" => if_boolean(value),
            "DataPDUInOrder" | "DataSequenceInOrder" => if_boolean("Yes"),
            "IFMarker" | "OFMarker" | "RDMAExtensions" => if_boolean("No"),
            "IFMarkInt" | "OFMarkInt" => None,
            "MaxConnections" | "MaxOutstandingR2T" | "iSCSIProtocolLevel" => number_up_to(1),
            "ErrorRecoveryLevel" | "DefaultTime2Retain" => number_up_to(0),
            "DefaultTime2Wait" => number_up_to(3600),
            "TaskReporting" => value.split(',').find(|&way| way == "RFC3720").map(String::from),
            _ => Some("NotUnderstood".into()),
        };
        text::push(reply, key, answer.as_deref().unwrap_or("Reject"));
    }
}
