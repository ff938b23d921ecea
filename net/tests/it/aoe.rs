use std::collections::BTreeMap;
use std::time::Duration;

use cairn_block::{Allow, Protocol, Span};
use cairn_net::{Event, NullVolume};
use cairn_sim::{Rng, Seen, random_bytes, seeds};

use crate::aoe_client::*;
use crate::nbd_client::number;

const GOOD: Result<(u8, u8), u8> = Ok((0x40, 0));

fn string(answer: Option<Result<Vec<u8>, u8>>) -> Option<Result<Vec<u8>, u8>> {
    answer.map(|answer| answer.map(|body| body[8..8 + number(&body[6..8]) as usize].to_vec()))
}

#[test]
fn a_new_export_announces_itself_and_answers_what_was_asked_meanwhile() {
    let mut bench = Bench::starting(1500, 0);
    bench.put(0, frame(&bench.clients[0], (0xffff, 0xff), CONFIG, 9, &config(0, b"")));
    assert!(bench.responses(0).is_empty());
    bench.lan.run(Duration::from_millis(200));
    let own = bench.lan.hosts[0].plugs[0].mac.0;
    let expected = |to: [u8; 6], tag| {
        let rest = [0x88, 0xa2, 0x18, 0, 1, 2, 3, 1, 0, 0, 0, tag, 0, 64, 0, 1, 2, 0x10, 0, 0];
        [&to[..], &own, &rest, &[0; 28]].concat()
    };
    assert_eq!(bench.responses(0), [expected([0xff; 6], 0), expected(bench.clients[0].mac.0, 9)]);
}

#[test]
fn wildcards_find_each_of_many_exports_but_cannot_write() {
    let mut bench = Bench::new(1500, 0);
    let addresses = (0..200).map(|n| (n / 10, n as u8 % 10));
    let exports: Vec<_> = addresses.map(|at| bench.volume.export(&format!("{at:?}"), protocol(at))).collect();
    bench.lan.hosts[0].net.set_exports(&exports);
    bench.lan.run(Duration::from_secs(1));
    assert_eq!(bench.responses(0).len(), 200);
    for (address, count) in
        [((0xffff, 0xff), 200), ((3, 0xff), 10), ((0xffff, 3), 20), ((3, 3), 1), ((3, 10), 0)]
    {
        bench.put(0, frame(&bench.clients[0], address, CONFIG, 9, &config(0, b"")));
        assert_eq!(bench.responses(0).len(), count);
    }
    bench.put(0, frame(&bench.clients[0], (3, 0xff), ATA, 9, &ata(WRITE, 0, 1, &[1; 512])));
    assert!(bench.responses(0).iter().all(|response| response[14..16] == [0x1c, 2]));
    assert_eq!(*bench.volume.log.borrow(), []);
}

#[test]
fn the_sector_count_follows_the_mtu_and_keeps_blocks_whole() {
    for (mtu, cap, sectors) in
        [(1500, None, 2), (4132, None, 8), (8227, None, 8), (9000, None, 16), (9000, Some(2), 2)]
    {
        let mut bench = Bench::new(mtu, 0);
        let (shelf, slot) = ADDRESS;
        bench.change_export(|export| {
            export.protocol = Protocol::Aoe { shelf, slot, max_sectors: cap, config: vec![] }
        });
        assert_eq!(bench.ask(0, CONFIG, &config(0, b"")).unwrap().unwrap()[4], sectors);
        let data = bench.ask(0, ATA, &ata(READ, 5, sectors, &[])).unwrap().unwrap();
        assert_eq!(data[12..], bench.volume.slice(5 * 512, usize::from(sectors) * 512));
    }
}

#[test]
fn identify_gives_a_large_size_both_ways() {
    let mut bench = Bench::new(1500, 0);
    bench.change_export(|export| export.volume = std::rc::Rc::new(NullVolume::new(3 << 40)));
    let body = bench.ask(0, ATA, &[ata(IDENTIFY, 0, 1, &[]), vec![0; 1400]].concat()).unwrap().unwrap();
    let data = &body[12..];
    assert_eq!((body[3], data.len()), (0x40, 512));
    assert_eq!(data[120..124], 0x0fff_ffff_u32.to_le_bytes());
    assert_eq!(data[200..208], (3_u64 << 31).to_le_bytes());
    assert_eq!((data[167] & 4, data[173] & 4), (4, 4));
    assert_eq!(&data[54..62], b"aCri n v");
    assert_eq!(data.iter().fold(0_u8, |sum, &byte| sum.wrapping_add(byte)), 0);
}

