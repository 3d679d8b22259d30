"""Clips ready to learn from: degraded, packed, with their flows and their noise."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

from vdenoise.data.pairs import Degraded
from vdenoise.media.picture import Array
from vdenoise.media.spaces import CELL, Space, has_mean_luma
from vdenoise.motion.flow import FlowQuality, flow_pair, guide, resize_flow
from vdenoise.noise.bands import true_levels
from vdenoise.noise.profile import NoiseProfile, ProfileEstimator
from vdenoise.tensors.packing import half_luma, pack
from vdenoise.tensors.warp import warp_frame


@dataclass(frozen=True)
class Sample:
    """One clip. Frames are (T, C, h, w); flows are (T - 1, 4, h, w): to the previous frame, then to the next."""

    clean: Array
    noisy: Array
    flow: Array
    clean_flow: Array
    noise: Array
    """The bands of its noise if the network is told them, or else nothing."""
    taught: Array
    """A teacher's targets in the place of `clean`, or nothing."""

    @classmethod
    def prepare(cls, pair: Degraded, space: Space, quality: FlowQuality, *, teaches_flow: bool = False) -> Sample:
        """Estimate flow from the noisy frames, as inference does, and from the clean ones if it `teaches_flow`."""
        clean, noisy = (np.stack([pack(p, space) for p in pictures]) for pictures in (pair.clean, pair.noisy))
        flow = _flows(noisy, space, quality)
        clean_flow = _flows(clean, space, "fine") if teaches_flow else flow[:0]
        bands = np.zeros(0)
        if pair.sigma is not None:
            bands = NoiseProfile.white(pair.sigma, mean_luma=has_mean_luma(pair.noisy[0].colour, space)).bands
        return cls(
            *(np.ascontiguousarray(array, np.float16) for array in (clean, noisy, flow, clean_flow, bands, clean[:0]))
        )

    @property
    def needs_measuring(self) -> bool:
        return not self.noise.size

    def profile(self, estimator: ProfileEstimator, space: Space, frames: int) -> Array:
        """The bands of its noise, as `run` would measure them in its first `frames`."""
        noisy = self.noisy[:frames].astype(np.float32)
        size = noisy.shape[2] * CELL[space] // 2, noisy.shape[3] * CELL[space] // 2
        flows = [resize_flow(np.dstack(list(flow[:2])).astype(np.float32), size) for flow in self.flow[: frames - 1]]
        return estimator(list(noisy), flows, space).bands

    def flow_between(self, t: int, other: int, *, is_clean: bool = False) -> Array:
        """flow(frame t, frame `other`), for two frames in a row."""
        flow = self.clean_flow if is_clean else self.flow
        return np.asarray(flow[other, :2] if other < t else flow[t, 2:])

    def true_noise(self) -> Array:
        """The map of each frame of a `yuv420` sample, from its noise itself."""
        noise = torch.from_numpy(self.noisy.astype(np.float32) - self.clean)
        return true_levels(noise, self.changes_of(noise)).numpy()

    def changes_of(self, frames: torch.Tensor) -> torch.Tensor:
        """Each of these `yuv420` frames less the aligned one before it, and the first less the second."""
        flows = torch.from_numpy(np.concatenate([self.flow[:1, 2:], self.flow[:, :2]])).float()
        return frames - warp_frame(torch.cat([frames[1:2], frames[:-1]]), flows, "yuv420")

    def save(self, path: Path) -> None:
        record = np.zeros((), [(f.name, np.float16, getattr(self, f.name).shape) for f in fields(self)])
        for item in fields(self):
            record[item.name] = getattr(self, item.name)
        np.save(path, record)

    @classmethod
    def load(cls, path: Path) -> Sample | None:
        """None if it is not there, or was cut short by a crash."""
        try:
            record = np.asarray(np.load(path, mmap_mode="r"))
        except (OSError, ValueError, EOFError):
            return None
        return cls(*(record[item.name] for item in fields(cls)))


def _flows(frames: Array, space: Space, quality: FlowQuality) -> Array:
    guides = [guide(half_luma(torch.from_numpy(frame)[None], space)[0, 0].numpy()) for frame in frames]
    pairs = [flow_pair(a, b, quality) for a, b in pairwise(guides)]
    return np.stack([np.dstack([resize_flow(f, frames.shape[2:]) for f in pair]) for pair in pairs]).transpose(
        0, 3, 1, 2
    )
