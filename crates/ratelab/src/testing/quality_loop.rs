//! Runs `vqmfeedback` and `vqmreporter` in virtual time, injects loss, and records their output.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use crate::measure::compute_capped_psnr;
pub use crate::quality_loop::hold_pictures;
use crate::quality_loop::{QualityLoop, add_buffer_probe, describe_unreported_link};
use crate::testing::common::{PlaybackOutcome, launch, play};
use crate::testing::video::RawVideo;

pub const FPS: usize = 30;

/// The pipeline always has the elements `sender` (`vqmfeedback`), `receiver` (`vqmreporter`) and
/// `back` (the link that carries the reports).
pub struct LoopHarness {
    pub pipeline: gst::Pipeline,
    record: Arc<Mutex<LoopRecord>>,
}

/// Decoded pictures, each with its frame index.
pub type IndexedPictures = Vec<(usize, gst::Buffer)>;

#[derive(Default)]
pub struct LoopRecord {
    pub packets: Vec<gst::Buffer>,
    pub reports: Vec<gst::Buffer>,
    /// Output of the sender's local decoder; `received` is the output of the receiver's decoder.
    pub sent: IndexedPictures,
    pub received: IndexedPictures,
    pub quality_messages: Vec<gst::Structure>,
    pub outcome: PlaybackOutcome,
    stats: Option<gst::Structure>,
}

/// Describes a link with unlimited bitrate and 50 ms of delay that sends no feedback events
/// upstream.
pub fn describe_link(properties: &str) -> String {
    describe_unreported_link(&format!("name=link delay=50 {properties}"))
}

/// Derives the frame index from the PTS, modulo the 1000-hour offset that `x264enc` adds.
pub fn get_frame_index(buffer: &gst::BufferRef) -> usize {
    (buffer.pts().unwrap().seconds_f64() % 3_600_000.0 * FPS as f64).round() as usize
}

pub fn copy_bytes(buffer: &gst::BufferRef) -> Vec<u8> {
    buffer.map_readable().unwrap().to_vec()
}

pub fn replace_bytes(buffer: &gst::BufferRef, bytes: Vec<u8>) -> gst::Buffer {
    let mut copy = buffer.copy();
    copy.make_mut()
        .replace_all_memory(gst::Memory::from_mut_slice(bytes));
    copy
}

/// Replaces each buffer on `pad`, including those in buffer lists, with the buffers that
/// `transform` returns for it.
pub fn intercept_buffers(
    pad: &gst::Pad,
    transform: impl FnMut(gst::Buffer) -> Vec<gst::Buffer> + Send + 'static,
) {
    let transform = Mutex::new(transform);
    let probe_type = gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST;
    pad.add_probe(probe_type, move |pad, info| {
        let buffers = match info.data.take() {
            Some(gst::PadProbeData::BufferList(list)) => list.iter_owned().collect(),
            Some(gst::PadProbeData::Buffer(buffer)) => vec![buffer],
            _ => Vec::new(),
        };
        let output_buffers: Vec<_> = buffers
            .into_iter()
            .flat_map(&mut *transform.lock().unwrap())
            .collect();
        let peer = pad.peer().unwrap();
        info.flow_res = (output_buffers.into_iter())
            .try_fold(gst::FlowSuccess::Ok, |_, buffer| peer.chain(buffer));
        gst::PadProbeReturn::Handled
    });
}

impl LoopHarness {
    /// The report path has a delay of 50 ms.
    pub fn new(source: &str, sender: &str, link: &str, receiver: &str) -> Self {
        let description = QualityLoop {
            sender,
            forward_path: link,
            receiver,
            return_path: &describe_unreported_link("name=back delay=50"),
        };
        let pipeline = launch(&format!("{source} ! {description}"));
        let harness = Self {
            pipeline,
            record: Arc::default(),
        };
        harness.record_buffers(&harness.pad("sender", "src"), |record, packet| {
            record.packets.push(packet)
        });
        harness.record_buffers(&harness.pad("receiver", "report_src"), |record, report| {
            record.reports.push(report)
        });
        let record = harness.record.clone();
        harness
            .pipeline
            .bus()
            .unwrap()
            .set_sync_handler(move |_, message| {
                let quality = message
                    .structure()
                    .filter(|structure| structure.has_name("RateControlQuality"));
                record
                    .lock()
                    .unwrap()
                    .quality_messages
                    .extend(quality.map(ToOwned::to_owned));
                gst::BusSyncReply::Pass
            });
        harness
    }

