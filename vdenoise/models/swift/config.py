"""The choices that make one size of swift."""

from __future__ import annotations

from dataclasses import dataclass, replace

from vdenoise.errors import UsageError
from vdenoise.media.spaces import Space
from vdenoise.motion.flow import FlowQuality
from vdenoise.nn.body import BodyShape
from vdenoise.noise.profile import BANDS, BASIC_BANDS


@dataclass(frozen=True)
class SwiftConfig:
    """`BodyShape` explains the fields that are the U-Net's."""

    space: Space = "yuv420"
    widths: tuple[int, ...] = (32, 64, 96, 96)
    encoder: tuple[int, ...] = (0, 1, 1, 1)
    decoder: tuple[int, ...] = (1, 1, 1)
    merge_width: int = 32
    hidden: int = 6
    future: int = 2
    flow: FlowQuality = "quick"
    most_change: float | None = None
    """A limit on the local size of the change, in sigmas of the noise."""
    both_ways: bool = False
    """First run backwards in time, and correct the flow on that result. Without a drafter the two are averaged."""
    draft_widths: tuple[int, ...] = ()
    """With `both_ways`: the widths of a second network that runs backwards. This one then refines its draft."""
    integer: bool = False
    """Store the range of every activation with the weights, so that the U-Net can run in 8-bit integers."""

    bands: int = BASIC_BANDS
    shared_detail: bool = False
    """For Bayer frames: align the fine detail of all colours as one image."""
    averages: bool = False
    """Merge a running average of the noisy frames, and not the previous result. Its sigma is the first hidden plane."""

    @property
    def body(self) -> BodyShape:
        return BodyShape(self.widths, self.encoder, self.decoder, self.hidden, self.bands)

    @property
    def drafter(self) -> SwiftConfig:
        return replace(self, widths=self.draft_widths, both_ways=False, draft_widths=())

    def __post_init__(self) -> None:
        if self.shared_detail and self.space != "bayer":
            raise UsageError('swift\'s option shared_detail needs space = "bayer".')
        if not BASIC_BANDS <= self.bands <= len(BANDS):
            raise UsageError(f"swift's option bands must be between {BASIC_BANDS} and {len(BANDS)}.")
        if self.draft_widths and not self.both_ways:
            raise UsageError("swift's option draft_widths needs both_ways = true.")


_MEDIUM = SwiftConfig(encoder=(1, 1, 0, 1), decoder=(1, 1, 0), most_change=2.0, integer=True, bands=len(BANDS))
_BALANCED = replace(
    _MEDIUM,
    widths=(24, 48, 96, 96),
    encoder=(1, 1, 0, 2),
    merge_width=16,
    flow="layered",
    most_change=None,
    averages=True,
)
CONFIGS = {
    "compact": _BALANCED,
    "fast": replace(_MEDIUM, widths=(16, 32, 64, 64), encoder=(0, 0, 1, 1), merge_width=16, hidden=3, future=1),
    "best": replace(
        _MEDIUM, widths=(48, 80, 96, 96), flow="steady", most_change=None, both_ways=True, draft_widths=_MEDIUM.widths
    ),
    "raw": replace(_MEDIUM, space="bayer", bands=BASIC_BANDS, shared_detail=True),
    "white": SwiftConfig(),
    "compact-0.2": _MEDIUM,
}
