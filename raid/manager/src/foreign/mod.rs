//! Foreign sets as volumes: which are there, which are active, and which come back after a boot.

mod active;
mod jobs;
mod memory;

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, OnceCell, RefCell};
use core::time::Duration;

use cairn_block::SECTOR;
use cairn_engine::{Node, Permit, Semaphore, Task};
use cairn_foreign::{
    Choices, Passphrase, Refusal, Set, Signature, Source, family, group, group_beside, probe,
};

use crate::names::quoted;
use crate::{DiskState, Error, Hook, MAX_NAME_BYTES, Manager, Result, Severity, VolumeId, VolumeState};
pub use active::{ActiveSet, ForeignPartition};
pub use jobs::ForeignJob;
use memory::Memory;

/// What a foreign volume is listed as.
const KIND: &str = "foreign";
const MAX_ACTIVE: usize = 256;
/// A volume that is slower than this to show what it holds is left out of the list.
const PROBE_PATIENCE: Duration = Duration::from_secs(10);
/// Room for `p128`.
const PARTITION_SUFFIX_BYTES: usize = 4;

#[derive(Default)]
struct Foreign {
    /// A set comes after those that it lies on.
    active: RefCell<Vec<Rc<ActiveSet>>>,
    /// Held while sets are activated, deactivated or erased, and while their metadata is written.
    locks: OnceCell<[Semaphore; 2]>,
    has_booted: Cell<bool>,
    is_closed: Cell<bool>,
    /// Why each remembered set was last left alone, so that it is said once.
    complaints: RefCell<Vec<([u8; 16], String)>>,
    watched: Cell<bool>,
}

/// A set as it is listed.
#[derive(Clone)]
pub struct ForeignView {
    /// For an active set, as it was when it was activated.
    pub set: Set,
    pub active: Option<Rc<ActiveSet>>,
    /// The volume that it is to become again.
    pub remembered_as: Option<String>,
}

impl ForeignView {
    /// Why it cannot be activated as it is.
    pub fn refusal(&self) -> Option<Refusal> {
        self.set.check(Choices::default()).err().filter(|_| self.active.is_none())
    }

    pub fn state(&self) -> &'static str {
        match self.active.as_ref().map(|active| active.state()) {
            Some(VolumeState::Offline) => "offline",
            Some(VolumeState::Degraded) => "degraded",
            Some(_) => "active",
            None if self.refusal().is_some() => "refused",
            None if self.set.is_encrypted() => "locked",
            None if self.set.is_degraded() => "degraded",
            None => "ready",
        }
    }
}

fn refused(set: &str, why: impl core::fmt::Display) -> Error {
    Error::Other(format!("set {set} was not activated: {why}"))
}

impl Manager {
    fn foreign(&self) -> Rc<Foreign> {
        self.state::<Foreign>()
    }

    fn foreign_locks(&self) -> [Semaphore; 2] {
        self.foreign().locks.get_or_init(|| [1, 1].map(|units| Semaphore::new(self.runtime(), units))).clone()
    }

    fn foreign_turn(&self) -> Task<Permit> {
        self.foreign_locks()[0].acquire(1)
    }

    /// In the order of activation.
    pub fn active_sets(&self) -> Vec<Rc<ActiveSet>> {
        self.foreign().active.borrow().clone()
    }

    fn disk_sources(&self) -> Vec<Source> {
        let disks = self
            .raw_disks()
            .into_iter()
            .filter(|disk| matches!(disk.state, DiskState::Foreign | DiskState::Claimed));
        let source = |disk: crate::RawDisk| Source {
            name: disk.name,
            serial: disk.info.serial,
            node: disk.node,
            sector_bytes: disk.info.logical_sector_bytes,
            read_only: disk.info.read_only,
            probe: disk.probe,
        };
        disks.map(source).collect()
    }

    /// Looks into a volume afresh, since clients may have written to it.
    async fn volume_source(&self, name: String, id: VolumeId, read_only: bool) -> Option<Source> {
        let (runtime, node): (_, Node) = (self.runtime(), Rc::new(self.gateway(id)?));
        let found = runtime
            .until(runtime.now() + PROBE_PATIENCE, probe(runtime, &node, SECTOR as u32))
            .await?
            .ok()?;
        Some(Source {
            serial: name.clone(),
            name,
            node,
            sector_bytes: SECTOR as u32,
            read_only,
            probe: Rc::new(found),
        })
    }

