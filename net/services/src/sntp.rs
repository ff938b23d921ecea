//! Asks one server for the time (RFC 4330).

use core::net::{Ipv4Addr, SocketAddrV4};
use core::time::Duration;

use cairn_block::Instant;
use cairn_stream::{Bell, UdpService};
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use crate::Utc;

pub const PORT: u16 = 123;
pub const POLL_INTERVAL: Duration = Duration::from_secs(1024);
/// Doubles with each request that goes unanswered, up to [`POLL_INTERVAL`].
const FIRST_RETRY: Duration = Duration::from_secs(16);
/// A slower answer says too little about when it was true.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(10);

const PACKET_BYTES: usize = 48;
const VERSION_4_CLIENT: u8 = 4 << 3 | 3;
const MODE_SERVER: u8 = 4;
const UNSYNCHRONISED: u8 = 3;
const MAX_STRATUM: u8 = 15;
const REFERENCE_ID: usize = 12;
const ORIGINATE: usize = 24;
const RECEIVE: usize = 32;
const TRANSMIT: usize = 40;
const SECONDS_FROM_1900_TO_1970: u32 = 2_208_988_800;

/// It was `time` at the instant `at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    pub time: Utc,
    pub at: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("the time server has not answered")]
    NoAnswer,
    #[error("the time server does not know the time itself")]
    Unsynchronised,
    #[error("the time server refuses to serve this machine")]
    Denied,
}

pub struct Client {
    /// Rings when a request has been answered, or given up.
    pub bell: Bell,
    server: Option<SocketAddrV4>,
    random: ChaCha20Rng,
    /// What the answer must echo, which a forger off the path cannot know, and when it was sent.
    asked: Option<(u64, Instant)>,
    next: Option<Instant>,
    retry: Duration,
    outcome: Option<Result<Sample, Problem>>,
}

/// NTP's seconds wrap in 2036; taken modulo 2^32 from 1970 they last until 2106.
fn to_micros(stamp: u64) -> u64 {
    let seconds = ((stamp >> 32) as u32).wrapping_sub(SECONDS_FROM_1900_TO_1970);
    u64::from(seconds) * 1_000_000 + ((u64::from(stamp as u32) * 1_000_000) >> 32)
}

impl Client {
    pub fn new(seed: [u8; 32]) -> Self {
        let (bell, random) = (Bell::default(), ChaCha20Rng::from_seed(seed));
        Self { bell, server: None, random, asked: None, next: None, retry: FIRST_RETRY, outcome: None }
    }

    /// A server is asked at once.
    pub fn set_server(&mut self, server: Option<SocketAddrV4>) {
        (self.server, self.asked, self.next) = (server, None, server.map(|_| Instant::ZERO));
        (self.retry, self.outcome) = (FIRST_RETRY, None);
    }

    /// How the latest request went, once.
    pub fn take_outcome(&mut self) -> Option<Result<Sample, Problem>> {
        self.outcome.take()
    }

    fn report(&mut self, outcome: Result<Sample, Problem>) {
        self.outcome = Some(outcome);
        self.bell.ring();
    }
}

impl UdpService for Client {
    fn port(&self) -> u16 {
        0
    }

    fn receive(&mut self, datagram: &[u8], from: SocketAddrV4, _to: Ipv4Addr, now: Instant) {
        let (Some(packet), Some((nonce, sent))) = (datagram.first_chunk::<PACKET_BYTES>(), self.asked) else {
            return;
        };
        let stamp = |at: usize| u64::from_be_bytes(core::array::from_fn(|index| packet[at + index]));
        let ours = Some(from) == self.server && packet[0] & 7 == MODE_SERVER && stamp(ORIGINATE) == nonce;
        if !ours || now - sent > MAX_ROUND_TRIP {
            return;
        }
        self.asked = None;
        let stratum = packet[1];
        if stratum == 0 && matches!(&packet[REFERENCE_ID..][..4], b"DENY" | b"RSTR") {
            self.report(Err(Problem::Denied));
            self.next = None;
        } else if packet[0] >> 6 == UNSYNCHRONISED
            || !(1..=MAX_STRATUM).contains(&stratum)
            || stamp(TRANSMIT) == 0
        {
            self.report(Err(Problem::Unsynchronised));
        } else {
            let left = to_micros(stamp(TRANSMIT));
            let held = left.saturating_sub(to_micros(stamp(RECEIVE)));
            let one_way = ((now - sent).as_micros() as u64).saturating_sub(held) / 2;
            self.report(Ok(Sample { time: Utc(left + one_way), at: now }));
            (self.next, self.retry) = (Some(now + POLL_INTERVAL), FIRST_RETRY);
        }
    }

    fn transmit(&mut self, out: &mut [u8], now: Instant) -> Option<(usize, SocketAddrV4)> {
        let server = self.server.filter(|_| self.next.is_some_and(|next| next <= now))?;
        let nonce = self.random.next_u64();
        if self.asked.replace((nonce, now)).is_some() {
            self.report(Err(Problem::NoAnswer));
        }
        (self.next, self.retry) = (Some(now + self.retry), POLL_INTERVAL.min(self.retry * 2));
        out[..PACKET_BYTES].fill(0);
        out[0] = VERSION_4_CLIENT;
        out[TRANSMIT..PACKET_BYTES].copy_from_slice(&nonce.to_be_bytes());
        Some((PACKET_BYTES, server))
    }

    fn deadline(&self) -> Option<Instant> {
        self.next
    }
}
