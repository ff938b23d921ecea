//! Replies that wait for room in the socket.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use cairn_block::Buf;
use cairn_stream::Stream;
use zerocopy::IntoBytes;

use super::wire::{self, ChunkHeader, Errno, SimpleReply, chunk};

/// A chunk header and the offset of its data.
const MAX_HEAD_BYTES: usize = size_of::<ChunkHeader>() + size_of::<u64>();

enum Body {
    None,
    Data(Buf),
    Bytes(Vec<u8>),
}

struct Message {
    head: [u8; MAX_HEAD_BYTES],
    head_bytes: usize,
    body: Body,
}

#[derive(Default)]
pub struct Outbox {
    messages: VecDeque<Message>,
    /// How much of the first message has been written.
    sent_bytes: usize,
    /// The bodies that are on the heap rather than in the pool.
    heap_bytes: usize,
}

fn chunk_header(cookie: u64, kind: u16, last: bool, payload_bytes: usize) -> ChunkHeader {
    ChunkHeader {
        magic: wire::CHUNK_MAGIC.into(),
        flags: if last { chunk::FLAG_DONE } else { 0 }.into(),
        kind: kind.into(),
        cookie: cookie.into(),
        payload_bytes: (payload_bytes as u32).into(),
    }
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    #[inline(always)]
    fn push(&mut self, header: &[u8], extra: &[u8], body: Body) {
        if let Body::Bytes(bytes) = &body {
            self.heap_bytes += bytes.len();
        }
        let (mut head, head_bytes) = ([0; MAX_HEAD_BYTES], header.len() + extra.len());
        head[..header.len()].copy_from_slice(header);
        head[header.len()..head_bytes].copy_from_slice(extra);
        self.messages.push_back(Message { head, head_bytes, body });
    }

    pub fn bytes(&mut self, bytes: Vec<u8>) {
        self.push(&[], &[], Body::Bytes(bytes));
    }

    /// More of the data that follows a simple reply.
    pub fn data(&mut self, data: Buf) {
        self.push(&[], &[], Body::Data(data));
    }

    pub fn simple_reply(&mut self, cookie: u64, error: Option<Errno>, data: Option<Buf>) {
        let error = error.map_or(0, |errno| errno as u32).into();
        let header = SimpleReply { magic: wire::SIMPLE_REPLY_MAGIC.into(), error, cookie: cookie.into() };
        self.push(header.as_bytes(), &[], data.map_or(Body::None, Body::Data));
    }

    pub fn data_chunk(&mut self, cookie: u64, offset: u64, data: Buf, last: bool) {
        let header = chunk_header(cookie, chunk::OFFSET_DATA, last, size_of::<u64>() + data.len());
        self.push(header.as_bytes(), &offset.to_be_bytes(), Body::Data(data));
    }

    /// `extents` holds pairs of a length and flags.
    pub fn status_chunk(&mut self, cookie: u64, extents: &[[u32; 2]]) {
        let body: Vec<u8> = extents.as_flattened().iter().flat_map(|word| word.to_be_bytes()).collect();
        let header = chunk_header(cookie, chunk::BLOCK_STATUS, true, size_of::<u32>() + body.len());
        self.push(header.as_bytes(), &wire::allocation::CONTEXT.to_be_bytes(), Body::Bytes(body));
    }

    pub fn error_chunk(&mut self, cookie: u64, errno: Errno, message: &str) {
        let (errno, length) = ((errno as u32).to_be_bytes(), (message.len() as u16).to_be_bytes());
        let body = [&errno[..], &length, message.as_bytes()].concat();
        self.push(chunk_header(cookie, chunk::ERROR, true, body.len()).as_bytes(), &[], Body::Bytes(body));
    }

    /// Writes what fits, and passes the length of each data buffer that is finished to `released`.
    #[inline]
    pub fn flush(&mut self, stream: &mut dyn Stream, mut released: impl FnMut(usize)) {
        while let Some(message) = self.messages.front() {
            let (head, sent) = (&message.head[..message.head_bytes], &mut self.sent_bytes);
            let finished = match &message.body {
                Body::None => write_rest(stream, sent, head, &[]),
                Body::Bytes(bytes) => write_rest(stream, sent, head, bytes),
                Body::Data(data) => write_rest(stream, sent, head, &data.read()),
            };
            if !finished {
                return;
            }
            match &message.body {
                Body::None => {}
                Body::Bytes(bytes) => self.heap_bytes -= bytes.len(),
                Body::Data(data) => released(data.len()),
            }
            self.sent_bytes = 0;
            self.messages.pop_front();
        }
    }
}

/// Continues writing `head` and `body`, of which `sent` bytes have gone. Says whether that is all.
#[inline]
pub fn write_rest(stream: &mut dyn Stream, sent: &mut usize, head: &[u8], body: &[u8]) -> bool {
    if *sent < head.len() {
        *sent += stream.write(&head[*sent..]);
    }
    if (head.len()..head.len() + body.len()).contains(sent) {
        *sent += stream.write(&body[*sent - head.len()..]);
    }
    *sent == head.len() + body.len()
}
