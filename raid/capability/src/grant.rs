//! What a genuine capability allows.

use crate::{Actions, Capability, Key, KeyName, Selector, WHOLE_DRIVE};

/// What the store knows, for judging one token.
#[derive(Clone, Copy, Debug)]
pub struct Authority<'a> {
    pub target: [u8; 16],
    /// The key that the token names as its signer, if the drive or the token's group has it.
    pub key: Option<&'a Key>,
    /// The capability version of the token's group, or of the drive if it names none.
    pub scope_version: u64,
    /// Seconds since 1970, if the clock is set.
    pub now: Option<u64>,
}

/// What a request is about, with its capability version. A thing that is being created has version 0.
#[derive(Clone, Copy, Debug)]
pub enum Addressed<'a> {
    Drive,
    Group {
        group: u64,
        version: u64,
    },
    Object {
        group: u64,
        /// `None` while the store has yet to assign one.
        id: Option<u64>,
        version: u64,
        /// Its value for [`Grant::selecting_attribute`], if the grant names one and the object has it.
        attribute: Option<&'a [u8]>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("that is not a capability; copy the whole token")]
    Malformed,
    #[error("the capability's signature is wrong: it was altered, or its key has been changed")]
    BadSignature,
    #[error("the capability is for another store")]
    WrongTarget,
    #[error("the appliance's clock is not set, so it cannot tell whether the capability has expired")]
    NoClock,
    #[error("the capability has expired; mint a new one")]
    Expired,
    #[error("the capability has been revoked; mint a new one")]
    Revoked,
    #[error("the capability is for another group")]
    WrongGroup,
    #[error("the capability's selector does not cover that")]
    NotSelected,
    #[error("the capability does not allow {0}")]
    Lacks(Actions),
    #[error("a capability signed by the {signer} key cannot set the {key} key, which is above it")]
    KeyTooLow { signer: KeyName, key: KeyName },
}

impl Refusal {
    /// Whether the token is no good for anything (HTTP 401), rather than for this request (403).
    pub const fn is_unauthenticated(self) -> bool {
        !matches!(self, Self::WrongGroup | Self::NotSelected | Self::Lacks(_) | Self::KeyTooLow { .. })
    }
}

/// A capability that is genuine, unexpired, and for this store.
#[derive(Clone, Debug)]
pub struct Grant(pub(crate) Capability);

impl Grant {
    pub fn capability(&self) -> &Capability {
        &self.0
    }

    /// The page and id of the attribute that [`permits`](Self::permits) must be shown.
    pub fn selecting_attribute(&self) -> Option<(u16, u16)> {
        match self.0.selector {
            Selector::Attribute { page, id, .. } => Some((page, id)),
            Selector::Any | Selector::Object(_) => None,
        }
    }

    pub fn permits(&self, needed: Actions, addressed: Addressed<'_>) -> Result<(), Refusal> {
        let Capability { group: scope, ref selector, actions, version, .. } = self.0;
        let (group, addressed_version) = match addressed {
            Addressed::Drive => (WHOLE_DRIVE, None),
            // The scope's own version was checked with the signature.
            Addressed::Group { group, version } => (group, (group != scope).then_some(version)),
            Addressed::Object { group, version, .. } => (group, Some(version)),
        };
        let selected = match (selector, addressed) {
            (Selector::Any, _) => true,
            (Selector::Object(wanted), Addressed::Object { id, .. }) => id == Some(*wanted),
            (Selector::Attribute { value, .. }, Addressed::Object { attribute, .. }) => {
                attribute == Some(value)
            }
            (_, Addressed::Drive | Addressed::Group { .. }) => false,
        };
        if scope != WHOLE_DRIVE && scope != group {
            Err(Refusal::WrongGroup)
        } else if !selected {
            Err(Refusal::NotSelected)
        } else if addressed_version.is_some_and(|current| current != version) {
            Err(Refusal::Revoked)
        } else if !needed.without(actions).is_empty() {
            Err(Refusal::Lacks(needed.without(actions)))
        } else {
            Ok(())
        }
    }

    /// SET KEY needs a signature by a key at the same level or above. `owner` is the group whose key
    /// it is, and is taken to be the drive for one of the drive's keys.
    pub fn permits_set_key(&self, key: KeyName, owner: Addressed<'_>) -> Result<(), Refusal> {
        if self.0.selector != Selector::Any {
            return Err(Refusal::NotSelected);
        }
        self.permits(Actions::SET_KEY, if key.is_of_drive() { Addressed::Drive } else { owner })?;
        let signer = self.0.signer;
        if signer.rank() >= key.rank() { Ok(()) } else { Err(Refusal::KeyTooLow { signer, key }) }
    }
}
