"""One path of a link: a UDP relay with a `linksim` in each direction. The sender is not notified of the bitrate."""

import shlex
from contextlib import ExitStack

from gstreamer import (
    HOST,
    Gst,
    GstNet,
    bind_shared_socket,
    get_port,
    parse_pipeline,
    start_pipeline,
)

# Time from the link's start to the first frame. Chromium must connect within it.
STARTUP_SECONDS = 3.0

DEFAULT_PROPERTIES = {"delay": "50", "max-queue-time": "300", "packet-overhead": "28", "report": "false"}
# A cellular modem keeps its queue through an outage.
TRACE_PROPERTIES = {"max-queue-time": "0", "max-queue-buffers": "256"}
SYMMETRIC_PROPERTIES = ["delay", "jitter", "loss", "burst-length", "reorder", "duplicate", "report"]


class Relay:
    def __init__(self, description: str, seed: int, cleanup: ExitStack) -> None:
        overrides = dict(word.partition("=")[::2] for word in shlex.split(description))
        forward = DEFAULT_PROPERTIES | (TRACE_PROPERTIES if "trace" in overrides else {}) | overrides
        self.has_random_loss = float(forward.get("loss", 0)) > 0
        reverse = {name: forward[name] for name in SYMMETRIC_PROPERTIES if name in forward}

        def describe_direction(name: str, properties: dict[str, str], seed: int) -> str:
            settings = " ".join(f'{name}="{value}"' for name, value in properties.items())
            return (
                f"udpsrc name={name}-in caps=application/octet-stream buffer-size=2000000 ! linksim seed={seed} {settings} "
                f"! udpsink name={name}-out host={HOST} sync=false async=false "
            )

        self.pipeline = parse_pipeline(describe_direction("forward", forward, 2 * seed) + describe_direction("back", reverse, 2 * seed + 1), cleanup)
        # `port` receives the sender's packets, and `return_port` the receiver's feedback.
        self.port = get_port(bind_shared_socket(self.pipeline, "forward-in", "back-out"))
        self.return_port = get_port(bind_shared_socket(self.pipeline, "back-in", "forward-out"))
        input_pad = self.pipeline.get_by_name("forward-in").get_static_pad("src")
        input_pad.add_probe(Gst.PadProbeType.BUFFER, self.set_return_address)

    def start_forwarding(self, receiver_port: int) -> None:
        self.pipeline.get_by_name("forward-out").set_property("port", receiver_port)
        start_pipeline(self.pipeline)

    def set_return_address(self, _: Gst.Pad, info: Gst.PadProbeInfo) -> Gst.PadProbeReturn:
        sender = GstNet.buffer_get_net_address_meta(info.get_buffer()).addr
        self.pipeline.get_by_name("back-out").set_property("port", sender.get_port())
        return Gst.PadProbeReturn.REMOVE
