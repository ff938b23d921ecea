//! Other systems' metadata, changed before its checksums are made.
#![no_main]

use cairn_foreign_sets::{FORMATS, Image, build_tampered, luks_header};
use cairn_fuzz::foreign_rig::{FORCED, Rig, WRITABLE};
use cairn_fuzz::{patch, records};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [format, level, rest @ ..] = input else { return };
    // A record's first byte has a bit for each member that it spares.
    let patches = || records(rest).filter_map(<[u8]>::split_first);
    let mut tamper = |slot: usize, bytes: &mut [u8]| {
        patches()
            .filter(|(spared, _)| *spared >> (slot % 8) & 1 == 0)
            .for_each(|(_, record)| patch(bytes, record));
    };
    let images = match FORMATS.get(usize::from(*format) % (FORMATS.len() + 2)) {
        Some((name, levels)) => {
            build_tampered(name, levels[usize::from(*level) % levels.len()], 0, &mut tamper).disks
        }
        None if format % 2 == 0 => vec![luks_header(1 + u64::from(level % 2), &mut tamper)],
        // Partition tables and signatures.
        None => {
            let mut front = cairn_foreign_sets::dos_record(&[(0x83, 8, 8), (0x05, 1, 100)]).repeat(128);
            tamper(0, &mut front);
            let mut image =
                Image { serial: "plain".into(), size: 4 << 20, sector_bytes: 512, ..Image::default() };
            image.put(0, &front);
            vec![image]
        }
    };
    let rig = Rig::new(0);
    for set in rig.sets(&images.iter().map(Image::simulate).collect::<Vec<_>>()) {
        assert!(set.mapping(None).into_iter().all(|line| !line.contains(char::is_control)));
        let choices = if set.check(WRITABLE).is_ok() { WRITABLE } else { FORCED };
        let Some(Ok(active)) = (!set.is_encrypted()).then(|| rig.try_activate(&set, choices, "")) else {
            continue;
        };
        for offset in [0, set.size() / 1024 * 512, set.size() - 512] {
            _ = rig.read(&active.node, offset, 512).and_then(|data| rig.write(&active.node, offset, &data));
        }
    }
});
