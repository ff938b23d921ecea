//! The one operation that only snapshots need.

use alloc::vec::Vec;

use cairn_block::Buf;
use zerocopy::IntoBytes;

use super::{Address, Store};
use crate::disk::{Kind, Link, Record, Removed, Reserve, State};
use crate::{Attributes, Error};

impl Store {
    /// Stores `pieces` once, and gives them and `markers` to each of the objects that `holders`
    /// then names, wherever it has no entry yet.
    pub(crate) async fn preserve(
        &self,
        pieces: &[(u64, Buf)],
        markers: &[Link],
        holders: impl Fn() -> Vec<Address>,
    ) -> Result<(), Error> {
        self.place(Reserve::Keep, pieces, async |state, written| {
            let mut offered = [written, markers].concat();
            offered.sort_by_key(|link| link.key.get());
            for holder in holders() {
                state.edit(holder, async |state, record| state.fill_gaps(record, &offered).await).await?;
            }
            state.lower_all(written).await
        })
        .await
    }

    /// Drops all of an object's data and sets `changes`, in one step that a full store allows.
    pub(crate) async fn empty(&self, address: Address, changes: &Attributes) -> Result<(), Error> {
        let empty = async |state: &mut State, record: &mut Record| {
            state.release(core::mem::take(&mut record.contents).get());
            record.weight = 0.into();
            state.apply_attributes(record, changes).await
        };
        self.change(Reserve::UseAll, async |state| state.edit(address, &empty).await).await
    }
}

impl State {
    async fn fill_gaps(&mut self, record: &mut Record, offered: &[Link]) -> Result<(), Error> {
        let (Some(first), Some(last)) = (offered.first(), offered.last()) else { return Ok(()) };
        let held = self.links(record.contents.get(), first.key.get()..last.key.get() + 1).await?;
        let is_held = |link: &Link| held.binary_search_by_key(&link.key.get(), |held| held.key.get()).is_ok();
        let wanted: Vec<Link> = offered.iter().copied().filter(|link| !is_held(link)).collect();
        for run in wanted.chunk_by(|a, b| a.key + 1 == b.key) {
            for link in run {
                self.share(link.block.get()).await?;
            }
            let keys = run[0].key.get()..=run[run.len() - 1].key.get();
            let root =
                self.splice(record.contents.get(), Kind::Data, keys, run.as_bytes(), Removed::Keep).await?;
            (record.contents, record.weight) = (root.block.into(), root.weight.into());
        }
        Ok(())
    }
}
