//! Frames in device memory reach the encoder without being mapped or copied.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gst::prelude::*;

use ratelab::testing::{common, mock_encoders};

const FORMAT_FIELDS: &str = "format=I420,width=176,height=144,framerate=30/1";
const FRAME_BYTES: usize = 176 * 144 * 3 / 2;

/// An allocator of `NO_SHARE` memory, like a camera's. Every map, and thus every copy, is counted
/// and fails. Only the C API lets an allocator set its map function.
#[allow(unsafe_code)]
mod opaque {
    use gst::glib::translate::*;
    use gst::subclass::prelude::*;
    use gst::{ffi, glib};

    use super::*;

    pub static MAP_COUNT: AtomicUsize = AtomicUsize::new(0);

    glib::wrapper! {
        pub struct Allocator(ObjectSubclass<Imp>) @extends gst::Allocator, gst::Object;
    }

    #[derive(Default)]
    pub struct Imp;

    #[glib::object_subclass]
    impl ObjectSubclass for Imp {
        const NAME: &'static str = "OpaqueAllocator";
        type Type = Allocator;
        type ParentType = gst::Allocator;
    }

    impl ObjectImpl for Imp {}
    impl GstObjectImpl for Imp {}
    // SAFETY: all memory of this allocator is initialised by `allocate_memory`.
    unsafe impl AllocatorImpl for Imp {
        unsafe fn free(&self, memory: *mut ffi::GstMemory) {
            // SAFETY: `allocate_memory` allocated it with `g_malloc0`, and its refcount is zero.
            unsafe { glib::ffi::g_free(memory.cast()) }
        }
    }

    extern "C" fn reject_map(_: *mut ffi::GstMemory, _: usize, _: u32) -> glib::ffi::gpointer {
        MAP_COUNT.fetch_add(1, Relaxed);
        std::ptr::null_mut()
    }

    pub fn allocate_memory() -> gst::Memory {
        let allocator: gst::Allocator = glib::Object::new::<Allocator>().upcast();
        // SAFETY: `allocator` has no other reference, and the memory is initialised before it is
        // wrapped.
        unsafe {
            let raw = allocator.as_ptr();
            (*raw).mem_type = c"dmabuf".as_ptr();
            (*raw).mem_map = Some(reject_map);
            let memory = glib::ffi::g_malloc0(size_of::<ffi::GstMemory>()).cast();
            let (flags, parent) = (ffi::GST_MEMORY_FLAG_NO_SHARE, std::ptr::null_mut());
            ffi::gst_memory_init(memory, flags, raw, parent, FRAME_BYTES, 0, 0, FRAME_BYTES);
            from_glib_full(memory)
        }
    }
}

/// Answers caps queries on `pad` with `features`, and removes the features from caps events.
fn strip_caps_features(pad: &gst::Pad, features: &str) {
    let build_caps = |features| {
        format!("video/x-raw{features},{FORMAT_FIELDS}")
            .parse::<gst::Caps>()
            .unwrap()
    };
    let (device_caps, system_caps) = (build_caps(features), build_caps(""));
    let probe_type = gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::EVENT_DOWNSTREAM;
    pad.add_probe(probe_type | gst::PadProbeType::PUSH, move |_, info| {
        if let Some(event) = info
            .event_mut()
            .filter(|event| event.type_() == gst::EventType::Caps)
        {
            *event = gst::event::Caps::new(&system_caps);
        }
        match info.query_mut().map(|query| query.view_mut()) {
            Some(gst::QueryViewMut::Caps(query)) => query.set_result(&device_caps),
            Some(gst::QueryViewMut::AcceptCaps(query)) => query.set_result(true),
            _ => return gst::PadProbeReturn::Ok,
        }
        gst::PadProbeReturn::Handled
    });
}

