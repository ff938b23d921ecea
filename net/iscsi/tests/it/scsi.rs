//! What libiscsi's suite cannot see: the requests that reach the volume, and a volume that changes.

use cairn_block::IoError;
use cairn_scsi::pages::{self, Capacity};
use cairn_scsi::{Blocks, Command, Compare, ModePages, PageControl, Sense, status};
use cairn_stream::TcpServer;

use crate::rig::{Pdu, Rig, VOLUME_BYTES, pattern};

const ONE: Blocks = Blocks { lba: 1, count: 1 };
const BLOCKS: u64 = VOLUME_BYTES as u64 / 512;

fn caching_page() -> Command {
    let control = PageControl::Current;
    let pages =
        ModePages { ten: false, page: 8, subpage: 0, control, block_descriptor: false, long_lba: false };
    Command::ModeSense { pages, allocation: 255 }
}

#[test]
fn durability_reaches_the_volume() {
    for (sync, plain, cache) in [(false, "Write 512+512", 4), (true, "Write 512+512!", 0)] {
        let mut rig = Rig::with(|export| export.sync = sync);
        let link = rig.log_in("");
        assert_eq!(rig.run(link, caching_page(), &[]).unwrap()[..7], [23, 0, 0x10, 0, 8, 18, cache]);
        rig.run(link, Command::Write { blocks: ONE, fua: false }, &[1; 512]).unwrap();
        rig.run(link, Command::Write { blocks: ONE, fua: true }, &[1; 512]).unwrap();
        rig.run(link, Command::SynchronizeCache { blocks: Blocks::default() }, &[]).unwrap();
        rig.run(link, Command::StartStop { start: false }, &[]).unwrap();
        assert_eq!(rig.requests(), [plain, "Write 512+512!", "Flush 0+0", "Flush 0+0"]);
    }
}

#[test]
fn a_volumes_errors_become_sense_and_no_data() {
    let mut rig = Rig::new();
    let link = rig.log_in("");
    let (read, write) =
        (Command::Read { blocks: ONE, fua: false }, Command::Write { blocks: ONE, fua: false });
    for (error, command, sense) in [
        (IoError::Corrupt, read, Sense::READ_ERROR.at(1)),
        (IoError::Media, write, Sense::WRITE_ERROR.at(1)),
        (IoError::Media, Command::SynchronizeCache { blocks: ONE }, Sense::WRITE_ERROR),
        (IoError::NoSpace, write, Sense::NO_SPACE),
        (IoError::ReadOnly, write, Sense::WRITE_PROTECTED),
        (IoError::Offline, Command::TestUnitReady, Sense::NOT_READY),
    ] {
        rig.volume.failure.set(Some(error));
        assert_eq!(rig.run(link, command, if command == write { &[1; 512] } else { &[] }), Err(sense));
    }
    assert_eq!(rig.target.totals().unwrap().1.errors, 6);
}

#[test]
fn growth_is_announced_once_to_each_session() {
    let mut rig = Rig::new();
    let links = [rig.log_in(""), rig.log_in("")];
    rig.volume.bytes.borrow_mut().resize(2 * VOLUME_BYTES, 0);
    for link in links {
        assert!(rig.run(link, Command::Inquiry { page: None, allocation: 36 }, &[]).is_ok());
        assert_eq!(
            rig.run(link, Command::Write { blocks: ONE, fua: false }, &[1; 512]),
            Err(Sense::CAPACITY_CHANGED)
        );
        let capacity = rig.run(link, Command::ReadCapacity16 { allocation: 32 }, &[]).unwrap();
        assert_eq!(Capacity::parse_16(&capacity).unwrap().blocks, 2 * BLOCKS);
    }
    assert!(rig.requests().is_empty());
}

#[test]
fn identifiers_depend_on_the_exports_id_alone() {
    let mut rig = Rig::with(|export| export.id = *b"0123456789abcdef");
    let link = rig.log_in("");
    let mut page = |code| rig.run(link, Command::Inquiry { page: Some(code), allocation: 512 }, &[]).unwrap();
    assert_eq!(pages::parse_serial_number(&page(0x80)).unwrap(), "30313233343536373839616263646566");
    // Clients mount by this name, so no later version may compute another.
    assert_eq!(pages::parse_unique_id(&page(0x83)).unwrap(), 0x3e37_3913_e5ad_677f_u64.to_be_bytes());
}

