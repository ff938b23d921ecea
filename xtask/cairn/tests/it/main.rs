//! The command as a user has it: a copy of the binary, away from the checkout, on disks that the
//! booted appliance wrote.

mod shipping;

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::process::Command;

use cairn_tests::{Disk, Lab, MIB, Nbd, PATIENCE, Vm, host, pattern, wait_for};

struct Outcome {
    status: i32,
    said: String,
}

/// `cairn`, in `lab`'s folder, with `input` as its standard input.
fn command(lab: &Lab, arguments: &str, input: &str) -> Command {
    command_at(env!("CARGO_BIN_EXE_cairn").as_ref(), lab, arguments, input)
}

fn command_at(program: &Path, lab: &Lab, arguments: &str, input: &str) -> Command {
    fs::write(lab.path("input"), input).unwrap();
    let mut command = Command::new("timeout");
    command.arg(PATIENCE.as_secs().to_string()).arg(program).args(arguments.split('|'));
    command.current_dir(lab.path("")).env("XDG_DATA_HOME", lab.path("data"));
    command.stdin(fs::File::open(lab.path("input")).unwrap());
    command
}

/// Spaces part the arguments, and `_` stands for a space inside one.
#[track_caller]
fn cairn(lab: &Lab, arguments: &str, input: &str) -> Outcome {
    Outcome::of(&mut command(lab, &arguments.replace(' ', "|").replace('_', " "), input))
}

impl Outcome {
    fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        Self { status: output.status.code().unwrap(), said }
    }

    #[track_caller]
    fn expect(&self, status: i32, words: &str) {
        assert!(self.status == status && self.said.contains(words), "status {}:\n{}", self.status, self.said);
    }
}

/// Flips a byte of every copy of the volume's block at `offset` that `disk` has.
fn damage(disk: &Disk, seed: u64, offset: u64) -> bool {
    let (bytes, block) = (fs::read(&disk.path).unwrap(), pattern(seed, offset, 512));
    let copies: Vec<_> = bytes.chunks(512).enumerate().filter(|(_, sector)| *sector == block).collect();
    copies.iter().for_each(|(sector, _)| disk.write(*sector as u64 * 512, &[!block[0]]));
    !copies.is_empty()
}

#[track_caller]
fn assert_holds(file: &Path, expected: &[u8]) {
    assert!(fs::read(file).unwrap() == expected, "{} differs", file.display());
}

#[test]
fn inspect_and_extract_read_what_a_power_cut_left_and_change_nothing() {
    let lab = Lab::new();
    let disks = lab.disks(3, 40 * MIB);
    let mut appliance = Vm::new().disks(&disks).boot();
    appliance.run("volume create tank raid5 d0 d1 d2 size=16M");
    appliance.run("export add tank nbd");
    let mut client = appliance.nbd("tank");
    client.fill(1, 0, 2 * MIB);
    appliance.run("volume stop tank");
    appliance.run("volume start tank");
    // This one is durable, but perhaps only in the log.
    appliance.nbd("tank").fill(2, 9 * MIB + 512, 1024);
    appliance.kill();
    let mut expected = vec![0; 16 << 20];
    expected[..2 << 20].copy_from_slice(&pattern(1, 0, 2 << 20));
    expected[(9 << 20) + 512..][..1024].copy_from_slice(&pattern(2, 9 * MIB + 512, 1024));

    let before = disks.iter().map(|disk| fs::read(&disk.path).unwrap()).collect::<Vec<_>>();
    cairn(&lab, "inspect d2.raw d0.raw d1.raw", "").expect(0, "tank: no fault was found (every member");
    cairn(&lab, "inspect d2.raw d0.raw", "").expect(3, "redundancy is missing");
    cairn(&lab, "inspect d2.raw", "").expect(4, "cannot be read");
    cairn(&lab, "extract d2.raw --output none", "").expect(1, "offline");
    cairn(&lab, "extract d0.raw d1.raw --output d2.raw", "").expect(1, "exists");
    cairn(&lab, "extract d0.raw d1.raw --volume tnak --output none", "").expect(1, "these files hold: tank");
    cairn(&lab, "extract d1.raw d2.raw --output copy", "").expect(0, "Wrote copy");
    assert_holds(&lab.path("copy"), &expected);
    assert!(fs::metadata(lab.path("copy")).unwrap().blocks() * 512 < 4 * MIB, "the copy is sparse");
    assert!(command(&lab, "extract|d0.raw|d1.raw|-o|-", "").output().unwrap().stdout == expected);
    disks.iter().zip(&before).for_each(|(disk, bytes)| assert_holds(&disk.path, bytes));

    let rotten = disks.iter().position(|disk| damage(disk, 1, MIB)).expect("the block is on a disk");
    cairn(&lab, "inspect d0.raw d1.raw d2.raw", "").expect(3, "will repair: 1 ");
    let pair = format!("d{rotten}.raw d{}.raw", (rotten + 1) % 3);
    cairn(&lab, &format!("inspect {pair}"), "").expect(4, "blocks that cannot be read");
    cairn(&lab, &format!("extract {pair} --output none"), "").expect(1, "--skip-damaged");
    assert!(!lab.path("none").exists());
    let salvage = cairn(&lab, &format!("extract {pair} --output salvage --skip-damaged"), "");
    salvage.expect(4, "lost: 4096 bytes at offset 1048576");
    for line in salvage.said.lines().filter(|line| line.starts_with("lost: ")) {
        let offset: usize = line.rsplit(' ').next().unwrap().parse().unwrap();
        expected[offset..offset + 4096].fill(0);
    }
    assert_holds(&lab.path("salvage"), &expected);
}

