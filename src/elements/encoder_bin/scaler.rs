//! Changes the size of the encoder's input.
//!
//! It restricts the encoder's caps query result and triggers renegotiation. The scaler nearest to
//! the encoder then scales: the user's, if the child is a bin with one, or else the prepended
//! `videoscale`. Elements further upstream are not affected.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_video::VideoInfo;

use crate::elements::base::children;
use ratecontrol_core::control::format::Size;

/// Muxers that store the picture size only in the elementary stream, so that it can change.
const RESIZABLE_MUXERS: [&str; 3] = ["mpegtsmux", "atscmux", "mpegpsmux"];

#[derive(Debug)]
pub(crate) struct Scaler {
    element: gst::Element,
    input: gst::Pad,
    encoder_input: gst::Pad,
    /// The caps query result is intersected with the first of these that is compatible.
    target_caps: Arc<Mutex<Vec<gst::Caps>>>,
    /// Identifies the reconfigure events that this scaler sends.
    seqnum: gst::Seqnum,
    /// The probes on pads that outlive this scaler.
    probes: Vec<(gst::Pad, Option<gst::PadProbeId>)>,
}

/// The reason why the picture size cannot change.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ResizeError {
    #[error("{0} keeps one size for a whole stream. Use mpegtsmux or RTP")]
    Muxer(gst::glib::GString),
    #[error(
        "videoscale does not support this memory type. Set encoder to a bin with a scaler that does"
    )]
    NoScaler,
    #[error(
        "the encoder or a downstream element takes no smaller size. Remove width and height from their caps"
    )]
    CapsRejected,
}

impl Scaler {
    /// `child` is the `encoder`, or a bin that holds it.
    pub fn new(
        bin: &gst::Bin,
        child: &gst::Element,
        encoder: &gst::Element,
    ) -> Result<Self, gst::ErrorMessage> {
        let element = children::make_element(bin, &["videoscale"])?;
        // The default method has two taps, which causes aliasing.
        element.set_property_from_str("method", "lanczos");
        element.set_property("envelope", 3.0);
        element.set_property("add-borders", false);
        let [Some(input), Some(child_input), Some(encoder_input)] =
            [&element, child, encoder].map(|element| element.sink_pads().pop())
        else {
            return Err(gst::error_msg!(
                gst::CoreError::Pad,
                ("The encoder has no sink pad.")
            ));
        };

        let (target_caps, seqnum) = (Arc::<Mutex<Vec<gst::Caps>>>::default(), gst::Seqnum::next());
        let probe_caps = target_caps.clone();
        let restriction_probe = add_caps_result_probe(&encoder_input, move |_, result| {
            let target_caps = probe_caps.lock().unwrap();
            let intersect =
                |caps: &gst::Caps| result.intersect_with_mode(caps, gst::CapsIntersectMode::First);
            target_caps
                .iter()
                .map(intersect)
                .find(|caps| !caps.is_empty())
        });
        // A source that supports several sizes selects the first, so the current size is listed
        // first.
        add_caps_result_probe(&input, |input, result| {
            Some(prioritize_size(get_current_size(input)?, result))
        });
        // The same applies to `videoscale` if the user's scaler accepts any size.
        let (probe_caps, source) = (target_caps.clone(), input.clone());
        let priority_probe = add_caps_result_probe(&child_input, move |_, result| {
            let source_size = get_current_size(&source)?;
            (!probe_caps.lock().unwrap().is_empty()).then(|| prioritize_size(source_size, result))
        });
        input.add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
            if info.event().is_none_or(|event| event.seqnum() != seqnum) {
                return gst::PadProbeReturn::Ok;
            }
            info.data = None;
            gst::PadProbeReturn::Handled
        });
        Ok(Self {
            probes: vec![
                (encoder_input.clone(), restriction_probe),
                (child_input, priority_probe),
            ],
            element,
            input,
            encoder_input,
            target_caps,
            seqnum,
        })
    }

    pub fn element(&self) -> &gst::Element {
        &self.element
    }

    /// Removes the restriction of the encoder's caps.
    pub(super) fn clear_target_size(&self) {
        self.target_caps.lock().unwrap().clear();
    }

    /// Takes effect at the next frame.
    pub(super) fn resize(&self, size: Size) {
        let mut target_caps = vec![build_size_caps([size]); 2];
        // Without a colorimetry field the height implies one, and `videoscale` would convert.
        if let Some(source) = get_current_video_info(&self.input).filter(VideoInfo::is_yuv) {
            (target_caps[0].make_mut()).set("colorimetry", source.colorimetry().to_string());
        }
        *self.target_caps.lock().unwrap() = target_caps;
        let request = gst::event::Reconfigure::builder().seqnum(self.seqnum);
        self.encoder_input.push_event(request.build());
    }

    /// The encoder's current input size.
    pub(super) fn size(&self) -> Option<Size> {
        get_current_size(&self.encoder_input)
    }

    /// Returns the sizes below `full_size` that can be scaled to and that downstream of `output`
    /// accepts, largest first. No target size may be set.
    pub(super) fn find_smaller_sizes(
        &self,
        full_size: Size,
        output: &gst::Pad,
    ) -> Result<Vec<Size>, ResizeError> {
        if let Some(muxer) = find_fixed_size_muxer(output) {
            return Err(ResizeError::Muxer(muxer));
        }
        let candidates = build_size_caps(full_size.downscaled_sizes().flatten().chain([full_size]));
        let select_sizes = |caps: &gst::Caps| -> Vec<Size> {
            let is_supported =
                |size: &Size| *size != full_size && caps.can_intersect(&build_size_caps([*size]));
            (full_size
                .downscaled_sizes()
                .filter_map(|alternatives| alternatives.into_iter().find(is_supported)))
            .collect()
        };
        let scalable_caps = self.query_scalable_caps(&candidates);
        if select_sizes(&scalable_caps).is_empty() {
            return Err(ResizeError::NoScaler);
        }
        let sizes = select_sizes(&self.encoder_input.query_caps(Some(&scalable_caps)));
        (!sizes.is_empty())
            .then_some(sizes)
            .ok_or(ResizeError::CapsRejected)
    }

    /// The `candidates` that the scalers can produce from the current source caps.
    fn query_scalable_caps(&self, candidates: &gst::Caps) -> gst::Caps {
        let mask = gst::PadProbeType::QUERY_UPSTREAM | gst::PadProbeType::PUSH;
        let probe = self.input.add_probe(mask, |pad, info| {
            let query = info.query_mut().map(|query| query.view_mut());
            let (Some(gst::QueryViewMut::Caps(query)), Some(caps)) = (query, pad.current_caps())
            else {
                return gst::PadProbeReturn::Ok;
            };
            query.set_result(&caps);
            gst::PadProbeReturn::Handled
        });
        let scalable_caps = self.encoder_input.peer_query_caps(None);
        probe.into_iter().for_each(|id| self.input.remove_probe(id));
        scalable_caps.intersect(candidates)
    }
}

