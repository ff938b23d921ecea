//! Scrubs in the booted image: their schedule, and what they find.

use cairn_tests::nbd::NbdError;
use cairn_tests::{Cairn, Disk, Lab, MIB, Vm, pattern, wait_for};

fn serve(disks: &[Disk], layout: &str) -> Cairn {
    let mut cairn = Vm::new().disks(disks).boot();
    cairn.run(&format!("volume create v {layout}"));
    cairn.run("export add v nbd");
    cairn
}

/// Damages the volume's block at `offset`, which holds pattern 1. Says whether `disk` has it.
fn rot(disk: &Disk, offset: u64) -> bool {
    let (image, block) = (disk.read(0, 32 * MIB as usize), pattern(1, offset, 4096));
    // A copy in the log comes before the block itself.
    let found = image.chunks(4096).rposition(|stored| stored == block);
    found.inspect(|&at| disk.write(at as u64 * 4096, b"rot")).is_some()
}

#[test]
fn a_scrub_starts_when_it_is_due_and_carries_on_after_a_reboot() {
    let lab = Lab::new();
    let (disks, used) = (lab.disks(2, 64 * MIB), 16 * MIB);
    let mut cairn = serve(&disks, "raid1 d0 d1");
    cairn.nbd("v").fill(1, 0, used);
    assert!(!cairn.transcript().contains("scrub"));
    cairn.shutdown();

    let later = Vm::new().args(&["-rtc", "base=2040-01-01"]);
    let slow: Vec<Disk> =
        disks.iter().map(|disk| disk.drive_options("throttling.bps-read=2000000")).collect();
    let mut cairn = later.clone().disks(&slow).boot();
    cairn.await_event("its scheduled scrub has started");
    wait_for("half of it", || (cairn.disk_total("rd_bytes") > used).then_some(()));
    assert!(cairn.run("volume show v").contains("scrub"));
    cairn.shutdown();

    let mut cairn = later.disks(&disks).boot();
    cairn.await_event("scrub finished: 0 blocks repaired, 0 unrecoverable");
    assert!(!cairn.transcript().contains("scheduled scrub"));
    let read = cairn.disk_total("rd_bytes");
    assert!(read < used * 3 / 2, "{read} bytes were read: it began again, or read unused space");
}

#[test]
fn raid6_without_checksums_finds_the_wrong_member_from_p_and_q() {
    let lab = Lab::new();
    let (disks, size) = (lab.disks(5, 32 * MIB), 6 * MIB);
    let mut cairn = serve(&disks, "raid6 d0 d1 d2 d3 d4 checksums=off");
    cairn.nbd("v").fill(1, 0, size);
    cairn.shutdown();
    let copies: Vec<bool> = disks.iter().map(|disk| rot(disk, 3 * MIB)).collect();
    assert_eq!(copies.iter().filter(|&&has| has).count(), 1);

    let mut cairn = Vm::new().disks(&disks).boot();
    let mut client = cairn.nbd("v");
    assert_eq!(client.read(3 * MIB, 512).unwrap()[..3], *b"rot");
    cairn.run("volume scrub v");
    cairn.run("volume wait v");
    assert_eq!(cairn.json("volume show v")["repaired"], 1);
    client.verify(1, 0, size);
}

#[test]
fn a_range_that_cannot_be_recovered_is_listed_and_fails_until_it_is_rewritten() {
    let lab = Lab::new();
    let disks = lab.disks(1, 32 * MIB);
    let mut cairn = serve(&disks, "concat d0");
    cairn.nbd("v").fill(1, 0, 2 * MIB);
    cairn.shutdown();
    assert!(rot(&disks[0], MIB));
    let mut cairn = Vm::new().disks(&disks).boot();
    cairn.run("volume scrub v");
    let _ = cairn.attempt("volume wait v", &[]);
    cairn.kill();
    let mut cairn = Vm::new().disks(&disks).boot();
    assert_eq!(cairn.json("volume show v")["unrecoverable"], 1);
    let mut client = cairn.nbd("v");
    assert_eq!(client.read(MIB, 512), Err(NbdError::Refused(cairn_tests::nbd::EIO)));
    client.verify(1, MIB + 4096, MIB - 4096);
    client.fill(1, MIB, 4096);
    client.verify(1, 0, 2 * MIB);
    assert_eq!(cairn.json("volume show v")["unrecoverable"], 0);
}
