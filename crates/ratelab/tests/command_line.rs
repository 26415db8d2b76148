//! End-to-end tests of the `ratelab` binary.

use std::process::Command;

use gst::prelude::*;
use ratelab::testing::common;
use serde_json::Value;

const SHORT_CLIP_OPTIONS: [&str; 4] = ["--size", "qcif", "--seconds", "2"];

struct Fixture(tempfile::TempDir);

impl Fixture {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Returns standard output on success, and standard error on failure.
    fn run_ratelab(&self, arguments: &[&str]) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ratelab"));
        let output = command
            .args(arguments)
            .current_dir(&self.0)
            .output()
            .unwrap();
        assert!(matches!(output.status.code(), Some(0..=2)), "{output:?}");
        match output.status.success() {
            true => Ok(String::from_utf8(output.stdout).unwrap()),
            false => Err(String::from_utf8(output.stderr).unwrap()),
        }
    }

    fn run_compare(&self, arguments: &[&str]) -> Value {
        self.run_ratelab(&[&["compare", "--json", "out.json"], arguments].concat())
            .unwrap();
        serde_json::from_str(&self.read_file("out.json")).unwrap()
    }

    fn read_file(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn write_file(&self, name: &str, text: &str) {
        std::fs::write(self.0.path().join(name), text).unwrap();
    }

    fn run_ffmpeg(&self, options: &str) {
        let mut command = Command::new("ffmpeg");
        command.args(["-v", "error"]).args(options.split(' '));
        assert!(command.current_dir(&self.0).status().unwrap().success());
    }

    fn record_file(&self, name: &str, line: &str) {
        let pipeline = common::launch(&format!("{line} ! filesink name=file"));
        pipeline
            .by_name("file")
            .unwrap()
            .set_property("location", self.0.path().join(name).to_str());
        assert_eq!(common::play(&pipeline).error, None);
        pipeline.set_state(gst::State::Null).unwrap();
    }
}

