//! Per-source feedback for a plain sender: receiver reports (RFC 3550) and NACK (RFC 4585).

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rtcp_types::{ReportBlock, ReportBlockBuilder};

use crate::seconds::Seconds;

/// A longer gap is an outage, for which a key frame costs less than retransmissions.
const MAX_MISSING_PACKETS: usize = 512;
/// Delay of the first NACK, in case the packet was only reordered.
const REORDERING_DELAY: Duration = Duration::from_millis(2);
/// The RTT estimate is an EWMA of retransmission delays with weight `RTT_GAIN`. It starts at
/// `INITIAL_RTT`, and each sample is at least `MIN_RTT`.
const INITIAL_RTT: Seconds = Seconds::from_millis(100);
const MIN_RTT: Seconds = Seconds::from_millis(20);
const RTT_GAIN: f64 = 0.25;
/// A NACK is repeated after this many round trips.
const NACK_INTERVAL_RTTS: f64 = 1.25;
/// RFC 3550, A.8.
const JITTER_GAIN: f64 = 1.0 / 16.0;

#[derive(Debug)]
struct MissingPacket {
    detected_at: Duration,
    next_request: Duration,
    request_count: u32,
}

#[derive(Debug)]
pub(super) struct ReceptionStats {
    first_sequence: u64,
    received_count: u64,
    /// The packets expected and received at the last report.
    reported_totals: (u64, u64),
    last_transit: Option<Seconds>,
    jitter: Seconds,
    /// The NTP timestamp of the last sender report, and its arrival time.
    pub sender_report: Option<(u64, Duration)>,
    missing: BTreeMap<u64, MissingPacket>,
    rtt: Seconds,
}

impl ReceptionStats {
    pub fn new(first: u64) -> Self {
        Self {
            first_sequence: first,
            received_count: 0,
            reported_totals: (0, 0),
            last_transit: None,
            jitter: Seconds::ZERO,
            sender_report: None,
            missing: BTreeMap::new(),
            rtt: INITIAL_RTT,
        }
    }

    /// Records a packet with the highest sequence number so far. `gap` is the range of missing
    /// packets before it.
    pub fn on_packet(&mut self, now: Duration, transit: Seconds, gap: Range<u64>) {
        self.received_count += 1;
        if let Some(last) = self.last_transit.replace(transit) {
            self.jitter += JITTER_GAIN * ((transit - last).abs() - self.jitter);
        }
        if self.missing.len() + gap.clone().count() <= MAX_MISSING_PACKETS {
            let missing = || MissingPacket {
                detected_at: now,
                next_request: now + REORDERING_DELAY,
                request_count: 0,
            };
            self.missing
                .extend(gap.map(|sequence| (sequence, missing())));
        }
    }

    /// Counts a packet that fills a gap.
    pub fn on_late_packet(&mut self, now: Duration, sequence: u64) {
        match self.missing.remove(&sequence) {
            Some(missing) if missing.request_count > 0 => {
                let rtt_sample =
                    Seconds::from(now.saturating_sub(missing.detected_at)).max(MIN_RTT);
                self.rtt += RTT_GAIN * (rtt_sample - self.rtt);
            }
            _ => self.received_count += 1,
        }
    }

    pub fn has_requested(&self, sequence: u64) -> bool {
        self.missing
            .get(&sequence)
            .is_some_and(|missing| missing.request_count > 0)
    }

    /// Returns the sequence numbers to request now: those for which `is_missing` holds, detected
    /// less than `timeout` ago.
    pub fn take_nacks(
        &mut self,
        now: Duration,
        timeout: Duration,
        is_missing: impl Fn(u64) -> bool,
    ) -> Vec<u16> {
        self.missing.retain(|&sequence, missing| {
            is_missing(sequence) && now < missing.detected_at + 2 * timeout
        });
        let next_request = now + (NACK_INTERVAL_RTTS * self.rtt).to_duration();
        (self.missing.iter_mut())
            .filter(|(_, missing)| {
                missing.next_request <= now && now < missing.detected_at + timeout
            })
            .map(|(&sequence, missing)| {
                (missing.next_request, missing.request_count) =
                    (next_request, missing.request_count + 1);
                sequence as u16
            })
            .collect()
    }

    pub fn build_report_block(
        &mut self,
        now: Duration,
        (ssrc, clock_rate): (u32, u32),
        highest: u64,
    ) -> ReportBlockBuilder {
        let totals = (highest + 1 - self.first_sequence, self.received_count);
        let previous = std::mem::replace(&mut self.reported_totals, totals);
        let (expected, received) = (totals.0 - previous.0, totals.1 - previous.1);
        let fraction = (expected.saturating_sub(received) << 8) / expected.max(1);
        let (ntp_time, since) = self.sender_report.unwrap_or((0, now));
        ReportBlock::builder(ssrc)
            .fraction_lost(fraction.min(0xff) as u8)
            .cumulative_lost(totals.0.saturating_sub(totals.1).min(0x7f_ffff) as u32)
            .extended_sequence_number(highest as u32)
            .interarrival_jitter((self.jitter.0 * f64::from(clock_rate)) as u32)
            .last_sender_report_timestamp((ntp_time >> 16) as u32)
            .delay_since_last_sender_report_timestamp(
                (now.saturating_sub(since).as_secs_f64() * 65_536.0) as u32,
            )
    }
}
