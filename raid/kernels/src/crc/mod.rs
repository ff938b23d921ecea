//! CRC32C (Castagnoli), as in iSCSI (RFC 7143, section 13.1).
//!
//! Polynomials are reflected: the lowest bit holds the highest power. The variants work on the bare
//! state, without the inversions at the start and the end.

mod hardware;
mod sparse;
mod table;

use crate::cpu::{AVX512, BASELINE, PCLMUL, SSE42, VPCLMUL};
use crate::dispatch::{Kernel, Variant};

const POLYNOMIAL: u32 = 0x82f6_3b78;

/// `value` times x^`n`, modulo the polynomial.
const fn times_x(mut value: u32, mut n: usize) -> u32 {
    while n > 0 {
        value = (value >> 1) ^ ((value & 1) * POLYNOMIAL);
        n -= 1;
    }
    value
}

const fn x_to_the(n: usize) -> u32 {
    times_x(1 << 31, n)
}

pub(crate) static CRC32C: Kernel<unsafe fn(u32, &[u8]) -> u32> = Kernel::new(
    "crc32c",
    &[
        Variant { name: "table", needs: BASELINE, run: table::update },
        Variant { name: "sparse", needs: BASELINE, run: sparse::update },
        Variant { name: "sse4.2", needs: SSE42, run: hardware::serial },
        Variant { name: "sse4.2-pclmul", needs: SSE42 | PCLMUL, run: hardware::interleaved },
        Variant { name: "avx512-vpclmul", needs: SSE42 | PCLMUL | AVX512 | VPCLMUL, run: hardware::folded },
    ],
    |run, [block, ..], [answer, _], _| {
        // SAFETY: a trial gets a variant that the CPU can run.
        answer[..4].copy_from_slice(&unsafe { run(!0, block) }.to_le_bytes());
        block.len()
    },
);

#[inline]
pub fn crc32c(bytes: &[u8]) -> u32 {
    crc32c_append(0, bytes)
}

/// The CRC of a message whose start has the CRC `crc`, and which goes on with `bytes`.
#[inline]
pub fn crc32c_append(crc: u32, bytes: &[u8]) -> u32 {
    // A fuzzer's changes must get past the checksums to reach the parsers.
    if cfg!(fuzzing) {
        return 0;
    }
    // SAFETY: the kernel gives a variant that the CPU can run.
    !unsafe { (CRC32C.get().run)(!crc, bytes) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noise;

    #[test]
    fn the_check_value_and_the_iscsi_examples_match() {
        assert_eq!(crc32c(b"123456789"), 0xe306_9283);
        assert_eq!(crc32c(&[0; 32]), 0x8a91_36aa);
        assert_eq!(crc32c(&[0xff; 32]), 0x62a8_ab43);
        assert_eq!(crc32c_append(crc32c(b"1234"), b"56789"), 0xe306_9283);
    }

    #[test]
    fn every_variant_equals_the_crate_at_any_length_and_alignment() {
        let bytes = noise(1, 14_000);
        for (_, variant) in CRC32C.supported() {
            for len in (0..1100).chain([4095, 4096, 4097, 8192, 13_001]) {
                let (message, start) = (&bytes[len % 67..][..len], (len as u32).wrapping_mul(0x9e37_79b9));
                // SAFETY: the CPU has the variant's features.
                let crc = !unsafe { (variant.run)(!start, message) };
                assert_eq!(crc, ::crc32c::crc32c_append(start, message), "{} on {len} bytes", variant.name);
            }
        }
    }
}
