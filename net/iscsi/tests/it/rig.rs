//! An initiator that builds its PDUs from RFC 7143's offsets, and a stack that serves the target
//! only when the real one would.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{BufPool, Export, Instant, Mac, Protocol, Span};
use cairn_iscsi::Target;
use cairn_kernels::crc32c;
use cairn_scsi::{Blocks, Command, Sense};
use cairn_sim::{MemoryVolume, Seen};
use cairn_stream::{ConnectionId, Ends, Flow, MIN_BUFFER_BYTES, Pipe, TcpServer};

pub const NAMES: &str = "InitiatorName=iqn.2000-01.test:a TargetName=iqn.2026-12.local.cairn:disk";
pub const VOLUME_BYTES: usize = 8 << 20;
pub const OPEN: Protocol = Protocol::Iscsi { chap: None, mutual_chap: None, initiators: Vec::new() };
pub const NO_TAG: u32 = u32::MAX;

#[derive(Clone, Debug)]
pub struct Pdu {
    pub header: [u8; 48],
    pub data: Vec<u8>,
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8, tag: u32) -> Self {
        let mut header = [0; 48];
        (header[0], header[1]) = (opcode, flags);
        Self { header, data: Vec::new() }.with(16, tag)
    }

    pub fn login(flags: u8, text: &str) -> Self {
        Self::new(0x43, flags, 0).carrying(format!("{text} ").replace(' ', "\0").as_bytes())
    }

    /// Flags that suit the direction, with no more unsolicited data than the PDU itself carries.
    pub fn command(tag: u32, command: Command, out: usize, into: usize) -> Self {
        let flags = 0x81 | if out > 0 { 0x20 } else { 0x40 };
        let mut pdu = Self::new(0x01, flags, tag).with(20, (out + into) as u32);
        pdu.header[32..].copy_from_slice(&command.to_cdb());
        pdu
    }

    pub fn read(tag: u32, lba: u64, count: u32) -> Self {
        Self::command(
            tag,
            Command::Read { blocks: Blocks { lba, count }, fua: false },
            0,
            count as usize * 512,
        )
    }

    pub fn write(tag: u32, lba: u64, count: u32) -> Self {
        Self::command(
            tag,
            Command::Write { blocks: Blocks { lba, count }, fua: false },
            count as usize * 512,
            0,
        )
    }

    /// The answer to an R2T, from the whole of the command's data.
    pub fn data_for(r2t: &Self, data: &[u8]) -> Self {
        let part = &data[r2t.get(40) as usize..][..r2t.get(44) as usize];
        Self::new(0x05, 0x80, r2t.get(16)).with(20, r2t.get(20)).with(40, r2t.get(40)).carrying(part)
    }

    pub fn with(mut self, at: usize, value: u32) -> Self {
        self.header[at..at + 4].copy_from_slice(&value.to_be_bytes());
        self
    }

    pub fn carrying(mut self, data: &[u8]) -> Self {
        self.data = data.into();
        self.with(4, data.len() as u32)
    }

    pub fn get(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.header[at..at + 4].try_into().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.data.clone()).unwrap().replace('\0', " ").trim().into()
    }

    pub fn value(&self, key: &str) -> String {
        self.text().split(' ').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('=')).expect(key).into()
    }

    pub fn login_status(&self) -> u32 {
        self.get(36) >> 16
    }

    pub fn to_bytes(&self, digests: bool) -> Vec<u8> {
        let mut padded = self.data.clone();
        padded.resize(padded.len().next_multiple_of(4), 0);
        let digest = |bytes: &[u8]| {
            if digests && !bytes.is_empty() { crc32c(bytes).to_le_bytes().into() } else { Vec::new() }
        };
        [&self.header[..], &digest(&self.header), &padded, &digest(&padded)].concat()
    }
}

pub struct Link {
    pub pipe: Pipe,
    pub is_open: bool,
    pub digests: bool,
    pub cmd_sn: u32,
    pub inbox: VecDeque<Pdu>,
    /// The initiator has stopped reading.
    pub is_deaf: bool,
    has_news: bool,
}

impl Link {
    fn collect(&mut self) {
        while !self.is_deaf && !self.pipe.output.is_empty() {
            let mut pdu = Pdu { header: self.pipe.output[..48].try_into().unwrap(), data: Vec::new() };
            pdu.data = self.pipe.output[if self.digests { 52 } else { 48 }..][..pdu.get(4) as usize].into();
            let wire = pdu.to_bytes(self.digests);
            assert!(self.pipe.output.drain(..wire.len()).as_slice() == wire, "padding and digests are right");
            self.inbox.push_back(pdu);
            self.has_news = true;
        }
    }
}

