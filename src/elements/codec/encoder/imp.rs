use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use gst::glib;
use gst_video::prelude::*;
use gst_video::subclass::prelude::*;
use gst_video::video_codec_state::Readable;
use gst_video::{VideoCodecFrame, VideoCodecFrameFlags, VideoCodecState, VideoFrameRef};

use super::avi_padding::AviPadding;
use super::codec_state::{BudgetSource, CodecState};
use super::negotiation::NegotiatedFormat;
use super::receivers::{FrameRateLimiter, ReceiverLimits};
use super::settings::{DEFAULT, RateControl, Settings, SpeedPreset};
use super::stats::Stats;
use super::{category, negotiation, receivers, workers};
use crate::elements::base::declarations::build_stats_property;
use crate::elements::base::frame_times::{FrameTime, FrameTimes};
use crate::elements::base::link_follower::{FallbackRate, FrameLimits, LinkFollower};
use crate::elements::base::raw_picture::{UNREADABLE, picture_from_frame};
use crate::elements::base::video_convert::{blend_fields, bt601, convert_colorimetry};
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::codec::standards::{coded_caps, detect_standard};
use crate::signal::frame_params;
use ratecontrol_core::control::external::{BlockStats, FrameKind, FrameParams};
use ratecontrol_core::units::BitRate;
use ratecontrol_h26x::controlled::{CodedPicture, ControlledEncoder, RateControlMethod};
use ratecontrol_h26x::{Format, Standard, encoder};

/// Minimum delay bound at the fallback rate, where no link is queueing, in frame intervals.
/// Empirical.
const FALLBACK_DELAY_FRAMES: u32 = 4;

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = super::Encoder)]
pub(crate) struct Encoder {
    #[property(name = "rate-control", nick = "Rate control",
        blurb = "Rate control algorithm",
        get, set, type = RateControl, member = rate_control, mutable_playing, builder(DEFAULT.rate_control))]
    #[property(name = "bitrate", nick = "Bitrate",
        blurb = "Maximum bitrate in bit/s (0 = follow the link downstream, or 0.1 bit per pixel if none reports a rate)",
        get, set, type = u32, member = bitrate, mutable_playing)]
    #[property(name = "max-delay", nick = "Maximum delay",
        blurb = "Maximum time in ms from a frame's arrival until its last bit has left the sender",
        get, set, type = u32, member = max_delay, minimum = 1, maximum = 60_000, default = DEFAULT.max_delay, mutable_playing)]
    #[property(name = "cut-delay", nick = "Cut delay",
        blurb = "Maximum time in ms for the picture after a scene cut or a new layout, which is then coded completely (0 = max-delay, as for any picture)",
        get, set, type = u32, member = cut_delay, maximum = 60_000, mutable_playing)]
    #[property(name = "quantizer", nick = "Quantizer",
        blurb = "The quantizer for rate-control=quantizer (1 = finest)",
        get, set, type = u32, member = quantizer, minimum = 1, maximum = 31, default = DEFAULT.quantizer, mutable_playing)]
    #[property(name = "min-quantizer", nick = "Minimum quantizer",
        blurb = "Minimum quantizer that rate control may use",
        get, set, type = u32, member = min_quantizer, minimum = 1, maximum = 31, default = DEFAULT.min_quantizer, mutable_playing)]
    #[property(name = "max-quantizer", nick = "Maximum quantizer",
        blurb = "Maximum quantizer that rate control may use",
        get, set, type = u32, member = max_quantizer, minimum = 1, maximum = 31, default = DEFAULT.max_quantizer, mutable_playing)]
    #[property(name = "speed-preset", nick = "Speed preset",
        blurb = "Trades processor time against compression",
        get, set, type = SpeedPreset, member = speed_preset, mutable_playing, builder(DEFAULT.speed_preset))]
    #[property(name = "packet-size", nick = "Packet size",
        blurb = "Maximum bytes between two H.263 headers, where the syntax allows (0 = no limit); H.261 has a header for every group",
        get, set, type = u32, member = packet_size, maximum = 65_535, default = DEFAULT.packet_size, mutable_playing)]
    #[property(name = "intra-refresh", nick = "Intra refresh",
        blurb = "Time in ms in which a sweep of intra macroblocks refreshes the whole picture (0 = off)",
        get, set, type = u32, member = intra_refresh, mutable_playing)]
    #[property(name = "keyframe-interval", nick = "Key frame interval",
        blurb = "Time in ms between key frames, or between gradual refreshes where a key frame would be late (0 = only on request)",
        get, set, type = u32, member = keyframe_interval, mutable_playing)]
    #[property(name = "region-weight", nick = "Region weight",
        blurb = "Divisor of the quantizer in a region of interest, such as a face (1 = ignore regions)",
        get, set, type = f32, member = region_weight, minimum = 1.0, maximum = 8.0, default = DEFAULT.region_weight, mutable_playing)]
    #[property(name = "threads", nick = "Threads",
        blurb = "Threads for pictures larger than CIF (0 = one for each processor); the bits are the same for any count",
        get, set, type = u32, member = threads, maximum = 64, mutable_ready)]
    settings: Mutex<Settings>,
    stats: Mutex<Stats>,
    codec_state: Mutex<Option<CodecState>>,
    /// The parent bin's parameters for the next frame.
    pending_params: Mutex<Option<FrameParams>>,
    link: LinkFollower,
    avi_padding: AviPadding,
    warnings: WarnOnce,
    /// Set while a key frame would be late. Key frame requests then set `refresh_requested`
    /// instead, because the base class keeps each one pending until it sees a key frame.
    refreshes_gradually: AtomicBool,
    refresh_requested: AtomicBool,
    /// Set by a reconfigure event, after which the receiver's limits may differ.
    is_reconfigured: AtomicBool,
}

