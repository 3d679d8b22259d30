"""The task of training the dust detector.

It learns from the blobs that the repair really finds in generated clips. Those that are no dust come from the motion
that the flow misses, and from balls, lamps, drawings, glints and rain.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.backends.device import Device
from vdenoise.backends.native.backend import NativeBackend
from vdenoise.backends.schedule import Schedule
from vdenoise.data.film_dust import with_dust, with_fine_dust, with_lookalikes
from vdenoise.data.footage import Footage
from vdenoise.data.synthetic_motion import animate
from vdenoise.data.synthetic_noise import log_uniform
from vdenoise.media.frames import frames_of
from vdenoise.media.picture import RGB_TO_YUV, Array, Picture, to_uint8
from vdenoise.models.base import Loss, State
from vdenoise.nn.dust_detector import DustDetector
from vdenoise.pipeline.inputs import ClipInfo
from vdenoise.pipeline.motion import find_motion
from vdenoise.pipeline.repair import to_host
from vdenoise.pipeline.source import Numbering
from vdenoise.pipeline.upload import Upload
from vdenoise.repair.blobs import ReadFrame, compared, find_blobs
from vdenoise.repair.frames import RepairFrame
from vdenoise.tensors.records import map_tensors
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.task import Task
from vdenoise.weights.checkpoint import read_tensors, write_tensors
from vdenoise.weights.manifest import detectors

_FRAMES = 6
_SIZE = (160, 224)
"""The height and width of a clip, in pixels."""
_MOST_OF_A_KIND = 8
"""From one frame, so that a few clips of rain do not make up most of the examples."""
_USUAL_STAKE = 0.3
_WEIGHTS = (0.35, 4.0)
"""An example counts by the root of the squared error that filling its blob would add or take away, within limits."""


@dataclass(frozen=True)
class Examples:
    views: Tensor
    numbers: Tensor
    is_dust: Tensor
    """Whether filling the blob brings the frame nearer to one without dust."""
    weights: Tensor


def _as_recorded(clip: Array, rng: Generator) -> Array:
    """With grain, and sometimes compressed."""
    sigma = log_uniform(rng, 0.5, 9) / 255
    blur = rng.uniform(0.3, 1.1)
    quality = int(rng.integers(35, 160))
    frames = []
    for frame in clip:
        grain = cv2.GaussianBlur(rng.standard_normal(frame.shape, np.float32), (0, 0), blur)
        samples = to_uint8(frame + grain * (sigma / grain.std()))
        if quality < 100:
            coded = cv2.imencode(".jpg", samples, [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
            samples = np.asarray(cv2.imdecode(coded, cv2.IMREAD_GRAYSCALE))
        frames.append(samples)
    return np.asarray(np.stack(frames) / np.float32(255))


def _with_motion(pictures: list[Picture]) -> list[RepairFrame]:
    backend = NativeBackend(Device.named("cpu"))
    motion = find_motion(backend, Schedule(backend.working), "yuv420", "steady", is_damaged=True)
    stages = Numbering(ClipInfo()).then(Upload(backend, "yuv420")).then(motion).then(to_host(backend))
    return [frame.for_repairs() for frame in stages.run(frames_of(pictures))]


def _examples_of_a_clip(footage: Footage, rng: Generator, *, held_out: bool) -> Iterator[tuple[Array, ...]]:
    scene = animate(partial(footage.photo, rng, held_out=held_out), rng, _FRAMES, _SIZE) @ RGB_TO_YUV[0]
    scene = with_lookalikes(scene, rng)
    dusty = with_dust(scene, rng) if rng.random() < 0.6 else scene
    dusty = with_fine_dust(dusty, rng) if rng.random() < 0.35 else dusty
    pictures = [Picture((frame,), "grey") for frame in _as_recorded(dusty, rng)]
    moved = _with_motion(pictures)
    for frame in moved:
        window = [ReadFrame(other, other.planes()) for other in moved if other.scene == frame.scene]
        if comparison := compared(window, frame.number - window[0].frame.number):
            blobs = find_blobs(comparison, log_uniform(rng, 0.5, 1.6))
            dust = (dusty - scene)[frame.number]
            wrong_in_the_fill = np.mean(comparison.lumas, axis=0) - (comparison.planes[0] - dust)
            gain = np.square(dust) - np.square(cv2.GaussianBlur(wrong_in_the_fill, (3, 3), 0.6))
            gains = np.bincount(blobs.labels.ravel(), gain.ravel(), len(blobs.boxes) + 1)[1:]
            kinds = [rng.permutation(np.flatnonzero(kind))[:_MOST_OF_A_KIND] for kind in (gains > 0, gains <= 0)]
            taken = np.concatenate(kinds)
            weights = (np.sqrt(np.abs(gains)) / _USUAL_STAKE).clip(*_WEIGHTS)
            yield blobs.views[taken].astype(np.float16), blobs.numbers[taken], gains[taken] > 0, weights[taken]


def make_examples(footage: Footage, clips: int, *, held_out: bool = False, seed: int = 0) -> Examples:
    rng = np.random.default_rng([seed, held_out])
    parts = [part for _ in range(clips) for part in _examples_of_a_clip(footage, rng, held_out=held_out)]
    return Examples(*(torch.from_numpy(np.concatenate(column)) for column in zip(*parts, strict=True)))


def _varied(views: Tensor, rng: Generator) -> Tensor:
    """Mirrored, and with the two other frames in either order."""
    views = views.flip([axis for axis in (3, 4) if rng.random() < 0.5])
    return (views[:, :, [0, 2, 1, 3]] if rng.random() < 0.5 else views).float()


class DustDetection(Task[Examples, Examples]):
    """Its examples are small, so those of the recipe's whole `pool` of clips are made at the start."""

    def __init__(self, recipe: Recipe, footage: Footage, folder: Path, ranks: Ranks) -> None:
        self.recipe, self.ranks = recipe, ranks
        torch.manual_seed(recipe.seed)
        self.networks = nn.ModuleDict({"model": ranks.device.place(DustDetector())})
        if recipe.init:
            start = detectors()[recipe.init].bundled_path if recipe.init in detectors() else Path(recipe.init)
            self.networks["model"].load_state_dict(read_tensors(start)[0])
        self.held_out = make_examples(footage, recipe.validation_clips, held_out=True, seed=recipe.seed)
        stored = folder / f"dust-{recipe.seed}-{recipe.pool}.safetensors"
        if not stored.exists():
            folder.mkdir(parents=True, exist_ok=True)
            write_tensors(stored, vars(make_examples(footage, recipe.pool, seed=recipe.seed)), {})
        self.examples = Examples(**read_tensors(stored)[0])

    def draw(self, number: int, phase: Phase) -> Examples:
        rng = np.random.default_rng([self.recipe.seed, 2 + self.ranks.rank, number])
        chosen = torch.from_numpy(rng.integers(len(self.examples.views), size=phase.batch))
        examples = map_tensors(lambda column: column[chosen], self.examples)
        return replace(examples, views=_varied(examples.views, rng))

    def batches(self, drawn: Examples, progress: float) -> Iterator[Examples]:
        yield map_tensors(lambda column: column.float().to(self.ranks.device.where), drawn)

    def loss(self, networks: nn.ModuleDict, batch: Examples, state: State | None) -> Loss:
        odds = networks["model"](batch.views, batch.numbers).float()
        return Loss(functional.binary_cross_entropy_with_logits(odds, batch.is_dust, batch.weights))

    def validate(self, networks: nn.ModuleDict) -> tuple[float, float]:
        """Of its verdicts, where a wrong one has an error of 1; and of taking nothing for dust."""
        (batch,) = self.batches(self.held_out, 1)
        verdicts = (networks["model"](batch.views, batch.numbers) > 0).float()
        after, before = (float((e * batch.weights).mean()) for e in ((verdicts - batch.is_dust).abs(), batch.is_dust))
        return -10 * math.log10(after + 1e-5), -10 * math.log10(before + 1e-5)

    def save(self, networks: nn.ModuleDict, path: Path, notes: dict[str, Any]) -> None:
        tensors = networks["model"].state_dict()
        write_tensors(path, map_tensors(Tensor.half, tensors) if self.recipe.half else tensors, {"notes": notes})
