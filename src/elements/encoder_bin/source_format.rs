//! The format of the raw frames, and whether the bin may map them.

use gst_video::VideoInfo;

use super::encoder::EncoderElement;
use super::luma::LumaPlane;
use super::scaler;
use ratecontrol_core::control::format::Size;

const SYSTEM_MEMORY: &str = "SystemMemory";

#[derive(Debug)]
pub(crate) struct SourceFormat {
    info: Option<VideoInfo>,
    has_device_memory_caps: bool,
    /// A software encoder maps every frame anyway.
    is_encoder_software: bool,
}

impl SourceFormat {
    pub(super) fn new(encoder: &EncoderElement) -> Self {
        Self {
            info: None,
            has_device_memory_caps: false,
            is_encoder_software: encoder.is_software(),
        }
    }

    pub(super) fn set_caps(&mut self, caps: &gst::CapsRef) {
        self.info = VideoInfo::from_caps(caps).ok();
        self.has_device_memory_caps = (caps.features(0))
            .is_some_and(|features| !features.contains(gst::CAPS_FEATURE_MEMORY_SYSTEM_MEMORY));
    }

    pub fn info(&self) -> Option<&VideoInfo> {
        self.info.as_ref()
    }

    pub(super) fn size(&self) -> Size {
        self.info().map(scaler::frame_size).unwrap_or_default()
    }

    pub(super) fn frame_rate(&self) -> gst::Fraction {
        self.info().map_or(gst::Fraction::new(0, 1), VideoInfo::fps)
    }

    /// Calls `reader` with the luma of `frame`, unless that needs a download from device memory.
    /// Cameras also send DMA buffers with system-memory caps, so the memory type is checked too.
    pub fn map_luma<T>(
        &self,
        frame: &gst::BufferRef,
        reader: impl FnOnce(LumaPlane) -> T,
    ) -> Option<T> {
        let is_system_memory =
            || (frame.iter_memories()).all(|memory| memory.is_type(SYSTEM_MEMORY));
        let is_mappable =
            !self.has_device_memory_caps && (self.is_encoder_software || is_system_memory());
        LumaPlane::map_frame(frame, self.info().filter(|_| is_mappable)?, reader)
    }
}
