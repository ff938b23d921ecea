//! Opens the object stores on volumes, and offers objects as thin disks.
//!
//! A volume is a store only if its labels say so: what clients write to an ordinary volume is never
//! taken for one. The same attachment lists the thin disks.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use cairn_engine::{Gateway, Semaphore, Task};
use cairn_manager::{Error, Event, Hook, Manager, Published, Result, Severity, VolumeId, VolumeState};

use super::{NOT_RUNNING, context, derive_id, refusal};
use crate::{Address, Context, ObjectDisk, Store};

const TAG: &str = "objects";
const FORMAT: u8 = 1;
/// Each has a cache.
const MAX_STORES: usize = 16;
/// How often open stores are checked for failure, and their thin disks for a change of length.
const WATCH: Duration = Duration::from_secs(2);

/// An object that is offered as a disk.
#[derive(Clone)]
struct Binding {
    name: String,
    address: Address,
    serial: u64,
}

fn encode(bindings: &[Binding]) -> Vec<u8> {
    let mut bytes = Vec::from([FORMAT]);
    for Binding { name, address, serial } in bindings {
        bytes.extend([address.group, address.object, *serial].into_iter().flat_map(u64::to_le_bytes));
        bytes.push(name.len() as u8);
        bytes.extend(name.as_bytes());
    }
    bytes
}

fn decode(bytes: &[u8]) -> Option<Vec<Binding>> {
    let (mut bytes, mut bindings) = (bytes.strip_prefix(&[FORMAT])?, Vec::new());
    while !bytes.is_empty() {
        let mut number = || Some(u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?));
        let (address, serial) = (Address::new(number()?, number()?), number()?);
        let len = usize::from(*bytes.split_off_first()?);
        bindings.push(Binding {
            name: core::str::from_utf8(bytes.split_off(..len)?).ok()?.into(),
            address,
            serial,
        });
    }
    Some(bindings)
}

pub struct AttachedDisk {
    pub name: String,
    /// The name of the store's volume.
    pub store: String,
    pub address: Address,
}

struct Open {
    store: Store,
    /// By the ids that they are published under.
    disks: RefCell<BTreeMap<VolumeId, (ObjectDisk, Gateway)>>,
}

struct Inner {
    manager: Manager,
    context: Context,
    open: RefCell<BTreeMap<VolumeId, Rc<Open>>>,
    /// Why a store on a running volume is not open.
    faults: RefCell<BTreeMap<VolumeId, crate::Error>>,
    /// Held while a store is opened or closed, so that a volume never has two.
    lock: Semaphore,
    suspended: Cell<Option<VolumeId>>,
    watching: Cell<bool>,
    ended: Cell<bool>,
}

/// A cheap handle. Its commands must run one at a time.
#[derive(Clone)]
pub struct StoreKeeper(Rc<Inner>);

impl Hook for StoreKeeper {
    fn settle(&self, manager: &Manager) -> Task<()> {
        let keeper = self.clone();
        manager.runtime().spawn(async move { keeper.refresh().await })
    }

    fn release(&self, manager: &Manager, id: VolumeId) -> Task<()> {
        let keeper = self.clone();
        manager.runtime().spawn(async move { keeper.close(id).await })
    }

    fn shutdown(&self, manager: &Manager) -> Task<()> {
        let keeper = self.clone();
        self.0.ended.set(true);
        manager.runtime().spawn(async move {
            for id in keeper.0.manager.volumes_with(TAG) {
                keeper.close(id).await;
            }
        })
    }
}

impl StoreKeeper {
    /// Call before the manager starts.
    pub fn install(manager: &Manager, cache_bytes: usize) -> Self {
        let keeper = Self(Rc::new(Inner {
            manager: manager.clone(),
            context: context(manager, cache_bytes),
            open: RefCell::default(),
            faults: RefCell::default(),
            lock: Semaphore::new(manager.runtime(), 1),
            suspended: Cell::new(None),
            watching: Cell::new(false),
            ended: Cell::new(false),
        }));
        manager.add_hook(Rc::new(keeper.clone()));
        keeper
    }

    fn is_store(&self, id: VolumeId) -> bool {
        self.0.manager.attachment(id, TAG).is_some()
    }

