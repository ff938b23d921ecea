//! Fixed newstyle negotiation.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;

use cairn_block::{BLOCK, Export, SECTOR};
use cairn_stream::{Ends, Stream};
use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, IntoBytes};

use super::outbox::Outbox;
use super::wire::{
    self, BlockSizes, ExportFacts, Greeting, OptionHeader, OptionReplyHeader, allocation, export_flag,
    handshake_flag, info, option, option_reply,
};

/// Twice the protocol's longest string. A longer option is skipped and refused.
const MAX_OPTION_BYTES: u32 = 8 << 10;
/// An option longer than this is not worth skipping, and ends the connection.
const MAX_SKIPPED_BYTES: u32 = 1 << 20;
const OFFERED_FLAGS: u16 = handshake_flag::FIXED_NEWSTYLE | handshake_flag::NO_ZEROES;

/// What the client and the server settled on.
pub struct Agreement {
    pub export: Export,
    pub structured: bool,
    pub block_status: bool,
}

pub enum Step {
    /// More input is needed.
    Wait,
    Again,
    Transmit(Box<Agreement>),
    Close,
}

#[derive(Clone, Copy)]
enum Expect {
    ClientFlags,
    Header,
    Payload { option: u32, bytes: usize },
    Skipped { option: u32, left: usize },
}

/// An error reply, and its text for the client's user.
struct Refusal(u32, &'static str);

const MALFORMED: Refusal =
    Refusal(option_reply::ERR_INVALID, "the option's length does not match its contents");

pub struct Handshake {
    expect: Expect,
    no_zeroes: bool,
    structured: bool,
    /// The export for which `base:allocation` was chosen.
    block_status_for: Option<[u8; 16]>,
}

/// The exports that one client may see.
#[derive(Clone, Copy)]
pub struct Visible<'a> {
    pub exports: &'a [Export],
    pub ends: &'a Ends,
}

impl<'a> Visible<'a> {
    fn iter(self) -> impl Iterator<Item = &'a Export> {
        self.exports.iter().filter(|export| self.ends.may_use(export))
    }

    /// An export that the client may not use looks just like one that does not exist.
    fn find(self, name: &[u8]) -> Result<&'a Export, Refusal> {
        let text = "there is no export of that name for this client; list the exports to see the names";
        self.iter()
            .find(|export| export.name.as_bytes() == name)
            .ok_or(Refusal(option_reply::ERR_UNKNOWN, text))
    }
}

struct Answer {
    option: u32,
    bytes: Vec<u8>,
}

impl Answer {
    fn reply(&mut self, reply: u32, parts: &[&[u8]]) {
        let header = OptionReplyHeader {
            magic: wire::OPTION_REPLY_MAGIC.into(),
            option: self.option.into(),
            reply: reply.into(),
            payload_bytes: (parts.iter().map(|part| part.len()).sum::<usize>() as u32).into(),
        };
        self.bytes.extend_from_slice(header.as_bytes());
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
    }
}

impl Handshake {
    pub fn new(outbox: &mut Outbox) -> Self {
        let greeting = Greeting {
            magic: wire::GREETING_MAGIC.into(),
            option_magic: wire::OPTION_MAGIC.into(),
            flags: OFFERED_FLAGS.into(),
        };
        outbox.bytes(greeting.as_bytes().to_vec());
        Self { expect: Expect::ClientFlags, no_zeroes: false, structured: false, block_status_for: None }
    }

    pub fn step(&mut self, stream: &mut dyn Stream, outbox: &mut Outbox, visible: Visible<'_>) -> Step {
        match self.expect {
            Expect::ClientFlags => {
                let Some(flags) = wire::take::<U32>(stream) else { return Step::Wait };
                if flags.get() & !u32::from(OFFERED_FLAGS) != 0 {
                    return Step::Close;
                }
                self.no_zeroes = flags.get() & u32::from(handshake_flag::NO_ZEROES) != 0;
                self.expect = Expect::Header;
            }
            Expect::Header => {
                let Some(header) = wire::take::<OptionHeader>(stream) else { return Step::Wait };
                let (option, bytes) = (header.option.get(), header.payload_bytes.get());
                self.expect = match bytes {
                    _ if header.magic != wire::OPTION_MAGIC => return Step::Close,
                    ..=MAX_OPTION_BYTES => Expect::Payload { option, bytes: bytes as usize },
                    _ if bytes > MAX_SKIPPED_BYTES || option == option::EXPORT_NAME => return Step::Close,
                    _ => Expect::Skipped { option, left: bytes as usize },
                };
            }
            Expect::Payload { bytes, .. } if stream.readable() < bytes => return Step::Wait,
            Expect::Payload { option, bytes } => {
                let mut payload = vec![0; bytes];
                stream.read(&mut payload);
                return self.answer(option, outbox, |this, answer| this.handle(&payload, answer, visible));
            }
            Expect::Skipped { option, left } => {
                let left = left - stream.skip(left);
                if left != 0 {
                    self.expect = Expect::Skipped { option, left };
                    return Step::Wait;
                }
                let too_big = Refusal(option_reply::ERR_TOO_BIG, "an option may be at most 8 KiB long");
                return self.answer(option, outbox, |_, _| Err(too_big));
            }
        }
        Step::Again
    }

