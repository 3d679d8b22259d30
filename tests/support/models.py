"""Models, and tensors to call them with."""

import numpy as np
import pytest
import torch

from tests.support.clips import save_frames
from vdenoise.backends.device import Device
from vdenoise.backends.native.backend import NativeBackend
from vdenoise.data.footage import Footage
from vdenoise.data.generated_images import dead_leaves
from vdenoise.errors import ignore
from vdenoise.media.frames import frames_of
from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import Clip
from vdenoise.native.library import kernels
from vdenoise.noise.profile import BANDS
from vdenoise.options import Options
from vdenoise.pipeline.inputs import ClipInfo
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.training.denoising import Denoising
from vdenoise.training.pool import Pool
from vdenoise.training.ranks import Ranks
from vdenoise.training.start import starting_model
from vdenoise.weights.store import find_weights

CPU = Device.choose("cpu", "float32")
INT8 = Device(torch.device("cpu"), int8=True)
needs_kernels = pytest.mark.skipif(kernels() is None, reason="the kernels need an x86 CPU with AVX2")
NARROW = {
    "stbn": {"width": 8, "srfe_width": 32, "units": [1, 1, 1, 1]},
    "fastdvdnet": {"per_frame": 8, "widths": [16, 16, 16]},
    "cascade": {"iterations": 2, "search": 8, "pre_widths": [8, 8], "width": 16, "inner": 8, "blocks": 1},
    "ivdnet": {"couplings": 2, "growth": 8, "refiner_width": 8},
    "ncfl": {"features": 8, "widths": [16, 16], "attention": [8, 8], "code_width": 8},
}
"""Options that make a paper's network quick."""


def engine(name, weights, device=CPU, notify=ignore, **options):
    model = find_weights(name, weights).load()
    model.fold()
    return FramePipeline(model, device, Options(**options), notify)


def in_integers(model):
    return NativeBackend(INT8).runnable(model)


def analysed(pipeline, pictures, sigma=None):
    """The frames as the pipeline's network would get them."""
    return list(pipeline.analyse(frames_of(pictures), ClipInfo(sigma=sigma)))


def still_clip(frames, sigma=0.05):
    """(T, N, C, H, W) frames as a clip without motion, which is said to have noise of `sigma`."""
    count, batch, _, height, width = frames.shape
    flows = [torch.zeros(batch, 2, height, width)] * (count - 1)
    return Clip(list(frames), [torch.full((batch, len(BANDS), 1, 1), sigma)] * count, flows, flows)


def random_clip(model, frames, side):
    return still_clip(torch.rand(frames, 1, CHANNELS[model.spec.space], side, side))


def replace_flow_network(model, stand_in):
    for name in {"spynet", "pwcnet"} & set(dict(model.named_children())):
        setattr(model, name, stand_in)


def denoising_task(recipe, folder):
    """On three generated photos."""
    photos = save_frames(folder / "photos", [dead_leaves(np.random.default_rng(seed), 128) for seed in range(3)])
    model = starting_model(recipe)
    return Denoising(
        model, recipe, Pool(Footage(photos, recipe.noise), recipe, model.spec, folder / "pool"), Ranks(CPU)
    )
