//! Gives each volume that has snapshots its companion and its layer.
//!
//! The order of the steps makes every crash harmless. The volume's attachment, which stops it from
//! serving without the layer, is set after the companion is ready and before the first snapshot, and
//! is removed first. A companion that it does not name is left over, and is deleted.

mod attachment;
mod report;

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use cairn_block::IoError;
use cairn_engine::{Gateway, Node, Semaphore, Task};
use cairn_manager::{Error, Hook, Manager, Published, Result, Severity, Size, Tier, VolumeId, VolumeState};

use attachment::{Attachment, FORMAT};
pub use report::SnapshotView;
use report::low_room;

use super::{NOT_RUNNING, context, derive_id, refusal};
use crate::{Context, MIN_STORE_BYTES, Mark, Notice, Owner, Snapshot, Snapshots};

const MIB: u64 = 1 << 20;
/// Each has a cache.
const MAX_VOLUMES: usize = 64;
/// An attachment that says that a snapshot was taken while a member was away.
const ONE_SIDED_TAG: &str = "snapshot-alone";

fn tag() -> &'static str {
    Tier::Snapshot.tag()
}

/// The size of a companion that can hold `bytes` of before-images, with their maps and the reserve.
fn companion_bytes(bytes: u64) -> u64 {
    (bytes.saturating_add(bytes / 20).saturating_add(2 * MIB) / MIB * MIB).max(MIN_STORE_BYTES)
}

/// A volume whose layer is in place.
struct Active {
    id: VolumeId,
    companion: VolumeId,
    snapshots: Snapshots,
    /// By snapshot.
    published: RefCell<BTreeMap<u64, Gateway>>,
}

struct Inner {
    manager: Manager,
    context: Context,
    active: RefCell<BTreeMap<VolumeId, Rc<Active>>>,
    /// The volume that a command is preparing or taking apart, which settling must leave alone.
    busy: Cell<Option<VolumeId>>,
    settling: Semaphore,
}

/// A cheap handle. Its commands must run one at a time.
#[derive(Clone)]
pub struct SnapshotKeeper(Rc<Inner>);

struct VolumeOwner {
    keeper: SnapshotKeeper,
    id: VolumeId,
    companion: Option<VolumeId>,
}

impl Owner for VolumeOwner {
    fn save(&self, mark: Mark) -> Task<core::result::Result<(), IoError>> {
        let (manager, id) = (self.keeper.0.manager.clone(), self.id);
        let attachment = Attachment { mark, companion: self.companion }.encode();
        manager.runtime().clone().spawn(async move {
            manager.set_attachment(id, tag(), Some(attachment)).await.map_err(|_| IoError::Offline)
        })
    }

    fn notice(&self, notice: Notice) {
        let manager = &self.keeper.0.manager;
        let name = manager.volume_name(self.id).unwrap_or_default();
        let (severity, text) = match notice {
            Notice::RoomIsLow(room) => (Severity::Warning, low_room(&name, room)),
            Notice::Dropped(snapshot) => (
                Severity::Error,
                format!("snapshot {snapshot} is lost: volume {name} ran out of room for snapshots"),
            ),
            Notice::Abandoned(cause) => {
                (Severity::Error, format!("the snapshots of volume {name} are lost: {cause}"))
            }
            Notice::RollbackResumed(Ok(())) => {
                (Severity::Info, format!("volume {name}: its rollback is finished"))
            }
            Notice::RollbackResumed(Err(cause)) => {
                (Severity::Error, format!("volume {name}: its rollback failed: {cause}"))
            }
        };
        manager.report(severity, text);
        self.keeper.active(self.id).iter().for_each(|active| self.keeper.publish(active));
    }
}

impl Hook for SnapshotKeeper {
    fn settle(&self, manager: &Manager) -> Task<()> {
        let keeper = self.clone();
        manager.runtime().spawn(async move { keeper.start_all().await })
    }

