//! The policy of `asrcencbin`: allocates bits by the effective data rate. A native encoder also
//! assigns them to macroblocks.

use std::time::Duration;

use super::modem::{self, ModemTracker};
use super::settings::{Config, Settings};
use crate::elements::base::frame_times::FrameTime;
use crate::elements::base::link_follower::{FallbackRate, FrameLimits};
use crate::elements::encoder_bin::{
    Action, ControlInterface, ControlMethod, Driver, EncoderElement, FrameCounters, FrameDecision,
    InputFrame, Policy, is_immediate_key_frame_request, to_settings_error,
};
use crate::signal::acknowledgements::{Acknowledgements, ModemReport};
use crate::signal::link::rate_value;
use ratecontrol_core::buffer_model::LinkEvent;
use ratecontrol_core::control::external::{
    BlockParams, FrameBudget, FrameKind, FrameParams, FrameResult,
};
use ratecontrol_core::control::frame::asrc::{
    AllocationConfig, Allocator, Assignment, AssignmentConfig, Channel,
};
use ratecontrol_core::units::{BitRate, Bits};

/// Consecutive skips with an empty buffer after which no frame is expected to fit. Empirical.
const MAX_CONSECUTIVE_SKIPS: u32 = 30;
/// A compliant encoder may overshoot for 1 to 2 s after its first picture or a scene cut.
const OVERRUN_GRACE_PERIOD: Duration = Duration::from_secs(4);
/// A frame above this multiple of its target is limited by the maximum quantizer. Empirical.
const OVERRUN_RATIO: f64 = 4.0;

pub(crate) struct AsrcPolicy {
    /// The last valid settings.
    config: Config,
    modem_tracker: ModemTracker,
    modem_report: Option<ModemReport>,
    allocator: Allocator,
    /// Set by a key frame request, which a native encoder serves with forced updates.
    is_refresh_requested: bool,
    consecutive_skips: u32,
    /// The time of the first of the consecutive frames that far exceed their target.
    overrun_since: Option<Duration>,
    stats: Stats,
}

impl AsrcPolicy {
    pub fn start(
        child: &gst::Element,
        settings: &Settings,
    ) -> Result<(Self, Driver), gst::ErrorMessage> {
        let config = settings.config().map_err(to_settings_error)?;
        let policy = Self {
            config,
            modem_tracker: ModemTracker::default(),
            modem_report: None,
            allocator: Allocator::default(),
            is_refresh_requested: false,
            consecutive_skips: 0,
            overrun_since: None,
            stats: Stats::default(),
        };
        Ok((
            policy,
            Driver::new(EncoderElement::new(child, None)?, ControlMethod::Deadline),
        ))
    }

    fn check_consecutive_skips(&mut self, channel: &Channel, driver: &mut Driver) {
        let may_send = channel.effective_rate.0 > 0;
        self.consecutive_skips = self.consecutive_skips.saturating_add(may_send.into());
        if self.consecutive_skips > MAX_CONSECUTIVE_SKIPS {
            let (rate, time) = (
                channel.rate.0,
                self.config.allocation.buffer_time.as_millis(),
            );
            let message = format!(
                "At {rate} bit/s no picture fits into the {time} ms that max-delay leaves, so all are skipped. Raise the rate or max-delay, or scale the picture down."
            );
            driver.queue_warning("skips", message);
        }
    }

    fn check_overrun(&mut self, result: &FrameResult, driver: &mut Driver) {
        let is_overrun = match driver.encoder.control() {
            ControlInterface::Quantizer(_) => {
                result.bits.as_f64() > OVERRUN_RATIO * self.stats.target.as_f64()
            }
            _ => driver.frame_encoder.status().is_overshooting,
        };
        let time = result.time;
        self.overrun_since = is_overrun.then(|| self.overrun_since.unwrap_or(time));
        if (self.overrun_since).is_some_and(|since| time >= since + OVERRUN_GRACE_PERIOD) {
            let message = format!(
                "{} does not follow the rate that it is given, so frames are skipped instead. Scale the picture down, or use x263enc or h261enc.",
                driver.encoder.name()
            );
            driver.queue_warning("rate", message);
        }
    }
}

impl Policy for AsrcPolicy {
    type Settings = Settings;
    type Stats = Stats;

    const QUERIES_MODEM: bool = true;
    /// The initial rate comes from the allocation, which needs a frame.
    const OPENS_AT_LINK_RATE: bool = false;

    fn compute_limits(
        &mut self,
        frame: FrameTime,
        settings: &Settings,
        driver: &mut Driver,
    ) -> Option<FrameLimits> {
        driver.apply_settings(settings.config(), &mut self.config, "settings");
        if !driver.encoder.is_native() && driver.counters.input == 1 {
            driver.queue_warning("encoder", describe_limitation(&driver.encoder));
        }
        // The allocator applies `bitrate` itself.
        let allocation = &self.config.allocation;
        Some(FrameLimits {
            max_rate: None,
            fallback: (allocation.bitrate).map_or(
                FallbackRate::Heuristic(driver.fallback_rate(frame)),
                FallbackRate::Explicit,
            ),
            receiver_max_rate: None,
            rate_ratio: 1.0,
            max_delay: allocation.buffer_time,
            quantizers: self.config.quantizers,
        })
    }

