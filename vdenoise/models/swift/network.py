"""swift: a small flow-guided recurrent denoiser.

Each frame takes two steps. A tiny network merges it with a running average of the frames before it and with the next
frames, where they agree with it. A U-Net then removes the noise that is left, knowing how much was merged, and
seeing the previous result.
The largest size also sees a draft of the frame, made by a smaller swift that runs backwards in time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import Clip, Denoiser, Loss, Result, Spec, State, TrainBatch
from vdenoise.models.processing import LEAD_IN_FRAMES
from vdenoise.models.swift.config import SwiftConfig
from vdenoise.models.swift.guidance import guided
from vdenoise.models.swift.merge import Merge
from vdenoise.nn.body import Body
from vdenoise.nn.dead_relu import dead_relu_penalty, latest_inputs
from vdenoise.nn.flips import Flip
from vdenoise.nn.fused import relative_type
from vdenoise.nn.view import GATES
from vdenoise.nn.whitening import soft_clip
from vdenoise.tensors.filters import blur, downsample, upsample
from vdenoise.tensors.warp import warp_bayer

_DEAD_RELU_WEIGHT = 0.2
_TRANSPOSE = Flip(transposed=True)


@dataclass(frozen=True)
class SwiftState(State):
    result: Tensor
    average: Tensor
    """What the next frame is merged with. Without `config.averages` that is the result."""
    hidden: Tensor


class Aligned(NamedTuple):
    """What other frames give to one frame, warped onto it. What a scene's ends lack is None."""

    neighbours: list[Tensor | None]
    """The running average, and then the next frames."""
    previous: Tensor | None
    """The previous result."""
    hidden: Tensor


def _limited(change: Tensor, limit: float) -> Tensor:
    """Hold `change` to a local root-mean-square of `limit`. What is far above the noise is picture, such as ripples."""
    excess = blur(downsample(change.square().mean(dim=1, keepdim=True))) * (1 / limit**2)
    return change * upsample(excess.clamp(min=1).rsqrt())


