//! The privileges that a capability can carry. Each operation needs some of them.

use core::fmt;
use core::ops::BitOr;
use core::str::FromStr;

/// Written as names with commas between, or `all`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Actions(pub(crate) u32);

impl Actions {
    pub const READ: Self = Self(1 << 0);
    /// Write, append and clear.
    pub const WRITE: Self = Self(1 << 1);
    pub const DELETE: Self = Self(1 << 2);
    pub const READ_ATTRIBUTES: Self = Self(1 << 3);
    pub const WRITE_ATTRIBUTES: Self = Self(1 << 4);
    pub const CREATE: Self = Self(1 << 5);
    pub const LIST: Self = Self(1 << 6);
    /// Change a capability version. It is apart from writing attributes, since it can undo a revocation.
    pub const REVOKE: Self = Self(1 << 7);
    pub const SET_KEY: Self = Self(1 << 8);
    /// Have the appliance connect to another and send it a copy.
    pub const PUSH: Self = Self(1 << 9);
    pub const ALL: Self = Self((1 << Self::NAMES.len()) - 1);

    /// By bit.
    pub const NAMES: [&str; 10] =
        ["read", "write", "delete", "read-attr", "write-attr", "create", "list", "revoke", "set-key", "push"];

    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl BitOr for Actions {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for Actions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Self::NAMES.iter().enumerate().filter(|(bit, _)| self.0 >> bit & 1 == 1);
        names.enumerate().try_for_each(|(i, (_, name))| write!(f, "{}{name}", if i == 0 { "" } else { "," }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown action; give `all`, or some of {}", Actions::ALL)]
pub struct UnknownAction;

impl FromStr for Actions {
    type Err = UnknownAction;

    fn from_str(text: &str) -> Result<Self, UnknownAction> {
        text.split(',').map(str::trim).try_fold(Self(0), |actions, word| {
            match Self::NAMES.iter().position(|name| name.eq_ignore_ascii_case(word)) {
                Some(bit) => Ok(actions | Self(1 << bit)),
                None if word.eq_ignore_ascii_case("all") => Ok(Self::ALL),
                None => Err(UnknownAction),
            }
        })
    }
}
