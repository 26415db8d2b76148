//! Runs every gst-launch command in the README and docs/, with test sources and sinks in place of devices.
//! The commands of one code block run concurrently, so a receiver gets its stream from that block's sender.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use gst::glib;
use gst::prelude::*;

use crate::{list_pages, resolve_project_path};
use ratelab::testing::common::mediamtx::{ChildGuard, MediaMtx};
use ratelab::testing::common::whip::WhipServer;
use ratelab::testing::{common, mock_encoders};

const COMMAND: &str = "gst-launch-1.0";
const MIN_BUFFERS_PER_SINK: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(90);
const DEVICE_SUBSTITUTES: [(&str, &str); 6] = [
    (
        "v4l2src",
        "videotestsrc is-live=true pattern=ball ! video/x-raw,width=320,height=240 ! identity",
    ),
    ("libcamerasrc", "videotestsrc is-live=true pattern=ball"),
    ("paths=wwan0,wwan1", "paths=127.0.0.1,127.0.0.2"),
    ("autoaudiosrc", "audiotestsrc is-live=true"),
    ("autovideosink", "fakesink sync=true"),
    ("autoaudiosink", "fakesink sync=true"),
];

/// The arguments of each gst-launch line, by code block.
fn parse_code_blocks(page: &str) -> Vec<Vec<Vec<String>>> {
    let commands = |block: &str| {
        let joined = block.replace("\\\n", " ");
        let lines = joined
            .lines()
            .filter_map(|line| Some(line.split_once(COMMAND)?.1));
        let arguments = lines.map(|line| {
            glib::shell_parse_argv(line)
                .unwrap()
                .into_iter()
                .map(|argument| argument.into_string().unwrap())
        });
        arguments
            .map(|arguments| {
                arguments
                    .filter(|argument| !argument.starts_with('-') && argument != "&")
                    .collect()
            })
            .collect::<Vec<_>>()
    };
    let blocks = page.split("```").skip(1).step_by(2).map(commands);
    blocks.filter(|commands| !commands.is_empty()).collect()
}

/// Local substitutes for the hosts, ports and files that the manual names.
struct TestEnvironment {
    /// Maps each even port in the manual to the even port of a free pair.
    ports: HashMap<u16, u16>,
    directory: tempfile::TempDir,
    whip: WhipServer,
    rtmp: Option<(ChildGuard, MediaMtx)>,
}

impl TestEnvironment {
    fn new() -> Self {
        Self {
            ports: HashMap::new(),
            directory: tempfile::tempdir().unwrap(),
            whip: WhipServer::new(201),
            rtmp: None,
        }
    }

    fn map_port(&mut self, documented_port: u16) -> u16 {
        *self
            .ports
            .entry(documented_port & !1)
            .or_insert_with(common::find_free_port_pair)
            + documented_port % 2
    }

    fn create_file(&self, name: &str) -> String {
        let path = self.directory.path().join(name);
        match name {
            "talk.mp4" => {
                let pipeline = common::launch(&format!(
                    "videotestsrc num-buffers=60 pattern=ball ! video/x-raw,format=I420 ! x264enc speed-preset=ultrafast ! mp4mux \
                     ! filesink location={path:?}"
                ));
                assert_eq!(common::play(&pipeline).error, None);
                pipeline.set_state(gst::State::Null).unwrap();
            }
            "link.csv" => std::fs::write(&path, "time_ms,bit/s\n0,600000\n3000,150000\n").unwrap(),
            "link.key" => std::fs::write(&path, "JGq1mX0c7hTzR4bYw9LkP2sVdE8nAu5F\n").unwrap(),
            _ => {}
        }
        path.display().to_string()
    }

    fn substitute_argument(&mut self, argument: &str) -> Vec<String> {
        if let Some((_, substitute)) = DEVICE_SUBSTITUTES
            .iter()
            .find(|(device, _)| *device == argument)
        {
            return substitute.split(' ').map(String::from).collect();
        }
        vec![match argument.split_once('=') {
            Some((key @ ("host" | "address"), _)) => format!("{key}=127.0.0.1"),
            Some(("endpoint", _)) => format!("endpoint={}", self.whip.endpoint),
            Some(("uri", _)) => {
                argument.replace("H:9000", &format!("127.0.0.1:{}", self.map_port(9000)))
            }
            Some(("port", port)) => format!("port={}", self.map_port(port.parse().unwrap())),
            Some(("location", "rtmp://H/live/KEY")) => {
                let (_, server) = self.rtmp.as_ref().unwrap();
                format!("location=rtmp://127.0.0.1:{}/live/it", server.port)
            }
            Some((key @ ("location" | "trace" | "passphrase-file"), name)) => {
                format!("{key}={}", self.create_file(name))
            }
            _ => argument.into(),
        }]
    }

    fn parse_pipeline(&mut self, command: &[String]) -> Result<gst::Pipeline, String> {
        let arguments: Vec<String> = command
            .iter()
            .flat_map(|argument| self.substitute_argument(argument))
            .collect();
        let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
        let pipeline = gst::parse::launchv_full(&arguments, None, gst::ParseFlags::FATAL_ERRORS);
        let pipeline = pipeline.map_err(|error| error.to_string())?;
        Ok(pipeline.downcast().unwrap())
    }
}

