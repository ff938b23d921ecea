//! The engine's in-place disciplines against a plain array of bytes.

use std::num::NonZeroU64;
use std::rc::Rc;

use cairn_block::{IoError, Request, Span};
use cairn_engine::{
    Findings, Gateway, Member, Node, Parity, ParityLayout, Raid1, Raid10, Raid10Layout, Redundant, SetState,
    all,
};
use cairn_sim::{Rng, SimDisk, seeds};

use crate::rig::Rig;

const MEMBER_BYTES: u64 = 384 << 10;
const RAID6_LAYOUTS: [u32; 14] = [0, 1, 2, 3, 4, 5, 8, 9, 10, 16, 17, 18, 19, 20];

#[derive(Clone, Copy, Debug)]
enum Kind {
    Mirror,
    Raid10(u32),
    Parity(u32, u32),
}

struct Bench {
    rig: Rig,
    disks: Vec<SimDisk>,
    state: Rc<SetState>,
    set: Rc<dyn Redundant>,
    node: Node,
    model: Vec<u8>,
}

impl Bench {
    fn new(seed: u64, kind: Kind, width: usize, strip_bytes: u64) -> Self {
        let (rig, state) =
            (Rig::new(seed), Rc::new(SetState { writable: true.into(), ..SetState::default() }));
        let (runtime, strip) = (&rig.machine.runtime, NonZeroU64::new(strip_bytes).unwrap());
        let disks: Vec<_> = (0..width).map(|_| SimDisk::new("member", MEMBER_BYTES)).collect();
        let members =
            disks.iter().map(|disk| Rc::new(Member::new(runtime, Some(rig.machine.drive(disk))))).collect();
        let set: Rc<dyn Redundant> = match kind {
            Kind::Mirror => Rc::new(Raid1::new(runtime, &state, members, MEMBER_BYTES)),
            Kind::Raid10(word) => {
                let layout = Raid10Layout::from_md(word, width).unwrap();
                Rc::new(Raid10::new(runtime, &state, members, layout, strip, MEMBER_BYTES))
            }
            Kind::Parity(level, layout) => {
                let layout = ParityLayout::from_md(level, layout).unwrap();
                Rc::new(Parity::new(runtime, &state, members, layout, strip, MEMBER_BYTES))
            }
        };
        let node = Rc::new(Gateway::new(runtime, Some(set.clone())));
        Self { model: vec![0; set.size() as usize], rig, disks, state, set, node }
    }

    /// Many writes of all sizes at once.
    fn scribble(&mut self, rng: &mut Rng, count: usize) {
        let writes = (0..count).map(|_| {
            let start = rng.below(self.model.len() / 512) * 512;
            let longest = rng.pick(&[1, 16, 200, 2048]);
            let end = (start + 512 + rng.below(longest) * 512).min(self.model.len());
            if rng.one_in(8) {
                self.model[start..end].fill(0);
                let span = Span::new(start as u64, (end - start) as u64);
                return self.node.submit(Request::Zero { span, unmap: true, fua: true });
            }
            rng.fill(&mut self.model[start..end]);
            self.node.write(start as u64, self.rig.machine.buffer(&self.model[start..end]))
        });
        let writes: Vec<_> = writes.collect();
        self.rig.run(all(writes)).unwrap();
    }

    fn fill(&mut self, rng: &mut Rng) {
        rng.fill(&mut self.model);
        for (part, offset) in self.model.chunks(1 << 20).zip((0..).step_by(1 << 20)) {
            self.rig.write(&self.node, offset, part).unwrap();
        }
    }

    #[track_caller]
    fn verify(&self) {
        assert!(self.rig.read(&self.node, 0, self.model.len()).unwrap() == self.model);
    }

    fn check(&self, repair: bool) -> Findings {
        self.rig.run(self.set.check(Span::new(0, self.set.check_bytes()), repair))
    }

    fn bytes_read(&self) -> u64 {
        self.disks.iter().map(|disk| disk.counters().bytes_read).sum()
    }
}

