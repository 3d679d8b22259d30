"""Measure a video's noise, scene by scene, without denoising it."""

from __future__ import annotations

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from vdenoise.engine.analysis import follow_motion, measure_noise
from vdenoise.errors import Notify, ignore
from vdenoise.jobs.options import Options
from vdenoise.jobs.sources import Input, open_source
from vdenoise.media.spaces import as_yuv
from vdenoise.noise.measure import Blocks
from vdenoise.noise.profile import LUMA_GAIN
from vdenoise.weights.download import Progress

_MOST_MEASUREMENTS = 64


def analyze(
    path: Path, options: Options, notify: Notify = ignore, on_progress: Progress | None = None
) -> dict[str, Any]:
    """Deviations are in 8-bit units; a mosaic's `shot` and `read` are for black at 0 and white at 1."""
    opened = open_source(path, options, notify)
    info = opened.source.info
    report: dict[str, Any] = {"input": str(path), "width": info.width, "height": info.height}
    if sensor := opened.sensor_noise:
        return report | {"frames": info.frames, "sensor": {"shot": sensor.shot, "read": sensor.read}, "scenes": []}
    scenes = _scenes(opened, on_progress)
    return report | {"frames": sum(scene["frames"] for scene in scenes), "scenes": scenes}


def _scenes(opened: Input, on_progress: Progress | None) -> list[dict[str, Any]]:
    info, scenes, done = opened.source.info, [], 0
    followed = follow_motion(opened.source.frames(), lambda item: as_yuv(opened.read(item)), "yuv420", None)
    frames = measure_noise(followed, "yuv420")
    for _, scene in groupby(frames, key=lambda frame: frame.scene):
        first, seconds, repeats, parts, seen, stride = done, None, 0, list[Blocks](), 0, 1
        for frame in scene:
            seconds = float(frame.items[0].pts * info.time_base) if seconds is None else seconds
            done, repeats = done + len(frame.items), repeats + len(frame.items) - 1
            if frame.blocks is not None:
                parts += [frame.blocks] * (seen % stride == 0)
                seen += 1
            if len(parts) > _MOST_MEASUREMENTS:
                parts, stride = parts[::2], 2 * stride
            if on_progress:
                on_progress(done, info.frames)
        blocks = Blocks.pooled(parts)
        profile = blocks.profile()
        levels = [{"brightness": round(at * 255), **noise.summary()} for at, noise in blocks.by_brightness().items()]
        scenes.append(
            {
                "first_frame": first,
                "frames": done - first,
                "start_seconds": round(seconds or 0, 3),
                "repeated_frames": repeats,
            }
            | profile.summary()
            | {
                "sigma": round(profile.luma / LUMA_GAIN * 255, 2),
                "correlation": float(np.round(profile.correlation, 2)),
            }
            | {"by_brightness": levels}
        )
    return scenes
