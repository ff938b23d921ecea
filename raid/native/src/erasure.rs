//! The arithmetic of one position in a row: making parity, and getting lost blocks back from it.

use alloc::vec::Vec;
use core::cell::Ref;

use cairn_block::{BLOCK, Buf};
use cairn_kernels::{gf, is_zero, mul_into, pq, xor, xor_into};

static ZEROS: [u8; BLOCK] = [0; BLOCK];
/// The CRC32C of a block of zeros. For blocks of one length, crc(a ^ b) = crc(a) ^ crc(b) ^ this.
pub(crate) const ZERO_CHECKSUM: u32 = 0x98f9_4189;

/// What is known of one block of one column.
#[derive(Clone, Debug, Default)]
pub(crate) enum Cell {
    #[default]
    Unknown,
    Zero,
    /// The checksum means nothing on a volume that keeps none.
    Data {
        buf: Buf,
        checksum: u32,
    },
    Lost,
}

impl Cell {
    pub fn is_known(&self) -> bool {
        matches!(self, Self::Zero | Self::Data { .. })
    }

    pub fn buf(&self) -> Option<&Buf> {
        match self {
            Self::Data { buf, .. } => Some(buf),
            _ => None,
        }
    }

    pub fn checksum(&self) -> u32 {
        match self {
            Self::Data { checksum, .. } => *checksum,
            _ => ZERO_CHECKSUM,
        }
    }

    /// Takes up a block that was computed. Zeros need not be stored.
    pub fn computed(buf: Buf, checksum: impl FnOnce(&[u8]) -> u32) -> Self {
        let checksum = Some(buf.read()).filter(|bytes| !is_zero(bytes)).map(|bytes| checksum(&bytes));
        checksum.map_or(Self::Zero, |checksum| Self::Data { buf, checksum })
    }

    pub fn same_bytes(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.buf().map(Buf::read), other.buf().map(Buf::read));
        bytes(&ours) == bytes(&theirs)
    }
}

fn bytes<'a>(guard: &'a Option<Ref<'_, [u8]>>) -> &'a [u8] {
    guard.as_deref().unwrap_or(&ZEROS)
}

/// The checksum of the XOR of these cells, without touching their bytes.
pub(crate) fn checksum_of_xor<'a>(cells: impl Iterator<Item = &'a Cell>) -> u32 {
    cells.fold(ZERO_CHECKSUM, |sum, cell| sum ^ cell.checksum() ^ ZERO_CHECKSUM)
}

/// Q's coefficient for a data role.
fn coefficient(role: usize) -> u8 {
    gf::exp(role as _)
}

/// P, and Q if `out` has two blocks. A cell that is not known counts as zeros.
pub(crate) fn encode<'a>(data: impl Iterator<Item = &'a Cell>, out: &[Buf]) {
    let guards: Vec<_> = data.map(|cell| cell.buf().map(Buf::read)).collect();
    let sources: Vec<&[u8]> =
        guards.iter().filter(|guard| out.len() == 2 || guard.is_some()).map(bytes).collect();
    match out {
        [p, q] => pq(&mut p.write(), &mut q.write(), &sources),
        [p] if sources.is_empty() => p.write().fill(0),
        [p] => xor(&mut p.write(), &sources),
        _ => {}
    }
}

/// Computes P (0) or Q (1) from its old value and the old and new values of what changes.
pub(crate) fn amend<'a>(
    which: usize,
    old: &'a Cell,
    changes: impl Iterator<Item = (usize, &'a Cell)>,
    out: &Buf,
) {
    let mut out = out.write();
    let changes = changes.filter_map(|(role, cell)| Some((role, cell.buf()?)));
    if which == 0 {
        let guards: Vec<_> =
            old.buf().into_iter().chain(changes.map(|(_, buf)| buf)).map(Buf::read).collect();
        let sources: Vec<&[u8]> = guards.iter().map(|guard| &**guard).collect();
        return if sources.is_empty() { out.fill(0) } else { xor(&mut out, &sources) };
    }
    out.copy_from_slice(bytes(&old.buf().map(Buf::read)));
    changes.for_each(|(role, buf)| mul_into(&mut out, &buf.read(), coefficient(role)));
}

/// Leaves in `out` the syndromes: what the data that is not known adds to P and to Q.
pub(crate) fn syndromes<'a>(
    data: impl Iterator<Item = &'a Cell>,
    parity: impl Iterator<Item = &'a Cell>,
    out: &[Buf],
) {
    encode(data, out);
    for (out, buf) in out.iter().zip(parity).filter_map(|(out, cell)| Some((out, cell.buf()?))) {
        xor_into(&mut out.write(), &buf.read());
    }
}

/// With one data role lost and P lost too: turns the syndromes into that block, in `p`.
pub(crate) fn solve_with_q(role: usize, p: &Buf, q: &Buf) {
    let mut p = p.write();
    p.fill(0);
    mul_into(&mut p, &q.read(), gf::inverse(coefficient(role)));
}

/// With data roles `x` and `y` lost: leaves block `x` in `out` and block `y` in `p`.
pub(crate) fn solve_two(x: usize, y: usize, p: &Buf, q: &Buf, out: &Buf) {
    let (divisor, mut out) = (gf::inverse(coefficient(x) ^ coefficient(y)), out.write());
    out.fill(0);
    mul_into(&mut out, &q.read(), divisor);
    mul_into(&mut out, &p.read(), gf::mul(coefficient(y), divisor));
    xor_into(&mut p.write(), &out);
}

/// The one data role whose damage would give these syndromes, if there is one.
pub(crate) fn culprit(data_roles: usize, p: &Buf, q: &Buf) -> Option<usize> {
    let (p, q) = (p.read(), q.read());
    (0..data_roles).find(|&role| p.iter().zip(q.iter()).all(|(&p, &q)| gf::mul(p, coefficient(role)) == q))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_zero_checksum_is_right() {
        assert_eq!(cairn_kernels::crc32c(&super::ZEROS), super::ZERO_CHECKSUM);
    }
}
