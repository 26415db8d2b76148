//! Time per frame of the encoder and decoder elements.

use criterion::{Criterion, criterion_group, criterion_main};
use ratelab::testing::video::{CIF, PipelineRun, RawVideo};

/// Times one buffer through `element`, cycling through `buffers`.
fn bench_element(
    criterion: &mut Criterion,
    element: &str,
    caps: &gst::Caps,
    buffers: &[gst::Buffer],
) {
    let mut harness = gst_check::Harness::new_parse(element);
    harness.set_src_caps(caps.clone());
    let mut frames = (0..).zip(buffers.iter().cycle());
    criterion.bench_function(&format!("CIF frame/{element}"), |bencher| {
        bencher.iter(|| {
            let (frame_index, buffer) = frames.next().unwrap();
            let mut buffer = buffer.copy();
            buffer
                .make_mut()
                .set_pts(gst::ClockTime::SECOND * frame_index / 30);
            buffer.make_mut().unset_flags(gst::BufferFlags::DISCONT);
            harness.push(buffer).unwrap();
            harness.try_pull()
        });
    });
}

fn bench_codecs(criterion: &mut Criterion) {
    let video = RawVideo::generate(CIF, 60);
    let encode_stream = |elements: &str| {
        let run =
            PipelineRun::from_description(&format!("{} ! {elements}", video.source_description()))
                .expect_success();
        (
            run.samples[0].caps_owned().unwrap(),
            run.buffers().map(gst::BufferRef::copy).collect::<Vec<_>>(),
        )
    };
    let (caps, raw) = encode_stream("identity");
    for (encoder, decoder) in [("x263enc", "x263dec"), ("h261enc", "h261dec")] {
        for preset in ["fast", "balanced", "best"] {
            bench_element(
                criterion,
                &format!("{encoder} rate-control=quantizer speed-preset={preset}"),
                &caps,
                &raw,
            );
        }
        bench_element(criterion, &format!("{encoder} bitrate=600000"), &caps, &raw);
        let (caps, coded) = encode_stream(&format!("{encoder} rate-control=quantizer"));
        bench_element(criterion, decoder, &caps, &coded);
    }
}

criterion_group!(benches, bench_codecs);
criterion_main!(benches);