#[test]
fn extract_opens_an_encrypted_mirror_and_its_snapshot_beside_a_stale_member() {
    let lab = Lab::new();
    let mut appliance = Vm::new().disks(&lab.disks(2, 96 * MIB)).args(&["-device", "virtio-rng-pci"]).boot();
    appliance.run_with("volume create safe raid1 d0 d1 size=8M encrypt=on", &["open sesame"; 2]);
    appliance.run("export add safe nbd");
    appliance.nbd("safe").fill(1, 0, MIB);
    appliance.run("snapshot create safe monday size=16M");
    appliance.shutdown();
    fs::copy(lab.path("d1.raw"), lab.path("stale.raw")).unwrap();
    let mut appliance =
        Vm::new().disks(&[0, 1].map(|i| Disk::new(&format!("d{i}"), lab.path(&format!("d{i}.raw"))))).boot();
    appliance.run("disk fail d1");
    appliance.run_with("volume unlock safe", &["open sesame"]);
    appliance.nbd("safe").fill(2, 0, MIB);
    appliance.shutdown();

    let holding = |seed| [pattern(seed, 0, 1 << 20), vec![0; 7 << 20]].concat();
    let extract = "extract stale.raw d0.raw --volume";
    cairn(&lab, &format!("{extract} safe -o none"), "").expect(1, "a passphrase is needed");
    cairn(&lab, &format!("{extract} safe -o none"), "wrong\n").expect(1, "passphrase");
    cairn(&lab, &format!("{extract} safe -o now"), "open sesame\r\n").expect(0, "Wrote");
    assert_holds(&lab.path("now"), &holding(2));
    cairn(&lab, &format!("{extract} monday -o then --run volume_unlock_safe"), "open sesame")
        .expect(0, "Wrote");
    assert_holds(&lab.path("then"), &holding(1));
}

#[test]
fn inspect_reports_damage_to_a_snapshot_and_to_a_label() {
    let lab = Lab::new();
    let disks = lab.disks(2, 64 * MIB);
    let mut appliance = Vm::new().disks(&disks).boot();
    appliance.run("volume create v raid1 d0 d1 size=8M");
    appliance.run("export add v nbd");
    appliance.nbd("v").fill(1, 0, MIB);
    appliance.run("snapshot create v monday size=8M");
    appliance.nbd("v").fill(2, 0, MIB);
    appliance.shutdown();
    let inspect = || cairn(&lab, "inspect d0.raw d1.raw", "");
    inspect().expect(0, "v: no fault was found");

    let label = disks[0].read(128 << 10, 512);
    disks[0].write(128 << 10, &[0x5a; 512]);
    inspect().expect(3, "a copy of a label is damaged");
    disks[0].write(128 << 10, &label);
    assert!(damage(&disks[0], 1, 4096));
    inspect().expect(3, "v: damaged blocks that a scrub on the appliance will repair: 1 ");
    assert!(damage(&disks[1], 1, 4096));
    inspect().expect(4, "v: blocks that cannot be read: 1 ");
}

