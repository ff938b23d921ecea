//! The iSCSI target, its login and CHAP, and the SCSI commands behind it.
#![no_main]

use cairn_block::{Chap, Protocol};
use cairn_fuzz::{converse, padded, pool, records};
use cairn_sim::MemoryVolume;
use cairn_stream::TcpServer;

fn pdu(header: &[u8], data: &[u8]) -> Vec<u8> {
    let mut bytes = [&padded::<48>(header), data].concat();
    bytes[4..8].copy_from_slice(&(data.len() as u32).to_be_bytes());
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn login(flags: u8, target: &str, more: &[u8]) -> Vec<u8> {
    let names = format!("InitiatorName=i\0TargetName={}{target}\0", cairn_iscsi::NAME_PREFIX);
    pdu(&[0x43, flags], &[names.as_bytes(), more].concat())
}

/// Half of the record is the header. Its data is short, or else repeated to fill some sectors.
fn framed(record: &[u8]) -> Vec<u8> {
    let (header, data) = record.split_at(record.len().min(48));
    let sectors = usize::from(padded::<48>(header)[6] % 4);
    let repeated: Vec<u8> = data.iter().cycle().take(sectors * 512).copied().collect();
    pdu(header, if sectors == 0 { data } else { &repeated })
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [mode, piece, rest @ ..] = input else { return };
    let volume = MemoryVolume::prompt(64 << 10);
    let chap = |secret: &str| Some(Chap { user: "u".into(), secret: secret.into() });
    let iscsi = |chap, mutual_chap| Protocol::Iscsi { chap, mutual_chap, initiators: Vec::new() };
    let guarded = volume.export("chap", iscsi(chap("a"), chap("b")));
    let mut target = cairn_iscsi::Target::new(pool(), [0; 32]);
    target.set_exports(&[volume.export("open", iscsi(None, None)), guarded]);
    let pdus = || records(rest).flat_map(framed).collect();
    let parts = match mode % 5 {
        0 => vec![rest.to_vec()],
        1 => vec![login(0x87, "open", rest)],
        2 => vec![login(0x87, "open", b"HeaderDigest=CRC32C\0DataDigest=CRC32C\0"), rest.to_vec()],
        3 => vec![login(0x87, "open", b"MaxBurstLength=512\0"), pdus()],
        _ => {
            let challenged = [login(0x83, "chap", b"AuthMethod=CHAP\0"), login(0x83, "chap", b"CHAP_A=5\0")];
            vec![challenged.concat(), login(0x83, "chap", &[b"CHAP_N=u\0CHAP_R=", rest].concat()), pdus()]
        }
    };
    converse(&mut target, &parts.concat(), usize::from(*piece) * 4, |_| ());
    assert!(mode % 5 != 4 || volume.log.borrow().is_empty(), "nothing gets past CHAP");
});
