//! XTS by AES-NI and VAES, with eight registers of blocks in flight to hide each round's latency.

use alloc::boxed::Box;
use core::arch::x86_64::*;

use zeroize::{Zeroize, Zeroizing};

use super::portable::REDUCTION;
use super::{Direction, Job, Xts};

const REGISTERS: usize = 8;
const MAX_ROUND_KEYS: usize = 15;

type RoundKeys = [__m128i; MAX_ROUND_KEYS];

pub(super) struct Schedule {
    rounds: usize,
    encrypt: RoundKeys,
    decrypt: RoundKeys,
    tweak: RoundKeys,
}

impl Schedule {
    /// `key` is 32, 48 or 64 bytes.
    #[target_feature(enable = "aes")]
    pub fn new(key: &[u8]) -> Box<Self> {
        let (data, tweak) = key.split_at(key.len() / 2);
        let (rounds, blank) = (data.len() / 4 + 6, [_mm_setzero_si128(); MAX_ROUND_KEYS]);
        let mut schedule = Box::new(Self { rounds, encrypt: blank, decrypt: blank, tweak: blank });
        expand(data, &mut schedule.encrypt[..=rounds]);
        expand(tweak, &mut schedule.tweak[..=rounds]);
        // The equivalent inverse cipher (FIPS 197, section 5.3.5).
        for round in 0..=rounds {
            let key = schedule.encrypt[rounds - round];
            schedule.decrypt[round] = if round % rounds == 0 { key } else { _mm_aesimc_si128(key) };
        }
        schedule
    }
}

impl Drop for Schedule {
    fn drop(&mut self) {
        [&mut self.encrypt, &mut self.decrypt, &mut self.tweak].into_iter().for_each(Zeroize::zeroize);
    }
}

/// FIPS 197, section 5.2.
#[target_feature(enable = "aes")]
fn expand(key: &[u8], round_keys: &mut [__m128i]) {
    let substitute = |word: i32| _mm_cvtsi128_si32(_mm_aeskeygenassist_si128::<0>(_mm_set1_epi32(word)));
    let mut words = Zeroizing::new([0; 4 * MAX_ROUND_KEYS]);
    words.iter_mut().zip(key.as_chunks().0).for_each(|(word, &bytes)| *word = i32::from_le_bytes(bytes));
    let (key_words, mut constant) = (key.len() / 4, 1u8);
    for i in key_words..4 * round_keys.len() {
        let mut word = words[i - 1];
        if i % key_words == 0 {
            word = substitute(word).rotate_right(8) ^ i32::from(constant);
            constant = (constant << 1) ^ ((constant >> 7) * 0x1b);
        } else if key_words == 8 && i % key_words == 4 {
            word = substitute(word);
        }
        words[i] = words[i - key_words] ^ word;
    }
    for (key, &[a, b, c, d]) in round_keys.iter_mut().zip(words.as_chunks().0) {
        *key = _mm_setr_epi32(a, b, c, d);
    }
}

/// A register of one, two or four AES blocks.
///
/// Safety: every method needs the CPU features of the implementing type.
trait Blocks: Copy {
    unsafe fn repeat(block: __m128i) -> Self;
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn round<const ENCRYPT: bool>(self, key: Self) -> Self;
    unsafe fn last_round<const ENCRYPT: bool>(self, key: Self) -> Self;
    /// The tweaks of the next blocks, starting with `tweak`, which is moved past them.
    unsafe fn tweaks(tweak: &mut __m128i) -> [Self; REGISTERS];
}

macro_rules! blocks {
    ($type:ty, $repeat:path, $xor:ident, [$enc:ident, $dec:ident], [$enc_last:ident, $dec_last:ident], $tweaks:ident) => {
        impl Blocks for $type {
            #[inline(always)]
            unsafe fn repeat(block: __m128i) -> Self {
                // SAFETY: the caller vouches for the CPU.
                #[allow(unused_unsafe)]
                unsafe {
                    $repeat(block)
                }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the CPU.
                unsafe { $xor(self, other) }
            }

            #[inline(always)]
            unsafe fn round<const ENCRYPT: bool>(self, key: Self) -> Self {
                // SAFETY: the caller vouches for the CPU.
                unsafe { if ENCRYPT { $enc(self, key) } else { $dec(self, key) } }
            }

            #[inline(always)]
            unsafe fn last_round<const ENCRYPT: bool>(self, key: Self) -> Self {
                // SAFETY: the caller vouches for the CPU.
                unsafe { if ENCRYPT { $enc_last(self, key) } else { $dec_last(self, key) } }
            }

            #[inline(always)]
            unsafe fn tweaks(tweak: &mut __m128i) -> [Self; REGISTERS] {
                // SAFETY: the caller vouches for the CPU.
                unsafe { $tweaks(tweak) }
            }
        }
    };
}

