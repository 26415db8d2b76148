//! The pacer's rate accuracy, and the delay of audio that shares its link.

use crate::compute_percentile;
use crate::socket::{Receiver, RunningPipeline};

/// The rate error with a saturating source of 1316-byte packets, as in MPEG-TS over UDP.
pub fn measure_rate_accuracy() {
    for rate in [32_000, 400_000, 6_000_000, 40_000_000, 100_000_000] {
        let receiver = Receiver::bind_loopback(10.0);
        let description = format!(
            "fakesrc sizetype=fixed sizemax=1316 filltype=zero ! ratepacer name=pacer bitrate={rate} ! {} sync=false",
            receiver.describe_sink()
        );
        let sender = RunningPipeline::start(&description, |_| ());
        let datagrams = receiver.collect_datagrams();
        drop(sender);
        let (first, last) = (&datagrams[0], datagrams.last().unwrap());
        let bits: f64 = datagrams[1..]
            .iter()
            .map(|datagram| datagram.wire_bits())
            .sum();
        let error =
            100.0 * (bits / (last.arrival_time - first.arrival_time) / f64::from(rate) - 1.0);
        println!("{rate:>9} bit/s: {error:+.3}%");
    }
}

/// The transit time of 8 kHz RTP audio, relative to the minimum over all packets.
pub fn measure_audio_delay(address: &str) {
    let datagrams = Receiver::new(address, 12.0).collect_datagrams();
    // Skips the first second (50 packets), which is the sender's start-up.
    let transit: Vec<f64> = (datagrams[50..].iter())
        .map(|datagram| datagram.arrival_time - datagram.rtp_seconds(8000.0))
        .collect();
    let [min, p95, max] =
        [0.0, 0.95, 1.0].map(|quantile| 1000.0 * compute_percentile(transit.clone(), quantile));
    println!(
        "{} packets, p95 {:.1} ms, worst {:.1} ms",
        transit.len(),
        p95 - min,
        max - min
    );
}
