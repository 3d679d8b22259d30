"""Clips ready to learn from: degraded, packed, with their flows and their measured noise."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from vdenoise.files import atomic
from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space, as_yuv, half_luma, is_quiet, pack
from vdenoise.models.base import Clip
from vdenoise.motion.flow import Effort, flow_pair, guide, resize_flow
from vdenoise.noise.kinds import Degraded
from vdenoise.noise.measure import Blocks, measure_blocks
from vdenoise.noise.profile import NoiseProfile


@dataclass(frozen=True)
class Sample:
    """One clip. Frames are (T, C, h, w); flows are (T - 1, 4, h, w): to the previous frame, then to the next."""

    clean: Array
    noisy: Array
    flow: Array
    clean_flow: Array
    noise: Array

    @classmethod
    def prepare(cls, pair: Degraded, space: Space, effort: Effort) -> Sample:
        """Estimate flow and noise from the noisy frames, as inference does."""
        clean, noisy = (np.stack([pack(p, space) for p in pictures]) for pictures in (pair.clean, pair.noisy))
        flow, clean_flow = _flows(noisy, space, effort), _flows(clean, space, "fine")
        if pair.sigma is not None:
            profile = NoiseProfile.white(pair.sigma, quiet=is_quiet(pair.noisy[0], space))
        else:
            first = [pack(p if is_quiet(p, space) else as_yuv(p), "yuv420") for p in pair.noisy[:5]]
            profile = Blocks.pooled(
                [measure_blocks(a, b, f[1]) for (a, b), f in zip(pairwise(first), flow, strict=False)]
            ).profile()
        grid = noisy.shape[2:]
        flows = (
            np.stack([np.dstack([resize_flow(f, grid) for f in both]) for both in all_]) for all_ in (flow, clean_flow)
        )
        arrays = (clean, noisy, *(f.transpose(0, 3, 1, 2) for f in flows), profile.bands)
        return cls(*(np.ascontiguousarray(array, np.float16) for array in arrays))

    def save(self, path: Path) -> None:
        record = np.zeros((), [(f.name, np.float16, getattr(self, f.name).shape) for f in fields(self)])
        for item in fields(self):
            record[item.name] = getattr(self, item.name)
        with atomic(path, durable=False) as partial:
            np.save(partial, record)

    @classmethod
    def load(cls, path: Path) -> Sample:
        record = np.load(path, mmap_mode="r")
        return cls(*(record[item.name] for item in fields(cls)))

    def crop(self, rng: Generator, frames: int, side: int) -> Sample:
        """A random square that follows the motion, so that little of it leaves the crop from frame to frame."""
        first = int(rng.integers(len(self.noisy) - frames + 1))
        height, width = self.noisy.shape[2:]
        # Of several scenes side by side, the crop stays in one.
        least = np.array([height * rng.integers(width // height) if width > height else 0, 0])
        most = least + min(height, width) - side
        corners = [rng.integers(least, most + 1)]
        for flow in self.flow[first : first + frames - 1]:
            x, y = corners[-1] + side // 2
            corners.append(np.clip(corners[-1] + flow[2:, y, x].round().astype(int), least, most))

        def cut(array: Array, at: list[Array]) -> Array:
            parts = [array[first + t, :, y : y + side, x : x + side] for t, (x, y) in enumerate(at)]
            return np.array(parts, np.float16).reshape(len(at), array.shape[1], side, side)

        moves = np.diff(corners, axis=0).astype(np.float16)[:, :, None, None]
        flows = (
            np.concatenate([cut(f[:, :2], corners[1:]) + moves, cut(f[:, 2:], corners[:-1]) - moves], axis=1)
            for f in (self.flow, self.clean_flow)
        )
        return Sample(cut(self.clean, corners), cut(self.noisy, corners), next(flows), next(flows), self.noise)

    def turned(self, rng: Generator, space: Space) -> Sample:
        """The sample under a random transposition, mirroring and reversal of time."""
        frames, flows = [self.clean, self.noisy], [self.flow, self.clean_flow]

        def cells(array: Array, order: list[int]) -> Array:
            return array if space == "rgb" else array[:, order + list(range(4, array.shape[1]))]

        if rng.random() < 0.5:
            frames = [cells(f.swapaxes(2, 3), [0, 2, 1, 3]) for f in frames]
            flows = [f.swapaxes(2, 3)[:, [1, 0, 3, 2]] for f in flows]
        # Mirroring one axis alone moves a sensor's green sites to the other squares of the chequerboard, which
        # few cameras have. Mirroring a mosaic at all would change its colour order.
        mirrored = rng.choice(4, p=[0.45, 0.05, 0.05, 0.45]) if space != "bayer" else 0
        for bit, axis, order, signs in ((1, 3, [1, 0, 3, 2], [-1, 1, -1, 1]), (2, 2, [2, 3, 0, 1], [1, -1, 1, -1])):
            if mirrored & bit:
                frames = [cells(np.flip(f, axis), order) for f in frames]
                flows = [np.flip(f, axis) * np.array(signs, np.float32)[:, None, None] for f in flows]
        if rng.random() < 0.3:
            frames, flows = [f[::-1] for f in frames], [f[::-1][:, [2, 3, 0, 1]] for f in flows]
        return Sample(frames[0], frames[1], flows[0], flows[1], self.noise)


def _flows(frames: Array, space: Space, effort: Effort) -> list[tuple[Array, Array]]:
    guides = [guide(half_luma(frame, space)) for frame in frames]
    return [flow_pair(a, b, effort) for a, b in pairwise(guides)]


def collate(samples: list[Sample]) -> tuple[Clip, Clip]:
    """The noisy and the clean clip of a batch."""

    def stacked(name: str) -> torch.Tensor:
        return torch.stack([torch.from_numpy(np.array(getattr(s, name), order="C")).float() for s in samples], dim=1)

    noise = stacked("noise").T[:, :, None, None].contiguous()
    noisy, clean = (
        Clip(list(frames), noise, list(flow[:, :, :2]), list(flow[:, :, 2:]))
        for frames, flow in ((stacked("noisy"), stacked("flow")), (stacked("clean"), stacked("clean_flow")))
    )
    return noisy, clean