    /// The sets on disks and in active sets, and with `natives` the LUKS volumes in native volumes.
    async fn find_sets(&self, natives: bool) -> Vec<ForeignView> {
        let (mut sources, actives) = (self.disk_sources(), self.active_sets());
        for active in &actives {
            sources.extend(self.volume_source(active.volume.clone(), active.id, !active.is_writable()).await);
        }
        let mut native_names = Vec::new();
        for volume in self.volumes().into_iter().filter(|volume| natives && self.by_id(volume.id).is_some()) {
            native_names.push(volume.name.clone());
            sources.extend(self.volume_source(volume.name, volume.id, volume.read_only).await);
        }
        // RAID that a client has built on a native volume is the client's business.
        let is_native = |source: &Source| native_names.contains(&source.name) && !self.is_disk(source);
        let ours = |set: &Set| set.format() == "luks" || !set.members.iter().any(|it| is_native(&it.source));
        let active_sets: Vec<&Set> = actives.iter().map(|active| &active.set).collect();
        let idle = group_beside(sources, &active_sets)
            .into_iter()
            .filter(|set| ours(set) && actives.iter().all(|active| active.set.id != set.id));
        let mut views: Vec<ForeignView> = actives
            .iter()
            .map(|it| ForeignView { set: it.set.clone(), active: Some(it.clone()), remembered_as: None })
            .collect();
        for mut set in idle {
            // An active set keeps its name, even if a namesake has come since.
            while views.iter().any(|view| view.set.name.eq_ignore_ascii_case(&set.name)) {
                set.name.push_str("-2");
            }
            let remembered_as = Memory::recall(self, &set).map(|memory| memory.volume);
            views.push(ForeignView { set, active: None, remembered_as });
        }
        views.sort_by(|a, b| a.set.name.cmp(&b.set.name));
        views
    }

    pub async fn foreign_sets(&self) -> Vec<ForeignView> {
        self.find_sets(true).await
    }

    /// The names of the sets on disks, and of the active ones. Reads nothing.
    pub fn foreign_names(&self) -> Vec<String> {
        let active = self.active_sets().into_iter().map(|active| active.set.name.clone());
        let mut names: Vec<String> =
            group(self.disk_sources()).into_iter().map(|set| set.name).chain(active).collect();
        names.sort();
        names.dedup();
        names
    }

    /// By its name, or by that of its volume.
    pub async fn foreign_set(&self, name: &str) -> Result<ForeignView> {
        let mut views = self.foreign_sets().await;
        let is_volume =
            |view: &ForeignView| view.active.as_ref().is_some_and(|it| it.volume.eq_ignore_ascii_case(name));
        let by_name = views.iter().position(|view| view.set.name.eq_ignore_ascii_case(name));
        match by_name.or_else(|| views.iter().position(is_volume)) {
            Some(index) => Ok(views.swap_remove(index)),
            None => Err(Error::Other(format!(
                "there is no foreign set {:?}; `foreign list` shows them",
                quoted(name)
            ))),
        }
    }

    /// Whether `view` can be activated, and as which volume. Ask before asking for a passphrase.
    pub fn check_activation(
        &self,
        view: &ForeignView,
        volume: Option<&str>,
        choices: Choices,
    ) -> Result<String> {
        let name = &view.set.name;
        if let Some(active) = &view.active {
            return Err(Error::Other(format!(
                "set {name} is already active as {}; to change that, run `foreign deactivate {name}` first",
                active.volume
            )));
        }
        view.set.check(choices).map_err(|why| refused(name, why))?;
        crate::error::within(self.active_sets().len() + 1, MAX_ACTIVE, "active foreign sets")?;
        let longest = MAX_NAME_BYTES - PARTITION_SUFFIX_BYTES;
        let volume = volume.or(view.remembered_as.as_deref()).unwrap_or(&name[..name.len().min(longest)]);
        self.check_name(volume)?;
        crate::error::within(volume.len(), longest, "characters in the name of a foreign volume")?;
        Ok(volume.into())
    }

