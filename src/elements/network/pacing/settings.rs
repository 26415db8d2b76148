//! The pacer properties, declared once for every element that has them.

use std::ops::RangeInclusive;
use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use ratecontrol_core::units::BitRate;
use ratecontrol_proto::congestion::RateLimits;
use ratecontrol_proto::pacer::Config;

/// Pacing rate in bit/s while `reserve` is at least `bitrate`. It is non-zero so that every
/// departure time stays finite.
const MIN_PACING_BITRATE: u32 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRatePacerOverflow")]
pub(crate) enum Overflow {
    #[default]
    #[enum_value(name = "Block upstream", nick = "block")]
    Block,
    #[enum_value(name = "Drop whole frames and request one key frame", nick = "drop")]
    Drop,
}

/// The values of the pacer properties: rates in bit/s, times in milliseconds, sizes in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PacerSettings {
    pub bitrate: u32,
    pub start_bitrate: u32,
    pub min_bitrate: u32,
    pub reserve: u32,
    pub packet_overhead: u32,
    pub burst_time: u32,
    pub max_queue_time: u32,
    pub overflow: Overflow,
    pub virtual_time: bool,
    pub stats_interval: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("reserve={reserve} is not less than bitrate={bitrate}. Lower reserve or raise bitrate.")]
pub(crate) struct ReserveError {
    reserve: u32,
    bitrate: u32,
}

impl ReserveError {
    /// Posts an error on `element` and fails, unless the stream `has_started`. In that case the
    /// bitrate may rise again, so the stream is only throttled and `post_warning` is called.
    pub fn post(
        self,
        element: &gst::Element,
        has_started: bool,
        post_warning: impl FnOnce(gst::LibraryError, Self),
    ) -> Result<(), gst::FlowError> {
        if has_started {
            post_warning(gst::LibraryError::Settings, self);
            return Ok(());
        }
        gst::element_error!(element, gst::LibraryError::Settings, ("{self}"));
        Err(gst::FlowError::Error)
    }
}

impl PacerSettings {
    /// The defaults of `ratepacer`.
    pub const DEFAULT: Self = Self {
        bitrate: 0,
        start_bitrate: 0,
        min_bitrate: 16_000,
        reserve: 0,
        packet_overhead: 28,
        burst_time: 5,
        max_queue_time: 2000,
        overflow: Overflow::Block,
        virtual_time: false,
        stats_interval: 0,
    };

    /// The defaults of the link sinks, which always run congestion control.
    pub const SINK_DEFAULT: Self = Self {
        start_bitrate: 500_000,
        ..Self::DEFAULT
    };

    pub const PROPERTY_NAMES: [&str; 10] = [
        "bitrate",
        "start-bitrate",
        "min-bitrate",
        "reserve",
        "packet-overhead",
        "burst-time",
        "max-queue-time",
        "overflow",
        "virtual-time",
        "stats-interval",
    ];

