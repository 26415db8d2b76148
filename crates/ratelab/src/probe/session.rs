//! Pushes frames to an encoder one at a time and waits for each output, because a hardware encoder
//! produces it on another thread.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gst::prelude::*;

use crate::clip::Clip;
use crate::harness::{self, Harness, HarnessInput};

/// A frame without output after this timeout counts as buffered in the encoder. Empirical.
const FRAME_TIMEOUT: Duration = Duration::from_millis(250);
/// Includes the start-up time of a hardware device. Empirical.
const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(2);

pub struct LoopingClip {
    /// Played alternately forwards and backwards.
    pub clip: Clip,
    pub deadline: Instant,
}

impl LoopingClip {
    fn frame(&self, index: usize) -> gst::Buffer {
        let last_index = self.clip.frames.len() - 1;
        let mut frame = self.clip.frames[last_index.abs_diff(index % (2 * last_index))].clone();
        frame.make_mut().set_pts(self.clip.frame_time(index));
        frame
    }
}

pub struct CodedFrame {
    pub index: usize,
    pub bits: f64,
    pub is_key: bool,
    /// Number of later frames that were pushed before this frame was output.
    pub latency_frames: usize,
}

pub struct EncodeSession<'a> {
    source: &'a LoopingClip,
    harness: Harness,
    input: HarnessInput,
    sender: gst::Element,
    output: mpsc::Receiver<(gst::ClockTime, (f64, bool))>,
    /// Indices of the frames in the encoder. `buffered_count` is their number at the last timeout.
    pending_indices: VecDeque<usize>,
    buffered_count: usize,
    pushed_count: usize,
    coded_frames: Vec<CodedFrame>,
}

impl<'a> EncodeSession<'a> {
    pub fn start(source: &'a LoopingClip, sender: gst::Element) -> Result<Self> {
        let harness =
            Harness::new("videoconvert name=first fakesink name=end sync=false async=false")?;
        let converter = harness.element("first")?;
        harness.pipeline.add(&sender)?;
        ensure!(
            converter.link(&sender).is_ok(),
            "the encoder does not accept frames in system memory. Insert its upload element before it, as in 'nvvidconv ! nvv4l2h264enc'"
        );
        sender.link(&harness.element("end")?)?;
        let input = harness.add_input(&converter, &source.clip.caps())?;
        let output = harness::observe_buffers(&sender, |_, buffer| {
            let is_key = !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
            (8.0 * buffer.size() as f64, is_key)
        })?;
        harness.start(&[&input])?;
        Ok(Self {
            source,
            harness,
            input,
            sender,
            output,
            pending_indices: VecDeque::new(),
            buffered_count: 0,
            pushed_count: 0,
            coded_frames: Vec::new(),
        })
    }

    /// `is_skipped` is called after the push, and returns whether the frame was dropped before the encoder.
    pub fn push_frame(&mut self, is_skipped: impl FnOnce() -> bool) -> Result<()> {
        ensure!(
            Instant::now() < self.source.deadline,
            "the measurement exceeded its time limit of one minute. Use a smaller --size or a faster preset"
        );
        self.harness
            .push(&self.input, self.source.frame(self.pushed_count))?;
        self.pending_indices
            .extend((!is_skipped()).then_some(self.pushed_count));
        let frame_timeout = if self.pushed_count == 0 {
            FIRST_FRAME_TIMEOUT
        } else {
            FRAME_TIMEOUT
        };
        self.pushed_count += 1;
        loop {
            let is_output_expected = self.pending_indices.len() > self.buffered_count;
            let timeout = if is_output_expected {
                frame_timeout
            } else {
                Duration::ZERO
            };
            let Ok((time, (bits, is_key))) = self.output.recv_timeout(timeout) else {
                self.buffered_count = self.pending_indices.len();
                return Ok(());
            };
            self.record_output(self.source.clip.frame_index_at(time), bits, is_key);
        }
    }

    pub fn request_key_frame(&self) {
        let request = gst_video::UpstreamForceKeyUnitEvent::builder().all_headers(true);
        if let Some(output) = self.sender.static_pad("src") {
            output.send_event(request.build());
        }
    }

    /// Returns the frames that were output before EOS, and the elements' warnings.
    pub fn finish(self) -> Result<(Vec<CodedFrame>, Vec<String>)> {
        let warnings = self.harness.finish(&[&self.input])?;
        ensure!(
            !self.coded_frames.is_empty(),
            "the encoder produced no coded frame"
        );
        Ok((self.coded_frames, warnings))
    }

    fn record_output(&mut self, index: usize, bits: f64, is_key: bool) {
        self.pending_indices.retain(|&pending| pending > index);
        match self.coded_frames.last_mut() {
            Some(earlier_part) if earlier_part.index == index => earlier_part.bits += bits,
            _ => self.coded_frames.push(CodedFrame {
                index,
                bits,
                is_key,
                latency_frames: self.pushed_count.saturating_sub(index + 1),
            }),
        }
    }
}
