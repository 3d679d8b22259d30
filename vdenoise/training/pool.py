"""A pool of prepared clips on disk. Each is a function of the seed and its number alone."""

from __future__ import annotations

import hashlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import torch

from vdenoise.backends.device import Device
from vdenoise.backends.native.backend import NativeBackend
from vdenoise.data.footage import Footage
from vdenoise.errors import UsageError
from vdenoise.files import atomic, remove
from vdenoise.media.spaces import CELL, Space
from vdenoise.models.base import Denoiser, Spec
from vdenoise.motion.flow import FlowQuality
from vdenoise.process import tune_memory
from vdenoise.training.recipe import Recipe
from vdenoise.training.samples import Sample
from vdenoise.training.teacher import taught_targets
from vdenoise.weights.store import Weights, find_weights

_LONE_SCENE_EVERY = 5
"""One clip in so many has a single scene, for footage that is busy all over."""


@dataclass(frozen=True)
class ClipMaker:
    """Writes clips into `folder`, where workers, ranks and other runs find them."""

    footage: Footage
    recipe: Recipe
    space: Space
    flow: FlowQuality
    teacher: Weights | None
    folder: Path

    def path(self, number: int, *, held_out: bool) -> Path:
        return self.folder / f"{'v' if held_out else 't'}{number}.npy"

    def make(self, number: int, held_out: bool) -> None:
        recipe = self.recipe
        rng = np.random.default_rng([self.recipe.seed, held_out, number])
        scenes = recipe.scenes if (number + 1) % _LONE_SCENE_EVERY else 1
        pair = self.footage.draw(rng, recipe.clip_frames, recipe.clip_size, held_out=held_out, scenes=scenes)
        sample = Sample.prepare(pair, self.space, self.flow, teaches_flow=recipe.teaches_flow(0))
        if self.teacher and not held_out:
            sample = replace(sample, taught=taught_targets(_loaded(self.teacher), sample))
        with atomic(self.path(number, held_out=held_out), durable=False) as partial:
            sample.save(partial)


@cache
def _loaded(teacher: Weights) -> Denoiser:
    return NativeBackend(Device.named("cpu")).runnable(teacher.load())


class Pool:
    """A window of `recipe.pool` numbered clips that slides on by `recipe.refresh` clips a draw.

    A clip is made when it is first drawn, by one of `workers` processes if there are any.
    """

    def __init__(self, footage: Footage, recipe: Recipe, spec: Spec, folder: Path, workers: int = 0) -> None:
        teacher = find_weights(None, recipe.teacher) if recipe.teacher else None
        if footage.is_raw != (spec.space == "bayer"):
            raise UsageError("a raw configuration goes with CRVD or with --noise raw, and only with those.")
        if teacher and (spec.space, _loaded(teacher).spec.space) != ("yuv420", "yuv420"):
            raise UsageError("a teacher and its student must both be compact networks for video.")
        if recipe.clip_size < (least := spec.multiple * CELL[spec.space]):
            raise UsageError(f"{recipe.model} needs a clip_size of {least} or more, not {recipe.clip_size}.")
        flow = spec.flow or "quick"
        shape = (recipe.clip_size, recipe.clip_frames, recipe.scenes, spec.space, flow, recipe.teaches_flow(0))
        identity = (footage.identity, recipe.noise, recipe.seed, shape, teacher and teacher.digest())
        self.folder = folder / hashlib.sha256(repr(identity).encode()).hexdigest()[:12]
        self.folder.mkdir(parents=True, exist_ok=True)
        self.recipe = recipe
        self.maker = ClipMaker(footage, recipe, spec.space, flow, teacher, self.folder)
        # Windows and macOS can only spawn workers, and forking a process that has threads is unsafe anywhere.
        spawning = multiprocessing.get_context("spawn")
        self.workers = ProcessPoolExecutor(workers, spawning, _set_up_worker) if workers else None

    def numbers(self, draw: int, count: int, rng: np.random.Generator) -> list[int]:
        """Of some clips in the window of `draw`."""
        return [int(draw * self.recipe.refresh) + int(offset) for offset in rng.integers(self.recipe.pool, size=count)]

    def samples(self, numbers: list[int], *, held_out: bool = False) -> list[Sample]:
        paths = [self.maker.path(number, held_out=held_out) for number in numbers]
        found = {number: Sample.load(path) for number, path in zip(numbers, paths, strict=True)}
        missing = [number for number, sample in found.items() if sample is None]
        list((self.workers.map if self.workers else map)(self.maker.make, missing, [held_out] * len(missing)))
        samples = [found[number] or Sample.load(path) for number, path in zip(numbers, paths, strict=True)]
        return [sample for sample in samples if sample]

    def discard_before(self, draw: int) -> None:
        """Delete the clips that left the window at `draw`. Call it once every earlier draw has been made."""
        for stale in range(int(max(draw - 1, 0) * self.recipe.refresh), int(draw * self.recipe.refresh)):
            remove(self.maker.path(stale, held_out=False))

    def close(self) -> None:
        if self.workers:
            self.workers.shutdown(cancel_futures=True)


def _set_up_worker() -> None:
    tune_memory()
    cv2.setNumThreads(1)
    torch.set_num_threads(1)