fn to_f64(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn raw_stream_without_timestamps_keeps_all_frames() {
    let fixture = Fixture::new();
    let pictures = "videotestsrc num-buffers=20 ! video/x-raw,format=I420,width=176,height=144";
    // OpenH264 writes no frame rate into the stream.
    fixture.record_file("bare.264", &format!("{pictures} ! openh264enc"));
    let results = fixture.run_compare(&["bare.264", "--link", "200k", "--sender", "x263enc"]);
    let frames = results["senders"][0]["frames"].as_array().unwrap();
    assert_eq!(frames.len(), 20);
}

#[test]
fn trailing_encoder_caps_are_applied() {
    let bitrate = |profile: &str| {
        let encoder = format!("x264enc threads=1 ! video/x-h264,profile=(string){profile}");
        let options = [
            "--link",
            "200k",
            "--controller",
            "deadline",
            "--encoder",
            &encoder,
        ];
        to_f64(
            &Fixture::new().run_compare(&[&options[..], &SHORT_CLIP_OPTIONS].concat())["senders"]
                [0]["bitrate"],
        )
    };
    assert_ne!(bitrate("baseline"), bitrate("high"));
}

#[test]
fn rotation_is_applied_and_truncation_prints_a_warning() {
    let fixture = Fixture::new();
    fixture
        .run_ffmpeg("-f lavfi -i testsrc2=s=160x96:d=3 -c:v mpeg4 -movflags faststart whole.mp4");
    fixture.run_ffmpeg("-i whole.mp4 -c copy whole.mkv");
    // The rotation option differs in FFmpeg 6, so the test patches the `tkhd` matrix directly.
    let mut rotated = std::fs::read(fixture.0.path().join("whole.mp4")).unwrap();
    let matrix = rotated.windows(4).position(|name| name == b"tkhd").unwrap() + 44;
    let rotation_90 = [0, 1 << 16, 0, -1 << 16, 0].map(i32::to_be_bytes).concat();
    rotated[matrix..][..rotation_90.len()].copy_from_slice(&rotation_90);
    std::fs::write(fixture.0.path().join("rotated.mp4"), rotated).unwrap();
    let options = ["--link", "200k", "--sender", "x263enc"];
    let results = fixture.run_compare(&[&["rotated.mp4"][..], &options].concat());
    assert_eq!(
        (to_f64(&results["width"]), to_f64(&results["height"])),
        (96.0, 160.0)
    );

    for name in ["whole.mp4", "whole.mkv"] {
        let read_stderr = || {
            let mut command = Command::new(env!("CARGO_BIN_EXE_ratelab"));
            command.args(["compare", name]).args(options);
            let output = command.current_dir(&fixture.0).output().unwrap();
            assert!(output.status.success(), "{output:?}");
            String::from_utf8(output.stderr).unwrap()
        };
        assert!(!read_stderr().contains("truncated"));
        let path = fixture.0.path().join(name);
        let bytes = std::fs::read(&path).unwrap();
        std::fs::write(path, &bytes[..bytes.len() / 2]).unwrap();
        assert!(
            read_stderr().contains("of the 3.0 s that its file states"),
            "{name}"
        );
    }
}

#[test]
fn frame_delays_match_a_fifo_queue_model() {
    let results = Fixture::new().run_compare(
        &[
            &SHORT_CLIP_OPTIONS[..],
            &[
                "--link",
                "64k",
                "--max-delay",
                "100",
                "--sender",
                "x263enc rate-control=quantizer quantizer=4",
            ],
        ]
        .concat(),
    );
    let sender = &results["senders"][0];
    let (mut link_idle_time, mut late_count) = (0.0f64, 0);
    for frame in sender["frames"].as_array().unwrap() {
        let time = to_f64(&frame["time_ms"]);
        link_idle_time = link_idle_time.max(time) + to_f64(&frame["bits"]) / 64.0;
        assert!(
            (link_idle_time - time - to_f64(&frame["delay_ms"])).abs() < 0.01,
            "{frame}"
        );
        late_count += u32::from(time > 0.0 && link_idle_time - time >= 101.0);
    }
    assert!(
        late_count > 10 && sender["late"] == late_count,
        "{late_count}"
    );
}

#[test]
fn psnr_matches_ffmpeg_without_late_frames() {
    let fixture = Fixture::new();
    fixture.record_file("in.y4m", "videotestsrc num-buffers=30 horizontal-speed=3 ! video/x-raw,format=I420,width=176,height=144 ! y4menc");
    let encoder = "x263enc rate-control=quantizer quantizer=9";
    fixture.record_file(
        "out.h263",
        &format!(
            "filesrc location={:?} ! y4mdec ! {encoder}",
            fixture.0.path().join("in.y4m")
        ),
    );
    let graph = "[0]setpts=N/30/TB[a];[1]setpts=N/30/TB[b];[a][b]psnr=stats_file=psnr.txt";
    let arguments = [
        "-v", "error", "-r", "30", "-i", "out.h263", "-i", "in.y4m", "-lavfi", graph, "-f", "null",
        "-",
    ];
    assert!(
        Command::new("ffmpeg")
            .args(arguments)
            .current_dir(&fixture.0)
            .status()
            .unwrap()
            .success()
    );

    let results = fixture.run_compare(&["in.y4m", "--link", "10M", "--sender", encoder]);
    let (frames, ffmpeg_stats) = (
        results["senders"][0]["frames"].as_array().unwrap(),
        fixture.read_file("psnr.txt"),
    );
    assert_eq!((frames.len(), ffmpeg_stats.lines().count()), (30, 30));
    for (frame, line) in frames.iter().zip(ffmpeg_stats.lines()) {
        let ffmpeg_psnr: f64 = line
            .split("psnr_y:")
            .nth(1)
            .unwrap()
            .split(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!(
            (to_f64(&frame["psnr_shown"]) - ffmpeg_psnr).abs() < 0.05,
            "{frame} against {line}"
        );
    }
}

#[test]
fn encoder_latency_counts_as_delay() {
    let senders = [
        "--encoder",
        "x264enc speed-preset=ultrafast",
        "--sender",
        "x264enc bitrate=100",
    ];
    let results = Fixture::new()
        .run_compare(&[&SHORT_CLIP_OPTIONS[..], &["--link", "300k"], &senders].concat());
    let (controlled, uncontrolled) = (&results["senders"][0], &results["senders"][1]);
    assert_eq!(controlled["late"], 0);
    assert!(
        to_f64(&uncontrolled["late"]) > 40.0
            && to_f64(&uncontrolled["psnr_shown"]) < to_f64(&controlled["psnr_shown"]) - 5.0
    );
}

#[test]
fn trace_matches_equivalent_schedule_and_is_deterministic() {
    let fixture = Fixture::new();
    fixture.write_file(
        "link.csv",
        "\u{feff}Uplink\r\nTime (s);kbit/s\r\n0;96\r\n\r\n1,5;48\r\n",
    );
    let [traced, repeated, scheduled] = ["link.csv", "link.csv", "96k,48k@1.5"]
        .map(|link| fixture.run_compare(&[&SHORT_CLIP_OPTIONS[..], &["--link", link]].concat()));
    assert_eq!(traced, repeated);
    assert_eq!(traced["senders"].as_array().unwrap().len(), 3);
    assert_eq!(
        traced["senders"][0]["frames"],
        scheduled["senders"][0]["frames"]
    );
}

#[test]
fn on_the_fading_link_asrc_loses_fewer_frames_than_a_constant_rate() {
    let results = Fixture::new().run_compare(&["--link", "fading", "--controller", "asrc,cbr"]);
    assert_eq!(
        (&results["width"], &results["max_delay_ms"]),
        (&176.into(), &200.into())
    );
    assert!(to_f64(&results["senders"][0]["lost"]) < to_f64(&results["senders"][1]["lost"]));
}

#[test]
fn call_with_loss_recovery_outperforms_fixed_rate() {
    let fixture = Fixture::new();
    for encoder in [
        "x264enc speed-preset=veryfast",
        "vp8enc",
        "x263enc",
        "h261enc",
    ] {
        let call = "--call --link 400k --loss 5% --size qcif --seconds 5 --csv out.csv --encoder";
        let results = fixture.run_compare(&Vec::from_iter(call.split(' ').chain([encoder])));
        let [adaptive, fixed] = [0, 1].map(|index| &results["senders"][index]);
        let read_field = |field: &str| [adaptive, fixed].map(|sender| to_f64(&sender[field]));
        let ([psnr, fixed_psnr], [overhead, fixed_overhead]) =
            (read_field("psnr_shown"), read_field("repair_overhead"));
        assert!(psnr > fixed_psnr + 2.0, "{encoder}: {psnr}, {fixed_psnr}");
        assert!(
            (0.03..0.6).contains(&overhead) && fixed_overhead == 0.0,
            "{overhead}"
        );
        assert!(
            read_field("on_time")[0] > 0.9 && read_field("lost")[0] <= 2.0,
            "{encoder}"
        );
        assert!((fixed["name"].as_str().unwrap()).starts_with("320 kbit/s"));
    }
    assert!(
        fixture
            .read_file("out.csv")
            .contains("psnr_shown,coded_height,repair_overhead\n")
    );
    assert!(
        fixture
            .read_file("ratelab.html")
            .contains("the worst moment of")
    );
}

#[test]
fn each_link_has_its_own_trace_column_and_rate() {
    let fixture = Fixture::new();
    // The first delay sample exceeds the deadline.
    fixture.write_file(
        "two.csv",
        "time_s,a_kbps,b_kbps,delay_ms\n0,9,300,900\n0.2,9,300,10\n",
    );
    fixture.write_file("bare.csv", "0,900000\n9000,900000\n");
    let links = "--call --link two.csv --link bare.csv --trace-column b_kbps --trace-column=";
    let results = fixture.run_compare(&Vec::from_iter(links.split(' ').chain(SHORT_CLIP_OPTIONS)));
    let rates = [0, 1].map(|index| to_f64(&results["senders"][index]["frames"][9]["link_bitrate"]));
    assert_eq!(rates, [1_200_000.0, 300_000.0]);
}

#[test]
fn call_with_total_loss_is_frozen_throughout() {
    let call_options = "--call --link 300k --loss 99.9%";
    let results = Fixture::new().run_compare(&Vec::from_iter(
        call_options.split(' ').chain(SHORT_CLIP_OPTIONS),
    ));
    assert!(to_f64(&results["senders"][0]["frozen"]) > 0.97);
}

#[test]
fn second_path_prevents_freeze_during_outage() {
    let fixture = Fixture::new();
    fixture.write_file(
        "outage.csv",
        "time_ms,bit/s\n0,600000\n2000,0\n3000,600000\n9000,600000\n",
    );
    let call = "--call --size qcif --seconds 5 --delay 30 --link outage.csv";
    let frozen = |extra_options: &str| {
        let results = fixture.run_compare(&Vec::from_iter(
            call.split(' ').chain(extra_options.split_whitespace()),
        ));
        [0, 1].map(|index| 4.4 * to_f64(&results["senders"][index]["frozen"]))
    };
    let ([single_path, fixed], [bonded, _]) = (frozen(""), frozen("--link 600k"));
    assert!(
        (1.0..1.3).contains(&single_path) && (1.0..1.1).contains(&fixed),
        "{single_path} and {fixed} s"
    );
    // Packets in flight on the first path are retransmitted behind the second path's queue.
    assert!(bonded < 0.25, "{bonded} s");
    assert!(
        fixture
            .read_file("ratelab.html")
            .contains("Path 2, 600 kbit/s (30 ms each way)")
    );
}

#[test]
fn names_are_escaped_and_report_is_self_contained() {
    let (fixture, video) = (Fixture::new(), "<img src=x> \"a\" ! & é.avi");
    fixture.record_file(video, "videotestsrc num-buffers=20 ! video/x-raw,format=Y42B,width=161,height=121 ! jpegenc ! avimux");
    let sender = "x263enc name=\"<script>;=1+1\"";
    let results = fixture.run_compare(&[
        video, "--link", "100k", "--sender", sender, "--csv", "out.csv", "--plot", "out.svg",
    ]);
    assert_eq!(
        (&results["video"], &results["width"]),
        (&video.into(), &160.into())
    );
    let page = fixture.read_file("ratelab.html");
    assert!(page.contains("<h1>&lt;img src=x&gt; &quot;a&quot; ! &amp; é.avi</h1>"));
    assert!(!page.contains("<script") && !fixture.read_file("out.svg").contains("<script"));
    assert!(
        page.split(" src=\"")
            .skip(1)
            .all(|rest| rest.starts_with("data:image/png"))
    );
    assert_eq!(page.matches("<svg").count(), 10);
    let rows: Vec<_> = csv::Reader::from_reader(fixture.read_file("out.csv").as_bytes())
        .records()
        .map(Result::unwrap)
        .collect();
    assert_eq!(
        (rows.len(), &rows[0][0]),
        (20, "x263enc name=\"<script>;'=1+1\"")
    );
}

#[test]
fn side_by_side_video_has_all_tiles_and_frames() {
    let fixture = Fixture::new();
    fixture.run_compare(
        &[
            &SHORT_CLIP_OPTIONS[..],
            &["--link", "64k", "--side-by-side", "all.MKV"],
        ]
        .concat(),
    );
    let results = fixture.run_compare(&["all.MKV", "--link", "1M", "--controller", "tmn8"]);
    assert_eq!(
        (&results["width"], &results["height"]),
        (&352.into(), &288.into())
    );
    assert_eq!(
        results["senders"][0]["frames"].as_array().unwrap().len(),
        60
    );
}

#[test]
fn invalid_input_reports_the_cause_and_overwrites_nothing() {
    let fixture = Fixture::new();
    fixture.write_file(
        "notes.txt",
        "These are not pictures, however long one looks at them.\n",
    );
    fixture.write_file("unsorted.csv", "0,64000\n2000,32000\n1000,16000\n");
    fixture.record_file("sound.wav", "audiotestsrc num-buffers=10 ! wavenc");
    for (arguments, expected_message) in [
        (
            "absent.mp4 --link 64k",
            "cannot read absent.mp4: No such file",
        ),
        ("notes.txt --link 64k", "no video"),
        ("sound.wav --link 64k", "no video"),
        ("--link unsorted.csv", "line 3"),
        ("--link fast", "nor a file"),
        ("--link 64k --link 1M", "only a --call"),
        ("--link 64k --loss 2%", "--call"),
        ("--call --link fading", "does not support the fading link"),
        ("--call --link unsorted.csv", "line 3"),
        ("--call --link 1M --loss 2", "such as 2%"),
        ("--call --link 1M --loss 0,0", "a point for decimals"),
        ("--call --link 1M --delay 300", "one-way delay is 300 ms"),
        ("--link 64k --encoder nosuchenc", "nosuchenc"),
        ("--link 64k --encoder vp8enc --controller tmn8", "supports"),
        (
            "--link 64k --encoder h261enc --size 320x240 --seconds 1",
            "176x144",
        ),
        ("--link 64k --sender videoflip --seconds 1", "coded video"),
        ("--link 64k --size 4096x4096 --seconds 3600", "4 GiB"),
        ("--link 64k --side-by-side all.gif", ".mp4"),
        (
            "--link 64k --csv absent/out.csv",
            "directory does not exist",
        ),
        ("notes.txt --link 64k --page ./notes.txt", "also reads"),
    ] {
        let arguments: Vec<&str> = ["compare"]
            .into_iter()
            .chain(arguments.split(' '))
            .collect();
        let message = fixture.run_ratelab(&arguments).unwrap_err();
        assert!(
            message.contains(expected_message),
            "{arguments:?}: {message}"
        );
    }
    assert!(fixture.read_file("notes.txt").starts_with("These"));
}

#[test]
fn papers_use_the_given_clips_and_report_missing_ones() {
    let fixture = Fixture::new();
    let record = |name, speed| {
        fixture.record_file(name, &format!("videotestsrc num-buffers=40 horizontal-speed={speed} ! video/x-raw,format=I420,width=176,height=144 ! y4menc"))
    };
    let lee = || fixture.run_ratelab(&["papers", "--clips", ".", "--only", "lee"]);
    assert!(lee().unwrap_err().contains("no video named akiyo"));
    let [still, moving] = [0, 5].map(|speed| {
        record("Akiyo_qcif.y4m", speed);
        lee().unwrap()
    });
    assert!(still.contains("| Published") && still != moving);

    record("mother_daughter.y4m", 1);
    let liu = fixture.run_ratelab(&[
        "papers", "--clips", ".", "--only", "liu", "--runs", "1", "--page", "liu.html",
    ]);
    assert!(liu.unwrap().contains("Grade point") && fixture.read_file("liu.html").contains("<svg"));

    record("carphone.y4m", 3);
    let lu = fixture.run_ratelab(&["papers", "--clips", ".", "--only", "lu", "--runs", "1"]);
    assert!(lu.unwrap().contains("Received PSNR"));
}