    fn release(&self, manager: &Manager, id: VolumeId) -> Task<()> {
        let keeper = self.clone();
        manager.runtime().spawn(async move { keeper.withdraw(id).await })
    }

    fn shutdown(&self, manager: &Manager) -> Task<()> {
        let keeper = self.clone();
        manager.runtime().spawn(async move {
            for active in keeper.all() {
                // Whatever matters was committed before the write that needed it.
                _ = active.snapshots.close().await;
            }
        })
    }
}

impl SnapshotKeeper {
    /// Call before the manager starts. Without it, a volume that has snapshots serves nothing.
    pub fn install(manager: &Manager, cache_bytes: usize) -> Self {
        let keeper = Self(Rc::new(Inner {
            manager: manager.clone(),
            context: context(manager, cache_bytes),
            active: RefCell::default(),
            busy: Cell::new(None),
            settling: Semaphore::new(manager.runtime(), 1),
        }));
        manager.add_hook(Rc::new(keeper.clone()));
        keeper
    }

    fn active(&self, id: VolumeId) -> Option<Rc<Active>> {
        self.0.active.borrow().get(&id).cloned()
    }

    fn attachment(&self, id: VolumeId) -> Option<Attachment> {
        Attachment::decode(&self.0.manager.attachment(id, tag())?)
    }

    fn all(&self) -> Vec<Rc<Active>> {
        self.0.active.borrow().values().cloned().collect()
    }

    fn running(&self) -> impl Iterator<Item = Rc<Active>> + use<> {
        let manager = self.0.manager.clone();
        self.all().into_iter().filter(move |active| manager.has_layer(active.id, Tier::Snapshot))
    }

    async fn start_all(&self) {
        let (manager, _only) = (&self.0.manager, self.0.settling.acquire(1).await);
        for active in self.all().into_iter().filter(|active| !manager.has_layer(active.id, Tier::Snapshot)) {
            self.stop(active.id).await;
        }
        for id in manager.volumes_with(tag()).into_iter().filter(|&id| self.0.busy.get() != Some(id)) {
            let started = match (self.active(id), self.attachment(id)) {
                (Some(active), _) => Ok(active),
                (_, Some(attachment)) => self.start(id, attachment).await,
                (_, None) => continue,
            };
            // Whatever fails here, the next settling tries again.
            let Ok(active) = started else { continue };
            match active.snapshots.list().await {
                Ok(list) if list.is_empty() && self.is_whole(id) => _ = self.dismantle(id).await,
                Ok(_) => self.publish(&active),
                Err(_) => {}
            }
        }
        for id in manager.volumes().into_iter().map(|volume| volume.id) {
            let companions = manager.companions_tagged(id, tag());
            if companions.is_empty() || self.0.busy.get() == Some(id) || !self.is_whole(id) {
                continue;
            }
            if manager.attachment(id, tag()).is_none() {
                _ = self.dismantle(id).await;
            } else if let Some(own) = self.attachment(id).and_then(|attachment| attachment.companion) {
                for other in companions.into_iter().filter(|&other| other != own) {
                    _ = manager.delete_companion(other).await;
                }
            }
        }
    }

    /// Whether all its members are here and current, so that no absent one can know better.
    fn is_whole(&self, id: VolumeId) -> bool {
        self.0.manager.volume_by_id(id).is_some_and(|volume| volume.state == VolumeState::Online)
    }

    /// Whether a snapshot may belong to only one side of a conflict.
    pub fn is_one_sided(&self, id: VolumeId) -> bool {
        self.0.manager.attachment(id, ONE_SIDED_TAG).is_some()
    }

