//! An AoE initiator that never retransmits, so that a frame that a driver loses fails the test.

use std::collections::HashMap;
use std::time::Duration;

use crate::{PATIENCE, WireEnd, WirePort, wait_for};

pub const SHELF: u8 = 7;
const SECTOR: usize = 512;
const SOURCE: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ETHERTYPE_AND_VERSION: [u8; 3] = [0x88, 0xa2, 0x10];
const ATA: u8 = 0;
const CONFIG: u8 = 1;
const COMMAND: usize = 19;
const TAG: usize = 20;
const ATA_STATUS: usize = 27;
const ATA_DATA: usize = 36;
const READY: u8 = 0x40;

pub struct Initiator {
    port: WirePort,
    pub target: [u8; 6],
    /// Of the export to talk to, on [`SHELF`].
    pub slot: u8,
    last_tag: u32,
    /// The offset and length of each request in flight.
    in_flight: HashMap<u32, (u64, usize)>,
}

impl Initiator {
    /// Waits until the export answers.
    pub fn discover(end: &WireEnd, slot: u8) -> Self {
        let mut this =
            Self { port: end.open(), target: [0xff; 6], slot, last_tag: 0, in_flight: HashMap::new() };
        this.target = wait_for("the AoE export", || {
            this.send(CONFIG, &[0; 36]);
            this.next_frame(CONFIG, Duration::from_millis(200))?[6..12].try_into().ok()
        });
        this
    }

    fn send(&mut self, command: u8, body: &[u8]) {
        self.last_tag += 1;
        let (address, tag) = ([0, 0, SHELF, self.slot, command], self.last_tag.to_be_bytes());
        self.port.send(&[&self.target[..], &SOURCE, &ETHERTYPE_AND_VERSION, &address, &tag, body].concat());
    }

    pub fn send_raw(&self, frame: &[u8]) {
        self.port.send(frame);
    }

    fn next_frame(&self, command: u8, patience: Duration) -> Option<Vec<u8>> {
        let is_wanted = |frame: &Vec<u8>| {
            frame[..6] == SOURCE && frame[12..15] == [0x88, 0xa2, 0x18] && frame[COMMAND] == command
        };
        std::iter::from_fn(|| self.port.receive(patience)).find(is_wanted)
    }

    fn send_ata(&mut self, offset: u64, len: usize, data: &[u8]) {
        let (flags, command) = if data.is_empty() { (0x40, 0x24) } else { (0x41, 0x34) };
        let (count, lba) = ((len / SECTOR) as u8, (offset / SECTOR as u64).to_le_bytes());
        let padding: &[u8] = &[0; 24];
        self.send(
            ATA,
            &[&[flags, 0, count, command][..], &lba, if data.is_empty() { padding } else { data }].concat(),
        );
        self.in_flight.insert(self.last_tag, (offset, len - data.len()));
    }

    pub fn send_read(&mut self, offset: u64, len: usize) {
        self.send_ata(offset, len, &[]);
    }

    /// The offset of the next request to be answered, and the data of a read.
    #[track_caller]
    pub fn receive(&mut self) -> (u64, Vec<u8>) {
        let frame = self.next_frame(ATA, PATIENCE).expect("the request is answered");
        let tag = u32::from_be_bytes(frame[TAG..TAG + 4].try_into().unwrap());
        let (offset, len) = self.in_flight.remove(&tag).expect("each request is answered once");
        assert_eq!(frame[ATA_STATUS], READY);
        (offset, frame[ATA_DATA..ATA_DATA + len].to_vec())
    }

    #[track_caller]
    pub fn read(&mut self, offset: u64, len: usize) -> Vec<u8> {
        self.send_read(offset, len);
        self.receive().1
    }

    #[track_caller]
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        self.send_ata(offset, data.len(), data);
        self.receive();
    }
}
