//! Discovery: everything recognisable on one disk.

use alloc::vec::Vec;

use cairn_block::{IoError, Span};
use cairn_engine::{Node, Runtime};

use crate::view::View;
use crate::{Class, Signature, contents};

#[derive(Clone, Debug, Default)]
pub struct Probe {
    signatures: Vec<Signature>,
}

impl Probe {
    /// The most telling first. Empty for a blank disk.
    pub fn signatures(&self) -> &[Signature] {
        &self.signatures
    }
}

fn containers(view: &View) -> Vec<Signature> {
    let back = |sectors: u64| view.size().wrapping_sub(sectors * 512);
    let md = b"\xfc\x4e\x2b\xa9";
    let magics: [(&str, Class, &[u8], u64); 15] = [
        ("md", Class::RaidMember, md, 0),
        ("md", Class::RaidMember, md, 4096),
        ("md", Class::RaidMember, md, back(16) & !4095),
        ("md", Class::RaidMember, md, back(128) & !65535),
        ("asr", Class::RaidMember, b"\x37\xfc\x4d\x1e", back(1)),
        ("ddf1", Class::RaidMember, b"\xde\x11\xde\x11", back(1)),
        ("hpt37x", Class::RaidMember, b"\xf0\x16\x78\x5a", 9 * 512 + 32),
        ("hpt45x", Class::RaidMember, b"\xf3\x16\x78\x5a", back(11)),
        ("isw", Class::RaidMember, b"Intel Raid ISM Cfg Sig. ", back(2)),
        ("lsi", Class::RaidMember, b"$XIDE$", back(1)),
        ("nvidia", Class::RaidMember, b"NVIDIA", back(2)),
        ("pdc", Class::RaidMember, b"Promise Technology, Inc.", back(63)),
        ("luks", Class::Encrypted, b"LUKS\xba\xbe", 0),
        ("gpt", Class::PartitionTable, b"EFI PART", view.sector_bytes()),
        ("dos", Class::PartitionTable, b"\x55\xaa", 510),
    ];
    let found =
        magics.iter().filter(|(.., magic, at)| view.bytes(*at, magic.len()).is_some_and(|b| b == *magic));
    found
        .map(|&(format, class, _, at)| Signature::new(format, class, view.size(), &[Span::new(at, 1)]))
        .collect()
}

/// Looks `disk` over, without writing to it. `sector_bytes` is its logical sector size.
///
/// Fails if the disk is gone, or if parts could not be read and nothing was found in the rest.
pub async fn probe(runtime: &Runtime, disk: &Node, sector_bytes: u32) -> Result<Probe, IoError> {
    let mut view = View::new(disk.size(), sector_bytes);
    let found =
        view.run(runtime, disk, &[containers, contents::recognise], |parse, view| parse(view)).await?;
    let mut signatures: Vec<Signature> = found.into_iter().flatten().collect();
    signatures.sort_by_key(|signature| signature.class);
    if signatures.is_empty() && view.has_errors() {
        return Err(IoError::Media);
    }
    Ok(Probe { signatures })
}
