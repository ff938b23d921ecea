//! Volume snapshots, by before-images.
//!
//! [`Snapshots`] sits on top of a volume, the *origin*, which stays an ordinary volume. Before a
//! block is first changed, its old contents are committed to a store on a companion volume, where
//! each snapshot is an object. A snapshot reads the blocks that it has from there, and the rest from
//! the origin. A before-image is stored once, for all snapshots that lack it, so whatever the newest
//! has the older ones have too, and any of them can be deleted by itself.

mod preserve;
mod rollback;
mod view;

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use cairn_block::{IoError, Request, SECTOR, Span};
use cairn_engine::{Colliders, Node, Pool, Runtime, Semaphore, Task, Ticket};

use crate::attributes::FIRST_USER_PAGE;
use crate::{Address, Attributes, Context, Deletion, Error, Key, New, Query, Store, Usage};

const GROUP: Address = Address::group(1);
const NAME: Key = Key::new(FIRST_USER_PAGE, 1);
/// Set on a snapshot that was given up for lack of room.
const IS_LOST: Key = Key::new(FIRST_USER_PAGE, 2);

/// What must be known about the snapshots even when their store cannot be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mark {
    #[default]
    Sound,
    /// The origin is partly rolled back to this snapshot, and must not be used until it is wholly.
    RollingBack(u64),
    /// The origin has been written without before-images, so every snapshot is void.
    Abandoned,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Sent once each time that the store comes to be three quarters full.
    RoomIsLow(Usage),
    /// The store was full, so the oldest snapshot was given up.
    Dropped(String),
    /// The store failed, so all were given up.
    Abandoned(Error),
    /// A rollback that a crash interrupted has ended.
    RollbackResumed(Result<(), SnapshotError>),
}

/// Whoever manages the volume.
pub trait Owner {
    /// Records `mark` durably, and not on the companion volume.
    fn save(&self, mark: Mark) -> Task<Result<(), IoError>>;

