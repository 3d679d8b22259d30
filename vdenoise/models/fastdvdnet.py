"""FastDVDnet (Tassano, Delon and Veit, CVPR 2020), with its authors' tensor names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from vdenoise.models.base import Clip, Denoiser, Lesson, Result, Spec, State
from vdenoise.models.layers import channels_last, conv, small, spread
from vdenoise.models.whitening import DESCRIPTION, Whitened, describe, noise_scale, rgb_sigma
from vdenoise.motion.warp import warp_frame


@dataclass(frozen=True)
class FastDvdConfig:
    compact: bool = False
    """Work on whitened 4:2:0 with DIS-aligned neighbours, not on plain RGB."""
    per_frame: int = 30
    widths: tuple[int, ...] = (32, 64, 128)
    bias: bool = False


class _Stack(nn.Module):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.convblock = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = self.convblock(x)
        return out

    def fold(self) -> None:
        for index, norm in enumerate(list(self.convblock)):
            if isinstance(norm, nn.BatchNorm2d) and isinstance(before := self.convblock[index - 1], nn.Conv2d):
                self.convblock[index - 1], self.convblock[index] = fuse_conv_bn_eval(before, norm), nn.Identity()


class DenBlock(nn.Module):
    """Three frames in, one out."""

    def __init__(self, config: FastDvdConfig) -> None:
        super().__init__()
        self.compact = config.compact

        def unit(inputs: int, outputs: int, stride: int = 1, groups: int = 1) -> list[nn.Module]:
            layer = conv(inputs, outputs, stride=stride, groups=groups, bias=config.bias)
            return [layer, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]

        def pair(width: int) -> _Stack:
            return _Stack(*unit(width, width), *unit(width, width))

        full, half, quarter = config.widths
        inputs, outputs = (7 + DESCRIPTION + 1, 8) if config.compact else (4, 3)
        self.inc = _Stack(*unit(3 * inputs, 3 * config.per_frame, groups=3), *unit(3 * config.per_frame, full))
        self.downc0 = _Stack(*unit(full, half, 2), pair(half))
        self.downc1 = _Stack(*unit(half, quarter, 2), pair(quarter))
        self.upc2 = _Stack(pair(quarter), conv(quarter, 4 * half, bias=config.bias), nn.PixelShuffle(2))
        self.upc1 = _Stack(pair(half), conv(half, 4 * full, bias=config.bias), nn.PixelShuffle(2))
        last = conv(full, outputs, bias=config.bias)
        self.outc = _Stack(*unit(full, full), last)
        if config.compact:
            small(last)
        else:
            for layer in self.modules():
                if isinstance(layer, nn.Conv2d):
                    nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")

    def forward(self, before: Tensor, centre: Tensor, after: Tensor, noise: Tensor) -> Tensor:
        if not self.compact:
            sigma = spread(rgb_sigma(noise), centre)
            return centre - self._body(channels_last(before, sigma, centre, sigma, after, sigma))
        seen = Whitened(centre, [before, after], noise_scale(noise, "yuv420"))
        own, earlier, later = seen.views()
        told = torch.cat([spread(describe(noise), centre), own[:, 6:]], dim=1)
        return seen.answer(self._body(channels_last(earlier, told, own, told, later, told)))

    def _body(self, x: Tensor) -> Tensor:
        full = self.inc(x)
        half = self.downc0(full)
        out: Tensor = self.outc(full + self.upc1(half + self.upc2(self.downc1(half))))
        return out.float()


class FastDvdNet(Denoiser):
    name = "fastdvdnet"
    summary = "two stages of U-Nets over five frames (Tassano et al. 2020)"
    configs: ClassVar = {
        "compact": FastDvdConfig(compact=True, per_frame=16, widths=(24, 32, 48)),
        "paper": FastDvdConfig(),
    }
    config: FastDvdConfig

    def __init__(self, config: FastDvdConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420" if config.compact else "rgb",
            past=2,
            future=2,
            multiple=4,
            margin=32 if config.compact else 64,
            floats_per_position=150 + 6 * config.per_frame + 4 * config.widths[0],
            flow="quick" if config.compact else None,
        )
        self.temp1, self.temp2 = DenBlock(config), DenBlock(config)

    def forward(self, clip: Clip, span: range, state: State) -> Result:
        # Mirrored triples at the ends of a scene differ from plain ones, so the cache is keyed on the ordered triple.
        def key(t: int) -> str:
            return ",".join(str(clip.start + clip.mirrored(t + step)) for step in (-1, 0, 1))

        needed = {key(t): t for t in range(span.start - 1, span.stop + 1)}
        fresh = [t for name, t in needed.items() if name not in state]
        first = self._stage(self.temp1, clip, fresh, lambda t: clip.frames[clip.mirrored(t)])
        cache = {**state, **dict(zip(map(key, fresh), first, strict=True))}
        frames = self._stage(self.temp2, clip, list(span), lambda t: cache[key(t)])
        return Result(frames, {key(t): cache[key(t)] for t in (span.stop - 1, span.stop)})

    def _stage(self, block: DenBlock, clip: Clip, centres: list[int], image: Callable[[int], Tensor]) -> list[Tensor]:
        def aligned(t: int, step: int) -> Tensor:
            if not (self.spec.flow and step):
                return image(t + step)
            flow = clip.flow(clip.mirrored(t), clip.mirrored(t + step))
            if len(clip) == 1:
                # A lone frame is its own neighbour. Unless it is shifted, its noise would pass for picture.
                flow[:, int(block is self.temp2)] = step
            return warp_frame(image(t + step), flow, self.spec.space)

        results: list[Tensor] = []
        # Batch norm wants one large batch in training; inference wants little memory.
        for group in [centres] if self.training else [[t] for t in centres]:
            triple = (torch.cat([aligned(t, step) for t in group]) for step in (-1, 0, 1))
            results += block(*triple, clip.noise.repeat(len(group), 1, 1, 1)).chunk(len(group))
        return results

    def loss(self, lesson: Lesson) -> Tensor:
        if lesson.objective != "paper":
            return super().loss(lesson)
        error = torch.cat(self(lesson.clip, lesson.span, {}).frames) - torch.cat(lesson.targets)
        return error.square().sum() / (2 * len(error))

    @torch.no_grad()
    def after_step(self, step: int, lesson: Lesson) -> None:
        """The paper's regularisation: for the first three quarters, every tenth step makes each kernel orthogonal."""
        if lesson.objective == "paper" and step % 10 == 0 and lesson.progress < 0.76:
            for layer in self.modules():
                if isinstance(layer, nn.Conv2d):
                    left, _, right = torch.linalg.svd(layer.weight.flatten(1), full_matrices=False)
                    layer.weight.copy_((left @ right).reshape(layer.weight.shape))

    def fold(self) -> None:
        for stack in [module for module in self.eval().modules() if isinstance(module, _Stack)]:
            stack.fold()

    @classmethod
    def config_of_authors(cls, tensors: dict[str, Tensor]) -> FastDvdConfig | None:
        if "temp1.inc.convblock.0.weight" not in tensors:
            return None
        return FastDvdConfig(bias="temp1.inc.convblock.0.bias" in tensors)
