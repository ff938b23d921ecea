//! Layouts and numbers of the NBD protocol (NetworkBlockDevice/nbd, `doc/proto.md`).

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use crate::layout::layout;

pub const GREETING_MAGIC: u64 = u64::from_be_bytes(*b"NBDMAGIC");
pub const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
pub const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
pub const REQUEST_MAGIC: u32 = 0x2560_9513;
pub const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
pub const CHUNK_MAGIC: u32 = 0x668e_33ef;

/// The largest read or write, which is also the protocol's default.
pub const MAX_PAYLOAD_BYTES: u32 = 32 << 20;
/// What follows the answer to `EXPORT_NAME`, unless both sides said `NO_ZEROES`.
pub const EXPORT_PADDING_BYTES: usize = 124;

/// In the greeting, and in the client's answer to it.
pub mod handshake_flag {
    pub const FIXED_NEWSTYLE: u16 = 1 << 0;
    pub const NO_ZEROES: u16 = 1 << 1;
}

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

pub mod option_reply {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    pub const ERROR: u32 = 1 << 31;
    pub const ERR_UNSUP: u32 = ERROR + 1;
    pub const ERR_INVALID: u32 = ERROR + 3;
    pub const ERR_UNKNOWN: u32 = ERROR + 6;
    pub const ERR_TOO_BIG: u32 = ERROR + 9;
}

pub mod info {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const BLOCK_SIZE: u16 = 3;
}

pub mod export_flag {
    pub const HAS_FLAGS: u16 = 1 << 0;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const SEND_FLUSH: u16 = 1 << 2;
    pub const SEND_FUA: u16 = 1 << 3;
    pub const ROTATIONAL: u16 = 1 << 4;
    pub const SEND_TRIM: u16 = 1 << 5;
    pub const SEND_WRITE_ZEROES: u16 = 1 << 6;
    pub const CAN_MULTI_CONN: u16 = 1 << 8;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISC: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
}

pub mod command_flag {
    pub const FUA: u16 = 1 << 0;
    pub const NO_HOLE: u16 = 1 << 1;
    pub const REQ_ONE: u16 = 1 << 3;
}

pub mod chunk {
    pub const FLAG_DONE: u16 = 1 << 0;
    pub const OFFSET_DATA: u16 = 1;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR: u16 = (1 << 15) + 1;
}

/// The one metadata context, with the number that we give it and its flags for a hole of zeros.
pub mod allocation {
    pub const NAMESPACE: &[u8] = b"base:";
    pub const NAME: &[u8] = b"base:allocation";
    pub const CONTEXT: u32 = 1;
    pub const HOLE_OF_ZEROS: u32 = 0b11;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Errno {
    Permission = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
}

layout!(Greeting, 18, { magic: U64, option_magic: U64, flags: U16 });
layout!(OptionHeader, 16, { magic: U64, option: U32, payload_bytes: U32 });
layout!(OptionReplyHeader, 20, { magic: U64, option: U32, reply: U32, payload_bytes: U32 });
layout!(
    /// The answer to `EXPORT_NAME`, and the body of the `EXPORT` information.
    ExportFacts, 10, { size_bytes: U64, flags: U16 }
);
layout!(BlockSizes, 12, { minimum: U32, preferred: U32, maximum: U32 });
layout!(RequestHeader, 28, { magic: U32, flags: U16, command: U16, cookie: U64, offset: U64, len: U32 });
layout!(SimpleReply, 16, { magic: U32, error: U32, cookie: U64 });
layout!(ChunkHeader, 20, { magic: U32, flags: U16, kind: U16, cookie: U64, payload_bytes: U32 });

/// Takes a `T` off the stream once all of it has arrived.
#[inline]
pub fn take<T: FromBytes + IntoBytes>(stream: &mut dyn cairn_stream::Stream) -> Option<T> {
    (stream.readable() >= size_of::<T>()).then(|| {
        let mut value = T::new_zeroed();
        stream.read(value.as_mut_bytes());
        value
    })
}
