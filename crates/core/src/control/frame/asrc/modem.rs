//! The effective data rate (EDR), from a sliding window of acknowledgements.

use std::collections::VecDeque;
use std::time::Duration;

use crate::units::{BitRate, Bits};

/// The outcomes of recent transmissions, including retransmissions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AckHistory {
    /// Transmission and acknowledgement counts of each report, newest first.
    reports: VecDeque<(u64, u64)>,
    totals: (u64, u64),
}

impl AckHistory {
    /// Maximum number of stored reports, and so the maximum window with one packet per report.
    pub const MAX_REPORTS: u32 = 4096;

    /// Records a report of `transmissions` completed transmissions, of which `acknowledged`
    /// succeeded.
    pub fn record(&mut self, transmissions: u64, acknowledged: u64) {
        if transmissions > 0 {
            self.reports.truncate(Self::MAX_REPORTS as usize - 1);
            self.reports.push_front((transmissions, acknowledged));
            self.totals = (self.totals.0 + transmissions, self.totals.1 + acknowledged);
        }
    }

    /// Returns the cumulative transmission and acknowledgement counts.
    pub fn totals(&self) -> (u64, u64) {
        self.totals
    }

    /// Returns the success ratio of the last `window` transmissions. The window is initially filled
    /// with successes, and a report partly outside it is weighted proportionally.
    fn success_ratio(&self, window: u32) -> f64 {
        let (mut remaining, mut failures) = (u64::from(window), 0.0);
        for &(transmissions, acknowledged) in &self.reports {
            let in_window = transmissions.min(remaining);
            failures += in_window as f64 * (1.0 - acknowledged as f64 / transmissions as f64);
            remaining -= in_window;
            if remaining == 0 {
                break;
            }
        }
        1.0 - failures / f64::from(window)
    }
}

/// A slotted link that transmits one packet per slot and receives acknowledgements.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Modem {
    /// Payload bits per packet.
    pub packet_bits: Bits,
    /// I_p: the interval between packets. Never zero.
    pub slot: Duration,
    pub history: AckHistory,
}

impl Modem {
    /// R: the payload rate without retransmissions.
    pub fn rate(&self) -> BitRate {
        BitRate((self.packet_bits.as_f64() / self.slot.as_secs_f64()).round() as u64)
    }

    /// Returns the number of slots in `time`. For D_max − D_0, this is the paper's window W.
    pub fn packets_in(&self, time: Duration) -> u32 {
        (time.div_duration_f64(self.slot) as u32).clamp(1, AckHistory::MAX_REPORTS)
    }

    /// Returns the EDR over the last `window` transmissions (Eq. 1).
    pub fn effective_rate(&self, window: u32) -> BitRate {
        BitRate((self.history.success_ratio(window) * self.rate().as_f64()).round() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn modem(reports: &[(u64, u64)]) -> Modem {
        let mut history = AckHistory::default();
        reports
            .iter()
            .for_each(|&(sent, acknowledged)| history.record(sent, acknowledged));
        Modem {
            packet_bits: Bits(400),
            slot: Duration::from_millis(10),
            history,
        }
    }

    #[test]
    fn window_is_initialised_with_successes() {
        assert_eq!(modem(&[]).effective_rate(10), BitRate(40_000));
        assert_eq!(modem(&[(1, 0)]).effective_rate(10), BitRate(36_000));
    }

    #[test]
    fn failures_slide_out_of_the_window() {
        let modem = modem(&[(10, 0), (5, 5)]);
        assert_eq!(
            [5, 10, 20].map(|window| modem.effective_rate(window).0),
            [40_000, 20_000, 20_000]
        );
    }
}
