//! A small NBD client, with simple replies, that can keep many requests in flight.

use std::collections::HashMap;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use crate::{MIB, PATIENCE, pattern};

pub const EPERM: u32 = 1;
pub const EIO: u32 = 5;
pub const EINVAL: u32 = 22;
pub const ENOSPC: u32 = 28;

pub(crate) const REQUEST_MAGIC: u32 = 0x2560_9513;
pub(crate) const REPLY_MAGIC: u32 = 0x6744_6698;
pub(crate) const READ: u16 = 0;
pub(crate) const WRITE: u16 = 1;
pub(crate) const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const WRITE_ZEROES: u16 = 6;
pub(crate) const FLAG_FUA: u16 = 1;

const FIXED_NEWSTYLE_NO_ZEROES: u32 = 3;
const OPTION_EXPORT_NAME: u32 = 1;
/// The user network accepts for a guest that is not up yet, and then retries only every few seconds.
const GREETING_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub enum Request<'a> {
    Read { offset: u64, len: u32 },
    Write { offset: u64, data: &'a [u8], fua: bool },
    Flush,
    Trim { offset: u64, len: u32 },
    Zero { offset: u64, len: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NbdError {
    /// The error in a reply, such as [`EIO`].
    Refused(u32),
    /// The connection broke or timed out.
    Link(io::ErrorKind),
}

impl From<io::Error> for NbdError {
    fn from(error: io::Error) -> Self {
        Self::Link(error.kind())
    }
}

pub struct Reply {
    pub cookie: u64,
    /// The data of a read, or else nothing.
    pub result: Result<Vec<u8>, NbdError>,
}

pub struct Nbd {
    reader: BufReader<TcpStream>,
    writer: BufWriter<TcpStream>,
    /// How many bytes the reply to each request in flight brings.
    in_flight: HashMap<u64, usize>,
    next_cookie: u64,
    pub size: u64,
    /// The transmission flags.
    pub flags: u16,
}

pub(crate) fn take<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

impl Nbd {
    /// Tries once. [`Machine::nbd`](crate::Machine::nbd) keeps trying.
    pub fn connect(address: SocketAddr, export: &str) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, GREETING_PATIENCE)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(GREETING_PATIENCE))?;
        let (mut reader, mut writer) = (BufReader::new(stream.try_clone()?), BufWriter::new(stream));
        assert!(take::<18>(&mut reader)?.starts_with(b"NBDMAGICIHAVEOPT"), "this is no NBD server");
        reader.get_ref().set_read_timeout(Some(PATIENCE))?;
        reader.get_ref().set_write_timeout(Some(PATIENCE))?;
        writer.write_all(&FIXED_NEWSTYLE_NO_ZEROES.to_be_bytes())?;
        writer.write_all(b"IHAVEOPT")?;
        writer.write_all([OPTION_EXPORT_NAME, export.len() as u32].map(u32::to_be_bytes).as_flattened())?;
        writer.write_all(export.as_bytes())?;
        writer.flush()?;
        let (size, flags) = (u64::from_be_bytes(take(&mut reader)?), u16::from_be_bytes(take(&mut reader)?));
        Ok(Self { reader, writer, in_flight: HashMap::new(), next_cookie: 0, size, flags })
    }

    /// The connection, for changing its time-outs or writing nonsense to it.
    pub fn stream(&self) -> &TcpStream {
        self.reader.get_ref()
    }

    /// Queues a request and gives its cookie. It is on the wire by the next `receive` or `push`.
    pub fn send(&mut self, request: Request<'_>) -> Result<u64, NbdError> {
        let (kind, flags, offset, len, data) = match request {
            Request::Read { offset, len } => (READ, 0, offset, len, &[][..]),
            Request::Write { offset, data, fua } => {
                (WRITE, FLAG_FUA * u16::from(fua), offset, data.len() as u32, data)
            }
            Request::Flush => (FLUSH, 0, 0, 0, &[][..]),
            Request::Trim { offset, len } => (TRIM, 0, offset, len, &[][..]),
            Request::Zero { offset, len } => (WRITE_ZEROES, 0, offset, len, &[][..]),
        };
        self.next_cookie += 1;
        self.in_flight.insert(self.next_cookie, if kind == READ { len as usize } else { 0 });
        self.writer.write_all(&REQUEST_MAGIC.to_be_bytes())?;
        self.writer.write_all([flags, kind].map(u16::to_be_bytes).as_flattened())?;
        self.writer.write_all([self.next_cookie, offset].map(u64::to_be_bytes).as_flattened())?;
        self.writer.write_all(&len.to_be_bytes())?;
        self.writer.write_all(data)?;
        Ok(self.next_cookie)
    }

    /// Puts what is queued on the wire.
    pub fn push(&mut self) -> Result<(), NbdError> {
        Ok(self.writer.flush()?)
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// The next reply, to whichever request.
    pub fn receive(&mut self) -> Result<Reply, NbdError> {
        self.push()?;
        assert_eq!(u32::from_be_bytes(take(&mut self.reader)?), REPLY_MAGIC);
        let error = u32::from_be_bytes(take(&mut self.reader)?);
        let cookie = u64::from_be_bytes(take(&mut self.reader)?);
        let len = self.in_flight.remove(&cookie).expect("a reply answers a request in flight");
        if error != 0 {
            return Ok(Reply { cookie, result: Err(NbdError::Refused(error)) });
        }
        let mut data = vec![0; len];
        self.reader.read_exact(&mut data)?;
        Ok(Reply { cookie, result: Ok(data) })
    }

    /// Sends one request and waits for it. Nothing else may be in flight.
    pub fn call(&mut self, request: Request<'_>) -> Result<Vec<u8>, NbdError> {
        let (cookie, reply) = (self.send(request)?, self.receive()?);
        assert_eq!(reply.cookie, cookie, "another request was in flight");
        reply.result
    }

    pub fn read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>, NbdError> {
        self.call(Request::Read { offset, len: len as u32 })
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), NbdError> {
        self.call(Request::Write { offset, data, fua: false }).map(drop)
    }

    pub fn flush(&mut self) -> Result<(), NbdError> {
        self.call(Request::Flush).map(drop)
    }

    /// Writes [`pattern`] over a range, and flushes.
    #[track_caller]
    pub fn fill(&mut self, seed: u64, offset: u64, len: u64) {
        for (offset, len) in pieces(offset, len) {
            self.write(offset, &pattern(seed, offset, len)).expect("the write succeeds");
        }
        self.flush().expect("the flush succeeds");
    }

    /// Checks that a range holds what [`fill`](Self::fill) wrote.
    #[track_caller]
    pub fn verify(&mut self, seed: u64, offset: u64, len: u64) {
        for (offset, len) in pieces(offset, len) {
            let (found, expected) =
                (self.read(offset, len).expect("the read succeeds"), pattern(seed, offset, len));
            if found != expected {
                let alike = found.iter().zip(&expected).take_while(|(a, b)| a == b).count();
                panic!("byte {} differs from pattern {seed}", offset + alike as u64);
            }
        }
    }
}

fn pieces(offset: u64, len: u64) -> impl Iterator<Item = (u64, usize)> {
    (0..len).step_by(MIB as usize).map(move |done| (offset + done, (len - done).min(MIB) as usize))
}
