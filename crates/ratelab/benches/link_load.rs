//! CPU and memory use of the link elements: `cargo bench -p ratelab --bench link_load -- processor|memory`

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use gst::prelude::*;
use gstratecontrol::standalone::BitRate;
use ratelab::testing::{common, process, relay};

const WARM_UP_DURATION: Duration = Duration::from_secs(4);
const MEASUREMENT_DURATION: Duration = Duration::from_secs(8);
const PASSPHRASE: &str = "a-passphrase-to-measure";

fn main() {
    let arguments: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["end", description, rate] => run_endpoint(description, rate.parse().unwrap()),
        ["memory"] => report_memory(),
        _ => report_cpu_load(),
    }
}

/// Runs the sender and the receiver in separate processes, with a relay that drops 2% of packets.
fn report_cpu_load() {
    let encrypted = format!("passphrase={PASSPHRASE}");
    for (rate, properties) in [
        (100_000_000, ""),
        (10_000_000, ""),
        (10_000_000, &*encrypted),
    ] {
        println!(
            "{rate} bit/s {}",
            if properties.is_empty() {
                "unencrypted"
            } else {
                "encrypted"
            }
        );
        let port = common::find_free_port_pair();
        let relay = relay::Relay::with_loss_period(port, 50);
        let descriptions = [
            format!(
                "rtplinksrc name=bin address=127.0.0.1 port={port} {properties} ! fakesink sync=false"
            ),
            format!(
                "appsrc name=camera is-live=true format=time do-timestamp=true caps=video/x-vp8 ! rtpvp8pay ! \
                 rtplinksink name=bin port={} start-bitrate={rate} {properties}",
                relay.port
            ),
        ];
        let spawn_child = |description: &String| {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command
                .args(["end", description, &rate.to_string()])
                .stdin(Stdio::null())
                .spawn()
                .unwrap()
        };
        for mut child in descriptions.each_ref().map(spawn_child) {
            assert!(child.wait().unwrap().success());
        }
    }
}

fn run_endpoint(description: &str, rate: usize) {
    let pipeline = common::launch(description);
    pipeline.set_state(gst::State::Playing).unwrap();
    let (bin, source) = (
        pipeline.by_name("bin").unwrap(),
        pipeline.by_name("camera").and_downcast::<gst_app::AppSrc>(),
    );
    // The header of a VP8 key frame with an empty first partition. The payloader reads nothing else.
    let mut frame = vec![0; rate / 8 / 30];
    frame[..10].copy_from_slice(&[0x10, 0, 0, 0x9d, 0x01, 0x2a, 0x80, 0x02, 0x68, 0x01]);
    let (frame, start, mut initial_cpu_time) =
        (gst::Buffer::from_slice(frame), Instant::now(), None);
    for time in (0..)
        .map(|frame_index| frame_index * Duration::from_secs(1) / 30)
        .take_while(|&time| time < WARM_UP_DURATION + MEASUREMENT_DURATION)
    {
        std::thread::sleep(time.saturating_sub(start.elapsed()));
        source
            .as_ref()
            .map(|source| source.push_buffer(frame.copy()).unwrap());
        if time >= WARM_UP_DURATION {
            initial_cpu_time.get_or_insert_with(process::read_cpu_time);
        }
    }
    let cpu_load = (process::read_cpu_time() - initial_cpu_time.unwrap())
        .div_duration_f64(MEASUREMENT_DURATION);
    let stats = bin.property::<gst::Structure>("stats");
    println!(
        "  {}: {cpu_load:.3} of a core, at {} bit/s with {:.3} lost and {} packets unrepaired",
        bin.type_(),
        stats
            .get::<u32>("send-rate")
            .or(stats.get("bitrate"))
            .unwrap(),
        stats.get::<f64>("loss").unwrap(),
        stats.get::<u64>("packets-unrepaired").unwrap(),
    );
    std::thread::sleep(Duration::from_millis(300));
    pipeline.set_state(gst::State::Null).unwrap();
}

/// In virtual time: a day over two encrypted paths, and an hour at 100 Mbit/s.
fn report_memory() {
    for (rate, paths, passphrase, minutes) in [
        (500_000, 2, Some(PASSPHRASE), 24 * 60),
        (100_000_000, 1, None, 60),
    ] {
        println!("{minutes} minutes at {rate} bit/s over {paths} paths");
        let mut minute = 0;
        ratecontrol_netsim::simulation::run_soak_test(
            BitRate(rate),
            paths,
            passphrase,
            minutes,
            |rate, on_time_ratio| {
                minute += 1;
                if minute % (minutes / 6) == 0 {
                    println!(
                        "  minute {minute}: {} bytes, {rate:.0} bit/s of pictures, {on_time_ratio:.3} on time",
                        process::read_anonymous_rss()
                    );
                }
            },
        );
    }
}