    fn notice(&self, notice: Notice);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SnapshotError {
    #[error(transparent)]
    Store(#[from] Error),
    #[error(transparent)]
    Io(#[from] IoError),
    #[error("the room for snapshots is full; delete one, or add to it with `size=`")]
    NoRoom,
    #[error("a volume can have at most {} snapshots; delete one", Snapshots::MAX)]
    TooMany,
    #[error("the snapshot is lost, and can only be deleted")]
    Lost,
    #[error("the volume's snapshots are lost; delete them all to start again")]
    Abandoned,
    #[error("a rollback is unfinished; run it again, or delete its snapshot to keep the volume as it is")]
    RollingBack,
}

#[derive(Debug)]
pub struct Snapshot {
    pub id: u64,
    pub name: String,
    pub size: u64,
    /// Milliseconds since 1970.
    pub created: u64,
    lost: Cell<bool>,
}

impl Snapshot {
    /// It was given up or deleted, and every read of it fails.
    pub fn is_lost(&self) -> bool {
        self.lost.get()
    }

    fn address(&self) -> Address {
        GROUP.member(self.id)
    }
}

struct Inner {
    context: Context,
    origin: Node,
    companion: Node,
    owner: Rc<dyn Owner>,
    /// Orders writes to the origin against each other and against reads of snapshots, by whole blocks.
    order: Colliders,
    /// Held to open the store, or to give a snapshot up.
    admin: Semaphore,
    store: RefCell<Option<Store>>,
    /// Oldest first. `None` until the store has been read.
    list: RefCell<Option<Vec<Rc<Snapshot>>>>,
    mark: Cell<Mark>,
    /// A snapshot is lost in memory but perhaps not yet on disk, so the origin must not change.
    unsettled: Cell<bool>,
    warned: Cell<bool>,
}

/// The discipline that takes the origin's place. A cheap handle.
#[derive(Clone)]
pub struct Snapshots(Rc<Inner>);

impl Snapshots {
    pub const MAX: usize = 64;

    /// Prepares a new companion volume.
    pub async fn format(context: &Context, companion: Node, id: [u8; 16]) -> Result<(), Error> {
        let store = Store::format(context, companion, id).await?;
        let created = store.create(Address::STORE, &New { id: Some(GROUP.id()), ..New::default() }).await;
        created.and(store.close().await)
    }

    /// Usable at once: requests wait while the store is read, and while a rollback is finished.
    /// `mark` is the last that `owner` saved.
    pub fn new(context: &Context, origin: Node, companion: Node, mark: Mark, owner: Rc<dyn Owner>) -> Self {
        let runtime = &context.runtime;
        let snapshots = Self(Rc::new(Inner {
            context: context.clone(),
            origin,
            companion,
            owner,
            order: Colliders::new(runtime),
            admin: Semaphore::new(runtime, 1),
            store: RefCell::default(),
            list: RefCell::default(),
            mark: Cell::new(mark),
            unsettled: Cell::new(false),
            warned: Cell::new(false),
        }));
        if let Mark::RollingBack(id) = mark {
            let (this, pause) = (snapshots.clone(), snapshots.enter_alone());
            runtime.detach(async move {
                pause.turn().await;
                this.0.owner.notice(Notice::RollbackResumed(this.restore(id).await));
            });
        }
        snapshots
    }

    fn runtime(&self) -> &Runtime {
        &self.0.context.runtime
    }

    fn enter_alone(&self) -> Ticket {
        self.0.order.enter(Span::EVERYTHING, true)
    }

    async fn pause(&self) -> Ticket {
        let ticket = self.enter_alone();
        ticket.turn().await;
        ticket
    }

    fn open_store(&self) -> Option<Store> {
        self.0.store.borrow().clone().filter(|store| !store.is_closed())
    }

    /// The store, opened now if it has not been or if it has failed.
    async fn store(&self) -> Result<Store, Error> {
        if let Some(store) = self.open_store() {
            return Ok(store);
        }
        let _admin = self.0.admin.acquire(1).await;
        if let Some(store) = self.open_store() {
            return Ok(store);
        }
        let store = Store::open(&self.0.context, self.0.companion.clone()).await?;
        if self.0.list.borrow().is_none() {
            match self.read_list(&store).await {
                Ok(list) => _ = self.0.list.replace(Some(list)),
                Err(error) => return store.close().await.and(Err(error)),
            }
        }
        self.0.store.replace(Some(store.clone()));
        Ok(store)
    }

    async fn read_list(&self, store: &Store) -> Result<Vec<Rc<Snapshot>>, Error> {
        let mut list = Vec::new();
        for member in store.list(GROUP, &Query::default()).await?.members {
            let (info, attributes) = (member.info, store.attributes(member.info.address).await?);
            list.push(Rc::new(Snapshot {
                id: info.address.id(),
                name: String::from_utf8_lossy(attributes.get(NAME).unwrap_or_default()).into(),
                size: info.length,
                created: info.created,
                lost: Cell::new(attributes.get(IS_LOST).is_some() || self.mark() == Mark::Abandoned),
            }));
        }
        Ok(list)
    }

    /// Oldest first, lost ones included.
    pub async fn list(&self) -> Result<Vec<Rc<Snapshot>>, Error> {
        if self.0.list.borrow().is_none() {
            self.store().await?;
        }
        Ok(self.known())
    }

    /// Like [`list`](Self::list), but empty until the store has been read.
    pub fn known(&self) -> Vec<Rc<Snapshot>> {
        self.0.list.borrow().clone().unwrap_or_default()
    }

    fn live(&self) -> Vec<Rc<Snapshot>> {
        self.0.list.borrow().iter().flatten().filter(|snapshot| !snapshot.is_lost()).cloned().collect()
    }

    pub fn mark(&self) -> Mark {
        self.0.mark.get()
    }

    async fn set_mark(&self, mark: Mark) -> Result<(), IoError> {
        self.0.owner.save(mark).await?;
        self.0.mark.set(mark);
        Ok(())
    }

    /// Of the room that all the snapshots share.
    pub fn usage(&self) -> Option<Usage> {
        self.open_store().map(|store| store.usage())
    }

    /// Like [`usage`](Self::usage), once what has been deleted is free.
    pub async fn settled_usage(&self) -> Result<Usage, Error> {
        let store = self.store().await?;
        store.settle().await?;
        Ok(store.usage())
    }

    /// Whether it is time to warn.
    pub fn is_low(room: &Usage) -> bool {
        room.used_bytes >= room.capacity_bytes / 4 * 3
    }

    /// The before-images that a snapshot holds, some of which others may share.
    pub async fn held_bytes(&self, snapshot: &Snapshot) -> Result<u64, Error> {
        Ok(self.store().await?.info(snapshot.address()).await?.allocated_bytes)
    }

    /// The snapshot holds every write that came before this call, and none that comes after.
    pub async fn create(&self, name: &str) -> Result<Rc<Snapshot>, SnapshotError> {
        let _pause = self.pause().await;
        self.settle().await?;
        match self.mark() {
            Mark::Sound => {}
            Mark::RollingBack(_) => return Err(SnapshotError::RollingBack),
            Mark::Abandoned => return Err(SnapshotError::Abandoned),
        }
        let store = self.store().await?;
        if self.known().len() >= Self::MAX {
            return Err(SnapshotError::TooMany);
        }
        // What the snapshot reads from the origin must outlast a power cut.
        self.0.origin.flush().await?;
        let new = New { id: None, length: self.0.origin.size(), attributes: Attributes::one(NAME, name) };
        let address = match store.create(GROUP, &new).await {
            Err(Error::NoSpace) => return Err(SnapshotError::NoRoom),
            result => result?,
        };
        let created = store.info(address).await.map(|info| info.created);
        if let Err(error) = store.commit().await {
            // It may or may not be on disk, so the list must be read again before the next write.
            self.known().iter().for_each(|snapshot| snapshot.lost.set(true));
            self.0.list.take();
            return Err(error.into());
        }
        let (name, created) = (name.into(), created.unwrap_or(0));
        let snapshot =
            Rc::new(Snapshot { id: address.id(), name, size: new.length, created, lost: Cell::new(false) });
        self.0.list.borrow_mut().get_or_insert_default().push(snapshot.clone());
        Ok(snapshot)
    }

    /// Writes the origin's first sector back as it is.
    pub async fn touch_origin(&self) -> Result<(), IoError> {
        let (_pause, buf) = (self.pause().await, self.runtime().buffer(Pool::Layer, SECTOR).await);
        self.0.origin.read(0, &buf).await?;
        self.0.origin.submit(Request::Write { offset: 0, buf, fua: true }).await.map(drop)
    }

    pub async fn delete(&self, snapshot: &Snapshot) -> Result<(), SnapshotError> {
        let _pause = self.pause().await;
        if self.mark() == Mark::RollingBack(snapshot.id) {
            self.set_mark(Mark::Sound).await?;
        }
        if self.mark() != Mark::Abandoned {
            let store = self.store().await?;
            let _admin = self.0.admin.acquire(1).await;
            store.delete(snapshot.address(), Deletion::default()).await?;
            self.retire(&store, snapshot, async { Ok(()) }).await?;
        }
        self.0.list.borrow_mut().iter_mut().for_each(|list| list.retain(|other| other.id != snapshot.id));
        Ok(())
    }

    /// Waits for the requests under way, and closes the store. The next request opens it again.
    pub async fn close(&self) -> Result<(), Error> {
        let _pause = self.pause().await;
        // Nobody may open it again while it is still committing.
        let _admin = self.0.admin.acquire(1).await;
        let store = self.0.store.take();
        match store {
            Some(store) if !store.is_closed() => store.close().await,
            _ => Ok(()),
        }
    }

    /// As [`Store::verify`].
    pub async fn verify(&self) -> Result<(), Error> {
        self.store().await?.verify().await
    }
}
