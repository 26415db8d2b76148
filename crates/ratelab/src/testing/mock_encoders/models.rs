//! The properties of each hardware encoder element, and their effect according to its source code.
//!
//! Driver-internal values are invented and vary between the models: the VBV buffer size where no
//! property sets it, and the number of frames until a new bitrate takes effect.

use super::element::Choice::*;
use super::element::PropertyKind::{Choice, Controls, Flag, Signed, Text, Unsigned};
use super::element::{PropertyKind, Settings, mock_encoder};

pub struct Model {
    pub factory: &'static str,
    pub properties: &'static [(&'static str, PropertyKind)],
    /// The bitrate property (or `property.field`), and its unit in bit/s.
    pub rate: (&'static str, u32),
    /// The bitrate is rounded to the nearest multiple of this value, in bit/s.
    pub rate_step: u32,
    pub rate_change: RateChange,
    /// A change of this property always restarts the encoder.
    pub restart_property: Option<&'static str>,
    /// If false, key frames are requested through an action signal or a V4L2 control.
    pub handles_key_unit_event: bool,
    pub reads_settings_on_open: bool,
    /// Derives the x264 configuration from the property values and the bitrate in bit/s.
    pub configure: fn(&Settings, f64) -> EncoderConfig,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RateChange {
    AfterFrames(usize),
    WithKeyFrame,
    Ignored,
}

pub struct EncoderConfig {
    /// If false, the quantiser is constant.
    pub is_rate_controlled: bool,
    pub buffer_seconds: f64,
    /// In frames. A negative value disables periodic key frames.
    pub key_frame_interval: f64,
    pub lookahead_frames: i32,
}

const DEFAULT_CONFIG: EncoderConfig = EncoderConfig {
    is_rate_controlled: true,
    buffer_seconds: 1.0,
    key_frame_interval: 30.0,
    lookahead_frames: 0,
};

const DEFAULT_MODEL: Model = Model {
    factory: "",
    properties: &[("bitrate", Unsigned(2000))],
    rate: ("bitrate", 1000),
    rate_step: 1,
    rate_change: RateChange::WithKeyFrame,
    restart_property: None,
    handles_key_unit_event: true,
    reads_settings_on_open: false,
    configure: |_, _| DEFAULT_CONFIG,
};

fn select_lookahead(is_low_delay: bool) -> i32 {
    if is_low_delay { 0 } else { 3 }
}

mock_encoder!(
    raspberry_pi,
    Model {
        factory: "v4l2h264enc",
        properties: &[("extra-controls", Controls)],
        rate: ("extra-controls.video_bitrate", 1),
        rate_step: 25_000,
        rate_change: RateChange::AfterFrames(2),
        handles_key_unit_event: false,
        configure: |settings, _| EncoderConfig {
            key_frame_interval: settings.get_number_or("extra-controls.h264_i_frame_period", 60.0),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    jetson,
    Model {
        factory: "nvv4l2h264enc",
        properties: &[
            ("bitrate", Unsigned(4_000_000)),
            ("control-rate", Choice(ConstantBitrate)),
            ("iframeinterval", Unsigned(30)),
            ("idrinterval", Unsigned(256)),
            ("insert-sps-pps", Flag(false)),
            ("maxperf-enable", Flag(false)),
            ("vbv-size", Unsigned(4_000_000)),
        ],
        rate: ("bitrate", 1),
        rate_change: RateChange::AfterFrames(1),
        handles_key_unit_event: false,
        reads_settings_on_open: true,
        configure: |settings, rate| EncoderConfig {
            buffer_seconds: settings.get_number("vbv-size") / rate,
            key_frame_interval: (settings.get_number("iframeinterval"))
                .min(settings.get_number("idrinterval")),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    rockchip,
    Model {
        factory: "mpph264enc",
        properties: &[
            ("bps", Unsigned(0)),
            ("bps-max", Unsigned(0)),
            ("rc-mode", Choice(Cbr)),
            ("gop", Signed(-1)),
        ],
        rate: ("bps", 1),
        rate_change: RateChange::AfterFrames(0),
        configure: |settings, _| EncoderConfig {
            key_frame_interval: settings.get_number_or("gop", 30.0),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    va,
    Model {
        factory: "vah264enc",
        properties: &[
            ("bitrate", Unsigned(0)),
            ("rate-control", Choice(Cbr)),
            ("cpb-size", Unsigned(0)),
            ("key-int-max", Unsigned(0)),
        ],
        configure: |settings, rate| EncoderConfig {
            buffer_seconds: Some(1000.0 * settings.get_number("cpb-size") / rate)
                .filter(|&seconds| seconds >= 0.5)
                .unwrap_or(2.0),
            key_frame_interval: settings.get_number_or("key-int-max", 30.0).min(1024.0),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    vaapi,
    Model {
        factory: "vaapih264enc",
        properties: &[
            ("bitrate", Unsigned(0)),
            ("rate-control", Choice(Cqp)),
            ("cpb-length", Unsigned(1500)),
            ("keyframe-period", Unsigned(30)),
        ],
        configure: |settings, _| EncoderConfig {
            is_rate_controlled: !settings.has_choice("rate-control", Cqp),
            buffer_seconds: settings.get_number("cpb-length") / 1000.0,
            key_frame_interval: settings.get_number_or("keyframe-period", 30.0),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

fn configure_nvenc(settings: &Settings, rate: f64, is_low_delay: bool) -> EncoderConfig {
    EncoderConfig {
        buffer_seconds: 1024.0 * settings.get_number_or("vbv-buffer-size", rate / 1024.0) / rate,
        key_frame_interval: settings.get_number("gop-size"),
        lookahead_frames: select_lookahead(is_low_delay),
        ..DEFAULT_CONFIG
    }
}

mock_encoder!(
    legacy_nvenc,
    Model {
        factory: "nvh264enc",
        properties: &[
            ("bitrate", Unsigned(0)),
            ("rc-mode", Choice(Default)),
            ("vbv-buffer-size", Unsigned(0)),
            ("gop-size", Signed(75)),
            ("zerolatency", Flag(false)),
        ],
        rate: ("bitrate", 1024),
        configure: |settings, rate| configure_nvenc(
            settings,
            rate,
            settings.get_flag("zerolatency")
        ),
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    cuda_nvenc,
    Model {
        factory: "nvcudah264enc",
        properties: &[
            ("bitrate", Unsigned(0)),
            ("rate-control", Choice(Vbr)),
            ("vbv-buffer-size", Unsigned(0)),
            ("gop-size", Signed(30)),
            ("zero-reorder-delay", Flag(false)),
        ],
        rate: ("bitrate", 1024),
        rate_change: RateChange::AfterFrames(0),
        restart_property: Some("vbv-buffer-size"),
        configure: |settings, rate| configure_nvenc(
            settings,
            rate,
            settings.get_flag("zero-reorder-delay")
        ),
        ..DEFAULT_MODEL
    }
);

// The `nvh264enc` of GStreamer 1.26. `legacy_nvenc` uses that factory name, so this one registers
// as `nvh265enc`. Like every mock, it outputs H.264.
mock_encoder!(
    renamed_nvenc,
    Model {
        factory: "nvh265enc",
        properties: &[
            ("bitrate", Unsigned(0)),
            ("rc-mode", Choice(Default)),
            ("tune", Choice(Default)),
            ("vbv-buffer-size", Unsigned(0)),
            ("gop-size", Signed(75)),
            ("zerolatency", Flag(false)),
        ],
        configure: legacy_nvenc::MODEL.configure,
        ..cuda_nvenc::MODEL
    }
);

// Models a runtime that starts a new sequence at each bitrate change, contrary to the profile.
mock_encoder!(
    quick_sync,
    Model {
        factory: "qsvh264enc",
        properties: &[
            ("bitrate", Unsigned(2000)),
            ("rate-control", Choice(Vbr)),
            ("gop-size", Unsigned(30)),
            ("low-latency", Flag(false)),
        ],
        configure: |settings, _| EncoderConfig {
            key_frame_interval: settings.get_number("gop-size"),
            lookahead_frames: select_lookahead(settings.get_flag("low-latency")),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    media_sdk,
    Model {
        factory: "msdkh264enc",
        properties: &[
            ("bitrate", Unsigned(2048)),
            ("rate-control", Choice(Cbr)),
            ("gop-size", Unsigned(256)),
            ("async-depth", Unsigned(4)),
        ],
        configure: |settings, _| EncoderConfig {
            buffer_seconds: 2.0,
            key_frame_interval: settings.get_number("gop-size"),
            lookahead_frames: settings.get_number("async-depth") as i32 - 1,
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    amf,
    Model {
        factory: "amfh264enc",
        properties: &[
            ("bitrate", Unsigned(0)),
            ("rate-control", Choice(Default)),
            ("usage", Choice(Transcoding)),
            ("gop-size", Signed(-1)),
        ],
        configure: |settings, _| EncoderConfig {
            buffer_seconds: 0.5,
            key_frame_interval: settings.get_number_or("gop-size", 30.0),
            lookahead_frames: select_lookahead(settings.has_choice("usage", UltraLowLatency)),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    media_foundation,
    Model {
        factory: "mfh264enc",
        properties: &[
            ("bitrate", Unsigned(2048)),
            ("rc-mode", Choice(Vbr)),
            ("vbv-buffer-size", Unsigned(0)),
            ("gop-size", Signed(-1)),
            ("low-latency", Flag(false)),
        ],
        rate: ("bitrate", 1024),
        configure: |settings, rate| EncoderConfig {
            buffer_seconds: 8.0 * settings.get_number_or("vbv-buffer-size", rate / 8.0) / rate,
            key_frame_interval: settings.get_number_or("gop-size", 300.0),
            lookahead_frames: select_lookahead(settings.get_flag("low-latency")),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    video_toolbox,
    Model {
        factory: "vtenc_h264",
        properties: &[
            ("bitrate", Unsigned(0)),
            ("realtime", Flag(false)),
            ("allow-frame-reordering", Flag(true)),
            ("max-keyframe-interval", Signed(0)),
        ],
        rate_change: RateChange::AfterFrames(8),
        configure: |settings, _| EncoderConfig {
            key_frame_interval: settings.get_number_or("max-keyframe-interval", 30.0),
            lookahead_frames: select_lookahead(!settings.get_flag("allow-frame-reordering")),
            ..DEFAULT_CONFIG
        },
        ..DEFAULT_MODEL
    }
);

mock_encoder!(
    svt_av1,
    Model {
        factory: "svtav1enc",
        properties: &[("target-bitrate", Unsigned(0)), ("parameters-string", Text)],
        rate: ("target-bitrate", 1000),
        rate_change: RateChange::Ignored,
        ..DEFAULT_MODEL
    }
);

// An encoder without a profile, with the defaults of `vaapih264enc`.
mock_encoder!(
    unprofiled,
    Model {
        factory: "unprofiledenc",
        ..vaapi::MODEL
    }
);

/// Registers all mocks. Returns those that have a profile and accept bitrate changes.
pub fn register() -> Vec<&'static Model> {
    svt_av1::register();
    unprofiled::register();
    vec![
        raspberry_pi::register(),
        jetson::register(),
        rockchip::register(),
        va::register(),
        vaapi::register(),
        legacy_nvenc::register(),
        cuda_nvenc::register(),
        renamed_nvenc::register(),
        quick_sync::register(),
        media_sdk::register(),
        amf::register(),
        media_foundation::register(),
        video_toolbox::register(),
    ]
}
