//! GF(2^8) with the polynomial x^8 + x^4 + x^3 + x^2 + 1 and the generator 2, as in Linux's RAID 6.

/// The polynomial without its top term.
pub(crate) const REDUCTION: u8 = 0x1d;
const ORDER: usize = 255;

const EXP: [u8; ORDER] = {
    let mut table = [1; ORDER];
    let mut i = 1;
    while i < ORDER {
        table[i] = double(table[i - 1]);
        i += 1;
    }
    table
};

const LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < ORDER {
        table[EXP[i] as usize] = i as u8;
        i += 1;
    }
    table
};

pub(crate) const fn double(a: u8) -> u8 {
    (a << 1) ^ ((a >> 7) * REDUCTION)
}

/// 2 to the power of `n`: the coefficient in Q of data block `n`.
pub const fn exp(n: usize) -> u8 {
    EXP[n % ORDER]
}

/// The `n` below 255 for which `exp(n)` is `a`. Panics if `a` is 0.
pub const fn log(a: u8) -> usize {
    assert!(a != 0);
    LOG[a as usize] as usize
}

pub const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { exp(log(a) + log(b)) }
}

/// Panics if `a` is 0.
pub const fn inverse(a: u8) -> u8 {
    exp(ORDER - log(a))
}
