//! The encoders respect SDP `fmtp` parameters in the RTP caps, with each payloader.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use ratelab::testing::video::{CIF, PipelineRun, QCIF, RawVideo, Size};

use crate::helpers::list_annexes;

const DURATION_SECONDS: usize = 2;
const H263_PLUS: &str = "rtph263ppay ! application/x-rtp,encoding-name=H263-1998";
const H263_2000: &str = "rtph263ppay ! application/x-rtp,encoding-name=H263-2000";
const H263: &str = "rtph263pay ! application/x-rtp,encoding-name=H263";
const H261: &str = "h261pay ! application/x-rtp";
const RTPH261PAY: &str = "rtph261pay ! application/x-rtp";

/// The caps and buffers on the encoder's source pad.
struct EncoderOutput {
    caps: gst::Structure,
    /// The PTS in milliseconds and the contents of each picture.
    pictures: Vec<(u64, Vec<u8>)>,
}

impl EncoderOutput {
    fn from_fmtp(
        video: &RawVideo,
        (upstream, options): (&str, &str),
        payloader: &str,
        fmtp: &str,
    ) -> Self {
        let encoder = if payloader.contains("h261") {
            "h261enc"
        } else {
            "x263enc"
        };
        let description = format!(
            "{} ! {upstream} {encoder} name=enc speed-preset=fast {options} ! {payloader},{fmtp}",
            video.source_description()
        );
        let samples = Arc::new(Mutex::new(Vec::new()));
        PipelineRun::with_setup(&description, |pipeline| {
            let (pad, samples) = (
                pipeline.by_name("enc").unwrap().static_pad("src").unwrap(),
                samples.clone(),
            );
            pad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
                let picture = info.buffer().unwrap();
                let pts_and_bytes = (
                    (picture.pts().unwrap().useconds() + 500) / 1000,
                    picture.map_readable().unwrap().to_vec(),
                );
                samples
                    .lock()
                    .unwrap()
                    .push((pad.current_caps().unwrap(), pts_and_bytes));
                gst::PadProbeReturn::Ok
            });
        })
        .expect_success();
        let (caps, pictures): (Vec<_>, _) = samples.lock().unwrap().drain(..).unzip();
        Self {
            caps: caps[0].structure(0).unwrap().to_owned(),
            pictures,
        }
    }

    fn size(&self) -> Size {
        ["width", "height"]
            .map(|dimension| self.caps.get::<i32>(dimension).unwrap() as usize)
            .into()
    }

    fn min_interval_ms(&self) -> u64 {
        self.pictures
            .windows(2)
            .map(|pair| pair[1].0 - pair[0].0)
            .min()
            .unwrap()
    }

    /// Measured from 1 s to 2 s, the second half of the video.
    fn bitrate_kbps(&self) -> usize {
        let second_half = self.pictures.iter().filter(|(time, _)| *time >= 1000);
        second_half.map(|(_, bytes)| 8 * bytes.len()).sum::<usize>() / 1000
    }

    /// Whether the first H.263 picture has the extended header (PLUSPTYPE).
    fn has_plus_header(&self) -> bool {
        self.pictures[0].1[4] >> 2 & 7 == 7
    }
}

const SCALER_AND_BITRATE: (&str, &str) = ("videoscale !", "bitrate=600000");

#[test]
fn resolution_and_minimum_picture_interval_are_respected() {
    let video = RawVideo::generate((320, 240), 20);
    for payloader in [H263_PLUS, H263, H261, RTPH261PAY] {
        for (fmtp, size, interval) in [
            ("qcif=(string)2,cif=(string)4", CIF, 133),
            ("QCIF=3,cif=0", QCIF, 100),
        ] {
            let output = EncoderOutput::from_fmtp(&video, SCALER_AND_BITRATE, payloader, fmtp);
            assert_eq!(
                (output.size(), output.min_interval_ms()),
                (size, interval),
                "{payloader},{fmtp}"
            );
            assert!(
                payloader.contains("h261") || !output.has_plus_header(),
                "{payloader},{fmtp}"
            );
        }
    }
    let output = EncoderOutput::from_fmtp(
        &video,
        SCALER_AND_BITRATE,
        H263_PLUS,
        "custom=(string)\"352\\,240\\,2\"",
    );
    assert_eq!((output.size(), output.min_interval_ms()), ((320, 240), 66));
}

