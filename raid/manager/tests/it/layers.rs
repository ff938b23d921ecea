//! The hooks for layers, companions and published volumes.

use std::rc::Rc;

use cairn_block::{IoError, Span};
use cairn_engine::{Gateway, Slice};
use cairn_manager::{DiskState, Level, Published, Tier, VolumeSpec, VolumeState};

use crate::rig::*;

#[test]
fn a_volume_serves_nothing_without_the_layer_that_it_needs() {
    let disks = disks(2, 32 * MIB);
    let boot = Boot::new(&disks);
    let attachments = vec![(Tier::Crypt.tag().into(), vec![1])];
    ok!(boot, create_volume(&VolumeSpec { attachments, ..spec("v", Level::Raid1, &["d0", "d1"], 2 * MIB) }));
    ok!(boot, add_export("v", nbd()));
    let id = boot.volume("v").id;
    assert!(boot.state("v") == VolumeState::Locked && boot.manager.exports().is_empty());
    assert_eq!(boot.read("v", 0, 512), Err(IoError::Offline));
    assert!(boot.manager.beneath(id, Tier::Snapshot).is_none());

    let layer = Slice::new(boot.manager.beneath(id, Tier::Crypt).unwrap(), Span::new(MIB, MIB)).unwrap();
    ok!(boot, set_layer(id, Tier::Crypt, Some(Rc::new(layer))));
    assert_eq!((boot.state("v"), boot.manager.exports()[0].volume.size()), (VolumeState::Online, MIB));
    ok!(boot, stop_volume("v"));
    ok!(boot, start_volume("v"));
    assert_eq!(boot.state("v"), VolumeState::Locked);
}

#[test]
fn an_attachment_can_be_saved_while_a_command_waits_for_the_volume() {
    let disks = disks(1, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Concat, 1, MIB);
    let id = boot.volume("v").id;
    boot.run(async move |manager| {
        let paused = manager.gateway(id).unwrap().pause().await;
        let other = manager.clone();
        let stop = manager.runtime().spawn(async move { other.stop_volume("v").await });
        manager.runtime().sleep(std::time::Duration::from_secs(1)).await;
        manager.set_attachment(id, "mark", Some(vec![1])).await.unwrap();
        drop(paused);
        stop.await.unwrap();
    });
    assert!(boot.seconds() < 3.0);
}

#[test]
fn a_companion_is_hidden_and_shares_its_parents_fate() {
    let disks = disks(4, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid5, 3, 8 * MIB);
    let parent = boot.volume("v").id;
    refused!(boot, create_companion(parent, "store", GIB, &[]), "too small");
    let id = ok!(boot, create_companion(parent, "store", 2 * MIB, &[]));
    ok!(boot, expand_companion(id, 4 * MIB));
    ok!(boot, replace("v", "d0", "d3"));
    boot.finish("v");
    drop(boot);

    let boot = Boot::new(&disks);
    assert_eq!((boot.names(), boot.manager.companion(parent, "store")), (vec!["v".into()], Some(id)));
    let view = boot.manager.volume_by_id(id).unwrap();
    assert_eq!(
        (view.level.as_str(), view.size_bytes, boot.disk_state("d0")),
        ("raid5", 4 * MIB, DiskState::Free)
    );
    ok!(boot, stop_volume("v"));
    assert!(boot.manager.gateway(id).unwrap().root().is_none());
    ok!(boot, delete_volume("v"));
    assert_eq!(boot.disk_state("d1"), DiskState::Free);
}

#[test]
fn a_published_volume_keeps_its_exports_and_its_disks() {
    let disks = disks(2, 32 * MIB);
    let publish = |boot: &Boot, name: &str| {
        let gateway = Gateway::new(&boot.machine.runtime, Some(boot.manager.raw_disk("d1").unwrap().node));
        let (name, level, state) = (name.into(), "raw".into(), VolumeState::Online);
        boot.manager.publish(Published {
            name,
            id: [1; 16],
            gateway,
            kind: "test",
            level,
            owner: None,
            read_only: true,
            state,
        })
    };
    let boot = Boot::with_volume(&disks, Level::Concat, 1, MIB);
    assert!(publish(&boot, "V").is_err() && boot.manager.claim_disks("the test", &["d1", "d0"]).is_err());
    publish(&boot, "p").unwrap();
    boot.manager.claim_disks("the test", &["d1"]).unwrap();
    refused!(boot, erase_disk("d1"), "used by the test");
    refused!(boot, delete_volume("p"), "not a native volume");
    ok!(boot, add_export("p", nbd()));
    drop(boot);

    let boot = Boot::new(&disks);
    assert!(boot.manager.exports().is_empty());
    publish(&boot, "p").unwrap();
    assert!(boot.manager.exports()[0].read_only);
    ok!(boot, forget_exports([1; 16]));
    assert!(boot.manager.exports().is_empty());
}
