//! One machine's initiators against another's servers, which also takes bulk data through TCP.

use std::rc::Rc;
use std::time::Duration;

use cairn_block::{Buf, Ccb, Disk, DiskOp, Export, IoError, Protocol, Span};
use cairn_net::{Event, NetError, NullVolume, Remote};
use cairn_sim::{MemoryVolume, Seen, random_bytes, seeds};

use crate::aoe_client::protocol;
use crate::lan::Lan;

const SIZE: usize = 2 << 20;
const NBD: &str = "nbd://10.0.0.2/v";
const AOE: &str = "aoe://7.1";

/// Host 0 uses a volume of host 1.
struct Pair {
    lan: Lan,
    volume: Rc<MemoryVolume>,
    exports: [Export; 2],
    disk: Box<dyn Disk>,
}

fn next_disk(lan: &mut Lan) -> Box<dyn Disk> {
    lan.until(60, |lan| lan.hosts[0].net.take_disk())
}

impl Pair {
    fn new(mut lan: Lan, remote: &str, nics: usize, mtu: u16) -> Self {
        lan.host(nics, mtu);
        lan.host(nics, mtu);
        let volume = lan.volume(SIZE);
        let exports = [volume.export("v", Protocol::Nbd), volume.export("v", protocol((7, 1)))];
        lan.hosts[1].net.set_exports(&exports);
        lan.hosts[0].net.add_remote(remote.parse().unwrap()).unwrap();
        let disk = next_disk(&mut lan);
        Self { lan, volume, exports, disk }
    }

    fn submit(&mut self, op: DiskOp, offset: usize, data: &[u8]) -> Vec<Buf> {
        let segments: Vec<Buf> = data
            .chunks(20 << 10)
            .map(|part| {
                let buf = self.lan.hosts[0].pool.take(part.len()).unwrap();
                buf.write().copy_from_slice(part);
                buf
            })
            .collect();
        let ccb = Ccb {
            tag: offset as u32,
            op,
            span: Span::new(offset as u64, data.len() as u64),
            segments: segments.clone(),
        };
        self.disk.submit(ccb, self.lan.now).unwrap();
        segments
    }

    fn completion(&mut self) -> Result<(), IoError> {
        self.lan.until(45, |lan| self.disk.poll(lan.now)).result
    }

    /// Writes the whole volume with many commands in flight, reads it back, and flushes.
    fn exercise(&mut self, seed: u64, midway: impl FnOnce(&mut Lan)) {
        let data = random_bytes(seed, SIZE);
        let parts = || {
            data.chunks((100 << 10) + 512)
                .enumerate()
                .map(|(index, part)| (index * ((100 << 10) + 512), part))
        };
        parts().for_each(|(offset, part)| drop(self.submit(DiskOp::Write, offset, part)));
        self.completion().unwrap();
        midway(&mut self.lan);
        parts().skip(1).for_each(|_| self.completion().unwrap());
        let reads: Vec<Buf> = parts()
            .flat_map(|(offset, part)| self.submit(DiskOp::Read, offset, &vec![0; part.len()]))
            .collect();
        parts().for_each(|_| self.completion().unwrap());
        assert!(reads.iter().flat_map(|buf| buf.read().to_vec()).eq(data.iter().copied()));
        assert!(*self.volume.bytes.borrow() == data);
        self.submit(DiskOp::Flush, 0, &[]);
        self.completion().unwrap();
        assert_eq!(self.volume.log.borrow().last(), Some(&Seen::Flush));
    }
}

#[test]
fn data_survives_a_lossy_lan_with_and_without_offloads() {
    seeds(8, |seed| {
        for remote in [NBD, AOE] {
            let mut lan = Lan::new(seed);
            lan.offload = seed & 1 != 0;
            lan.loss = (seed & 2 != 0).then_some(300);
            // Only TCP has a checksum of its own, and only without offload does it reach the wire.
            lan.noise = (remote == NBD && !lan.offload).then_some(500);
            let mut pair = Pair::new(lan, remote, 1, if seed & 4 == 0 { 1500 } else { 9000 });
            let info = pair.disk.info();
            assert_eq!((info.size_bytes, info.remote, &*info.location), (SIZE as u64, true, remote));
            pair.exercise(seed, |_| {});
        }
    });
}

#[test]
fn a_clean_lan_needs_no_time_out() {
    for (remote, offload) in [(NBD, false), (NBD, true), (AOE, false)] {
        let mut lan = Lan::new(0);
        lan.offload = offload;
        let mut pair = Pair::new(lan, remote, 1, 1500);
        let start = pair.lan.now;
        pair.exercise(0, |_| {});
        assert!(pair.lan.now - start < Duration::from_millis(200), "{remote}: {:?}", pair.lan.now - start);
    }
}

