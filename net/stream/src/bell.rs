//! How a protocol wakes its owner.

use alloc::boxed::Box;

/// Rung when there is something to collect. It rings while the stack and the protocol are borrowed,
/// so it should only wake a task. The default is silent.
#[derive(Default)]
pub struct Bell(Option<Box<dyn Fn()>>);

impl Bell {
    pub fn new(wake: impl Fn() + 'static) -> Self {
        Self(Some(Box::new(wake)))
    }

    pub fn ring(&self) {
        self.0.iter().for_each(|wake| wake());
    }
}
