//! The packet sizes that follow from the `mtu` property, in bytes.

use ratecontrol_proto::session::sender::DatagramSizeLimit;
use ratecontrol_proto::session::tunnel;

/// The minimum link MTU of IPv6 (RFC 8200, 5), which tunnels and VPNs therefore carry.
pub(super) const DEFAULT_MTU: u32 = 1280;
/// The size that every IPv4 host must accept (RFC 791).
pub(super) const MIN_MTU: u32 = 576;
pub(super) const MAX_MTU: u32 = 65_535;

const IPV4_AND_UDP_HEADERS: usize = 28;
const IPV6_AND_UDP_HEADERS: usize = 48;
/// The transport-wide sequence number, for a payloader that does not add it itself.
const HEADER_EXTENSION_SIZE: usize = 8;
/// A parity packet exceeds the largest packet of its block by at most this.
const PARITY_OVERHEAD: usize = 20;

#[derive(Clone, Copy, Debug)]
pub(super) struct PacketSizes {
    /// The limit of a whole IP packet.
    mtu: usize,
    encryption_overhead: usize,
}

impl PacketSizes {
    pub fn new(mtu: u32, is_encrypted: bool) -> Self {
        Self {
            mtu: mtu as usize,
            encryption_overhead: if is_encrypted { tunnel::OVERHEAD } else { 0 },
        }
    }

    /// Lowers the limit to `DEFAULT_MTU`, and returns whether it was higher.
    pub fn fall_back(&mut self) -> bool {
        let previous = self.mtu;
        self.mtu = previous.min(DEFAULT_MTU as usize);
        self.mtu < previous
    }

    /// Bytes added to each datagram for rate accounting. The default `packet_overhead` is adjusted to
    /// the IP version.
    pub fn datagram_overhead(self, packet_overhead: u32, is_ipv6: bool) -> usize {
        self.encryption_overhead
            + match packet_overhead as usize {
                IPV4_AND_UDP_HEADERS => compute_header_size(is_ipv6),
                configured => configured,
            }
    }

    pub fn datagram_size_limit(self, is_ipv6: bool) -> DatagramSizeLimit {
        let overhead = compute_header_size(is_ipv6) + self.encryption_overhead;
        DatagramSizeLimit {
            max_size: self.mtu - overhead,
            safe_size: DEFAULT_MTU as usize - overhead,
        }
    }

    /// The largest RTP packet at the input for which no datagram is fragmented, on either IP version.
    pub fn max_rtp_packet_size(self) -> u32 {
        (self.datagram_size_limit(true).max_size - HEADER_EXTENSION_SIZE - PARITY_OVERHEAD) as u32
    }
}

fn compute_header_size(is_ipv6: bool) -> usize {
    match is_ipv6 {
        true => IPV6_AND_UDP_HEADERS,
        false => IPV4_AND_UDP_HEADERS,
    }
}
