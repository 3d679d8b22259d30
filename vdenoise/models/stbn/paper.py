"""STBN as published, on RGB frames or Bayer mosaics."""

from __future__ import annotations

from torch import Tensor

from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import Clip, Spec
from vdenoise.models.flow.pairs import Flows
from vdenoise.models.stbn.base import Stbn, StbnConfig
from vdenoise.models.stbn.blocks import BlindCell, Projection
from vdenoise.models.stbn.priors import FullGaussian, PixelPrior
from vdenoise.nn.layers import channels_last, expand_like
from vdenoise.nn.whitening import rgb_sigma

CONFIGS = {
    "paper": StbnConfig(),
    "paper-distilled": StbnConfig(sigma_map=False, distil=True),
    "paper-raw": StbnConfig("bayer", sigma_map=False, likelihood=False),
}
_SIGMA_CHANNELS = 3
_COVARIANCE_FACTORS = 6


def _cell_inputs(config: StbnConfig) -> int:
    return CHANNELS[config.space] + config.width + (_SIGMA_CHANNELS if config.sigma_map else 0)


class PaperStbn(Stbn):
    def __init__(self, config: StbnConfig) -> None:
        super().__init__(config, cell_inputs=_cell_inputs(config))
        self.spec = Spec(
            config.space,
            past=1,
            future=4,
            multiple=4,
            margin=128,
            floats_per_position=120 + 20 * config.width,
            recurrent=True,
            chunk=8,
            costly_future=True,
            blind_spot=True,
        )
        outputs = CHANNELS[config.space] + (_COVARIANCE_FACTORS if config.likelihood else 0)
        self.d2 = Projection(config.width, outputs, config.units[3])

    def step(self, cell: BlindCell, clip: Clip, t: int, other: int, hidden: Tensor | None, flows: Flows) -> Tensor:
        frame = clip.frames[t]
        aligned = self.aligned_state(frame, hidden, flows.get((t, other)))
        inputs = [frame, aligned]
        if self.config.sigma_map:
            inputs.append(expand_like(rgb_sigma(clip.noise_at(t)), frame).expand(-1, _SIGMA_CHANNELS, -1, -1))
        out: Tensor = cell(channels_last(*inputs))
        return (
            self.concat(channels_last(out, aligned)) if hidden is not None and self.config.has("merge-block") else out
        )

    def head(self, clip: Clip, t: int, forward: Tensor, backward: Tensor, flows: Flows) -> PixelPrior:
        both = self.srfe(forward, backward) if self.config.has("srfe") else (forward + backward) / 2
        out = self.d2(both).float()
        if not self.config.likelihood:
            return PixelPrior(out)
        mean, factors = out.split([3, _COVARIANCE_FACTORS], dim=1)
        return FullGaussian(mean, factors, rgb_sigma(clip.noise_at(t)))


def config_of_authors(tensors: dict[str, Tensor]) -> StbnConfig | None:
    """Their three variants differ in what a cell is given."""
    if (head := tensors.get("forward_rnn.head.0.weight")) is None:
        return None
    return next((config for config in CONFIGS.values() if _cell_inputs(config) == head.shape[1]), None)