#[test]
fn a_cut_link_makes_the_disk_gone_and_it_returns_as_a_new_one() {
    for (remote, visibly) in [(NBD, false), (NBD, true), (AOE, false), (AOE, true)] {
        let mut pair = Pair::new(Lan::new(0), remote, 1, 1500);
        let plug = pair.lan.hosts[0].plugs[0].clone();
        let cut = if visibly { &plug.unplugged } else { &plug.deaf };
        cut.set(true);
        let (start, held) = (pair.lan.now, pair.submit(DiskOp::Write, 0, &[1; 4096]));
        assert_eq!(pair.completion(), Err(IoError::Gone));
        assert!(pair.disk.is_gone() && held[0].is_unique());
        assert!(pair.lan.now - start < Duration::from_secs(if visibly { 1 } else { 11 }));
        pair.lan.run(Duration::from_secs(100));
        assert!(!pair.lan.hosts[0].net.remotes()[0].connected);
        cut.set(false);
        let disk = next_disk(&mut pair.lan);
        assert!(std::mem::replace(&mut pair.disk, disk).is_gone());
        pair.exercise(1, |_| {});
    }
}

#[test]
fn a_quick_restart_of_the_server_is_not_missed() {
    for (remote, nics) in [(NBD, 1), (AOE, 1), (AOE, 2)] {
        let mut pair = Pair::new(Lan::new(0), remote, nics, 1500);
        pair.submit(DiskOp::Write, 0, &[1; 4096]);
        pair.completion().unwrap();
        pair.lan.reboot(1);
        pair.lan.hosts[1].net.set_exports(&pair.exports);
        // The write may have died in the server's cache, so the flush must not succeed.
        pair.submit(DiskOp::Flush, 0, &[]);
        assert_eq!(pair.completion(), Err(IoError::Gone));
        pair.disk = next_disk(&mut pair.lan);
        pair.exercise(1, |_| {});
    }
}

#[test]
fn a_restart_is_not_taken_for_a_failover_whichever_link_returns_first() {
    for (first_back, was_cut, away_seconds) in [(0, false, 0), (1, false, 2), (0, true, 2)] {
        let mut pair = Pair::new(Lan::new(0), AOE, 2, 1500);
        let plugs = pair.lan.hosts[1].plugs.clone();
        plugs[first_back].deaf.set(was_cut);
        pair.lan.run(Duration::from_secs(10));
        pair.submit(DiskOp::Write, 0, &[1; 4096]);
        pair.completion().unwrap();
        plugs.iter().for_each(|plug| plug.deaf.set(true));
        pair.lan.run(Duration::from_secs(away_seconds));
        pair.lan.reboot(1);
        pair.lan.hosts[1].net.set_exports(&pair.exports);
        plugs[first_back].deaf.set(false);
        pair.lan.run(Duration::from_millis(300));
        plugs[1 - first_back].deaf.set(false);
        pair.submit(DiskOp::Flush, 0, &[]);
        assert_eq!(pair.completion(), Err(IoError::Gone), "{first_back} {was_cut}");
    }
}

#[test]
fn errors_slowness_hangs_and_removal_each_end_a_command() {
    for remote in [NBD, AOE] {
        let mut pair = Pair::new(Lan::new(0), remote, 1, 1500);
        pair.volume.damaged.set(Span::new(8192, 512));
        pair.submit(DiskOp::Read, 0, &[0; 16384]);
        assert_eq!(pair.completion(), Err(IoError::Media));
        pair.volume.paused.set(true);
        pair.submit(DiskOp::Flush, 0, &[]);
        pair.lan.run(Duration::from_secs(20));
        pair.volume.paused.set(false);
        assert_eq!(pair.completion(), Ok(()));
        pair.volume.paused.set(true);
        pair.submit(DiskOp::Flush, 0, &[]);
        assert_eq!(pair.completion(), Err(IoError::Gone));

        pair.disk = next_disk(&mut pair.lan);
        pair.submit(DiskOp::Flush, 0, &[]);
        pair.lan.hosts[0].net.remove_remote(&remote.parse().unwrap(), pair.lan.now).unwrap();
        assert_eq!(pair.completion(), Err(IoError::Gone));
    }
}

#[test]
fn two_aoe_paths_are_one_disk_that_outlives_either() {
    for (host, visibly) in [(0, false), (0, true), (1, false), (1, true)] {
        let mut pair = Pair::new(Lan::new(0), AOE, 2, 1500);
        for nic in [0, 1, 0] {
            pair.lan.run(Duration::from_secs(2));
            assert_eq!(pair.lan.hosts[0].net.remotes()[0].paths, 2);
            let plug = pair.lan.hosts[host].plugs[nic].clone();
            let cut = if visibly { &plug.unplugged } else { &plug.deaf };
            pair.exercise(nic as u64, |_| cut.set(true));
            cut.set(false);
        }
        assert!(!pair.disk.is_gone() && pair.lan.hosts[0].net.take_disk().is_none());
        let failovers =
            pair.lan.hosts[0].events.iter().filter(|event| matches!(event, Event::RemoteFailover { .. }));
        assert_eq!(failovers.count(), 3);
    }
}

