//! Creating, exporting, stopping, renaming and deleting volumes.

use cairn_block::{Allow, Chap, IoError, Mac, Protocol};
use cairn_manager::{DiskState, ExportSpec, Level, ProtocolKind, VolumeSpec, VolumeState};
use cairn_sim::SimDisk;

use crate::rig::*;

#[test]
fn every_level_comes_back_in_any_order_and_survives_what_it_should() {
    let levels: [(Level, usize, u64, &[usize]); 9] = [
        (Level::Concat, 3, 3, &[]),
        (Level::Raid0, 3, 3, &[]),
        (Level::Raid1, 3, 1, &[0, 2]),
        (Level::Raid4, 3, 2, &[1]),
        (Level::Raid5, 4, 3, &[2]),
        (Level::Raid6, 5, 3, &[0, 3]),
        (Level::Raid10, 4, 2, &[0, 3]),
        (Level::Raid50, 6, 4, &[1, 4]),
        (Level::Raid60, 8, 4, &[0, 1, 5, 7]),
    ];
    for (level, count, data_disks, lost) in levels {
        let disks = disks(count, 32 * MIB);
        let boot = Boot::new(&disks);
        let all = VolumeSpec {
            disks: (0..count).map(|number| format!("d{number}")).collect(),
            ..VolumeSpec::new("v", level, &[])
        };
        ok!(boot, create_volume(&all));
        ok!(boot, add_export("v", nbd()));
        let view = boot.volume("v");
        assert_eq!((view.state, view.level.as_str()), (VolumeState::Online, level.word()));
        assert!(
            (26 * MIB * data_disks..30 * MIB * data_disks).contains(&view.size_bytes),
            "{level}: {}",
            view.size_bytes
        );
        boot.fill("v", 1, 3 * MIB);
        boot.write("v", view.size_bytes - 512, &[7; 512]).unwrap();
        drop(boot);

        let boot = Boot::new(
            disks.iter().enumerate().rev().filter(|(number, _)| !lost.contains(number)).map(|(_, disk)| disk),
        );
        assert_eq!(
            boot.state("v"),
            if lost.is_empty() { VolumeState::Online } else { VolumeState::Degraded },
            "{level}"
        );
        assert_eq!(boot.manager.exports()[0].name, "v");
        boot.verify("v", 1, 3 * MIB);
        assert_eq!(boot.read("v", view.size_bytes - 512, 512), Ok(vec![7; 512]));
        let waited = boot.seconds();
        assert!(
            if lost.is_empty() { waited < 1.0 } else { (5.0..6.0).contains(&waited) },
            "{level}: {waited} s"
        );
    }
}

#[test]
fn a_size_is_given_exactly_up_to_all_that_fits() {
    for level in [Level::Concat, Level::Raid0, Level::Raid1, Level::Raid5, Level::Raid10, Level::Raid60] {
        let disks: Vec<SimDisk> =
            (0..6).map(|number| SimDisk::new(&format!("d{number}"), (40 + 9 * number) * MIB)).collect();
        let (boot, names) = (Boot::new(&disks), ["d0", "d1", "d2", "d3", "d4", "d5"]);
        ok!(boot, create_volume(&VolumeSpec::new("v", level, &names)));
        let most = boot.volume("v").size_bytes;
        for (asked, given) in [(most, most), (1, 4096), (10 * MIB + 512, 10 * MIB + 4096)] {
            ok!(boot, delete_volume("v"));
            ok!(boot, create_volume(&spec("v", level, &names, asked)));
            assert_eq!(boot.volume("v").size_bytes, given, "{level}");
        }
        ok!(boot, delete_volume("v"));
        for asked in [2 * most, u64::MAX] {
            refused!(boot, create_volume(&spec("v", level, &names, asked)), "were asked for, but only");
        }
    }
}

#[test]
fn all_overhead_on_a_large_drive_is_under_one_percent() {
    let disks = disks(1, 100 * GIB);
    let boot = Boot::new(&disks);
    ok!(boot, create_volume(&VolumeSpec::new("v", Level::Concat, &["d0"])));
    assert!(boot.volume("v").size_bytes > 99 * GIB);
}

