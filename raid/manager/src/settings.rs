//! Named settings of the appliance, kept on all its drives.

use alloc::string::String;
use alloc::vec::Vec;

use crate::commit::Change;
use crate::error::within;
use crate::label::record::{Key, Value};
use crate::{Manager, Result};

const MAX_SETTINGS: usize = 1024;
const MAX_KEY_BYTES: usize = 128;
const MAX_VALUE_BYTES: usize = 8 << 10;
const MAX_TOTAL_BYTES: usize = 128 << 10;

impl Manager {
    pub fn setting(&self, key: &str) -> Option<String> {
        if let Some(Value::Text(text)) = self.database().get(&Key::Setting(self.0.site.get(), key.into())) {
            Some(text.clone())
        } else {
            None
        }
    }

    /// Those whose keys start with `prefix`, in order.
    pub fn settings(&self, prefix: &str) -> Vec<(String, String)> {
        let wanted = |entry: (&Key, &Value)| match entry {
            (Key::Setting(site, key), Value::Text(text))
                if *site == self.0.site.get() && key.starts_with(prefix) =>
            {
                Some((key.clone(), text.clone()))
            }
            _ => None,
        };
        self.database().live().filter_map(wanted).collect()
    }

    /// `None` removes it.
    pub async fn set_setting(&self, key: &str, value: Option<&str>) -> Result<()> {
        self.set_settings(&[(key, value)]).await
    }

    /// Changes all of them or none. Until there is a drive they are kept in memory, and they are
    /// saved with the first one.
    pub async fn set_settings(&self, settings: &[(&str, Option<&str>)]) -> Result<()> {
        let (mut change, mut kept) = (Change::default(), self.settings(""));
        for &(key, value) in settings {
            within(key.len(), MAX_KEY_BYTES, "bytes in the name of a setting")?;
            within(value.map_or(0, str::len), MAX_VALUE_BYTES, "bytes in a setting")?;
            kept.retain(|(known, _)| known != key);
            kept.extend(value.map(|value| (key.into(), value.into())));
            if value.is_some() || self.setting(key).is_some() {
                change.set(
                    Key::Setting(self.0.site.get(), key.into()),
                    value.map_or(Value::Deleted, |text| Value::Text(text.into())),
                );
            }
        }
        within(kept.len(), MAX_SETTINGS, "settings")?;
        within(
            kept.iter().map(|(key, value)| key.len() + value.len()).sum(),
            MAX_TOTAL_BYTES,
            "bytes of settings",
        )?;
        self.commit(change).await
    }

    /// Whether a setting made now would be saved.
    pub fn has_drives(&self) -> bool {
        self.0.drives.borrow().values().any(|disk| disk.label().site == self.0.site.get())
    }
}
