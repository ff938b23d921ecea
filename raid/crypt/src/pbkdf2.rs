//! PBKDF2 (RFC 8018, section 5.2) that lets other work run meanwhile.

use cairn_engine::Runtime;
use hmac::{EagerHash, Hmac, KeyInit, Mac};

/// About a millisecond's worth under emulation.
const ITERATIONS_PER_TURN: u32 = 128;

/// Fills `key`, using HMAC with the hash `D`. The caller bounds `iterations`.
pub async fn pbkdf2<D: EagerHash>(
    runtime: &Runtime,
    password: &[u8],
    salt: &[u8],
    iterations: u32,
    key: &mut [u8],
) {
    let keyed = Hmac::<D>::new_from_slice(password).expect("HMAC takes a key of any length");
    let digest_bytes = keyed.clone().finalize().as_bytes().len();
    for (block, number) in key.chunks_mut(digest_bytes).zip(1u32..) {
        let mut link = keyed.clone().chain_update(salt).chain_update(number.to_be_bytes()).finalize();
        block.copy_from_slice(&link.as_bytes()[..block.len()]);
        for iteration in 1..iterations {
            link = keyed.clone().chain_update(link.as_bytes()).finalize();
            block.iter_mut().zip(link.as_bytes()).for_each(|(sum, byte)| *sum ^= byte);
            if iteration % ITERATIONS_PER_TURN == 0 {
                runtime.yield_now().await;
            }
        }
    }
}
