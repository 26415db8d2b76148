//! Property values, and the link configurations derived from them.

use std::time::Duration;

use gst::glib;

use ratecontrol_core::units::BitRate;
use ratecontrol_netsim::channel::{BottleneckConfig, ImpairmentConfig, RadioConfig};

/// Rate in bit/s with `model=fading` and `bitrate=0`: a 1990s voice channel.
const DEFAULT_RADIO_BITRATE: u32 = 32_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstLinkSimModel")]
pub enum Model {
    #[default]
    #[enum_value(
        name = "A queue in front of a rate limit, followed by delay and loss",
        nick = "rate"
    )]
    Rate,
    #[enum_value(name = "A fading radio channel with hybrid ARQ", nick = "fading")]
    Fading,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Settings {
    pub model: Model,
    pub bitrate: u32,
    pub trace: Option<String>,
    pub trace_column: Option<String>,
    pub delay: f64,
    pub max_queue_time: u32,
    pub max_queue_buffers: u32,
    pub packet_overhead: u32,
    pub loss: f64,
    pub burst_length: f64,
    pub jitter: f64,
    pub reorder: f64,
    pub duplicate: f64,
    pub cross_traffic: u32,
    pub cross_burst_time: u32,
    pub snr: f64,
    pub speed: f64,
    pub max_retransmissions: u32,
    pub seed: u32,
    pub report: bool,
    pub feedback_interval: u32,
    pub virtual_time: bool,
}

pub(super) const DEFAULT: Settings = Settings {
    model: Model::Rate,
    bitrate: 0,
    trace: None,
    trace_column: None,
    delay: 0.0,
    max_queue_time: 200,
    max_queue_buffers: 0,
    packet_overhead: 0,
    loss: 0.0,
    burst_length: 1.0,
    jitter: 0.0,
    reorder: 0.0,
    duplicate: 0.0,
    cross_traffic: 0,
    cross_burst_time: 0,
    snr: 20.0,
    speed: 2.0,
    max_retransmissions: 64,
    seed: 0,
    report: true,
    feedback_interval: 0,
    virtual_time: false,
};

fn duration_from_millis(milliseconds: f64) -> Duration {
    Duration::try_from_secs_f64(milliseconds / 1000.0).unwrap_or_default()
}

impl Settings {
    fn delay(&self) -> Duration {
        duration_from_millis(self.delay)
    }

    fn max_queue_time(&self) -> Option<Duration> {
        (self.max_queue_time > 0).then(|| Duration::from_millis(self.max_queue_time.into()))
    }

    /// Whether the rate and the queue occupancy are reported upstream.
    pub fn is_reporting(&self) -> bool {
        self.report && self.feedback_interval == 0
    }

    /// Returns `[interval, return delay]` of transport-wide feedback, if it is enabled.
    pub fn feedback_timing(&self) -> Option<[Duration; 2]> {
        let interval = Duration::from_millis(self.feedback_interval.into());
        (!interval.is_zero()).then(|| [interval, self.delay()])
    }

    pub fn radio_config(&self) -> RadioConfig {
        RadioConfig {
            rate: BitRate(
                if self.bitrate > 0 {
                    self.bitrate
                } else {
                    DEFAULT_RADIO_BITRATE
                }
                .into(),
            ),
            delay: self.delay(),
            lifetime: self.max_queue_time(),
            max_retransmissions: self.max_retransmissions,
            snr_db: self.snr,
            km_per_hour: self.speed,
        }
    }

    pub fn bottleneck_config(&self) -> BottleneckConfig {
        BottleneckConfig {
            rate: (self.bitrate > 0).then(|| BitRate(self.bitrate.into())),
            delay: self.delay(),
            max_queue_time: self.max_queue_time(),
            max_packets: (self.max_queue_buffers > 0).then_some(self.max_queue_buffers as usize),
            loss: self.loss,
            burst_length: self.burst_length,
            cross_rate: BitRate(self.cross_traffic.into()),
            cross_burst_time: Duration::from_millis(self.cross_burst_time.into()),
        }
    }

    pub fn impairment_config(&self) -> ImpairmentConfig {
        ImpairmentConfig {
            jitter: duration_from_millis(self.jitter),
            reorder: self.reorder,
            duplicate: self.duplicate,
        }
    }

    /// Latency that the link adds to the pipeline.
    pub fn latency(&self) -> Duration {
        let queue_time = self.max_queue_time().unwrap_or_default();
        let link_latency = match self.model {
            Model::Fading => queue_time.max(self.delay()),
            Model::Rate if self.bitrate == 0 && self.trace.is_none() => self.delay(),
            Model::Rate => queue_time + self.delay(),
        };
        link_latency + self.impairment_config().max_delay()
    }

    /// Returns an error message if the settings would make every buffer expire.
    pub fn find_conflict(&self) -> Option<String> {
        let expires_in_transit = self
            .max_queue_time()
            .is_some_and(|max_age| max_age <= self.delay());
        (self.model == Model::Fading && expires_in_transit).then(|| {
            format!(
                "With model=fading, max-queue-time={} is the age by which data must arrive, and \
                 delay={} leaves no time for that. Raise max-queue-time.",
                self.max_queue_time, self.delay
            )
        })
    }

    /// Returns a warning if a property is set but has no effect.
    pub fn find_ignored_properties(&self) -> Option<String> {
        let (is_fading, has_trace) = (self.model == Model::Fading, self.trace.is_some());
        let ignored_flags = [
            ("trace", is_fading && has_trace),
            ("max-queue-buffers", is_fading && self.max_queue_buffers > 0),
            ("packet-overhead", is_fading && self.packet_overhead > 0),
            ("loss", is_fading && self.loss > 0.0),
            (
                "burst-length",
                is_fading && self.burst_length != DEFAULT.burst_length,
            ),
            ("cross-traffic", is_fading && self.cross_traffic > 0),
            ("cross-burst-time", is_fading && self.cross_burst_time > 0),
            ("snr", !is_fading && self.snr != DEFAULT.snr),
            ("speed", !is_fading && self.speed != DEFAULT.speed),
            (
                "max-retransmissions",
                !is_fading && self.max_retransmissions != DEFAULT.max_retransmissions,
            ),
        ];
        let names: Vec<_> = ignored_flags
            .iter()
            .filter(|(_, is_ignored)| *is_ignored)
            .map(|(name, _)| *name)
            .collect();
        if !names.is_empty() {
            let required_model = if is_fading { "rate" } else { "fading" };
            return Some(format!(
                "Set model={required_model} to use {}.",
                names.join(", ")
            ));
        }
        if !has_trace && self.trace_column.is_some() {
            return Some("Set trace to use trace-column.".into());
        }
        (has_trace && self.bitrate > 0)
            .then(|| "The trace gives the rate, so bitrate is ignored.".into())
    }
}
