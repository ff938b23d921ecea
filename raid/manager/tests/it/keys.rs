//! The key tables of encrypted volumes, in the labels.

use cairn_crypt::{Cipher, Cost, KeyTable, MasterKey, Slot};
use cairn_manager::Level;
use cairn_sim::SimDisk;

use crate::rig::*;

const COST: Cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };

fn master() -> MasterKey {
    MasterKey::generate(&|bytes| bytes.fill(7))
}

/// Its salt is `salt`, 32 times over.
fn slot(boot: &Boot, passphrase: &'static str, salt: u8) -> Slot {
    boot.run(async move |manager| {
        let random = |bytes: &mut [u8]| bytes.fill(salt);
        Slot::with_passphrase(manager.runtime(), &master(), passphrase, COST, 1 << 20, &random).await.unwrap()
    })
}

fn opens(boot: &Boot, passphrase: &'static str) -> bool {
    boot.run(async move |manager| {
        let Ok(opened) = manager.key_table("v").unwrap().open(manager.runtime(), passphrase, 1 << 20).await
        else {
            return false;
        };
        manager.unlock("v", opened.master).await.is_ok()
    })
}

fn has_salt(disk: &SimDisk, salt: u8) -> bool {
    slots(disk).into_iter().any(|at| disk.peek(at, 16 << 10).windows(32).any(|bytes| bytes == [salt; 32]))
}

/// A mirror whose passphrase is `old`, in a slot whose salt is 1.
fn vault() -> Vec<SimDisk> {
    let disks = disks(2, 16 * MIB);
    let boot = Boot::new(&disks);
    let first = slot(&boot, "old", 1);
    ok!(
        boot,
        create_encrypted(spec("v", Level::Raid1, &["d0", "d1"], MIB), Cipher::default(), master(), first)
    );
    boot.fill("v", 1, 64 * KIB);
    boot.shutdown();
    disks
}

/// Cuts the power at each write of `command`, which says whether it was answered, and checks the disks.
fn cut_everywhere(rounds: u64, command: impl Fn(&Boot) -> bool, check: impl Fn(&[SimDisk], bool)) {
    let vault = vault();
    for round in 0..rounds {
        for writes in 1.. {
            let disks = copies(&vault);
            let boot = Boot::cold(1000 * (round + 1) + writes, &disks);
            call!(boot, start());
            boot.machine.cut_power_after(writes);
            let answered = command(&boot);
            drop(boot);
            check(&disks, answered);
            if answered {
                assert!(writes > 10);
                break;
            }
        }
    }
}

#[test]
fn a_cut_at_every_write_of_a_key_change_leaves_the_old_passphrase_or_the_new() {
    let change = |boot: &Boot| {
        let new = slot(boot, "new", 2);
        let replace = |table: &mut KeyTable| table.replace(0, new);
        boot.try_run(async move |manager| manager.change_keys("v", replace).await.unwrap()).is_ok()
    };
    cut_everywhere(1, change, |disks, answered| {
        for here in [&disks[..1], &disks[1..], disks].map(copies) {
            let boot = Boot::new(&here);
            let (old, new) = (opens(&boot, "old"), opens(&boot, "new"));
            assert!(old != new && (new || !answered));
            assert!(old || !here.iter().any(|disk| has_salt(disk, 1)));
            boot.verify("v", 1, 64 * KIB);
        }
    });
}

#[test]
fn a_deletion_that_was_cut_short_leaves_the_volume_or_none_of_its_keys() {
    let delete =
        |boot: &Boot| boot.try_run(async |manager| manager.delete_volume("v").await.unwrap()).is_ok();
    cut_everywhere(6, delete, |disks, answered| {
        let boot = Boot::new(disks);
        match boot.names().is_empty() {
            true => assert!(!disks.iter().any(|disk| has_salt(disk, 1))),
            false => assert!(!answered && opens(&boot, "old")),
        }
    });
}