    pub fn element(&self, name: &str) -> gst::Element {
        self.pipeline.by_name(name).unwrap()
    }

    pub fn pad(&self, element: &str, pad: &str) -> gst::Pad {
        self.element(element).static_pad(pad).unwrap()
    }

    fn record_buffers(&self, pad: &gst::Pad, store: fn(&mut LoopRecord, gst::Buffer)) {
        let record = self.record.clone();
        add_buffer_probe(pad, move |_, buffer| {
            store(&mut record.lock().unwrap(), buffer)
        });
    }

    /// Records the decoded pictures of both the sender and the receiver.
    pub fn with_picture_capture(self) -> Self {
        let sender: gst::Bin = self.element("sender").downcast().unwrap();
        let is_viewer = |child: &gst::Element| child.type_().name() == "GstVqmViewer";
        let viewer = sender.children().into_iter().find(is_viewer).unwrap();
        self.record_buffers(&viewer.static_pad("src").unwrap(), |record, picture| {
            record.sent.push((get_frame_index(&picture), picture))
        });
        self.record_buffers(&self.pad("receiver", "src"), |record, picture| {
            record.received.push((get_frame_index(&picture), picture))
        });
        self
    }

    /// Drops each packet for which `is_lost(frame_index, packet_index_in_frame)` is true.
    pub fn with_packet_loss(self, is_lost: impl Fn(usize, usize) -> bool + Send + 'static) -> Self {
        let mut position = (usize::MAX, 0);
        intercept_buffers(&self.pad("link", "src"), move |packet| {
            let frame = get_frame_index(&packet);
            position = (
                frame,
                if frame == position.0 {
                    position.1 + 1
                } else {
                    0
                },
            );
            Vec::from_iter((!is_lost(position.0, position.1)).then_some(packet))
        });
        self
    }

    pub fn run(self) -> LoopRecord {
        let outcome = play(&self.pipeline);
        assert_eq!(outcome.error, None);
        self.pipeline.set_state(gst::State::Null).unwrap();
        LoopRecord {
            outcome,
            stats: Some(self.element("sender").property("stats")),
            ..std::mem::take(&mut self.record.lock().unwrap())
        }
    }
}

impl LoopRecord {
    pub fn stats(&self) -> &gst::Structure {
        self.stats.as_ref().unwrap()
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.stats().get(name).unwrap()
    }

    pub fn scores(&self) -> Vec<f64> {
        self.quality_messages
            .iter()
            .map(|quality| quality.get("score").unwrap())
            .collect()
    }

    pub fn quantizers(&self) -> Vec<u32> {
        self.quality_messages
            .iter()
            .map(|quality| quality.get("quantizer").unwrap())
            .collect()
    }

    /// Returns the indices of encoded frames whose picture at the receiver is missing or differs
    /// from the sender's.
    pub fn damaged_frames(&self) -> Vec<usize> {
        let is_damaged = |(frame, sent_picture): &&(usize, gst::Buffer)| {
            let received_picture = self
                .received
                .iter()
                .find(|(received_frame, _)| received_frame == frame);
            received_picture.is_none_or(|(_, received_picture)| {
                copy_bytes(sent_picture) != copy_bytes(received_picture)
            })
        };
        self.sent
            .iter()
            .filter(is_damaged)
            .map(|&(frame, _)| frame)
            .collect()
    }
}

/// Returns the mean luma PSNR of the displayed picture over all frames of `video`. The display is
/// grey until the first picture.
pub fn compute_displayed_psnr(video: &RawVideo, source: &[u8], pictures: &IndexedPictures) -> f64 {
    let luma_size = video.size.0 * video.size.1;
    let pictures = pictures
        .iter()
        .map(|(frame, picture)| (*frame, copy_bytes(picture)));
    let frames = source.chunks(luma_size * 3 / 2);
    let frame_count = frames.len() as f64;
    let pairs = frames.zip(hold_pictures(luma_size, pictures));
    pairs
        .map(|(frame, displayed)| compute_capped_psnr(&frame[..luma_size], &displayed))
        .sum::<f64>()
        / frame_count
}
