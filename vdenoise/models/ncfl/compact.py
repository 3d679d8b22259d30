"""Our compact NCFL. All that it knows of earlier frames passes through its compression and its attention."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.models.base import Clip, Denoiser, Loss, Result, Spec, State, TrainBatch
from vdenoise.models.fusion.agreement import Agreement
from vdenoise.models.fusion.restorer import MULTIPLE, PLANES, Fused, Restorer, restorer_rate
from vdenoise.models.ncfl.base import FIRST_STAGE, paper_error
from vdenoise.models.ncfl.blocks import Quantiser
from vdenoise.models.ncfl.config import NcflConfig
from vdenoise.models.processing import LEAD_IN_FRAMES
from vdenoise.nn.fused import without_autocast
from vdenoise.nn.layers import channels_last, conv, init_near_zero, planar
from vdenoise.nn.view import FrameView
from vdenoise.nn.whitening import soft_clip

_RATE_WEIGHT = 0.01
"""For each bit of a position, against the *log* of the error. The paper's weight is against the error itself."""
_CHROMA_GAIN = 8
_BLOCK = 4 * PLANES
"""The values of the picture in a block of 4x4 pixels."""


@dataclass(frozen=True)
class CarriedFeatures(State):
    """The restorer's two outputs."""

    picture: Tensor
    learned: Tensor


def _block_transform() -> Tensor:
    """The Hadamard transforms of a block's 16 lumas, and of its 4 values of each chroma. It is its own inverse."""
    two = torch.tensor([[1.0, 1.0], [1.0, -1.0]])
    four = torch.kron(two, two) / 2
    transform: Tensor = torch.block_diag(torch.kron(four, four), four, four)
    return transform


class BlockCompression(nn.Module):
    """An auto-encoder with a quantised code. It adds to a fixed transform of the picture, so it starts out faithful."""

    transform: Tensor

    def __init__(self, config: NcflConfig, learned: int) -> None:
        super().__init__()
        inputs, code, width = 4 * (PLANES + learned), _BLOCK + config.features, config.code_width

        def network(inputs: int, outputs: int, scale: float) -> nn.Sequential:
            return nn.Sequential(conv(inputs, width), nn.LeakyReLU(0.1), init_near_zero(conv(width, outputs, 1), scale))

        self.encoder, self.decoder = network(inputs, code, 0.3), network(code, inputs, 0.3)
        self.prior = network(inputs, 3 * code, 0.1)
        self.quantiser = Quantiser(config)
        self.register_buffer("transform", _block_transform(), persistent=False)

    def _transformed(self, blocks: Tensor) -> Tensor:
        # Edges can be a thousand times the noise, which half precision would blur.
        with without_autocast(blocks):
            return torch.einsum("oi,nihw->nohw", self.transform, blocks)

    def forward(self, detail: Tensor, learned: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both kinds of features refined, and the bits for each position. `detail` is in units of the noise."""
        seen = channels_last(functional.pixel_unshuffle(torch.cat([soft_clip(detail), 2 * learned], dim=1), 2))
        correction, learned_code = planar(self.encoder(seen)).tensor_split([_BLOCK], dim=1)
        code = torch.cat([self._transformed(functional.pixel_unshuffle(detail, 2)) + correction, learned_code], dim=1)
        code, bits = self.quantiser(code, planar(self.prior(seen)), shapes_code=False)
        decoded = functional.pixel_shuffle(planar(self.decoder(channels_last(soft_clip(code)))), 2)
        detail = functional.pixel_shuffle(self._transformed(code[:, :_BLOCK]), 2) + decoded[:, :PLANES]
        return detail, soft_clip(decoded[:, PLANES:], 1), bits / detail[:, 0].numel()


class CompactNcfl(Denoiser):
    name = "ncfl"
    config: NcflConfig

    def __init__(self, config: NcflConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420",
            past=1,
            future=0,
            multiple=MULTIPLE,
            margin=32,
            floats_per_position=400,
            recurrent=True,
            flow=config.flow,
        )
        self.restorer = Restorer(config.restorer, integer=config.integer)
        self.compression = BlockCompression(config, self.restorer.features)
        self.attention = Agreement(1, config.attention[0], hints=self.restorer.features)
        self.processing = replace(self.processing, lead_in=LEAD_IN_FRAMES)

    def forward(
        self, clip: Clip, span: range, state: CarriedFeatures | None = None, bits: list[Tensor] | None = None
    ) -> Result:
        """The cost of each frame's code is appended to `bits`."""
        frames = []
        for t in span:
            view = clip.view(t)
            if state and self.config.has("carried-features"):
                fused = self._refined(view, state, clip.to_previous[t - 1], [] if bits is None else bits)
            else:
                fused = Fused.nothing(view)
            if self.config.weather:
                fused = self._with_colour(view, fused)
            state = CarriedFeatures(*self.restorer(view, fused))
            frames.append(state.picture)
        return Result(frames, state)

    def _with_colour(self, view: FrameView, fused: Fused) -> Fused:
        """Haze washes colours out, so two of the features give way to the chroma, which the restorer lacks."""
        chroma = soft_clip(view.frame[:, 4:] * _CHROMA_GAIN, 2)
        if fused.features is None:
            return replace(fused, features=functional.pad(chroma, (0, 0, 0, 0, 0, self.restorer.features - 2)))
        return replace(fused, features=torch.cat([chroma, fused.features[:, 2:]], dim=1))

    def _refined(self, view: FrameView, state: CarriedFeatures, flow: Tensor, bits: list[Tensor]) -> Fused:
        """The last frame's features: aligned, compressed, and weighed against this frame."""
        detail = view.difference(view.ops.warp_frame(state.picture, flow, "yuv420")) + view.detail
        learned = view.ops.warp(state.learned, flow)
        if self.config.has("compression"):
            detail, learned, cost = self.compression(detail, learned)
            bits.append(cost)
        difference = detail - view.detail
        if self.config.has("attention"):
            weight = self.attention(view, [difference], view.ops.downsample(learned))
        else:
            weight = torch.full_like(view.texture, 0.5)
        return Fused.of([difference], weight, difference, learned)

    def loss(self, batch: TrainBatch) -> Loss:
        bits: list[Tensor] = []
        result = self(batch.clip, batch.span, batch.state, bits)
        rate = torch.stack(bits).mean() if bits and batch.progress < FIRST_STAGE else 0.0
        if batch.objective == "paper":
            return Loss(paper_error(result.frames, batch.targets, rate), result.state)
        return Loss(batch.error(result.frames) + _RATE_WEIGHT * rate, result.state)

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        return restorer_rate(batch) if part == "restorer" else 1.0
