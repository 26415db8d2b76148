//! `adaptiveq ! mpegtsmux ! ratepacer ! udpsink` with audio, checked by FFmpeg.

use std::process::Command;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use crate::socket::{Receiver, RunningPipeline};
use crate::{compute_percentile, describe_file_source};

const BITRATE: f64 = 4e6;

pub fn measure_transport_stream(video: Option<&str>) {
    let camera = "videotestsrc is-live=true horizontal-speed=3 ! video/x-raw,format=I420,width=640,height=360";
    for (source, is_live) in [
        (describe_file_source(video, 640, 360), false),
        (camera.into(), true),
    ] {
        let receiver = Receiver::bind_loopback(10.0);
        let description = format!(
            "audiotestsrc is-live={is_live} ! avenc_aac ! queue ! mux. {source} ! adaptiveq name=enc encoder=x264enc \
             ! mpegtsmux name=mux alignment=7 ! ratepacer name=pacer bitrate={BITRATE} ! {} sync=false",
            receiver.describe_sink()
        );
        let queue_delays = Arc::new(Mutex::new(Vec::new()));
        let shared_delays = queue_delays.clone();
        let sender = RunningPipeline::start(&description, |pipeline| {
            let output = pipeline
                .by_name("pacer")
                .unwrap()
                .static_pad("src")
                .unwrap();
            output.add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
                let stats = pad.parent().unwrap().property::<gst::Structure>("stats");
                shared_delays
                    .lock()
                    .unwrap()
                    .push(stats.get::<f64>("last-wait").unwrap());
                gst::PadProbeReturn::Ok
            });
        });
        let packets = receiver.collect_datagrams();
        let stats = sender
            .0
            .by_name("enc")
            .unwrap()
            .property::<gst::Structure>("stats");
        drop(sender);

        let bits: f64 = packets.iter().map(|packet| packet.wire_bits()).sum();
        let seconds = packets.last().unwrap().arrival_time - packets[0].arrival_time;
        let [p99, max] = [0.99, 1.0]
            .map(|quantile| compute_percentile(queue_delays.lock().unwrap().clone(), quantile));
        println!(
            "live={is_live}: wait p99 {p99:.0} ms, worst {max:.0} ms, link use {:.2}, {stats}",
            bits / seconds / BITRATE
        );

        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            packets
                .into_iter()
                .flat_map(|packet| packet.bytes)
                .collect::<Vec<_>>(),
        )
        .unwrap();
        // FFmpeg logs continuity errors at debug level. `-t 8` excludes the truncated last frame.
        let ffmpeg_output = (Command::new("ffmpeg")
            .args(["-nostdin", "-v", "debug", "-i"])
            .arg(file.path()))
        .args(["-t", "8", "-f", "null", "-"])
        .output()
        .unwrap();
        let log = String::from_utf8_lossy(&ffmpeg_output.stderr);
        println!(
            "  continuity errors: {}",
            log.matches("Continuity check failed").count()
        );
        for line in log
            .lines()
            .filter(|line| line.contains("frames decoded") || line.contains("decoding errors"))
        {
            println!("  {}", line.trim());
        }
    }
}
