//! What Cairn recognises only in order not to overwrite it: file systems, swap and storage pools.

use alloc::vec::Vec;

use cairn_block::Span;

use crate::Class::{self, BootImage, Encrypted, FileSystem, KeyDisk, PartitionTable, PoolMember, Swap};
use crate::Signature;
use crate::view::View;

const KIB: u64 = 1 << 10;
const ISO_DESCRIPTOR: u64 = 32 * KIB;
const ISO_MAGIC: &[u8] = b"\x01CD001";
const ISO_VOLUME_ID: u64 = ISO_DESCRIPTOR + 40;
/// How the volume id of Cairn's own image starts.
const BOOT_VOLUME_ID: &[u8] = b"CAIRN";
const BCACHE_MAGIC: &[u8] = b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81";
const BCACHEFS_MAGIC: &[u8] = b"\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef";

/// A format, its class, its magic bytes and the offsets at which they may lie.
const MAGICS: &[(&str, Class, &[u8], &[u64])] = &[
    ("xfs", FileSystem, b"XFSB", &[0]),
    ("btrfs", FileSystem, b"_BHRfS_M", &[64 * KIB + 64]),
    ("f2fs", FileSystem, b"\x10\x20\xf5\xf2", &[KIB, 5 * KIB]),
    ("erofs", FileSystem, b"\xe2\xe1\xf5\xe0", &[KIB]),
    ("jfs", FileSystem, b"JFS1", &[32 * KIB]),
    ("reiserfs", FileSystem, b"ReIsEr", &[8 * KIB + 52, 64 * KIB + 52, 64 * KIB]),
    ("squashfs", FileSystem, b"hsqs", &[0]),
    ("bcachefs", FileSystem, BCACHEFS_MAGIC, &[4 * KIB + 24]),
    ("gfs2", FileSystem, b"\x01\x16\x19\x70", &[64 * KIB]),
    ("ocfs2", FileSystem, b"OCFSV2", &[KIB, 2 * KIB, 4 * KIB, 8 * KIB]),
    ("ntfs", FileSystem, b"NTFS    ", &[3]),
    ("refs", FileSystem, b"ReFS\0\0\0\0", &[3]),
    ("exfat", FileSystem, b"EXFAT   ", &[3]),
    ("vfat", FileSystem, b"FAT12   ", &[54]),
    ("vfat", FileSystem, b"FAT16   ", &[54]),
    ("vfat", FileSystem, b"FAT32   ", &[82, 6 * 512 + 82]),
    ("hfsplus", FileSystem, b"H+\0\x04", &[KIB]),
    ("hfsplus", FileSystem, b"HX\0\x05", &[KIB]),
    ("apfs", FileSystem, b"NXSB", &[32]),
    ("ufs", FileSystem, b"\x54\x19\x01\x00", &[8 * KIB + 1372]),
    ("ufs", FileSystem, b"\x19\x01\x54\x19", &[8 * KIB + 1372, 64 * KIB + 1372]),
    ("udf", FileSystem, b"\0BEA01", &[ISO_DESCRIPTOR]),
    ("swap", Swap, b"SWAPSPACE2", SWAP_OFFSETS),
    ("swap", Swap, b"SWAP-SPACE", SWAP_OFFSETS),
    ("swap", Swap, b"S1SUSPEND", SWAP_OFFSETS),
    ("lvm2", PoolMember, b"LABELONE", &[0, 512, 1024, 1536]),
    ("bcache", PoolMember, BCACHE_MAGIC, &[4 * KIB + 24]),
    ("bluestore", PoolMember, b"bluestore block device", &[0]),
    ("dm-integrity", PoolMember, b"integrt\0", &[0]),
    ("cairn-key", KeyDisk, b"CAIRNKDK", &[0, 60 * KIB]),
    ("bitlocker", Encrypted, b"-FVE-FS-", &[3]),
    ("apple", PartitionTable, b"PM\0\0\0\0", &[512]),
];
/// The last ten bytes of the first page, for each size of page.
const SWAP_OFFSETS: &[u64] = &[4 * KIB - 10, 8 * KIB - 10, 16 * KIB - 10, 64 * KIB - 10];

fn holds(view: &View, offset: u64, magic: &[u8]) -> bool {
    view.bytes(offset, magic.len()).is_some_and(|bytes| bytes == magic)
}

/// ext2, 3 and 4 have only two bytes of magic, so the block size must be plausible too.
fn ext(view: &View) -> Option<Signature> {
    let block = view.bytes(KIB, 64)?;
    (block[56..58] == [0x53, 0xef] && matches!(block[24..28], [0..=6, 0, 0, 0]))
        .then(|| Signature::new("ext2/3/4", FileSystem, view.size(), &[Span::new(KIB, KIB)]))
}

fn iso9660(view: &View) -> Option<Signature> {
    let (format, class) =
        match (holds(view, ISO_DESCRIPTOR, ISO_MAGIC), holds(view, ISO_VOLUME_ID, BOOT_VOLUME_ID)) {
            (false, _) => return None,
            (true, false) => ("iso9660", FileSystem),
            (true, true) => ("cairn-boot", BootImage),
        };
    Some(Signature::new(format, class, view.size(), &[Span::new(ISO_DESCRIPTOR, 8 * KIB)]))
}

/// Two labels lie at each end. Each has a list of pairs in XDR, and the first pair is `version`.
fn zfs(view: &View) -> Option<Signature> {
    const LABEL: u64 = 256 * KIB;
    const FIRST_NAME: u64 = 16 * KIB + 20;
    let end = (view.size() / LABEL).checked_sub(2)? * LABEL;
    let labels = [0, LABEL, end, end + LABEL];
    let found = labels.map(|label| holds(view, label + FIRST_NAME, b"\0\0\0\x07version"));
    let spans = labels.map(|label| Span::new(label, LABEL));
    found.contains(&true).then(|| Signature::new("zfs", PoolMember, view.size(), &spans))
}

pub(crate) fn recognise(view: &View) -> Vec<Signature> {
    let simple = MAGICS.iter().filter_map(|&(format, class, magic, offsets)| {
        let hits = offsets.iter().filter(|&&offset| holds(view, offset, magic));
        let spans: Vec<Span> = hits.map(|&offset| Span::new(offset, magic.len() as u64)).collect();
        (!spans.is_empty()).then(|| Signature::new(format, class, view.size(), &spans))
    });
    simple.chain([ext, iso9660, zfs].iter().filter_map(|recognise| recognise(view))).collect()
}