/// Counts the buffers at each sink that is a direct child of `pipeline`.
fn add_sink_counters(pipeline: &gst::Pipeline) -> Vec<(glib::GString, Arc<AtomicUsize>)> {
    let sinks = pipeline
        .children()
        .into_iter()
        .filter(|element| element.element_flags().contains(gst::ElementFlags::SINK));
    let sinks = sinks.filter(|element| {
        element
            .pad_template_list()
            .iter()
            .all(|template| template.direction() == gst::PadDirection::Sink)
    });
    let count = |element: gst::Element| {
        let count = Arc::new(AtomicUsize::new(0));
        let counter = count.clone();
        element.sink_pads()[0].add_probe(
            gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
            move |_, _| {
                counter.fetch_add(1, Ordering::Relaxed);
                gst::PadProbeReturn::Ok
            },
        );
        (element.name(), count)
    };
    sinks.map(count).collect()
}

/// MediaMTX rejects a reader until the stream is published.
fn restart_if_refused(reader: &gst::Pipeline) {
    let final_types = [gst::MessageType::Error, gst::MessageType::Eos];
    if reader.bus().unwrap().pop_filtered(&final_types).is_some() {
        reader.set_state(gst::State::Null).unwrap();
        let _ = reader.set_state(gst::State::Playing);
    }
}

fn run_code_block(commands: &[Vec<String>]) -> Result<(), String> {
    let mut environment = TestEnvironment::new();
    if commands
        .concat()
        .iter()
        .any(|argument| argument == "rtmp2sink")
    {
        let Some(server) = MediaMtx::new() else {
            return Ok(());
        };
        environment.rtmp = Some((server.start(), server));
    }
    let pipelines: Vec<gst::Pipeline> = (commands.iter())
        .map(|command| environment.parse_pipeline(command))
        .collect::<Result<_, String>>()?;
    let sinks: Vec<_> = pipelines.iter().flat_map(add_sink_counters).collect();
    assert!(sinks.len() >= pipelines.len());
    for pipeline in &pipelines {
        // A failed state change also posts an error on the bus.
        let _ = pipeline.set_state(gst::State::Playing);
    }

    let start = Instant::now();
    let result = loop {
        for (reader, command) in pipelines.iter().zip(commands) {
            if command[0] == "rtmp2src" {
                restart_if_refused(reader);
            }
        }
        let errors = pipelines
            .iter()
            .zip(commands)
            .filter(|(_, command)| command[0] != "rtmp2src")
            .find_map(|(pipeline, _)| pipeline.bus()?.pop_filtered(&[gst::MessageType::Error]));
        let starved = sinks
            .iter()
            .find(|(_, count)| count.load(Ordering::Relaxed) < MIN_BUFFERS_PER_SINK);
        match (errors, starved) {
            (Some(error), _) => break Err(format!("{error:?}")),
            (None, None) => break Ok(()),
            (None, Some((name, count))) if start.elapsed() > TIMEOUT => {
                break Err(format!("{name} got {count:?} buffers"));
            }
            _ => std::thread::sleep(Duration::from_millis(10)),
        }
    };
    for pipeline in &pipelines {
        pipeline.set_state(gst::State::Null).unwrap();
    }
    result
}

/// Returns the number of commands that were run.
fn run_page(path: &Path) -> usize {
    common::init();
    mock_encoders::register_mock_encoders();
    let blocks = parse_code_blocks(&std::fs::read_to_string(path).unwrap());
    for commands in &blocks {
        if let Err(error) = run_code_block(commands) {
            panic!("{}: {}: {error}", path.display(), commands[0].join(" "));
        }
    }
    blocks.iter().map(Vec::len).sum()
}

#[test]
fn readme_pipelines_run() {
    assert!(run_page(&resolve_project_path("README.md")) > 0);
}

#[test]
fn docs_pipelines_run() {
    for path in list_pages() {
        assert!(run_page(&path) > 0 || !path.ends_with("recipes.md"));
    }
}

#[test]
fn ffmpeg_decodes_stream_from_recipe_sdp() {
    common::init();
    let page = std::fs::read_to_string(resolve_project_path("docs/recipes.md")).unwrap();
    let (before, after) = page.split_once("```sdp\n").unwrap();
    let mut environment = TestEnvironment::new();
    let (file, port) = (
        environment.create_file("stream.sdp"),
        environment.map_port(5004),
    );
    let sdp = after.split_once("```").unwrap().0;
    let sdp = (sdp.replace("239.1.1.1", "127.0.0.1")).replace("5004", &port.to_string());
    std::fs::write(&file, sdp).unwrap();

    let sender = environment
        .parse_pipeline(parse_code_blocks(before).concat().last().unwrap())
        .unwrap();
    sender.set_state(gst::State::Playing).unwrap();
    let player = Command::new("ffmpeg")
        .args("-nostdin -v fatal -analyzeduration 1 -protocol_whitelist file,udp,rtp -i".split(' '))
        .arg(&file)
        .args("-frames:v 8 -pix_fmt gray -f rawvideo -".split(' '))
        .output();
    sender.set_state(gst::State::Null).unwrap();
    assert_eq!(player.unwrap().stdout.len(), 8 * 320 * 240);
}

#[test]
fn invalid_pipeline_fails_the_check() {
    common::init();
    let page = "```sh\ngst-launch-1.0 v4l2src ! h261enc ! autovideosink\n```";
    assert!(run_code_block(&parse_code_blocks(page)[0]).is_err());
}
