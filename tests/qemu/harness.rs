//! The harness's own parts, checked against Linux so that a pass with Cairn means something.

use cairn_tests::{Bus, Lab, MIB, Power, USER_NET_GUEST, Vm, nbd, pattern};

#[test]
fn flaky_disks_fail_and_lose_only_what_was_not_flushed() {
    let (lab, power) = (Lab::new(), Power::new());
    let flaky = power.flaky(&lab.disk("flaky", 8 * MIB));
    let mut linux = Vm::new().disk(&flaky.disk).disk(&lab.disk("other", MIB).on(Bus::Nvme)).linux();
    linux.sh(&format!(
        "ip addr add {USER_NET_GUEST}/24 dev eth0\nnbdkit file /dev/vda\nawait test -b /dev/nvme0n1"
    ));
    let mut client = linux.nbd("");
    client.fill(1, 0, 2 * MIB);

    flaky.set(|faults| faults.bad_sectors.extend([6 * MIB / 512]));
    assert_eq!(client.read(6 * MIB, 512), Err(nbd::NbdError::Refused(nbd::EIO)));
    linux.sh("dd if=/dev/zero of=/dev/vda bs=1M count=1 oflag=direct");
    power.cut();
    linux.kill();

    let lost = power.restore(7);
    let (found, old) = (flaky.disk.read(0, 2 * MIB as usize), pattern(1, 0, 2 * MIB as usize));
    let kept_old = found.chunks(512).zip(old.chunks(512)).filter(|(found, old)| found == old).count();
    let zeroed = found.chunks(512).filter(|sector| *sector == [0; 512]).count();
    assert!(lost > 0 && zeroed > 0);
    assert_eq!((kept_old, zeroed), (2048 + lost, 2048 - lost));
}
