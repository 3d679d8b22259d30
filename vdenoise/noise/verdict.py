"""Say in words how much noise a measurement stands for."""

from __future__ import annotations

_VERDICTS = (
    (1.0, "almost no noise", "Denoising will change little."),
    (2.5, "a little noise", "It shows in plain and dark areas."),
    (5.0, "moderate noise", "It is easy to see, and worth removing."),
    (10.0, "a lot of noise", "It hides fine detail."),
    (float("inf"), "very heavy noise", "Some faint texture will go with it."),
)
"""Each holds up to a sigma of the luma, in 8-bit units. They are a guide for the eye, and decide nothing."""


def verdict(sigma: float) -> tuple[str, str]:
    """How much noise it is, and a sentence on what that means."""
    return next((amount, meaning) for most, amount, meaning in _VERDICTS if sigma < most)
