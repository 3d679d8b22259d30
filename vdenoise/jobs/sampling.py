"""Turn the areas of `--noise-sample` into what was measured in them."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from pathlib import Path

from vdenoise.errors import UsageError
from vdenoise.jobs.sources import open_source
from vdenoise.jobs.times import FrameTimes
from vdenoise.media.frames import Frame
from vdenoise.media.video.reader import VideoReader
from vdenoise.noise.sample import sample_noise
from vdenoise.options import Options
from vdenoise.options.values import Area, FrameCount
from vdenoise.pipeline.inputs import Input

_MOST_PIPED_FRAMES = 100
"""They are held in memory until the sample's frame has come."""


def _frames_at(area: Area, opened: Input, name: Path) -> list[Frame]:
    source = opened.source
    is_first = area.time in (0, FrameCount(0))
    start = None if is_first else FrameTimes(source, name).first_from(area.time, f"the time of --noise-sample {area}")
    if source.files:
        return list(islice(source.frames(start), 2))
    number = start or 0
    if isinstance(source, VideoReader) and number < _MOST_PIPED_FRAMES and source.first_frames(number + 1)[number:]:
        return source.first_frames(number + 2)[number:]
    raise UsageError(
        f"a pipe can be sampled only in its first {_MOST_PIPED_FRAMES} frames, and only if it is not converted. "
        "Measure a file with --save-settings, and pass --settings."
    )


def with_sampled_noise(options: Options, name: Path, opened: Input | None = None) -> Options:
    """`opened` is the input `name`, if that is open already."""
    if not options.noise_sample:
        return options
    opened = opened or open_source(name, options)
    if opened.is_bayer:
        raise UsageError("--noise-sample is for developed pictures. The noise of a mosaic is measured from all of it.")
    info, by_field = opened.source.info, opened.clip.transform.by_field
    samples = [
        sample_noise(area, [frame.picture() for frame in _frames_at(area, opened, name)], info, by_field=by_field)
        for area in options.noise_sample
    ]
    return replace(options, noise_sample=(), sampled_noise=(*options.sampled_noise, *samples))