/// Pushes ten frames, then waits until `expected_count` frames have reached the encoder.
fn assert_frames_arrive_unmapped(features: &str, bin: &str, encoder: &str, expected_count: usize) {
    let pipeline = common::launch(&format!(
        "appsrc name=camera is-live=true format=time caps=\"video/x-raw{features},{FORMAT_FIELDS}\" \
         ! {bin} name=enc bitrate=2000000 ! fakesink sync=false async=false"
    ));
    // `upload` simulates the device's import of the memory.
    let chain = format!("identity name=upload ! {encoder}");
    let chain = gst::parse::bin_from_description(&chain, true).unwrap();
    let input = chain.by_name("upload").unwrap().static_pad("sink").unwrap();
    strip_caps_features(&input, features);
    let arrived_count = Arc::new(AtomicUsize::new(0));
    let count = arrived_count.clone();
    input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        let frame = info.buffer_mut().unwrap();
        let is_intact = frame.n_memory() == 1
            && frame.peek_memory(0).is_type("dmabuf")
            && frame.meta::<gst_video::VideoMeta>().is_some();
        count.fetch_add(is_intact.into(), Relaxed);
        let mut grey = gst::Buffer::from_mut_slice(vec![128; FRAME_BYTES]);
        grey.make_mut().set_pts(frame.pts());
        *frame = grey;
        gst::PadProbeReturn::Ok
    });
    pipeline
        .by_name("enc")
        .unwrap()
        .set_property("encoder", &chain);
    pipeline.set_state(gst::State::Playing).unwrap();
    let camera: gst_app::AppSrc = pipeline.by_name("camera").unwrap().downcast().unwrap();
    // Holds a second reference to each buffer, as a `tee` would, so that it is not writable.
    let retained_buffers = Mutex::new(Vec::new());
    (camera.static_pad("src").unwrap()).add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        retained_buffers
            .lock()
            .unwrap()
            .push(info.buffer().cloned());
        gst::PadProbeReturn::Ok
    });
    for index in 0..10 {
        let mut frame = gst::Buffer::new();
        let buffer = frame.make_mut();
        buffer.append_memory(opaque::allocate_memory());
        // Frame 5 has no PTS.
        buffer.set_pts((index != 5).then(|| gst::ClockTime::from_mseconds(33 * index)));
        let flags = gst_video::VideoFrameFlags::empty();
        gst_video::VideoMeta::add(buffer, flags, gst_video::VideoFormat::I420, 176, 144).unwrap();
        camera.push_buffer(frame).unwrap();
    }
    let start_time = Instant::now();
    while arrived_count.load(Relaxed) < expected_count
        && start_time.elapsed() < Duration::from_secs(20)
    {
        std::thread::sleep(Duration::from_millis(10));
    }
    pipeline.set_state(gst::State::Null).unwrap();
    let case = format!("{features} {bin} {encoder}");
    assert_eq!(opaque::MAP_COUNT.load(Relaxed), 0, "{case}");
    assert!(arrived_count.load(Relaxed) >= expected_count, "{case}");
}

#[test]
fn encoder_bins_do_not_map_or_copy_device_memory() {
    mock_encoders::register_mock_encoders();
    let explicit_rate_bin =
        "adaptiveq adapt=all repeat-last-frame=always rate-property=bitrate rate-unit=1000";
    // The eleventh frame is a repeat of the last one, after the source has stalled.
    assert_frames_arrive_unmapped(
        "",
        "adaptiveq adapt=all repeat-last-frame=always",
        "v4l2h264enc",
        11,
    );
    assert_frames_arrive_unmapped("(memory:DMABuf)", explicit_rate_bin, "vah264enc", 11);
    assert_frames_arrive_unmapped("(memory:GLMemory)", "adaptiveq", "vp8enc", 8);
    assert_frames_arrive_unmapped("(memory:NVMM)", "asrcencbin", "nvv4l2h264enc", 3);
    assert!(
        opaque::allocate_memory().map_readable().is_err() && opaque::MAP_COUNT.load(Relaxed) == 1
    );
}

#[test]
fn device_memory_caps_are_kept_and_pool_has_extra_buffer_for_repeats() {
    let encoder_caps = "video/x-raw(memory:GLMemory),format=RGBA; video/x-raw,format={Y444,I420}";
    let pipeline = common::launch("adaptiveq name=enc ! fakesink async=false");
    let (bin, encoder) = (
        pipeline.by_name("enc").unwrap(),
        gst::parse::launch("capsfilter").unwrap(),
    );
    encoder.set_property_from_str("caps", encoder_caps);
    bin.set_property("encoder", &encoder);
    let probe_type = gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PUSH;
    (encoder.static_pad("sink").unwrap()).add_probe(probe_type, |_, info| {
        let gst::QueryViewMut::Allocation(query) = info.query_mut().unwrap().view_mut() else {
            return gst::PadProbeReturn::Ok;
        };
        query.add_allocation_pool(Some(&gst::BufferPool::new()), 100, 2, 0);
        gst::PadProbeReturn::Handled
    });
    pipeline.set_state(gst::State::Playing).unwrap();
    let input = bin.static_pad("sink").unwrap();
    let sink_caps = input.query_caps(Some(&encoder_caps.parse().unwrap()));
    let accepts_caps = |caps: &str| sink_caps.can_intersect(&caps.parse::<gst::Caps>().unwrap());
    assert!(accepts_caps("video/x-raw(memory:GLMemory)"), "{sink_caps}");
    assert!(!accepts_caps("video/x-raw,format=Y444"), "{sink_caps}");
    let mut query = gst::query::Allocation::new(None, true);
    assert!(input.query(&mut query));
    let (pool, _, min_buffers, _) = query.allocation_pools().next().unwrap();
    assert_eq!((pool.is_some(), min_buffers), (true, 3));
    pipeline.set_state(gst::State::Null).unwrap();
}
