//! Handling of the caps fields `colorimetry`, `interlace-mode` and `pixel-aspect-ratio`.

use ratelab::testing::video::{
    CIF, PipelineRun, run_ffmpeg, select_ffmpeg_format, write_temp_file,
};

const ENCODERS: [&str; 6] = [
    "x263enc bitrate=4000000",
    "h261enc bitrate=4000000",
    "adaptiveq bitrate=4000000",
    "asrcencbin bitrate=4000000",
    "mcucompositor bitrate=4000000",
    "mcumosaic ! x263enc bitrate=4000000",
];

/// Returns the first picture as decoded by FFmpeg, which reads only the bitstream and not the caps.
fn decode_first_picture(source: &str, encoder: &str, pixel_format: &str) -> Vec<u8> {
    let stream = PipelineRun::from_description(&format!("{source} ! {encoder}"))
        .expect_success()
        .bytes();
    let format = select_ffmpeg_format(encoder);
    let options = format!("-frames 1 -sws_flags accurate_rnd -pix_fmt {pixel_format} -f rawvideo");
    run_ffmpeg(format, write_temp_file(&stream).path(), &options).0
}

/// Renders one CIF frame with the FFmpeg filter `graph`. Returns the file, and the description of a
/// source that reads it and adds `caps`.
fn render_source(graph: &str, format: &str, caps: &str) -> (tempfile::NamedTempFile, String) {
    let file = write_temp_file(&run_ffmpeg("-f lavfi", graph.as_ref(), "-frames 1 -f rawvideo").0);
    let source = format!(
        "filesrc location={} ! rawvideoparse format={format} width=352 height=288 ! \
         capssetter caps=\"video/x-raw,{caps}\"",
        file.path().display()
    );
    (file, source)
}

/// The tolerance is 6 levels: `videoconvert` has an error of 3 from RGB to BT.709, and a wrong
/// matrix or range causes at least 18.
#[track_caller]
fn assert_near(pixel: &[u8], expected: [u8; 3], case: &str) {
    let is_near = pixel.iter().zip(expected).all(|(a, b)| a.abs_diff(b) <= 6);
    assert!(is_near, "{case}: {:?} for {expected:?}", &pixel[..3]);
}

#[test]
fn colours_are_preserved_for_every_matrix_and_range() {
    let (green, grey) = ([29, 187, 60], [20; 3]);
    for (matrix, range, colorimetry, [format, ffmpeg_format]) in [
        ("bt709", "tv", "bt709", ["i420", "yuv420p"]),
        ("bt601", "pc", "1:4:0:0", ["i420", "yuv420p"]),
        ("bt709", "pc", "1:3:5:1", ["yuy2", "yuyv422"]),
    ] {
        let graph = format!(
            "color=0x1dbb3c:s=352x288,format=rgb24[a];color=0x141414:s=352x144,format=rgb24[b];\
             [a][b]overlay=y=144:format=rgb,\
             scale=out_color_matrix={matrix}:out_range={range},format={ffmpeg_format}"
        );
        let (_file, source) = render_source(
            &graph,
            format,
            &format!("colorimetry=(string){colorimetry}"),
        );
        for encoder in ENCODERS {
            let picture =
                decode_first_picture(&format!("{source} ! videoconvert"), encoder, "rgb24");
            for (row, expected) in [(70, green), (220, grey)] {
                let case = format!("{colorimetry} into {encoder}");
                assert_near(&picture[3 * (row * CIF.0 + 170)..], expected, &case);
            }
        }
    }
}

/// At 1280x720, GStreamer's default colorimetry is BT.709.
#[test]
fn hd_input_is_negotiated_or_converted_to_bt601() {
    let source = "videotestsrc num-buffers=1 pattern=solid-color foreground-color=0xff1dbb3c ! \
        video/x-raw,width=1280,height=720";
    for source_suffix in [
        "",
        ",format=RGB ! videoconvert",
        ",format=NV12,colorimetry=bt709 ! videoconvert",
    ] {
        for encoder in ENCODERS
            .iter()
            .filter(|encoder| !encoder.starts_with("h261"))
        {
            let picture =
                decode_first_picture(&format!("{source}{source_suffix}"), encoder, "rgb24");
            let centre = &picture[3 * (360 * 1280 + 640)..];
            assert_near(
                centre,
                [29, 187, 60],
                &format!("{source_suffix} into {encoder}"),
            );
        }
    }
}

#[test]
fn decoder_propagates_colorimetry_and_interlace_mode() {
    let source = "videotestsrc num-buffers=1 ! \
        video/x-raw,format=I420,width=352,height=288,colorimetry=bt709,interlace-mode=interleaved";
    let caps_override = "capssetter caps=video/x-h263,colorimetry=bt709,interlace-mode=interleaved";
    for (filter, expected) in [
        ("identity", ["bt601", "progressive"]),
        (caps_override, ["bt709", "interleaved"]),
    ] {
        let run =
            PipelineRun::from_description(&format!("{source} ! x263enc ! {filter} ! x263dec"))
                .expect_success();
        let get_field = |name| run.caps().get::<&str>(name).unwrap();
        assert_eq!(["colorimetry", "interlace-mode"].map(get_field), expected);
    }
}

#[test]
fn interlaced_fields_are_blended() {
    let comb = "color=s=352x288,format=yuv420p,geq=lum='60+120*mod(Y,2)':cb=128:cr=128";
    let (_file, source) = render_source(comb, "i420", "interlace-mode=interleaved");
    for encoder in ENCODERS {
        let picture = decode_first_picture(&source, encoder, "yuv420p");
        let luma = &picture[..CIF.0 * CIF.1];
        assert!(
            luma.iter().all(|sample| sample.abs_diff(120) <= 2),
            "{encoder}"
        );
    }
}

#[test]
fn pixel_aspect_ratio_is_signalled_or_warns() {
    let source = "videotestsrc num-buffers=2 ! \
        video/x-raw,format=I420,width=352,height=288,pixel-aspect-ratio=16/11";
    let stream = PipelineRun::from_description(&format!("{source} ! x263enc"))
        .expect_success()
        .bytes();
    let (_, messages) = run_ffmpeg(
        "-v info -f h263",
        write_temp_file(&stream).path(),
        "-v info -f null",
    );
    assert!(messages.contains("DAR 16:9"), "{messages}");
    for baseline in ["h261enc ! rtph261pay", "x263enc ! rtph263pay"] {
        let warnings = PipelineRun::from_description(&format!("{source} ! {baseline}"))
            .outcome
            .warnings;
        assert!(
            matches!(&warnings[..], [warning] if warning.contains("16/11")),
            "{warnings:?}"
        );
    }
}
