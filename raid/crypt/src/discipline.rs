//! AES-XTS on top of any other discipline.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::time::Duration;

use cairn_block::{Buf, IoResult, Outcome, Request, SECTOR, Span};
use cairn_engine::{Aligned, Discipline, Io, Node, Pool, Runtime, Semaphore, Traits, all, write_zeros};
use cairn_kernels::{Units, Xts, is_zero};

use crate::{Cipher, MasterKey, SEGMENT_BYTES, wipe_stack};

/// Expanded data keys kept for each volume, at 3 KiB each. Deriving another takes microseconds.
const CACHED_KEYS: usize = 16;
/// How long a write waits for a buffer before it suspects that the layer above holds them all.
const BUFFER_PATIENCE: Duration = Duration::from_millis(100);
const EMERGENCY_BYTES: usize = 64 << 10;

/// One key for the whole volume, as dm-crypt's `aes-xts-plain64` has it.
pub struct Plain {
    pub xts: Xts,
    /// The XTS data unit: a power of two from 512 to 4096.
    pub sector_bytes: u32,
    /// Added to the number of each 512-byte sector to make its tweak.
    pub iv_offset: u64,
}

/// Segment numbers with their keys.
type KeyCache = RefCell<[Option<(u64, Xts)>; CACHED_KEYS]>;

enum Keys {
    Native { master: MasterKey, cipher: Cipher, cache: Box<KeyCache> },
    Plain(Plain),
}

/// Its keys are wiped when the last handle, and the last request under way, are gone.
pub struct Crypt(Rc<Inner>);

struct Inner {
    runtime: Runtime,
    child: Node,
    keys: Keys,
    emergency: Semaphore,
}

impl Crypt {
    /// Cairn's own form. A sector of zeros in `child` reads as zeros, so holes stay holes.
    pub fn native(runtime: &Runtime, child: Node, cipher: Cipher, master: MasterKey) -> Rc<Self> {
        Self::over(runtime, child, Keys::Native { master, cipher, cache: Box::default() })
    }

    /// The form in LUKS. Every sector is decrypted, and trims are not passed on.
    pub fn plain(runtime: &Runtime, child: Node, plain: Plain) -> Node {
        let sector_bytes = plain.sector_bytes;
        assert!(sector_bytes.is_power_of_two() && (512..=4096).contains(&sector_bytes));
        Aligned::over(runtime, Self::over(runtime, child, Keys::Plain(plain)), sector_bytes)
    }

    /// `None` for the plain form.
    pub fn master(&self) -> Option<&MasterKey> {
        match &self.0.keys {
            Keys::Native { master, .. } => Some(master),
            Keys::Plain(_) => None,
        }
    }

    fn over(runtime: &Runtime, child: Node, keys: Keys) -> Rc<Self> {
        let emergency = Semaphore::new(runtime, 1);
        Rc::new(Self(Rc::new(Inner { runtime: runtime.clone(), child, keys, emergency })))
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        wipe_stack();
    }
}

impl Inner {
    fn is_sparse(&self) -> bool {
        matches!(self.keys, Keys::Native { .. })
    }

