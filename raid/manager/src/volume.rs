//! A volume at run time, and making it follow its shape and the disks that are here.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use cairn_block::{Instant, IoError};
use cairn_engine::{Gateway, Node};
use cairn_native::{Devices, Layout, MemberId, MemberState, Native, State, Status};

use crate::label::record::VolumeRecord;
use crate::shape::{Role, Shape};
use crate::{Error, MAX_VOLUMES, Manager, Result, VolumeId};

/// How long a stop waits for the requests that are under way.
const DRAIN_PATIENCE: Duration = Duration::from_secs(50);

/// A layout, and the number of the disk that each member was found on.
type Assembly = (Layout, Vec<(MemberId, u64)>);

pub struct Volume {
    pub id: VolumeId,
    pub parent: Option<VolumeId>,
    pub name: RefCell<String>,
    pub native: Native,
    pub gateway: Gateway,
    /// By [`Tier`](crate::Tier).
    pub layers: RefCell<[Option<Node>; 2]>,
    /// What `native` was last given. `None` while it is stopped.
    assembly: RefCell<Option<Assembly>>,
    /// It has served since it was started, so requests may as well wait for it when it does not.
    pub has_served: Cell<bool>,
    /// Members that failed on these disks, and are not tried again while the rest suffice.
    pub put_out: RefCell<BTreeSet<(MemberId, u64)>>,
    /// In a conflict: its sides, and the one that is being served read-only.
    pub inspection: RefCell<Option<(Vec<Vec<MemberId>>, usize)>>,
    /// Why the last job failed.
    pub failure: RefCell<Option<String>>,
    /// Who uses it from inside the appliance.
    pub reserved_for: RefCell<Option<String>>,
    pub degraded_since: Cell<Option<Instant>>,
    /// The supervisor's last change failed, and it tries no other before this.
    pub resting_until: Cell<Instant>,
    pub announced: Cell<Option<crate::VolumeState>>,
}

pub fn member_state(status: &Status, member: MemberId) -> MemberState {
    status.members.iter().find(|each| each.id == member).map_or(MemberState::Missing, |each| each.state)
}

pub fn is_alive(status: &Status, member: MemberId) -> bool {
    matches!(member_state(status, member), MemberState::Current | MemberState::Rebuilding)
}

impl Volume {
    pub fn name(&self) -> String {
        self.name.borrow().clone()
    }

    pub fn refusal(&self, problem: impl Into<String>) -> Error {
        Error::Volume { volume: self.name(), problem: problem.into() }
    }

    pub fn is_started(&self) -> bool {
        self.assembly.borrow().is_some()
    }

    pub fn is_serving(&self) -> bool {
        matches!(self.native.state(), State::Online | State::Degraded)
    }

    /// Serving, and not just one side of a conflict.
    pub fn is_running(&self) -> bool {
        self.is_serving() && self.inspection.borrow().is_none()
    }

    pub fn was_written(&self) -> bool {
        let writes = self.gateway.stats().writes;
        writes.count > writes.errors
    }

    /// The sides of its conflict, if it is in one.
    pub fn sides(&self) -> Option<Vec<Vec<MemberId>>> {
        match self.native.state() {
            State::Conflict(sides) => Some(sides),
            _ => self.inspection.borrow().as_ref().map(|(sides, _)| sides.clone()),
        }
    }

    /// Stops the engine, which thereby forgets who was current.
    pub async fn forget_and_stop(&self) -> core::result::Result<(), IoError> {
        self.assembly.take();
        self.native.stop().await
    }
}

impl Manager {
    pub(crate) fn shape(&self, id: VolumeId) -> Option<Rc<Shape>> {
        let database = self.database();
        database.volume(id).and(database.shape(id)).cloned()
    }

    pub(crate) fn record(&self, volume: &Volume) -> Result<VolumeRecord> {
        self.database().volume(volume.id).cloned().ok_or_else(|| {
            volume.refusal("has none of its drives here; reconnect them and run `disk rescan`")
        })
    }