blocks! {
    __m128i, core::convert::identity, _mm_xor_si128,
    [_mm_aesenc_si128, _mm_aesdec_si128], [_mm_aesenclast_si128, _mm_aesdeclast_si128], tweaks_128
}
blocks! {
    __m256i, _mm256_broadcastsi128_si256, _mm256_xor_si256,
    [_mm256_aesenc_epi128, _mm256_aesdec_epi128], [_mm256_aesenclast_epi128, _mm256_aesdeclast_epi128], tweaks_256
}
blocks! {
    __m512i, _mm512_broadcast_i32x4, _mm512_xor_si512,
    [_mm512_aesenc_epi128, _mm512_aesdec_epi128], [_mm512_aesenclast_epi128, _mm512_aesdeclast_epi128], tweaks_512
}

#[inline]
#[target_feature(enable = "sse2")]
fn tweaks_128(tweak: &mut __m128i) -> [__m128i; REGISTERS] {
    // Each half's top bit, moved to where it carries: it is shifted along beside the tweak.
    let mut carries = _mm_shuffle_epi32::<0b00_01_00_11>(*tweak);
    let mut tweaks = [*tweak; REGISTERS];
    for slot in &mut tweaks {
        *slot = *tweak;
        let carried = _mm_and_si128(_mm_srai_epi32::<31>(carries), _mm_set_epi64x(1, REDUCTION.into()));
        *tweak = _mm_xor_si128(_mm_add_epi64(*tweak, *tweak), carried);
        carries = _mm_add_epi32(carries, carries);
    }
    tweaks
}

/// Multiplies each block by x to the power of its count, which is below 64 and given in both halves.
#[inline]
#[target_feature(enable = "avx2,vpclmulqdq")]
fn shift_256(blocks: __m256i, counts: __m256i) -> __m256i {
    let spilled = _mm256_srlv_epi64(blocks, _mm256_sub_epi64(_mm256_set1_epi64x(64), counts));
    let reduced = _mm256_clmulepi64_epi128::<0x01>(spilled, _mm256_set1_epi64x(REDUCTION.into()));
    _mm256_xor_si256(
        _mm256_or_si256(_mm256_sllv_epi64(blocks, counts), _mm256_bslli_epi128::<8>(spilled)),
        reduced,
    )
}

#[inline]
#[target_feature(enable = "avx2,vpclmulqdq")]
fn tweaks_256(tweak: &mut __m128i) -> [__m256i; REGISTERS] {
    let first = _mm256_broadcastsi128_si256(*tweak);
    let mut tweaks = [first; REGISTERS];
    for (slot, n) in tweaks.iter_mut().zip((0..).step_by(2)) {
        *slot = shift_256(first, _mm256_setr_epi64x(n, n, n + 1, n + 1));
    }
    *tweak = _mm256_castsi256_si128(shift_256(first, _mm256_set1_epi64x(2 * REGISTERS as i64)));
    tweaks
}

