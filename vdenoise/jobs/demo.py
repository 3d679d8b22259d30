"""Make a noisy clip, denoise it, and show before and after."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from vdenoise.bench.metrics import psnr
from vdenoise.errors import Notify
from vdenoise.files import atomic, check_output
from vdenoise.jobs.options import Options, Report
from vdenoise.jobs.run import Runner
from vdenoise.media.encoders import EncoderChoice
from vdenoise.media.picture import Array, Picture, to_uint8
from vdenoise.media.reader import VideoReader
from vdenoise.media.showcase import showcase
from vdenoise.media.spaces import to_rgb
from vdenoise.media.writer import write_rgb_video
from vdenoise.noise.synth import camera
from vdenoise.weights.download import Progress

FILES = ("noisy.mp4", "denoised.mp4", "before-after.mp4", "before-after.png")


@dataclass(frozen=True)
class Demo:
    report: Report
    psnr_before: float
    psnr_after: float


def make_demo(folder: Path, options: Options, frames: int, notify: Notify, on_progress: Progress | None = None) -> Demo:
    """The demo's files are its own, so a second demo replaces them."""
    folder.mkdir(parents=True, exist_ok=True)
    noisy, denoised, both, picture = (folder / name for name in FILES)
    check_output(noisy, overwrite=True)
    clean = showcase(frames, (360, 480))
    write_rgb_video(noisy, camera(clean, 0.012, 0.02, np.random.default_rng(0)), EncoderChoice(crf=12))
    report = Runner(replace(options, overwrite=True), notify).run(noisy, denoised, on_progress)
    before, after = (
        np.stack([to_rgb(f.picture()).clip(0, 1) for f in VideoReader(p).frames()]) for p in (noisy, denoised)
    )
    pairs = np.stack([np.hstack([_label(a, "before"), _label(b, "after")]) for a, b in zip(before, after, strict=True)])
    write_rgb_video(both, pairs)
    with atomic(picture) as partial:
        partial.write_bytes(cv2.imencode(".png", to_uint8(pairs[len(pairs) // 2])[..., ::-1])[1].tobytes())

    def score(clip: Array) -> float:
        return float(
            np.mean([psnr(Picture.from_rgb(a), Picture.from_rgb(b)) for a, b in zip(clip, clean, strict=True)])
        )

    return Demo(report, score(before), score(after))


def _label(frame: Array, text: str) -> Array:
    canvas = np.ascontiguousarray(to_uint8(frame))
    cv2.rectangle(canvas, (0, 0), (84, 28), (0, 0, 0), -1)
    cv2.putText(canvas, text, (8, 20), cv2.FONT_HERSHEY_SIMPLEX, 0.6, (255, 255, 255), 1, cv2.LINE_AA)
    return canvas.astype(np.float32) / 255
