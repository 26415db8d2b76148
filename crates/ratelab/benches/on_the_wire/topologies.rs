//! `x263enc ! payloader ! ratepacer ! udpsink`, in all its variants.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gst::prelude::*;

use crate::socket::{Datagram, Receiver, RunningPipeline, read_clock_seconds};
use crate::{compute_percentile, describe_file_source};

const BITRATE: f64 = 64_000.0;
const MAX_DELAY_MS: f64 = 150.0;
const VIDEO_CLOCK_RATE: f64 = 90_000.0;
const CAMERA: &str = "videotestsrc is-live=true horizontal-speed=1 ! video/x-raw,framerate=30/1";

/// The elements between the encoder and the sink.
const TOPOLOGIES: [&str; 7] = [
    "PAY ! PACER",
    "queue ! PAY ! PACER",
    "PAY ! queue ! PACER",
    "PAY ! PACER ! queue",
    "PAY ! RTPBIN ! PACER",
    "PAY ! PACER ! RTPBIN",
    "queue ! PAY ! queue ! RTPBIN ! queue ! PACER ! queue",
];

pub fn measure_topologies(video: Option<&str>) {
    println!("source  payloader    sync   frames  late  worst ms  bunching ms  SR ms  line");
    for topology in TOPOLOGIES {
        std::thread::scope(|scope| {
            for payloader in ["rtph263ppay", "rtph263pay"] {
                for (is_live, sync) in [(false, false), (false, true), (true, false), (true, true)]
                {
                    scope
                        .spawn(move || measure_topology(video, topology, payloader, is_live, sync));
                    // Staggers the senders, so that they do not all encode at the same instant.
                    std::thread::sleep(Duration::from_millis(104));
                }
            }
        });
    }
}

fn measure_topology(
    video: Option<&str>,
    topology: &str,
    payloader: &str,
    is_live: bool,
    sync: bool,
) {
    let (rtp, rtcp) = (Receiver::bind_loopback(8.0), Receiver::bind_loopback(8.0));
    let source = match is_live {
        true => format!("{CAMERA},width=176,height=144"),
        false => describe_file_source(video, 176, 144),
    };
    let rtpbin = format!(
        "bin.send_rtp_sink_0 rtpbin name=bin bin.send_rtcp_src_0 ! {} sync=false async=false bin.send_rtp_src_0",
        rtcp.describe_sink()
    );
    // A small MTU, so that each frame has several packets to pace.
    let elements = (topology.replace("PAY", &format!("{payloader} mtu=400 timestamp-offset=0")))
        .replace("PACER", &format!("ratepacer bitrate={BITRATE}"))
        .replace("RTPBIN", &rtpbin);
    let description = format!(
        "{source} ! x263enc name=enc packet-size=360 ! {elements} ! {} sync={sync}",
        rtp.describe_sink()
    );

    let arrivals = Arc::new(Mutex::new(BTreeMap::new()));
    let shared_arrivals = arrivals.clone();
    let sender = RunningPipeline::start(&description, |pipeline| {
        let input = pipeline.by_name("enc").unwrap().static_pad("sink").unwrap();
        input.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            let event = pad.sticky_event::<gst::event::Segment>(0).unwrap();
            let segment = event.segment().downcast_ref::<gst::ClockTime>().unwrap();
            let time = segment
                .to_running_time(info.buffer().unwrap().pts())
                .unwrap();
            shared_arrivals
                .lock()
                .unwrap()
                .insert(time.mseconds(), read_clock_seconds());
            gst::PadProbeReturn::Ok
        });
    });
    let (packets, reports, base_time) = (
        rtp.collect_datagrams(),
        rtcp.collect_datagrams(),
        sender.base_time(),
    );
    drop(sender);

    let arrivals = arrivals.lock().unwrap();
    let delay = |frame: &[Datagram]| {
        let (timestamp, last) = (
            frame[0].rtp_seconds(VIDEO_CLOCK_RATE),
            frame.last().unwrap(),
        );
        let start = match is_live {
            true => {
                *arrivals
                    .range(..=(timestamp * 1000.0) as u64 + 1)
                    .next_back()
                    .unwrap()
                    .1
            }
            false => base_time + timestamp,
        };
        1000.0 * (last.arrival_time + last.wire_bits() / BITRATE - start)
    };
    let delays: Vec<f64> = packets
        .chunk_by(|a, b| a.read_u32(4) == b.read_u32(4))
        .skip(1)
        .map(delay)
        .collect();
    // The nominal packet interval minus the measured one, in milliseconds.
    let interval_errors = (packets.windows(2))
        .map(|pair| {
            1000.0 * (pair[0].wire_bits() / BITRATE - (pair[1].arrival_time - pair[0].arrival_time))
        })
        .collect();
    // The running time minus the sender report's RTP time, which equals the pipeline latency.
    let report = (reports.iter().find(|report| report.bytes[1] == 200)).map(|report| {
        1000.0
            * (report.arrival_time - base_time - f64::from(report.read_u32(16)) / VIDEO_CLOCK_RATE)
    });
    println!(
        "{:6}  {payloader:11}  {sync:5}  {:6}  {:4}  {:8.1}  {:11.1}  {:>5}  {topology}",
        if is_live { "camera" } else { "file" },
        delays.len(),
        delays.iter().filter(|&&delay| delay > MAX_DELAY_MS).count(),
        compute_percentile(delays.clone(), 1.0),
        compute_percentile(interval_errors, 1.0),
        report.map_or("-".into(), |lag| format!("{lag:.0}")),
    );
}

/// The wire rate from 1 s to 2 s after each change of the pacer's `bitrate`.
pub fn measure_rate_change(video: Option<&str>) {
    const BITRATE_STEPS: [u32; 3] = [800_000, 200_000, 800_000];
    for (name, source) in [
        ("file", describe_file_source(video, 352, 288)),
        ("camera", format!("{CAMERA},width=352,height=288")),
    ] {
        for queue in ["", "queue !"] {
            let receiver = Receiver::bind_loopback(9.5);
            let description = format!(
                "{source} ! x263enc ! {queue} rtph263ppay timestamp-offset=0 ! ratepacer name=pacer bitrate={} ! {}",
                BITRATE_STEPS[0],
                receiver.describe_sink()
            );
            let sender = RunningPipeline::start(&description, |_| ());
            let changes = BITRATE_STEPS.map(|rate| {
                sender
                    .0
                    .by_name("pacer")
                    .unwrap()
                    .set_property("bitrate", rate);
                let time = read_clock_seconds();
                std::thread::sleep(Duration::from_secs(3));
                (time + 1.0..time + 2.0, rate)
            });
            let packets = receiver.collect_datagrams();
            print!("{name:6} {queue:7}");
            for (interval, rate) in changes {
                let packets_in_interval = || {
                    packets
                        .iter()
                        .filter(|packet| interval.contains(&packet.arrival_time))
                };
                let bits: f64 = packets_in_interval().map(Datagram::wire_bits).sum();
                let ages = packets_in_interval().map(|packet| {
                    packet.arrival_time - sender.base_time() - packet.rtp_seconds(VIDEO_CLOCK_RATE)
                });
                let max_age = 1000.0 * compute_percentile(ages.collect(), 1.0);
                print!(
                    "  {rate}: {:5.1}%, oldest {max_age:3.0} ms",
                    100.0 * bits / f64::from(rate)
                );
            }
            println!();
        }
    }
}
