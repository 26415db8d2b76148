"""The calls that run as GStreamer pipelines: `rtplinksink`, and stock elements with `rtpgccbwe`."""

import time
from contextlib import ExitStack

import numpy as np
from clip import FPS, Clip
from gstreamer import (
    HOST,
    Gst,
    GstVideo,
    bind_shared_socket,
    get_port,
    parse_pipeline,
    start_pipeline,
)
from relay import STARTUP_SECONDS, Relay
from score import DRAIN_SECONDS, DecodedFrame

# In bit/s, for every sender.
START_BITRATE = 500_000
MAX_BITRATE = 4_000_000
# A fixed port is safe in the benchmark's private network namespace.
RECEIVER_PORT = 5004

VIDEO_SOURCE = "appsrc name=camera is-live=true format=time max-buffers=2 max-bytes=0 leaky-type=downstream"
VIDEO_SINK = "appsink name=screen caps=video/x-raw,format=I420 emit-signals=true sync=false async=false"
# What libwebrtc and webrtcsink negotiate, less FEC.
STOCK_CAPS = (
    "application/x-rtp,media=video,clock-rate=90000,encoding-name=H264,payload=96,"
    "rtcp-fb-nack=true,rtcp-fb-nack-pli=true,rtcp-fb-transport-cc=true,"
    "extmap-1=(string)http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"
)
RTX_PAYLOAD_TYPE_MAP = 'payload-type-map="application/x-rtp-pt-map,96=(uint)97"'
SESSION = "rtpsession name=session rtp-profile=avpf rtcp-min-interval=0"
UDP_OUTPUT = f"funnel name=mux ! udpsink name=out host={HOST} sync=false async=false session.send_rtcp_src ! mux."


def run_rtplink_call(clip: Clip, paths: list[Relay], encoder: str, cleanup: ExitStack) -> list[DecodedFrame]:
    payloader = {"vp8enc": "rtpvp8pay", "vp9enc": "rtpvp9pay"}.get(encoder.split()[0], "rtph264pay config-interval=1")
    addresses = ",".join(f"{HOST}:{path.port}" for path in paths)
    sender = parse_pipeline(
        f'{VIDEO_SOURCE} ! adaptiveq encoder="{encoder}" ! {payloader} '
        f'! rtplinksink paths="{addresses}" start-bitrate={START_BITRATE} bitrate={MAX_BITRATE}',
        cleanup,
    )
    receiver = parse_pipeline(f"rtplinksrc address={HOST} port={RECEIVER_PORT} ! decodebin ! {VIDEO_SINK}", cleanup)
    for path in paths:
        path.start_forwarding(RECEIVER_PORT)
    return run_call(clip, sender, receiver)


def run_gcc_call(clip: Clip, path: Relay, encoder: str, cleanup: ExitStack) -> list[DecodedFrame]:
    """Uses webrtcsink's x264 settings, key frames on request, and the same PSNR tuning as `adaptiveq`."""
    sender = parse_pipeline(
        f"{SESSION} {UDP_OUTPUT} {VIDEO_SOURCE} ! {encoder} name=encoder tune=zerolatency psy-tune=psnr key-int-max=2560 "
        f"vbv-buf-capacity=120 bitrate={START_BITRATE // 1000} ! rtph264pay config-interval=1 aggregate-mode=zero-latency mtu=1200 "
        f'! capsfilter caps="{STOCK_CAPS}" ! rtprtxsend {RTX_PAYLOAD_TYPE_MAP} max-size-packets=500 '
        f"! rtpgccbwe name=estimator min-bitrate=100000 estimated-bitrate={START_BITRATE} max-bitrate={MAX_BITRATE} "
        "! session.send_rtp_sink session.send_rtp_src ! mux. udpsrc name=in caps=application/x-rtcp ! session.recv_rtcp_sink",
        cleanup,
    )
    bind_shared_socket(sender, "in", "out")
    sender.get_by_name("out").set_property("port", path.port)
    x264 = sender.get_by_name("encoder")
    sender.get_by_name("estimator").connect(
        "notify::estimated-bitrate",
        lambda estimator, spec: x264.set_property("bitrate", estimator.get_property(spec.name) // 1000),
    )

    # Selects the better receiver configuration: if all loss is from queue overflow, RTX lowers the score.
    use_rtx, latency_ms = ("true", 600) if path.has_random_loss else ("false", 50)
    # The demuxers add the SSRC and payload type to upstream requests; without them no RTCP feedback is sent.
    receiver = parse_pipeline(
        f'{SESSION} {UDP_OUTPUT} udpsrc name=in caps="{STOCK_CAPS}" ! session.recv_rtp_sink '
        f"session.recv_rtp_src ! rtprtxreceive {RTX_PAYLOAD_TYPE_MAP} ! rtpssrcdemux "
        f"! rtpjitterbuffer latency={latency_ms} do-retransmission={use_rtx} do-lost=true faststart-min-packets=2 ! rtpptdemux "
        f"! rtph264depay request-keyframe=true wait-for-keyframe={use_rtx} ! avdec_h264 max-threads=1 ! {VIDEO_SINK}",
        cleanup,
    )
    rtx_caps = Gst.Caps.from_string("application/x-rtp,media=video,clock-rate=90000,encoding-name=RTX,payload=97")
    receiver.get_by_name("session").connect(
        "request-pt-map", lambda _, payload: rtx_caps if payload == 97 else Gst.Caps.from_string(STOCK_CAPS)
    )
    receiver.get_by_name("out").set_property("port", path.return_port)
    path.start_forwarding(get_port(bind_shared_socket(receiver, "in", "out")))
    return run_call(clip, sender, receiver)


def run_call(clip: Clip, sender: Gst.Pipeline, receiver: Gst.Pipeline) -> list[DecodedFrame]:
    start = time.monotonic() + STARTUP_SECONDS
    frames: list[DecodedFrame] = []

    def on_new_sample(sink: Gst.Element) -> Gst.FlowReturn:
        now, sample = time.monotonic(), sink.emit("pull-sample")
        info, buffer = GstVideo.VideoInfo.new_from_caps(sample.get_caps()), sample.get_buffer()
        rows = np.frombuffer(buffer.extract_dup(0, info.stride[0] * info.height), np.uint8)
        frames.append(DecodedFrame(now - start, rows.reshape(info.height, -1)[:, : info.width]))
        return Gst.FlowReturn.OK

    receiver.get_by_name("screen").connect("new-sample", on_new_sample)
    source = sender.get_by_name("camera")
    caps = f"video/x-raw,format=I420,width={clip.width},height={clip.height},framerate={FPS}/1"
    source.set_property("caps", Gst.Caps.from_string(caps))
    start_pipeline(receiver)
    start_pipeline(sender)
    for frame_index in range(clip.frame_count):
        frame = Gst.Buffer.new_wrapped(clip.render_indexed_frame(frame_index))
        time.sleep(max(0, start + frame_index / FPS - time.monotonic()))
        # The pipeline clock and time.monotonic() are both CLOCK_MONOTONIC.
        frame.pts = round((start + frame_index / FPS) * Gst.SECOND) - sender.get_base_time()
        frame.duration = Gst.SECOND // FPS
        source.emit("push-buffer", frame)
    time.sleep(DRAIN_SECONDS)
    return frames.copy()
