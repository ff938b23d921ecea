use std::collections::BTreeMap;
use std::time::Duration;

use cairn_block::{Allow, Mac, Span};
use cairn_sim::{Rng, Seen, random_bytes, seeds};
use cairn_stream::{ConnectionId, Ends, Flow, TcpServer};

use crate::nbd_client::*;

const EPERM: u64 = 1;
const EIO: u64 = 5;
const EINVAL: u64 = 22;
const ENOSPC: u64 = 28;
const ERR: u32 = 1 << 31;

fn kinds(output: &[u8]) -> Vec<u32> {
    option_replies(output).into_iter().map(|(kind, _)| kind).collect()
}

#[test]
fn go_and_export_name_describe_the_export() {
    let mut bench = Bench::new(MIB, MIB, 0);
    let facts = [0, 0, 0, 0, 0, 0x10, 0, 0, 0x01, 0x6d];
    let client = bench.dial();
    let sizes = vec![0, 3, 0, 0, 2, 0, 0, 0, 0x10, 0, 2, 0, 0, 0];
    let expected = [(3, [&[0, 0], &facts[..]].concat()), (3, sizes), (1, vec![])];
    assert_eq!(option_replies(&bench.exchange(client, &opening("v", false))), expected);
    for (flags, padding) in [(3, 0), (1, 124), (0, 124)] {
        let client = bench.dial();
        let output = bench.exchange(client, &[vec![0, 0, 0, flags], option(1, b"v")].concat());
        assert_eq!(output, [&facts[..], &vec![0; padding]].concat());
        assert_eq!(bench.ask(client, READ, 0, 512, 512), Ok(bench.volume.slice(512, 512)));
    }
}

#[test]
fn a_bad_option_is_refused_and_the_handshake_goes_on() {
    let mut bench = Bench::new(MIB, MIB, 0);
    let client = bench.dial();
    bench.send(client, &[0, 0, 0, 3]);
    for (bytes, kind) in [
        (option(999, b"anything"), ERR + 1),
        (option(5, &[]), ERR + 1),
        (option(3, b"x"), ERR + 3),
        (option(7, &[0xff; 6]), ERR + 3),
        (option(7, &[string("v"), vec![0, 2, 0, 3]].concat()), ERR + 3),
        (option(10, &[string("v"), vec![0; 4]].concat()), ERR + 3),
        (option(9, &[string("v"), vec![0xff; 4]].concat()), ERR + 3),
        (go("V"), ERR + 6),
        (go(""), ERR + 6),
        (option(7, &[0; 100_000]), ERR + 9),
    ] {
        assert_eq!(kinds(&bench.exchange(client, &bytes)), [kind]);
    }
    assert_eq!(option_replies(&bench.exchange(client, &option(3, &[]))), [(2, string("v")), (1, vec![])]);
    assert_eq!(
        (kinds(&bench.exchange(client, &option(2, &[]))), bench.flows[client]),
        (vec![1], Flow::Close)
    );
}

#[test]
fn a_broken_or_silent_handshake_is_closed() {
    let mut bench = Bench::new(MIB, MIB, 0);
    let huge = [&b"IHAVEOPT\0\0\0\x07"[..], &[0xff; 4]].concat();
    for (flags, bytes) in [(7, vec![]), (3, vec![b'x'; 16]), (3, huge), (3, option(1, b"other"))] {
        let client = bench.dial();
        assert_eq!(bench.exchange(client, &[vec![0, 0, 0, flags], bytes].concat()), []);
        assert_eq!(bench.flows[client], Flow::Close);
    }
    let (silent, working) = (bench.dial(), bench.connect(false));
    bench.wait(working, Duration::from_secs(31));
    assert_eq!((bench.flows[silent], bench.flows[working]), (Flow::Abort, Flow::Open));
}

#[test]
fn an_allow_list_hides_the_export_and_drops_those_it_no_longer_admits() {
    let prefix = |text: &str, bits| Allow::Prefix { address: text.parse().unwrap(), bits };
    for (allow, admitted) in [
        (prefix("10.0.0.8", 31), true),
        (prefix("10.0.0.10", 31), false),
        (Allow::Mac(PEER_MAC), true),
        (Allow::Mac(Mac([2; 6])), false),
    ] {
        let mut bench = Bench::new(MIB, MIB, 0);
        let earlier = bench.connect(false);
        bench.change_export(|export| export.allow = vec![allow]);
        let client = bench.dial();
        assert_eq!(bench.flows[earlier] == Flow::Open, admitted);
        let listed = kinds(&bench.exchange(client, &[vec![0, 0, 0, 3], option(3, &[])].concat()));
        assert_eq!(listed.contains(&2), admitted);
        let missing = bench.exchange(client, &go("w"));
        assert_eq!(bench.exchange(client, &go("v")) != missing, admitted);
    }
}

