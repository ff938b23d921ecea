//! An AoE client that puts literal frames on the simulated LAN.

use std::rc::Rc;
use std::time::Duration;

use cairn_block::{Export, Protocol};
use cairn_sim::MemoryVolume;

use crate::lan::{Lan, Plug};

pub const ATA: u8 = 0;
pub const CONFIG: u8 = 1;
pub const MASK: u8 = 2;
pub const RESERVE: u8 = 3;

pub const READ: u8 = 0x24;
pub const WRITE: u8 = 0x34;
pub const IDENTIFY: u8 = 0xec;

pub const ADDRESS: (u16, u8) = (0x102, 3);

pub fn protocol((shelf, slot): (u16, u8)) -> Protocol {
    Protocol::Aoe { shelf, slot, max_sectors: None, config: vec![] }
}

pub fn ata(command: u8, lba: u64, sectors: u8, data: &[u8]) -> Vec<u8> {
    let flags = 0x40 | u8::from(!data.is_empty());
    [&[flags, 0, sectors, command], &lba.to_le_bytes()[..6], &[0, 0], data].concat()
}

pub fn config(command: u8, string: &[u8]) -> Vec<u8> {
    [&[0, 0, 0, 0, 0, command], &(string.len() as u16).to_be_bytes()[..], string].concat()
}

pub fn frame(from: &Plug, (shelf, slot): (u16, u8), command: u8, tag: u32, body: &[u8]) -> Vec<u8> {
    let header =
        [&[0x88, 0xa2, 0x10, 0], &shelf.to_be_bytes()[..], &[slot, command], &tag.to_be_bytes()].concat();
    [&[0xff; 6], &from.mac.0, &header[..], body].concat()
}

/// One machine that exports `v` at [`ADDRESS`], and two clients.
pub struct Bench {
    pub lan: Lan,
    pub volume: Rc<MemoryVolume>,
    pub export: Export,
    pub clients: [Rc<Plug>; 2],
}

impl Bench {
    /// The export has not yet begun to serve.
    pub fn starting(mtu: u16, seed: u64) -> Self {
        let mut lan = Lan::new(seed);
        lan.host(1, mtu);
        let (volume, clients) = (lan.volume(1 << 20), [lan.plug(0), lan.plug(0)]);
        let mut bench = Self { export: volume.export("v", protocol(ADDRESS)), lan, volume, clients };
        bench.change_export(|_| {});
        bench
    }

    pub fn new(mtu: u16, seed: u64) -> Self {
        let mut bench = Self::starting(mtu, seed);
        bench.lan.run(Duration::from_secs(1));
        bench.responses(0);
        bench.responses(1);
        bench
    }

    pub fn change_export(&mut self, change: impl FnOnce(&mut Export)) {
        change(&mut self.export);
        self.lan.hosts[0].net.set_exports(std::slice::from_ref(&self.export));
    }

    pub fn put(&mut self, client: usize, frame: Vec<u8>) {
        self.clients[client].ring.borrow_mut().push_back((frame, false));
    }

    pub fn send(&mut self, client: usize, command: u8, tag: u32, body: &[u8]) {
        self.put(client, frame(&self.clients[client], ADDRESS, command, tag, body));
    }

    /// Waits 5 ms, and takes the AoE responses that have reached `client`.
    pub fn responses(&mut self, client: usize) -> Vec<Vec<u8>> {
        self.lan.run(Duration::from_millis(5));
        let frames = self.clients[client].inbox.take().into_iter().map(|(frame, _)| frame);
        frames
            .filter(|frame| frame.len() >= 24 && frame[12..14] == [0x88, 0xa2] && frame[14] & 8 != 0)
            .collect()
    }

    /// The body of the one response, or its AoE error. `None` if there is silence.
    pub fn ask(&mut self, client: usize, command: u8, body: &[u8]) -> Option<Result<Vec<u8>, u8>> {
        self.send(client, command, 0x1234_5678, body);
        let responses = self.responses(client);
        assert!(responses.len() <= 1);
        let response = responses.first()?;
        assert_eq!(response[16..24], [1, 2, 3, command, 0x12, 0x34, 0x56, 0x78]);
        Some(if response[14] == 0x1c { Err(response[15]) } else { Ok(response[24..].to_vec()) })
    }

    /// The status and error registers with which an ATA command ends.
    pub fn status(&mut self, client: usize, body: &[u8]) -> Result<(u8, u8), u8> {
        self.ask(client, ATA, body).expect("an answer").map(|body| (body[3], body[1]))
    }
}