#[test]
fn neighbouring_writes_merge_and_are_answered_only_when_durable() {
    let mut bench = Bench::new(1500, 0);
    let data = random_bytes(1, 20 << 10);
    bench.volume.paused.set(true);
    for (tag, piece) in (0..).zip(data.chunks(1024)) {
        bench.send(0, ATA, tag, &ata(WRITE, 8 + 2 * u64::from(tag), 2, piece));
        // The frames of one block need not arrive together.
        bench.lan.run(Duration::from_micros(if tag == 17 { 100 } else { 0 }));
    }
    assert!(bench.responses(0).is_empty());
    assert_eq!(bench.volume.log.take(), [Seen::Write(Span::new(4096, 20 << 10), true)]);
    bench.volume.paused.set(false);
    let tags: Vec<u64> = bench.responses(0).iter().map(|response| number(&response[20..24])).collect();
    assert_eq!(tags, Vec::from_iter(0..20));
    assert_eq!(bench.volume.slice(4096, data.len()), data);
}

#[test]
fn ata_errors_are_in_the_status_and_touch_only_their_own_frame() {
    let mut bench = Bench::new(1500, 0);
    assert_eq!(bench.status(0, &ata(0x30, 0xe000_0007, 1, &[9; 512])), GOOD);
    assert_eq!(bench.status(0, &ata(0xe7, 0, 0, &[])), GOOD);
    assert_eq!(bench.volume.log.take(), [Seen::Write(Span::new(7 * 512, 512), true), Seen::Flush]);
    assert_eq!(bench.status(0, &ata(READ, 2047, 2, &[])), Ok((0x41, 0x10)));
    assert_eq!(bench.status(0, &ata(WRITE, 0xffff_ffff_ffff, 1, &[0; 512])), Ok((0x41, 0x10)));
    assert_eq!(bench.status(0, &ata(0xb0, 0, 1, &[])), Ok((0x41, 0x04)));
    assert_eq!(bench.status(0, &ata(READ, 0, 3, &[])), Err(2));
    assert_eq!(bench.status(0, &ata(WRITE, 0, 2, &[0; 1023])), Err(2));
    assert_eq!(bench.ask(0, 77, &[]), Some(Err(1)));
    bench.change_export(|export| export.read_only = true);
    assert_eq!(bench.status(0, &ata(WRITE, 0, 1, &[0; 512])), Ok((0x41, 0x04)));
    assert_eq!(*bench.volume.log.borrow(), []);

    bench.volume.damaged.set(Span::new(4096, 4096));
    (0..12).for_each(|tag| bench.send(0, ATA, tag, &ata(READ, 2 * u64::from(tag), 2, &[])));
    let statuses: BTreeMap<u8, u8> =
        bench.responses(0).iter().map(|response| (response[23], response[27])).collect();
    assert_eq!(Vec::from_iter(statuses.into_values()), [[0x40; 4], [0x41; 4], [0x40; 4]].concat());
}

#[test]
fn config_strings_are_tested_set_and_reported() {
    let mut bench = Bench::new(1500, 0);
    let held = Some(Ok(b"backup".to_vec()));
    for (command, given, expected) in [
        (3, &b"backup"[..], held.clone()),
        (3, b"backup", held.clone()),
        (3, b"other", Some(Err(4))),
        (1, b"backup", held.clone()),
        (1, b"back", None),
        (2, b"back", held.clone()),
        (2, b"backups", None),
        (4, &[b'x'; 1025], Some(Err(2))),
        (9, b"", Some(Err(2))),
        (0, b"", held.clone()),
    ] {
        assert_eq!(string(bench.ask(0, CONFIG, &config(command, given))), expected, "{command}");
        // Exports are set again for many reasons, and that must not undo the change.
        bench.change_export(|_| {});
    }
    assert_eq!(string(bench.ask(0, CONFIG, &config(4, b""))), Some(Ok(vec![])));
    let saved = |config: &[u8]| Event::AoeConfigChanged { export: "v".into(), config: config.to_vec() };
    assert_eq!(bench.lan.hosts[0].events[1..], [saved(b"backup"), saved(b"")]);
}