#[test]
fn bad_requests_get_their_errors_and_reach_no_volume() {
    for structured in [false, true] {
        let mut bench = Bench::new(40 * MIB, MIB, 0);
        let (client, end) = (bench.connect(structured), 40 * MIB as u64);
        for (command, flags, offset, len, error) in [
            (READ, 0, end, 512, EINVAL),
            (READ, 0, u64::MAX - 511, 1024, EINVAL),
            (READ, 0, 1, 512, EINVAL),
            (READ, 0, 0, 0, EINVAL),
            (READ, 0, 0, 33 * MIB, EINVAL),
            (READ, 1 << 2, 0, 512, EINVAL),
            (WRITE, 0, end - 512, 1024, ENOSPC),
            (WRITE, 0, 0, 100, EINVAL),
            (WRITE, 0, 0, 33 * MIB, EINVAL),
            (WRITE, 1 << 15, 0, 512, EINVAL),
            (TRIM, 0, end, 512, EINVAL),
            (ZERO, 0, end, 512, ENOSPC),
            (STATUS, 0, end, 512, EINVAL),
            (99, 0, 0, 512, EINVAL),
        ] {
            assert_eq!(
                bench.ask(client, command, flags, offset, len),
                Err(error),
                "{command} {offset} {len}"
            );
        }
        bench.change_export(|export| export.read_only = true);
        for command in [WRITE, TRIM, ZERO] {
            assert_eq!(bench.ask(client, command, 0, 0, 512), Err(EPERM));
        }
        assert_eq!(*bench.volume.log.borrow(), []);
        assert_eq!(bench.ask(client, READ, 0, 0, 512), Ok(bench.volume.slice(0, 512)));
    }
}

#[test]
fn durability_flags_reach_the_volume_and_answers_wait_for_it() {
    let mut bench = Bench::new(MIB, MIB, 0);
    let (client, span) = (bench.connect(true), Span::new(512, 1024));
    for (command, flags) in [(WRITE, 0), (WRITE, 1), (FLUSH, 0), (TRIM, 1), (ZERO, 0), (ZERO, 3)] {
        assert_eq!(bench.ask(client, command, flags, 512, 1024), Ok(vec![]));
    }
    bench.change_export(|export| export.sync = true);
    assert_eq!(bench.ask(client, WRITE, 0, 512, 1024), Ok(vec![]));
    let zero = |unmap, fua| Seen::Zero { span, unmap, fua };
    let (plain, durable) = (Seen::Write(span, false), Seen::Write(span, true));
    let expected =
        [plain, durable, Seen::Flush, Seen::Trim(span, true), zero(true, false), zero(false, true), durable];
    assert_eq!(bench.volume.log.take(), expected);

    bench.volume.paused.set(true);
    assert_eq!(bench.exchange(client, &[request(FLUSH, 0, 1, 0, 0), request(DISC, 0, 2, 0, 0)].concat()), []);
    assert_eq!(bench.flows[client], Flow::Open);
    bench.volume.paused.set(false);
    assert_eq!(bench.exchange(client, &[]), b"\x67\x44\x66\x98\0\0\0\0\0\0\0\0\0\0\0\x01");
    assert_eq!(bench.flows[client], Flow::Close);
}

#[test]
fn the_largest_payload_passes_through_a_small_pool_and_damage_is_an_error() {
    for structured in [false, true] {
        let mut bench = Bench::new(33 * MIB, 12 * MIB, 1);
        let client = bench.connect(structured);
        for len in [3 * MIB + 512, 32 * MIB] {
            assert!(bench.ask(client, READ, 0, 512, len) == Ok(bench.volume.slice(512, len)));
            bench.volume.damaged.set(Span::new(len as u64, 512));
            assert_eq!(bench.ask(client, READ, 0, 512, len), Err(EIO));
            bench.volume.damaged.take();
        }
        assert_eq!(bench.ask(client, WRITE, 0, 512, 32 * MIB), Ok(vec![]));
        assert!(bench.volume.slice(512, 32 * MIB) == vec![0x5a; 32 * MIB]);
        assert_eq!(bench.pool.free_bytes(), bench.pool.capacity());
    }
}

