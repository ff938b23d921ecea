//! Foreign sets in the booted image, with Linux's own tools as the judge.

use cairn_foreign_sets::{
    Expect, Fixture, Level, all_built, build, from_environment, sector_pattern, sha256,
};
use cairn_tests::{Bus, Cairn, Disk, FlakyDisk, Json, Lab, MIB, Vm, pattern, soak, wait_for};

const TOOLS: &str = "modprobe -a linear raid0 raid1 raid10 raid456 dm-crypt xts\nexport IMSM_NO_PLATFORM=1\n";

fn attach(lab: &Lab, fixture: &Fixture) -> Vec<Disk> {
    let disks = fixture.disks.iter().enumerate().map(|(index, image)| {
        let path = lab.path(&format!("{}-{index}", fixture.name));
        image.save(&path);
        Disk::new(&image.serial, path).sector_bytes(image.sector_bytes)
    });
    disks.collect()
}

fn listed(cairn: &mut Cairn, wanted: impl Fn(&Json) -> bool) -> Vec<Json> {
    cairn.json("foreign list").members().filter(|set| wanted(set)).cloned().collect()
}

fn read(cairn: &mut Cairn, volume: &str, offset: u64, len: usize) -> Vec<u8> {
    cairn.nbd(volume).read(offset, len).unwrap()
}

/// Boots with a set's disks alone, and goes through what a rescuer would.
fn check_outcome(fixture: &Fixture, absent: &[usize]) {
    let (lab, case) = (Lab::new(), format!("{} without {absent:?}", fixture.name));
    let disks = attach(&lab, fixture).into_iter().enumerate().filter(|(index, _)| !absent.contains(index));
    let disks: Vec<Disk> = disks.map(|(_, disk)| disk).collect();
    let mut cairn = Vm::new().disks(&disks).boot();
    if let Some(beneath) = listed(&mut cairn, |set| set["format"] != fixture.format.as_str()).pop() {
        cairn.run(&format!("foreign activate {}", beneath["name"]));
    }
    let named =
        |set: &Json| fixture.set_name.as_ref().is_none_or(|name| set["name"].to_string().ends_with(name));
    let [set] = &listed(&mut cairn, |set| set["format"] == fixture.format.as_str() && named(set))[..] else {
        panic!("{case} is not listed once");
    };
    assert!(fixture.level.as_ref().is_none_or(|level| set["level"] == level.as_str()), "{case}: {set}");
    assert!(cairn.run(&format!("foreign show {}", set["name"])).contains("Metadata on"));
    let activate = format!("foreign activate {} name=v", set["name"]);
    match fixture.expect {
        Expect::Identify => {
            assert!(cairn.refuse(&format!("volume create v concat {}", disks[0].serial)).contains("holds"))
        }
        Expect::Refuse => assert!(cairn.refuse(&activate).contains("reshape") && set["state"] == "refused"),
        Expect::Activate => {
            cairn.run_with(&activate, &Vec::from_iter(fixture.passphrase.as_deref()));
            cairn.run("export add v nbd");
            let mut nbd = cairn.nbd("v");
            assert_eq!((nbd.size, set["size"].as_u64()), (fixture.size, Some(fixture.size)), "{case}");
            for (offset, len, hash) in &fixture.ranges {
                assert_eq!(&sha256(&nbd.read(*offset, *len).unwrap()), hash, "{case} at {offset}");
            }
            assert!(nbd.write(0, &[1; 512]).is_err());
            for (number, offset, len) in &fixture.partitions {
                cairn.run(&format!("export add vp{number} nbd"));
                let mut partition = cairn.nbd(&format!("vp{number}"));
                assert_eq!(partition.size, *len, "{case}");
                assert!(partition.read(len - 512, 512) == nbd.read(offset + len - 512, 512), "{case}");
            }
        }
    }
    assert_eq!(cairn.disk_total("wr_operations"), 0, "{case}");
}

#[test]
fn sets_have_their_expected_outcome() {
    let quick =
        ["isw-dmraid-raid1-mbr", "ddf1-raid6", "luks2-on-md", "md-raid5-reshaping", "sample-softraid"];
    let built = soak(vec![build("nvidia", Level::Raid5, 1)], all_built(1).collect());
    for fixture in built.into_iter().chain(from_environment(|name| soak(quick.contains(&name), true))) {
        let absences = fixture.absences();
        let (whole, worst) = (&absences[0], absences.iter().max_by_key(|absent| absent.len()).unwrap());
        check_outcome(&fixture, worst);
        if soak(false, whole != worst) {
            check_outcome(&fixture, whole);
        }
    }
}

