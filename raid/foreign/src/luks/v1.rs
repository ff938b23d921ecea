//! The LUKS 1 header (LUKS On-Disk Format Specification 1.2.3).

use alloc::format;

use cairn_block::{SECTOR, Span};

use super::{Hash, Header, Kdf, Slot, check_cipher, record, rest_of, usable};
use crate::Refusal;
use crate::fields::{Block, fields};
use crate::handler::Found;
use crate::view::View;

pub(super) const HEADER_BYTES: usize = 592;
const SLOT_TABLE: usize = 208;
const SLOT_ENABLED: u64 = 0x00ac_71f3;

fields!(FIELDS {
    CIPHER_NAME: Text[32] @ 8,
    CIPHER_MODE: Text[32] @ 40,
    HASH_SPEC: Text[32] @ 72,
    PAYLOAD_OFFSET: Be[4] @ 104,
    KEY_BYTES: Be[4] @ 108,
    DIGEST_ITERATIONS: Be[4] @ 164,
});
fields!(_DIGEST {
    DIGEST: Id[20] @ 112,
    DIGEST_SALT: Id[32] @ 132,
});
fields!(_SLOT {
    ACTIVE: Be[4] @ 0,
    ITERATIONS: Be[4] @ 4,
    SALT: Id[32] @ 8,
    KEY_MATERIAL_OFFSET: Be[4] @ 40,
    STRIPES: Be[4] @ 44,
});

fn header(view: &View, block: Block<'_>) -> Result<Header, Refusal> {
    let data = rest_of(view, block.sectors(PAYLOAD_OFFSET), SECTOR as u64);
    check_cipher(
        &format!("{}-{}", block.text(CIPHER_NAME), block.text(CIPHER_MODE)),
        data.len / SECTOR as u64,
    )?;
    let hash = Hash::named(&block.text(HASH_SPEC).to_ascii_lowercase())?;
    let slots =
        block.entries(SLOT_TABLE, 48, 8).filter(|slot| slot.get(ACTIVE) == SLOT_ENABLED).map(|slot| {
            Ok(Slot {
                kdf: Kdf::pbkdf2(hash, slot.get(ITERATIONS))?,
                salt: slot.raw(SALT).into(),
                offset: slot.sectors(KEY_MATERIAL_OFFSET),
                stripes: slot.index(STRIPES),
                diffusion: hash,
                slot_key_bytes: block.index(KEY_BYTES),
                key_bytes: block.index(KEY_BYTES),
            })
        });
    Ok(Header {
        slots: usable(slots)?,
        digest_kdf: Kdf::pbkdf2(hash, block.get(DIGEST_ITERATIONS))?,
        digest_salt: block.raw(DIGEST_SALT).into(),
        digest: block.raw(DIGEST).into(),
        sector_bytes: SECTOR as u32,
        first_iv: 0,
        data,
    })
}

pub(super) fn read(view: &View, block: Block<'_>) -> Found {
    Found::one(Span::new(0, HEADER_BYTES as u64), record(block, header(view, block), block.describe(FIELDS)))
}
