//! Mirrors with a leg on another machine: a second Cairn, nbdkit and vblade.

use cairn_tests::nbd::Request;
use cairn_tests::{Cairn, KIB, Lab, MIB, Nbd, Nic, Vm, object, pattern, wait_for};

const VOLUME_BYTES: u64 = 4 * MIB;
const PIECE_BYTES: u64 = 64 * KIB;

/// Adds a remote, and gives the short name of its disk.
fn add_remote(cairn: &mut Cairn, url: &str) -> String {
    cairn.run(&format!("remote add {url}"));
    wait_for(url, || {
        let disks = cairn.json("disk list");
        let mut names = disks.members().map(|disk| disk["name"].to_string());
        names.find(|name| name.starts_with(&url[..3]))
    })
}

fn set_link(cairn: &mut Cairn, nic: usize, up: bool) {
    cairn.qmp("set_link", object! { name: format!("nic{nic}"), up: up });
}

/// Overwrites the volume with durable writes, all sent at once, and calls `midway` among them.
fn overwrite(client: &mut Nbd, seed: u64, midway: impl FnOnce()) {
    let mut midway = Some(midway);
    for offset in (0..VOLUME_BYTES).step_by(PIECE_BYTES as usize) {
        client
            .send(Request::Write { offset, data: &pattern(seed, offset, PIECE_BYTES as usize), fua: true })
            .unwrap();
        if let Some(midway) = midway.take_if(|_| offset == VOLUME_BYTES / 2) {
            client.receive().unwrap().result.unwrap();
            midway();
        }
    }
    while client.in_flight() > 0 {
        client.receive().unwrap().result.unwrap();
    }
}

/// Mirrors `local` to `url` through `eth1`, and cuts that link under load. The volume ends up with
/// pattern 2, except for a first piece of pattern 3.
fn mirror_through_a_cut(cairn: &mut Cairn, volume: &str, local: &str, url: &str) {
    let remote = add_remote(cairn, url);
    cairn.run(&format!("volume create {volume} raid1 {local} {remote} size={VOLUME_BYTES}"));
    cairn.run(&format!("export add {volume} nbd"));
    let mut client = cairn.nbd(volume);
    client.fill(1, 0, VOLUME_BYTES);
    overwrite(&mut client, 2, || set_link(cairn, 1, false));
    cairn.await_state(volume, &["degraded"]);
    set_link(cairn, 1, true);
    cairn.await_state(volume, &["online"]);
    client.fill(3, 0, PIECE_BYTES);
}

fn check_the_copy(cairn: &mut Cairn, volume: &str) {
    cairn.await_state(volume, &["degraded"]);
    let mut client = cairn.nbd(volume);
    client.verify(3, 0, PIECE_BYTES);
    client.verify(2, PIECE_BYTES, VOLUME_BYTES - PIECE_BYTES);
}

#[test]
fn a_second_cairns_copy_alone_gives_back_every_durable_write() {
    let lab = Lab::new();
    let (near, far) = lab.wire("lan");
    let far_disk = lab.disk("far", 96 * MIB);
    let mut second = Vm::new().nic(Nic::wire(&far)).disk(&far_disk).boot();
    for line in ["volume create leg concat far size=48M", "net set eth0 ip=10.9.0.2/24", "export add leg nbd"]
    {
        second.run(line);
    }
    let bare = Vm::new().nic(Nic::user()).nic(Nic::wire(&near));
    let first = bare.clone().disk(&lab.disk("d0", 48 * MIB));
    let mut cairn = first.boot();
    cairn.run("net set eth1 ip=10.9.0.1/24");
    mirror_through_a_cut(&mut cairn, "v", "d0", "nbd://10.9.0.2/leg");

    // Reads stay on the local leg.
    let remote_reads = second.disk_counter(&far_disk, "rd_bytes");
    cairn.nbd("v").verify(2, MIB, 3 * MIB);
    assert!(second.disk_counter(&far_disk, "rd_bytes") - remote_reads < MIB / 2);

    // The machine boots and serves without its remote, and takes it back unasked.
    cairn.shutdown();
    set_link(&mut second, 0, false);
    let mut cairn = first.boot();
    check_the_copy(&mut cairn, "v");
    set_link(&mut second, 0, true);
    cairn.await_state("v", &["online"]);
    cairn.kill();

    let mut heir = bare.boot();
    heir.run("net set eth1 ip=10.9.0.1/24");
    add_remote(&mut heir, "nbd://10.9.0.2/leg");
    check_the_copy(&mut heir, "v");
}

#[test]
fn copies_on_nbdkit_and_vblade_give_back_every_durable_write() {
    let lab = Lab::new();
    let (near, far) = lab.wire("lan");
    let copies = ["nbdkit", "vblade"].map(|serial| lab.disk(serial, 48 * MIB));
    let mut linux = Vm::new().nic(Nic::wire(&far)).disks(&copies).linux();
    linux.sh("ip addr add 10.9.0.2/24 dev eth0\nnbdkit file /dev/vda\nvblade -s 3 4 eth0 /dev/vdb >/dev/null 2>&1 &");
    let mut cairn = Vm::new().nic(Nic::user()).nic(Nic::wire(&near)).disks(&lab.disks(2, 48 * MIB)).boot();
    cairn.run("net set eth1 ip=10.9.0.1/24");
    mirror_through_a_cut(&mut cairn, "kit", "d0", "nbd://10.9.0.2/");
    mirror_through_a_cut(&mut cairn, "blade", "d1", "aoe://3.4");
    cairn.await_state("kit", &["online"]);
    cairn.kill();
    linux.kill();

    let mut heir = Vm::new().disks(&copies).boot();
    check_the_copy(&mut heir, "kit");
    check_the_copy(&mut heir, "blade");
}

#[test]
fn an_aoe_target_on_two_nics_is_one_disk_that_outlives_either_path() {
    let lab = Lab::new();
    let wires = ["a", "b"].map(|name| lab.wire(name));
    let target = Vm::new().nic(Nic::wire(&wires[0].1)).nic(Nic::wire(&wires[1].1));
    let mut target = target.disk(&lab.disk("far", 96 * MIB)).boot();
    target.run("volume create leg concat far size=48M");
    target.run("export add leg aoe 9.0");
    let mut cairn = Vm::new().nic(Nic::user()).nic(Nic::wire(&wires[0].0)).nic(Nic::wire(&wires[1].0)).boot();
    let remote = add_remote(&mut cairn, "aoe://9.0");
    cairn.run(&format!("volume create v concat {remote} size={VOLUME_BYTES}"));
    cairn.run("export add v nbd");
    let mut client = cairn.nbd("v");
    // One cable is pulled at the far end, where only silence tells, and the other at the near end.
    for seed in 0..2 {
        wait_for("two paths", || (cairn.json("remote list")[0]["paths"] == 2).then_some(()));
        let (machine, nic) = if seed == 0 { (&mut target, 0) } else { (&mut cairn, 2) };
        overwrite(&mut client, seed, || set_link(machine, nic, false));
        client.verify(seed, 0, VOLUME_BYTES);
        wait_for("one path", || (cairn.json("remote list")[0]["paths"] == 1).then_some(()));
        set_link(&mut target, 0, true);
    }
    assert_eq!(cairn.json("disk list").len(), 1);
    assert_eq!(cairn.json("remote list")[0]["connections"], 1);
    cairn.await_event("now reached through");
}
