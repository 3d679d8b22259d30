"""What every model gains under each kind of noise."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from benchmarks.common import Clips, centre, engine, main, report
from benchmarks.files import mean_psnr
from vdenoise.bench.runner import BenchEntry, Benchmark
from vdenoise.data.datasets import Dataset, Sequence
from vdenoise.data.pairs import as_video
from vdenoise.data.roundtrip import Encoding
from vdenoise.data.synthetic_noise import camera
from vdenoise.media.picture import Array, Picture
from vdenoise.models.table import MODELS
from vdenoise.options import PRESETS
from vdenoise.pipeline.stream import FramePipeline

_FRAMES = 10
_SIZE_PIXELS = (288, 512)
_NOISES = ["gaussian:20", "camera", "compressed", "streamed", "mottled", "uneven", "grain", "analogue", "banded"]


def _scores(clips: Clips, contenders: dict[str, dict[str, str]]) -> None:
    """`vdenoise bench` on the middle of each clip; and what that leaves of the same frames without noise."""
    parts = {name: centre(clip[:_FRAMES], *_SIZE_PIXELS) for name, clip in clips.items()}
    dataset = Dataset("clips", [Sequence(name, partial(_first_frames, part)) for name, part in parts.items()])
    clean = [as_video(part, part).clean for part in parts.values()]
    for name, options in contenders.items():
        benchmark = Benchmark(dataset, _NOISES, [BenchEntry(name, partial(_engine, options))])
        means = benchmark.means(list(benchmark.rows()))
        report(name, ", ".join(f"{mean['noise']} {mean['psnr']:.2f}" for mean in means))
        untouched = min(mean_psnr(engine(**options).denoise_pictures(pictures), pictures) for pictures in clean)
        report(f"{name}, no noise, worst clip", f"{untouched:.2f}")
    report("input", ", ".join(f"{mean['noise']} {mean['input_psnr']:.2f}" for mean in means))


def _first_frames(clip: Array, count: int) -> Array:
    return clip[:count]


def _engine(options: dict[str, str], is_bayer: bool) -> FramePipeline:
    return engine(**options)


def presets(clips: Clips, folder: Path) -> None:
    _scores(clips, {name: {"preset": name} for name in PRESETS})


def methods(clips: Clips, folder: Path) -> None:
    _scores(clips, {model: {"model": model} for model in MODELS if model != "swift"})


def floats(clips: Clips, folder: Path) -> None:
    """The default without int8. With VDENOISE_BACKEND=torch this is what a GPU computes."""
    _scores(clips, {"balanced in float32": {"precision": "float32"}})


def _block_errors(pictures: Iterable[Picture], clean: list[Picture]) -> Array:
    """The mean squared error of the luma in each block of 16x16 pixels, in 8-bit units."""
    squares = np.stack([np.square(255 * (a.planes[0] - b.planes[0])) for a, b in zip(pictures, clean, strict=True)])
    return np.asarray(functional.avg_pool2d(torch.from_numpy(squares), 16))


def harm(clips: Clips, folder: Path) -> None:
    """Under faint noise, where it is easy to take texture for noise, on every second frame so that more of it moves."""
    rng = np.random.default_rng(0)
    pairs = [as_video(clip[::2], camera(clip[::2], 0.001, 0.002, rng), Encoding.x264(16)) for clip in clips.values()]
    for weights in PRESETS:
        gains, shares = [], []
        for pair in pairs:
            results = list(engine(weights=weights).denoise_pictures(pair.noisy))
            gains.append(mean_psnr(results, pair.clean) - mean_psnr(pair.noisy, pair.clean))
            shares.append(np.mean(_block_errors(results, pair.clean) > 10**0.1 * _block_errors(pair.noisy, pair.clean)))
        report(weights, f"{np.mean(gains):+.2f} dB; on the worst clip, {max(shares):.2%} of the blocks lose over 1 dB")


if __name__ == "__main__":
    main(presets, methods, floats, harm)
