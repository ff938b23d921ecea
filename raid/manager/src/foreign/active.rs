//! An active set: its volumes, and the watch that is kept on its members.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use cairn_block::{SECTOR, Span};
use cairn_engine::{Gateway, Node, Slice};
use cairn_foreign::{Assembly, Choices, Passphrase, Set, SetMember, probe};

use super::memory::Memory;
use super::{ForeignJob, KIND, refused};
use crate::{Error, Manager, Published, Result, Severity, VolumeId, VolumeState, VolumeView};

/// Members fail without telling anyone, so their state is looked at this often.
const WATCH_PERIOD: Duration = Duration::from_millis(250);

pub struct ForeignPartition {
    pub volume: String,
    pub span: Span,
    id: VolumeId,
    gateway: Gateway,
}

pub struct ActiveSet {
    pub set: Set,
    pub volume: String,
    pub choices: Choices,
    pub assembly: Assembly,
    pub partitions: Vec<ForeignPartition>,
    pub(super) id: VolumeId,
    pub(super) gateway: Gateway,
    /// The volumes that it lies on.
    pub(super) beneath: Vec<VolumeId>,
    /// Its latest check.
    pub(super) check: RefCell<Option<Rc<ForeignJob>>>,
    /// What was last published and reported.
    shown: Cell<(VolumeState, bool)>,
    out: RefCell<Vec<usize>>,
}

fn slots_out(set: &Set, assembly: &Assembly) -> Vec<usize> {
    (0..set.width().unwrap_or(0)).filter(|&slot| !assembly.is_live(slot)).collect()
}

/// The identifiers of a set's volume and then of its partitions, by number.
pub(super) fn usual_ids(set: &Set) -> impl Iterator<Item = VolumeId> + use<> {
    let fingerprint = u128::from_be_bytes(set.fingerprint());
    (0..=u8::MAX).map(move |number| (fingerprint ^ u128::from(number)).to_be_bytes())
}

impl ActiveSet {
    pub fn is_writable(&self) -> bool {
        self.assembly.state.writable.get()
    }

    pub fn state(&self) -> VolumeState {
        match &self.assembly {
            assembly if assembly.is_offline() => VolumeState::Offline,
            assembly if assembly.is_degraded() => VolumeState::Degraded,
            _ => VolumeState::Online,
        }
    }

    /// Whether `member` was current, and has failed since.
    pub fn has_lost(&self, member: &SetMember) -> bool {
        member.slot().is_some_and(|slot| !self.assembly.is_live(slot))
    }

    /// The slots that a disk fills.
    pub(super) fn members_on(&self, disk: &Node) -> impl Iterator<Item = usize> {
        self.set.current().filter(|member| Rc::ptr_eq(&member.source.node, disk)).filter_map(SetMember::slot)
    }

    pub(super) fn memory(&self) -> Memory {
        Memory { volume: self.volume.clone(), choices: self.choices, out: self.out.borrow().clone() }
    }

    /// The partitions first.
    fn volumes(&self) -> impl Iterator<Item = (&String, VolumeId, &Gateway)> {
        let partitions =
            self.partitions.iter().map(|partition| (&partition.volume, partition.id, &partition.gateway));
        partitions.chain([(&self.volume, self.id, &self.gateway)])
    }

    pub(super) fn volume_ids(&self) -> Vec<VolumeId> {
        self.volumes().map(|(_, id, _)| id).collect()
    }

    fn publish(&self, manager: &Manager) -> Result<()> {
        let (state, writable) = self.shown.get();
        self.volumes().try_for_each(|(name, id, gateway)| {
            gateway.set_read_only(!writable);
            let level = if id == self.id { self.set.level() } else { "partition" }.into();
            let (name, gateway) = (name.clone(), gateway.clone());
            manager.publish(Published {
                name,
                id,
                gateway,
                kind: KIND,
                level,
                owner: None,
                read_only: !writable,
                state,
            })
        })
    }

    /// Tells of members that have failed, and keeps the volumes' state and the memory of it true.
    async fn watch(&self, manager: &Manager) {
        let name = &self.set.name;

        let (now, out) = ((self.state(), self.is_writable()), slots_out(&self.set, &self.assembly));
        let (before, out_before) = (self.shown.replace(now), self.out.replace(out.clone()));
        for member in self
            .set
            .current()
            .filter(|it| self.has_lost(it) && !it.slot().is_some_and(|at| out_before.contains(&at)))
        {
            manager.report(
                Severity::Error,
                format_args!("foreign set {name} has lost {}, and is {}", member.name(), now.0),
            );
        }
        if before.1 && !now.1 {
            manager.report(
                Severity::Error,
                format_args!("foreign set {name} is now read-only, since its loss cannot be recorded"),
            );
        }
        let mut outcome = if before == now { Ok(()) } else { self.publish(manager) };
        if out != out_before && now.0 != VolumeState::Offline && self.choices.writable {
            outcome = outcome.and(self.memory().save(manager, &self.set).await);
        }
        outcome.unwrap_or_else(|error| manager.report(Severity::Warning, error));
    }
}

impl Manager {
    /// The set's own, so that its exports return with it, unless a copy of the set has that.
    fn foreign_id(&self, set: &Set, partition: u32) -> VolumeId {
        let id = usual_ids(set).nth(partition as usize).filter(|&id| self.gateway(id).is_none());
        id.unwrap_or_else(|| self.new_volume_id())
    }

