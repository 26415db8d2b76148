//! `ratelab probe` on mock encoders with known behaviour.

use ratelab::probe::{Options, run};

fn run_probe(encoder: &str) -> Result<String, String> {
    ratelab::testing::mock_encoders::register_mock_encoders();
    let options = Options {
        encoder: encoder.into(),
        rate_property: None,
        rate_unit: None,
        size: ratelab::clip::CIF,
    };
    let mut text = Vec::new();
    run(&options, &mut text).map_err(|error| format!("{error:#}"))?;
    Ok(String::from_utf8(text).unwrap())
}

#[test]
fn probe_reports_encoder_behavior_and_launch_line() {
    for (encoder, expected_lines) in [
        (
            // The queue moves the output to another thread, as with a hardware encoder.
            "v4l2h264enc ! queue",
            [
                "key frame: no",
                "Use\n  adaptiveq encoder=\"v4l2h264enc ! queue\"\n",
            ],
        ),
        (
            "unprofiledenc",
            [
                "key frame: yes",
                "Use\n  adaptiveq encoder=\"unprofiledenc rate-control=cbr keyframe-period=300\" \
                 rate-property=bitrate rate-unit=1000\n",
            ],
        ),
    ] {
        let text = run_probe(encoder).unwrap();
        let common_lines = ["new rate:     yes", "held back:     0", "on request: yes"];
        assert!(
            expected_lines
                .iter()
                .chain(&common_lines)
                .all(|expected_text| text.contains(expected_text)),
            "{text}"
        );
    }
}

#[test]
fn probe_error_names_cause() {
    for (encoder, expected_text) in [
        ("svtav1enc", "does not follow target-bitrate"),
        ("jpegenc", "Give --rate-property"),
        ("videoconvert", "holds no video encoder"),
        ("absentenc", "absentenc"),
    ] {
        let error = run_probe(encoder).unwrap_err();
        assert!(error.contains(expected_text), "{error}");
    }
}
