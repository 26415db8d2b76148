//! `faceroi` against OpenCV's `facedetect`.

use std::path::Path;

use crate::find_clip;
use crate::{measure_element_time, measure_min_seconds};
use ratelab::testing::conference::{FACEDETECT, Rect, count_matching_frames, detect_faces};
use ratelab::testing::video::{CIF, RawVideo, Size};

const CLIP_NAMES: [&str; 8] = [
    "face-dark",
    "face-light",
    "akiyo",
    "salesman",
    "carphone",
    "claire",
    "foreman",
    "mother-daughter",
];
const FRAME_COUNT: usize = 300;

pub fn report_accuracy(clips: &Path) {
    println!(
        "\n| Clip | Frames in which `facedetect` finds a face | `faceroi` agrees | Its boxes a frame |\n|---|---|---|---|"
    );
    for name in CLIP_NAMES {
        let video = RawVideo::convert("", &find_clip(clips, name), CIF, FRAME_COUNT);
        let detections = detect_faces(&video, "faceroi");
        let (agreed_count, reference_count) =
            count_matching_frames(&detections, &detect_faces(&video, FACEDETECT));
        let boxes_per_frame = detections.concat().len() as f64 / detections.len() as f64;
        println!(
            "| {name} | {reference_count} of {} | {agreed_count} | {boxes_per_frame:.2} |",
            detections.len()
        );
    }
    report_labelled_clips(clips);
}

/// Left, right, top and bottom, as fractions of the picture size.
type FaceRegion = [f64; 4];

/// Clips on which `facedetect` is unreliable, with the region of each face. The regions are model-labelled.
const LABELLED_CLIPS: [(&str, Size, &[FaceRegion]); 4] = [
    ("football", CIF, &[]),
    (
        "paris",
        CIF,
        &[[0.1, 0.48, 0.15, 0.42], [0.7, 0.97, 0.18, 0.44]],
    ),
    (
        "news",
        CIF,
        &[[0.17, 0.36, 0.38, 0.62], [0.68, 0.87, 0.42, 0.68]],
    ),
    (
        "four-people",
        (1280, 720),
        &[
            [0.15, 0.32, 0.3, 0.52],
            [0.34, 0.52, 0.28, 0.5],
            [0.55, 0.74, 0.25, 0.47],
            [0.84, 1.0, 0.2, 0.44],
        ],
    ),
];

/// A box matches a face if its centre lies in that face's region.
fn report_labelled_clips(clips: &Path) {
    println!(
        "\n| Clip | Frames with a false box | With each face | With three faces |\n|---|---|---|---|"
    );
    for (name, size, regions) in LABELLED_CLIPS {
        let detections = detect_faces(
            &RawVideo::convert("", &find_clip(clips, name), size, FRAME_COUNT),
            "faceroi",
        );
        let is_in_region = |&Rect(x, y, width, height): &Rect, region: &FaceRegion| {
            (region[0]..region[1]).contains(&((x + width / 2) as f64 / size.0 as f64))
                && (region[2]..region[3]).contains(&((y + height / 2) as f64 / size.1 as f64))
        };
        let has_match = |boxes: &[Rect], region: &FaceRegion| {
            boxes.iter().any(|area| is_in_region(area, region))
        };
        let format_percentage = |predicate: &dyn Fn(&[Rect]) -> bool| {
            format!(
                "{}%",
                100 * detections.iter().filter(|boxes| predicate(boxes)).count() / detections.len()
            )
        };
        println!(
            "| {name} | {} | {} | {} |",
            format_percentage(&|boxes| boxes
                .iter()
                .any(|area| !regions.iter().any(|region| is_in_region(area, region)))),
            Vec::from_iter(
                regions
                    .iter()
                    .map(|region| format_percentage(&|boxes| has_match(boxes, region)))
            )
            .join(", "),
            format_percentage(&|boxes| regions
                .iter()
                .filter(|region| has_match(boxes, region))
                .count()
                >= 3)
        );
    }
}

pub fn report_speed(clips: &Path) {
    let videos =
        CLIP_NAMES.map(|name| RawVideo::convert("", &find_clip(clips, name), CIF, FRAME_COUNT));
    let frame_seconds = measure_min_seconds(&videos, |video| {
        let frames =
            video.file.as_file().metadata().unwrap().len() as usize / (CIF.0 * CIF.1 * 3 / 2);
        measure_element_time(&format!(
            "{} ! faceroi name=timed ! fakesink",
            video.source_description()
        )) / frames as u32
    });
    let (low, high) = (
        frame_seconds.into_iter().fold(f64::MAX, f64::min),
        frame_seconds.into_iter().fold(0.0, f64::max),
    );
    println!(
        "\n`faceroi` takes {:.3} to {:.3} ms a CIF frame.",
        1e3 * low,
        1e3 * high
    );
}
