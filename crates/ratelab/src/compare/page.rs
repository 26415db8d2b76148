//! The HTML report of a comparison.

use anyhow::{Context, Result};

use super::comparison::{Comparison, SenderResult};
use super::{call_charts, charts};
use crate::call::{Network, PLAIN_KEY_FRAME_INTERVAL, TransportKind};
use crate::clip::Clip;
use crate::report::page::Page;
use crate::viewer::{self, Viewer};

const EXPLANATION: &str = "PSNR compares every source frame after the first 0.6 s with the luma on screen at its \
    deadline, so late, lost and skipped frames all cost. Late counts the frames that missed the bound or never \
    came. The first picture is exempt, and its delay is under First; p95 and Worst are the others' delays.";

const CALL_EXPLANATION: &str = "PSNR compares every source frame after the first 0.6 s with the luma on screen at \
    its deadline, so late, lost and skipped frames all cost. A frame is on time if it or a later one is up by then, \
    damaged or not. A freeze is a gap of over 200 ms between pictures. Repair is parity and retransmissions over media. \
    Coding and decoding take no time here.";
/// Limits the page size: each selected frame adds one still per sender.
const MAX_WORST_FRAMES: usize = 4;

pub fn render_html(comparison: &Comparison) -> Result<String> {
    let mut page = Page::new(&comparison.video);
    page.add_paragraph(&format!("{}.", comparison.describe_conditions()));
    page.add_table(&comparison.summary_table());
    page.add_paragraph(match comparison.network {
        Some(_) => CALL_EXPLANATION,
        None => EXPLANATION,
    });
    comparison
        .warnings()
        .for_each(|warning| page.add_paragraph(&warning));

    page.add_heading("Over time");
    for chart in [
        charts::plot_rate,
        charts::plot_delay,
        charts::plot_psnr,
        charts::plot_skipped_frames,
    ] {
        page.add_chart(&chart(comparison))?;
    }
    match charts::plot_quantizer(comparison) {
        Some(chart) => page.add_chart(&chart)?,
        None => page.add_paragraph(
            "There is no plot of the quantiser, since none of these encoders reports it.",
        ),
    }

    if let Some(network) = &comparison.network {
        page.add_heading("Freezes, repair, size and paths");
        for chart in call_charts::build_all(comparison, network) {
            page.add_chart(&chart)?;
        }
    }

    page.add_heading("What the viewers see");
    add_stills(&mut page, comparison)?;

    page.add_heading("The senders in a gst-launch line");
    for result in &comparison.results {
        match &comparison.network {
            Some(network) => page.add_code(&format_launch_lines(result, network)),
            None => page.add_code(&result.config.pipeline),
        }
    }
    Ok(page.finish())
}

fn format_launch_lines(result: &SenderResult, network: &Network) -> String {
    let sender = &result.config.pipeline;
    let payloader = result.call.as_ref().map_or("", |call| call.payloader);
    let paths = if network.paths.len() > 1 {
        " paths=…"
    } else {
        ""
    };
    let sink_options = match network.latency > network.delay_budget {
        true => " sync=false\n(a syncing sink would wait out the latency, past the deadline)",
        false => "",
    };
    match result.config.transport {
        TransportKind::Session => format!(
            "… ! {sender} ! {payloader} ! rtplinksink host=H port=5004{paths}\nrtplinksrc port=5004 latency={} ! decodebin ! videoconvert ! autovideosink{sink_options}",
            network.latency.as_millis()
        ),
        TransportKind::Plain => format!(
            "… ! {sender} ! {payloader} ! udpsink host=H port=5004\n(with a key frame every {} s)",
            PLAIN_KEY_FRAME_INTERVAL.as_secs()
        ),
    }
}

/// Returns the indices of the frames to show as stills, in ascending order, each with its caption.
fn select_still_frames(comparison: &Comparison) -> Vec<(usize, String)> {
    let scored = viewer::find_first_scored_index(&comparison.clip)..comparison.clip.frames.len();
    let scores = |index: usize| {
        comparison
            .results
            .iter()
            .map(move |result| result.psnr[index])
    };
    let max_psnr = |index| scores(index).fold(f64::MIN, f64::max);
    let min_psnr = |index| scores(index).fold(f64::MAX, f64::min);
    let find_max_index = |metric: &dyn Fn(usize) -> f64| {
        scored
            .clone()
            .max_by(|&a, &b| metric(a).total_cmp(&metric(b)))
    };
    let max_spread_index = find_max_index(&|index| max_psnr(index) - min_psnr(index))
        .filter(|_| comparison.results.len() > 1);
    let stills = if comparison.network.is_some() {
        let mut ranked = Vec::from_iter(scored.clone());
        let first_sender_psnr = &comparison.results[0].psnr;
        ranked.sort_by(|&a, &b| first_sender_psnr[a].total_cmp(&first_sender_psnr[b]));
        let find_worst_frame = |SenderResult { config, psnr, .. }: &SenderResult| {
            (
                find_max_index(&|index| -psnr[index]),
                format!("the worst moment of {}", config.name),
            )
        };
        (comparison
            .results
            .iter()
            .take(MAX_WORST_FRAMES)
            .map(find_worst_frame))
        .chain([(Some(ranked[ranked.len() / 2]), "a typical moment".into())])
        .collect()
    } else {
        vec![
            (max_spread_index, "where the senders differ most".into()),
            (
                find_max_index(&|index| -max_psnr(index)),
                "the hardest moment".into(),
            ),
            (
                Some(scored.start.midpoint(scored.end - 1)),
                "halfway".into(),
            ),
        ]
    };
    let mut stills: Vec<_> = stills
        .into_iter()
        .filter_map(|(index, reason)| Some((index?, reason)))
        .collect();
    stills.sort_by_key(|still| still.0);
    stills.dedup_by_key(|still| still.0);
    stills
}

fn add_stills(page: &mut Page, comparison: &Comparison) -> Result<()> {
    let Comparison {
        clip,
        results,
        max_delay,
        ..
    } = comparison;
    let viewers = results
        .iter()
        .map(|result| Ok(Viewer::new(clip, &result.transmission, Some(*max_delay))?.enumerate()));
    let mut viewers: Vec<_> = viewers.collect::<Result<_>>()?;
    for (index, reason) in select_still_frames(comparison) {
        let mut pictures = vec![("Source".into(), encode_png(clip, &clip.frames[index])?)];
        for (result, viewer) in results.iter().zip(&mut viewers) {
            let (_, displayed) = viewer
                .find(|(viewer_index, _)| *viewer_index == index)
                .context("the video ended early")?;
            let caption = format!("{}: {:.1} dB", result.config.name, result.psnr[index]);
            pictures.push((caption, encode_png(clip, &displayed?)?));
        }
        page.add_pictures(
            &format!("At {:.2} s, {reason}", index as f64 / clip.fps()),
            &pictures,
        );
    }
    Ok(())
}

fn encode_png(clip: &Clip, picture: &gst::Buffer) -> Result<Vec<u8>> {
    let sample = gst::Sample::builder()
        .buffer(picture)
        .caps(&clip.caps())
        .build();
    let png = gst_video::convert_sample(
        &sample,
        &gst::Caps::new_empty_simple("image/png"),
        gst::ClockTime::NONE,
    )
    .context("cannot encode a PNG; install gstreamer1.0-plugins-good for pngenc")?;
    Ok(png
        .buffer()
        .context("the PNG is empty")?
        .map_readable()?
        .to_vec())
}
