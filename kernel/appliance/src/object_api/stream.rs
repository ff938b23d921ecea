//! HTTP bodies as the store's sources and sinks.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use cairn_block::Buf;
use cairn_engine::{Pool, Runtime, Task};
use cairn_objects::Error;
use cairn_objects::serial::{Sink, Source, fill};
use cairn_services::http::{Body, Response};

use super::{Call, Handled, Problem};
use crate::text::Json;

const READ_BYTES: usize = 64 << 10;

pub struct Incoming<'a> {
    runtime: &'a Runtime,
    body: &'a Body,
    buf: Buf,
    unread: Range<usize>,
}

impl<'a> Incoming<'a> {
    /// A read waits until `buffer_bytes` have come, or the body ends.
    async fn new(runtime: &'a Runtime, body: &'a Body, buffer_bytes: usize) -> Self {
        Self { runtime, body, buf: runtime.buffer(Pool::Layer, buffer_bytes).await, unread: 0..0 }
    }
}

impl Source for Incoming<'_> {
    async fn read(&mut self, out: &mut [u8]) -> Result<usize, Error> {
        if self.unread.is_empty() {
            let (promise, filled) = Task::pending(self.runtime);
            self.body.read(self.buf.clone(), move |result| promise.fulfil(result));
            self.unread = 0..filled.await.map_err(|_| Error::Interrupted)?;
        }
        let count = out.len().min(self.unread.len());
        out[..count].copy_from_slice(&self.buf.read()[self.unread.start..][..count]);
        self.unread.start += count;
        Ok(count)
    }
}

/// Up to `limit` bytes of `body`, and one more if there are more.
pub async fn read_up_to(runtime: &Runtime, body: &Body, limit: usize) -> Result<Vec<u8>, Error> {
    let (mut source, mut bytes) =
        (Incoming::new(runtime, body, READ_BYTES.min(limit + 1)).await, vec![0; limit + 1]);
    let len = fill(&mut source, &mut bytes).await?;
    bytes.truncate(len);
    Ok(bytes)
}

pub struct Outgoing<'a> {
    pub runtime: &'a Runtime,
    pub body: &'a Body,
}

impl Sink for Outgoing<'_> {
    async fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let (promise, sent) = Task::pending(self.runtime);
        self.body.write(bytes.to_vec(), move |result| promise.fulfil(result));
        sent.await.map_err(|_| Error::Interrupted)
    }
}

impl Call<'_> {
    pub(super) async fn incoming(&self) -> Incoming<'_> {
        Incoming::new(self.store.runtime(), &self.exchange.body, READ_BYTES).await
    }

    pub(super) fn outgoing(&self) -> Outgoing<'_> {
        Outgoing { runtime: self.store.runtime(), body: &self.exchange.body }
    }

    /// Waits until the answer is sent, so that only requests which have a turn hold large ones.
    pub(super) async fn send_bulky(&self, content_type: &str, bytes: Vec<u8>) -> Handled {
        let (promise, sent) = Task::pending(self.store.runtime());
        self.exchange
            .start(Response::new(200).header("Content-Type", content_type), Some(bytes.len() as u64));
        self.exchange.body.write(bytes, move |result| promise.fulfil(result));
        self.exchange.body.finish();
        Ok(sent.await.map_err(|_| Error::Interrupted)?)
    }

    pub(super) async fn send_bulky_json(&self, json: Json) -> Handled {
        let text = alloc::format!("{json}\n");
        drop(json);
        self.send_bulky("application/json", text.into_bytes()).await
    }

    pub(super) async fn small_body(&self, limit: usize) -> Result<Vec<u8>, Problem> {
        let too_long =
            || Problem::new(413, format_args!("the body of this request is limited to {limit} bytes"));
        let headers = &self.exchange.request.headers;
        match headers.content_length() {
            Ok(Some(len)) if len > limit as u64 => return Err(too_long()),
            Ok(None | Some(0)) if headers.get("transfer-encoding").is_none() => return Ok(Vec::new()),
            _ => {}
        }
        let bytes = read_up_to(self.store.runtime(), &self.exchange.body, limit).await?;
        if bytes.len() > limit { Err(too_long()) } else { Ok(bytes) }
    }
}
