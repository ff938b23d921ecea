//! The TCP and UDP checksum (RFC 1071), eight bytes at a time, for NICs that cannot do it.

/// The one's complement sum of `bytes` as big-endian words.
fn sum(bytes: &[u8]) -> u16 {
    // The sum does not depend on byte order, so words are added as they lie and swapped at the end.
    let (words, tail) = bytes.as_chunks::<8>();
    let mut last = [0; 8];
    last[..tail.len()].copy_from_slice(tail);
    let wide: u128 = words.iter().map(|word| u128::from(u64::from_le_bytes(*word))).sum();
    fold(wide + u128::from(u64::from_le_bytes(last))).swap_bytes()
}

fn fold(mut wide: u128) -> u16 {
    for bits in [64, 32, 16] {
        while wide >> bits != 0 {
            wide = (wide >> bits) + (wide & ((1 << bits) - 1));
        }
    }
    wide as u16
}

/// The checksum of `segment` and its pseudo-header. Zero if the segment holds a correct one.
pub fn transport(addresses: &[u8], protocol: u8, segment: &[u8]) -> u16 {
    !fold(
        u128::from(sum(addresses)) + u128::from(protocol) + segment.len() as u128 + u128::from(sum(segment)),
    )
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    #[test]
    fn the_sum_agrees_with_smoltcp_at_every_length() {
        let mixed: Vec<u8> = (0..2000u32).map(|i| (i.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
        for bytes in [&mixed[..], &[0xff; 2000]] {
            for len in 0..bytes.len() {
                assert_eq!(super::sum(&bytes[..len]), smoltcp::wire::checksum::data(&bytes[..len]), "{len}");
            }
        }
    }
}
