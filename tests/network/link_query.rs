//! Cases in which a link must not throttle or block the encoder that queries it.

use ratelab::testing::common::find_free_port_pair;
use ratelab::testing::common::live::LivePipeline;

const FIXED_BITRATE: u32 = 800_000;
const VIDEO_SINK: &str = "h264parse ! avdec_h264 ! fakesink name=screen sync=false async=false";

/// Starts one encoder for a link with `FIXED_BITRATE` and for `branch`, whose pacer is named `pacer`.
fn start_tee(branch: &str) -> LivePipeline {
    LivePipeline::new(&format!(
        "videotestsrc is-live=true pattern=zone-plate kx2=8 ky2=8 kt=3 ! \
         video/x-raw,format=I420,width=256,height=144,framerate=30/1 ! \
         adaptiveq name=enc encoder=\"x264enc speed-preset=ultrafast threads=1 key-int-max=30\" ! \
         video/x-h264,stream-format=byte-stream ! tee name=split \
         split. ! ratepacer bitrate={FIXED_BITRATE} ! fakesink name=fixed sync=false async=false \
         split. ! {branch}"
    ))
}

fn read_encoder_bitrate(sender: &LivePipeline) -> u32 {
    sender.stats("enc").get("bitrate").unwrap()
}

/// Returns once `pacer` has overflowed, and the other branch has continued at its own rate.
fn wait_until_detached(sender: &LivePipeline) {
    sender.wait_until(|| sender.stats("pacer").get::<u64>("frames-dropped").unwrap() > 0);
    sender.wait_for_buffers("fixed", 60);
    sender.wait_until(|| read_encoder_bitrate(sender) > FIXED_BITRATE / 2);
}

#[test]
fn srt_listener_without_caller_does_not_throttle_tee() {
    for wait_for_connection in [false, true] {
        let uri = format!("srt://127.0.0.1:{}?mode=", find_free_port_pair());
        let sender = start_tee(&format!(
            "queue ! mpegtsmux alignment=7 ! ratepacer name=pacer start-bitrate=100000 bitrate=200000 ! \
             srtsink uri={uri}listener wait-for-connection={wait_for_connection} async=false"
        ));
        wait_until_detached(&sender);

        let receiver =
            LivePipeline::new(&format!("srtsrc uri={uri}caller ! tsdemux ! {VIDEO_SINK}"));
        sender.wait_until(|| read_encoder_bitrate(&sender) <= 200_000);
        receiver.wait_for_buffers("screen", 5);
    }
}

#[test]
fn rtp_session_with_feedback_timeout_does_not_throttle_tee() {
    let (rtp_port, rtcp_port) = (find_free_port_pair(), find_free_port_pair());
    let start_receiver = || {
        LivePipeline::new(&format!(
            "rtplinksrc address=127.0.0.1 port={rtp_port} feedback-port={rtcp_port} ! \
             rtph264depay ! {VIDEO_SINK}"
        ))
    };
    let receiver = start_receiver();
    let sender = start_tee(&format!(
        "rtph264pay config-interval=-1 ! application/x-rtp,extmap-1=(string)\
         \"http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01\" ! \
         ratepacer name=pacer start-bitrate=100000 bitrate=200000 ! session.send_rtp_sink_0 \
         rtpbin name=session rtp-profile=avpf \
         session.send_rtp_src_0 ! udpsink host=127.0.0.1 port={rtp_port} sync=false async=false \
         udpsrc address=127.0.0.1 port={rtcp_port} ! session.recv_rtcp_sink_0"
    ));
    sender.wait_for_feedback("pacer", "transport-wide");
    drop(receiver);
    wait_until_detached(&sender);

    let receiver = start_receiver();
    sender.wait_until(|| read_encoder_bitrate(&sender) <= 200_000);
    receiver.wait_for_buffers("screen", 5);
}

#[test]
fn rtplinksink_does_not_wait_for_timestamp_jump() {
    let port = find_free_port_pair();
    let receiver = LivePipeline::new(&format!(
        "rtplinksrc address=127.0.0.1 port={port} ! fakesink name=screen sync=false async=false"
    ));
    let _sender = LivePipeline::new(&format!(
        "videotestsrc timestamp-offset=3600000000000 ! video/x-raw,width=176,height=144 ! \
         x263enc ! rtph263ppay ! rtplinksink port={port}"
    ));
    receiver.wait_for_buffers("screen", 10);
}
