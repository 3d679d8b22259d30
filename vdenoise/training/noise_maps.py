"""The noise maps of a training batch. As in `run`, the estimator sees a whole frame, whose map serves the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.picture import Array
from vdenoise.media.spaces import CELL, Space
from vdenoise.noise.bands import BLOCK, detail_powers, true_levels
from vdenoise.noise.estimator import NoiseEstimator, from_log, to_log
from vdenoise.noise.maps import block_side
from vdenoise.tensors.constants import by_channel
from vdenoise.tensors.filters import pad_to
from vdenoise.tensors.packing import as_yuv420
from vdenoise.tensors.warp import sample_grid, scale_flow, warp_frame
from vdenoise.training.crops import Allocate
from vdenoise.training.samples import Sample

_JUMP = 0.35
"""When the noise changes by this logarithm, `run` makes a new map. Here the map is scaled by as much instead."""
_MISALIGNED_COST = 1.0
"""Where flow fails, texture looks like noise. Too high a level there wipes it out, and so costs this much more."""


@dataclass(frozen=True)
class WholeFrames:
    """One frame of each clip, as `yuv420`. Each tensor is (N, C, h, w), or has the frame and its neighbour first."""

    noisy: Tensor
    clean: Tensor | None
    """Only if the estimator learns."""
    flow: Tensor
    """From the frame to its neighbour."""


def whole_frames(
    samples: list[Sample], pairs: list[tuple[int, int]], space: Space, width: int, allocate: Allocate, *, learns: bool
) -> WholeFrames:
    """`pairs` has the numbers of a frame and its neighbour for each sample. A narrow sample is repeated to `width`."""
    shape = (samples[0].noisy.shape[2] * CELL[space] // 2, width * CELL[space] // 2)
    noisy, flow = allocate((2, len(samples), 6, *shape)), allocate((len(samples), 2, *shape))
    clean = allocate(noisy.shape) if learns else None

    def fill(target: Array, planes: Array) -> None:
        target.reshape(*planes.shape[:2], -1, planes.shape[2])[:] = planes[:, :, None]

    for index, (sample, pair) in enumerate(zip(samples, pairs, strict=True)):
        for frames, target in ((sample.noisy, noisy), (sample.clean, clean)):
            for place, t in enumerate(pair if target is not None else ()):
                assert target is not None
                frame = frames[t] if space == "yuv420" else as_yuv420(_floats(frames[t]), space)[0].numpy()
                fill(target.numpy()[place, index], frame)
        motion = sample.flow_between(*pair)
        if space != "yuv420":
            motion = scale_flow(_floats(motion), [side // 2 for side in motion.shape[1:]])[0].numpy()
        fill(flow.numpy()[index], motion)
    return WholeFrames(noisy, clean, flow)


def _floats(planes: Array) -> Tensor:
    return torch.from_numpy(planes.astype(np.float32))[None]


def _change(pair: Tensor, flow: Tensor) -> Tensor:
    return pad_to(pair[0] - warp_frame(pair[1], flow, "yuv420"), BLOCK)


def estimate(estimator: NoiseEstimator, whole: WholeFrames, *, is_still: bool) -> tuple[Tensor, Tensor | None]:
    """The maps, by `to_log`; and their error against the true ones, if there are clean frames."""
    change = _change(whole.noisy, whole.flow)
    has_neighbour = torch.full_like(change[:, :1, :1, :1], not is_still)
    logs = estimator(pad_to(whole.noisy[0], BLOCK), change, has_neighbour).float()
    if whole.clean is None:
        return logs, None
    noise = whole.noisy - whole.clean
    noise_change = _change(noise, whole.flow)
    wanted = to_log(true_levels(pad_to(noise[0], BLOCK), noise_change))
    picture, fresh = (detail_powers(x)[:, :9].mean(dim=1, keepdim=True) for x in (change - noise_change, noise_change))
    misalignment = has_neighbour * picture / (picture + fresh + 255**-2)
    error = functional.smooth_l1_loss(logs, wanted, beta=0.25, reduction="none")
    return logs, (error * (1 + _MISALIGNED_COST * misalignment * (logs > wanted))).mean()


def block_centres(corners: Tensor, side: int, space: Space) -> Tensor:
    """(T, N, 2, rows, columns): the x and y of the blocks of each crop's map, in blocks of the whole frame's."""
    count = max(1, round(side / block_side(space)))
    centres = (torch.arange(count, device=corners.device) + 0.5) * (side / count)
    offsets = torch.stack(torch.meshgrid(centres, centres, indexing="xy"))
    return (corners[..., None, None] + offsets) / block_side(space)


def maps_of_crops(logs: Tensor, centres: Tensor, noise: Tensor, measured: int) -> Tensor:
    """(T, N, bands, rows, columns), from the maps of frame `measured`. `noise` is that of the crops."""
    grid = centres.permute(1, 0, 3, 4, 2).flatten(1, 2) * by_channel(logs, 2 / logs.shape[3], 2 / logs.shape[2]).view(2)
    cropped = sample_grid(logs, grid - 1, "bilinear").unflatten(2, (len(centres), -1)).permute(2, 0, 1, 3, 4)
    level = torch.log(noise[:, :, :1].std(dim=(3, 4), keepdim=True) + 1 / 255)
    change = level - level[measured]
    return from_log(cropped + change * (change.abs() > _JUMP))
