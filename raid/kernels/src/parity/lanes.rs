//! Registers of each width, seen as rows of GF(2^8) elements.

use core::arch::x86_64::*;
use core::mem::transmute;

use crate::gf;

/// Safety: every method needs the CPU features of the implementing type. Any bytes make a value.
pub(super) trait Lanes: Copy {
    /// A constant, prepared for [`mul`](Self::mul).
    type Factor: Copy;

    unsafe fn xor(self, other: Self) -> Self;
    /// `2 * self + other`: one step of Horner's rule.
    unsafe fn double_xor(self, other: Self) -> Self;
    unsafe fn factor(constant: u8) -> Self::Factor;
    unsafe fn mul(self, factor: Self::Factor) -> Self;
}

/// For each constant, its products with the 16 low nibbles and with the 16 high ones.
static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (constant, nibble) = (i / 16, i % 16);
        table[constant][0][nibble] = gf::mul(constant as u8, nibble as u8);
        table[constant][1][nibble] = gf::mul(constant as u8, (nibble as u8) << 4);
        i += 1;
    }
    table
};

/// Multiplying by a constant as GF2P8AFFINEQB takes it: byte 7 - i selects the inputs of bit i.
const fn matrix(constant: u8) -> i64 {
    let (mut rows, mut i) = (0, 0);
    while i < 64 {
        let (output, input) = (i / 8, i % 8);
        rows |= ((gf::mul(constant, 1 << input) >> output & 1) as i64) << (8 * (7 - output) + input);
        i += 1;
    }
    rows
}

static MATRICES: [i64; 256] = {
    let mut table = [0; 256];
    let mut constant = 0;
    while constant < 256 {
        table[constant] = matrix(constant as u8);
        constant += 1;
    }
    table
};

/// For the bytes left over at the end.
impl Lanes for u8 {
    type Factor = u8;

    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }

    unsafe fn double_xor(self, other: Self) -> Self {
        gf::double(self) ^ other
    }

    unsafe fn factor(constant: u8) -> u8 {
        constant
    }

    unsafe fn mul(self, factor: u8) -> Self {
        gf::mul(self, factor)
    }
}

const LOW_BITS: u64 = u64::from_ne_bytes([1; 8]);

/// Hides a value from the optimiser, which would otherwise turn the portable loops into SSE2 and
/// leave no variant that is fast where vector loads are emulated.
#[inline(always)]
fn scalar(mut word: u64) -> u64 {
    // SAFETY: there is no instruction.
    unsafe { core::arch::asm!("/* {0} */", inout(reg) word, options(pure, nomem, nostack, preserves_flags)) };
    word
}

impl Lanes for u64 {
    /// The constant times each power of two.
    type Factor = [u64; 8];

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        scalar(self ^ other)
    }

    #[inline(always)]
    unsafe fn double_xor(self, other: Self) -> Self {
        let top = self & (LOW_BITS << 7);
        scalar(((self ^ top) << 1) ^ ((top >> 7) * u64::from(gf::REDUCTION)) ^ other)
    }

    #[inline(always)]
    unsafe fn factor(constant: u8) -> [u64; 8] {
        core::array::from_fn(|bit| gf::mul(constant, 1 << bit).into())
    }

    #[inline(always)]
    unsafe fn mul(self, factor: [u64; 8]) -> Self {
        (0..8).fold(0, |sum, bit| scalar(sum ^ ((self >> bit & LOW_BITS) * factor[bit])))
    }
}

/// Defines a vector type. Each operation is written as `|arguments| expression`.
macro_rules! vector {
    (
        $name:ident($register:ty), $factor:ty, $xor:ident,
        double: |$d:ident| $double:expr,
        factor: |$c:ident| $prepare:expr,
        mul: |$v:ident, $f:pat_param| $mul:expr,
    ) => {
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        pub(super) struct $name($register);

        impl Lanes for $name {
            type Factor = $factor;

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the CPU.
                Self(unsafe { $xor(self.0, other.0) })
            }

            #[inline(always)]
            unsafe fn double_xor(self, other: Self) -> Self {
                let $d = self.0;
                // SAFETY: the caller vouches for the CPU.
                Self(unsafe { $xor($double, other.0) })
            }

            #[inline(always)]
            unsafe fn factor($c: u8) -> $factor {
                // SAFETY: the caller vouches for the CPU.
                #[allow(unused_unsafe)]
                unsafe {
                    $prepare
                }
            }

            #[inline(always)]
            unsafe fn mul(self, $f: $factor) -> Self {
                let $v = self.0;
                // SAFETY: the caller vouches for the CPU.
                Self(unsafe { $mul })
            }
        }
    };
}