#[test]
fn a_refused_create_writes_nothing() {
    let mut disks = disks(4, 32 * MIB);
    disks.push(SimDisk::new("tiny", 4 * MIB));
    let boot = Boot::new(&disks);
    let new = VolumeSpec::new;
    refused!(boot, create_volume(&new("v", Level::Raid5, &["d0", "d1"])), "at least 3");
    refused!(boot, create_volume(&new("v", Level::Raid1, &["d0", "sim0"])), "named twice");
    refused!(boot, create_volume(&new("v", Level::Raid1, &["d0", "d9"])), "no disk \"d9\"");
    refused!(boot, create_volume(&new("v", Level::Raid1, &["d0", "tiny"])), "4 MiB", "8 MiB");
    refused!(boot, create_volume(&new("v", Level::Concat, &[])), "at least 1");
    refused!(boot, create_volume(&spec("v", Level::Concat, &["d0"], 0)), "size 0");
    for name in ["", "-v", "a b", "a/b", "é", &"x".repeat(65)].map(String::from) {
        refused!(boot, create_volume(&new(&name, Level::Concat, &["d0"])), "not a valid name");
    }
    for strip in [0, 2 * KIB, 96 * KIB, 8 * MIB, u64::MAX] {
        refused!(
            boot,
            create_volume(&VolumeSpec { strip_bytes: Some(strip), ..new("v", Level::Raid0, &["d0", "d1"]) }),
            "power of two"
        );
    }
    assert_eq!(boot.machine.writes(), 0);
    assert_eq!(boot.disk_state("d0"), DiskState::Blank);
}

#[test]
fn space_is_shared_and_reused_and_never_shows_old_data() {
    let disks = disks(2, 64 * MIB);
    let boot = Boot::new(&disks);
    for (seed, name) in (1..).zip(["a", "b", "c"]) {
        ok!(boot, create_volume(&spec(name, Level::Raid1, &["d0", "d1"], 12 * MIB)));
        boot.fill(name, seed, 12 * MIB);
    }
    refused!(boot, create_volume(&spec("A", Level::Raid1, &["d0", "d1"], MIB)), "already taken");
    ok!(boot, delete_volume("a"));
    ok!(boot, create_volume(&VolumeSpec::new("rest", Level::Raid1, &["d0", "d1"])));
    let rest = boot.volume("rest");
    assert_eq!(rest.plexes[0].subdisks[0].extents.len(), 2);
    assert!(rest.size_bytes > 30 * MIB);
    boot.verify_zeros("rest", 0, rest.size_bytes);
    boot.fill("rest", 4, rest.size_bytes);
    refused!(
        boot,
        create_volume(&VolumeSpec::new("more", Level::Raid1, &["d0", "d1"])),
        "Cairn volume b, c, rest"
    );
    drop(boot);

    let boot = Boot::new(&disks[1..]);
    assert_eq!(boot.names(), ["b", "c", "rest"]);
    boot.verify("b", 2, 12 * MIB);
    boot.verify("c", 3, 12 * MIB);
    boot.verify("rest", 4, rest.size_bytes);
}

