//! Finds and changes records: a tree of groups, each with a tree of objects.

use zerocopy::{FromZeros, IntoBytes};

use super::Address;
use crate::attributes::{self, MAX_ATTRIBUTE_BYTES};
use crate::disk::{Kind, Record, Removed, State};
use crate::{Attributes, Error};

impl State {
    /// On opening: gives a new store its own record, and drops the drafts that a crash left.
    pub(super) async fn prepare(&mut self, now: u64) -> Result<(), Error> {
        let drafts = core::mem::take(&mut self.roots.drafts);
        self.release(drafts.get());
        if core::mem::take(&mut self.roots.scrub_after) != 0 {
            self.roots.scrub_owed = 1.into();
        }
        if self.roots.groups == 0 {
            let record = self.new_record(0, now);
            self.put_record(Address::STORE, Some(&record), Removed::Keep).await?;
        }
        Ok(())
    }

    pub(super) fn new_record(&mut self, id: u64, now: u64) -> Record {
        let now = now.into();
        Record {
            id: id.into(),
            serial: self.next_number().into(),
            created: now,
            data_modified: now,
            attributes_modified: now,
            ..Record::new_zeroed()
        }
    }

    fn top(&mut self, address: Address) -> &mut zerocopy::little_endian::U64 {
        if address.draft { &mut self.roots.drafts } else { &mut self.roots.groups }
    }

    async fn group_record(&mut self, address: Address) -> Result<Record, Error> {
        let root = self.top(address).get();
        let found = self.get(root, Kind::Records, address.group).await?;
        found.ok_or(Error::NotFound(Address { object: 0, ..address }))
    }

    pub(super) async fn record(&mut self, address: Address) -> Result<Record, Error> {
        let group = self.group_record(address).await?;
        if !address.is_object() {
            return Ok(group);
        }
        self.get(group.contents.get(), Kind::Records, address.object).await?.ok_or(Error::NotFound(address))
    }

    pub(super) async fn object(&mut self, address: Address) -> Result<Record, Error> {
        if address.is_object() { self.record(address).await } else { Err(Error::WrongKind(address)) }
    }

    /// The root of the tree that holds the members of the store or of a group.
    pub(super) async fn members(&mut self, parent: Address) -> Result<u64, Error> {
        match parent {
            _ if parent.is_object() => Err(Error::WrongKind(parent)),
            Address::STORE => Ok(self.roots.groups.get()),
            _ => Ok(self.record(parent).await?.contents.get()),
        }
    }

    /// Puts `record` at `address`, or with `None` removes what is there.
    pub(super) async fn put_record(
        &mut self,
        address: Address,
        record: Option<&Record>,
        removed: Removed,
    ) -> Result<(), Error> {
        let (entry, id) = (record.map_or(&[][..], IntoBytes::as_bytes), address.id());
        // The trees of groups are never shared, so a group's record owns its references as it stands.
        let mut group;
        let (entry, removed) = if address.is_object() {
            group = self.group_record(address).await?;
            let root = self.splice(group.contents.get(), Kind::Records, id..=id, entry, removed).await?;
            (group.contents, group.weight) = (root.block.into(), root.weight.into());
            (group.as_bytes(), Removed::Keep)
        } else {
            (entry, removed)
        };
        let (top, keys) = (self.top(address).get(), address.group..=address.group);
        *self.top(address) = self.splice(top, Kind::Records, keys, entry, removed).await?.block.into();
        Ok(())
    }

    /// Changes a record, which by then owns its references and may trade them for others.
    pub(super) async fn edit<T>(
        &mut self,
        address: Address,
        change: impl AsyncFnOnce(&mut Self, &mut Record) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut record = self.record(address).await?;
        if address.is_object() {
            // If the leaf is shared with a snapshot of the group, this copies it.
            self.put_record(address, Some(&record), Removed::Keep).await?;
        }
        let result = change(self, &mut record).await?;
        self.put_record(address, Some(&record), Removed::Keep).await?;
        Ok(result)
    }