    /// Whether the volume holds a store, open or not.
    pub fn exists(&self, volume: &str) -> bool {
        self.0.manager.volume_id(volume).is_ok_and(|id| self.is_store(id))
    }

    fn bindings(&self, id: VolumeId) -> Option<Vec<Binding>> {
        decode(&self.0.manager.attachment(id, TAG)?)
    }

    fn opened(&self, id: VolumeId) -> Option<Rc<Open>> {
        self.0.open.borrow().get(&id).cloned()
    }

    fn name(&self, id: VolumeId) -> String {
        self.0.manager.volume_name(id).unwrap_or_default()
    }

    /// The store on a volume. Ask again for each piece of work, since a store may be opened anew.
    pub fn get(&self, volume: &str) -> Result<Store> {
        let (manager, id) = (&self.0.manager, self.0.manager.volume_id(volume)?);
        self.opened(id).map(|open| open.store.clone()).ok_or_else(|| match self.0.faults.borrow().get(&id) {
            _ if !self.is_store(id) => {
                refusal(manager, id, "is not an object store; `store list` shows them")
            }
            Some(fault) => {
                refusal(manager, id, format!("has an object store that cannot be opened: {fault}"))
            }
            None => refusal(manager, id, NOT_RUNNING),
        })
    }

    /// The open stores, by name.
    pub fn all(&self) -> Vec<(String, Store)> {
        let mut all: Vec<_> =
            self.0.open.borrow().iter().map(|(&id, open)| (self.name(id), open.store.clone())).collect();
        all.sort_by(|a, b| a.0.cmp(&b.0));
        all
    }

    pub fn disks(&self) -> Vec<AttachedDisk> {
        let of_store = |id| {
            let disk =
                move |Binding { name, address, .. }| AttachedDisk { name, store: self.name(id), address };
            self.bindings(id).into_iter().flatten().map(disk)
        };
        self.0.manager.volumes_with(TAG).into_iter().flat_map(of_store).collect()
    }

    /// Opens the stores that can be, and brings their thin disks up to date.
    pub async fn refresh(&self) {
        let ids = self.0.manager.volumes_with(TAG);
        let is_over = |id, open: &Open| {
            open.store.is_closed()
                || self.0.manager.gateway(id).is_none_or(|gateway| gateway.root().is_none())
        };
        let over: Vec<_> =
            self.0.open.borrow().iter().filter(|(id, open)| is_over(**id, open)).map(|(id, _)| *id).collect();
        for &id in &over {
            self.close(id).await;
        }
        // Unflushed writes went with those, so their clients must notice: the disks stay away for a moment.
        for &id in ids.iter().filter(|&&id| !over.contains(&id) && self.is_store(id)) {
            _ = self.0.manager.reserve_volume(id, Some("its object store (see `help store`)".into()));
            let _lock = self.0.lock.acquire(1).await;
            if let Some(open) = self.open(id).await {
                self.offer_disks(id, &open).await;
            }
        }
        if !ids.is_empty() && !self.0.watching.replace(true) {
            self.watch();
        }
    }

    fn watch(&self) {
        let keeper = self.clone();
        self.0.manager.runtime().detach(async move {
            while !keeper.0.ended.get() && !keeper.0.manager.volumes_with(TAG).is_empty() {
                keeper.0.manager.runtime().sleep(WATCH).await;
                keeper.refresh().await;
            }
            keeper.0.watching.set(false);
        });
    }

    async fn open(&self, id: VolumeId) -> Option<Rc<Open>> {
        let manager = &self.0.manager;
        if self.opened(id).is_none() && !self.0.ended.get() && self.0.suspended.get() != Some(id) {
            self.bindings(id)?;
            let state = manager.volume(&self.name(id)).ok()?.state;
            let serves =
                matches!(state, VolumeState::Online | VolumeState::Degraded | VolumeState::Rebuilding);
            let gateway = manager.gateway(id).filter(|gateway| serves && gateway.root().is_some())?;
            match Store::open(&self.0.context, Rc::new(gateway)).await {
                Ok(store) => {
                    // Only a store that has closed again can refuse, and that makes no objects.
                    _ = store.skip_serials(manager.random() as u32).await;
                    self.0.faults.borrow_mut().remove(&id);
                    self.0.open.borrow_mut().insert(id, Rc::new(Open { store, disks: RefCell::default() }));
                }
                Err(fault) if self.0.faults.borrow_mut().insert(id, fault) == Some(fault) => {}
                Err(fault) => manager.report(Severity::Error, self.fault_text(id, fault)),
            }
        }
        self.opened(id)
    }

