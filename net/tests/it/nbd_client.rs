//! An NBD client that drives the server through pipes.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{BufPool, Export, Instant, Mac, Protocol};
use cairn_net::NbdServer;
use cairn_sim::{MemoryVolume, Rng};
use cairn_stream::{ConnectionId, Ends, Flow, Pipe, TcpServer};

pub const MIB: usize = 1 << 20;
pub const PEER_MAC: Mac = Mac([2, 0, 0, 0, 0, 9]);

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISC: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const ZERO: u16 = 6;
pub const STATUS: u16 = 7;

pub fn option(number: u32, payload: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT", &number.to_be_bytes()[..], &(payload.len() as u32).to_be_bytes(), payload].concat()
}

pub fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

pub fn go(name: &str) -> Vec<u8> {
    option(7, &[string(name), vec![0, 0]].concat())
}

/// The client's flags and options, up to and including `GO`.
pub fn opening(name: &str, structured: bool) -> Vec<u8> {
    let context = option(10, &[string(name), vec![0, 0, 0, 1], string("base:allocation")].concat());
    let extras = if structured { [option(8, &[]), context].concat() } else { vec![] };
    [vec![0, 0, 0, 3], extras, go(name)].concat()
}

pub fn request(command: u16, flags: u16, cookie: u64, offset: u64, len: usize) -> Vec<u8> {
    let words =
        [&flags.to_be_bytes()[..], &command.to_be_bytes(), &cookie.to_be_bytes(), &offset.to_be_bytes()];
    [&[0x25, 0x60, 0x95, 0x13], &words.concat()[..], &(len as u32).to_be_bytes()].concat()
}

pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Splits option replies into their types and payloads.
pub fn option_replies(mut bytes: &[u8]) -> Vec<(u32, Vec<u8>)> {
    let mut replies = Vec::new();
    while !bytes.is_empty() {
        assert_eq!(number(&bytes[..8]), 0x3_e889_0455_65a9);
        let end = 20 + number(&bytes[16..20]) as usize;
        replies.push((number(&bytes[12..16]) as u32, bytes[20..end].to_vec()));
        bytes = &bytes[end..];
    }
    replies
}

/// Splits replies into each cookie's data or error. `reads` has the offset and length of each read.
pub fn replies(mut bytes: &[u8], reads: &BTreeMap<u64, (u64, usize)>) -> BTreeMap<u64, Result<Vec<u8>, u64>> {
    let (mut done, mut partial) = (BTreeMap::new(), BTreeMap::<u64, (Vec<u8>, usize)>::new());
    while !bytes.is_empty() {
        let cookie = number(&bytes[8..16]);
        let (offset, len) = reads.get(&cookie).copied().unwrap_or_default();
        let (result, end) = match (number(&bytes[..4]), number(&bytes[4..8])) {
            (0x6744_6698, 0) => (Some(Ok(bytes[16..16 + len].to_vec())), 16 + len),
            (0x6744_6698, error) => (Some(Err(error)), 16),
            (0x668e_33ef, flags_and_type) => {
                let body = &bytes[20..20 + number(&bytes[16..20]) as usize];
                let result = match flags_and_type {
                    0x1_8001 => Some(Err(number(&body[..4]))),
                    0x1_0005 => Some(Ok(body.to_vec())),
                    0x1_0001 | 0x1 => {
                        let (data, filled) = partial.entry(cookie).or_insert_with(|| (vec![0; len], 0));
                        data[(number(&body[..8]) - offset) as usize..][..body.len() - 8]
                            .copy_from_slice(&body[8..]);
                        *filled += body.len() - 8;
                        assert!(flags_and_type == 1 || *filled == len, "the last chunk came early");
                        (flags_and_type != 1).then(|| Ok(std::mem::take(data)))
                    }
                    other => panic!("chunk {other:#x}"),
                };
                (result, 20 + body.len())
            }
            (magic, _) => panic!("magic {magic:#x}"),
        };
        assert!(!done.contains_key(&cookie), "request {cookie} went on after its end");
        done.extend(result.map(|result| (cookie, result)));
        bytes = &bytes[end..];
    }
    done
}