#[test]
fn run_makes_a_demo_volume_once_and_serves_it() {
    let lab = Lab::new();
    for is_first in [true, false] {
        let mut run = command(&lab, "run|--nbd-port|0|--iscsi-port|0|--http-port|0", "");
        run.stdin(std::process::Stdio::piped()).stdout(fs::File::create(lab.path("said")).unwrap());
        let mut child = run.spawn().unwrap();
        let mut client = wait_for("the address that it prints to work", || {
            assert!(child.try_wait().unwrap().is_none(), "it has ended");
            let said = fs::read_to_string(lab.path("said")).ok().filter(|said| said.contains("cairn> "))?;
            let (address, export) = said.split_once("nbd://")?.1.lines().next()?.split_once('/')?;
            assert_eq!(said.contains("Making demo disks"), is_first);
            Nbd::connect(address.parse().unwrap(), export).ok()
        });
        if is_first {
            client.fill(1, 0, MIB)
        } else {
            client.verify(1, 0, MIB)
        }
        std::io::Write::write_all(child.stdin.as_mut().unwrap(), b"shutdown\r").unwrap();
        assert!(child.wait().unwrap().success());
    }
    lab.disk("mine", 40 * MIB);
    cairn(&lab, "run mine.raw --nbd-port 0 --iscsi-port 0 --http-port 0", "disk show mine\rshutdown\r")
        .expect(0, "blank");
    cairn(&lab, "run mine.raw ./mine.raw", "").expect(1, "given twice");
    cairn(&lab, "run absent.raw", "").expect(1, "cannot open absent.raw");
}

#[test]
fn image_carries_network_settings_and_refuses_bad_ones() {
    let lab = Lab::new();
    cairn(&lab, "image -o stick --ip 10.1.2.3", "").expect(1, "--ip 10.1.2.3");
    cairn(&lab, "image -o stick --ip 10.1.2.3/24 --gateway 10.9.9.9", "").expect(1, "10.9.9.9");
    cairn(&lab, "image -o stick --append a;halt", "").expect(1, "cannot go on the kernel command line");
    assert!(!lab.path("stick").exists());
    cairn(&lab, "image -o stick --ip 10.1.2.3/24 --gateway 10.1.2.1", "").expect(0, "Wrote");
    cairn(&lab, "image -o stick", "").expect(1, "--force");
    let stick = Disk::new("stick", lab.path("stick")).device_options("bootindex=0");
    let network = Vm::new().no_kernel().disk(&stick).boot().run("net show");
    assert!(network.contains("10.1.2.3/24") && network.contains("10.1.2.1"), "{network}");
}

#[test]
fn a_machine_without_qemu_has_it_installed_or_named() {
    let lab = Lab::new();
    lab.disk("mine", 40 * MIB);
    let [bin, log] = ["bin", "log"].map(|name| lab.path(name));
    fs::create_dir(&bin).unwrap();
    let real = |name: &str| cairn_host::find_program(name).unwrap();
    let script = |name: &str, text: &str| {
        fs::write(lab.path("script"), format!("#!/bin/sh\n{text}\n")).unwrap();
        // Written by another process, or a test that forks meanwhile would keep it open and busy.
        host("install", &[lab.path("script").to_str().unwrap(), bin.join(name).to_str().unwrap()]);
    };
    ["env", "ln", "timeout"].iter().for_each(|name| symlink(real(name), bin.join(name)).unwrap());
    let arguments = "run|mine.raw|--nbd-port|0|--iscsi-port|0|--http-port|0";
    let run = || Outcome::of(command(&lab, arguments, "shutdown\r").env("PATH", &bin));
    run().expect(1, "install these packages first (the names are Debian's): qemu-system-x86");

    script("id", "echo 0");
    script("apt-get", "exit 100");
    run().expect(1, "run `apt-get install qemu-system-x86` as root");
    let [qemu, bin_name, log_name] =
        [real("qemu-system-x86_64"), bin.clone(), log.clone()].map(|path| path.display().to_string());
    script(
        "apt-get",
        &format!("echo \"$*\" >>'{log_name}'\ncase $* in *install*) ln -s '{qemu}' '{bin_name}';; esac"),
    );
    run().expect(0, "cairn> ");
    let log = fs::read_to_string(log).unwrap();
    let last_words: Vec<_> = log.lines().filter_map(|line| line.rsplit(' ').next()).collect();
    assert_eq!(last_words, ["update", "qemu-system-x86"]);
}
