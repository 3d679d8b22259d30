"""Decide what an input is, open it, and say how its pictures are shown to a network."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from pathlib import Path

from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore
from vdenoise.files import visible_files
from vdenoise.jobs.options import Options
from vdenoise.media import images
from vdenoise.media.collection import VIDEOS
from vdenoise.media.fields import separate_fields, weave_fields
from vdenoise.media.frames import Frame, Source
from vdenoise.media.picture import Picture
from vdenoise.media.probe import PIPE
from vdenoise.media.raw import RAW, RawReader, Sensor
from vdenoise.media.reader import VideoReader
from vdenoise.media.sequences import SequenceReader, is_pattern, list_files
from vdenoise.noise.sensor import estimate_sensor_noise
from vdenoise.noise.stabilise import SensorNoise

_RAW_FRAMES_MEASURED = 3


def _same(picture: Picture) -> Picture:
    return picture


@dataclass(frozen=True)
class Input:
    """A source, with the change of form before the network (`show`) and its inverse (`restore`)."""

    source: Source
    sigma: float | None
    show: Callable[[Picture], Picture] = _same
    restore: Callable[[Picture], Picture] = _same
    sensor_noise: SensorNoise | None = None
    """Set for a mosaic."""

    def read(self, frame: Frame) -> Picture:
        return self.show(frame.picture())


def is_folder_of_videos(path: Path) -> bool:
    """A folder with raw files is a burst; one with videos is a batch, even if posters lie among them."""
    if not path.is_dir() or visible_files(path, RAW):
        return False
    return bool(visible_files(path, VIDEOS, deep=True))


def open_source(path: Path, options: Options, notify: Notify = ignore) -> Input:
    if raws := list_files(path, images.TIFF if options.bayer else RAW):
        bare = Sensor.bare(options.bayer, options.black_level, options.white_level) if options.bayer else None
        return _raw(RawReader(raws, options.fps, bare, notify), options)
    if options.bayer:
        raise UsageError(f"--bayer is for mosaics in TIFF files, and {path} has none.")
    if pictures := list_files(path, images.PICTURES):
        # A folder of frames may also hold a poster or a contact sheet in another format.
        suffixes = [file.suffix.lower() for file in pictures]
        usual = max(dict.fromkeys(suffixes), key=suffixes.count)
        if others := len(pictures) - suffixes.count(usual):
            notify(f"reading the {usual} files of {path}, and leaving {others} other picture(s) alone.")
        frames = [file for file in pictures if file.suffix.lower() == usual]
        return Input(SequenceReader(frames, options.fps or Fraction(25)), options.unit_sigma)
    if path.is_dir() or (is_pattern(path) and path.suffix.lower() in RAW | images.PICTURES):
        raise VdenoiseError(f"found no frames in {path}.")
    if options.fps:
        raise UsageError(f"--fps is for pictures, and {'the input' if path == PIPE else path} has its own frame rate.")
    video = VideoReader(path, deinterlace=options.deinterlace, notify=notify)
    if video.info.first_field:
        return Input(video, options.unit_sigma, separate_fields, weave_fields)
    return Input(video, options.unit_sigma)


def _raw(burst: RawReader, options: Options) -> Input:
    if not burst.is_mosaic:
        return Input(burst, options.unit_sigma)
    if options.sigma is not None:
        raise UsageError("--sigma describes RGB noise. A mosaic's noise is measured; scale it with --strength.")
    noise = estimate_sensor_noise([frame.picture().planes[0] for frame in islice(burst.frames(), _RAW_FRAMES_MEASURED)])
    return Input(
        burst,
        noise.sigma,
        lambda picture: Picture((noise.stabilise(picture.planes[0]),), "bayer"),
        lambda picture: Picture((noise.restore(picture.planes[0]),), "bayer"),
        noise,
    )
