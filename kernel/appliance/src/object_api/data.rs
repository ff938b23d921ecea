//! Reading and changing the bytes of an object. However long a request is, it is whole or absent.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use cairn_capability::Actions;
use cairn_kernels::is_zero;
use cairn_objects::serial::{CHUNK_BYTES, Sink, chunk_room, fill};
use cairn_objects::{Address, Attributes, Error, MAX_LENGTH, Payload};
use cairn_services::http::{ByteRange, Response};

use super::stream::Incoming;
use super::{Call, Handled, Problem, access, bad_request};
use crate::object;

/// A request's body, a chunk at a time.
struct Upload<'a> {
    source: Incoming<'a>,
    chunk: Vec<u8>,
    ended: bool,
}

impl Upload<'_> {
    async fn advance(&mut self, offset: u64) -> Result<(), Error> {
        self.chunk.resize(chunk_room(offset), 0);
        let len = fill(&mut self.source, &mut self.chunk).await?;
        self.ended = len < self.chunk.len();
        self.chunk.truncate(len);
        Ok(())
    }
}

impl Call<'_> {
    pub(super) async fn read(&self) -> Handled {
        let (offset, len) = (self.parameters.size("offset")?, self.parameters.size("length")?);
        self.begin(Actions::READ).await?;
        let request = &self.exchange.request;
        let choose = |length: u64| -> (Response, Range<u64>) {
            let start = offset.unwrap_or(0);
            match request.range(length) {
                _ if offset.or(len).is_some() => (
                    Response::new(200),
                    start..len.map_or(length.max(start), |len| start.saturating_add(len)),
                ),
                ByteRange::Whole => (Response::new(200), 0..length),
                ByteRange::Part(part) => {
                    let range = alloc::format!("bytes {}-{}/{length}", part.start, part.end - 1);
                    (Response::new(206).header("Content-Range", range), part)
                }
                ByteRange::Unsatisfiable => {
                    (Response::new(416).header("Content-Range", format_args!("bytes */{length}")), 0..0)
                }
            }
        };
        let length = self.store.info(self.address).await?.length;
        let (mut response, mut range) = choose(length);
        if range.end > MAX_LENGTH {
            return Err(Error::TooLong.into());
        }
        let sends_data = request.method != "HEAD";
        let whole = match range.end - range.start {
            len if len == 0 || !sends_data => Some(Vec::new()),
            len if len <= CHUNK_BYTES as u64 => {
                let (bytes, then) =
                    self.store.read_with_length(self.address, range.start, len as usize).await?;
                // Otherwise the range was chosen for another version of the object.
                (then == length).then_some(bytes)
            }
            _ => None,
        };
        let mut frozen = None;
        if whole.is_none() {
            let copy = frozen.insert(self.store.frozen(self.address).await?);
            (response, range) = choose(self.store.info(copy.address()).await?.length);
        }
        let source = frozen.as_ref().map_or(self.address, |copy| copy.address());
        let chunk = async |at: u64| match (range.end - at).min(CHUNK_BYTES as u64) {
            len @ 1.. => self.store.read_bytes(source, at, len as usize).await,
            _ => Ok(Vec::new()),
        };
        // The first chunk is read ahead of the status, so that most failures can still be told.
        let mut bytes = match whole {
            Some(bytes) => bytes,
            None => chunk(range.start).await?,
        };
        let mut at = range.start;
        let response =
            response.header("Content-Type", "application/octet-stream").header("Accept-Ranges", "bytes");
        self.exchange.start(response, Some(range.end - range.start));
        while !bytes.is_empty() {
            self.outgoing().write(&bytes).await?;
            at += bytes.len() as u64;
            bytes = chunk(at).await?;
        }
        self.exchange.body.finish();
        Ok(())
    }

    pub(super) async fn write(&self) -> Handled {
        let Some(offset) = self.write_offset()? else { return self.replace().await };
        self.begin(Actions::WRITE).await?;
        let upload = self.upload(offset).await?;
        if upload.ended {
            self.permit(Actions::WRITE).await?;
            self.store.write(self.address, offset, Payload::Bytes(&upload.chunk)).await?;
        } else {
            let draft = self.store.draft_version(self.address).await?;
            self.pour(upload, draft.address(), offset, false).await?;
            self.permit(Actions::WRITE).await?;
            draft.replace_target().await?;
        }
        self.done_quietly().await
    }

    /// A partial PUT that was taken for a whole one would destroy the rest of the object.
    fn write_offset(&self) -> Result<Option<u64>, Problem> {
        let offset = self.parameters.size("offset")?;
        let headers = &self.exchange.request.headers;
        let Some(range) = headers.get("content-range") else { return Ok(offset) };
        let start = || {
            let (first, last) = range.strip_prefix("bytes ")?.split_once('/')?.0.split_once('-')?;
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            let len = last.checked_sub(first)?.checked_add(1)?;
            (headers.content_length() == Ok(Some(len))).then_some(first)
        };
        match (start(), offset) {
            (Some(start), None) => Ok(Some(start)),
            _ => Err(bad_request(
                "give either `offset`, or `Content-Range: bytes FIRST-LAST/*` and a `Content-Length` that fits it",
            )),
        }
    }

    async fn replace(&self) -> Handled {
        let attributes = self.parameters.attributes()?;
        self.parameters.refuse_unused()?;
        if let Err(Error::NotFound(_)) = self.store.info(self.address).await {
            return self.create_from_body(attributes).await;
        }
        self.permit(Actions::WRITE).await?;
        if attributes != Attributes::default() {
            return Err(Problem::new(409, "the object exists; set its attributes with PUT .../attributes"));
        }
        self.refuse_if_attached()?;
        let upload = self.upload(0).await?;
        let draft = self.store.draft_version(self.address).await?;
        self.store.clear(draft.address(), 0, None, false).await?;
        self.pour(upload, draft.address(), 0, true).await?;
        self.permit(Actions::WRITE).await?;
        self.refuse_if_attached()?;
        draft.replace_target().await?;
        self.done_quietly().await
    }

    async fn create_from_body(&self, mut attributes: Attributes) -> Handled {
        let (group, id) = (self.address.parent(), Some(self.address.object));
        access::admit(&self.grant, group, id, &mut attributes)?;
        self.require(Actions::WRITE)?;
        let draft = self.store.draft_member(group).await?;
        self.pour(self.upload(0).await?, draft.address(), 0, true).await?;
        self.verify().await?;
        self.created(draft.add_to(group, id, &attributes).await?).await
    }

    pub(super) async fn append(&self) -> Handled {
        self.begin(Actions::WRITE).await?;
        let upload = self.upload(0).await?;
        let offset = if upload.ended {
            self.permit(Actions::WRITE).await?;
            self.store.append(self.address, Payload::Bytes(&upload.chunk)).await?
        } else {
            let draft = self.store.draft_version(self.address).await?;
            let offset = self.store.info(draft.address()).await?.length;
            self.pour(upload, draft.address(), offset, true).await?;
            self.permit(Actions::WRITE).await?;
            draft.replace_target().await?;
            offset
        };
        self.done(Response::new(200), object! { "offset": offset }).await
    }

    /// Reads the first chunk of a body that is to be written at `offset`.
    async fn upload(&self, offset: u64) -> Result<Upload<'_>, Error> {
        let announced = self.exchange.request.headers.content_length().ok().flatten().unwrap_or(0);
        if offset.saturating_add(announced) > MAX_LENGTH {
            return Err(Error::TooLong);
        }
        let mut upload = Upload { source: self.incoming().await, chunk: vec![], ended: false };
        upload.advance(offset).await?;
        Ok(upload)
    }

    /// Writes all of `upload`. If that is `at_end` of the object, chunks of zeros stay holes.
    async fn pour(
        &self,
        mut upload: Upload<'_>,
        target: Address,
        mut offset: u64,
        at_end: bool,
    ) -> Result<(), Error> {
        loop {
            if !(upload.chunk.is_empty() || at_end && is_zero(&upload.chunk)) {
                self.store.write(target, offset, Payload::Bytes(&upload.chunk)).await?;
            }
            offset += upload.chunk.len() as u64;
            if upload.ended {
                return if at_end { self.store.clear(target, offset, None, false).await } else { Ok(()) };
            }
            upload.advance(offset).await?;
        }
    }

    pub(super) async fn clear(&self) -> Handled {
        let parameters = &self.parameters;
        let (offset, len, scrub) =
            (parameters.size("offset")?, parameters.size("length")?, parameters.flag("scrub")?);
        self.begin(Actions::WRITE).await?;
        let offset = offset
            .ok_or_else(|| bad_request("give `offset`, and `length` unless it is to be the new end"))?;
        if len.is_none() {
            self.refuse_if_attached()?;
        }
        self.store.clear(self.address, offset, len, scrub).await?;
        self.done_quietly().await
    }

    pub(super) async fn hint(&self, opens: bool) -> Handled {
        if self.begin(Actions::WRITE).await.is_err() {
            self.begin(Actions::READ).await?;
        }
        if opens {
            self.store.open_object(self.address).await?;
            self.exchange.respond(Response::new(204), "");
        } else {
            self.send_json(Response::new(200), object! { "matched": self.store.close_object(self.address) });
        }
        Ok(())
    }
}
