"""Decide what an output is, check that it can be written, and publish it whole."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import tifffile

from vdenoise.errors import Notify, UsageError, VdenoiseError
from vdenoise.files import already_there, atomic, check_output, identity, remove
from vdenoise.jobs.filling import filling
from vdenoise.jobs.options import Options
from vdenoise.media.frames import EncodedFrame, Frame, Layout, Sink, Source, VideoInfo
from vdenoise.media.heat import heat_map
from vdenoise.media.images import files as images
from vdenoise.media.images import metadata
from vdenoise.media.images.sequences import (
    FilesWriter,
    ImageWriter,
    SequenceReader,
    frame_numbers,
    is_pattern,
    list_files,
    pattern_files,
)
from vdenoise.media.images.stacks import StackReader, StackWriter
from vdenoise.media.picture import Array, Picture
from vdenoise.media.raw.dng import develop, encode_dng, keep_peak
from vdenoise.media.raw.reader import RawReader
from vdenoise.media.video.aux_streams import AuxStreams, Section
from vdenoise.media.video.encoders import EncoderChoice
from vdenoise.media.video.losses import lost_from_container, lost_side_data
from vdenoise.media.video.probe import PIPE, open_input
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.side_data import plain_name
from vdenoise.media.video.writer import VideoWriter
from vdenoise.media.video.y4m import Y4mWriter

PictureSource = Callable[[], Picture]
Render = Callable[[Frame, PictureSource, dict[str, Array]], Frame]
"""From a source frame, its denoised picture and the model's by-products, to the frame to encode."""


@dataclass(frozen=True)
class Output:
    path: Path
    """A file, a folder of files, or the pipe."""
    sink: Sink
    render: Render
    is_merged: bool = False
    """Whether a whole burst becomes one frame."""
    holds_floats: bool = False
    pattern: Path | None = None
    """The name of a numbered sequence in the folder `path`. Its older frames go when it is overwritten."""
    published: list[Path] = field(default_factory=list)

    def losses(self, source: Source, first_seen: dict[str, int]) -> list[str]:
        """What the source had and the published output lacks. `first_seen` is as in `lost_side_data`."""
        is_video = isinstance(self.sink, VideoWriter)
        kinds = lost_side_data(self.path, first_seen) if is_video else sorted(first_seen)
        lost = list(dict.fromkeys(f"the {plain_name(kind)}" for kind in kinds))
        if isinstance(self.sink, VideoWriter) and self.sink.aux_streams:
            lost += lost_from_container(self.sink.aux_streams, self.path)
        if not isinstance(source, VideoReader):
            kept = {"orientation"} if is_video and source.info.display_matrix else set()
            holds_images = not is_video and not isinstance(self.sink, Y4mWriter)
            lost += metadata.lost(source.files, self.published if holds_images else [], kept)
        return lost

    def publish(
        self,
        coded: Callable[[], Iterator[EncodedFrame]],
        frames: int,
        scratch: Path,
        *,
        overwrite: bool,
        check: Callable[[], None],
        notify: Notify,
    ) -> None:
        """Write under a hidden name, and move into place once all `frames` are counted there and `check` has passed."""
        place: AbstractContextManager[Path]
        before = pattern_files(self.path / self.pattern.name) if self.pattern else []
        if self.path.is_dir():
            place = filling(self.path, overwrite=overwrite, outdated=lambda: before)
        else:
            beside = scratch if self.path.absolute().parent == scratch.parent else None
            place = atomic(self.path, scratch=beside, overwrite=overwrite)
        with place as hidden:
            remove(hidden)
            self.sink.write(coded, hidden)
            if (found := self.sink.count(hidden)) != (wanted := 1 if self.is_merged else frames):
                raise VdenoiseError(f"{self.path} would hold {found} frames of {wanted}, so it was not written.")
            check()
            self.published[:] = [self.path / file.name for file in hidden.iterdir()] if hidden.is_dir() else [self.path]
        if stale := sorted(set(before) - set(self.published)):
            notify(f"{len(stale)} older frame(s) of the sequence, such as {stale[0]}, were removed.")


@contextmanager
def named_output(name: str) -> Iterator[Path]:
    """A name that ends in a slash is a folder even if it has a dot. That is made now, and goes again if left empty."""
    path = Path(name)
    is_new = name.endswith(("/", os.sep)) and bool(path.suffix) and not path.exists()
    if is_new:
        check_output(path, overwrite=False)
        path.mkdir()
    try:
        yield path
    finally:
        if is_new:
            with suppress(OSError):
                path.rmdir()


def is_folder_name(path: Path) -> bool:
    return path != PIPE and (path.is_dir() or not path.suffix)


def place_of(path: Path) -> Path:
    """The file or folder that an output name stands for."""
    return path.parent if _is_numbered(path) else path


