//! One boot of a simulated machine, on a clock that jumps to the next deadline.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{Buf, BufPool, Disk};
use cairn_engine::{Drive, Node, Pools, Runtime};

use crate::{Rng, SimDisk};

/// Simulated time after which work that has not finished counts as stuck.
const PATIENCE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Default)]
pub(crate) struct Power {
    writes_left: Cell<Option<u64>>,
    writes: Cell<u64>,
}

impl Power {
    pub(crate) fn is_off(&self) -> bool {
        self.writes_left.get() == Some(0)
    }

    pub(crate) fn count_write(&self) {
        self.writes.set(self.writes.get() + 1);
        self.writes_left.set(self.writes_left.get().map(|left| left.saturating_sub(1)));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PowerCut;

/// Dropping it cuts the power: every disk that was plugged in loses its cache.
pub struct Machine {
    pub runtime: Runtime,
    power: Rc<Power>,
    rng: RefCell<Rng>,
    disks: RefCell<Vec<SimDisk>>,
}

impl Machine {
    /// With the pools of the smallest real machine.
    pub fn new(seed: u64) -> Self {
        Self::with_pools(seed, Pools::new(0))
    }

    pub fn with_pools(seed: u64, pools: Pools) -> Self {
        Self {
            runtime: Runtime::new(pools),
            power: Rc::default(),
            rng: RefCell::new(Rng::new(seed)),
            disks: RefCell::default(),
        }
    }

    pub fn plug(&self, disk: &SimDisk) -> Box<dyn Disk> {
        self.disks.borrow_mut().push(disk.clone());
        disk.connect(self.power.clone(), Rng::new(self.rng.borrow_mut().next_u64()))
    }

    pub fn drive(&self, disk: &SimDisk) -> Node {
        Rc::new(Drive::new(&self.runtime, self.plug(disk)))
    }

    /// The power goes during the `writes`-th write, discard or flush from now, on whichever disk.
    pub fn cut_power_after(&self, writes: u64) {
        self.power.writes_left.set(Some(writes));
    }

    /// Writes, discards and flushes so far.
    pub fn writes(&self) -> u64 {
        self.power.writes.get()
    }

    /// A copy of `bytes`, from the client pool unless that is full.
    pub fn buffer(&self, bytes: &[u8]) -> Buf {
        let buf = self
            .runtime
            .pools()
            .client
            .take(bytes.len())
            .or_else(|| BufPool::new(bytes.len()).take(bytes.len()));
        let buf = buf.expect("a buffer is at most MAX_TRANSFER");
        buf.write().copy_from_slice(bytes);
        buf
    }

    /// Polls the runtime until `done` gives a value. Panics on a deadlock.
    pub fn run_until<T>(&self, mut done: impl FnMut() -> Option<T>) -> Result<T, PowerCut> {
        let (mut now, began) = (self.runtime.now(), self.runtime.now());
        loop {
            let worked = self.runtime.poll(now);
            if self.power.is_off() {
                return Err(PowerCut);
            }
            if let Some(value) = done() {
                return Ok(value);
            }
            if !worked {
                now = self.runtime.deadline().expect("deadlock: nothing is left to wait for").max(now);
                assert!(now - began < PATIENCE, "the work never finished");
            }
        }
    }

    pub fn run<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> Result<T, PowerCut> {
        let mut task = self.runtime.spawn(work);
        self.run_until(|| task.try_take())
    }

    /// Lets simulated time pass.
    pub fn idle(&self, duration: Duration) -> Result<(), PowerCut> {
        let runtime = self.runtime.clone();
        self.run(async move { runtime.sleep(duration).await })
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.runtime.abandon();
        self.disks.borrow().iter().for_each(|disk| disk.unplug(&mut self.rng.borrow_mut()));
    }
}
