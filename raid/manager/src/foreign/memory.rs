//! What is remembered of an active set: one setting, so it lives wherever there is a Cairn drive.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_foreign::{Choices, Set, SetMember, ZoneLayout};

use crate::{Manager, Result};

const PREFIX: &str = "foreign.";

/// Stored as words: the volume's name, then any of `rw`, `original`, `alternate` and slot numbers.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Memory {
    pub volume: String,
    pub choices: Choices,
    /// The slots whose members were missing, or failed.
    pub out: Vec<usize>,
}

fn key(set: &Set) -> String {
    format!("{PREFIX}{:032x}", u128::from_be_bytes(set.fingerprint()))
}

impl Memory {
    pub fn recall(manager: &Manager, set: &Set) -> Option<Self> {
        let value = manager.setting(&key(set))?;
        let mut words = value.split(' ');
        let mut memory = Self { volume: words.next()?.into(), choices: Choices::default(), out: Vec::new() };
        for word in words {
            match word {
                "rw" => memory.choices.writable = true,
                "original" => memory.choices.zone_layout = Some(ZoneLayout::Original),
                "alternate" => memory.choices.zone_layout = Some(ZoneLayout::Alternate),
                slot => memory.out.extend(slot.parse::<usize>()),
            }
        }
        Some(memory)
    }

    /// Whether any remembered set is not active.
    pub fn any_idle(manager: &Manager) -> bool {
        let active: Vec<String> = manager.active_sets().iter().map(|active| key(&active.set)).collect();
        manager.settings(PREFIX).iter().any(|(key, _)| !active.contains(key))
    }

    pub async fn save(&self, manager: &Manager, set: &Set) -> Result<()> {
        let mut words = Vec::from([self.volume.clone()]);
        words.extend(self.choices.writable.then(|| "rw".into()));
        words.extend(self.choices.zone_layout.map(|layout| format!("{layout:?}").to_ascii_lowercase()));
        words.extend(self.out.iter().map(|slot| format!("{slot}")));
        manager.set_setting(&key(set), Some(&words.join(" "))).await
    }

    pub async fn forget(manager: &Manager, set: &Set) -> Result<()> {
        manager.set_setting(&key(set), None).await
    }

    /// How to bring `set` back unasked, or why that takes a person.
    pub fn choices_for(&self, set: &Set, is_boot: bool) -> core::result::Result<Choices, String> {
        let name = &set.name;
        let slots = || set.current().filter_map(SetMember::slot);
        let newly_missing = slots().count() + self.out.len() < set.width().unwrap_or(0);
        if set.is_encrypted() {
            Err(format!(
                "it needs its passphrase; run `foreign activate {name}{}`",
                if self.choices.writable { " rw" } else { "" }
            ))
        } else if let Err(why) = set.check(Choices { writable: false, ..self.choices }) {
            Err(format!("{why}"))
        } else if set.is_degraded() && slots().any(|slot| self.out.contains(&slot)) {
            // Half of a mirror cannot know that the other half went on without it.
            Err(format!(
                "a member that was out of it is back, and another is missing; if its data is current, run `foreign activate {name}`"
            ))
        } else if newly_missing && !is_boot {
            Err(format!("a member is still missing; to do without it, run `foreign activate {name}`"))
        } else {
            Ok(Choices { writable: set.check(self.choices).is_ok() && self.choices.writable, ..self.choices })
        }
    }
}
