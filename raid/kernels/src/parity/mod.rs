//! RAID parity. P is the XOR of the data blocks, and Q is the sum of 2^i times block i in [`gf`].
//!
//! Blocks may have any length and alignment. The functions panic if the lengths differ.

mod lanes;
mod loops;
#[cfg(test)]
mod tests;

use crate::cpu::{AVX2, AVX512, BASELINE, GFNI, SSSE3};
use crate::dispatch::{Kernel, Variant};
use crate::gf;
use lanes::{Avx2, Avx2Gfni, Avx512, Avx512Gfni, Sse2, Ssse3};
use loops::Remains;

/// Lists the variants of one of the `loops`, each with its register type and how many it uses at once.
macro_rules! variants {
    ($loop:ident $signature:tt: $($name:literal $lanes:ty, $count:literal, $features:literal, $needs:expr;)+) => {
        &[$(Variant { name: $name, needs: $needs, run: variants!(@ $loop $signature $lanes, $count, $features) }),+]
    };
    (@ $loop:ident ($($argument:ident: $type:ty),+) $lanes:ty, $count:literal, $features:literal) => {{
        #[target_feature(enable = $features)]
        unsafe fn run($($argument: $type),+) {
            // SAFETY: the loops ask of their caller what this function asks of its own.
            unsafe {
                let at = loops::$loop::<$lanes, $count>(0, $($argument),+);
                loops::$loop::<u8, 1>(at, $($argument),+);
            }
        }
        run
    }};
}

/// The variants of a loop that only adds.
macro_rules! adding {
    ($loop:ident $signature:tt) => {
        variants! { $loop $signature:
            "portable" u64, 8, "sse2", BASELINE;
            "sse2" Sse2, 8, "sse2", BASELINE;
            "avx2" Avx2, 8, "avx2", AVX2;
            "avx512" Avx512, 4, "avx512f,avx512bw", AVX512;
        }
    };
}

/// The variants of a loop that also multiplies.
macro_rules! multiplying {
    ($loop:ident $signature:tt) => {
        variants! { $loop $signature:
            "portable" u64, 2, "sse2", BASELINE;
            "sse2" Sse2, 4, "sse2", BASELINE;
            "ssse3" Ssse3, 4, "ssse3", SSSE3;
            "avx2" Avx2, 4, "avx2", AVX2;
            "avx2-gfni" Avx2Gfni, 4, "avx2,gfni", AVX2 | GFNI;
            "avx512" Avx512, 4, "avx512f,avx512bw", AVX512;
            "avx512-gfni" Avx512Gfni, 4, "avx512f,avx512bw,gfni", AVX512 | GFNI;
        }
    };
}

