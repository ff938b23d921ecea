use std::collections::HashMap;

use cairn_iscsi::{COMMAND_WINDOW, DATA_TIMEOUT, Fault, IDLE_TIMEOUT};
use cairn_scsi::{Command, Sense, status};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use crate::rig::{NO_TAG, Pdu, Rig, VOLUME_BYTES, pattern};

const DIGESTS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C";

fn manage(function: u8, referenced: u32) -> Pdu {
    Pdu::new(0x42, 0x80 | function, 99).with(20, referenced)
}

#[test]
fn immediate_unsolicited_and_solicited_data_make_one_write_however_they_are_cut() {
    let mut rig = Rig::new();
    let link = rig.log_in(&format!("{DIGESTS} InitialR2T=No MaxBurstLength=4096 FirstBurstLength=2048"));
    let data = pattern(10240, 1);
    let mut command = Pdu::write(5, 2, 20).carrying(&data[..1001]);
    command.header[1] &= !0x80;
    let unsolicited = Pdu::new(0x05, 0x80, 5).with(20, NO_TAG).with(40, 1001).carrying(&data[1001..2048]);
    for byte in [rig.encode(link, command), rig.encode(link, unsolicited)].concat() {
        rig.send_bytes(link, &[byte]);
    }
    for (number, offset) in [(0, 2048), (1, 6144)] {
        let r2t = rig.next(link);
        assert_eq!((r2t.header[0], r2t.get(36), r2t.get(40), r2t.get(44)), (0x31, number, offset, 4096));
        rig.send(link, Pdu::data_for(&r2t, &data));
    }
    assert_eq!((rig.outcome(link), rig.requests()), (Ok(vec![]), vec!["Write 1024+10240".into()]));
    rig.send(link, Pdu::read(6, 2, 20));
    let shape: Vec<_> =
        rig.links[link].inbox.iter().map(|pdu| (pdu.header[1], pdu.get(36), pdu.data.len())).collect();
    assert_eq!(shape, [(0x80, 0, 4096), (0x80, 1, 4096), (0x81, 2, 2048)]);
    assert_eq!(rig.outcome(link), Ok(data));
}

#[test]
fn damage_to_any_byte_under_a_digest_never_reaches_the_volume() {
    let mut rig = Rig::new();
    for at in (0..568).filter(|at| !(60..560).contains(at)) {
        let link = rig.log_in(DIGESTS);
        let mut bytes = rig.encode(link, Pdu::write(1, 0, 1).carrying(&[9; 512]));
        bytes[at] ^= 0x10;
        rig.send_bytes(link, &bytes);
        assert_eq!(
            rig.target.take_incident().map(|incident| incident.fault),
            Some(Fault::Digest),
            "byte {at}"
        );
    }
    assert!(rig.requests().is_empty());
}

#[test]
fn data_that_breaks_the_sequence_closes_the_connection_and_writes_nothing() {
    let mut rig = Rig::new();
    let spoilers: [fn(Pdu) -> Pdu; 5] = [
        |pdu| pdu.with(20, 77),
        |pdu| pdu.with(40, 512),
        |pdu| pdu.carrying(&[1; 512]),
        |pdu| pdu.carrying(&[1; 1536]),
        |pdu| pdu.with(4, 0x00ff_ffff),
    ];
    for spoil in spoilers {
        let link = rig.log_in("");
        let r2t = rig.ask(link, Pdu::write(1, 0, 2));
        rig.send(link, spoil(Pdu::data_for(&r2t, &[1; 1024])));
        assert!(!rig.links[link].is_open);
    }
    let link = rig.log_in("");
    let r2t = rig.ask(link, Pdu::write(1, 0, 2));
    rig.send(link, Pdu::data_for(&r2t, &[1; 1024]).with(36, 1));
    assert_eq!(rig.outcome(link), Err(Sense::CRC_ERROR), "a wrong DataSN costs only its command");
    assert_eq!((rig.requests().len(), rig.pool.free_bytes()), (0, rig.pool.capacity()));
}

