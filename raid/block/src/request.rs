//! What can be asked of a volume, and of each discipline inside one.

use crate::Buf;

/// A range of bytes on a volume or a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub offset: u64,
    pub len: u64,
}

impl Span {
    pub const EVERYTHING: Self = Self::new(0, u64::MAX);

    pub const fn new(offset: u64, len: u64) -> Self {
        Self { offset, len }
    }

    pub const fn end(self) -> u64 {
        self.offset.saturating_add(self.len)
    }

    pub const fn overlaps(self, other: Self) -> bool {
        self.offset < other.end() && other.offset < self.end()
    }
}

/// Offsets and lengths are in bytes, and multiples of [`SECTOR`](crate::SECTOR).
#[derive(Clone, Debug)]
pub enum Request {
    /// Fills `buf`; the caller keeps a clone. After an error its contents mean nothing.
    Read { offset: u64, buf: Buf },
    /// Gives `buf` away: a cache may keep it after the answer, so the caller never changes it again.
    Write { offset: u64, buf: Buf, fua: bool },
    /// Makes durable every write, trim and zeroing that has been answered.
    Flush,
    /// The contents are no longer needed. On native volumes they then read as zeros.
    Trim { span: Span, fua: bool },
    /// The range must read as zeros. With `unmap` it may become a hole.
    Zero { span: Span, unmap: bool, fua: bool },
    /// Describes the front of the range with an [`Outcome::Extent`].
    Status { span: Span },
    /// Overwrites on the media every copy of what the range *used to* hold: trimmed blocks, old
    /// slots and log records. What it holds now is kept. Durable when answered.
    Purge { span: Span },
}

impl Request {
    /// `None` for a flush, which has no range.
    #[inline]
    pub fn span(&self) -> Option<Span> {
        match self {
            Self::Read { offset, buf } | Self::Write { offset, buf, .. } => {
                Some(Span::new(*offset, buf.len() as u64))
            }
            Self::Trim { span, .. }
            | Self::Zero { span, .. }
            | Self::Status { span }
            | Self::Purge { span } => Some(*span),
            Self::Flush => None,
        }
    }

    #[inline]
    pub fn modifies(&self) -> bool {
        !matches!(self, Self::Read { .. } | Self::Status { .. } | Self::Flush)
    }

    /// The same request for the `len` bytes that start `skip` bytes in, readdressed to `offset`.
    #[inline]
    pub fn part(&self, skip: u64, len: u64, offset: u64) -> Self {
        let (span, bytes) = (Span::new(offset, len), skip as usize..(skip + len) as usize);
        match *self {
            Self::Read { ref buf, .. } => Self::Read { offset, buf: buf.slice(bytes) },
            Self::Write { ref buf, fua, .. } => Self::Write { offset, buf: buf.slice(bytes), fua },
            Self::Flush => Self::Flush,
            Self::Trim { fua, .. } => Self::Trim { span, fua },
            Self::Zero { unmap, fua, .. } => Self::Zero { span, unmap, fua },
            Self::Status { .. } => Self::Status { span },
            Self::Purge { .. } => Self::Purge { span },
        }
    }

    /// Whether the request must be durable when it is answered.
    #[inline]
    pub fn fua(&self) -> bool {
        matches!(
            self,
            Self::Write { fua: true, .. } | Self::Trim { fua: true, .. } | Self::Zero { fua: true, .. }
        )
    }

    pub fn with_fua(mut self, durable: bool) -> Self {
        if let Self::Write { fua, .. } | Self::Trim { fua, .. } | Self::Zero { fua, .. } = &mut self {
            *fua = durable;
        }
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// The first `len` bytes (never 0, never more than asked) are alike. A hole reads as zeros.
    Extent {
        len: u64,
        hole: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IoError {
    #[error("the disk reported an error")]
    Media,
    #[error("the data is damaged and too little redundancy is left to rebuild it")]
    Corrupt,
    #[error("the disk is gone or does not answer")]
    Gone,
    #[error("the volume is offline")]
    Offline,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("the range is past the end, or not aligned to sectors")]
    OutOfRange,
    #[error("no space is left")]
    NoSpace,
}

pub type IoResult = Result<Outcome, IoError>;
