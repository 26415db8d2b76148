"""GStreamer imports, and helpers for pipelines whose lifetime is that of an ExitStack."""

from contextlib import ExitStack

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstNet", "1.0")
gi.require_version("GstVideo", "1.0")
from gi.repository import Gio, GLib, Gst, GstNet, GstVideo

__all__ = ["GLib", "Gio", "Gst", "GstNet", "GstVideo", "bind_shared_socket", "get_port", "parse_pipeline", "start_pipeline"]

HOST = "127.0.0.1"


def parse_pipeline(description: str, cleanup: ExitStack) -> Gst.Pipeline:
    """When `cleanup` exits, it raises any error on the pipeline's bus and stops the pipeline."""
    pipeline = Gst.parse_launch_full(description, None, Gst.ParseFlags.FATAL_ERRORS)
    cleanup.callback(pipeline.set_state, Gst.State.NULL)
    cleanup.callback(raise_bus_error, pipeline)
    return pipeline


def start_pipeline(pipeline: Gst.Pipeline) -> None:
    pipeline.set_state(Gst.State.PLAYING)
    raise_bus_error(pipeline)


def raise_bus_error(pipeline: Gst.Pipeline) -> None:
    if message := pipeline.get_bus().pop_filtered(Gst.MessageType.ERROR):
        raise message.parse_error()[0]


def bind_shared_socket(pipeline: Gst.Pipeline, *element_names: str) -> Gio.Socket:
    """Binds a UDP socket on loopback and sets it on each `udpsrc` or `udpsink` in `element_names`."""
    socket = Gio.Socket.new(Gio.SocketFamily.IPV4, Gio.SocketType.DATAGRAM, Gio.SocketProtocol.UDP)
    socket.bind(Gio.InetSocketAddress.new_from_string(HOST, 0), False)
    for name in element_names:
        pipeline.get_by_name(name).set_property("socket", socket)
    return socket


def get_port(socket: Gio.Socket) -> int:
    return int(socket.get_local_address().get_port())
