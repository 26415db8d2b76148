//! Measures paced senders in real time, at a UDP socket. Run it on an idle machine.
//!
//!     cargo bench -p ratelab --bench on_the_wire -- rates
//!     cargo bench -p ratelab --bench on_the_wire -- lines|rate-change|transport-stream [VIDEO]
//!     cargo bench -p ratelab --bench on_the_wire -- audio-delay ADDRESS:PORT

mod rates;
mod socket;
mod topologies;
mod transport_stream;

fn main() {
    gst::init().unwrap();
    gstratecontrol::plugin_register_static().unwrap();
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let operand = arguments.get(1).map(String::as_str);
    match arguments.first().map(String::as_str) {
        None | Some("rates") => rates::measure_rate_accuracy(),
        Some("lines") => topologies::measure_topologies(operand),
        Some("rate-change") => topologies::measure_rate_change(operand),
        Some("transport-stream") => transport_stream::measure_transport_stream(operand),
        Some("audio-delay") => {
            rates::measure_audio_delay(operand.expect("audio-delay requires ADDRESS:PORT"))
        }
        Some(other) => panic!("unknown measurement '{other}'"),
    }
}

/// Non-live raw video at 30 fps from `video`, or from a test pattern.
fn describe_file_source(video: Option<&str>, width: u32, height: u32) -> String {
    let source = video.map_or("videotestsrc horizontal-speed=1".into(), |path| {
        format!("filesrc location=\"{path}\" ! decodebin ! videoconvert ! videoscale ! videorate")
    });
    format!("{source} ! video/x-raw,format=I420,width={width},height={height},framerate=30/1")
}

fn compute_percentile(mut values: Vec<f64>, quantile: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * quantile).round() as usize]
}