    /// Makes a set a volume, and its partitions too.
    pub async fn activate_foreign(
        &self,
        name: &str,
        volume: Option<&str>,
        choices: Choices,
        passphrase: Passphrase<'_>,
    ) -> Result<Rc<ActiveSet>> {
        // Another machine may have had the disks since they were scanned.
        self.reprobe_members(&self.foreign_set(name).await?.set).await;
        let turn = self.foreign_turn().await;
        let view = self.foreign_set(name).await?;
        let volume = self.check_activation(&view, volume, choices)?;
        let active = self.start_set(view.set, volume, choices, passphrase).await?;
        if let Err(error) = active.memory().save(self, &active.set).await {
            self.stop_set(&active).await?;
            return Err(error);
        }
        drop(turn);
        self.settle().await;
        Ok(active)
    }

    /// Takes a set's volumes away, with their exports, and forgets them.
    pub async fn deactivate_foreign(&self, name: &str) -> Result<()> {
        let turn = self.foreign_turn().await;
        let view = self.foreign_set(name).await?;
        if view.active.is_none() && view.remembered_as.is_none() {
            return Err(Error::Other(format!("set {} is not active", view.set.name)));
        }
        if let Some(inner) = view.active.as_ref().and_then(|active| self.sets_on(&active.volume).pop()) {
            let (outer, inner) = (&view.set.name, &inner.set.name);
            return Err(Error::Other(format!(
                "set {outer} holds the active set {inner}; run `foreign deactivate {inner}` first"
            )));
        }
        Memory::forget(self, &view.set).await?;
        for id in active::usual_ids(&view.set)
            .filter(|&id| self.gateway(id).is_none())
            .chain(view.active.iter().flat_map(|active| active.volume_ids()))
        {
            self.forget_exports(id).await?;
        }
        let stopped = match &view.active {
            Some(active) => self.stop_set(active).await,
            None => Ok(()),
        };
        drop(turn);
        self.reprobe_members(&view.set).await;
        stopped
    }

    async fn reprobe_members(&self, set: &Set) {
        for member in set.members.iter().filter(|member| self.is_disk(&member.source)) {
            // A disk that has gone is found to be so by whatever comes next.
            let _ = self.reprobe(&member.source.name).await;
        }
    }

    /// Names do not tell: a volume may have that of a disk, and a new disk that of one which has gone.
    fn is_disk(&self, source: &Source) -> bool {
        self.all_disks().iter().any(|disk| Rc::ptr_eq(&disk.node, &source.node) && !disk.node.is_gone())
    }

    /// The active sets that have a member in `volume`.
    fn sets_on(&self, volume: &str) -> Vec<Rc<ActiveSet>> {
        let id = self.volume_id(volume).ok();
        self.active_sets()
            .into_iter()
            .filter(|active| id.is_some_and(|id| active.beneath.contains(&id)))
            .collect()
    }

    /// The signatures that `erase_foreign` would remove. `partition` 0 is the disk itself.
    pub fn signatures_to_erase(
        &self,
        disk: &str,
        format: &str,
        partition: Option<u32>,
    ) -> Result<Vec<Signature>> {
        let disk = self.raw_disk(disk)?;
        let uses = |active: &Rc<ActiveSet>| active.members_on(&disk.node).next().is_some();
        if let Some(active) = self.active_sets().into_iter().find(uses) {
            let set = &active.set.name;
            return Err(Error::disk(
                &disk.name,
                format!("is in the active set {set}; run `foreign deactivate {set}` first"),
            ));
        } else if !matches!(disk.state, DiskState::Foreign | DiskState::Blank) {
            return Err(Error::disk(
                &disk.name,
                format!("is not a foreign disk: its state is {}", disk.state),
            ));
        }
        let list = |signatures: &[Signature]| {
            signatures.iter().map(|it| format!("{it}")).collect::<Vec<_>>().join(", ")
        };
        let mut chosen = disk.probe.signatures().to_vec();
        chosen.retain(|signature| {
            [signature.format, family(signature.format)].iter().any(|name| name.eq_ignore_ascii_case(format))
                && partition.is_none_or(|number| number == signature.partition.unwrap_or(0))
        });
        let problem = match &chosen[..] {
            [] if disk.probe.signatures().is_empty() => "holds nothing recognisable".into(),
            [] => format!("has no such signature; it holds {}", list(disk.probe.signatures())),
            [first, rest @ ..]
                if rest.iter().all(|it| (it.format, it.partition) == (first.format, first.partition)) =>
            {
                return Ok(chosen);
            }
            _ => format!(
                "holds {}; give the full name, or `partition=N` (0 is the disk itself)",
                list(&chosen)
            ),
        };
        Err(Error::disk(&disk.name, problem))
    }

