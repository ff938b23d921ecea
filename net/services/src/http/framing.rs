//! Finding where an incoming body ends (RFC 9112, sections 6 and 7).

use cairn_stream::Stream;

use super::{Error, Headers, MAX_HEADERS};

/// A chunk's size with its extensions, or one trailer.
const MAX_LINE_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decoder {
    Length(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers(usize),
}

impl Decoder {
    pub const ENDED: Self = Self::Length(0);

    /// `otherwise` applies if the headers say nothing.
    pub fn new(headers: &Headers, otherwise: Self) -> Result<Self, Error> {
        let mut codings = headers.items("transfer-encoding");
        match (headers.content_length()?, codings.next(), codings.next()) {
            (length, None, _) => Ok(length.map_or(otherwise, Self::Length)),
            // Two ways to find the end are how one request is smuggled inside another.
            (Some(_), ..) => Err(Error::Malformed),
            (None, Some(coding), None) if coding.eq_ignore_ascii_case("chunked") => Ok(Self::ChunkSize),
            _ => Err(Error::UnknownCoding),
        }
    }

    /// Moves body bytes into `out` until it is full, the body ends or the stream runs dry.
    pub fn read(&mut self, stream: &mut dyn Stream, out: &mut [u8]) -> Result<usize, Error> {
        let mut filled = 0;
        while *self != Self::ENDED && filled < out.len() {
            let (before, room) = (stream.readable(), &mut out[filled..]);
            match self {
                Self::Length(left) | Self::Chunk(left) => {
                    let wanted = (*left).min(room.len() as u64) as usize;
                    let count = stream.read(&mut room[..wanted]);
                    *left -= count as u64;
                    filled += count;
                    if *self == Self::Chunk(0) {
                        *self = Self::ChunkEnd;
                    }
                }
                Self::UntilClose => filled += stream.read(room),
                _ => self.read_line(stream)?,
            }
            if stream.readable() == before {
                match (stream.peer_finished(), *self) {
                    (false, _) => break,
                    (true, Self::UntilClose) => *self = Self::ENDED,
                    (true, _) => return Err(Error::Closed),
                }
            }
        }
        Ok(filled)
    }

    fn read_line(&mut self, stream: &mut dyn Stream) -> Result<(), Error> {
        let mut bytes = [0; MAX_LINE_BYTES];
        let have = stream.peek(&mut bytes);
        let Some(end) = bytes[..have].iter().position(|&byte| byte == b'\n') else {
            return if have < MAX_LINE_BYTES { Ok(()) } else { Err(Error::Malformed) };
        };
        let line = &bytes[..=end];
        *self = match (*self, line == b"\r\n") {
            (Self::ChunkSize, false) => match httparse::parse_chunk_size(line) {
                Ok(httparse::Status::Complete(_)) if !line[0].is_ascii_hexdigit() => {
                    return Err(Error::Malformed);
                }
                Ok(httparse::Status::Complete((_, 0))) => Self::Trailers(0),
                Ok(httparse::Status::Complete((_, size))) => Self::Chunk(size),
                _ => return Err(Error::Malformed),
            },
            (Self::ChunkEnd, true) => Self::ChunkSize,
            (Self::Trailers(_), true) => Self::ENDED,
            (Self::Trailers(count), false) if count < MAX_HEADERS => Self::Trailers(count + 1),
            _ => return Err(Error::Malformed),
        };
        stream.skip(line.len());
        Ok(())
    }
}