#[test]
fn the_window_closes_while_the_volume_is_busy_and_commands_beyond_it_are_dropped() {
    let mut rig = Rig::new();
    let link = rig.log_in("");
    rig.volume.paused.set(true);
    (0..=COMMAND_WINDOW).for_each(|tag| rig.send(link, Pdu::read(tag, 0, 1)));
    assert_eq!(rig.requests().len(), COMMAND_WINDOW as usize);
    let pong = rig.ask(link, Pdu::new(0x40, 0x80, 500).with(20, NO_TAG).carrying(b"hello"));
    assert_eq!((pong.text().as_str(), pong.get(32).wrapping_add(1)), ("hello", pong.get(28)));
    rig.volume.resume();
    rig.settle();
    let last = rig.links[link].inbox.pop_back().unwrap();
    assert_eq!(last.get(24).wrapping_sub(pong.get(24)), COMMAND_WINDOW);
    assert_eq!(last.get(32).wrapping_sub(last.get(28)), COMMAND_WINDOW - 1);
}

#[test]
fn a_read_waits_for_an_earlier_write_that_it_overlaps() {
    let mut rig = Rig::new();
    let link = rig.log_in("");
    let r2t = rig.ask(link, Pdu::write(1, 0, 2));
    rig.send(link, Pdu::read(2, 1, 1));
    rig.send(link, Pdu::read(3, 2, 1));
    rig.send(link, Pdu::data_for(&r2t, &[5; 1024]));
    assert_eq!(rig.requests(), ["Read 1024+512", "Write 0+1024", "Read 512+512"]);
}

#[test]
fn an_abort_is_answered_only_once_the_write_can_no_longer_land() {
    let mut rig = Rig::new();
    let link = rig.log_in("");
    rig.volume.paused.set(true);
    rig.send(link, Pdu::write(1, 0, 1).carrying(&[1; 512]));
    rig.send(link, manage(1, 1));
    assert!(rig.links[link].inbox.is_empty());
    rig.volume.resume();
    assert_eq!(rig.next(link).header[..3], [0x22, 0x80, 0]);
    assert_eq!(rig.ask(link, manage(1, 1)).header[..3], [0x22, 0x80, 1], "no such task now");

    let r2t = rig.ask(link, Pdu::write(2, 1, 1));
    assert_eq!(rig.ask(link, manage(1, 2)).header[2], 0);
    rig.send(link, Pdu::data_for(&r2t, &[2; 512]));
    assert!(rig.links[link].is_open && rig.links[link].inbox.is_empty());
    assert_eq!(rig.requests(), ["Write 0+512"]);
}

#[test]
fn a_reset_reaches_every_session_and_a_cold_one_ends_them() {
    let mut rig = Rig::new();
    let (first, second) = (rig.log_in(""), rig.log_in(""));
    let r2t = rig.ask(second, Pdu::write(1, 0, 1));
    assert_eq!(rig.ask(first, manage(5, NO_TAG)).header[2], 0);
    assert_eq!(rig.ask(second, Pdu::data_for(&r2t, &[1; 512])).header[3], status::TASK_ABORTED);
    assert!(rig.requests().is_empty());
    assert_eq!(rig.run(second, Command::TestUnitReady, &[]), Err(Sense::RESET_OCCURRED));
    assert_eq!(rig.run(second, Command::TestUnitReady, &[]), Ok(vec![]));
    assert_eq!(rig.ask(first, manage(7, NO_TAG)).header[2], 0);
    assert!(rig.links.iter().all(|link| !link.is_open));
}

#[test]
fn a_silent_initiator_is_pinged_and_then_dropped() {
    let mut rig = Rig::new();
    let (alive, dead) = (rig.log_in(""), rig.log_in(""));
    rig.wait(IDLE_TIMEOUT);
    let ping = rig.next(alive);
    assert_eq!((ping.header[0], ping.get(16)), (0x20, NO_TAG));
    rig.send(alive, Pdu::new(0x40, 0x80, NO_TAG).with(20, ping.get(20)));
    rig.wait(IDLE_TIMEOUT);
    assert_eq!([alive, dead].map(|link| rig.links[link].is_open), [true, false]);
}