#[test]
fn maxbr_and_level_limit_bitrate_without_raising_it() {
    let video = RawVideo::generate(QCIF, 30 * DURATION_SECONDS);
    for (payloader, fmtp, max_kbps, interval) in [
        (H263_PLUS, "maxbr=(string)1280", 128, 33),
        (H263, "maxbr=(string)1280,qcif=(string)2", 128, 66),
        (H263_2000, "profile=(string)0,level=(string)10", 64, 66),
        (H263_2000, "profile=(string)3,level=(string)45", 128, 66),
        (H263_2000, "profile=(string)0,level=(string)30", 384, 33),
    ] {
        let output = EncoderOutput::from_fmtp(&video, SCALER_AND_BITRATE, payloader, fmtp);
        assert!(
            (max_kbps * 8 / 10..=max_kbps * 105 / 100).contains(&output.bitrate_kbps()),
            "{fmtp}: {}",
            output.bitrate_kbps()
        );
        assert_eq!(output.min_interval_ms(), interval, "{fmtp}");
    }
    let [with_high_limit, without_limit] = ["maxbr=(string)20480", "media=video"]
        .map(|fmtp| EncoderOutput::from_fmtp(&video, ("", ""), H263_PLUS, fmtp));
    assert_eq!(with_high_limit.bitrate_kbps(), without_limit.bitrate_kbps());

    let description = format!(
        "{} ! vqmfeedback min-quantizer=1 ! application/x-rtp,maxbr=(string)1280",
        video.source_description()
    );
    let bits = 8 * PipelineRun::from_description(&description).bytes().len();
    assert!(
        (100_000 * DURATION_SECONDS..145_000 * DURATION_SECONDS).contains(&bits),
        "{bits}"
    );
}

#[test]
fn profile_restricts_annexes() {
    let video = RawVideo::generate(QCIF, 2);
    for (profile, annexes) in [(0, ""), (1, "ijt"), (2, ""), (3, "ijt")] {
        let fmtp = format!("profile=(string){profile},level=(string)30");
        let output = EncoderOutput::from_fmtp(&video, SCALER_AND_BITRATE, H263_2000, &fmtp);
        assert_eq!(
            (
                list_annexes(&output.caps).as_str(),
                output.has_plus_header()
            ),
            (annexes, !annexes.is_empty()),
            "{fmtp}"
        );
    }
}

#[test]
fn renegotiated_fmtp_applies_from_next_picture() {
    let video = RawVideo::generate(QCIF, 30);
    let description = format!(
        "{} ! x263enc name=enc bitrate=600000 ! rtph263pay mtu=60000 ! capsfilter name=offer caps-change-mode=delayed",
        video.source_description()
    );
    let run = PipelineRun::with_setup(&description, |pipeline| {
        let offer = pipeline.by_name("offer").unwrap().downgrade();
        let pad = pipeline.by_name("enc").unwrap().static_pad("sink").unwrap();
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            if info
                .buffer()
                .unwrap()
                .pts()
                .unwrap()
                .useconds()
                .abs_diff(500_000)
                < 1000
            {
                (offer.upgrade().unwrap())
                    .set_property_from_str("caps", "application/x-rtp,qcif=(string)3");
            }
            gst::PadProbeReturn::Ok
        });
    });
    let mut times = run.expect_success().timestamps_ms();
    times.dedup();
    assert!(
        times.ends_with(&[467, 500, 600, 700, 800, 900]),
        "{times:?}"
    );
}

#[test]
fn unsatisfiable_fmtp_error_lists_offered_formats() {
    let source = RawVideo::generate(CIF, 1);
    for (encoder, fmtp, cause) in [
        (
            format!("x263enc ! {H263_PLUS}"),
            "sqcif=(string)1,qcif=(string)2",
            "128x96 at 29.97 frames a second, 176x144 at 14.99",
        ),
        (
            format!("x263enc ! {H263_2000}"),
            "profile=(string)0,level=(string)10",
            "offers 176x144 at 14.99",
        ),
        (
            format!("h261enc ! {H261}"),
            "qcif=(string)1",
            "offers 176x144",
        ),
        (
            format!("x263enc ! {H263}"),
            "cif=(string)often",
            "cif=often",
        ),
        (
            format!("x263enc ! {H263}"),
            "cif=(string)33",
            "interval of 33",
        ),
    ] {
        let error = PipelineRun::from_description(&format!(
            "{} ! {encoder},{fmtp}",
            source.source_description()
        ))
        .outcome
        .error;
        assert!(
            error.as_ref().is_some_and(|error| error.contains(cause)),
            "{fmtp}: {error:?}"
        );
    }
}
