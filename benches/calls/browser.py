"""A VP8 call in headless Chromium. This module serves browser.html, which contains both peers."""

import json
import queue
import subprocess
import tempfile
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
from clip import FPS, Clip
from gstreamer import HOST
from pipelines import MAX_BITRATE, START_BITRATE
from relay import STARTUP_SECONDS, Relay
from score import DRAIN_SECONDS, DecodedFrame

SCRIPT_DIRECTORY = Path(__file__).resolve().parent
CHROMIUM_FLAGS = [
    *(SCRIPT_DIRECTORY.parent.parent / "tests/network/chromium.flags").read_text().splitlines(),
    # The benchmark runs as root in its user namespace, where the sandbox is unsupported.
    "--no-sandbox",
    # With camera permission, ICE gathers candidates on all interfaces, including loopback.
    "--use-fake-ui-for-media-stream",
    "--use-fake-device-for-media-stream",
    # A playout delay of zero, as in the other receivers.
    "--force-fieldtrials=WebRTC-ForcePlayoutDelay/min_ms:0,max_ms:0/",
]
# Added to the clip's duration: covers browser start-up and the transfer of frames over HTTP.
TIMEOUT_SECONDS = 120


def run_chromium_call(clip: Clip, path: Relay, cleanup: ExitStack) -> list[DecodedFrame]:
    frames: list[DecodedFrame] = []
    # Receives an error message, or an empty string if the call completed.
    results: queue.Queue[str] = queue.Queue()
    settings = {
        "width": clip.width,
        "height": clip.height,
        "frameCount": clip.frame_count,
        "fps": FPS,
        "startupSeconds": STARTUP_SECONDS,
        "drainSeconds": DRAIN_SECONDS,
        "startBitrate": START_BITRATE,
        "maxBitrate": MAX_BITRATE,
        "host": HOST,
        "port": path.port,
    }

    class RequestHandler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            match self.path.split("/")[1:]:
                case ["settings"]:
                    self.send_body(json.dumps(settings).encode())
                case ["frame", frame_index]:
                    self.send_body(clip.render_indexed_frame(int(frame_index)))
                case _:
                    self.send_body((SCRIPT_DIRECTORY / "browser.html").read_bytes())

        def do_POST(self) -> None:
            body = self.rfile.read(int(self.headers["Content-Length"]))
            match self.path.split("/")[1:]:
                case ["open", port]:
                    path.start_forwarding(int(port))
                case ["picture", time, width]:
                    frames.append(DecodedFrame(float(time), np.frombuffer(body, np.uint8).reshape(-1, int(width))))
                case ["end"]:
                    results.put(body.decode())
            self.send_body(b"")

        def send_body(self, body: bytes) -> None:
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *arguments: object) -> None:
            pass

    server = cleanup.enter_context(HTTPServer((HOST, 0), RequestHandler))
    threading.Thread(target=server.serve_forever).start()
    cleanup.callback(server.shutdown)
    profile_directory = cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    command = ["chromium", *CHROMIUM_FLAGS, f"--user-data-dir={profile_directory}", f"http://{HOST}:{server.server_port}/"]
    browser = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
    cleanup.callback(browser.terminate)
    try:
        error = results.get(timeout=clip.frame_count / FPS + TIMEOUT_SECONDS)
    except queue.Empty:
        error = "timed out waiting for POST /end"
    if error:
        raise RuntimeError(f"Chromium's call failed: {error}")
    return frames
