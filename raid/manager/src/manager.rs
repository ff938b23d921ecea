//! The handle, the state behind it, and the beginning and end of its life.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::any::Any;
use core::cell::{Cell, Ref, RefCell};
use core::fmt::Display;
use core::time::Duration;

use cairn_block::Instant;
use cairn_engine::{Permit, Runtime, Semaphore, Signal};
use cairn_native::Shared;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use crate::database::Database;
use crate::disk::Disk;
use crate::label::record::{DriveId, Key, Record, SiteId, Stamp};
use crate::volume::Volume;
use crate::{Error, Event, Hook, Published, Result, Severity, VolumeId};

/// How long the boot or a rescan waits for disks that are slow or missing.
pub(crate) const SCAN_PATIENCE: Duration = Duration::from_secs(5);
/// Older events are dropped if nobody takes them.
const MAX_EVENTS: usize = 1024;
/// What the labels that are being read may take of the heap.
const SCAN_HEAP_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Booting,
    Running,
    Closed,
}

/// Records that have been read and not yet merged, so that labels can share them.
pub(crate) type Interned = BTreeMap<(Key, Stamp), Rc<Record>>;

pub(crate) struct Inner {
    pub runtime: Runtime,
    pub native: Shared,
    random: RefCell<ChaCha20Rng>,
    /// The wall clock's reading at boot.
    booted_at: Cell<Option<Duration>>,
    pub phase: Cell<Phase>,

    /// Held by a command or the supervisor, for as long as it takes.
    admin: Semaphore,
    /// Held while the database changes. It is taken after `admin`, and its holder never waits for a
    /// volume, so a layer can record something while its volume's requests are held up.
    pub labels: Semaphore,
    pub database: RefCell<Database>,
    /// The appliance whose settings are in force, and whether it has had a drive.
    pub site: Cell<SiteId>,
    pub site_is_known: Cell<bool>,
    /// When the drives that a change left out should next be brought up to date.
    pub labels_due: Cell<Option<Instant>>,
    pub labels_are_retried: Cell<bool>,
    pub interned: RefCell<Interned>,
    pub scan_heap: Semaphore,

    pub disks: RefCell<Vec<Rc<Disk>>>,
    /// New disks that are being compared with others, of which they may be paths.
    pub unsorted: Cell<usize>,
    /// The disks that hold the drives of the database.
    pub drives: RefCell<BTreeMap<DriveId, Rc<Disk>>>,
    pub drive_names: RefCell<BTreeMap<DriveId, String>>,
    /// In the order in which they arrived, which settles clashes.
    pub volumes: RefCell<Vec<Rc<Volume>>>,
    pub published: RefCell<Vec<Published>>,
    pub hooks: RefCell<Vec<Rc<dyn Hook>>>,
    pub states: RefCell<Vec<Rc<dyn Any>>>,
    counter: Cell<u64>,

    events: RefCell<VecDeque<Event>>,
    revision: Cell<u64>,
    pub supervisor_is_due: Cell<bool>,
    pub supervisor_is_busy: Cell<bool>,
    pub label_repairs: Cell<u64>,
    pub hooks_are_due: Cell<bool>,
    /// The lasting problems that have been reported as events.
    pub announced: RefCell<BTreeSet<String>>,
    /// Notified after anything that a task may be waiting for.
    pub signal: Signal,
}

/// A cheap handle. A change is durable by the time that the method which makes it returns.
#[derive(Clone)]
pub struct Manager(pub(crate) Rc<Inner>);

impl Manager {
    /// `seed` must differ from boot to boot, since identifiers are drawn from it.
    pub fn new(runtime: &Runtime, seed: [u8; 32], map_cache_bytes: usize) -> Self {
        let mut random = ChaCha20Rng::from_seed(seed);
        Self(Rc::new(Inner {
            runtime: runtime.clone(),
            native: Shared::new(runtime, random.next_u64(), map_cache_bytes),
            site: Cell::new(SiteId(random.next_u64())),
            site_is_known: Cell::new(false),
            random: RefCell::new(random),
            booted_at: Cell::new(None),
            phase: Cell::new(Phase::Booting),
            admin: Semaphore::new(runtime, 1),
            labels: Semaphore::new(runtime, 1),
            database: RefCell::default(),
            labels_due: Cell::new(None),
            labels_are_retried: Cell::new(false),
            interned: RefCell::default(),
            scan_heap: Semaphore::new(runtime, SCAN_HEAP_BYTES),
            disks: RefCell::default(),
            unsorted: Cell::new(0),
            drives: RefCell::default(),
            drive_names: RefCell::default(),
            volumes: RefCell::default(),
            published: RefCell::default(),
            hooks: RefCell::new(alloc::vec![
                Rc::new(crate::keys::KeyHook),
                Rc::new(crate::foreign::ForeignHook)
            ]),
            states: RefCell::default(),
            counter: Cell::new(0),
            events: RefCell::default(),
            revision: Cell::new(0),
            supervisor_is_due: Cell::new(false),
            supervisor_is_busy: Cell::new(false),
            label_repairs: Cell::new(0),
            hooks_are_due: Cell::new(false),
            announced: RefCell::default(),
            signal: Signal::new(runtime),
        }))
    }

