//! Layouts, their disks, and a booted volume to talk to.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{BufPool, IoError, IoResult, MAX_TRANSFER, Request, Span};
use cairn_crypt::{Cipher, Crypt, MasterKey};
use cairn_engine::{Discipline, Gateway, Node, Pools};
use cairn_native::format::{MIN_LOG_BYTES, MIN_SPARE_SLOTS, member_bytes};
use cairn_native::{
    Devices, Event, Group, Layout, Level, Member, MemberId, Native, Plex, Rule, Shared, State,
};
use cairn_sim::{Machine, PowerCut, Rng, SimDisk};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

thread_local! {
    /// Reused from boot to boot, which is quick, hands out dirty buffers, and shows up leaks.
    static POOLS: [BufPool; 4] = [24, 6, 2, 16].map(|mib| BufPool::new(mib << 20));
}

/// A volume at rest.
pub struct Set {
    pub layout: Layout,
    pub disks: BTreeMap<MemberId, SimDisk>,
    pub rng: Rng,
    pub broken_rule: Option<Rule>,
    pub cache_bytes: usize,
    pub encrypted: bool,
    spare_slots: u16,
    members_made: u64,
}

/// The groups of one plex: level, columns and rows.
pub type Shape<'a> = (Option<u32>, &'a [(Level, usize, u32)]);

impl Set {
    pub fn new(seed: u64, plexes: &[Shape], strip_bytes: u32, checksums: bool) -> Self {
        Self::with_reserves(seed, plexes, strip_bytes, checksums, MIN_LOG_BYTES, MIN_SPARE_SLOTS)
    }

    pub fn with_reserves(
        seed: u64,
        plexes: &[Shape],
        strip_bytes: u32,
        checksums: bool,
        log_bytes: u32,
        spare_slots: u16,
    ) -> Self {
        let layout =
            Layout { id: [7; 16], generation: 1, size_bytes: 0, checksums, log_bytes, plexes: Vec::new() };
        let mut set = Self {
            layout,
            disks: BTreeMap::new(),
            rng: Rng::new(seed),
            broken_rule: None,
            cache_bytes: 1 << 20,
            encrypted: false,
            spare_slots,
            members_made: 0,
        };
        for &(stripe_bytes, groups) in plexes {
            let groups = groups
                .iter()
                .map(|&(level, columns, rows)| set.new_group(level, columns, rows, strip_bytes))
                .collect();
            set.layout.plexes.push(Plex { stripe_bytes, groups });
        }
        set.layout.size_bytes = set.layout.plexes.iter().map(Plex::capacity).min().unwrap();
        set.format(&set.ids(), true);
        set
    }

    pub fn single(level: Level, columns: usize, rows: u32) -> Self {
        Self::new(1, &[(None, &[(level, columns, rows)])], 64 << 10, true)
    }

    pub fn mirror(legs: usize, rows: u32) -> Self {
        Self::new(1, &vec![(None, &[(Level::Raid0, 1, rows)][..]); legs], 64 << 10, true)
    }

    pub fn new_group(&mut self, level: Level, columns: usize, rows: u32, strip_bytes: u32) -> Group {
        let rows = rows.next_multiple_of(Group::rows_per_strip(strip_bytes));
        Group {
            level,
            strip_bytes,
            rows,
            columns: (0..columns).map(|_| vec![self.new_member(rows)]).collect(),
            growth: None,
        }
    }

    /// On a used disk.
    pub fn new_member(&mut self, rows: u32) -> Member {
        let member = Member {
            id: MemberId(self.members_made),
            index: self.members_made as u8,
            spare_slots: self.spare_slots,
        };
        let bytes = member_bytes(self.layout.log_bytes, self.spare_slots, rows);
        let disk = SimDisk::new(&format!("d{}", self.members_made), bytes).with_background(0xa5);
        disk.info().logical_sector_bytes = 4096;
        self.disks.insert(member.id, disk);
        self.members_made += 1;
        member
    }

    pub fn format(&mut self, ids: &[MemberId], whole_volume: bool) {
        let boot = self.power_on();
        let (shared, layout) = (boot.shared.clone(), self.layout.clone());
        let devices: Devices = ids.iter().map(|id| (*id, boot.machine.drive(&self.disks[id]))).collect();
        let formatting = async move {
            if whole_volume {
                cairn_native::create(&shared, &layout, &devices).await
            } else {
                cairn_native::format_added(&shared, &layout, &devices).await
            }
        };
        assert_eq!(boot.machine.run(formatting), Ok(Ok(())));
    }

    pub fn ids(&self) -> Vec<MemberId> {
        self.layout.members().map(|(_, member)| member.id).collect()
    }

    pub fn disk(&self, number: u64) -> &SimDisk {
        &self.disks[&MemberId(number)]
    }

