//! Members that leave and return.

use std::time::Duration;

use cairn_block::{IoError, Request};
use cairn_engine::Discipline;
use cairn_native::Level::{Raid0, Raid5};
use cairn_native::format::{LOG_OFFSET, ROW_BYTES, Side, member_bytes, root_offsets};
use cairn_native::{Event, MemberId, Reason, State};
use cairn_sim::Faults;

use crate::rig::Set;

fn write_without(set: &mut Set, absent: &[u64], byte: u8) {
    set.boot_without(absent).write(0, &[byte; 4096]).unwrap();
}

#[test]
fn the_newest_of_three_legs_wins_in_whatever_order_they_return() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let mut set = Set::mirror(3, 8);
        write_without(&mut set, &[], 1);
        write_without(&mut set, &[2], 2);
        write_without(&mut set, &[1, 2], 3);
        let mut boot = set.power_on();
        for (nth, leg) in order.into_iter().enumerate() {
            boot.plug(&set, MemberId(leg));
            boot.configure(&set).unwrap();
            boot.assert_holds(&[3 - *order[..=nth].iter().min().unwrap() as u8; 4096]);
            boot.settle().unwrap();
        }
        assert_eq!(boot.native.state(), State::Online);
        drop(boot);
        set.boot_without(&[0, 1]).assert_holds(&[3; 4096]);
    }
}

#[test]
fn halves_that_were_both_written_conflict_and_stay_untouched() {
    let mut set = Set::mirror(2, 8);
    write_without(&mut set, &[1], 1);
    write_without(&mut set, &[0], 2);
    let boot = set.boot();
    assert!(matches!(boot.native.state(), State::Conflict(sides) if sides.len() == 2));
    assert_eq!(
        (boot.read(0, 4096), boot.machine.writes()),
        (Err(IoError::Offline), 2),
        "only the two opening flushes"
    );
    drop(boot);
    set.boot_without(&[1]).assert_holds(&[1; 4096]);
    let boot = set.boot();
    let native = boot.native.clone();
    assert_eq!(boot.machine.run(async move { native.resolve(MemberId(1)).await }), Ok(State::Degraded));
    boot.settle().unwrap();
    drop(boot);
    set.boot_without(&[1]).assert_holds(&[2; 4096]);
}

#[test]
fn a_leg_that_is_away_for_a_hundred_boots_copies_only_what_it_missed() {
    let mut set = Set::mirror(2, 120);
    let mut bytes = set.fill();
    (0..100).for_each(|boot| write_without(&mut set, &[1], boot));
    bytes[..4096].fill(99);
    let before = set.disk(1).counters().bytes_written;
    set.boot().settle().unwrap();
    assert!(set.disk(1).counters().bytes_written - before < 3 * ROW_BYTES);
    set.boot_without(&[0]).assert_holds(&bytes);
}

#[test]
fn a_second_member_that_is_away_for_twenty_seconds_costs_nothing() {
    for vanishes in [true, false] {
        let mut set = Set::single(Raid5, 4, 8);
        let mut bytes = set.fill();
        let mut boot = set.boot_without(&[3]);
        bytes[..8192].fill(1);
        boot.request(Request::Write { offset: 0, buf: boot.machine.buffer(&bytes[..8192]), fua: false })
            .unwrap();
        if vanishes {
            set.disks[&MemberId(0)].unplug(&mut set.rng);
        } else {
            *set.disk(0).faults() =
                Faults { fail_reads: true, fail_writes: true, fail_flushes: true, ..Faults::default() };
        }
        let mut flush = boot.gateway.submit(Request::Flush);
        boot.machine.idle(Duration::from_secs(20)).unwrap();
        assert_eq!((boot.native.state(), flush.try_take()), (State::Offline(Reason::TooFewMembers), None));
        *set.disk(0).faults() = Faults::default();
        if vanishes {
            boot.plug(&set, MemberId(0));
            boot.configure(&set).unwrap();
        }
        assert!(boot.machine.run_until(|| flush.try_take()).unwrap().is_ok());
        drop(boot);
        set.boot_without(&[3]).assert_holds(&bytes);
    }
}

#[test]
fn requests_fail_once_a_volume_has_been_offline_for_a_minute() {
    let mut set = Set::single(Raid0, 2, 8);
    let boot = set.boot();
    set.disk(0).faults().fail_writes = true;
    assert_eq!(boot.write(0, &[1; 4096]), Err(IoError::Offline));
    assert!((60..70).contains(&(boot.machine.runtime.now().as_micros() / 1_000_000)));
}

