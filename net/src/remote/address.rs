//! How a remote member is named.

use alloc::string::String;
use core::fmt;
use core::net::{Ipv4Addr, SocketAddrV4};
use core::str::FromStr;

use crate::settings::is_unicast;
use crate::{NBD_PORT, NetError, aoe};

const MAX_EXPORT_NAME_BYTES: usize = 255;

/// A disk on another machine. Parses from, and shows as, `nbd://10.0.0.2:10809/name` (the port may
/// be left out) or `aoe://1.2`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Remote {
    Nbd { server: SocketAddrV4, export: String },
    Aoe { shelf: u16, slot: u8 },
}

impl fmt::Display for Remote {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nbd { server, export } if server.port() == NBD_PORT => {
                write!(out, "nbd://{}/{export}", server.ip())
            }
            Self::Nbd { server, export } => write!(out, "nbd://{server}/{export}"),
            Self::Aoe { shelf, slot } => write!(out, "aoe://{shelf}.{slot}"),
        }
    }
}

impl FromStr for Remote {
    type Err = NetError;

    fn from_str(text: &str) -> Result<Self, NetError> {
        let (scheme, rest) = text.trim().split_once(':').ok_or(NetError::RemoteSyntax)?;
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        let remote = match scheme.to_ascii_lowercase().as_str() {
            "nbd" => parse_nbd(rest),
            "aoe" => parse_aoe(rest),
            _ => None,
        };
        remote.filter(Self::is_valid).ok_or(NetError::RemoteSyntax)
    }
}

impl Remote {
    pub(super) fn is_valid(&self) -> bool {
        match self {
            Self::Nbd { server, export } => {
                is_unicast(*server.ip())
                    && server.port() != 0
                    && export.len() <= MAX_EXPORT_NAME_BYTES
                    && !export.contains(|c: char| c.is_control() || c.is_whitespace())
            }
            Self::Aoe { shelf, slot } => *shelf != aoe::ANY_SHELF && *slot != aoe::ANY_SLOT,
        }
    }
}

fn parse_nbd(text: &str) -> Option<Remote> {
    let (host, export) = text.split_once('/').unwrap_or((text, ""));
    let with_default_port = || Some(SocketAddrV4::new(host.parse::<Ipv4Addr>().ok()?, NBD_PORT));
    Some(Remote::Nbd { server: host.parse().ok().or_else(with_default_port)?, export: export.into() })
}

fn parse_aoe(text: &str) -> Option<Remote> {
    let (shelf, slot) = text.strip_prefix(['e', 'E']).unwrap_or(text).split_once('.')?;
    Some(Remote::Aoe { shelf: shelf.parse().ok()?, slot: slot.parse().ok()? })
}
