"""Distillation: targets that lie between the clean frames and a trained network's results.

A teacher's result lacks the detail that no network could recover, so a student learns more from each step towards it.
"""

from __future__ import annotations

import numpy as np
import torch

from vdenoise.media.picture import Array
from vdenoise.models.base import Clip, Denoiser
from vdenoise.tensors.filters import blur
from vdenoise.training.samples import Sample

_MOST_SHARE = 0.7
_UNALIGNED_COST = 4.0
"""A teacher wipes out what no flow follows, such as rain, so there its student learns from the clean frames."""
_LEAST_ERROR = (0.3 / 255) ** 2


@torch.no_grad()
def taught_targets(teacher: Denoiser, sample: Sample) -> Array:
    """The teacher is told the true noise, and counts in each place only as far as it improved on the noisy frames."""
    noisy, truth, flow = (torch.from_numpy(a.astype(np.float32)) for a in (sample.noisy, sample.clean, sample.flow))
    bands = np.tile(sample.noise[:, None, None], (len(noisy), 1, 1, 1))
    noise = torch.from_numpy(sample.true_noise() if sample.needs_measuring else bands).float()
    clip = Clip(list(noisy[:, None]), list(noise[:, None]), list(flow[:, None, :2]), list(flow[:, None, 2:]))
    results = torch.cat(teacher(clip, range(len(clip))).frames)
    after, before, unaligned = (
        blur(blur(error.square().mean(dim=1, keepdim=True))) + _LEAST_ERROR
        for error in (results - truth, noisy - truth, sample.changes_of(truth))
    )
    share = _MOST_SHARE * (1 - after / before).clamp(min=0) / (1 + _UNALIGNED_COST * unaligned / before)
    return np.asarray(torch.lerp(truth, results, share), np.float16)
