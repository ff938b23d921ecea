//! One SCSI command in a session: collecting its data, and reporting its end.

use alloc::vec::Vec;

use cairn_block::Instant;
use cairn_scsi::{Answer, Failure, Sense, Task, Unit, status};
use cairn_stream::Stream;

use super::outbox::{HAS_STATUS, Outbox};
use crate::Fault;
use crate::meter::{Claim, Meter};
use crate::pdu::{FINAL, Field, Header, NO_TAG, opcode};
use crate::target::Context;
use crate::wire::Segment;

const READS: u8 = 0x40;
const WRITES: u8 = 0x20;
const ATTRIBUTE: u8 = 0x07;
const ORDERED: u8 = 2;
const OVERFLOW: u8 = 0x04;
const UNDERFLOW: u8 = 0x02;

/// A run of data that the initiator is to send, unasked or after an R2T.
struct Burst {
    transfer_tag: u32,
    end: usize,
    data_sn: u32,
    since: Instant,
}

enum Memory {
    None,
    /// Unsolicited data, on the heap until the task has its buffers.
    Parked {
        bytes: Vec<u8>,
        _claim: Claim,
    },
    Granted(Option<Claim>),
}

pub struct Command {
    pub tag: u32,
    pub task: Task,
    pub is_ordered: bool,
    lun: u64,
    /// What the initiator says that it will send and take.
    offered: usize,
    accepted: usize,
    memory: Memory,
    received: usize,
    burst: Option<Burst>,
    r2t_sn: u32,
}

/// The expected length, if the command has the flag for that direction.
fn expected(header: &Header, direction: u8) -> u32 {
    if header.has(direction) { header.get(Field::EXPECTED_LENGTH) } else { 0 }
}

impl Command {
    #[inline]
    pub fn new(
        header: &Header,
        first_burst: usize,
        now: Instant,
        begin: impl FnOnce(u32) -> Task,
    ) -> Result<Self, Fault> {
        let offered = expected(header, WRITES);
        let unsolicited = first_burst.min(offered as usize);
        if header.data_bytes() > unsolicited {
            return Err(Fault::Sequence);
        }
        let end = if header.has(FINAL) { header.data_bytes() } else { unsolicited };
        Ok(Self {
            tag: header.task_tag(),
            task: begin(offered),
            is_ordered: header.flags() & ATTRIBUTE == ORDERED,
            lun: header.lun(),
            offered: offered as usize,
            accepted: if offered == 0 { expected(header, READS) as usize } else { 0 },
            memory: Memory::None,
            received: 0,
            burst: (end > 0).then_some(Burst { transfer_tag: NO_TAG, end, data_sn: 0, since: now }),
            r2t_sn: 0,
        })
    }

    pub fn has_buffers(&self) -> bool {
        matches!(self.memory, Memory::Granted(_))
    }

    pub fn needs_no_buffers(&self) -> bool {
        self.task.buffer_bytes() == [0, 0]
    }

    /// Since when the initiator has owed data.
    pub fn owed_since(&self) -> Option<Instant> {
        self.burst.as_ref().map(|burst| burst.since)
    }

    /// Takes all of the task's buffers or none, and says which.
    #[inline]
    pub fn take_buffers(&mut self, share: &Meter, context: &Context) -> bool {
        let sizes = self.task.buffer_bytes();
        // The last third of the pool is for sessions that hold nothing, and for other protocols.
        let is_crowded = !share.is_empty() && context.pool.free_bytes() < context.pool.capacity() / 3;
        let claim = if is_crowded { None } else { share.claim(sizes[0] + sizes[1]) };
        if claim.is_none() && !self.needs_no_buffers() {
            return false;
        }
        let buffers = sizes.map(|len| if len == 0 { None } else { context.pool.take(len) });
        if sizes.iter().zip(&buffers).any(|(&len, buffer)| len > 0 && buffer.is_none()) {
            return false;
        }
        if let (Memory::Parked { bytes, .. }, Some(data)) = (&self.memory, &buffers[0]) {
            data.write()[..bytes.len()].copy_from_slice(bytes);
        }
        self.task.give_buffers(buffers);
        self.memory = Memory::Granted(claim);
        true
    }

    /// Makes sure that unsolicited data has somewhere to go, and says whether it has.
    pub fn park(&mut self, context: &Context) -> bool {
        let len = self.burst.as_ref().map_or(0, |burst| burst.end).min(self.task.bytes_wanted());
        if !matches!(self.memory, Memory::None) || len == 0 {
            return true;
        }
        let mut bytes = Vec::new();
        let Some(claim) = context.parking.claim(len).filter(|_| bytes.try_reserve_exact(len).is_ok()) else {
            return false;
        };
        bytes.resize(len, 0);
        self.memory = Memory::Parked { bytes, _claim: claim };
        true
    }

