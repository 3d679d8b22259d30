"""Models, and tensors to call them with."""

import torch

from vdenoise.engine.device import Device
from vdenoise.engine.stream import Engine
from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import Clip
from vdenoise.noise.profile import BANDS
from vdenoise.weights.store import find_weights

CPU = Device.choose("cpu", "float32")


def engine(name, weights, **settings):
    model = find_weights(name, weights).load()
    model.fold()
    return Engine(model, settings.pop("device", CPU), **settings)


def still_clip(frames):
    """(T, N, C, H, W) frames as a clip without motion, under noise of 0.05."""
    count, batch, _, height, width = frames.shape
    flows = [torch.zeros(batch, 2, height, width)] * (count - 1)
    return Clip(list(frames), [torch.full((batch, len(BANDS), 1, 1), 0.05)] * count, flows, flows)


def random_clip(model, frames, side):
    return still_clip(torch.rand(frames, 1, CHANNELS[model.spec.space], side, side))