#[test]
fn data_survives_bad_sectors_and_then_the_loss_of_members_under_load() {
    seeds(60, |seed| {
        let mut rng = Rng::new(seed);
        let width = rng.range(4..9) as usize;
        let (kind, tolerated) = match seed % 6 {
            0 => (Kind::Mirror, width - 1),
            1 => (Kind::Raid10(rng.pick(&[0x102, 0x103, 0x201, 0x202, 0x1_0201, 0x1_0301, 0x4_0201])), 1),
            2 => (Kind::Parity(5, rng.below(6) as u32), 1),
            _ => (Kind::Parity(6, rng.pick(&RAID6_LAYOUTS)), 2),
        };
        let mut bench = Bench::new(seed, kind, width, rng.pick(&[4096, 6144, 16384, 65536]));
        bench.scribble(&mut rng, 20);
        // On every member, but never two in one block.
        for (disk, block) in bench.disks.iter().zip(0..) {
            disk.faults().bad_sectors.insert(block * 48 + 2);
        }
        bench.scribble(&mut rng, 10);
        bench.verify();
        assert_eq!(bench.check(true).unrepaired, 0);
        assert_eq!(bench.check(false), Findings::default(), "{kind:?}");
        let mut victims = bench.disks.clone();
        rng.shuffle(&mut victims);
        for victim in &victims[..tolerated] {
            victim.faults().fail_writes = true;
            bench.scribble(&mut rng, 10);
            victim.unplug(&mut rng);
            bench.verify();
        }
    });
}

#[test]
fn p_and_q_name_the_wrong_member_in_every_layout() {
    for layout in RAID6_LAYOUTS {
        let (mut bench, mut rng) = (Bench::new(1, Kind::Parity(6, layout), 6, 8192), Rng::new(layout.into()));
        bench.fill(&mut rng);
        // Each member in six rows, so as data, as P and as Q.
        let rotten = Vec::from_iter((0..36).map(|row| row / 6));
        for (&member, row) in rotten.iter().zip(0..) {
            bench.disks[member].poke(row * 8192 + 100, b"rot");
        }
        assert_eq!(
            bench.check(false),
            Findings { mismatched: 36, unreadable: 0, unrepaired: 36, culprits: rotten }
        );
        assert_eq!(bench.check(true).unrepaired, 0);
        assert_eq!(bench.check(false), Findings::default());
        bench.verify();

        // Two wrong members in one block are reported, and left for a person to judge.
        bench.disks[0].poke(7, b"one");
        bench.disks[3].poke(900, b"two");
        let before = bench.rig.machine.writes();
        assert_eq!(bench.check(true), Findings { mismatched: 1, unrepaired: 1, ..Findings::default() });
        assert_eq!(bench.rig.machine.writes(), before);
    }
}

#[test]
fn a_write_reads_whichever_is_less() {
    let bench = Bench::new(1, Kind::Parity(5, 2), 8, 4096);
    // Strips written, of seven, and strips read.
    for (written, read) in [(1, 2), (2, 3), (4, 3), (6, 1), (7, 0)] {
        let before = bench.bytes_read();
        bench.rig.write(&bench.node, 0, &vec![1; written * 4096]).unwrap();
        assert_eq!(bench.bytes_read() - before, read * 4096, "{written} strips");
    }
}

#[test]
fn a_read_error_is_repaired_only_if_the_set_is_writable() {
    for kind in [Kind::Mirror, Kind::Raid10(0x201), Kind::Parity(5, 2)] {
        let mut bench = Bench::new(1, kind, 3, 4096);
        bench.fill(&mut Rng::new(1));
        bench.disks[0].faults().bad_sectors.insert(1);
        for writable in [false, true] {
            bench.state.writable.set(writable);
            for _ in 0..3 {
                assert!(bench.rig.read(&bench.node, 0, 4096).unwrap() == bench.model[..4096]);
            }
            assert_eq!(bench.disks[0].faults().bad_sectors.is_empty(), writable, "{kind:?}");
            assert_eq!(bench.state.repaired.get(), u64::from(writable));
        }
    }
}

#[test]
fn parity_that_may_be_out_of_date_rebuilds_nothing() {
    let bench = Bench::new(1, Kind::Parity(6, 2), 5, 4096);
    bench.state.unsynced.set(true);
    bench.disks[1].faults().bad_sectors.insert(0);
    assert_eq!(bench.rig.read(&bench.node, 0, 4096), Err(IoError::Corrupt));
}

#[test]
fn a_mirror_keeps_a_stream_on_one_leg_and_spreads_the_rest() {
    let bench = Bench::new(1, Kind::Mirror, 3, 4096);
    let read_at_once = |offsets: Vec<u64>| {
        let before = bench.disks.iter().map(|disk| disk.counters().bytes_read).collect::<Vec<_>>();
        let reads =
            offsets.into_iter().map(|offset| bench.node.read(offset, &bench.rig.machine.buffer(&[0; 4096])));
        bench.rig.run(all(reads.collect::<Vec<_>>())).unwrap();
        Vec::from_iter(
            bench.disks.iter().zip(before).map(|(disk, before)| (disk.counters().bytes_read - before) / 4096),
        )
    };
    assert_eq!(read_at_once((0..30).map(|block| block * 4096).collect()), [30, 0, 0]);
    assert_eq!(read_at_once((0..30).map(|block| (90 - 2 * block) * 4096).collect()), [10, 10, 10]);
}
