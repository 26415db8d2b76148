//! Compares control by encoder profile with control by `rate-property`, on a varying link in virtual time.
//!
//! `cargo bench -p ratelab --bench steering -- VIDEO [ENCODER…]`. It fails if the two differ by over 1 dB, or if
//! a mock encoder has a link utilization under 0.8 or over 3% late frames.

use anyhow::{Result, ensure};
use ratelab::clip::{CIF, Clip, ClipFormat, FrameRate};
use ratelab::testing::mock_encoders;
use ratelab::testing::score::Score;

const SOFTWARE_ENCODERS: [(&str, &str); 2] = [
    (
        "x265enc speed-preset=ultrafast",
        "rate-property=bitrate rate-unit=1000",
    ),
    ("openh264enc", "rate-property=bitrate"),
];

fn main() -> Result<()> {
    let mock_models = mock_encoders::register_mock_encoders().iter();
    let mut arguments = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench");
    let shape = ClipFormat {
        size: Some(CIF),
        frame_rate: FrameRate::Decimated(1),
        seconds: 10.0,
    };
    let clip = match arguments.next() {
        Some(video) => Clip::load(video.as_ref(), shape)?,
        None => Clip::test_pattern(shape)?,
    };
    let selected: Vec<_> = arguments.collect();
    let encoders = (mock_models.map(|model| (model.factory, model.rate_properties(), true)))
        .chain(
            SOFTWARE_ENCODERS
                .map(|(encoder, rate_properties)| (encoder, rate_properties.into(), false)),
        )
        .filter(|(encoder, ..)| {
            selected.is_empty() || selected.iter().any(|name| encoder.starts_with(name))
        });
    let mut failed = Vec::new();
    println!("| Encoder | By its profile | By rate-property |\n|---|---|---|");
    for (encoder, rate_properties, is_mock) in encoders {
        let scores = [
            Score::measure(&clip, encoder, "")?,
            Score::measure(&clip, encoder, &rate_properties)?,
        ];
        println!(
            "| {encoder:13} | {} | {} |",
            scores[0].format_cell(),
            scores[1].format_cell()
        );
        let meets_link_limits = (scores.iter()).all(|score| score.is_acceptable(clip.frames.len()));
        if (scores[0].psnr - scores[1].psnr).abs() > 1.0 || (is_mock && !meets_link_limits) {
            failed.push(encoder);
        }
    }
    ensure!(
        failed.is_empty(),
        "encoders outside the PSNR, utilization or lateness limits: {failed:?}"
    );
    Ok(())
}
