//! Each service against literal bytes, with the test as its peer.

mod http;
mod udp;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

/// Seeded variants of `sample`, each with a few bytes changed, doubled or cut off.
fn mutations(sample: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let rounds = if std::env::var_os("CAIRN_SOAK").is_some() { 1_000_000 } else { 5000 };
    (0..rounds).map(|seed| {
        println!("seed {seed}");
        let (mut random, mut bytes) = (ChaCha8Rng::seed_from_u64(seed), sample.to_vec());
        for _ in 0..=seed % 3 {
            let at = random.next_u32() as usize % bytes.len();
            match random.next_u32() % 8 {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, bytes[at]),
                _ => bytes[at] = random.next_u32() as u8,
            }
        }
        bytes
    })
}
