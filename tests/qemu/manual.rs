//! The manual's examples, typed into the booted image and into real clients.
//!
//! Those with whole transcripts are compared on the host, in `kernel/appliance/tests/it/manual.rs`.

use cairn_foreign_sets::{Level, build, sector_pattern};
use cairn_tests::{
    Cairn, Disk, GIB, ISCSI_PORT, KIB, Lab, MIB, NBD_PORT, Nic, Page, Vm, host, pattern, wait_for,
};

/// Each is asked for twice.
const SECRETS: [&str; 4] = ["the first secret", "the first secret", "another secret", "another secret"];

#[track_caller]
fn follow(cairn: &mut Cairn, commands: &[&str]) -> String {
    commands.iter().map(|line| cairn.run_with(line, &SECRETS)).collect()
}

#[test]
fn volumes_are_made_by_commands_and_by_the_configuration_language() {
    let (page, labs) = (Page::read("volumes.md"), [Lab::new(), Lab::new()]);
    let mut cairn = Vm::new().disks(&labs[0].disks(6, 32 * GIB)).boot();
    follow(&mut cairn, &page.commands("volume create"));
    assert_eq!(cairn.json("volume show scratch")["size"], 20 * GIB);
    cairn.nbd("tank").fill(1, 0, MIB);
    assert!(cairn.run(&page.code("volume scrub NAME every=").replace("NAME", "tank")).is_empty());
    assert!(cairn.run("volume show tank").contains("every 7 days"));

    let mut cairn = Vm::new().disks(&labs[1].disks(4, 2 * GIB)).boot();
    cairn.run(&format!("config load\r{}", page.block("volume mixed").trim_end().replace('\n', "\r")));
    assert_eq!(cairn.json("volume show mixed")["size"], GIB);
    assert_eq!(cairn.json("disk show s")["state"], "spare");
}

#[test]
fn an_encrypted_volume_opens_with_the_recovery_key_that_was_written_down() {
    let (page, lab) = (Page::read("encryption.md"), Lab::new());
    let vm = Vm::new().memory_mib(128).disks(&lab.disks(4, 32 * MIB));
    let mut cairn = vm.boot();
    let said = follow(&mut cairn, &page.commands("volume create"));
    cairn.shutdown();
    let mut cairn = vm.boot();
    assert_eq!(cairn.state("volume", "vault"), "locked");
    cairn.run_with(page.code("volume unlock"), &[said.split_whitespace().last().unwrap()]);
    assert_eq!(cairn.state("volume", "vault"), "online");
}

#[test]
fn a_conflict_is_resolved_and_a_dead_disk_replaced() {
    let (page, lab) = (Page::read("recovery.md"), Lab::new());
    let disks = lab.disks(3, 32 * MIB);
    let mut cairn = Vm::new().disks(&disks[..2]).boot();
    follow(&mut cairn, &["volume create tank raid1 d0 d1", "export add tank nbd"]);
    cairn.shutdown();
    for (seed, half) in (1..).zip([0, 1].map(|leg| Vm::new().disk(&disks[leg]).launch())) {
        Cairn::at_prompt(half).nbd("tank").fill(seed, 0, 64 * KIB);
    }
    let mut cairn = Vm::new().disks(&disks).boot();
    let mut commands = page.commands("volume resolve");
    let resolve = commands.pop().unwrap();
    follow(&mut cairn, &commands);
    cairn.nbd("tank").verify(2, 0, 64 * KIB);
    cairn.run(&format!("{resolve}\ryes"));
    cairn.run("volume wait tank");

    cairn.break_disk(&disks[0]);
    for step in ["disk fail DISK", "disk rescan", "volume replace NAME OLD NEW", "volume wait NAME"] {
        let names = [("DISK", "d0"), ("NAME", "tank"), ("OLD", "d0"), ("NEW", "d2")];
        cairn.run(&names.iter().fold(page.code(step).to_string(), |line, (from, to)| line.replace(from, to)));
    }
    assert_eq!(cairn.state("volume", "tank"), "online");
    cairn.run("disk fail d1");
    cairn.nbd("tank").verify(1, 0, 64 * KIB);
}

