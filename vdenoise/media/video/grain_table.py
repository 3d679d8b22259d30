"""The film grain table of libaom, which SvtAv1EncApp and grav1synth read too."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from vdenoise.media.frames import EncodedFrame, Encoder, Frame, VideoInfo
from vdenoise.media.grain.measure import LAG, NEIGHBOURS, GrainSums
from vdenoise.media.grain.model import COEFFICIENT_UNIT, GrainModel, GrainStrength
from vdenoise.media.layout import Layout
from vdenoise.media.picture import Array

_TICKS_A_SECOND = 10**7
_FOR_EVER = 2**63 - 1
_NOISE_SIGMA = 32
"""In 8-bit codes: the noise from which a decoder starts."""
_MOST_SIGMA = 44
"""In 8-bit codes. A decoder clips the filtered noise at 128."""
_GRAIN_SHIFTS = (0, 1, 2, 3)
_SCALING_SHIFTS = (11, 10, 9, 8)
_MOST_CHROMA_POINTS = 10
_CHROMA_FOLLOWS_LUMA = (128, 192, 256)
"""The multipliers of chroma and of luma, and the offset, by which chroma's strength goes with the brightness."""


def _line(tag: str, numbers: Iterable[float]) -> str:
    return f"\t{tag} {' '.join(str(round(number)) for number in numbers)}\n"


def _points(brightness: Array, scalings: Array) -> list[float]:
    return [len(brightness), *np.column_stack([brightness, scalings.clip(0, 255)]).ravel()]


def _parameters(model: GrainModel) -> str:
    grain_shift = next((s for s in _GRAIN_SHIFTS if _NOISE_SIGMA / 2**s * model.gains.max() <= _MOST_SIGMA), 3)
    shares = model.sigmas / (_NOISE_SIGMA / 2**grain_shift * model.gains[:, None])
    scaling_shift = next((shift for shift in _SCALING_SHIFTS if shares.max() * 2**shift <= 255), 8)
    scalings = np.rint(shares * 2**scaling_shift)
    # The first two points may be the step from black, and must stay together.
    later = (
        np.linspace(1, len(model.brightness) - 1, _MOST_CHROMA_POINTS - 1).round().clip(0, len(model.brightness) - 1)
    )
    chroma = np.unique([0, *later]).astype(int)[: None if scalings[1:].any() else 0]
    coefficient_shift = COEFFICIENT_UNIT.bit_length() - 1
    from_luma = 0
    overlaps = 1
    settings = [LAG, coefficient_shift, grain_shift, scaling_shift, from_luma, overlaps, *_CHROMA_FOLLOWS_LUMA * 2]
    luma, blue, red = model.coefficients * COEFFICIENT_UNIT
    lines: dict[str, Iterable[float]] = {"p": settings, "sY": _points(model.brightness, scalings[0])}
    lines |= {tag: _points(model.brightness[chroma], scalings[at, chroma]) for at, tag in ((1, "sCb"), (2, "sCr"))}
    lines |= {"cY": luma[:NEIGHBOURS], "cCb": blue, "cCr": red}
    return "".join(_line(tag, numbers) for tag, numbers in lines.items())


def table_of(entries: Sequence[tuple[Fraction, GrainModel | None]], rate: Fraction, seed: int = 0) -> str:
    """Each entry is the time of a frame in seconds, and the grain from there on."""
    # Programs round the times of frames in their own ways, so each entry begins a little early.
    starts = [max(0, round((time - 1 / (4 * rate)) * _TICKS_A_SECOND)) for time, _ in entries]
    text = "filmgrn1\n"
    for (_, model), start, end in zip(entries, starts, [*starts[1:], _FOR_EVER], strict=True):
        is_on = int(model is not None)
        own_seed = 1 + (7391 + 10007 * seed + start) % 65521
        text += f"E {start} {end} {is_on} {own_seed} {is_on}\n{_parameters(model) if model else ''}"
    return text


class _SceneAdder(Encoder):
    """An `Encoder` that gives one record for each scene of a run: its sums, and its number of frames."""

    def __init__(self) -> None:
        self.sums = GrainSums()
        self.frames = 0
        self.pts = 0
        self.starts_scene = False

    def encode(self, frame: Frame) -> list[EncodedFrame]:
        assert frame.grain is not None
        done = self.flush() if frame.grain.starts_scene else []
        if not self.frames:
            self.sums = GrainSums()
            self.pts = frame.pts
            self.starts_scene = frame.grain.starts_scene
        self.sums, self.frames = self.sums + frame.grain.sums, self.frames + 1
        return done

    def flush(self) -> list[EncodedFrame]:
        frames, self.frames = self.frames, 0
        return [EncodedFrame(bytes(self.sums), self.pts, frames, self.starts_scene)] if frames else []


class GrainTableWriter:
    """A `Sink` for a table with one entry for each scene. `layout` is a `grain_layout`."""

    def __init__(self, info: VideoInfo, layout: Layout, strength: GrainStrength) -> None:
        self.info, self.layout, self.strength, self.frames = info, layout, strength, 0

    def encoder(self) -> _SceneAdder:
        return _SceneAdder()

    def write(self, coded: Callable[[], Iterator[EncodedFrame]], path: Path) -> None:
        scenes: dict[int, GrainSums] = {}
        start, self.frames = None, 0
        for part in coded():
            start = part.pts if part.is_key or start is None else start
            scenes[start] = scenes.get(start, GrainSums()) + GrainSums.from_bytes(part.data)
            self.frames += part.duration
        origin = min(scenes)
        entries = [
            ((pts - origin) * self.info.time_base, GrainModel.fitted(sums, self.layout, self.strength))
            for pts, sums in scenes.items()
        ]
        path.write_bytes(table_of(entries, self.info.rate).encode())

    def count(self, path: Path) -> int:
        """A table has no frames of its own, so these are the ones that it was fitted to."""
        return self.frames
