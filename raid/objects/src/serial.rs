//! Export and import, in a serial form that keeps holes. Integers are big-endian.
//!
//! ```text
//! object := id:u64 attributes ('D' offset:u64 length:u64 bytes)* 'E'
//! group  := id:u64 attributes ('O' object)* 'E'
//! ```

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use crate::attributes::{self, MAX_ATTRIBUTE_BYTES, MAX_ATTRIBUTES, SECRET_PAGE};
use crate::{Address, Attributes, Draft, Error, MAX_LENGTH, New, Payload, Query, Store};

const DATA: u8 = b'D';
const OBJECT: u8 = b'O';
const END: u8 = b'E';
/// How much passes through memory at a time.
pub const CHUNK_BYTES: usize = 256 << 10;
/// How many separate ranges of an object are remembered, to find overlaps.
const MAX_RANGES: usize = 8192;

/// Where an import comes from.
pub trait Source {
    /// Reads at least one byte, unless the stream has ended.
    fn read(&mut self, out: &mut [u8]) -> impl Future<Output = Result<usize, Error>>;
}

/// Where an export goes.
pub trait Sink {
    fn write(&mut self, bytes: &[u8]) -> impl Future<Output = Result<(), Error>>;
}

impl Source for &[u8] {
    async fn read(&mut self, out: &mut [u8]) -> Result<usize, Error> {
        let head = self.split_off(..out.len().min(self.len())).unwrap_or_default();
        out[..head.len()].copy_from_slice(head);
        Ok(head.len())
    }
}

impl Sink for Vec<u8> {
    async fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.extend_from_slice(bytes);
        Ok(())
    }
}

/// Reads until `out` is full or the stream ends, and returns the count.
pub async fn fill(source: &mut impl Source, out: &mut [u8]) -> Result<usize, Error> {
    let mut done = 0;
    while done < out.len() {
        match source.read(&mut out[done..]).await? {
            0 => break,
            count => done += count,
        }
    }
    Ok(done)
}

async fn exactly(source: &mut impl Source, out: &mut [u8]) -> Result<(), Error> {
    if fill(source, out).await? == out.len() { Ok(()) } else { Err(Error::Malformed("it ends too soon")) }
}

async fn array<const N: usize>(source: &mut impl Source) -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    exactly(source, &mut bytes).await?;
    Ok(bytes)
}

/// An id and attributes.
async fn read_head(source: &mut impl Source) -> Result<(u64, Attributes), Error> {
    /// Room for the store's own pages.
    const EXTRA: usize = 64;
    let (id, count) = (u64::from_be_bytes(array(source).await?), array(source).await?);
    if u32::from_be_bytes(count) as usize > MAX_ATTRIBUTES + EXTRA {
        return Err(Error::TooManyAttributes);
    }
    let mut bytes = Vec::from(count);
    for _ in 0..u32::from_be_bytes(count) {
        let head @ [.., high, low] = array::<6>(source).await?;
        bytes.extend(head);
        let (start, end) = (bytes.len(), bytes.len() + usize::from(u16::from_be_bytes([high, low])));
        if end > MAX_ATTRIBUTE_BYTES + EXTRA * 16 {
            return Err(Error::TooManyAttributes);
        }
        bytes.resize(end, 0);
        exactly(source, &mut bytes[start..]).await?;
    }
    Ok((id, Attributes::decode(&bytes)?))
}

/// The ranges of an object that have come so far, by their starts.
#[derive(Default)]
struct Covered(BTreeMap<u64, u64>);

impl Covered {
    fn add(&mut self, mut start: u64, mut end: u64) -> Result<(), Error> {
        match self.0.range(..end).next_back() {
            Some((_, &other_end)) if other_end > start => {
                return Err(Error::Malformed("two data ranges overlap"));
            }
            Some((&other_start, &other_end)) if other_end == start => start = other_start,
            _ => {}
        }
        end = self.0.remove(&end).unwrap_or(end);
        self.0.insert(start, end);
        // The lowest gap is given up, so ranges that come in order have no limit.
        if self.0.len() > MAX_RANGES
            && let (Some((start, _)), Some((_, end))) = (self.0.pop_first(), self.0.pop_first())
        {
            self.0.insert(start, end);
        }
        Ok(())
    }
}

