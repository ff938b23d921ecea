//! The interface that each format implements, and the neutral terms into which it translates.
//!
//! A handler reads, describes and, if it can, amends its metadata, and says where that lies so it can
//! be erased. Grouping and checking are done for all formats alike, from the [`Record`]s.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::Span;

use crate::geometry::Geometry;
use crate::luks::Header;
use crate::view::View;
use crate::{Class, Refusal};

pub(crate) struct Handler {
    pub name: &'static str,
    pub class: Class,
    /// Controllers only know whole disks.
    pub in_partitions: bool,
    pub read: fn(&View) -> Option<Found>,
    /// For a format whose metadata Cairn keeps true while it writes.
    pub amend: Option<Amend>,
    /// How far a member's generation may be behind the newest without its data being so.
    pub generation_slack: u64,
}

/// Given one member's metadata and the newest of the set, the bytes to write to that member.
pub(crate) type Amend = fn(own: &Found, newest: &Found, change: &Change<'_>) -> Patch;

/// An offset, and whole sectors to write there.
pub(crate) type Patch = (u64, Vec<u8>);

impl Handler {
    pub const fn vendor(name: &'static str, read: fn(&View) -> Option<Found>) -> Self {
        Self { name, class: Class::RaidMember, in_partitions: false, read, amend: None, generation_slack: 0 }
    }
}

pub(crate) struct Change<'a> {
    /// The [`Record::id`] of the set.
    pub set: &'a str,
    pub generation: u64,
    pub dirty: bool,
    /// By slot.
    pub live: &'a [bool],
}

/// What one format has on one disk or partition.
#[derive(Default)]
pub(crate) struct Found {
    /// Where the metadata lies.
    pub wipe: Vec<Span>,
    /// One for each set in which the disk has a part.
    pub records: Vec<Record>,
    /// The metadata as read, for [`Amend`].
    pub block: Vec<u8>,
}

impl Found {
    pub fn one(place: Span, record: Record) -> Self {
        Self { wipe: [place].into(), records: [record].into(), block: Vec::new() }
    }

    /// The signature is there, but the rest cannot be believed.
    pub fn damaged(place: Span, what: &'static str) -> Self {
        Self::one(
            place,
            Record { name: "damaged".into(), geometry: Err(Refusal::Damaged(what)), ..Record::default() },
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Slot(usize),
    /// In good standing, in a part of the set that this metadata does not describe.
    Elsewhere,
    Spare,
    Rebuilding,
    Failed,
}

/// How a member finds its role.
#[derive(Clone, Copy)]
pub(crate) enum Seat {
    /// The format keeps no list of members.
    Own(Role),
    /// Under this key in the roster.
    Key(u128),
    /// Under the key that this function makes of the disk's serial number.
    Serial(fn(&str) -> u128),
}

/// What one member says about one set.
pub(crate) struct Record {
    /// The same on all members of a set. Empty for a member that belongs with no other.
    pub id: String,
    /// Follows the format's name in the name of the set.
    pub name: String,
    pub geometry: Result<Geometry, Refusal>,
    /// The level to list a set under, if `geometry` does not give it.
    pub level: Option<&'static str>,
    pub seat: Seat,
    pub roster: Vec<(u128, Role)>,
    /// Rises with each change to the metadata.
    pub generation: u64,
    /// This member's part of the volume.
    pub data: Span,
    /// Ranges of the disk that do not hold what they should, each with its member's key.
    pub bad_blocks: Vec<(u128, Span)>,
    /// Copies or parity may disagree with the data.
    pub unsynced: bool,
    /// Why writing would leave the metadata untrue.
    pub read_only: Option<&'static str>,
    /// The volume is encrypted under this header.
    pub lock: Option<Header>,
    /// The format's own fields, for display.
    pub fields: Vec<(&'static str, String)>,
}

impl Default for Record {
    fn default() -> Self {
        Self {
            id: String::new(),
            name: "spare".into(),
            geometry: Err(Refusal::NoVolume),
            level: None,
            seat: Seat::Own(Role::Spare),
            roster: Vec::new(),
            generation: 0,
            data: Span::default(),
            bad_blocks: Vec::new(),
            unsynced: false,
            read_only: None,
            lock: None,
            fields: Vec::new(),
        }
    }
}

impl Record {
    /// `None` for a key that the roster does not have.
    pub fn role_of(&self, key: u128) -> Option<Role> {
        self.roster.iter().find(|(listed, _)| *listed == key).map(|(_, role)| *role)
    }
}

/// dmraid spells the digits in a set's name as the letters a to j.
pub(crate) fn lettered(number: impl core::fmt::Display) -> String {
    let letter = |c: char| c.to_digit(10).map_or(c, |digit| char::from(b'a' + digit as u8));
    format!("{number}").chars().map(letter).collect()
}

pub(crate) fn unsupported<T>(what: impl core::fmt::Display) -> Result<T, Refusal> {
    Err(Refusal::Unsupported(format!("{what}")))
}

pub(crate) fn unknown_level<T>(code: u64) -> Result<T, Refusal> {
    unsupported(format_args!("RAID type {code:#x}"))
}