#[test]
fn the_mask_silences_outsiders() {
    let mut bench = Bench::new(1500, 0);
    let (first, second) = (bench.clients[0].mac, bench.clients[1].mac);
    let listed = bench.ask(0, MASK, &[&[0, 1, 0, 1, 0, 1], &first.0[..]].concat()).unwrap().unwrap();
    assert_eq!(listed[..12], [&[0, 1, 0, 1, 0, 0], &first.0[..]].concat());
    assert_eq!(
        bench.lan.hosts[0].events.pop(),
        Some(Event::AoeMaskChanged { export: "v".into(), macs: vec![first] })
    );
    let add_second = [&[0, 1, 0, 2, 0, 1], &second.0[..], &[0, 7], &[0; 6]].concat();
    assert_eq!(bench.ask(0, MASK, &add_second).unwrap().unwrap()[..4], [0, 1, 2, 1]);
    for (command, body) in
        [(CONFIG, config(0, b"")), (ATA, ata(IDENTIFY, 0, 1, &[])), (MASK, add_second), (9, vec![])]
    {
        assert_eq!(bench.ask(1, command, &body), None);
    }

    let mut bench = Bench::starting(1500, 0);
    bench.change_export(|export| export.allow = vec![Allow::Mac(second)]);
    bench.lan.run(Duration::from_secs(1));
    assert_eq!((bench.responses(0).len(), bench.responses(1).len()), (0, 1));
    assert_eq!(bench.ask(0, ATA, &ata(READ, 0, 1, &[])), None);
}

#[test]
fn a_reservation_shuts_others_out_until_released_or_forced() {
    let mut bench = Bench::new(1500, 0);
    let reserve =
        |bench: &Bench, command, client: usize| [&[command, 1], &bench.clients[client].mac.0[..]].concat();
    let read = ata(READ, 0, 1, &[]);
    assert_eq!(bench.ask(0, RESERVE, &reserve(&bench, 1, 0)).unwrap().unwrap()[..8], reserve(&bench, 1, 0));
    assert_eq!((bench.status(0, &read), bench.status(1, &read)), (GOOD, Err(6)));
    assert_eq!(bench.status(1, &ata(IDENTIFY, 0, 1, &[])), GOOD);
    assert_eq!(bench.ask(1, RESERVE, &reserve(&bench, 1, 1)), Some(Err(6)));
    bench.ask(1, RESERVE, &reserve(&bench, 2, 1)).unwrap().unwrap();
    assert_eq!((bench.status(0, &read), bench.status(1, &read)), (Err(6), GOOD));
    bench.ask(1, RESERVE, &[1, 0]).unwrap().unwrap();
    assert_eq!(bench.status(0, &read), GOOD);
}

#[test]
fn a_taken_address_is_reported_and_not_served_until_it_is_free() {
    let mut bench = Bench::new(1500, 0);
    let newcomer = bench.lan.host(1, 1500);
    bench.lan.hosts[newcomer].net.set_exports(&[bench.volume.export("w", protocol(ADDRESS))]);
    let [first, second] = [0, 1].map(|host| bench.lan.hosts[host].plugs[0].mac);
    let answering = |bench: &mut Bench| {
        bench.lan.run(Duration::from_secs(20));
        bench.responses(0);
        bench.send(0, CONFIG, 1, &config(0, b""));
        bench.responses(0).iter().map(|response| response[6..12].to_vec()).collect::<Vec<_>>()
    };
    assert_eq!(answering(&mut bench), [first.0]);
    let clash = Event::AoeClash { export: "w".into(), shelf: 0x102, slot: 3, other: first, withheld: true };
    assert_eq!(bench.lan.hosts[newcomer].events[1..], [clash]);
    bench.lan.hosts[0].net.set_exports(&[]);
    assert_eq!(answering(&mut bench), [second.0]);
}

