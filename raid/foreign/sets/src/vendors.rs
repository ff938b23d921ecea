//! The vendor formats whose metadata is one small record.

use crate::Level;
use crate::layout::{Array, Block};

/// For a level that a format does not have.
pub(crate) const NONE: u64 = 0xee;

pub(crate) fn asr(array: &mut Array<'_>) {
    array.lay_out(|_| (0, 40));
    let nested = matches!(array.level, Level::Raid01 | Level::Raid10);
    let width = array.code([0, array.members, 2, array.members / 2, 2, 0, 0]);
    // Components, magic, level and type.
    let mut lines = Vec::from_iter(nested.then_some([
        array.members / width,
        array.id,
        3,
        array.code([0, 0, 0, 1, 0, 0, 0]),
    ]));
    for slot in 0..array.members {
        if slot % width == 0 {
            lines.push([width, array.id + 100 + slot, 1, array.code([0, 0, 1, 0, 1, 0, 0])]);
        }
        lines.push([0, slot + 1, 0, 0]);
    }
    for slot in 0..array.members {
        let mut table = Block::new(64 * (lines.len() + 1));
        table.be(0, 4, &[0x9007_65c4, 1]).be(8, 2, &[127, lines.len() as u64, 64]);
        for (&[count, magic, level, kind], at) in lines.iter().zip((64..).step_by(64)) {
            table.be(at, 2, &[count]).be(at + 4, 4, &[magic]).be(at + 8, 1, &[level, kind]);
            table.be(at + 16, 4, &[magic, 0, array.member_sectors]).be(at + 28, 2, &[array.strip]);
            table.bytes(at + 48, "ARRAY           ");
        }
        let mut table = array.tampered(slot, table);
        let sum = table.sum(1, table.0.len()) - table.sum(1, 64);
        array.disk(slot).put_from_end(17, &table.be(14, 2, &[sum]).0);
        let mut reserved = Block::new(512);
        reserved.be(0, 4, &[0x37fc_4d1e]).be(0x3f, 1, &[8]).be(0x40, 4, &[slot + 1]).bytes(0x100, "DPTM");
        reserved.be(0x104, 4, &[array.disk(slot).size / 512 - 17]);
        array.disk(slot).put_from_end(1, &reserved.0);
    }
}

pub(crate) fn hpt37x(array: &mut Array<'_>) {
    if array.level == Level::Raid10 {
        array.members = 4;
    }
    let width = array.code([array.members, array.members, 2, array.members / 2, 2, 0, 0]);
    let tail = if array.level == Level::Span { 0 } else { 20 };
    array.lay_out(|slot| (if slot % width == 0 { 0 } else { 10 }, tail));
    let ninth = 9 / array.strip * array.strip * array.columns() + 9 % array.strip;
    array.skipped = match array.level {
        Level::Span => vec![9],
        Level::Raid10 => vec![ninth, ninth + array.strip],
        _ => vec![ninth],
    };
    let total = (array.member_sectors + 10) * array.code([1, width, 1, width, 1, 0, 0]);
    for slot in 0..array.members {
        let (group, nested) = (slot / width, u64::from(width < array.members));
        let mut block = Block::new(512);
        block.le(32, 4, &[0x5a78_16f0, array.id ^ (group << 8), array.id * nested, 4 + group]);
        block.le(48, 1, &[width, array.shift(), array.code([3, 0, 1, 2, 7, NONE, NONE]), slot % width]);
        block.le(52, 4, &[total]);
        let block = array.tampered(slot, block);
        array.disk(slot).put(9, &block.0);
    }
}

pub(crate) fn hpt45x(array: &mut Array<'_>) {
    array.lay_out(|_| (0, 11));
    let width = if array.level == Level::Raid01 { array.columns() } else { array.members };
    for slot in 0..array.members {
        let mut block = Block::new(48);
        block.le(0, 4, &[0x5a78_16f3, array.id, 0, array.sectors()]);
        block.le(16, 1, &[array.code([4, 5, 6, 5, NONE, NONE, NONE]), width, slot % width, array.shift()]);
        if array.level == Level::Raid01 {
            block.le(32, 1, &[6, 2, slot / width]);
        }
        let block = array.tampered(slot, block);
        array.disk(slot).put_from_end(11, &block.0);
    }
}

pub(crate) fn jmicron(array: &mut Array<'_>) {
    let base = array.rng.range(0..3) * 16;
    array.lay_out(|_| (base, 30));
    let ids: Vec<u64> = (1..=array.members).map(|number| (array.id << 8) + (number << 4)).collect();
    for slot in 0..array.members {
        let mut block = Block::new(128);
        block
            .bytes(0, "JM")
            .le(0x10, 4, &[ids[slot as usize] + 3, base, 0, array.member_sectors])
            .bytes(0x20, "JRAID ");
        block
            .le(0x30, 1, &[array.code([3, 0, 1, NONE, 2, NONE, NONE]), array.shift() - 1, 3])
            .le(0x40, 4, &ids);
        let mut block = array.tampered(slot, block);
        let sum = block.le(4, 2, &[0]).sum(2, 128);
        array.disk(slot).put_from_end(1, &block.le(4, 2, &[sum.wrapping_neg()]).0);
    }
}