def _is_numbered(path: Path) -> bool:
    return is_pattern(path) and path.suffix.lower() in images.IMAGE_SUFFIXES | {".dng"}


def check_free(path: Path, source: Path, *, overwrite: bool) -> None:
    """Refuse an output that would replace the input, or anything else without `overwrite`."""
    if path == PIPE:
        return
    if not (_is_numbered(path) or path.is_dir()):
        check_output(path, overwrite=overwrite, source=source)
        return
    check_output(place_of(path), overwrite=True)
    taken = list_files(path, images.IMAGE_SUFFIXES | {".dng"})
    own = filter(Path.exists, list_files(source, images.IMAGE_SUFFIXES | {".dng"}))
    if set(map(identity, taken)) & set(map(identity, own)):
        raise VdenoiseError(f"{path} holds the input itself. Choose another place for the output.")
    if taken and not overwrite:
        raise already_there(taken[0])


def _result(frame: Frame, picture: PictureSource, maps: dict[str, Array]) -> Frame:
    return replace(frame, picture=picture, noisy=frame.picture)


def plan_output(
    path: Path, source: Source, *, named: Path, section: Section | None, options: Options, notify: Notify
) -> Output:
    """The main output `path` for the `source` that the user `named`."""
    info, suffix = source.info, "" if is_folder_name(path) else path.suffix.lower()
    numbers = _numbers(path, suffix, source, named, section, notify)
    render: Render = _result
    if isinstance(source, RawReader):
        if suffix in ("", ".dng") or (source.bare and suffix in images.TIFF):
            return _raw_output(path, suffix, source, options, numbers)
        info, render = _developed(source)
    elif suffix == ".dng":
        raise UsageError(f"a DNG can only be made from raw frames, and {named} is not raw.")
    if isinstance(source, StackReader):
        is_alike = suffix in images.TIFF and not _is_numbered(path) if source.is_one_file else not suffix
        if is_alike and not (options.compare or section):
            _refuse_encoder(path, options)
            return Output(path, StackWriter(source, path.name, notify), render)
        order = ", and has its channels and slices one after another" if source.series_count > 1 else ""
        remedy = "A whole .tif" if source.is_one_file else "A folder"
        notify(f"{path} does not keep the axes and calibration of {named}{order}. {remedy} would.")
    if isinstance(source, SequenceReader) and source.overscan and (suffix not in ("", ".exr") or options.compare):
        info, render = _cropped(info, render, source.overscan)
    if options.compare:
        info, render = _compared(info, render)
    if suffix and suffix not in (*images.IMAGE_SUFFIXES, ".y4m"):
        writer = VideoWriter(path, info, EncoderChoice(options.codec, options.crf, options.encoder_options), notify)
        if isinstance(source, VideoReader) and source.files:
            writer.aux_streams = AuxStreams(source, writer.muxer, section)
            writer.aux_streams.plan(path, drop=options.drop_streams, notify=notify)
        return Output(path, writer, render, holds_floats=writer.plan.target.layout.bits == 32)
    _refuse_encoder(path, options)
    if isinstance(source, VideoReader) and source.files:
        with open_input(source.path) as container:
            if container.streams.audio or container.streams.subtitles:
                notify(f"this output holds frames only, so the audio and subtitles of {source.path} are left out.")
    if path == PIPE or suffix == ".y4m":
        return Output(path, Y4mWriter(info, notify), render)
    sink = _image_sink(path, suffix, source, info, numbers, notify)
    pattern = sink.pattern if isinstance(sink, FilesWriter) else None
    return Output(place_of(path), sink, render, holds_floats=suffix == ".exr", pattern=pattern)


def _numbers(
    path: Path, suffix: str, source: Source, named: Path, section: Section | None, notify: Notify
) -> Iterable[int]:
    """What a pattern calls the frames. One that is made from another pattern keeps its first number and its gaps."""
    own = frame_numbers(source.files) if source.info.frames == len(source.files) else []
    if own and is_pattern(named) and _is_numbered(path):
        later = own[round(section.start / source.info.time_base) if section else 0 :]
        return [number - later[0] + own[0] for number in later]
    steps = [after - before for before, after in pairwise(own)]
    if suffix and len(set(steps)) > 1:
        gap = source.files[steps.index(max(steps))]
        notify(f"the numbers of {named} have a gap after {gap.name}; {path} has the frames one after another.")
    return range(1, sys.maxsize)


def _cropped(info: VideoInfo, render: Render, box: tuple[slice, slice]) -> tuple[VideoInfo, Render]:
    """Only EXR can hold pixels beyond the frame's edge."""

    def within(frame: Frame, picture: PictureSource, maps: dict[str, Array]) -> Frame:
        whole, alpha = render(frame, picture, maps).picture(), frame.alpha
        part = Picture(tuple(plane[box].copy() for plane in whole.planes), whole.colour)
        return Frame(frame.pts, frame.duration, lambda: part, (lambda: alpha()[box]) if alpha else None, frame.origin)

    return replace(info, height=box[0].stop - box[0].start, width=box[1].stop - box[1].start), within


