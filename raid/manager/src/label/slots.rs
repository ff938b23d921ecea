//! Where labels lie on a disk, and how they are read and replaced.
//!
//! There are two slots, each with a copy at both ends of the disk. A new label goes to the slot
//! that does not hold the newest, so a power cut leaves either of the two.

use alloc::vec::Vec;

use cairn_block::{BLOCK, IoError, Request, Span};
use cairn_engine::{Node, Pool, Runtime, Semaphore, all};
use cairn_kernels::crc32c;

use super::{HEADER_BYTES, Header, HeaderError, Label};

/// At each end of the disk.
pub const RESERVED_BYTES: u64 = 1 << 20;
/// The outermost part of each end stays zero. It is where other systems write their signatures.
const GUARD_BYTES: u64 = 128 << 10;
const SLOT_BYTES: u64 = (RESERVED_BYTES - GUARD_BYTES) / 2;
pub const MAX_BODY_BYTES: usize = SLOT_BYTES as usize - HEADER_BYTES;
pub const MIN_DISK_BYTES: u64 = 8 << 20;

/// The part of a disk that subdisks can use.
pub fn data_area(disk_bytes: u64) -> Span {
    Span::new(RESERVED_BYTES, (disk_bytes / BLOCK as u64 * BLOCK as u64).saturating_sub(2 * RESERVED_BYTES))
}

pub fn guards(disk_bytes: u64) -> [Span; 2] {
    [0, data_area(disk_bytes).end() + 2 * SLOT_BYTES].map(|offset| Span::new(offset, GUARD_BYTES))
}

/// The two copies of slot 0 or 1.
pub fn copies(disk_bytes: u64, slot: usize) -> [u64; 2] {
    [GUARD_BYTES, data_area(disk_bytes).end()].map(|first| first + slot as u64 * SLOT_BYTES)
}

/// A disk that has shrunk may have data where its last labels would go.
fn writable_ends(disk_bytes: u64, label: &Label) -> usize {
    if label.claims.iter().any(|claim| claim.span.end() > data_area(disk_bytes).end()) { 1 } else { 2 }
}

/// What is known of a disk's slots.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slots {
    /// The slot that the next label goes to.
    next: usize,
    secrets: u64,
    /// A copy is damaged or out of step, so the next write replaces all four.
    pub need_healing: bool,
}

pub enum Found {
    Nothing,
    Label {
        label: Label,
        sequence: u64,
        slots: Slots,
    },
    /// There were labels, and none is intact.
    Wreckage,
    Unreadable,
    Newer(u32),
}

enum Reading {
    Intact(Header),
    /// The header alone is intact.
    Torn(Header),
    Bad(HeaderError),
    Unreadable,
}

/// `heap` counts the bytes that all the disks being read may take between them.
pub async fn read(runtime: &Runtime, disk: &Node, heap: &Semaphore) -> Found {
    let mut readings = [const { Reading::Unreadable }; 4];
    let (mut best, mut head_drive) = (None::<(Header, usize, Label)>, None);
    for (slot, end) in [(0, 0), (1, 0), (0, 1), (1, 1)] {
        let (offset, reading) = (copies(disk.size(), slot)[end], &mut readings[2 * slot + end]);
        let header =
            match disk.read_bytes(runtime, offset, HEADER_BYTES).await.map(|bytes| Header::parse(&bytes)) {
                Ok(Err(HeaderError::Newer(version))) => return Found::Newer(version),
                Ok(Ok(header)) if header.body_bytes as usize <= MAX_BODY_BYTES => header,
                other => {
                    *reading = other.map_or(Reading::Unreadable, |parsed| {
                        Reading::Bad(parsed.err().unwrap_or(HeaderError::Damaged))
                    });
                    continue;
                }
            };
        let _heap = heap.acquire(header.body_bytes as usize).await;
        let body = disk.read_bytes(runtime, offset + HEADER_BYTES as u64, header.body_bytes as usize).await;
        let mut body = body.ok().filter(|body| crc32c(body) == header.body_crc);
        if best.as_ref().is_none_or(|(newest, ..)| header.sequence > newest.sequence) {
            // A drive that was copied onto a larger disk leaves that disk's own labels at its end.
            let belongs = |label: &Label| end == 0 || head_drive.is_none_or(|drive| drive == label.drive);
            match body.as_deref().and_then(Label::parse).filter(belongs) {
                Some(label) => {
                    head_drive = if end == 0 { Some(label.drive) } else { head_drive };
                    best = Some((header, slot, label));
                }
                None => body = None,
            }
        }
        *reading = if body.is_some() { Reading::Intact(header) } else { Reading::Torn(header) };
    }
    let Some((newest, slot, label)) = best else { return without_label(&readings) };
    let ends = writable_ends(disk.size(), &label);
    let in_step = readings.chunks(2).all(|pair| match pair[0] {
        Reading::Intact(first) => {
            first.secrets == newest.secrets
                && pair[..ends].iter().all(|copy| matches!(copy, Reading::Intact(other) if *other == first))
        }
        _ => false,
    });
    let slots = Slots { next: 1 - slot, secrets: newest.secrets, need_healing: !in_step };
    Found::Label { label, sequence: newest.sequence, slots }
}

