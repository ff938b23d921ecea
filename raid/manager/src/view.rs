//! What the manager reports, as plain data. Serial numbers and models are as the disks gave them.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use cairn_block::{DiskHealth, DiskInfo, Span};
use cairn_engine::IoStats;
use cairn_native::{Job, MemberErrors};

use crate::{ExportSpec, VolumeId};

/// Declares an enum whose values each have one word, which `Display` prints.
macro_rules! worded {
    ($(#[$doc:meta])* $name:ident { $($(#[$each:meta])* $value:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $($(#[$each])* $value,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$value,)*];

            pub const fn word(self) -> &'static str {
                match self { $(Self::$value => $word,)* }
            }

            /// In any letter case.
            pub fn from_word(word: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|value| value.word().eq_ignore_ascii_case(word))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(self.word())
            }
        }
    };
}

worded! {
    /// The shorthands of `volume create`.
    Level {
        Concat = "concat",
        Raid0 = "raid0",
        Raid1 = "raid1",
        Raid4 = "raid4",
        Raid5 = "raid5",
        Raid6 = "raid6",
        Raid10 = "raid10",
        Raid50 = "raid50",
        Raid60 = "raid60",
    }
}

worded! {
    /// How a plex arranges its subdisks.
    Organisation {
        Concat = "concat",
        Striped = "striped",
        Raid4 = "raid4",
        Raid5 = "raid5",
        Raid6 = "raid6",
        Raid50 = "raid50",
        Raid60 = "raid60",
    }
}

worded! {
    ProtocolKind {
        Nbd = "nbd",
        Aoe = "aoe",
        Iscsi = "iscsi",
    }
}

worded! {
    DiskState {
        /// Still being read.
        Scanning = "scanning",
        /// Nothing recognisable is on it.
        Blank = "blank",
        /// A Cairn drive with no subdisks.
        Free = "free",
        /// A Cairn drive with subdisks.
        Online = "online",
        Spare = "spare",
        /// Put out on command, or after an error.
        Failed = "failed",
        /// A drive that some volume needs, and that no disk here holds.
        Missing = "missing",
        /// A copy of a drive that is also here, or another version of a volume that is.
        Clone = "clone",
        /// Holds another system's data.
        Foreign = "foreign",
        /// In use by an active foreign set, or as a key disk.
        Claimed = "claimed",
        /// Holds Cairn's boot image.
        Boot = "boot",
        /// Labelled by a newer Cairn.
        Newer = "newer",
        /// Could not be read, or has no intact label left.
        Unreadable = "unreadable",
    }
}

worded! {
    VolumeState {
        Online = "online",
        Degraded = "degraded",
        Rebuilding = "rebuilding",
        Locked = "locked",
        Conflict = "conflict",
        Offline = "offline",
    }
}

worded! {
    /// The state of a plex or a subdisk.
    PartState {
        Online = "online",
        /// A plex that holds all its data, with less redundancy than it should.
        Degraded = "degraded",
        Rebuilding = "rebuilding",
        Stale = "stale",
        Failed = "failed",
        Missing = "missing",
        /// Present, in a volume that is stopped.
        Stopped = "stopped",
    }
}

worded! {
    Severity {
        Info = "info",
        Warning = "warning",
        Error = "error",
    }
}

/// An event, or a problem that lasts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub severity: Severity,
    pub text: String,
}

#[derive(Clone, Debug)]
pub struct DiskView {
    /// The short name. A missing drive has its drive name here.
    pub name: String,
    pub drive: Option<String>,
    pub state: DiskState,
    /// For a missing drive, only the serial number, the size and `remote` are known.
    pub info: DiskInfo,
    /// Where each working path to it is attached.
    pub paths: Vec<String>,
    /// What is on it, in words, or empty.
    pub contents: String,
    pub free_bytes: u64,
    pub volumes: Vec<String>,
    pub health: DiskHealth,
    pub stats: IoStats,
    /// What its volumes have counted against it since boot.
    pub errors: MemberErrors,
}

#[derive(Clone, Debug)]
pub struct VolumeView {
    pub name: String,
    pub id: VolumeId,
    /// `native`, or what its publisher calls it.
    pub kind: &'static str,
    /// `raid5`, `raid1`, `mirror` (of unlike plexes) and so on.
    pub level: String,
    pub size_bytes: u64,
    pub state: VolumeState,
    /// Why it is offline or in conflict, and what to do. Otherwise empty.
    pub detail: String,
    pub stopped: bool,
    pub read_only: bool,
    pub checksums: bool,
    pub encrypted: bool,
    pub plexes: Vec<PlexView>,
    /// In a conflict, the drives on each side.
    pub sides: Vec<Vec<String>>,
    pub job: Option<Job>,
    /// Counts of blocks.
    pub repaired: u64,
    pub unrecoverable: u64,
    pub lost: Vec<Span>,
    /// 0 if it is never scrubbed on a schedule.
    pub scrub_every_days: u16,
    /// When the last scrub began, in seconds since 1970.
    pub scrubbed_at: Option<u64>,
    pub stats: IoStats,
}

#[derive(Clone, Debug)]
pub struct PlexView {
    pub name: String,
    pub organisation: Organisation,
    /// `None` for a concatenated plex.
    pub strip_bytes: Option<u32>,
    pub size_bytes: u64,
    pub state: PartState,
    pub subdisks: Vec<SubdiskView>,
}

#[derive(Clone, Debug)]
pub struct SubdiskView {
    /// A replacement has the name of the subdisk that it will take over from.
    pub name: String,
    pub drive: String,
    /// The short name of the disk, if it is here.
    pub disk: Option<String>,
    pub serial: String,
    /// Of data; the log and the map come on top.
    pub size_bytes: u64,
    /// Where it lies on the drive.
    pub extents: Vec<Span>,
    pub state: PartState,
    pub is_replacement: bool,
    pub errors: MemberErrors,
}

#[derive(Clone, Debug)]
pub struct ExportView {
    /// The volume's.
    pub name: String,
    pub spec: ExportSpec,
    /// Why it is not being offered just now.
    pub held_back: Option<String>,
}