#[test]
fn an_initiator_that_stops_reading_holds_only_its_share_and_not_for_ever() {
    let mut rig = Rig::new();
    let (deaf, other) = (rig.log_in(""), rig.log_in(""));
    rig.links[deaf].is_deaf = true;
    (0..20).for_each(|tag| rig.send(deaf, Pdu::read(tag, 0, 2048)));
    assert_eq!(rig.pool.capacity() - rig.pool.free_bytes(), 1 << 20);
    for _ in 0..2 {
        rig.send(other, Pdu::read(1, 0, 2048));
        assert_eq!(rig.outcome(other).unwrap().len(), 1 << 20);
        rig.send(deaf, Pdu::new(0x40, 0x80, NO_TAG).with(20, NO_TAG));
        rig.wait(DATA_TIMEOUT / 2);
        rig.links[other].inbox.clear();
    }
    assert_eq!((rig.links[deaf].is_open, rig.pool.free_bytes()), (false, rig.pool.capacity()));
}

#[test]
fn with_no_memory_left_the_stream_waits_and_nothing_is_lost() {
    let mut rig = Rig::new();
    let links = [rig.log_in(""), rig.log_in("")];
    rig.volume.congested.set(true);
    for (index, link) in (0..2 * COMMAND_WINDOW).zip(links.into_iter().cycle()) {
        rig.send(link, Pdu::write(index, u64::from(index) * 128, 128).carrying(&[index as u8; 65536]));
    }
    assert!(
        rig.requests().is_empty() && links.iter().all(|&link| rig.links[link].pipe.input.len() > 1 << 20)
    );
    rig.volume.congested.set(false);
    for link in links {
        (0..COMMAND_WINDOW).for_each(|_| assert_eq!(rig.outcome(link), Ok(vec![])));
    }
    assert!(
        rig.volume.bytes.borrow().chunks(65536).enumerate().all(|(index, run)| run == [index as u8; 65536])
    );
}

/// Far more is asked than the pool holds, with the data of early writes behind later commands.
#[test]
fn deep_queues_of_large_writes_match_a_model() {
    for seed in 0..4 {
        let (mut rig, mut random) = (Rig::new(), ChaCha8Rng::seed_from_u64(seed));
        let (link, mut model) = (rig.log_in("MaxRecvDataSegmentLength=65536"), vec![0; VOLUME_BYTES]);
        let mut open = HashMap::new();
        for tag in 0..COMMAND_WINDOW {
            let (lba, count) = (random.next_u64() % 4096, 1 + random.next_u32() % 2048);
            let range = &mut model[lba as usize * 512..][..count as usize * 512];
            if random.next_u32() % 3 == 0 {
                rig.send(link, Pdu::read(tag, lba, count));
            } else {
                range.copy_from_slice(&pattern(range.len(), tag as usize));
                rig.send(link, Pdu::write(tag, lba, count).carrying(&range[..range.len().min(65536)]));
            }
            open.insert(tag, range.to_vec());
        }
        while !open.is_empty() {
            let pdu = rig.next(link);
            let (tag, offset) = (pdu.get(16), pdu.get(40) as usize);
            assert_eq!(pdu.header[3], status::GOOD, "seed {seed}");
            match pdu.header[0] {
                0x31 => rig.send(link, Pdu::data_for(&pdu, &open[&tag])),
                _ => assert!(open[&tag][offset..].starts_with(&pdu.data), "seed {seed}, task {tag}"),
            }
            if pdu.header[0] == 0x21 || pdu.header[1] & 1 != 0 {
                open.remove(&tag);
            }
        }
        assert!(*rig.volume.bytes.borrow() == model, "seed {seed}");
        assert_eq!(rig.pool.free_bytes(), rig.pool.capacity());
    }
}

#[test]
fn initiators_that_stop_reading_leave_a_third_of_the_pool_to_newcomers() {
    let mut rig = Rig::new();
    for _ in 0..6 {
        let deaf = rig.log_in("");
        rig.links[deaf].is_deaf = true;
        (0..20).for_each(|tag| rig.send(deaf, Pdu::read(tag, 0, 256)));
    }
    let newcomer = rig.log_in("");
    rig.send(newcomer, Pdu::read(1, 0, 2048));
    assert_eq!(rig.outcome(newcomer).unwrap().len(), 1 << 20);
}
