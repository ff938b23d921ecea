//! PDUs on a byte stream: padding and digests.

use cairn_kernels::{crc32c, crc32c_append};
use cairn_stream::Stream;

use crate::Fault;
use crate::pdu::{HEADER_BYTES, Header};

const DIGEST_BYTES: usize = 4;
const MAX_ADDITIONAL_BYTES: usize = 255 * 4;
/// The most that a PDU takes beyond its data.
pub const MAX_OVERHEAD: usize = HEADER_BYTES + 3 + 2 * DIGEST_BYTES;

#[derive(Clone, Copy, Debug, Default)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

fn padding(len: usize) -> usize {
    len.wrapping_neg() % 4
}

impl Digests {
    /// Takes a header off the stream once all of it is there. Additional segments are dropped:
    /// they belong to long CDBs and two-way commands, which the logical unit refuses anyway.
    #[inline]
    pub fn read_header(self, stream: &mut dyn Stream) -> Result<Option<Header>, Fault> {
        let mut header = Header([0; HEADER_BYTES]);
        if stream.peek(&mut header.0) < HEADER_BYTES {
            return Ok(None);
        }
        let covered = HEADER_BYTES + header.additional_bytes();
        if stream.readable() < covered + usize::from(self.header) * DIGEST_BYTES {
            return Ok(None);
        }
        if !self.header {
            stream.skip(covered);
            return Ok(Some(header));
        }
        let mut bytes = [0; HEADER_BYTES + MAX_ADDITIONAL_BYTES + DIGEST_BYTES];
        let bytes = &mut bytes[..covered + DIGEST_BYTES];
        stream.read(bytes);
        let intact = crc32c(&bytes[..covered]).to_le_bytes() == bytes[covered..];
        if intact { Ok(Some(header)) } else { Err(Fault::Digest) }
    }

    /// The stream must have room for the data and [`MAX_OVERHEAD`].
    #[inline]
    pub fn write(self, stream: &mut dyn Stream, header: Header, data: &[u8]) {
        let header = header.with_data_bytes(data.len());
        stream.write(&header.0);
        if self.header {
            stream.write(&crc32c(&header.0).to_le_bytes());
        }
        if data.is_empty() {
            return;
        }
        let padding = &[0; 3][..padding(data.len())];
        stream.write(data);
        if !padding.is_empty() {
            stream.write(padding);
        }
        if self.data {
            stream.write(&crc32c_append(crc32c(data), padding).to_le_bytes());
        }
    }
}

/// A data segment on its way in.
pub struct Segment {
    len: usize,
    taken: usize,
    crc: Option<u32>,
}

impl Segment {
    pub fn new(header: &Header, digests: Digests) -> Self {
        let len = header.data_bytes();
        Self { len, taken: 0, crc: (digests.data && len > 0).then_some(0) }
    }

    /// Reads what has come into its place in `store`, and drops whatever lies beyond that. Says
    /// whether the segment is complete; until then the bytes are unchecked.
    #[inline]
    pub fn read(&mut self, stream: &mut dyn Stream, store: &mut [u8]) -> Result<bool, Fault> {
        if let Some(place) = store.get_mut(self.taken..) {
            self.take(stream, place);
        }
        while self.taken < self.len {
            if self.take(stream, &mut [0; 1024]) == 0 {
                return Ok(false);
            }
        }
        let (mut tail, padding) = ([0; 3 + DIGEST_BYTES], padding(self.len));
        let tail = &mut tail[..padding + self.crc.map_or(0, |_| DIGEST_BYTES)];
        if tail.is_empty() || stream.readable() < tail.len() {
            return Ok(tail.is_empty());
        }
        stream.read(tail);
        match self.crc {
            Some(crc) if crc32c_append(crc, &tail[..padding]).to_le_bytes() != tail[padding..] => {
                Err(Fault::Digest)
            }
            _ => Ok(true),
        }
    }

    fn take(&mut self, stream: &mut dyn Stream, place: &mut [u8]) -> usize {
        let wanted = place.len().min(self.len - self.taken);
        let count = if wanted == 0 { 0 } else { stream.read(&mut place[..wanted]) };
        self.crc = self.crc.map(|crc| crc32c_append(crc, &place[..count]));
        self.taken += count;
        count
    }
}
