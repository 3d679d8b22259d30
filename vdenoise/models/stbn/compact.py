"""Our compact STBN, whose blind spot is a cell of 2x2 pixels.

Each direction of time carries a running average of the picture beside its features. From the two, the blind network
gives the paper's prior of a cell. Noise that neighbours share passes a blind spot, so a restorer has the last word.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from vdenoise.models.base import Clip, Denoiser, Loss, Result, Spec, State, TrainBatch
from vdenoise.models.fusion.agreement import shares
from vdenoise.models.fusion.restorer import MULTIPLE, PLANES, Fused, Restorer, restorer_rate
from vdenoise.models.objective import balanced_error
from vdenoise.models.stbn.base import StbnConfig
from vdenoise.models.stbn.blocks import BlindCell, Projection, Srfe
from vdenoise.models.stbn.neighbourhood import SIDES, blind_mean, compress, shifted
from vdenoise.models.stbn.priors import HaarGaussian, PixelPrior
from vdenoise.nn.layers import channels_last, expand_like, init_near_zero, planar
from vdenoise.nn.view import FrameView
from vdenoise.nn.whitening import mismatch, mismatch_prior, soft_clip
from vdenoise.noise.profile import BANDS

_POSTERIOR_WEIGHT = 0.2
"""Of the blind network's own error in supervised training, which keeps it a denoiser by itself."""


@dataclass(frozen=True)
class Propagated(State):
    """One direction of time, up to and with a frame. The backward one starts anew at the end of each clip."""

    average: Tensor
    hidden: Tensor


class _Side(NamedTuple):
    """What one direction knows of a frame without its own cells."""

    hidden: Tensor
    average: Tensor | None = None
    """Of the other frames, aligned."""
    mismatch_logit: Tensor | None = None
    """This is not blind, and the prior never sees it."""


class Prediction(NamedTuple):
    """What the blind network makes of one frame."""

    view: FrameView
    prior: PixelPrior
    fused: Fused
    """What the restorer is to be given."""
    state: Propagated
    """Of the forward direction."""


