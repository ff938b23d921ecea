//! The iSCSI target against libiscsi, qemu and Linux.

use std::io::{Read, Write};
use std::net::TcpStream;

use cairn_tests::{Cairn, Disk, ISCSI_PORT, Lab, MIB, Nic, PATIENCE, Vm, host, pattern, try_host, wait_for};

const TARGET: &str = "iqn.2026-12.local.cairn:v";
const INITIATOR: &str = "iqn.2000-01.test:listed";
const SECRET: &str = "initiator-secret";
const MUTUAL_SECRET: &str = "target-secret-16";

/// libiscsi's suites for the commands that a volume answers. The one for GET LBA STATUS is not among
/// them: it wants an answer that begins after the block asked about, which qemu takes for an error.
const SUITES: &str = "CompareAndWrite Inquiry Mandatory ModeSense6 Prefetch10 Prefetch16 Read6 Read10 Read12 \
    Read16 ReadCapacity10 ReadCapacity16 ReportSupportedOpcodes StartStopUnit TestUnitReady Unmap Verify10 \
    Verify12 Verify16 Write10 Write12 Write16 WriteSame10 WriteSame16 WriteVerify10 WriteVerify12 WriteVerify16";

fn serving(vm: Vm, disks: &[Disk], options: &str) -> Cairn {
    let mut cairn = vm.disks(disks).boot();
    cairn.run("volume create v raid5 d0 d1 d2");
    cairn.run_with(&format!("export add v iscsi {options}"), &[SECRET, SECRET, MUTUAL_SECRET, MUTUAL_SECRET]);
    cairn
}

fn with_secrets() -> String {
    format!("chap=me mutual=cairn initiators={INITIATOR}")
}

/// Lists the targets, once the machine has its address.
fn discover(cairn: &Cairn) -> String {
    let portal = format!("iscsi://127.0.0.1:{}", cairn.port(ISCSI_PORT));
    wait_for("the portal", || try_host("iscsi-ls", &["-i", INITIATOR, &portal]).ok())
}

/// Gives the number of tests that passed, and the names of those that were skipped, wholly or in part.
#[track_caller]
fn run_suites(suites: &str, paths: &[&str]) -> (usize, Vec<String>) {
    let report = host("iscsi-test-cu", &[&["--dataloss", "--test", suites], paths].concat());
    let (mut passed, mut skipped) = (0, Vec::new());
    for suite in report.split("Suite: ").skip(1) {
        for test in suite.split("  Test: ").skip(1) {
            let name = [suite, test].map(|text| text.split_whitespace().next().unwrap()).join(".");
            assert!(!test.contains("\nFAILED") && !test.contains("...FAILED"), "{name} failed: {test}");
            let (said, _) = test.rsplit_once("passed").expect(test);
            // This one gives up without a word, since the test before it has closed the session.
            match said.contains("[SKIPPED]") || name.ends_with("LUNResetSimpleAsync") {
                true => skipped.push(name),
                false => passed += 1,
            }
        }
    }
    println!("{suites}: {passed} passed, {} skipped {skipped:?}", skipped.len());
    (passed, skipped)
}

#[test]
fn libiscsi_finds_no_failure() {
    let lab = Lab::new();
    let cairn = serving(Vm::new(), &lab.disks(3, 48 * MIB), "");
    assert!(discover(&cairn).starts_with(&format!("Target:{TARGET} Portal:10.0.2.15:3260,1")));
    let uri = cairn.iscsi_uri("v");
    // The reservation suite sleeps for most of its run.
    let suites = SUITES.split_whitespace().chain(cairn_tests::soak(None, Some("Reserve6")));
    let (passed, skipped): (Vec<_>, Vec<_>) =
        suites.map(|suite| run_suites(&format!("SCSI.{suite}"), &[&uri])).unzip();
    assert!(passed.iter().sum::<usize>() > 100 && skipped.concat().len() < 10);
    assert_eq!(run_suites("iSCSI", &[&uri]).0, 14);
    assert_eq!(run_suites("SCSI.MultipathIO.Simple,SCSI.MultipathIO.Reset", &[&uri, &uri]).0, 2);
}

fn qemu_io(cairn: &Cairn, options: &str, commands: &[&str]) -> anyhow::Result<String> {
    let portal = format!("portal=127.0.0.1:{}", cairn.port(ISCSI_PORT));
    let image = format!("driver=iscsi,transport=tcp,{portal},target={TARGET},lun=0,{options}");
    let commands = commands.iter().flat_map(|command| ["-c", command]);
    try_host("qemu-io", &["--image-opts", &image].into_iter().chain(commands).collect::<Vec<_>>())
}