/// As [`shift_256`].
#[inline]
#[target_feature(enable = "avx512f,avx512bw,vpclmulqdq")]
fn shift_512(blocks: __m512i, counts: __m512i) -> __m512i {
    let spilled = _mm512_srlv_epi64(blocks, _mm512_sub_epi64(_mm512_set1_epi64(64), counts));
    let reduced = _mm512_clmulepi64_epi128::<0x01>(spilled, _mm512_set1_epi64(REDUCTION.into()));
    _mm512_xor_si512(
        _mm512_or_si512(_mm512_sllv_epi64(blocks, counts), _mm512_bslli_epi128::<8>(spilled)),
        reduced,
    )
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw,vpclmulqdq")]
fn tweaks_512(tweak: &mut __m128i) -> [__m512i; REGISTERS] {
    let first = _mm512_broadcast_i32x4(*tweak);
    let mut tweaks = [first; REGISTERS];
    for (slot, n) in tweaks.iter_mut().zip((0..).step_by(4)) {
        *slot = shift_512(first, _mm512_setr_epi64(n, n, n + 1, n + 1, n + 2, n + 2, n + 3, n + 3));
    }
    *tweak = _mm512_castsi512_si128(shift_512(first, _mm512_set1_epi64(4 * REGISTERS as i64)));
    tweaks
}

#[inline]
#[target_feature(enable = "aes")]
fn first_tweak<const ROUNDS: usize>(keys: &RoundKeys, sector: u64) -> __m128i {
    let mut block = _mm_xor_si128(_mm_cvtsi64_si128(sector as i64), keys[0]);
    for &key in &keys[1..ROUNDS] {
        block = _mm_aesenc_si128(block, key);
    }
    _mm_aesenclast_si128(block, keys[ROUNDS])
}

/// Safety: the CPU has the features of `B`.
#[inline(always)]
unsafe fn transform<B: Blocks, const ENCRYPT: bool, const ROUNDS: usize>(schedule: &Schedule, job: Job<'_>) {
    let keys = if ENCRYPT { &schedule.encrypt } else { &schedule.decrypt };
    let (len, units, output) = (job.output.len(), job.units, job.output.as_mut_ptr());
    let input = job.input.map_or(output.cast_const(), <[u8]>::as_ptr);
    // SAFETY: by the job's invariant both buffers are `len` bytes of whole sectors, and a step
    // divides a sector. Each step is read before it is written, so the buffers may be the same.
    unsafe {
        let mut next_unit = first_tweak::<ROUNDS>(&schedule.tweak, units.tweak_at(0));
        let (mut at, mut unit_end, mut tweak) = (0, 0, next_unit);
        while at < len {
            if at == unit_end {
                // A unit ahead, so that this chain of rounds overlaps the others.
                (tweak, unit_end) = (next_unit, at + units.unit_bytes);
                next_unit = first_tweak::<ROUNDS>(&schedule.tweak, units.tweak_at(unit_end));
            }
            let tweaks = B::tweaks(&mut tweak);
            let mut blocks = tweaks;
            for (i, block) in blocks.iter_mut().enumerate() {
                *block = block.xor(B::repeat(keys[0])).xor(input.add(at).cast::<B>().add(i).read_unaligned());
            }
            for &key in &keys[1..ROUNDS] {
                for block in &mut blocks {
                    *block = block.round::<ENCRYPT>(B::repeat(key));
                }
            }
            for (i, block) in blocks.iter().enumerate() {
                let done = block.last_round::<ENCRYPT>(tweaks[i].xor(B::repeat(keys[ROUNDS])));
                output.add(at).cast::<B>().add(i).write_unaligned(done);
            }
            at += size_of_val(&blocks);
        }
    }
}

macro_rules! variant {
    ($name:ident, $blocks:ty, $features:literal) => {
        #[target_feature(enable = $features)]
        pub(super) fn $name(xts: &Xts, job: Job<'_>) {
            let schedule = xts.schedule.as_ref().expect("a CPU with AES-NI gets a schedule");
            // SAFETY: this function has the features that its registers need.
            unsafe {
                match (job.direction, schedule.rounds) {
                    (Direction::Encrypt, 10) => transform::<$blocks, true, 10>(schedule, job),
                    (Direction::Decrypt, 10) => transform::<$blocks, false, 10>(schedule, job),
                    (Direction::Encrypt, 12) => transform::<$blocks, true, 12>(schedule, job),
                    (Direction::Decrypt, 12) => transform::<$blocks, false, 12>(schedule, job),
                    (Direction::Encrypt, _) => transform::<$blocks, true, 14>(schedule, job),
                    (Direction::Decrypt, _) => transform::<$blocks, false, 14>(schedule, job),
                }
            }
        }
    };
}

variant!(aes_ni, __m128i, "aes");
variant!(vaes_256, __m256i, "aes,avx2,vaes,vpclmulqdq");
variant!(vaes_512, __m512i, "aes,avx512f,avx512bw,vaes,vpclmulqdq");
