//! Table 1 of Lin, Liou and Chen's rate control for multipoint transcoding.

use anyhow::{Context, Result, ensure};
use gst::prelude::*;
use rayon::prelude::*;

use super::{ExperimentResults, Options};
use crate::clip::{self, CIF, Clip, QCIF};
use crate::harness::{self, Harness};
use crate::link::Link;
use crate::measure;
use crate::quality_loop::hold_pictures;
use crate::report::table::Table;
use crate::transmission::Transmission;
use crate::viewer::{self, Viewer};

const BITRATE: u32 = 128_000;
const ENCODER: &str = "x263enc rate-control=tmn8";
/// The paper's sequences are not public. As in the paper, the most active participant is first.
const PARTICIPANTS: [&str; 4] = ["carphone", "salesman", "akiyo", "claire"];
/// The policies for the paper's Direct, DSWS and DSWS+RDST.
const POLICIES: [&str; 3] = ["direct", "skip", "activity"];
/// The published PSNR over all frames, for each policy and sub-window.
const TABLE_1: [[f64; 4]; 3] = [
    [30.03, 29.92, 30.41, 29.78],
    [30.25, 30.19, 30.55, 29.40],
    [31.39, 30.24, 29.98, 28.38],
];

/// One participant's coded stream at the transcoder's input.
struct IncomingStream {
    clip: Clip,
    transmission: Transmission,
}

impl IncomingStream {
    fn new(clip: Clip) -> Result<Self> {
        let link = Link::constant(BITRATE).create_element(0)?;
        let transmission = Transmission::run(&clip, ENCODER, &link, |_| {})?;
        Ok(Self { clip, transmission })
    }

    /// As in the paper, a sub-window is scored against the decoded input picture, and a skipped one by
    /// its last displayed content. `mix` holds the displayed luma plane for each frame.
    fn measure_psnr(&self, window: usize, mix: &[Vec<u8>]) -> Result<f64> {
        let [width, height, stride] = [QCIF.0, QCIF.1, CIF.0].map(|side| side as usize);
        let mut values = Vec::new();
        for (picture, displayed) in Viewer::new(&self.clip, &self.transmission, None)?.zip(mix) {
            let rows = displayed
                .chunks(stride)
                .skip(window / 2 * height)
                .take(height);
            let rows = Vec::from_iter(rows.map(|row| &row[window % 2 * width..][..width]));
            values.push(measure::compute_capped_psnr(
                &self.clip.extract_luma(&*picture?)?,
                &rows.concat(),
            ));
        }
        Ok(viewer::compute_mean_after_startup(&self.clip, &values))
    }
}

/// Returns the displayed luma plane of the mix for each frame.
fn transcode(participants: &[IncomingStream], policy: &str) -> Result<Vec<Vec<u8>>> {
    let sources = (0..participants.len()).map(|participant| {
        format!(
            "appsrc name=participant{participant} format=time max-bytes=0 ! mix.sink_{participant} "
        )
    });
    let harness = Harness::new(&format!(
        "{} mcucompositor name=mix encoder=\"{ENCODER}\" bitrate={BITRATE} policy={policy} stall-timeout=0 \
         ! x263dec name=decoder ! fakesink",
        sources.collect::<String>()
    ))?;
    let pictures = harness::observe_buffers(&harness.element("decoder")?, |pad, picture| {
        let caps = pad
            .current_caps()
            .context("the decoder's src pad has no caps")?;
        clip::extract_luma(picture, &gst_video::VideoInfo::from_caps(&caps)?)
    })?;
    harness.start(&[])?;
    for (participant, IncomingStream { clip, transmission }) in participants.iter().enumerate() {
        let source = harness.element(&format!("participant{participant}"))?;
        let source: gst_app::AppSrc = source.downcast().expect("the element is an appsrc");
        source.set_caps(Some(&transmission.caps));
        for (frame_index, buffer) in &transmission.received {
            let mut buffer = buffer.clone();
            buffer.make_mut().set_pts(clip.frame_time(*frame_index));
            buffer.make_mut().set_dts(None);
            source.push_buffer(buffer)?;
        }
        source.end_of_stream()?;
    }
    harness.finish(&[])?;

    let clip = &participants[0].clip;
    let pictures = (pictures.try_iter()).map(|(time, luma)| Ok((clip.frame_index_at(time), luma?)));
    let pictures: Vec<_> = pictures.collect::<Result<_>>()?;
    let (_, first_luma) = pictures
        .first()
        .context("mcucompositor produced no picture")?;
    Ok(hold_pictures(first_luma.len(), pictures)
        .take(clip.frames.len())
        .collect())
}

pub fn run_experiment(options: &Options) -> Result<ExperimentResults> {
    let clips = PARTICIPANTS.map(|name| options.load_sequence(name, QCIF, 2, 10.0));
    let mut clips = clips.into_iter().collect::<Result<Vec<_>>>()?;
    let frame_count = clips
        .iter()
        .map(|clip| clip.frames.len())
        .min()
        .unwrap_or(0);
    ensure!(frame_count > 1, "a clip is too short");
    clips
        .iter_mut()
        .for_each(|clip| clip.frames.truncate(frame_count));
    let participants: Vec<_> = clips
        .into_par_iter()
        .map(IncomingStream::new)
        .collect::<Result<_>>()?;
    let measure_policy = |policy: &&str| {
        let mix = transcode(&participants, policy)?;
        (participants.iter().enumerate())
            .map(|(window, participant)| participant.measure_psnr(window, &mix))
            .collect()
    };
    let measured: Vec<Vec<f64>> = POLICIES
        .par_iter()
        .map(measure_policy)
        .collect::<Result<_>>()?;

    let mut results = ExperimentResults::new(
        "Lin: dynamic rate control in multipoint transcoding",
        "Four QCIF streams at 128 kbit/s and 15 frames a second, mixed to CIF at 128 kbit/s by mcucompositor \
         under tmn8. The paper's own conference is not public, so compare gains with the paper's, not PSNR.",
    );
    // The measured and the published PSNR of one table cell.
    let cell_values = |policy: usize, window: Option<usize>| {
        [&measured[policy][..], &TABLE_1[policy]]
            .map(|psnr| window.map_or(measure::mean(psnr.iter().copied()), |window| psnr[window]))
    };
    let mut table = Table::new([
        "Sub-window",
        "Direct",
        "DSWS (skip)",
        "DSWS+RDST (activity)",
    ]);
    for window in [Some(0), Some(1), Some(2), Some(3), None] {
        let name = window.map_or("Average", |window| PARTICIPANTS[window]);
        let cells = (0..POLICIES.len())
            .map(|policy| cell_values(policy, window))
            .map(|[measured, paper]| format!("{measured:.2} ({paper:.2})"));
        table.add_row([name.to_owned()].into_iter().chain(cells));
    }
    results.add_table(
        "Table 1, over all frames, with the published figures in brackets:",
        table,
    );

    for (claim, policy, window) in [
        ("DSWS in the most active sub-window", 1, Some(0)),
        ("DSWS on average", 1, None),
        ("DSWS+RDST in the most active sub-window", 2, Some(0)),
        ("DSWS+RDST on average", 2, None),
    ] {
        let (with_policy, direct) = (cell_values(policy, window), cell_values(0, window));
        let (gain, published) = (with_policy[0] - direct[0], with_policy[1] - direct[1]);
        results.add_claim(
            &format!("The gain over Direct, to one decimal: {claim}"),
            &format!("{published:+.2} dB"),
            &format!("{gain:+.2} dB"),
            (10.0 * gain).round() >= (10.0 * published).round(),
        );
    }
    Ok(results)
}
