#!/usr/bin/python3
"""The capture-to-display delay of each recipe in docs/recipes.md, on loopback.

Usage: benches/glass_to_glass.py VIDEO [WORD_OF_A_HEADING...]

GST_PLUGIN_PATH must contain the plugin, MEDIAMTX must be the path of MediaMTX, and the recipes' ports must be free.
Each frame encodes its index as a row of black and white cells, so the result does not depend on timestamps.
"""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstVideo", "1.0")
from gi.repository import Gst, GstVideo

ROOT = Path(__file__).resolve().parent.parent
WIDTH, HEIGHT, FPS = 640, 360, 30
DURATION_SECONDS, WARM_UP_SECONDS = 14, 6
CELL_COUNT, CELL_HEIGHT = 10, 48
FRAME_BYTES = WIDTH * HEIGHT * 3 // 2
VIDEO_CAPS = f"video/x-raw,format=I420,width={WIDTH},height={HEIGHT},framerate={FPS}/1,pixel-aspect-ratio=1/1"
SUBSTITUTIONS = {
    r"v4l2src": f"appsrc name=camera is-live=true do-timestamp=true format=time min-latency=0 caps={VIDEO_CAPS}",
    r"autovideosink": "video/x-raw,format=I420 ! fakevideosink name=screen",
    r"autoaudiosrc": "audiotestsrc is-live=true samplesperbuffer=441",
    r"autoaudiosink": "fakeaudiosink",
    r"\b[HAB]\b|239\.1\.1\.1|0\.0\.0\.0": "127.0.0.1",
    r"wwan0,wwan1": "127.0.0.1,127.0.0.2",
    r"/live(/KEY)?": "/live/it",
}
INDEX_READER_SCRIPT = f"""<script type="module">
  const video = document.querySelector("video");
  const cells = new OffscreenCanvas({CELL_COUNT}, 1).getContext("2d", {{ willReadFrequently: true }});
  video.requestVideoFrameCallback(function onFrame(_, {{ expectedDisplayTime, width, height }}) {{
    cells.drawImage(video, 0, height * {CELL_HEIGHT / 2 / HEIGHT}, width, 1, 0, 0, {CELL_COUNT}, 1);
    const reds = cells.getImageData(0, 0, {CELL_COUNT}, 1).data.filter((_, index) => index % 4 == 0);
    const frameIndex = reds.reduce((sum, red, bit) => sum + ((red > 128) << bit), 0);
    console.log(`shown ${{frameIndex}} ${{(performance.timeOrigin + expectedDisplayTime) / 1000}}`);
    video.requestVideoFrameCallback(onFrame);
  }});
</script>"""

DisplayCallback = Callable[[int, float], None]


def parse_recipes() -> Iterator[tuple[str, list[str]]]:
    """Yields the heading and the pipelines of each code block that has a camera."""
    for section in (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:]:
        for block in section.replace("\\\n", " ").split("```")[1::2]:
            lines = re.findall(r"gst-launch-1\.0 (.*)", block)
            if "v4l2src" in block:
                for pattern, replacement in SUBSTITUTIONS.items():
                    lines = [re.sub(pattern, replacement, line) for line in lines]
                yield section.partition("\n")[0], lines


