//! A UDP receiver that records the arrival time of each datagram.

use std::net::UdpSocket;
use std::thread::JoinHandle;
use std::time::Duration;

use gst::prelude::*;

/// The IPv4 and UDP headers, in bytes.
const HEADER_SIZE: usize = 28;

pub struct Datagram {
    /// On the system clock, in seconds.
    pub arrival_time: f64,
    pub bytes: Vec<u8>,
}

impl Datagram {
    pub fn wire_bits(&self) -> f64 {
        8.0 * (self.bytes.len() + HEADER_SIZE) as f64
    }

    pub fn read_u32(&self, offset: usize) -> u32 {
        u32::from_be_bytes(self.bytes[offset..offset + 4].try_into().unwrap())
    }

    pub fn rtp_seconds(&self, clock_rate: f64) -> f64 {
        f64::from(self.read_u32(4)) / clock_rate
    }
}

pub struct Receiver {
    pub port: u16,
    thread: JoinHandle<Vec<Datagram>>,
}

impl Receiver {
    pub fn bind_loopback(seconds: f64) -> Self {
        Self::new("127.0.0.1:0", seconds)
    }

    /// Receives on `address` for `seconds`, on a new thread.
    pub fn new(address: &str, seconds: f64) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(100)))
            .unwrap();
        let (port, deadline) = (
            socket.local_addr().unwrap().port(),
            read_clock_seconds() + seconds,
        );
        let thread = std::thread::spawn(move || {
            let (mut datagrams, mut bytes) = (Vec::new(), [0; 65536]);
            while read_clock_seconds() < deadline {
                if let Ok(size) = socket.recv(&mut bytes) {
                    datagrams.push(Datagram {
                        arrival_time: read_clock_seconds(),
                        bytes: bytes[..size].to_vec(),
                    });
                }
            }
            datagrams
        });
        Self { port, thread }
    }

    pub fn describe_sink(&self) -> String {
        format!("udpsink host=127.0.0.1 port={}", self.port)
    }

    pub fn collect_datagrams(self) -> Vec<Datagram> {
        self.thread.join().unwrap()
    }
}

pub fn read_clock_seconds() -> f64 {
    gst::SystemClock::obtain().time().seconds_f64()
}

/// On drop, prints the errors and warnings on the bus and stops the pipeline.
pub struct RunningPipeline(pub gst::Pipeline);

impl RunningPipeline {
    /// Calls `prepare` before the change to PLAYING.
    pub fn start(description: &str, prepare: impl FnOnce(&gst::Pipeline)) -> Self {
        let pipeline: gst::Pipeline = gst::parse::launch(description).unwrap().downcast().unwrap();
        prepare(&pipeline);
        pipeline.set_state(gst::State::Playing).unwrap();
        pipeline.state(gst::ClockTime::from_seconds(10)).0.unwrap();
        // Applications are responsible for redistributing the latency.
        pipeline.recalculate_latency().unwrap();
        Self(pipeline)
    }

    pub fn base_time(&self) -> f64 {
        self.0.base_time().unwrap().seconds_f64()
    }
}

impl Drop for RunningPipeline {
    fn drop(&mut self) {
        let message_types = [gst::MessageType::Error, gst::MessageType::Warning];
        for message in self.0.bus().unwrap().iter_filtered(&message_types) {
            eprintln!("{message:?}");
        }
        self.0.set_state(gst::State::Null).unwrap();
    }
}
