//! The formats that list their members: DDF, Intel's, md and softraid. And LUKS headers.

use md5::Md5;
use sha2::{Digest, Sha256};

use crate::layout::{Array, Block};
use crate::vendors::NONE;
use crate::{Image, Level, Tamper, dos_record};

/// As a controller writes it: with the standard CRC-32, and in either byte order.
pub(crate) fn ddf1(array: &mut Array<'_>) {
    let (start, little) = (array.rng.range(0..3) * 64, array.rng.one_in(2));
    array.lay_out(|_| (start, 64));
    let put = move |block: &mut Block, offset, width, values: &[u64]| {
        if little {
            block.le(offset, width, values)
        } else {
            block.be(offset, width, values)
        };
    };
    let width =
        array.code([array.members, array.members, 2, array.members / 2, 2, array.members, array.members]);
    let guid = format!("Example {:016x}", array.id);
    for slot in 0..array.members {
        let (group, first) = (slot / width, array.disk(slot).size / 512 - 32);
        let [mut header, mut volumes, mut own] = [512; 3].map(Block::new);
        let [mut physical, mut configuration] = [1024; 2].map(Block::new);
        header.bytes(8, &guid).bytes(32, "01.02.00");
        put(&mut header, 96, 8, &[first, u64::MAX]);
        put(&mut header, 134, 2, &[2, 16]);
        put(&mut header, 200, 4, &[1, 2, 3, 1, 4, 2, 6, 1, u64::MAX]);
        physical.0[64..].fill(0xff);
        for disk in 0..array.members {
            put(&mut physical, 88 + 64 * disk as usize, 4, &[disk + 1]);
            put(&mut physical, 92 + 64 * disk as usize, 2, &[2, 1]);
        }
        volumes.bytes(64, &guid).le(96, 1, &[0, 2]).bytes(112, "data");
        configuration.bytes(8, &guid).bytes(512, [0xff; 64]);
        let (level, qualifier) = (array.code([0x1f, 0, 1, 0, 1, 5, 6]), array.code([0, 0, 0, 0, 0, 2, 2]));
        let secondary = u64::from(array.level == Level::Raid01);
        configuration.le(66, 1, &[array.shift(), level, qualifier, array.members / width, group, secondary]);
        put(&mut configuration, 64, 2, &[width]);
        put(&mut configuration, 72, 8, &[array.member_sectors, array.sectors()]);
        put(&mut configuration, 512, 4, &Vec::from_iter(group * width + 1..=(group + 1) * width));
        put(&mut configuration, 576, 8, &vec![start; width as usize]);
        put(&mut own, 32, 4, &[slot + 1]);
        let sections = [
            (header, 0xde11_de11, 0),
            (physical, 0x2222_2222, 1),
            (volumes, 0xdddd_dddd, 3),
            (configuration, 0xeeee_eeee, 4),
            (own, 0x3333_3333, 6),
        ];
        for (section, magic, offset) in sections {
            let mut section = array.tampered(slot, section);
            put(&mut section, 0, 4, &[magic, u64::MAX]);
            let crc = crc32fast::hash(&section.0);
            put(&mut section, 4, 4, &[crc.into()]);
            array.disk(slot).put(first + offset, &section.0);
            if offset == 0 {
                array.disk(slot).put_from_end(1, &section.0);
            }
        }
    }
}

pub(crate) fn isw(array: &mut Array<'_>) {
    isw_container(array, 1);
}

/// Behind the first volume lies an empty mirror, or stripe of mirrors, of 1 MiB a member.
pub(crate) fn isw_matrix(array: &mut Array<'_>) {
    isw_container(array, 2);
}