    fn fault_text(&self, id: VolumeId, fault: crate::Error) -> String {
        format!("store {} cannot be opened: {fault}", self.name(id))
    }

    async fn offer_disks(&self, id: VolumeId, open: &Open) {
        for binding in self.bindings(id).unwrap_or_default() {
            let published = disk_id(&open.store, &binding);
            let known = open.disks.borrow().get(&published).cloned();
            match known {
                // One that cannot be offered is named by `problems`.
                None => _ = self.offer(id, open, &binding).await,
                Some((disk, gateway)) => {
                    if let Err(crate::Error::NotFound(_)) = disk.refresh().await {
                        open.disks.borrow_mut().remove(&published);
                        self.withdraw(published, &gateway).await;
                    }
                }
            }
        }
    }

    async fn offer(&self, id: VolumeId, open: &Open, binding: &Binding) -> Result<()> {
        let (manager, disk) = (&self.0.manager, ObjectDisk::open(&open.store, binding.address).await?);
        if disk.serial() != binding.serial {
            return Err(crate::Error::NotFound(binding.address).into());
        }
        let gateway = Gateway::new(manager.runtime(), Some(Rc::new(disk.clone())));
        manager.publish(Published {
            name: binding.name.clone(),
            id: disk_id(&open.store, binding),
            gateway: gateway.clone(),
            kind: "object",
            level: manager.volume(&self.name(id))?.level,
            owner: Some(id),
            read_only: false,
            state: VolumeState::Online,
        })?;
        open.disks.borrow_mut().insert(disk_id(&open.store, binding), (disk, gateway));
        Ok(())
    }

    async fn withdraw(&self, disk: VolumeId, gateway: &Gateway) {
        self.0.manager.unpublish(disk);
        let _pause = gateway.pause().await;
        gateway.set_root(None);
    }

    async fn close(&self, id: VolumeId) {
        let _lock = self.0.lock.acquire(1).await;
        let Some(open) = self.0.open.borrow_mut().remove(&id) else { return };
        for (disk, (_, gateway)) in open.disks.take() {
            self.withdraw(disk, &gateway).await;
        }
        if let Err(error) = open.store.close().await {
            let name = self.name(id);
            self.0
                .manager
                .report(Severity::Error, format_args!("store {name} lost what was not yet flushed: {error}"));
        }
    }

    /// Runs `work`, which changes the volume under a store, with that store closed.
    pub async fn while_closed<T>(&self, id: VolumeId, work: impl Future<Output = T>) -> T {
        self.0.suspended.set(Some(id));
        self.close(id).await;
        let result = work.await;
        self.0.suspended.set(None);
        self.refresh().await;
        result
    }

    /// Whether [`create`](Self::create) would be refused.
    pub fn check_create(&self, volume: &str) -> Result<Gateway> {
        let (manager, view) = (&self.0.manager, self.0.manager.volume(volume)?);
        let refuse = |problem| Err(refusal(manager, view.id, problem));
        match manager.gateway(view.id).filter(|gateway| gateway.root().is_some()) {
            _ if view.plexes.is_empty() => {
                refuse("is not a native volume, so it cannot hold an object store")
            }
            _ if self.is_store(view.id) => refuse("is an object store already; `store clear` empties it"),
            _ if manager.export_views().iter().any(|export| export.name == view.name) => {
                refuse("is exported; run `export remove` first")
            }
            _ if manager.volumes_with(TAG).len() >= MAX_STORES => {
                Err(Error::Limit { what: "object stores", limit: MAX_STORES })
            }
            Some(gateway) => Ok(gateway),
            None => refuse(NOT_RUNNING),
        }
    }

