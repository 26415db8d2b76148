use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use gst::glib;
use gst_video::prelude::*;
use gst_video::subclass::prelude::*;
use gst_video::video_codec_state::Readable;
use gst_video::{
    VideoCodecFrame, VideoCodecState, VideoFormat, VideoFrameRef, VideoInfo, VideoInterlaceMode,
};

use super::error_tracker::ErrorTracker;
use super::framing::PictureFramer;
use crate::elements::base::declarations::build_stats_property;
use crate::elements::base::video_convert::bt601;
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::codec::standards::detect_standard;
use crate::signal::motion;
use ratecontrol_h26x::decoder::{self, DecodeError, DecodedPicture};
use ratecontrol_h26x::{Format, Standard};

#[derive(Default)]
pub(crate) struct Decoder {
    /// Taken out of the mutex during decoding, so that no lock is held during downstream calls.
    stream: Mutex<Option<Box<DecoderState>>>,
    error_tracker: Mutex<ErrorTracker>,
    warnings: WarnOnce,
}

struct DecoderState {
    decoder: decoder::Decoder,
    framer: PictureFramer,
    input: Option<VideoCodecState<'static, Readable>>,
    output: Option<(Format, VideoInfo)>,
    /// The latest picture's timestamp.
    last_pts: Option<gst::ClockTime>,
}

impl DecoderState {
    fn new(standard: Standard) -> Self {
        Self {
            decoder: decoder::Decoder::new(standard),
            framer: PictureFramer::new(standard),
            input: None,
            output: None,
            last_pts: None,
        }
    }
}

#[glib::object_subclass]
impl ObjectSubclass for Decoder {
    const NAME: &'static str = "GstRateControlDecoder";
    const ABSTRACT: bool = true;
    type Type = super::Decoder;
    type ParentType = gst_video::VideoDecoder;
}

impl ObjectImpl for Decoder {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<[glib::ParamSpec; 1]> = LazyLock::new(|| {
            [build_stats_property(
                "Counts of decoded frames, damaged frames and refresh requests",
            )]
        });
        &*PROPERTIES
    }

    fn property(&self, _id: usize, _pspec: &glib::ParamSpec) -> glib::Value {
        self.error_tracker.lock().unwrap().to_structure().to_value()
    }
}

impl GstObjectImpl for Decoder {}
impl ElementImpl for Decoder {}

impl VideoDecoderImpl for Decoder {
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        self.obj().set_packetized(false);
        *self.stream.lock().unwrap() = Some(Box::new(DecoderState::new(self.standard())));
        *self.error_tracker.lock().unwrap() = ErrorTracker::default();
        self.warnings.reset();
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        *self.stream.lock().unwrap() = None;
        Ok(())
    }

    fn flush(&self) -> bool {
        if let Some(stream) = &mut *self.stream.lock().unwrap() {
            stream.framer.reset();
            (stream.decoder, stream.last_pts) = (decoder::Decoder::new(self.standard()), None);
        }
        true
    }

    fn set_format(
        &self,
        input: &VideoCodecState<'static, Readable>,
    ) -> Result<(), gst::LoggableError> {
        let fields = input.caps().and_then(|caps| caps.structure(0));
        let alignment = fields.and_then(|fields| fields.get::<&str>("alignment").ok());
        self.obj().set_packetized(alignment == Some("au"));
        if let Some(stream) = &mut *self.stream.lock().unwrap() {
            (stream.input, stream.output) = (Some(input.clone()), None);
        }
        Ok(())
    }

    fn decide_allocation(
        &self,
        query: &mut gst::query::Allocation,
    ) -> Result<(), gst::LoggableError> {
        self.parent_decide_allocation(query)?;
        if query
            .find_allocation_meta::<gst_video::VideoMeta>()
            .is_some()
            && let Some((Some(pool), ..)) = query.allocation_pools().next()
        {
            let mut config = pool.config();
            config.add_option(gst_video::BUFFER_POOL_OPTION_VIDEO_META);
            // If the pool rejects the configuration, it still provides buffers with the default
            // layout.
            let _ = pool.set_config(config);
        }
        Ok(())
    }

    fn parse(
        &self,
        _frame: &VideoCodecFrame,
        adapter: &gst_base::Adapter,
        at_eos: bool,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let length = match &mut *self.stream.lock().unwrap() {
            Some(stream) => stream
                .framer
                .find_picture_length(adapter, &mut stream.decoder, at_eos),
            None => return Err(gst::FlowError::Flushing),
        };
        let Some(length) = length else {
            return Ok(gst_video::VIDEO_DECODER_FLOW_NEED_DATA);
        };
        self.obj().add_to_frame(length as i32);
        self.obj().have_frame()
    }

    fn handle_frame(&self, mut frame: VideoCodecFrame) -> Result<gst::FlowSuccess, gst::FlowError> {
        let mut stream = self
            .stream
            .lock()
            .unwrap()
            .take()
            .ok_or(gst::FlowError::Flushing)?;
        let decoded = self.decode(&mut stream, &mut frame);
        let now = stream.last_pts.or(frame.pts()).unwrap_or_default();
        *self.stream.lock().unwrap() = Some(stream);

        let element = self.obj();
        let should_request_key_frame = self
            .error_tracker
            .lock()
            .unwrap()
            .take_request(Duration::from(now));
        if should_request_key_frame {
            element.sink_pad().push_event(
                gst_video::UpstreamForceKeyUnitEvent::builder()
                    .all_headers(true)
                    .build(),
            );
        }
        if decoded == Ok(true) {
            return element.finish_frame(frame);
        }
        element.release_frame(frame);
        decoded.map(|_| gst::FlowSuccess::Ok)
    }

    fn finish(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
        let unsupported_annex = self.error_tracker.lock().unwrap().unsupported_annex();
        unsupported_annex.map_or(Ok(gst::FlowSuccess::Ok), |annex| {
            Err(self.post_unsupported_error(annex))
        })
    }
}

