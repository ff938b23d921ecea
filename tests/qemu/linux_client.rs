//! The Linux kernel's own AoE and NBD clients, and aoetools, on a cable to the appliance.

use cairn_tests::{Lab, Linux, MIB, Nic, Page, Vm, host, soak};

// Programs that Busybox also has are named in full, because its shell prefers its own.

/// Makes a file system, fills it, and checks it after `reattach` has made Linux forget the device.
fn survives_mkfs_copy_remount_and_fsck(linux: &mut Linux, device: &str, reattach: &str) {
    let blocks = soak(16, 256);
    linux.sh(&format!(
        "/usr/sbin/mke2fs -q -F -t ext4 -b 4096 -E lazy_journal_init {device}
        mount -t ext4 {device} /mnt
        dd if=/dev/urandom of=/tmp/data bs=128k count={blocks}
        cp /tmp/data /mnt/
        cp -r /etc /mnt/
        umount /mnt
        {reattach}
        echo 3 >/proc/sys/vm/drop_caches
        mount -t ext4 {device} /mnt
        cmp /tmp/data /mnt/data
        cmp /etc/passwd /mnt/etc/passwd
        umount /mnt
        e2fsck -f -n {device}"
    ));
}

#[test]
fn linux_keeps_ext4_over_aoe_at_both_mtus_and_over_nbd() {
    let lab = Lab::new();
    let (ours, theirs) = lab.wire("lan");
    let (vm, disks) = (Vm::new().nic(Nic::wire(&ours)).nic(Nic::user()), lab.disks(3, 128 * MIB));
    let mut cairn = vm.clone().disks(&disks).boot();
    for line in [
        "volume create v raid5 d0 d1 d2 size=64M",
        "volume create hidden raid5 d0 d1 d2 size=8M",
        "net set eth0 ip=10.9.0.1/24",
        "export add v aoe 5.1",
        "export add v nbd",
        "export add hidden aoe 5.2 allow=02:00:00:00:00:99",
    ] {
        cairn.run(line);
    }
    let (image, docs) = (lab.path("ext4"), concat!(env!("CARGO_MANIFEST_DIR"), "/../docs"));
    host("mke2fs", &["-q", "-t", "ext4", "-d", docs, image.to_str().unwrap(), "16M"]);
    cairn.nbd("v");
    host("nbdcopy", &["--flush", image.to_str().unwrap(), &cairn.nbd_uri("v")]);
    cairn.kill();
    let vm = vm.disks(disks.iter().rev());
    let mut cairn = vm.boot();
    let mut linux = Vm::new().nic(Nic::wire(&theirs)).linux();
    linux.sh("ip addr add 10.9.0.2/24 dev eth0\nmodprobe ext4\nawait ping -c 1 -W 1 10.9.0.1");

    let device = "/dev/etherd/e5.1";
    let attach = format!("modprobe aoe\nawait test -b {device}");
    linux.sh(&format!(
        "{attach}\nmount -r {device} /mnt\ngrep -q raid5 /mnt/volumes.md\numount /mnt\nawait rmmod aoe"
    ));
    for (mtu, payload) in [(1500, "1024"), (9000, "8192")] {
        cairn.run(&format!("net set eth0 mtu={mtu}"));
        linux.sh(&format!("ip link set eth0 mtu {mtu}\n{attach}"));
        assert_eq!(linux.sh("cat /sys/block/etherd!e5.1/payload").trim(), payload);
        survives_mkfs_copy_remount_and_fsck(&mut linux, device, &format!("await rmmod aoe\n{attach}"));
        linux.sh("test ! -e /dev/etherd/e5.2\nawait rmmod aoe");
    }
    assert!(linux.sh("aoeping -s 60 -I 5 1 eth0").contains("Cairn v"));
    linux.sh("aoecfg -t 1 -c set -s shelf-label 5 1 eth0");
    cairn.await_event("set the AoE config string");

    let example = Page::read("connecting.md").code("modprobe nbd").replace("192.168.1.20", "10.9.0.1");
    let example = example.replace("nbd-client", "/usr/sbin/nbd-client").replace("tank", "v");
    linux.sh(&format!("{example}\ne2fsck -f -n /dev/nbd0"));
    let attach = "/usr/sbin/nbd-client 10.9.0.1 /dev/nbd0 -N v -C 2";
    let reattach =
        format!("/usr/sbin/nbd-client -d /dev/nbd0\nawait test ! -e /sys/block/nbd0/pid\nawait {attach}");
    survives_mkfs_copy_remount_and_fsck(&mut linux, "/dev/nbd0", &reattach);
    linux.sh("/usr/sbin/nbd-client -d /dev/nbd0");

    // The config string is saved, and an address that vblade has taken meanwhile is not served.
    cairn.shutdown();
    linux.sh("dd if=/dev/zero of=/tmp/other bs=1M count=1\nvblade 5 2 eth0 /tmp/other >/tmp/log 2>&1 &\nawait test -s /tmp/log");
    let mut cairn = vm.boot();
    cairn.await_event("AoE address e5.2 is already taken");
    linux.sh("await sh -c 'aoecfg -t 1 5 1 eth0 | grep shelf-label'");
}
