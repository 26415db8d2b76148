//! Tracks an RTP stream and its decoded pictures. Sender and receiver run the same code.

use std::collections::VecDeque;

use super::features::Edges;
use super::windows::{Window, WindowAccumulator, ticks_between};
use ratecontrol_core::control::frame::Luma;
use ratecontrol_core::control::macroblock::repair::Loss;
use ratecontrol_core::cpu::Cpu;
use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;

/// The display counts as frozen once packets are this far ahead of the decoded pictures (0.5 s).
const MAX_DECODE_TICKS: u32 = RTP_VIDEO_CLOCK_RATE / 2;
/// Exceeds the number of pictures that any decoder buffers.
const MAX_PENDING_PICTURES: usize = 64;

/// RTP timestamp and checksum of a decoded picture.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PictureDigest {
    pub timestamp: u32,
    pub checksum: u16,
}

/// Returns the low 16 bits of the CRC-32 of a picture's `rows`, in plane order.
pub fn checksum<'a>(rows: impl Iterator<Item = &'a [u8]>) -> u16 {
    let mut crc = crc32fast::Hasher::new();
    rows.for_each(|row| crc.update(row));
    crc.finalize() as u16
}

/// Completed windows, displayed picture and losses that result from one packet or picture.
#[derive(Debug, Default)]
pub struct DisplayUpdate {
    pub ssrc: u32,
    pub windows: Vec<Window>,
    pub picture: Option<PictureDigest>,
    pub losses: Vec<Loss>,
}

#[derive(Debug)]
pub struct DisplayTracker {
    cpu: Cpu,
    ssrc: u32,
    windows: WindowAccumulator,
    /// The sequence number and the timestamp of the latest packet.
    packet: Option<(u16, u32)>,
    /// RTP timestamps without a decoded picture, each with whether a sequence gap preceded it.
    pending_pictures: VecDeque<(u32, bool)>,
    picture: Option<u32>,
}

impl DisplayTracker {
    /// `ssrc` and `timestamp` are those of the stream's first packet.
    pub fn new(ssrc: u32, timestamp: u32) -> Self {
        Self {
            cpu: Cpu::detect(),
            ssrc,
            windows: WindowAccumulator::starting_at(timestamp),
            packet: None,
            pending_pictures: VecDeque::new(),
            picture: None,
        }
    }

    pub fn ssrc(&self) -> u32 {
        self.ssrc
    }

    pub fn on_packet(&mut self, sequence: u16, timestamp: u32) -> DisplayUpdate {
        let previous = self.packet.replace((sequence, timestamp));
        if previous.is_none_or(|(_, previous)| previous != timestamp) {
            if self.pending_pictures.len() == MAX_PENDING_PICTURES {
                self.pending_pictures.pop_front();
            }
            let after_gap =
                previous.is_some_and(|(previous, _)| previous.wrapping_add(1) != sequence);
            self.pending_pictures.push_back((timestamp, after_gap));
        }
        DisplayUpdate {
            ssrc: self.ssrc,
            windows: (self.windows).advance_to(timestamp.wrapping_sub(MAX_DECODE_TICKS)),
            ..DisplayUpdate::default()
        }
    }

    /// `concealed` yields, for each macroblock, whether the decoder concealed it.
    pub fn on_picture(
        &mut self,
        digest: PictureDigest,
        luma: Luma,
        concealed: impl Iterator<Item = bool>,
    ) -> DisplayUpdate {
        let now = digest.timestamp;
        let pending_index = self
            .pending_pictures
            .iter()
            .position(|&(timestamp, _)| timestamp == now);
        let completed: Vec<_> = self
            .pending_pictures
            .drain(..pending_index.map_or(0, |index| index + 1))
            .collect();
        let mut losses = Vec::new();
        match self.picture.replace(now) {
            Some(after) if ticks_between(after, now) < 0 => self.windows.jump_to(now),
            Some(after) if completed != [(now, false)] && after != now => {
                losses.push(Loss::Pictures { after, before: now })
            }
            _ => {}
        }
        for (index, _) in (0..).zip(concealed).filter(|&(_, concealed)| concealed) {
            match losses.last_mut() {
                Some(Loss::Macroblocks { first, count, .. }) if *first + *count == index => {
                    *count += 1
                }
                _ => losses.push(Loss::Macroblocks {
                    picture: now,
                    first: index,
                    count: 1,
                }),
            }
        }
        let windows = self.windows.advance_to(now);
        self.windows.set_picture(Edges::from_luma(self.cpu, luma));
        DisplayUpdate {
            ssrc: self.ssrc,
            windows,
            picture: Some(digest),
            losses,
        }
    }
}
