//! Distinguishes a peer that keeps trying to connect from stray datagrams, so that only the former
//! is reported. It extends the source validation of RFC 3550, A.1, to handshake messages.

use std::net::SocketAddr;
use std::time::Duration;

use rtp_types::RtpPacket;

use super::wire::rtcp::{self, RtcpMessage};
use super::wire::rtp;

/// Valid datagrams that an address must send to pass.
const MIN_VALID_DATAGRAMS: u32 = 3;
/// Largest step in sequence numbers that still counts as one RTP stream.
const MAX_SEQUENCE_STEP: u16 = 16;
/// An address that has been idle for this long starts again, and is reported again.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_CANDIDATES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProbationState {
    Pending,
    /// The address has passed with this datagram.
    JustPassed,
    Passed,
}

/// What the next datagram from the same address is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fingerprint {
    Rtp {
        ssrc: u32,
        sequence: u16,
    },
    /// The CRC-32 of a handshake message, which a peer repeats unchanged.
    Handshake(u32),
}

#[derive(Debug)]
struct Candidate {
    address: SocketAddr,
    first_seen: Duration,
    last_seen: Duration,
    fingerprint: Option<Fingerprint>,
    valid_count: u32,
    has_passed: bool,
}

impl Candidate {
    fn validate(&mut self, datagram: &[u8]) -> bool {
        if rtp::is_rtcp(datagram) {
            let is_control = |message: &RtcpMessage| matches!(message, RtcpMessage::Control(_));
            return rtcp::parse(datagram).is_some_and(|(_, all)| all.iter().any(is_control));
        }
        let current = match RtpPacket::parse(datagram) {
            Ok(packet) => Fingerprint::Rtp {
                ssrc: packet.ssrc(),
                sequence: packet.sequence_number(),
            },
            Err(_) => Fingerprint::Handshake(crc32fast::hash(datagram)),
        };
        match (self.fingerprint.replace(current), current) {
            (
                Some(Fingerprint::Rtp {
                    ssrc: last_ssrc,
                    sequence: last_sequence,
                }),
                Fingerprint::Rtp { ssrc, sequence },
            ) => {
                ssrc == last_ssrc
                    && (1..=MAX_SEQUENCE_STEP).contains(&sequence.wrapping_sub(last_sequence))
            }
            (previous, _) => previous == Some(current),
        }
    }
}

#[derive(Debug)]
pub(super) struct Probation {
    min_duration: Duration,
    candidates: Vec<Candidate>,
}

impl Probation {
    /// An address passes no sooner than `min_duration` after its first datagram.
    pub fn new(min_duration: Duration) -> Self {
        Self {
            min_duration,
            candidates: Vec::new(),
        }
    }

    pub fn observe(
        &mut self,
        now: Duration,
        address: SocketAddr,
        datagram: &[u8],
    ) -> ProbationState {
        self.candidates
            .retain(|candidate| now < candidate.last_seen + IDLE_TIMEOUT);
        let is_known = |candidate: &Candidate| candidate.address == address;
        if !self.candidates.iter().any(is_known) && self.candidates.len() < MAX_CANDIDATES {
            self.candidates.push(Candidate {
                address,
                first_seen: now,
                last_seen: now,
                fingerprint: None,
                valid_count: 0,
                has_passed: false,
            });
        }
        let Some(candidate) = self.candidates.iter_mut().find(|other| is_known(other)) else {
            return ProbationState::Pending;
        };
        candidate.last_seen = now;
        if candidate.has_passed {
            return ProbationState::Passed;
        }
        let is_valid = candidate.validate(datagram);
        candidate.valid_count = candidate.valid_count.saturating_add(is_valid.into());
        candidate.has_passed = candidate.valid_count >= MIN_VALID_DATAGRAMS
            && now >= candidate.first_seen + self.min_duration;
        match candidate.has_passed {
            true => ProbationState::JustPassed,
            false => ProbationState::Pending,
        }
    }
}