    /// Adds `record` to `parent`, under `id` or under one that is assigned.
    pub(super) async fn add_member(
        &mut self,
        parent: Address,
        id: Option<u64>,
        mut record: Record,
        now: u64,
    ) -> Result<Address, Error> {
        let root = self.members(parent).await?;
        let mut is_taken =
            async |id| Ok::<_, Error>(self.get::<Record>(root, Kind::Records, id).await?.is_some());
        let (id, assigned) = match id {
            Some(0) => return Err(Error::Exists(parent)),
            Some(id) if is_taken(id).await? => return Err(Error::Exists(parent.member(id))),
            Some(id) => (id, false),
            None => (self.unused_id(parent, root).await?, true),
        };
        record.id = id.into();
        self.put_record(parent.member(id), Some(&record), Removed::Keep).await?;
        self.edit(parent, async |_, parent| {
            parent.data_modified = now.into();
            if assigned {
                parent.length = id.into();
            }
            Ok(())
        })
        .await?;
        Ok(parent.member(id))
    }

    /// Assigned ids count up, so that a capability for a deleted object does not fit a later one.
    async fn unused_id(&mut self, parent: Address, root: u64) -> Result<u64, Error> {
        let mut id = self.record(parent).await?.length.get().wrapping_add(1);
        // Chosen ids may lie in the way. Doubling the step gets past any number of them quickly.
        let mut step = 1_u64;
        while id == 0 || self.get::<Record>(root, Kind::Records, id).await?.is_some() {
            id = id.wrapping_add(step);
            step = step.checked_mul(2).unwrap_or_else(|| self.next_number());
        }
        Ok(id)
    }

    /// A record with the same contents and attributes, which shares their blocks.
    pub(super) async fn duplicate(&mut self, address: Address) -> Result<Record, Error> {
        let record = self.record(address).await?;
        self.share(record.contents.get()).await?;
        self.share(record.blob.get()).await?;
        Ok(Record { serial: self.next_number().into(), ..record })
    }

    pub(super) async fn stored_attributes(&mut self, record: &Record) -> Result<Attributes, Error> {
        let (len, blob) = (record.attribute_bytes.get() as usize, record.blob.get());
        let decoded = match record.inline.get(..len) {
            Some([]) => Ok(Attributes::default()),
            Some(bytes) => Attributes::decode(bytes),
            None => Attributes::decode(&self.read_blob(blob, len.min(MAX_ATTRIBUTE_BYTES)).await?),
        };
        decoded.map_err(|_| Error::Damaged(blob))
    }

    /// `record` must own its references.
    pub(super) async fn apply_attributes(
        &mut self,
        record: &mut Record,
        changes: &Attributes,
    ) -> Result<(), Error> {
        let mut stored = None;
        for (&key, value) in &changes.0 {
            match key {
                attributes::SIZE_HINT => record.size_hint = changes.number(key)?.unwrap_or(0).into(),
                attributes::CAPABILITY_VERSION => {
                    record.capability_version = changes.number(key)?.unwrap_or(0).into()
                }
                _ if key.is_stored() => {
                    let stored = match &mut stored {
                        Some(stored) => stored,
                        None => stored.insert(self.stored_attributes(record).await?),
                    };
                    _ = if value.is_empty() {
                        stored.0.remove(&key)
                    } else {
                        stored.0.insert(key, value.clone())
                    };
                }
                _ => return Err(Error::ReadOnlyAttribute(key)),
            }
        }
        let Some(stored) = stored else { return Ok(()) };
        stored.check_limits()?;
        let bytes = stored.encode();
        self.release(core::mem::take(&mut record.blob).get());
        record.attribute_bytes = (bytes.len() as u32).into();
        record.inline.fill(0);
        match record.inline.get_mut(..bytes.len()) {
            Some(inline) => inline.copy_from_slice(&bytes),
            None => record.blob = self.write_blob(&bytes).await?.into(),
        }
        Ok(())
    }
}