#[glib::object_subclass]
impl ObjectSubclass for Encoder {
    const NAME: &'static str = "GstRateControlEncoder";
    const ABSTRACT: bool = true;
    type Type = super::Encoder;
    type ParentType = gst_video::VideoEncoder;
}

impl ObjectImpl for Encoder {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let stats = build_stats_property(
                "Frames, skips, bytes, quantizer and delay so far, and those of each tile of a mosaic",
            );
            [Encoder::derived_properties(), &[stats]].concat()
        });
        &PROPERTIES
    }

    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        self.derived_set_property(id, value, spec);
    }

    fn property(&self, id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => self.stats.lock().unwrap().to_structure().to_value(),
            _ => self.derived_property(id, spec),
        }
    }
}

impl GstObjectImpl for Encoder {}
impl ElementImpl for Encoder {}

impl VideoEncoderImpl for Encoder {
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        *self.stats.lock().unwrap() = Stats::default();
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        *self.codec_state.lock().unwrap() = None;
        *self.pending_params.lock().unwrap() = None;
        self.warnings.reset();
        self.avi_padding.detach();
        self.link.reset();
        self.refreshes_gradually.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// The downstream decoder is flushed too, so the stream restarts with an intra picture.
    fn flush(&self) -> bool {
        if let Some(state) = &mut *self.codec_state.lock().unwrap() {
            state.encoder.reset();
            state.frame_rate_limiter = FrameRateLimiter::default();
        }
        *self.pending_params.lock().unwrap() = None;
        self.link.reset();
        true
    }

    fn caps(&self, filter: Option<&gst::Caps>) -> gst::Caps {
        negotiation::query_sink_caps(
            self.standard(),
            [self.obj().sink_pad(), self.obj().src_pad()],
            filter,
        )
    }

    fn set_format(
        &self,
        input: &VideoCodecState<'static, Readable>,
    ) -> Result<(), gst::LoggableError> {
        let (element, category) = (self.obj(), category(self.standard()));
        let info = negotiation::resolve_input_info(input);
        let (caps, fps) = self.configure_codec(&info).map_err(|message| {
            self.post_error_message(message);
            gst::loggable_error!(category, "Unsupported input format")
        })?;
        gst::debug!(category, imp = self, "Output caps: {caps}");
        (self.avi_padding).attach(element.src_pad(), &coded_caps(self.standard()));
        let output = element.set_output_state(caps, Some(input));
        output
            .and_then(|mut output| {
                if let Some(info) = negotiation::derive_output_info(&info, fps) {
                    output.set_info(info);
                }
                element.negotiate(output)
            })
            .map_err(|_| gst::loggable_error!(category, "Downstream rejected the output caps"))
    }

    fn propose_allocation(
        &self,
        query: &mut gst::query::Allocation,
    ) -> Result<(), gst::LoggableError> {
        query.add_allocation_meta::<gst_video::VideoMeta>(None);
        self.parent_propose_allocation(query)
    }

