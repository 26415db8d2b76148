//! PSNR of each mixing policy and of `compositor` with FFmpeg, in the paper's configuration.

use std::path::Path;

use crate::participant::{
    BITRATE, CLIP_NAMES, FPS, FRAME_BYTES, FRAME_COUNT, Participant, describe_compositor,
    describe_mixer_inputs, encode_with_ffmpeg,
};
use ratelab::testing::conference::{FACEDETECT, Rect, detect_faces, select_displayed_pictures};
use ratelab::testing::video::{
    CIF, PipelineRun, QCIF, RawVideo, decode_with_ffmpeg, psnr, write_temp_file,
};

const MAX_DELAY: f64 = 0.15;
/// Initial frames that are excluded from the means, since the first picture may take this long to send.
const STARTUP_FRAME_COUNT: usize = 9;
const FFMPEG_BEST_OPTIONS: &str =
    "-mbd rd -trellis 2 -cmp 2 -subcmp 2 -mpv_flags +cbp_rd+mv0 -last_pred 2";

struct Scenario {
    participants: [Participant; 4],
    /// The `facedetect` boxes in the original, for each participant and frame.
    faces: [Vec<Vec<Rect>>; 4],
    /// Maps a frame index to the index of the most active participant.
    speaker: fn(usize) -> usize,
}

impl Scenario {
    fn new(participants: [Participant; 4], speaker: fn(usize) -> usize) -> Self {
        Self {
            faces: participants
                .each_ref()
                .map(|participant| detect_faces(&participant.original, FACEDETECT)),
            participants,
            speaker,
        }
    }

    fn report_mixer(&self, name: &str, elements: &str, mixer: &str) {
        let run = PipelineRun::from_description(
            &(describe_mixer_inputs(&self.participants, 4, elements) + mixer),
        )
        .expect_success();
        let pictures = decode_with_ffmpeg("-f h263", write_temp_file(&run.bytes()).path());
        let times = run
            .timestamps_ms()
            .into_iter()
            .map(|time| time as f64 / 1000.0);
        let sent = times.zip(run.buffers().map(|buffer| buffer.size()));
        self.print_row(
            name,
            &select_displayed_pictures(&run, &pictures, FPS as u64, FRAME_COUNT),
            sent,
        );
    }

    fn report_ffmpeg_baseline(&self) {
        let mosaic = PipelineRun::from_description(
            &(describe_mixer_inputs(&self.participants, 4, "avdec_h263 !")
                + &describe_compositor(2)),
        );
        // With its default `qmin`, FFmpeg uses only half the bitrate on a low-motion scene.
        let buffer = (BITRATE as f64 * MAX_DELAY) as usize;
        let options = format!("-bufsize {buffer} -qmin 1 -lmin 1 {FFMPEG_BEST_OPTIONS} -f h263");
        let stream = write_temp_file(&encode_with_ffmpeg(
            write_temp_file(&mosaic.bytes()).path(),
            CIF,
            &options,
        ));
        let pictures = decode_with_ffmpeg("-f h263", stream.path());
        let parsed = PipelineRun::from_description(&format!(
            "filesrc location={} ! h263parse",
            stream.path().display()
        ));
        let times = (0..).map(|frame| f64::from(frame) / FPS as f64);
        let sent = times.zip(parsed.buffers().map(|buffer| buffer.size()));
        self.print_row(
            "`compositor` and FFmpeg",
            &Vec::from_iter(pictures.chunks(4 * FRAME_BYTES)),
            sent,
        );
    }

    /// The mean luma PSNR of the active tile, of all tiles and of the faces, against `reference`.
    fn compute_psnr(
        &self,
        displayed: &[&[u8]],
        reference: impl Fn(&Participant) -> &RawVideo,
    ) -> [f64; 3] {
        let (mut active_psnr, mut all_psnr, mut face_psnr) = (Vec::new(), Vec::new(), Vec::new());
        for (tile, participant) in self.participants.iter().enumerate() {
            let reference = reference(participant).bytes();
            for (frame, reference_frame) in reference
                .chunks(FRAME_BYTES)
                .enumerate()
                .skip(STARTUP_FRAME_COUNT)
            {
                let score = |area: Rect| {
                    psnr(
                        &area.crop_luma(reference_frame, QCIF),
                        &area
                            .offset_by(Rect::from_tile_index(tile))
                            .crop_luma(displayed[frame], CIF),
                    )
                };
                let tile_psnr = score(Rect::from_tile_index(0));
                all_psnr.push(tile_psnr);
                active_psnr.extend(((self.speaker)(frame) == tile).then_some(tile_psnr));
                face_psnr.extend(self.faces[tile][frame].iter().copied().map(score));
            }
        }
        [active_psnr, all_psnr, face_psnr]
            .map(|values| values.iter().sum::<f64>() / values.len() as f64)
    }

    /// `sent` yields each picture's time in seconds and size in bytes. Late pictures are counted, but do not
    /// lower the PSNR.
    fn print_row(&self, name: &str, displayed: &[&[u8]], sent: impl Iterator<Item = (f64, usize)>) {
        let (mut busy_until, mut late_count, mut total_bytes) = (0.0, 0, 0);
        for (time, bytes) in sent {
            busy_until = time.max(busy_until) + 8.0 * bytes as f64 / BITRATE as f64;
            // Times are rounded to milliseconds.
            late_count += usize::from(total_bytes > 0 && busy_until > time + MAX_DELAY + 0.001);
            total_bytes += bytes;
        }
        let decoded = self.compute_psnr(displayed, |participant| &participant.decoded);
        let original = self.compute_psnr(displayed, |participant| &participant.original);
        let cells = (decoded.iter().zip(original))
            .map(|(decoded, original)| format!("{decoded:.2} ({original:.2}) | "));
        let rate = (8 * total_bytes * FPS / FRAME_COUNT) as f64 / 1000.0;
        println!(
            "| {name} | {}{rate:.0} | {late_count} |",
            cells.collect::<String>()
        );
    }

    fn print_table(&self, title: &str) {
        println!(
            "\n| {title} | Active tile | All tiles | Faces | kbit/s | Late |\n|---|---|---|---|---|---|"
        );
        for control in ["deadline", "tmn8"] {
            for policy in ["direct", "skip", "activity", "faces"] {
                let mixer = format!(
                    "mcucompositor name=mix bitrate={BITRATE} policy={policy} encoder=\"x263enc rate-control={control}\""
                );
                self.report_mixer(&format!("`{policy}`, `{control}`"), "", &mixer);
            }
        }
        let stock_mixer = format!("{} ! x263enc bitrate={BITRATE}", describe_compositor(2));
        self.report_mixer("`compositor` and `x263enc`", "avdec_h263 !", &stock_mixer);
        self.report_ffmpeg_baseline();
    }
}

pub fn report_quality(clips: &Path) {
    println!(
        "Luma PSNR in dB against the incoming pictures, and in brackets against the originals."
    );
    let all_moving =
        CLIP_NAMES.map(|name| Participant::new(&crate::find_clip(clips, name), |_| true));
    Scenario::new(all_moving, |_| 3).print_table("All move");

    let select_speaker = |frame| 4 * frame / FRAME_COUNT;
    let alternating = std::array::from_fn(|participant| {
        let is_moving = |frame| select_speaker(frame) == participant;
        Participant::new(&crate::find_clip(clips, CLIP_NAMES[participant]), is_moving)
    });
    Scenario::new(alternating, select_speaker).print_table("In turns");
}