/// What follows `mdadm --create`, and how many members. Each lies in the next partition of the disks.
fn geometries() -> Vec<(String, usize)> {
    let mut all = Vec::from(
        [
            ("-l6 -c16 -p left-asymmetric", 6),
            ("-l6 -c64 -p ddf-N-continue -e1.0", 5),
            ("-l10 -c32 -p f3 -e1.1", 5),
            ("-l5 -c8 -p parity-first -e0.90", 4),
            ("-l0 -c32 -p original", 5),
        ]
        .map(|(options, members)| (options.to_owned(), members)),
    );
    let raid6 = "ra ls rs parity-first parity-last ddf-zero-restart ddf-N-restart left-asymmetric-6 right-asymmetric-6 \
                 left-symmetric-6 right-symmetric-6 parity-first-6";
    let more = raid6.split(' ').map(|layout| (format!("-l6 -c32 -p {layout}"), 5));
    let raid10 = ["n2", "n3", "o2", "o3", "f2"].map(|layout| (format!("-l10 -c16 -p {layout}"), 5));
    let others =
        [("-l0 -c64 -p alternate", 6), ("-llinear", 3), ("-l5 -p parity-last", 3), ("-l5", 2), ("-l1", 4)];
    all.extend(soak(
        Vec::new(),
        more.chain(raid10).chain(others.map(|(it, n)| (it.to_owned(), n))).collect(),
    ));
    all
}

#[test]
fn what_linux_made_reads_right_whole_and_degraded() {
    const DATA_BYTES: usize = 1 << 20;
    let (lab, geometries) = (Lab::new(), geometries());
    let (disks, data) = (lab.disks(6, 256 * MIB), lab.disk("data", MIB));
    data.write(0, &pattern(1, 0, DATA_BYTES));
    for (disk, extra) in disks.iter().zip([0, 1408, 640, 2048, 0, 128]) {
        let partitions = Vec::from_iter(
            (0..geometries.len() as u64 + 2).map(|index| (2048 + index * 16384, 10240 + extra)),
        );
        cairn_foreign_sets::gpt(256 * MIB / 512, &partitions)
            .iter()
            .for_each(|(sector, bytes)| disk.write(sector * 512, bytes));
    }
    // The data goes to both ends of each volume.
    let mut script = format!(
        "{TOOLS}fill() {{ for at in 0 $(($(blockdev --getsize64 $1) / 4096 - 256)); do\n\
         dd if=/dev/vdg of=$1 bs=4096 seek=$at conv=fsync 2>/dev/null; done; blockdev --getsize64 $1; }}\n"
    );
    for ((options, members), number) in geometries.iter().zip(1..) {
        let last = char::from(b'a' + *members as u8 - 1);
        script += &format!(
            "mdadm -q -CR /dev/md0 --assume-clean -n{members} {options} --uuid={number:08}{:024} /dev/vd[a-{last}]{number} 2>/dev/null\n\
             fill /dev/md0; await mdadm -qS /dev/md0\n",
            0
        );
    }
    let keys = [
        "--type luks1 -s 512 -h sha512 --pbkdf-force-iterations 1000",
        "--sector-size 4096 --pbkdf argon2i \
                 --pbkdf-memory 64 --pbkdf-force-iterations 4 --luks2-keyslots-size 1m -s 256",
    ];
    for (options, number) in keys.iter().zip(geometries.len() + 1..) {
        script += &format!(
            "printf 'open sesame' >/tmp/key; cryptsetup -q luksFormat {options} --uuid {number:08}-0000-4000-8000-{:012} /dev/vdf{number} /tmp/key\n\
             cryptsetup open -d /tmp/key /dev/vdf{number} c; fill /dev/mapper/c; await cryptsetup close c\n",
            0
        );
    }
    let sizes = Vm::new().disks(&disks).disk(&data).linux().sh(&script);
    let sizes: Vec<u64> = sizes.lines().filter_map(|line| line.trim().parse().ok()).collect();
    assert_eq!(sizes.len(), geometries.len() + keys.len());

    for absent in 0..=2 {
        let mut cairn = Vm::new().disks(&disks[absent..]).boot();
        let sets = listed(&mut cairn, |_| true)
            .into_iter()
            .map(|set| cairn.json(&format!("foreign show {}", set["name"])));
        let sets: Vec<Json> = sets.collect();
        for (&size, number) in sizes.iter().zip(1..) {
            let options = geometries.get(number - 1).map_or("luks", |(options, _)| options);
            let tolerated = match options {
                _ if options.starts_with("-l0") || options.starts_with("-llinear") => 0,
                _ if options.starts_with("-l6") || options.ends_with("3 -e1.1") => 2,
                "luks" => 0,
                _ => 1,
            };
            let set =
                sets.iter().find(|set| set["disks"][0]["name"].to_string().ends_with(&format!("p{number}")));
            let Some(set) = set.filter(|_| absent <= tolerated) else {
                assert!(absent > tolerated, "{options}");
                continue;
            };
            let (activate, volume) =
                (format!("foreign activate {} name=v{number}", set["name"]), format!("v{number}"));
            if options == "luks" {
                assert!(cairn.attempt(&activate, &["open barley"]).unwrap_err().contains("wrong passphrase"));
            }
            cairn.run_with(&activate, if options == "luks" { &["open sesame"] } else { &[] });
            cairn.run(&format!("export add {volume} nbd"));
            let mut nbd = cairn.nbd(&volume);
            assert_eq!(nbd.size, size, "{options}");
            for offset in [0, size / 4096 * 4096 - MIB] {
                assert!(
                    nbd.read(offset, DATA_BYTES).unwrap() == pattern(1, 0, DATA_BYTES),
                    "{options} without {absent}"
                );
            }
        }
        assert_eq!(cairn.disk_total("wr_operations"), 0);
    }
}

