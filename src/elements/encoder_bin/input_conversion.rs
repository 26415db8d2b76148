//! Converts frames for which caps negotiation could not select a format that every decoder
//! supports.
//!
//! This applies to a source without a converter, and to a size that is not a multiple of the chroma
//! subsampling. H.264 and H.265 cannot represent such a size, so the last column or row is cropped.

use gst::glib;
use gst::prelude::*;
use gst_video::{VideoConverter, VideoConverterConfig, VideoFrameRef, VideoInfo};

use super::chroma;
use super::encoder::EncoderElement;
use super::slot::EncoderSlot;

const EVEN_SIZE_CODECS: [&str; 2] = ["video/x-h264", "video/x-h265"];

pub(super) struct InputConverter {
    converter: VideoConverter,
    input: VideoInfo,
    output: VideoInfo,
    output_caps: gst::Caps,
}

impl InputConverter {
    /// `None` if frames with `caps` go to `encoder` unchanged, as those in device memory always do.
    pub fn for_caps(
        caps: &gst::CapsRef,
        encoder: &EncoderElement,
        slot: &EncoderSlot,
    ) -> Option<Self> {
        if !caps
            .features(0)?
            .contains(gst::CAPS_FEATURE_MEMORY_SYSTEM_MEMORY)
        {
            return None;
        }
        let input = VideoInfo::from_caps(caps).ok()?;
        let mut output_caps = (encoder.is_software())
            .then(|| select_420_caps(caps, &input, slot))
            .flatten()
            .unwrap_or_else(|| caps.to_owned());
        if requires_even_size(encoder) {
            crop_to_subsampling(&mut output_caps);
        }
        let output = VideoInfo::from_caps(&output_caps).ok()?;
        if output == input {
            return None;
        }
        // A source rectangle of the output's size crops instead of scaling.
        let mut config = VideoConverterConfig::new();
        config.set_src_width(Some(output.width() as i32));
        config.set_src_height(Some(output.height() as i32));
        Some(Self {
            converter: VideoConverter::new(&input, &output, Some(config)).ok()?,
            input,
            output,
            output_caps,
        })
    }

    pub fn output_caps(&self) -> &gst::Caps {
        &self.output_caps
    }

    /// The result has the timestamps, flags and metadata of `buffer`.
    pub fn convert(&self, buffer: &gst::BufferRef) -> Result<gst::Buffer, glib::BoolError> {
        let source = VideoFrameRef::from_buffer_ref_readable(buffer, &self.input)?;
        let mut converted = gst::Buffer::with_size(self.output.size())?;
        self.converter.frame_ref(
            &source,
            &mut VideoFrameRef::from_buffer_ref_writable(converted.make_mut(), &self.output)?,
        );
        // Without the memory, GStreamer leaves out the metadata that describes its layout.
        buffer.copy_into(converted.make_mut(), gst::BUFFER_COPY_METADATA, ..)?;
        Ok(converted)
    }
}

/// `caps` in an 8-bit 4:2:0 format that the encoder takes. `None` if they have one already, or if
/// the
/// caps downstream name a profile.
fn select_420_caps(
    caps: &gst::CapsRef,
    input: &VideoInfo,
    slot: &EncoderSlot,
) -> Option<gst::Caps> {
    let formats = chroma::build_420_caps();
    if caps.can_intersect(&formats) || chroma::has_fixed_profile(&slot.srcpad.peer_query_caps(None))
    {
        return None;
    }
    let supported = slot.sinkpad.query_caps(None).intersect(&formats);
    let format = ["I420", "NV12"].into_iter().find(|format| {
        supported.can_intersect(
            &gst::Caps::builder("video/x-raw")
                .field("format", format)
                .build(),
        )
    })?;
    let mut fields = caps.structure(0)?.to_owned();
    fields.set("format", format);
    fields.remove_fields(["chroma-site", "colorimetry"]);
    if input.is_yuv() {
        fields.set("colorimetry", input.colorimetry().to_string());
    }
    // An RGB source gets the default colorimetry for its size, which the encoder must signal.
    let colorimetry = VideoInfo::from_caps(&gst::Caps::from(fields.clone()))
        .ok()?
        .colorimetry();
    fields.set("colorimetry", colorimetry.to_string());
    Some(fields.into())
}

fn requires_even_size(encoder: &EncoderElement) -> bool {
    (encoder.element().static_pad("src")).is_some_and(|pad| {
        (pad.pad_template_caps().iter())
            .any(|fields| EVEN_SIZE_CODECS.contains(&fields.name().as_str()))
    })
}

/// Rounds the width and height in `caps` down to whole chroma samples.
fn crop_to_subsampling(caps: &mut gst::Caps) {
    let Ok(info) = VideoInfo::from_caps(caps) else {
        return;
    };
    let format = info.format_info();
    for (field, length, shifts) in [
        ("width", info.width(), format.w_sub()),
        ("height", info.height(), format.h_sub()),
    ] {
        let shift = shifts.get(1).copied().unwrap_or(0);
        let cropped = length >> shift << shift;
        if cropped > 0 {
            caps.make_mut().set(field, cropped as i32);
        }
    }
}
