//! What waits to be sent, and the sequence numbers that go out with it.
//!
//! A PDU is written whole or not at all, and read data is cut to fit the room in the socket. So
//! nothing is ever half sent, and each PDU carries the window as it stands at that moment.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use cairn_block::SECTOR;
use cairn_scsi::Answer;
use cairn_stream::Stream;

use crate::COMMAND_WINDOW;
use crate::meter::Claim;
use crate::parameters::Parameters;
use crate::pdu::{FINAL, Field, Header, opcode};
use crate::wire::MAX_OVERHEAD;

/// The most data in any PDU but Data-In, so that it fits the smallest socket.
pub const MAX_CONTROL_BYTES: usize = cairn_stream::MIN_BUFFER_BYTES - 1024;
/// Read data waits for this much room rather than going out in crumbs.
const MIN_DATA_BYTES: usize = 8 << 10;
/// The outbox counts as full with this much text and ping data, or this many replies.
const MAX_QUEUED_BYTES: usize = 32 << 10;
const MAX_REPLIES: usize = 2 * COMMAND_WINDOW as usize;
pub const HAS_STATUS: u8 = 0x01;

enum Reply {
    Status(Header, Vec<u8>),
    /// The header is that of the last Data-In PDU, which carries the status.
    Data {
        last: Header,
        answer: Answer,
        len: usize,
        sent: usize,
        data_sn: u32,
        _claim: Option<Claim>,
    },
}

pub struct Outbox {
    /// R2Ts and pings, which overtake the replies and use up no status number.
    prompts: VecDeque<Header>,
    replies: VecDeque<Reply>,
    queued_bytes: usize,
    stat_sn: u32,
    exp_cmd_sn: u32,
    /// How many commands from `exp_cmd_sn` on the initiator has been promised room for.
    window: u32,
}

impl Outbox {
    pub fn new(stat_sn: u32, exp_cmd_sn: u32) -> Self {
        let (prompts, replies) = Default::default();
        Self { prompts, replies, queued_bytes: 0, stat_sn, exp_cmd_sn, window: COMMAND_WINDOW }
    }

    /// Moves the window past `cmd_sn`, or says that it lies outside.
    #[inline]
    pub fn admit(&mut self, cmd_sn: u32) -> bool {
        let ahead = cmd_sn.wrapping_sub(self.exp_cmd_sn);
        let inside = ahead < self.window;
        if inside {
            (self.exp_cmd_sn, self.window) = (cmd_sn.wrapping_add(1), self.window - ahead - 1);
        }
        inside
    }

    pub fn is_empty(&self) -> bool {
        self.prompts.is_empty() && self.replies.is_empty()
    }

    /// The initiator asks faster than it listens.
    pub fn is_full(&self) -> bool {
        self.replies.len() + self.prompts.len() >= MAX_REPLIES || self.queued_bytes >= MAX_QUEUED_BYTES
    }

    pub fn prompt(&mut self, header: Header) {
        self.prompts.push_back(header);
    }

    pub fn status(&mut self, header: Header, data: Vec<u8>) {
        self.queued_bytes += data.len();
        self.replies.push_back(Reply::Status(header, data));
    }

    pub fn data(&mut self, last: Header, answer: Answer, len: usize, claim: Option<Claim>) {
        self.replies.push_back(Reply::Data { last, answer, len, sent: 0, data_sn: 0, _claim: claim });
    }

    /// Sends what fits, and says whether anything did. `tasks` have yet to be answered.
    pub fn send(&mut self, stream: &mut dyn Stream, parameters: &Parameters, tasks: usize) -> bool {
        let mut sent = false;
        while !self.is_empty() && self.send_one(stream, parameters, tasks).is_some() {
            sent = true;
        }
        sent
    }

    fn send_one(&mut self, stream: &mut dyn Stream, parameters: &Parameters, tasks: usize) -> Option<()> {
        let room = stream.writable().checked_sub(MAX_OVERHEAD)?;
        if !self.prompts.is_empty() {
            // Slipping into room that read data cannot use would pass for the initiator listening.
            let header = self.prompts.pop_front_if(|_| room >= MIN_DATA_BYTES)?;
            let header = self.stamp(header, tasks).with(Field::STAT_SN, self.stat_sn);
            parameters.digests.write(stream, header, &[]);
            return Some(());
        }
        let mut reply = self.replies.pop_front()?;
        let outcome = match &mut reply {
            Reply::Status(header, data) if data.len() <= room => {
                self.queued_bytes -= data.len();
                parameters.digests.write(stream, self.stamp_status(*header, tasks), data);
                return Some(());
            }
            Reply::Data { last, answer, len, sent, data_sn, .. }
                if room >= MIN_DATA_BYTES.min(*len - *sent) =>
            {
                let burst_end = (*sent + 1).next_multiple_of(parameters.max_burst).min(*len);
                let fits = if room >= *len - *sent { room } else { room - room % SECTOR };
                let end = burst_end.min(*sent + fits.min(parameters.segment_bytes));
                let header = match end == *len {
                    true => self.stamp_status(*last, tasks),
                    false => {
                        let flags = if end == burst_end { FINAL } else { 0 };
                        self.stamp(Header::new(opcode::DATA_IN, flags, last.task_tag()), tasks + 1)
                    }
                };
                let header = header
                    .with(Field::TRANSFER_TAG, crate::pdu::NO_TAG)
                    .with(Field::DATA_SN, *data_sn)
                    .with(Field::BUFFER_OFFSET, *sent as u32);
                answer.with(|bytes| parameters.digests.write(stream, header, &bytes[*sent..end]));
                if end == *len {
                    return Some(());
                }
                (*sent, *data_sn) = (end, *data_sn + 1);
                Some(())
            }
            _ => None,
        };
        self.replies.push_front(reply);
        outcome
    }

    #[inline]
    fn stamp(&mut self, header: Header, tasks: usize) -> Header {
        let free = COMMAND_WINDOW.saturating_sub((tasks + self.replies.len()) as u32);
        self.window = self.window.max(free);
        let max_cmd_sn = self.exp_cmd_sn.wrapping_add(self.window).wrapping_sub(1);
        header.with(Field::EXP_CMD_SN, self.exp_cmd_sn).with(Field::MAX_CMD_SN, max_cmd_sn)
    }

    #[inline]
    fn stamp_status(&mut self, header: Header, tasks: usize) -> Header {
        let header = self.stamp(header, tasks).with(Field::STAT_SN, self.stat_sn);
        self.stat_sn = self.stat_sn.wrapping_add(1);
        header
    }
}
