"""Decide what an output is, check that it can be written, and publish it whole."""

from __future__ import annotations

import io
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from vdenoise.errors import Notify, UsageError, VdenoiseError
from vdenoise.files import atomic, check_output, remove
from vdenoise.jobs.options import Options
from vdenoise.media.frames import EncodedFrame, Frame, Layout, Sink, Source, VideoInfo
from vdenoise.media.heat import heat_map
from vdenoise.media.images import files as images
from vdenoise.media.images.sequences import (
    FilesWriter,
    ImageWriter,
    SequenceReader,
    first_number,
    is_pattern,
    list_files,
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

    def losses(self, first_seen: dict[str, int]) -> list[str]:
        """What the source had and the published output lacks. `first_seen` is as in `lost_side_data`."""
        is_video = isinstance(self.sink, VideoWriter)
        kinds = lost_side_data(self.path, first_seen) if is_video else sorted(first_seen)
        lost = list(dict.fromkeys(f"the {plain_name(kind)}" for kind in kinds))
        if isinstance(self.sink, VideoWriter) and self.sink.aux_streams:
            lost += lost_from_container(self.sink.aux_streams, self.path)
        return lost

    def publish(self, coded: Callable[[], Iterator[EncodedFrame]], scratch: Path) -> None:
        """Write under a hidden name in `scratch`, then move into place."""
        if not self.path.is_dir():
            with atomic(
                self.path, scratch=scratch if self.path.absolute().parent == scratch.parent else None
            ) as hidden:
                remove(hidden)
                self.sink.write(coded, hidden)
            return
        # What else the folder holds is the user's, and stays.
        remove(ready := scratch / "files")
        self.sink.write(coded, ready)
        for file in ready.iterdir():
            shutil.move(file, self.path / file.name)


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
    if {file.resolve() for file in taken} & {
        file.resolve() for file in list_files(source, images.IMAGE_SUFFIXES | {".dng"})
    }:
        raise VdenoiseError(f"{path} holds the input itself. Choose another place for the output.")
    if taken and not overwrite:
        raise VdenoiseError(f"{taken[0]} already exists. Pass --overwrite to replace it.")


def _result(frame: Frame, picture: PictureSource, maps: dict[str, Array]) -> Frame:
    return replace(frame, picture=picture, noisy=frame.picture)


def plan_output(
    path: Path, source: Source, *, named: Path, section: Section | None, options: Options, notify: Notify
) -> Output:
    """The main output `path` for the `source` that the user `named`."""
    info, suffix = source.info, "" if is_folder_name(path) else path.suffix.lower()
    first = first_number(named, source.files) if is_pattern(named) else 1
    render: Render = _result
    if isinstance(source, RawReader):
        if suffix in ("", ".dng") or (source.bare and suffix in images.TIFF):
            return _raw_output(path, suffix, source, options, first)
        info, render = _developed(source)
    elif suffix == ".dng":
        raise UsageError(f"a DNG can only be made from raw frames, and {named} is not raw.")
    if isinstance(source, StackReader):
        if suffix in images.TIFF and not (_is_numbered(path) or options.compare or section):
            _refuse_encoder(path, options)
            return Output(path, StackWriter(source, path.name), render)
        order = ", and has its channels and slices one after another" if source.series_count > 1 else ""
        notify(f"{path} does not keep the axes and calibration of {named}{order}. A whole .tif would.")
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
    return Output(
        place_of(path), _image_sink(path, suffix, source, info, first, notify), render, holds_floats=suffix == ".exr"
    )


def _refuse_encoder(path: Path, options: Options) -> None:
    if options.codec or options.crf is not None or options.encoder_options:
        raise UsageError(f"--codec, --crf and -e are for video files, and {path} is not one.")


def _image_sink(path: Path, suffix: str, source: Source, info: VideoInfo, first: int, notify: Notify) -> Sink:
    def code(frame: Frame, suffix: str) -> bytes:
        return images.encode_image(frame, info, suffix)

    stored = images.stored_layout(info.layout, suffix) if suffix else info.layout
    if stored.bits < info.layout.bits or stored.alpha != info.layout.alpha:
        notify(f"{suffix} files do not keep the input's depth or transparency. TIFF would.")
    if _is_numbered(path):
        return FilesWriter(code, path, None, first)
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


def _raw_output(path: Path, suffix: str, source: RawReader, options: Options, first: int) -> Output:
    _refuse_encoder(path, options)
    if options.compare:
        raise UsageError("--compare needs developed frames. Name a video as the output.")
    code = partial(_dng, source)
    if suffix and not _is_numbered(path):
        return Output(path, ImageWriter(code, suffix), _result, is_merged=True)
    return Output(place_of(path), FilesWriter(code, path if suffix else None, ".dng", first), _result)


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
