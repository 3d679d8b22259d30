"""Writing clips with the ffmpeg program, and reading them back."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from vdenoise.bench.metrics import psnr
from vdenoise.media.picture import Array, Picture, to_uint8
from vdenoise.media.video.ffmpeg import local, run_ffmpeg
from vdenoise.media.video.reader import VideoReader


def ffmpeg(*arguments: object, feed: bytes = b"") -> bytes:
    done = run_ffmpeg("-v", "error", *arguments, feed=feed)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    return done.stdout


def write_lossless(path: Path, clip: Array) -> Path:
    """(T, H, W, 3) floats as 4:2:0 FFV1."""
    source = f"-f rawvideo -pix_fmt rgb24 -s {clip.shape[2]}x{clip.shape[1]} -r 25 -i -".split()
    ffmpeg(*source, "-pix_fmt", "yuv420p", "-c:v", "ffv1", local(path), feed=to_uint8(clip).tobytes())
    return path


def pictures(path: Path) -> list[Picture]:
    return [frame.picture() for frame in VideoReader(path).frames()]


def mean_psnr(results: Iterable[Picture], references: Iterable[Picture]) -> float:
    return float(np.mean([psnr(a, b) for a, b in zip(results, references, strict=True)]))
