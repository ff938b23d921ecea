//! Creating, listing and deleting groups and objects.

use alloc::format;
use alloc::vec::Vec;

use cairn_capability::{Actions, KeyName};
use cairn_objects::attributes::SIZE_HINT;
use cairn_objects::{Address, Deletion, Listed, New, Query};
use cairn_services::http::Response;

use super::parameters;
use super::{Call, Handled, Problem, access, bad_request, parse_key};
use crate::object;
use crate::text::{Json, from_hex, hex, parse_number};

/// `ID`, or in a sorted listing `VALUE.ID`, with the value in hexadecimal.
fn parse_cursor(text: &str) -> Result<(Vec<u8>, u64), Problem> {
    let (value, id) = text.split_once('.').unwrap_or(("", text));
    from_hex(value)
        .zip(id.parse().ok())
        .ok_or_else(|| bad_request("`after` takes the `next` of the page before"))
}

fn describe(Listed { info, .. }: &Listed) -> Json {
    let json =
        object! { "id": info.address.id(), "created_ms": info.created, "modified_ms": info.data_modified };
    match info.address.is_object() {
        true => json.with("length", info.length).with("allocated", info.allocated_bytes),
        false => json.with("objects", info.objects),
    }
}

impl Call<'_> {
    pub(super) async fn create(&self) -> Handled {
        let (id, mut attributes) =
            (self.parameters.parsed("id", parameters::id)?, self.parameters.attributes()?);
        let mut length = 0;
        if self.address.is_group() {
            length = self.parameters.size("length")?.unwrap_or(0);
            self.parameters.size("hint")?.into_iter().for_each(|hint| attributes.set_number(SIZE_HINT, hint));
        }
        self.parameters.refuse_unused()?;
        self.require(Actions::CREATE)?;
        attributes.0.extend(self.attributes_in_body().await?.0);
        self.verify().await?;
        access::admit(&self.grant, self.address, id, &mut attributes)?;
        self.created(self.store.create(self.address, &New { id, length, attributes }).await?).await
    }

    pub(super) async fn created(&self, address: Address) -> Handled {
        let mut json = object! { "group": address.group };
        let mut location = format!("{}{}/{}", super::PREFIX, self.name, address.group);
        if address.is_object() {
            json = json.with("object", address.object);
            location += &format!("/{}", address.object);
        }
        self.done(Response::new(201).header("Location", location), json).await
    }

    pub(super) async fn list(&self) -> Handled {
        let parameters = &self.parameters;
        let limit = |text: &str| parse_number("limit", text, 1..=Query::MAX_LIMIT).map_err(bad_request);
        let query = Query {
            limit: parameters.parsed("limit", limit)?.unwrap_or(Query::MAX_LIMIT),
            sort: parameters.key("sort")?,
            filter: parameters.key("filter")?.map(|key| (key, parameters.bytes("value").map(Vec::from))),
            after: parameters.parsed("after", parse_cursor)?.unwrap_or_default(),
        };
        let reads_attributes = query.sort.is_some() || query.filter.is_some();
        self.begin(if reads_attributes { Actions::LIST | Actions::READ_ATTRIBUTES } else { Actions::LIST })
            .await?;
        let listing = self.store.list(self.address, &query).await?;
        let next = listing.members.last().filter(|_| listing.has_more).map(|last| match query.sort {
            Some(_) => format!("{}.{}", hex(&last.value), last.info.address.id()),
            None => format!("{}", last.info.address.id()),
        });
        let members = Json::array(listing.members.iter().map(describe));
        self.send_bulky_json(object! { "members": members, "next": next }).await
    }

    pub(super) async fn delete(&self) -> Handled {
        let with_members = self.address.is_group() && self.parameters.flag("force")?;
        let scrub = self.parameters.flag("scrub")?;
        self.begin(Actions::DELETE).await?;
        self.refuse_if_attached()?;
        self.store.delete(self.address, Deletion { with_members, scrub }).await?;
        self.done_quietly().await
    }

    pub(super) async fn clear_all(&self) -> Handled {
        let (mut changes, scrub) = (self.parameters.attributes()?, self.parameters.flag("scrub")?);
        self.begin(Actions::DELETE).await?;
        changes.0.extend(self.attributes_in_body().await?.0);
        self.permit(Actions::DELETE).await?;
        if !changes.0.is_empty() {
            self.permit_setting(&changes).await?;
        }
        for name in [KeyName::DriveMaster, KeyName::DriveWorking] {
            if let Some(key) = self.exchange.request.headers.get(&format!("cairn-{name}-key")) {
                self.permit_key(name).await?;
                changes.0.extend(access::key_attribute(name, &parse_key(key)?).0);
            }
        }
        self.refuse_if_attached()?;
        self.store.clear_all(&changes, scrub).await?;
        self.done_quietly().await
    }
}
