//! Runs a clip through `vqmfeedback`, a link and `vqmreporter`, with a return path for the reports.

use std::sync::mpsc;

use anyhow::{Context, Result};
use gst::prelude::*;
use gstratecontrol::quality::Join;

use crate::clip::Clip;
use crate::harness::{self, Harness};
use crate::measure::{self, mean};
use crate::quality_loop::{QualityLoop, add_buffer_probe, describe_unreported_link, hold_pictures};

/// Frames per 200 ms report window at 30 fps.
const WINDOW_FRAMES: usize = 6;
/// Applies to both directions.
const LINK_PROPERTIES: &str = "delay=20 packet-overhead=28";

/// A queue shared with cross traffic. It does not answer the sender's link query.
#[derive(Clone, Copy)]
pub struct Bottleneck {
    pub capacity: f64,
    pub cross_traffic: f64,
    /// Mean burst duration of the cross traffic; 0 for steady traffic.
    pub burst_ms: u32,
    pub seed: u32,
}

impl Bottleneck {
    fn description(self) -> String {
        describe_unreported_link(&format!(
            "{LINK_PROPERTIES} name=link bitrate={:.0} cross-traffic={:.0} cross-burst-time={} seed={}",
            self.capacity, self.cross_traffic, self.burst_ms, self.seed
        ))
    }

    /// Replays the packets of `run` through this bottleneck, and returns the loss ratio.
    pub fn measure_loss(self, run: &Run) -> Result<f64> {
        let harness = Harness::new(&format!(
            "{} ! fakesink sync=false async=false",
            self.description()
        ))?;
        let link = harness.element("link")?;
        let input = harness.add_input(&link, &gst::Caps::new_empty_simple("application/x-rtp"))?;
        harness.start(&[&input])?;
        (run.packets.iter()).try_for_each(|packet| harness.push(&input, packet.clone()))?;
        harness.finish(&[&input])?;
        read_loss_ratio(&link)
    }
}

pub struct Run {
    /// The sender's `mean-score`, which measures the degradation caused by the link.
    pub score: f64,
    pub quantizer: f64,
    pub loss: f64,
    /// Coded bitrate of each window in bit/s, except the first window, which contains the first key frame.
    pub rates: Vec<f64>,
    packets: Vec<gst::Buffer>,
    /// The receiver's displayed luma plane for each frame of the clip.
    displayed_luma: Vec<Vec<u8>>,
}

impl Run {
    /// `sender` holds properties of `vqmfeedback`. Without a `bottleneck` the link is lossless.
    pub fn new(clip: &Clip, sender: &str, bottleneck: Option<Bottleneck>) -> Result<Self> {
        let lossless_link = describe_unreported_link(&format!("{LINK_PROPERTIES} name=link"));
        let quality_loop = QualityLoop {
            sender: &format!("ssrc=1 timestamp-offset=0 seqnum-offset=0 {sender}"),
            forward_path: &bottleneck.map_or(lossless_link, Bottleneck::description),
            receiver: "",
            return_path: &describe_unreported_link(LINK_PROPERTIES),
        };
        let harness = Harness::new(&quality_loop.to_string())?;
        let sender = harness.element("sender")?;
        let stat = |field| read_stat(&sender, field);
        let input = harness.add_input(&sender, &clip.caps())?;
        let (packet_sender, packets) = mpsc::channel();
        let output = sender
            .static_pad("src")
            .context("vqmfeedback has no src pad")?;
        // The channel's receiver is dropped if the run fails.
        add_buffer_probe(&output, move |_, packet| drop(packet_sender.send(packet)));
        let pictures =
            harness::observe_buffers(&harness.element("receiver")?, |_, picture| picture.clone())?;

        harness.start(&[&input])?;
        let (mut quantizers, mut cumulative_bytes) = (Vec::new(), Vec::new());
        for window in clip.frames.chunks_exact(WINDOW_FRAMES) {
            for frame in window {
                quantizers.push(stat("quantizer")?);
                harness.push(&input, frame.clone())?;
            }
            cumulative_bytes.push(stat("bytes")?);
        }
        harness.finish(&[&input])?;

        let (width, height) = clip.size();
        let to_indexed_luma = |(time, picture): (_, gst::Buffer)| {
            Ok((clip.frame_index_at(time), clip.extract_luma(&picture)?))
        };
        let pictures: Vec<_> = pictures
            .try_iter()
            .map(to_indexed_luma)
            .collect::<Result<_>>()?;
        let displayed = hold_pictures((width * height) as usize, pictures);
        let displayed = displayed.take(quantizers.len()).collect();
        let rate = |pair: &[f64]| 8.0 * (pair[1] - pair[0]) * clip.fps() / WINDOW_FRAMES as f64;
        Ok(Self {
            score: stat("mean-score")?,
            quantizer: mean(quantizers),
            loss: read_loss_ratio(&harness.element("link")?)?,
            rates: cumulative_bytes.windows(2).map(rate).collect(),
            packets: packets.try_iter().collect(),
            displayed_luma: displayed,
        })
    }

    /// Luma PSNR against the source, for each frame after the first window.
    pub fn measure_psnr(&self, clip: &Clip) -> Result<Vec<f64>> {
        let pairs = clip
            .frames
            .iter()
            .zip(&self.displayed_luma)
            .skip(WINDOW_FRAMES);
        pairs
            .map(|(source, displayed)| {
                Ok(measure::compute_capped_psnr(
                    &clip.extract_luma(source)?,
                    displayed,
                ))
            })
            .collect()
    }

    /// Join score against the source, for each window after the first.
    pub fn measure_join(&self, clip: &Clip) -> Result<Vec<f64>> {
        let (width, height) = clip.size();
        let windows =
            (clip.frames.chunks(WINDOW_FRAMES)).zip(self.displayed_luma.chunks(WINDOW_FRAMES));
        let score = |(source, displayed): (&[gst::Buffer], &[Vec<u8>])| {
            let mut join = Join::new(width as usize, height as usize);
            for (source, displayed) in source.iter().zip(displayed) {
                join.add(&clip.extract_luma(source)?, displayed);
            }
            join.value().context("the picture is too small")
        };
        windows.skip(1).map(score).collect()
    }
}

fn read_stat(element: &gst::Element, field: &str) -> Result<f64> {
    harness::read_stat(&element.property::<gst::Structure>("stats"), field)
        .with_context(|| format!("{} has no statistic {field}", element.name()))
}

fn read_loss_ratio(link: &gst::Element) -> Result<f64> {
    let dropped = read_stat(link, "buffers-dropped")?;
    Ok(dropped / (dropped + read_stat(link, "buffers-delivered")?))
}