type Xor = unsafe fn(&mut [u8], &[&[u8]]);
type XorInto = unsafe fn(&mut [u8], &[u8]);
type Pq = unsafe fn(&mut [u8], &mut [u8], &[&[u8]]);
type MulInto = unsafe fn(&mut [u8], &[u8], u8);
type RecoverTwo = unsafe fn(&mut [u8], &mut [u8], &Remains<'_>);

pub(crate) static XOR: Kernel<Xor> =
    Kernel::new("xor", adding!(xor(dst: &mut [u8], sources: &[&[u8]])), |run, input, [dst, _], _| {
        // SAFETY: a trial gets a variant that the CPU can run, and blocks of one length.
        unsafe { run(dst, &input) };
        input.len() * dst.len()
    });

pub(crate) static XOR_INTO: Kernel<XorInto> =
    Kernel::new("xor-into", adding!(xor_into(dst: &mut [u8], src: &[u8])), |run, input, [dst, _], _| {
        // SAFETY: a trial gets a variant that the CPU can run, and blocks of one length.
        unsafe { run(dst, input[0]) };
        dst.len()
    });

pub(crate) static PQ: Kernel<Pq> = Kernel::new(
    "pq",
    multiplying!(pq(p: &mut [u8], q: &mut [u8], sources: &[&[u8]])),
    |run, input, [p, q], _| {
        // SAFETY: a trial gets a variant that the CPU can run, and blocks of one length.
        unsafe { run(p, q, &input) };
        input.len() * p.len()
    },
);

pub(crate) static MUL_INTO: Kernel<MulInto> = Kernel::new(
    "mul-into",
    multiplying!(mul_into(dst: &mut [u8], src: &[u8], coefficient: u8)),
    |run, input, [dst, _], _| {
        // SAFETY: a trial gets a variant that the CPU can run, and blocks of one length.
        unsafe { run(dst, input[0], 0xb7) };
        dst.len()
    },
);

pub(crate) static RECOVER_TWO: Kernel<RecoverTwo> = Kernel::new(
    "recover-two",
    multiplying!(recover_two(first: &mut [u8], second: &mut [u8], remains: &Remains<'_>)),
    |run, [a, b, p, q], [first, second], _| {
        // SAFETY: a trial gets a variant that the CPU can run, and blocks of one length.
        unsafe { run(first, second, &remains([1, 3], p, q, &[a, b])) };
        4 * first.len()
    },
);

#[inline]
fn assert_lengths(len: usize, blocks: &[&[u8]]) {
    assert!(blocks.iter().all(|block| block.len() == len), "blocks of a stripe differ in length");
}

/// Returns at once for most data that is not zero.
#[inline]
pub fn is_zero(bytes: &[u8]) -> bool {
    if bytes.first_chunk().is_some_and(|&word| u64::from_ne_bytes(word) != 0) {
        return false;
    }
    let (lines, rest) = bytes.as_chunks::<128>();
    let any_bits =
        |line: &[u8; 128]| line.as_chunks().0.iter().fold(0, |sum, &word| sum | u64::from_ne_bytes(word));
    lines.iter().all(|line| any_bits(line) == 0) && rest.iter().all(|&byte| byte == 0)
}

/// `dst ^= src`.
#[inline]
pub fn xor_into(dst: &mut [u8], src: &[u8]) {
    assert_lengths(dst.len(), &[src]);
    // SAFETY: the kernel gives a variant that the CPU can run, and the lengths are equal.
    unsafe { (XOR_INTO.get().run)(dst, src) }
}

/// Overwrites `dst` with the XOR of `sources`.
#[inline]
pub fn xor(dst: &mut [u8], sources: &[&[u8]]) {
    if sources.is_empty() {
        return dst.fill(0);
    }
    assert_lengths(dst.len(), sources);
    // SAFETY: the kernel gives a variant that the CPU can run, and the lengths are equal.
    unsafe { (XOR.get().run)(dst, sources) }
}

/// Overwrites `p` and `q` with the parities of `sources`.
#[inline]
pub fn pq(p: &mut [u8], q: &mut [u8], sources: &[&[u8]]) {
    assert_lengths(p.len(), &[q]);
    if sources.is_empty() {
        p.fill(0);
        return q.fill(0);
    }
    assert_lengths(p.len(), sources);
    // SAFETY: the kernel gives a variant that the CPU can run, and the lengths are equal.
    unsafe { (PQ.get().run)(p, q, sources) }
}

/// `dst ^= coefficient * src`.
#[inline]
pub fn mul_into(dst: &mut [u8], src: &[u8], coefficient: u8) {
    if coefficient == 1 {
        return xor_into(dst, src);
    }
    assert_lengths(dst.len(), &[src]);
    // SAFETY: the kernel gives a variant that the CPU can run, and the lengths are equal.
    unsafe { (MUL_INTO.get().run)(dst, src, coefficient) }
}

/// Rebuilds two data blocks in one pass. `lost` gives the position of each among the stripe's data
/// blocks, and where to put it. `survivors` are all the other data blocks, in order.
///
/// Panics if the positions are equal or outside the stripe, or if it has over 255 data blocks.
pub fn recover_two(mut lost: [(usize, &mut [u8]); 2], p: &[u8], q: &[u8], survivors: &[&[u8]]) {
    lost.sort_unstable_by_key(|&(position, _)| position);
    let [(x, first), (y, second)] = lost;
    assert_lengths(first.len(), &[second, p, q]);
    assert_lengths(first.len(), survivors);
    // SAFETY: the kernel gives a variant that the CPU can run, and the lengths are equal.
    unsafe { (RECOVER_TWO.get().run)(first, second, &remains([x, y], p, q, survivors)) }
}

/// Solves `X + Y = p` and `2^x X + 2^y Y = q` for X: it is `(2^y p + q) / (2^x + 2^y)`.
fn remains<'a>([x, y]: [usize; 2], p: &'a [u8], q: &'a [u8], survivors: &'a [&'a [u8]]) -> Remains<'a> {
    assert!(x < y && survivors.len() + 2 <= 255);
    let divisor = gf::inverse(gf::exp(x) ^ gf::exp(y));
    let runs = [&survivors[..x], &survivors[x..y - 1], &survivors[y - 1..]];
    Remains { runs, p, q, coefficients: [gf::mul(gf::exp(y), divisor), divisor] }
}
