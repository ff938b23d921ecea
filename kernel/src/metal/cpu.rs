//! The processor's features, and the random numbers that it can give.

use core::arch::x86_64::{__cpuid, __cpuid_count, _rdrand64_step, _rdseed64_step};

use x86_64::registers::control::{Cr4, Cr4Flags};
use x86_64::registers::xcontrol::{XCr0, XCr0Flags};

use crate::clock;
use crate::port::Port;

const LEAF1_ECX_XSAVE: u32 = 1 << 26;
const LEAF1_ECX_AVX: u32 = 1 << 28;
const LEAF1_ECX_RDRAND: u32 = 1 << 30;
const LEAF1_ECX_HYPERVISOR: u32 = 1 << 31;
const LEAF7_EBX_AVX512F: u32 = 1 << 16;
const LEAF7_EBX_RDSEED: u32 = 1 << 18;
/// Either instruction may come up empty for a moment.
const RANDOM_TRIES: usize = 1000;

fn leaf7_has(bit: u32) -> bool {
    __cpuid(0).eax >= 7 && __cpuid_count(7, 0).ebx & bit != 0
}

pub fn is_virtual() -> bool {
    __cpuid(1).ecx & LEAF1_ECX_HYPERVISOR != 0
}

/// Turns on AVX and AVX-512 where the CPU has them, and says whether it has AVX.
pub fn enable_vector_registers() -> bool {
    let needed = LEAF1_ECX_XSAVE | LEAF1_ECX_AVX;
    if __cpuid(1).ecx & needed != needed {
        return false;
    }
    let mut state = XCr0Flags::X87 | XCr0Flags::SSE | XCr0Flags::AVX;
    let wide = XCr0Flags::OPMASK | XCr0Flags::ZMM_HI256 | XCr0Flags::HI16_ZMM;
    if leaf7_has(LEAF7_EBX_AVX512F) && u64::from(__cpuid_count(0xd, 0).eax) & wide.bits() == wide.bits() {
        state |= wide;
    }
    // SAFETY: CPUID lists XSAVE and each part of this state.
    unsafe {
        Cr4::update(|flags| flags.insert(Cr4Flags::OSXSAVE));
        XCr0::write(state);
    }
    true
}

/// Fills `seed`, and says whether a hardware generator took part. Without one it holds only the
/// jitter in the time that the chipset takes to answer, and must be hashed before use.
pub fn gather_entropy(seed: &mut [u8]) -> bool {
    let (has_rdseed, has_rdrand) = (leaf7_has(LEAF7_EBX_RDSEED), __cpuid(1).ecx & LEAF1_ECX_RDRAND != 0);
    let (mut from_hardware, mut previous) = (true, 0);
    for chunk in seed.chunks_mut(8) {
        let mut word = 0;
        // SAFETY: each instruction runs only if CPUID lists it.
        let succeeded = (0..RANDOM_TRIES).any(|_| unsafe {
            has_rdseed && _rdseed64_step(&mut word) == 1 || has_rdrand && _rdrand64_step(&mut word) == 1
        });
        // Some AMD processors report success with a constant.
        from_hardware &= succeeded && word != previous && word != u64::MAX;
        previous = word;
        chunk.copy_from_slice(&(word ^ jitter()).to_le_bytes()[..chunk.len()]);
    }
    from_hardware
}

fn jitter() -> u64 {
    const SYSTEM_CONTROL: Port<u8> = Port::new(0x61);
    (0..64).fold(0, |word: u64, _| word.rotate_left(7) ^ u64::from(SYSTEM_CONTROL.read()) ^ clock::ticks())
}
