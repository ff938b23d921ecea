//! A transaction: rows to free slots, then the record, and only then anything in place.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::{BLOCK, Buf, IoError, Request, Span};
use cairn_engine::{Io, Pool};
use hashbrown::HashMap;

use crate::array::Array;
use crate::format::record::{HEADER_BYTES, Header, MAX_OPS, MAX_RECORDS, Op, op_bytes};
use crate::format::root::GrowthMark;
use crate::format::{BLOCK_BYTES, LOG_OFFSET, ROW_BYTES};
use crate::map::Page;
use crate::member::Member;
use crate::shared::Rule;

/// An op, with what it takes to carry it out.
pub(crate) struct Change {
    pub member: Rc<Member>,
    pub leaf: Rc<Page>,
    /// Its slot and payload numbers are filled in by the commit.
    pub op: Op,
    /// Runs of blocks, each with its first position in the row.
    pub data: Vec<(usize, Buf)>,
}

pub(crate) struct Transaction {
    pub changes: Vec<Change>,
    pub growth: GrowthMark,
    /// It changes what clients read, as opposed to restoring redundancy.
    pub for_clients: bool,
}

impl Change {
    pub fn writes(&self) -> impl Iterator<Item = (&Rc<Member>, Io)> {
        let Self { member, op, data, .. } = self;
        let live = data.iter().filter(|_| member.is_live());
        live.map(move |(position, buf)| {
            (member, member.device.write(member.offset(op.slot, *position), buf.clone()))
        })
    }
}

impl Array {
    pub fn transaction(&self, changes: Vec<Change>, for_clients: bool) -> Transaction {
        Transaction { changes, growth: self.growth.get(), for_clients }
    }

    /// Makes the transaction durable. Call [`apply`](Self::apply) next.
    pub async fn commit(self: &Rc<Self>, transaction: &mut Transaction) -> Result<(), IoError> {
        // Even a free slot waits for this: an unanswered record of the last run may claim it.
        self.ensure_epoch(transaction.for_clients).await?;
        self.purged.set(false);
        self.write_whole_rows(&mut transaction.changes).await;
        let payload = number_payload(&mut transaction.changes);
        let ops = || transaction.changes.iter().map(|change| &change.op);
        let header_bytes =
            HEADER_BYTES + ops().map(|op| op_bytes(op.stored.count_ones() as usize)).sum::<usize>();
        let mut header = Header {
            epoch: 0,
            seq: self.seq.get().next(),
            position: 0,
            header_blocks: header_bytes.div_ceil(BLOCK),
            payload_blocks: payload.iter().map(|buf| buf.len() / BLOCK).sum(),
            growth: transaction.growth,
        };
        loop {
            if !self.log_has_room(header.blocks(), transaction.changes.len()) || self.is_too_dirty() {
                self.checkpoint().await?;
            }
            self.ensure_epoch(transaction.for_clients).await?;
            let staging = self.runtime().buffer(Pool::Scratch, header.header_blocks * BLOCK).await;
            header.epoch = self.history.borrow().current().id;
            header.position = self.log.borrow().blocks;
            header.encode(ops(), &mut staging.write());
            // If a member failed, the record counts only once written again in an epoch without it.
            if self.write_record(&header, &staging, &payload).await
                && self.epoch_holds(transaction.for_clients)
            {
                break;
            }
            self.running()?;
            if self.epoch_holds(transaction.for_clients) {
                self.checkpoint().await?;
            }
        }
        let mut log = self.log.borrow_mut();
        log.blocks += header.blocks();
        log.records += 1;
        log.ops += transaction.changes.len();
        Ok(())
    }

    fn log_has_room(&self, blocks: usize, ops: usize) -> bool {
        let log = self.log.borrow();
        log.blocks + blocks <= self.layout.log_bytes as usize / BLOCK
            && log.records < MAX_RECORDS
            && log.ops + ops <= MAX_OPS
    }

