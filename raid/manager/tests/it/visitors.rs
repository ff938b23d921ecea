//! Disks from two appliances meet.

use cairn_manager::{Level, ProtocolKind, VolumeState};
use cairn_sim::SimDisk;

use crate::rig::*;

fn appliance(disks: &[SimDisk], seed: u64, address: &'static str) {
    let boot = Boot::with_volume(disks, Level::Raid1, disks.len(), MIB);
    boot.fill("v", seed, MIB);
    ok!(boot, add_export("v", aoe(1, 1)));
    ok!(boot, set_setting("net.eth0", Some(address)));
    boot.shutdown();
}

#[test]
fn both_sets_survive_and_the_clashes_are_reported() {
    for hot in [false, true] {
        let disks = disks(5, 32 * MIB);
        let (home, visitors) = disks.split_at(3);
        appliance(home, 2, "home");
        appliance(visitors, 3, "away");
        let boot = if hot { Boot::new(home) } else { Boot::new(disks.iter().rev()) };
        visitors.iter().filter(|_| hot).for_each(|disk| boot.plug(disk));

        let other = boot.names()[1].clone();
        assert!(other.starts_with("v-") && boot.state(&other) == VolumeState::Online);
        boot.verify("v", 2, MIB);
        boot.verify(&other, 3, MIB);
        assert_eq!(boot.manager.setting("net.eth0").as_deref(), Some("home"));
        assert_eq!(
            boot.manager.exports().iter().map(|export| export.name.as_str()).collect::<Vec<_>>(),
            ["v"]
        );
        for text in [boot.events(), boot.problems()] {
            assert_has(&text, &["name clash", &other, "AoE address 1.1"]);
        }
        let dump = boot.manager.dump_config();
        assert_eq!(call!(boot, load_config(&dump)), Ok(Vec::new()));
        boot.shutdown();

        for (disks, seed, address) in [(home, 2, "home"), (visitors, 3, "away")] {
            let boot = Boot::new(disks);
            assert!(boot.names() == ["v"] && boot.problems().is_empty() && boot.seconds() < 1.0);
            assert_eq!(boot.manager.setting("net.eth0").as_deref(), Some(address));
            boot.verify("v", seed, MIB);
        }

        let boot = Boot::new(&disks);
        ok!(boot, rename_volume(&other, "theirs"));
        ok!(boot, remove_export("theirs", ProtocolKind::Aoe));
        ok!(boot, add_export("theirs", aoe(1, 2)));
        assert!(boot.problems().is_empty() && boot.manager.exports().len() == 2);
    }
}

#[test]
fn an_empty_appliance_takes_the_settings_of_local_drives_only() {
    let disks = disks(2, 32 * MIB);
    appliance(&disks, 2, "theirs");
    for remote in [true, false] {
        disks[0].info().remote = remote;
        let boot = Boot::new([]);
        ok!(boot, set_setting("http", Some("on")));
        boot.plug(&disks[0]);
        boot.verify("v", 2, MIB);
        assert_eq!(boot.manager.setting("net.eth0").is_some(), !remote);
        assert!(boot.manager.setting("http").is_some());
    }
    assert!(Boot::new(&disks).manager.setting("http").is_some());
}
