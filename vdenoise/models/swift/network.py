"""swift: a small flow-guided recurrent denoiser.

Each frame takes two steps. A tiny network merges it with the aligned previous *result* and the aligned
next frames, where they agree with it. A U-Net then removes the noise that is left, knowing how much was merged.
The largest size also sees a draft of the frame, made by a smaller swift that runs backwards in time.
"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import Clip, Denoiser, Lesson, Result, Spec, State
from vdenoise.models.dormancy import dormancy, latest_inputs
from vdenoise.models.swift.body import Body, IntegerBody
from vdenoise.models.swift.config import SwiftConfig
from vdenoise.models.swift.guidance import guided
from vdenoise.models.swift.merge import Merge
from vdenoise.models.whitening import (
    DESCRIPTION,
    blur,
    cell_means,
    describe,
    double,
    halve,
    noise_scale,
    per_channel,
    squash,
)
from vdenoise.motion.warp import warp, warp_frame

_DORMANCY_WEIGHT = 0.2
_COMPACT = SwiftConfig(encoder=(1, 1, 0, 1), decoder=(1, 1, 0), most_change=2.0, integer=True)


def _transposed(frame: Tensor) -> Tensor:
    """A packed frame with rows and columns swapped, which also swaps two corners of each cell."""
    return torch.cat([frame[:, :1].mT, frame[:, 2:3].mT, frame[:, 1:2].mT, frame[:, 3:].mT], dim=1).contiguous()


def _limited(change: Tensor, limit: float) -> Tensor:
    """Hold `change` to a local root-mean-square of `limit`. What is far above the noise is picture, such as ripples."""
    excess = blur(halve(change.square().mean(dim=1, keepdim=True))) * (1 / limit**2)
    return change * double(excess.clamp(min=1).rsqrt())


class Swift(Denoiser):
    name = "swift"
    summary = "our fast flow-guided recurrent network"
    configs: ClassVar = {
        "compact": _COMPACT,
        "fast": replace(_COMPACT, widths=(16, 32, 64, 64), encoder=(0, 0, 1, 1), merge_width=16, hidden=3, future=1),
        "best": replace(_COMPACT, widths=(48, 80, 96, 96), both_ways=True, draft_widths=_COMPACT.widths),
        "raw": SwiftConfig(space="bayer"),
        "white": SwiftConfig(),
    }
    config: SwiftConfig

    def __init__(self, config: SwiftConfig) -> None:
        super().__init__(config)
        channels = CHANNELS[config.space]
        self.colours = 3 if config.space == "yuv420" else channels
        self.spec = Spec(
            config.space,
            past=max(1, config.future * config.both_ways),
            future=max(config.future, 3 * config.both_ways),
            chunk=8 if config.both_ways else 1,
            multiple=2 ** (len(config.widths) - 1),
            margin=32,
            floats_per_position=130 + 5 * config.widths[0],
            recurrent=True,
            flow=config.flow,
            light=config.widths[0] <= 16,
            prepares="half" if config.both_ways else "a little",
        )
        self.merge = Merge(config, self.colours)
        has_draft = bool(config.draft_widths)
        hints, outputs = 3 + config.hidden + 3 * channels * has_draft, channels + 4 + config.hidden + 2 * has_draft
        self.body = Body(config, 3 * channels, hints, self.colours, outputs)
        smaller = replace(config, widths=config.draft_widths, both_ways=False, draft_widths=())
        self.drafter = Swift(smaller) if has_draft else None

    @property
    def has_integer_form(self) -> bool:
        return self.config.integer and bool(self.body.reach.any())

    @cached_property
    def _integer_body(self) -> IntegerBody:
        return IntegerBody(self.body)

    def __getstate__(self) -> dict[str, object]:
        # The kernels' packed weights cannot be copied, and are quickly made again.
        return {name: value for name, value in self.__dict__.items() if name != "_integer_body"}

    @torch.no_grad()
    def calibrate(self, lessons: list[Lesson]) -> None:
        if self.config.integer:
            with self.body.measuring(), self.drafter.body.measuring() if self.drafter else nullcontext():
                for lesson in lessons:
                    self(lesson.clip, lesson.span, {})

    def prepare(self, clip: Clip, span: range) -> dict[int, list[Tensor]]:
        """The aligned later frames; or, for `both_ways`, the results of running backwards on transposed frames."""
        if not self.config.both_ways:
            return {t: clip.ahead(t, self.config.future, self.spec.space) for t in span}
        back, ahead = (
            [flow.flip(1).mT.contiguous() for flow in group[::-1]] for group in (clip.to_next, clip.to_previous)
        )
        turned = Clip([_transposed(frame) for frame in clip.frames[::-1]], clip.noise.mT, back, ahead)
        network = self.drafter or self
        network.integers = self.integers
        results = network._run(turned, range(len(clip) - span.start), {}).frames[::-1]
        return {t: [_transposed(r)] for t, r in enumerate(results[: len(span) + self.config.future], span.start)}

    def forward(self, clip: Clip, span: range, state: State) -> Result:
        if not self.config.both_ways:
            return self._run(clip, span, state)
        backward = {t: frame for t, (frame,) in (clip.prepared or self.prepare(clip, span)).items()}
        clip = guided(clip, backward | ({span.start - 1: state["result"]} if state else {}))
        if self.drafter:
            return self._run(clip, span, state, backward)
        result = self._run(clip, span, state)
        result.frames = [(frame + backward[t]) / 2 for t, frame in zip(span, result.frames, strict=True)]
        return result

    def loss(self, lesson: Lesson) -> Tensor:
        with latest_inputs(self) as inputs:
            error = super().loss(lesson)
        return error + _DORMANCY_WEIGHT * sum(dormancy(block, x) for block, x in inputs.items())

    def inherited(self, other: Denoiser) -> dict[str, Tensor]:
        """A wider or deeper U-Net starts with the results of the smaller one. A drafter that is given stays fixed."""
        assert isinstance(other, Swift)
        is_alike = all(getattr(self.config, key) == getattr(other.config, key) for key in ("space", "hidden"))
        grown = self.body.grown_from(other.body) if is_alike else {}
        tensors = other.state_dict() | {f"body.{name}": tensor for name, tensor in grown.items()}
        if self.drafter and self.drafter.config == (source := other.drafter or other).config:
            self.drafter.requires_grad_(False)
            tensors |= source.state_dict(prefix="drafter.")
        return tensors

    def _run(self, clip: Clip, span: range, state: State, drafts: dict[int, Tensor] | None = None) -> Result:
        scale, noise = noise_scale(clip.noise, self.spec.space), describe(clip.noise)
        frames = []
        for t in span:
            known = self._aligned_drafts(clip, t, drafts) if drafts else []
            state = self._step(clip.frames[t], *self._align(clip, t, state), scale, noise, known)
            frames.append(state["result"])
        return Result(frames, state)

    def _align(self, clip: Clip, t: int, state: State) -> tuple[list[Tensor | None], Tensor]:
        """The previous result and the next frames, warped onto frame t, and the hidden planes likewise."""
        space, frame = self.spec.space, clip.frames[t]
        neighbours: list[Tensor | None] = [None] * (1 + self.config.future)
        if state:
            neighbours[0] = warp_frame(state["result"], clip.to_previous[t - 1], space)
            hidden = warp(state["hidden"], clip.to_previous[t - 1])
        else:
            hidden = frame.new_zeros(len(frame), self.config.hidden, *frame.shape[2:])
        later = clip.prepared.get(t) or clip.ahead(t, self.config.future, space)
        neighbours[1 : 1 + len(later)] = later
        return neighbours, hidden

    def _aligned_drafts(self, clip: Clip, t: int, drafts: dict[int, Tensor]) -> list[Tensor]:
        """The draft of frame t, and that of the next frame warped onto it."""
        later = warp_frame(drafts[t + 1], clip.to_next[t], self.spec.space) if t + 1 in drafts else drafts[t]
        return [drafts[t], later]

    def _step(
        self,
        frame: Tensor,
        neighbours: list[Tensor | None],
        hidden: Tensor,
        scale: Tensor,
        noise: Tensor,
        drafts: list[Tensor],
    ) -> State:
        # Everything here is relative to the noisy frame, in units of the noise.
        space, unit = self.spec.space, 1 / scale
        differences = [None if other is None else (other - frame) * unit for other in neighbours]
        means = cell_means(frame, space)
        smooth = blur(means)
        detail = (frame - per_channel(smooth, space)) * unit
        draft = (drafts[0] - frame) * unit if drafts else None
        weights = self.merge(differences, detail[:, :4].abs().mean(dim=1, keepdim=True), hidden, noise, draft)
        merged = torch.zeros_like(frame)
        for index, difference in enumerate(differences, start=1):
            if difference is not None:
                merged = torch.addcmul(merged, difference, weights[:, index : index + 1])
        previous = torch.zeros_like(frame) if differences[0] is None else differences[0] - merged

        coarse = halve(halve(means + cell_means(merged * scale, space)))
        coarse = (coarse - blur(coarse)) * halve(halve(cell_means(unit, space)))
        hints = [weights[:, :2] * 3 - 1, smooth[:, :1] * 3 - 1.2, hidden]
        if draft is not None:
            onward = (drafts[1] - drafts[0]) * (2 * unit)
            hints += [squash(detail + draft, 6) / 3, squash(draft - merged, 2), squash(onward, 2)]
        body = self._integer_body if self.integers and noise.numel() == DESCRIPTION else self.body
        out = body([detail + merged, previous, merged], hints, coarse, noise)

        residual, gates, hidden, trust = out.split([frame.shape[1], 4, self.config.hidden, len(drafts)], dim=1)
        gates = torch.sigmoid(gates - 2)
        change = torch.addcmul(merged + residual, previous, self._spread(gates[:, :2]))
        change = torch.addcmul(change, merged, self._spread(gates[:, 2:]), value=-1)
        if draft is not None:
            change = torch.lerp(change, draft, self._spread(torch.sigmoid(trust)))
        if self.config.most_change:
            change = _limited(change, self.config.most_change)
        return {"result": torch.addcmul(frame, change, scale), "hidden": squash(hidden, 1)}

    def _spread(self, gate: Tensor) -> Tensor:
        """One gate for luma and one for chroma (for a mosaic: green, and the other two), as one for each channel."""
        first, second = gate[:, :1], gate[:, 1:]
        return torch.cat(
            [first] * 4 + [second] * 2 if self.spec.space == "yuv420" else [second, first, first, second], 1
        )
