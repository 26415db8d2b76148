"""A sender that changes its rate while it plays, and reads the elements' `stats`.

    GST_PLUGIN_PATH=target/release python3 examples/sender.py [HOST PORT]

Without arguments it sends to a loopback socket that it binds. Debian's packages: python3-gi, gir1.2-gstreamer-1.0.
"""

import socket
import sys

import gi

gi.require_version("Gst", "1.0")
from gi.repository import GLib, Gst

SECONDS_PER_RATE = 2


def send_video(host: str, port: int) -> None:
    pipeline = Gst.parse_launch(
        "videotestsrc is-live=true horizontal-speed=2 ! video/x-raw,width=176,height=144 ! x263enc name=encoder ! "
        "rtph263ppay ! ratepacer name=pacer bitrate=256000 ! udpsink name=sink sync=false"
    )
    encoder, pacer, sink = map(pipeline.get_by_name, ("encoder", "pacer", "sink"))
    sink.set_property("host", host)
    sink.set_property("port", port)

    pipeline.set_state(Gst.State.PLAYING)
    try:
        bytes_before = 0
        for bitrate in (256_000, 64_000):
            # The pacer notifies the encoder, which applies the bitrate from its next frame.
            pacer.set_property("bitrate", bitrate)
            timeout = SECONDS_PER_RATE * Gst.SECOND
            if error_message := pipeline.get_bus().timed_pop_filtered(timeout, Gst.MessageType.ERROR):
                raise error_message.parse_error()[0]
            bytes_sent = pacer.get_property("stats").get_value("bytes-sent")
            encoder_stats = encoder.get_property("stats")
            print(
                f"pacer at {bitrate} bit/s: sent {8 * (bytes_sent - bytes_before) // SECONDS_PER_RATE} bit/s, "
                f"encoder plans for {encoder_stats.get_value('bitrate')} bit/s, "
                f"quantiser {encoder_stats.get_value('quantizer'):.1f}, {encoder_stats.get_value('frames-coded')} frames coded"
            )
            bytes_before = bytes_sent
    finally:
        pipeline.set_state(Gst.State.NULL)


def main() -> None:
    Gst.init(None)
    if not Gst.ElementFactory.find("ratepacer"):
        sys.exit("The ratecontrol plugin is not installed, nor in GST_PLUGIN_PATH.")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as local_socket:
        local_socket.bind(("127.0.0.1", 0))
        match sys.argv[1:]:
            case []:
                send_video(*local_socket.getsockname())
            case [host, port] if port.isdecimal():
                send_video(host, int(port))
            case _:
                sys.exit("usage: sender.py [HOST PORT]")


if __name__ == "__main__":
    try:
        main()
    except GLib.Error as error:
        sys.exit(error.message)
