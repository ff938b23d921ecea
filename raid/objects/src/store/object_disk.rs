//! An object as a thin disk.

use alloc::rc::Rc;
use core::cell::Cell;

use cairn_block::{IoResult, Outcome, Request, SECTOR, Span};
use cairn_engine::{Discipline, Io, Traits};

use super::{Address, Store};
use crate::Error;

/// Its size is the object's logical length, rounded up to a sector. A cheap handle.
#[derive(Clone)]
pub struct ObjectDisk {
    store: Store,
    address: Address,
    serial: u64,
    size: Rc<Cell<u64>>,
}

impl ObjectDisk {
    pub async fn open(store: &Store, address: Address) -> Result<Self, Error> {
        let serial = store.info(address).await?.serial;
        let disk = Self { store: store.clone(), address, serial, size: Rc::default() };
        disk.refresh().await?;
        Ok(disk)
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// Catches up with a change to the object's length. Fails if it is gone, even if another has its id.
    pub async fn refresh(&self) -> Result<(), Error> {
        let record = self.store.locked(async |state| state.object(self.address).await).await?;
        if record.serial != self.serial {
            return Err(Error::NotFound(self.address));
        }
        self.size.set(record.length.get().min(super::MAX_LENGTH).next_multiple_of(SECTOR as u64));
        Ok(())
    }

    async fn extent(&self, span: Span) -> Result<Outcome, Error> {
        let (end, hole) = match self.store.next_data(self.address, span.offset).await? {
            Some(data) if data.start == span.offset => (data.end, false),
            Some(data) => (data.start, true),
            None => (span.end(), true),
        };
        Ok(Outcome::Extent { len: end.min(span.end()) - span.offset, hole })
    }

    async fn serve(self, request: Request) -> IoResult {
        let Self { store, address, .. } = &self;
        self.refresh().await?;
        match &request {
            Request::Read { offset, buf } => _ = store.read(*address, *offset, buf).await?,
            Request::Write { offset, buf, .. } => store.overwrite(*address, *offset, buf).await?,
            Request::Trim { span, .. } | Request::Zero { span, .. } => {
                store.clear(*address, span.offset, Some(span.len), false).await?;
            }
            Request::Status { span } => return Ok(self.extent(*span).await?),
            Request::Purge { .. } => store.clear(*address, 0, Some(0), true).await?,
            Request::Flush => {}
        }
        if request.fua() || matches!(request, Request::Flush) {
            store.commit().await?;
            // Writes in place are no part of a commit.
            store.0.device.node.flush().await?;
        }
        Ok(Outcome::Done)
    }
}

impl Discipline for ObjectDisk {
    fn size(&self) -> u64 {
        self.size.get()
    }

    fn submit(&self, request: Request) -> Io {
        self.store.runtime().spawn(self.clone().serve(request))
    }

    fn traits(&self) -> Traits {
        Traits { thin: true, ..Traits::default() }
    }
}