    pub fn power_on(&mut self) -> Boot {
        let pools = POOLS.with(Clone::clone);
        let machine = Machine::with_pools(self.rng.next_u64(), Pools::from_pools(pools));
        let shared = Shared::new(&machine.runtime, self.rng.next_u64(), self.cache_bytes);
        self.broken_rule.into_iter().for_each(|rule| shared.break_rule(rule));
        let native = Native::new(&shared);
        let mut root: Node = Rc::new(native.clone());
        if self.encrypted {
            let master = MasterKey::generate(&|key| key.fill(7));
            root = Crypt::native(&machine.runtime, root, Cipher::default(), master);
        }
        let gateway = Gateway::new(&machine.runtime, Some(root));
        Boot { machine, shared, native, gateway, devices: Devices::new() }
    }

    /// Boots with every member but these, by number.
    pub fn boot_without(&mut self, absent: &[u64]) -> Boot {
        let mut boot = self.power_on();
        self.ids().into_iter().filter(|id| !absent.contains(&id.0)).for_each(|id| boot.plug(self, id));
        boot.configure(self).unwrap();
        boot
    }

    pub fn boot(&mut self) -> Boot {
        self.boot_without(&[])
    }

    pub fn random_bytes(&mut self, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        self.rng.fill(&mut bytes);
        bytes
    }

    /// Fills the volume, shuts down cleanly, and returns what it holds.
    pub fn fill(&mut self) -> Vec<u8> {
        let (bytes, boot) = (self.random_bytes(self.layout.size_bytes), self.boot());
        boot.write(0, &bytes).unwrap();
        boot.stop();
        bytes
    }

    /// The offset on a member of the block that holds these bytes. The last is outside the log.
    pub fn find(&self, number: u64, block: &[u8]) -> Option<u64> {
        let disk = self.disk(number);
        disk.written_offsets().into_iter().rfind(|&offset| disk.peek(offset, block.len()) == block)
    }
}

/// Dropping it cuts the power.
pub struct Boot {
    pub machine: Machine,
    pub shared: Shared,
    pub native: Native,
    pub gateway: Gateway,
    pub devices: Devices,
}

impl Boot {
    pub fn plug(&mut self, set: &Set, id: MemberId) {
        self.devices.insert(id, self.machine.drive(&set.disks[&id]));
    }

    pub fn configure(&self, set: &Set) -> Result<State, PowerCut> {
        let (native, layout, devices) = (self.native.clone(), set.layout.clone(), self.devices.clone());
        self.machine.run(async move { native.configure(layout, devices).await })
    }

    pub fn request(&self, request: Request) -> IoResult {
        let mut io = self.gateway.submit(request);
        self.machine.run_until(|| io.try_take()).unwrap()
    }

    /// Durably.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), IoError> {
        for (offset, chunk) in (offset..).step_by(MAX_TRANSFER).zip(bytes.chunks(MAX_TRANSFER)) {
            self.request(Request::Write { offset, buf: self.machine.buffer(chunk), fua: false })?;
        }
        self.request(Request::Flush).map(drop)
    }

    pub fn try_read(&self, span: Span) -> Result<Result<Vec<u8>, IoError>, PowerCut> {
        let mut bytes = Vec::with_capacity(span.len as usize);
        for offset in (span.offset..span.end()).step_by(MAX_TRANSFER) {
            let buf = self
                .machine
                .runtime
                .pools()
                .client
                .take(MAX_TRANSFER.min((span.end() - offset) as usize))
                .unwrap();
            buf.write().fill(0xcc);
            let mut io = self.gateway.submit(Request::Read { offset, buf: buf.clone() });
            if let Err(error) = self.machine.run_until(|| io.try_take())? {
                return Ok(Err(error));
            }
            bytes.extend_from_slice(&buf.read());
        }
        Ok(Ok(bytes))
    }

    pub fn read(&self, offset: u64, len: u64) -> Result<Vec<u8>, IoError> {
        self.try_read(Span::new(offset, len)).unwrap()
    }

    #[track_caller]
    pub fn assert_holds(&self, bytes: &[u8]) {
        assert!(
            self.read(0, bytes.len() as u64).expect("the volume is readable") == bytes,
            "the volume holds other bytes"
        );
    }

    /// Waits until no job is left.
    pub fn settle(&self) -> Result<(), PowerCut> {
        self.machine.idle(Duration::from_millis(1))?;
        let running = || matches!(self.native.state(), State::Online | State::Degraded);
        loop {
            self.machine.run_until(|| self.native.status().job.is_none().then_some(()))?;
            // There is no job during a restart either.
            self.machine.idle(Duration::from_secs(1))?;
            if self.native.status().job.is_none() || !running() {
                return Ok(());
            }
        }
    }

    pub fn scrub(&self) -> Result<(), PowerCut> {
        let native = self.native.clone();
        self.machine.run(async move { native.scrub().await })?.expect("the volume is running");
        self.settle()
    }

    pub fn events(&self) -> Vec<Event> {
        std::iter::from_fn(|| self.native.take_event()).collect()
    }

    pub fn stop(self) {
        let native = self.native.clone();
        assert_eq!(self.machine.run(async move { native.stop().await }), Ok(Ok(())));
    }
}

pub fn pools_are_whole() -> bool {
    POOLS.with(|pools| pools.iter().all(|pool| pool.free_bytes() == pool.capacity()))
}
