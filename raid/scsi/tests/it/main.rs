//! Literal bytes, in both directions. The logical unit is tested through the iSCSI target.

use cairn_scsi::pages::{self, BlockLimits, Capacity, Inquiry, Provisioning};
use cairn_scsi::{Blocks, Cdb, Command, Sense};

fn cdb(front: &[u8]) -> Cdb {
    std::array::from_fn(|index| front.get(index).copied().unwrap_or(0))
}

#[test]
fn commands_have_the_standards_layouts() {
    let blocks = |lba, count| Blocks { lba, count };
    let cases: [(&[u8], Command); 6] = [
        (&[0x28, 0, 1, 2, 3, 4, 0, 5, 6], Command::Read { blocks: blocks(0x0102_0304, 0x0506), fua: false }),
        (
            &[0x8a, 8, 0, 0, 0, 0, 255, 255, 255, 255, 0, 0, 0, 2],
            Command::Write { blocks: blocks(0xffff_ffff, 2), fua: true },
        ),
        (&[0x12, 1, 0xb0, 1, 2], Command::Inquiry { page: Some(0xb0), allocation: 0x0102 }),
        (&[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 32], Command::ReadCapacity16 { allocation: 32 }),
        (&[0x35], Command::SynchronizeCache { blocks: blocks(0, 0) }),
        (&[0x42, 0, 0, 0, 0, 0, 0, 0, 24], Command::Unmap { list_bytes: 24 }),
    ];
    for (bytes, command) in cases {
        assert_eq!((Command::parse(&cdb(bytes)), command.to_cdb()), (Ok(command), cdb(bytes)));
    }
    let write_6 = Command::Write { blocks: blocks(0x1f_0203, 256), fua: false };
    assert_eq!(Command::parse(&cdb(&[0x0a, 0x1f, 2, 3, 0])), Ok(write_6));
    assert_eq!(Command::parse(&cdb(&[0x04])), Err(Sense::INVALID_OPCODE));
    assert_eq!(Command::parse(&cdb(&[0x28, 0x20])), Err(Sense::INVALID_FIELD_IN_CDB));
}

#[test]
fn every_command_that_parses_survives_a_round_trip() {
    let mut known = 0;
    for (opcode, flags) in (0..=255).flat_map(|opcode| (0..=255).map(move |flags| (opcode, flags))) {
        if let Ok(command) = Command::parse(&[opcode, flags, 0x83, 1, 9, 8, 3, 2, 1, 0, 16, 0, 3, 9, 0, 0]) {
            assert_eq!(Command::parse(&command.to_cdb()), Ok(command));
            known += 1;
        }
    }
    assert!(known > 1000);
}

#[test]
fn sense_has_both_formats() {
    let sense = Sense::READ_ERROR.at(0x0102_0304);
    let fixed = [0xf0, 0, 3, 1, 2, 3, 4, 10, 0, 0, 0, 0, 0x11, 0, 0, 0, 0, 0];
    let descriptor = [0x72, 3, 0x11, 0, 0, 0, 0, 12, 0, 10, 0x80, 0, 0, 0, 0, 0, 1, 2, 3, 4];
    assert_eq!((sense.to_bytes(false), sense.to_bytes(true)), (fixed.into(), descriptor.into()));
    assert_eq!([Sense::parse(&fixed), Sense::parse(&descriptor)], [Some(sense); 2]);
    assert_eq!(Sense::parse(&Sense::READ_ERROR.at(1 << 32).to_bytes(false)), Some(Sense::READ_ERROR));
}

#[test]
fn a_disk_past_2_tib_needs_the_long_capacity() {
    let capacity =
        Capacity { blocks: 1 << 33, block_bytes: 512, physical_exponent: 3, thin: true, reads_zeros: true };
    assert_eq!(capacity.to_bytes_10(), [255, 255, 255, 255, 0, 0, 2, 0]);
    assert_eq!(capacity.to_bytes_16()[..16], [0, 0, 0, 1, 255, 255, 255, 255, 0, 0, 2, 0, 0, 3, 0xc0, 0]);
    assert_eq!(Capacity::parse_10(&capacity.to_bytes_10()), None);
    assert_eq!(Capacity::parse_16(&capacity.to_bytes_16()), Some(capacity));
}

#[test]
fn pages_that_claim_more_than_they_hold_are_read_safely() {
    for (code, len) in
        [0x80, 0x83, 0xb0, 0xb1, 0xb2].into_iter().flat_map(|code| (0..80).map(move |len| (code, len)))
    {
        let mut bytes = vec![0xff; len];
        bytes.iter_mut().skip(1).take(1).for_each(|byte| *byte = code);
        assert_eq!(pages::parse_unique_id(&bytes), None);
        assert_eq!(pages::parse_unmap_list(&bytes), Err(Sense::PARAMETER_LIST_LENGTH));
        assert_eq!(pages::parse_luns(&bytes).count(), 0);
        assert_eq!(Inquiry::parse(&bytes).is_some(), len >= Inquiry::MIN_BYTES);
        assert_eq!(pages::parse_serial_number(&bytes).is_some(), code == 0x80 && len >= 4);
        assert_eq!(BlockLimits::parse(&bytes).is_some(), code == 0xb0 && len >= 4);
        assert_eq!(pages::parse_rotational(&bytes).is_some(), code == 0xb1 && len >= 5);
        assert_eq!(Provisioning::parse(&bytes).is_some(), code == 0xb2 && len >= 6);
    }
}
