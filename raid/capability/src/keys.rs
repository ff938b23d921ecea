//! The hierarchy of signing keys.

use core::fmt;
use core::str::FromStr;

use zeroize::Zeroize;

/// Wiped when dropped. `{:x}` prints it as [`from_hex`](Self::from_hex) takes it.
#[derive(Clone)]
pub struct Key(pub [u8; 32]);

impl Key {
    pub fn generate(random: &dyn Fn(&mut [u8])) -> Self {
        let mut key = Self([0; 32]);
        random(&mut key.0);
        key
    }

    /// `None` unless `text` is 64 hexadecimal digits, with any white space around them.
    pub fn from_hex(text: &str) -> Option<Self> {
        let mut key = Self([0; 32]);
        let mut digits = text.trim().chars().map(|digit| digit.to_digit(16));
        for byte in &mut key.0 {
            *byte = (digits.next()?? << 4 | digits.next()??) as u8;
        }
        digits.next().is_none().then_some(key)
    }
}

impl fmt::LowerHex for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyName {
    DriveMaster = 0,
    DriveWorking = 1,
    GroupMaster = 2,
    GroupA = 3,
    GroupB = 4,
}

impl KeyName {
    pub const ALL: [Self; 5] =
        [Self::DriveMaster, Self::DriveWorking, Self::GroupMaster, Self::GroupA, Self::GroupB];

    pub const fn name(self) -> &'static str {
        match self {
            Self::DriveMaster => "drive-master",
            Self::DriveWorking => "drive-working",
            Self::GroupMaster => "group-master",
            Self::GroupA => "group-a",
            Self::GroupB => "group-b",
        }
    }

    pub const fn is_of_drive(self) -> bool {
        matches!(self, Self::DriveMaster | Self::DriveWorking)
    }

    /// A and B are equals, so that one can be changed while capabilities from the other stay good.
    pub(crate) const fn rank(self) -> u8 {
        match self {
            Self::DriveMaster => 3,
            Self::DriveWorking => 2,
            Self::GroupMaster => 1,
            Self::GroupA | Self::GroupB => 0,
        }
    }
}

impl fmt::Display for KeyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown key; give drive-master, drive-working, group-master, group-a or group-b")]
pub struct UnknownKey;

impl FromStr for KeyName {
    type Err = UnknownKey;

    fn from_str(text: &str) -> Result<Self, UnknownKey> {
        Self::ALL.into_iter().find(|key| key.name().eq_ignore_ascii_case(text)).ok_or(UnknownKey)
    }
}
