"""What STBN believes of a pixel before it sees it: the likelihood of the noisy value, and the posterior with it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_EPSILON = 1e-5


@dataclass(frozen=True)
class PixelPrior:
    """A mean alone, for unknown noise: the blind L2 loss, and no posterior step."""

    mean: Tensor

    def posterior(self, noisy: Tensor) -> Tensor:
        return self.mean

    def loss(self, noisy: Tensor) -> Tensor:
        return (self.mean - noisy).square().sum() / (2 * len(noisy))


@dataclass(frozen=True)
class FullGaussian(PixelPrior):
    """An RGB Gaussian with covariance A'A, under white noise of this `sigma`."""

    factors: Tensor
    sigma: Tensor

    def _solve(self, noisy: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
        """V^-1 (noisy - mean) and det V, where V = A'A + (sigma^2 + jitter) I, by cofactors."""
        v0, v1, v2, v3, v4, v5 = self.factors.unbind(1)
        noise = self.sigma[:, 0].square() + jitter
        a, b, c = v0 * v0 + v3 * v3 + v5 * v5 + noise, v0 * v1 + v3 * v4, v0 * v2
        d, e, f = v1 * v1 + v4 * v4 + noise, v1 * v2, v2 * v2 + noise
        rows = ((d * f - e * e, c * e - b * f, b * e - c * d), (c * e - b * f, a * f - c * c, b * c - a * e))
        adjugate = (*rows, (rows[0][2], rows[1][2], a * d - b * b))
        determinant = torch.maximum(a * rows[0][0] + b * rows[0][1] + c * rows[0][2], noise**3)
        r, g, bl = (noisy - self.mean).unbind(1)
        return torch.stack([x * r + y * g + z * bl for x, y, z in adjugate], dim=1) / determinant[:, None], determinant

    def posterior(self, noisy: Tensor) -> Tensor:
        # mean + S (S + n)^-1 (y - mean) is y - n (S + n)^-1 (y - mean).
        return noisy - (self.sigma.square() + _EPSILON) * self._solve(noisy, 2 * _EPSILON)[0]

    def loss(self, noisy: Tensor) -> Tensor:
        solved, determinant = self._solve(noisy, _EPSILON)
        return 0.5 * (((noisy - self.mean) * solved).sum(dim=1) + determinant.log()).mean()


def _haar(x: Tensor) -> Tensor:
    """The four lumas of `yuv420` as their mean and three details, and back: it is its own inverse."""
    a, b, c, d, u, v = x.unbind(1)
    return torch.stack(
        [(a + b + c + d) / 2, (a - b + c - d) / 2, (a + b - c - d) / 2, (a - b - c + d) / 2, u, v], dim=1
    )


@dataclass(frozen=True)
class HaarGaussian(PixelPrior):
    """Independent Gaussians on the Haar components of a `yuv420` cell. `log_ratio` is prior over noise variance."""

    log_ratio: Tensor
    scale: Tensor

    def posterior(self, noisy: Tensor) -> Tensor:
        return noisy - _haar(_haar(noisy - self.mean) * torch.sigmoid(-self.log_ratio))

    def loss(self, noisy: Tensor) -> Tensor:
        error = (_haar(noisy - self.mean) / self.scale).square()
        return 0.5 * (error * torch.sigmoid(-self.log_ratio) + torch.nn.functional.softplus(self.log_ratio)).mean()
