//! Adds `ratepacer` and its bandwidth estimator to an application's `webrtcbin`, with bundled audio.
//!
//!     cargo run --example webrtc
//!
//! A second `webrtcbin` on loopback is the remote peer.

use std::error::Error;
use std::sync::mpsc;

use gst::glib;
use gst::prelude::*;

/// These caps make the payloaders add the header extension for the transport-wide sequence number.
const TWCC_CAPS: &str = "application/x-rtp,\
    extmap-1=(string)http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

fn main() -> Result<(), Box<dyn Error>> {
    gst::init()?;
    gstratecontrol::plugin_register_static()?;
    let pipeline: gst::Pipeline = gst::parse::launch(&format!(
        "webrtcbin name=local bundle-policy=max-bundle  webrtcbin name=remote bundle-policy=max-bundle \
         videotestsrc is-live=true horizontal-speed=2 ! adaptiveq encoder=vp8enc ! rtpvp8pay pt=96 ! \
         capsfilter caps=\"{TWCC_CAPS}\" ! local. \
         audiotestsrc is-live=true ! opusenc ! rtpopuspay pt=97 ! capsfilter caps=\"{TWCC_CAPS}\" ! local."
    ))?
    .downcast()
    .expect("several elements make a pipeline");
    let [local, remote] = ["local", "remote"].map(|name| {
        pipeline
            .by_name(name)
            .expect("the description should name the element")
    });

    // The integration: one pacer for the bundle, and `do-nack`, which is off by default.
    let pacer = gst::ElementFactory::make("ratepacer")
        .property("start-bitrate", 300_000u32)
        .build()?;
    let aux_sender = pacer.clone();
    local.connect("request-aux-sender", false, move |_| {
        Some(aux_sender.to_value())
    });
    for pad in local.sink_pads() {
        pad.property::<glib::Object>("transceiver")
            .set_property("do-nack", true);
    }

    connect_on_loopback(&pipeline, &local, &remote)?;
    let read_stats = || pacer.property::<gst::Structure>("stats");
    let (bus, poll_interval) = (
        pipeline.bus().expect("a pipeline has a bus"),
        gst::ClockTime::from_mseconds(100),
    );
    let mut result = Err("no transport-wide feedback within 60 s".into());
    for _ in 0..600 {
        if let Some(error) = bus.timed_pop_filtered(poll_interval, &[gst::MessageType::Error]) {
            result = Err(format!("{error:?}").into());
            break;
        }
        let rate: u32 = read_stats().get("bitrate")?;
        if rate > 300_000 && read_stats().get("feedback") == Ok("transport-wide") {
            println!("transport-wide feedback has raised the rate to {rate} bit/s");
            result = Ok(());
            break;
        }
    }
    pipeline.set_state(gst::State::Null)?;
    result
}

/// Exchanges the SDP and the ICE candidates, in place of a signalling server.
fn connect_on_loopback(
    pipeline: &gst::Pipeline,
    local: &gst::Element,
    remote: &gst::Element,
) -> Result<(), Box<dyn Error>> {
    for (from, to) in [(local, remote), (remote, local)] {
        let ice: gst::Object = from.property("ice-agent");
        ice.property::<glib::Object>("agent")
            .set_property("upnp", false);
        ice.emit_by_name::<bool>("add-local-ip-address", &[&"127.0.0.1"]);
        let to = to.downgrade();
        from.connect("on-ice-candidate", false, move |values| {
            to.upgrade()?
                .emit_by_name_with_values("add-ice-candidate", &values[1..])
        });
    }
    // `webrtcbin` accepts the extension only if it is in `codec-preferences`. Browsers always accept it.
    remote.connect("on-new-transceiver", false, |values| {
        let caps: gst::Caps = TWCC_CAPS.parse().ok()?;
        values[1]
            .get::<glib::Object>()
            .ok()?
            .set_property("codec-preferences", caps);
        None
    });
    remote.connect_pad_added(|remote, pad| {
        let sink = gst::parse::launch("fakesink async=false").expect("fakesink is a core element");
        let pipeline = remote
            .parent()
            .and_downcast::<gst::Bin>()
            .expect("webrtcbin is in the pipeline");
        (pipeline
            .add(&sink)
            .and_then(|()| sink.sync_state_with_parent()))
        .expect("a new fakesink can be added and started");
        pad.link(&sink.sink_pads()[0])
            .expect("fakesink accepts any caps");
    });
    let (sender, negotiation_needed) = mpsc::channel();
    local.connect("on-negotiation-needed", false, move |_| {
        sender.send(()).ok().and(None)
    });
    pipeline.set_state(gst::State::Playing)?;
    negotiation_needed.recv()?;

    for (kind, from, to) in [("offer", local, remote), ("answer", remote, local)] {
        let promise = gst::Promise::new();
        from.emit_by_name::<()>(
            &format!("create-{kind}"),
            &[&None::<gst::Structure>, &promise],
        );
        promise.wait();
        let description: &glib::Value = promise.get_reply().ok_or("no reply")?.value(kind)?;
        for (peer, action) in [
            (from, "set-local-description"),
            (to, "set-remote-description"),
        ] {
            peer.emit_by_name_with_values(
                action,
                &[description.clone(), None::<gst::Promise>.to_value()],
            );
        }
    }
    Ok(())
}
