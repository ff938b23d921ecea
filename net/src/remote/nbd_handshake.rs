//! The client's half of NBD's fixed newstyle negotiation.

use alloc::vec;

use cairn_block::{BLOCK, MAX_TRANSFER, SECTOR};
use cairn_stream::Stream;
use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use crate::nbd::wire::{
    self, BlockSizes, ExportFacts, Greeting, OptionHeader, OptionReplyHeader, handshake_flag, info, option,
    option_reply,
};

const MAX_REPLY_BYTES: u32 = 8 << 10;
pub const NOT_NBD: &str = "the server broke the NBD protocol";

/// What the server said of its export.
#[derive(Clone, Copy)]
pub struct Offer {
    pub size_bytes: u64,
    pub flags: u16,
    pub sector_bytes: u32,
    pub max_transfer_bytes: u32,
}

#[derive(Default)]
enum Expect {
    #[default]
    Greeting,
    ReplyHeader,
    Reply(OptionReplyHeader),
    /// The answer to `EXPORT_NAME`, for a server that does not know `GO`.
    Facts,
}

#[derive(Default)]
pub struct Handshake {
    expect: Expect,
    facts: Option<ExportFacts>,
    sizes: Option<BlockSizes>,
}

/// The socket is all but empty during the handshake, so an option always fits.
fn send_option(stream: &mut dyn Stream, option: u32, payload: &[u8]) {
    let payload_bytes = (payload.len() as u32).into();
    stream.write(
        OptionHeader { magic: wire::OPTION_MAGIC.into(), option: option.into(), payload_bytes }.as_bytes(),
    );
    stream.write(payload);
}

impl Handshake {
    /// Goes as far as the input allows, and gives the offer at the end.
    pub fn advance(&mut self, stream: &mut dyn Stream, name: &str) -> Result<Option<Offer>, &'static str> {
        loop {
            self.expect = match self.expect {
                Expect::Greeting => {
                    let Some(greeting) = wire::take::<Greeting>(stream) else { return Ok(None) };
                    if greeting.magic != wire::GREETING_MAGIC || greeting.option_magic != wire::OPTION_MAGIC {
                        return Err("the server does not speak newstyle NBD");
                    }
                    stream.write(
                        &u32::from(greeting.flags.get() & handshake_flag::FIXED_NEWSTYLE).to_be_bytes(),
                    );
                    if greeting.flags.get() & handshake_flag::FIXED_NEWSTYLE == 0 {
                        send_option(stream, option::EXPORT_NAME, name.as_bytes());
                        Expect::Facts
                    } else {
                        let (len, wanted) =
                            ((name.len() as u32).to_be_bytes(), [1, info::BLOCK_SIZE].map(U16::new));
                        send_option(stream, option::GO, &[&len, name.as_bytes(), wanted.as_bytes()].concat());
                        Expect::ReplyHeader
                    }
                }
                Expect::ReplyHeader => {
                    let Some(header) = wire::take::<OptionReplyHeader>(stream) else { return Ok(None) };
                    if header.magic != wire::OPTION_REPLY_MAGIC || header.payload_bytes > MAX_REPLY_BYTES {
                        return Err(NOT_NBD);
                    }
                    Expect::Reply(header)
                }
                Expect::Reply(header) if stream.readable() < header.payload_bytes.get() as usize => {
                    return Ok(None);
                }
                Expect::Reply(header) => {
                    let mut payload = vec![0; header.payload_bytes.get() as usize];
                    stream.read(&mut payload);
                    match header.reply.get() {
                        option_reply::ACK => return self.offer().map(Some),
                        option_reply::INFO => {
                            self.note(&payload).map(|()| Expect::ReplyHeader).ok_or(NOT_NBD)?
                        }
                        option_reply::ERR_UNSUP => {
                            send_option(stream, option::EXPORT_NAME, name.as_bytes());
                            Expect::Facts
                        }
                        option_reply::ERR_UNKNOWN => return Err("the server has no such export"),
                        _ => return Err("the server refused the export"),
                    }
                }
                Expect::Facts
                    if stream.readable() < size_of::<ExportFacts>() + wire::EXPORT_PADDING_BYTES =>
                {
                    return Ok(None);
                }
                Expect::Facts => {
                    self.facts = wire::take(stream);
                    stream.skip(wire::EXPORT_PADDING_BYTES);
                    return self.offer().map(Some);
                }
            };
        }
    }

    fn note(&mut self, payload: &[u8]) -> Option<()> {
        let (kind, body) = U16::read_from_prefix(payload).ok()?;
        match kind.get() {
            info::EXPORT => self.facts = Some(ExportFacts::read_from_bytes(body).ok()?),
            info::BLOCK_SIZE => self.sizes = Some(BlockSizes::read_from_bytes(body).ok()?),
            _ => {}
        }
        Some(())
    }

    fn offer(&self) -> Result<Offer, &'static str> {
        let facts = self.facts.ok_or(NOT_NBD)?;
        let (minimum, maximum) =
            self.sizes.map_or((1, u32::MAX), |sizes| (sizes.minimum.get(), sizes.maximum.get()));
        if !minimum.is_power_of_two() || minimum > BLOCK as u32 || maximum < BLOCK as u32 {
            return Err("the export's block sizes do not allow transfers of 4 KiB");
        }
        let sector_bytes = if minimum <= SECTOR as u32 { SECTOR } else { BLOCK } as u32;
        let size_bytes = facts.size_bytes.get() & !u64::from(sector_bytes - 1);
        if size_bytes == 0 || size_bytes > i64::MAX as u64 {
            return Err("the export's size is not usable");
        }
        let max_transfer_bytes = maximum.min(MAX_TRANSFER as u32) & !(BLOCK as u32 - 1);
        Ok(Offer { size_bytes, flags: facts.flags.get(), sector_bytes, max_transfer_bytes })
    }
}
