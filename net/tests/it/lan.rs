//! Machines joined by simulated switches, under a clock that jumps to the next deadline.
//!
//! A machine is polled only when a real one would be, so a missing deadline shows as a hang.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{BufPool, Instant, Mac, Nic, NicInfo, TcpOffload};
use cairn_net::{Addressing, Event, Network, NetworkConfig, NicId, NicSettings};
use cairn_sim::{MemoryVolume, Rng};

use crate::allocations;

const RING_FRAMES: usize = 32;
const TURN: Duration = Duration::from_micros(20);

/// A NIC's place on a switch.
#[derive(Default)]
pub struct Plug {
    pub mac: Mac,
    switch: usize,
    offload: bool,
    /// The NIC sees that it has no link.
    pub unplugged: Cell<bool>,
    /// Frames vanish, but the link looks good.
    pub deaf: Cell<bool>,
    /// Frames, and whether each has left its checksum to the NIC.
    pub inbox: RefCell<VecDeque<(Vec<u8>, bool)>>,
    pub ring: RefCell<VecDeque<(Vec<u8>, bool)>>,
    mtu: Cell<u16>,
}

struct SimNic(Rc<Plug>);

impl Nic for SimNic {
    fn info(&self) -> NicInfo {
        let (mac, tcp_checksum) = (self.0.mac, self.0.offload);
        let max_segmented_bytes = if tcp_checksum { 65_549 } else { 0 };
        NicInfo {
            driver: "sim",
            location: String::new(),
            mac,
            max_mtu: 9000,
            tcp_checksum,
            max_segmented_bytes,
        }
    }

    fn link_up(&self) -> bool {
        !self.0.unplugged.get()
    }

    fn set_mtu(&mut self, mtu: u16) {
        self.0.mtu.set(mtu);
    }

    fn receive(&mut self, consume: &mut dyn FnMut(&[u8], bool)) -> bool {
        self.0.inbox.borrow_mut().pop_front().map(|(frame, checked)| consume(&frame, checked)).is_some()
    }

    fn can_transmit(&mut self) -> bool {
        self.0.ring.borrow().len() < RING_FRAMES
    }

    fn transmit(&mut self, len: usize, offload: Option<TcpOffload>, fill: &mut dyn FnMut(&mut [u8])) {
        assert!(self.can_transmit() && (offload.is_none() || self.0.offload));
        let is_segmented = offload.is_some_and(|offload| offload.segment_bytes.is_some());
        assert!(is_segmented || len <= 14 + usize::from(self.0.mtu.get()), "{len} bytes exceed the MTU");
        let mut frame = allocations::uncounted(|| vec![0xa5; len]);
        fill(&mut frame);
        allocations::uncounted(|| self.0.ring.borrow_mut().push_back((frame, offload.is_some())));
    }

    fn kick(&mut self, _now: Instant) {}
}

pub struct Host {
    pub net: Network,
    pub pool: BufPool,
    pub plugs: Vec<Rc<Plug>>,
    pub events: Vec<Event>,
    /// How often its `poll` has called the allocator.
    pub allocations: u64,
    worked: bool,
}

pub struct Lan {
    pub hosts: Vec<Host>,
    pub volumes: Vec<Rc<MemoryVolume>>,
    pub now: Instant,
    pub rng: Rng,
    /// Whether the NICs made from now on do checksums and segmentation.
    pub offload: bool,
    /// One frame in this many is lost.
    pub loss: Option<usize>,
    /// One frame in this many has a bit flipped past its Ethernet header.
    pub noise: Option<usize>,
    /// The switches drop longer frames.
    pub max_frame_bytes: usize,
    pub polls: u64,
    plugs: Vec<Rc<Plug>>,
}

impl Lan {
    pub fn new(seed: u64) -> Self {
        Self {
            hosts: Vec::new(),
            volumes: Vec::new(),
            now: Instant::ZERO,
            rng: Rng::new(seed),
            offload: false,
            loss: None,
            noise: None,
            max_frame_bytes: usize::MAX,
            polls: 0,
            plugs: Vec::new(),
        }
    }

    pub fn plug(&mut self, switch: usize) -> Rc<Plug> {
        let mac = Mac([2, 0, 0, 0, switch as u8, self.plugs.len() as u8 + 1]);
        self.plugs.push(Rc::new(Plug { mac, switch, offload: self.offload, ..Plug::default() }));
        self.plugs.last().unwrap().clone()
    }

