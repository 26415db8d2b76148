//! Runs MediaMTX as an RTMP, SRT and WHIP server.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use super::find_free_port_pair;

/// A configuration that listens on loopback only.
pub const LOOPBACK_CONFIG: &str = include_str!("../mediamtx.yml");

/// A child process that is killed on drop.
pub struct ChildGuard(pub Child);

impl Drop for ChildGuard {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// A MediaMTX instance that listens on loopback only and serves the path `live/it`.
pub struct MediaMtx {
    program: std::ffi::OsString,
    pub directory: tempfile::TempDir,
    /// The RTMP and SRT port. WebRTC uses `port + 1`.
    pub port: u16,
}

impl MediaMtx {
    /// Returns `None` unless the environment variable `MEDIAMTX` gives the executable. tests/run.sh
    /// sets it.
    pub fn new() -> Option<Self> {
        let Some(program) = std::env::var_os("MEDIAMTX") else {
            eprintln!("skipped: MEDIAMTX is not set");
            return None;
        };
        let (directory, port) = (tempfile::tempdir().unwrap(), find_free_port_pair());
        let config = LOOPBACK_CONFIG
            .replace("1935", &port.to_string())
            .replace("8889", &(port + 1).to_string());
        std::fs::write(directory.path().join("mediamtx.yml"), config).unwrap();
        Some(Self {
            program,
            directory,
            port,
        })
    }

    /// Makes the server record `live/it` as MPEG-TS. Call it before `start`.
    pub fn enable_recording(&self) {
        let path = self.directory.path().join("mediamtx.yml");
        let config = std::fs::read_to_string(&path).unwrap()
            + "    record: true\n    recordFormat: mpegts\n    recordPath: recordings/%path/%s-%f\n    \
               runOnRecordSegmentComplete: sh -c 'mv \"$MTX_SEGMENT_PATH\" recording.ts'\n";
        std::fs::write(path, config).unwrap();
    }

    /// Returns the recording's path once the publisher has disconnected and the file is complete.
    pub fn wait_for_recording(&self) -> PathBuf {
        let (path, start) = (self.directory.path().join("recording.ts"), Instant::now());
        while !path.exists() {
            assert!(
                start.elapsed() < Duration::from_secs(60),
                "{path:?} does not exist after 60 s"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        path
    }

    pub fn start(&self) -> ChildGuard {
        let mut command = Command::new(&self.program);
        let command = command.arg("mediamtx.yml").current_dir(&self.directory);
        let mut child = ChildGuard(command.spawn().unwrap());
        while [self.port, self.port + 1]
            .iter()
            .any(|&port| TcpStream::connect(("127.0.0.1", port)).is_err())
        {
            assert!(
                child.0.try_wait().unwrap().is_none(),
                "MediaMTX exited during start-up"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        child
    }
}