#[test]
fn a_foreign_array_is_rescued_into_a_native_volume() {
    let (page, lab) = (Page::read("foreign.md"), Lab::new());
    let set = (0..).map(|seed| build("md-1.2", Level::Raid5, seed)).find(|set| set.disks.len() == 4).unwrap();
    let disks = lab.disks(7, 32 * MIB);
    // One member of the set is missing.
    set.disks[1..].iter().zip(&disks).for_each(|(image, disk)| image.save(&disk.path));
    let mut cairn = Vm::new().disks(&disks).boot();
    assert!(follow(&mut cairn, &page.commands("foreign activate")).contains("degraded"));
    let mut old = cairn.nbd("old");
    let contents = old.read(0, old.size as usize).unwrap();
    assert!(contents == sector_pattern(0, set.size as usize));
    for line in page.commands("foreign import") {
        cairn.run(&if line.starts_with("foreign import") { format!("{line}\ryes") } else { line.into() });
    }
    assert!(cairn.nbd("home").read(0, contents.len()).unwrap() == contents);
}

#[test]
fn addresses_exports_and_remote_members_are_set_up() {
    let (page, lab) = (Page::read("network.md"), Lab::new());
    let (near, far) = lab.wire("lan");
    let mut other =
        Vm::new().nic(Nic::wire(&far).mac("52:54:00:00:07:03")).disk(&lab.disk("far", 96 * MIB)).boot();
    let serving = [
        "net set eth0 ip=192.168.7.3/24 mtu=9000",
        "volume create leg concat far size=40M",
        "volume create blade concat far size=40M",
        "export add leg nbd",
        "export add blade aoe 3.4",
    ];
    follow(&mut other, &serving);
    let mut cairn = Vm::new().nic(Nic::user()).nic(Nic::wire(&near)).disks(&lab.disks(2, 32 * MIB)).boot();
    let mut addresses = page.commands("net show");
    let back_to_dhcp = addresses.pop().unwrap();
    follow(&mut cairn, &addresses);
    for line in page.commands("remote add") {
        if line == "disk list" {
            wait_for("both remotes", || (cairn.json(line).len() == 4).then_some(()));
        }
        cairn.run(line);
    }
    cairn.run("volume create archive concat d1");
    follow(&mut cairn, &[page.commands("data nbd"), page.commands("data aoe")].concat());
    assert_eq!(cairn.json("export list").len(), 3);
    cairn.nbd("data").fill(1, 0, MIB);
    cairn.run("disk fail d0");
    cairn.nbd("data").verify(1, 0, MIB);
    cairn.run(back_to_dhcp);
    assert!(!cairn.run("net show").contains("192.168.7.2"));
}

#[test]
fn nbdcopy_and_qemu_connect_as_described() {
    let (page, lab) = (Page::read("connecting.md"), Lab::new());
    let mut cairn = Vm::new().disks(&lab.disks(1, 48 * MIB)).boot();
    cairn.run("volume create tank concat d0 size=32M");
    follow(&mut cairn, &page.commands("export add"));
    let mut client = cairn.nbd("tank");
    let aimed = |start: &str, port: u16| {
        page.code(start).replace("192.168.1.20", &format!("127.0.0.1:{}", cairn.port(port)))
    };
    let image = Disk::new("image", lab.path("disk.img"));
    std::fs::write(&image.path, pattern(1, 0, MIB as usize)).unwrap();
    host("env", &["-C", &lab.path("").to_string_lossy(), "sh", "-c", &aimed("nbdcopy", NBD_PORT)]);
    client.verify(1, 0, MIB);

    // A second machine has the volume for a disk: what it makes there over one protocol, it finds over the other.
    let [nbd, iscsi] = [("-drive file=nbd", NBD_PORT), ("-drive file=iscsi", ISCSI_PORT)]
        .map(|(start, port)| Vm::new().args(&aimed(start, port).split(' ').collect::<Vec<_>>()));
    let mut guest = nbd.boot();
    guest.run("volume create inner concat virtio0");
    guest.shutdown();
    assert_eq!(iscsi.boot().state("volume", "inner"), "online");

    for line in Page::read("iscsi.md").commands("export add") {
        cairn.run("export remove tank iscsi");
        cairn.run_with(line, &SECRETS);
    }
    assert!(cairn.run("export list").contains("alice"));
}
