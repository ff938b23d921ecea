//! The state that commands and services share.

use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::any::Any;
use core::cell::{Cell, RefCell};
use core::fmt::Display;
use core::time::Duration;

use cairn_block::Instant;
use cairn_crypt::Generator;
use cairn_engine::{Permit, Runtime, Semaphore, Signal};
use cairn_manager::Manager;
use cairn_net::{Network, NetworkConfig};
use cairn_objects::managed::{SnapshotKeeper, StoreKeeper};

use crate::budget::Budget;
use crate::commands::Outcome;
use crate::console::Terminal;
use crate::events::{EventLog, Severity};
use crate::networking::Networking;
use crate::{Boot, Machine, failure};

/// How long the last words may take to leave the serial port.
const DRAIN_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Reboot,
    PowerOff,
}

pub struct System {
    pub runtime: Runtime,
    pub machine: Rc<dyn Machine>,
    pub manager: Manager,
    /// The main loop borrows it only between the runtime's turns.
    pub network: RefCell<Network>,
    pub snapshots: SnapshotKeeper,
    pub stores: StoreKeeper,
    pub(crate) networking: Networking,
    pub events: EventLog,
    pub terminal: Terminal,
    random: RefCell<Generator>,
    /// The wall clock's reading at boot, since 1970.
    booted_at: Cell<Option<Duration>>,
    ending: Cell<Option<Ending>>,
    /// Held while a command runs.
    command: Semaphore,
    /// How many searches for devices have ended.
    scans: Cell<u64>,
    scanned: Signal,
    states: RefCell<Vec<Rc<dyn Any>>>,
    pub(crate) screen_is_due: Cell<bool>,
}

impl System {
    pub(crate) fn new(boot: &Boot<'_>, machine: Rc<dyn Machine>) -> Rc<Self> {
        let budget = Budget::new(boot.memory_bytes);
        let runtime = Runtime::new(budget.pools(&*machine));
        let mut random = Generator::new(&boot.seed, boot.seed_is_good);
        let (mut seed, mut network_seed) = ([0; 32], [0; 8]);
        random.fill(&mut seed);
        random.fill(&mut network_seed);
        let manager = Manager::new(&runtime, seed, budget.map_cache_bytes);
        let network = Network::new(NetworkConfig {
            pool: runtime.pools().client.clone(),
            socket_bytes: budget.network_bytes,
            seed: u64::from_le_bytes(network_seed),
        });
        let system = Rc::new(Self {
            // A store may lie on a volume that has snapshots, so its hook comes later.
            snapshots: SnapshotKeeper::install(&manager, budget.map_cache_bytes / 32),
            stores: StoreKeeper::install(&manager, budget.map_cache_bytes / 8),
            networking: Networking::new(&runtime),
            network: RefCell::new(network),
            manager,
            events: EventLog::new(&runtime),
            terminal: Terminal::new(&runtime),
            random: RefCell::new(random),
            booted_at: Cell::new(None),
            ending: Cell::new(None),
            command: Semaphore::new(&runtime, 1),
            scans: Cell::new(0),
            scanned: Signal::new(&runtime),
            states: RefCell::default(),
            screen_is_due: Cell::new(true),
            machine,
            runtime,
        });
        if let Some(seconds) = system.machine.wall_clock() {
            system.set_wall_clock(Duration::from_secs(seconds));
        }
        system
    }

    pub fn log(&self, severity: Severity, text: impl Display) {
        self.events.add(severity, &text.to_string());
    }

    /// The one `T` of this appliance, made on first use: where a noun or a service keeps its state.
    pub fn state<T: Default + 'static>(&self) -> Rc<T> {
        let known = self.states.borrow().iter().find_map(|state| state.clone().downcast().ok());
        known.unwrap_or_else(|| {
            let state = Rc::<T>::default();
            self.states.borrow_mut().push(state.clone());
            state
        })
    }

    /// All that needs a look, and what to do about it.
    pub fn problems(&self) -> Vec<cairn_manager::Event> {
        [self.manager.problems(), self.snapshots.problems(), self.stores.problems()].concat()
    }

    pub fn uptime(&self) -> Duration {
        self.runtime.now() - Instant::ZERO
    }

    /// The time since 1970, if the machine has a clock or one has been set.
    pub fn wall_clock(&self) -> Option<Duration> {
        Some(self.booted_at.get()?.saturating_add(self.uptime()))
    }

    pub fn set_wall_clock(&self, since_1970: Duration) {
        self.booted_at.set(Some(since_1970.saturating_sub(self.uptime())));
        self.manager.set_wall_clock(since_1970);
    }

    /// Seconds since 1970 at `at`.
    pub fn unix_time_at(&self, at: Instant) -> Option<u64> {
        Some(self.booted_at.get()?.saturating_add(at - Instant::ZERO).as_secs())
    }

    /// Random bytes that are fit for keys if [`random_is_good`](Self::random_is_good).
    pub fn fill_random(&self, bytes: &mut [u8]) {
        self.stir(self.machine.entropy(), false);
        self.random.borrow_mut().fill(bytes);
    }

    /// Whether a hardware generator or the hypervisor has seeded the generator.
    pub fn random_is_good(&self) -> bool {
        self.random.borrow().is_good()
    }

    pub(crate) fn stir(&self, entropy: [u8; 32], is_good: bool) {
        self.random.borrow_mut().stir(&entropy, is_good);
    }

    pub(crate) fn scan_ended(&self) {
        self.scans.set(self.scans.get() + 1);
        self.scanned.notify();
    }

    pub(crate) async fn first_scan(&self) {
        self.scanned.wait_for(|| self.scans.get() > 0).await;
    }

    /// Has the machine look for disks, and waits until it has.
    pub async fn rescan(&self) {
        let before = self.scans.get();
        self.machine.rescan();
        self.scanned.wait_for(|| self.scans.get() > before).await;
        self.manager.rescan().await;
    }

    /// Leave to run a command, unless the appliance is shutting down.
    pub(crate) async fn begin_command(&self) -> Option<Permit> {
        Some(self.command.acquire(1).await).filter(|_| !self.is_ending())
    }

    pub fn is_ending(&self) -> bool {
        self.ending.get().is_some()
    }

    /// Stops the volumes. The machine then goes down, once the console has had its say.
    pub async fn end(self: &Rc<Self>, ending: Ending) -> Outcome {
        if self.is_ending() {
            return Ok(());
        }
        self.ending.set(Some(ending));
        // Clients are cut off first, so that they reconnect later and see no errors from a stopped volume.
        self.network.borrow_mut().set_exports(&[]);
        let stopped = self.manager.shutdown().await;
        let system = self.clone();
        self.runtime.detach(async move {
            let last_words = async {
                system.command.acquire(1).await;
                system.terminal.drained().await;
            };
            system.runtime.until(system.runtime.now() + DRAIN_PATIENCE, last_words).await;
            match ending {
                Ending::Reboot => system.machine.reboot(),
                Ending::PowerOff => system.machine.power_off(),
            }
        });
        stopped.map_err(|error| failure!("{error}; the machine goes down all the same"))
    }
}