pub struct Bench {
    pub server: NbdServer,
    pub pool: BufPool,
    pub volume: Rc<MemoryVolume>,
    pub export: Export,
    pub pipes: Vec<Pipe>,
    pub flows: Vec<Flow>,
    pub now: Instant,
    pub rng: Rng,
}

impl Bench {
    /// The export is `v`.
    pub fn new(volume_bytes: usize, pool_bytes: usize, seed: u64) -> Self {
        let (pool, volume) = (BufPool::new(pool_bytes), MemoryVolume::new(volume_bytes));
        let (mut server, export) = (NbdServer::new(pool.clone()), volume.export("v", Protocol::Nbd));
        server.set_exports(std::slice::from_ref(&export));
        Self {
            server,
            pool,
            volume,
            export,
            pipes: vec![],
            flows: vec![],
            now: Instant::ZERO,
            rng: Rng::new(seed),
        }
    }

    pub fn change_export(&mut self, change: impl FnOnce(&mut Export)) {
        change(&mut self.export);
        self.server.set_exports(std::slice::from_ref(&self.export));
    }

    /// Connects from 10.0.0.9, and checks the greeting.
    pub fn dial(&mut self) -> usize {
        let (local, peer) = ("10.0.0.1:10809".parse().unwrap(), "10.0.0.9:4000".parse().unwrap());
        let client = self.pipes.len();
        assert!(self.server.accept(
            ConnectionId(client as u16),
            Ends { local, peer, peer_mac: PEER_MAC },
            self.now
        ));
        self.pipes.push(Pipe::new(usize::MAX));
        self.flows.push(Flow::Open);
        assert_eq!(self.exchange(client, &[]), b"NBDMAGICIHAVEOPT\0\x03");
        client
    }

    pub fn connect(&mut self, structured: bool) -> usize {
        let client = self.dial();
        let replies = option_replies(&self.exchange(client, &opening("v", structured)));
        assert!(replies.iter().all(|(kind, _)| kind >> 31 == 0), "{replies:?}");
        client
    }

    pub fn hang_up(&mut self, client: usize) {
        if std::mem::replace(&mut self.flows[client], Flow::Abort) == Flow::Open {
            self.server.closed(ConnectionId(client as u16), self.now);
        }
    }

    /// Serves `client`, and then only what the server asks for, until all is quiet.
    pub fn run(&mut self, client: usize) {
        let mut ready = vec![ConnectionId(client as u16)];
        loop {
            for id in ready.drain(..) {
                if self.flows[id.index()] == Flow::Open {
                    let flow = self.server.serve(id, &mut self.pipes[id.index()], self.now);
                    if flow != Flow::Open {
                        self.hang_up(id.index());
                    }
                    self.flows[id.index()] = flow;
                }
            }
            self.volume.answer(&mut self.rng);
            if !self.server.poll(self.now, &mut ready) && ready.is_empty() {
                return;
            }
        }
    }

    pub fn wait(&mut self, client: usize, time: Duration) {
        self.now = self.now + time;
        self.run(client);
    }

    pub fn send(&mut self, client: usize, bytes: &[u8]) {
        self.pipes[client].input.extend(bytes);
        self.run(client);
    }

    pub fn exchange(&mut self, client: usize, bytes: &[u8]) -> Vec<u8> {
        self.send(client, bytes);
        std::mem::take(&mut self.pipes[client].output)
    }

    /// Sends one request, with a payload of 0x5a if it is a write, and returns its data or error.
    pub fn ask(
        &mut self,
        client: usize,
        command: u16,
        flags: u16,
        offset: u64,
        len: usize,
    ) -> Result<Vec<u8>, u64> {
        let payload = vec![0x5a; if command == WRITE { len } else { 0 }];
        let output = self.exchange(client, &[request(command, flags, 77, offset, len), payload].concat());
        let reads = BTreeMap::from([(77, (offset, if command == READ { len } else { 0 }))]);
        replies(&output, &reads).remove(&77).expect("an answer")
    }
}
