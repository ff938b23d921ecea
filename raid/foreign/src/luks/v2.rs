//! The LUKS 2 header (LUKS2 On-Disk Format Specification 1.1): two copies, each 4 KiB of fields and then JSON.

use alloc::format;
use alloc::vec::Vec;

use base64ct::{Base64, Encoding};
use cairn_block::{SECTOR, Span};
use sha2::{Digest, Sha256, Sha512};

use super::json::Json;
use super::{
    Hash, Header, Kdf, LUKS_MAGIC, MAGIC, MAX_ARGON2_PASSES, MAX_SLOTS, Slot, VERSION, check_cipher, quoted,
    record, rest_of, usable,
};
use crate::Refusal;
use crate::fields::{Block, fields};
use crate::handler::{Found, unsupported};
use crate::view::View;

const SECOND_MAGIC: &[u8] = b"SKUL\xba\xbe";
const BINARY_BYTES: usize = 4096;
/// The second copy follows the first, whose size is a power of two from 16 KiB to 4 MiB.
const SECOND_OFFSET_SHIFTS: core::ops::RangeInclusive<u32> = 14..=22;
const MAX_HEADER_BYTES: usize = 512 << 10;
/// cryptsetup leaves room for 12 KiB unless told otherwise.
const MAX_JSON_BYTES: usize = 64 << 10;
const INCOMPLETE: Refusal = Refusal::Damaged("a value is missing from its JSON");

fields!(FIELDS {
    HEADER_SIZE: Be[8] @ 8,
    SEQUENCE: Be[8] @ 16,
    LABEL: Text[48] @ 24,
    CHECKSUM_ALGORITHM: Text[32] @ 72,
    SUBSYSTEM: Text[48] @ 208,
    HEADER_OFFSET: Be[8] @ 256,
});
fields!(_CHECKSUM { CHECKSUM: Id[64] @ 448, });

fn is_sound(block: Block<'_>) -> bool {
    fn matches<D: Digest>(block: Block<'_>) -> bool {
        let (before, after) =
            (&block.bytes[..CHECKSUM.offset], block.at(CHECKSUM.offset + CHECKSUM.len).bytes);
        let digest =
            D::new().chain_update(before).chain_update([0; CHECKSUM.len]).chain_update(after).finalize();
        block.raw(CHECKSUM).starts_with(&digest)
    }
    matches::<Sha256>(block) || matches::<Sha512>(block)
}

fn number(value: Json<'_>) -> Result<u64, Refusal> {
    value.number().ok_or(INCOMPLETE)
}

/// JSON may have `\/` for `/`.
fn base64(value: Json<'_>) -> Result<Vec<u8>, Refusal> {
    let bytes = Base64::decode_vec(&value.text().replace('\\', "")).map_err(|_| INCOMPLETE)?;
    if (16..=256).contains(&bytes.len()) { Ok(bytes) } else { Err(INCOMPLETE) }
}

fn kdf(kdf: Json<'_>) -> Result<Kdf, Refusal> {
    let within = |key: &str, max: u64| match number(kdf.get(key))? {
        value if (1..=max).contains(&value) => Ok(value as u32),
        value => unsupported(format_args!("Argon2 with {key} {value}")),
    };
    match kdf.get("type").text() {
        "pbkdf2" => Kdf::pbkdf2(Hash::named(kdf.get("hash").text())?, number(kdf.get("iterations"))?),
        name @ ("argon2i" | "argon2id") => Ok(Kdf::Argon2 {
            hybrid: name == "argon2id",
            passes: within("time", MAX_ARGON2_PASSES)?,
            memory_kib: within("memory", 4 << 20)?,
            lanes: within("cpus", 64)?,
        }),
        other => unsupported(format_args!("the key derivation {}", quoted(other))),
    }
}

fn slot(slot: Json<'_>) -> Result<Slot, Refusal> {
    let (area, splitter) = (slot.get("area"), slot.get("af"));
    if [slot, area, splitter].map(|part| part.get("type").text()) != ["luks2", "raw", "luks1"] {
        return unsupported("an unknown type of key slot");
    }
    check_cipher(area.get("encryption").text(), 0)?;
    Ok(Slot {
        kdf: kdf(slot.get("kdf"))?,
        salt: base64(slot.get("kdf").get("salt"))?,
        offset: number(area.get("offset"))?,
        stripes: number(splitter.get("stripes"))? as usize,
        diffusion: Hash::named(splitter.get("hash").text())?,
        slot_key_bytes: number(area.get("key_size"))? as usize,
        key_bytes: number(slot.get("key_size"))? as usize,
    })
}

