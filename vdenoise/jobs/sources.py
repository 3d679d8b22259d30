"""Decide what an input is, open it, and say how its frames are shown to a network."""

from __future__ import annotations

from fractions import Fraction
from itertools import islice
from pathlib import Path

from vdenoise.data.collection import VIDEOS
from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore
from vdenoise.files import natural_key, visible_files
from vdenoise.jobs.interlacing import is_denoised_by_field, with_fields_settled
from vdenoise.media.frames import Source
from vdenoise.media.images import files as images
from vdenoise.media.images.sequences import SequenceReader, is_pattern, list_files
from vdenoise.media.images.stacks import StackReader, open_stack
from vdenoise.media.raw.reader import RAW, RawReader, Sensor
from vdenoise.media.video.probe import PIPE
from vdenoise.media.video.reader import VideoReader, video_file
from vdenoise.options import Options, flag_of
from vdenoise.pipeline.inputs import DEEP_BITS, ClipInfo, Input
from vdenoise.pipeline.transform import Transform

_RAW_FRAMES_MEASURED = 3


def is_folder_of_videos(path: Path) -> bool:
    """A folder with videos is a batch, even if posters lie among them, unless it has as many raw files: a burst."""
    return path.is_dir() and len(visible_files(path, VIDEOS, deep=True)) > len(visible_files(path, RAW))


def name_what_is_left(folder: Path, taken: list[Path], notify: Notify) -> None:
    """Tell of the videos, images and raw files under `folder` that are not `taken`."""
    everything = visible_files(folder, VIDEOS | RAW | images.IMAGE_SUFFIXES, deep=True, notify=notify)
    if left := sorted(set(everything) - set(taken), key=natural_key):
        notify(
            f"{len(left)} other file(s) of {folder} are left alone, such as {left[0]}. "
            "Name a video by itself, or frames by a pattern such as frames/%04d.png."
        )


def open_source(
    path: Path, options: Options, notify: Notify = ignore, *, skim: bool = False, for_output: bool = False
) -> Input:
    """`skim` and `for_output` are as for a `VideoReader`."""
    opened = _open(path, options, notify, skim=skim, for_output=for_output)
    if path.is_dir():
        name_what_is_left(path, opened.source.files, notify)
    for name in ("stream", "fit", "field_order", "field_rate", "detelecine"):
        if getattr(options, name) is not getattr(Options, name) and video_file(opened.source) is None:
            raise UsageError(f"{flag_of(name)} is for a video, and {path} is not one.")
    if options.deinterlace and video_file(opened.source) is None:
        notify(f"--deinterlace is for a video, so the frames of {path} are taken as they are.")
    return opened


def _open(path: Path, options: Options, notify: Notify, *, skim: bool, for_output: bool) -> Input:
    if raws := list_files(path, images.TIFF if options.bayer else RAW):
        bare = Sensor.bare(options.bayer, options.black_level, options.white_level) if options.bayer else None
        return _raw(RawReader(raws, options.fps, bare, notify), options)
    if options.bayer:
        raise UsageError(f"--bayer is for Bayer data in TIFF files, and {path} has none.")
    if pictures := list_files(path, images.IMAGE_SUFFIXES):
        # A folder of frames may also hold a poster or a contact sheet in another format.
        suffixes = [file.suffix.lower() for file in pictures]
        usual = max(dict.fromkeys(suffixes), key=suffixes.count)
        frames = [file for file in pictures if file.suffix.lower() == usual]
        rate = options.fps or Fraction(25)
        stack = open_stack(frames, rate, notify, is_one_file=frames == [path])
        return _input(stack or SequenceReader(frames, rate, notify), options)
    if path.is_dir() or (is_pattern(path) and path.suffix.lower() in RAW | images.IMAGE_SUFFIXES):
        raise VdenoiseError(f"found no frames in {path}.")
    video = VideoReader(
        path,
        rate=options.fps,
        salvage=options.salvage,
        stream=options.stream,
        fit=options.fit,
        skim=skim,
        for_output=for_output,
        notify=notify,
    )
    if options.fps and not video.is_bare:
        name = "the input" if path == PIPE else path
        raise UsageError(f"--fps is for images and bare streams, and {name} has its own frame rate.")
    return _input(with_fields_settled(video, options, notify), options)


def _input(source: Source, options: Options) -> Input:
    info = source.info
    is_images = isinstance(source, SequenceReader | StackReader)
    transform = Transform(
        by_field=isinstance(source, VideoReader) and is_denoised_by_field(source, options),
        is_linear=is_images and (info.layout.bits, info.layout.colour, options.sigma) == (32, "grey", None),
        # A stack holds a camera's counts, whatever its depth.
        is_deep=isinstance(source, StackReader) or info.layout.bits >= DEEP_BITS,
    )
    return Input(source, ClipInfo(transform, options.unit_sigma))


def _raw(burst: RawReader, options: Options) -> Input:
    if not burst.is_bayer:
        return _input(burst, options)
    if options.sigma is not None:
        raise UsageError(
            "--sigma describes RGB noise. The noise of Bayer frames is measured; scale it with --strength."
        )
    from vdenoise.noise.sensor import estimate_sensor_noise

    noise = estimate_sensor_noise([frame.picture().planes[0] for frame in islice(burst.frames(), _RAW_FRAMES_MEASURED)])
    return Input(burst, ClipInfo(Transform(sensor_noise=noise), noise.sigma))
