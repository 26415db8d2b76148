//! The network elements in real time: a call over two lossy, encrypted paths, and WHIP to MediaMTX
//! if the environment variable `MEDIAMTX` is set.

use std::time::Duration;

use gst::prelude::*;

use crate::MAX_MEMORY_GROWTH;
use ratelab::testing::common::find_free_port_pair;
use ratelab::testing::common::live::LivePipeline;
use ratelab::testing::common::mediamtx::MediaMtx;
use ratelab::testing::process;
use ratelab::testing::relay::Relay;

const VIDEO: &str = "videotestsrc is-live=true pattern=zone-plate kx2=12 ky2=12 kt=3 ! \
    video/x-raw,format=I420,width=176,height=144,framerate=30/1";
const X264: &str = "adaptiveq encoder=\"x264enc speed-preset=ultrafast threads=1\" bitrate=300000";
const AUDIO: &str = "audiotestsrc is-live=true ! opusenc ! rtpopuspay";
const PASSPHRASE: &str = "passphrase=a-passphrase-to-measure";
const MINUTE: Duration = Duration::from_secs(60);
/// After this time the packet histories and filter windows of all elements are full.
const WARM_UP_MINUTES: u32 = 2;

pub fn run_soak(minutes: u32) {
    let port = find_free_port_pair();
    let relay = Relay::with_loss_period(port, 50);
    let receiver = LivePipeline::new(&format!(
        "rtplinksrc name=link address=127.0.0.1 port={port} {PASSPHRASE} \
         link.src ! h261depay ! h261dec ! fakesink name=screen async=false \
         link.src_1 ! rtpopusdepay ! fakesink async=false"
    ));
    let mut senders = vec![LivePipeline::new(&format!(
        "{VIDEO} ! h261enc ! h261pay ! rtplinksink name=link bitrate=400000 {PASSPHRASE} \
         paths=127.0.0.1@127.0.0.1:{},127.0.0.2@127.0.0.1:{port} {AUDIO} ! link.sink_1",
        relay.port
    ))];
    let server = MediaMtx::new();
    let _running = server.as_ref().map(MediaMtx::start);
    senders.extend(server.iter().map(|server| {
        LivePipeline::new(&format!(
            "{VIDEO} ! {X264} ! rtph264pay config-interval=1 ! whiplinksink name=link \
             endpoint=http://127.0.0.1:{}/live/it/whip {AUDIO} ! link.",
            server.port + 1
        ))
    }));

    println!("minute  memory (kB)  pictures");
    let mut baseline_memory = u64::MAX;
    for minute in 1..=minutes.max(WARM_UP_MINUTES + 1) {
        let (initial_count, start) = (read_rendered_count(&receiver), std::time::Instant::now());
        // `wait_until` drains the bus, and panics on an error message.
        receiver.wait_until(|| start.elapsed() >= MINUTE);
        for sender in &senders {
            let error = sender
                .pipeline
                .bus()
                .unwrap()
                .pop_filtered(&[gst::MessageType::Error]);
            assert!(error.is_none(), "{error:?}");
            sender.wait_for_feedback("link", "transport-wide");
        }
        let (memory, frame_count) = (
            process::read_anonymous_rss(),
            read_rendered_count(&receiver) - initial_count,
        );
        println!("{minute:6}  {:11}  {frame_count:8}", memory / 1000);
        if minute == WARM_UP_MINUTES {
            baseline_memory = memory;
        }
        assert!(
            frame_count > 25 * MINUTE.as_secs()
                && memory.saturating_sub(baseline_memory) <= MAX_MEMORY_GROWTH
        );
    }
}

fn read_rendered_count(receiver: &LivePipeline) -> u64 {
    receiver.stats("screen").get("rendered").unwrap()
}
