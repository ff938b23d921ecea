//! Reading the log back after a power cut. It takes time for the log's length, not the volume's.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;

use cairn_block::{BLOCK, Buf, IoError};
use cairn_engine::{Node, Pool};
use cairn_kernels::crc32c;
use hashbrown::HashMap;

use crate::MemberId;
use crate::array::Array;
use crate::commit::Change;
use crate::format::record::{Header, MAX_HEADER_BYTES, MAX_OPS, MAX_RECORDS, Op, max_record_blocks};
use crate::format::{BLOCK_BYTES, LOG_OFFSET, ROW_BLOCKS, Seq, positions};
use crate::member::answers;
use crate::shared::{Resources, Rule};

/// Payloads are read in pieces of this many blocks.
const PIECE_BLOCKS: usize = 64;

/// The logs of the members of one epoch. Any one sound copy of each part of a record is enough.
pub(crate) struct LogReader {
    shared: Rc<Resources>,
    /// The one that last had what was wanted comes first.
    devices: Vec<(MemberId, Node)>,
    /// Members that have stopped answering altogether.
    lost: RefCell<Vec<(MemberId, IoError)>>,
    epoch: u64,
    log_bytes: u32,
    /// Redundancy is short, so a header that is bad may be the only one of its record.
    wary: bool,
}

/// A record's place, and that of a sound copy of its header.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub header: Header,
    read_at: usize,
}

#[derive(Default)]
pub(crate) struct Chain {
    pub links: Vec<Link>,
    /// For each block of each member's rows, the last link that changes it. Earlier payloads must
    /// not be replayed. Their place may since have gone to another row, or been freed and then
    /// filled for a record that only an absent member has.
    last_change: HashMap<(u8, u32), [u16; ROW_BLOCKS]>,
}

impl Chain {
    /// The checkpoint that it continues from, and the transaction that it ends with.
    pub fn ends(&self) -> Option<(Seq, Seq)> {
        Some((Seq(self.links.first()?.header.seq.0 - 1), self.links.last()?.header.seq))
    }
}

struct Payload {
    pieces: Vec<Buf>,
    sound: Vec<bool>,
}

impl Payload {
    fn block(&self, number: usize) -> Buf {
        let start = number % PIECE_BLOCKS * BLOCK;
        self.pieces[number / PIECE_BLOCKS].slice(start..start + BLOCK)
    }
}

impl LogReader {
    pub fn new(
        shared: &Rc<Resources>,
        devices: Vec<(MemberId, Node)>,
        epoch: u64,
        log_bytes: u32,
        wary: bool,
    ) -> Self {
        Self { shared: shared.clone(), devices, lost: RefCell::default(), epoch, log_bytes, wary }
    }

    pub fn is_wary(&self) -> bool {
        self.wary
    }

    pub fn has_lost_a_member(&self) -> bool {
        !self.lost.borrow().is_empty()
    }

    pub fn lost_members(&self) -> Vec<(MemberId, IoError)> {
        self.lost.borrow().clone()
    }

    /// False for a bad sector, and for a member that is lost.
    async fn read_into(&self, (id, device): &(MemberId, Node), position: usize, buf: &Buf) -> bool {
        let offset = LOG_OFFSET + position as u64 * BLOCK_BYTES;
        for _ in 0..2 {
            if self.lost.borrow().iter().any(|(lost, _)| lost == id) {
                break;
            }
            let Err(error) = device.read(offset, buf).await else { return true };
            if !answers(&self.shared.runtime, device, self.log_bytes).await {
                self.lost.borrow_mut().push((*id, error));
            }
        }
        false
    }

    async fn read(&self, device: &(MemberId, Node), position: usize, blocks: usize) -> Option<Buf> {
        let buf = self.shared.runtime.buffer(Pool::Scratch, blocks * BLOCK).await;
        self.read_into(device, position, &buf).await.then_some(buf)
    }

    fn log_blocks(&self) -> usize {
        self.log_bytes as usize / BLOCK
    }

    /// Whether `header`, found at `read_at`, is one of the two of a record at `position`.
    fn fits(&self, header: &Header, position: usize, read_at: usize) -> bool {
        let bounded = header.blocks() <= max_record_blocks(self.log_bytes)
            && position + header.blocks() <= self.log_blocks();
        let placed = header.position == position
            && [0, header.header_blocks + header.payload_blocks].contains(&(read_at - position));
        header.epoch == self.epoch && (1..1 << 62).contains(&header.seq.0) && bounded && placed
    }

