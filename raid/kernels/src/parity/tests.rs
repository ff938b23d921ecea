use alloc::vec;
use alloc::vec::Vec;

use super::*;
use crate::testing::noise;

const LENGTHS: [usize; 6] = [0, 1, 255, 512, 1031, 4096];

/// Long multiplication, which shares nothing with the tables.
fn product(a: u8, b: u8) -> u8 {
    let wide = (0..8).filter(|bit| b >> bit & 1 == 1).fold(0u16, |sum, bit| sum ^ (u16::from(a) << bit));
    (8..16).rev().fold(wide, |rest, bit| rest ^ ((rest >> bit & 1) * (0x11d << (bit - 8)))) as u8
}

struct Stripe {
    /// Each has a spare byte in front, so that the blocks are misaligned.
    padded: Vec<Vec<u8>>,
    p: Vec<u8>,
    q: Vec<u8>,
}

impl Stripe {
    fn new(blocks: u64, len: usize) -> Self {
        let padded: Vec<_> = (0..blocks).map(|seed| noise(seed, len + 1)).collect();
        let (mut p, mut q, mut coefficient) = (vec![0; len], vec![0; len], 1);
        for block in &padded {
            for (i, &byte) in block[1..].iter().enumerate() {
                p[i] ^= byte;
                q[i] ^= product(coefficient, byte);
            }
            coefficient = product(coefficient, 2);
        }
        Self { padded, p, q }
    }

    fn blocks_without(&self, lost: &[usize]) -> Vec<&[u8]> {
        (0..self.padded.len()).filter(|i| !lost.contains(i)).map(|i| &self.padded[i][1..]).collect()
    }
}

#[test]
fn the_field_tables_equal_long_multiplication() {
    for a in 1..=255 {
        assert!((0..=255).all(|b| gf::mul(a, b) == product(a, b)));
        assert_eq!((gf::mul(a, gf::inverse(a)), gf::exp(gf::log(a))), (1, a));
    }
}

#[test]
fn every_variant_makes_p_and_q() {
    for (blocks, len) in [1, 2, 3, 10, 33].into_iter().flat_map(|blocks| LENGTHS.map(|len| (blocks, len))) {
        let stripe = Stripe::new(blocks, len);
        let sources = stripe.blocks_without(&[]);
        for (_, variant) in PQ.supported() {
            let (mut p, mut q) = (noise(7, len), noise(8, len));
            // SAFETY: the CPU has the variant's features, and the lengths are equal.
            unsafe { (variant.run)(&mut p, &mut q, &sources) };
            assert!(p == stripe.p && q == stripe.q, "{} on {blocks} x {len}", variant.name);
        }
        for ((_, whole), (_, into)) in XOR.supported().zip(XOR_INTO.supported()) {
            let (mut at_once, mut one_by_one) = (noise(7, len), vec![0; len]);
            // SAFETY: the CPU has the variants' features, and the lengths are equal.
            unsafe {
                (whole.run)(&mut at_once, &sources);
                sources.iter().for_each(|source| (into.run)(&mut one_by_one, source));
            }
            assert!(at_once == stripe.p && one_by_one == stripe.p, "{} on {blocks} x {len}", whole.name);
        }
    }
}

#[test]
fn every_variant_multiplies_every_byte_by_every_coefficient() {
    let src: Vec<u8> = (0..=255).cycle().take(515).collect();
    let before = noise(1, src.len());
    for coefficient in 0..=255 {
        let expected: Vec<u8> = before.iter().zip(&src).map(|(d, &s)| d ^ product(s, coefficient)).collect();
        for (_, variant) in MUL_INTO.supported() {
            let mut dst = before.clone();
            // SAFETY: the CPU has the variant's features, and the lengths are equal.
            unsafe { (variant.run)(&mut dst, &src, coefficient) };
            assert!(dst == expected, "{} by {coefficient}", variant.name);
        }
    }
}

#[test]
fn every_variant_recovers_any_two_blocks() {
    const LEN: usize = 515;
    for blocks in [2, 3, 12] {
        let stripe = Stripe::new(blocks as u64, LEN);
        for (x, y) in (0..blocks).flat_map(|y| (0..y).map(move |x| (x, y))) {
            let (survivors, expected) =
                (stripe.blocks_without(&[x, y]), [x, y].map(|i| &stripe.padded[i][1..]));
            for (_, variant) in RECOVER_TWO.supported() {
                let (mut first, mut second) = ([1; LEN], [2; LEN]);
                let remains = remains([x, y], &stripe.p, &stripe.q, &survivors);
                // SAFETY: the CPU has the variant's features, and the lengths are equal.
                unsafe { (variant.run)(&mut first, &mut second, &remains) };
                assert!(expected == [first, second], "{} lost {x} and {y} of {blocks}", variant.name);
            }
            let (mut first, mut second) = ([1; LEN], [2; LEN]);
            recover_two([(y, &mut second), (x, &mut first)], &stripe.p, &stripe.q, &survivors);
            assert!(expected == [first, second]);
        }
    }
}

#[test]
fn one_set_bit_anywhere_is_not_zero() {
    let mut bytes = [0; 300];
    assert!(is_zero(&bytes) && is_zero(&[]));
    for i in 0..bytes.len() {
        bytes[i] = 0x10;
        assert!(!is_zero(&bytes));
        bytes[i] = 0;
    }
}

#[test]
#[should_panic(expected = "differ in length")]
fn a_short_source_is_not_read_past_its_end() {
    xor(&mut [0; 512], &[&[0; 512], &[0; 256]]);
}