pub(crate) fn lsi(array: &mut Array<'_>) {
    array.members = if array.level == Level::Raid01 { 4 } else { 2 };
    array.lay_out(|_| (0, 1));
    for slot in 0..array.members {
        let mut block = Block::new(512);
        block.bytes(0, "$XIDE$").le(0x10, 2, &[array.code([NONE, 1, 2, 3, NONE, NONE, NONE]), array.strip]);
        for disk in 0..4 {
            block.le(0x20 + 16 * disk as usize, 1, &[disk / 2 * 16 + disk % 2]);
        }
        block.le(0x1f0, 1, &[slot % 2, slot / 2]).le(0x1f2, 4, &[array.id]);
        let block = array.tampered(slot, block);
        array.disk(slot).put_from_end(1, &block.0);
    }
}

pub(crate) fn nvidia(array: &mut Array<'_>) {
    array.left_symmetric = true;
    array.lay_out(|_| (0, 2));
    for slot in 0..array.members {
        let mut block = Block::new(120);
        block.bytes(0, "NVIDIA  ").le(8, 4, &[30]).le(0x12, 1, &[slot]).le(0x38, 4, &[array.id, 1, 2, 3]);
        block.le(0x49, 1, &[array.columns(), array.members]);
        block.le(0x4c, 4, &[array.code([0xff, 0x80, 0x81, 0x8180, NONE, 0x95, NONE]), array.strip]);
        let mut block = array.tampered(slot, block);
        let sum = block.le(12, 4, &[0]).sum(4, 120);
        array.disk(slot).put_from_end(2, &block.le(12, 4, &[sum.wrapping_neg()]).0);
    }
}

pub(crate) fn pdc(array: &mut Array<'_>) {
    let distance = array.rng.pick(&[16, 63, 255, 256, 399, 591, 675, 735, 911, 974, 991, 3087]);
    array.lay_out(|_| (0, distance));
    for slot in 0..array.members {
        let mut block = Block::new(2048);
        block.bytes(0, "Promise Technology, Inc.").le(0x204, 1, &[7, slot]).le(
            0x224,
            4,
            &[array.sectors(), 0, array.id],
        );
        block.le(0x21f, 1, &[array.code([8, 0, 1, 1, NONE, NONE, NONE]), array.members, array.shift()]);
        let mut block = array.tampered(slot, block);
        let sum = block.sum(4, 2044);
        array.disk(slot).put_from_end(distance, &block.le(2044, 4, &[sum]).0);
    }
}

pub(crate) fn sil(array: &mut Array<'_>) {
    array.left_symmetric = true;
    array.lay_out(|_| (0, 1538));
    let mirrored = matches!(array.level, Level::Raid1 | Level::Raid01);
    let (striped, size) =
        if mirrored { (array.columns(), array.member_sectors) } else { (array.members, array.sectors()) };
    for slot in 0..array.members {
        let mut block = Block::new(512);
        block.le(0x60, 4, &[0x2f00_0000]).le(0x6c, 8, &[size]).le(0x10c, 4, &[array.id]).le(
            0x112,
            2,
            &[array.strip],
        );
        let kind = array.code([255, 0, 1, 2, NONE, 16, NONE]);
        block.le(0x116, 1, &[slot, kind, striped, slot / striped, if mirrored { 2 } else { 255 }]).le(
            0x128,
            1,
            &[1, 2],
        );
        let mut block = array.tampered(slot, block);
        let sum = block.sum(2, 0x13e);
        block.le(0x13e, 2, &[sum.wrapping_neg()]);
        // Fewer than the four copies may survive.
        let lost = array.rng.below(4);
        [1, 513, 1025, 1537][lost..].iter().for_each(|&back| array.disk(slot).put_from_end(back, &block.0));
    }
}

pub(crate) fn via(array: &mut Array<'_>) {
    array.lay_out(|_| (0, 1));
    let width = if array.level == Level::Raid01 { array.columns() } else { array.members };
    let serials: Vec<u64> = (0..array.members).map(|slot| array.id + slot).collect();
    for slot in 0..array.members {
        let position = if array.level == Level::Raid1 { 2 * slot } else { slot / width * 8 + slot % width };
        let mut block = Block::new(51);
        block.le(0, 2, &[0xaa55]).le(3, 2, &[4 | array.code([8, 0, 1, 9, 15, 15, 15]) << 3 | position << 10]);
        block.le(5, 1, &[width | (array.shift() - 3) << 4]).le(14, 4, &[array.id + slot]).le(18, 4, &serials);
        let mut block = array.tampered(slot, block);
        let sum = block.sum(1, 50);
        array.disk(slot).put_from_end(1, &block.le(50, 1, &[sum]).0);
    }
}
