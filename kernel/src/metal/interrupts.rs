//! Interrupt and exception entry.
//!
//! Compiled code uses the red zone, so every entry switches to a stack of its own. Device and timer
//! interrupts only count themselves and wake the main loop. The few handlers in Rust have the SSE
//! registers saved for them, and must not use AVX, allocate, or copy more than a few words at once.

use core::arch::global_asm;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, Segment};
use x86_64::instructions::{interrupts, tables};
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::idt::{Entry, HandlerFunc};
use x86_64::structures::tss::TaskStateSegment;

use crate::{apic, crash, power, serial};

const EXCEPTIONS: u8 = 32;
pub const PIC_VECTORS: Range<u8> = 32..48;
pub const SERIAL_VECTOR: u8 = 48;
pub const SCI_VECTOR: u8 = 49;
/// From here on, vectors are only counted.
pub const TIMER_VECTOR: u8 = 50;
pub const MSI_VECTORS: Range<u8> = 51..255;
pub const SPURIOUS_VECTOR: u8 = 255;

const STUB_BYTES: u64 = 16;
const STACK_BYTES: usize = 32 << 10;
const INTERRUPT_STACK: u16 = 0;
const EXCEPTION_STACK: u16 = 1;

static COUNTS: [AtomicU32; 256] = [const { AtomicU32::new(0) }; 256];
static PENDING: AtomicBool = AtomicBool::new(false);

global_asm!(
    include_str!("interrupts.s"),
    exceptions = const EXCEPTIONS,
    first_counted = const TIMER_VECTOR,
    spurious = const SPURIOUS_VECTOR,
    stub_bytes = const STUB_BYTES,
    counts = sym COUNTS,
    pending = sym PENDING,
    apic = sym apic::REGISTERS,
    handle = sym handle,
    exception = sym crash::exception,
);

unsafe extern "C" {
    safe static interrupt_stubs: u8;
}

struct Tables {
    stacks: [[u8; STACK_BYTES]; 2],
    tss: Option<TaskStateSegment>,
    gdt: Option<GlobalDescriptorTable>,
    idt: Option<[Entry<HandlerFunc>; 256]>,
}

/// Loads the descriptor tables. Interrupts stay off.
///
/// # Safety
///
/// Call it once.
pub unsafe fn init() {
    static mut TABLES: Tables = Tables { stacks: [[0; STACK_BYTES]; 2], tss: None, gdt: None, idt: None };
    // SAFETY: this is the only call, and nothing else can name the static.
    let Tables { stacks, tss, gdt, idt } = unsafe { (&raw mut TABLES).as_mut_unchecked() };
    let tss = tss.insert(TaskStateSegment::new());
    for (index, stack) in stacks.iter_mut().enumerate() {
        tss.interrupt_stack_table[index] = VirtAddr::from_ptr(stack.as_mut_ptr_range().end);
    }
    let gdt = gdt.insert(GlobalDescriptorTable::new());
    let (code, task) =
        (gdt.append(Descriptor::kernel_code_segment()), gdt.append(Descriptor::tss_segment(tss)));
    gdt.load();
    // SAFETY: both selectors are in the table just loaded.
    unsafe {
        CS::set_reg(code);
        tables::load_tss(task);
    }
    let idt = idt.insert([Entry::missing(); 256]);
    for (entry, vector) in idt.iter_mut().zip(0..=u8::MAX) {
        let stub = VirtAddr::from_ptr(&raw const interrupt_stubs) + u64::from(vector) * STUB_BYTES;
        let stack = if vector < EXCEPTIONS { EXCEPTION_STACK } else { INTERRUPT_STACK };
        // SAFETY: each vector has a stub, and interrupts do not nest, so one stack serves them all.
        unsafe { entry.set_handler_addr(stub).set_stack_index(stack) };
    }
    let pointer =
        DescriptorTablePointer { limit: size_of_val(idt) as u16 - 1, base: VirtAddr::from_ptr(idt) };
    // SAFETY: the table is complete, and static.
    unsafe { tables::lidt(&pointer) };
}

extern "C" fn handle(vector: u8) {
    match vector {
        SERIAL_VECTOR => serial::service(),
        SCI_VECTOR => power::service(),
        _ => return apic::pic::mask_and_acknowledge(vector - PIC_VECTORS.start),
    }
    apic::end_of_interrupt();
}

#[inline]
pub fn count(vector: u8) -> u32 {
    COUNTS[usize::from(vector)].load(Relaxed)
}

/// Call before looking for work: [`halt`] then returns at once if an interrupt has come since.
#[inline]
pub fn clear_pending() {
    PENDING.store(false, Relaxed);
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
}

pub fn halt() {
    interrupts::disable();
    if PENDING.load(Relaxed) { interrupts::enable() } else { interrupts::enable_and_hlt() }
}
