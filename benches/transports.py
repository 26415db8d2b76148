#!/usr/bin/python3
"""Video and audio over TCP, RTMP or WHIP, through `tc tbf` between two network namespaces.

Usage, as root: benches/transports.py tcp|rtmp|whip [VIDEO]

The link has 3, 0.5 and 2 Mbit/s for STEP seconds each (12), and a queue of 200 ms. GST_PLUGIN_PATH
must contain the plugin. RTMP and WHIP publish to the MediaMTX binary at the path MEDIAMTX. Chromium
plays the WHIP stream, and nftables drops 2% of its packets.
"""

import contextlib
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable
from pathlib import Path

LINK_RATES_KBPS = [3000, 500, 2000]
STEP_SECONDS = int(os.environ.get("STEP", "12"))
# The initial period in which the bandwidth estimate converges. It is not measured.
WARM_UP_SECONDS = 7
SERVER_ADDRESS = "192.0.2.2"
ROOT = Path(__file__).resolve().parent.parent
TEST_DIRECTORY = ROOT / "tests/network"
MEDIAMTX_CONFIG = ROOT / "crates/ratelab/src/testing/mediamtx.yml"
PACER = "ratepacer start-bitrate=500000"
AAC_FRAME_SECONDS = 1024 / 48000
AAC = "audio/x-raw,rate=48000 ! avenc_aac bitrate=64000 ! aacparse ! queue ! out."
SENDERS = {
    "tcp": (f"h264parse ! flvmux name=out streamable=true ! {PACER} ! tcpclientsink host={SERVER_ADDRESS} port=5004", AAC),
    "rtmp": (
        f"h264parse ! flvmux name=out streamable=true ! {PACER} ! rtmp2sink location=rtmp://{SERVER_ADDRESS}/live/it",
        AAC,
    ),
    "whip": (
        f"rtph264pay config-interval=1 mtu=1200 ! whiplinksink name=out endpoint=http://{SERVER_ADDRESS}:8889/live/it/whip",
        "opusenc ! rtpopuspay ! out.",
    ),
}
# Prints one line per frame, on arrival.
FFPROBE_COMMAND = shlex.split("stdbuf -oL ffprobe -v error -probesize 32 -show_entries packet=codec_type,pts_time -of csv")


