//! Profiles of hardware encoders, derived from their source code. None has been run on a device.
//!
//! If the driver determines whether a rate change costs a key frame, the profile has the more
//! likely response, and `RateResponseDetector` corrects it.

use std::time::Duration;

use super::profile::{
    ControlInterface, FrameSizeCap, KIBIBITS, KILOBITS, KeyFrameSwitch, KeyFrameTrigger, Profile,
    Rate, Versions,
};
use ratecontrol_core::control::external::RateResponse;
use ratecontrol_core::units::BitRate;

const GRADUAL_PROFILE: Profile = Profile {
    is_hardware: true,
    ..Profile::DEFAULT
};
const RESTARTING_PROFILE: Profile = Profile {
    control: ControlInterface::Rate(RateResponse::WithKeyFrame),
    ..GRADUAL_PROFILE
};

/// For an encoder that cannot disable periodic key frames. VA-API accepts at most 1024 frames.
const fn use_long_key_frame_interval(interval_property: &'static str) -> Option<KeyFrameSwitch> {
    KeyFrameSwitch::from_interval(interval_property, "1000")
}

/// The second generation of NVIDIA's elements. Changing `vbv-buffer-size` would restart the
/// encoder.
const NVENC: Profile = Profile {
    factories: &[
        "nvcudah264enc",
        "nvcudah265enc",
        "nvd3d11h264enc",
        "nvd3d11h265enc",
        "nvautogpuh264enc",
        "nvautogpuh265enc",
    ],
    rate: Some(Rate::new("bitrate", KIBIBITS)),
    low_delay_settings: &[
        ("rate-control", "cbr"),
        ("zero-reorder-delay", "true"),
        // From 1.24.
        ("tune", "ultra-low-latency"),
        // The names of the first two properties in 1.26.
        ("rc-mode", "cbr"),
        ("zerolatency", "true"),
    ],
    key_frame_switch: KeyFrameSwitch::from_interval("gop-size", "-1"),
    ..GRADUAL_PROFILE
};

pub(super) const PROFILES: &[Profile] = &[
    // With the limits of the Raspberry Pi's driver. `video_bitrate_mode` stays variable: at a
    // constant rate its firmware refuses the high profile, and can hang in the main one.
    Profile {
        factories: &["v4l2h264enc"],
        rate: Some(Rate {
            step: 25_000,
            max_rate: Some(BitRate(25_000_000)),
            ..Rate::new("extra-controls.video_bitrate", 1)
        }),
        low_delay_settings: &[("extra-controls.repeat_sequence_header", "1")],
        key_frame_switch: use_long_key_frame_interval("extra-controls.h264_i_frame_period"),
        // 1.22 does not pass the event on to the driver.
        key_frame_trigger: Some(KeyFrameTrigger::Button("extra-controls.force_key_frame")),
        ..GRADUAL_PROFILE
    },
    // Jetson. `vbv-size` counts bits and is read once, so it cannot follow the rate.
    Profile {
        factories: &["nvv4l2h264enc", "nvv4l2h265enc"],
        rate: Some(Rate::new("bitrate", 1)),
        low_delay_settings: &[
            ("control-rate", "constant_bitrate"),
            ("preset-level", "UltraFastPreset"),
            ("maxperf-enable", "true"),
            ("insert-sps-pps", "true"),
            // Otherwise it inserts a non-IDR intra picture every 30 frames.
            ("iframeinterval", "1000"),
        ],
        reads_settings_on_open: true,
        key_frame_switch: use_long_key_frame_interval("idrinterval"),
        key_frame_trigger: Some(KeyFrameTrigger::Signal("force-IDR")),
        ..GRADUAL_PROFILE
    },
    // Rockchip.
    Profile {
        factories: &["mpph264enc", "mpph265enc"],
        rate: Some(Rate {
            max_rate_property: Some("bps-max"),
            ..Rate::new("bps", 1)
        }),
        low_delay_settings: &[("rc-mode", "cbr"), ("header-mode", "each-idr")],
        key_frame_switch: use_long_key_frame_interval("gop"),
        ..GRADUAL_PROFILE
    },
    Profile {
        factories: &["vah264enc", "vah265enc", "vah264lpenc", "vah265lpenc"],
        // In 1.22 a shorter buffer becomes 2 s. The margin is for its rounding.
        cap: Some(FrameSizeCap::Size {
            name: "cpb-size",
            unit: KILOBITS,
            min_duration: Duration::from_millis(510),
        }),
        low_delay_settings: &[("rate-control", "cbr")],
        key_frame_switch: use_long_key_frame_interval("key-int-max"),
        ..RESTARTING_PROFILE
    },
    Profile {
        factories: &["vaapih264enc", "vaapih265enc"],
        // The default, cqp, ignores the bitrate. `cpb-length` is in ms, and is read once.
        low_delay_settings: &[("rate-control", "cbr"), ("cpb-length", "120")],
        key_frame_switch: use_long_key_frame_interval("keyframe-period"),
        ..RESTARTING_PROFILE
    },
    NVENC,
    // From 1.26 these names are the second generation's.
    Profile {
        factories: &["nvh264enc", "nvh265enc"],
        versions: Versions::WithProperty("tune"),
        ..NVENC
    },
    Profile {
        factories: &["nvh264enc", "nvh265enc"],
        rate: Some(Rate::new("bitrate", KIBIBITS)),
        cap: Some(FrameSizeCap::from_size("vbv-buffer-size", KIBIBITS)),
        low_delay_settings: &[("rc-mode", "cbr"), ("zerolatency", "true")],
        key_frame_switch: KeyFrameSwitch::from_interval("gop-size", "-1"),
        ..RESTARTING_PROFILE
    },
    // Changing `max-frame-size` would restart the encoder.
    Profile {
        factories: &["qsvh264enc", "qsvh265enc"],
        low_delay_settings: &[("rate-control", "cbr"), ("low-latency", "true")],
        key_frame_switch: use_long_key_frame_interval("gop-size"),
        ..GRADUAL_PROFILE
    },
    // It rejects changes of `max-frame-size` while playing.
    Profile {
        factories: &["msdkh264enc", "msdkh265enc"],
        low_delay_settings: &[("rate-control", "cbr"), ("async-depth", "1")],
        key_frame_switch: use_long_key_frame_interval("gop-size"),
        ..RESTARTING_PROFILE
    },
    Profile {
        factories: &["amfh264enc", "amfh265enc"],
        low_delay_settings: &[("rate-control", "cbr"), ("usage", "ultra-low-latency")],
        key_frame_switch: use_long_key_frame_interval("gop-size"),
        ..RESTARTING_PROFILE
    },
    // Properties other than `bitrate` exist only if the device supports them.
    Profile {
        factories: &["mfh264enc", "mfh265enc"],
        rate: Some(Rate::new("bitrate", KIBIBITS)),
        cap: Some(FrameSizeCap::from_size("vbv-buffer-size", u8::BITS)),
        low_delay_settings: &[("rc-mode", "cbr"), ("low-latency", "true")],
        key_frame_switch: use_long_key_frame_interval("gop-size"),
        ..RESTARTING_PROFILE
    },
    Profile {
        factories: &["vtenc_h264", "vtenc_h264_hw", "vtenc_h265", "vtenc_h265_hw"],
        low_delay_settings: &[("realtime", "true"), ("allow-frame-reordering", "false")],
        key_frame_switch: use_long_key_frame_interval("max-keyframe-interval"),
        ..GRADUAL_PROFILE
    },
];
