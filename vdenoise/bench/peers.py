"""ffmpeg's denoisers, each at its best strength."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from vdenoise.bench.metrics import psnr
from vdenoise.data.roundtrip import from_i420, i420_arguments, stored_i420
from vdenoise.errors import VdenoiseError
from vdenoise.media.picture import Picture
from vdenoise.media.video.ffmpeg import run_ffmpeg

PEERS: dict[str, tuple[str, tuple[float, ...]]] = {
    "hqdn3d": ("hqdn3d={0}", (2, 4, 7, 10, 14, 20, 28, 40, 56)),
    "nlmeans": ("nlmeans=s={0}", (1.5, 3, 4.5, 6, 8, 11, 15, 20, 27)),
    "fftdnoiz": ("fftdnoiz=sigma={0}:prev=1:next=1", (3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 100)),
    "atadenoise": (
        "atadenoise=0a={0}:1a={0}:2a={0}:0b={1}:1b={1}:2b={1}",
        (0.01, 0.02, 0.04, 0.07, 0.11, 0.17, 0.24, 0.3),
    ),
    "bm3d": ("bm3d=sigma={0}", (4, 7, 12, 20, 32, 50, 80, 125, 200)),
}
_TUNING_FRAMES = 9
_TUNING_SIZE_PIXELS = (192, 256)


def run_peer(name: str, strength: float, pictures: Sequence[Picture]) -> list[Picture]:
    frames = np.stack([stored_i420(picture) for picture in pictures])
    raw = i420_arguments(frames[0])
    graph = PEERS[name][0].format(strength, 2 * strength)
    done = run_ffmpeg("-v", "error", *raw, "-i", "-", "-vf", graph, *raw[:4], "-", feed=frames.tobytes())
    if done.returncode or len(done.stdout) != frames.size:
        raise VdenoiseError(
            f"ffmpeg's {name} failed on {len(frames)} frames: {done.stderr.decode(errors='replace').strip()}"
        )
    return [from_i420(frame) for frame in np.frombuffer(done.stdout, np.uint8).reshape(frames.shape)]


def _centre(picture: Picture) -> Picture:
    top, left = (max(0, whole - part) // 4 for whole, part in zip(picture.size, _TUNING_SIZE_PIXELS, strict=True))
    rows, columns = (part // 2 for part in _TUNING_SIZE_PIXELS)
    crops = (
        p[k * top : k * (top + rows), k * left : k * (left + columns)]
        for p, k in zip(picture.planes, (2, 1, 1), strict=True)
    )
    return Picture(tuple(crops), "yuv")


def best_strength(name: str, noisy: Sequence[Picture], clean: Sequence[Picture]) -> float:
    """Climb to the strength that scores best on a centre crop against the clean clip, which no user could do."""
    noisy, clean = ([_centre(picture) for picture in clip[:_TUNING_FRAMES]] for clip in (noisy, clean))
    strengths = PEERS[name][1]

    @cache
    def score(index: int) -> float:
        return float(np.mean(list(map(psnr, run_peer(name, strengths[index], noisy), clean))))

    at = len(strengths) // 2
    while (best := max((k for k in (at, at - 1, at + 1) if 0 <= k < len(strengths)), key=score)) != at:
        at = best
    return strengths[at]
