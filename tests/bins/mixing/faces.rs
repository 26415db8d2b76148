//! Face detection, and region-of-interest encoding with regions from any source.

use gst_video::VideoRegionOfInterestMeta;

use super::{add_buffer_probe, run_mixer};
use ratelab::testing::common::find_shared_data;
use ratelab::testing::conference::{
    FACEDETECT, Rect, count_matching_frames, detect_faces, read_regions, select_displayed_pictures,
};
use ratelab::testing::video::{
    CIF, PipelineRun, QCIF, RawVideo, run_ffmpeg, select_decoder, write_temp_file,
};

const FRAME_COUNT: usize = 30;
const FACE_RECT: Rect = Rect(58, 36, 60, 60);
/// Luma, Cb and Cr.
type Colour = [f64; 3];
const LIGHT_SKIN: Colour = [180.0, 110.0, 150.0];
const DARK_SKIN: Colour = [60.0, 122.0, 136.0];
const BACKGROUND: Colour = [120.0, 140.0, 118.0];

/// `pixel_colour(x, y, frame_index)` returns the colour of each pixel.
fn render_video(pixel_colour: impl Fn(f64, f64, f64) -> Colour) -> RawVideo {
    let mut bytes = Vec::new();
    for frame in 0..FRAME_COUNT {
        for (plane, step) in [1, 2, 2].into_iter().enumerate() {
            for y in (0..QCIF.1).step_by(step) {
                let compute_sample =
                    |x| pixel_colour(x as f64, y as f64, frame as f64)[plane] as u8;
                bytes.extend((0..QCIF.0).step_by(step).map(compute_sample));
            }
        }
    }
    RawVideo {
        size: QCIF,
        file: write_temp_file(&bytes),
    }
}

/// Renders a face with eyes and a mouth that oscillates horizontally.
fn render_face(skin: Colour) -> RawVideo {
    render_video(|x, y, frame| {
        let (x, y) = (x - 88.0 - 3.0 * (frame / 4.0).sin(), y - 66.0);
        let is_in_ellipse = |centre_x: f64, centre_y: f64, width: f64, height: f64| {
            ((x.abs() - centre_x) / width).hypot((y - centre_y) / height) < 1.0
        };
        match is_in_ellipse(0.0, 0.0, 24.0, 32.0) {
            false => BACKGROUND,
            true if is_in_ellipse(10.5, -7.0, 6.0, 4.0) || is_in_ellipse(0.0, 18.0, 9.0, 3.0) => {
                [0.55 * skin[0], skin[1], skin[2]]
            }
            true => skin,
        }
    })
}

#[test]
fn faceroi_detects_dark_and_light_skin_but_not_wood_texture() {
    for skin in [DARK_SKIN, LIGHT_SKIN] {
        let detected = detect_faces(&render_face(skin), "faceroi");
        let matches_face = |boxes: &Vec<Rect>| matches!(boxes[..], [region] if region.intersection_over_union(FACE_RECT) > 0.5);
        assert!(detected[5..].iter().all(matches_face), "{detected:?}");
    }
    let wood = render_video(|x, y, _| {
        [
            150.0 + 30.0 * (y / 3.0 + 2.0 * (x / 11.0).sin()).sin(),
            110.0,
            150.0,
        ]
    });
    assert_eq!(detect_faces(&wood, "faceroi").concat(), []);
}

#[test]
fn faceroi_passes_any_resolution_through() {
    for (width, height) in [(1, 1), (3, 200), (175, 143), (641, 25)] {
        let source = format!(
            "videotestsrc pattern=red num-buffers=2 ! video/x-raw,format=I420,width={width},height={height}"
        );
        let read_first_row =
            |run: PipelineRun| run.expect_success().buffer_contents()[1][..width].to_vec();
        assert_eq!(
            read_first_row(PipelineRun::from_description(&format!(
                "{source} ! faceroi"
            ))),
            read_first_row(PipelineRun::from_description(&source))
        );
    }
}

#[test]
fn roi_is_translated_and_scaled_with_its_tile() {
    let video = render_face(LIGHT_SKIN);
    let participants = [
        video.source_description(),
        video.source_description() + " ! faceroi",
    ];
    let mixer_description = "mcumosaic name=mix sink_1::xpos=64 sink_1::ypos=32 sink_1::width=88";
    let (run, _) = run_mixer(&participants, mixer_description);
    let detected = read_regions(run.buffers().last().unwrap());
    assert!(
        matches!(detected[..], [region] if region.intersection_over_union(Rect(93, 50, 30, 30)) > 0.5),
        "{detected:?}"
    );
}

/// Returns the mean luma PSNR in `rect` over the second half of the frames that `run` decoded.
fn compute_region_psnr(video: &RawVideo, run: PipelineRun, rect: Rect) -> f64 {
    let (source, pictures) = (video.bytes(), run.bytes());
    let displayed = select_displayed_pictures(&run.expect_success(), &pictures, 30, FRAME_COUNT);
    let pairs = displayed
        .iter()
        .zip(source.chunks(source.len() / FRAME_COUNT))
        .skip(FRAME_COUNT / 2);
    pairs
        .map(|(displayed, original)| rect.compute_psnr(displayed, original, video.size))
        .sum::<f64>()
        / (FRAME_COUNT / 2) as f64
}

