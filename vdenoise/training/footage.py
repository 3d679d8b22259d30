"""What there is to train on: photos, videos, folders of frames, paired folders or CRVD."""

from __future__ import annotations

from pathlib import Path

import cv2
from numpy.random import Generator

from vdenoise.errors import Notify
from vdenoise.files import visible_files
from vdenoise.media.scenery import animate, dead_leaves
from vdenoise.noise.kinds import Degraded, degradation


class Footage:
    def __init__(self, folder: Path, noise: str, notify: Notify) -> None:
        paths = visible_files(folder, frozenset({".webp"}), deep=True)
        self.identity = [(str(p.relative_to(folder)), p.stat().st_size) for p in paths]
        self.paths = paths
        self.cache = {}
        self.degrade = degradation(noise)

    def draw(self, rng: Generator, frames: int, size: int, *, held_out: bool) -> Degraded:
        paths = [p for i, p in enumerate(self.paths) if (i % 20 == 0) == held_out]

        def pick():
            if rng.random() < 0.06:
                return dead_leaves(rng)
            p = paths[rng.integers(len(paths))]
            if p not in self.cache:
                self.cache[p] = cv2.imread(str(p), cv2.IMREAD_COLOR_RGB)
            return self.cache[p]

        return self.degrade(animate(pick, rng, frames, (size, size)), rng)
