//! A log record: one transaction, whole, for all members. It is a header, the payload blocks, and
//! the header again.

use alloc::vec::Vec;

use cairn_block::BLOCK;
use cairn_kernels::crc32c;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::root::GrowthMark;
use super::{Mask, ROW_BLOCKS, Seq, Slot, positions};

const MAGIC: [u8; 8] = *b"CairnLg\n";
const CHECKED_FROM: usize = 12;
pub const MAX_HEADER_BYTES: usize = 64 << 10;
const MAX_RECORD_BYTES: usize = 2 << 20;
/// Between two checkpoints. These bound the time and the memory that a recovery takes.
pub const MAX_RECORDS: usize = 2048;
pub const MAX_OPS: usize = 32 << 10;

/// The longest record, in blocks, that a log of this size takes.
pub fn max_record_blocks(log_bytes: u32) -> usize {
    (log_bytes as usize / 2).min(MAX_RECORD_BYTES) / BLOCK
}

/// A change to one row of one member. It says what the row becomes, so it can be applied twice.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Op {
    /// The member's index.
    pub member: u8,
    pub row: u32,
    /// Where the row is afterwards.
    pub slot: Slot,
    /// Where it was. If that differs, it takes the place of `slot` among the spare slots.
    pub old_slot: Slot,
    /// The blocks that change. Those in neither `stored` nor `lost` become zeros.
    pub touched: Mask,
    pub stored: Mask,
    pub lost: Mask,
    /// The stored blocks are in the payload. Otherwise they were durable in `slot` before the record.
    pub logged: bool,
    /// By position in the row, for the stored blocks.
    pub checksums: [u32; ROW_BLOCKS],
    pub payload: [u16; ROW_BLOCKS],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub epoch: u64,
    pub seq: Seq,
    /// In blocks from the start of the log.
    pub position: usize,
    pub header_blocks: usize,
    pub payload_blocks: usize,
    /// How far the growth has come once this record is applied.
    pub growth: GrowthMark,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 8],
    /// Of the bytes from `length` on.
    checksum: U32,
    length: U32,
    epoch: U64,
    seq: U64,
    position: U32,
    payload_blocks: U32,
    growth_generation: U64,
    growth_cursor: U32,
    reserved: [u8; 12],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawOp {
    member: u8,
    logged: u8,
    touched: U16,
    stored: U16,
    lost: U16,
    row: U32,
    slot: U32,
    old_slot: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawBlock {
    checksum: U32,
    payload: U16,
}

pub const HEADER_BYTES: usize = size_of::<RawHeader>();
const _: () = assert!(HEADER_BYTES == 64 && size_of::<RawOp>() == 20 && size_of::<RawBlock>() == 6);

/// The room in a header for an op that stores this many blocks.
pub const fn op_bytes(stored_blocks: usize) -> usize {
    size_of::<RawOp>() + stored_blocks * size_of::<RawBlock>()
}

impl Header {
    pub fn blocks(&self) -> usize {
        2 * self.header_blocks + self.payload_blocks
    }

    /// Fills `out`, which is `header_blocks` long.
    pub fn encode<'a>(&self, ops: impl Iterator<Item = &'a Op>, out: &mut [u8]) {
        let mut length = HEADER_BYTES;
        let mut put = |bytes: &[u8]| {
            out[length..length + bytes.len()].copy_from_slice(bytes);
            length += bytes.len();
        };
        for op in ops {
            let [touched, stored, lost] = [op.touched, op.stored, op.lost].map(U16::new);
            let [row, slot, old_slot] = [op.row, op.slot.0, op.old_slot.0].map(U32::new);
            put(RawOp {
                member: op.member,
                logged: op.logged.into(),
                touched,
                stored,
                lost,
                row,
                slot,
                old_slot,
            }
            .as_bytes());
            for at in positions(op.stored) {
                put(RawBlock { checksum: op.checksums[at].into(), payload: op.payload[at].into() }.as_bytes());
            }
        }
        let raw = RawHeader {
            magic: MAGIC,
            checksum: 0.into(),
            length: (length as u32).into(),
            epoch: self.epoch.into(),
            seq: self.seq.0.into(),
            position: (self.position as u32).into(),
            payload_blocks: (self.payload_blocks as u32).into(),
            growth_generation: self.growth.generation.into(),
            growth_cursor: self.growth.cursor.into(),
            reserved: [0; 12],
        };
        out[..HEADER_BYTES].copy_from_slice(raw.as_bytes());
        let checksum = crc32c(&out[CHECKED_FROM..length]);
        out[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        out[length..].fill(0);
    }

    /// What the first block of a header claims. Only [`decode`](Self::decode) checks it.
    pub fn peek(block: &[u8]) -> Option<Self> {
        let (raw, _) = RawHeader::ref_from_prefix(block).ok()?;
        let length = raw.length.get() as usize;
        (raw.magic == MAGIC && (HEADER_BYTES..=MAX_HEADER_BYTES).contains(&length)).then(|| Self {
            epoch: raw.epoch.get(),
            seq: Seq(raw.seq.get()),
            position: raw.position.get() as usize,
            header_blocks: length.div_ceil(BLOCK),
            payload_blocks: raw.payload_blocks.get() as usize,
            growth: GrowthMark { generation: raw.growth_generation.get(), cursor: raw.growth_cursor.get() },
        })
    }

    pub fn decode(bytes: &[u8]) -> Option<(Self, Vec<Op>)> {
        let (header, (raw, _)) = (Self::peek(bytes)?, RawHeader::ref_from_prefix(bytes).ok()?);
        let bytes = bytes.get(..raw.length.get() as usize)?;
        if crc32c(&bytes[CHECKED_FROM..]) != raw.checksum.get() {
            return None;
        }
        let (mut rest, mut ops) = (&bytes[HEADER_BYTES..], Vec::new());
        while !rest.is_empty() {
            let (raw, after) = RawOp::ref_from_prefix(rest).ok()?;
            let (blocks, after) =
                <[RawBlock]>::ref_from_prefix_with_elems(after, raw.stored.get().count_ones() as usize)
                    .ok()?;
            let mut op = Op {
                member: raw.member,
                row: raw.row.get(),
                slot: Slot(raw.slot.get()),
                old_slot: Slot(raw.old_slot.get()),
                touched: raw.touched.get(),
                stored: raw.stored.get(),
                lost: raw.lost.get(),
                logged: raw.logged != 0,
                ..Op::default()
            };
            for (at, block) in positions(op.stored).zip(blocks) {
                (op.checksums[at], op.payload[at]) = (block.checksum.get(), block.payload.get());
                if op.logged && usize::from(op.payload[at]) >= header.payload_blocks {
                    return None;
                }
            }
            ops.push(op);
            rest = after;
        }
        Some((header, ops))
    }
}
