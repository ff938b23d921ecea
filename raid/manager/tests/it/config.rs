//! Vinum's configuration language.

use cairn_manager::{DiskState, Level, VolumeSpec, VolumeState};
use cairn_sim::{Rng, seeds};

use crate::rig::*;

fn subdisks(length: &str, drives: &str) -> String {
    drives.chars().map(|drive| format!("    sd length {length} drive {drive}\n")).collect()
}

/// The layouts of Lehey's paper, in its order.
fn examples() -> [(&'static str, String, u64); 7] {
    let stripe = |drives| format!("  plex org striped 512k\n{}", subdisks("102480k", drives));
    let concat = |drive| format!("  plex org concat\n{}", subdisks("512m", drive));
    [
        ("myvol", format!("drive a device /dev/d0\nvolume myvol\n{}", concat("a")), 512),
        ("mirror", format!("drive b device d1\nvolume mirror\n{}{}", concat("a"), concat("b")), 512),
        (
            "stripe",
            format!(
                "drive c device d2\ndrive d device d3\nvolume stripe\n  plex org striped 512k\n{}",
                subdisks("128m", "abcd")
            ),
            512,
        ),
        (
            "raid5",
            format!("drive e device d4\nvolume raid5\n  plex org raid5 512k\n{}", subdisks("128m", "abcde")),
            512,
        ),
        ("raid10", format!("volume raid10\n{}{}", stripe("abcde"), stripe("cdeab")), 500),
        (
            "apart",
            format!(
                "drive f device d5\ndrive g device d6\ndrive h device d7\nvolume apart\n{}{}",
                stripe("abcd"),
                stripe("efgh")
            ),
            400,
        ),
        ("shared", format!("volume shared\n{}{}", stripe("abcd"), stripe("cdab")), 400),
    ]
}

#[test]
fn the_papers_examples_load_and_dump_to_the_same_thing() {
    let (disks, fresh) = (disks(8, 2 * GIB), disks(8, 2 * GIB));
    let boot = Boot::new(&disks);
    for (name, text, mib) in examples() {
        ok!(boot, load_config(&text));
        assert_eq!((boot.state(name), boot.volume(name).size_bytes), (VolumeState::Online, mib * MIB));
        boot.fill(name, mib, 3 * MIB);
    }
    let plex = &boot.volume("mirror").plexes[1];
    assert_eq!(
        [&plex.name, &plex.subdisks[0].name, &plex.subdisks[0].drive],
        ["mirror.p1", "mirror.p1.s0", "b"]
    );
    let (dump, writes) = (boot.manager.dump_config(), boot.machine.writes());
    let text = dump.clone();
    ok!(boot, load_config(&text));
    assert_eq!(boot.machine.writes(), writes);
    drop(boot);

    let boot = Boot::new(disks.iter().filter(|disk| disk.info().serial != "d2"));
    ["mirror", "raid5", "raid10", "apart", "shared"]
        .iter()
        .for_each(|name| boot.verify(name, boot.volume(name).size_bytes / MIB, 3 * MIB));
    assert_eq!((boot.state("stripe"), boot.manager.dump_config()), (VolumeState::Offline, dump.clone()));
    drop(boot);
    let (boot, text) = (Boot::new(fresh.iter().rev()), dump.clone());
    ok!(boot, load_config(&text));
    assert_eq!(boot.manager.dump_config(), dump);
}

#[test]
fn what_the_shorthand_makes_dumps_and_loads_again() {
    let names = ["d0", "d1", "d2", "d3", "d4", "d5"];
    for (&level, size_bytes) in
        Level::ALL.iter().flat_map(|level| [(level, None), (level, Some(5 * MIB + 4096))])
    {
        let make = || disks(7, 70 * MIB);
        let boot = Boot::new(&make());
        ok!(
            boot,
            create_volume(&VolumeSpec {
                size_bytes,
                strip_bytes: Some(128 * KIB),
                checksums: false,
                ..VolumeSpec::new("v", level, &names)
            })
        );
        ok!(boot, add_spare("d6"));
        let (dump, size) = (boot.manager.dump_config(), boot.volume("v").size_bytes);
        ok!(boot, delete_volume("v"));
        for boot in [boot, Boot::new(make().iter().rev())] {
            let text = dump.clone();
            ok!(boot, load_config(&text));
            assert_eq!((boot.manager.dump_config(), boot.volume("v").size_bytes), (dump.clone(), size));
            assert!(!boot.volume("v").checksums && boot.disk_state("d6") == DiskState::Spare);
        }
    }
}

#[test]
fn comments_tabs_line_ends_and_letter_case_do_not_matter() {
    let plain = "drive a device d0\ndrive b device d1\nvolume Vol\nplex org striped 64k\nsd length 1536k drive a\nsd length 1536k drive b\n";
    let fancy = "\u{feff}# first\r\nDRIVE\ta\tDevice \"d0\"#note\r\n\r\n Drive b DEVICE /dev/d1 \rVolume Vol setupstate\n\
                 \u{a0}PLEX ORG Striped 64KiB\r\n\tSD Drive A LEN 1.5M\r\n\tsubdisk length 3072s drive b";
    let dumps = [plain, fancy].map(|text| {
        let boot = Boot::new(&disks(2, 32 * MIB));
        assert_eq!(call!(boot, load_config(text)), Ok(Vec::new()));
        boot.manager.dump_config()
    });
    assert_eq!(dumps[0], dumps[1]);
}

#[test]
fn an_error_gives_its_line_and_cause_and_nothing_is_written() {
    let start = "drive a device d0\ndrive b device d1\nvolume good\nplex org concat\nsd length 1m drive a\n";
    let cases = [
        ("drive e device d1", "line 6: device d1 is named twice: it is already drive b"),
        ("drive a device d2", "line 6: drive a was already given another device on line 1"),
        ("drive c device d9", "line 6: there is no disk"),
        ("drive c", "line 6: drive c needs `device"),
        ("volumen x", "line 6: \"volumen\" does not start"),
        ("volume good", "line 6: volume good was already described on line 3"),
        ("volume x", "line 6: volume x has no plex"),
        ("volume x\nsd length 1m drive a", "line 7: a subdisk needs a `plex`"),
        ("volume x\nplex org concat", "line 7: a concat plex takes at least 1"),
        ("volume x\nplex org raid7", "line 7: \"raid7\" is not an organisation"),
        ("volume x\nplex org striped 100k", "line 7: a strip is a power of two"),
        ("volume x\nplex org striped 64k\nsd length 1m drive a", "line 7: a striped plex takes at least 2"),
        (
            "volume x\nplex org striped 64k\nsd length 1m drive a\nsd length 2m drive b",
            "line 9: the subdisks of a striped plex must have one length",
        ),
        ("volume x\nplex org concat\nsd length 1m drive z", "line 8: there is no drive z"),
        ("volume x\nplex org concat\nsd length 1q drive a", "line 8: \"1q\" is not a size"),
        (
            "volume x\nplex org concat\nsd length 99999999999t drive a",
            "line 8: \"99999999999t\" is not a size",
        ),
        ("volume x\nplex org concat\nsd length 1k drive a", "line 8: a subdisk here holds at least 64 KiB"),
        ("volume x\nplex org concat\nsd length 1g drive b", "line 8: disk sim1 is too small"),
        ("volume x\nplex org concat\nsd length 1m length 2m drive b", "line 8: `length` is given twice"),
        ("plex org concat\nsd length 1m drive a", "line 3: all the redundancy"),
        (
            "volume x\nplex org raid5 64k\nsd length 1m drive a\nsd length 1m drive b\nsd length 1m drive a",
            "line 6: all the redundancy",
        ),
        ("volume x encrypt on\nplex org concat\nsd length 1m drive a", "line 6: volume x needs a passphrase"),
        ("plex org concat volume absent\nsd length 1m drive a", "line 6: there is no volume"),
    ];
    let boot = Boot::new(&disks(3, 32 * MIB));
    for (rest, message) in cases {
        refused!(boot, load_config(&format!("{start}{rest}")), message);
    }
    assert!(boot.machine.writes() == 0 && boot.names().is_empty());

    ok!(boot, load_config(start));
    refused!(boot, load_config("drive e device d1"), "already drive b");
    refused!(boot, load_config("drive a device d2"), "already belongs to disk sim0");
    refused!(boot, load_config("volume good\nplex org concat\nsd length 2m drive a"), "already exists");
}

#[test]
fn a_plex_is_added_to_a_volume_and_a_short_one_is_warned_of() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Concat, 1, 4 * MIB);
    let text = "drive first device d0\ndrive b device d1\ndrive c device d2\n\
                plex name half org concat volume v\nsd length 2100k drive b\nplex org concat\nsd name all length 0 drive c";
    assert_has(
        &ok!(boot, load_config(text)).join("\n"),
        &["plex half holds only 2 MiB of 4 MiB", "rounded down"],
    );
    boot.finish("v");
    assert_has(
        &boot.manager.dump_config(),
        &["drive first device d0", "volume v size 4m", "plex name half org", "sd name all length"],
    );
    drop(boot);
    Boot::new(&disks[2..]).verify("v", 1, 4 * MIB);
}

#[test]
fn mangled_text_is_loaded_or_refused() {
    let words = [
        "drive", "volume", "plex", "sd", "org", "raid50", "groups", "0", "1m", "16383p", "a", "\"", "#",
        "\n", "é", "size", "length", "volume v", ".",
    ];
    let text = format!(
        "drive a device d0\ndrive b device d1\ndrive c device d2\nvolume v size 1m\nplex org raid5 64k\n{}",
        subdisks("2m", "abc")
    );
    let mut loaded = 0;
    seeds(400, |seed| {
        let (mut rng, mut pieces) = (Rng::new(seed), text.split(' ').collect::<Vec<_>>());
        for _ in 0..1 + rng.below(2) {
            let at = rng.below(pieces.len());
            pieces.splice(at..at + rng.below(2), Some(rng.pick(&words)).filter(|_| !rng.one_in(4)));
        }
        let (boot, text) = (Boot::new(&disks(3, 16 * MIB)), pieces.join(" "));
        match call!(boot, load_config(&text)) {
            Ok(_) => loaded += 1,
            Err(error) => {
                assert!(error.to_string().starts_with("line ") && boot.machine.writes() == 0, "{error}")
            }
        }
    });
    assert!(loaded > 10);
}
