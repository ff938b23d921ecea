//! The two bodies of one exchange, shared between a connection and whoever uses it.

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;

use cairn_block::Buf;
use cairn_stream::Stream;

use super::framing::Decoder;
use super::{Error, Headers};

/// Bytes to send.
pub enum Data {
    Bytes(Cow<'static, [u8]>),
    Pooled(Buf),
}

impl Data {
    fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Pooled(buf) => buf.len(),
        }
    }

    fn write_from(&self, start: usize, stream: &mut dyn Stream) -> usize {
        match self {
            Self::Bytes(bytes) => stream.write(&bytes[start..]),
            Self::Pooled(buf) => stream.write(&buf.read()[start..]),
        }
    }
}

impl From<Buf> for Data {
    fn from(buf: Buf) -> Self {
        Self::Pooled(buf)
    }
}

impl From<Vec<u8>> for Data {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Bytes(bytes.into())
    }
}

impl From<String> for Data {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl From<&'static str> for Data {
    fn from(text: &'static str) -> Self {
        Self::Bytes(text.as_bytes().into())
    }
}

pub(super) type Callback<T> = Box<dyn FnOnce(Result<T, Error>)>;

struct Read {
    buf: Buf,
    filled: usize,
    done: Callback<usize>,
}

struct Write {
    data: Data,
    sent: usize,
    done: Option<Callback<()>>,
}

/// How the outgoing body is delimited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Encoder {
    #[default]
    NotStarted,
    Length(u64),
    Chunked,
    UntilClose,
    /// The answer to HEAD: the handler writes as usual and nothing is sent.
    Discard,
    Finished,
}

impl Encoder {
    /// Chooses the framing, and announces it in `headers`.
    pub fn announce(length: Option<u64>, headers: &mut Headers) -> Self {
        match length {
            Some(length) => headers.add("Content-Length", length),
            None => headers.add("Transfer-Encoding", "chunked"),
        }
        length.map_or(Self::Chunked, Self::Length)
    }
}

#[derive(Default)]
pub(super) struct Channel {
    /// `None` until the peer's head has been read.
    pub decoder: Option<Decoder>,
    pub encoder: Encoder,
    /// The client holds its body back until it is told to go on.
    pub owes_continue: bool,
    pub close_after: bool,
    /// There is something new for the connection to do.
    pub changed: bool,
    /// The [`Body`] has been dropped.
    pub released: bool,
    pub failure: Option<Error>,
    read_failure: Option<Error>,
    /// The peer has answered, and reads no more.
    refused: bool,
    reads: VecDeque<Read>,
    writes: VecDeque<Write>,
}

impl Channel {
    pub fn queue(&mut self, data: impl Into<Data>, done: Option<Callback<()>>) {
        self.writes.push_back(Write { data: data.into(), sent: 0, done });
        self.changed = true;
    }

    pub fn is_sent(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn is_received(&self) -> bool {
        self.decoder == Some(Decoder::ENDED)
    }

    pub fn waits_for_peer(&self) -> bool {
        !self.reads.is_empty() || !self.writes.is_empty()
    }

    fn next_written(&mut self, stream: &mut dyn Stream) -> Option<Write> {
        let write = self.writes.front_mut()?;
        write.sent += write.data.write_from(write.sent, stream);
        self.writes.pop_front_if(|write| write.sent == write.data.len())
    }

    fn next_read(&mut self, stream: &mut dyn Stream) -> Option<(Read, Result<usize, Error>)> {
        let (read, decoder) = (self.reads.front_mut()?, self.decoder.as_mut()?);
        // Once a body has gone wrong, nothing after the fault may pass for more of it.
        let result = match self.read_failure {
            Some(error) => Err(error),
            None => decoder.read(stream, &mut read.buf.write()[read.filled..]),
        };
        read.filled += result.unwrap_or(0);
        if result.is_ok() && read.filled < read.buf.len() && *decoder != Decoder::ENDED {
            return None;
        }
        self.read_failure = result.err();
        let result = result.map(|_| read.filled);
        Some((self.reads.pop_front()?, result))
    }
}

/// The connection's end of a [`Channel`]. Callbacks run with nothing borrowed, so they may go on.
#[derive(Default)]
pub(super) struct Link(pub Rc<RefCell<Channel>>);

impl Link {
    /// Moves what it can in both directions, and says whether any byte moved.
    pub fn pump(&self, stream: &mut dyn Stream) -> bool {
        let before = (stream.readable(), stream.writable());
        loop {
            let written = self.0.borrow_mut().next_written(stream);
            let read = self.0.borrow_mut().next_read(stream);
            if written.is_none() && read.is_none() {
                self.0.borrow_mut().changed = false;
                return before != (stream.readable(), stream.writable());
            }
            if let Some(done) = written.and_then(|write| write.done) {
                done(Ok(()));
            }
            if let Some((Read { done, .. }, result)) = read {
                done(result);
            }
        }
    }

