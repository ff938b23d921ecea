//! Records: the pieces of the configuration, each with a version of its own.

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::net::Ipv4Addr;

use cairn_block::{Allow, Chap, Mac, Protocol, Span};
use cairn_native::{Group, Growth, Layout, Level, Member, MemberId, Plex};

use super::wire::{Wire, wire_enum, wire_struct};
use crate::names::check_spelling;
use crate::shape::{Extent, Role, Shape, Subdisk};
use crate::{ExportSpec, ProtocolKind, VolumeId};

/// Far beyond any clock, and far below where counting on from it could overflow.
pub const MAX_COUNT: u64 = 1 << 62;

/// Random.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DriveId(pub u64);

/// Random. It names the appliance that first labelled a drive, whose settings the drive carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SiteId(pub u64);

/// The version of a record. All the records of one change have the same one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// Milliseconds since 1970, but always more than any that had been seen.
    pub time: u64,
    pub nonce: u64,
}

/// Whose drives carry an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keeper {
    Volume(VolumeId),
    Site(SiteId),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Drive(DriveId),
    Volume(VolumeId),
    Shape(VolumeId),
    Attachment(VolumeId, String),
    Export(Keeper, VolumeId, ProtocolKind),
    /// A note that the volume exists, so that it is missed even if all its drives are.
    Roster(SiteId, VolumeId),
    Setting(SiteId, String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// A tombstone, which keeps older versions from coming back.
    Deleted,
    Drive(DriveRecord),
    Volume(VolumeRecord),
    Shape(Rc<Shape>),
    Bytes(Vec<u8>),
    Export(Rc<ExportSpec>),
    /// `local` if any of its drives is, which is when the boot waits for it.
    Roster {
        name: String,
        size_bytes: u64,
        local: bool,
    },
    Text(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DriveRecord {
    pub name: String,
    /// The administrator chose the name.
    pub named: bool,
    pub spare: bool,
    /// Put out on command.
    pub failed: bool,
    /// These describe the disk that last held the drive.
    pub remote: bool,
    pub serial: String,
    pub size_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VolumeRecord {
    /// For a companion, its tag.
    pub name: String,
    /// Set for a companion: a hidden volume that starts, stops and is deleted with its parent.
    pub parent: Option<VolumeId>,
    pub stopped: bool,
    /// The time of the stamp that made it.
    pub created: u64,
    pub scrub_every_days: u16,
    /// In seconds since 1970.
    pub scrubbed_at: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub key: Key,
    pub stamp: Stamp,
    pub value: Value,
}

impl Key {
    /// The volume whose drives carry the record.
    pub fn volume(&self) -> Option<VolumeId> {
        match *self {
            Self::Volume(id) | Self::Shape(id) | Self::Attachment(id, _) => Some(id),
            Self::Export(Keeper::Volume(id), ..) => Some(id),
            _ => None,
        }
    }

    /// The appliance whose drives carry the record.
    pub fn site(&self) -> Option<SiteId> {
        match *self {
            Self::Export(Keeper::Site(site), ..) | Self::Roster(site, _) | Self::Setting(site, _) => {
                Some(site)
            }
            _ => None,
        }
    }
}

impl Record {
    /// Of two records with one key, the one with the higher rank wins. A shape's generation comes
    /// first, because members that have seen a generation cannot run with an earlier one.
    pub fn rank(&self) -> (u64, Stamp) {
        (self.shape().map_or(0, |shape| shape.layout.generation), self.stamp)
    }

    pub fn shape(&self) -> Option<&Rc<Shape>> {
        if let Value::Shape(shape) = &self.value { Some(shape) } else { None }
    }

    pub fn is_deleted(&self) -> bool {
        matches!(self.value, Value::Deleted)
    }

    pub fn is_sound(&self) -> bool {
        let fits = match (&self.key, &self.value) {
            (Key::Drive(_) | Key::Shape(_), Value::Deleted) => false,
            (_, Value::Deleted)
            | (Key::Attachment(..), Value::Bytes(_))
            | (Key::Setting(..), Value::Text(_)) => true,
            (Key::Drive(_), Value::Drive(DriveRecord { name, .. }))
            | (Key::Volume(_), Value::Volume(VolumeRecord { name, .. }))
            | (Key::Roster(..), Value::Roster { name, .. }) => check_spelling(name).is_ok(),
            (Key::Shape(id), Value::Shape(shape)) => shape.layout.id == *id && shape.check().is_ok(),
            (Key::Export(.., kind), Value::Export(spec)) => spec.kind() == *kind && spec.check().is_ok(),
            _ => false,
        };
        fits && self.stamp.time < MAX_COUNT
    }
}

/// A record has its length in front, so that a later version can add fields at its end.
impl Wire for Record {
    fn put(&self, out: &mut Vec<u8>) {
        let start = out.len();
        0u32.put(out);
        self.key.put(out);
        self.stamp.put(out);
        self.value.put(out);
        let len = (out.len() - start - size_of::<u32>()) as u32;
        out[start..][..size_of::<u32>()].copy_from_slice(&len.to_le_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let len = u32::take(input)? as usize;
        let input = &mut input.split_off(..len)?;
        Some(Self { key: Wire::take(input)?, stamp: Wire::take(input)?, value: Wire::take(input)? })
            .filter(Self::is_sound)
    }
}

/// A shape ends its record, which may end before the ancestors.
impl Wire for Shape {
    fn put(&self, out: &mut Vec<u8>) {
        self.layout.put(out);
        self.plex_names.put(out);
        self.subdisks.put(out);
        self.ancestors.put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            layout: Wire::take(input)?,
            plex_names: Wire::take(input)?,
            subdisks: Wire::take(input)?,
            ancestors: if input.is_empty() { Vec::new() } else { Wire::take(input)? },
        })
    }
}

impl Wire for Ipv4Addr {
    fn put(&self, out: &mut Vec<u8>) {
        self.octets().put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        <[u8; 4]>::take(input).map(Self::from)
    }
}

wire_struct!(DriveId { 0 });
wire_struct!(SiteId { 0 });
wire_struct!(Stamp { time, nonce });
wire_enum!(Keeper { 0 => Volume { 0: id }, 1 => Site { 0: site }, });
wire_enum!(ProtocolKind { 0 => Nbd {}, 1 => Aoe {}, 2 => Iscsi {}, });
wire_enum!(Key {
    1 => Drive { 0: id },
    2 => Volume { 0: id },
    3 => Shape { 0: id },
    4 => Attachment { 0: id, 1: tag },
    5 => Export { 0: keeper, 1: id, 2: kind },
    6 => Roster { 0: site, 1: id },
    7 => Setting { 0: site, 1: name },
});
wire_enum!(Value {
    0 => Deleted {},
    1 => Drive { 0: drive },
    2 => Volume { 0: volume },
    3 => Shape { 0: shape },
    4 => Bytes { 0: bytes },
    5 => Export { 0: export },
    6 => Roster { name: name, size_bytes: size_bytes, local: local },
    7 => Text { 0: text },
});
wire_struct!(DriveRecord { name, named, spare, failed, remote, serial, size_bytes });
wire_struct!(VolumeRecord { name, parent, stopped, created, scrub_every_days, scrubbed_at });

wire_struct!(Layout { id, generation, size_bytes, checksums, log_bytes, plexes });
wire_struct!(Plex { stripe_bytes, groups });
wire_struct!(Group { level, strip_bytes, rows, columns, growth });
wire_enum!(Level { 0 => Raid0 {}, 4 => Raid4 {}, 5 => Raid5 {}, 6 => Raid6 {}, });
wire_struct!(Growth { from_columns, generation });
wire_struct!(Member { id, index, spare_slots });
wire_struct!(MemberId { 0 });
wire_struct!(Subdisk { member, drive, role, name, extents });
wire_enum!(Role { 0 => Regular {}, 1 => Spare {}, 2 => Retired {}, });
wire_struct!(Extent { span, granted });
wire_struct!(Span { offset, len });

wire_struct!(ExportSpec { protocol, read_only, sync, allow });
wire_enum!(Protocol {
    0 => Nbd {},
    1 => Aoe { shelf: shelf, slot: slot, max_sectors: max_sectors, config: config },
    2 => Iscsi { chap: chap, mutual_chap: mutual_chap, initiators: initiators },
});
wire_struct!(Chap { user, secret });
wire_enum!(Allow { 0 => Prefix { address: address, bits: bits }, 1 => Mac { 0: mac }, });
wire_struct!(Mac { 0 });
