//! The queues between the serial port and the shell.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use cairn_engine::{Runtime, Signal};
use embedded_io::{Read, ReadReady, Write, WriteReady};
use zeroize::{Zeroize, Zeroizing};

use super::keys::{CTRL_C, Decoder, Key};
use crate::text::printable;

/// Beyond this the port is left unread, which holds a long paste back.
const MAX_INPUT_BYTES: usize = 256 << 10;
/// No key is taken while more than this waits to be sent.
const OUTPUT_BACKLOG_BYTES: usize = 16 << 10;
/// The most that is read in one turn of the main loop.
const READ_BYTES: usize = 256;

/// A passphrase, wiped when dropped.
pub type Secret = Zeroizing<Vec<u8>>;

/// A serial port. `read_ready` is called on every turn of the main loop, so it should not touch the
/// hardware. A machine without a port passes one that reads nothing and accepts everything.
pub trait Port: Read + ReadReady + Write + WriteReady {}

impl<T: Read + ReadReady + Write + WriteReady> Port for T {}

pub struct Terminal {
    runtime: Runtime,
    input: RefCell<VecDeque<u8>>,
    decoder: RefCell<Decoder>,
    output: RefCell<VecDeque<u8>>,
    /// A progress line is showing, and the cursor is at its end.
    transient: Cell<bool>,
    changed: Signal,
}

impl Terminal {
    pub(crate) fn new(runtime: &Runtime) -> Self {
        Self {
            runtime: runtime.clone(),
            input: RefCell::default(),
            decoder: RefCell::default(),
            output: RefCell::default(),
            transient: Cell::new(false),
            changed: Signal::new(runtime),
        }
    }

    /// Takes what has been typed. Returns whether there was anything.
    #[inline]
    pub(crate) fn receive(&self, port: &mut impl Port) -> bool {
        if self.input.borrow().len() >= MAX_INPUT_BYTES || !port.read_ready().unwrap_or(false) {
            return false;
        }
        let mut bytes = [0; READ_BYTES];
        let count = port.read(&mut bytes).unwrap_or(0);
        self.input.borrow_mut().extend(&bytes[..count]);
        bytes.zeroize();
        self.changed.notify();
        count > 0
    }

    /// Sends what the port will take. Returns whether it took anything.
    #[inline]
    pub(crate) fn transmit(&self, port: &mut impl Port) -> bool {
        let mut output = self.output.borrow_mut();
        if output.is_empty() || !port.write_ready().unwrap_or(true) {
            return false;
        }
        let front = output.as_slices().0;
        // A broken port must not stop the shell, so its bytes count as sent.
        let count = port.write(front).unwrap_or(front.len());
        output.range_mut(..count).for_each(|byte| *byte = 0);
        output.drain(..count);
        if output.is_empty() {
            output.shrink_to(OUTPUT_BACKLOG_BYTES);
        }
        self.changed.notify();
        count > 0
    }

    pub(crate) fn has_output(&self) -> bool {
        !self.output.borrow().is_empty()
    }

    /// Sends control sequences and all. Never for text that came from outside.
    pub(crate) fn raw(&self, text: &str) {
        self.output.borrow_mut().extend(text.as_bytes());
    }

    /// Prints one line, with any control characters in it spelled out.
    pub fn line(&self, text: &str) {
        if self.transient.take() {
            self.erase_line();
        }
        self.raw(&printable(text));
        self.raw("\r\n");
    }

    /// Prints an indented line of our own making, without leaving a copy of it in memory.
    pub fn secret_line(&self, text: &str) {
        // Growing the queue later would leave the old one behind.
        self.output.borrow_mut().reserve(OUTPUT_BACKLOG_BYTES / 2);
        ["    ", text, "\r\n"].into_iter().for_each(|part| self.raw(part));
    }

    /// Shows a line, such as a progress bar, that the next one replaces.
    pub fn transient_line(&self, text: &str) {
        if self.output.borrow().len() < OUTPUT_BACKLOG_BYTES {
            self.raw("\r");
            self.raw(&printable(text));
            self.raw("\x1b[K");
            self.transient.set(true);
        }
    }

    /// Clears the cursor's line. The new line and step back cancel out on a terminal, but let a
    /// script that strips control sequences see what follows at the start of a line.
    pub(crate) fn erase_line(&self) {
        self.raw("\r\n\x1b[A\x1b[K");
    }

    /// Waits until the port has nearly caught up.
    pub async fn room(&self) {
        self.changed.wait_for(|| self.output.borrow().len() < OUTPUT_BACKLOG_BYTES).await;
    }

    pub(crate) async fn drained(&self) {
        self.changed.wait_for(|| !self.has_output()).await;
    }

    /// The next key, if it has arrived.
    pub(crate) fn try_key(&self) -> Option<Key> {
        let (mut input, mut decoder) = (self.input.borrow_mut(), self.decoder.borrow_mut());
        if let Some(key) = decoder.take_held() {
            return Some(key);
        }
        loop {
            // It may be part of a passphrase, so it does not stay behind in the queue's memory.
            let byte = core::mem::take(input.front_mut()?);
            input.pop_front();
            if let Some(key) = decoder.feed(byte, self.runtime.now()) {
                return Some(key);
            }
        }
    }

    pub(crate) async fn key(&self) -> Key {
        self.room().await;
        loop {
            match self.try_key() {
                Some(key) => return key,
                None => self.changed.wait_for(|| !self.input.borrow().is_empty()).await,
            }
        }
    }

    /// The first byte that waits or arrives within `patience`, which stays unread.
    pub(crate) async fn peek(&self, patience: Duration) -> Option<u8> {
        let next = || {
            let (input, decoder) = (self.input.borrow(), self.decoder.borrow());
            input.iter().copied().nth(usize::from(input.front().is_some_and(|&byte| decoder.ends_crlf(byte))))
        };
        self.runtime.until(self.runtime.now() + patience, self.changed.wait_for(|| next().is_some())).await;
        next()
    }

    /// Waits up to `patience` for a key, and takes it. The rest of a pasted script stays whole.
    pub async fn any_key(&self, patience: Duration) -> bool {
        self.room().await;
        if self.peek(patience).await.is_none() {
            return false;
        }
        if !self.input.borrow().iter().skip(2).any(|byte| matches!(byte, b'\r' | b'\n')) {
            self.try_key();
        }
        true
    }

    /// Waits up to `patience` for Ctrl-C. What was typed ahead of it is dropped with it, so that it
    /// stops a pasted script too; without it, everything typed stays for the next prompt.
    pub async fn interrupted(&self, patience: Duration) -> bool {
        let position = || self.input.borrow().iter().position(|&byte| byte == CTRL_C);
        let pressed = self.changed.wait_for(|| position().is_some());
        self.runtime.until(self.runtime.now() + patience, pressed).await;
        let Some(position) = position() else { return false };
        let mut input = self.input.borrow_mut();
        input.range_mut(..=position).for_each(|byte| *byte = 0);
        input.drain(..=position);
        true
    }
}