fn isw_container(array: &mut Array<'_>, volumes: u64) {
    array.lay_out(|_| (0, 64 + (volumes - 1) * 2048));
    let members = array.members as usize;
    let volume = 0xd8 + 48 * members;
    let volume_bytes = 160 + 4 * members;
    let len = volume + volumes as usize * volume_bytes;
    for slot in 0..array.members {
        let mut block = Block::new(len.next_multiple_of(512));
        block.bytes(0, "Intel Raid ISM Cfg Sig. 1.2.02").le(0x24, 4, &[len as u64, array.id, 7, 0, 1 << 31]);
        block.le(0x38, 1, &[array.members, volumes]).le(0x40, 4, &[array.id, 1]);
        for (disk, at) in array.disks.iter().rev().zip((0xd8..).step_by(48)) {
            block.bytes(at, &disk.serial).le(at + 16, 4, &[disk.size / 512, 0, 0x53a]);
        }
        block.bytes(volume, "Volume 0").le(volume + 16, 8, &[array.sectors()]);
        block.le(volume + 116, 4, &[array.member_sectors, 0]).le(volume + 124, 2, &[array.strip]);
        block.le(volume + 127, 1, &[array.code([NONE, 0, 1, NONE, 1, 5, NONE]), array.members, 1, 0xff]);
        block.le(volume + 160, 4, &Vec::from_iter((0..array.members).rev()));
        if volumes == 2 {
            let second = volume + volume_bytes;
            block.0.copy_within(volume..second, second);
            block.bytes(second, "Volume 1").le(second + 16, 8, &[array.members * 1024]);
            block.le(second + 112, 4, &[array.member_sectors, 2048]).le(second + 127, 1, &[1]);
        }
        let mut block = array.tampered(slot, block);
        let sum = block.le(0x20, 4, &[0]).sum(4, len);
        let (anchor, rest) = block.le(0x20, 4, &[sum]).0.split_at(512);
        array.disk(slot).put_from_end(2 + rest.len() as u64 / 512, &[rest, anchor].concat());
    }
}

/// md's level and layout.
fn md_shape(array: &Array<'_>) -> [u64; 2] {
    [array.code([u64::MAX, 0, 1, NONE, 10, 5, 6]), array.code([0, 0, 0, 0, 0x102, 2, 9])]
}

fn md_seal(block: &mut Block, offset: usize, len: usize) {
    let sum = block.le(offset, 4, &[0]).sum(4, len);
    block.le(offset, 4, &[(sum & 0xffff_ffff) + (sum >> 32)]);
}

pub(crate) fn md_0_90(array: &mut Array<'_>) {
    array.left_symmetric = true;
    array.lay_out(|slot| (0, 128 + slot));
    let [level, layout] = md_shape(array);
    for slot in 0..array.members {
        let mut block = Block::new(4096);
        block.le(
            0,
            4,
            &[0xa92b_4efc, 0, 90, 0, 0, array.id, 0, level, array.member_sectors / 2, 0, array.members],
        );
        block.le(132, 4, &[1]).le(156, 8, &[12]).le(256, 4, &[layout, array.strip * 512]);
        for (disk, at) in (0..array.members).zip((512..).step_by(128)).chain([(slot, 3968)]) {
            block.le(at, 4, &[disk, 8, 0, disk, 6]);
        }
        let mut block = array.tampered(slot, block);
        md_seal(&mut block, 152, 4096);
        let sector = array.member_sectors;
        array.disk(slot).put(sector, &block.0);
    }
}

fn md_1(array: &mut Array<'_>, data: u64, superblock: u64) {
    array.left_symmetric = true;
    array.lay_out(|_| (data, 16));
    let shape = md_shape(array);
    for slot in 0..array.members {
        let mut block = Block::new(512);
        block.le(0, 4, &[0xa92b_4efc, 1, 0, 0, array.id]).bytes(32, "host:data").le(72, 4, &shape);
        block.le(80, 8, &[array.member_sectors]).le(88, 4, &[array.strip, array.members]);
        block.le(128, 8, &[data, array.member_sectors, superblock]).le(160, 4, &[slot + 1, 0, slot + 1]);
        block.le(200, 8, &[12, u64::MAX]).le(220, 4, &[128]).bytes(256, [0xff; 256]);
        block.le(258, 2, &Vec::from_iter(0..array.members));
        let mut block = array.tampered(slot, block);
        md_seal(&mut block, 216, 512);
        array.disk(slot).put(superblock, &block.0);
    }
}