class CompactStbn(Denoiser):
    name = "stbn"
    config: StbnConfig

    def __init__(self, config: StbnConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420",
            past=1,
            future=4,
            multiple=MULTIPLE,
            margin=32,
            floats_per_position=600 + 20 * config.width,
            recurrent=True,
            chunk=8,
            costly_future=True,
            flow=config.flow,
            blind_spot=True,
        )
        width, (cell_units, merge_units, srfe_units, head_units) = config.width, config.units
        inputs = 2 * PLANES + width + (len(BANDS) + 1 if config.sigma_map else 0)
        self.forward_rnn, self.backward_rnn = (
            BlindCell(inputs, width, cell_units, hints=(len(SIDES) + 1) * PLANES) for _ in range(2)
        )
        self.merge = Projection(2 * width, width + 1, merge_units)
        self.srfe = Srfe(width, config.srfe_width, srfe_units)
        self.restorer = Restorer(config.restorer, integer=config.integer)
        # The prior's residual, spread and two gates; then the restorer's two gates, and its features.
        self.outputs = [PLANES, PLANES, 2, 2, self.restorer.features]
        self.head = Projection(width, sum(self.outputs), head_units)
        init_near_zero(cast(nn.Conv2d, self.head.convs[-1]), 0.3)

    def forward(self, clip: Clip, span: range, state: Propagated | None = None) -> Result:
        frames = []
        for prediction in self.predict(clip, span, state):
            frames.append(self._restored(prediction))
        return Result(frames, prediction.state)

    def predict(self, clip: Clip, span: range, state: Propagated | None = None) -> Iterator[Prediction]:
        """The frames of `span`, one at a time, since each prediction takes as much memory as a dozen frames."""
        later = clip.prepared or self.prepare(clip, span)
        for t in span:
            view = clip.view(t)
            earlier, state = self._step(self.forward_rnn, view, state, clip.to_previous[t - 1 : t])
            yield Prediction(view, *self._predicted(view, [earlier, _Side(*later[t])]), state)

    def prepare(self, clip: Clip, span: range) -> dict[int, list[Tensor]]:
        """The backward direction: for each frame of `span`, the fields of its `_Side`."""
        later, state = {}, None
        for t in reversed(range(span.start, len(clip))):
            view = clip.view(t)
            side, state = self._step(self.backward_rnn, view, state, clip.to_next[t : t + 1])
            if t in span:
                # SRFE wants the features in the convolutions' type, which may take half of the memory.
                side = side._replace(hidden=channels_last(side.hidden))
                later[t] = [field for field in side if field is not None]
        return later

    def _step(
        self, cell: BlindCell, view: FrameView, state: Propagated | None, flows: list[Tensor]
    ) -> tuple[_Side, Propagated]:
        """`flows` holds the flow into the frame of `state`, if there is one."""
        frame = view.frame
        unit = view.noise.unit
        around = blind_mean(view.frame)
        if state:
            average = view.ops.warp_frame(state.average, flows[0], "yuv420")
            # Nearest sampling keeps the noise independent from pixel to pixel, which the blind spot needs.
            aligned = view.ops.warp_nearest(state.hidden, flows[0])
            difference = view.difference(average)
            hint = compress((average - around) * unit)
        else:
            aligned = frame.new_zeros(len(frame), self.config.width, *frame.shape[2:])
            difference = hint = torch.zeros_like(frame)
        clipped = soft_clip(difference)
        noise_map = [expand_like(view.noise.description, frame)] if self.config.sigma_map else []
        sides = [compress((side - around) * unit) for side in shifted(frame, SIDES)]
        out = cell(channels_last(clipped, clipped.abs(), aligned, *noise_map), channels_last(*sides, hint))
        if not state:
            return _Side(out), Propagated(frame, out)
        logit = mismatch_prior(mismatch(difference, view.ops))
        if not self.config.has("merge-block"):
            return _Side(out, average, logit), Propagated(frame, out)
        merged = self.merge(channels_last(out, aligned))
        # Bounding what is carried keeps the state stable over far more frames than it was trained on.
        hidden = out + soft_clip(merged[:, 1:], 1)
        trust = 2 * merged[:, :1].float() + logit
        own_share = torch.sigmoid(-trust - 0.5)
        return _Side(hidden, average, logit), Propagated(torch.lerp(average, frame, own_share), hidden)

    def _predicted(self, view: FrameView, sides: list[_Side]) -> tuple[PixelPrior, Fused]:
        forward, backward = (side.hidden for side in sides)
        both = self.srfe(forward, backward) if self.config.has("srfe") else (forward + backward) / 2
        residual, log_ratio, blind_gates, gates, features = planar(self.head(both)).split(self.outputs, dim=1)
        around = blind_mean(view.frame)
        present = [side.average is not None for side in sides]
        mean = torch.addcmul(around, residual, view.noise.scale)
        fused = Fused.nothing(view)
        if any(present):
            changes = [None if side.average is None else side.average - around for side in sides]
            mean = mean + Fused.of(changes, shares(2 * blind_gates, present)).merged
            differences = [None if side.average is None else view.difference(side.average) for side in sides]
            unknown = torch.zeros_like(view.texture)
            logits = [unknown if side.mismatch_logit is None else side.mismatch_logit for side in sides]
            fused = Fused.of(differences, shares(2 * gates + torch.cat(logits, dim=1), present))
        prior = HaarGaussian(mean, 2 * log_ratio, view.noise.scale) if self.config.likelihood else PixelPrior(mean)
        posterior = view.difference(prior.posterior(view.frame))
        return prior, Fused(fused.merged, fused.own_weight, posterior, soft_clip(features, 1))

    def _restored(self, prediction: Prediction) -> Tensor:
        view, prior, fused, _ = prediction
        if not self.config.has("restorer"):
            return prior.posterior(view.frame)
        result: Tensor = self.restorer(view, fused)[0]
        return result

    def loss(self, batch: TrainBatch) -> Loss:
        """The `paper` objective never looks at the clean frames, and trains the blind network alone."""
        predictions = list(self.predict(batch.clip, batch.span, batch.state))
        state = predictions[-1].state
        if batch.objective == "paper":
            return Loss(torch.stack([each.prior.loss(each.view.frame) for each in predictions]).mean(), state)
        posteriors = [each.prior.posterior(each.view.frame) for each in predictions]
        error = batch.error([self._restored(each) for each in predictions])
        return Loss(error + _POSTERIOR_WEIGHT * balanced_error(posteriors, batch.targets), state)

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        return restorer_rate(batch) if part == "restorer" else 1.0