    /// Adds a machine with a NIC on each of `switches`. Host `h` is 10.0.`switch`.`h + 1`.
    pub fn host(&mut self, switches: usize, mtu: u16) -> usize {
        let plugs = (0..switches).map(|switch| self.plug(switch)).collect();
        let host = self.boot(self.hosts.len(), plugs, mtu);
        self.hosts.push(host);
        self.hosts.len() - 1
    }

    /// Replaces a machine with a new one on the same cables.
    pub fn reboot(&mut self, host: usize) {
        let (plugs, mtu) = (self.hosts[host].plugs.clone(), self.hosts[host].plugs[0].mtu.get());
        self.hosts[host] = self.boot(host, plugs, mtu);
    }

    fn boot(&mut self, index: usize, plugs: Vec<Rc<Plug>>, mtu: u16) -> Host {
        let pool = BufPool::new(24 << 20);
        let config = NetworkConfig { pool: pool.clone(), socket_bytes: 16 << 20, seed: self.rng.next_u64() };
        let mut net = Network::new(config);
        for plug in &plugs {
            let nic: NicId = net.add_nic(Box::new(SimNic(plug.clone())), self.now).unwrap();
            let addressing =
                Addressing::Static(format!("10.0.{}.{}/24", plug.switch, index + 1).parse().unwrap());
            net.configure(nic, NicSettings { addressing, gateway: None, mtu }, self.now).unwrap();
        }
        Host { net, pool, plugs, events: Vec::new(), allocations: 0, worked: false }
    }

    pub fn volume(&mut self, size: usize) -> Rc<MemoryVolume> {
        self.volumes.push(MemoryVolume::new(size));
        self.volumes.last().unwrap().clone()
    }

    fn switch_frames(&mut self) -> bool {
        let mut moved = false;
        let is_cut = |plug: &Plug| plug.unplugged.get() || plug.deaf.get();
        for from in &self.plugs {
            for (mut frame, checked) in from.ring.take() {
                moved = true;
                if is_cut(from)
                    || frame.len() > self.max_frame_bytes
                    || self.loss.is_some_and(|n| self.rng.one_in(n))
                {
                    continue;
                }
                if self.noise.is_some_and(|n| self.rng.one_in(n)) {
                    let at = 14 + self.rng.below(frame.len() - 14);
                    frame[at] ^= 1 << self.rng.below(8);
                }
                let others = self.plugs.iter().filter(|to| to.switch == from.switch && to.mac != from.mac);
                for to in others.filter(|to| {
                    !is_cut(to) && (frame.starts_with(&to.mac.0) || frame.starts_with(&[0xff; 6]))
                }) {
                    to.inbox.borrow_mut().push_back((frame.clone(), checked));
                }
            }
        }
        moved
    }

    /// One turn of every machine that is awake. If none is, the clock moves on, but not past `limit`.
    fn step(&mut self, limit: Instant) {
        let mut busy = self.switch_frames();
        for volume in &self.volumes {
            busy |= volume.answer(&mut self.rng);
        }
        for host in &mut self.hosts {
            let interrupted = host.plugs.iter().any(|plug| !plug.inbox.borrow().is_empty());
            if host.worked || interrupted || host.net.deadline().is_some_and(|due| due <= self.now) {
                let before = allocations::count();
                host.worked = host.net.poll(self.now);
                host.allocations += allocations::count() - before;
                host.events.extend(std::iter::from_fn(|| host.net.take_event()));
                (busy, self.polls) = (true, self.polls + 1);
            }
        }
        let deadlines = self.hosts.iter().filter_map(|host| host.net.deadline());
        self.now = if busy { self.now + TURN } else { deadlines.fold(limit, Instant::min) };
    }

    pub fn run(&mut self, time: Duration) {
        let limit = self.now + time;
        while self.now < limit {
            self.step(limit);
        }
    }

    /// Runs until `found` gives something, which must be within `seconds` of simulated time.
    #[track_caller]
    pub fn until<T>(&mut self, seconds: u64, mut found: impl FnMut(&mut Self) -> Option<T>) -> T {
        let limit = self.now + Duration::from_secs(seconds);
        loop {
            if let Some(value) = found(self) {
                return value;
            }
            assert!(self.now < limit, "nothing came within {seconds} s");
            self.step(limit);
        }
    }
}
