"""Computes PSNR, on-time ratio and freezes from the decoded frames and their decode times."""

import bisect
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from clip import FPS, GREY, Clip, Luma, read_frame_index
from PIL import Image

# Maximum delay from capture to display of a frame that is on time.
DEADLINE_SECONDS = 0.25
# A longer interval between displayed frames counts as a freeze.
FREEZE_THRESHOLD_SECONDS = 0.2
# The initial period that is excluded from the score, to allow for the first key frame.
WARM_UP_SECONDS = 0.6
# A call continues for this long after the last capture, so that frames in flight arrive.
DRAIN_SECONDS = 1.0


@dataclass
class DecodedFrame:
    # In seconds from the first frame's capture.
    time: float
    luma: Luma


@dataclass
class Score:
    # The mean over all frames, each compared with the newest frame displayed at its deadline.
    psnr: float
    # A frame that is never displayed takes the display time of the next displayed frame.
    on_time_ratio: float
    # The fraction of time spent in freezes.
    freeze_ratio: float
    freeze_count: float
    # Frames whose index cannot be decoded. They count as never displayed.
    damaged_count: float


def compute_psnr(clip: Clip, frame_index: int, displayed: Luma) -> float:
    scaled = np.asarray(Image.fromarray(displayed).resize((clip.width, clip.height), Image.Resampling.BICUBIC))
    rows = slice(clip.band_rows, clip.height)
    error = clip.get_source_frame(frame_index)[rows].astype(np.float32) - scaled[rows]
    # The MSE floor of 0.01 keeps a lossless frame from making the mean infinite.
    return 10 * math.log10(255**2 / max(float(np.mean(error * error)), 0.01))


def compute_score(clip: Clip, decoded: list[DecodedFrame]) -> Score:
    frame_indices: list[int] = []
    displayed: list[DecodedFrame] = []
    damaged_count = 0
    for frame in decoded:
        frame_index = read_frame_index(frame.luma)
        if frame_index is None or frame_index / FPS > frame.time:
            damaged_count += 1
        elif not frame_indices or frame_index > frame_indices[-1]:
            frame_indices.append(frame_index)
            displayed.append(frame)
    times = [frame.time for frame in displayed]

    blank = np.full((clip.height, clip.width), GREY, np.uint8)
    psnr_values, on_time_count = [], 0
    for frame_index in range(round(WARM_UP_SECONDS * FPS), clip.frame_count):
        arrived_count = bisect.bisect_right(times, frame_index / FPS + DEADLINE_SECONDS)
        displayed_count = min(arrived_count, bisect.bisect_right(frame_indices, frame_index))
        psnr_values.append(compute_psnr(clip, frame_index, displayed[displayed_count - 1].luma if displayed_count else blank))
        on_time_count += bisect.bisect_left(frame_indices, frame_index) < arrived_count

    end = clip.frame_count / FPS
    update_times = [WARM_UP_SECONDS, *(time for time in times if WARM_UP_SECONDS < time < end), end]
    freezes = [later - earlier for earlier, later in pairwise(update_times) if later - earlier > FREEZE_THRESHOLD_SECONDS]
    return Score(
        psnr=sum(psnr_values) / len(psnr_values),
        on_time_ratio=on_time_count / len(psnr_values),
        freeze_ratio=sum(freezes) / (end - WARM_UP_SECONDS),
        freeze_count=len(freezes),
        damaged_count=damaged_count,
    )
