//! Compatibility of the encoder bins' output with GStreamer's depayloaders, decoders and muxers,
//! and with FFmpeg.

use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::common::live::LivePipeline;
use ratelab::testing::sender::SenderHarness;

const SLICED_X264: &str = "x264enc speed-preset=ultrafast threads=3 key-int-max=10";
const X265: &str = "x265enc speed-preset=ultrafast key-int-max=10";

fn describe_source(frame_count: u32, format: &str, (width, height): (u32, u32)) -> String {
    format!(
        "videotestsrc pattern=smpte horizontal-speed=3 num-buffers={frame_count} \
         ! video/x-raw,format={format},width={width},height={height},framerate=30/1"
    )
}

/// Collects the samples that reach the sink pad of the element `name`.
fn collect_samples(pipeline: &gst::Pipeline, name: &str) -> Arc<Mutex<Vec<gst::Sample>>> {
    let samples = Arc::<Mutex<Vec<_>>>::default();
    let (collected, element) = (samples.clone(), pipeline.by_name(name).unwrap());
    element.sink_pads()[0].add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
        let (buffer, caps) = (
            info.buffer().unwrap().copy_deep().unwrap(),
            pad.current_caps().unwrap(),
        );
        (collected.lock().unwrap())
            .push(gst::Sample::builder().buffer(&buffer).caps(&caps).build());
        gst::PadProbeReturn::Ok
    });
    samples
}

/// Plays to EOS and stops. Returns the samples at the element `out`.
fn play_to_eos(pipeline: &gst::Pipeline) -> Vec<gst::Sample> {
    let samples = collect_samples(pipeline, "out");
    let outcome = common::play(pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(outcome.error, None);
    std::mem::take(&mut samples.lock().unwrap())
}

fn get_counter(pipeline: &gst::Pipeline, name: &str) -> usize {
    let stats = pipeline
        .by_name("enc")
        .unwrap()
        .property::<gst::Structure>("stats");
    stats.get::<u64>(name).unwrap() as usize
}

fn concatenate_samples(samples: &[gst::Sample]) -> Vec<u8> {
    let copy_bytes =
        |sample: &gst::Sample| sample.buffer().unwrap().map_readable().unwrap().to_vec();
    samples.iter().flat_map(copy_bytes).collect()
}

/// The size and checksum of each frame that FFmpeg decodes from `path`, which must cause no error.
fn compute_frame_checksums(path: &Path) -> Vec<(usize, String)> {
    let output = Command::new("ffmpeg")
        .args(["-v", "error", "-threads", "1", "-i"])
        .arg(path)
        .args([
            "-autoscale",
            "0",
            "-fps_mode",
            "passthrough",
            "-f",
            "framemd5",
            "-",
        ])
        .output()
        .expect("ffmpeg is installed");
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{path:?}");
    let parse_line = |line: &str| {
        let columns: Vec<_> = line.split(',').map(str::trim).collect();
        (columns[4].parse().unwrap(), columns[5].to_owned())
    };
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines()
        .filter(|line| !line.starts_with('#'))
        .map(parse_line)
        .collect()
}

fn decode_byte_stream(samples: &[gst::Sample], codec: &str) -> Vec<(usize, String)> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(format!("stream.{codec}"));
    std::fs::write(&path, concatenate_samples(samples)).unwrap();
    compute_frame_checksums(&path)
}

