//! Tests of the rate controllers with the real encoder and a leaky-bucket link model.

use super::*;
use crate::controlled::{CodedPicture, Control, ControlledEncoder, RateControlMethod};
use ratecontrol_core::buffer_model::LinkState;
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::control::refresh::RefreshSchedule;
use ratecontrol_core::units::{BitRate, Bits, QuantizerRange};

struct Sender {
    encoder: ControlledEncoder,
    method: RateControlMethod,
    link: LinkState,
    max_delay: Duration,
    quantizers: QuantizerRange,
    schedule: RefreshSchedule,
    frame_index: u32,
}

impl Sender {
    fn new(standard: Standard, method: RateControlMethod, rate: u64) -> Self {
        Self {
            encoder: ControlledEncoder::new(Format::baseline(standard, QCIF)),
            method,
            link: LinkState::idle(BitRate(rate)),
            max_delay: Duration::from_millis(133),
            quantizers: QuantizerRange::FULL,
            schedule: RefreshSchedule::default(),
            frame_index: 0,
        }
    }

    /// Returns the coded picture and the delay until its last bit is sent, or `None` if the frame
    /// is skipped.
    fn send_frame(&mut self, image: &Image) -> Option<(CodedPicture, Duration)> {
        let frame = FrameContext {
            time: FRAME_INTERVAL * self.frame_index,
            interval: FRAME_INTERVAL,
            link: self.link,
            max_delay: self.max_delay,
            quantizers: self.quantizers,
        };
        let coded = self.encoder.encode(
            (image.picture(), Default::default()),
            &frame,
            Control::Internal(self.method),
            self.schedule,
            &Settings::default(),
        );
        let queued_bits = self.link.backlog
            + coded.as_ref().map_or(Bits::ZERO, |coded| {
                coded.cost.bits + self.link.frame_overhead
            });
        self.link.backlog = queued_bits.saturating_sub(self.link.rate.bits_in(FRAME_INTERVAL));
        self.frame_index += 1;
        coded.map(|coded| (coded, self.link.rate.time_for(queued_bits)))
    }

    fn send_frames(&mut self, frames: u32) -> Vec<(CodedPicture, Duration)> {
        (0..frames)
            .filter_map(|_| self.send_frame(&Image::with_motion(QCIF, self.frame_index, 0)))
            .collect()
    }
}

fn sum_bits(pictures: &[(CodedPicture, Duration)]) -> f64 {
    pictures
        .iter()
        .map(|(coded, _)| coded.cost.bits.as_f64())
        .sum()
}

#[test]
fn frames_meet_max_delay_at_constant_rate_for_any_content() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for case in 0..12 {
        let standard = [Standard::H263, Standard::H261][case % 2];
        let method = [
            RateControlMethod::Deadline,
            RateControlMethod::Deadline,
            RateControlMethod::SpatioTemporal,
        ][case % 3];
        let mut sender = Sender::new(standard, method, 24_000 << rng.random_range(0..6));
        sender.max_delay = Duration::from_millis(rng.random_range(50..300));
        sender.link.frame_overhead = Bits(rng.random_range(0..400));
        let (mut scene, mut sent_count) = (0, 0);
        for frame in 0..60 {
            scene += u32::from(rng.random_ratio(1, 10));
            if rng.random_ratio(1, 15) {
                sender.encoder.request_refresh();
            }
            let image = if scene % 5 == 4 {
                Image::from_noise(QCIF, frame.into())
            } else {
                Image::with_motion(QCIF, frame, scene)
            };
            if let Some((_, delay)) = sender.send_frame(&image) {
                assert!(
                    frame == 0 || delay <= sender.max_delay,
                    "case {case}, frame {frame}: {delay:?}"
                );
                sent_count += 1;
            }
        }
        assert!(sent_count >= 8, "case {case}: frames sent: {sent_count}");
    }
}

#[test]
fn controllers_track_rate_changes_without_key_frames() {
    for method in [
        RateControlMethod::Tmn8,
        RateControlMethod::SpatioTemporal,
        RateControlMethod::Deadline,
    ] {
        let mut sender = Sender::new(Standard::H263, method, 0);
        for rate in [200_000, 50_000, 200_000] {
            sender.link.rate = BitRate(rate);
            let (transient, converged) = (sender.send_frames(30), sender.send_frames(60));
            assert!(
                (sum_bits(&converged) / 2.0 / rate as f64 - 1.0).abs() < 0.06,
                "{method:?} produced {} bit/s, expected {rate}",
                sum_bits(&converged) / 2.0
            );
            assert!(
                transient[1..]
                    .iter()
                    .chain(&converged)
                    .all(|(coded, _)| !coded.is_intra)
            );
        }
    }
}

#[test]
fn first_picture_uses_the_startup_delay() {
    let delay =
        Sender::new(Standard::H263, RateControlMethod::Deadline, 32_000).send_frames(1)[0].1;
    assert!((500..600).contains(&delay.as_millis()), "{delay:?}");
}

