//! A member's root: a checkpoint of its map, and of what it knows about the whole volume.

use alloc::vec::Vec;

use cairn_block::{BLOCK, Span};
use cairn_kernels::crc32c;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::page::{Pointer, TOP_POINTERS};
use super::{MAX_SPARE_SLOTS, ROOT_BYTES, Seq, Slot, VERSION};
use crate::MemberId;
use crate::history::{Epoch, History, MAX_EPOCHS, Roster};

const MAGIC: [u8; 8] = *b"CairnRt\n";
pub const MAX_LOST_RANGES: usize = 256;
/// Counters beyond this cannot have come from real use, and refusing them rules out overflow.
const MAX_COUNT: u64 = 1 << 62;

const ADDED: u32 = 1 << 0;
const UNSETTLED: u32 = 1 << 1;
const CATCHING_UP: u32 = 1 << 2;
const SCRUBBING: u32 = 1 << 3;

/// The member is right for the rows before `cursor`, and for later ones unchanged since `base`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CatchUp {
    pub base: Seq,
    pub cursor: u32,
}

/// The rows before `cursor` have been restriped by the growth that began in `generation`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GrowthMark {
    pub generation: u64,
    pub cursor: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScrubMark {
    pub group: u16,
    pub row: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    pub volume: [u8; 16],
    pub member: MemberId,
    /// Of the roots on one member, the highest counts.
    pub counter: u64,
    /// The map holds every transaction up to this one.
    pub checkpoint: Seq,
    pub history: History,
    /// Made to add empty space, and not yet part of any epoch.
    pub added: bool,
    /// A replay has begun that members which were absent may never learn of.
    pub unsettled: bool,
    /// The width of the group as this member's rows are laid out, not counting a growth under way.
    pub columns: u8,
    pub catch_up: Option<CatchUp>,
    pub growth: GrowthMark,
    pub scrub: Option<ScrubMark>,
    pub top: [Pointer; TOP_POINTERS],
    pub spare: Vec<Slot>,
    pub lost: Vec<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RootError {
    /// Torn, damaged, or not this member's.
    Invalid,
    Newer(u32),
}

/// The same in every version, so that a newer root is told from a damaged one.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Frame {
    magic: [u8; 8],
    /// Of the bytes from `length` on.
    checksum: U32,
    length: U32,
    version: U32,
    flags: U32,
    volume: [u8; 16],
    member: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Body {
    counter: U64,
    checkpoint: U64,
    catch_up_base: U64,
    growth_generation: U64,
    catch_up_cursor: U32,
    growth_cursor: U32,
    scrub_row: U32,
    scrub_group: U16,
    spare_count: U16,
    lost_count: U16,
    epoch_count: u8,
    effective_epoch: u8,
    columns: u8,
    reserved: [u8; 27],
    top: [Pointer; TOP_POINTERS],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawEpoch {
    id: U64,
    number: U64,
    after: U64,
    generation: U64,
    written: U64,
    members: [u8; 32],
}

const CHECKED_FROM: usize = 12;
const _: () =
    assert!(size_of::<Frame>() == 48 && size_of::<Body>() == 80 + 41 * 16 && size_of::<RawEpoch>() == 72);
const _: () = assert!(
    48 + size_of::<Body>() + MAX_EPOCHS * 72 + MAX_SPARE_SLOTS as usize * 4 + MAX_LOST_RANGES * 16
        <= ROOT_BYTES
);

impl Root {
    /// A whole number of blocks.
    pub fn encode(&self) -> Vec<u8> {
        let flags = [
            (self.added, ADDED),
            (self.unsettled, UNSETTLED),
            (self.catch_up.is_some(), CATCHING_UP),
            (self.scrub.is_some(), SCRUBBING),
        ];
        let catch_up = self.catch_up.unwrap_or(CatchUp { base: Seq::NEVER, cursor: 0 });
        let scrub = self.scrub.unwrap_or_default();
        let body = Body {
            counter: self.counter.into(),
            checkpoint: self.checkpoint.0.into(),
            catch_up_base: catch_up.base.0.into(),
            growth_generation: self.growth.generation.into(),
            catch_up_cursor: catch_up.cursor.into(),
            growth_cursor: self.growth.cursor.into(),
            scrub_row: scrub.row.into(),
            scrub_group: scrub.group.into(),
            spare_count: (self.spare.len() as u16).into(),
            lost_count: (self.lost.len() as u16).into(),
            epoch_count: self.history.epochs.len() as u8,
            effective_epoch: self.history.effective as u8,
            columns: self.columns,
            reserved: [0; 27],
            top: self.top,
        };
        let mut bytes = alloc::vec![0; size_of::<Frame>()];
        bytes.extend(body.as_bytes());
        for epoch in &self.history.epochs {
            let [id, number, after, generation, written] =
                [epoch.id, epoch.number, epoch.after.0, epoch.generation, epoch.written.into()].map(U64::new);
            bytes.extend(
                RawEpoch { id, number, after, generation, written, members: epoch.members.0 }.as_bytes(),
            );
        }
        bytes.extend(self.spare.iter().flat_map(|slot| slot.0.to_le_bytes()));
        bytes.extend(self.lost.iter().flat_map(|span| [span.offset, span.len]).flat_map(u64::to_le_bytes));
        let frame = Frame {
            magic: MAGIC,
            checksum: 0.into(),
            length: (bytes.len() as u32).into(),
            version: VERSION.into(),
            flags: flags.iter().filter(|(set, _)| *set).map(|(_, flag)| flag).sum::<u32>().into(),
            volume: self.volume,
            member: self.member.0.into(),
        };
        bytes[..size_of::<Frame>()].copy_from_slice(frame.as_bytes());
        let checksum = crc32c(&bytes[CHECKED_FROM..]);
        bytes[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        bytes
    }

    pub fn decode(bytes: &[u8], volume: &[u8; 16], member: MemberId) -> Result<Self, RootError> {
        let (frame, _) = Frame::ref_from_prefix(bytes).map_err(|_| RootError::Invalid)?;
        let length = frame.length.get() as usize;
        let rest = bytes.get(size_of::<Frame>()..length).ok_or(RootError::Invalid)?;
        let ours = frame.magic == MAGIC && frame.volume == *volume && frame.member.get() == member.0;
        if !ours || crc32c(&bytes[CHECKED_FROM..length]) != frame.checksum.get() {
            return Err(RootError::Invalid);
        }
        if frame.version.get() > VERSION {
            return Err(RootError::Newer(frame.version.get()));
        }
        Self::decode_body(frame, rest).ok_or(RootError::Invalid)
    }

    fn decode_body(frame: &Frame, bytes: &[u8]) -> Option<Self> {
        let (body, rest) = Body::ref_from_prefix(bytes).ok()?;
        let (epochs, rest) = <[RawEpoch]>::ref_from_prefix_with_elems(rest, body.epoch_count.into()).ok()?;
        let (spare, rest) = <[U32]>::ref_from_prefix_with_elems(rest, body.spare_count.get().into()).ok()?;
        let (lost, _) = <[[U64; 2]]>::ref_from_prefix_with_elems(rest, body.lost_count.get().into()).ok()?;
        let mut counts = epochs
            .iter()
            .flat_map(|epoch| [epoch.number, epoch.after])
            .chain([body.counter, body.checkpoint]);
        let sized = body.effective_epoch < body.epoch_count
            && epochs.len() <= MAX_EPOCHS
            && lost.len() <= MAX_LOST_RANGES;
        if !sized || counts.any(|count| count.get() > MAX_COUNT) {
            return None;
        }
        let flag = |flag: u32| frame.flags.get() & flag != 0;
        let epochs = epochs.iter().map(|raw| Epoch {
            id: raw.id.get(),
            number: raw.number.get(),
            after: Seq(raw.after.get()),
            generation: raw.generation.get(),
            written: raw.written.get() & 1 != 0,
            members: Roster(raw.members),
        });
        let catch_up = CatchUp { base: Seq(body.catch_up_base.get()), cursor: body.catch_up_cursor.get() };
        Some(Self {
            volume: frame.volume,
            member: MemberId(frame.member.get()),
            counter: body.counter.get(),
            checkpoint: Seq(body.checkpoint.get()),
            history: History { epochs: epochs.collect(), effective: body.effective_epoch.into() },
            added: flag(ADDED),
            unsettled: flag(UNSETTLED),
            columns: body.columns,
            catch_up: flag(CATCHING_UP).then_some(catch_up),
            growth: GrowthMark { generation: body.growth_generation.get(), cursor: body.growth_cursor.get() },
            scrub: flag(SCRUBBING)
                .then_some(ScrubMark { group: body.scrub_group.get(), row: body.scrub_row.get() }),
            top: body.top,
            spare: spare.iter().map(|slot| Slot(slot.get())).collect(),
            lost: lost.iter().map(|[offset, len]| Span::new(offset.get(), len.get())).collect(),
        })
    }
}
