//! Why the store refused.

use cairn_block::IoError;

use crate::{Address, Key};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] IoError),
    #[error("no space is left in the store; delete something, or grow its volume")]
    NoSpace,
    #[error("there is no {0}")]
    NotFound(Address),
    #[error("{0} already exists; choose another id")]
    Exists(Address),
    #[error("group {0} is not empty; delete its objects first, or ask for them to go with it")]
    NotEmpty(u64),
    #[error("that cannot be done to {0}")]
    WrongKind(Address),
    #[error("an object cannot be longer than 1 EiB")]
    TooLong,
    #[error("attribute {0} cannot be set; pages from 256 to 65534 are free for any use")]
    ReadOnlyAttribute(Key),
    #[error("attribute {0} must be a number of 8 bytes")]
    NotANumber(Key),
    #[error("the limit is 1024 attributes in 128 KiB, with at most 65535 bytes in each")]
    TooManyAttributes,
    #[error("the serial form is malformed: {0}")]
    Malformed(&'static str),
    #[error("the transfer was cut short")]
    Interrupted,
    #[error("the volume holds no object store")]
    NotAStore,
    #[error("a store needs a volume of at least 4 MiB")]
    TooSmall,
    #[error("the store was written by a newer Cairn, in format version {0}")]
    NewerFormat(u32),
    #[error("block {0} of the store is damaged")]
    Damaged(u64),
    #[error("the store is closed, because its volume stopped or failed")]
    Closed,
}

impl Error {
    /// Whether trying again would not help, because a block is unreadable or wrong.
    pub(crate) fn is_damage(self) -> bool {
        match self {
            Self::Io(error) => crate::disk::is_damage(error),
            _ => matches!(self, Self::Damaged(_)),
        }
    }
}

impl From<Error> for IoError {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(error) => error,
            Error::NoSpace => Self::NoSpace,
            Error::TooLong => Self::OutOfRange,
            Error::Damaged(_) => Self::Corrupt,
            _ => Self::Offline,
        }
    }
}