def _refuse_encoder(path: Path, options: Options) -> None:
    if options.codec or options.crf is not None or options.encoder_options:
        raise UsageError(f"--codec, --crf and -e are for video files, and {path} is not one.")


def _image_sink(
    path: Path, suffix: str, source: Source, info: VideoInfo, numbers: Iterable[int], notify: Notify
) -> Sink:
    def code(frame: Frame, suffix: str) -> bytes:
        return images.encode_image(frame, info, suffix, source.canvas if isinstance(source, SequenceReader) else None)

    stored = images.stored_layout(info.layout, suffix) if suffix else info.layout
    if stored.bits < info.layout.bits or stored.alpha != info.layout.alpha:
        notify(f"{suffix} files do not keep the input's depth or transparency. TIFF would.")
    if _is_numbered(path):
        return FilesWriter(code, path, None, numbers)
    if not suffix:
        keeps_names = isinstance(source, SequenceReader) and len(source.files) == info.frames
        return FilesWriter(
            code, None if keeps_names else Path("%06d.tif" if info.layout.bits == 32 else "%06d.png"), None
        )
    if suffix not in images.TIFF and info.frames != 1:
        raise UsageError(f"{path} can hold one frame. Name a folder, or a pattern such as frames/%04d{suffix}.")
    return ImageWriter(code, suffix)


def _dng(source: RawReader, frame: Frame, suffix: str = ".dng") -> bytes:
    assert frame.origin is not None
    sensor = source.sensors[frame.origin]
    shape = (source.info.height, source.info.width)
    samples = sensor.to_samples(frame.picture(), shape)
    if frame.noisy:
        keep_peak(samples, sensor.to_samples(frame.noisy(), shape), sensor)
    if suffix == ".dng":
        return encode_dng(samples, sensor, frame.origin)
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, samples)
    return buffer.getvalue()


def _raw_output(path: Path, suffix: str, source: RawReader, options: Options, numbers: Iterable[int]) -> Output:
    _refuse_encoder(path, options)
    if options.compare:
        raise UsageError("--compare needs developed frames. Name a video as the output.")
    code = partial(_dng, source)
    if suffix and not _is_numbered(path):
        return Output(path, ImageWriter(code, suffix), _result, is_merged=True)
    return Output(
        place_of(path),
        FilesWriter(code, path if suffix else None, ".dng", numbers),
        _result,
        pattern=path if suffix else None,
    )


def _developed(source: RawReader) -> tuple[VideoInfo, Render]:
    def render(frame: Frame, picture: PictureSource, maps: dict[str, Array]) -> Frame:
        return replace(frame, picture=lambda: develop(_dng(source, _result(frame, picture, maps))))

    first = next(source.frames())
    height, width = develop(_dng(source, first)).size
    return replace(source.info, width=width, height=height), render


def _compared(info: VideoInfo, render: Render) -> tuple[VideoInfo, Render]:
    """Before on the left and after on the right. Each half is cut to a width that subsampled chroma divides."""
    half = info.width // 4 * 4 if info.layout.subsampling != "444" and info.width >= 4 else info.width

    def beside(left: Array, right: Array) -> Array:
        width = -(-half // round(info.width / left.shape[1]))
        return np.hstack([left[:, :width], right[:, :width]])

    def both(frame: Frame, picture: PictureSource, maps: dict[str, Array]) -> Frame:
        before, after = render(frame, frame.picture, maps).picture(), render(frame, picture, maps).picture()
        joined, alpha = Picture(tuple(map(beside, before.planes, after.planes)), after.colour), frame.alpha
        return replace(frame, picture=lambda: joined, alpha=(lambda: beside(alpha(), alpha())) if alpha else None)

    # Two frames side by side are no sphere, and no stereo pair.
    return replace(info, width=2 * half, side_data=frozenset()), both


def plan_uncertainty_map(path: Path, info: VideoInfo, threshold: float) -> Output:
    """A colour video of the variance: dark at an eighth of `threshold` and below, bright at sixteen times it."""
    width, height = info.width + info.width % 2, info.height + info.height % 2
    shown = VideoInfo(width, height, Layout("rgb"), info.rate, info.time_base, display_matrix=info.display_matrix)

    def render(frame: Frame, picture: PictureSource, maps: dict[str, Array]) -> Frame:
        variance = maps.get("uncertainty", np.zeros((1, 1), np.float32))
        heat = heat_map((np.log2(variance / (threshold or 1e-3) + 1e-9) + 3) / 7, width, height)
        return Frame(frame.pts, frame.duration, lambda: heat)

    return Output(path, VideoWriter(path, shown), render)
