//! The NBD server against real clients, and against clients that misbehave.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Barrier;

use cairn_tests::aoe::{Initiator, SHELF};
use cairn_tests::nbd::{EINVAL, ENOSPC, EPERM, NbdError, Request};
use cairn_tests::{
    Cairn, KIB, Lab, MIB, NBD_PORT, Nbd, Nic, PATIENCE, Rng, USER_NET_GUEST, Vm, host, pattern, soak,
    try_host, wait_for,
};

/// A machine of the least size that exports the mirror `v`.
fn small_mirror(lab: &Lab) -> Cairn {
    let mut cairn = Vm::new().memory_mib(128).disks(&lab.disks(2, 96 * MIB)).boot();
    cairn.run("volume create v raid1 d0 d1 size=48M");
    cairn.run("export add v nbd");
    cairn
}

fn fio_verifies(uri: &str, size: u64) {
    let (uri, size) = (format!("--uri={uri}"), format!("--size={size}"));
    let job = "--name=job --ioengine=nbd --rw=randwrite --bsrange=512-64k --iodepth=16 --fsync=32 \
        --verify=crc32c --verify_fatal=1 --verify_state_save=0";
    host("fio", &[Vec::from_iter(job.split_whitespace()), vec![&uri, &size]].concat());
}

#[test]
fn libnbd_qemu_img_and_fio_verify_every_level() {
    let (lab, size) = (Lab::new(), soak(3, 24) * MIB);
    let mut cairn = Vm::new().disks(&lab.disks(8, 512 * MIB)).boot();
    let [image, copy] = ["image", "copy"].map(|name| lab.path(name).to_string_lossy().into_owned());
    for (seed, level) in
        (0..).zip(["concat", "raid0", "raid1", "raid4", "raid5", "raid6", "raid10", "raid50", "raid60"])
    {
        let more = if ["raid50", "raid60"].contains(&level) { "d4 d5 d6 d7" } else { "" };
        let name = format!("v{level}");
        cairn.run(&format!("volume create {name} {level} d0 d1 d2 d3 {more} size={size}"));
        cairn.run(&format!("export add {name} nbd"));
        let (mut client, uri) = (cairn.nbd(&name), cairn.nbd_uri(&name));
        fio_verifies(&uri, size);

        // The zeros must replace what fio left, whichever command the tool sends for them.
        let mut data = pattern(seed, 0, size as usize);
        data[700 << 10..][..MIB as usize].fill(0);
        fs::write(&image, &data).unwrap();
        host("nbdcopy", &["--flush", &image, &uri]);
        assert!(client.read(0, data.len()).unwrap() == data, "{level}");

        data.reverse();
        fs::write(&image, &data).unwrap();
        host("qemu-img", &["convert", "-n", "-W", "-f", "raw", "-O", "raw", &image, &uri]);
        host("qemu-img", &["compare", "-f", "raw", "-F", "raw", &image, &uri]);
        host("nbdcopy", &[&uri, &copy]);
        assert!(fs::read(&copy).unwrap().starts_with(&data), "{level}");
    }
}

#[test]
fn nbdinfo_sees_abilities_and_holes_but_only_what_it_may_use() {
    let lab = Lab::new();
    let mut cairn = small_mirror(&lab);
    let (mut client, uri) = (cairn.nbd("v"), cairn.nbd_uri("v"));
    let info = jzon::parse(&host("nbdinfo", &["--json", &uri])).unwrap();
    assert_eq!(info["structured"], true);
    for ability in ["can_flush", "can_fua", "can_multi_conn", "can_trim", "can_zero"] {
        assert_eq!(info["exports"][0][ability], true, "{ability}");
    }
    let data_bytes = || {
        let map = jzon::parse(&host("nbdinfo", &["--json", "--map", &uri])).unwrap();
        map.members()
            .filter(|extent| extent["type"] == 0)
            .map(|extent| extent["length"].as_u64().unwrap())
            .sum::<u64>()
    };
    assert_eq!(data_bytes(), 0);
    client.fill(1, 8 * MIB, 4 * MIB);
    assert!((4 * MIB..=6 * MIB).contains(&data_bytes()));
    client.call(Request::Trim { offset: 0, len: client.size as u32 }).unwrap();
    client.flush().unwrap();
    assert_eq!(data_bytes(), 0);

    // The user network's connections come from 10.0.2.2.
    for (name, options) in [("near", "ro allow=10.0.2.0/24"), ("far", "allow=192.0.2.0/24"), ("unshared", "")]
    {
        cairn.run(&format!("volume create {name} raid1 d0 d1 size=4M"));
        if !options.is_empty() {
            cairn.run(&format!("export add {name} nbd {options}"));
        }
    }
    let list = jzon::parse(&host("nbdinfo", &["--json", "--list", &cairn.nbd_uri("")])).unwrap();
    let mut names: Vec<_> =
        list["exports"].members().map(|export| export["export-name"].to_string()).collect();
    names.sort();
    assert_eq!(names, ["near", "v"]);
    for name in ["far", "unshared"] {
        assert!(try_host("nbdinfo", &["--size", &cairn.nbd_uri(name)]).is_err());
    }
    assert_eq!(cairn.nbd("near").write(0, &[1; 512]), Err(NbdError::Refused(EPERM)));
    cairn.run("export remove v nbd");
    assert!(matches!(client.read(0, 512), Err(NbdError::Link(_))));
}