    /// Declares the property `name`, one of [`Self::PROPERTY_NAMES`], with its value in `self` as
    /// the default.
    pub fn create_param_spec(&self, name: &str) -> glib::ParamSpec {
        let create_uint = |nick, blurb, range: RangeInclusive<u32>, default| {
            glib::ParamSpecUInt::builder(name)
                .nick(nick)
                .blurb(blurb)
                .minimum(*range.start())
                .maximum(*range.end())
                .default_value(default)
                .mutable_playing()
                .build()
        };
        match name {
            "bitrate" => create_uint(
                "Bit rate",
                "Maximum rate on the wire in bit/s, including reserve (0 = only smooth bursts)",
                0..=u32::MAX,
                self.bitrate,
            ),
            "start-bitrate" => create_uint(
                "Start bit rate",
                "Rate before the first receiver feedback, in bit/s (0 = use bitrate)",
                0..=u32::MAX,
                self.start_bitrate,
            ),
            "min-bitrate" => create_uint(
                "Minimum bit rate",
                "Minimum rate under congestion or after a feedback timeout, in bit/s",
                0..=u32::MAX,
                self.min_bitrate,
            ),
            "reserve" => create_uint(
                "Reserve",
                "Part of bitrate reserved for audio that bypasses the pacer, in bit/s",
                0..=u32::MAX,
                self.reserve,
            ),
            "packet-overhead" => create_uint(
                "Packet overhead",
                "Header size that the network adds to each buffer, in bytes (28 = IPv4 and UDP)",
                0..=65_535,
                self.packet_overhead,
            ),
            "burst-time" => create_uint(
                "Burst time",
                "Window over which the rate is averaged, in milliseconds",
                1..=10_000,
                self.burst_time,
            ),
            "max-queue-time" => create_uint(
                "Maximum queue time",
                "Queue time above which the queue overflows, in milliseconds",
                1..=u32::MAX,
                self.max_queue_time,
            ),
            "overflow" => glib::ParamSpecEnum::builder_with_default(name, self.overflow)
                .nick("Overflow")
                .blurb("Action when the queue exceeds max-queue-time")
                .mutable_playing()
                .build(),
            "virtual-time" => glib::ParamSpecBoolean::builder(name)
                .nick("Virtual time")
                .blurb("Advance time by timestamps only, and never wait for the clock")
                .default_value(self.virtual_time)
                .mutable_ready()
                .build(),
            "stats-interval" => create_uint(
                "Statistics interval",
                "Time between element messages with stats, in milliseconds (0 = none)",
                0..=u32::MAX,
                self.stats_interval,
            ),
            _ => unreachable!("{name} is not a pacer property"),
        }
    }

    pub fn property(mut self, name: &str) -> glib::Value {
        match name {
            "overflow" => self.overflow.to_value(),
            "virtual-time" => self.virtual_time.to_value(),
            _ => self.uint_field_mut(name).to_value(),
        }
    }

    pub fn set_property(&mut self, name: &str, value: &glib::Value) {
        const TYPE_CHECKED: &str = "GObject has checked the type of the value";
        match name {
            "overflow" => self.overflow = value.get().expect(TYPE_CHECKED),
            "virtual-time" => self.virtual_time = value.get().expect(TYPE_CHECKED),
            _ => *self.uint_field_mut(name) = value.get().expect(TYPE_CHECKED),
        }
    }

    fn uint_field_mut(&mut self, name: &str) -> &mut u32 {
        match name {
            "bitrate" => &mut self.bitrate,
            "start-bitrate" => &mut self.start_bitrate,
            "min-bitrate" => &mut self.min_bitrate,
            "reserve" => &mut self.reserve,
            "packet-overhead" => &mut self.packet_overhead,
            "burst-time" => &mut self.burst_time,
            "max-queue-time" => &mut self.max_queue_time,
            "stats-interval" => &mut self.stats_interval,
            _ => unreachable!("{name} is not an integer pacer property"),
        }
    }

    pub fn check_reserve(&self) -> Result<(), ReserveError> {
        let (reserve, bitrate) = (self.reserve, self.bitrate);
        match bitrate > 0 && reserve >= bitrate {
            true => Err(ReserveError { reserve, bitrate }),
            false => Ok(()),
        }
    }

    /// The rate before any feedback; `None` if neither `start_bitrate` nor `bitrate` is set.
    pub fn initial_rate(&self) -> Option<BitRate> {
        let limits = self.rate_limits();
        limits.start_rate.into_iter().chain(limits.max_rate).min()
    }

    pub fn pacer_config(&self) -> Config {
        let rate = match self.check_reserve() {
            Err(_) => Some(MIN_PACING_BITRATE.min(self.bitrate)),
            Ok(()) => (self.bitrate > 0).then(|| self.bitrate - self.reserve),
        };
        Config {
            rate: rate.map(|rate| BitRate(rate.into())),
            burst_time: Duration::from_millis(self.burst_time.into()),
            max_queue_time: Duration::from_millis(self.max_queue_time.into()),
            drops_on_overflow: self.overflow == Overflow::Drop,
        }
    }

    pub fn rate_limits(&self) -> RateLimits {
        let start_rate = self.start_bitrate.saturating_sub(self.reserve);
        RateLimits {
            min_rate: BitRate(self.min_bitrate.into()),
            max_rate: self.pacer_config().rate,
            start_rate: (self.start_bitrate > 0).then_some(BitRate(start_rate.into())),
        }
    }
}
