//! A disk that holds a secret in place of a passphrase. One can open many volumes.

use cairn_block::{BLOCK, IoError};
use cairn_engine::{Node, Pool, Runtime};
use cairn_kernels::crc32c;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{KeyError, Random, Secret};

const MAGIC: [u8; 8] = *b"CAIRNKDK";
const VERSION: u16 = 1;
/// Far enough apart to lie in different pages of a flash stick.
const COPY_OFFSETS: [u64; 2] = [0, 60 << 10];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyDiskId(pub [u8; 16]);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Record {
    magic: [u8; 8],
    /// Of everything that follows.
    crc: U32,
    version: U16,
    reserved: [u8; 2],
    id: [u8; 16],
    secret: [u8; 32],
    spare: [u8; 448],
}

const _: () = assert!(size_of::<Record>() == 512);

impl Record {
    fn checksum(&self) -> u32 {
        crc32c(&self.as_bytes()[core::mem::offset_of!(Self, version)..])
    }
}

pub struct KeyDisk {
    pub id: KeyDiskId,
    pub(crate) secret: Secret<32>,
}

impl KeyDisk {
    /// The smallest disk that will do.
    pub const MIN_BYTES: u64 = COPY_OFFSETS[1] + BLOCK as u64;

    pub fn generate(random: Random<'_>) -> Self {
        let mut disk = Self { id: KeyDiskId([0; 16]), secret: Secret::zeroed() };
        random(&mut disk.id.0);
        random(&mut *disk.secret);
        disk
    }

    /// `None` if `disk` is not a key disk.
    pub async fn read(runtime: &Runtime, disk: &Node) -> Result<Option<Self>, KeyError> {
        let mut found = Ok(None);
        if disk.size() < Self::MIN_BYTES {
            return found;
        }
        for offset in COPY_OFFSETS {
            let buf = runtime.buffer(Pool::Scratch, BLOCK).await;
            let copy = disk.read(offset, &buf).await.map(|_| Self::parse(&buf.read()));
            buf.write().fill(0);
            match copy {
                Ok(Ok(Some(key))) => return Ok(Some(key)),
                Ok(Err(error)) => found = Err(error),
                Ok(Ok(None)) | Err(_) => {}
            }
        }
        found
    }

    fn parse(block: &[u8]) -> Result<Option<Self>, KeyError> {
        match Record::ref_from_prefix(block).ok().filter(|(record, _)| record.magic == MAGIC) {
            None => Ok(None),
            Some((record, _)) if record.crc != record.checksum() => Err(KeyError::DamagedKeyDisk),
            Some((record, _)) if record.version != VERSION => {
                Err(KeyError::NewerFormat(record.version.get()))
            }
            Some((record, _)) => {
                Ok(Some(Self { id: KeyDiskId(record.id), secret: Secret::copy_of(&record.secret) }))
            }
        }
    }

    /// Makes `disk` this key disk. It is durable, and has been read back, when this returns.
    pub async fn write(&self, runtime: &Runtime, disk: &Node) -> Result<(), IoError> {
        if disk.size() < Self::MIN_BYTES {
            return Err(IoError::OutOfRange);
        }
        let buf = runtime.buffer(Pool::Scratch, BLOCK).await;
        self.emit(&mut buf.write());
        let written = cairn_engine::all(COPY_OFFSETS.map(|offset| disk.write(offset, buf.clone()))).await;
        buf.write().fill(0);
        drop(buf);
        written.and(disk.flush().await)?;
        match Self::read(runtime, disk).await {
            Ok(Some(key)) if key.id == self.id => Ok(()),
            _ => Err(IoError::Media),
        }
    }

    fn emit(&self, block: &mut [u8]) {
        block.fill(0);
        let (record, _) = Record::mut_from_prefix(block).expect("a block holds a record");
        (record.magic, record.version, record.id) = (MAGIC, VERSION.into(), self.id.0);
        record.secret.copy_from_slice(&*self.secret);
        record.crc = record.checksum().into();
    }
}
