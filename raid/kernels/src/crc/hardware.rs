//! CRC32C by the CRC32 instruction and by carry-less multiplication.

use core::arch::x86_64::*;

use super::x_to_the;

#[target_feature(enable = "sse4.2")]
pub(super) fn serial(state: u32, bytes: &[u8]) -> u32 {
    let (words, rest) = bytes.as_chunks();
    let state =
        words.iter().fold(state.into(), |state, &word| _mm_crc32_u64(state, u64::from_le_bytes(word)));
    rest.iter().fold(state as u32, |state, &byte| _mm_crc32_u8(state, byte))
}

/// The factors that move the two halves of 16 bytes `bytes` further on. A carry-less product of
/// reflected values gains one factor of x, and a 32-bit factor in a 64-bit lane gains 32 more.
const fn fold_factors(bytes: usize) -> [i64; 2] {
    [x_to_the(8 * bytes + 64 - 33) as i64, x_to_the(8 * bytes - 33) as i64]
}

#[inline]
#[target_feature(enable = "sse2")]
fn factors<const BYTES: usize>() -> __m128i {
    let [low, high] = const { fold_factors(BYTES) };
    _mm_set_epi64x(high, low)
}

#[inline]
#[target_feature(enable = "pclmulqdq")]
fn fold(sum: __m128i, factors: __m128i, next: __m128i) -> __m128i {
    let (low, high) =
        (_mm_clmulepi64_si128::<0x00>(sum, factors), _mm_clmulepi64_si128::<0x11>(sum, factors));
    _mm_xor_si128(_mm_xor_si128(low, next), high)
}

/// The CRC of the 16 bytes in `sum`.
#[inline]
#[target_feature(enable = "sse4.2")]
fn reduce(sum: __m128i) -> u32 {
    _mm_crc32_u64(_mm_crc32_u64(0, _mm_cvtsi128_si64(sum) as u64), _mm_extract_epi64::<1>(sum) as u64) as u32
}

/// The state after `BYTES` more zeros.
#[inline]
#[target_feature(enable = "sse4.2,pclmulqdq")]
fn advance<const BYTES: usize>(state: u64) -> u64 {
    let factor = _mm_cvtsi64_si128(const { fold_factors(BYTES)[1] });
    let product = _mm_clmulepi64_si128::<0>(_mm_cvtsi64_si128(state as i64), factor);
    _mm_crc32_u64(0, _mm_cvtsi128_si64(product) as u64)
}

/// Runs the instruction on four quarters of each chunk at once, which hides its latency.
#[inline]
#[target_feature(enable = "sse4.2,pclmulqdq")]
fn in_quarters<const QUARTER: usize>(mut state: u32, bytes: &[u8]) -> (u32, &[u8]) {
    let chunks = bytes.as_chunks::<QUARTER>().0.as_chunks::<4>().0;
    for quarters in chunks {
        let mut states = [state.into(), 0, 0, 0];
        for word in 0..QUARTER / 8 {
            for i in 0..4 {
                states[i] = _mm_crc32_u64(states[i], u64::from_le_bytes(quarters[i].as_chunks().0[word]));
            }
        }
        state = states[1..].iter().fold(states[0], |sum, next| advance::<QUARTER>(sum) ^ next) as u32;
    }
    (state, &bytes[size_of_val(chunks)..])
}

#[target_feature(enable = "sse4.2,pclmulqdq")]
pub(super) fn interleaved(state: u32, bytes: &[u8]) -> u32 {
    let (state, rest) = in_quarters::<1024>(state, bytes);
    let (state, rest) = in_quarters::<128>(state, rest);
    serial(state, rest)
}

#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn fold_wide(sum: __m512i, factors: __m128i, next: __m512i) -> __m512i {
    const XOR_OF_THREE: i32 = 0x96;
    let factors = _mm512_broadcast_i32x4(factors);
    let low = _mm512_clmulepi64_epi128::<0x00>(sum, factors);
    _mm512_ternarylogic_epi64::<XOR_OF_THREE>(low, _mm512_clmulepi64_epi128::<0x11>(sum, factors), next)
}

/// Folds 256 bytes at a time into four 512-bit sums.
#[target_feature(enable = "sse4.2,pclmulqdq,avx512f,avx512vl,vpclmulqdq")]
pub(super) fn folded(state: u32, bytes: &[u8]) -> u32 {
    let (steps, rest) = bytes.as_chunks::<256>();
    let Some((first, steps)) = steps.split_first() else { return serial(state, bytes) };
    // SAFETY: the sizes are equal, and any bytes make a vector.
    let load = |step: &[u8; 256]| unsafe { step.as_ptr().cast::<[__m512i; 4]>().read_unaligned() };
    let mut sums = load(first);
    sums[0] = _mm512_xor_si512(sums[0], _mm512_zextsi128_si512(_mm_cvtsi32_si128(state as i32)));
    for step in steps {
        let next = load(step);
        for i in 0..4 {
            sums[i] = fold_wide(sums[i], factors::<256>(), next[i]);
        }
    }
    let halves =
        [fold_wide(sums[0], factors::<128>(), sums[2]), fold_wide(sums[1], factors::<128>(), sums[3])];
    let sum = fold_wide(halves[0], factors::<64>(), halves[1]);
    let even =
        fold(_mm512_extracti32x4_epi32::<0>(sum), factors::<32>(), _mm512_extracti32x4_epi32::<2>(sum));
    let odd = fold(_mm512_extracti32x4_epi32::<1>(sum), factors::<32>(), _mm512_extracti32x4_epi32::<3>(sum));
    serial(reduce(fold(even, factors::<16>(), odd)), rest)
}
