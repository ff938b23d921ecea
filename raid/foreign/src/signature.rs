//! Something recognisable on a disk, and how to make it go away.

use alloc::vec::Vec;
use core::fmt;

use cairn_block::{IoError, Request, SECTOR, Span};
use cairn_engine::{Aligned, Node, Runtime};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// The image that Cairn itself boots from.
    BootImage,
    /// A disk that unlocks encrypted volumes of Cairn's.
    KeyDisk,
    RaidMember,
    Encrypted,
    PartitionTable,
    /// A volume manager's or a storage pool's own label.
    PoolMember,
    FileSystem,
    Swap,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// dmraid's name for a vendor format, and otherwise the usual short one: `md`, `gpt`, `xfs`.
    pub format: &'static str,
    pub class: Class,
    /// The partition that holds it, if not the whole disk.
    pub partition: Option<u32>,
    /// What erasing overwrites, backup copies included: whole 512-byte sectors of the whole disk.
    pub wipe: Vec<Span>,
}

impl Signature {
    /// Widens `spans` to whole sectors, and drops what lies beyond `size`.
    pub(crate) fn new(format: &'static str, class: Class, size: u64, spans: &[Span]) -> Self {
        let sector = SECTOR as u64;
        let wipe = spans.iter().filter_map(|span| {
            let start = span.offset / sector * sector;
            let end = span.end().min(size / sector * sector).div_ceil(sector) * sector;
            (start < end).then(|| Span::new(start, end - start))
        });
        Self { format, class, partition: None, wipe: wipe.collect() }
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let format = self.format;
        match self.class {
            Class::BootImage => write!(out, "Cairn's boot image"),
            Class::KeyDisk => write!(out, "a Cairn encryption key"),
            Class::RaidMember => write!(out, "{format} RAID metadata"),
            Class::Encrypted => write!(out, "{format} encryption header"),
            Class::PartitionTable => write!(out, "{format} partition table"),
            Class::PoolMember => write!(out, "{format} member"),
            Class::FileSystem => write!(out, "{format} file system"),
            Class::Swap => write!(out, "{format} area"),
        }?;
        self.partition.map_or(Ok(()), |number| write!(out, " in partition {number}"))
    }
}

/// Durably zeroes `signatures` on the disk where they were found, and nothing else.
pub async fn erase(
    runtime: &Runtime,
    disk: &Node,
    sector_bytes: u32,
    signatures: &[Signature],
) -> Result<(), IoError> {
    let disk = Aligned::over(runtime, disk.clone(), sector_bytes);
    // Tables go last: if the power fails meanwhile, what is left inside them can still be found.
    for tables in [false, true] {
        let now = signatures.iter().filter(|signature| (signature.class == Class::PartitionTable) == tables);
        for &span in now.flat_map(|signature| &signature.wipe) {
            disk.submit(Request::Zero { span, unmap: false, fua: false }).await?;
        }
        disk.flush().await?;
    }
    Ok(())
}
