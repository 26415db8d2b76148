//! Receiver side: builds quality reports within a bitrate budget.

use std::collections::VecDeque;

use super::display::{DisplayUpdate, PictureDigest};
use super::features::Size;
use super::report::{self, LOSS_BYTES, MAX_LOSSES, Report};
use ratecontrol_core::control::macroblock::repair::Loss;

/// Size of the IPv4 and UDP headers.
const HEADER_BYTES: usize = 28;
/// Minimum credit that each window adds for loss entries.
const MIN_LOSS_CREDIT_BYTES: usize = 16;
/// Initial credit. It equals the minimum budget of the first window, which has no report.
const INITIAL_CREDIT_BYTES: usize = 100;
/// The credit is capped at the amount that this many windows add (5 s).
const MAX_CREDIT_WINDOWS: usize = 25;
/// Credit reserved for the first transmission of a loss entry.
const RESERVED_CREDIT_BYTES: usize = 4 * LOSS_BYTES;
/// Number of reports that carry each loss entry, since reports can be lost too.
const LOSS_TRANSMISSIONS: u8 = 4;
/// Keeps a report within the maximum size of a UDP datagram.
const MAX_REGIONS: usize = 30_000;

/// Wire bytes per window: 4 kbit/s at QCIF, 10 kbit/s at CIF, and at most one packet.
fn compute_window_budget_bytes(size: Size) -> usize {
    let pixels = usize::from(size.width) * usize::from(size.height);
    (50 + pixels * 50 / (176 * 144)).clamp(100, 1200)
}

fn compute_wire_bytes(region_count: Option<usize>) -> usize {
    HEADER_BYTES + report::compute_encoded_length(region_count)
}

/// Returns the smallest region side of at least `requested_side` that satisfies `MAX_REGIONS`.
/// Without `requested_side`, returns the smallest whose report uses at most 90% of the budget.
fn select_region_side(size: Size, requested_side: Option<u8>) -> u8 {
    let fits = |&side: &u8| match requested_side {
        Some(_) => size.region_count(side) <= MAX_REGIONS,
        None => {
            compute_wire_bytes(Some(size.region_count(side)))
                <= compute_window_budget_bytes(size) * 9 / 10
        }
    };
    (requested_side.unwrap_or(1)..u8::MAX)
        .find(fits)
        .unwrap_or(u8::MAX)
}

#[derive(Debug)]
pub struct Reporter {
    ssrc: u32,
    picture: Option<PictureDigest>,
    /// Loss entries, oldest first, each with its transmission count.
    losses: VecDeque<(Loss, u8)>,
    /// Bytes available for loss entries.
    credit_bytes: usize,
}

impl Reporter {
    pub fn new(ssrc: u32) -> Self {
        Self {
            ssrc,
            picture: None,
            losses: VecDeque::new(),
            credit_bytes: INITIAL_CREDIT_BYTES,
        }
    }

    /// Returns one report per completed window. If there is none, returns one report for new losses
    /// if the credit allows it. `side` is the requested region side, in cells.
    pub fn build_reports(&mut self, update: DisplayUpdate, side: Option<u8>) -> Vec<Report> {
        if update.ssrc != self.ssrc {
            *self = Self::new(update.ssrc);
        }
        self.picture = update.picture.or(self.picture);
        let has_new_losses = !update.losses.is_empty();
        self.losses
            .extend(update.losses.iter().map(|&loss| (loss, 0)));
        self.losses
            .drain(..self.losses.len().saturating_sub(MAX_LOSSES));

        let mut reports = Vec::new();
        for window in update.windows {
            let size = window.edges.size;
            let features = window
                .edges
                .compute_features(select_region_side(size, side));
            let spare_bytes = compute_window_budget_bytes(size)
                .saturating_sub(compute_wire_bytes(Some(features.codes.len())));
            let spare_bytes = spare_bytes.max(MIN_LOSS_CREDIT_BYTES);
            self.credit_bytes =
                (self.credit_bytes + spare_bytes).min(MAX_CREDIT_WINDOWS * spare_bytes);
            reports.push(Report {
                window: Some((window.start, features)),
                ..self.build_loss_report()
            });
        }
        let cost_bytes = compute_wire_bytes(None) + LOSS_BYTES * self.unreported_loss_count();
        if has_new_losses
            && reports.is_empty()
            && self.credit_bytes >= cost_bytes + RESERVED_CREDIT_BYTES
        {
            self.credit_bytes -= compute_wire_bytes(None);
            reports.push(self.build_loss_report());
        }
        reports
    }

