use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::BaseTransformMode;
use gst_base::subclass::prelude::*;
use gst_video::{VideoFrameRef, VideoInfo};

use super::CAT;
use crate::elements::base::declarations::{build_stats_property, pad_templates};
use crate::elements::base::frame_times::FrameTimes;
use crate::elements::base::raw_picture::{UNREADABLE, picture_from_frame};
use crate::elements::codec::standards::raw_caps;
use crate::signal::regions;
use ratecontrol_quality::faces::{Face, Planes, Tracker};

#[derive(Default)]
pub(crate) struct FaceRoi {
    stream: Mutex<Option<StreamState>>,
    stats: Mutex<Stats>,
}

struct StreamState {
    info: VideoInfo,
    tracker: Tracker,
    times: FrameTimes,
}

impl StreamState {
    fn new(info: VideoInfo) -> Self {
        Self {
            info,
            tracker: Tracker::default(),
            times: FrameTimes::default(),
        }
    }

    /// Returns `None` if the frame cannot be mapped.
    fn detect_faces(
        &mut self,
        buffer: &gst::BufferRef,
        segment: &gst::Segment,
    ) -> Option<Vec<Face>> {
        // Times only schedule the face search, so derived times need no warning.
        let time =
            (self.times).next_frame_time(segment, buffer.pts(), buffer.duration(), self.info.fps());
        let frame = VideoFrameRef::from_buffer_ref_readable(buffer, &self.info).ok()?;
        let picture = picture_from_frame(&frame, &self.info)?;
        let planes = Planes {
            size: (picture.width, picture.height),
            samples: picture.planes,
            strides: picture.strides,
        };
        Some(self.tracker.track_faces(&planes, time.time))
    }
}

#[derive(Clone, Copy, Default)]
struct Stats {
    frames: u64,
    frames_with_faces: u64,
    faces: u32,
}

#[glib::object_subclass]
impl ObjectSubclass for FaceRoi {
    const NAME: &'static str = "GstFaceRoi";
    type Type = super::FaceRoi;
    type ParentType = gst_base::BaseTransform;
}

impl ObjectImpl for FaceRoi {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<[glib::ParamSpec; 1]> = LazyLock::new(|| {
            [build_stats_property(
                "Number of frames, of frames with a face, and of faces in the latest frame",
            )]
        });
        &*PROPERTIES
    }

    fn property(&self, _id: usize, _spec: &glib::ParamSpec) -> glib::Value {
        let stats = *self.stats.lock().unwrap();
        gst::Structure::builder("application/x-faceroi-stats")
            .field("frames", stats.frames)
            .field("frames-with-faces", stats.frames_with_faces)
            .field("faces", stats.faces)
            .build()
            .to_value()
    }
}

impl GstObjectImpl for FaceRoi {}

impl ElementImpl for FaceRoi {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "Face finder",
                "Filter/Analyzer/Video",
                "Detects and tracks faces by colour, shape and motion, and marks them as regions of interest",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> =
            LazyLock::new(|| pad_templates(&raw_caps(), &raw_caps()));
        &TEMPLATES
    }
}

impl BaseTransformImpl for FaceRoi {
    const MODE: BaseTransformMode = BaseTransformMode::AlwaysInPlace;
    const PASSTHROUGH_ON_SAME_CAPS: bool = false;
    const TRANSFORM_IP_ON_PASSTHROUGH: bool = false;

    fn start(&self) -> Result<(), gst::ErrorMessage> {
        *self.stats.lock().unwrap() = Stats::default();
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        *self.stream.lock().unwrap() = None;
        Ok(())
    }

    fn set_caps(&self, caps: &gst::Caps, _: &gst::Caps) -> Result<(), gst::LoggableError> {
        *self.stream.lock().unwrap() = Some(StreamState::new(VideoInfo::from_caps(caps)?));
        Ok(())
    }

    fn sink_event(&self, event: gst::Event) -> bool {
        if event.type_() == gst::EventType::FlushStop {
            let mut stream = self.stream.lock().unwrap();
            *stream = stream.take().map(|stream| StreamState::new(stream.info));
        }
        self.parent_sink_event(event)
    }

    /// Pixels are only read, so upstream may use any allocation that downstream offers.
    fn propose_allocation(
        &self,
        _: Option<&gst::query::Allocation>,
        query: &mut gst::query::Allocation,
    ) -> Result<(), gst::LoggableError> {
        self.parent_propose_allocation(None, query)
    }

    fn transform_ip(
        &self,
        buffer: &mut gst::BufferRef,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let segment = self.obj().segment();
        let faces = match &mut *self.stream.lock().unwrap() {
            Some(stream) => stream.detect_faces(buffer, &segment),
            None => return Err(gst::FlowError::NotNegotiated),
        };
        let Some(faces) = faces else {
            gst::element_imp_error!(self, gst::StreamError::Format, ("{UNREADABLE}"));
            return Err(gst::FlowError::Error);
        };
        gst::log!(CAT, imp = self, "At {}: {faces:?}", buffer.pts().display());
        for face in &faces {
            regions::attach_face(buffer, face.area, face.id);
        }
        let mut stats = self.stats.lock().unwrap();
        stats.frames += 1;
        stats.frames_with_faces += u64::from(!faces.is_empty());
        stats.faces = faces.len() as u32;
        Ok(gst::FlowSuccess::Ok)
    }
}
