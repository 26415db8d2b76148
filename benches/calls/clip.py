"""The source frames. Each encodes its index in a band at the top, since the senders rewrite timestamps."""

import subprocess
import zlib
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Luma: TypeAlias = NDArray[np.uint8]

FPS = 30
INDEX_BITS = 14
CHECKSUM_BITS = 6
CELL_COUNT = INDEX_BITS + CHECKSUM_BITS
# Band height divided by frame height: one row of macroblocks at 360p.
BAND_HEIGHT_RATIO = 16 / 360
BLACK, GREY, WHITE = 16, 128, 235
MAX_SECONDS = 2**INDEX_BITS // FPS


def encode_frame_index(frame_index: int) -> int:
    return frame_index << CHECKSUM_BITS | zlib.crc32(frame_index.to_bytes(2, "big")) % (1 << CHECKSUM_BITS)


def read_frame_index(luma: Luma) -> int | None:
    """Decodes the index from a frame of any size. Returns None if the checksum does not match."""
    height, width = luma.shape
    band = luma[round(height * BAND_HEIGHT_RATIO / 4) : round(height * BAND_HEIGHT_RATIO * 3 / 4)]
    code = 0
    for cell in range(CELL_COUNT):
        cell_center = band[:, round((cell + 0.25) * width / CELL_COUNT) : round((cell + 0.75) * width / CELL_COUNT)]
        code = code << 1 | int(cell_center.mean() > GREY)
    frame_index = code >> CHECKSUM_BITS
    return frame_index if code == encode_frame_index(frame_index) else None


class Clip:
    """The frames of a video in I420, played at FPS, alternately forwards and backwards."""

    def __init__(self, video: Path, width: int, height: int, seconds: int) -> None:
        self.width, self.height, self.frame_count = width, height, seconds * FPS
        self.band_rows = round(height * BAND_HEIGHT_RATIO)
        output_options = f"-an -frames:v {self.frame_count} -fps_mode passthrough -s {width}x{height} -pix_fmt yuv420p -f rawvideo -"
        command = ["ffmpeg", "-nostdin", "-v", "error", "-i", str(video), *output_options.split()]
        raw = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        self.frames = np.frombuffer(raw, np.uint8).reshape(-1, height * 3 // 2, width)

    def get_source_frame(self, frame_index: int) -> Luma:
        """Returns the luma rows, followed by the chroma rows."""
        last_index = len(self.frames) - 1
        frame: Luma = self.frames[last_index - abs(last_index - frame_index % max(2 * last_index, 1))]
        return frame

    def render_indexed_frame(self, frame_index: int) -> bytes:
        frame = self.get_source_frame(frame_index).copy()
        bits = encode_frame_index(frame_index) >> (CELL_COUNT - 1 - np.arange(self.width) * CELL_COUNT // self.width) & 1
        frame[: self.band_rows] = np.where(bits, WHITE, BLACK)
        return bytes(frame)
