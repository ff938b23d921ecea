//! The result of work that is already under way.

use alloc::rc::Rc;
use core::cell::Cell;
use core::future::Future;
use core::pin::Pin;
use core::task::{Context, Poll};

use crate::Runtime;
use crate::runtime::TaskId;

struct Shared<T> {
    runtime: Runtime,
    value: Cell<Option<T>>,
    waiter: Cell<Option<TaskId>>,
}

enum State<T> {
    Ready(Option<T>),
    Running(Rc<Shared<T>>),
}

/// The work proceeds whether or not this is awaited. So to do several things at once, start them
/// all and then await each in turn.
pub struct Task<T>(State<T>);

/// The other end of a [`Task`].
pub struct Promise<T>(Rc<Shared<T>>);

impl<T> Task<T> {
    #[inline]
    pub fn ready(value: T) -> Self {
        Self(State::Ready(Some(value)))
    }

    #[inline]
    pub fn pending(runtime: &Runtime) -> (Promise<T>, Self) {
        let shared =
            Rc::new(Shared { runtime: runtime.clone(), value: Cell::new(None), waiter: Cell::new(None) });
        (Promise(shared.clone()), Self(State::Running(shared)))
    }

    /// The result, once, for a caller outside the runtime.
    #[inline]
    pub fn try_take(&mut self) -> Option<T> {
        match &mut self.0 {
            State::Ready(value) => value.take(),
            State::Running(shared) => shared.value.take(),
        }
    }
}

impl<T> Promise<T> {
    #[inline]
    pub fn fulfil(self, value: T) {
        self.0.value.set(Some(value));
        if let Some(waiter) = self.0.waiter.get() {
            self.0.runtime.wake(waiter);
        }
    }
}

impl<T> Unpin for Task<T> {}

impl<T> Future for Task<T> {
    type Output = T;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<T> {
        if let Some(value) = self.try_take() {
            return Poll::Ready(value);
        }
        if let State::Running(shared) = &self.0 {
            shared.waiter.set(Some(shared.runtime.current()));
        }
        Poll::Pending
    }
}
