//! Creating, describing, copying and deleting objects and groups.

use zerocopy::IntoBytes;

use super::{Address, MAX_LENGTH, Store};
use crate::Error;
use crate::attributes::{self as attribute, Attributes};
use crate::disk::{BLOCK, Kind, Record, Removed, Reserve, State};

/// Opening is only a hint, so more than this are simply not counted.
const MAX_OPEN_OBJECTS: usize = 4096;

/// An object or a group that is about to be made.
#[derive(Clone, Debug, Default)]
pub struct New {
    /// `None` has the store assign one.
    pub id: Option<u64>,
    /// An object's first logical length.
    pub length: u64,
    /// Set in the same step, so that a creator who then fails leaves a mark to find its orphan by.
    pub attributes: Attributes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Deletion {
    /// A group may go even if it is not empty.
    pub with_members: bool,
    /// Return only once the media holds no copy of what is no longer in use.
    pub scrub: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Info {
    pub address: Address,
    /// Differs from that of any earlier object with the same address.
    pub serial: u64,
    pub length: u64,
    /// Of an object's data, whether or not clones share it.
    pub allocated_bytes: u64,
    /// Of a group.
    pub objects: u64,
    pub size_hint: u64,
    pub capability_version: u64,
    /// Milliseconds since 1970.
    pub created: u64,
    pub data_modified: u64,
    pub attributes_modified: u64,
}

impl Info {
    pub(super) fn new(address: Address, record: &Record) -> Self {
        let (length, blocks, objects) = match address.is_object() {
            true => (record.length.get(), record.weight.get(), 0),
            false => (0, 0, record.weight.get()),
        };
        Self {
            address,
            serial: record.serial.get(),
            length,
            allocated_bytes: blocks.saturating_mul(BLOCK),
            objects,
            size_hint: record.size_hint.get(),
            capability_version: record.capability_version.get(),
            created: record.created.get(),
            data_modified: record.data_modified.get(),
            attributes_modified: record.attributes_modified.get(),
        }
    }
}

impl Store {
    /// Makes a group in the store, or an object in a group.
    pub async fn create(&self, parent: Address, new: &New) -> Result<Address, Error> {
        if new.length > MAX_LENGTH {
            return Err(Error::TooLong);
        }
        let now = self.now();
        self.change(Reserve::Keep, async |state| {
            let mut record = state.new_record(0, now);
            record.length = if parent.is_group() { new.length } else { 0 }.into();
            state.apply_attributes(&mut record, &new.attributes).await?;
            state.add_member(parent, new.id, record, now).await
        })
        .await
    }

    /// Clones an object within its group, or takes a writable snapshot of a group, in constant time
    /// and space. `attributes` are set on the copy in the same step. A group's keys are not copied.
    pub async fn copy(
        &self,
        source: Address,
        id: Option<u64>,
        attributes: &Attributes,
    ) -> Result<Address, Error> {
        if source == Address::STORE {
            return Err(Error::WrongKind(source));
        }
        let now = self.now();
        let copy = async |state: &mut State| {
            let mut record = Record { created: now.into(), ..state.duplicate(source).await? };
            let mut changes = attributes.clone();
            if source.is_group() {
                // A backup must not keep a key alive after its source has replaced it.
                let stored = state.stored_attributes(&record).await?.0.into_keys();
                changes.0.extend(
                    stored.filter(|key| key.page == attribute::SECRET_PAGE).map(|key| (key, [].into())),
                );
            }
            state.apply_attributes(&mut record, &changes).await?;
            state.add_member(source.parent(), id, record, now).await
        };
        self.gated(true, async || self.atomically(Reserve::Keep, &copy).await).await
    }

    /// Deletes an object or a group in constant time. The space comes back in the background.
    pub async fn delete(&self, address: Address, deletion: Deletion) -> Result<(), Error> {
        if address == Address::STORE {
            return Err(Error::WrongKind(address));
        }
        let (now, reserve) =
            (self.now(), if address.is_object() { Reserve::UseQuarter } else { Reserve::UseAll });
        self.change(reserve, async |state| {
            if state.record(address).await?.weight != 0 && address.is_group() && !deletion.with_members {
                return Err(Error::NotEmpty(address.group));
            }
            state.put_record(address, None, Removed::Release).await?;
            self.owe_scrub(state, deletion.scrub);
            let parent = Record { data_modified: now.into(), ..state.record(address.parent()).await? };
            state.put_record(address.parent(), Some(&parent), Removed::Keep).await
        })
        .await?;
        self.0.open_counts.borrow_mut().retain(|open, _| *open != address && open.parent() != address);
        self.finish_scrub(deletion.scrub).await
    }

    /// Deletes every group. The store's own attributes stay, with `changes` made in the same step.
    pub async fn clear_all(&self, changes: &Attributes, scrub: bool) -> Result<(), Error> {
        let now = self.now().into();
        self.change(Reserve::UseAll, async |state| {
            let mut record = Record { data_modified: now, ..state.duplicate(Address::STORE).await? };
            state.apply_attributes(&mut record, changes).await?;
            state.release(state.roots.groups.get());
            state.roots.groups =
                state.splice(0, Kind::Records, 0..=0, record.as_bytes(), Removed::Keep).await?.block.into();
            self.owe_scrub(state, scrub);
            Ok(())
        })
        .await?;
        self.0.open_counts.borrow_mut().clear();
        self.finish_scrub(scrub).await
    }

    pub async fn info(&self, address: Address) -> Result<Info, Error> {
        self.locked(async |state| Ok(Info::new(address, &state.record(address).await?))).await
    }

    /// All of them, secrets included: pass them through [`Attributes::select`] for a client.
    pub async fn attributes(&self, address: Address) -> Result<Attributes, Error> {
        self.locked(async |state| {
            let record = state.record(address).await?;
            self.describe(state, address, &record).await
        })
        .await
    }

    pub(super) async fn describe(
        &self,
        state: &mut State,
        address: Address,
        record: &Record,
    ) -> Result<Attributes, Error> {
        let (mut all, info) = (state.stored_attributes(record).await?, Info::new(address, record));
        let mut set =
            |pairs: &[(crate::Key, u64)]| pairs.iter().for_each(|&(key, number)| all.set_number(key, number));
        set(&[
            (attribute::GROUP_ID, address.group),
            (attribute::OBJECT_ID, address.object),
            (attribute::CREATED, info.created),
            (attribute::DATA_MODIFIED, info.data_modified),
            (attribute::ATTRIBUTES_MODIFIED, info.attributes_modified),
            (attribute::CAPABILITY_VERSION, info.capability_version),
        ]);
        if address.is_object() {
            set(&[
                (attribute::LENGTH, info.length),
                (attribute::ALLOCATED, info.allocated_bytes),
                (attribute::SIZE_HINT, info.size_hint),
                (
                    attribute::OPEN_COUNT,
                    self.0.open_counts.borrow().get(&address).map_or(0, |&count| count.into()),
                ),
            ]);
        } else if address.is_group() {
            set(&[(attribute::MEMBERS, info.objects)]);
        } else {
            set(&[
                (attribute::ALLOCATED, self.usage().used_bytes),
                (attribute::CAPACITY, self.usage().capacity_bytes),
            ]);
            all.0.insert(attribute::STORE_ID, self.id().into());
        }
        Ok(all)
    }

    pub async fn set_attributes(&self, address: Address, changes: &Attributes) -> Result<(), Error> {
        let now = self.now().into();
        // Keys must be changed, and capabilities revoked, even when the store is full.
        let urgent = changes
            .0
            .keys()
            .all(|&key| key.page == attribute::SECRET_PAGE || key == attribute::CAPABILITY_VERSION);
        self.change(if urgent { Reserve::UseHalf } else { Reserve::Keep }, async |state| {
            state
                .edit(address, async |state, record| {
                    record.attributes_modified = now;
                    state.apply_attributes(record, changes).await
                })
                .await
        })
        .await
    }

    /// A hint that the object is about to be used: counts the open, and fetches the top of its map.
    pub async fn open_object(&self, address: Address) -> Result<(), Error> {
        self.locked(async |state| {
            let record = state.object(address).await?;
            state.links(record.contents.get(), 0..1).await
        })
        .await?;
        let mut counts = self.0.open_counts.borrow_mut();
        if counts.len() < MAX_OPEN_OBJECTS || counts.contains_key(&address) {
            counts.entry(address).and_modify(|count| *count = count.saturating_add(1)).or_insert(1);
        }
        Ok(())
    }

    /// Returns whether it matched an open. That it does not is no error.
    pub fn close_object(&self, address: Address) -> bool {
        let mut counts = self.0.open_counts.borrow_mut();
        let Some(count) = counts.remove(&address) else { return false };
        counts.extend((count > 1).then(|| (address, count - 1)));
        true
    }
}