    pub fn check_data_out(&mut self, header: &Header) -> Result<(), Fault> {
        let burst = self.burst.as_mut().ok_or(Fault::Sequence)?;
        let end = self.received + header.data_bytes();
        let in_order = header.get(Field::TRANSFER_TAG) == burst.transfer_tag
            && header.get(Field::BUFFER_OFFSET) as usize == self.received;
        let cut_short = header.has(FINAL) && end < burst.end && burst.transfer_tag != NO_TAG;
        if header.get(Field::DATA_SN) != burst.data_sn {
            // RFC 7143, section 7.9, counts this as a PDU lost to a digest error.
            self.task.fail(Sense::CRC_ERROR.into());
        }
        burst.data_sn = burst.data_sn.wrapping_add(1);
        if in_order && end <= burst.end && !cut_short { Ok(()) } else { Err(Fault::Sequence) }
    }

    /// Reads more of the data segment of `header`, and says whether that is complete and sound.
    #[inline]
    pub fn receive(
        &mut self,
        header: &Header,
        segment: &mut Segment,
        stream: &mut dyn Stream,
    ) -> Result<bool, Fault> {
        let mut read =
            |store: &mut [u8]| segment.read(stream, store.get_mut(self.received..).unwrap_or_default());
        let complete = match (&mut self.memory, self.task.data()) {
            (Memory::Parked { bytes, .. }, _) => read(bytes),
            (_, Some(data)) => read(&mut data.write()),
            (_, None) => read(&mut []),
        }?;
        if complete {
            self.received += header.data_bytes();
            self.burst.take_if(|burst| header.has(FINAL) || self.received == burst.end);
        }
        Ok(complete)
    }

    /// Says whether all the data is here. If not, and none is on its way, asks for more.
    #[inline]
    pub fn solicit(&mut self, max_burst: usize, outbox: &mut Outbox, now: Instant) -> bool {
        let len = self.task.bytes_wanted().saturating_sub(self.received).min(max_burst);
        if self.burst.is_none() && len > 0 {
            // The task tag comes back too, so the number of the R2T is enough to tell bursts apart.
            let transfer_tag = self.r2t_sn;
            outbox.prompt(
                Header::new(opcode::R2T, FINAL, self.tag)
                    .with_lun(self.lun)
                    .with(Field::TRANSFER_TAG, transfer_tag)
                    .with(Field::DATA_SN, self.r2t_sn)
                    .with(Field::BUFFER_OFFSET, self.received as u32)
                    .with(Field::DESIRED_LENGTH, len as u32),
            );
            self.burst = Some(Burst { transfer_tag, end: self.received + len, data_sn: 0, since: now });
            self.r2t_sn += 1;
        }
        self.burst.is_none()
    }

    #[inline]
    pub fn finish(self, result: Result<Answer, Failure>, unit: &Unit, outbox: &mut Outbox) {
        let answered = result.as_ref().map_or(0, |answer| answer.with(<[u8]>::len));
        let (wanted, allowed) = match (self.task.bytes_out(), answered) {
            (0, 0) => (0, self.offered.max(self.accepted)),
            (0, _) => (answered, self.accepted),
            (bytes_out, _) => (bytes_out, self.offered),
        };
        let residual = match wanted.cmp(&allowed) {
            core::cmp::Ordering::Greater => OVERFLOW,
            core::cmp::Ordering::Less => UNDERFLOW,
            core::cmp::Ordering::Equal => 0,
        };
        let header = |opcode, flags| {
            Header::new(opcode, FINAL | residual | flags, self.tag)
                .with(Field::RESIDUAL, wanted.abs_diff(allowed) as u32)
        };
        let response =
            |status| header(opcode::RESPONSE, 0).with_status(status).with(Field::DATA_SN, self.r2t_sn);
        match (result, answered.min(self.accepted)) {
            (Ok(_), 0) => outbox.status(response(status::GOOD), Vec::new()),
            (Ok(answer), len) => {
                let claim = if let Memory::Granted(claim) = self.memory { claim } else { None };
                outbox.data(header(opcode::DATA_IN, HAS_STATUS), answer, len, claim);
            }
            (Err(Failure::Check(sense)), _) => {
                let sense = unit.sense_bytes(sense);
                outbox.status(
                    response(status::CHECK_CONDITION),
                    [&(sense.len() as u16).to_be_bytes(), &*sense].concat(),
                );
            }
            (Err(failure), _) => outbox.status(response(failure.status()), Vec::new()),
        }
    }
}
