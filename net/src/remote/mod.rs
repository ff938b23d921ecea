//! Remote members: NBD exports and AoE targets elsewhere, each offered to the engine as a disk.
//!
//! A remote that loses its link may have lost its write cache too. So its disk becomes gone, and
//! the next connection yields a new one, which the volume brings up to date like any returning disk.

mod address;
mod aoe;
mod aoe_session;
mod disk;
mod nbd;
mod nbd_handshake;

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::mem;

use cairn_block::{Disk, Instant, Mac};
use cairn_stream::Shared;

pub use address::Remote;

use self::aoe::AoeClient;
use self::nbd::NbdClient;
use crate::aoe::Link;
use crate::event::Events;
use crate::stack::{Port, Tcp};
use crate::{Event, NetError, NicId, ServerId, earliest};

const MAX_REMOTES: usize = 32;
const MAX_SEGMENTS: u16 = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RemoteStatus {
    pub remote: Remote,
    pub connected: bool,
    /// The paths that now lead to it.
    pub paths: usize,
    /// Why it last failed, unless it has connected since.
    pub problem: Option<&'static str>,
    /// How many disks it has yielded.
    pub connections: u64,
}

/// What an initiator has to report.
pub(crate) enum Change {
    Up(Box<dyn Disk>),
    Down(&'static str),
    Failover(NicId, Mac),
}

enum Initiator {
    Nbd(Shared<NbdClient>, ServerId),
    Aoe(Box<AoeClient>),
}

struct Member {
    status: RemoteStatus,
    initiator: Initiator,
}

pub(crate) struct Remotes {
    members: Vec<Member>,
    links: Vec<Link>,
    disks: VecDeque<Box<dyn Disk>>,
    seed: u64,
}

impl Remotes {
    pub fn new(seed: u64) -> Self {
        Self { members: Vec::new(), links: Vec::new(), disks: VecDeque::new(), seed }
    }

    pub fn add(&mut self, remote: Remote, tcp: &mut Tcp) -> Result<(), NetError> {
        if !remote.is_valid() {
            return Err(NetError::RemoteSyntax);
        } else if self.members.iter().any(|member| member.status.remote == remote) {
            return Err(NetError::RemoteExists);
        } else if self.members.len() == MAX_REMOTES {
            return Err(NetError::TooManyRemotes(MAX_REMOTES));
        }
        let initiator = match &remote {
            Remote::Nbd { server, export } => {
                let client = Rc::new(RefCell::new(NbdClient::new(*server, export.clone())));
                Initiator::Nbd(client.clone(), tcp.add_server(client)?)
            }
            Remote::Aoe { shelf, slot } => {
                Initiator::Aoe(Box::new(AoeClient::new((*shelf, *slot), &self.links, self.seed as u32)))
            }
        };
        let status = RemoteStatus { remote, connected: false, paths: 0, problem: None, connections: 0 };
        self.members.push(Member { status, initiator });
        Ok(())
    }

    pub fn remove(&mut self, remote: &Remote, tcp: &mut Tcp, now: Instant) -> Result<(), NetError> {
        let index = self.members.iter().position(|member| member.status.remote == *remote);
        if let Initiator::Nbd(_, server) = self.members.remove(index.ok_or(NetError::NoSuchRemote)?).initiator
        {
            tcp.remove_server(server, now);
        }
        Ok(())
    }

    pub fn status(&self) -> Vec<RemoteStatus> {
        let status = self.members.iter().map(|Member { status, initiator }| {
            let paths = match initiator {
                Initiator::Nbd(..) => status.connected.into(),
                Initiator::Aoe(client) => client.path_count(),
            };
            RemoteStatus { paths, ..status.clone() }
        });
        status.collect()
    }

    pub fn take_disk(&mut self) -> Option<Box<dyn Disk>> {
        core::iter::from_fn(|| self.disks.pop_front()).find(|disk| !disk.is_gone())
    }

    fn aoe_clients(&mut self) -> impl Iterator<Item = &mut AoeClient> {
        self.members.iter_mut().filter_map(|member| match &mut member.initiator {
            Initiator::Aoe(client) => Some(&mut **client),
            Initiator::Nbd(..) => None,
        })
    }

    pub fn set_links(&mut self, links: &[Link]) {
        self.links = links.to_vec();
        self.aoe_clients().for_each(|client| client.set_links(links));
    }

    /// Takes an AoE response.
    pub fn handle_frame(&mut self, nic: NicId, frame: &[u8], now: Instant) {
        self.aoe_clients().for_each(|client| client.handle_frame(nic, frame, now));
    }

    /// Says whether it did anything.
    #[inline]
    pub fn poll(&mut self, tcp: &mut Tcp, ports: &mut [Port], now: Instant, events: &mut Events) -> bool {
        let mut worked = false;
        for Member { status, initiator } in &mut self.members {
            let changes = match initiator {
                Initiator::Nbd(client, server) => {
                    let client = &mut *client.borrow_mut();
                    if let Some(to) = client.wants_connection(now) {
                        client.connecting(tcp.connect(ports, *server, to, now).ok(), now);
                    }
                    mem::take(&mut client.changes)
                }
                Initiator::Aoe(client) => {
                    worked |= client.poll(ports, now);
                    mem::take(&mut client.changes)
                }
            };
            for change in changes {
                worked = true;
                status.apply(change, &mut self.disks, events);
            }
        }
        worked
    }

    /// The deadlines of NBD clients are the TCP table's to report.
    pub fn deadline(&self, ring_full: bool) -> Option<Instant> {
        let each = self.members.iter().map(|member| match &member.initiator {
            Initiator::Aoe(client) => client.deadline(ring_full),
            Initiator::Nbd(..) => None,
        });
        each.fold(None, earliest)
    }
}

impl RemoteStatus {
    #[cold]
    fn apply(&mut self, change: Change, disks: &mut VecDeque<Box<dyn Disk>>, events: &mut Events) {
        let remote = self.remote.clone();
        match change {
            Change::Up(disk) => {
                (self.connected, self.problem, self.connections) = (true, None, self.connections + 1);
                disks.retain(|disk| !disk.is_gone());
                disks.push_back(disk);
                events.push(Event::RemoteUp { remote });
            }
            Change::Down(why) => {
                self.connected = false;
                // Attempts that go on failing in the same way are logged once.
                if self.problem.replace(why) != Some(why) {
                    events.push(Event::RemoteDown { remote, why });
                }
            }
            Change::Failover(nic, target) => events.push(Event::RemoteFailover { remote, nic, target }),
        }
    }
}