#[test]
fn an_allow_list_does_not_hide_that_an_address_is_taken() {
    let mut bench = Bench::new(1500, 0);
    let allow = vec![cairn_block::Allow::Mac(cairn_block::Mac([2, 0, 0, 0, 0, 0x99]))];
    let export = cairn_block::Export { allow, ..bench.volume.export("v", protocol(ADDRESS)) };
    for host in [0, bench.lan.host(1, 1500)] {
        bench.lan.hosts[host].net.set_exports(std::slice::from_ref(&export));
        bench.lan.run(Duration::from_secs(5));
    }
    let is_clash = |event: &Event| matches!(event, Event::AoeClash { withheld: true, .. });
    assert!(bench.lan.hosts[1].events.iter().any(is_clash));
}

#[test]
fn overlapping_frames_take_effect_in_arrival_order() {
    seeds(20, |seed| {
        let (mut bench, mut rng) = (Bench::new(9000, seed), Rng::new(seed));
        let (mut model, mut expected) = (bench.volume.slice(0, 1 << 20), BTreeMap::new());
        let (mut lba, mut writing) = (0, true);
        for tag in 0..200 {
            if rng.one_in(6) {
                (lba, writing) = (rng.below(64), rng.one_in(2));
                bench.lan.run(Duration::from_micros(rng.range(0..400)));
            }
            let sectors = rng.pick(&[1, 2, 2, 8, 17]);
            let range = &mut model[lba * 512..][..sectors * 512];
            if writing {
                rng.fill(range);
            }
            let (command, sent, returned) =
                if writing { (WRITE, &*range, &[][..]) } else { (READ, &[][..], &*range) };
            bench.send(0, ATA, tag, &ata(command, lba as u64, sectors as u8, sent));
            expected.insert(u64::from(tag), returned.to_vec());
            lba += sectors;
        }
        let data = |response: &[u8]| if response.len() > 60 { response[36..].to_vec() } else { vec![] };
        let got = bench.responses(0).into_iter().map(|response| (number(&response[20..24]), data(&response)));
        assert!(BTreeMap::from_iter(got) == expected && *bench.volume.bytes.borrow() == model);
    });
}

#[test]
fn after_any_mangled_frames_the_next_client_is_served() {
    seeds(20, |seed| {
        let (mut bench, mut rng) = (Bench::new(1500, seed), Rng::new(seed));
        let holder = bench.clients[0].mac.0;
        let samples = [
            (ATA, ata(READ, 0, 2, &[])),
            (ATA, ata(WRITE, 2, 2, &[1; 1024])),
            (ATA, ata(IDENTIFY, 0, 1, &[])),
            (CONFIG, config(4, b"name")),
            (MASK, vec![0, 1, 0, 1, 0, 2, 1, 2, 3, 4, 5, 6]),
            (RESERVE, [&[2, 1], &holder[..]].concat()),
        ];
        for round in 0..400 {
            let (command, body) = rng.pick(&samples);
            let mut bytes = frame(&bench.clients[0], ADDRESS, command, 1, &body);
            for _ in 0..=rng.below(3) {
                let at = rng.below(bytes.len().min(40));
                match rng.below(8) {
                    0 => bytes.truncate(at + 1),
                    1 => bytes.resize(rng.pick(&[1514, 9014, 65_000]), 0xff),
                    _ => bytes[at] = rng.pick(&[0, 1, 2, 0x80, 0xff]),
                }
            }
            bench.put(0, bytes);
            bench.lan.run(Duration::from_micros(100));
            // A frame that still makes sense may edit the mask, so the owner resets it.
            bench
                .change_export(|export| export.allow = vec![Allow::Mac(cairn_block::Mac(holder)); round % 2]);
        }
        bench.responses(0);
        bench.ask(0, RESERVE, &[2, 0]).unwrap().unwrap();
        assert_eq!(
            bench.ask(0, ATA, &ata(READ, 0, 2, &[])).unwrap().unwrap()[12..],
            bench.volume.slice(0, 1024)
        );
        let pool = &bench.lan.hosts[0].pool;
        assert_eq!(pool.free_bytes(), pool.capacity());
    });
}