def draw_frame_index(frame: bytes, frame_index: int) -> bytes:
    row = b"".join(bytes([235 if frame_index >> bit & 1 else 16]) * (WIDTH // CELL_COUNT) for bit in range(CELL_COUNT))
    return row * CELL_HEIGHT + frame[WIDTH * CELL_HEIGHT :]


def connect_video_sink(video_sink: Gst.Element, on_display: DisplayCallback) -> None:
    def on_handoff(_: Gst.Element, frame: Gst.Buffer, pad: Gst.Pad) -> None:
        now, info = time.time(), GstVideo.VideoInfo.new_from_caps(pad.get_current_caps())
        stride = (GstVideo.buffer_get_video_meta(frame) or info).stride[0]
        row = frame.extract_dup(stride * (info.height * CELL_HEIGHT // HEIGHT // 2), info.width)
        on_display(sum((row[(2 * bit + 1) * info.width // (2 * CELL_COUNT)] > 128) << bit for bit in range(CELL_COUNT)), now)

    sink = video_sink.get_by_name("sink")
    sink.set_property("signal-handoffs", True)
    sink.connect("handoff", on_handoff)


def start_process(cleanup: contextlib.ExitStack, *command: str) -> "subprocess.Popen[str]":
    process = subprocess.Popen(command, text=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    cleanup.enter_context(process)
    cleanup.callback(process.terminate)
    return process


def start_browser(cleanup: contextlib.ExitStack, on_display: DisplayCallback) -> None:
    directory = cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    page = Path(directory, "page.html")
    page.write_text((ROOT / "tests/network/whep.html").read_text() + INDEX_READER_SCRIPT)
    flags = (ROOT / "tests/network/chromium.flags").read_text().splitlines() + ["--no-sandbox"] * (os.getuid() == 0)
    url = f"file://{page}#http://127.0.0.1:8889/live/it/whep"
    log = start_process(cleanup, "chromium", *flags, f"--user-data-dir={directory}", url).stderr

    def read_log() -> None:
        # Reading raises ValueError once cleanup has closed the pipe.
        with contextlib.suppress(ValueError):
            for line in log or []:
                for frame_index, now in re.findall(r"shown (\d+) ([\d.]+)", line):
                    on_display(int(frame_index), float(now))

    threading.Thread(target=read_log, daemon=True).start()


def report_error(pipeline: Gst.Pipeline) -> None:
    if message := pipeline.get_bus().pop_filtered(Gst.MessageType.ERROR):
        print(*message.parse_error(), file=sys.stderr)


def measure_delays(lines: list[str], frames: list[bytes], cleanup: contextlib.ExitStack) -> list[float]:
    """Returns the sorted delays in milliseconds of all frames after WARM_UP_SECONDS, at each video sink."""
    capture_times: dict[int, float] = {}
    delays: dict[tuple[int, int], float] = {}

    def create_callback(index: int) -> DisplayCallback:
        def on_display(frame_index: int, now: float) -> None:
            if frame_index >= WARM_UP_SECONDS * FPS and frame_index in capture_times:
                delays.setdefault((index, frame_index), 1000 * (now - capture_times[frame_index]))

        return on_display

    if any("/live/" in line for line in lines):
        start_process(cleanup, os.environ["MEDIAMTX"], str(ROOT / "crates/ratelab/src/testing/mediamtx.yml"))
        time.sleep(1)
    if any("whiplinksink" in line for line in lines):
        start_browser(cleanup, create_callback(-1))
    sources: list[Gst.Element] = []
    for index, line in enumerate(lines):
        pipeline = Gst.parse_launchv(shlex.split(line))
        cleanup.callback(pipeline.set_state, Gst.State.NULL)
        cleanup.callback(report_error, pipeline)
        sources += filter(None, [pipeline.get_by_name("camera")])
        if video_sink := pipeline.get_by_name("screen"):
            connect_video_sink(video_sink, create_callback(index))
        # MediaMTX rejects a reader until the stream is published.
        threading.Timer(3 * ("rtmp2src" in line), pipeline.set_state, [Gst.State.PLAYING]).start()

    start_time = time.time() + 0.5
    for frame_index in range(DURATION_SECONDS * FPS):
        frame = draw_frame_index(frames[frame_index % len(frames)], frame_index)
        buffers = [Gst.Buffer.new_wrapped(frame) for _ in sources]
        time.sleep(max(start_time + frame_index / FPS - time.time(), 0))
        capture_times[frame_index] = time.time()
        for source, buffer in zip(sources, buffers):
            source.emit("push-buffer", buffer)
    return sorted(delays.values())


def main(video: str, keywords: list[str]) -> None:
    Gst.init(None)
    ffmpeg_command = ["ffmpeg", "-v", "error", "-i", video, "-t", "10", "-s", f"{WIDTH}x{HEIGHT}", "-pix_fmt", "yuv420p"]
    raw = subprocess.run([*ffmpeg_command, "-f", "rawvideo", "-"], check=True, stdout=subprocess.PIPE).stdout
    frames = [raw[start : start + FRAME_BYTES] for start in range(0, len(raw), FRAME_BYTES)]
    for heading, lines in parse_recipes():
        if not keywords or any(keyword in heading for keyword in keywords):
            with contextlib.ExitStack() as cleanup:
                delays = measure_delays(lines, frames, cleanup)
            if not delays:
                sys.exit(f"{heading}: no frame was displayed")
            median, p95 = (delays[len(delays) * percentile // 100] for percentile in (50, 95))
            print(f"{heading}: median {median:.0f} ms, p95 {p95:.0f} ms, of {len(delays)} pictures", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2:])