    fn plan_frame(
        &mut self,
        frame: InputFrame,
        _settings: &Settings,
        driver: &mut Driver,
    ) -> FrameDecision {
        let (context, modem) = (
            frame.context,
            frame.modem.as_ref().or(self.modem_report.as_ref()),
        );
        let channel = modem::estimate_channel(context.link, modem, &self.config);
        (self.stats.effective_rate, self.stats.occupancy) =
            (channel.effective_rate, channel.occupancy);
        let config = AllocationConfig {
            buffer_time: context.max_delay,
            ..self.config.allocation
        };
        let allocation = self
            .allocator
            .allocate_frame(&config, &channel, context.interval);
        let buffer_is_empty = channel.occupancy == Bits::ZERO;
        // A native encoder may skip a submitted frame; an external one only delays it.
        if buffer_is_empty && (driver.encoder.is_native() || allocation.is_none()) {
            self.check_consecutive_skips(&channel, driver);
        }
        let Some(allocation) = allocation else {
            return FrameDecision::Skip;
        };
        self.stats.target = allocation.target;
        let params = FrameParams {
            context,
            budget: FrameBudget::Allocated(allocation),
            kind: match std::mem::take(&mut self.is_refresh_requested) {
                true => FrameKind::IntraRefresh,
                false => FrameKind::Auto,
            },
            blocks: BlockParams::Asrc(AssignmentConfig {
                buffer_is_empty,
                ..self.config.assignment
            }),
        };
        driver.encode_frame(&frame, params)
    }

    fn on_coded_buffer(
        &mut self,
        _buffer: &gst::Buffer,
        result: &FrameResult,
        driver: &mut Driver,
    ) {
        self.allocator.on_frame_coded(result.bits);
        self.consecutive_skips = 0;
        self.stats.assignment = result.blocks.assignment;
        self.check_overrun(result, driver);
    }

    fn intercept_event(&mut self, event: &gst::Event, driver: &mut Driver) -> bool {
        match Acknowledgements::from_event(event) {
            Some(Ok(counters)) => {
                let report = self.modem_report.insert(
                    self.modem_tracker
                        .handle_acknowledgements(counters, &self.config),
                );
                // Between occupancy reports, the send buffer model drains at this rate.
                let (at, rate) = (counters.at, report.reported_rate);
                driver.queue_action(Action::HandleLinkEvent(LinkEvent::DataRate { at, rate }));
            }
            Some(Err(error)) => driver.queue_warning("acknowledgements", error),
            None if driver.encoder.is_native() && is_immediate_key_frame_request(event) => {
                self.is_refresh_requested = true
            }
            None => return false,
        }
        true
    }

    fn on_resize(&mut self) {
        self.allocator = Allocator::default();
        self.is_refresh_requested = false;
    }

    fn on_flush(&mut self) {
        self.overrun_since = None;
        self.on_resize();
    }

    fn stats(&self, driver: &Driver) -> Stats {
        Stats {
            counters: FrameCounters {
                skipped: driver.count_skipped_frames(),
                ..driver.counters
            },
            ..self.stats
        }
    }
}

/// Describes the features that are unavailable with a non-native encoder.
fn describe_limitation(encoder: &EncoderElement) -> String {
    let name = encoder.name();
    let parameter = match (encoder.control(), encoder.rate_property()) {
        (ControlInterface::Quantizer(_), _) => "one quantiser for a frame",
        (_, Some(_)) => "a rate",
        (_, None) => {
            return format!(
                "The rate of {name} cannot be set, so asrcencbin can only skip frames. Use x263enc or h261enc."
            );
        }
    };
    format!(
        "{name} takes only {parameter}, so asrcencbin allocates bits and cannot assign them. For forced updates and exact frame sizes use x263enc or h261enc."
    )
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Stats {
    counters: FrameCounters,
    effective_rate: BitRate,
    occupancy: Bits,
    target: Bits,
    assignment: Option<Assignment>,
}

impl From<Stats> for gst::Structure {
    fn from(stats: Stats) -> Self {
        let assignment = stats.assignment;
        Self::builder("application/x-asrcencbin-stats")
            .field("frames", stats.counters.input)
            .field("frames-coded", stats.counters.coded)
            .field("frames-skipped", stats.counters.skipped)
            .field("frames-repeated", stats.counters.repeated)
            .field("bytes", stats.counters.bytes)
            .field("bitrate", rate_value(stats.effective_rate))
            .field("queued-bits", stats.occupancy.0)
            .field("target-bits", stats.target.0)
            .field_if_some("quantizer", assignment.map(|frame| frame.quantizer))
            .field_if_some(
                "refreshed",
                assignment.map(|frame| frame.refreshed_count as u32),
            )
            .field_if_some("trials", assignment.map(|frame| frame.trial_count))
            .build()
    }
}