#[test]
fn odd_sizes_and_other_formats_are_encoded_in_8_bit_420() {
    // The RTP caps that `rtplinksink` offers.
    let rtp = "rtph264pay ! application/x-rtp,encoding-name=H264,profile=high;application/x-rtp ! rtph264depay";
    for (format, size, converter, properties, downstream, expected_format, expected_size) in [
        (
            "BGRx",
            (401, 301),
            "videoconvert",
            "",
            rtp,
            "I420",
            (400, 300),
        ),
        (
            "BGRx",
            (401, 301),
            "videoconvert",
            "adapt=all",
            rtp,
            "I420",
            (400, 300),
        ),
        (
            "I420",
            (401, 300),
            "identity",
            "",
            "identity",
            "I420",
            (400, 300),
        ),
        (
            "Y444",
            (401, 301),
            "identity",
            "",
            "identity",
            "I420",
            (400, 300),
        ),
        (
            "I422_10LE",
            (320, 240),
            "videoconvert",
            "",
            rtp,
            "I420",
            (320, 240),
        ),
        (
            "I422_10LE",
            (320, 240),
            "identity",
            "",
            "identity",
            "I420",
            (320, 240),
        ),
        (
            "I422_10LE",
            (320, 240),
            "videoconvert",
            "",
            "video/x-h264,profile=high-10",
            "I420_10LE",
            (320, 240),
        ),
        (
            "Y444",
            (401, 301),
            "identity",
            "",
            "video/x-h264,profile=high-4:4:4",
            "Y444",
            (401, 301),
        ),
    ] {
        let description = format!(
            "{} ! {converter} ! adaptiveq bitrate=2000000 {properties} encoder=\"x264enc threads=1 speed-preset=veryfast\" \
             ! {downstream} ! avdec_h264 ! fakesink name=out",
            describe_source(2, format, size)
        );
        let frames = play_to_eos(&common::launch(&description));
        let info = gst_video::VideoInfo::from_caps(frames[0].caps().unwrap()).unwrap();
        assert_eq!(
            (
                info.format().to_str().as_str(),
                (info.width(), info.height())
            ),
            (expected_format, expected_size),
            "{description}"
        );
    }
}

#[test]
fn odd_resolution_is_cropped_without_scaling() {
    let source = "videotestsrc pattern=checkers-1 num-buffers=1 ! video/x-raw,format=I420,width=65,height=65";
    let pipeline = common::launch(&format!(
        "{source} ! identity name=in ! adaptiveq bitrate=9000000 encoder=x264enc ! avdec_h264 ! fakesink name=out"
    ));
    let input = collect_samples(&pipeline, "in");
    let output = play_to_eos(&pipeline);
    let read_luma = |sample: &gst::Sample| -> Vec<u8> {
        let info = gst_video::VideoInfo::from_caps(sample.caps().unwrap()).unwrap();
        let frame =
            gst_video::VideoFrameRef::from_buffer_ref_readable(sample.buffer().unwrap(), &info)
                .unwrap();
        let rows = frame
            .plane_data(0)
            .unwrap()
            .chunks(gst_video::prelude::VideoFrameExt::plane_stride(&frame)[0] as usize);
        rows.take(64).flat_map(|row| row[..64].to_vec()).collect()
    };
    let (expected, actual) = (read_luma(&input.lock().unwrap()[0]), read_luma(&output[0]));
    let max_error = expected
        .iter()
        .zip(actual)
        .map(|(a, b)| a.abs_diff(b))
        .max();
    assert!(max_error.unwrap() < 12, "{max_error:?}");
}

#[test]
fn each_key_frame_is_one_independently_decodable_access_unit() {
    let mut senders = vec![(
        format!("vqmfeedback name=enc bitrate=1000000 encoder=\"{SLICED_X264}\""),
        "h264",
    )];
    for (encoder, codec) in [(SLICED_X264, "h264"), (X265, "h265")] {
        for properties in ["", "config-interval=-1"] {
            let description = format!(
                "adaptiveq name=enc bitrate=1000000 encoder=\"{encoder}\" ! queue ! rtp{codec}pay {properties}"
            );
            senders.push((description, codec));
        }
    }
    for (sender, codec) in senders {
        let pipeline = common::launch(&format!(
            "{} ! {sender} ! rtp{codec}depay ! video/x-{codec},stream-format=byte-stream,alignment=au ! fakesink name=out",
            describe_source(25, "I420", (320, 240))
        ));
        let access_units = play_to_eos(&pipeline);
        assert_eq!(
            access_units.len(),
            get_counter(&pipeline, "frames-coded"),
            "{sender}"
        );
        let frames = decode_byte_stream(&access_units, codec);
        assert_eq!(frames.len(), access_units.len(), "{sender}");
        let is_key_frame = |sample: &gst::Sample| {
            !sample
                .buffer()
                .unwrap()
                .flags()
                .contains(gst::BufferFlags::DELTA_UNIT)
        };
        let index = access_units.iter().rposition(is_key_frame).unwrap();
        assert!(index > 0, "{sender}");
        assert_eq!(
            decode_byte_stream(&access_units[index..], codec),
            frames[index..],
            "{sender}"
        );
    }
}