pub(crate) fn md_1_0(array: &mut Array<'_>) {
    md_1(array, 0, array.member_sectors);
}

pub(crate) fn md_1_2(array: &mut Array<'_>) {
    md_1(array, 256, 8);
}

/// Behind an MBR and a disklabel.
pub(crate) fn softraid(array: &mut Array<'_>) {
    const AREA: u64 = 64;
    const PARTITION: u64 = 128;
    const DATA: u64 = 528;
    array.lay_out(|_| (PARTITION + DATA, 8));
    let size = array.member_sectors;
    for slot in 0..array.members {
        let mut label = Block::new(512);
        label.le(0, 4, &[0x8256_4557]).le(40, 4, &[512]).le(132, 4, &[0x8256_4557]).le(138, 2, &[16]);
        label.le(148, 4, &[DATA + size, PARTITION, 0, 19]);
        let mut block = Block::new(168 + 92 * array.members as usize);
        block.bytes(0, "marcCRAM").le(8, 4, &[6, 0, array.id]).le(32, 4, &[array.members, slot, 0, 512]);
        block.le(52, 4, &[array.code([b'c'.into(), 0, 1, NONE, NONE, 5, 6])]).le(56, 8, &[array.sectors()]);
        block.le(92, 4, &[array.strip * 512]).le(148, 4, &[DATA, 3]);
        (0..array.members as usize).for_each(|chunk| _ = block.le(208 + 92 * chunk, 8, &[size, size]));
        let [label, mut block] = [label, block].map(|part| array.tampered(slot, part));
        let digest = Md5::digest(&block.0[..96]);
        let disk = array.disk(slot);
        disk.put(0, &dos_record(&[(0xa6, AREA, disk.size / 512 - AREA)]));
        disk.put(AREA + 1, &label.0);
        disk.put(PARTITION + 16, &block.bytes(96, digest).0);
    }
}

/// A 4 MiB disk with a well-formed LUKS header that no passphrase opens. Its data starts at 1 MiB.
pub fn luks_header(version: u64, tamper: Tamper<'_>) -> Image {
    let mut image = Image { serial: "LUKS".into(), size: 4 << 20, sector_bytes: 512, ..Image::default() };
    let mut block = Block::new(if version == 1 { 592 } else { 16 << 10 });
    block.bytes(0, b"LUKS\xba\xbe").be(6, 2, &[version]).bytes(168, "0badcafe-0000-4000-8000-000000000000");
    if version == 1 {
        block.bytes(8, "aes").bytes(40, "xts-plain64").bytes(72, "sha256").be(104, 4, &[2048, 32]).be(
            164,
            4,
            &[9],
        );
        block.be(208, 4, &[0x00ac_71f3, 9]).be(248, 4, &[8, 40]);
        tamper(0, &mut block.0);
    } else {
        let salt = r#""salt":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=""#;
        let json = format!(
            r#"{{"keyslots":{{"0":{{"type":"luks2","key_size":64,"af":{{"type":"luks1","stripes":40,"hash":"sha256"}},
            "area":{{"type":"raw","offset":"32768","size":"258048","encryption":"aes-xts-plain64","key_size":64}},
            "kdf":{{"type":"argon2id","time":1,"memory":32,"cpus":1,{salt}}}}}}},
            "segments":{{"0":{{"type":"crypt","offset":"1048576","size":"dynamic","iv_tweak":"0",
            "encryption":"aes-xts-plain64","sector_size":4096}}}},
            "digests":{{"0":{{"type":"pbkdf2","keyslots":["0"],"segments":["0"],"hash":"sha256","iterations":9,{salt},
            "digest":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="}}}},"config":{{}}}}"#
        );
        block.be(8, 8, &[16 << 10, 3]).bytes(72, "sha256").bytes(4096, &json);
        tamper(0, &mut block.0[4096..4096 + json.len()]);
        let digest = Sha256::digest(&block.0);
        block.bytes(448, digest);
    }
    image.put(0, &block.0);
    image
}