impl Decoder {
    fn standard(&self) -> Standard {
        detect_standard(self.obj().sink_pad())
    }

    fn post_unsupported_error(&self, annex: &'static str) -> gst::FlowError {
        gst::element_imp_error!(
            self,
            gst::StreamError::NotImplemented,
            ("The stream uses H.263 {annex}. Only Annexes D, F, I, J, K, S and T are supported: disable it at the sender.")
        );
        gst::FlowError::Error
    }

    fn report_damage(&self, error: &dyn std::fmt::Display) {
        self.error_tracker.lock().unwrap().record_damage();
        let text = format_args!(
            "The stream is damaged: {error}. Later damage is counted in the stats property."
        );
        (self.warnings).post(&*self.obj(), "damage", gst::StreamError::Decode, text);
    }

    /// Returns whether an output picture was written to `frame`.
    fn decode(
        &self,
        stream: &mut DecoderState,
        frame: &mut VideoCodecFrame,
    ) -> Result<bool, gst::FlowError> {
        let input = frame.input_buffer().ok_or(gst::FlowError::Error)?;
        let after_gap = input.flags().contains(gst::BufferFlags::DISCONT);
        let decoded = stream
            .decoder
            .decode(&input.map_readable().map_err(|_| gst::FlowError::Error)?);
        let is_confirmed = |annex| {
            self.error_tracker
                .lock()
                .unwrap()
                .record_unsupported_annex(annex)
        };
        let decoded = match decoded {
            Ok(decoded) => decoded,
            Err(DecodeError::Unsupported(annex)) if is_confirmed(annex) => {
                return Err(self.post_unsupported_error(annex));
            }
            Err(error) => {
                self.report_damage(&error);
                return Ok(false);
            }
        };
        let frame_index = {
            let mut error_tracker = self.error_tracker.lock().unwrap();
            error_tracker.record_picture(decoded.intra, after_gap);
            error_tracker.decoded_count - 1
        };
        if decoded.damaged {
            self.report_damage(&"part of a picture is lost or corrupt, and is concealed");
        }

        // Matroska gives H.263 only a DTS, and a bare stream has only its temporal reference.
        let start = || {
            self.obj()
                .input_segment()
                .downcast_ref::<gst::ClockTime>()
                .and_then(|segment| segment.start())
        };
        let derived = || {
            stream
                .last_pts?
                .checked_add(decoded.elapsed.try_into().ok()?)
        };
        stream.last_pts = frame
            .pts()
            .or(frame.dts())
            .or_else(derived)
            .or_else(start)
            .or(Some(gst::ClockTime::ZERO));
        frame.set_pts(stream.last_pts);

        let caps_fields = |format: &Format| (format.size(), format.pixel_aspect, format.clock);
        let (_, info) = match &mut stream.output {
            Some(output) if caps_fields(&output.0) == caps_fields(&decoded.format) => output,
            other => other.insert((
                decoded.format,
                self.negotiate_output(&decoded.format, stream.input.as_ref())?,
            )),
        };
        self.obj().allocate_output_frame(frame, None)?;
        let buffer = frame.output_buffer_mut().ok_or(gst::FlowError::Error)?;
        fill_output_buffer(buffer, info, &decoded, frame_index).map_err(|error| {
            gst::element_imp_error!(
                self,
                gst::ResourceError::Write,
                ("Could not write to the output buffer: {error}")
            );
            gst::FlowError::Error
        })?;
        Ok(true)
    }

