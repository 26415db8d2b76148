//! Resolution and frame rate adaptation of `adaptiveq`, in virtual time.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_video::VideoRegionOfInterestMeta;
use ratelab::testing::common;
use ratelab::testing::sender::{SenderHarness, SenderOutput};

use crate::helpers::VP8;

const X264_SUPERFAST: &str = r#"encoder="x264enc speed-preset=superfast threads=1""#;
/// Upscaled noise, which inter prediction cannot predict.
const LOWPASS_NOISE: &str = "pattern=snow ! video/x-raw,format=I420,width=44,height=36 \
                        ! videobalance contrast=0.4 ! videoscale method=catrom add-borders=false";
const STATIC_ZONE_PLATE: &str = "pattern=zone-plate kx2=10 ky2=10";
const CIF_CAPS: &str =
    "video/x-raw,format=I420,width=352,height=288,pixel-aspect-ratio=1/1,framerate=30/1";

fn build_sender(frame_count: u32, source: &str, properties: &str, bitrate: u32) -> SenderHarness {
    SenderHarness::new(&format!(
        "videotestsrc name=source num-buffers={frame_count} {source} ! {CIF_CAPS} \
         ! adaptiveq name=enc min-height=64 {properties} \
         ! ratepacer name=pacer bitrate={bitrate} virtual-time=true"
    ))
}

type Size = (i32, i32);

/// Also returns each encoded resolution, with the index of its first frame.
fn play_and_record_sizes(sender: SenderHarness) -> (SenderOutput, Vec<(u64, Size)>) {
    let sizes = Arc::new(Mutex::new(Vec::new()));
    let (recorded_sizes, bin) = (sizes.clone(), sender.pipeline.by_name("enc").unwrap());
    let src_pad = bin.static_pad("src").unwrap();
    src_pad.add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
        let caps = pad.current_caps().unwrap();
        let get_dimension = |name| caps.structure(0).unwrap().get(name).unwrap();
        let stats: gst::Structure = pad.parent().unwrap().property("stats");
        let frame = stats.get::<u64>("frames").unwrap() - 1;
        (recorded_sizes.lock().unwrap())
            .push((frame, (get_dimension("width"), get_dimension("height"))));
        gst::PadProbeReturn::Ok
    });
    let output = sender.play();
    let mut sizes = sizes.lock().unwrap().clone();
    sizes.dedup_by_key(|(_, size)| *size);
    (output, sizes)
}

#[test]
fn resolution_tracks_capacity_decrease_and_increase() {
    for encoder in [X264_SUPERFAST, VP8, "encoder=x263enc"] {
        let sender = build_sender(
            270,
            LOWPASS_NOISE,
            &format!("adapt=size {encoder}"),
            8_000_000,
        );
        sender.set_property_at(30, "pacer", "bitrate", 150_000);
        sender.set_property_at(120, "pacer", "bitrate", 8_000_000);
        let (output, sizes) = play_and_record_sizes(sender);
        let find_height_at = |frame| {
            sizes
                .iter()
                .rfind(|(first_frame, _)| *first_frame <= frame)
                .unwrap()
                .1
                .1
        };
        let (initial_height, final_height) = (find_height_at(29), find_height_at(240));
        assert!(
            find_height_at(60) < initial_height && final_height == initial_height,
            "{encoder}: {sizes:?}"
        );
        assert!(sizes.len() <= 5, "{encoder}: {sizes:?}");
        for (frame, (width, height)) in &sizes[1..] {
            assert!((f64::from(*width) / f64::from(*height) - 11.0 / 9.0).abs() < 0.03);
            assert!(
                !output.late_frames(150).contains(frame),
                "{encoder}: {frame}"
            );
        }
        assert_eq!(output.key_frames().len(), sizes.len(), "{encoder}");
        assert_eq!(
            output.counter("enc", "size-changes"),
            sizes.len() as u64 - 1
        );
        assert_eq!(output.stats("enc").get("height"), Ok(final_height as u32));
    }
}

#[test]
fn static_content_keeps_higher_resolution_than_moving_content() {
    let [static_height, moving_height] = [STATIC_ZONE_PLATE, LOWPASS_NOISE].map(|source| {
        let (_, sizes) = play_and_record_sizes(build_sender(
            120,
            source,
            &format!("adapt=size {X264_SUPERFAST}"),
            300_000,
        ));
        sizes.last().unwrap().1.1
    });
    assert!(
        static_height > moving_height,
        "{static_height} and {moving_height}"
    );
}

#[test]
fn only_resolutions_supported_by_encoder_are_selected() {
    let (_, sizes) = play_and_record_sizes(build_sender(
        90,
        LOWPASS_NOISE,
        "adapt=size encoder=h261enc",
        100_000,
    ));
    assert_eq!(sizes.last().unwrap().1, (176, 144), "{sizes:?}");
}

