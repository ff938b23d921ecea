//! COM1 at 115200 8N1. Its interrupt moves bytes between the UART and two rings.

use core::convert::Infallible;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use x86_64::instructions::interrupts::without_interrupts;

use crate::port::Port;

pub const IRQ: u8 = 4;

const DATA: Port<u8> = Port::new(0x3f8);
const INTERRUPT_ENABLE: Port<u8> = Port::new(0x3f9);
/// Reads as the interrupt identification.
const FIFO_CONTROL: Port<u8> = Port::new(0x3fa);
const LINE_CONTROL: Port<u8> = Port::new(0x3fb);
const MODEM_CONTROL: Port<u8> = Port::new(0x3fc);
const LINE_STATUS: Port<u8> = Port::new(0x3fd);

const ON_RECEIVED: u8 = 1 << 0;
const ON_SENT: u8 = 1 << 1;
const FIFO_ON_TRIGGER_AT_8: u8 = 0x81;
const HAS_FIFO: u8 = 0xc0;
const EIGHT_N_ONE: u8 = 0x03;
const DIVISOR_ACCESS: u8 = 1 << 7;
const DTR_AND_INTERRUPT_GATE: u8 = 0x09;
const RTS: u8 = 1 << 1;
const DATA_READY: u8 = 1 << 0;
const ROOM_TO_SEND: u8 = 1 << 5;
const ALL_SENT: u8 = 1 << 6;
/// Bounds one visit to a UART that is as fast as we are, as an emulated one is.
const MAX_ROUNDS: usize = 64;
/// Reads of the status before a UART that takes nothing is given up on.
const PATIENCE: usize = 200_000;

/// Bytes between one writer and one reader, either of which may be the interrupt.
struct Ring<const BYTES: usize> {
    bytes: [AtomicU8; BYTES],
    pushed: AtomicUsize,
    popped: AtomicUsize,
}

impl<const BYTES: usize> Ring<BYTES> {
    const fn new() -> Self {
        Self {
            bytes: [const { AtomicU8::new(0) }; BYTES],
            pushed: AtomicUsize::new(0),
            popped: AtomicUsize::new(0),
        }
    }

    #[inline]
    fn len(&self) -> usize {
        self.pushed.load(Acquire) - self.popped.load(Acquire)
    }

    fn room(&self) -> usize {
        BYTES - self.len()
    }

    /// There must be room.
    fn push(&self, byte: u8) {
        let pushed = self.pushed.load(Relaxed);
        self.bytes[pushed % BYTES].store(byte, Relaxed);
        self.pushed.store(pushed + 1, Release);
    }

    fn pop(&self) -> Option<u8> {
        (self.len() != 0).then(|| {
            let popped = self.popped.load(Relaxed);
            let cell = &self.bytes[popped % BYTES];
            let byte = cell.load(Relaxed);
            // It may be part of a passphrase or a key.
            cell.store(0, Relaxed);
            self.popped.store(popped + 1, Release);
            byte
        })
    }
}

/// When this is full the UART is left unread with RTS low, which holds the sender back.
static INPUT: Ring<{ 256 << 10 }> = Ring::new();
static OUTPUT: Ring<{ 16 << 10 }> = Ring::new();
/// How many bytes the UART takes at once; 0 if there is no UART.
static BURST: AtomicU8 = AtomicU8::new(0);
static THROTTLED: AtomicBool = AtomicBool::new(false);

pub fn init() {
    LINE_CONTROL.write(DIVISOR_ACCESS);
    DATA.write(1);
    INTERRUPT_ENABLE.write(0);
    LINE_CONTROL.write(EIGHT_N_ONE);
    INTERRUPT_ENABLE.write(0);
    if LINE_CONTROL.read() != EIGHT_N_ONE {
        return;
    }
    // Turning the FIFO on empties the UART. An emulated one may hold the start of a script that was
    // piped in, and loses nothing without a FIFO, since it makes the sender wait.
    if LINE_STATUS.read() & DATA_READY == 0 || !crate::cpu::is_virtual() {
        FIFO_CONTROL.write(FIFO_ON_TRIGGER_AT_8);
    }
    MODEM_CONTROL.write(DTR_AND_INTERRUPT_GATE | RTS);
    BURST.store(if FIFO_CONTROL.read() & HAS_FIFO == HAS_FIFO { 16 } else { 1 }, Relaxed);
}

pub fn is_present() -> bool {
    BURST.load(Relaxed) != 0
}

fn receive() {
    for _ in 0..INPUT.room().min(MAX_ROUNDS) {
        if LINE_STATUS.read() & DATA_READY == 0 {
            break;
        }
        INPUT.push(DATA.read());
    }
}

/// Moves what can be moved. Interrupts are off.
pub fn service() {
    if !is_present() {
        return;
    }
    // The line is edge-triggered: dropping it here makes whatever is left raise a new edge below.
    INTERRUPT_ENABLE.write(0);
    for _ in 0..MAX_ROUNDS {
        receive();
        if OUTPUT.len() == 0 || LINE_STATUS.read() & ROOM_TO_SEND == 0 {
            break;
        }
        (0..BURST.load(Relaxed)).map_while(|_| OUTPUT.pop()).for_each(|byte| DATA.write(byte));
    }
    let throttled = INPUT.room() == 0;
    if THROTTLED.swap(throttled, Relaxed) != throttled {
        MODEM_CONTROL.write(DTR_AND_INTERRUPT_GATE | if throttled { 0 } else { RTS });
    }
    INTERRUPT_ENABLE
        .write(if throttled { 0 } else { ON_RECEIVED } | if OUTPUT.len() == 0 { 0 } else { ON_SENT });
}

/// Sends all that is buffered, unless the other end has stopped taking it.
pub fn drain() {
    let mut patience = if is_present() { PATIENCE } else { 0 };
    while patience > 0 && (OUTPUT.len() != 0 || LINE_STATUS.read() & ALL_SENT == 0) {
        let before = OUTPUT.len();
        without_interrupts(service);
        patience = if OUTPUT.len() < before { PATIENCE } else { patience - 1 };
    }
}

/// The console's end of the rings. Without a UART it is silent, and swallows what is written.
pub struct Serial;

impl embedded_io::ErrorType for Serial {
    type Error = Infallible;
}

impl embedded_io::ReadReady for Serial {
    #[inline]
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        Ok(INPUT.len() != 0)
    }
}

impl embedded_io::Read for Serial {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Infallible> {
        while INPUT.len() == 0 && !buffer.is_empty() {
            without_interrupts(service);
        }
        let count = buffer.iter_mut().map_while(|slot| INPUT.pop().map(|byte| *slot = byte)).count();
        if THROTTLED.load(Relaxed) {
            without_interrupts(service);
        }
        Ok(count)
    }
}

impl embedded_io::WriteReady for Serial {
    #[inline]
    fn write_ready(&mut self) -> Result<bool, Infallible> {
        Ok(OUTPUT.room() != 0)
    }
}

impl embedded_io::Write for Serial {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        if !is_present() || bytes.is_empty() {
            return Ok(bytes.len());
        }
        while OUTPUT.room() == 0 {
            without_interrupts(service);
        }
        let taken = &bytes[..bytes.len().min(OUTPUT.room())];
        taken.iter().for_each(|&byte| OUTPUT.push(byte));
        without_interrupts(service);
        Ok(taken.len())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        drain();
        Ok(())
    }
}

/// For last words: drops what does not fit, so that a stuck port cannot hold up a restart.
impl core::fmt::Write for Serial {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        text.bytes().take(OUTPUT.room()).for_each(|byte| OUTPUT.push(byte));
        Ok(())
    }
}
