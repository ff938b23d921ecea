//! A machine's serial port, read as text without carriage returns or control sequences.

use std::io::{Read, Write};
use std::process::{ChildStdin, ChildStdout};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use crate::PATIENCE;

const TAIL_BYTES: usize = 3000;

#[derive(Default)]
struct Received {
    raw: Vec<u8>,
    plain: Vec<u8>,
    in_sequence: bool,
    ended: bool,
}

impl Received {
    fn push(&mut self, byte: u8) {
        self.raw.push(byte);
        match byte {
            0x1b => self.in_sequence = true,
            _ if self.in_sequence => self.in_sequence = !byte.is_ascii_alphabetic(),
            b'\r' => {}
            _ => self.plain.push(byte),
        }
    }
}

pub struct Console {
    input: ChildStdin,
    /// A thread keeps reading, so that the machine never waits for the test.
    received: Arc<(Mutex<Received>, Condvar)>,
    consumed: usize,
    /// How long a read waits.
    pub timeout: Duration,
}

impl Console {
    pub(crate) fn new(input: ChildStdin, mut output: ChildStdout) -> Self {
        let received = Arc::<(Mutex<Received>, Condvar)>::default();
        let shared = received.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            loop {
                let count = output.read(&mut buffer).unwrap_or(0);
                let mut received = shared.0.lock().unwrap();
                buffer[..count].iter().for_each(|&byte| received.push(byte));
                received.ended = count == 0;
                shared.1.notify_all();
                if received.ended {
                    return;
                }
                // The UART writes a byte at a time. Let some gather.
                drop(received);
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        Self { input, received, consumed: 0, timeout: PATIENCE }
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        assert!(self.input.write_all(bytes.as_ref()).is_ok(), "the machine has stopped");
    }

    /// What has been printed since the last read, through the first `text`.
    #[track_caller]
    pub fn read_until(&mut self, text: &str) -> String {
        let end = |fresh: &[u8]| fresh.windows(text.len()).position(|window| window == text.as_bytes());
        self.read_through(&format!("{text:?}"), |fresh| Some(end(fresh)? + text.len()))
    }

    /// The same, through the first whole line that `accept` likes.
    #[track_caller]
    pub fn read_until_line(&mut self, what: &str, accept: impl Fn(&str) -> bool) -> String {
        let mut end = 0;
        self.read_through(what, |fresh| {
            while let Some(len) = fresh[end..].iter().position(|&byte| byte == b'\n') {
                let line = String::from_utf8_lossy(&fresh[end..end + len]);
                end += len + 1;
                if accept(&line) {
                    return Some(end);
                }
            }
            None
        })
    }

    /// The same, up to where `end` says.
    #[track_caller]
    pub fn read_through(&mut self, what: &str, mut end: impl FnMut(&[u8]) -> Option<usize>) -> String {
        let deadline = Instant::now() + self.timeout;
        let mut received = self.received.0.lock().unwrap();
        loop {
            let fresh = &received.plain[self.consumed..];
            if let Some(len) = end(fresh) {
                self.consumed += len;
                return String::from_utf8_lossy(&fresh[..len]).into_owned();
            }
            let left = deadline.saturating_duration_since(Instant::now());
            if received.ended || left.is_zero() {
                let why = if received.ended { "the machine stopped" } else { "time ran out" };
                drop(received);
                panic!("{why} before the console printed {what}");
            }
            received = self.received.1.wait_timeout(received, left).unwrap().0;
        }
    }

    /// Everything printed since the start, whether read or not.
    pub fn transcript(&self) -> String {
        String::from_utf8_lossy(&self.received.0.lock().unwrap().plain).into_owned()
    }

    /// The same, exactly as it was sent.
    pub fn raw_transcript(&self) -> Vec<u8> {
        self.received.0.lock().unwrap().raw.clone()
    }

    /// The end of the transcript, once the machine has stopped.
    pub(crate) fn last_words(&self) -> String {
        let received =
            self.received.1.wait_while(self.received.0.lock().unwrap(), |received| !received.ended);
        let plain = &received.unwrap().plain;
        String::from_utf8_lossy(&plain[plain.len().saturating_sub(TAIL_BYTES)..]).into_owned()
    }
}