    /// Call before a conflict is resolved. A snapshot that the losing side took would read the
    /// winner's blocks as its own, and nothing says which side took it, so all are given up.
    pub async fn prepare_to_resolve(&self, id: VolumeId) -> Result<()> {
        if let Some(attachment) = self.attachment(id).filter(|_| self.is_one_sided(id)) {
            let abandoned = Attachment { mark: Mark::Abandoned, ..attachment };
            self.0.manager.set_attachment(id, tag(), Some(abandoned.encode())).await?;
        }
        Ok(())
    }

    async fn start(&self, id: VolumeId, Attachment { mark, companion }: Attachment) -> Result<Rc<Active>> {
        let manager = &self.0.manager;
        let origin = manager.beneath(id, Tier::Snapshot).ok_or_else(|| refusal(manager, id, NOT_RUNNING))?;
        if matches!(mark, Mark::RollingBack(_))
            && manager.volume_by_id(id).is_some_and(|volume| !volume.sides.is_empty())
        {
            return Err(refusal(manager, id, "is in conflict, so its rollback must wait"));
        }
        // The origin is served even if its companion is missing; the first write then ends the snapshots.
        let known = companion.or_else(|| manager.companion(id, tag()));
        let companion = known.unwrap_or_default();
        if manager.has_layer(id, Tier::Crypt)
            && manager.beneath(companion, Tier::Crypt).is_some()
            && !manager.has_layer(companion, Tier::Crypt)
        {
            return Err(refusal(manager, id, "is still being unlocked"));
        }
        let gateway = manager.gateway(companion).unwrap_or_else(|| Gateway::new(manager.runtime(), None));
        let owner = Rc::new(VolumeOwner { keeper: self.clone(), id, companion: known });
        let snapshots = Snapshots::new(&self.0.context, origin, Rc::new(gateway), mark, owner);
        manager.set_layer(id, Tier::Snapshot, Some(Rc::new(snapshots.clone()))).await?;
        let active = Rc::new(Active { id, companion, snapshots, published: RefCell::default() });
        self.0.active.borrow_mut().insert(id, active.clone());
        Ok(active)
    }

    /// The layer stays sound until the manager takes it away: it opens its store again if it must.
    async fn withdraw(&self, id: VolumeId) {
        let Some(active) = self.active(id) else { return };
        for (number, gateway) in active.published.take() {
            gateway.set_root(None);
            self.0.manager.unpublish(derive_id(active.companion, number));
        }
        _ = active.snapshots.close().await;
    }

    /// Only once the layer is gone, so that a companion never has two stores open.
    async fn stop(&self, id: VolumeId) {
        self.withdraw(id).await;
        self.0.active.borrow_mut().remove(&id);
    }

    fn publish(&self, active: &Active) {
        let manager = &self.0.manager;
        let origin = manager.volume_by_id(active.id);
        if self.is_one_sided(active.id) && origin.as_ref().is_some_and(|origin| !origin.sides.is_empty()) {
            return;
        }
        for snapshot in active.snapshots.known() {
            let mut published = active.published.borrow_mut();
            let is_new = !published.contains_key(&snapshot.id);
            let gateway =
                published.entry(snapshot.id).or_insert_with(|| Gateway::new(manager.runtime(), None));
            gateway.set_root(Some(active.snapshots.view(&snapshot)));
            gateway.set_read_only(true);
            let state = if snapshot.is_lost() { VolumeState::Offline } else { VolumeState::Online };
            if !is_new && manager.volume(&snapshot.name).is_ok_and(|volume| volume.state == state) {
                continue;
            }
            let result = manager.publish(Published {
                name: snapshot.name.clone(),
                id: derive_id(active.companion, snapshot.id),
                gateway: gateway.clone(),
                kind: "snapshot",
                level: origin.as_ref().map(|origin| origin.level.clone()).unwrap_or_default(),
                owner: Some(active.id),
                read_only: true,
                state,
            });
            if let (Err(error), true) = (result, is_new) {
                manager.report(
                    Severity::Warning,
                    format_args!("snapshot {} cannot be offered: {error}", snapshot.name),
                );
            }
        }
    }

