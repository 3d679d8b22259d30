"""Batches, drawn from a pool of prepared clips. Every draw is a function of the seed and the step alone."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from torch.utils.data import Dataset

from vdenoise.data.footage import Footage
from vdenoise.errors import UsageError
from vdenoise.files import atomic, remove
from vdenoise.media.picture import Array
from vdenoise.media.spaces import CELL
from vdenoise.models.base import PROFILE, Clip, Denoiser
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.samples import Sample, collate
from vdenoise.training.teacher import taught_targets
from vdenoise.weights.store import find_weights

_STILL_SHARE = 0.13
_SCENE_END_SHARE, _RECURRENT_SCENE_END_SHARE = 0.1, 0.3

Batch = tuple[Clip, Clip, range]
"""The noisy clip, the clean clip, and the frames to score."""


class Pool(Dataset[Batch]):
    """A window of `recipe.pool` numbered clips that slides on by `recipe.refresh` clips a step.

    A clip is made when first drawn and kept in `folder`, where workers, ranks and other runs find it.
    """

    def __init__(self, footage: Footage, recipe: Recipe, model: Denoiser, folder: Path, rank: int = 0) -> None:
        self.footage, self.recipe, self.rank = footage, recipe, rank
        self.spec = spec = model.spec
        self.estimator = model.treatment.estimator if model.treatment.has_map else PROFILE
        self.teaches_flow = recipe.teaches_flow(0)
        shape = (recipe.clip_size, recipe.clip_frames, recipe.scenes)
        identity = (footage.identity, recipe.noise, recipe.seed, shape, spec.space, spec.flow, self.teaches_flow)
        self.folder = folder / hashlib.sha256(repr(identity).encode()).hexdigest()[:12]
        self.folder.mkdir(parents=True, exist_ok=True)
        if footage.is_raw != (spec.space == "bayer"):
            raise UsageError("a raw configuration goes with CRVD or with --noise raw, and only with those.")
        if recipe.teacher and (spec.space, self._teacher[1].spec.space) != ("yuv420", "yuv420"):
            raise UsageError("a teacher and its student must both be compact networks for video.")
        if recipe.clip_size < (least := spec.multiple * CELL[spec.space]):
            raise UsageError(f"{recipe.model} needs a clip_size of {least} or more, not {recipe.clip_size}.")

    def _side(self, pixels: int) -> int:
        """On the model's grid, rounded down to a size that it takes, so that a recipe outlives a network's shape."""
        return max(1, pixels // CELL[self.spec.space] // self.spec.multiple) * self.spec.multiple

    def unmeasured(self, number: int, *, held_out: bool = False) -> Sample:
        path = self._path(number, held_out, "clip")
        try:
            return Sample.load(path)
        except (OSError, ValueError, EOFError):
            rng = np.random.default_rng([self.recipe.seed, held_out, number])
            # Some clips stand alone, for footage that is busy all over.
            scenes = 1 if number % 5 == 4 else self.recipe.scenes
            shape = self.recipe.clip_frames, self.recipe.clip_size
            pair = self.footage.draw(rng, *shape, held_out=held_out, scenes=scenes)
            sample = Sample.prepare(pair, self.spec.space, self.spec.flow or "quick", teaches_flow=self.teaches_flow)
            sample.save(path)
            return sample

    def sample(self, number: int, *, held_out: bool = False, alone: bool = False) -> Sample:
        """With the noise as `run` would measure it: in the clip, or in each frame `alone`."""
        sample = self.unmeasured(number, held_out=held_out)
        noise = sample.noise
        if sample.needs_measuring:
            noise = _cached(
                self._path(number, held_out, f"{self.estimator}-alone" if alone else self.estimator),
                lambda: sample.measured_noise(self.spec.space, self.estimator, alone=alone),
            )
        return replace(sample, clean=sample.clean if held_out else self.targets(number, sample), noise=noise)

    def targets(self, number: int, sample: Sample) -> Array:
        """What the network should make of a training clip."""
        if not self.recipe.teacher:
            return sample.clean
        path = self._path(number, False, f"taught-{self._teacher[0]}")
        return _cached(path, lambda: taught_targets(self._teacher[1], sample))

    def __getstate__(self) -> dict[str, object]:
        # A worker loads its own teacher, since the kernels' packed weights cannot be sent to it.
        return {name: value for name, value in vars(self).items() if name != "_teacher"}

    @cached_property
    def _teacher(self) -> tuple[str, Denoiser]:
        """A short name for its weights, and the network."""
        weights = find_weights(None, self.recipe.teacher)
        model = weights.load()
        return weights.digest()[:12], (model.has_int8_form and model.on_native_kernels()) or model

    def _path(self, number: int, held_out: bool, part: str) -> Path:
        return self.folder / f"{'v' if held_out else 't'}{number}.{part}.npy"

    def discard_before(self, step: int) -> None:
        """Delete the clips that left the window at `step`. Call it once every earlier batch has been made."""
        for stale in range(int(max(step - 1, 0) * self.recipe.refresh), int(step * self.recipe.refresh)):
            for path in self.folder.glob(f"t{stale}.*.npy"):
                remove(path)

    def __getitem__(self, key: tuple[int, Phase]) -> Batch:
        step, phase = key
        rng = np.random.default_rng([self.recipe.seed, 2 + self.rank, step])
        numbers, is_still = self.draw(step, phase, rng)
        return self.batch([self.sample(number, alone=is_still) for number in numbers], phase, rng, is_still=is_still)

    def draw(self, step: int, phase: Phase, rng: np.random.Generator) -> tuple[list[int], bool]:
        """The numbers of a step's clips, and whether it takes single frames, to teach stills."""
        is_still = rng.random() < _STILL_SHARE and self.recipe.objective != "paper"
        # Single frames cost less, so a step takes more of them.
        numbers = rng.integers(self.recipe.pool, size=phase.batch * (min(phase.frames, 3) if is_still else 1))
        return (int(step * self.recipe.refresh) + numbers).tolist(), is_still

    def batch(self, samples: list[Sample], phase: Phase, rng: np.random.Generator, *, is_still: bool) -> Batch:
        available = min(len(sample.noisy) for sample in samples)
        length, span = (1, range(1)) if is_still else self._layout(phase.frames, available, rng)
        space, side = self.spec.space, self._side(phase.crop)
        return *collate([s.crop(rng, space, length, side).augmented(rng, space) for s in samples]), span

    def _layout(self, frames: int, available: int, rng: np.random.Generator) -> tuple[int, range]:
        """How many frames to take, and which to score. Context is often left out, as at the ends of a scene."""
        frames = min(frames, available)
        before = 0 if self.spec.recurrent or rng.random() < _SCENE_END_SHARE else self.spec.past
        end_share = _RECURRENT_SCENE_END_SHARE if self.spec.recurrent else _SCENE_END_SHARE
        after = 0 if self.spec.costly_future or rng.random() < end_share else self.spec.future
        before = min(before, available - frames)
        return min(available, before + frames + after), range(before, before + frames)

    def validation(self) -> list[Batch]:
        """Whole held-out clips, the same at every call."""
        side = self._side(self.recipe.clip_size)
        samples = [self.sample(number, held_out=True) for number in range(self.recipe.validation_clips)]
        crops = [
            s.crop(np.random.default_rng(n), self.spec.space, min(len(s.noisy), 10), side)
            for n, s in enumerate(samples)
        ]
        return [(*collate([crop]), range(len(crop.noisy))) for crop in crops]


def _cached(path: Path, make: Callable[[], Array]) -> Array:
    try:
        return np.asarray(np.load(path, mmap_mode="r"))
    except (OSError, ValueError, EOFError):
        array = make()
        with atomic(path, durable=False) as partial:
            np.save(partial, array)
        return array