    /// The shape of a volume that must be running for what follows.
    pub(crate) fn running_shape(&self, volume: &Volume) -> Result<Shape> {
        match self.shape(volume.id).filter(|_| volume.is_running()) {
            Some(shape) => Ok(Shape::clone(&shape)),
            None => Err(volume.refusal(format!("is not running: {}", self.detail(volume)))),
        }
    }

    pub(crate) fn is_stopped(&self, volume: &Volume) -> bool {
        self.database().volume(volume.parent.unwrap_or(volume.id)).is_none_or(|record| record.stopped)
    }

    /// A volume, and then its companions.
    pub(crate) fn family(&self, id: VolumeId) -> Vec<Rc<Volume>> {
        let mut family = self.all_volumes();
        family.retain(|volume| volume.id == id || volume.parent == Some(id));
        family.sort_by_key(|volume| volume.parent.is_some());
        family
    }

    /// Has the list of volumes match the database, and returns those that have left it.
    fn list_volumes(&self) -> Vec<Rc<Volume>> {
        let (database, site) = (self.database(), self.0.site.get());
        let recorded =
            database.shapes().filter_map(|shape| Some((shape.layout.id, database.volume(shape.layout.id)?)));
        let is_visitor = |id: VolumeId| {
            let mut drives = database.shape(id).into_iter().flat_map(|shape| shape.drives());
            !drives.any(|drive| self.holder(drive).is_some_and(|disk| disk.label().site == site))
        };
        let mut wanted: Vec<_> =
            recorded.map(|(id, record)| (is_visitor(id), record.created, id, record.parent)).collect();
        wanted.sort_unstable();
        wanted.extend(database.roster(site).map(|entry| (true, 0, entry.id, None)));
        let ids: BTreeSet<VolumeId> = wanted.iter().map(|entry| entry.2).collect();
        let mut volumes = self.0.volumes.borrow_mut();
        let departed = volumes.extract_if(.., |volume| !ids.contains(&volume.id)).collect();
        let mut listed: BTreeSet<VolumeId> = volumes.iter().map(|volume| volume.id).collect();
        for (_, _, id, parent) in wanted {
            // Twice the limit leaves room for another full appliance's.
            if listed.len() < 2 * MAX_VOLUMES && listed.insert(id) {
                volumes.push(Rc::new(Volume {
                    id,
                    parent,
                    name: RefCell::default(),
                    native: Native::new(&self.0.native),
                    gateway: Gateway::new(&self.0.runtime, None),
                    layers: RefCell::default(),
                    assembly: RefCell::default(),
                    has_served: Cell::new(false),
                    put_out: RefCell::default(),
                    inspection: RefCell::default(),
                    failure: RefCell::default(),
                    reserved_for: RefCell::default(),
                    degraded_since: Cell::new(None),
                    resting_until: Cell::default(),
                    announced: Cell::new(None),
                }));
            }
        }
        departed
    }

    /// Starts, restarts and stops volumes until all of them follow the database.
    pub(crate) async fn follow(&self) {
        let mut leaving = self.list_volumes();
        self.assign_names();
        let mut restarts = Vec::new();
        for volume in self.all_volumes() {
            match self.shape(volume.id).filter(|_| !self.is_stopped(&volume)) {
                Some(shape) if volume.assembly.borrow().as_ref() != Some(&self.assembly(&volume, &shape)) => {
                    let manager = self.clone();
                    restarts
                        .push(self.0.runtime.spawn(async move { manager.configure(&volume, &shape).await }));
                }
                None if volume.is_started() => leaving.push(volume),
                _ => {}
            }
        }
        if let Err(error) = self.halt_all(leaving).await {
            self.report(crate::Severity::Error, error);
        }
        for restart in restarts {
            restart.await;
        }
        self.all_volumes().iter().for_each(|volume| self.refresh(volume));
        self.touch();
    }

