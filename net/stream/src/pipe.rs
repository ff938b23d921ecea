//! A [`Stream`] in memory, for tests and benchmarks of a protocol without the stack.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use crate::Stream;

/// The test plays the peer: it appends to `input` and takes from `output`.
#[derive(Debug)]
pub struct Pipe {
    pub input: VecDeque<u8>,
    pub output: Vec<u8>,
    /// `output` grows no longer than this.
    pub output_limit: usize,
    pub input_finished: bool,
}

impl Pipe {
    pub fn new(output_limit: usize) -> Self {
        Self { input: VecDeque::new(), output: Vec::new(), output_limit, input_finished: false }
    }
}

impl Stream for Pipe {
    fn readable(&self) -> usize {
        self.input.len()
    }

    fn read(&mut self, out: &mut [u8]) -> usize {
        let len = self.peek(out);
        self.skip(len)
    }

    fn peek(&mut self, out: &mut [u8]) -> usize {
        let (front, back) = self.input.as_slices();
        let first = front.len().min(out.len());
        let second = back.len().min(out.len() - first);
        out[..first].copy_from_slice(&front[..first]);
        out[first..first + second].copy_from_slice(&back[..second]);
        first + second
    }

    fn skip(&mut self, len: usize) -> usize {
        self.input.drain(..len.min(self.input.len())).len()
    }

    fn peer_finished(&self) -> bool {
        self.input_finished
    }

    fn writable(&self) -> usize {
        self.output_limit.saturating_sub(self.output.len())
    }

    fn write(&mut self, bytes: &[u8]) -> usize {
        let len = bytes.len().min(self.writable());
        self.output.extend_from_slice(&bytes[..len]);
        len
    }
}
