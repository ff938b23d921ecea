//! Getting and setting attributes, in the serial form or as JSON and parameters.

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;

use cairn_capability::Actions;
use cairn_objects::attributes::{CAPABILITY_VERSION, MAX_ATTRIBUTE_BYTES, decode_keys};
use cairn_objects::{Attributes, Key};

use super::{Call, Handled, Problem, bad_request};
use crate::object;
use crate::text::{Json, hex};

fn describe(key: Key, value: &[u8]) -> Json {
    let json = object! { "key": key.to_string(), "hex": hex(value) };
    match (value.try_into(), core::str::from_utf8(value)) {
        (Ok(number), _) if key.is_number() => json.with("number", u64::from_be_bytes(number)),
        (_, Ok(text)) if !text.contains(char::is_control) => json.with("text", text),
        _ => json,
    }
}

impl Call<'_> {
    pub(super) async fn show_attributes(&self) -> Handled {
        let keys = |text: &str| text.split(',').map(|key| key.parse().map_err(bad_request)).collect();
        let wanted: Vec<Key> = self.parameters.parsed("get", keys)?.unwrap_or_else(|| vec![Key::ALL]);
        self.begin(Actions::READ_ATTRIBUTES).await?;
        let attributes = self.store.attributes(self.address).await?.select(&wanted);
        self.send_bulky_json(Json::array(attributes.0.into_iter().map(|(key, value)| describe(key, &value))))
            .await
    }

    /// Takes the reduced serial form, and gives the full one.
    pub(super) async fn get_attributes(&self) -> Handled {
        self.begin(Actions::READ_ATTRIBUTES).await?;
        let wanted = decode_keys(&self.small_body(MAX_ATTRIBUTE_BYTES).await?)?;
        self.permit(Actions::READ_ATTRIBUTES).await?;
        let bytes = self.store.attributes(self.address).await?.select(&wanted).encode();
        self.send_bulky("application/octet-stream", bytes).await
    }

    pub(super) async fn set_attributes(&self) -> Handled {
        let mut changes = self.parameters.attributes()?;
        self.begin(Actions::WRITE_ATTRIBUTES).await?;
        changes.0.extend(self.attributes_in_body().await?.0);
        self.permit_setting(&changes).await?;
        self.store.set_attributes(self.address, &changes).await?;
        self.done_quietly().await
    }

    pub(super) async fn permit_setting(&self, changes: &Attributes) -> Handled {
        match changes.get(CAPABILITY_VERSION) {
            Some(_) => self.permit(Actions::WRITE_ATTRIBUTES | Actions::REVOKE).await,
            None => self.permit(Actions::WRITE_ATTRIBUTES).await,
        }
    }

    /// An empty body has none.
    pub(super) async fn attributes_in_body(&self) -> Result<Attributes, Problem> {
        let attributes = match &self.small_body(MAX_ATTRIBUTE_BYTES).await?[..] {
            [] => Attributes::default(),
            bytes => Attributes::decode(bytes)?,
        };
        attributes.check_public()?;
        Ok(attributes)
    }
}
