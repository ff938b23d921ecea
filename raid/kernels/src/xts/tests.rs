use alloc::vec;
use alloc::vec::Vec;

use xts_mode::{Xts128, get_tweak_default};

use super::*;
use crate::testing::noise;

fn hex(text: &str) -> Vec<u8> {
    (0..text.len()).step_by(2).map(|i| u8::from_str_radix(&text[i..i + 2], 16).unwrap()).collect()
}

/// Has each variant encrypt into another buffer, and decrypt that in place.
fn check_variants(key: &[u8], units: Units, plaintext: &[u8], expected_start: &[u8]) {
    let xts = Xts::new(key).unwrap();
    for (_, variant) in XTS.supported() {
        let mut padded = vec![0xa5; plaintext.len() + 1];
        let data = &mut padded[1..];
        // SAFETY: the CPU has the variant's features.
        unsafe { (variant.run)(&xts, Job::new(Direction::Encrypt, Some(plaintext), data, units)) };
        assert!(data.starts_with(expected_start), "{} encrypting {units:?}", variant.name);
        // SAFETY: as above.
        unsafe { (variant.run)(&xts, Job::new(Direction::Decrypt, None, data, units)) };
        assert!(data == plaintext, "{} decrypting {units:?}", variant.name);
    }
}

/// The standard's other vectors are for units that end in part of a block, which no sector does.
#[test]
fn every_variant_passes_the_ieee_1619_vectors() {
    let vectors: Vec<&str> = include_str!("ieee1619.txt").lines().skip(1).collect();
    assert_eq!(vectors.len(), 14);
    for vector in vectors {
        let [_, key, number, plaintext, ciphertext] = *vector.split(' ').collect::<Vec<_>>() else {
            panic!("malformed: {vector}")
        };
        // A short unit of whole blocks is encrypted just as the start of a sector is.
        let mut sector = hex(plaintext);
        sector.resize(SECTOR, 0);
        let units = Units::sectors_from(u64::from_str_radix(number, 16).unwrap());
        check_variants(&hex(key), units, &sector, &hex(ciphertext));
    }
}

fn by_the_crate<C: portable::Aes>(key: &[u8], units: Units, data: &mut [u8]) {
    let (first, second) = key.split_at(key.len() / 2);
    let xts = Xts128::new(C::new_from_slice(first).unwrap(), C::new_from_slice(second).unwrap());
    let sectors = (units.unit_bytes / SECTOR) as u128;
    xts.encrypt_area(data, units.unit_bytes, 0, |i| {
        get_tweak_default(u128::from(units.first_sector) + i * sectors)
    });
}

#[test]
fn every_variant_equals_xts_mode_on_random_input() {
    for seed in 0..120 {
        let unit_bytes = [512, 1024, 4096][seed as usize % 3];
        let first_sector = u64::from_le_bytes(noise(seed, 8).try_into().unwrap()) >> (1 + seed % 60);
        let units = Units { first_sector, unit_bytes };
        let key = noise(seed + 1000, [32, 48, 64][seed as usize / 3 % 3]);
        let plaintext = noise(seed + 2000, unit_bytes * (seed as usize % 11));
        let mut expected = plaintext.clone();
        match key.len() {
            32 => by_the_crate::<Aes128>(&key, units, &mut expected),
            48 => by_the_crate::<Aes192>(&key, units, &mut expected),
            _ => by_the_crate::<Aes256>(&key, units, &mut expected),
        }
        check_variants(&key, units, &plaintext, &expected);
    }
}

#[test]
fn other_key_lengths_are_refused() {
    assert!([0, 16, 40, 65].into_iter().all(|len| Xts::new(&noise(1, len)).is_none()));
}
