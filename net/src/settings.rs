//! What can be set on a NIC, and what can be seen of it.

use alloc::string::String;
use core::fmt;
use core::net::Ipv4Addr;
use core::str::FromStr;

use cairn_block::NicInfo;

const DEFAULT_MTU: u16 = 1500;
/// Room for an AoE frame of two sectors, which iPXE sends whatever the target advertises.
const MIN_MTU: u16 = 1280;

/// A NIC, numbered in the order of [`Network::add_nic`](crate::Network::add_nic). Shown as `eth0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NicId(pub u8);

impl NicId {
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for NicId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "eth{}", self.0)
    }
}

/// An address with the length of its network's prefix, written `192.168.1.20/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cidr {
    pub address: Ipv4Addr,
    pub bits: u8,
}

impl Cidr {
    pub fn contains(self, other: Ipv4Addr) -> bool {
        (self.address.to_bits() ^ other.to_bits()).leading_zeros() >= self.bits.into()
    }

    /// Whether a host may have this address.
    pub(crate) fn is_host(self) -> bool {
        let host_mask = u32::MAX.checked_shr(self.bits.into()).unwrap_or(0);
        let host = self.address.to_bits() & host_mask;
        // RFC 3021: a /31 has no network or broadcast address.
        let reserved = self.bits < 31 && (host == 0 || host == host_mask);
        (1..=32).contains(&self.bits) && is_unicast(self.address) && !reserved
    }
}

pub(crate) fn is_unicast(address: Ipv4Addr) -> bool {
    matches!(address.octets()[0], 1..=126 | 128..=223)
}

impl fmt::Display for Cidr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.address, self.bits)
    }
}

impl FromStr for Cidr {
    type Err = NetError;

    fn from_str(text: &str) -> Result<Self, NetError> {
        let parsed = text.split_once('/').and_then(|(address, bits)| {
            Some(Self { address: address.parse().ok()?, bits: bits.parse().ok().filter(|&bits| bits <= 32)? })
        });
        parsed.ok_or(NetError::CidrSyntax)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Addressing {
    #[default]
    Dhcp,
    Static(Cidr),
    /// No IP address. AoE still works.
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NicSettings {
    pub addressing: Addressing,
    /// With DHCP, this replaces the router that the lease names.
    pub gateway: Option<Ipv4Addr>,
    pub mtu: u16,
}

impl Default for NicSettings {
    fn default() -> Self {
        Self { addressing: Addressing::Dhcp, gateway: None, mtu: DEFAULT_MTU }
    }
}

impl NicSettings {
    pub fn check(&self, max_mtu: u16) -> Result<(), NetError> {
        if !(MIN_MTU..=max_mtu).contains(&self.mtu) {
            return Err(NetError::Mtu { min: MIN_MTU, max: max_mtu });
        }
        match (self.addressing, self.gateway) {
            (Addressing::Static(cidr), _) if !cidr.is_host() => Err(NetError::NotAHost(cidr.address)),
            (_, Some(gateway)) if !is_unicast(gateway) => Err(NetError::NotAHost(gateway)),
            (Addressing::Static(cidr), Some(gateway))
                if !cidr.contains(gateway) || gateway == cidr.address =>
            {
                Err(NetError::Gateway { gateway, cidr })
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NicCounters {
    pub received_frames: u64,
    pub received_bytes: u64,
    pub sent_frames: u64,
    pub sent_bytes: u64,
    /// Frames dropped for a bad length or checksum.
    pub bad_frames: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NicStatus {
    pub id: NicId,
    pub name: String,
    pub info: NicInfo,
    pub link_up: bool,
    pub settings: NicSettings,
    /// The address in use, whether set or leased.
    pub address: Option<Cidr>,
    pub gateway: Option<Ipv4Addr>,
    pub counters: NicCounters,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NetError {
    #[error("there is no such NIC; `net show` lists them")]
    NoSuchNic,
    #[error("at most {0} NICs can be used")]
    TooManyNics(usize),
    #[error("the NIC's MAC address is a multicast address, so it cannot be used")]
    MulticastMac,
    #[error("the MTU of this NIC must be from {min} to {max}")]
    Mtu { min: u16, max: u16 },
    #[error("write the address with its prefix length, such as 192.168.1.20/24")]
    CidrSyntax,
    #[error("{0} cannot be the address of a host on that network; choose another")]
    NotAHost(Ipv4Addr),
    #[error("the gateway {gateway} must be another host within {cidr}")]
    Gateway { gateway: Ipv4Addr, cidr: Cidr },
    #[error("{nic} already has the address {address}; give each NIC its own")]
    AddressInUse { nic: NicId, address: Ipv4Addr },
    #[error("port {0} is already in use")]
    PortInUse(u16),
    #[error("no NIC with a link has a route to {0}; check `net show`")]
    NoRoute(Ipv4Addr),
    #[error("no memory is left for another connection")]
    NoMemory,
    #[error("write a remote disk as nbd://ADDRESS[:PORT]/EXPORT or aoe://SHELF.SLOT")]
    RemoteSyntax,
    #[error("that remote disk has already been added")]
    RemoteExists,
    #[error("that remote disk has not been added")]
    NoSuchRemote,
    #[error("at most {0} remote disks can be added; remove one first")]
    TooManyRemotes(usize),
}