    fn assembly(&self, volume: &Volume, shape: &Shape) -> Assembly {
        let (database, inspection) = (self.database(), volume.inspection.borrow());
        let usable = shape.subdisks.iter().filter_map(|subdisk| {
            let wanted = database.drive(subdisk.drive).is_some_and(|drive| !drive.failed)
                && inspection.as_ref().is_none_or(|(sides, shown)| sides[*shown].contains(&subdisk.member));
            let disk = self.holder(subdisk.drive).filter(|disk| wanted && disk.grants(shape, subdisk))?;
            Some((subdisk.member, disk.number))
        });
        let mut usable: Vec<(MemberId, u64)> = usable.collect();
        let is_usable = |member: MemberId| usable.iter().any(|(id, _)| *id == member);
        let mut layout = shape.layout.clone();
        for column in
            layout.plexes.iter_mut().flat_map(|plex| &mut plex.groups).flat_map(|group| &mut group.columns)
        {
            column.retain(|member| shape.subdisk(member.id).role != Role::Retired || is_usable(member.id));
        }
        if self.divergence(volume).is_some() {
            usable.clear();
        }
        (layout, usable)
    }

    /// Starts or restarts `volume` with `shape`, which need not be the recorded one.
    pub(crate) async fn configure(&self, volume: &Volume, shape: &Shape) {
        let (layout, usable) = self.assembly(volume, shape);
        if !volume.is_running() {
            volume.put_out.take();
        }
        let (status, mut devices) = (volume.native.status(), Devices::new());
        for &(member, number) in &usable {
            let (subdisk, is_out) = (
                shape.subdisk(member),
                matches!(member_state(&status, member), MemberState::Failed | MemberState::Missing),
            );
            if !(is_out && volume.put_out.borrow().contains(&(member, number))) {
                devices.extend(
                    self.holder(subdisk.drive)
                        .and_then(|disk| Some((member, disk.open(&self.0.runtime, subdisk)?))),
                );
            }
        }
        volume.assembly.replace(Some((layout.clone(), usable)));
        volume.native.configure(layout, devices).await;
        self.refresh(volume);
    }

    /// Tries again every member that was put out.
    pub(crate) async fn retry(&self, volume: &Volume) {
        let failed = volume.native.status().members.iter().any(|member| member.state == MemberState::Failed);
        let is_wanting = !volume.put_out.take().is_empty() || failed || !volume.is_serving();
        if let Some(shape) = self.shape(volume.id).filter(|_| is_wanting && volume.is_started()) {
            self.configure(volume, &shape).await;
        }
    }

    /// Stops volumes, each before its companions. Fails if any had to drop cached writes.
    pub(crate) async fn halt_all(&self, volumes: Vec<Rc<Volume>>) -> Result<()> {
        let mut outcome = Ok(());
        for companions in [false, true] {
            let halts = volumes.iter().filter(|volume| volume.parent.is_some() == companions).map(|volume| {
                let (manager, volume) = (self.clone(), volume.clone());
                self.0.runtime.spawn(async move {
                    let halted = manager.halt(&volume).await;
                    halted.map_err(|error| {
                        volume.refusal(format!("was stopped with writes that could not be saved: {error}"))
                    })
                })
            });
            for halt in halts.collect::<Vec<_>>() {
                outcome = outcome.and(halt.await);
            }
        }
        outcome
    }

    async fn halt(&self, volume: &Volume) -> core::result::Result<(), IoError> {
        let runtime = &self.0.runtime;
        let drain = async {
            let ticket = volume.gateway.pause().await;
            if let Some(root) = volume.gateway.root() {
                // What could not be written is reported by the stop that follows.
                let _ = root.flush().await;
            }
            ticket
        };
        let _paused = if volume.is_serving() {
            runtime.until(runtime.now() + DRAIN_PATIENCE, drain).await
        } else {
            None
        };
        volume.gateway.set_root(None);
        let stopped = volume.forget_and_stop().await;
        volume.has_served.set(false);
        volume.layers.take();
        volume.inspection.take();
        volume.put_out.take();
        self.refresh(volume);
        self.0.hooks_are_due.set(true);
        self.touch();
        stopped
    }
}