#[test]
fn scaling_preserves_roi_colorimetry_and_source_resolution() {
    // The source supports any resolution, and the probe below triggers renegotiation on each
    // buffer.
    let sender = SenderHarness::new(&format!(
        "videotestsrc name=source num-buffers=90 pattern=zone-plate kx2=4 ky2=4 kt=50 ! video/x-raw,format=I420 \
         ! adaptiveq name=enc adapt=size min-height=64 {X264_SUPERFAST} \
         ! ratepacer name=pacer bitrate=30000 virtual-time=true"
    ));
    let bin = sender.pipeline.by_name("enc").unwrap();
    let source = bin.static_pad("sink").unwrap().peer().unwrap();
    source.add_probe(gst::PadProbeType::BUFFER, |pad, info| {
        let buffer = info.buffer_mut().unwrap().make_mut();
        VideoRegionOfInterestMeta::add(buffer, "face", (160, 120, 80, 80));
        pad.mark_reconfigure();
        gst::PadProbeReturn::Ok
    });
    let encoder = bin.property::<gst::Element>("encoder");
    let (input, region) = (
        encoder.static_pad("sink").unwrap(),
        Arc::new(Mutex::new(None)),
    );
    let recorded_region = region.clone();
    input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        let meta = info.buffer().unwrap().meta::<VideoRegionOfInterestMeta>();
        *recorded_region.lock().unwrap() = meta.map(|meta| meta.rect());
        gst::PadProbeReturn::Ok
    });
    let _output = sender.play();
    let [source_info, scaled_info] = [source, input]
        .map(|pad| gst_video::VideoInfo::from_caps(&pad.current_caps().unwrap()).unwrap());
    assert!(
        source_info.width() == 320 && scaled_info.width() < 320,
        "{source_info:?} {scaled_info:?}"
    );
    assert_eq!(source_info.colorimetry(), scaled_info.colorimetry());
    let (width, height) = (scaled_info.width(), scaled_info.height());
    let expected = (width / 2, height / 2, width / 4, height / 3);
    assert_eq!(*region.lock().unwrap(), Some(expected));
}

#[test]
fn scaler_in_user_encoder_bin_is_reused() {
    let encoder = r#"encoder="videoscale name=user_scaler ! x264enc speed-preset=ultrafast""#;
    let sender = build_sender(60, LOWPASS_NOISE, &format!("adapt=size {encoder}"), 100_000);
    let scaler = sender.pipeline.by_name("user_scaler").unwrap();
    let _output = sender.play();
    let [input_height, output_height] = ["sink", "src"].map(|pad| {
        let caps = scaler.static_pad(pad).unwrap().current_caps().unwrap();
        caps.structure(0).unwrap().get::<i32>("height").unwrap()
    });
    assert!(
        input_height == 288 && output_height < 288,
        "{input_height} to {output_height}"
    );
}

#[test]
fn fixed_downstream_resolution_warns_once_with_cause() {
    for (downstream, cause) in [
        ("queue ! webmmux", "webmmux keeps one size"),
        ("video/x-vp8,width=352,height=288", "takes no smaller"),
    ] {
        let pipeline = common::launch(&format!(
            "videotestsrc num-buffers=5 ! {CIF_CAPS} \
             ! adaptiveq adapt=all bitrate=50000 encoder=vp8enc ! {downstream} ! fakesink"
        ));
        // The bin inserts its scaler again at each start.
        for _ in 0..2 {
            let outcome = common::play(&pipeline);
            pipeline.set_state(gst::State::Null).unwrap();
            assert!(
                outcome.error.is_none()
                    && matches!(&outcome.warnings[..], [text] if text.contains(cause)),
                "{outcome:?}"
            );
        }
    }
}

#[test]
fn frames_are_decimated_uniformly_down_to_min_frame_rate() {
    let properties = format!("adapt=frame-rate min-frame-rate=15 {X264_SUPERFAST}");
    let (output, sizes) =
        play_and_record_sizes(build_sender(150, LOWPASS_NOISE, &properties, 300_000));
    let indices: Vec<_> = output.frames.iter().map(|frame| frame.index).collect();
    let steady_state = &indices[indices.len() - 40..];
    assert!(steady_state.is_sorted_by(|a, b| b - a == 2), "{indices:?}");
    assert_eq!(sizes.len(), 1);
    assert_eq!(
        output.stats("enc").get::<f64>("frame-rate").map(f64::round),
        Ok(15.0)
    );
}

#[test]
fn insufficient_bitrate_skips_frames_with_one_warning() {
    for encoder in [X264_SUPERFAST, VP8] {
        let output = build_sender(240, LOWPASS_NOISE, encoder, 100_000).play();
        assert!(
            matches!(&output.warnings[..], [text] if text.contains("adapt=")),
            "{encoder}: {:?}",
            output.warnings
        );
        let compute_gaps =
            || (output.frames[10..].windows(2)).map(|pair| pair[1].index - pair[0].index);
        let (min_gap, max_gap) = (compute_gaps().min().unwrap(), compute_gaps().max().unwrap());
        assert!(
            min_gap > 1 && max_gap <= 2 * min_gap,
            "{encoder}: {min_gap} to {max_gap}"
        );
    }
}