#[test]
fn qemu_logs_in_with_chap_and_shares_its_bytes_with_nbd_across_a_power_cut() {
    let lab = Lab::new();
    let disks = lab.disks(3, 48 * MIB);
    let mut cairn = serving(Vm::new().memory_mib(128), &disks, &with_secrets());
    cairn.run("export add v nbd");
    let mut nbd = cairn.nbd("v");
    let proof = format!("initiator-name={INITIATOR},user=me,password={SECRET},header-digest=crc32c");
    let refusal = |options: String| format!("{:#}", qemu_io(&cairn, &options, &["length"]).unwrap_err());
    assert!(refusal(proof.replace(SECRET, "another-secret")).contains("Authentication failure"));
    assert!(refusal(proof.replace(INITIATOR, "iqn.2000-01.test:other")).contains("Authorization failure"));
    assert!(refusal(format!("initiator-name={INITIATOR}")).contains("Authentication failure"));

    let oversized_login = [&[0x43, 0x87, 0, 0, 0, 0xff, 0xff, 0xff][..], &[0; 40]].concat();
    for garbage in [oversized_login, pattern(1, 0, 2048)] {
        let mut stream = TcpStream::connect(("127.0.0.1", cairn.port(ISCSI_PORT))).unwrap();
        stream.set_read_timeout(Some(PATIENCE / 8)).unwrap();
        stream.write_all(&garbage).unwrap();
        let end = stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
        assert!(matches!(end, Ok(0 | 48) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
    }

    nbd.write(8 * MIB, &[0x33; 4096]).unwrap();
    let commands =
        ["read -P 0x33 8M 4k", "write -P 0x5a 512 5M", "discard 1M 1M", "write -z 3M 1536", "flush"];
    qemu_io(&cairn, &proof, &commands).unwrap();
    let mut expected = vec![0x5a; 5 * MIB as usize];
    for (offset, len) in [(0, 512), (MIB, MIB), (3 * MIB, 1536)] {
        expected[offset as usize..][..len as usize].fill(0);
    }
    assert!(nbd.read(0, expected.len()).unwrap() == expected);

    let identify = |cairn: &Cairn| {
        let uri = cairn.iscsi_uri("v").replace("//", &format!("//me%{SECRET}@"));
        let uri = format!("{uri}?target_user=cairn&target_password={MUTUAL_SECRET}");
        host("iscsi-inq", &["-i", INITIATOR, "-e", "1", "-c", "128", &uri])
    };
    let serial = identify(&cairn);
    cairn.await_event("CHAP user or secret is wrong");
    assert!(!cairn.run("export list").contains(SECRET));
    drop(cairn);

    let cairn = Vm::new().disks(disks.iter().rev()).boot();
    discover(&cairn);
    assert_eq!(identify(&cairn), serial);
    qemu_io(&cairn, &proof, &["read -P 0x5a 4M 1M", "read -P 0 1M 1M"]).unwrap();
    let map = qemu_io(&cairn, &proof, &["alloc 32M 1M"]).unwrap();
    assert!(map.contains("bytes allocated"), "{map}");
}

#[test]
fn linux_keeps_ext4_on_it_with_mutual_chap_and_digests_and_sees_it_grow() {
    let lab = Lab::new();
    let (near, far) = lab.wire("lan");
    let mut cairn = serving(Vm::new().nic(Nic::wire(&near)), &lab.disks(4, 48 * MIB), &with_secrets());
    cairn.run("net set eth0 ip=192.0.2.1/24");
    let mut linux = Vm::new().nic(Nic::wire(&far)).linux();
    let log_in = |secret: &str| {
        format!(
            "iscsistart -i {INITIATOR} -t {TARGET} -g 1 -a 192.0.2.1 -u me -w {secret} -U cairn -W {MUTUAL_SECRET} \
             -P 'node.conn[0].iscsi.HeaderDigest=CRC32C' -P 'node.conn[0].iscsi.DataDigest=CRC32C'"
        )
    };
    linux.sh("ip address add 192.0.2.2/24 dev eth0; modprobe -a crc32c_generic iscsi_tcp sd_mod ext4");
    assert!(linux.try_sh(&log_in("another-secret")).is_err());
    linux.sh(&log_in(SECRET));
    let said = linux.sh("await test -b /dev/sda
        cat /sys/class/iscsi_connection/*/header_digest /sys/class/iscsi_connection/*/data_digest
        cat /sys/class/scsi_disk/*/cache_type /sys/class/scsi_disk/*/provisioning_mode");
    assert_eq!(said.lines().collect::<Vec<_>>(), ["1", "1", "write back", "unmap"]);
    linux.sh("/usr/sbin/mke2fs -q -t ext4 /dev/sda
        mount /dev/sda /mnt; cp -a /lib /mnt; umount /mnt
        echo 3 >/proc/sys/vm/drop_caches
        mount /dev/sda /mnt; diff -r /lib /mnt/lib; fstrim /mnt; umount /mnt
        e2fsck -fn /dev/sda");

    cairn.run("volume grow v d3");
    cairn.run("volume wait v");
    let size = cairn.json("volume show v")["size"].to_string();
    linux.sh(
        "echo 3 >/proc/sys/vm/drop_caches; e2fsck -fn /dev/sda; dmesg | grep 'Capacity data has changed'",
    );
    assert_eq!(linux.sh("echo 1 >/sys/block/sda/device/rescan; blockdev --getsize64 /dev/sda").trim(), size);
}
