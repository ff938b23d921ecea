//! The Ethernet drivers.

use cairn_tests::aoe::{Initiator, SHELF};
use cairn_tests::{Cairn, KIB, Lab, MIB, NBD_PORT, Nbd, Nic, Rng, Vm, host, object, pattern, soak, wait_for};

use super::serve;

const MODELS: [&str; 4] = ["virtio-net-pci", "virtio-net-pci,mrg_rxbuf=off", "e1000", "e1000e"];

fn await_link(cairn: &mut Cairn, nic: usize, up: bool) {
    wait_for(&format!("eth{nic} to change"), || (cairn.json("net show")[nic]["link"] == up).then_some(()));
}

#[test]
fn several_nics_each_have_an_address_and_follow_their_links() {
    let lab = Lab::new();
    let nic = |(index, model)| Nic::user_with(&format!("net=10.0.{}.0/24", 2 + index)).model(model);
    let vm = MODELS.into_iter().enumerate().map(nic).fold(Vm::new(), Vm::nic);
    let mut cairn = vm.disks(&lab.disks(1, 32 * MIB)).boot();
    serve(&mut cairn, "v", "concat d0");
    for index in 1..MODELS.len() {
        cairn.run(&format!("net set eth{index} ip=10.0.{}.15/24", 2 + index));
    }
    for (index, model) in MODELS.into_iter().enumerate() {
        for up in [false, true] {
            cairn.qmp("set_link", object! { name: format!("nic{index}"), up: up });
            await_link(&mut cairn, index, up);
        }
        let address = ([127, 0, 0, 1], cairn.port_on(index, NBD_PORT)).into();
        let mut nbd = wait_for(model, || Nbd::connect(address, "v").ok());
        nbd.fill(index as u64, 0, 2 * MIB);
        nbd.verify(index as u64, 0, 2 * MIB);
    }
}

#[test]
fn jumbo_frames_cross_the_end_of_each_receive_ring() {
    const FRAME_DATA: u64 = 8 * KIB;
    /// More than any ring holds.
    const BYTES: u64 = 150 * FRAME_DATA;
    let lab = Lab::new();
    let wires: Vec<_> = (0..MODELS.len()).map(|index| lab.wire(&format!("lan{index}"))).collect();
    let vm = wires
        .iter()
        .zip(MODELS)
        .map(|((near, _), model)| Nic::wire(near).model(model))
        .fold(Vm::new(), Vm::nic);
    let mut cairn = vm.disks(&lab.disks(1, 32 * MIB)).boot();
    cairn.run("volume create v concat d0");
    cairn.run(&format!("export add v aoe {SHELF}.0"));
    for (index, (_, far)) in (0..).zip(&wires) {
        cairn.run(&format!("net set eth{index} mtu=9000"));
        let mut aoe = Initiator::discover(far, 0);
        for offset in (0..BYTES).step_by(FRAME_DATA as usize) {
            let data = pattern(index, offset, FRAME_DATA as usize);
            aoe.write(offset, &data);
            assert!(aoe.read(offset, data.len()) == data, "{} at {offset}", MODELS[index as usize]);
        }
    }
}

/// Only a tap device makes QEMU offer virtio's offloads, and not every host lets a test make one.
/// So a soak repeats this test in a network namespace of its own, where the host's TCP is the peer.
#[test]
fn large_transfers_arrive_intact_with_every_offload() {
    const IN_NAMESPACE: &str = "CAIRN_IN_NAMESPACE";
    const BYTES: u64 = 8 * MIB;
    let has_tap = std::env::var_os(IN_NAMESPACE).is_some();
    if has_tap {
        for line in ["tuntap add tap0 mode tap", "address add 10.0.2.2/24 dev tap0", "link set tap0 up"] {
            host("ip", &line.split(' ').collect::<Vec<_>>());
        }
    }
    for model in if has_tap { &MODELS[..] } else { &MODELS[..1] } {
        let lab = Lab::new();
        let nic = if has_tap { Nic::tap("tap0") } else { Nic::user() };
        let mut cairn = Vm::new().nic(nic.model(model)).disks(&lab.disks(1, 32 * MIB)).boot();
        cairn.run("net set eth0 ip=10.0.2.15/24");
        serve(&mut cairn, "v", "concat d0");
        let address =
            if has_tap { ([10, 0, 2, 15], NBD_PORT) } else { ([127, 0, 0, 1], cairn.port(NBD_PORT)) };
        let mut nbd = wait_for(model, || Nbd::connect(address.into(), "v").ok());
        nbd.fill(1, 0, BYTES);
        nbd.verify(1, 0, BYTES);
        if has_tap && *model == MODELS[0] {
            let stats =
                &jzon::parse(&host("ip", &["-j", "-s", "link", "show", "tap0"])).unwrap()[0]["stats64"];
            let mean_frame =
                |way: &str| stats[way]["bytes"].as_u64().unwrap() / stats[way]["packets"].as_u64().unwrap();
            assert!(
                mean_frame("rx") > 1514 && mean_frame("tx") > 1514,
                "frames beyond the MTU went both ways: {stats}"
            );
        }
    }
    if soak(false, !has_tap) {
        let (program, name) =
            (std::env::current_exe().unwrap(), std::thread::current().name().unwrap().to_string());
        let settings =
            [format!("{IN_NAMESPACE}=1"), format!("CAIRN_KERNEL={}", cairn_tests::kernel().display())];
        let said = host(
            "unshare",
            &["-rn", "env", &settings[0], &settings[1], program.to_str().unwrap(), "--exact", &name],
        );
        assert!(said.contains("1 passed"), "{said}");
    }
}

/// Each request takes an entry in both of the NIC's rings and in the disk's.
#[test]
fn uneven_bursts_cross_the_16_bit_wrap_of_every_virtio_ring() {
    const REQUESTS: u64 = 300_000;
    const PLACES: u64 = 256;
    const STRIDE: u64 = 8 * KIB;
    let lab = Lab::new();
    let (disk, (near, far)) = (lab.disk("d0", 32 * MIB), lab.wire("lan"));
    let mut cairn = Vm::new().disk(&disk).nic(Nic::user()).nic(Nic::wire(&near)).boot();
    serve(&mut cairn, "v", "concat d0 checksums=off");
    cairn.run(&format!("export add v aoe {SHELF}.0"));
    cairn.nbd("v").fill(1, 0, PLACES * STRIDE);
    let expected = pattern(1, 0, (PLACES * STRIDE) as usize);

    let (mut aoe, mut rng, mut sent) = (Initiator::discover(&far, 0), Rng::with_seed(2), 0);
    while sent < REQUESTS {
        let burst = if rng.u8(..4) == 0 { rng.u64(1..4) } else { rng.u64(4..=60) };
        (sent..sent + burst).for_each(|index| aoe.send_read(index * 37 % PLACES * STRIDE, 512));
        for _ in 0..burst {
            let (offset, data) = aoe.receive();
            assert!(data == expected[offset as usize..][..512], "near request {sent}");
        }
        sent += burst;
    }
    assert!(cairn.disk_counter(&disk, "rd_operations") > 4 << 16, "the disk's ring wrapped four times");
}