    fn unreported_loss_count(&self) -> usize {
        self.losses
            .iter()
            .filter(|(_, transmission_count)| *transmission_count == 0)
            .count()
    }

    /// Builds a report with as many of the newest losses as the credit allows. The sender detects
    /// omitted losses by a checksum mismatch.
    fn build_loss_report(&mut self) -> Report {
        let count = (self
            .unreported_loss_count()
            .min(self.credit_bytes / LOSS_BYTES))
        .max(self.credit_bytes.saturating_sub(RESERVED_CREDIT_BYTES) / LOSS_BYTES)
        .min(self.losses.len());
        self.credit_bytes -= count * LOSS_BYTES;
        self.losses.drain(..self.losses.len() - count);
        let losses = self.losses.iter().map(|&(loss, _)| loss).collect();
        self.losses.retain_mut(|(_, transmission_count)| {
            *transmission_count += 1;
            *transmission_count < LOSS_TRANSMISSIONS
        });
        Report {
            ssrc: self.ssrc,
            picture: self.picture,
            losses,
            window: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::display::DisplayTracker;
    use ratecontrol_core::control::frame::Luma;

    /// Returns the reports for 10 s of pictures, with one concealed macroblock every `period`
    /// pictures.
    fn collect_reports((width, height): (usize, usize), period: u32) -> Vec<Report> {
        let samples = &vec![0; width * height];
        let (mut tracker, mut reporter) = (DisplayTracker::new(1, 0), Reporter::new(1));
        let reports = (0..=300).flat_map(|frame| {
            let (timestamp, checksum, stride) = (3000 * frame, 0, width);
            tracker.on_packet(frame as u16, timestamp);
            let luma = Luma {
                samples,
                stride,
                width,
                height,
            };
            let concealed = [frame % period == period - 1].into_iter();
            let digest = PictureDigest {
                timestamp,
                checksum,
            };
            reporter.build_reports(tracker.on_picture(digest, luma, concealed), None)
        });
        reports.collect()
    }

    #[test]
    fn report_bitrate_is_within_budget_at_any_loss_rate() {
        for (size, max_rate) in [((176, 144), 4000), ((352, 288), 10_000)] {
            for period in [1, 7, 1000] {
                let wire_bits = |report: &Report| 8 * (report.to_bytes().len() + HEADER_BYTES);
                let rate = collect_reports(size, period)
                    .iter()
                    .map(wire_bits)
                    .sum::<usize>()
                    / 10;
                assert!(
                    (max_rate * 3 / 4..=max_rate).contains(&rate),
                    "{rate} at {size:?}"
                );
            }
        }
    }

    #[test]
    fn loss_is_reported_immediately_and_repeated() {
        let mut loss_reports = collect_reports((176, 144), 200);
        loss_reports.retain(|report| !report.losses.is_empty());
        assert_eq!(loss_reports.len(), usize::from(LOSS_TRANSMISSIONS));
        assert_eq!(loss_reports[0].picture.unwrap().timestamp, 199 * 3000);
        assert_eq!(loss_reports[0].window, None);
    }

    #[test]
    fn maximum_picture_size_fits_in_one_report() {
        let (width, height) = (u16::MAX, u16::MAX);
        let size = Size { width, height };
        let region_count = size.region_count(select_region_side(size, Some(1)));
        assert!(
            compute_wire_bytes(Some(region_count)) + MAX_LOSSES * LOSS_BYTES
                <= usize::from(u16::MAX)
        );
    }
}
