//! The widest layouts in the smallest machine. Work that took more scratch memory than it had
//! reserved would wait for ever, which the simulated machine reports as a deadlock.

use std::collections::BTreeMap;

use cairn_block::Request;
use cairn_engine::{Discipline, Io};
use cairn_native::Level::{Raid0, Raid5, Raid6};
use cairn_native::format::ROW_BYTES;
use cairn_native::{Growth, MemberId, Native, State};

use crate::rig::Set;

fn raid10(columns: usize, rows: u32) -> Set {
    let plex = (None, &[(Raid0, columns, rows)][..]);
    Set::new(1, &[plex, plex], 64 << 10, true)
}

#[test]
fn a_whole_striped_plex_is_rebuilt() {
    let mut set = raid10(32, 12);
    let bytes = set.random_bytes(set.layout.size_bytes);
    set.boot_without(&Vec::from_iter(32..64)).write(0, &bytes).unwrap();
    set.boot().settle().unwrap();
    set.boot_without(&Vec::from_iter(0..32)).assert_holds(&bytes);
}

#[test]
fn a_plex_with_one_column_left_is_scrubbed() {
    let mut set = raid10(32, 12);
    set.fill();
    let boot = set.boot_without(&Vec::from_iter(33..64));
    boot.scrub().unwrap();
    assert_eq!((boot.native.status().job.is_none(), boot.native.status().unrecoverable), (true, 0));
}

#[test]
fn a_raid6_that_lacks_two_members_grows_to_the_most_columns() {
    let mut set = Set::single(Raid6, 52, 4);
    let bytes = set.fill();
    let added: Vec<_> = (52..64).map(|_| set.new_member(4)).collect();
    set.layout.generation += 1;
    let group = &mut set.layout.plexes[0].groups[0];
    group.growth = Some(Growth { from_columns: 52, generation: 2 });
    group.columns.extend(added.iter().map(|&member| vec![member]));
    set.format(&Vec::from_iter(added.iter().map(|member| member.id)), false);
    // The second new row needs four absent strips, and with the maps in memory asks for them at once.
    set.cache_bytes = 8 << 20;
    let boot = set.boot_without(&[15, 16]);
    boot.settle().unwrap();
    assert!(boot.native.status().growth_finished);
    boot.assert_holds(&bytes);
}

#[test]
fn many_degraded_volumes_take_odd_lengths_at_once() {
    let mut sets: Vec<Set> = (0..5).map(|_| Set::single(Raid5, 32, 2)).collect();
    sets.iter_mut().for_each(|set| drop(set.fill()));
    sets[0].cache_bytes = 8 << 20;
    let boot = sets[0].power_on();
    let start = |set: &Set| {
        let present = set.disks.iter().filter(|(id, _)| **id != MemberId(5));
        let devices: BTreeMap<_, _> = present.map(|(&id, disk)| (id, boot.machine.drive(disk))).collect();
        let (volume, layout) = (Native::new(&boot.shared), set.layout.clone());
        let started = volume.clone();
        assert_eq!(
            boot.machine.run(async move { started.configure(layout, devices).await }),
            Ok(State::Degraded)
        );
        // With its maps in memory, no volume falls behind the others.
        let buf = boot.machine.buffer(&[0; 4096]);
        boot.machine.run(volume.submit(Request::Read { offset: 5 * ROW_BYTES, buf })).unwrap().unwrap();
        volume
    };
    let (volumes, buf) = (Vec::from_iter(sets.iter().map(start)), boot.machine.buffer(&[7; 9 * 4096]));
    // Both lie on the absent member.
    let writes = |volume: &Native| {
        [5, 31 + 6].map(|strip| {
            volume.submit(Request::Write { offset: strip * ROW_BYTES, buf: buf.clone(), fua: true })
        })
    };
    for mut write in volumes.iter().flat_map(writes).collect::<Vec<Io>>() {
        assert!(boot.machine.run_until(|| write.try_take()).unwrap().is_ok());
    }
}
