//! A request from its checking to its reply.

use alloc::vec::Vec;

use cairn_block::{Buf, IoError, SECTOR, Span};

use super::handshake::Agreement;
use super::wire::{self, Errno, RequestHeader, allocation, command, command_flag};

/// The most extents in one answer to `BLOCK_STATUS`, and the most questions asked to find them.
const MAX_EXTENTS: usize = 256;
const MAX_STATUS_QUERIES: u32 = 1024;

/// An error, and its text for clients that take structured replies.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub errno: Errno,
    pub text: &'static str,
}

impl Failure {
    const fn invalid(text: &'static str) -> Self {
        Self { errno: Errno::Invalid, text }
    }
}

impl From<IoError> for Failure {
    fn from(error: IoError) -> Self {
        let (errno, text) = match error {
            IoError::Media | IoError::Gone => (Errno::Io, "a disk failed and no other holds the data"),
            IoError::Corrupt => (Errno::Io, "the data is damaged and cannot be rebuilt"),
            IoError::Offline => (Errno::Io, "the volume is offline"),
            IoError::ReadOnly => (Errno::Permission, "the export is read-only"),
            IoError::OutOfRange => (Errno::Invalid, "the range is past the end of the export"),
            IoError::NoSpace => (Errno::NoSpace, "no space is left"),
        };
        Self { errno, text }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    Flush,
    Trim,
    Zero { unmap: bool },
    Status { just_one: bool },
}

/// A request that has passed its checks.
#[derive(Clone, Copy, Debug)]
pub struct Command {
    pub op: Op,
    pub cookie: u64,
    pub span: Span,
    pub fua: bool,
}

impl Command {
    #[inline]
    pub fn check(header: &RequestHeader, agreement: &Agreement) -> Result<Self, Failure> {
        let (flags, export) = (header.flags.get(), &agreement.export);
        let (op, own_flags) = match header.command.get() {
            command::READ => (Op::Read, 0),
            command::WRITE => (Op::Write, 0),
            command::FLUSH => (Op::Flush, 0),
            command::TRIM => (Op::Trim, 0),
            command::WRITE_ZEROES => {
                (Op::Zero { unmap: flags & command_flag::NO_HOLE == 0 }, command_flag::NO_HOLE)
            }
            command::BLOCK_STATUS if agreement.block_status => {
                (Op::Status { just_one: flags & command_flag::REQ_ONE != 0 }, command_flag::REQ_ONE)
            }
            _ => return Err(Failure::invalid("the command is unknown, or was not negotiated")),
        };
        if flags & !(own_flags | command_flag::FUA) != 0 {
            return Err(Failure::invalid("a flag is unknown, or does not suit the command"));
        }
        let span = Span::new(header.offset.get(), header.len.get().into());
        let fua = export.sync || flags & command_flag::FUA != 0;
        let past_end = span.end() > export.volume.size();
        match op {
            Op::Flush => {}
            Op::Write | Op::Trim | Op::Zero { .. } if export.read_only => {
                return Err(IoError::ReadOnly.into());
            }
            Op::Write | Op::Zero { .. } if past_end => return Err(IoError::NoSpace.into()),
            _ if past_end => return Err(IoError::OutOfRange.into()),
            Op::Read | Op::Write if header.len > wire::MAX_PAYLOAD_BYTES => {
                return Err(Failure::invalid("a read or write may be at most 32 MiB"));
            }
            _ if span.len == 0 || !(span.offset | span.len).is_multiple_of(SECTOR as u64) => {
                return Err(Failure::invalid("the range must be one or more whole 512-byte sectors"));
            }
            _ => {}
        }
        Ok(Self { op, cookie: header.cookie.get(), span, fua })
    }
}

/// What becomes of a job's pieces as they complete.
///
/// A simple reply cannot report an error once its data has begun, so every piece of such a read
/// is known to be good before the first is sent.
pub enum Plan {
    /// The reply carries no data.
    Acknowledge,
    /// Each piece is sent at once, as a chunk of a structured reply.
    Chunks,
    /// The pieces are kept until all are in. The whole length was charged at the start.
    Gather(Vec<Part>),
    /// The read is too long to keep, so a first pass checks the pieces and drops them.
    Verify,
    /// The second pass, which has the connection to itself. Pieces are sent in order.
    Stream {
        next_offset: u64,
        early: Vec<Part>,
    },
    Extents(Extents),
}

pub struct Part {
    pub offset: u64,
    pub data: Buf,
}

pub struct Job {
    pub command: Command,
    pub plan: Plan,
    /// The pieces at the volume, and one more while there are others to issue.
    pub pending: u32,
    pub failure: Option<Failure>,
}

/// The answer to `BLOCK_STATUS`, built up one extent at a time.
pub struct Extents {
    /// Pairs of a length and flags.
    pub found: Vec<[u32; 2]>,
    rest: Span,
    limit: usize,
    queries: u32,
}

impl Extents {
    pub fn new(span: Span, just_one: bool) -> Self {
        Self { found: Vec::new(), rest: span, limit: if just_one { 1 } else { MAX_EXTENTS }, queries: 0 }
    }

    /// Adds what the volume said, and returns the range to ask about next.
    pub fn add(&mut self, len: u64, hole: bool) -> Option<Span> {
        let (len, flags) = (len.min(self.rest.len), if hole { allocation::HOLE_OF_ZEROS } else { 0 });
        let is_full = self.found.len() == self.limit;
        match self.found.last_mut() {
            Some([last_len, last_flags]) if *last_flags == flags => *last_len += len as u32,
            _ if is_full => return None,
            _ => self.found.push([len as u32, flags]),
        }
        self.rest = Span::new(self.rest.offset + len, self.rest.len - len);
        self.queries += 1;
        (self.rest.len != 0 && self.queries < MAX_STATUS_QUERIES).then_some(self.rest)
    }
}