    async fn header_on(
        &self,
        device: &(MemberId, Node),
        position: usize,
        read_at: usize,
    ) -> Option<(Header, Vec<Op>)> {
        if read_at >= self.log_blocks() {
            return None;
        }
        let mut buf = self.read(device, read_at, 1).await?;
        let claimed = Header::peek(&buf.read()).filter(|header| self.fits(header, position, read_at))?;
        if claimed.header_blocks > 1 {
            buf = self.read(device, read_at, claimed.header_blocks).await?;
        }
        Header::decode(&buf.read())
    }

    async fn header(&mut self, position: usize, read_at: usize, seq: Seq) -> Option<(Link, Vec<Op>)> {
        for at in 0..self.devices.len() {
            if let Some((header, ops)) = self.header_on(&self.devices[at], position, read_at).await
                && header.seq == seq
            {
                self.devices.swap(0, at);
                return Some((Link { header, read_at }, ops));
            }
        }
        None
    }

    /// Looks for the second header of the newest record at `position` that comes after `after`.
    async fn second_header(&self, position: usize, after: Seq) -> Option<(Link, Vec<Op>)> {
        let end = self.log_blocks().min(position + max_record_blocks(self.log_bytes));
        let mut best: Option<(Link, Vec<Op>)> = None;
        for device in self.devices.iter().filter(|_| self.wary) {
            for start in (position + 1..end).step_by(PIECE_BLOCKS) {
                let count = PIECE_BLOCKS.min(end - start);
                let piece = self.read(device, start, count).await;
                for read_at in start..start + count {
                    let claimed =
                        |piece: &Buf| Header::peek(&piece.read()[(read_at - start) * BLOCK..]).is_some();
                    if piece.as_ref().is_none_or(claimed)
                        && let Some((header, ops)) = self.header_on(device, position, read_at).await
                        && header.seq > best.as_ref().map_or(after, |(link, _)| link.header.seq)
                    {
                        best = Some((Link { header, read_at }, ops));
                    }
                }
            }
        }
        best
    }

    /// The records written since the log last started over. It is not worth following if it
    /// began at or before `checkpoint`, which is that of every member.
    pub async fn chain(&mut self, checkpoint: Seq) -> Chain {
        let mut next: Option<(Link, Vec<Op>)> = None;
        let newest =
            |next: &Option<(Link, Vec<Op>)>| next.as_ref().map_or(Seq::NEVER, |(link, _)| link.header.seq);
        for device in &self.devices {
            if let Some((header, ops)) =
                self.header_on(device, 0, 0).await.filter(|(header, _)| header.seq > newest(&next))
            {
                next = Some((Link { header, read_at: 0 }, ops));
            }
        }
        next = self
            .second_header(0, newest(&next))
            .await
            .or(next)
            .filter(|(link, _)| link.header.seq > checkpoint);
        let (mut chain, mut op_count) = (Chain::default(), 0);
        while let Some((link, ops)) = next {
            let (seq, position) = (link.header.seq.next(), link.header.position + link.header.blocks());
            op_count += ops.len();
            next = match self.header(position, position, seq).await {
                _ if chain.links.len() >= MAX_RECORDS || op_count > MAX_OPS => None,
                None => self
                    .second_header(position, link.header.seq)
                    .await
                    .filter(|(found, _)| found.header.seq == seq),
                found => found,
            };
            // A record that has a successor was complete. Only the last can have been torn.
            let check = next.is_none() && self.shared.keeps(Rule::CheckLastPayload);
            if check && self.payload(&link.header, &ops).await.sound.contains(&false) {
                break;
            }
            for op in &ops {
                let last = chain.last_change.entry((op.member, op.row)).or_default();
                positions(op.touched).for_each(|at| last[at] = chain.links.len() as u16);
            }
            chain.links.push(link);
        }
        chain
    }

    async fn payload(&self, header: &Header, ops: &[Op]) -> Payload {
        let runtime = &self.shared.runtime;
        let mut checksums = alloc::vec![0; header.payload_blocks];
        for op in ops.iter().filter(|op| op.logged) {
            positions(op.stored).for_each(|at| checksums[usize::from(op.payload[at])] = op.checksums[at]);
        }
        let mut payload = Payload { pieces: Vec::new(), sound: Vec::new() };
        let start = header.position + header.header_blocks;
        for (number, expected) in checksums.chunks(PIECE_BLOCKS).enumerate() {
            let piece = runtime.buffer(Pool::Scratch, expected.len() * BLOCK).await;
            let first = number * PIECE_BLOCKS;
            // An error here shows below as a wrong checksum, and is retried block by block.
            self.read_into(&self.devices[0], start + first, &piece).await;
            payload.pieces.push(piece);
            for (block, &checksum) in (first..).zip(expected) {
                let (buf, mut others) = (payload.block(block), self.devices.iter());
                while crc32c(&buf.read()) != checksum
                    && let Some(device) = others.next()
                {
                    self.read_into(device, start + block, &buf).await;
                }
                payload
                    .sound
                    .push(crc32c(&buf.read()) == checksum || !self.shared.keeps(Rule::CheckLastPayload));
            }
        }
        payload
    }

