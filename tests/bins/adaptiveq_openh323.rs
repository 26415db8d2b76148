//! `adaptiveq` with `x263enc` and `h261enc`, and with `mode=openh323`.

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::sender::{SenderHarness, SenderOutput};

const BALL_SOURCE: &str = "videotestsrc pattern=ball background-color=0xff406080";
const CIF_CAPS: &str = "video/x-raw,format=I420,width=352,height=288";

fn run_sender(source: &str, properties: &str, bitrate: u32) -> SenderOutput {
    let output = SenderHarness::new(&format!(
        "{source} ! adaptiveq name=enc {properties} ! ratepacer name=pacer bitrate={bitrate} virtual-time=true"
    ))
    .play();
    assert!(output.warnings.is_empty(), "{:?}", output.warnings);
    output
}

fn get_quantizer(output: &SenderOutput) -> u32 {
    output.stats("enc").get("quantizer").unwrap()
}

#[test]
fn adaptive_quantizer_converges_to_6_fps_at_32_kbps() {
    for encoder in ["x263enc", "h261enc"] {
        let measure = |properties| {
            let source = format!(
                "videotestsrc pattern=ball num-buffers=900 ! video/x-raw,width=66,height=54 \
                 ! videoscale method=nearest-neighbour ! {CIF_CAPS},framerate=30/1"
            );
            let output = run_sender(
                &source,
                &format!("mode=openh323 encoder={encoder} {properties}"),
                32_000,
            );
            (
                output
                    .frames
                    .iter()
                    .filter(|frame| frame.time >= 15.0)
                    .count() as f64
                    / 15.0,
                get_quantizer(&output),
            )
        };
        let ((adaptive_fps, adaptive_quantizer), (fixed_fps, fixed_quantizer)) =
            (measure(""), measure("target-frame-time=0"));
        assert!(
            (5.3..6.8).contains(&adaptive_fps) && adaptive_quantizer > 9,
            "{encoder}: {adaptive_fps} fps at {adaptive_quantizer}"
        );
        assert!(
            fixed_fps < 4.5 && fixed_quantizer == 9,
            "{encoder}: {fixed_fps} fps"
        );
    }
}

#[test]
fn low_source_frame_rate_does_not_raise_quantizer() {
    for (encoder, max_quantizer) in [("x263enc", 1), ("vp8enc", 4)] {
        let source = format!("{BALL_SOURCE} num-buffers=100 ! {CIF_CAPS},framerate=10/1");
        let output = run_sender(
            &source,
            &format!("mode=openh323 target-frame-time=33 encoder={encoder}"),
            8_000_000,
        );
        assert_eq!(output.frames.len(), 100);
        assert!(
            get_quantizer(&output) <= max_quantizer,
            "{encoder}: {}",
            get_quantizer(&output)
        );
    }
}

/// Returns the luma MSE of the last picture of a static source, encoded at the initial quantiser.
fn measure_static_picture_mse(encoder: &str, decoder: &str, background_fill: u32) -> f64 {
    let pipeline = common::launch(&format!(
        "videotestsrc pattern=zone-plate kx2=20 ky2=20 num-buffers=120 \
         ! video/x-raw,format=I420,width=176,height=144 ! tee name=source ! queue ! fakesink name=original \
         source. ! queue ! adaptiveq encoder={encoder} mode=openh323 target-frame-time=0 bitrate=10000000 \
         background-fill={background_fill} ! {decoder} ! fakesink name=decoded"
    ));
    assert_eq!(common::play(&pipeline).error, None);
    let [original, decoded] = ["original", "decoded"].map(|sink| {
        let sample = pipeline
            .by_name(sink)
            .unwrap()
            .property::<gst::Sample>("last-sample");
        sample.buffer().unwrap().map_readable().unwrap()[..176 * 144].to_vec()
    });
    pipeline.set_state(gst::State::Null).unwrap();
    let squared_errors = original
        .iter()
        .zip(&decoded)
        .map(|(a, b)| f64::from(a.abs_diff(*b)).powi(2));
    squared_errors.sum::<f64>() / original.len() as f64
}

#[test]
fn background_fill_reduces_mse_of_static_picture() {
    for (encoder, decoder) in [("x263enc", "avdec_h263"), ("h261enc", "avdec_h261")] {
        let [mse_without_fill, mse_with_fill] = [0, 2]
            .map(|background_fill| measure_static_picture_mse(encoder, decoder, background_fill));
        assert!(
            mse_with_fill < mse_without_fill / 4.0,
            "{encoder}: {mse_with_fill} against {mse_without_fill}"
        );
    }
}

#[test]
fn native_encoder_receives_properties_and_meets_max_delay() {
    let sender = SenderHarness::new(&format!(
        r#"{BALL_SOURCE} num-buffers=60 ! {CIF_CAPS},framerate=30/1 ! adaptiveq name=enc encoder="x263enc min-quantizer=3" max-delay=100
           ! ratepacer name=pacer bitrate=64000 virtual-time=true"#
    ));
    sender.set_property_at(30, "enc", "bitrate", 40_000);
    let encoder = sender
        .pipeline
        .by_name("enc")
        .unwrap()
        .property::<gst::Element>("encoder");
    let output = sender.play();
    let forwarded_values =
        ["bitrate", "max-delay", "min-quantizer"].map(|name| encoder.property::<u32>(name));
    assert_eq!(forwarded_values, [40_000, 100, 3]);
    assert_eq!(output.late_frames(100), [0u64; 0]);
    assert_eq!(
        output.counter("enc", "frames-coded"),
        output.frames.len() as u64
    );
}