impl Drop for Scaler {
    fn drop(&mut self) {
        for (pad, probe) in self.probes.drain(..) {
            probe.into_iter().for_each(|id| pad.remove_probe(id));
        }
    }
}

/// Replaces each caps query result of `pad` for which `rewrite` returns new caps.
fn add_caps_result_probe(
    pad: &gst::Pad,
    rewrite: impl Fn(&gst::Pad, &gst::CapsRef) -> Option<gst::Caps> + Send + Sync + 'static,
) -> Option<gst::PadProbeId> {
    let mask = gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PULL;
    pad.add_probe(mask, move |pad, info| {
        if let Some(gst::QueryViewMut::Caps(query)) = info.query_mut().map(|query| query.view_mut())
            && let Some(rewritten) = query.result().and_then(|result| rewrite(pad, result))
        {
            query.set_result(&rewritten);
        }
        gst::PadProbeReturn::Ok
    })
}

/// The same `caps`, with those of `size` first.
fn prioritize_size(size: Size, caps: &gst::CapsRef) -> gst::Caps {
    let mut ordered =
        caps.intersect_with_mode(&build_size_caps([size]), gst::CapsIntersectMode::First);
    ordered.merge(caps.to_owned());
    ordered
}

/// Raw video of these sizes, in any memory.
fn build_size_caps(sizes: impl IntoIterator<Item = Size>) -> gst::Caps {
    let build_structure = |size: Size| {
        let fields = gst::Structure::builder("video/x-raw")
            .field("width", size.width as i32)
            .field("height", size.height as i32);
        (fields.build(), gst::CapsFeatures::new_any())
    };
    sizes.into_iter().map(build_structure).collect()
}

fn get_current_video_info(pad: &gst::Pad) -> Option<VideoInfo> {
    VideoInfo::from_caps(pad.current_caps()?.as_ref()).ok()
}

fn get_current_size(pad: &gst::Pad) -> Option<Size> {
    get_current_video_info(pad).as_ref().map(frame_size)
}

pub(super) fn frame_size(format: &VideoInfo) -> Size {
    Size {
        width: format.width(),
        height: format.height(),
    }
}

/// Muxers accept any size in the caps query and fail when it changes, so they are identified by
/// factory.
fn find_fixed_size_muxer(srcpad: &gst::Pad) -> Option<gst::glib::GString> {
    let peer = srcpad.peer()?;
    let factory = peer.parent_element().and_then(|element| element.factory());
    match factory {
        Some(factory) if factory.klass().contains("Payloader") => None,
        Some(factory) if factory.klass().contains("Muxer") => {
            Some(factory.name()).filter(|name| !RESIZABLE_MUXERS.contains(&name.as_str()))
        }
        _ => {
            let mut muxer = None;
            peer.forward(|pad| {
                muxer = find_fixed_size_muxer(pad);
                muxer.is_some()
            });
            muxer
        }
    }
}
