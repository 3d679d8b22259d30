"""Train the dust detector: `python -m vdenoise.training.dust PHOTOS OUTPUT [CLIPS [STEPS]]`.

It learns from the blobs that the repair really finds in generated clips. Those that are no dust come from the motion
that the flow misses, and from balls, lamps, drawings, glints and rain.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from vdenoise.data.film_dust import with_dust, with_lookalikes
from vdenoise.data.footage import Footage
from vdenoise.data.synthetic_motion import animate
from vdenoise.data.synthetic_noise import log_uniform
from vdenoise.engine.motion import MotionBeforeRepairs
from vdenoise.errors import Notify, ignore
from vdenoise.media.picture import RGB_TO_YUV, Array, Picture, to_uint8
from vdenoise.nn.dust_detector import DustDetector
from vdenoise.repair.blobs import ReadFrame, compared, find_blobs
from vdenoise.repair.frames import RepairFrame
from vdenoise.training.optimise import learning_rate, make_optimizer
from vdenoise.training.recipe import Recipe
from vdenoise.weights.checkpoint import write_tensors

_CLIPS, _STEPS, _BATCH = 5000, 12000, 192
_FRAMES, _SIZE = 6, (160, 224)
_MOST_OF_A_KIND = 8
"""From one frame, so that a few clips of rain do not make up most of the examples."""
_USUAL_STAKE, _WEIGHTS = 0.3, (0.35, 4.0)
"""An example counts by the root of the squared error that filling its blob would add or take away, within limits."""


class Examples(NamedTuple):
    views: Tensor
    numbers: Tensor
    is_dust: Tensor
    """Whether filling the blob brings the frame nearer to one without dust."""
    weights: Tensor


def _as_recorded(clip: Array, rng: Generator) -> Array:
    """With grain, and sometimes compressed."""
    sigma, blur, quality = log_uniform(rng, 0.5, 9) / 255, rng.uniform(0.3, 1.1), int(rng.integers(35, 160))
    frames = []
    for frame in clip:
        grain = cv2.GaussianBlur(rng.standard_normal(frame.shape, np.float32), (0, 0), blur)
        samples = to_uint8(frame + grain * (sigma / grain.std()))
        if quality < 100:
            coded = cv2.imencode(".jpg", samples, [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
            samples = np.asarray(cv2.imdecode(coded, cv2.IMREAD_GRAYSCALE))
        frames.append(samples)
    return np.asarray(np.stack(frames) / np.float32(255))


def _examples_of_a_clip(footage: Footage, rng: Generator, *, held_out: bool) -> Iterator[tuple[Array, ...]]:
    scene = animate(partial(footage.photo, rng, held_out=held_out), rng, _FRAMES, _SIZE) @ RGB_TO_YUV[0]
    scene = with_lookalikes(scene, rng)
    dusty = with_dust(scene, rng) if rng.random() < 0.6 else scene
    pictures = [Picture((frame,), "grey") for frame in _as_recorded(dusty, rng)]
    frames = (RepairFrame(number=t, scene=0, read=partial(pictures.__getitem__, t)) for t in range(_FRAMES))
    moved = list(MotionBeforeRepairs().run(frames))
    for frame in moved:
        window = [ReadFrame(other, other.planes()) for other in moved if other.scene == frame.scene]
        if comparison := compared(window, frame.number - window[0].frame.number):
            blobs, dust = find_blobs(comparison, log_uniform(rng, 0.5, 1.6)), (dusty - scene)[frame.number]
            wrong_in_the_fill = np.mean(comparison.lumas, axis=0) - (comparison.planes[0] - dust)
            gain = np.square(dust) - np.square(cv2.GaussianBlur(wrong_in_the_fill, (3, 3), 0.6))
            gains = np.bincount(blobs.labels.ravel(), gain.ravel(), len(blobs.boxes) + 1)[1:]
            kinds = [rng.permutation(np.flatnonzero(kind))[:_MOST_OF_A_KIND] for kind in (gains > 0, gains <= 0)]
            taken, weights = np.concatenate(kinds), (np.sqrt(np.abs(gains)) / _USUAL_STAKE).clip(*_WEIGHTS)
            yield blobs.views[taken].astype(np.float16), blobs.numbers[taken], gains[taken] > 0, weights[taken]


def make_examples(footage: Footage, clips: int, *, held_out: bool = False, seed: int = 0) -> Examples:
    rng = np.random.default_rng([seed, held_out])
    parts = [part for _ in range(clips) for part in _examples_of_a_clip(footage, rng, held_out=held_out)]
    return Examples(*(torch.from_numpy(np.concatenate(column)) for column in zip(*parts, strict=True)))


def _varied(views: Tensor, rng: Generator) -> Tensor:
    """Mirrored, and with the two other frames in either order."""
    views = views.flip([axis for axis in (3, 4) if rng.random() < 0.5])
    return (views[:, :, [0, 2, 1, 3]] if rng.random() < 0.5 else views).float()


def train_detector(examples: Examples, held_out: Examples, steps: int, notify: Notify = ignore) -> DustDetector:
    torch.manual_seed(0)
    recipe, rng, detector = Recipe(learning_rate=3e-3, weight_decay=0.1), np.random.default_rng(0), DustDetector()
    optimizer = make_optimizer(detector, recipe)
    for step in range(steps):
        for group in optimizer.param_groups:
            group["lr"] = learning_rate(recipe, step, step / steps)
        chosen = torch.from_numpy(rng.integers(len(examples.views), size=_BATCH))
        views, numbers, is_dust, weights = (column[chosen] for column in examples)
        optimizer.zero_grad()
        odds = detector(_varied(views, rng), numbers)
        functional.binary_cross_entropy_with_logits(odds, is_dust.float(), weights.float()).backward()
        optimizer.step()
        if (step + 1) % max(1, steps // 10) == 0:
            with torch.no_grad():
                is_taken = detector(held_out.views.float(), held_out.numbers) > 0
            found, mistaken = (is_taken[kind].float().mean() for kind in (held_out.is_dust, ~held_out.is_dust))
            notify(f"step {step + 1}: finds {found:.1%} of the held-out dust, and mistakes {mistaken:.1%} of the rest.")
    return detector.eval()


if __name__ == "__main__":
    clips, steps = (*map(int, sys.argv[3:]), *(_CLIPS, _STEPS)[len(sys.argv[3:]) :])
    photos = Footage(Path(sys.argv[1]), "mix")
    trained = train_detector(make_examples(photos, clips), make_examples(photos, 150, held_out=True), steps, print)
    write_tensors(Path(sys.argv[2]), {name: value.half() for name, value in trained.state_dict().items()}, {})
