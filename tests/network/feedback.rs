//! Bandwidth estimation in `ratepacer` from receiver feedback alone, with real encoders, in virtual time.

use ratelab::testing::sender::SenderHarness;

const X264: &str = "video/x-raw,width=256,height=144,framerate=30/1 ! \
    adaptiveq name=enc encoder=\"x264enc speed-preset=ultrafast threads=1\" ! rtph264pay";
const X263: &str = "video/x-raw,width=176,height=144,framerate=30/1 ! \
    x263enc name=enc speed-preset=fast packet-size=400 ! rtph263ppay";

/// `link` overrides the properties of a `linksim` with 50 ms of delay and TWCC feedback every 30 ms.
fn build_sender(encoder: &str, seconds: u32, pacer: &str, link: &str) -> SenderHarness {
    SenderHarness::new(&format!(
        "videotestsrc num-buffers={} pattern=zone-plate kx2=8 ky2=8 kt=3 ! {encoder} ! \
         ratepacer name=pacer virtual-time=true {pacer} ! \
         linksim name=link virtual-time=true feedback-interval=30 packet-overhead=28 delay=50 \
         max-queue-time=300 {link}",
        30 * seconds
    ))
}

#[track_caller]
fn assert_link_is_utilized(rate: f64, capacity: f64) {
    assert!(
        (0.8..1.02).contains(&(rate / capacity)),
        "{rate} of {capacity}"
    );
}

#[test]
fn bitrate_converges_and_tracks_capacity_steps() {
    for (encoder, rate) in [(X264, 800_000), (X263, 200_000)] {
        let start = format!("start-bitrate={}", rate / 4);
        let sender = build_sender(encoder, 18, &start, &format!("bitrate={rate}"));
        sender.set_property_at(180, "link", "bitrate", rate / 2);
        sender.set_property_at(360, "link", "bitrate", rate);
        let sent = sender.play();
        assert_link_is_utilized(sent.offered_rate(3.0..6.0), rate.into());
        assert_link_is_utilized(sent.offered_rate(8.0..12.0), f64::from(rate / 2));
        assert_link_is_utilized(sent.offered_rate(15.0..18.0), rate.into());
        assert_eq!(sent.counter("link", "buffers-dropped"), 0);
        let stats = sent.stats("pacer");
        assert_eq!(stats.get("feedback"), Ok("transport-wide"));
        assert!((100.0..200.0).contains(&stats.get::<f64>("round-trip").unwrap()));
        assert_eq!(sent.warnings, [""; 0]);
    }
}

#[test]
fn bitrate_property_caps_the_rate_which_recovers_after_a_stall() {
    let pacer = "bitrate=600000 start-bitrate=200000";
    let sender = build_sender(X264, 10, pacer, "bitrate=50000000 delay=0 max-queue-time=0");
    sender.set_property_at(120, "link", "bitrate", 1);
    sender.set_property_at(129, "link", "bitrate", 50_000_000);
    let sent = sender.play();
    assert_link_is_utilized(sent.offered_rate(2.0..4.0), 600_000.0);
    assert!((540_000.0..610_000.0).contains(&sent.offered_rate(7.0..10.0)));
}

#[test]
fn random_loss_is_counted_and_utilization_stays_high() {
    let sent = build_sender(X264, 12, "start-bitrate=500000", "bitrate=800000 loss=0.02").play();
    assert_link_is_utilized(sent.offered_rate(2.0..12.0), 800_000.0);
    let (reported_lost, lost) = (
        sent.counter("pacer", "packets-lost"),
        sent.counter("link", "buffers-lost"),
    );
    assert!(reported_lost > 10 && (lost - 2..=lost).contains(&reported_lost));
}

#[test]
fn outages_skip_frames_and_post_one_warning() {
    let pacer = "start-bitrate=500000 min-bitrate=100000";
    let sender = build_sender(X264, 18, pacer, "bitrate=600000 max-queue-time=0");
    for (frame, rate) in [(90, 1), (210, 600_000), (300, 1), (390, 600_000)] {
        sender.set_property_at(frame, "link", "bitrate", rate);
    }
    let sent = sender.play();
    let count_frames_in = |indices: std::ops::Range<u64>| {
        (sent
            .frames
            .iter()
            .filter(|frame| indices.contains(&frame.index)))
        .count()
    };
    assert!(
        (3..15).contains(&count_frames_in(99..210)),
        "expected only probe frames during the outage"
    );
    assert!(count_frames_in(225..255) > 25);
    assert_link_is_utilized(sent.offered_rate(16.0..18.0), 600_000.0);
    assert!(
        matches!(&sent.warnings[..], [text] if text.contains("feedback has stopped")),
        "{:?}",
        sent.warnings
    );
}

#[test]
fn missing_feedback_keeps_start_bitrate_and_posts_one_warning() {
    let link = "feedback-interval=0 report=false";
    let sent = build_sender(X263, 12, "start-bitrate=100000 bitrate=900000", link).play();
    assert_link_is_utilized(sent.offered_rate(2.0..12.0), 100_000.0);
    assert_eq!(sent.stats("pacer").get("feedback"), Ok("none"));
    assert!(matches!(&sent.warnings[..], [text] if text.contains("No feedback")));
}
