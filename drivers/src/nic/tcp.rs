//! Preparing an IPv4 TCP frame for a NIC that finishes its checksum.

use super::ETHERNET_HEADER_BYTES;

const PROTOCOL_TCP: u32 = 6;
const IP_ADDRESSES: core::ops::Range<usize> = 12..20;
const TCP_DATA_OFFSET: usize = 12;
const LEAST_HEADER_BYTES: usize = 20;

/// Where the parts of a frame start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpFrame {
    pub tcp_start: usize,
    pub payload_start: usize,
}

impl TcpFrame {
    /// The checksum's place in the TCP header.
    pub const CHECKSUM: usize = 16;

    #[inline]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let ip_bytes = usize::from(frame.get(ETHERNET_HEADER_BYTES)? & 0xf) * 4;
        let tcp_start = ETHERNET_HEADER_BYTES + ip_bytes;
        let tcp_bytes = usize::from(frame.get(tcp_start + TCP_DATA_OFFSET)? >> 4) * 4;
        (ip_bytes.min(tcp_bytes) >= LEAST_HEADER_BYTES && tcp_start + tcp_bytes <= frame.len())
            .then_some(Self { tcp_start, payload_start: tcp_start + tcp_bytes })
    }

    /// Puts the sum of the pseudo-header in the checksum field.
    #[inline]
    pub fn seed_checksum(self, frame: &mut [u8]) {
        let tcp_bytes = frame.len() - self.tcp_start;
        let (words, _) = frame[ETHERNET_HEADER_BYTES..][IP_ADDRESSES].as_chunks();
        let addresses: u32 = words.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum();
        let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
        let seed = fold(fold(addresses + PROTOCOL_TCP + tcp_bytes as u32)) as u16;
        frame[self.tcp_start + Self::CHECKSUM..][..2].copy_from_slice(&seed.to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seed_is_the_folded_pseudo_header() {
        let mut frame = [0; 64];
        frame[14] = 0x45;
        frame[26..34].copy_from_slice(&[192, 168, 255, 1, 192, 168, 255, 2]);
        frame[46] = 0x60;
        let tcp = TcpFrame::parse(&frame).unwrap();
        assert_eq!(tcp, TcpFrame { tcp_start: 34, payload_start: 58 });
        tcp.seed_checksum(&mut frame);
        // c0a8 + ff01 + c0a8 + ff02 + 6 + 1e = 37f77
        assert_eq!(frame[50..52], [0x7f, 0x7a]);
        assert_eq!(TcpFrame::parse(&frame[..57]), None);
    }
}