#[test]
fn damage_found_after_a_simple_reply_has_begun_resets_the_connection() {
    let mut bench = Bench::new(8 * MIB, 3 * MIB, 0);
    let client = bench.connect(false);
    bench.pipes[client].output_limit = 4096;
    bench.send(client, &request(READ, 0, 1, 0, 8 * MIB));
    bench.volume.damaged.set(Span::new(4 * MIB as u64, 512));
    bench.pipes[client].output_limit = usize::MAX;
    let output = bench.exchange(client, &[]);
    assert_eq!(bench.flows[client], Flow::Abort);
    assert!(output.len() <= 16 + 4 * MIB && output[16..] == bench.volume.slice(0, output.len() - 16));
}

#[test]
fn block_status_joins_extents_and_honours_req_one() {
    let mut bench = Bench::new(MIB, MIB, 0);
    let client = bench.connect(true);
    bench.ask(client, TRIM, 0, 4096, 8192).unwrap();
    let words = |body: Vec<u8>| body.chunks(4).map(number).collect::<Vec<_>>();
    assert_eq!(bench.ask(client, STATUS, 0, 0, 16384).map(words), Ok(vec![1, 4096, 0, 8192, 3, 4096, 0]));
    assert_eq!(bench.ask(client, STATUS, 8, 5120, 16384).map(words), Ok(vec![1, 7168, 3]));
    let plain = bench.connect(false);
    assert_eq!(bench.ask(plain, STATUS, 0, 0, 512), Err(EINVAL));
}

#[test]
fn unread_block_status_answers_do_not_pile_up() {
    let mut bench = Bench::new(MIB, MIB, 0);
    bench.volume.bytes.borrow_mut().chunks_mut(1024).for_each(|pair| pair[..512].fill(0));
    let client = bench.connect(true);
    bench.pipes[client].output_limit = 0;
    bench.send(client, &(0..100).flat_map(|cookie| request(STATUS, 0, cookie, 0, MIB)).collect::<Vec<_>>());
    assert!(bench.pipes[client].input.len() > 90 * 28);
    bench.pipes[client].output_limit = usize::MAX;
    assert_eq!(replies(&bench.exchange(client, &[]), &BTreeMap::new()).len(), 100);
}

#[test]
fn stalled_clients_leave_room_for_others() {
    let mut bench = Bench::new(8 * MIB, 24 * MIB, 0);
    for stalled in 0..120 {
        let client = bench.connect(stalled % 3 == 0);
        bench.pipes[client].output_limit = 0;
        // Some never read their replies, and the others stop in the middle of a write.
        let command = if stalled % 3 == 2 { WRITE } else { READ };
        bench.send(client, &request(command, 0, 1, 0, MIB).repeat(64));
    }
    assert!(bench.pool.free_bytes() >= bench.pool.capacity() / 2, "{}", bench.pool.free_bytes());
    for structured in [false, true] {
        let client = bench.connect(structured);
        assert_eq!(bench.ask(client, WRITE, 0, 512, 4 * MIB), Ok(vec![]));
        assert!(bench.ask(client, READ, 0, 0, 8 * MIB) == Ok(bench.volume.slice(0, 8 * MIB)));
    }
    (0..120).for_each(|client| bench.hang_up(client));
    assert_eq!(bench.pool.free_bytes(), bench.pool.capacity());
}

#[test]
fn a_congested_volume_holds_requests_back_and_an_abandoned_write_is_dropped() {
    let mut bench = Bench::new(MIB, MIB, 0);
    let (patient, gone) = (bench.connect(false), bench.connect(false));
    bench.volume.congested.set(true);
    bench.send(patient, &[request(WRITE, 0, 1, 0, 512), vec![1; 512]].concat());
    bench.send(gone, &[request(WRITE, 0, 1, 512, 512), vec![2; 512]].concat());
    bench.wait(gone, Duration::from_secs(30));
    assert_eq!(*bench.volume.log.borrow(), []);
    assert!(bench.server.deadline().is_some());
    bench.pipes[gone].input_finished = true;
    bench.volume.congested.set(false);
    bench.wait(gone, Duration::from_millis(1));
    assert_eq!(*bench.volume.log.borrow(), [Seen::Write(Span::new(0, 512), false)]);
}