#[test]
fn a_rebuild_whose_target_fails_its_last_flush_is_not_called_finished() {
    let mut set = Set::mirror(2, 120);
    set.fill();
    set.layout.plexes[1].groups[0].columns[0] = vec![set.new_member(120)];
    let boot = set.boot();
    set.disk(2).faults().fail_flushes = true;
    boot.settle().unwrap();
    let (events, member) = (boot.events(), MemberId(2));
    assert!(
        events.contains(&Event::RebuildFailed { member })
            && !events.contains(&Event::RebuildFinished { member })
    );
    drop(boot);
    *set.disk(2).faults() = Faults::default();
    assert_eq!(set.boot_without(&[0]).native.state(), State::Offline(Reason::TooFewMembers));
}

#[test]
fn two_striped_plexes_run_while_one_of_them_has_each_block() {
    let plex = (None, &[(Raid0, 2, 8)][..]);
    let mut set = Set::new(1, &[plex, plex], 64 << 10, true);
    let bytes = set.fill();
    for absent in [[0, 1], [0, 3], [1, 2], [2, 3]] {
        set.boot_without(&absent).assert_holds(&bytes);
    }
    assert_eq!(set.boot_without(&[0, 2]).native.state(), State::Offline(Reason::TooFewMembers));
}

#[test]
fn a_concat_extends_and_members_grow_taller() {
    let mut set = Set::single(Raid0, 1, 8);
    let mut bytes = set.fill();
    set.disk(0).info().size_bytes = member_bytes(set.layout.log_bytes, 8, 2000);
    let added = set.new_group(Raid0, 1, 8, 64 << 10);
    set.layout.plexes[0].groups[0].rows = 2000;
    set.layout.plexes[0].groups.push(added);
    (set.layout.size_bytes, set.layout.generation) = (2008 * ROW_BYTES, 2);
    set.format(&[MemberId(1)], false);
    set.boot().write(1999 * ROW_BYTES, &[5; 2 << 16]).unwrap();
    let boot = set.boot();
    bytes.resize(2 * bytes.len(), 0);
    boot.assert_holds(&bytes);
    assert!(
        boot.read(1999 * ROW_BYTES, 2 << 16).unwrap() == [5; 2 << 16] && boot.native.state() == State::Online
    );
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let mut set = Set::mirror(2, 8);
    let offset = root_offsets(set.layout.log_bytes, Side(false))[0];
    let mut root = set.disk(0).peek(offset, 4096);
    root[16] = 2;
    let length = u32::from_le_bytes(root[12..16].try_into().unwrap()) as usize;
    let checksum = cairn_kernels::crc32c(&root[12..length]);
    root[8..12].copy_from_slice(&checksum.to_le_bytes());
    set.disk(0).poke(offset, &root);
    let written = |set: &Set| set.disk(0).counters().bytes_written + set.disk(1).counters().bytes_written;
    let before = written(&set);
    assert_eq!(set.boot().native.state(), State::Offline(Reason::NewerFormat(2)));
    assert_eq!(written(&set), before);
}

#[test]
fn a_cut_at_any_point_of_the_first_write_leaves_every_member_current() {
    for (writes, away) in (1..60).flat_map(|writes| (0..3).map(move |away| (writes, away))) {
        let mut set = Set::single(Raid5, 3, 2);
        let (bytes, boot) = (set.fill(), set.boot());
        boot.machine.cut_power_after(writes);
        let mut io = boot.gateway.submit(Request::Write {
            offset: 0,
            buf: boot.machine.buffer(&bytes[..4096]),
            fua: true,
        });
        let _ = boot.machine.run_until(|| io.try_take());
        drop(boot);
        // A scrub rewrites the roots without beginning an epoch.
        set.boot_without(&[away]).scrub().unwrap();
        set.boot_without(&[(away + 1) % 3]).assert_holds(&bytes);
    }
}

#[test]
fn a_leg_that_failed_earlier_does_not_take_over_when_the_newer_one_fails() {
    let mut set = Set::mirror(2, 8);
    let boot = set.boot();
    boot.write(0, &[1; 4096]).unwrap();
    set.disk(0).faults().fail_writes = true;
    boot.write(0, &[2; 4096]).unwrap();
    boot.settle().unwrap();
    *set.disk(0).faults() = Faults::default();
    *set.disk(1).faults() = Faults { fail_reads: true, fail_writes: true, ..Faults::default() };
    assert_eq!(boot.read(0, 4096), Err(IoError::Offline));
    *set.disk(1).faults() = Faults::default();
    boot.machine.idle(Duration::from_secs(5)).unwrap();
    boot.assert_holds(&[2; 4096]);
}