    fn sink_event(&self, event: gst::Event) -> bool {
        if let Some(mut params) = frame_params::parse_event(&event) {
            let mut pending = self.pending_params.lock().unwrap();
            // A refresh for a frame that `admit_frame` dropped applies to the next one.
            if (pending.as_ref()).is_some_and(|dropped| dropped.kind == FrameKind::IntraRefresh) {
                params.kind = FrameKind::IntraRefresh;
            }
            *pending = Some(params);
            return true;
        }
        self.intercept_refresh_request(&event) || self.parent_sink_event(event)
    }

    fn src_event(&self, event: gst::Event) -> bool {
        self.link.handle_upstream_event(&event);
        (self.is_reconfigured).fetch_or(
            event.type_() == gst::EventType::Reconfigure,
            Ordering::Relaxed,
        );
        self.intercept_refresh_request(&event) || self.parent_src_event(event)
    }

    fn handle_frame(&self, mut frame: VideoCodecFrame) -> Result<gst::FlowSuccess, gst::FlowError> {
        let settings = self.settings();
        if self.is_reconfigured.swap(false, Ordering::Relaxed) {
            self.update_receiver_limits();
        }
        let (time, fallback) = self.timestamp_frame(&mut frame)?;
        let Some(time) = self.admit_frame(time) else {
            let is_key_frame_requested =
                frame.flags().contains(VideoCodecFrameFlags::FORCE_KEYFRAME);
            (self.refresh_requested).fetch_or(is_key_frame_requested, Ordering::Relaxed);
            (self.stats.lock().unwrap()).record_frame(
                None,
                &BudgetSource::FixedQuantizer,
                &settings,
            );
            return self.skip_frame(frame, time);
        };
        let budget_source = self.select_budget_source(time, fallback, &settings);
        self.check_settings(&budget_source, &settings);
        let coded = self.encode(&frame, &time, &budget_source, &settings)?;
        let late_delay =
            (self.stats.lock().unwrap()).record_frame(coded.as_ref(), &budget_source, &settings);
        let is_cut = coded.as_ref().is_some_and(|coded| coded.is_cut);
        self.check_lateness(late_delay, is_cut, &settings);
        if let Some(CodedPicture {
            bytes,
            is_intra,
            cost,
            ..
        }) = coded
        {
            if matches!(budget_source, BudgetSource::Link(_)) {
                self.link.on_frame_sent(time.time, cost.bits);
            }
            if is_intra {
                frame.set_flags(VideoCodecFrameFlags::SYNC_POINT);
            }
            frame.set_dts(frame.pts());
            frame.set_output_buffer(gst::Buffer::from_mut_slice(bytes));
            return self.obj().finish_frame(frame);
        }
        self.skip_frame(frame, time)
    }
}

impl Encoder {
    fn skip_frame(
        &self,
        frame: VideoCodecFrame,
        time: FrameTime,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let flow = self.obj().finish_frame(frame);
        if let Some(gap) = time.gap_event(&self.obj().input_segment()) {
            self.obj().src_pad().push_event(gap);
        }
        flow
    }

    pub(super) fn receiver_limits(&self) -> ReceiverLimits {
        (self.codec_state.lock().unwrap().as_ref())
            .map_or(ReceiverLimits::default(), |state| state.receiver_limits)
    }

    pub(super) fn take_block_stats(&self) -> BlockStats {
        (self.codec_state.lock().unwrap().as_mut())
            .map(|state| state.encoder.take_block_stats())
            .unwrap_or_default()
    }

    /// Applies new bitrate and frame rate limits immediately. A new size needs renegotiation
    /// upstream.
    fn update_receiver_limits(&self) {
        let info = (self.codec_state.lock().unwrap().as_ref()).map(|state| state.info.clone());
        if let Some(info) = info
            && let Ok(negotiated) =
                negotiation::negotiate_format(self.standard(), self.obj().src_pad(), &info)
            && let Some(state) = &mut *self.codec_state.lock().unwrap()
        {
            state.receiver_limits = negotiated.receiver_limits;
        }
    }

    /// Returns `None` if the frame would exceed the receiver's frame rate, and otherwise `time`
    /// with the interval to the next admissible frame.
    fn admit_frame(&self, time: FrameTime) -> Option<FrameTime> {
        let min_interval = self.receiver_limits().min_interval();
        (self
            .codec_state
            .lock()
            .unwrap()
            .as_ref()?
            .frame_rate_limiter
            .is_frame_due(time.time))
        .then(|| FrameTime {
            interval: time.interval * FrameRateLimiter::compute_stride(min_interval, time.interval),
            ..time
        })
    }

    fn settings(&self) -> Settings {
        *self.settings.lock().unwrap()
    }

    fn standard(&self) -> Standard {
        detect_standard(self.obj().src_pad())
    }

