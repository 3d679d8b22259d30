"""Inputs in units of the noise, so that one small network learns every noise level at once."""

from __future__ import annotations

import cv2
import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.spaces import CHANNELS, Space
from vdenoise.motion.planes import each_plane, suits_opencv
from vdenoise.noise.profile import BANDS, LUMA_GAIN

DESCRIPTION = len(BANDS) + 1
"""Channels of `describe`."""
_FLOOR = 0.5 / 255
_REPEAT = cv2.BORDER_REPLICATE


def _luma_level(noise: Tensor) -> Tensor:
    return (noise[:, :2].square().mean(dim=1, keepdim=True) + 1e-12).sqrt()


def rgb_sigma(noise: Tensor) -> Tensor:
    """The deviation of the white RGB noise that is most like this profile, as one channel."""
    return _luma_level(noise) / LUMA_GAIN


def noise_scale(noise: Tensor, space: Space) -> Tensor:
    """A deviation for each channel of `space`, never zero."""
    if space != "yuv420":
        return (rgb_sigma(noise) + _FLOOR).expand(-1, CHANNELS[space], -1, -1)
    luma, chroma = _luma_level(noise) + _FLOOR, noise[:, 3:5].mean(dim=1, keepdim=True) + _FLOOR
    return torch.cat([luma, luma, luma, luma, chroma, chroma], dim=1)


def describe(noise: Tensor) -> Tensor:
    """The noise's level, and each band relative to it, as logarithms near zero."""
    level = torch.log(_luma_level(noise) + _FLOOR)
    return torch.cat([level + 3.7, torch.log(noise + _FLOOR) - level], dim=1)


def squash(x: Tensor, limit: float = 6.0) -> Tensor:
    """Leave noise as it is, and keep edges far above it from swamping the network."""
    # This is limit * tanh(x / limit), but on AMD's processors torch's tanh takes six times as long as its sigmoid.
    return torch.sigmoid(x.float() * (2 / limit)).mul(2 * limit).sub_(limit)


def cell_means(frame: Tensor, space: Space) -> Tensor:
    """One plane for each colour: the four lumas of `yuv420` are averaged."""
    return torch.cat([frame[:, :4].mean(dim=1, keepdim=True), frame[:, 4:]], dim=1) if space == "yuv420" else frame


def per_channel(planes: Tensor, space: Space) -> Tensor:
    """The inverse of `cell_means` in shape: luma is repeated."""
    return torch.cat([planes[:, :1].expand(-1, 4, -1, -1), planes[:, 1:]], dim=1) if space == "yuv420" else planes


def halve(x: Tensor) -> Tensor:
    """Average 2x2 cells; a (1, 1) map stays as it is."""
    if x.shape[-2:] == (1, 1):
        return x
    if suits_opencv(x):
        size = (x.shape[2] // 2, x.shape[3] // 2)
        return each_plane(x, size, lambda plane, out: cv2.resize(plane, size[::-1], out, interpolation=cv2.INTER_AREA))
    rows = x[..., ::2, :] + x[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) * 0.25


def double(x: Tensor) -> Tensor:
    """Enlarge bilinearly to twice the size."""
    if suits_opencv(x):
        size = (2 * x.shape[2], 2 * x.shape[3])
        return each_plane(x, size, lambda plane, out: cv2.resize(plane, size[::-1], out))
    return functional.interpolate(x, scale_factor=2, mode="bilinear")


def blur(x: Tensor) -> Tensor:
    """A 5x5 box filter that repeats the border."""
    if suits_opencv(x):
        return each_plane(x, x.shape[2:], lambda plane, out: cv2.blur(plane, (5, 5), out, borderType=_REPEAT))
    x = functional.pad(x, (2, 2, 2, 2), mode="replicate")
    pairs = x[..., :-1, :] + x[..., 1:, :]
    x = pairs[..., :-3, :] + pairs[..., 2:-1, :] + x[..., 4:, :]
    pairs = x[..., :-1] + x[..., 1:]
    return (pairs[..., :-3] + pairs[..., 2:-1] + x[..., 4:]) * (1 / 25)


def local_mean(frame: Tensor, space: Space) -> Tensor:
    """The frame without its noise or its detail."""
    return per_channel(blur(cell_means(frame, space)), space)


def mismatch(difference: Tensor) -> Tensor:
    """How far a difference in units of the noise exceeds the noise: about 0 where two frames agree."""
    return torch.log(blur(difference[:, :4].abs().mean(dim=1, keepdim=True)) + 0.1)


def merge(differences: list[Tensor], logits: Tensor) -> Tensor:
    """A weighted mean of zero and the `differences`, whose weights have one channel of `logits` each."""
    odds = torch.exp(logits.float().clamp(max=8))
    weights = odds / (1 + odds.sum(dim=1, keepdim=True))
    return torch.stack([d * weights[:, k : k + 1] for k, d in enumerate(differences)]).sum(dim=0)


class Whitened:
    """How a compact network sees a `yuv420` frame and its aligned neighbours, and how it answers.

    It sees the frame's detail and each neighbour's difference from it, in units of the noise. It answers with
    a residual in those units and one gate for each neighbour. Untrained, that is already a temporal filter,
    which is what lets these networks be trained in minutes.
    """

    def __init__(self, frame: Tensor, neighbours: list[Tensor], scale: Tensor) -> None:
        self.frame, self.scale = frame, scale
        self.means = blur(cell_means(frame, "yuv420"))
        self.detail = squash((frame - per_channel(self.means, "yuv420")) / scale)
        self.differences = [(other - frame) / scale for other in neighbours]
        self.mismatches = [mismatch(difference) for difference in self.differences]

    def views(self) -> list[Tensor]:
        """Seven channels for the frame, then seven for each neighbour."""
        own = torch.cat([self.detail, self.means[:, :1] * 3 - 1.2], dim=1)
        return [
            own,
            *(torch.cat([squash(d), m * 2], dim=1) for d, m in zip(self.differences, self.mismatches, strict=True)),
        ]

    def answer(self, out: Tensor) -> Tensor:
        """The denoised frame from six residual channels and the gates."""
        change = out[:, :6].float()
        if self.differences:
            prior = -4 * functional.relu(torch.cat(self.mismatches, dim=1) - 0.25)
            change = change + merge(self.differences, 2 * out[:, 6:] + prior)
        return torch.addcmul(self.frame, change, self.scale)