#[test]
fn encoder_initiated_key_frames_have_parameter_sets() {
    let pipeline = common::launch(&format!(
        "{} ! adaptiveq bitrate=1000000 encoder=\"x265enc speed-preset=ultrafast option-string=keyint=10\" \
         ! rtph265pay name=pay config-interval=-1 ! rtph265depay \
         ! video/x-h265,stream-format=byte-stream,alignment=au ! fakesink name=out",
        describe_source(15, "I420", (128, 96))
    ));
    let access_units = play_to_eos(&pipeline);
    assert_eq!(decode_byte_stream(&access_units[10..], "h265").len(), 5);
    assert_eq!(
        pipeline
            .by_name("pay")
            .unwrap()
            .property::<i32>("config-interval"),
        -1
    );
}

#[test]
fn late_joining_rtplinksrc_decodes_all_slices_across_resolution_change() {
    let describe_caps =
        |width: i32| format!("video/x-raw,format=I420,width={width},height=240,framerate=10/1");
    for (encoder, payloader) in [
        ("x264enc threads=3", "rtph264pay"),
        ("x264enc threads=3", "rtph264pay config-interval=-1"),
        ("x265enc", "rtph265pay"),
    ] {
        let port = common::find_free_port_pair();
        let sender = LivePipeline::new(&format!(
            "videotestsrc is-live=true pattern=white ! capsfilter name=size caps={} \
             ! adaptiveq name=enc encoder=\"{encoder} speed-preset=ultrafast\" ! {payloader} \
             ! rtplinksink host=127.0.0.1 port={port}",
            describe_caps(320)
        ));
        sender.wait_until(|| get_counter(&sender.pipeline, "frames-coded") > 0);
        let receiver = LivePipeline::new(&format!(
            "rtplinksrc address=127.0.0.1 port={port} latency=500 ! decodebin ! fakesink name=out"
        ));
        let frames = collect_samples(&receiver.pipeline, "out");
        let get_info =
            |sample: &gst::Sample| gst_video::VideoInfo::from_caps(sample.caps().unwrap()).unwrap();
        for width in [320, 160] {
            sender
                .element("size")
                .set_property_from_str("caps", &describe_caps(width));
            receiver.wait_until(|| {
                (frames.lock().unwrap().iter()).any(|frame| get_info(frame).width() as i32 == width)
            });
        }
        for sample in frames.lock().unwrap().iter() {
            let info = get_info(sample);
            let frame =
                gst_video::VideoFrameRef::from_buffer_ref_readable(sample.buffer().unwrap(), &info)
                    .unwrap();
            let stride = gst_video::prelude::VideoFrameExt::plane_stride(&frame)[0] as usize;
            let mut rows = frame.plane_data(0).unwrap().chunks(stride).take(240);
            assert!(
                rows.all(|row| row[0] > 220),
                "{payloader}: a slice is not white"
            );
        }
    }
}

