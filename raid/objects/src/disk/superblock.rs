//! The block that a commit writes last.

use alloc::boxed::Box;

use cairn_block::BLOCK;
use cairn_kernels::crc32c;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Device;
use super::device::Block;
use super::space::{Pointer, TOP_POINTERS};
use crate::Error;

const MAGIC: [u8; 8] = *b"CairnObj";
const VERSION: u32 = 1;

/// All that an operation changes outside the pages and the counts.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Roots {
    pub groups: U64,
    /// Groups that nobody else can see yet. Opening the store buries them.
    pub drafts: U64,
    pub buried: U64,
    /// The last number used, for a record's serial or for a burial.
    pub sequence: U64,
    pub used_blocks: U64,
    /// No commit has used a block at or beyond this one.
    pub frontier: U64,
    /// 1 from a scrubbing deletion until the media has been zeroed.
    pub scrub_owed: U64,
    /// Drafts up to this number may hold what such a deletion removed, and owe a scrub when they go.
    pub scrub_after: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Superblock {
    magic: [u8; 8],
    /// Of all that follows.
    crc: U32,
    version: U32,
    pub id: [u8; 16],
    pub generation: U64,
    pub roots: Roots,
    reserved: [u8; 408],
    pub counts: [Pointer; TOP_POINTERS],
}
const _: () = assert!(size_of::<Superblock>() == BLOCK);

impl Superblock {
    pub fn new(id: [u8; 16]) -> Box<Self> {
        Box::new(Self { magic: MAGIC, version: VERSION.into(), id, ..Self::new_zeroed() })
    }

    fn checksum(&self) -> u32 {
        crc32c(&self.as_bytes()[12..])
    }

    fn decode(block: u64, bytes: &Block) -> Result<Box<Self>, Error> {
        let found: Box<Self> = Box::new(zerocopy::transmute!(*bytes));
        match found.version.get() {
            _ if found.magic != MAGIC => Err(Error::NotAStore),
            _ if found.crc.get() != found.checksum() => Err(Error::Damaged(block)),
            VERSION => Ok(found),
            version => Err(Error::NewerFormat(version)),
        }
    }

    /// One copy after the other, so that at most one is ever torn. Both are durable before the commit
    /// counts, so that the loss of either cannot bring back a state whose blocks have been reused.
    pub async fn write(&mut self, device: &Device) -> Result<(), Error> {
        self.crc = self.checksum().into();
        self.write_copy(device, 0).await?;
        self.write_copy(device, 1).await
    }

    async fn write_copy(&self, device: &Device, block: u64) -> Result<(), Error> {
        device.write(&[block], |_, bytes| bytes.copy_from_slice(self.as_bytes())).await?;
        device.node.flush().await?;
        Ok(())
    }

    /// Finds the last commit, and makes sure that it is durable and in both copies.
    pub async fn read(device: &Device) -> Result<Box<Self>, Error> {
        let copy = async |block| Self::decode(block, &*device.read(block).await?);
        let (newest, behind) = match (copy(0).await, copy(1).await) {
            (Err(error @ Error::NewerFormat(_)), _) | (_, Err(error @ Error::NewerFormat(_))) => {
                return Err(error);
            }
            // A copy that is merely out of reach may be the newer one.
            (Err(Error::Io(error)), _) | (_, Err(Error::Io(error))) if !is_damage(error) => {
                return Err(error.into());
            }
            (Ok(first), Ok(second)) if first.as_bytes() == second.as_bytes() => (first, None),
            (Ok(first), Ok(second)) if first.id == second.id && first.generation < second.generation => {
                (second, Some(0))
            }
            (Ok(first), _) => (first, Some(1)),
            (Err(_), Ok(second)) => (second, Some(0)),
            (Err(error), Err(_)) => return Err(error),
        };
        device.node.flush().await?;
        if let Some(block) = behind {
            newest.write_copy(device, block).await?;
        }
        Ok(newest)
    }
}

pub fn is_damage(error: cairn_block::IoError) -> bool {
    matches!(error, cairn_block::IoError::Corrupt | cairn_block::IoError::Media)
}