#[test]
fn another_disk_at_the_same_address_is_not_taken_for_a_path() {
    let mut pair = Pair::new(Lan::new(0), AOE, 2, 1500);
    pair.lan.hosts[1].plugs[1].unplugged.set(true);
    let (stranger, other) = (pair.lan.host(2, 1500), pair.lan.volume(SIZE));
    pair.lan.hosts[stranger].plugs[0].unplugged.set(true);
    pair.lan.hosts[stranger].net.set_exports(&[other.export("w", protocol((7, 1)))]);
    pair.lan.run(Duration::from_secs(10));
    pair.lan.hosts[1].plugs[0].deaf.set(true);
    pair.submit(DiskOp::Write, 0, &[1; 4096]);
    assert_eq!(pair.completion(), Err(IoError::Gone));
    assert_eq!(*other.log.borrow(), []);
}

#[test]
fn aoe_falls_back_to_small_frames_behind_a_switch_without_jumbos() {
    let mut lan = Lan::new(0);
    lan.max_frame_bytes = 1514;
    Pair::new(lan, AOE, 1, 9000).exercise(0, |_| {});
}

#[test]
fn a_failing_remote_says_why_once() {
    let mut pair = Pair::new(Lan::new(0), NBD, 1, 1500);
    let remote: Remote = "nbd://10.0.0.2/missing".parse().unwrap();
    let host = &mut pair.lan.hosts[0];
    host.net.add_remote(remote.clone()).unwrap();
    assert_eq!(host.net.add_remote(remote.clone()), Err(NetError::RemoteExists));
    host.events.clear();
    pair.lan.run(Duration::from_secs(20));
    assert_eq!(
        pair.lan.hosts[0].events,
        [Event::RemoteDown { remote, why: "the server has no such export" }]
    );
}

#[test]
fn remotes_are_parsed_and_shown() {
    for (typed, shown) in [
        ("NBD://10.1.2.3:10809/a/b", "nbd://10.1.2.3/a/b"),
        ("nbd://10.1.2.3:99", "nbd://10.1.2.3:99/"),
        ("aoe:e12.3", "aoe://12.3"),
    ] {
        let remote: Remote = typed.parse().unwrap();
        assert_eq!((remote.to_string(), shown.parse()), (shown.into(), Ok(remote)));
    }
    for bad in [
        "",
        "nbd://host/v",
        "nbd://0.0.0.0/v",
        "nbd://10.0.0.1:0/v",
        "nbd://10.0.0.1/\x1b",
        "aoe://1.255",
        "aoe://1",
    ] {
        assert_eq!(bad.parse::<Remote>(), Err(NetError::RemoteSyntax), "{bad}");
    }
}

#[test]
fn reads_and_writes_allocate_nothing_on_the_server() {
    for remote in [NBD, AOE] {
        let mut pair = Pair::new(Lan::new(0), remote, 1, 1500);
        pair.exports.iter_mut().for_each(|export| export.volume = Rc::new(NullVolume::new(SIZE as u64)));
        pair.lan.hosts[1].net.set_exports(&pair.exports);
        let mut serve = |count| {
            let before = pair.lan.hosts[1].allocations;
            for op in [DiskOp::Write, DiskOp::Read].repeat(count) {
                pair.submit(op, 0, &[0; 16384]);
                pair.completion().unwrap();
            }
            pair.lan.hosts[1].allocations - before
        };
        assert_ne!(serve(20), 0, "the queues grow at first");
        // An AoE initiator also sends a query now and then, and those are answered from the heap.
        assert!(serve(200) <= if remote == AOE { 5 } else { 0 }, "{remote}");
    }
}

#[test]
fn whatever_a_server_sends_every_command_ends_and_the_disk_comes_back() {
    seeds(6, |seed| {
        for remote in [NBD, AOE] {
            let mut lan = Lan::new(seed);
            // With offload no checksum is tested, so the damage reaches the initiator.
            lan.offload = true;
            let mut pair = Pair::new(lan, remote, 1, 1500);
            let server = pair.lan.hosts[1].plugs[0].clone();
            let headers = if remote == NBD { 54..90 } else { 14..40 };
            let mangle = |lan: &mut Lan| {
                for (frame, _) in server.ring.borrow_mut().iter_mut() {
                    let at = lan.rng.range(headers.clone()) as usize;
                    if at < frame.len() && lan.rng.one_in(5) {
                        frame[at] = lan.rng.pick(&[0, 1, 2, 0x80, 0xff]);
                    }
                }
            };
            for op in [DiskOp::Read, DiskOp::Write, DiskOp::Flush].repeat(20) {
                if pair.disk.is_gone() {
                    pair.disk = pair.lan.until(600, |lan| {
                        mangle(lan);
                        lan.hosts[0].net.take_disk()
                    });
                }
                pair.submit(op, 0, &vec![0; if op == DiskOp::Flush { 0 } else { 4096 }]);
                pair.lan.until(45, |lan| {
                    mangle(lan);
                    pair.disk.poll(lan.now)
                });
            }
            let net = &mut pair.lan.hosts[0].net;
            net.remove_remote(&remote.parse().unwrap(), pair.lan.now).unwrap();
            net.add_remote(remote.parse().unwrap()).unwrap();
            pair.lan.run(Duration::from_secs(10));
            pair.disk = next_disk(&mut pair.lan);
            pair.exercise(seed, |_| {});
        }
    });
}
