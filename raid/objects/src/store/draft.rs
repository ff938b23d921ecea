//! Operations of any length that are still whole or absent.

use cairn_engine::Ticket;

use super::{Address, Store};
use crate::disk::{Record, Removed, Reserve, State};
use crate::{Attributes, Error, attributes};

/// A group, or one object, that only its holder can see. The ordinary operations work on its
/// [`address`](Self::address), and one last step makes the result visible. If it is dropped instead,
/// or the power goes, its space is freed.
pub struct Draft {
    store: Store,
    address: Address,
    /// The object that it is a new version of, with the serial and the turn that were taken.
    target: Option<(Address, u64, Ticket)>,
}

impl Store {
    /// Makes a draft whose group, or whose one object, is the record that `fill` gives.
    async fn draft(
        &self,
        reserve: Reserve,
        is_object: bool,
        fill: impl AsyncFn(&mut State) -> Result<Record, Error>,
    ) -> Result<Draft, Error> {
        let now = self.now();
        let make = async |state: &mut State| {
            let (mut record, id) = (fill(state).await?, state.next_number());
            let mut address = Address { draft: true, ..Address::group(id) };
            if is_object {
                let group = state.new_record(id, now);
                state.put_record(address, Some(&group), Removed::Keep).await?;
                address.object = 1;
            }
            record.id = address.id().into();
            state.put_record(address, Some(&record), Removed::Keep).await?;
            Ok(address)
        };
        let address = self.gated(true, async || self.atomically(reserve, &make).await).await?;
        Ok(Draft { store: self.clone(), address, target: None })
    }

    /// An empty draft of a member of `parent`, to be [added](Draft::add_to) to it.
    pub async fn draft_member(&self, parent: Address) -> Result<Draft, Error> {
        let now = self.now();
        self.draft(Reserve::Keep, parent.is_group(), async |state| {
            state.members(parent).await?;
            Ok(state.new_record(0, now))
        })
        .await
    }

    /// A copy of an object or a group as it is now, to be read at leisure. Even a full store gives one.
    pub async fn frozen(&self, source: Address) -> Result<Draft, Error> {
        if source == Address::STORE {
            return Err(Error::WrongKind(source));
        }
        self.draft(Reserve::UseHalf, source.is_object(), async |state| state.duplicate(source).await).await
    }

    /// A copy of an object whose data is to [replace](Draft::replace_target) the object's. Other
    /// writes to the object wait until then.
    pub async fn draft_version(&self, target: Address) -> Result<Draft, Error> {
        let ticket = self.queue_for_all(target);
        ticket.turn().await;
        let serial = self.locked(async |state| state.object(target).await).await?.serial.get();
        let mut draft = self.draft(Reserve::Keep, true, async |state| state.duplicate(target).await).await?;
        draft.target = Some((target, serial, ticket));
        Ok(draft)
    }

    /// Sets what an import brings with it beyond what a client can set: the length and the times.
    pub(crate) async fn restore(&self, address: Address, saved: &Attributes) -> Result<(), Error> {
        let mut settable = saved.clone();
        settable.0.retain(|&key, _| {
            key.page >= attributes::FIRST_USER_PAGE
                || [attributes::SIZE_HINT, attributes::CAPABILITY_VERSION].contains(&key)
        });
        let length = saved.number(attributes::LENGTH)?.filter(|_| address.is_object()).unwrap_or(0);
        if length > super::MAX_LENGTH {
            return Err(Error::TooLong);
        }
        let restore = async |state: &mut State, record: &mut Record| {
            record.length = record.length.get().max(length).into();
            for (key, time) in [
                (attributes::CREATED, &mut record.created),
                (attributes::DATA_MODIFIED, &mut record.data_modified),
                (attributes::ATTRIBUTES_MODIFIED, &mut record.attributes_modified),
            ] {
                *time = saved.number(key)?.map_or(*time, Into::into);
            }
            state.apply_attributes(record, &settable).await
        };
        self.change(Reserve::Keep, async |state| state.edit(address, &restore).await).await
    }
}

impl Draft {
    pub fn address(&self) -> Address {
        self.address
    }

    /// Makes it a member of `parent`, with `attributes` set in the same step.
    pub async fn add_to(
        self,
        parent: Address,
        id: Option<u64>,
        attributes: &Attributes,
    ) -> Result<Address, Error> {
        let now = self.store.now();
        self.store
            .change(Reserve::Keep, async |state| {
                let mut record = state.duplicate(self.address).await?;
                state.apply_attributes(&mut record, attributes).await?;
                state.add_member(parent, id, record, now).await
            })
            .await
    }

    /// Gives its data and length to the object that it was drafted from.
    pub async fn replace_target(self) -> Result<(), Error> {
        let Some((target, serial, _)) = self.target else { return Err(Error::WrongKind(self.address)) };
        let replace = async |state: &mut State, record: &mut Record| {
            if record.serial != serial {
                return Err(Error::NotFound(target));
            }
            let Record { contents, weight, length, data_modified, .. } = state.record(self.address).await?;
            state.share(contents.get()).await?;
            state.release(record.contents.get());
            *record = Record { contents, weight, length, data_modified, ..*record };
            Ok(())
        };
        self.store.change(Reserve::UseQuarter, async |state| state.edit(target, &replace).await).await
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.store.discard(Address { object: 0, ..self.address });
    }
}
