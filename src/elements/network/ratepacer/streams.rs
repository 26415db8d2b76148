//! Distinguishes the RTP streams from a funnel by SSRC, and maps each encoder to its stream.

use std::collections::HashMap;

use gst::prelude::*;

use super::pad_walk::walk_pads;
use ratecontrol_core::units::Bits;
use ratecontrol_proto::pacer::{PacedStream, TrafficClass};

/// Several times the streams of an `rtplinksink` session, to allow for SSRCs that change.
const MAX_SSRCS: usize = 64;
/// The stream of SSRCs that no upstream caps describe: RTX and FEC. Like audio, it is not limited.
const REPAIR_STREAM: PacedStream = PacedStream {
    index: 1,
    class: TrafficClass::Audio,
};

/// An RTP stream, as its payloader's caps describe it.
#[derive(Clone, Copy, Debug)]
pub(super) struct RtpSource {
    ssrc: u32,
    class: TrafficClass,
}

impl RtpSource {
    fn from_pad(pad: &gst::Pad) -> Option<Self> {
        let caps = pad.current_caps()?;
        let structure = caps.structure(0)?;
        Some(Self {
            ssrc: structure.get("ssrc").ok()?,
            class: match structure.get("media") {
                Ok("audio") => TrafficClass::Audio,
                _ => TrafficClass::Video,
            },
        })
    }

    pub fn find_upstream(sinkpad: &gst::Pad, ssrc: u32) -> Option<Self> {
        walk_pads(sinkpad).find_map(|pad| Self::from_pad(&pad).filter(|source| source.ssrc == ssrc))
    }
}

/// The pipeline branch from an encoder to the pacer.
#[derive(Clone, Copy, Debug)]
pub(super) struct EncoderBranch {
    /// Identifies the muxer or funnel pad at which the branch joins others. An encoder and its
    /// enclosing bin have the same ID.
    pub id: usize,
    pub source: Option<RtpSource>,
    pub coded_bits: Bits,
}

impl EncoderBranch {
    pub fn from_pads(query_pad: &gst::Pad, sinkpad: &gst::Pad, coded_bits: Bits) -> Self {
        let branch_pads = || walk_pads(query_pad).take_while(|pad| pad != sinkpad);
        let is_request_pad = |pad: &gst::Pad| {
            (pad.pad_template())
                .is_some_and(|template| template.presence() == gst::PadPresence::Request)
        };
        Self {
            id: branch_pads()
                .find(is_request_pad)
                .map_or(0, |pad| pad.as_ptr().addr()),
            source: branch_pads().find_map(|pad| RtpSource::from_pad(&pad)),
            coded_bits,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct StreamMap {
    /// Whether the caps are those of RTP from any number of sources.
    is_funnelled: bool,
    by_ssrc: HashMap<u32, PacedStream>,
}

impl StreamMap {
    pub fn set_caps(&mut self, caps: &gst::CapsRef) {
        self.is_funnelled = (caps.structure(0)).is_some_and(|structure| {
            structure.has_name("application/x-rtp") && !structure.has_field("ssrc")
        });
    }

    /// Whether the source of `ssrc` has not been looked up yet.
    pub fn is_new(&self, ssrc: u32) -> bool {
        self.is_funnelled && self.by_ssrc.len() < MAX_SSRCS && !self.by_ssrc.contains_key(&ssrc)
    }

    pub fn add_source(&mut self, ssrc: u32, source: Option<RtpSource>) {
        if self.is_new(ssrc) {
            let index = REPAIR_STREAM.index + 1 + self.by_ssrc.len();
            let stream = source.map_or(REPAIR_STREAM, |RtpSource { class, .. }| PacedStream {
                index,
                class,
            });
            self.by_ssrc.insert(ssrc, stream);
        }
    }

    pub fn find_stream(&self, ssrc: Option<u32>) -> PacedStream {
        match self.is_funnelled {
            true => *ssrc
                .and_then(|ssrc| self.by_ssrc.get(&ssrc))
                .unwrap_or(&REPAIR_STREAM),
            false => PacedStream::SINGLE,
        }
    }

    pub fn resolve_branch(&mut self, branch: EncoderBranch) -> PacedStream {
        if let Some(source) = branch.source {
            self.add_source(source.ssrc, branch.source);
        }
        self.find_stream(branch.source.map(|source| source.ssrc))
    }

    /// Whether `ssrc` is an audio stream, and a video stream exists too.
    pub fn is_audio_with_video(&self, ssrc: u32) -> bool {
        let stream = self.find_stream(Some(ssrc));
        let has_video = self
            .by_ssrc
            .values()
            .any(|other| other.class == TrafficClass::Video);
        stream.class == TrafficClass::Audio && has_video
    }
}