def run_command(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


def summarize_log(lines: list[tuple[float, str]], start: float, end: float) -> str:
    """Formats the receiver's frame rate, delay and audio ratio between the times `start` and `end`."""
    played = [(arrival, int(video), int(audio)) for arrival, line in lines for video, audio in re.findall(r"played (\d+) (\d+)", line)]
    if played := [entry for entry in played if start <= entry[0] <= end]:
        seconds, frame_count, sample_count = (last - first for first, last in zip(played[0], played[-1]))
        return f"{frame_count / seconds:.1f} frames/s, {sample_count / seconds / 480:.1f}% of the audio"
    frames = [(arrival, line.split(",")) for arrival, line in lines if line.startswith("packet,")]
    video, audio = ([(arrival, float(row[2])) for arrival, row in frames if row[1] == kind] for kind in ["video", "audio"])
    min_transit = min(arrival - pts for arrival, pts in video)
    delays = sorted(arrival - pts - min_transit for arrival, pts in video if start <= arrival <= end)
    # The muxer moves single timestamps, so frames are counted.
    timestamps = [pts for arrival, pts in audio if start <= arrival <= end]
    audio_ratio = (len(timestamps) - 1) * AAC_FRAME_SECONDS / (timestamps[-1] - timestamps[0])
    return (
        f"{len(delays) / (end - start):.1f} frames/s, delay above the minimum "
        f"{1000 * delays[len(delays) * 95 // 100]:.0f} ms at p95, {audio_ratio:.1%} of the audio"
    )


def measure_transport(transport: str, video: str | None, cleanup: contextlib.ExitStack) -> None:
    client, server = (f"ratecontrol-{end}-{os.getpid()}" for end in ["client", "server"])
    for namespace in client, server:
        run_command(f"ip netns add {namespace}")
        cleanup.callback(run_command, f"ip netns del {namespace}")
    run_command(f"ip -n {client} link add wire type veth peer name wire netns {server}")
    for namespace, address in (client, "192.0.2.1"), (server, SERVER_ADDRESS):
        run_command(f"ip -n {namespace} address add {address}/24 dev wire")
        run_command(f"ip -n {namespace} link set wire up gso_max_segs 1")
        run_command(f"ip -n {namespace} link set lo up")
    directory = cleanup.enter_context(tempfile.TemporaryDirectory())
    lines: list[tuple[float, str]] = []

    def set_link_rate(rate_kbps: int) -> None:
        run_command(f"tc -n {client} qdisc replace dev wire root tbf rate {rate_kbps}kbit burst 3000 latency 200ms")

    def read_sent_bytes() -> int:
        return int(json.loads(run_command(f"tc -n {client} -s -j qdisc show dev wire"))[0]["bytes"])

    def record_log(log: Iterable[str]) -> None:
        # Reading raises ValueError once cleanup has closed the pipe.
        with contextlib.suppress(ValueError):
            for line in log:
                lines.append((time.monotonic(), line))

    def start_process(namespace: str, *command: str, capture_log: bool = False) -> None:
        full_command = ["ip", "netns", "exec", namespace, "timeout", str(WARM_UP_SECONDS + 5 * STEP_SECONDS), *command]
        stdout, stderr = (subprocess.PIPE, subprocess.STDOUT) if capture_log else (None, None)
        process = cleanup.enter_context(subprocess.Popen(full_command, cwd=directory, text=True, stdout=stdout, stderr=stderr))
        cleanup.callback(process.terminate)
        if capture_log:
            threading.Thread(target=record_log, args=[process.stdout]).start()

    set_link_rate(LINK_RATES_KBPS[0])
    if transport == "tcp":
        start_process(server, *FFPROBE_COMMAND, f"tcp://{SERVER_ADDRESS}:5004?listen", capture_log=True)
    else:
        Path(directory, "mediamtx.yml").write_text(MEDIAMTX_CONFIG.read_text().replace("127.0.0.1", SERVER_ADDRESS))
        start_process(server, os.environ["MEDIAMTX"], "mediamtx.yml")
    time.sleep(1.5)
    source = "videotestsrc is-live=true pattern=zone-plate kx2=20 ky2=20 kt=1"
    if video:
        source = f"filesrc location={shlex.quote(str(Path(video).resolve()))} ! decodebin ! videoconvert ! videoscale ! clocksync"
    sink, audio = SENDERS[transport]
    line = (
        f"{source} ! video/x-raw,format=I420,width=640,height=360 ! "
        f"adaptiveq encoder='x264enc speed-preset=ultrafast' ! {sink} audiotestsrc is-live=true wave=pink-noise ! {audio}"
    )
    start_process(client, "gst-launch-1.0", "-q", *shlex.split(line))
    # MediaMTX rejects a reader until it has received the tracks.
    time.sleep(4)
    if transport == "rtmp":
        start_process(server, *FFPROBE_COMMAND, f"rtmp://{SERVER_ADDRESS}/live/it", capture_log=True)
    if transport == "whip":
        for rule in [
            "add table ip lossy",
            "add chain ip lossy in { type filter hook input priority 0 ; }",
            "add rule ip lossy in iifname wire ip protocol udp numgen random mod 50 0 drop",
        ]:
            run_command(f"ip netns exec {server} nft {rule}")
        flags = (TEST_DIRECTORY / "chromium.flags").read_text().replace("127.0.0.1", SERVER_ADDRESS).splitlines()
        page = f"file://{TEST_DIRECTORY}/whep.html#http://{SERVER_ADDRESS}:8889/live/it/whep"
        start_process(server, "chromium", *flags, "--no-sandbox", f"--user-data-dir={directory}/browser", page, capture_log=True)
    time.sleep(WARM_UP_SECONDS - 4)

    start_time = time.monotonic()
    for rate_kbps in LINK_RATES_KBPS:
        set_link_rate(rate_kbps)
        step_start, bytes_before = time.monotonic(), read_sent_bytes()
        time.sleep(STEP_SECONDS)
        utilization = (read_sent_bytes() - bytes_before) * 8 / STEP_SECONDS / 1000 / rate_kbps
        print(f"{rate_kbps} kbit/s: {utilization:.0%} of the link, {summarize_log(lines, step_start, time.monotonic())}", flush=True)
    print(f"total: {summarize_log(lines, start_time, time.monotonic())}")


if __name__ == "__main__":
    if len(sys.argv) in (2, 3) and sys.argv[1] in SENDERS:
        with contextlib.ExitStack() as stack:
            measure_transport(sys.argv[1], next(iter(sys.argv[2:]), None), stack)
    else:
        sys.exit(__doc__)
