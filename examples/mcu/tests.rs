//! The example MCU, with RTP clients on loopback.

use std::net::SocketAddr;

use gst::prelude::*;

use crate::conference::Conference;
use ratelab::testing::common::{init, launch, wait_until};

/// Sends a uniform grey picture and a tone, and decodes the mix with FFmpeg.
struct Client {
    pipeline: gst::Pipeline,
}

impl Client {
    fn join(conference: &mut Conference, name: &str, grey: u32, bitrate: u32) -> Self {
        let pipeline = launch(&format!(
            "videotestsrc is-live=true num-buffers=3000 pattern=solid-color foreground-color={} \
             ! video/x-raw,width=176,height=144,framerate=15/1 ! x263enc keyframe-interval=500 bitrate=128000 \
             ! rtph263ppay ! udpsink name=video host=127.0.0.1 async=false \
             audiotestsrc name=tone is-live=true num-buffers=10000 samplesperbuffer=160 volume=0 ! mulawenc ! rtppcmupay \
             ! udpsink name=audio host=127.0.0.1 async=false \
             udpsrc name=video_in address=127.0.0.1 caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=H263-1998 \
             ! rtph263pdepay ! avdec_h263 ! appsink name=screen sync=false async=false max-buffers=1 drop=true \
             udpsrc name=audio_in address=127.0.0.1 caps=application/x-rtp,media=audio,clock-rate=8000,encoding-name=PCMU \
             ! rtppcmudepay ! mulawdec ! appsink name=speaker sync=false async=false max-buffers=1 drop=true",
            0xff00_0000 + 0x01_0101 * grey
        ));
        let client = Self { pipeline };
        let pairs = std::iter::repeat_with(|| {
            [(); 2].map(|()| ratelab::testing::common::find_free_port_pair())
        });
        let [video_port, audio_port] = { pairs }
            .find(|[first, second]| first + 2 == *second)
            .unwrap();
        client.set_port("video_in", video_port);
        client.set_port("audio_in", audio_port);
        client.pipeline.set_state(gst::State::Paused).unwrap();
        let to_loopback_address = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let crate::conference::Ports { video, audio } = conference
            .add_participant(
                name,
                to_loopback_address(0),
                to_loopback_address(video_port),
                bitrate,
            )
            .unwrap();
        client.set_port("video", video);
        client.set_port("audio", audio);
        client.pipeline.set_state(gst::State::Playing).unwrap();
        client
    }

    fn set_port(&self, name: &str, port: u16) {
        (self.pipeline.by_name(name).unwrap()).set_property("port", i32::from(port));
    }

    fn set_volume(&self, volume: f64) {
        (self.pipeline.by_name("tone").unwrap()).set_property("volume", volume);
    }

    /// Handles the conference's bus messages until the latest sample in `sink` satisfies `predicate`.
    fn wait_for_sample(
        &self,
        conference: &mut Conference,
        sink: &str,
        predicate: impl Fn(&[u8], &gst::CapsRef) -> bool,
    ) {
        let sink: gst_app::AppSink = self.pipeline.by_name(sink).unwrap().downcast().unwrap();
        wait_until(|| {
            for message in conference.pipeline.bus().unwrap().iter() {
                assert!(message.type_() != gst::MessageType::Error, "{message:?}");
                conference.handle_message(&message);
            }
            (sink.try_pull_sample(gst::ClockTime::ZERO)).is_some_and(|sample| {
                predicate(
                    &sample.buffer().unwrap().map_readable().unwrap(),
                    sample.caps().unwrap(),
                )
            })
        });
    }

    /// Waits for the luma `levels` in the large tile and in the adjacent small tile.
    fn wait_for_tiles(&self, conference: &mut Conference, levels: [u8; 2]) {
        self.wait_for_sample(conference, "screen", |picture, caps| {
            assert_eq!(caps.structure(0).unwrap().get("width"), Ok(352));
            let row = &picture[40 * 352..];
            row[100].abs_diff(levels[0]) < 10 && row[280].abs_diff(levels[1]) < 10
        });
    }

    fn wait_for_audio(&self, conference: &mut Conference, is_loud: bool) {
        self.wait_for_sample(conference, "speaker", |samples, _| {
            samples.chunks(2).any(|sample| (sample[1] as i8) > 16) == is_loud
        });
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.pipeline.set_state(gst::State::Null).unwrap();
    }
}

#[test]
fn each_participant_receives_the_others_at_its_bitrate_across_joins_and_leaves() {
    init();
    let conference = &mut Conference::start().unwrap();
    let ann = Client::join(conference, "ann", 255, 400_000);
    let bob = Client::join(conference, "bob", 128, 200_000);
    ann.wait_for_tiles(conference, [126, 126]);
    bob.wait_for_tiles(conference, [235, 235]);
    let rates =
        Vec::from_iter((conference.stats()).map(|(_, stats)| stats.get::<u32>("bitrate").unwrap()));
    assert!(
        rates[0] > 300_000 && (150_000..=200_000).contains(&rates[1]),
        "{rates:?}"
    );

    let eve = Client::join(conference, "eve", 200, 400_000);
    ann.wait_for_tiles(conference, [126, 188]);
    eve.set_volume(0.5);
    ann.wait_for_tiles(conference, [188, 126]);
    assert_eq!(conference.speaker(), Some("eve"));
    ann.wait_for_audio(conference, true);
    eve.wait_for_audio(conference, false);
    conference.pin_speaker(Some("bob")).unwrap();
    ann.wait_for_tiles(conference, [126, 188]);

    conference.remove_participant("eve").unwrap();
    ann.wait_for_tiles(conference, [126, 126]);
    ann.wait_for_audio(conference, false);
    assert!(
        conference.remove_participant("eve").is_err()
            && conference.pin_speaker(Some("eve")).is_err()
    );
    conference.remove_participant("ann").unwrap();
    conference.remove_participant("bob").unwrap();
    let late_clients = [("joe", 255), ("kim", 128)]
        .map(|(name, grey)| Client::join(conference, name, grey, 400_000));
    late_clients[0].wait_for_tiles(conference, [126, 126]);
}