    /// Negotiates the output caps. Fields of the input caps take precedence over values from the
    /// standard or the bitstream.
    fn negotiate_output(
        &self,
        format: &Format,
        input: Option<&VideoCodecState<'static, Readable>>,
    ) -> Result<VideoInfo, gst::FlowError> {
        let from_caps = |field| {
            input?
                .caps()?
                .structure(0)?
                .get::<gst::Fraction>(field)
                .ok()
                .filter(|value| value.numer() > 0)
        };
        let container = input.map(VideoCodecState::info);
        let colorimetry = (input.and_then(|input| input.caps()?.structure(0)))
            .and_then(|fields| fields.get::<&str>("colorimetry").ok()?.parse().ok())
            .filter(|from_caps: &gst_video::VideoColorimetry| from_caps.matrix().kr_kb().is_ok());
        let interlaced =
            container.filter(|info| info.interlace_mode() == VideoInterlaceMode::Interleaved);
        let (width, height) = (format.width as u32, format.height as u32);
        let info = VideoInfo::builder(VideoFormat::I420, width, height)
            .fps(from_caps("framerate").unwrap_or(format.clock.rate().into()))
            .par(
                from_caps("pixel-aspect-ratio").unwrap_or(gst::Fraction::new(
                    format.pixel_aspect.0.into(),
                    format.pixel_aspect.1.into(),
                )),
            )
            .colorimetry(&colorimetry.unwrap_or_else(bt601))
            .interlace_mode_if_some(interlaced.map(VideoInfo::interlace_mode))
            .field_order_if_some(interlaced.map(VideoInfo::field_order))
            .chroma_site(gst_video::VideoChromaSite::JPEG)
            .build()
            .map_err(|_| gst::FlowError::NotNegotiated)?;
        let element = self.obj();
        let mut output = element.set_output_state(VideoFormat::I420, width, height, input)?;
        output.set_caps(&info.to_caps().map_err(|_| gst::FlowError::NotNegotiated)?);
        output.set_info(info.clone());
        element.negotiate(output).map_err(|error| {
            if element
                .src_pad()
                .pad_flags()
                .contains(gst::PadFlags::FLUSHING)
            {
                gst::FlowError::Flushing
            } else {
                error
            }
        })?;
        Ok(info)
    }
}

fn fill_output_buffer(
    buffer: &mut gst::BufferRef,
    info: &VideoInfo,
    decoded: &DecodedPicture,
    frame_index: u64,
) -> Result<(), glib::BoolError> {
    if decoded.damaged {
        buffer.set_flags(gst::BufferFlags::CORRUPTED);
    }
    motion::attach(
        buffer,
        frame_index,
        decoded.format.grid(),
        decoded.macroblocks,
    )?;
    let mut frame = VideoFrameRef::from_buffer_ref_writable(buffer, info)?;
    for plane in 0..3 {
        let stride = frame.plane_stride()[plane] as usize;
        for (out, row) in frame
            .plane_data_mut(plane as u32)?
            .chunks_mut(stride)
            .zip(decoded.picture.rows(plane))
        {
            out[..row.len()].copy_from_slice(row);
        }
    }
    Ok(())
}