/// Feeds `input` in pieces of random length to a client that reads its replies just as unevenly.
fn trickle(bench: &mut Bench, client: usize, mut input: &[u8]) -> Vec<u8> {
    let mut output = Vec::new();
    loop {
        let scale = bench.rng.pick(&[8, 600, 70_000, 3 * MIB]);
        let (now, later) = input.split_at(input.len().min(bench.rng.below(scale)));
        input = later;
        bench.pipes[client].output_limit = 1 + bench.rng.below(scale);
        bench.now = bench.now + Duration::from_millis(1);
        let got = bench.exchange(client, now);
        if input.is_empty() && got.is_empty() {
            return output;
        }
        output.extend(got);
    }
}

#[test]
fn pipelined_requests_match_a_model_however_the_bytes_arrive() {
    seeds(12, |seed| {
        let mut bench = Bench::new(8 * MIB, [1, 3, 24][seed as usize % 3] * MIB, seed);
        let (client, mut rng) = (bench.connect(seed % 2 == 0), Rng::new(seed));
        let mut model = bench.volume.slice(0, 8 * MIB);
        let (mut input, mut reads, mut expected) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
        for cookie in 0..300 {
            let most = rng.pick(&[1, 8, 8, 8, 64, 64, 300, 300, 5000]);
            let len = 512 * (1 + rng.below(most));
            let offset = 512 * rng.below((model.len() - len) / 512);
            let command = rng.pick(&[READ, READ, WRITE, WRITE, TRIM, FLUSH]);
            input.extend(request(command, 0, cookie, offset as u64, len));
            let (range, mut data) = (&mut model[offset..offset + len], vec![]);
            match command {
                READ => {
                    reads.insert(cookie, (offset as u64, len));
                    data = range.to_vec();
                }
                WRITE => {
                    range.copy_from_slice(&random_bytes(cookie, len));
                    input.extend_from_slice(range);
                }
                TRIM => range.fill(0),
                _ => {}
            }
            expected.insert(cookie, Ok(data));
        }
        assert!(replies(&trickle(&mut bench, client, &input), &reads) == expected);
        assert!(*bench.volume.bytes.borrow() == model);
        assert_eq!(bench.pool.free_bytes(), bench.pool.capacity());
    });
}

#[test]
fn after_any_mangled_session_the_next_client_is_served() {
    seeds(20, |seed| {
        let (mut bench, mut rng) = (Bench::new(MIB, 3 * MIB, seed), Rng::new(seed));
        for _ in 0..60 {
            let mut input = opening("v", rng.one_in(2));
            for command in [READ, STATUS, TRIM, WRITE, ZERO, READ, FLUSH] {
                input.extend(request(command, 0, 1, 4096, 512));
                input.extend(vec![7; if command == WRITE { 512 } else { 0 }]);
            }
            for _ in 0..=rng.below(4) {
                let at = rng.below(input.len());
                match rng.below(4) {
                    0 => input.truncate(at + 1),
                    1 => input.insert(at, rng.next_u64() as u8),
                    2 => input[at] = 0xff,
                    _ => input[at] ^= 1 << rng.below(8),
                }
            }
            let client = bench.dial();
            trickle(&mut bench, client, &input);
            bench.pipes[client].input_finished = true;
            bench.run(client);
            assert_ne!(bench.flows[client], Flow::Open);
        }
        assert_eq!(bench.pool.free_bytes(), bench.pool.capacity());
        let client = bench.connect(false);
        bench.volume.log.take();
        assert!(bench.ask(client, READ, 0, 0, MIB) == Ok(bench.volume.slice(0, MIB)));
        // Only an untouched budget lets it through in one piece.
        assert_eq!(bench.volume.log.take(), [Seen::Read(Span::new(0, MIB as u64))]);
    });
}

#[test]
fn hosts_that_may_use_no_export_cannot_crowd_out_those_that_may() {
    let mut bench = Bench::new(MIB, MIB, 0);
    bench.change_export(|export| export.allow = vec![Allow::Mac(PEER_MAC)]);
    let address = "10.0.0.7:4000".parse().unwrap();
    let stranger = Ends { local: address, peer: address, peer_mac: Mac([2; 6]) };
    let admitted = (100..200).filter(|&id| bench.server.accept(ConnectionId(id), stranger, bench.now));
    assert_eq!(admitted.count(), 16);
    let client = bench.connect(false);
    assert_eq!(bench.ask(client, READ, 0, 0, 512), Ok(bench.volume.slice(0, 512)));
}
