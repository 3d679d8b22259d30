"""Our compact FastDVDnet: two stages over three frames each, with neighbours aligned by DIS flow."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor, nn

from vdenoise.models.base import Clip, Result, Spec, TrainBatch
from vdenoise.models.fastdvdnet.base import FastDvdNet, FirstStage
from vdenoise.models.fastdvdnet.blocks import FastDvdConfig
from vdenoise.models.fusion.agreement import Agreement
from vdenoise.models.fusion.restorer import MULTIPLE, Fused, Restorer, restorer_rate


class CompactFastDvdNet(FastDvdNet):
    """Each of the paper's denoising blocks is a gate on the two neighbours, and then a U-Net."""

    def __init__(self, config: FastDvdConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420",
            past=2,
            future=2,
            multiple=MULTIPLE,
            margin=32,
            floats_per_position=350,
            flow=config.flow,
        )
        self.gates = nn.ModuleList(Agreement(2, config.per_frame) for _ in range(2))
        self.restorers = nn.ModuleList(
            [Restorer(config.first_restorer, integer=config.integer), Restorer(config.restorer, integer=config.integer)]
        )

    def forward(self, clip: Clip, span: range, state: FirstStage | None = None) -> Result:
        cache = dict(state.results) if state else {}
        cache |= {(clip.start + t,): result for t, (result,) in clip.prepared.items()}

        def first_stage(t: int) -> Tensor:
            if not self.config.has("first-stage"):
                return clip.frames[t]
            if (key := (clip.start + t,)) not in cache:
                cache[key] = self._block(0, clip, t, clip.frames.__getitem__)
            return cache[key]

        frames = [self._block(1, clip, t, first_stage) for t in span]
        needed = {key: result for key, result in cache.items() if key[0] >= clip.start + span.stop - 1}
        return Result(frames, FirstStage(needed))

    def prepare(self, clip: Clip, span: range) -> dict[int, list[Tensor]]:
        """The first stage's results that the last call has not left."""
        new = range(span.start + 1, min(span.stop + 1, len(clip))) if self.config.has("first-stage") else ()
        return {t: [self._block(0, clip, t, clip.frames.__getitem__)] for t in new}

    def _block(self, stage: int, clip: Clip, t: int, image: Callable[[int], Tensor]) -> Tensor:
        """Frame t from `image` of it and of its neighbours. The second stage sees the noisy frame t as well."""
        view = clip.view(t)
        differences = [
            view.difference(clip.ops.warp_frame(image(other), clip.flow(t, other), "yuv420"))
            if 0 <= other < len(clip)
            else None
            for other in (t - 1, t + 1)
        ]
        reference = view.difference(image(t)) if stage else None
        if len(clip) == 1:
            fused = Fused.nothing(view)
        else:
            fused = Fused.of(differences, self.gates[stage](view, differences), reference)
        result: Tensor = self.restorers[stage](view, fused)[0]
        return result

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        return restorer_rate(batch) if part == "restorers" else 1.0
