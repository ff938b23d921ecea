//! LUKS 1 and 2 with aes-xts-plain64. Cairn opens key slots, and never changes a header.

mod json;
mod unlock;
mod v1;
mod v2;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::Span;

use crate::fields::{Block, fields, printable};
use crate::geometry::{Geometry, Shape};
use crate::handler::{Found, Handler, Record, Role, Seat, unsupported};
use crate::view::View;
use crate::{Class, Refusal};
pub use unlock::{Passphrase, UnlockError};

pub(crate) const HANDLER: Handler =
    Handler { class: Class::Encrypted, in_partitions: true, ..Handler::vendor("luks", read) };

const LUKS_MAGIC: &[u8] = b"LUKS\xba\xbe";
/// Twenty times what cryptsetup picks on a fast machine, so that no header can tie the console up for days.
const MAX_PBKDF2_ROUNDS: u64 = 100_000_000;
const MAX_ARGON2_PASSES: u64 = 10_000;
/// cryptsetup always makes 4000.
const MAX_STRIPES: u64 = 8000;
const MAX_SLOTS: usize = 32;

fields!(COMMON {
    MAGIC: Id[6] @ 0,
    VERSION: Be[2] @ 6,
    UUID: Text[40] @ 168,
});

#[derive(Clone, Copy)]
enum Hash {
    Sha1,
    Sha256,
    Sha512,
}

impl Hash {
    fn named(name: &str) -> Result<Self, Refusal> {
        match name {
            "sha1" => Ok(Self::Sha1),
            "sha256" => Ok(Self::Sha256),
            "sha512" => Ok(Self::Sha512),
            _ => unsupported(format_args!("the hash {}", quoted(name))),
        }
    }
}

enum Kdf {
    Pbkdf2 { hash: Hash, rounds: u32 },
    Argon2 { hybrid: bool, passes: u32, memory_kib: u32, lanes: u32 },
}

impl Kdf {
    fn pbkdf2(hash: Hash, rounds: u64) -> Result<Self, Refusal> {
        if !(1..=MAX_PBKDF2_ROUNDS).contains(&rounds) {
            return unsupported(format_args!("{rounds} rounds of PBKDF2"));
        }
        Ok(Self::Pbkdf2 { hash, rounds: rounds as u32 })
    }
}

struct Slot {
    kdf: Kdf,
    salt: Vec<u8>,
    /// Where the encrypted stripes of the key start.
    offset: u64,
    stripes: usize,
    diffusion: Hash,
    /// Of the key that the passphrase gives, and of the volume's key.
    slot_key_bytes: usize,
    key_bytes: usize,
}

impl Slot {
    fn checked(self) -> Result<Self, Refusal> {
        if [self.slot_key_bytes, self.key_bytes].iter().any(|bytes| ![32, 48, 64].contains(bytes)) {
            unsupported(format_args!("a key of {} bytes", self.key_bytes))
        } else if !(1..=MAX_STRIPES).contains(&(self.stripes as u64)) {
            Err(Refusal::Damaged("a key slot has an impossible number of stripes"))
        } else {
            Ok(self)
        }
    }
}

/// What it takes to get from a passphrase to the data.
pub(crate) struct Header {
    slots: Vec<Slot>,
    /// Tells the right volume key from a wrong one.
    digest_kdf: Kdf,
    digest_salt: Vec<u8>,
    digest: Vec<u8>,
    sector_bytes: u32,
    /// The IV of the first sector. IVs count 512 bytes, whatever the size of a sector.
    first_iv: u64,
    data: Span,
}

fn quoted(text: &str) -> String {
    format!("`{}`", printable(&text.as_bytes()[..text.len().min(64)]))
}

/// `aes-xts-plain` differs only in that its IV wraps after 2 TiB.
fn check_cipher(cipher: &str, end_iv: u64) -> Result<(), Refusal> {
    match cipher {
        "aes-xts-plain64" => Ok(()),
        "aes-xts-plain" if end_iv <= 1 << 32 => Ok(()),
        _ => unsupported(format_args!("the cipher {}", quoted(cipher))),
    }
}

/// The slots that can be opened. If there are none, why the first cannot.
fn usable(slots: impl Iterator<Item = Result<Slot, Refusal>>) -> Result<Vec<Slot>, Refusal> {
    let slots: Vec<_> = slots.take(MAX_SLOTS).map(|slot| slot?.checked()).collect();
    match slots.first() {
        None => Err(Refusal::Damaged("it has no key slot")),
        Some(Err(why)) if slots.iter().all(Result::is_err) => Err(why.clone()),
        Some(_) => Ok(slots.into_iter().flatten().collect()),
    }
}

/// Copies of one header are common, and each is a set of its own: so the record has no id.
fn record(block: Block<'_>, header: Result<Header, Refusal>, fields: Vec<(&'static str, String)>) -> Record {
    let header = header.and_then(|header| match header.data {
        Span { offset: 0, .. } => unsupported("a header that is detached from its data"),
        _ => Ok(header),
    });
    Record {
        name: block.text(UUID).chars().take(8).collect(),
        geometry: header.as_ref().map(|_| Geometry::new(Shape::Span, 1, 0)).map_err(Clone::clone),
        level: Some("crypt"),
        seat: Seat::Own(Role::Slot(0)),
        data: header.as_ref().map_or(Span::default(), |header| header.data),
        lock: header.ok(),
        fields: [block.describe(COMMON), fields].concat(),
        ..Record::default()
    }
}

/// From `offset` to the last whole sector.
fn rest_of(view: &View, offset: u64, sector_bytes: u64) -> Span {
    Span::new(offset, view.size().saturating_sub(offset) / sector_bytes * sector_bytes)
}

fn read(view: &View) -> Option<Found> {
    let (first, second_version) = (view.bytes(0, v1::HEADER_BYTES), v2::read(view));
    match first.as_deref().map(Block::new).filter(|block| block.raw(MAGIC) == LUKS_MAGIC) {
        Some(block) if block.get(VERSION) == 1 => Some(v1::read(view, block)),
        Some(block) if second_version.is_none() => {
            let header = unsupported(format_args!("LUKS version {}", block.get(VERSION)));
            Some(Found::one(Span::new(0, v1::HEADER_BYTES as u64), record(block, header, Vec::new())))
        }
        _ => second_version,
    }
}