    async fn partitions_of(
        &self,
        set: &Set,
        volume: &str,
        gateway: &Gateway,
    ) -> Result<Vec<ForeignPartition>> {
        // A partition table counts in the sectors that the members had.
        let unit = set.current().map(|member| member.source.sector_bytes).max().unwrap_or(SECTOR as u32);
        let node: Node = Rc::new(gateway.clone());
        let found = probe(self.runtime(), &node, unit).await.unwrap_or_default();
        let partitions = found.partitions().iter().map(|partition| {
            let volume = format!("{volume}p{}", partition.number);
            self.check_name(&volume)?;
            let slice = Slice::new(node.clone(), partition.span).map(|slice| Rc::new(slice) as Node);
            let (id, gateway) = (self.foreign_id(set, partition.number), Gateway::new(self.runtime(), slice));
            Ok(ForeignPartition { volume, span: partition.span, id, gateway })
        });
        partitions.collect()
    }

    /// Gives every disk of an active set one owner, since sets can share disks.
    fn claim_members(&self) -> Result<()> {
        const OWNER: &str = "an active foreign set";
        self.release_disks(OWNER);
        let (sets, present) = (self.active_sets(), self.raw_disks());
        let used =
            present.iter().filter(|disk| sets.iter().any(|set| set.members_on(&disk.node).next().is_some()));
        self.claim_disks(OWNER, &used.map(|disk| disk.name.as_str()).collect::<Vec<_>>())
    }

    pub(crate) fn with_foreign_counts(&self, mut view: VolumeView) -> VolumeView {
        if let Some(active) = self.foreign().active.borrow().iter().find(|active| active.id == view.id) {
            let state = &active.assembly.state;
            (view.repaired, view.unrecoverable) = (state.repaired.get(), state.unrecoverable.get());
            view.encrypted = active.set.is_encrypted();
        }
        view
    }

    /// Puts a disk out of the active sets that it is in. False if it is in none.
    pub(crate) async fn fail_foreign_member(&self, disk: &str) -> Result<bool> {
        let (_turn, disk) = (self.foreign_turn().await, self.raw_disk(disk)?);
        let sets =
            self.active_sets().into_iter().map(|set| (Vec::from_iter(set.members_on(&disk.node)), set));
        let sets: Vec<_> = sets.filter(|(slots, _)| !slots.is_empty()).collect();
        if let Some((_, needy)) = sets.iter().find(|(slots, set)| !set.assembly.can_run_without(slots)) {
            return Err(Error::disk(&disk.name, format!("is needed by the foreign set {}", needy.set.name)));
        }
        for (slots, active) in &sets {
            active.assembly.fail(slots).await;
            active.watch(self).await;
        }
        Ok(!sets.is_empty())
    }

    pub(super) async fn start_set(
        &self,
        set: Set,
        volume: String,
        choices: Choices,
        passphrase: Passphrase<'_>,
    ) -> Result<Rc<ActiveSet>> {
        let [_, metadata_lock] = self.foreign_locks();
        let assembly = set.activate(self.runtime(), choices, &metadata_lock, passphrase).await;
        let assembly = assembly.map_err(|why| refused(&set.name, why))?;
        let gateway = Gateway::new(self.runtime(), Some(assembly.root.clone()));
        let volumes: Vec<_> =
            set.current().map(|member| &member.source).filter(|it| !self.is_disk(it)).collect();
        let active = Rc::new(ActiveSet {
            id: self.foreign_id(&set, 0),
            partitions: self.partitions_of(&set, &volume, &gateway).await?,

            beneath: volumes.iter().filter_map(|volume| self.volume_id(&volume.name).ok()).collect(),
            check: RefCell::default(),
            shown: Cell::new((VolumeState::Online, choices.writable)),
            out: slots_out(&set, &assembly).into(),
            set,
            volume,
            choices,
            assembly,
            gateway,
        });
        active.shown.set((active.state(), choices.writable));
        self.foreign().active.borrow_mut().push(active.clone());
        let mut started = self.claim_members();
        // A member that misses writes must be known to have done so before the first of them.
        let known = Memory::recall(self, &active.set)
            .filter(|memory| choices.writable && memory.out != *active.out.borrow());
        if started.is_ok() && known.is_some() {
            started = active.memory().save(self, &active.set).await;
        }
        if let Err(error) = started.and_then(|()| active.publish(self)) {
            self.stop_set(&active).await?;
            return Err(error);
        }
        if choices.writable && active.assembly.state.unsynced.get() {
            self.report(
                Severity::Info,
                format_args!("foreign set {} was not in sync, and is being resynced", active.set.name),
            );
            self.start_check(&active);
        }
        if !self.foreign().watched.replace(true) {
            self.runtime().detach(self.clone().watch_sets());
        }
        Ok(active)
    }

    /// Lets the requests under way finish, and leaves the set marked clean.
    pub(super) async fn stop_set(&self, active: &Rc<ActiveSet>) -> Result<()> {
        active.check.borrow().iter().for_each(|job| job.cancel());
        self.foreign().active.borrow_mut().retain(|other| !Rc::ptr_eq(other, active));
        for (_, id, gateway) in active.volumes() {
            self.unpublish(id);
            let _paused = gateway.pause().await;
            gateway.set_root(None);
        }
        let was_writable = active.is_writable();
        let settled = active.assembly.settle().await;
        self.claim_members()?;
        match settled {
            Err(error) if was_writable => Err(Error::Other(format!(
                "set {} was stopped, but its last writes may not have reached its disks: {error}",
                active.set.name
            ))),
            _ => Ok(()),
        }
    }

    async fn watch_sets(self) {
        while !self.active_sets().is_empty() {
            self.runtime().sleep(WATCH_PERIOD).await;
            let _turn = self.foreign_turn().await;
            for active in self.active_sets() {
                active.watch(&self).await;
            }
        }
        self.foreign().watched.set(false);
    }
}
