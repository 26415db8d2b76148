#!/usr/bin/python3
"""Compares calls with rtplinksink, Chromium and rtpgccbwe, run sequentially in real time over the same links.

    benches/calls/compare.py VIDEO 'bitrate=2000000 loss=0.02' 'trace=benches/calls/rfc8867.csv max-queue-time=300'

A link is a list of linksim's properties. The defaults are a one-way delay of 50 ms and a queue of 300 ms,
or of 256 packets with a trace. Delay, jitter and loss apply in both directions. ' + ' separates several
paths, which only rtplinksink supports. All traffic stays in a private network namespace.

Each cell has the luma PSNR of the frame displayed 250 ms after capture, the fraction of frames that meet
that deadline, and the fraction of time in freezes of over 200 ms, with their count. Run it on an idle machine.

It builds the plugin and rtpgccbwe unless GStreamer finds them. Debian's packages: chromium, ffmpeg,
iproute2, python3-gi, python3-numpy, python3-pil, gir1.2-gst-plugins-base-1.0, gstreamer1.0-plugins-ugly.
"""

import argparse
import os
import statistics
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import astuple
from pathlib import Path

from browser import run_chromium_call
from clip import MAX_SECONDS, Clip
from gstreamer import GLib, Gst
from pipelines import run_gcc_call, run_rtplink_call
from relay import Relay
from score import Score, compute_score

PROJECT_DIRECTORY = Path(__file__).resolve().parent.parent.parent
TARGET_DIRECTORY = PROJECT_DIRECTORY / os.environ.get("CARGO_TARGET_DIR", "target")
CALL_NAMES = ["ours", "ours-vp8", "chromium", "rtpgccbwe"]
RTPGCCBWE_MANIFEST = """
package = { name = "peer", edition = "2024" }
lib = { path = "/dev/null" }
dependencies = { gst-plugin-rtp = "=0.15.4" }
workspace = {}
"""


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("video", type=Path)
    parser.add_argument("links", nargs="+", metavar="link")
    parser.add_argument("--calls", nargs="+", choices=CALL_NAMES, default=["ours", "chromium", "rtpgccbwe"])
    parser.add_argument("--seconds", type=int, default=30, help="duration of each call (30)")
    parser.add_argument("--runs", type=int, default=1, help="number of runs to average, each with a different seed (1)")
    parser.add_argument("--height", type=int, default=360, choices=[180, 360, 720], help="height of the 16:9 frame in pixels (360)")
    parser.add_argument("--preset", default="veryfast", help="x264 speed preset of the ours and rtpgccbwe calls (veryfast)")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not 1 <= arguments.seconds <= MAX_SECONDS or arguments.runs < 1:
        parser.error(f"--seconds takes 1 to {MAX_SECONDS}, and --runs at least 1")
    return arguments


def build_if_missing(element: str, package: str, directory: Path, target: Path) -> None:
    if not Gst.ElementFactory.find(element):
        subprocess.run(["cargo", "build", "--release", "-p", package, "--target-dir", target], cwd=directory, check=True)
        os.environ["GST_PLUGIN_PATH"] = f"{target / 'release'}:{os.environ.get('GST_PLUGIN_PATH', '')}"


def build_and_isolate(calls: list[str]) -> None:
    """Builds missing plugins, then re-executes this program in a network namespace with only loopback."""
    build_if_missing("linksim", "gst-plugin-ratecontrol", PROJECT_DIRECTORY, TARGET_DIRECTORY)
    if "rtpgccbwe" in calls:
        peer_directory = TARGET_DIRECTORY / "rtpgccbwe"
        peer_directory.mkdir(parents=True, exist_ok=True)
        (peer_directory / "Cargo.toml").write_text(RTPGCCBWE_MANIFEST)
        build_if_missing("rtpgccbwe", "gst-plugin-rtp", peer_directory, peer_directory)
    unshare_command = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    os.execvp(unshare_command[0], [*unshare_command, sys.executable, "-B", sys.argv[0], "--isolated", *sys.argv[1:]])


def measure_call(call: str, clip: Clip, link: list[str], run_index: int, preset: str) -> Score:
    x264 = f"x264enc speed-preset={preset}"
    with ExitStack() as cleanup:
        paths = [Relay(description, len(link) * run_index + index, cleanup) for index, description in enumerate(link)]
        match call:
            case "chromium":
                frames = run_chromium_call(clip, paths[0], cleanup)
            case "rtpgccbwe":
                frames = run_gcc_call(clip, paths[0], x264, cleanup)
            case _:
                frames = run_rtplink_call(clip, paths, "vp8enc" if call == "ours-vp8" else x264, cleanup)
    return compute_score(clip, frames)


def format_cell(scores: list[Score]) -> str:
    mean = Score(*map(statistics.fmean, zip(*map(astuple, scores))))
    damaged_suffix = f", {mean.damaged_count:.0f} damaged" if mean.damaged_count else ""
    return f"{mean.psnr:.1f} dB, {mean.on_time_ratio:.3f}, {mean.freeze_ratio:.3f} ({mean.freeze_count:.0f}){damaged_suffix}"


def main() -> None:
    arguments = parse_arguments()
    Gst.init(None)
    if not arguments.isolated:
        build_and_isolate(arguments.calls)
    clip = Clip(arguments.video, arguments.height * 16 // 9, arguments.height, arguments.seconds)
    print("Displayed PSNR, on-time ratio, freeze ratio (freeze count)\n")
    print("| Link |", " | ".join(arguments.calls), "|\n|---|" + "---|" * len(arguments.calls))
    for description in arguments.links:
        link = description.split(" + ")
        cells = [
            format_cell([measure_call(call, clip, link, run_index, arguments.preset) for run_index in range(arguments.runs)])
            if len(link) == 1 or call.startswith("ours")
            else ""
            for call in arguments.calls
        ]
        print(f"| {description} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    try:
        main()
    except GLib.Error as error:
        sys.exit(error.message)
    except (OSError, RuntimeError, ValueError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
