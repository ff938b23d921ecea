//! Damages a sound conversation at random.

use cairn_scsi::{Blocks, Command, Compare, pages};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use crate::rig::{NAMES, NO_TAG, Pdu, Rig};

fn conversation() -> Vec<Pdu> {
    let blocks = Blocks { lba: 4, count: 1 };
    let with_data = |tag, command, data: &[u8]| Pdu::command(tag, command, data.len(), 0).carrying(data);
    vec![
        Pdu::login(0x81, &format!("{NAMES} AuthMethod=None")),
        Pdu::login(0x87, "MaxBurstLength=512 MaxRecvDataSegmentLength=512"),
        Pdu::write(1, 0, 2).carrying(&[1; 512]),
        Pdu::read(2, 0, 3),
        Pdu::new(0x05, 0x80, 1).with(40, 512).carrying(&[2; 512]),
        with_data(3, Command::Unmap { list_bytes: 24 }, &pages::unmap_list(&[blocks])),
        with_data(4, Command::WriteSame { blocks, unmap: false, no_data: false }, &[3; 512]),
        with_data(5, Command::Verify { blocks, compare: Compare::EveryBlock }, &[3; 512]),
        with_data(
            6,
            Command::ModeSelect { ten: false, list_bytes: 16 },
            b"\0\0\0\0\x0a\x0a\x04\0\0\x40\0\0\0\0\0\0",
        ),
        Pdu::command(7, Command::Inquiry { page: Some(0x83), allocation: 255 }, 0, 255),
        Pdu::command(8, Command::GetLbaStatus { lba: 16_000, allocation: 64 }, 0, 64),
        Pdu::new(0x04, 0x80, 9).with(20, NO_TAG).carrying(b"SendTargets=\0"),
        Pdu::new(0x00, 0x80, 10).with(20, NO_TAG).carrying(b"ping"),
        Pdu::new(0x42, 0x81, 11).with(20, 1),
        Pdu::new(0x06, 0x80, 12),
    ]
}

#[test]
fn no_damage_panics_leaks_or_disturbs_another_session() {
    let rounds = if std::env::var_os("CAIRN_SOAK").is_some() { 2000 } else { 40 };
    for seed in 0..rounds {
        println!("seed {seed}");
        let (mut rig, mut random) = (Rig::new(), ChaCha8Rng::seed_from_u64(seed));
        let bystander = rig.connect();
        rig.ask(bystander, Pdu::login(0x87, NAMES).with(8, 0x1234_5678));
        for _ in 0..100 {
            let (link, mut pdus) = (rig.connect(), conversation());
            for _ in 0..3 {
                let (pdu, at) = (random.next_u32() as usize % pdus.len(), random.next_u32() as usize % 72);
                let Pdu { header, data } = &mut pdus[pdu];
                // Making a task management request a cold reset would rightly end the other session.
                if let Some(byte) = header.iter_mut().chain(data).nth(at).filter(|_| at != 1 || pdu != 13) {
                    *byte = [0, 0xff, *byte ^ 1 << (random.next_u32() % 8), random.next_u32() as u8]
                        [at.wrapping_add(random.next_u32() as usize) % 4];
                }
            }
            pdus.into_iter().for_each(|pdu| rig.send(link, pdu));
            rig.links[link].pipe.input_finished = true;
            rig.send_bytes(link, &[]);
            assert_eq!((rig.links[link].is_open, rig.pool.free_bytes()), (false, rig.pool.capacity()));
        }
        assert!(rig.run(bystander, Command::Inquiry { page: None, allocation: 36 }, &[]).is_ok());
    }
}