    async fn exclusively<T>(&self, id: VolumeId, work: impl Future<Output = T>) -> T {
        drop(self.0.settling.acquire(1).await);
        self.0.busy.set(Some(id));
        let result = work.await;
        self.0.busy.set(None);
        result
    }

    /// Gives a volume its companion and its layer.
    async fn prepare(&self, id: VolumeId, volume_bytes: u64, room: Option<u64>) -> Result<Rc<Active>> {
        let manager = &self.0.manager;
        if manager.volumes_with(tag()).len() >= MAX_VOLUMES {
            return Err(Error::Limit { what: "volumes with snapshots", limit: MAX_VOLUMES });
        }
        self.dismantle(id).await?;
        let mut bytes = companion_bytes(room.unwrap_or((volume_bytes / 5).max(volume_bytes.min(1024 * MIB))));
        let companion = loop {
            match manager.create_companion(id, tag(), bytes, &[]).await {
                Ok(companion) => break companion,
                Err(_) if room.is_none() && bytes / 2 >= MIN_STORE_BYTES => bytes = bytes / 2 / MIB * MIB,
                Err(error) => {
                    let problem = format!(
                        "needs {} of free drive space for snapshots, with its own redundancy: {error}",
                        Size(bytes)
                    );
                    return Err(refusal(manager, id, problem));
                }
            }
        };
        manager.settle().await;
        let is_guarded = manager.has_layer(id, Tier::Crypt) == manager.has_layer(companion, Tier::Crypt);
        let gateway = manager.gateway(companion).filter(|gateway| is_guarded && gateway.root().is_some());
        let node: Node =
            Rc::new(gateway.ok_or_else(|| refusal(manager, id, "could not start its room for snapshots"))?);
        Snapshots::format(&self.0.context, node, companion).await?;
        let attachment = Attachment { mark: Mark::Sound, companion: Some(companion) };
        let active = self.start(id, attachment).await?;
        manager.set_attachment(id, tag(), Some(attachment.encode())).await?;
        Ok(active)
    }

    /// Ends all of a volume's snapshots, and gives their room back.
    async fn dismantle(&self, id: VolumeId) -> Result<()> {
        let manager = &self.0.manager;
        if let Some(active) = self.active(id) {
            for snapshot in active.snapshots.known() {
                manager.forget_exports(derive_id(active.companion, snapshot.id)).await?;
            }
        }
        for tag in [tag(), ONE_SIDED_TAG].into_iter().filter(|tag| manager.attachment(id, tag).is_some()) {
            manager.set_attachment(id, tag, None).await?;
        }
        if manager.has_layer(id, Tier::Snapshot) {
            manager.set_layer(id, Tier::Snapshot, None).await?;
        }
        self.stop(id).await;
        for companion in manager.companions_tagged(id, tag()) {
            manager.delete_companion(companion).await?;
        }
        Ok(())
    }

    /// With `room`, first makes sure that so much is free for before-images.
    pub async fn create(&self, volume: &str, name: &str, room: Option<u64>) -> Result<()> {
        let (manager, view) = (&self.0.manager, self.0.manager.volume(volume)?);
        let id = view.id;
        if view.plexes.is_empty() {
            return Err(refusal(
                manager,
                id,
                "is not a native volume, so it cannot have snapshots; an object can be cloned",
            ));
        }
        manager.check_name(name)?;
        if manager.beneath(id, Tier::Snapshot).is_none() || view.read_only {
            return Err(refusal(manager, id, if view.read_only { "is read-only" } else { NOT_RUNNING }));
        }
        self.start_all().await;
        self.exclusively(id, async {
            let active = match self.active(id).filter(|active| active.snapshots.mark() != Mark::Abandoned) {
                Some(active) => {
                    self.make_room(&active, room.unwrap_or(0)).await?;
                    Ok(active)
                }
                None if self.active(id).is_none() && manager.attachment(id, tag()).is_some() => {
                    return Err(refusal(manager, id, "has snapshots that cannot be read just now"));
                }
                None => self.prepare(id, view.size_bytes, room).await,
            };
            let active = match active {
                Ok(active) => active,
                Err(error) => return self.dismantle(id).await.and(Err(error)),
            };
            if !self.is_whole(id) {
                manager.set_attachment(id, ONE_SIDED_TAG, Some([FORMAT].into())).await?;
                // So that if the absent members are written alone, that shows as a conflict.
                active.snapshots.touch_origin().await.map_err(crate::Error::Io)?;
            }
            let created = active.snapshots.create(name).await;
            self.publish(&active);
            Ok(created.map(drop)?)
        })
        .await
    }