    /// Gives each change its slot, and makes the ones that bypass the log durable.
    async fn write_whole_rows(&self, changes: &mut [Change]) {
        let mut taken = [0usize; 256];
        for Change { member, leaf, op, .. } in changes.iter_mut() {
            let entry = leaf.entry(op.row);
            op.old_slot = member.slot_of(op.row, &entry);
            op.slot = op.old_slot;
            if !op.logged && entry.occupied() != 0 && self.shared.keeps(Rule::WriteWholeRowsElsewhere) {
                let taken = &mut taken[usize::from(member.index)];
                op.slot = member.spare.borrow()[*taken];
                *taken += 1;
            }
        }
        let writes: Vec<_> =
            changes.iter().filter(|change| !change.op.logged).flat_map(Change::writes).collect();
        if !writes.is_empty() {
            let mut written = [false; 256];
            writes.iter().for_each(|(member, _)| written[usize::from(member.index)] = true);
            self.finish(writes).await;
            if self.shared.keeps(Rule::FlushRowsBeforeRecord) {
                self.flush(self.live().filter(|member| written[usize::from(member.index)])).await;
            }
        }
    }

    /// Says whether every holder has it durably.
    pub async fn write_record(&self, header: &Header, encoded: &Buf, payload: &[Buf]) -> bool {
        if self.log.borrow().holders.is_empty() {
            self.log.borrow_mut().holders = self.choose_log_holders();
        }
        let holders = self.log.borrow().holders.clone();
        if self.is_halted() || holders.iter().any(|holder| !holder.is_live()) {
            return false;
        }
        let mut writes = Vec::with_capacity(holders.len() * (payload.len() + 2));
        for holder in &holders {
            let mut offset = LOG_OFFSET + header.position as u64 * BLOCK_BYTES;
            for buf in [encoded].into_iter().chain(payload).chain([encoded]) {
                writes.push((holder, holder.device.write(offset, buf.clone())));
                offset += buf.len() as u64;
            }
        }
        self.finish(writes).await
            && (!self.shared.keeps(Rule::FlushRecordBeforeAnswer) || self.flush(holders.iter()).await)
    }

    /// Carries a committed transaction out in place. A member that fails now gets it from the log
    /// after a power cut, or else is marked stale before the log is reused.
    pub async fn apply(&self, transaction: Transaction) {
        let _stable = self.stable.acquire_all().await;
        let seq = self.seq.get().next();
        self.seq.set(seq);
        self.growth.set(transaction.growth);
        let (mut writes, mut discards) = (Vec::new(), Vec::new());
        for change in transaction.changes.iter().filter(|change| change.member.is_live()) {
            let Change { member, leaf, op, .. } = change;
            member.apply(leaf, op, seq);
            if op.logged {
                writes.extend(change.writes());
            }
            if leaf.entry(op.row).occupied() == 0 {
                let span = Span::new(member.offset(op.slot, 0), ROW_BYTES);
                discards.push((member, span));
            }
        }
        // Neighbouring slots go as one discard, which is much cheaper for most disks.
        discards.sort_unstable_by_key(|(member, span)| (member.index, span.offset));
        discards.dedup_by(|(member, next), (previous, span)| {
            let joins = member.index == previous.index && span.end() == next.offset;
            span.len += if joins { next.len } else { 0 };
            joins
        });
        writes.extend(
            discards
                .into_iter()
                .map(|(member, span)| (member, member.device.submit(Request::Trim { span, fua: false }))),
        );
        self.finish(writes).await;
    }
}

/// Lists the blocks to log. The legs of a mirror share theirs.
fn number_payload(changes: &mut [Change]) -> Vec<Buf> {
    let (mut payload, mut blocks) = (Vec::<Buf>::new(), 0);
    let mut known: HashMap<(usize, usize), usize> = HashMap::with_capacity(changes.len());
    for Change { op, data, .. } in changes.iter_mut().filter(|change| change.op.logged) {
        for (position, buf) in data {
            let count = buf.len() / BLOCK;
            let first = *known.entry((buf.address(), count)).or_insert_with(|| {
                if !payload.last_mut().is_some_and(|last| last.try_join(buf)) {
                    payload.push(buf.clone());
                }
                blocks += count;
                blocks - count
            });
            (0..count).for_each(|at| op.payload[*position + at] = (first + at) as u16);
        }
    }
    payload
}
