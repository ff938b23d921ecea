//! Listing the members of the store or of a group, a page at a time.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::{Address, Info, Store};
use crate::attributes::SECRET_PAGE;
use crate::disk::{Kind, Record, State};
use crate::{Error, Key};

#[derive(Clone, Debug, Default)]
pub struct Query {
    /// At most [`Query::MAX_LIMIT`], which is also what 0 means.
    pub limit: usize,
    /// Order by this attribute's first [`Query::SORT_BYTES`] bytes, and then by id. Every page of
    /// such a listing reads the whole group.
    pub sort: Option<Key>,
    /// Only those that have this attribute and, if one is given, this value.
    pub filter: Option<(Key, Option<Vec<u8>>)>,
    /// The `value` and the id of the last member of the page before.
    pub after: (Vec<u8>, u64),
}

impl Query {
    pub const MAX_LIMIT: usize = 1000;
    pub const SORT_BYTES: usize = 128;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub info: Info,
    /// What it was sorted by.
    pub value: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub members: Vec<Listed>,
    pub has_more: bool,
}

impl Store {
    pub async fn list(&self, parent: Address, query: &Query) -> Result<Listing, Error> {
        let limit = if query.limit == 0 { Query::MAX_LIMIT } else { query.limit.min(Query::MAX_LIMIT) };
        // One more than is asked for shows whether there are more.
        let mut best = BTreeMap::new();
        let mut from = if query.sort.is_some() { Some(1) } else { query.after.1.checked_add(1) };
        while let Some(first) = from.filter(|_| query.sort.is_some() || best.len() <= limit) {
            from = self
                .locked(async |state| {
                    let root = state.members(parent).await?;
                    let records: Vec<Record> = state.scan(root, Kind::Records, first..=u64::MAX).await?;
                    for record in &records {
                        let address = parent.member(record.id.get());
                        let Some(value) = self.sort_value(state, address, record, query).await? else {
                            continue;
                        };
                        if query.sort.is_none() || (&value, address.id()) > (&query.after.0, query.after.1) {
                            best.insert((value, address.id()), Info::new(address, record));
                        }
                        if best.len() > limit + 1 {
                            best.pop_last();
                        }
                    }
                    Ok(records.last().and_then(|last| last.id.get().checked_add(1)))
                })
                .await?;
            self.runtime().yield_now().await;
        }
        let has_more = best.len() > limit;
        let members = best.into_iter().take(limit).map(|((value, _), info)| Listed { info, value }).collect();
        Ok(Listing { members, has_more })
    }

    /// `None` if the filter leaves the member out.
    async fn sort_value(
        &self,
        state: &mut State,
        address: Address,
        record: &Record,
        query: &Query,
    ) -> Result<Option<Vec<u8>>, Error> {
        if query.sort.is_none() && query.filter.is_none() {
            return Ok(Some(Vec::new()));
        }
        let mut attributes = self.describe(state, address, record).await?;
        attributes.0.retain(|key, _| key.page != SECRET_PAGE);
        let passes = query.filter.as_ref().is_none_or(|(key, wanted)| {
            attributes.get(*key).is_some_and(|value| wanted.as_ref().is_none_or(|wanted| wanted == value))
        });
        let value = query.sort.and_then(|key| attributes.get(key)).unwrap_or_default();
        Ok(passes.then(|| value[..value.len().min(Query::SORT_BYTES)].into()))
    }
}