#[test]
fn the_least_machine_serves_many_clients_and_the_largest_payload_beside_stalled_ones() {
    let lab = Lab::new();
    let mut cairn = small_mirror(&lab);
    let (mut client, address) = (cairn.nbd("v"), ([127, 0, 0, 1], cairn.port(NBD_PORT)).into());
    let mut stalled: Vec<Nbd> = (0..3).map(|_| cairn.nbd("v")).collect();
    for client in &mut stalled {
        for _ in 0..32 {
            client.send(Request::Read { offset: 40 * MIB, len: MIB as u32 }).unwrap();
        }
        client.push().unwrap();
    }

    let (opened, all_open) = (Barrier::new(16), Barrier::new(16));
    std::thread::scope(|scope| {
        for thread in 0..16 {
            let (opened, all_open) = (&opened, &all_open);
            scope.spawn(move || {
                opened.wait();
                // The user network's own backlog is one connection.
                let connect = |_| wait_for("a connection", || Nbd::connect(address, "v").ok());
                let mut clients: Vec<Nbd> = (0..4).map(connect).collect();
                all_open.wait();
                for (index, client) in (4 * thread..).zip(&mut clients) {
                    client.fill(1, index * 64 * KIB, 64 * KIB);
                }
            });
        }
    });
    client.verify(1, 0, 4 * MIB);

    let data = pattern(2, 0, 32 * MIB as usize);
    client.write(512, &data).unwrap();
    assert!(client.read(512, data.len()).unwrap() == data);
    while stalled[0].in_flight() > 0 {
        assert!(stalled[0].receive().unwrap().result == Ok(vec![0; MIB as usize]));
    }
}

#[test]
fn nonsense_gets_an_error_or_a_closed_connection_and_the_next_client_is_served() {
    let lab = Lab::new();
    let mut cairn = small_mirror(&lab);
    let mut client = cairn.nbd("v");
    client.fill(1, 0, 64 * KIB);
    assert_eq!(client.read(client.size, 512), Err(NbdError::Refused(EINVAL)));
    assert_eq!(client.read(0, 33 << 20), Err(NbdError::Refused(EINVAL)));
    assert_eq!(client.write(3, &[0; 512]), Err(NbdError::Refused(EINVAL)));
    assert_eq!(client.write(client.size - 512, &[0; 1024]), Err(NbdError::Refused(ENOSPC)));

    let go = b"\0\0\0\x03IHAVEOPT\0\0\0\x07\0\0\0\x07\0\0\0\x01v\0\0";
    let truncated_write =
        [&b"\x25\x60\x95\x13\0\0\0\x01"[..], &[0; 16], &4096_u32.to_be_bytes(), &[7; 100]].concat();
    let mut rng = Rng::with_seed(1);
    for good_bytes in 0..=go.len() + 1 {
        let noise = if good_bytes > go.len() {
            truncated_write.clone()
        } else {
            (0..200).map(|_| rng.u8(..)).collect()
        };
        let mut stream = TcpStream::connect(("127.0.0.1", cairn.port(NBD_PORT))).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.read_exact(&mut [0; 18]).unwrap();
        stream.write_all(&[&go[..good_bytes.min(go.len())], &noise].concat()).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        if let Err(error) = stream.read_to_end(&mut Vec::new()) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
    }
    cairn.nbd("v").verify(1, 0, 64 * KIB);
}

#[test]
fn each_nic_has_its_own_lease_and_a_client_outlasts_a_pulled_cable() {
    let lab = Lab::new();
    let second = Nic::user_with("net=10.0.3.0/24").model("e1000e");
    let mut cairn = Vm::new().nic(Nic::user()).nic(second).disk(&lab.disk("d0", 64 * MIB)).boot();
    cairn.run("volume create v concat d0");
    cairn.run("export add v nbd");
    cairn.await_event(&format!("eth0: address {USER_NET_GUEST}/24"));
    cairn.await_event("eth1: address 10.0.3.15/24");
    let address = ([127, 0, 0, 1], cairn.port_on(1, NBD_PORT)).into();
    let (mut first, mut second) =
        (cairn.nbd("v"), wait_for("the second NIC", || Nbd::connect(address, "v").ok()));

    cairn.qmp("set_link", cairn_tests::object! { name: "nic0", up: false });
    cairn.await_event("eth0: link down");
    second.fill(1, 0, MIB);
    cairn.qmp("set_link", cairn_tests::object! { name: "nic0", up: true });
    wait_for("the link", || {
        cairn.transcript().rsplit_once("eth0: link down")?.1.contains("eth0: link up").then_some(())
    });
    first.verify(1, 0, MIB);
}

#[test]
fn broken_frames_leave_the_next_client_served() {
    const SEED: u64 = 1;
    let (lab, mut rng) = (Lab::new(), Rng::with_seed(SEED));
    let (ours, theirs) = lab.wire("lan");
    let mut cairn = Vm::new().nic(Nic::wire(&theirs)).disks(&lab.disks(1, 32 * MIB)).boot();
    for line in [
        "volume create v concat d0",
        "net set eth0 ip=10.9.0.1/24",
        &format!("export add v aoe {SHELF}.0 ro"),
    ] {
        cairn.run(line);
    }
    let mut client = Initiator::discover(&ours, 0);
    // ARP, IP, and AoE's ATA and config commands.
    let starts: [&[u8]; 4] = [
        &[8, 6, 0, 1, 8, 0],
        &[8, 0, 0x45],
        &[0x88, 0xa2, 0x10, 0, 0, SHELF, 0, 0],
        &[0x88, 0xa2, 0x10, 0, 0, SHELF, 0, 1],
    ];
    for round in 0..400 {
        let noise = pattern(rng.u64(..), 0, [rng.usize(..40), 1500, 9100][rng.usize(..3)]);
        client.send_raw(&[&client.target[..], &[2, 0, 0, 0, 0, 9], starts[round % 4], &noise].concat());
        assert_eq!(client.read(0, 512), [0; 512], "seed {SEED}, round {round}");
    }
}
