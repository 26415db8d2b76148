//! One life-cycle suite for every element, under the leak tracer and with criticals fatal.
#![cfg(feature = "gst")]

mod fixture;
mod isolation;
mod scenarios;

use gst::prelude::*;
use ratelab::testing::common;

/// Defines one test per description, which takes raw video through the element named `it` to a source pad.
macro_rules! element_tests {
    ($($name:ident: $description:literal,)*) => {
        const TEST_NAMES: &[&str] = &[$(stringify!($name)),*];
        $(
            #[test]
            fn $name() {
                isolation::run_isolated(stringify!($name), || scenarios::run_scenarios($description));
            }
        )*
    };
}

element_tests! {
    adaptiveq: "adaptiveq name=it bitrate=900000",
    adaptiveq_with_x264: "adaptiveq name=it encoder=\"x264enc speed-preset=ultrafast threads=1\" ! rtph264pay ! ratepacer bitrate=900000",
    adaptiveq_as_openh323: "adaptiveq name=it mode=openh323 encoder=h261enc ! ratepacer bitrate=900000",
    asrcencbin: "asrcencbin name=it ! linksim model=fading bitrate=900000",
    faceroi: "faceroi name=it",
    h261dec: "h261enc rate-control=quantizer ! h261dec name=it",
    h261depay: "h261enc rate-control=quantizer ! h261pay ! h261depay name=it",
    h261pay: "h261enc rate-control=quantizer ! h261pay name=it",
    h261enc: "h261enc name=it bitrate=900000",
    linksim: "x263enc ! linksim name=it bitrate=900000 delay=10",
    linksim_with_fading: "x263enc ! linksim name=it model=fading bitrate=900000",
    mcucompositor: "tee name=inputs ! queue ! x263enc rate-control=quantizer ! it. inputs. ! queue ! mcucompositor name=it bitrate=900000",
    mcucompositor_with_participant_mix: "tee name=inputs ! queue ! vp8enc deadline=1 lag-in-frames=0 ! it.sink_0 inputs. ! queue ! it.sink_1 mcucompositor name=it it.src_1",
    mcumosaic: "tee name=inputs ! queue ! it. inputs. ! queue ! mcumosaic name=it",
    ratepacer: "x263enc ! rtph263ppay ! ratepacer name=it bitrate=900000",
    rtplinksink: "x263enc ! rtph263ppay ! rtplinksink name=it host=127.0.0.1 port=PORT rtplinksrc address=127.0.0.1 port=PORT encoding-name=H263-1998 latency=20",
    rtplinksrc: "x263enc ! rtph263ppay ! rtplinksink host=127.0.0.1 port=PORT rtplinksrc name=it address=127.0.0.1 port=PORT encoding-name=H263-1998 latency=20",
    vqmfeedback: "vqmfeedback name=it ! vqmreporter name=far far.report_src ! queue ! it.report_sink far.src",
    vqmreporter: "vqmfeedback name=near ! vqmreporter name=it it.report_src ! queue ! near.report_sink it.src",
    whiplinksink: "tee name=fork ! queue ! clocksync ! x263enc ! rtph263ppay ! whiplinksink name=it endpoint=WHIP fork. ! queue",
    x263dec: "x263enc rate-control=quantizer ! x263dec name=it",
    x263depay: "x263enc rate-control=quantizer ! rtph263ppay ! x263depay name=it",
    x263enc: "x263enc name=it bitrate=900000",
}

#[test]
fn every_element_has_a_test() {
    common::init();
    for element in gst::Registry::get().features_by_plugin("ratecontrol") {
        assert!(
            TEST_NAMES.contains(&element.name().as_str()),
            "{}",
            element.name()
        );
    }
}

#[test]
fn leak_fails_the_test() {
    let leak = || std::mem::forget(gst::Buffer::new());
    if let Some(result) = isolation::try_run_isolated("leak_fails_the_test", leak) {
        assert!(result.unwrap_err().contains("GstBuffer"));
    }
}

#[test]
fn critical_fails_the_test() {
    let critical = || gst::glib::g_critical!("test", "on purpose");
    if let Some(result) = isolation::try_run_isolated("critical_fails_the_test", critical) {
        assert!(result.unwrap_err().contains("on purpose"));
    }
}