    pub async fn create(&self, volume: &str) -> Result<()> {
        let (manager, gateway) = (&self.0.manager, self.check_create(volume)?);
        Store::format(&self.0.context, Rc::new(gateway), manager.new_volume_id()).await?.close().await?;
        manager.set_attachment(manager.volume_id(volume)?, TAG, Some(encode(&[]))).await?;
        self.refresh().await;
        self.get(volume).map(drop)
    }

    pub async fn delete(&self, volume: &str) -> Result<()> {
        let id = self.0.manager.volume_id(volume)?;
        if !self.is_store(id) {
            return self.get(volume).map(drop);
        }
        self.0.faults.borrow_mut().remove(&id);
        self.while_closed(id, self.0.manager.set_attachment(id, TAG, None)).await?;
        self.0.manager.reserve_volume(id, None)
    }

    /// Offers an object as the volume `name`, now and after every boot.
    pub async fn attach(&self, volume: &str, address: Address, name: &str) -> Result<()> {
        let (manager, id, store) = (&self.0.manager, self.0.manager.volume_id(volume)?, self.get(volume)?);
        let (info, mut bindings) = (store.info(address).await?, self.bindings(id).unwrap_or_default());
        manager.check_name(name)?;
        if let Some(other) = bindings.iter().find(|other| other.address == address || other.name == name) {
            return Err(Error::Other(format!("{} is the disk {} already", other.address, other.name)));
        }
        if info.length == 0 {
            return Err(Error::Other(format!(
                "{address} has no length; give it one with `size=` or `object resize`"
            )));
        }
        store.commit().await?;
        bindings.push(Binding { name: name.into(), address, serial: info.serial });
        manager.set_attachment(id, TAG, Some(encode(&bindings))).await?;
        self.refresh().await;
        Ok(())
    }

    pub async fn detach(&self, name: &str) -> Result<()> {
        let manager = &self.0.manager;
        let disk = self.disks().into_iter().find(|disk| disk.name.eq_ignore_ascii_case(name));
        let disk = disk
            .ok_or_else(|| Error::Other(format!("{name:?} is not an attached object; see `volume list`")))?;
        let id = manager.volume_id(&disk.store)?;
        let (gone, kept): (Vec<_>, Vec<_>) = self
            .bindings(id)
            .into_iter()
            .flatten()
            .partition(|binding| binding.name.eq_ignore_ascii_case(name));
        manager.set_attachment(id, TAG, Some(encode(&kept))).await?;
        let lock = self.0.lock.acquire(1).await;
        let Some(open) = self.opened(id) else { return Ok(()) };
        let published = disk_id(&open.store, &gone[0]);
        let offered = open.disks.borrow_mut().remove(&published);
        if let Some((_, gateway)) = offered {
            self.withdraw(published, &gateway).await;
        }
        drop(lock);
        open.store.commit().await?;
        manager.forget_exports(published).await
    }

    pub fn problems(&self) -> Vec<Event> {
        let mut problems = Vec::new();
        let mut add = |severity, text| problems.push(Event { severity, text });
        for id in self.0.manager.volumes_with(TAG) {
            if let Some(&fault) = self.0.faults.borrow().get(&id) {
                add(Severity::Error, self.fault_text(id, fault));
            }
            let Some(open) = self.opened(id) else { continue };
            let usage = open.store.usage();
            if usage.used_bytes >= usage.capacity_bytes / 10 * 9 {
                add(
                    Severity::Warning,
                    format!("store {} is over 90% full; delete objects, or grow the volume", self.name(id)),
                );
            }
            for binding in self.bindings(id).unwrap_or_default() {
                if !open.disks.borrow().contains_key(&disk_id(&open.store, &binding)) {
                    let name = &binding.name;
                    add(
                        Severity::Warning,
                        format!("disk {name} has lost its object or its name; run `object detach {name}`"),
                    );
                }
            }
        }
        problems
    }
}

/// A snapshot of a group repeats its objects' serials, so the group is part of it.
fn disk_id(store: &Store, binding: &Binding) -> VolumeId {
    let mut id = derive_id(store.id(), binding.serial);
    id.reverse();
    derive_id(id, binding.address.group)
}
