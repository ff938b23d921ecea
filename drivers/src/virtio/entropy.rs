//! The entropy device (virtio 1.2, section 5.4).

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::time::Duration;

use cairn_block::Instant;
use virtio_drivers::transport::{DeviceType, Transport};

use super::device::{Device, Step};
use super::ring::{Chain, Ring};
use super::transport::is_virtio;
use crate::Event;
use crate::context::{Context, Controller};
use crate::error::Error;
use crate::memory::Dma;
use crate::pci::Function;
use crate::registry::{Attached, Driver};
use crate::time::Wait;

pub const DRIVER: Driver =
    Driver { name: "virtio-rng", matches: |identity| is_virtio(identity, DeviceType::EntropySource), attach };

const SEED_BYTES: usize = 32;
const RESEED_PERIOD: Duration = Duration::from_secs(300);
/// How long the boot waits for the first seed. The host may be rationing them.
const FIRST_SEED_LIMIT: Duration = Duration::from_millis(100);

struct Entropy {
    context: Rc<Context>,
    device: Device,
    ring: Option<Ring>,
    seed: Dma,
    filled: usize,
    /// When to ask for more; `None` while the device has the buffer.
    ask_at: Option<Instant>,
    first_seed: Option<Wait>,
}

fn attach(context: &Rc<Context>, function: Function, now: Instant) -> Attached {
    Ok(Box::new(Entropy {
        context: context.clone(),
        seed: context.dma(SEED_BYTES)?,
        device: Device::new(context, function, DeviceType::EntropySource, now)?,
        ring: None,
        filled: 0,
        ask_at: None,
        first_seed: Some(Wait::new(now, FIRST_SEED_LIMIT)),
    }))
}

impl Entropy {
    fn step(&mut self, now: Instant) -> Result<(), Error> {
        self.first_seed.take_if(|wait| wait.is_over(now));
        if let Step::WasReset = self.device.step(now)? {
            self.device.transport.negotiate(0)?;
            self.ring = Some(Ring::new(&mut self.device.transport, 0, 1)?);
            self.device.transport.finish_init();
            self.ask_at = Some(now);
        }

        let Some(ring) = self.ring.as_mut().filter(|_| self.device.is_running()) else { return Ok(()) };
        if let Some((_, written)) = ring.pop() {
            self.filled = SEED_BYTES.min(self.filled + written);
            self.ask_at = Some(now);
        }
        if self.filled == SEED_BYTES {
            self.context.emit(Event::Entropy(self.seed.read(0)));
            self.seed.write(0, [0u8; SEED_BYTES]);
            (self.filled, self.ask_at, self.first_seed) = (0, Some(now + RESEED_PERIOD), None);
        }
        if self.ask_at.take_if(|at| now >= *at).is_some() {
            let mut chain = Chain::new();
            chain.writable(&self.seed, self.filled, SEED_BYTES - self.filled);
            ring.push(0, &mut chain);
            ring.kick();
        }
        Ok(())
    }
}

impl Controller for Entropy {
    /// After the first seed there is no hurry, and the device's regular tick is enough.
    fn service(&mut self, now: Instant) -> Instant {
        if let Err(error) = self.step(now) {
            self.context.log(format_args!("{} {}", DRIVER.name, self.device.function.address), error);
            self.shut_down(now);
        }
        let due = self.device.due(now);
        self.first_seed.map_or(due, |wait| due.min(wait.next_poll(now)))
    }

    fn is_settled(&self) -> bool {
        self.first_seed.is_none()
    }

    fn shut_down(&mut self, _now: Instant) {
        self.device.stop();
        self.first_seed = None;
    }

    fn removed(&mut self, _now: Instant) {}
}