#[test]
fn a_stop_and_a_rename_last_and_keep_the_exports() {
    let disks = disks(2, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    ok!(boot, add_export("v", nbd()));
    let id = boot.manager.exports()[0].id;
    ok!(boot, rename_volume("v", "w"));
    ok!(boot, stop_volume("w"));
    assert_eq!(boot.read("w", 0, 512), Err(IoError::Offline));
    assert!(boot.manager.exports().is_empty() && boot.manager.export_views()[0].held_back.is_some());
    assert_eq!(boot.problems(), "");
    drop(boot);

    let boot = Boot::new(&disks);
    assert!(boot.volume("w").stopped && boot.state("w") == VolumeState::Offline);
    refused!(boot, scrub("w"), "volume start w");
    ok!(boot, start_volume("W"));
    boot.verify("w", 1, MIB);
    assert_eq!(
        boot.manager.exports().iter().map(|export| (export.name.as_str(), export.id)).collect::<Vec<_>>(),
        [("w", id)]
    );
}

#[test]
fn exports_and_settings_come_back_from_any_one_drive() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::new(&disks);
    ok!(boot, set_setting("net.eth0", Some("dhcp")));
    assert!(!boot.manager.has_drives() && boot.machine.writes() == 0);
    ok!(boot, create_volume(&spec("v", Level::Raid1, &["d0", "d1"], MIB)));
    ok!(boot, create_volume(&spec("w", Level::Concat, &["d2"], MIB)));
    let chap = Some(Chap { user: "u".into(), secret: "sécret \"x\"".into() });
    let iscsi = ExportSpec {
        protocol: Protocol::Iscsi { chap, mutual_chap: None, initiators: vec!["iqn.a".into()] },
        read_only: true,
        sync: true,
        allow: vec![Allow::Prefix { address: [10, 0, 0, 0].into(), bits: 8 }, Allow::Mac(Mac([1; 6]))],
    };
    let expected = iscsi.clone();
    ok!(boot, add_export("v", iscsi));
    ok!(boot, add_export("v", aoe(1, 2)));
    ok!(boot, add_export("v", nbd()));
    refused!(boot, add_export("v", nbd()), "already exported");
    refused!(boot, add_export("w", aoe(1, 2)), "1.2 is taken by v");
    refused!(boot, add_export("w", aoe(1, 255)), "broadcast");
    ok!(boot, remove_export("v", ProtocolKind::Nbd));
    refused!(boot, remove_export("v", ProtocolKind::Nbd), "not exported");
    ok!(boot, update_export("v", ProtocolKind::Aoe, |spec| spec.read_only = true));
    ok!(boot, set_settings(&[("http", Some("on")), ("net.eth1", Some("x"))]));
    ok!(boot, set_setting("net.eth1", None));
    refused!(boot, set_setting("big", Some(&"x".repeat(9000))), "limit is 8192");
    drop(boot);

    for disk in &disks[..2] {
        let boot = Boot::new([disk]);
        let specs: Vec<ExportSpec> = boot.manager.export_views().into_iter().map(|view| view.spec).collect();
        assert_eq!(specs, [ExportSpec { read_only: true, ..aoe(1, 2) }, expected.clone()]);
        assert_eq!(
            boot.manager.settings(""),
            [("http".into(), "on".into()), ("net.eth0".into(), "dhcp".into())]
        );
    }
    assert_eq!(Boot::new(&disks[2..]).manager.setting("http").as_deref(), Some("on"));
}

#[test]
fn a_volume_whose_drives_are_all_missing_is_missed() {
    let disks = disks(2, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Concat, 1, MIB);
    ok!(boot, create_volume(&spec("w", Level::Concat, &["d1"], MIB)));
    boot.shutdown();

    let boot = Boot::new(&disks[1..]);
    assert_eq!((boot.state("v"), boot.volume("v").size_bytes), (VolumeState::Offline, MIB));
    assert_has(&boot.problems(), &["volume v is offline: none of its drives"]);
    refused!(boot, add_export("v", nbd()), "none of its drives");
    boot.plug(&disks[0]);
    boot.verify("v", 1, MIB);
    assert_eq!(boot.problems(), "");
}

#[test]
fn a_scrub_starts_on_schedule() {
    let disks = disks(2, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    ok!(boot, create_volume(&spec("never", Level::Raid1, &["d0", "d1"], MIB)));
    ok!(boot, set_scrub_schedule("v", 2));
    ok!(boot, set_scrub_schedule("never", 0));
    drop(boot);

    let boot = Boot::new(&disks);
    boot.idle(120);
    assert_eq!(boot.volume("v").scrubbed_at, None);
    drop(boot);
    let boot = Boot::new(&disks);
    boot.idle(300);
    assert_eq!(boot.events().matches("scrub finished").count(), 1);
    assert!(boot.volume("v").scrubbed_at.is_some() && boot.volume("never").scrubbed_at.is_none());
}

#[test]
fn a_shutdown_saves_cached_writes_and_ends_all_commands() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid5, 3, MIB);
    boot.submit(
        "v",
        cairn_block::Request::Write { offset: 512, buf: boot.machine.buffer(&[9; 512]), fua: false },
    )
    .unwrap();
    ok!(boot, shutdown());
    refused!(boot, scrub("v"), "shutting down");
    drop(boot);
    assert_eq!(Boot::new(&disks).read("v", 512, 512), Ok(vec![9; 512]));
}
