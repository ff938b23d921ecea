//! Which instructions the CPU has and the system has switched on (Intel SDM volume 2A, CPUID).

use core::arch::x86_64::{__cpuid, __cpuid_count, _xgetbv};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A set of instruction set extensions.
pub(crate) type Features = u32;

/// SSE2, which every x86-64 CPU has.
pub(crate) const BASELINE: Features = 0;
pub(crate) const SSSE3: Features = 1 << 0;
pub(crate) const SSE42: Features = 1 << 1;
pub(crate) const PCLMUL: Features = 1 << 2;
pub(crate) const AES: Features = 1 << 3;
pub(crate) const AVX2: Features = 1 << 4;
/// The F, BW and VL parts.
pub(crate) const AVX512: Features = 1 << 5;
pub(crate) const GFNI: Features = 1 << 6;
pub(crate) const VAES: Features = 1 << 7;
pub(crate) const VPCLMUL: Features = 1 << 8;
const DETECTED: Features = 1 << 31;

const XCR0_YMM: u64 = 0x06;
const XCR0_ZMM: u64 = 0xe6;

pub(crate) fn has(wanted: Features) -> bool {
    // CPUID traps to the hypervisor, so ask once.
    static FOUND: AtomicU32 = AtomicU32::new(0);
    if FOUND.load(Relaxed) == 0 {
        FOUND.store(detect() | DETECTED, Relaxed);
    }
    FOUND.load(Relaxed) & wanted == wanted
}

fn detect() -> Features {
    let bit = |register: u32, n: u32| register >> n & 1 == 1;
    let basic = __cpuid(1).ecx;
    let (ebx, ecx) = match __cpuid(0).eax {
        7.. => (__cpuid_count(7, 0).ebx, __cpuid_count(7, 0).ecx),
        _ => (0, 0),
    };
    // SAFETY: bit 27, OSXSAVE, says that XGETBV may be used.
    let saved_state = if bit(basic, 27) { unsafe { _xgetbv(0) } } else { 0 };
    let ymm = bit(basic, 28) && saved_state & XCR0_YMM == XCR0_YMM;
    let zmm = ymm && saved_state & XCR0_ZMM == XCR0_ZMM;
    [
        (SSSE3, bit(basic, 9)),
        (SSE42, bit(basic, 20)),
        (PCLMUL, bit(basic, 1)),
        (AES, bit(basic, 25)),
        (AVX2, ymm && bit(ebx, 5)),
        (AVX512, zmm && bit(ebx, 16) && bit(ebx, 30) && bit(ebx, 31)),
        (GFNI, bit(ecx, 8)),
        (VAES, ymm && bit(ecx, 9)),
        (VPCLMUL, ymm && bit(ecx, 10)),
    ]
    .into_iter()
    .filter(|&(_, present)| present)
    .fold(0, |all, (feature, _)| all | feature)
}
