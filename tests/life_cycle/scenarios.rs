//! The scenarios that every element must pass. The parent process detects a deadlock by its timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use gst::State::{Null, Paused, Playing, Ready};
use gst::glib;
use gst::prelude::*;
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

use crate::fixture::Fixture;
use ratelab::testing::common;

const LIVE: &str = "is-live=true";

pub fn run_scenarios(description: &str) {
    macro_rules! run {
        ($($scenario:ident),*) => {$(
            let start = std::time::Instant::now();
            eprint!("{}", stringify!($scenario));
            $scenario(description);
            eprintln!(": passed in {:.1?}", start.elapsed());
        )*};
    }
    run!(
        restart_repeatedly,
        pause_and_resume,
        flush_and_seek,
        send_eos_with_full_queue,
        send_eos_before_first_frame,
        renegotiate_caps,
        run_with_unlinked_pads,
        set_properties_while_playing,
        create_and_drop_on_different_threads,
        stop_during_clock_wait
    );
}

/// Most iterations stop during start-up, each after a different delay.
fn restart_repeatedly(description: &str) {
    let fixture = Fixture::new(description, "");
    for iteration in 0..100 {
        fixture.set_state(Playing);
        match iteration % 25 {
            24 => fixture.wait_for_buffers(2),
            delay_step => std::thread::sleep(Duration::from_micros(200 * delay_step)),
        }
        if iteration % 2 == 0 {
            fixture.set_state(Ready);
        }
        fixture.set_state(Null);
    }
}

fn pause_and_resume(description: &str) {
    for source in ["", LIVE] {
        let fixture = Fixture::new(description, source);
        for _ in 0..3 {
            fixture.set_state(Playing);
            fixture.wait_for_buffers(2);
            fixture.set_state(Paused);
            let (state_result, ..) = fixture.pipeline.state(gst::ClockTime::from_seconds(60));
            assert!(
                state_result
                    .is_ok_and(|state_result| state_result != gst::StateChangeSuccess::Async),
                "{state_result:?}"
            );
        }
    }
}

fn flush_and_seek(description: &str) {
    let fixture = Fixture::new(description, "");
    fixture.set_state(Playing);
    fixture.wait_for_buffers(2);
    for (second, state) in [(50, Playing), (0, Playing), (7, Paused)] {
        fixture.set_state(state);
        let _ = fixture.pipeline.state(gst::ClockTime::from_seconds(60));
        let (position, flush) = (gst::ClockTime::from_seconds(second), gst::SeekFlags::FLUSH);
        // `rtplinksrc` rejects seeks. In that case the event goes to the source's pad, since holding
        // the source's state lock can deadlock a live pipeline.
        if fixture.pipeline.seek_simple(flush, position).is_err() {
            let (set, none) = (gst::SeekType::Set, gst::SeekType::None);
            let seek = gst::event::Seek::new(1.0, flush, set, position, none, position);
            assert!(fixture.element("source").src_pads()[0].send_event(seek));
        }
        fixture.set_state(Playing);
        fixture.wait_for_buffers(3);
    }
}

fn send_eos_with_full_queue(description: &str) {
    let fixture = Fixture::new(description, "num-buffers=10");
    let is_blocked = Arc::new(AtomicBool::new(false));
    let (shared_flag, buffer_types) = (
        is_blocked.clone(),
        gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
    );
    let block_probe =
        fixture
            .sink_pad()
            .add_probe(gst::PadProbeType::BLOCK | buffer_types, move |_, _| {
                shared_flag.store(true, Ordering::Relaxed);
                gst::PadProbeReturn::Ok
            });
    fixture.set_state(Playing);
    fixture.wait_until(|| is_blocked.load(Ordering::Relaxed));
    std::thread::sleep(Duration::from_millis(100));
    fixture.sink_pad().remove_probe(block_probe.unwrap());
    // If the sender has a `pacer`, EOS is checked at its output instead of at the receiver.
    let pacer = fixture.pipeline.by_name("pacer");
    let last_pad = pacer.map_or(fixture.sink_pad(), |pacer| pacer.src_pads().remove(0));
    fixture.wait_until(|| last_pad.sticky_event::<gst::event::Eos>(0).is_some());
    assert!(fixture.pop_error().is_none());
}

/// Stock elements may post an error for an empty stream, which also counts as termination.
fn send_eos_before_first_frame(description: &str) {
    let fixture = Fixture::new(description, "num-buffers=0");
    let _ = fixture.pipeline.set_state(Playing);
    let mut receivers = fixture
        .pipeline
        .iterate_all_by_element_factory_name("rtplinksrc");
    if let Ok(Some(receiver)) = receivers.next() {
        let _ = fixture.pipeline.state(gst::ClockTime::from_seconds(60));
        receiver.send_event(gst::event::Eos::new());
    }
    fixture.wait_until(|| {
        let has_failed = fixture.pop_error().inspect(assert_not_panic).is_some();
        has_failed
            || fixture
                .sink_pad()
                .sticky_event::<gst::event::Eos>(0)
                .is_some()
    });
}

