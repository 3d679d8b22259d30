"""MF2F as published: whole frames, TV-L1, the paper's masks, batches and rates, and none of our guards."""

from __future__ import annotations

import copy
from collections import Counter, deque
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from vdenoise.adapt.adapter import OnlineAdapter
from vdenoise.adapt.examples import CENTRE_INDEX, STACK, TARGET_INDEX, Example, is_usable, target_flow, trusted_places
from vdenoise.adapt.masks import in_frame
from vdenoise.adapt.mf2f import Mf2f, give_tuned_noise
from vdenoise.backends.device import Device
from vdenoise.errors import VdenoiseError
from vdenoise.media.picture import Array
from vdenoise.media.spaces import CELL
from vdenoise.models.base import Clip, Denoiser, Spec
from vdenoise.motion.flow import flow_pair, resize_flow
from vdenoise.noise.maps import block_side
from vdenoise.options import PAPER_SIGMA
from vdenoise.pipeline.analysed import AnalysedFrame

STEPS = 200
"""Offline."""
BATCH = 20
"""In frames, offline."""
_ONLINE_STEPS = 20
_ONLINE_BATCH = 2
_LARGEST_PIXELS = 800
_WEIGHT_DECAY = 1e-5
_START_SIGMA = PAPER_SIGMA / 255
_ADAM = {
    "weights": (1e-5, (0.9, 0.999)),
    # The authors tune sigma itself and we its logarithm, so their rates are taken relative to where sigma starts.
    "sigma": (0.02 / _START_SIGMA, (0.15, 0.15)),
    "levels": (0.008 / _START_SIGMA, (0.2, 0.2)),
    "map": (0.008 / _START_SIGMA, (0.2, 0.2)),
}


def whole_example(stack: Sequence[AnalysedFrame], spec: Spec) -> Example:
    """The top left 800x800 pixels of nine consecutive frames. It shares their memory."""
    shape = stack[0].packed.shape[1:]
    height, width = (min(side, _LARGEST_PIXELS // CELL[spec.space]) // spec.multiple * spec.multiple for side in shape)
    if not height * width:
        raise VdenoiseError("the frames are too small to adapt on.")

    def cut(planes: Array, cell: int = 1) -> Tensor:
        return torch.from_numpy(planes)[None, :, : -(-height // cell), : -(-width // cell)]

    seen = stack[::2]
    clip = Clip([cut(frame.packed) for frame in seen], [cut(frame.noise, block_side(spec.space)) for frame in seen])
    for first, second in pairwise(seen) if spec.flow else ():
        back, ahead = (resize_flow(flow, shape) for flow in flow_pair(first.guide, second.guide, spec.flow or "quick"))
        clip.to_previous.append(cut(back.transpose(2, 0, 1)))
        clip.to_next.append(cut(ahead.transpose(2, 0, 1)))
    flow = target_flow(stack, spec.space, "tvl1")
    trusted = trusted_places(stack, spec.space, flow)[:height, :width] & in_frame(flow[:height, :width])
    target, mask = cut(stack[TARGET_INDEX].packed), cut(trusted[None].astype(np.float32))
    return Example(clip, len(seen) // 2, (0, 0, *shape), target, cut(flow.transpose(2, 0, 1)), mask)


class PaperMf2f(Mf2f):
    def __init__(self, model: Denoiser, device: Device, tune: str) -> None:
        super().__init__(model, device, tune)
        rate, betas = _ADAM[tune]
        tuned = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        self.optimizer = torch.optim.Adam(tuned, rate, betas, weight_decay=_WEIGHT_DECAY)

    def losses(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        """The masked L1 distance from the target, as a mean over all pixels."""
        errors = [(self.warped(model, [e]) - self.field([e], "target")) * self.field([e], "trusted") for e in examples]
        return torch.stack([error.abs().mean() for error in errors])[:, None]

    @torch.no_grad()
    def measure(self, model: Denoiser, examples: Sequence[Example]) -> Array:
        return self.losses(model, examples).cpu().numpy()

    def step(self, examples: Sequence[Example], rate_scale: float = 1.0) -> None:
        """One offline step. The paper has no schedule, so `rate_scale` is not used."""
        drawn = Counter(self.rng.integers(len(examples), size=BATCH).tolist())
        self.step_on([(examples[index], times) for index, times in drawn.items()])

    def step_on(self, batch: Sequence[tuple[Example, int]]) -> None:
        """Gradients are summed one frame at a time, each as many times as it says."""
        self.model.zero_grad()
        for example, times in batch:
            with torch.enable_grad():
                loss = self.losses(self.model, [example]).sum()
                (times * (loss + self.smoothing(loss))).backward()
        gradients = [parameter.grad for parameter in self.model.parameters() if parameter.grad is not None]
        if all(gradient.isfinite().all() for gradient in gradients):
            self.optimizer.step()


class OnlinePaperMf2f(OnlineAdapter):
    """Takes 20 steps on each pair of frames, and always uses the weights of the moment."""

    latency = CENTRE_INDEX

    def __init__(self, model: Denoiser, device: Device, tune: str) -> None:
        super().__init__()
        self.model, self.device, self.tune = model, device, tune
        self.learner: PaperMf2f | None = None
        self.pair: list[Example] = []
        self.stack = deque[AnalysedFrame](maxlen=STACK)

    def push(self, frame: AnalysedFrame) -> list[AnalysedFrame]:
        self.learner = self.learner or self._learner(frame)
        self.stack.append(frame)
        self.waiting.append(frame)
        if len(self.stack) == STACK and is_usable(self.stack):
            self._learn(self.learner, whole_example(list(self.stack), self.model.spec))
        return self._released(self.latency)

    def flush(self) -> list[AnalysedFrame]:
        if not self.learned and self.frames + sum(frame.count for frame in self.waiting) <= STACK:
            raise VdenoiseError(f"--mf2f needs at least {STACK + 1} frames.")
        return self._released(0)

    def close(self) -> None:
        super().close()
        self.stack.clear()

    def _learner(self, frame: AnalysedFrame) -> PaperMf2f:
        give_tuned_noise(self.model, self.tune, frame)
        if self.learned:
            self._use_learned()
        return PaperMf2f(copy.deepcopy(self.model), self.device, self.tune)

    def _learn(self, learner: PaperMf2f, example: Example) -> None:
        self.pair.append(example)
        if len(self.pair) == _ONLINE_BATCH:
            for _ in range(_ONLINE_STEPS):
                learner.step_on([(each, 1) for each in self.pair])
            self.pair = []
            self.learned = copy.deepcopy(learner.model.state_dict())
            self._use_learned()

    def _use_learned(self) -> None:
        self.model.load_state_dict(self.learned)
        self.is_adapted = True

    def conclude(self) -> int:
        return self.adapted_frames
