//! The protocols' view of storage.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::net::Ipv4Addr;

use crate::{IoResult, Mac, Request};

/// Something that clients read and write: a volume, a snapshot or an object.
pub trait Volume {
    /// In bytes, a multiple of 512. It can grow.
    fn size(&self) -> u64;

    /// Whether trimmed ranges read as zeros and [`Request::Status`] reports holes.
    fn is_thin(&self) -> bool;

    /// The volume already holds its share of the buffers: take no new request for it off the wire.
    /// This keeps a stalled volume from starving the others.
    fn is_congested(&self) -> bool;

    /// Always answers, later, through `reply`. Requests that overlap take effect in the order of
    /// these calls, whichever protocol made them. A bad range is answered with an error.
    fn submit(&self, request: Request, reply: Reply);
}

/// The queue on which one server collects its answers.
#[derive(Clone, Default)]
pub struct Completions(Rc<RefCell<VecDeque<(u64, IoResult)>>>);

impl Completions {
    /// A return address; `token` comes back with the result.
    pub fn reply(&self, token: u64) -> Reply {
        Reply { queue: self.clone(), token }
    }

    #[inline]
    pub fn pop(&self) -> Option<(u64, IoResult)> {
        self.0.borrow_mut().pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }
}

pub struct Reply {
    queue: Completions,
    token: u64,
}

impl Reply {
    #[inline]
    pub fn send(self, result: IoResult) {
        self.queue.0.borrow_mut().push_back((self.token, result));
    }
}

/// A volume offered over one protocol.
#[derive(Clone)]
pub struct Export {
    pub name: String,
    /// Survives reboots and renames; serial numbers and SCSI identifiers derive from it. An export
    /// whose `id` and `protocol` are unchanged keeps its clients when the list is replaced.
    pub id: [u8; 16],
    pub volume: Rc<dyn Volume>,
    pub protocol: Protocol,
    pub read_only: bool,
    /// Every write is made durable before it is answered.
    pub sync: bool,
    /// Empty admits everyone.
    pub allow: Vec<Allow>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Protocol {
    Nbd,
    Aoe {
        shelf: u16,
        slot: u8,
        /// Caps the sectors in a frame below what the MTU allows.
        max_sectors: Option<u8>,
        /// The config string, which clients may set.
        config: Vec<u8>,
    },
    Iscsi {
        /// What the initiator must prove.
        chap: Option<Chap>,
        /// What the target proves in turn.
        mutual_chap: Option<Chap>,
        /// The initiator names admitted; empty admits all.
        initiators: Vec<String>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chap {
    pub user: String,
    pub secret: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allow {
    Prefix { address: Ipv4Addr, bits: u8 },
    Mac(Mac),
}

impl Allow {
    pub fn admits_address(list: &[Self], peer: Ipv4Addr) -> bool {
        list.is_empty()
            || list.iter().any(|entry| match *entry {
                Self::Prefix { address, bits } => {
                    (address.to_bits() ^ peer.to_bits()).leading_zeros() >= bits.into()
                }
                Self::Mac(_) => false,
            })
    }

    pub fn admits_mac(list: &[Self], peer: Mac) -> bool {
        list.is_empty() || list.contains(&Self::Mac(peer))
    }
}