    /// Removes one format's metadata from a disk, and leaves all else.
    pub async fn erase_foreign(&self, disk: &str, format: &str, partition: Option<u32>) -> Result<()> {
        let turn = self.foreign_turn().await;
        let (signatures, disk) = (self.signatures_to_erase(disk, format, partition)?, self.raw_disk(disk)?);
        let erased =
            cairn_foreign::erase(self.runtime(), &disk.node, disk.info.logical_sector_bytes, &signatures)
                .await;
        drop(turn);
        self.reprobe(&disk.name).await?;
        erased.map_err(|error| Error::DiskIo { disk: disk.name, error })
    }

    /// Activates the remembered sets that can be, and then those that lie on them.
    async fn recall_sets(&self) {
        let (foreign, _turn) = (self.foreign(), self.foreign_turn().await);
        let is_boot = !foreign.has_booted.replace(true);
        while Memory::any_idle(self) && !foreign.is_closed.get() {
            let before = self.active_sets().len();
            for view in self.find_sets(false).await.into_iter().filter(|view| view.active.is_none()) {
                let Some(memory) = Memory::recall(self, &view.set) else { continue };
                let (fingerprint, name) = (view.set.fingerprint(), view.set.name.clone());
                let started = async {
                    let choices =
                        memory.choices_for(&view.set, is_boot).map_err(|why| refused(&name, why))?;
                    let volume = self.check_activation(&view, None, choices)?;
                    self.start_set(view.set, volume, choices, Passphrase::default()).await
                };
                if let Err(error) = started.await {
                    let (complaint, mut complaints) =
                        ((fingerprint, format!("{error}")), foreign.complaints.borrow_mut());
                    if !complaints.contains(&complaint) {
                        self.report(Severity::Warning, &complaint.1);
                        complaints.retain(|(earlier, _)| *earlier != fingerprint);
                        complaints.push(complaint);
                    }
                }
            }
            if self.active_sets().len() == before {
                break;
            }
        }
    }

    /// Stops, top first, the sets that lie on `volume`, or all of them. They stay remembered.
    async fn suspend_sets(&self, volume: Option<VolumeId>) {
        let (mut doomed, mut ids) = (Vec::new(), Vec::from_iter(volume));
        for active in self.active_sets() {
            if volume.is_none() || active.beneath.iter().any(|id| ids.contains(id)) {
                ids.push(active.id);
                doomed.push(active);
            }
        }
        for active in doomed.iter().rev() {
            if let Err(error) = self.stop_set(active).await {
                self.report(Severity::Error, error);
            }
        }
    }
}

pub(crate) struct ForeignHook;

impl Hook for ForeignHook {
    fn settle(&self, manager: &Manager) -> Task<()> {
        let manager = manager.clone();
        manager.runtime().clone().spawn(async move { manager.recall_sets().await })
    }

    fn release(&self, manager: &Manager, volume: VolumeId) -> Task<()> {
        let manager = manager.clone();
        manager.runtime().clone().spawn(async move { manager.suspend_sets(Some(volume)).await })
    }

    fn shutdown(&self, manager: &Manager) -> Task<()> {
        let manager = manager.clone();
        manager.runtime().clone().spawn(async move {
            let _turn = manager.foreign_turn().await;
            manager.foreign().is_closed.set(true);
            manager.suspend_sets(None).await;
        })
    }
}