#[inline(always)]
fn nibble_products(constant: u8) -> [__m128i; 2] {
    // SAFETY: the sizes are equal, and any bytes make a vector.
    unsafe { transmute(NIBBLE_PRODUCTS[usize::from(constant)]) }
}

#[inline]
#[target_feature(enable = "sse2")]
fn double_128(v: __m128i) -> __m128i {
    let overflow = _mm_cmpgt_epi8(_mm_setzero_si128(), v);
    _mm_xor_si128(_mm_add_epi8(v, v), _mm_and_si128(overflow, _mm_set1_epi8(gf::REDUCTION as i8)))
}

vector! {
    Sse2(__m128i), __m128i, _mm_xor_si128,
    double: |v| double_128(v),
    factor: |constant| _mm_set1_epi8(constant as i8),
    mul: |v, constant| {
        let (mut sum, mut bits) = (_mm_setzero_si128(), constant);
        for _ in 0..8 {
            let top_bit = _mm_cmpgt_epi8(_mm_setzero_si128(), bits);
            sum = _mm_xor_si128(double_128(sum), _mm_and_si128(v, top_bit));
            bits = _mm_add_epi8(bits, bits);
        }
        sum
    },
}

vector! {
    Ssse3(__m128i), [__m128i; 2], _mm_xor_si128,
    double: |v| double_128(v),
    factor: |constant| nibble_products(constant),
    mul: |v, [low, high]| _mm_xor_si128(
        _mm_shuffle_epi8(low, _mm_and_si128(v, _mm_set1_epi8(0x0f))),
        _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64::<4>(v), _mm_set1_epi8(0x0f))),
    ),
}

vector! {
    Avx2(__m256i), [__m256i; 2], _mm256_xor_si256,
    double: |v| _mm256_xor_si256(
        _mm256_add_epi8(v, v),
        _mm256_and_si256(_mm256_cmpgt_epi8(_mm256_setzero_si256(), v), _mm256_set1_epi8(gf::REDUCTION as i8)),
    ),
    factor: |constant| {
        let [low, high] = nibble_products(constant);
        [_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high)]
    },
    mul: |v, [low, high]| _mm256_xor_si256(
        _mm256_shuffle_epi8(low, _mm256_and_si256(v, _mm256_set1_epi8(0x0f))),
        _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(v), _mm256_set1_epi8(0x0f))),
    ),
}

vector! {
    Avx512(__m512i), [__m512i; 2], _mm512_xor_si512,
    double: |v| _mm512_xor_si512(
        _mm512_add_epi8(v, v),
        _mm512_maskz_mov_epi8(_mm512_movepi8_mask(v), _mm512_set1_epi8(gf::REDUCTION as i8)),
    ),
    factor: |constant| {
        let [low, high] = nibble_products(constant);
        [_mm512_broadcast_i32x4(low), _mm512_broadcast_i32x4(high)]
    },
    mul: |v, [low, high]| _mm512_xor_si512(
        _mm512_shuffle_epi8(low, _mm512_and_si512(v, _mm512_set1_epi8(0x0f))),
        _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi64::<4>(v), _mm512_set1_epi8(0x0f))),
    ),
}

vector! {
    Avx2Gfni(__m256i), __m256i, _mm256_xor_si256,
    double: |v| _mm256_gf2p8affine_epi64_epi8::<0>(v, _mm256_set1_epi64x(const { matrix(2) })),
    factor: |constant| _mm256_set1_epi64x(MATRICES[usize::from(constant)]),
    mul: |v, matrix| _mm256_gf2p8affine_epi64_epi8::<0>(v, matrix),
}

vector! {
    Avx512Gfni(__m512i), __m512i, _mm512_xor_si512,
    double: |v| _mm512_gf2p8affine_epi64_epi8::<0>(v, _mm512_set1_epi64(const { matrix(2) })),
    factor: |constant| _mm512_set1_epi64(MATRICES[usize::from(constant)]),
    mul: |v, matrix| _mm512_gf2p8affine_epi64_epi8::<0>(v, matrix),
}