#[test]
fn application_roi_meta_changes_region_quality() {
    let video = RawVideo::generate(QCIF, FRAME_COUNT);
    for encoder in ["x263enc", "x263enc rate-control=tmn8", "h261enc"] {
        let measure_psnr =
            |options: &str, rois: Vec<(u32, u32, u32, u32)>, delta_qp: Option<i32>| {
                let decoder = select_decoder(encoder);
                let description = format!(
                    "{} name=raw ! {encoder} bitrate=200000 {options} ! {decoder}",
                    video.source_description()
                );
                let run = PipelineRun::with_setup(&description, |pipeline| {
                    add_buffer_probe(pipeline, "raw", move |buffer| {
                        for &roi in &rois {
                            let mut meta =
                                VideoRegionOfInterestMeta::add(buffer.make_mut(), "sign", roi);
                            if let Some(delta_qp) = delta_qp {
                                meta.add_param(
                                    gst::Structure::builder("roi/vaapi")
                                        .field("delta-qp", delta_qp)
                                        .build(),
                                );
                            }
                        }
                    });
                });
                compute_region_psnr(&video, run, Rect(48, 48, 48, 48))
            };
        let (baseline_psnr, roi) = (measure_psnr("", vec![], None), (48, 48, 48, 48));
        let gains =
            [None, Some(12)].map(|delta_qp| measure_psnr("", vec![roi], delta_qp) - baseline_psnr);
        assert!(gains[0] > 1.0 && gains[1] < -1.0, "{encoder}: {gains:?}");
        assert_eq!(
            measure_psnr("region-weight=1", vec![roi], None),
            baseline_psnr
        );
        let out_of_frame_rois = vec![
            (0, 0, 0, 0),
            (500, 0, 16, 16),
            (u32::MAX, u32::MAX, u32::MAX, u32::MAX),
        ];
        assert_eq!(
            measure_psnr("", out_of_frame_rois, None),
            baseline_psnr,
            "{encoder}"
        );
    }
}

/// Returns a synthetic face, with noise so that its quality depends on the bitrate, and those of
/// the recorded `clips` that are available.
fn load_face_clips(clips: &[&'static str]) -> Vec<(&'static str, RawVideo)> {
    let face = render_face(LIGHT_SKIN);
    let noise_filter = "-vf gblur=sigma=1.5,noise=c0s=12:c0_seed=1,scroll=h=0.001 -f rawvideo";
    let (bytes, _) = run_ffmpeg("-f rawvideo -s 176x144", face.file.path(), noise_filter);
    let synthetic = RawVideo {
        size: QCIF,
        file: write_temp_file(&bytes),
    };
    let recorded = clips.iter().filter_map(|&name| {
        let clip = find_shared_data(&format!("clips/{name}"))?;
        Some((name, RawVideo::convert("", &clip, QCIF, FRAME_COUNT)))
    });
    [("synthetic", synthetic)]
        .into_iter()
        .chain(recorded)
        .collect()
}

#[test]
fn faces_policy_raises_face_psnr() {
    for (_, video) in load_face_clips(&["carphone.mp4"]) {
        let measure_face_psnr = |policy| {
            let mixer_description = format!(
                "mcucompositor name=mix bitrate=300000 policy={policy} ! x263dec ! videocrop right={} bottom={}",
                CIF.0 / 2,
                CIF.1 / 2
            );
            compute_region_psnr(
                &video,
                run_mixer(&vec![video.source_description(); 4], &mixer_description).0,
                Rect(60, 36, 54, 54),
            )
        };
        let (faces_psnr, activity_psnr) =
            (measure_face_psnr("faces"), measure_face_psnr("activity"));
        assert!(
            faces_psnr > activity_psnr + 1.0,
            "{faces_psnr} against {activity_psnr}"
        );
    }
}

#[test]
fn facedetect_regions_match_faceroi_and_raise_region_psnr() {
    for (name, video) in load_face_clips(&["face-dark.mpg", "face-light.mpg"]) {
        let mut reference_regions = None;
        let mut measure_psnr = |options| {
            let description = format!(
                "{} ! {FACEDETECT} ! videoconvert name=marked ! x263enc bitrate=48000 {options} ! x263dec",
                video.source_description()
            );
            let (sender, boxes) = std::sync::mpsc::channel();
            let run = PipelineRun::with_setup(&description, |pipeline| {
                add_buffer_probe(pipeline, "marked", move |buffer| {
                    sender.send(read_regions(buffer)).unwrap()
                });
            });
            let boxes = reference_regions.insert(Vec::from_iter(boxes.try_iter()));
            compute_region_psnr(&video, run, boxes.concat()[0])
        };
        let (weighted_psnr, baseline_psnr) = (measure_psnr(""), measure_psnr("region-weight=1"));
        assert!(
            weighted_psnr > baseline_psnr + 0.2,
            "{name}: {weighted_psnr} against {baseline_psnr}"
        );
        let (match_count, reference_count) = count_matching_frames(
            &detect_faces(&video, "faceroi"),
            &reference_regions.unwrap(),
        );
        assert!(
            10 * match_count >= 9 * reference_count,
            "{name}: {match_count} of {reference_count}"
        );
    }
}