impl Store {
    /// Writes out a [frozen](Self::frozen) object or group, under `id`. Keys are left out.
    pub async fn export(&self, frozen: &Draft, id: u64, sink: &mut impl Sink) -> Result<(), Error> {
        let address = frozen.address();
        if address.is_object() {
            return self.export_object(address, id, sink).await;
        }
        self.export_head(address, id, sink).await?;
        let mut query = Query { limit: 256, ..Query::default() };
        loop {
            let listing = self.list(address, &query).await?;
            for member in &listing.members {
                query.after.1 = member.info.address.id();
                sink.write(&[OBJECT]).await?;
                self.export_object(member.info.address, query.after.1, sink).await?;
            }
            if !listing.has_more {
                return sink.write(&[END]).await;
            }
        }
    }

    async fn export_head(&self, address: Address, id: u64, sink: &mut impl Sink) -> Result<(), Error> {
        let local = [attributes::GROUP_ID, attributes::OBJECT_ID, attributes::OPEN_COUNT];
        let mut attributes = self.attributes(address).await?;
        attributes.0.retain(|key, _| key.page != SECRET_PAGE && !local.contains(key));
        sink.write(&[&id.to_be_bytes()[..], &attributes.encode()].concat()).await
    }

    async fn export_object(&self, address: Address, id: u64, sink: &mut impl Sink) -> Result<(), Error> {
        self.export_head(address, id, sink).await?;
        let (length, mut offset) = (self.info(address).await?.length, 0);
        while let Some(data) = self.next_data(address, offset).await?.filter(|data| data.start < length) {
            let len = (data.end.min(length) - data.start).min(CHUNK_BYTES as u64);
            let bytes = self.read_bytes(address, data.start, len as usize).await?;
            sink.write(&[&[DATA][..], &data.start.to_be_bytes(), &len.to_be_bytes()].concat()).await?;
            sink.write(&bytes).await?;
            offset = data.start + len;
        }
        sink.write(&[END]).await
    }

    /// Reads a group for the store, or an object for a group, into a draft. Returns the id that it
    /// had. Nothing changes until the draft is [added](Draft::add_to).
    pub async fn import(&self, parent: Address, source: &mut impl Source) -> Result<(Draft, u64), Error> {
        let (id, attributes) = read_head(source).await?;
        let draft = self.draft_member(parent).await?;
        let address = draft.address();
        if address.is_object() {
            self.import_data(address, source).await?;
        } else {
            self.import_members(address, source).await?;
        }
        self.restore(address, &attributes).await?;
        match source.read(&mut [0]).await? {
            0 => Ok((draft, id)),
            _ => Err(Error::Malformed("bytes follow its end")),
        }
    }

    async fn import_members(&self, group: Address, source: &mut impl Source) -> Result<(), Error> {
        loop {
            match array(source).await? {
                [END] => return Ok(()),
                [OBJECT] => {}
                _ => return Err(Error::Malformed("a group holds a record that is neither O nor E")),
            }
            let (id, attributes) = read_head(source).await?;
            let object = match self.create(group, &New { id: Some(id), ..New::default() }).await {
                Err(Error::Exists(_)) => {
                    return Err(Error::Malformed("an object's id is 0, or is used twice"));
                }
                result => result?,
            };
            self.import_data(object, source).await?;
            self.restore(object, &attributes).await?;
        }
    }

    async fn import_data(&self, object: Address, source: &mut impl Source) -> Result<(), Error> {
        let (mut covered, mut chunk) = (Covered::default(), Vec::new());
        loop {
            match array(source).await? {
                [END] => return Ok(()),
                [DATA] => {}
                _ => return Err(Error::Malformed("an object holds a record that is neither D nor E")),
            }
            let (mut offset, len) =
                (u64::from_be_bytes(array(source).await?), u64::from_be_bytes(array(source).await?));
            let end = offset.checked_add(len).filter(|&end| end <= MAX_LENGTH).ok_or(Error::TooLong)?;
            if len > 0 {
                covered.add(offset, end)?;
            }
            while offset < end {
                chunk.resize((end - offset).min(chunk_room(offset) as u64) as usize, 0);
                exactly(source, &mut chunk).await?;
                self.write(object, offset, Payload::Bytes(&chunk)).await?;
                offset += chunk.len() as u64;
            }
        }
    }
}

/// The size of a chunk at `offset` that ends on a block boundary.
pub fn chunk_room(offset: u64) -> usize {
    CHUNK_BYTES - offset as usize % cairn_block::BLOCK
}