#[test]
fn read_errors_during_a_recovery_are_not_taken_for_the_end_of_the_log() {
    for (commands, lasting) in (1..60).flat_map(|commands| [(commands, 1), (commands, 3), (commands, 999)]) {
        let mut set = Set::mirror(2, 8);
        let (bytes, boot) = (set.random_bytes(3 * 4096), set.boot());
        (0..).zip(bytes.chunks(4096)).for_each(|(nth, block)| boot.write(nth * 4096, block).unwrap());
        drop(boot);
        let mut boot = set.power_on();
        boot.plug(&set, MemberId(0));
        let (native, layout, devices) = (boot.native.clone(), set.layout.clone(), boot.devices.clone());
        let mut start = boot.machine.runtime.spawn(async move { native.configure(layout, devices).await });
        let first = set.disk(0).counters().commands + commands;
        let started = boot.machine.run_until(|| {
            let failing = (first..first + lasting).contains(&set.disk(0).counters().commands);
            set.disk(0).faults().fail_reads = failing;
            start.try_take()
        });
        started.unwrap();
        *set.disk(0).faults() = Faults::default();
        boot.machine.idle(Duration::from_secs(5)).unwrap();
        assert!(boot.read(0, 3 * 4096) == Ok(bytes), "{lasting} errors after {commands} commands");
    }
}

#[test]
fn an_offline_volume_keeps_its_cache_only_while_the_pool_has_room() {
    for (taken_mib, kept) in [(0, true), (12, false)] {
        let mut set = Set::single(Raid0, 2, 8);
        let boot = set.boot();
        let pool = &boot.machine.runtime.pools().client;
        let others: Vec<_> = (0..taken_mib).map(|_| pool.take(1 << 20).unwrap()).collect();
        set.disk(0).faults().fail_writes = true;
        assert_eq!(boot.write(0, &[1; 4096]), Err(IoError::Offline));
        drop(others);
        assert_eq!(pool.free_bytes() < pool.capacity(), kept);
        *set.disk(0).faults() = Faults::default();
        boot.machine.idle(Duration::from_secs(5)).unwrap();
        assert_eq!(boot.request(Request::Flush).is_ok(), kept, "a loss is reported");
    }
}

#[test]
fn a_leg_that_failed_as_an_epoch_began_is_only_stale_however_late_it_returns() {
    for keeps_failing in [false, true] {
        let mut set = Set::mirror(3, 8);
        write_without(&mut set, &[], 1);
        // The last epoch of a leg that is detached is remembered for ever.
        set.layout.plexes.pop();
        set.layout.generation += 1;
        (2..5).for_each(|byte| write_without(&mut set, &[], byte));
        set.disk(1).faults().fail_writes = true;
        write_without(&mut set, &[], 5);
        (0..100).for_each(|byte| write_without(&mut set, if keeps_failing { &[] } else { &[1] }, byte));
        *set.disk(1).faults() = Faults::default();
        let boot = set.boot();
        boot.settle().unwrap();
        assert_eq!(boot.native.state(), State::Online);
        drop(boot);
        set.boot_without(&[0]).assert_holds(&[99; 4096]);
    }
}

#[test]
fn write_protected_members_serve_what_a_clean_stop_left() {
    let mut set = Set::single(Raid5, 3, 8);
    let bytes = set.fill();
    set.disks.values().for_each(|disk| disk.info().read_only = true);
    let boot = set.boot();
    assert_eq!(boot.native.state(), State::Online);
    boot.assert_holds(&bytes);
}

#[test]
fn a_record_that_one_member_had_reaches_a_plex_that_missed_its_recovery() {
    for (boots, keeper) in (1..5).flat_map(|boots| (0..4).map(move |keeper| (boots, keeper))) {
        let mut set = Set::new(1, &[(None, &[(Raid5, 4, 1)]), (None, &[(Raid0, 1, 3)])], 64 << 10, true);
        // The log moves from member to member with each checkpoint.
        (0..boots).for_each(|_| drop(set.fill()));
        let logs: Vec<_> = (0..5).map(|member| set.disk(member).peek(LOG_OFFSET, 64 << 10)).collect();
        write_without(&mut set, &[], 7);
        if set.disk(keeper).peek(LOG_OFFSET, 64 << 10) == logs[keeper as usize] {
            continue;
        }
        for member in (0..5).filter(|&member| member != keeper) {
            set.disk(member).poke(LOG_OFFSET, &logs[member as usize]);
        }
        set.boot_without(&[4]).assert_holds(&[7; 4096]);
        let disks = set.disks.clone();
        for other in (0..4).filter(|&other| other != keeper) {
            set.disks = disks.iter().map(|(&id, disk)| (id, disk.duplicate("copy"))).collect();
            set.boot_without(&[keeper, other]).assert_holds(&[7; 4096]);
        }
    }
}