    async fn make_room(&self, active: &Active, free_bytes: u64) -> Result<()> {
        let room = active.snapshots.settled_usage().await?;
        if free_bytes > room.capacity_bytes.saturating_sub(room.used_bytes) {
            let bytes = companion_bytes(room.used_bytes.saturating_add(free_bytes));
            self.0.manager.expand_companion(active.companion, bytes).await?;
        }
        Ok(())
    }

    pub async fn grow(&self, volume: &str, free_bytes: u64) -> Result<()> {
        let id = self.0.manager.volume_id(volume)?;
        let active = self
            .active(id)
            .ok_or_else(|| refusal(&self.0.manager, id, "has no snapshots, or is not running"))?;
        self.make_room(&active, free_bytes).await
    }

    fn each(&self) -> impl Iterator<Item = (Rc<Active>, Rc<Snapshot>)> + use<> {
        self.running().flat_map(|active| {
            active.snapshots.known().into_iter().map(move |snapshot| (active.clone(), snapshot))
        })
    }

    fn find(&self, name: &str) -> Result<(Rc<Active>, Rc<Snapshot>)> {
        let found = self.each().find(|(_, snapshot)| snapshot.name.eq_ignore_ascii_case(name));
        found
            .ok_or_else(|| Error::Other(format!("there is no snapshot {name:?}; `snapshot list` shows them")))
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        let (manager, (active, snapshot)) = (&self.0.manager, self.find(name)?);
        if active.snapshots.known().len() == 1 || active.snapshots.mark() == Mark::Abandoned {
            return self.exclusively(active.id, self.dismantle(active.id)).await;
        }
        active.snapshots.delete(&snapshot).await?;
        active.published.borrow_mut().remove(&snapshot.id);
        manager.unpublish(derive_id(active.companion, snapshot.id));
        manager.forget_exports(derive_id(active.companion, snapshot.id)).await
    }

    /// The volume that [`clear`](Self::clear) would act on, and whether a rollback of it is unfinished.
    pub fn check_clear(&self, volume: &str) -> Result<(VolumeId, bool)> {
        let (manager, id) = (&self.0.manager, self.0.manager.volume_id(volume)?);
        match manager.attachment(id, tag()) {
            None => Err(refusal(manager, id, "has no snapshots")),
            Some(_) if manager.beneath(id, Tier::Snapshot).is_none() => {
                Err(refusal(manager, id, NOT_RUNNING))
            }
            Some(_) => {
                Ok((id, matches!(self.attachment(id), Some(Attachment { mark: Mark::RollingBack(_), .. }))))
            }
        }
    }

    /// Ends all of a volume's snapshots, even if their room cannot be read.
    pub async fn clear(&self, volume: &str) -> Result<()> {
        let (id, _) = self.check_clear(volume)?;
        self.exclusively(id, async {
            // A rollback that is still trying would set its mark again when it ends.
            self.withdraw(id).await;
            self.dismantle(id).await
        })
        .await
    }

    pub async fn roll_back(&self, name: &str) -> Result<()> {
        let (active, snapshot) = self.find(name)?;
        Ok(active.snapshots.roll_back(&snapshot).await?)
    }
}
