//! Many drives, many volumes, and very large ones.

use cairn_manager::{Level, VolumeSpec, VolumeState};

use crate::rig::*;

#[test]
fn two_hundred_drives_hold_256_volumes() {
    let disks = disks(200, 32 * MIB);
    let boot = Boot::new(&disks);
    for number in 0..256 {
        let members = (0..3).map(|member| format!("d{}", (3 * number + member) % 200)).collect();
        ok!(
            boot,
            create_volume(&VolumeSpec {
                disks: members,
                ..spec(&format!("v{number}"), Level::Raid5, &[], 2 * MIB)
            })
        );
        ok!(boot, add_export(&format!("v{number}"), aoe(number as u16, 0)));
        boot.fill(&format!("v{number}"), number, 64 * KIB);
    }
    boot.shutdown();
    let before: u64 = disks.iter().map(|disk| disk.counters().bytes_written).sum();
    assert!(before < 400 * MIB, "{before} bytes were written");

    let boot = Boot::new(disks[1..].iter().rev());
    assert_eq!((boot.manager.disks().len(), boot.manager.exports().len()), (200, 256));
    assert_eq!(
        boot.manager.volumes().iter().filter(|volume| volume.state == VolumeState::Degraded).count(),
        4
    );
    (0..256).for_each(|number| boot.verify(&format!("v{number}"), number, 64 * KIB));
}

#[test]
fn nine_members_of_fifteen_tebibytes_are_ready_at_once() {
    let disks = disks(9, 15 << 40);
    let boot = Boot::new(&disks);
    ok!(
        boot,
        create_volume(&VolumeSpec::new(
            "v",
            Level::Raid6,
            &["d0", "d1", "d2", "d3", "d4", "d5", "d6", "d7", "d8"]
        ))
    );
    let size = boot.volume("v").size_bytes;
    assert!(size > 104 << 40 && disks[0].counters().bytes_written < MIB);
    boot.write("v", size - MIB, &pattern(1, MIB)).unwrap();
    drop(boot);
    assert!(Boot::new(&disks[2..]).read("v", size - MIB, MIB) == Ok(pattern(1, MIB)));
}