    /// Fails the writes under way and all later ones, and leaves reading alone.
    pub fn refuse_writes(&self) {
        let mut channel = self.0.borrow_mut();
        channel.encoder = Encoder::Finished;
        let writes = core::mem::take(&mut channel.writes);
        channel.refused = true;
        drop(channel);
        writes.into_iter().filter_map(|write| write.done).for_each(|done| done(Err(Error::Closed)));
    }

    pub fn fail(&self, error: Error) {
        let mut channel = self.0.borrow_mut();
        let error = *channel.failure.get_or_insert(error);
        let (reads, writes) = (core::mem::take(&mut channel.reads), core::mem::take(&mut channel.writes));
        let read_result = if channel.is_received() { Ok(0) } else { Err(error) };
        drop(channel);
        reads.into_iter().for_each(|read| (read.done)(read_result));
        writes.into_iter().filter_map(|write| write.done).for_each(|done| done(Err(error)));
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.fail(Error::Closed);
    }
}

/// Reads the body that the peer sends, and writes the one that it gets.
///
/// Every callback runs exactly once. Dropping this before [`finish`](Self::finish) resets the
/// connection, so that the peer cannot take half a body for a whole one.
pub struct Body(pub(super) Rc<RefCell<Channel>>);

impl Body {
    /// Fills `buf` and gives the count, which is short only at the true end of the body.
    pub fn read(&self, buf: Buf, done: impl FnOnce(Result<usize, Error>) + 'static) {
        let mut channel = self.0.borrow_mut();
        let known = if channel.is_received() { Some(Ok(0)) } else { channel.failure.map(Err) };
        if let Some(result) = known {
            drop(channel);
            return done(result);
        }
        if core::mem::take(&mut channel.owes_continue) {
            channel.queue("HTTP/1.1 100 Continue\r\n\r\n", None);
        }
        channel.reads.push_back(Read { buf, filled: 0, done: Box::new(done) });
        channel.changed = true;
    }

    /// Sends more of the body. Wait for `done` before writing much more: that is the backpressure.
    pub fn write(&self, data: impl Into<Data>, done: impl FnOnce(Result<(), Error>) + 'static) {
        let (mut channel, data) = (self.0.borrow_mut(), data.into());
        let len = data.len() as u64;
        let result = match (channel.failure, channel.encoder) {
            (Some(error), _) => Err(error),
            _ if channel.refused => Err(Error::Closed),
            (_, Encoder::Discard) => Ok(()),
            _ if len == 0 => Ok(()),
            (_, Encoder::Length(left)) if len <= left => {
                channel.encoder = Encoder::Length(left - len);
                return channel.queue(data, Some(Box::new(done)));
            }
            (_, Encoder::UntilClose) => return channel.queue(data, Some(Box::new(done))),
            (_, Encoder::Chunked) => {
                channel.queue(format!("{len:x}\r\n"), None);
                channel.queue(data, None);
                return channel.queue("\r\n", Some(Box::new(done)));
            }
            _ => Err(Error::WrongLength),
        };
        drop(channel);
        done(result);
    }

    /// Ends the outgoing body, once all of the announced length has been written.
    pub fn finish(&self) {
        let mut channel = self.0.borrow_mut();
        match channel.encoder {
            Encoder::NotStarted | Encoder::Length(1..) => {
                _ = channel.failure.get_or_insert(Error::WrongLength)
            }
            Encoder::Chunked => channel.queue("0\r\n\r\n", None),
            _ => {}
        }
        (channel.encoder, channel.changed) = (Encoder::Finished, true);
    }

    pub(super) fn write_whole(&self, data: impl Into<Data>, start: impl FnOnce(u64)) {
        let data = data.into();
        start(data.len() as u64);
        self.write(data, |_| ());
        self.finish();
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        let mut channel = self.0.borrow_mut();
        (channel.released, channel.changed) = (true, true);
    }
}