pub struct Rig {
    pub target: Target,
    pub volume: Rc<MemoryVolume>,
    pub pool: BufPool,
    pub links: Vec<Link>,
    now: Instant,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(|_| ())
    }

    pub fn with(adjust: impl FnOnce(&mut Export)) -> Self {
        let (pool, volume) = (BufPool::new(6 << 20), MemoryVolume::prompt(VOLUME_BYTES));
        let (mut target, mut export) = (Target::new(pool.clone(), [7; 32]), volume.export("disk", OPEN));
        adjust(&mut export);
        target.set_exports(&[export]);
        Self { target, volume, pool, links: Vec::new(), now: Instant::ZERO }
    }

    /// From 192.0.2.7.
    pub fn connect(&mut self) -> usize {
        let (local, peer) = ("192.0.2.1:3260".parse().unwrap(), "192.0.2.7:40000".parse().unwrap());
        let id = ConnectionId(self.links.len() as u16);
        let is_open = self.target.accept(id, Ends { local, peer, peer_mac: Mac([2; 6]) }, self.now);
        let (pipe, inbox) = (Pipe::new(MIN_BUFFER_BYTES), VecDeque::new());
        // The numbers wrap during most tests.
        let cmd_sn = u32::MAX - 2;
        self.links.push(Link {
            pipe,
            is_open,
            digests: false,
            cmd_sn,
            inbox,
            is_deaf: false,
            has_news: true,
        });
        id.index()
    }

    /// A session with an ISID of its own.
    pub fn log_in(&mut self, keys: &str) -> usize {
        let link = self.connect();
        let reply = self.ask(link, Pdu::login(0x87, &format!("{NAMES} {keys}")).with(8, link as u32));
        assert_eq!((reply.login_status(), reply.header[1]), (0, 0x87));
        self.links[link].digests = keys.contains("CRC32C");
        link
    }

    pub fn encode(&mut self, link: usize, mut pdu: Pdu) -> Vec<u8> {
        let link = &mut self.links[link];
        if pdu.header[0] != 0x05 {
            pdu = pdu.with(24, link.cmd_sn);
            link.cmd_sn = link.cmd_sn.wrapping_add((pdu.header[0] & 0x40 == 0).into());
        }
        pdu.to_bytes(link.digests)
    }

    pub fn send(&mut self, link: usize, pdu: Pdu) {
        let bytes = self.encode(link, pdu);
        self.send_bytes(link, &bytes);
    }

    pub fn send_bytes(&mut self, link: usize, bytes: &[u8]) {
        self.links[link].pipe.input.extend(bytes);
        self.links[link].has_news = true;
        self.settle();
    }

    pub fn settle(&mut self) {
        let mut busy = true;
        while busy {
            let mut ready = Vec::new();
            busy = self.target.poll(self.now, &mut ready);
            for (index, link) in self.links.iter_mut().enumerate().filter(|(_, link)| link.is_open) {
                let (id, unread) = (ConnectionId(index as u16), link.pipe.input.len());
                if std::mem::take(&mut link.has_news) || ready.contains(&id) {
                    link.is_open = self.target.serve(id, &mut link.pipe, self.now) == Flow::Open;
                }
                if !link.is_open {
                    self.target.closed(id, self.now);
                }
                link.collect();
                busy |= link.has_news || link.pipe.input.len() != unread;
            }
            busy |= self.target.deadline().is_some_and(|deadline| deadline <= self.now);
        }
    }

    pub fn wait(&mut self, time: Duration) {
        self.now = self.now + time;
        self.settle();
    }

    pub fn next(&mut self, link: usize) -> Pdu {
        self.settle();
        self.links[link].inbox.pop_front().expect("an answer")
    }

    pub fn ask(&mut self, link: usize, pdu: Pdu) -> Pdu {
        self.send(link, pdu);
        self.next(link)
    }

    /// The data and the end of the next command to be answered.
    pub fn outcome(&mut self, link: usize) -> Result<Vec<u8>, Sense> {
        let mut data = Vec::new();
        loop {
            let pdu = self.next(link);
            match (pdu.header[0], pdu.header[3]) {
                (0x21, 0) => return Ok(data),
                (0x21, 2) => return Err(Sense::parse(&pdu.data[2..]).unwrap()),
                (0x25, 0) => assert_eq!(pdu.get(40) as usize, data.len()),
                other => panic!("opcode and status {other:x?}"),
            }
            data.extend(&pdu.data);
            if pdu.header[1] & 1 != 0 {
                return Ok(data);
            }
        }
    }

    /// Runs a command whose data, if any, fits in its own PDU.
    pub fn run(&mut self, link: usize, command: Command, out: &[u8]) -> Result<Vec<u8>, Sense> {
        let into = if out.is_empty() { 1 << 20 } else { 0 };
        self.send(link, Pdu::command(1, command, out.len(), into).carrying(out));
        self.outcome(link)
    }

    /// What the volume has been asked since the last call, with `!` for FUA.
    pub fn requests(&self) -> Vec<String> {
        let describe = |seen| {
            let (kind, span, fua) = match seen {
                Seen::Read(span) => ("Read", span, false),
                Seen::Write(span, fua) => ("Write", span, fua),
                Seen::Flush => ("Flush", Span::default(), false),
                Seen::Trim(span, fua) => ("Trim", span, fua),
                Seen::Zero { span, fua, .. } => ("Zero", span, fua),
            };
            format!("{kind} {}+{}{}", span.offset, span.len, if fua { "!" } else { "" })
        };
        self.volume.log.take().into_iter().map(describe).collect()
    }
}

pub fn pattern(len: usize, salt: usize) -> Vec<u8> {
    (0..len).map(|index| (index * 7 + index / 509 + salt * 31) as u8).collect()
}