#[test]
fn recording_contains_every_frame_across_resolution_changes() {
    let directory = tempfile::tempdir().unwrap();
    for (encoder, codec, stream_format) in [
        ("x264enc threads=2", "h264", "avc3"),
        ("x265enc", "h265", "hev1"),
    ] {
        let [matroska, mp4] =
            ["mkv", "mp4"].map(|extension| directory.path().join(format!("{codec}.{extension}")));
        let describe_recorder = |muxer: &str, path: &Path| {
            format!(
                "rtp. ! queue ! rtp{codec}depay ! {codec}parse config-interval=-1 ! video/x-{codec},stream-format={stream_format} \
                 ! capssetter caps=video/x-{codec},pixel-aspect-ratio=1/1 ! {muxer} ! filesink async=false location={}",
                path.display()
            )
        };
        let pipeline = common::launch(&format!(
            "{} ! adaptiveq name=enc adapt=all min-height=48 bitrate=20000 encoder=\"{encoder} speed-preset=ultrafast\" \
             ! rtp{codec}pay ! tee name=rtp {} {} \
             rtp. ! queue ! rtp{codec}depay ! video/x-{codec},stream-format=byte-stream,alignment=au ! fakesink name=out async=false",
            // 3/8 of this size is rounded, which changes the pixel aspect ratio.
            describe_source(130, "I420", (480, 270)),
            describe_recorder("matroskamux", &matroska),
            describe_recorder("mp4mux", &mp4),
        ));
        let sender = SenderHarness { pipeline };
        sender.set_property_at(100, "enc", "min-height", 270);
        sender.set_property_at(100, "enc", "bitrate", 2_000_000);
        let expected_frames = decode_byte_stream(&play_to_eos(&sender.pipeline), codec);
        assert_eq!(
            expected_frames.len(),
            get_counter(&sender.pipeline, "frames-coded"),
            "{codec}"
        );
        let size_change_count = expected_frames
            .windows(2)
            .filter(|pair| pair[0].0 != pair[1].0)
            .count();
        assert!(size_change_count >= 2, "{codec}: {size_change_count}");
        // FFmpeg misses reference frames in an MP4 file of H.265 whose parameter sets change.
        for path in [Some(matroska), (codec == "h264").then_some(mp4)]
            .into_iter()
            .flatten()
        {
            assert!(
                compute_frame_checksums(&path) == expected_frames,
                "{path:?}"
            );
        }
    }
}

#[test]
fn option_string_is_merged_with_the_profile_and_restored() {
    for (factory, options, expected_settings) in [
        (
            "x264enc",
            "aq-mode=1",
            [" aq=1:", " scenecut=0 ", " keyint=infinite "],
        ),
        (
            "x264enc",
            "scenecut=30:qpmax=40",
            [" qpmax=40 ", " scenecut=30 ", " keyint=infinite "],
        ),
        (
            "x265enc",
            "info=1",
            [" no-open-gop ", " scenecut=0 ", " keyint=2147483647 "],
        ),
    ] {
        let pipeline = common::launch(&format!(
            "{} ! adaptiveq name=enc bitrate=500000 encoder=\"{factory} option-string={options}\" ! fakesink name=out",
            describe_source(1, "I420", (64, 64))
        ));
        // x264 and x265 write the settings that they run with into an SEI message.
        let stream =
            String::from_utf8_lossy(&concatenate_samples(&play_to_eos(&pipeline))).into_owned();
        for setting in expected_settings {
            assert!(stream.contains(setting), "{options}: no '{setting}'");
        }
        let encoder = pipeline
            .by_name("enc")
            .unwrap()
            .property::<gst::Element>("encoder");
        assert_eq!(encoder.property::<String>("option-string"), options);
    }
}

#[test]
fn every_frame_is_counted_as_coded_or_skipped() {
    for (bin, drops_frames) in [
        (
            "adaptiveq bitrate=500000 encoder=\"videorate drop-only=true max-rate=10 ! x264enc\"",
            true,
        ),
        (
            "adaptiveq bitrate=5000000 encoder=\"x264enc tune=fastdecode bframes=2 b-adapt=false rc-lookahead=0 threads=1\"",
            false,
        ),
        ("adaptiveq bitrate=10000 encoder=vp8enc", true),
        ("vqmfeedback bitrate=10000 encoder=vp8enc", true),
    ] {
        let pipeline = common::launch(&format!(
            "{} ! {bin} name=enc ! identity ! fakesink name=out",
            describe_source(30, "I420", (176, 144))
        ));
        let mut timestamps: Vec<_> = (play_to_eos(&pipeline).iter())
            .map(|sample| sample.buffer().unwrap().pts())
            .collect();
        timestamps.dedup();
        let counters =
            ["frames", "frames-coded", "frames-skipped"].map(|name| get_counter(&pipeline, name));
        assert_eq!(
            counters,
            [30, timestamps.len(), 30 - timestamps.len()],
            "{bin}"
        );
        assert!(!drops_frames || timestamps.len() < 30, "{bin}");
    }
}
