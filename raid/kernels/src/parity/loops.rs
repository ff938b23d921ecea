//! The parity loops, written once for registers of any width.
//!
//! Each works on `N` registers at a time, from byte `at` for as long as a whole step fits, and
//! returns where it stopped.
//!
//! Safety, for all of them: the CPU has the features of `L`, and all slices have the same length.

use super::lanes::Lanes;

/// A step's worth of registers.
#[derive(Clone, Copy)]
struct Row<L, const N: usize>([L; N]);

impl<L: Lanes, const N: usize> Row<L, N> {
    const BYTES: usize = size_of::<Self>();

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: any bytes make a `Lanes`.
        unsafe { core::mem::zeroed() }
    }

    #[inline(always)]
    unsafe fn load(block: &[u8], at: usize) -> Self {
        debug_assert!(at + Self::BYTES <= block.len());
        // SAFETY: the caller keeps the step within the block, and any bytes make a `Lanes`.
        unsafe {
            let (mut row, first) = (Self::zero(), block.as_ptr().add(at).cast::<L>());
            for i in 0..N {
                row.0[i] = first.add(i).read_unaligned();
            }
            row
        }
    }

    #[inline(always)]
    unsafe fn store(self, block: &mut [u8], at: usize) {
        debug_assert!(at + Self::BYTES <= block.len());
        for i in 0..N {
            // SAFETY: the caller keeps the step within the block.
            unsafe { block.as_mut_ptr().add(at).cast::<L>().add(i).write_unaligned(self.0[i]) };
        }
    }

    #[inline(always)]
    unsafe fn xor(mut self, other: Self) -> Self {
        for i in 0..N {
            // SAFETY: the caller vouches for the CPU.
            self.0[i] = unsafe { self.0[i].xor(other.0[i]) };
        }
        self
    }

    #[inline(always)]
    unsafe fn double_xor(mut self, other: Self) -> Self {
        for i in 0..N {
            // SAFETY: the caller vouches for the CPU.
            self.0[i] = unsafe { self.0[i].double_xor(other.0[i]) };
        }
        self
    }

    #[inline(always)]
    unsafe fn mul(mut self, factor: L::Factor) -> Self {
        for i in 0..N {
            // SAFETY: the caller vouches for the CPU.
            self.0[i] = unsafe { self.0[i].mul(factor) };
        }
        self
    }

    /// Takes `blocks`, last first, into running values of P and Q.
    #[inline(always)]
    unsafe fn absorb((mut p, mut q): (Self, Self), blocks: &[&[u8]], at: usize) -> (Self, Self) {
        for block in blocks.iter().rev() {
            // SAFETY: the caller vouches for the CPU and keeps the step within the blocks.
            unsafe {
                let data = Self::load(block, at);
                (p, q) = (p.xor(data), q.double_xor(data));
            }
        }
        (p, q)
    }
}

#[inline(always)]
pub(super) unsafe fn xor<L: Lanes, const N: usize>(
    mut at: usize,
    dst: &mut [u8],
    sources: &[&[u8]],
) -> usize {
    let (first, rest) = (sources[0], &sources[1..]);
    while at + Row::<L, N>::BYTES <= dst.len() {
        // SAFETY: the step fits in `dst`, and so in every slice.
        unsafe {
            let mut sum = Row::<L, N>::load(first, at);
            for source in rest {
                sum = sum.xor(Row::load(source, at));
            }
            sum.store(dst, at);
        }
        at += Row::<L, N>::BYTES;
    }
    at
}

#[inline(always)]
pub(super) unsafe fn xor_into<L: Lanes, const N: usize>(mut at: usize, dst: &mut [u8], src: &[u8]) -> usize {
    while at + Row::<L, N>::BYTES <= dst.len() {
        // SAFETY: the step fits in `dst`, and so in `src`.
        unsafe { Row::<L, N>::load(dst, at).xor(Row::load(src, at)).store(dst, at) };
        at += Row::<L, N>::BYTES;
    }
    at
}

#[inline(always)]
pub(super) unsafe fn pq<L: Lanes, const N: usize>(
    mut at: usize,
    p: &mut [u8],
    q: &mut [u8],
    sources: &[&[u8]],
) -> usize {
    let (rest, last) = sources.split_at(sources.len() - 1);
    while at + Row::<L, N>::BYTES <= p.len() {
        // SAFETY: the step fits in `p`, and so in every slice.
        unsafe {
            let last = Row::<L, N>::load(last[0], at);
            let sums = Row::absorb((last, last), rest, at);
            sums.0.store(p, at);
            sums.1.store(q, at);
        }
        at += Row::<L, N>::BYTES;
    }
    at
}

#[inline(always)]
pub(super) unsafe fn mul_into<L: Lanes, const N: usize>(
    mut at: usize,
    dst: &mut [u8],
    src: &[u8],
    coefficient: u8,
) -> usize {
    // SAFETY: the caller vouches for the CPU.
    let factor = unsafe { L::factor(coefficient) };
    while at + Row::<L, N>::BYTES <= dst.len() {
        // SAFETY: the step fits in `dst`, and so in `src`.
        unsafe { Row::<L, N>::load(src, at).mul(factor).xor(Row::load(dst, at)).store(dst, at) };
        at += Row::<L, N>::BYTES;
    }
    at
}

/// What is left of a stripe that has lost two data blocks.
pub(crate) struct Remains<'a> {
    /// The data blocks before, between and after the lost ones.
    pub runs: [&'a [&'a [u8]]; 3],
    pub p: &'a [u8],
    pub q: &'a [u8],
    /// The first lost block is the sum of these times what P and Q are short of.
    pub coefficients: [u8; 2],
}

#[inline(always)]
pub(super) unsafe fn recover_two<L: Lanes, const N: usize>(
    mut at: usize,
    first: &mut [u8],
    second: &mut [u8],
    remains: &Remains<'_>,
) -> usize {
    let Remains { runs: [before, between, after], p, q, coefficients } = *remains;
    // SAFETY: the caller vouches for the CPU.
    let (of_p, of_q) = unsafe { (L::factor(coefficients[0]), L::factor(coefficients[1])) };
    while at + Row::<L, N>::BYTES <= first.len() {
        // SAFETY: the step fits in `first`, and so in every slice.
        unsafe {
            let zero = Row::<L, N>::zero();
            let sums = Row::absorb((Row::load(p, at), zero), after, at);
            let sums = Row::absorb((sums.0, sums.1.double_xor(zero)), between, at);
            let sums = Row::absorb((sums.0, sums.1.double_xor(zero)), before, at);
            let (p_short, q_short) = (sums.0, sums.1.xor(Row::load(q, at)));
            let lost = p_short.mul(of_p).xor(q_short.mul(of_q));
            lost.store(first, at);
            lost.xor(p_short).store(second, at);
        }
        at += Row::<L, N>::BYTES;
    }
    at
}
