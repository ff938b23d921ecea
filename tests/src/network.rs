//! A machine's NICs, and what each is plugged into. No traffic leaves the host.

use std::io::ErrorKind;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::Duration;

use cairn_host::qemu::escape;

use crate::{HTTP_PORT, ISCSI_PORT, Lab, NBD_PORT};

/// The address that the user network leases, and forwards to.
pub const USER_NET_GUEST: &str = "10.0.2.15";
const MAX_FRAME_BYTES: usize = 65_550;

#[derive(Clone, Debug)]
pub enum Link {
    /// QEMU's restricted user network, with DHCP. NBD, iSCSI and HTTP are forwarded from
    /// loopback: see [`Machine::port`](crate::Machine::port). The text is more for `-netdev`.
    User(String),
    Wire(WireEnd),
    /// A tap device, in a network namespace of the caller's own.
    Tap(String),
}

#[derive(Clone, Debug)]
pub struct Nic {
    /// For `-device`, with any options: `e1000e`, or `virtio-net-pci,mrg_rxbuf=off`.
    pub model: String,
    pub link: Link,
    /// By default `52:54:00:00:NIC:GUEST`, where the guest is 1 for Cairn and 2 for Linux, and on
    /// a wire the number of its end.
    pub mac: Option<String>,
}

impl Nic {
    fn new(link: Link) -> Self {
        Self { model: "virtio-net-pci".into(), link, mac: None }
    }

    pub fn user() -> Self {
        Self::new(Link::User(String::new()))
    }

    /// With more options, such as `hostfwd=tcp:127.0.0.1:0-:8080`.
    pub fn user_with(options: &str) -> Self {
        Self::new(Link::User(format!(",{options}")))
    }

    pub fn wire(end: &WireEnd) -> Self {
        Self::new(Link::Wire(end.clone()))
    }

    pub fn tap(name: &str) -> Self {
        Self::new(Link::Tap(name.into()))
    }

    pub fn model(self, model: &str) -> Self {
        Self { model: model.into(), ..self }
    }

    pub fn mac(self, mac: &str) -> Self {
        Self { mac: Some(mac.into()), ..self }
    }

    /// In QMP the link is `netINDEX` and the device `nicINDEX`.
    pub(crate) fn arguments(&self, index: usize, mut guest: u8) -> [String; 4] {
        let link = match &self.link {
            Link::User(options) => {
                // Port 0 lets the host choose, so that tests in parallel cannot collide.
                let forwards =
                    [NBD_PORT, ISCSI_PORT, HTTP_PORT].map(|port| format!(",hostfwd=tcp:127.0.0.1:0-:{port}"));
                format!("user,restrict=on,ipv6=off{}{options}", forwards.concat())
            }
            Link::Wire(end) => {
                guest = end.number;
                let (local, remote) = (escape(&end.local), escape(&end.remote));
                format!("dgram,local.type=unix,local.path={local},remote.type=unix,remote.path={remote}")
            }
            Link::Tap(name) => format!("tap,ifname={name},script=no,downscript=no"),
        };
        let mac = self.mac.clone().unwrap_or(format!("52:54:00:00:{index:02x}:{guest:02x}"));
        let device = format!("{},id=nic{index},netdev=net{index},mac={mac},romfile=", self.model);
        ["-netdev".into(), format!("{link},id=net{index}"), "-device".into(), device]
    }
}

/// One end of an Ethernet cable. It can be plugged into one machine after another.
#[derive(Clone, Debug)]
pub struct WireEnd {
    local: PathBuf,
    remote: PathBuf,
    number: u8,
}

impl Lab {
    /// The two ends of a cable, numbers 1 and 2, made of Unix datagram sockets.
    pub fn wire(&self, name: &str) -> (WireEnd, WireEnd) {
        let path = |number: u8| self.path(&format!("{name}.{number}"));
        let end = |number| WireEnd { local: path(number), remote: path(3 - number), number };
        (end(1), end(2))
    }
}

impl WireEnd {
    /// Plugs this end into the test itself.
    pub fn open(&self) -> WirePort {
        let _ = std::fs::remove_file(&self.local);
        let socket = UnixDatagram::bind(&self.local).expect("the wire's end is free");
        WirePort { socket, remote: self.remote.clone() }
    }
}

/// Sends and receives whole Ethernet frames.
pub struct WirePort {
    pub socket: UnixDatagram,
    remote: PathBuf,
}

impl WirePort {
    /// As on a real cable, a frame is lost if nothing is at the other end.
    pub fn send(&self, frame: &[u8]) {
        if let Err(error) = self.socket.send_to(frame, &self.remote) {
            assert!(matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused), "{error}");
        }
    }

    pub fn receive(&self, timeout: Duration) -> Option<Vec<u8>> {
        self.socket.set_read_timeout(Some(timeout.max(Duration::from_micros(1)))).expect("it is not zero");
        let mut frame = [0; MAX_FRAME_BYTES];
        self.socket.recv(&mut frame).ok().map(|len| frame[..len].to_vec())
    }
}