#[test]
fn deadline_gives_static_background_higher_psnr_than_moving_area() {
    let mut sender = Sender::new(Standard::H263, RateControlMethod::Deadline, 48_000);
    sender.send_frames(1);
    let mut image = Image::with_motion(QCIF, 0, 0);
    for frame in 1..90 {
        image.planes[0][176 * 48..]
            .copy_from_slice(&Image::with_motion(QCIF, frame, 1).planes[0][176 * 48..]);
        sender.send_frame(&image);
    }
    let output = collect_samples(&sender.encoder.encoder().reconstruction());
    let quality = |rows: std::ops::Range<usize>| {
        psnr(
            &output[176 * rows.start..176 * rows.end],
            &image.planes[0][176 * rows.start..176 * rows.end],
        )
    };
    assert!(
        quality(0..48) > quality(48..144) + 6.0,
        "{} and {}",
        quality(0..48),
        quality(48..144)
    );
}

#[test]
fn scene_cut_to_flat_picture_converges_despite_exceeding_frame_budget() {
    for method in [
        RateControlMethod::SpatioTemporal,
        RateControlMethod::Deadline,
    ] {
        let mut sender = Sender::new(Standard::H263, method, 16_000);
        let (black, white) = (
            Image::new(QCIF, |_, _, _| 16.0),
            Image::new(QCIF, |_, _, _| 235.0),
        );
        for frame in 0..120 {
            sender.send_frame(if frame < 30 { &black } else { &white });
        }
        assert!(
            psnr(
                &collect_samples(&sender.encoder.encoder().reconstruction()),
                &collect_samples(&white.picture())
            ) > 35.0,
            "{method:?}"
        );
    }
}

#[test]
fn mean_quantizer_stays_within_limits() {
    for method in [
        RateControlMethod::Tmn8,
        RateControlMethod::SpatioTemporal,
        RateControlMethod::Deadline,
    ] {
        for (rate, min, max) in [(2_000_000, 10, 20), (40_000, 2, 6)] {
            let mut sender = Sender::new(Standard::H263, method, rate);
            sender.quantizers =
                QuantizerRange::new(Quantizer::clamped(min), Quantizer::clamped(max)).unwrap();
            let pictures = sender.send_frames(60);
            assert!(pictures.len() > 3);
            assert!(
                pictures
                    .iter()
                    .all(|(coded, _)| (f64::from(min)..=f64::from(max))
                        .contains(&coded.cost.mean_quantizer)),
                "{method:?}"
            );
        }
    }
}

#[test]
fn key_frame_requests_are_coalesced_and_the_last_is_served() {
    let mut sender = Sender::new(Standard::H263, RateControlMethod::Deadline, 256_000);
    sender.send_frames(30);
    let mut pictures = Vec::new();
    for _ in 0..30 {
        sender.encoder.request_refresh();
        pictures.extend(sender.send_frames(4));
    }
    let key_frames: Vec<_> = pictures
        .iter()
        .filter(|(coded, _)| coded.is_intra)
        .map(|(coded, _)| coded.cost.bits.as_f64())
        .collect();
    assert!(pictures[0].0.is_intra && key_frames.len() > 3);
    assert!(key_frames[1..].iter().sum::<f64>() <= 0.2 * sum_bits(&pictures));
    sender.encoder.request_refresh();
    // At this point key frames are limited to 1/15 of the link rate, and each takes up to 133 ms to
    // send.
    assert!(
        sender
            .send_frames(60)
            .iter()
            .any(|(coded, _)| coded.is_intra)
    );
}

#[test]
fn intra_refresh_replaces_key_frame_at_low_bitrate() {
    let mut sender = Sender::new(Standard::H263, RateControlMethod::Deadline, 40_000);
    sender.send_frames(30);
    sender.encoder.request_refresh();
    let mut decoder = crate::decoder::Decoder::new(Standard::H263);
    let mut output = Vec::new();
    for (coded, delay) in sender.send_frames(150) {
        assert!(!coded.is_intra && delay <= sender.max_delay);
        output = collect_samples(&decoder.decode(&coded.bytes).unwrap().picture);
    }
    assert!(output == collect_samples(&sender.encoder.encoder().reconstruction()));
}

#[test]
fn periodic_refreshes_follow_the_schedule() {
    let mut sender = Sender::new(Standard::H263, RateControlMethod::Fixed, 1);
    sender.schedule.key_frame_interval = Some(FRAME_INTERVAL * 10);
    let intra: Vec<_> = sender
        .send_frames(25)
        .iter()
        .enumerate()
        .filter(|(_, (coded, _))| coded.is_intra)
        .map(|(frame, _)| frame)
        .collect();
    assert_eq!(intra, [0, 10, 20]);

    let mut sender = Sender::new(Standard::H261, RateControlMethod::Fixed, 1);
    sender.schedule.sweep_period = Some(FRAME_INTERVAL * 10);
    let mut decoder = crate::decoder::Decoder::new(Standard::H261);
    let output: Vec<_> = sender.send_frames(12)[1..]
        .iter()
        .map(|(coded, _)| collect_samples(&decoder.decode(&coded.bytes).unwrap().picture))
        .collect();
    assert!(output[10] == collect_samples(&sender.encoder.encoder().reconstruction()));
}
