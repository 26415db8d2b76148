//! Sends one clip through one sender and RTP over simulated paths whose rate the sender must estimate.

use std::time::Duration;

use anyhow::{Context, Result};
use gst::prelude::*;
use ratecontrol_netsim::simulation::PathConfig;

use crate::clip::Clip;
use crate::harness::{self, Harness};
use crate::simulated_sink::{ReceivedPacket, SimulatedSink, TransportStats, sink_caps};
use crate::transmission::{CODED_CAPS, ReceivedFrame, SenderPipeline, Transmission};

/// A typical interval where the receiver cannot request key frames.
pub const PLAIN_KEY_FRAME_INTERVAL: Duration = Duration::from_secs(2);
/// Simulated time after the last frame's playout time, within which the receiver outputs all it will.
const DRAIN_TIME: Duration = Duration::from_secs(1);
const RTP_CLOCK_RATE: u64 = 90_000;

/// Media type, payloader and depayloader. With `config-interval=-1`, H.264 parameter sets would precede
/// each slice, and the depayloader would split the frame there.
#[rustfmt::skip]
const RTP_ELEMENTS: [(&str, &str, &str); 9] = [
    ("video/x-h264", "rtph264pay config-interval=1", "rtph264depay"),
    ("video/x-h265", "rtph265pay config-interval=1", "rtph265depay"),
    ("video/x-vp8", "rtpvp8pay", "rtpvp8depay"),
    ("video/x-vp9", "rtpvp9pay", "rtpvp9depay"),
    ("video/x-av1", "rtpav1pay", "rtpav1depay"),
    ("video/x-h263", "rtph263ppay", "x263depay"),
    ("video/x-h261", "h261pay", "h261depay"),
    ("image/jpeg", "rtpjpegpay", "rtpjpegdepay"),
    ("video/mpeg", "rtpmp4vpay config-interval=-1", "rtpmp4vdepay"),
];

pub struct Network {
    pub paths: Vec<PathConfig>,
    /// The deadline minus the smallest one-way delay of the paths.
    pub delay_budget: Duration,
    /// The `latency` of `rtplinksrc`.
    pub latency: Duration,
    pub seed: u64,
    /// The trace parser's warnings.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TransportKind {
    /// `rtplinksink` and `rtplinksrc`, on all paths.
    Session,
    /// RTP on the first path, with no feedback.
    Plain,
}

/// The results of a call in addition to its [`Transmission`].
pub struct CallRecord {
    pub payloader: &'static str,
    /// Sampled at each frame of the clip.
    pub transport_stats: Vec<TransportStats>,
}

impl Network {
    /// The sum of the rates of the paths that `transport` uses, in bit/s.
    pub fn total_rate(&self, transport: TransportKind, time: gst::ClockTime) -> f64 {
        let paths = match transport {
            TransportKind::Session => &self.paths[..],
            TransportKind::Plain => &self.paths[..1],
        };
        let rates = paths.iter().map(|path| path.rate(time.into()).0);
        rates.sum::<u64>() as f64
    }

    /// `sender` is a gst-launch fragment. `on_frame` is called after each frame of the clip is pushed.
    pub fn run_call(
        &self,
        clip: &Clip,
        sender: &str,
        transport: TransportKind,
        on_frame: impl Fn(),
    ) -> Result<(Transmission, CallRecord)> {
        let pipeline = SenderPipeline::new(clip, sender)?;
        let sender_caps = pipeline.offered_caps()?;
        let &(_, payloader, depayloader) = (sender_caps.iter())
            .find_map(|structure| {
                RTP_ELEMENTS
                    .iter()
                    .find(|(name, ..)| structure.has_name(name))
            })
            .context("no RTP payloader supports the sender's output caps")?;
        let pad = pipeline.link_downstream(&[
            &gst::parse::launch(&format!("{payloader} timestamp-offset=0"))?,
            &gst::ElementFactory::make("capsfilter")
                .property("caps", sink_caps())
                .build()?,
        ])?;
        let (sink_pad, paths, seed) = (pad.clone(), &self.paths, self.seed);
        let simulated_sink = match transport {
            TransportKind::Session => {
                SimulatedSink::with_session(sink_pad, paths, self.latency, seed)
            }
            TransportKind::Plain => {
                SimulatedSink::with_udp(sink_pad, &paths[0], PLAIN_KEY_FRAME_INTERVAL, seed)
            }
        };

        let mut transport_stats = Vec::with_capacity(clip.frames.len());
        pipeline.start()?;
        for (index, frame) in clip.frames.iter().enumerate() {
            transport_stats.push(simulated_sink.advance_to(clip.frame_time(index).into()));
            pipeline.push_frame(frame)?;
            on_frame();
        }
        let warnings = [self.warnings.clone(), pipeline.finish()?].concat();
        let end = Duration::from(clip.frame_time(clip.frames.len()));
        let max_path_delay = paths.iter().map(|path| path.delay(end)).max();
        simulated_sink
            .advance_to(end + max_path_delay.unwrap_or_default() + self.latency + DRAIN_TIME);

        let rtp_caps = pad
            .current_caps()
            .context("the sender produced no coded frame")?;
        let (received, caps) = depayload(
            depayloader,
            &rtp_caps,
            simulated_sink.into_received_packets(),
        )?;
        let rates = (0..transport_stats.len())
            .map(|index| self.total_rate(transport, clip.frame_time(index)));
        let mut transmission =
            pipeline.into_transmission(clip, received, rates.collect(), warnings)?;
        transmission.caps = caps.unwrap_or(transmission.caps);
        Ok((
            transmission,
            CallRecord {
                payloader,
                transport_stats,
            },
        ))
    }
}

/// Returns the coded frames, each with the arrival time of its last packet, and their caps if any arrived.
fn depayload(
    depayloader: &str,
    caps: &gst::Caps,
    packets: Vec<ReceivedPacket>,
) -> Result<(Vec<ReceivedFrame>, Option<gst::Caps>)> {
    let harness = Harness::new(&format!(
        "{depayloader} name=first ! capsfilter name=coded caps=\"{CODED_CAPS}\" ! fakesink sync=false async=false"
    ))?;
    let (input, coded_filter) = (
        harness.add_input(&harness.element("first")?, caps)?,
        harness.element("coded")?,
    );
    let frames = harness::observe_buffers(&coded_filter, |_, frame| frame.clone())?;
    harness.start(&[&input])?;
    let mut received = Vec::new();
    for ReceivedPacket { time, bytes } in packets {
        let mut packet = gst::Buffer::from_mut_slice(bytes);
        let ticks = gst_rtp::RTPBuffer::from_buffer_readable(&packet)?.timestamp();
        let capture_time = gst::ClockTime::SECOND.mul_div_round(ticks.into(), RTP_CLOCK_RATE);
        packet.make_mut().set_pts(capture_time);
        harness.push(&input, packet)?;
        let arrival = gst::ClockTime::try_from(time).ok();
        received.extend((frames.try_iter()).map(|(time, frame)| (time, (arrival, frame))));
    }
    let caps = coded_filter
        .static_pad("src")
        .and_then(|pad| pad.current_caps());
    Ok((received, caps))
}
