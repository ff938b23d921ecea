//! A capability's fields, and the signed text that carries them.

use alloc::string::String;
use alloc::vec::Vec;

use base64ct::{Base64UrlUnpadded, Encoding};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Actions, Authority, Grant, Key, KeyName, Refusal, WHOLE_DRIVE};

const FORMAT: u8 = 1;
const SIGNATURE_BYTES: usize = 32;
/// The longest attribute value that a selector can hold.
pub const MAX_VALUE_BYTES: usize = 255;
pub const MAX_TOKEN_CHARS: usize =
    ((size_of::<Fields>() + MAX_VALUE_BYTES + SIGNATURE_BYTES) * 4).div_ceil(3);

const ANY: u8 = 0;
const OBJECT: u8 = 1;
const ATTRIBUTE: u8 = 2;

/// Which objects a capability covers. Only `Any` also covers the group, or the drive, itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selector {
    Any,
    Object(u64),
    /// Those whose attribute has exactly this value.
    Attribute {
        page: u16,
        id: u16,
        value: Vec<u8>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Capability {
    /// The store's unique id.
    pub target: [u8; 16],
    /// Or [`WHOLE_DRIVE`], which takes in every group.
    pub group: u64,
    pub selector: Selector,
    pub actions: Actions,
    /// The first second, since 1970, at which it is no longer good.
    pub expires: u64,
    /// Must equal the capability version of `group`, or of the drive.
    pub scope_version: u64,
    /// Must equal the capability version of whatever is addressed within that.
    pub version: u64,
    pub signer: KeyName,
}

/// Followed by the selector's value, and then the signature of all that precedes it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Fields {
    format: u8,
    signer: u8,
    selector: u8,
    value_bytes: u8,
    actions: U32,
    target: [u8; 16],
    group: U64,
    expires: U64,
    scope_version: U64,
    version: U64,
    object: U64,
    page: U16,
    attribute: U16,
}

const _: () = assert!(size_of::<Fields>() == 68);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a selector's value is at most {MAX_VALUE_BYTES} bytes")]
pub struct ValueTooLong;

fn mac(key: &Key, signed: &[u8]) -> Hmac<Sha256> {
    Hmac::<Sha256>::new_from_slice(&key.0).expect("HMAC takes a key of any length").chain_update(signed)
}

impl Capability {
    /// Gives the token, which is safe in a header or a URL. `key` is the one that `signer` names.
    pub fn sign(&self, key: &Key) -> Result<String, ValueTooLong> {
        let (selector, object, page, attribute, value) = match self.selector {
            Selector::Any => (ANY, 0, 0, 0, &[][..]),
            Selector::Object(id) => (OBJECT, id, 0, 0, &[][..]),
            Selector::Attribute { page, id, ref value } => (ATTRIBUTE, 0, page, id, &value[..]),
        };
        let fields = Fields {
            format: FORMAT,
            signer: self.signer as u8,
            selector,
            value_bytes: value.len().try_into().map_err(|_| ValueTooLong)?,
            actions: self.actions.0.into(),
            target: self.target,
            group: self.group.into(),
            expires: self.expires.into(),
            scope_version: self.scope_version.into(),
            version: self.version.into(),
            object: object.into(),
            page: page.into(),
            attribute: attribute.into(),
        };
        let mut bytes = [fields.as_bytes(), value].concat();
        bytes.extend_from_slice(mac(key, &bytes).finalize().as_bytes());
        Ok(Base64UrlUnpadded::encode_string(&bytes))
    }

    fn parse(signed: &[u8]) -> Option<Self> {
        let (fields, value) = Fields::ref_from_prefix(signed).ok()?;
        if fields.format != FORMAT || usize::from(fields.value_bytes) != value.len() {
            return None;
        }
        let selector =
            match (fields.selector, fields.object.get(), fields.page.get(), fields.attribute.get(), value) {
                (ANY, 0, 0, 0, []) => Selector::Any,
                // An object's id means nothing without its group.
                (OBJECT, id, 0, 0, []) if fields.group != WHOLE_DRIVE => Selector::Object(id),
                (ATTRIBUTE, 0, page, id, _) => Selector::Attribute { page, id, value: value.to_vec() },
                _ => return None,
            };
        Some(Self {
            target: fields.target,
            group: fields.group.get(),
            selector,
            actions: Actions(fields.actions.get()),
            expires: fields.expires.get(),
            scope_version: fields.scope_version.get(),
            version: fields.version.get(),
            signer: *KeyName::ALL.get(usize::from(fields.signer))?,
        })
    }
}

/// A capability as a client presented it, not yet believed.
#[derive(Clone, Debug)]
pub struct Token {
    claims: Capability,
    signed: Vec<u8>,
    signature: [u8; SIGNATURE_BYTES],
}

impl Token {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        if text.len() > MAX_TOKEN_CHARS {
            return Err(Refusal::Malformed);
        }
        let bytes = Base64UrlUnpadded::decode_vec(text).map_err(|_| Refusal::Malformed)?;
        let (signed, &signature) = bytes.split_last_chunk().ok_or(Refusal::Malformed)?;
        Ok(Self {
            claims: Capability::parse(signed).ok_or(Refusal::Malformed)?,
            signed: signed.to_vec(),
            signature,
        })
    }

    /// Unverified: use it only to find the key, or to show what a token says.
    pub fn claims(&self) -> &Capability {
        &self.claims
    }

    /// Checks the signature first, so that a forger learns nothing about the store.
    pub fn verify(&self, authority: &Authority<'_>) -> Result<Grant, Refusal> {
        let claims = &self.claims;
        let key = authority.key.filter(|_| claims.signer.is_of_drive() || claims.group != WHOLE_DRIVE);
        let signature = key.map(|key| mac(key, &self.signed).verify_slice(&self.signature));
        if !matches!(signature, Some(Ok(()))) {
            Err(Refusal::BadSignature)
        } else if claims.target != authority.target {
            Err(Refusal::WrongTarget)
        } else if authority.now.ok_or(Refusal::NoClock)? >= claims.expires {
            Err(Refusal::Expired)
        } else if claims.scope_version != authority.scope_version {
            Err(Refusal::Revoked)
        } else {
            Ok(Grant(claims.clone()))
        }
    }
}