class Swift(Denoiser):
    name = "swift"
    config: SwiftConfig

    def __init__(self, config: SwiftConfig) -> None:
        super().__init__(config)
        channels = CHANNELS[config.space]
        self.colours = 3 if config.space == "yuv420" else channels
        self.spec = Spec(
            config.space,
            past=max(1, config.future) if config.both_ways else 1,
            future=max(config.future, 3) if config.both_ways else config.future,
            chunk=8 if config.both_ways else 1,
            multiple=2 ** (len(config.widths) - 1),
            margin=32,
            floats_per_position=130 + 5 * config.widths[0],
            recurrent=True,
            flow=config.flow,
        )
        self.merge = Merge(config, self.colours)
        has_draft = bool(config.draft_widths)
        # `step` lists the inputs and splits the outputs.
        hints, outputs = 3 + config.hidden, channels + GATES + config.hidden
        if has_draft:
            hints, outputs = hints + 3 * channels, outputs + 2
        self.body = Body(
            config.body, views=3 * channels, hints=hints, colours=self.colours, outputs=outputs, integer=config.integer
        )
        self.drafter = Swift(config.drafter) if has_draft else None
        if config.space == "yuv420" and not config.both_ways:
            self.processing = replace(self.processing, lead_in=LEAD_IN_FRAMES)

    def run_both_ways(self) -> Swift:
        """The same weights, run backwards and forwards in time, and averaged."""
        twin = Swift(replace(self.config, both_ways=True))
        twin.load_state_dict(self.state_dict())
        twin.processing = self.processing
        return twin.train(self.training)

    def prepare(self, clip: Clip, span: range) -> dict[int, list[Tensor]]:
        """The aligned later frames; or, for `both_ways`, the results of running backwards on transposed frames."""
        if not self.config.both_ways:
            return {t: self._aligned_later(clip, t) for t in span}
        space = self.spec.space
        turned = Clip(
            frames=[_TRANSPOSE.frames(frame, space) for frame in clip.frames[::-1]],
            noise=[_TRANSPOSE.planes(levels) for levels in clip.noise[::-1]],
            to_previous=[_TRANSPOSE.flows(flow) for flow in clip.to_next[::-1]],
            to_next=[_TRANSPOSE.flows(flow) for flow in clip.to_previous[::-1]],
            ops=clip.ops,
        )
        network = self.drafter or self
        results = network._run(turned, range(len(clip) - span.start)).frames[::-1]
        wanted = results[: len(span) + self.config.future]
        return {t: [_TRANSPOSE.frames(frame, space)] for t, frame in enumerate(wanted, span.start)}

    def forward(self, clip: Clip, span: range, state: SwiftState | None = None) -> Result:
        if not self.config.both_ways:
            return self._run(clip, span, state)
        backward = {t: frame for t, (frame,) in (clip.prepared or self.prepare(clip, span)).items()}
        clip = guided(clip, backward | ({span.start - 1: state.result} if state else {}))
        if self.drafter:
            return self._run(clip, span, state, backward)
        result = self._run(clip, span, state)
        result.frames = [(frame + backward[t]) / 2 for t, frame in zip(span, result.frames, strict=True)]
        return result

    def loss(self, batch: TrainBatch) -> Loss:
        with latest_inputs(self) as inputs:
            error, state = super().loss(batch)
        learning = [(block, x) for block, x in inputs.items() if block.first.weight.requires_grad]
        return Loss(error + _DEAD_RELU_WEIGHT * sum(dead_relu_penalty(block, x) for block, x in learning), state)

    def inherited(self, other: Denoiser) -> dict[str, Tensor]:
        """A wider or deeper U-Net starts with the results of the smaller one. A drafter that is given stays fixed."""
        assert isinstance(other, Swift)
        is_alike = all(getattr(self.config, key) == getattr(other.config, key) for key in ("space", "hidden"))
        grown = self.body.grown_from(other.body) if is_alike else {}
        tensors = other.state_dict() | {f"body.{name}": tensor for name, tensor in grown.items()}
        tensors["merge.noise.weight"] = self.merge.noise_weights_from(other.merge)
        source = other.drafter or other
        own = self.config
        fitted = replace(source.config, bands=own.bands, flow=own.flow, most_change=own.most_change)
        if self.drafter and self.drafter.config == fitted:
            self.drafter.requires_grad_(False)
            tensors |= {f"drafter.{name}": tensor for name, tensor in self.drafter.inherited(source).items()}
        return tensors

    def _run(
        self, clip: Clip, span: range, state: SwiftState | None = None, drafts: dict[int, Tensor] | None = None
    ) -> Result:
        frames = []
        for t in span:
            known = self._aligned_drafts(clip, t, drafts) if drafts else []
            state = self.step(clip, t, self._align(clip, t, state), known)
            frames.append(state.result)
        return Result(frames, state)

    def _warp(self, clip: Clip, frame: Tensor, flow: Tensor) -> Tensor:
        return (
            warp_bayer(frame, flow) if self.config.shared_detail else clip.ops.warp_frame(frame, flow, self.spec.space)
        )

    def _aligned_later(self, clip: Clip, t: int) -> list[Tensor]:
        """Up to `config.future` frames after frame t, warped onto it."""
        later = range(t + 1, min(t + 1 + self.config.future, len(clip)))
        return [self._warp(clip, clip.frames[other], clip.flow(t, other)) for other in later]

    def _align(self, clip: Clip, t: int, state: SwiftState | None) -> Aligned:
        frame = clip.frames[t]
        neighbours: list[Tensor | None] = [None] * (1 + self.config.future)
        later = clip.prepared.get(t) or self._aligned_later(clip, t)
        neighbours[1 : 1 + len(later)] = later
        if not state:
            hidden = frame.new_zeros(len(frame), self.config.hidden, *frame.shape[2:])
            hidden[:, :1] = self.config.averages
            return Aligned(neighbours, None, hidden)
        flow = clip.to_previous[t - 1]
        previous = self._warp(clip, state.result, flow)
        neighbours[0] = self._warp(clip, state.average, flow) if self.config.averages else previous
        return Aligned(neighbours, previous, clip.ops.warp(state.hidden, flow))

    def _aligned_drafts(self, clip: Clip, t: int, drafts: dict[int, Tensor]) -> list[Tensor]:
        """The draft of frame t, and that of the next frame warped onto it."""
        later = self._warp(clip, drafts[t + 1], clip.to_next[t]) if t + 1 in drafts else drafts[t]
        return [drafts[t], later]

    def step(self, clip: Clip, t: int, aligned: Aligned, drafts: list[Tensor]) -> SwiftState:
        """Denoise frame t. `drafts` has its own and the next frame's, or nothing."""
        view = clip.view(t, self.spec.space, self.config.bands, relative_type(clip.frames[t]))
        neighbours = aligned.neighbours
        hidden = aligned.hidden.to(view.noise.dtype)
        differences = [None if other is None else view.difference(other) for other in neighbours]
        draft = view.difference(drafts[0]) if drafts else None
        weights = self.merge(differences, view.texture, hidden, view.noise.half_description, draft)
        merged = torch.zeros_like(view.detail)
        for index, difference in enumerate(differences, start=1):
            if difference is not None:
                merged = torch.addcmul(merged, difference, weights[:, index : index + 1])
        previous = torch.zeros_like(merged) if aligned.previous is None else view.difference(aligned.previous) - merged

        hints = [weights[:, :2] * 3 - 1, view.brightness, hidden]
        if draft is not None:
            onward = (drafts[1] - drafts[0]) * (2 * view.noise.unit)
            hints += [soft_clip(view.detail + draft, 6) / 3, soft_clip(draft - merged, 2), soft_clip(onward, 2)]
        views = [view.detail + merged, previous]
        if self.config.averages:
            gain = view.gain(weights[:, :1])
            views = [each * gain for each in views]
        out = self.body([*views, merged], hints, view.coarse(merged), view.noise)

        residual, gates, hidden, trust = out.split([merged.shape[1], GATES, self.config.hidden, len(drafts)], dim=1)
        change = view.gated(merged, previous, residual / gain if self.config.averages else residual, gates)
        if draft is not None:
            change = torch.lerp(change, draft, view.per_channel(torch.sigmoid(trust)))
        if self.config.most_change:
            change = _limited(change, self.config.most_change)
        result = view.changed(change)
        hidden = soft_clip(hidden, 1)
        if not self.config.averages:
            return SwiftState(result, result, hidden)
        own_share = weights[:, :1].float() / (weights[:, :1] + weights[:, 1:2])
        average = view.frame if neighbours[0] is None else torch.lerp(neighbours[0], view.frame, own_share)
        return SwiftState(result, average, torch.cat([own_share.sqrt(), hidden[:, 1:]], dim=1))
