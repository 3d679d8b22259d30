"""Batches, drawn from a pool of prepared clips. Every draw is a function of the seed and the step alone."""

from __future__ import annotations

import hashlib
from pathlib import Path

import numpy as np
from torch.utils.data import Dataset

from vdenoise.errors import UsageError
from vdenoise.files import remove
from vdenoise.media.spaces import CELL
from vdenoise.models.base import Clip, Spec
from vdenoise.training.footage import Footage
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.samples import Sample, collate

Batch = tuple[Clip, Clip, range]
"""The noisy clip, the clean clip, and the frames to score."""


class Pool(Dataset[Batch]):
    """A window of `recipe.pool` numbered clips that slides on by `recipe.refresh` clips a step.

    A clip is made when first drawn and kept in `folder`, where workers, ranks and other runs find it.
    """

    def __init__(self, footage: Footage, recipe: Recipe, spec: Spec, folder: Path, rank: int = 0) -> None:
        self.footage, self.recipe, self.spec, self.rank = footage, recipe, spec, rank
        identity = (footage.identity, recipe.noise, spec.space, recipe.clip_size, recipe.clip_frames, recipe.seed)
        self.folder = folder / hashlib.sha256(repr((*identity, recipe.scenes)).encode()).hexdigest()[:12]
        self.folder.mkdir(parents=True, exist_ok=True)
        if footage.is_raw != (spec.space == "bayer"):
            raise UsageError("a raw configuration goes with CRVD or with --noise raw, and only with those.")
        for phase in recipe.phases:
            if phase.crop % (multiple := spec.multiple * CELL[spec.space]):
                raise UsageError(f"{recipe.model} needs a crop that is a multiple of {multiple}, not {phase.crop}.")

    def sample(self, number: int, *, held_out: bool = False) -> Sample:
        path = self.folder / f"{'v' if held_out else 't'}{number}.npy"
        try:
            return Sample.load(path)
        except (OSError, ValueError, EOFError):
            rng = np.random.default_rng([self.recipe.seed, held_out, number])
            # Some clips stand alone, for footage that is busy all over.
            scenes = 1 if number % 5 == 4 else self.recipe.scenes
            shape = self.recipe.clip_frames, self.recipe.clip_size
            pair = self.footage.draw(rng, *shape, held_out=held_out, scenes=scenes)
            # Both kinds of flow are seen in training, so that either can be used with any weights.
            sample = Sample.prepare(pair, self.spec.space, "fine" if number % 3 == 0 else "quick")
            sample.save(path)
            return sample

    def __getitem__(self, key: tuple[int, Phase]) -> Batch:
        step, phase = key
        rng = np.random.default_rng([self.recipe.seed, 2 + self.rank, step])
        first = int(step * self.recipe.refresh)
        for stale in range(int(max(step - 1, 0) * self.recipe.refresh), first):
            remove(self.folder / f"t{stale}.npy")
        samples = [self.sample(first + int(n)) for n in rng.integers(self.recipe.pool, size=phase.batch)]
        length, span = self._layout(phase.frames, min(len(sample.noisy) for sample in samples), rng)
        side = phase.crop // CELL[self.spec.space]
        return *collate([s.crop(rng, length, side).turned(rng, self.spec.space) for s in samples]), span

    def _layout(self, frames: int, available: int, rng: np.random.Generator) -> tuple[int, range]:
        """How many frames to take, and which to score. Context is often left out, as at the ends of a scene."""
        frames = min(frames, available)
        before = 0 if self.spec.recurrent or rng.random() < 0.1 else self.spec.past
        # Later frames are worth taking only where they cost less than scored ones.
        scores_all = self.spec.chunk > 1 and self.spec.prepares == "nothing"
        after = 0 if scores_all or rng.random() < (0.3 if self.spec.recurrent else 0.1) else self.spec.future
        if rng.random() < 0.02 and self.recipe.objective != "paper":
            return 1, range(1)
        before = min(before, available - frames)
        return min(available, before + frames + after), range(before, before + frames)

    def validation(self) -> list[Batch]:
        """Whole held-out clips, the same at every call."""
        side = self.recipe.clip_size // CELL[self.spec.space] // self.spec.multiple * self.spec.multiple
        samples = [self.sample(number, held_out=True) for number in range(self.recipe.validation_clips)]
        crops = [s.crop(np.random.default_rng(n), min(len(s.noisy), 8), side) for n, s in enumerate(samples)]
        return [(*collate([crop]), range(len(crop.noisy))) for crop in crops]