#[test]
fn a_read_only_export_refuses_every_change() {
    let mut rig = Rig::with(|export| export.read_only = true);
    let link = rig.log_in("");
    for command in [
        Command::Write { blocks: ONE, fua: false },
        Command::WriteAndVerify { blocks: ONE },
        Command::WriteSame { blocks: ONE, unmap: true, no_data: false },
        Command::Unmap { list_bytes: 512 },
    ] {
        assert_eq!(rig.run(link, command, &[0; 512]), Err(Sense::WRITE_PROTECTED));
    }
    assert_eq!(pages::parse_write_protected(&rig.run(link, caching_page(), &[]).unwrap()), Some(true));
    assert!(rig.requests().is_empty());
}

#[test]
fn an_unmap_list_with_one_bad_run_changes_nothing() {
    let mut rig = Rig::new();
    let link = rig.log_in("");
    let mut unmap = |last| {
        let list = pages::unmap_list(&[ONE, last, ONE]);
        rig.run(link, Command::Unmap { list_bytes: list.len() as u16 }, &list)
    };
    assert_eq!(unmap(Blocks { lba: u64::MAX, count: 2 }), Err(Sense::LBA_OUT_OF_RANGE));
    assert_eq!(unmap(Blocks { lba: BLOCKS - 1, count: 1 }), Ok(vec![]));
    assert_eq!(rig.requests(), ["Trim 512+512", "Trim 8388096+512", "Trim 512+512"]);
}

#[test]
fn write_same_and_verify_cover_ranges_longer_than_their_buffers() {
    let mut rig = Rig::new();
    let (link, block, blocks) = (rig.log_in(""), pattern(512, 3), Blocks { lba: 3, count: 5000 });
    rig.run(link, Command::WriteSame { blocks, unmap: false, no_data: false }, &block).unwrap();
    assert!(
        rig.volume.bytes.borrow()[1024..5004 * 512]
            == [vec![0; 512], block.repeat(5000), vec![0; 512]].concat()
    );
    let verify = Command::Verify { blocks, compare: Compare::OneBlock };
    assert_eq!(rig.run(link, verify, &block), Ok(vec![]));
    rig.volume.bytes.borrow_mut()[3 * 512 + 2_000_001] ^= 1;
    assert_eq!(rig.run(link, verify, &block), Err(Sense::MISCOMPARE.at(2_000_001)));
}

#[test]
fn a_reservation_keeps_others_out_until_its_holder_leaves() {
    let mut rig = Rig::new();
    let (holder, other) = (rig.log_in(""), rig.log_in(""));
    rig.run(holder, Command::Reserve, &[]).unwrap();
    rig.run(other, Command::Release, &[]).unwrap();
    assert_eq!(rig.ask(other, Pdu::read(1, 0, 1)).header[3], status::RESERVATION_CONFLICT);
    assert_eq!(rig.ask(holder, Pdu::new(0x46, 0x80, 1)).header[..3], [0x26, 0x80, 0]);
    assert_eq!(rig.run(other, Command::Reserve, &[]), Ok(vec![]));
}

#[test]
fn of_two_initiators_that_compare_and_write_at_once_only_one_wins() {
    let mut rig = Rig::new();
    let links = [rig.log_in(""), rig.log_in("")];
    rig.volume.paused.set(true);
    for link in links {
        let data = [[0; 512], [link as u8 + 1; 512]].concat();
        rig.send(
            link,
            Pdu::command(1, Command::CompareAndWrite { blocks: ONE, fua: false }, 1024, 0).carrying(&data),
        );
    }
    rig.volume.resume();
    assert_eq!(links.map(|link| rig.outcome(link)), [Ok(vec![]), Err(Sense::MISCOMPARE.at(0))]);
    assert_eq!(rig.requests(), ["Read 512+512", "Write 512+512", "Read 512+512"]);
}

#[test]
fn other_luns_do_not_exist() {
    let mut rig = Rig::new();
    let (link, lun_1) = (rig.log_in(""), 0x0001_0000);
    rig.send(link, Pdu::read(1, 0, 1).with(8, lun_1));
    assert_eq!(rig.outcome(link), Err(Sense::NO_SUCH_LUN));
    rig.send(link, Pdu::command(1, Command::Inquiry { page: None, allocation: 1 }, 0, 1).with(8, lun_1));
    assert_eq!(rig.outcome(link), Ok(vec![pages::NO_UNIT]));
}
