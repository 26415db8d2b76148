//! The software encoders, as measured with GStreamer 1.22.

use super::profile::{
    ControlInterface, FrameSizeCap, KILOBITS, KeyFrameSwitch, OptionString, Profile, Rate, Versions,
};
use ratecontrol_core::control::external::{RateResponse, StepScale};
use ratecontrol_core::units::BitRate;

/// Approximate quantizer step sizes at every eighth level and the last, on VP8's scale.
const VP8_STEPS: StepScale = StepScale([4.0, 13.0, 24.0, 33.0, 45.0, 68.0, 112.0, 177.0, 284.0]);
const VP9_STEPS: StepScale = StepScale([4.0, 10.0, 18.0, 28.0, 44.0, 76.0, 138.0, 250.0, 457.0]);

const VPX_KEY_FRAMES: Option<KeyFrameSwitch> = Some(KeyFrameSwitch {
    interval_property: "keyframe-max-dist",
    disable_setting: ("keyframe-mode", "disabled"),
    alternative_property: None,
});

/// Before 1.24.5 `av1enc` ignores key frame requests, so its periodic key frames stay enabled.
const AV1: Profile = Profile {
    factories: &["av1enc"],
    rate: Some(Rate::new("target-bitrate", KILOBITS)),
    control: ControlInterface::Quantizer(VP9_STEPS),
    // libaom 3.6 aborts the process if its 11th to 16th frames are held at level 1.
    min_level: 2,
    low_delay_settings: &[
        ("keyframe-max-dist", "300"),
        ("usage-profile", "realtime"),
        ("lag-in-frames", "0"),
        // The default of 0 aborts the process with end-usage=cbr.
        ("max-quantizer", "63"),
        ("end-usage", "cbr"),
        ("cpu-used", "8"),
    ],
    ..Profile::DEFAULT
};

pub(super) const PROFILES: &[Profile] = &[
    Profile {
        factories: &["x263enc", "h261enc"],
        rate: Some(Rate::new("bitrate", 1)),
        control: ControlInterface::Native,
        ..Profile::DEFAULT
    },
    Profile {
        factories: &["x264enc"],
        cap: Some(FrameSizeCap::Milliseconds("vbv-buf-capacity")),
        control: ControlInterface::Rate(RateResponse::Capped),
        low_delay_settings: &[
            ("tune", "zerolatency"),
            // Adaptive quantization moves bits from edges to flat areas. At video call bitrates it
            // costs 0.5 dB and causes ringing.
            ("psy-tune", "psnr"),
            // With a higher QP, x264 meets its VBV limit by coding a grey picture. With this limit
            // it overshoots instead, and frames are skipped.
            ("qp-max", "45"),
        ],
        options: Some(OptionString {
            property: "option-string",
            defaults: "scenecut=0",
            conditional: None,
            // Not `keyint`, which the element always overwrites with `key-int-max`.
            aliases: &[
                ("qp-max", "qpmax"),
                ("qp-max", "qp-max"),
                ("intra-refresh", "intra-refresh"),
            ],
        }),
        key_frame_switch: Some(KeyFrameSwitch {
            interval_property: "key-int-max",
            // x264's value for an infinite interval.
            disable_setting: ("key-int-max", "1073741824"),
            alternative_property: Some("intra-refresh"),
        }),
        ..Profile::DEFAULT
    },
    Profile {
        factories: &["vp8enc"],
        rate: Some(Rate::new("target-bitrate", 1)),
        control: ControlInterface::Quantizer(VP8_STEPS),
        low_delay_settings: &[
            ("deadline", "1"),
            ("lag-in-frames", "0"),
            ("end-usage", "cbr"),
        ],
        // Each value needs up to 10 ms per frame on a desktop core, up to 640×360. With `cpu-used`
        // ≥ 0 libvpx selects the speed by wall-clock time, and resets to the slowest on each
        // property change.
        speeds: Some(("cpu-used", &[(0, -1), (110_000, -4), (200_000, -6)])),
        key_frame_switch: VPX_KEY_FRAMES,
        ..Profile::DEFAULT
    },
    Profile {
        factories: &["vp9enc"],
        rate: Some(Rate::new("target-bitrate", 1)),
        control: ControlInterface::Quantizer(VP9_STEPS),
        low_delay_settings: &[
            ("deadline", "1"),
            ("lag-in-frames", "0"),
            ("end-usage", "cbr"),
            ("cpu-used", "7"),
        ],
        key_frame_switch: VPX_KEY_FRAMES,
        ..Profile::DEFAULT
    },
    Profile {
        versions: Versions::Since([1, 24, 5]),
        // All except `keyframe-max-dist`.
        low_delay_settings: AV1.low_delay_settings.split_at(1).1,
        key_frame_switch: VPX_KEY_FRAMES,
        ..AV1
    },
    AV1,
    // With library 2.3.1, only the first change of its rate costs a key frame.
    Profile {
        factories: &["openh264enc"],
        rate: Some(Rate {
            // The maximum bitrate of H.264 level 5.2.
            max_rate: Some(BitRate(240_000_000)),
            max_rate_property: Some("max-bitrate"),
            ..Rate::new("bitrate", 1)
        }),
        low_delay_settings: &[("rate-control", "bitrate")],
        key_frame_switch: KeyFrameSwitch::from_interval("gop-size", "0"),
        ..Profile::DEFAULT
    },
    Profile {
        factories: &["x265enc"],
        control: ControlInterface::Rate(RateResponse::WithKeyFrame),
        low_delay_settings: &[("tune", "zerolatency")],
        options: Some(OptionString {
            property: "option-string",
            // `info` sends the settings as 2 kB of text at each start. The element flags only IDR
            // pictures as key frames, and an open GOP starts with a CRA picture.
            defaults: "info=0:scenecut=0:open-gop=0",
            conditional: None,
            aliases: &[("key-int-max", "keyint")],
        }),
        // 0 selects x265's default of 250 frames.
        key_frame_switch: KeyFrameSwitch::from_interval("key-int-max", "2147483647"),
        ..Profile::DEFAULT
    },
    Profile {
        factories: &["svtav1enc"],
        rate: None,
        options: Some(OptionString {
            property: "parameters-string",
            // The low-delay prediction structure.
            defaults: "pred-struct=1",
            // The element selects VBR for a target rate, and the library takes only CBR with low
            // delay.
            conditional: Some(("target-bitrate", "rc=2")),
            aliases: &[],
        }),
        ..Profile::DEFAULT
    },
    Profile {
        factories: &["rav1enc"],
        rate: None,
        low_delay_settings: &[("low-latency", "true")],
        ..Profile::DEFAULT
    },
];