fn renegotiate_caps(description: &str) {
    let fixture = Fixture::new(description, "");
    fixture.set_state(Playing);
    let input = fixture.element("shape").static_pad("src").unwrap();
    for (width, height) in [(176, 144), (352, 288), (176, 144)] {
        let caps: gst::Caps = Fixture::format_caps(width, height).parse().unwrap();
        fixture.element("shape").set_property("caps", &caps);
        fixture.wait_until(|| {
            input
                .current_caps()
                .is_some_and(|current| current.can_intersect(&caps))
        });
        fixture.wait_for_buffers(4);
    }
}

fn run_with_unlinked_pads(description: &str) {
    let fixture = Fixture::new(description, "");
    let unlinked_element = fixture
        .element("it")
        .factory()
        .unwrap()
        .create()
        .build()
        .unwrap();
    if unlinked_element.find_property("port").is_none() {
        // The state change may fail without required properties, but must not block or prevent shutdown.
        let _ = unlinked_element.set_state(Playing);
    }
    unlinked_element.set_state(Null).unwrap();

    fixture
        .sink_pad()
        .peer()
        .unwrap()
        .unlink(&fixture.sink_pad())
        .unwrap();
    if let Some(fork) = fixture.pipeline.by_name("fork") {
        fork.unlink(&fork.src_pads()[0].peer().unwrap().parent_element().unwrap());
    }
    let _ = fixture.pipeline.set_state(Playing);
    fixture.wait_until(|| fixture.pop_error().inspect(assert_not_panic).is_some());
}

/// A random valid value for `property`. Half of the numeric values are the minimum or the maximum.
fn pick_random_value(property: &glib::ParamSpec, rng: &mut ChaCha8Rng) -> Option<glib::Value> {
    let mut pick_in_range = |min: f64, max: f64| match rng.random_range(0..4) {
        0 => min,
        1 => max,
        _ => min + (max - min + 1.0).powf(rng.random()) - 1.0,
    };
    if let Some(spec) = property.downcast_ref::<glib::ParamSpecUInt>() {
        Some((pick_in_range(spec.minimum().into(), spec.maximum().into()) as u32).into())
    } else if let Some(spec) = property.downcast_ref::<glib::ParamSpecDouble>() {
        Some(
            pick_in_range(spec.minimum(), spec.maximum())
                .clamp(spec.minimum(), spec.maximum())
                .into(),
        )
    } else if let Some(enum_spec) = property.downcast_ref::<glib::ParamSpecEnum>() {
        let class = enum_spec.enum_class();
        class.to_value(class.values().choose(rng)?.value())
    } else {
        property
            .is::<glib::ParamSpecBoolean>()
            .then(|| rng.random::<bool>().into())
    }
}

fn set_properties_while_playing(description: &str) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..3 {
        let fixture = Fixture::new(description, "");
        fixture.set_state(Playing);
        fixture.wait_for_buffers(1);
        let element = fixture.element("it");
        let mut properties = common::list_own_properties(element.type_());
        // A random `port` would send packets to sockets that the test does not own.
        properties.retain(|property| property.name() != "port");
        for _ in 0..150 {
            let Some(property) = properties.choose(&mut rng) else {
                return;
            };
            element.property_value(property.name());
            if property.flags().contains(glib::ParamFlags::WRITABLE)
                && let Some(value) = pick_random_value(property, &mut rng)
            {
                element.set_property_from_value(property.name(), &value);
            }
            std::thread::sleep(Duration::from_micros(600));
        }
        std::iter::from_fn(|| fixture.pop_error()).for_each(|error| assert_not_panic(&error));
    }
}

fn create_and_drop_on_different_threads(description: &str) {
    let description = description.to_owned();
    let fixture = std::thread::spawn(move || Fixture::new(&description, ""));
    let fixture = fixture.join().unwrap();
    for pad in fixture.element("it").pads() {
        for property in common::list_own_properties(pad.type_()) {
            pad.notify_by_pspec(&property);
        }
    }
    fixture.set_state(Playing);
    fixture.wait_for_buffers(1);
}

/// Stops during a pacing wait at 1 kbit/s, and during a wait for a timestamp one hour ahead.
fn stop_during_clock_wait(description: &str) {
    for (rate, source) in [
        ("bitrate=1000", ""),
        ("bitrate=900000", "timestamp-offset=3600000000000"),
    ] {
        let fixture = Fixture::new(&description.replace("bitrate=900000", rate), source);
        fixture.set_state(Playing);
        std::thread::sleep(Duration::from_millis(80));
        fixture.pop_error().inspect(assert_not_panic);
    }
}

fn assert_not_panic(error: &gst::Message) {
    assert!(!format!("{error:?}").contains("Panicked"), "{error:?}");
}
