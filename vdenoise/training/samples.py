"""Clips ready to learn from: degraded, packed, with their flows and their noise."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from vdenoise.data.pairs import Degraded
from vdenoise.files import atomic
from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space, has_mean_luma
from vdenoise.models.base import PROFILE, Clip
from vdenoise.motion.flow import FlowQuality, flow_pair, guide, resize_flow
from vdenoise.motion.warp import scale_flow, warp_frame
from vdenoise.nn.flips import Flip
from vdenoise.noise.bands import true_levels
from vdenoise.noise.maps import crop_map
from vdenoise.noise.measure import measure_run
from vdenoise.noise.profile import NoiseProfile
from vdenoise.noise.tracker import NoiseTracker, finest_detail
from vdenoise.tensors.packing import as_yuv420, half_luma, pack
from vdenoise.weights.helpers import noise_estimator

_CODEC_GRID = 4
"""Encoders work on blocks of 8 pixels. Most crops start on them, as whole frames do."""
_estimator = cache(noise_estimator)


@dataclass(frozen=True)
class Sample:
    """One clip. Frames are (T, C, h, w); flows are (T - 1, 4, h, w): to the previous frame, then to the next."""

    clean: Array
    noisy: Array
    flow: Array
    clean_flow: Array
    noise: Array
    """(T, bands, rows, columns): a map for each frame, or one profile. It has no bands until it is measured."""

    @classmethod
    def prepare(cls, pair: Degraded, space: Space, quality: FlowQuality, *, teaches_flow: bool = False) -> Sample:
        """Estimate flow from the noisy frames, as inference does, and from the clean ones if it `teaches_flow`."""
        clean, noisy = (np.stack([pack(p, space) for p in pictures]) for pictures in (pair.clean, pair.noisy))
        flow = _flows(noisy, space, quality)
        clean_flow = _flows(clean, space, "fine") if teaches_flow else flow[:0]
        bands = np.zeros(0)
        if pair.sigma is not None:
            bands = NoiseProfile.white(pair.sigma, mean_luma=has_mean_luma(pair.noisy[0].colour, space)).bands
        noise = np.tile(bands[:, None, None], (len(noisy), 1, 1, 1))
        return cls(*(np.ascontiguousarray(array, np.float16) for array in (clean, noisy, flow, clean_flow, noise)))

    @property
    def needs_measuring(self) -> bool:
        return not self.noise.size

    def measured_noise(self, space: Space, estimator: str, *, alone: bool) -> Array:
        """Its `noise` as `run` would measure it: in the clip, or in each frame `alone`."""
        frames = [as_yuv420(torch.from_numpy(frame.astype(np.float32))[None], space) for frame in self.noisy]
        flows = [scale_flow(torch.from_numpy(f[:2].astype(np.float32))[None], frames[0].shape[2:]) for f in self.flow]
        if alone:
            return np.concatenate([_measured([frame], [], estimator) for frame in frames])
        return _measured(frames, flows, estimator)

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
        with atomic(path, durable=False) as partial:
            np.save(partial, record)

    @classmethod
    def load(cls, path: Path) -> Sample:
        record = np.load(path, mmap_mode="r")
        return cls(*(record[item.name] for item in fields(cls)))

    def crop(self, rng: Generator, space: Space, frames: int, side: int) -> Sample:
        """A random square that follows the motion, so that little of it leaves the crop from frame to frame."""
        first = int(rng.integers(len(self.noisy) - frames + 1))
        corners = self._track(rng, first, frames, side)

        def cut(array: Array, at: list[Array]) -> Array:
            parts = [array[first + t, :, y : y + side, x : x + side] for t, (x, y) in enumerate(at)]
            return np.array(parts, np.float16).reshape(len(at), array.shape[1], side, side)

        def cut_flow(flow: Array) -> Array:
            moves = np.diff(corners, axis=0).astype(np.float16)[:, :, None, None]
            return np.concatenate([cut(flow[:, :2], corners[1:]) + moves, cut(flow[:, 2:], corners[:-1]) - moves], 1)

        flow = cut_flow(self.flow)
        clean_flow = cut_flow(self.clean_flow) if len(self.clean_flow) else flow
        noise = np.stack([crop_map(self.noise[first + t], space, corner, side) for t, corner in enumerate(corners)])
        return Sample(cut(self.clean, corners), cut(self.noisy, corners), flow, clean_flow, noise)

    def _track(self, rng: Generator, first: int, frames: int, side: int) -> list[Array]:
        """The crop's corner (x, y) in each frame."""
        height, width = self.noisy.shape[2:]
        # Of several scenes side by side, the crop stays in one.
        least = np.array([height * rng.integers(width // height) if width > height else 0, 0])
        most = least + min(height, width) - side
        corners = [rng.integers(least, most + 1)]
        for flow in self.flow[first : first + frames - 1]:
            x, y = corners[-1] + side // 2
            corners.append(np.clip(corners[-1] + flow[2:, y, x].round().astype(int), least, most))
        grid = _CODEC_GRID if rng.random() < 0.8 else 1
        return [corner // grid * grid for corner in corners]

    def augmented(self, rng: Generator, space: Space) -> Sample:
        """The sample under a random transposition, mirroring and reversal of time."""
        # Rows are special to sensors and tapes, so most samples keep them.
        transposed = rng.random() < 0.25
        # Mirroring one axis alone moves a sensor's green sites to the other squares of the chequerboard, which
        # few cameras have. Mirroring a mosaic at all would change its colour order.
        mirrored = rng.choice(4, p=[0.45, 0.05, 0.05, 0.45]) if space != "bayer" else 0
        flip = Flip(transposed, horizontal=bool(mirrored & 1), vertical=bool(mirrored & 2))
        clean, noisy = (flip.frames(torch.from_numpy(f), space).numpy() for f in (self.clean, self.noisy))
        flow, clean_flow = (flip.flows(torch.from_numpy(f)).numpy() for f in (self.flow, self.clean_flow))
        noise = flip.planes(torch.from_numpy(self.noise)).numpy()
        if rng.random() < 0.15:
            clean, noisy, noise = clean[::-1], noisy[::-1], noise[::-1]
            flow, clean_flow = (f[::-1][:, [2, 3, 0, 1]] for f in (flow, clean_flow))
        return Sample(clean, noisy, flow, clean_flow, noise)


def _measured(frames: list[torch.Tensor], flows: list[torch.Tensor], estimator: str) -> Array:
    if estimator == PROFILE:
        run, moves = [frame[0].numpy() for frame in frames[:5]], [f[0].permute(1, 2, 0).numpy() for f in flows[:4]]
        return np.stack([measure_run(run, list(map(np.ascontiguousarray, moves))).as_map()] * len(frames))
    tracker, maps = NoiseTracker(_estimator(estimator)), list[torch.Tensor]()
    # The first frame is compared with the second.
    neighbours = [(frames[1], -flows[0]), *zip(frames, flows, strict=False)] if flows else [(None, None)]
    for number, (frame, neighbour) in enumerate(zip(frames, neighbours, strict=True)):
        cells, columns = (part.numpy() for part in finest_detail(frame))
        maps.append(tracker.update(frame, columns, *neighbour) if tracker.is_due(number, cells) else maps[-1])
    return torch.cat(maps).numpy()


def _flows(frames: Array, space: Space, quality: FlowQuality) -> Array:
    guides = [guide(half_luma(torch.from_numpy(frame)[None], space)[0, 0].numpy()) for frame in frames]
    pairs = [flow_pair(a, b, quality) for a, b in pairwise(guides)]
    return np.stack([np.dstack([resize_flow(f, frames.shape[2:]) for f in pair]) for pair in pairs]).transpose(
        0, 3, 1, 2
    )


def collate(samples: list[Sample]) -> tuple[Clip, Clip]:
    """The noisy and the clean clip of a batch."""

    def stacked(arrays: Iterable[Array]) -> torch.Tensor:
        return torch.stack([torch.from_numpy(np.array(array, order="C")).float() for array in arrays], dim=1)

    def clip(frames: Iterable[Array], flows: Iterable[Array]) -> Clip:
        flow = stacked(flows)
        return Clip(list(stacked(frames)), noise, list(flow[:, :, :2]), list(flow[:, :, 2:]))

    noise = list(stacked(s.noise for s in samples))
    return (
        clip((s.noisy for s in samples), (s.flow for s in samples)),
        clip((s.clean for s in samples), (s.clean_flow for s in samples)),
    )