    /// Starts the volumes that can start. Call it once, when the machine has added its disks.
    pub async fn start(&self) {
        let admin = self.0.admin.acquire(1).await;
        let complete = self.0.signal.wait_for(|| !self.is_scanning() && !self.misses_drives());
        self.0.runtime.until(self.0.runtime.now() + SCAN_PATIENCE, complete).await;
        self.start_supervisor();
        self.tend().await;
        if self.0.phase.get() == Phase::Booting {
            self.0.phase.set(Phase::Running);
        }
        self.0.signal.notify();
        drop(admin);
        self.settle().await;
    }

    /// Stops every volume cleanly. Later commands are refused.
    pub async fn shutdown(&self) -> Result<()> {
        for hook in self.hooks().iter().rev() {
            hook.shutdown(self).await;
        }
        let _admin = self.begin().await?;
        self.0.phase.set(Phase::Closed);
        let outcome = self.halt_all(self.all_volumes()).await;
        self.vouch_for_lone_volumes().await;
        self.sync_labels().await;
        self.touch();
        outcome
    }

    /// Keeps rebuilds and growths from advancing, for a reader whose writes reach no disk.
    pub fn hold_repairs(&self) {
        self.0.native.hold_repairs();
    }

    pub fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    pub fn set_wall_clock(&self, since_1970: Duration) {
        self.0.booted_at.set(Some(since_1970.saturating_sub(self.0.runtime.now() - Instant::ZERO)));
    }

    pub fn wall_clock(&self) -> Option<Duration> {
        Some(self.0.booted_at.get()?.saturating_add(self.0.runtime.now() - Instant::ZERO))
    }

    /// Adds an event to the queue.
    pub fn report(&self, severity: Severity, text: impl Display) {
        let text = text.to_string();
        let mut events = self.0.events.borrow_mut();
        if events.len() == MAX_EVENTS {
            events.pop_front();
        }
        events.push_back(Event { severity, text });
        self.0.signal.notify();
    }

    pub fn take_event(&self) -> Option<Event> {
        self.0.events.borrow_mut().pop_front()
    }

    pub async fn next_event(&self) -> Event {
        loop {
            if let Some(event) = self.take_event() {
                return event;
            }
            self.0.signal.wait_for(|| !self.0.events.borrow().is_empty()).await;
        }
    }

    /// Goes up whenever the exports or the settings may have changed.
    pub fn revision(&self) -> u64 {
        self.0.revision.get()
    }

    /// Waits until the [`revision`](Self::revision) is not `seen`, and updates `seen`.
    pub async fn changed(&self, seen: &mut u64) {
        self.0.signal.wait_for(|| self.revision() != *seen).await;
        *seen = self.revision();
    }

    pub fn new_volume_id(&self) -> VolumeId {
        let mut id = VolumeId::default();
        self.0.random.borrow_mut().fill_bytes(&mut id);
        id
    }

    pub fn random(&self) -> u64 {
        self.0.random.borrow_mut().next_u64()
    }

    pub(crate) fn next_number(&self) -> u64 {
        self.0.counter.replace(self.0.counter.get() + 1)
    }

    pub(crate) fn touch(&self) {
        self.0.revision.set(self.revision() + 1);
        self.0.signal.notify();
    }

    /// Waits for the turn to run a command.
    pub(crate) async fn begin(&self) -> Result<Permit> {
        let turn = self.0.admin.acquire(1).await;
        if self.0.phase.get() == Phase::Closed { Err(Error::ShuttingDown) } else { Ok(turn) }
    }

    pub(crate) fn database(&self) -> Ref<'_, Database> {
        self.0.database.borrow()
    }

    pub(crate) fn all_disks(&self) -> Vec<Rc<Disk>> {
        self.0.disks.borrow().clone()
    }

    pub(crate) fn all_volumes(&self) -> Vec<Rc<Volume>> {
        self.0.volumes.borrow().clone()
    }

    /// The disk that holds a drive, if it is here.
    pub(crate) fn holder(&self, drive: DriveId) -> Option<Rc<Disk>> {
        self.0.drives.borrow().get(&drive).filter(|disk| !disk.node.is_gone()).cloned()
    }

    pub(crate) fn drive_of(&self, disk: &Disk) -> Option<DriveId> {
        let drive = disk.label.borrow().drive;
        self.0.drives.borrow().get(&drive).is_some_and(|holder| holder.number == disk.number).then_some(drive)
    }
}