    fn intercept_refresh_request(&self, event: &gst::Event) -> bool {
        let is_intercepted = self.refreshes_gradually.load(Ordering::Relaxed)
            && gst_video::ForceKeyUnitEvent::is(event);
        self.refresh_requested
            .fetch_or(is_intercepted, Ordering::Relaxed);
        is_intercepted
    }

    /// Returns the output caps, and their frame rate.
    fn configure_codec(
        &self,
        info: &gst_video::VideoInfo,
    ) -> Result<(gst::Caps, gst::Fraction), gst::ErrorMessage> {
        let (element, settings) = (self.obj(), self.settings());
        let quantizers = settings
            .quantizers()
            .map_err(|error| gst::error_msg!(gst::LibraryError::Settings, ("{error}")))?;
        let NegotiatedFormat {
            format,
            caps,
            fps,
            receiver_limits,
        } = negotiation::negotiate_format(self.standard(), element.src_pad(), info)
            .map_err(|error| gst::error_msg!(gst::CoreError::Negotiation, ("{error}")))?;
        if negotiation::is_anamorphic(info)
            && format.pixel_aspect == Format::STANDARD_ASPECT
            && !receivers::find_payloaders(element.src_pad(), self.standard()).is_empty()
        {
            let message = format_args!(
                "{} of this size has pixels of 12:11, so the pixel-aspect-ratio of {} does not reach the receiver. Set pixel-aspect-ratio=12/11 in the caps after videoscale, which then adds borders.",
                self.standard().name(),
                info.par()
            );
            self.post_warning("pixel aspect", message);
        }
        let strict_packets = receivers::needs_whole_gobs(element.src_pad());

        let mut guard = self.codec_state.lock().unwrap();
        let encoder = match guard.take().map(|state| state.encoder) {
            Some(encoder) if *encoder.encoder().format() == format => encoder,
            Some(encoder) => encoder.create_successor(format),
            None => ControlledEncoder::new(format),
        };
        let threads =
            workers::start_pool(settings.threads, encoder.encoder().bands()).map_err(|error| {
                gst::error_msg!(
                    gst::ResourceError::Failed,
                    ("Could not start threads: {error}. Set threads=1.")
                )
            })?;
        let codec_settings = encoder::Settings {
            strict_packets,
            threads,
            ..encoder::Settings::default()
        };
        *guard = Some(CodecState {
            info: info.clone(),
            encoder,
            codec_settings,
            receiver_limits,
            frame_rate_limiter: FrameRateLimiter::default(),
            quantizers,
        });
        Ok((caps, fps))
    }

    /// Ensures that `frame` has a valid timestamp. Returns its time and the fallback bitrate.
    fn timestamp_frame(
        &self,
        frame: &mut VideoCodecFrame,
    ) -> Result<(FrameTime, BitRate), gst::FlowError> {
        let (fps, pixels) = (self.codec_state.lock().unwrap().as_ref())
            .map(|CodecState { info, .. }| (info.fps(), info.width() * info.height()))
            .ok_or(gst::FlowError::NotNegotiated)?;
        let (element, segment) = (self.obj(), self.obj().input_segment());
        let time = self
            .link
            .timestamp_frame(&segment, frame.pts(), frame.duration(), fps);
        if time.needs_warning {
            (self.warnings).post(
                &*element,
                "timestamps",
                gst::StreamError::Format,
                FrameTimes::WARNING,
            );
        }
        frame.set_pts(time.pts(&segment, frame.pts()));
        Ok((time, BitRate::fallback(pixels.into(), time.interval)))
    }

    /// Queries the link, unless the parent bin or a fixed quantizer determines the frame's size.
    fn select_budget_source(
        &self,
        time: FrameTime,
        fallback: BitRate,
        settings: &Settings,
    ) -> BudgetSource {
        if let Some(params) = self.pending_params.lock().unwrap().take() {
            return BudgetSource::ParentBin(params);
        }
        if settings.method() == RateControlMethod::Fixed {
            return BudgetSource::FixedQuantizer;
        }
        let limits = FrameLimits {
            receiver_max_rate: self.receiver_limits().max_rate,
            ..FrameLimits::new(
                settings.bitrate,
                settings.max_delay,
                FallbackRate::Heuristic(fallback),
            )
        };
        let reports = self.link.query_link(self.obj().src_pad(), time);
        let mut frame = self.link.build_context(&reports, time, &limits);
        if limits.is_fallback_rate(&frame) {
            frame.max_delay = frame.max_delay.max(time.interval * FALLBACK_DELAY_FRAMES);
        }
        BudgetSource::Link(frame)
    }

