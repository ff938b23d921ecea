//! Why a command was refused, and what to do about it.

use alloc::boxed::Box;
use alloc::string::String;
use core::fmt;

use cairn_block::IoError;
use cairn_native::LayoutError;

use crate::{MAX_NAME_BYTES, ProtocolKind};

pub type Result<T> = core::result::Result<T, Error>;

/// A number of bytes in binary units. It has two decimals, since a refusal may compare close sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 7] = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.max(1).ilog2() / 10;
        let (unit, hundredths) = (UNITS[power as usize], (u128::from(self.0) * 100) >> (10 * power));
        match (hundredths / 100, hundredths % 100) {
            (whole, 0) => write!(out, "{whole} {unit}"),
            (whole, part) => write!(out, "{whole}.{part:02} {unit}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there is no disk {0:?}; `disk list` shows them")]
    NoSuchDisk(String),
    #[error("{name:?} could mean {first} or {second}; use one of those names")]
    AmbiguousDisk { name: String, first: String, second: String },
    #[error("drive {0} is missing; reconnect it and run `disk rescan`, or use `volume replace`")]
    MissingDrive(String),
    #[error("disk {0} is named twice; each member needs a disk of its own")]
    RepeatedDisk(String),
    #[error("disk {disk} holds {contents}; if that is no longer needed, run `disk erase {disk}`")]
    DiskHoldsData { disk: String, contents: String },
    #[error("disk {disk} is full: it holds Cairn volume {volumes}; delete that or choose another disk")]
    DiskFull { disk: String, volumes: String },
    #[error("disk {disk} is too small: {} are needed and {} are free; choose a larger disk", Size(*needed), Size(*free))]
    DiskTooSmall { disk: String, needed: u64, free: u64 },
    /// `problem` completes a sentence that begins with the disk.
    #[error("disk {disk} {problem}")]
    Disk { disk: String, problem: String },
    #[error("disk {disk} could not be written: {error}; check it or choose another")]
    DiskIo { disk: String, error: IoError },
    #[error("there is no volume {0:?}; `volume list` shows them")]
    NoSuchVolume(String),
    #[error(
        "{0:?} is not a valid name: use 1 to {MAX_NAME_BYTES} letters, digits, '.', '_' or '-', starting with a \
         letter or digit"
    )]
    BadName(String),
    #[error("the name {0} is already taken; choose another")]
    NameTaken(String),
    /// `problem` completes a sentence that begins with the volume.
    #[error("volume {volume} {problem}")]
    Volume { volume: String, problem: String },
    #[error("volume {volume} would lose data without {part}; use `volume replace` to move the data first")]
    Needed { volume: String, part: String },
    #[error("all the redundancy of some of volume {volume} would be on drive {drive}; use separate drives")]
    OneDrive { volume: String, drive: String },
    #[error("{} were asked for, but only {} fit on those disks; ask for less", Size(*asked), Size(*most))]
    TooLarge { asked: u64, most: u64 },
    #[error(transparent)]
    Layout(#[from] LayoutError),
    #[error("{name} is already exported over {protocol}; to change that, run `export remove` first")]
    AlreadyExported { name: String, protocol: ProtocolKind },
    #[error("{name} is not exported over {protocol}; `export list` shows what is")]
    NotExported { name: String, protocol: ProtocolKind },
    #[error("AoE address {shelf}.{slot} is taken by {by}; choose another")]
    AoeAddressTaken { shelf: u16, slot: u8, by: String },
    #[error("the limit is {limit} {what}")]
    Limit { what: &'static str, limit: usize },
    #[error("the label of disk {0} has no room for this; remove volumes, exports or settings")]
    LabelFull(String),
    #[error("no drive could record the change; check the disks with `status`")]
    NotSaved,
    #[error("the appliance is shutting down")]
    ShuttingDown,
    #[error("line {line}: {cause}")]
    Line { line: usize, cause: Box<Error> },
    #[error(transparent)]
    Key(#[from] cairn_crypt::KeyError),
    #[error("{0}")]
    Other(String),
}

impl Error {
    pub(crate) fn disk(disk: &str, problem: impl Into<String>) -> Self {
        Self::Disk { disk: disk.into(), problem: problem.into() }
    }

    pub(crate) fn at_line(self, line: usize) -> Self {
        match self {
            Self::Line { .. } => self,
            cause => Self::Line { line, cause: Box::new(cause) },
        }
    }
}

pub(crate) fn within(count: usize, limit: usize, what: &'static str) -> Result<()> {
    if count <= limit { Ok(()) } else { Err(Error::Limit { what, limit }) }
}