    /// The most scratch blocks that reading a log holds at once.
    pub fn scratch_blocks(log_bytes: u32) -> usize {
        max_record_blocks(log_bytes) + PIECE_BLOCKS + 2 * MAX_HEADER_BYTES / BLOCK
    }

    async fn record(&mut self, link: &Link) -> Result<(Vec<Op>, Payload), IoError> {
        let (_, ops) =
            self.header(link.header.position, link.read_at, link.header.seq).await.ok_or(IoError::Offline)?;
        let payload = self.payload(&link.header, &ops).await;
        if self.has_lost_a_member() { Err(IoError::Offline) } else { Ok((ops, payload)) }
    }
}

impl Array {
    /// Brings each member from its checkpoint to the end of `chain`. Safe to repeat after a cut.
    pub async fn replay(
        &self,
        log: &mut LogReader,
        chain: &Chain,
        checkpoints: &[(u8, Seq)],
    ) -> Result<(), IoError> {
        let Some(last) = chain.links.last() else { return Ok(()) };
        if self.shared.keeps(Rule::CopyLastRecordBeforeReplay) {
            // It may be on one member only. Once half applied, it must outlive that member. It goes
            // to all, since one that is absent now may return to find any of them gone.
            let (ops, payload) = log.record(last).await?;
            let encoded = self.runtime().buffer(Pool::Scratch, last.header.header_blocks * BLOCK).await;
            last.header.encode(ops.iter(), &mut encoded.write());
            loop {
                self.log.borrow_mut().holders =
                    self.live().filter(|member| member.is_complete()).cloned().collect();
                if self.write_record(&last.header, &encoded, &payload.pieces).await {
                    break;
                }
                self.running()?;
            }
        }
        for (nth, link) in (0..).zip(&chain.links) {
            let (seq, (ops, payload)) = (link.header.seq, log.record(link).await?);
            let mut changes = Vec::new();
            for mut op in ops {
                let due =
                    checkpoints.iter().any(|&(index, checkpoint)| index == op.member && checkpoint < seq);
                let Some(member) = self.live().find(|member| due && member.index == op.member) else {
                    continue;
                };
                if !member.accepts(&op) {
                    member.unsound.set(true);
                    self.fail(member, IoError::Corrupt);
                    continue;
                }
                let Some(leaf) = self.leaf(member, op.row).await else {
                    // A page that might yet be read must not miss the change.
                    match member.map.leaf(op.row).await {
                        Err(IoError::Corrupt) => member.swap_slots(&op),
                        _ => self.fail(member, IoError::Media),
                    }
                    continue;
                };
                if op.logged && !self.layout.checksums {
                    // Nothing would tell a reader that the block in place is the old one.
                    for at in positions(op.stored).filter(|&at| !payload.sound[usize::from(op.payload[at])]) {
                        (op.stored, op.lost) = (op.stored & !(1 << at), op.lost | 1 << at);
                    }
                }
                member.apply(&leaf, &op, seq);
                if let Some(last) = chain.last_change.get(&(op.member, op.row)).filter(|_| op.logged) {
                    let is_final =
                        |&at: &usize| last[at] == nth || !self.shared.keeps(Rule::SkipRevokedPayload);
                    // A block with no sound copy stays as it is: right, or else caught by its checksum.
                    let data = (positions(op.stored).filter(is_final))
                        .map(|at| (at, usize::from(op.payload[at])))
                        .filter(|&(_, number)| payload.sound[number])
                        .map(|(at, number)| (at, payload.block(number)));
                    changes.push(Change { member: member.clone(), leaf, data: data.collect(), op });
                }
            }
            self.finish(changes.iter().flat_map(Change::writes).collect()).await;
            self.running()?;
        }
        if last.header.seq > self.seq.get() {
            self.seq.set(last.header.seq);
            self.growth.set(last.header.growth);
        }
        Ok(())
    }
}