    /// Calls `work` for each part of a range that has one key, with the part's place in the range.
    fn each_key(&self, offset: u64, len: usize, mut work: impl FnMut(&Xts, core::ops::Range<usize>, Units)) {
        let (master, cipher, cache) = match &self.keys {
            Keys::Native { master, cipher, cache } => (master, *cipher, cache),
            Keys::Plain(plain) => {
                let first_sector = (offset / SECTOR as u64).wrapping_add(plain.iv_offset);
                return work(
                    &plain.xts,
                    0..len,
                    Units { first_sector, unit_bytes: plain.sector_bytes as usize },
                );
            }
        };
        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let segment = at / SEGMENT_BYTES;
            let end = len.min(done + (SEGMENT_BYTES - at % SEGMENT_BYTES) as usize);
            let entry = &mut cache.borrow_mut()[segment as usize % CACHED_KEYS];
            entry.take_if(|(cached, _)| *cached != segment);
            let derive = || Xts::new(&master.data_key(cipher, segment)).expect("the cipher sets the length");
            let (_, xts) = entry.get_or_insert_with(|| (segment, derive()));
            work(xts, done..end, Units::sectors_from(at / SECTOR as u64));
            done = end;
        }
    }

    fn decrypt(&self, offset: u64, bytes: &mut [u8]) {
        let mut rest = bytes;
        let mut at = offset;
        while !rest.is_empty() {
            let is_hole = |sector: &[u8]| self.is_sparse() && is_zero(sector);
            let hole = rest.chunks(SECTOR).take_while(|sector| is_hole(sector)).count() * SECTOR;
            let data = rest[hole..].chunks(SECTOR).take_while(|sector| !is_hole(sector)).count() * SECTOR;
            let (run, after) = rest[hole..].split_at_mut(data);
            self.each_key(at + hole as u64, data, |xts, part, units| xts.decrypt(&mut run[part], units));
            (rest, at) = (after, at + (hole + data) as u64);
        }
    }

    fn encrypt_to(&self, offset: u64, ciphertext: &Buf, plaintext: &Buf) {
        let (mut to, from) = (ciphertext.write(), plaintext.read());
        self.each_key(offset, from.len(), |xts, part, units| {
            xts.encrypt_to(&mut to[part.clone()], &from[part], units)
        });
    }

    fn read(self: &Rc<Self>, offset: u64, buf: Buf) -> Io {
        let (this, reading) = (self.clone(), self.child.read(offset, &buf));
        self.runtime.spawn(async move {
            reading.await?;
            this.decrypt(offset, &mut buf.write());
            Ok(Outcome::Done)
        })
    }

    fn write(self: &Rc<Self>, offset: u64, buf: Buf, fua: bool) -> Io {
        if buf.is_unique() {
            self.each_key(offset, buf.len(), |xts, part, units| xts.encrypt(&mut buf.write()[part], units));
            return self.child.submit(Request::Write { offset, buf, fua });
        }
        match self.runtime.pools().layer.take(buf.len()) {
            Some(copy) => self.write_through(offset, &buf, copy, fua),
            None => self.runtime.spawn(self.clone().write_when_possible(offset, buf, fua)),
        }
    }

    fn write_through(&self, offset: u64, plaintext: &Buf, buf: Buf, fua: bool) -> Io {
        self.encrypt_to(offset, &buf, plaintext);
        self.child.submit(Request::Write { offset, buf, fua })
    }

    async fn write_when_possible(self: Rc<Self>, offset: u64, plaintext: Buf, fua: bool) -> IoResult {
        let runtime = &self.runtime;
        let wanted = runtime.buffer(Pool::Layer, plaintext.len());
        if let Some(buf) = runtime.until(runtime.now() + BUFFER_PATIENCE, wanted).await {
            return self.write_through(offset, &plaintext, buf, fua).await;
        }
        // The layer above shares that pool, and may be waiting for this very write. So borrow a
        // little from the level below, with FUA so that no cache keeps it.
        let _turn = self.emergency.acquire(1).await;
        let mut writes = Vec::new();
        for start in (0..plaintext.len()).step_by(EMERGENCY_BYTES) {
            let part = plaintext.slice(start..plaintext.len().min(start + EMERGENCY_BYTES));
            let buf = runtime.buffer(Pool::Scratch, part.len()).await;
            writes.push(self.write_through(offset + start as u64, &part, buf, true));
        }
        all(writes).await
    }

    async fn write_encrypted_zeros(self: Rc<Self>, span: Span, fua: bool) -> IoResult {
        write_zeros(&self.runtime, span, |offset, zeros| self.write(offset, zeros, false)).await?;
        if fua { self.child.flush().await } else { Ok(Outcome::Done) }
    }
}

impl Discipline for Crypt {
    fn size(&self) -> u64 {
        match &self.0.keys {
            Keys::Native { .. } => self.0.child.size(),
            Keys::Plain(plain) => self.0.child.size() & !(u64::from(plain.sector_bytes) - 1),
        }
    }

    fn submit(&self, request: Request) -> Io {
        let (this, sparse) = (&self.0, self.0.is_sparse());
        match request {
            Request::Read { offset, buf } => this.read(offset, buf),
            Request::Write { offset, buf, fua } => this.write(offset, buf, fua),
            Request::Zero { span, unmap, fua } if !(unmap && sparse) => {
                this.runtime.spawn(this.clone().write_encrypted_zeros(span, fua))
            }
            Request::Trim { .. } if !sparse => Io::ready(Ok(Outcome::Done)),
            Request::Status { span } if !sparse => {
                Io::ready(Ok(Outcome::Extent { len: span.len, hole: false }))
            }
            _ => this.child.submit(request),
        }
    }

    fn traits(&self) -> Traits {
        let below = self.0.child.traits();
        Traits { thin: below.thin && self.0.is_sparse(), ..below }
    }

    fn load(&self) -> usize {
        self.0.child.load()
    }

    fn is_gone(&self) -> bool {
        self.0.child.is_gone()
    }
}