fn without_label(readings: &[Reading]) -> Found {
    // A first label that was cut short never made a drive of the disk.
    let harmless = |reading: &Reading| {
        matches!(
            reading,
            Reading::Bad(HeaderError::Absent) | Reading::Torn(Header { sequence: FIRST_SEQUENCE, .. })
        )
    };
    match () {
        () if readings.iter().all(harmless) => Found::Nothing,
        () if readings.iter().any(|reading| matches!(reading, Reading::Unreadable)) => Found::Unreadable,
        () => Found::Wreckage,
    }
}

const FIRST_SEQUENCE: u64 = 1;
/// How many sequence numbers one call of [`write`] may use.
pub const SEQUENCE_STEP: u64 = 2;

/// Durably replaces the label, with sequence numbers that follow `after`.
pub async fn write(
    runtime: &Runtime,
    disk: &Node,
    slots: &mut Slots,
    label: &Label,
    after: u64,
) -> Result<(), IoError> {
    let secrets = label.secrets();
    let thorough = slots.need_healing || secrets != slots.secrets;
    slots.need_healing = true;
    for sequence in (after + 1..=after + SEQUENCE_STEP).take(if thorough { 2 } else { 1 }) {
        // Encoded again once there is a buffer, so that waiting disks hold no heap.
        let used = (HEADER_BYTES + label.emit().len()).next_multiple_of(BLOCK);
        if used > SLOT_BYTES as usize {
            return Err(IoError::NoSpace);
        }
        let places = &copies(disk.size(), slots.next)[..writable_ends(disk.size(), label)];
        if thorough {
            // First, or a power cut could leave old keys behind a label that looks in step.
            let zeros = runtime.pools().zeros(SLOT_BYTES as usize);
            all(places.iter().map(|&offset| disk.write(offset, zeros.clone())).collect::<Vec<_>>()).await?;
            disk.flush().await?;
        }
        let buf = runtime.buffer(Pool::Scratch, used).await;
        fill(&mut buf.write(), label, sequence);
        let writes: Vec<_> = places.iter().map(|&offset| disk.write(offset, buf.clone())).collect();
        drop(buf);
        all(writes).await?;
        disk.flush().await?;
        slots.next = 1 - slots.next;
    }
    (slots.secrets, slots.need_healing) = (secrets, false);
    Ok(())
}

fn fill(bytes: &mut [u8], label: &Label, sequence: u64) {
    let body = label.emit();
    let header =
        Header { body_bytes: body.len() as u32, body_crc: crc32c(&body), sequence, secrets: label.secrets() };
    bytes.fill(0);
    bytes[..HEADER_BYTES].copy_from_slice(&header.emit());
    bytes[HEADER_BYTES..][..body.len()].copy_from_slice(&body);
}

/// Durably zeroes `spans`.
pub async fn zero(disk: &Node, spans: [Span; 2]) -> Result<(), IoError> {
    all(spans.map(|span| disk.submit(Request::Zero { span, unmap: false, fua: false }))).await?;
    disk.flush().await.map(drop)
}

pub fn reserved(disk_bytes: u64) -> [Span; 2] {
    [0, data_area(disk_bytes).end()].map(|offset| Span::new(offset, RESERVED_BYTES))
}

/// Whether anything has been written where Cairn never writes.
pub async fn guards_are_written(runtime: &Runtime, disk: &Node) -> bool {
    for guard in guards(disk.size()) {
        let buf = runtime.buffer(Pool::Scratch, guard.len as usize).await;
        if disk.read(guard.offset, &buf).await.is_ok() && buf.read().iter().any(|&byte| byte != 0) {
            return true;
        }
    }
    false
}