    fn post_warning(&self, topic: &'static str, message: impl Display) {
        (self.warnings).post(&*self.obj(), topic, gst::LibraryError::Settings, message);
    }

    /// Applies new quantizer limits, and warns about settings that cannot be met.
    fn check_settings(&self, budget_source: &BudgetSource, settings: &Settings) {
        match settings.quantizers() {
            Ok(quantizers) => {
                if let Some(state) = &mut *self.codec_state.lock().unwrap() {
                    state.quantizers = quantizers;
                }
                self.warnings.reset_topic("limits");
            }
            Err(error) => self.post_warning(
                "limits",
                format_args!("{error} The previous limits remain in effect."),
            ),
        }
        let BudgetSource::Link(frame) = budget_source else {
            return;
        };
        let max_delay = settings.max_delay().max(frame.max_delay);
        let message = self.codec_state.lock().unwrap().as_ref().and_then(|state| {
            let min_delay = state.compute_min_delay(&frame.link, max_delay)?;
            Some(format!(
                "At {} bit/s even the smallest {}x{} picture takes {} ms, and max-delay is {}, so pictures will be late. Raise the rate or max-delay, or scale the picture down.",
                frame.link.rate.0,
                state.info.width(),
                state.info.height(),
                min_delay.as_millis() + 1,
                settings.max_delay
            ))
        });
        if let Some(message) = message {
            self.post_warning("rate", message);
        }
    }

    fn check_lateness(&self, late_delay: Option<Duration>, is_cut: bool, settings: &Settings) {
        if let Some(delay) = late_delay.filter(|_| is_cut) {
            let message = format!(
                "The picture after a cut takes {} ms at its smallest, and cut-delay is {}. Raise the rate or cut-delay, or scale the picture down. The stats property counts late pictures.",
                delay.as_millis() + 1,
                settings.cut_delay
            );
            self.post_warning("cut", message);
        } else if let Some(delay) =
            late_delay.filter(|_| settings.method() != RateControlMethod::Tmn8)
        {
            let message = format!(
                "A picture takes {} ms at its smallest, and max-delay is {}; the intra picture after a change of size often does. Raise the rate or max-delay. The stats property counts late pictures.",
                delay.as_millis() + 1,
                settings.max_delay
            );
            self.post_warning("rate", message);
        }
        if settings.keyframe_interval > 0 && self.refreshes_gradually.load(Ordering::Relaxed) {
            self.post_warning("key frames", "A key frame would be late at this rate, so keyframe-interval refreshes the picture gradually instead. For key frames, raise the rate or max-delay.");
        }
    }

    fn encode(
        &self,
        frame: &VideoCodecFrame,
        time: &FrameTime,
        budget_source: &BudgetSource,
        settings: &Settings,
    ) -> Result<Option<CodedPicture>, gst::FlowError> {
        let mut guard = self.codec_state.lock().unwrap();
        let state = guard.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        let buffer = frame.input_buffer_owned().map(|mut buffer| {
            blend_fields(&mut buffer, &state.info);
            convert_colorimetry(&mut buffer, &state.info, &bt601());
            buffer
        });
        let mapped = (buffer.as_ref()).and_then(|buffer| {
            VideoFrameRef::from_buffer_ref_readable(buffer.as_ref(), &state.info).ok()
        });
        let Some(source) = mapped
            .as_ref()
            .and_then(|mapped| Some((picture_from_frame(mapped, &state.info)?, mapped.buffer())))
        else {
            drop(guard);
            gst::element_imp_error!(self, gst::StreamError::Format, ("{UNREADABLE}"));
            return Err(gst::FlowError::Error);
        };
        if self.refresh_requested.swap(false, Ordering::Relaxed)
            || frame.flags().contains(VideoCodecFrameFlags::FORCE_KEYFRAME)
        {
            state.encoder.request_refresh();
        }
        let coded = state.encode(source, time, budget_source, settings);
        self.refreshes_gradually
            .store(!state.encoder.can_fit_key_frame(), Ordering::Relaxed);
        self.stats.lock().unwrap().tiles = state.encoder.tiles().collect();
        let category = category(state.encoder.encoder().format().standard);
        drop(guard);
        gst::log!(
            category,
            imp = self,
            "Frame at {:?}: {:?}",
            time.time,
            coded.as_ref().map(|coded| coded.cost)
        );
        Ok(coded)
    }
}