fn header(view: &View, json: Json<'_>) -> Result<Header, Refusal> {
    if json.0.len() >= MAX_JSON_BYTES {
        return unsupported("64 KiB or more of JSON");
    }
    if let Some(needed) = json.get("config").get("requirements").get("mandatory").items().next() {
        let reencrypting = needed.text().contains("reencrypt");
        return if reencrypting { Err(Refusal::Reshaping) } else { unsupported(quoted(needed.text())) };
    }
    let mut segments = json.get("segments").members();
    let (Some((segment_id, segment)), None) = (segments.next(), segments.next()) else {
        return unsupported("other than one segment");
    };
    if segment.get("type").text() != "crypt" || !segment.get("integrity").0.is_empty() {
        return unsupported("authenticated or hardware encryption");
    }
    let (offset, sector_bytes) = (number(segment.get("offset"))?, number(segment.get("sector_size"))?);
    let first_iv = number(segment.get("iv_tweak"))?;
    if ![512, 1024, 2048, 4096].contains(&sector_bytes) {
        return unsupported(format_args!("sectors of {sector_bytes} bytes"));
    }
    let data = match segment.get("size") {
        size if size.text() == "dynamic" => rest_of(view, offset, sector_bytes),
        size => Span::new(offset, number(size)?),
    };
    if !offset.is_multiple_of(SECTOR as u64) || !data.len.is_multiple_of(sector_bytes) || first_iv >= 1 << 62
    {
        return Err(Refusal::Damaged("its data does not lie on whole sectors"));
    }
    check_cipher(segment.get("encryption").text(), first_iv + data.len / SECTOR as u64)?;

    let mut digests = json.get("digests").members().map(|(_, digest)| digest);
    let digest = digests.find(|digest| digest.get("segments").items().any(|id| id.text() == segment_id));
    let digest = digest.filter(|digest| digest.get("type").text() == "pbkdf2").ok_or(INCOMPLETE)?;
    let all_slots = json.get("keyslots");
    let slots = digest.get("keyslots").items().take(MAX_SLOTS).map(|id| all_slots.get(id.text()));
    Ok(Header {
        slots: usable(slots.map(slot))?,
        digest_kdf: kdf(digest)?,
        digest_salt: base64(digest.get("salt"))?,
        digest: base64(digest.get("digest"))?,
        sector_bytes: sector_bytes as u32,
        first_iv,
        data,
    })
}

pub(super) fn read(view: &View) -> Option<Found> {
    let places =
        [(0, LUKS_MAGIC)].into_iter().chain(SECOND_OFFSET_SHIFTS.map(|shift| (1 << shift, SECOND_MAGIC)));
    let heads = places.filter_map(|(offset, magic)| {
        let head = view.bytes(offset, SECTOR)?;
        let block = Block::new(&head);
        let found =
            block.raw(MAGIC) == magic && block.get(VERSION) == 2 && block.get(HEADER_OFFSET) == offset;
        found.then(|| (offset, block.index(HEADER_SIZE)))
    });
    let heads: Vec<(u64, usize)> = heads.collect();
    let (first, first_size) = *heads.first()?;
    // A copy of another size is left over from an earlier volume.
    let sizes = heads
        .iter()
        .filter(|(_, size)| *size == first_size && (BINARY_BYTES..=MAX_HEADER_BYTES).contains(size));
    let copies: Vec<Vec<u8>> = sizes.filter_map(|&(offset, size)| view.bytes(offset, size)).collect();
    let sound = copies.iter().map(|bytes| Block::new(bytes)).filter(|block| is_sound(*block));
    let record = match sound.rev().max_by_key(|block| block.get(SEQUENCE)) {
        Some(block) => {
            let json = Json(block.at(BINARY_BYTES).bytes.split(|&byte| byte == 0).next().unwrap_or_default());
            let json = Json(&json.0[..json.0.len().min(MAX_JSON_BYTES)]);
            let mut fields = block.describe(FIELDS);
            let segment = json.get("segments").get("0");
            fields.push(("ENCRYPTION", quoted(segment.get("encryption").text())));
            fields.push(("SECTOR_SIZE", format!("{}", segment.get("sector_size").number().unwrap_or(0))));
            let slots = json.get("keyslots").members().take(MAX_SLOTS);
            fields.extend(slots.map(|(_, slot)| ("KEY_SLOT", quoted(slot.get("kdf").get("type").text()))));
            record(block, header(view, json), fields)
        }
        None => {
            let why = match first_size {
                ..=MAX_HEADER_BYTES => {
                    Err(Refusal::Damaged("neither copy of its header passes its checksum"))
                }
                _ => unsupported("a header of more than 512 KiB"),
            };
            record(Block::new(&view.bytes(first, SECTOR)?), why, Vec::new())
        }
    };
    let wipe = heads.iter().map(|(offset, _)| Span::new(*offset, BINARY_BYTES as u64));
    Some(Found { wipe: wipe.collect(), records: [record].into(), block: Vec::new() })
}