#[test]
fn mdadm_accepts_sets_that_cairn_wrote_while_they_lost_a_member() {
    let lab = Lab::new();
    // Intel's format needs serial numbers, which mdadm can only ask of SCSI disks.
    let disks = lab.disks(8, 20 * MIB);
    let disks: Vec<Disk> = disks
        .iter()
        .enumerate()
        .map(|(at, disk)| disk.on(if at < 5 { Bus::Virtio } else { Bus::Scsi }))
        .collect();
    let tools = format!("{TOOLS}modprobe sd_mod; await ls /dev/sda /dev/sdb /dev/sdc\n");
    Vm::new().disks(&disks).linux().sh(&format!(
        "{tools}mdadm -q -CR /dev/md0 -l5 -n3 -c64 -z4M -N five --bitmap=internal --assume-clean /dev/vd[abc]
         mdadm -q -CR /dev/md1 -l1 -n2 -z4M -e0.90 --assume-clean /dev/vd[de]
         printf 'open sesame' >/tmp/key
         cryptsetup -q luksFormat --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 1m \
             --sector-size 4096 /dev/md1 /tmp/key
         mdadm -q -CR /dev/md2 -e imsm -n3 /dev/sd[abc]
         mdadm -q -CR /dev/md/intel -l5 -n3 -c32 -z4M /dev/md2
         for md in /dev/md*[0-9]; do mdadm -W $md || true; done; mdadm --wait-clean --scan; await mdadm -qSs"
    ));

    let flaky = [1, 3, 6].map(|victim| (victim, FlakyDisk::new(&disks[victim])));
    let mut attached = disks.clone();
    flaky.iter().for_each(|(victim, flaky)| attached[*victim] = flaky.disk.clone());
    let mut cairn = Vm::new().disks(&attached).boot();
    let volumes = [("md", "raid5"), ("md", "raid1"), ("isw", "raid5")].map(|(format, level)| {
        let set = listed(&mut cairn, |set| set["format"] == format && set["level"] == level).remove(0);
        let volume = set["name"].to_string();
        assert!(cairn.run(&format!("foreign activate {volume} rw")).contains("write hole"));
        assert!(cairn.run(&format!("foreign check {volume}")).contains("0 unreadable"));
        let mut top = volume.clone();
        if let Some(luks) = listed(&mut cairn, |set| set["state"] == "locked").pop() {
            top = luks["name"].to_string();
            cairn.run_with(&format!("foreign activate {top} rw"), &["open sesame"]);
            assert!(cairn.refuse(&format!("foreign deactivate {volume}")).contains(&top));
        }
        cairn.run(&format!("export add {top} nbd"));
        (volume, top)
    });
    // The first megabyte is written whole, and then again in part without the member.
    let expected = [pattern(1, 0, 66048), pattern(2, 66048, 1 << 19), pattern(1, 590336, 458240)].concat();
    for ((volume, top), (_, flaky)) in volumes.iter().zip(&flaky) {
        let mut nbd = cairn.nbd(top);
        nbd.fill(1, 0, MIB);
        flaky.die();
        nbd.fill(2, 66048, 1 << 19);
        cairn.await_state(volume, &["degraded"]);
        assert!(nbd.read(0, 1 << 20).unwrap() == expected);
    }
    cairn.shutdown();
    drop(flaky);

    // The failed disks are back, with their old data, and must be kept out.
    let mut linux = Vm::new().disks(&disks).linux();
    let examined = linux
        .sh(&format!("{tools}mdadm -E /dev/vda /dev/vde; for disk in /dev/sd?; do mdadm -E $disk; done"));
    for verdict in ["Array State : A.A", "Failed Devices : 1", "Map State : degraded", "failed"] {
        assert!(examined.contains(verdict), "no {verdict:?} in {examined}");
    }
    let assembled = linux.sh("export IMSM_NO_PLATFORM=1
         mdadm -qAR /dev/md0 /dev/vd[abc]; mdadm -qAR /dev/md1 /dev/vd[de]
         mdadm -qA /dev/md2 /dev/sd[abc]; mdadm -IR /dev/md2
         printf 'open sesame' | cryptsetup open -d - /dev/md1 c; cat /proc/mdstat
         for md in /dev/md0 /dev/mapper/c /dev/md/intel*; do head -c 1048576 $md | sha256sum; done");
    assert_eq!(assembled.matches(&sha256(&expected)).count(), 3, "{assembled}");
    assert_eq!(
        (assembled.matches("[3/2]").count(), assembled.matches("[2/1]").count()),
        (2, 1),
        "{assembled}"
    );

    // Cairn does not keep the bitmap up, so Linux must not take it as a reason to skip the rebuild.
    let rebuilt = linux.sh(
        "mdadm -q /dev/md0 --add /dev/vdb; await grep -qx 0 /sys/block/md0/md/degraded
         mdadm -q /dev/md0 --fail /dev/vda; dd if=/dev/md0 bs=1M count=1 iflag=direct 2>/dev/null | sha256sum",
    );
    assert!(rebuilt.contains(&sha256(&expected)), "{rebuilt}");
}

#[test]
fn a_rescue_from_rival_signatures_to_a_native_volume() {
    let (lab, fixture) = (Lab::new(), build("md-1.2", Level::Raid1, 1));
    let (old, new) = (attach(&lab, &fixture), lab.disks(2, 40 * MIB));
    let rival = &build("lsi", Level::Raid1, 1).disks[0];
    old[0].write(fixture.disks[0].size - 512, &rival.extents[&(rival.size - 512)]);
    let (size, serial) = (fixture.size as usize, &old[0].serial);

    let mut cairn = Vm::new().disks(&old).disks(&new).memory_mib(128).boot();
    assert!(cairn.run("foreign list").contains("rival signatures"));
    assert!(cairn.refuse("foreign activate md_data").contains("foreign erase"));
    assert!(cairn.refuse(&format!("foreign erase {serial} pdc --yes")).contains("it holds"));
    cairn.run(&format!("foreign erase {serial} lsi --yes"));
    cairn.run("volume create home raid1 d0 d1");
    assert!(cairn.refuse("foreign import md_data home --yes").contains("not active"));
    cairn.run("foreign activate md_data name=old");
    assert!(cairn.refuse(&format!("disk erase {serial} --yes")).contains("foreign"));
    cairn.run("export add old nbd");
    assert!(cairn.run("foreign import old home --yes").contains("copied and verified"));
    cairn.run("export add home nbd");
    assert!(read(&mut cairn, "home", 0, size) == sector_pattern(0, size));
    cairn.kill();

    // It is remembered, with its export, even without a member.
    let mut cairn = Vm::new().disk(&old[1]).disks(&new).boot();
    assert_eq!(cairn.json("volume show old")["state"], "degraded");
    assert!(read(&mut cairn, "old", 0, size) == sector_pattern(0, size));
    cairn.run("foreign deactivate old");
    cairn.run("foreign activate md_data name=old rw");
    cairn.run("export add old nbd");
    cairn.nbd("old").fill(1, 0, 8192);
    let is_clean = || old[1].read(4096 + 208, 8) == [0xff; 8];
    wait_for("the set to be marked clean", || is_clean().then_some(()));
    cairn.kill();

    // The half that missed that write does not come back by itself.
    let mut cairn = Vm::new().disk(&old[0]).disks(&new).boot();
    assert!(cairn.run("log").contains("a member that was out of it is back"));
    cairn.refuse("volume show old");
}
