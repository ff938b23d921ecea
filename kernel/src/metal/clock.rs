//! Time: the time-stamp counter as the clock, the APIC's timer as the alarm, and the CMOS date.

use core::cell::Cell;
use core::time::Duration;

use cairn_block::Instant;
use cairn_kernel::rtc;

use crate::apic::LocalApic;
use crate::interrupts::{self, TIMER_VECTOR};
use crate::port::Port;

const PM_TIMER_HZ: u64 = 3_579_545;
const PIT_HZ: u64 = 1_193_182;
const CALIBRATION_MILLIS: u64 = 20;
/// A reference that has not finished after this many reads has stopped.
const MAX_CALIBRATION_READS: usize = 2_000_000;
/// With no reference, the guess is high so that time-outs come late rather than early.
const GUESSED_RATES: Rates = Rates { ticks_hz: 4_000_000_000, alarm_hz: 24_000_000 / 16 };

#[inline]
pub fn ticks() -> u64 {
    // SAFETY: every x86-64 has the counter.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// A counter whose rate is known.
#[derive(Clone, Copy)]
enum Reference {
    PmTimer(u16),
    Pit,
}

#[derive(Clone, Copy)]
struct Rates {
    ticks_hz: u64,
    alarm_hz: u64,
}

/// Three counters at one moment.
struct Sample {
    reference: u32,
    ticks: u64,
    alarm: u32,
}

impl Reference {
    const PIT_COUNTER: Port<u8> = Port::new(0x40);
    const PIT_MODE: Port<u8> = Port::new(0x43);

    /// Counts up, and wraps at the mask that `start` gives.
    fn read(self) -> u32 {
        match self {
            Self::PmTimer(port) => Port::<u32>::new(port).read(),
            Self::Pit => {
                Self::PIT_MODE.write(0);
                !u32::from(u16::from_le_bytes([Self::PIT_COUNTER.read(), Self::PIT_COUNTER.read()]))
            }
        }
    }

    /// Also silences the BIOS's 18 Hz tick, which would keep a hypervisor busy.
    fn start_pit() {
        const ONE_SHOT: u8 = 0x30;
        Self::PIT_MODE.write(ONE_SHOT);
        Self::PIT_COUNTER.write(0);
        Self::PIT_COUNTER.write(0);
    }

    /// The quickest of several readings, since a hypervisor or the firmware can interrupt any one.
    fn sample(self, apic: LocalApic) -> Sample {
        let readings = (0..16).map(|_| {
            let before = ticks();
            let (reference, alarm) = (self.read(), apic.timer_count());
            (ticks().wrapping_sub(before), Sample { reference, ticks: before, alarm })
        });
        readings.min_by_key(|&(took, _)| took).expect("there are readings").1
    }

    fn measure(self, apic: LocalApic) -> Option<Rates> {
        let (hz, mask) = match self {
            Self::PmTimer(_) => (PM_TIMER_HZ, 0xff_ffff),
            Self::Pit => (PIT_HZ, 0xffff),
        };
        apic.start_timer(u32::MAX);
        let first = self.sample(apic);
        let since_first = |reading: u32| u64::from(reading.wrapping_sub(first.reference) & mask);
        let wanted = hz * CALIBRATION_MILLIS / 1000;
        (0..MAX_CALIBRATION_READS).find(|_| since_first(self.read()) >= wanted)?;
        let last = self.sample(apic);
        let rate = |count: u64| count.checked_mul(hz)?.checked_div(since_first(last.reference));
        Some(Rates {
            ticks_hz: rate(last.ticks.wrapping_sub(first.ticks)).filter(|&hz| hz > 1_000_000)?,
            alarm_hz: rate(first.alarm.wrapping_sub(last.alarm).into())?,
        })
    }
}

pub struct Clock {
    apic: LocalApic,
    origin_ticks: u64,
    /// Microseconds in a tick, times 2^64.
    scale: u64,
    rates: Rates,
    pub is_calibrated: bool,
    /// The alarm's time, and the timer's interrupt count when it was set.
    alarm: Cell<Option<(Instant, u32)>>,
}

impl Clock {
    pub fn calibrate(origin_ticks: u64, apic: LocalApic, pm_timer_port: Option<u16>) -> Self {
        Reference::start_pit();
        let references = pm_timer_port.map(Reference::PmTimer).into_iter().chain([Reference::Pit]);
        let measured = references.into_iter().find_map(|reference| reference.measure(apic));
        apic.start_timer(0);
        let rates = measured.unwrap_or(GUESSED_RATES);
        let scale = ((1_000_000u128 << 64) / u128::from(rates.ticks_hz)) as u64;
        Self { apic, origin_ticks, scale, rates, is_calibrated: measured.is_some(), alarm: Cell::new(None) }
    }

    #[inline]
    pub fn now(&self) -> Instant {
        let elapsed = ticks().saturating_sub(self.origin_ticks);
        Instant::from_micros(((u128::from(elapsed) * u128::from(self.scale)) >> 64) as u64)
    }

    /// For timing short pieces of code.
    pub fn nanos(&self) -> u64 {
        ((u128::from(ticks().saturating_sub(self.origin_ticks)) * u128::from(self.scale) * 1000) >> 64) as u64
    }

    pub fn megahertz(&self) -> u64 {
        self.rates.ticks_hz / 1_000_000
    }

    /// Makes sure that an interrupt comes no later than `deadline`.
    pub fn wake_by(&self, deadline: Instant) {
        // Setting the timer traps to a hypervisor, so an earlier alarm that has yet to ring will do.
        let rung = interrupts::count(TIMER_VECTOR);
        if self.alarm.get().is_some_and(|(time, count)| time <= deadline && count == rung) {
            return;
        }
        let micros = (deadline - self.now()).as_micros() as u64;
        let count = micros.saturating_mul(self.rates.alarm_hz) / 1_000_000 + 1;
        self.apic.start_timer(count.try_into().unwrap_or(u32::MAX));
        self.alarm.set(Some((deadline, rung)));
    }

    /// Spins until `done`, for at most `limit`. Only for before and after the main loop.
    pub fn spin_until(&self, limit: Duration, mut done: impl FnMut() -> bool) {
        let deadline = self.now() + limit;
        while !done() && self.now() < deadline {
            core::hint::spin_loop();
        }
    }
}

/// The date in the CMOS clock, if it has one.
pub fn unix_seconds() -> Option<u64> {
    const STATUS_A: u8 = 0xa;
    const UPDATING: u8 = 1 << 7;
    let read = |register| {
        Port::<u8>::new(0x70).write(register);
        Port::<u8>::new(0x71).read()
    };
    // An update lasts up to 2 ms, and can begin between two registers.
    let settled = (0..10_000).filter(|_| read(STATUS_A) & UPDATING == 0);
    let mut readings = settled.map(|_| rtc::REGISTERS.map(read));
    rtc::unix_seconds(readings.find(|&reading| reading == rtc::REGISTERS.map(read))?)
}