    fn answer(
        &mut self,
        option: u32,
        outbox: &mut Outbox,
        handle: impl FnOnce(&mut Self, &mut Answer) -> Result<Step, Refusal>,
    ) -> Step {
        self.expect = Expect::Header;
        if option == option::SET_META_CONTEXT {
            // Even one that fails cancels the last.
            self.block_status_for = None;
        }
        let mut answer = Answer { option, bytes: Vec::new() };
        let step = handle(self, &mut answer).unwrap_or_else(|Refusal(reply, text)| {
            answer.reply(reply, &[text.as_bytes()]);
            Step::Again
        });
        outbox.bytes(answer.bytes);
        step
    }

    fn handle(&mut self, payload: &[u8], answer: &mut Answer, visible: Visible<'_>) -> Result<Step, Refusal> {
        let mut step = Step::Again;
        match answer.option {
            option::EXPORT_NAME => {
                // This option has no error reply.
                let Ok(export) = visible.find(payload) else { return Ok(Step::Close) };
                answer.bytes.extend_from_slice(facts(export).as_bytes());
                if !self.no_zeroes {
                    answer.bytes.extend_from_slice(&[0; wire::EXPORT_PADDING_BYTES]);
                }
                return Ok(self.transmit(export));
            }
            option::ABORT => step = Step::Close,
            option::LIST | option::STRUCTURED_REPLY if !payload.is_empty() => return Err(MALFORMED),
            option::LIST => visible.iter().for_each(|Export { name, .. }| {
                answer.reply(option_reply::SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
            }),
            option::STRUCTURED_REPLY => self.structured = true,
            option::INFO => drop(describe(payload, answer, visible)?),
            option::GO => step = self.transmit(describe(payload, answer, visible)?),
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => {
                self.contexts(payload, answer, visible)?
            }
            _ => return Err(Refusal(option_reply::ERR_UNSUP, "this option is not supported")),
        }
        answer.reply(option_reply::ACK, &[]);
        Ok(step)
    }

    fn transmit(&self, export: &Export) -> Step {
        let block_status = self.block_status_for == Some(export.id);
        Step::Transmit(Box::new(Agreement {
            export: export.clone(),
            structured: self.structured,
            block_status,
        }))
    }

    fn contexts(&mut self, payload: &[u8], answer: &mut Answer, visible: Visible<'_>) -> Result<(), Refusal> {
        let listing = answer.option == option::LIST_META_CONTEXT;
        if !listing && !self.structured {
            return Err(Refusal(option_reply::ERR_INVALID, "agree on structured replies first"));
        }
        let (name, rest) = split_string(payload)?;
        let (count, mut rest) = U32::read_from_prefix(rest).map_err(|_| MALFORMED)?;
        let mut wanted = listing && count == 0;
        for _ in 0..count.get() {
            let query;
            (query, rest) = split_string(rest)?;
            wanted |= query == allocation::NAME || (listing && query == allocation::NAMESPACE);
        }
        if !rest.is_empty() {
            return Err(MALFORMED);
        }
        let export = visible.find(name)?;
        if wanted {
            let context = if listing { 0 } else { allocation::CONTEXT };
            answer.reply(option_reply::META_CONTEXT, &[&context.to_be_bytes(), allocation::NAME]);
        }
        if wanted && !listing {
            self.block_status_for = Some(export.id);
        }
        Ok(())
    }
}

/// Splits off a string that starts with its 32-bit length.
fn split_string(bytes: &[u8]) -> Result<(&[u8], &[u8]), Refusal> {
    let (len, rest) = U32::read_from_prefix(bytes).map_err(|_| MALFORMED)?;
    rest.split_at_checked(len.get() as usize).ok_or(MALFORMED)
}

/// Answers `INFO` and `GO`.
fn describe<'a>(payload: &[u8], answer: &mut Answer, visible: Visible<'a>) -> Result<&'a Export, Refusal> {
    let (name, rest) = split_string(payload)?;
    let (count, rest) = U16::read_from_prefix(rest).map_err(|_| MALFORMED)?;
    let asked = <[U16]>::ref_from_bytes_with_elems(rest, count.get().into()).map_err(|_| MALFORMED)?;
    let export = visible.find(name)?;
    answer.reply(option_reply::INFO, &[&info::EXPORT.to_be_bytes(), facts(export).as_bytes()]);
    if asked.contains(&info::NAME.into()) {
        answer.reply(option_reply::INFO, &[&info::NAME.to_be_bytes(), name]);
    }
    let sizes = BlockSizes {
        minimum: (SECTOR as u32).into(),
        preferred: (BLOCK as u32).into(),
        maximum: wire::MAX_PAYLOAD_BYTES.into(),
    };
    answer.reply(option_reply::INFO, &[&info::BLOCK_SIZE.to_be_bytes(), sizes.as_bytes()]);
    Ok(export)
}

fn facts(export: &Export) -> ExportFacts {
    use export_flag::*;
    let access = if export.read_only { READ_ONLY } else { SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES };
    ExportFacts {
        size_bytes: export.volume.size().into(),
        flags: (HAS_FLAGS | SEND_FLUSH | CAN_MULTI_CONN | access).into(),
    }
}
