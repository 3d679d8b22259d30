"""Decide what kind of output a name asks for, and how each result becomes a frame of it."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import tifffile

from vdenoise.errors import Notify, UsageError
from vdenoise.jobs.outputs import Output, Render, is_folder_name, is_numbered, place_of
from vdenoise.media.frames import Frame, Source, VideoInfo
from vdenoise.media.geometry import Box, part_of
from vdenoise.media.grain.model import GrainStrength
from vdenoise.media.heat import heat_map
from vdenoise.media.images import files as images
from vdenoise.media.images.sequences import (
    FilesWriter,
    ImageWriter,
    SequenceReader,
    frame_numbers,
    is_pattern,
)
from vdenoise.media.images.stacks import StackReader, StackWriter
from vdenoise.media.layout import SUBSAMPLINGS, Layout, LayoutChoice
from vdenoise.media.picture import Array, Picture, PictureSource
from vdenoise.media.raw.dng import develop, encode_dng, keep_peak
from vdenoise.media.raw.reader import RawReader
from vdenoise.media.spaces import to_rgb
from vdenoise.media.video.aux_streams import AuxStreams, Section
from vdenoise.media.video.containers import ONE_RATE, WITH_SIDE_DATA, muxer_for
from vdenoise.media.video.encoder_options import Effort
from vdenoise.media.video.encoders import EncoderChoice
from vdenoise.media.video.even_rate import at_one_rate
from vdenoise.media.video.grain_table import GrainTableWriter
from vdenoise.media.video.probe import PIPE, open_input
from vdenoise.media.video.reader import video_file
from vdenoise.media.video.writer import VideoWriter
from vdenoise.media.video.y4m import Y4mWriter
from vdenoise.options import Options, flag_of
from vdenoise.repair.marking import marked

if TYPE_CHECKING:
    from vdenoise.pipeline.frames import Denoised


_EFFORTS: dict[str | None, Effort] = {"fast": "least", "best": "full"}
PLAIN_PATTERNS = (Path("%06d.png"), Path("%06d.tif"))
"""For the frames in a folder: of whole numbers, and of floats."""


def _result(frame: Frame, picture: PictureSource, result: Denoised) -> Frame:
    return replace(frame, picture=picture, noisy=frame.picture)


def suited_to(path: Path, source: Source) -> Source:
    """The source at an even rate, if the output `path` can have no other."""
    video = video_file(source)
    suffix = path.suffix.lower()
    holder = "a Y4M pipe" if path == PIPE else str(path)
    if video is None or not (path == PIPE or suffix in (".y4m", *(f".{muxer}" for muxer in ONE_RATE))):
        return source
    return at_one_rate(source, video, holder, repeats=suffix != ".avi")


def plan_output(
    path: Path, source: Source, *, named: Path, section: Section | None, options: Options, notify: Notify
) -> Output:
    """The main output `path` for the `source` that the user `named`."""
    choice = LayoutChoice(options.depth, options.subsampling)
    video = video_file(source)
    info = source.info
    suffix = "" if is_folder_name(path) else path.suffix.lower()
    numbers = _numbers(path, suffix, source, named, section, notify)
    render: Render = _result
    if isinstance(source, RawReader):
        if suffix in ("", ".dng") or (source.bare and suffix in images.TIFF):
            return _raw_output(path, suffix, source, options, numbers)
        info, render = _developed(source)
    elif suffix == ".dng":
        raise UsageError(f"a DNG can only be made from raw frames, and {named} is not raw.")
    if isinstance(source, StackReader):
        is_alike = suffix in images.TIFF and not is_numbered(path) if source.is_one_file else not suffix
        if is_alike and not (options.compare or section):
            _refuse_encoder(path, options)
            _refuse_other_samples(path, options)
            return Output(path, StackWriter(source, path.name, notify), render)
        order = ", and has its channels and slices one after another" if source.series_count > 1 else ""
        remedy = "A whole .tif" if source.is_one_file else "A folder"
        notify(f"{path} does not keep the axes and calibration of {named}{order}. {remedy} would.")
    if isinstance(source, SequenceReader) and source.overscan and (suffix not in ("", ".exr") or options.compare):
        info, render = _cropped(info, render, source.overscan)
    is_video = bool(suffix) and suffix not in (*images.IMAGE_SUFFIXES, ".y4m")
    if info.crop and (options.compare or not (is_video and _holds_crop(path, info))):
        info, render = _without_hidden_edges(info, render, notify)
    if options.compare:
        info, render = _compared(info, render)
    if is_video:
        # A player would put grain on both halves of a comparison.
        signals_grain = bool(options.regrain) and not options.compare
        encoding = EncoderChoice(
            options.codec,
            options.crf,
            options.encoder_options,
            choice,
            signals_grain,
            _EFFORTS.get(options.preset, "usual"),
        )
        writer = VideoWriter(path, info, encoding, notify)
        if video and video.files:
            writer.aux_streams = AuxStreams(video, writer.muxer, section)
            writer.aux_streams.plan(path, drop=options.drop_streams, notify=notify)
        return Output(path, writer, render, writer.plan.target.layout)
    _refuse_encoder(path, options)
    if video and video.files:
        with open_input(video.path) as container:
            if container.streams.audio or container.streams.subtitles:
                notify(f"this output holds frames only, so the audio and subtitles of {video.path} are left out.")
    if path == PIPE or suffix == ".y4m":
        y4m = Y4mWriter(info, choice, notify)
        return Output(path, y4m, render, y4m.target.layout)
    return _image_output(path, source, info, render, choice=choice, numbers=numbers, notify=notify)


def _numbers(
    path: Path, suffix: str, source: Source, named: Path, section: Section | None, notify: Notify
) -> Iterable[int]:
    """What a pattern calls the frames. One that is made from another pattern keeps its first number and its gaps."""
    own = frame_numbers(source.files) if source.info.frames == len(source.files) else []
    if own and is_pattern(named) and is_numbered(path):
        later = own[round(section.start / source.info.time_base) if section else 0 :]
        return [number - later[0] + own[0] for number in later]
    steps = [after - before for before, after in pairwise(own)]
    if suffix and len(set(steps)) > 1:
        gap = source.files[steps.index(max(steps))]
        notify(f"the numbers of {named} have a gap after {gap.name}; {path} has the frames one after another.")
    return range(1, sys.maxsize)


def _holds_crop(path: Path, info: VideoInfo) -> bool:
    muxer = muxer_for(path)
    return muxer in WITH_SIDE_DATA and not info.side_data & {"SPHERICAL", "STEREO3D"}


def _without_hidden_edges(info: VideoInfo, render: Render, notify: Notify) -> tuple[VideoInfo, Render]:
    """For an output that cannot ask players to hide them."""
    assert info.crop is not None
    if info.codec == "dvvideo":
        notify("this output cannot hide the edges that the input does, and DV has only one size, so they are shown.")
        return replace(info, crop=None), render
    left, right, top, bottom = info.crop
    across, down = SUBSAMPLINGS[info.layout.subsampling]
    down *= 2 if info.first_field else 1
    x, y = left // across * across, top // down * down
    box = slice(y, y + info.height - top - bottom), slice(x, x + info.width - left - right)
    return _cropped(replace(info, crop=None), render, box)


def _cropped(info: VideoInfo, render: Render, box: Box) -> tuple[VideoInfo, Render]:
    def within(frame: Frame, picture: PictureSource, result: Denoised) -> Frame:
        part = part_of(render(frame, picture, result).picture(), box)
        alpha = frame.alpha
        return replace(frame, picture=part, alpha=(lambda: alpha()[box]) if alpha else None)

    return replace(info, height=box[0].stop - box[0].start, width=box[1].stop - box[1].start), within


def _refuse_encoder(path: Path, options: Options) -> None:
    if options.codec or options.crf is not None or options.encoder_options:
        raise UsageError(f"--codec, --crf and -e are for video files, and {path} is not one.")


def _refuse_other_samples(path: Path, options: Options) -> None:
    for name in ("depth", "subsampling", "regrain", "grain_table"):
        if getattr(options, name):
            raise UsageError(f"{path} keeps the samples of a sensor, so {flag_of(name)} does not apply. Name a video.")


def _image_output(
    path: Path,
    source: Source,
    info: VideoInfo,
    render: Render,
    *,
    choice: LayoutChoice,
    numbers: Iterable[int],
    notify: Notify,
) -> Output:
    asked = choice.applied(info.layout)
    canvas = source.canvas if isinstance(source, SequenceReader) else None
    keeps_names = is_folder_name(path) and isinstance(source, SequenceReader) and len(source.files) == info.frames
    plain = PLAIN_PATTERNS[asked.bits == 32]
    name = source.files[0] if keeps_names else plain if is_folder_name(path) else path
    suffix = name.suffix.lower()
    stored = images.stored_layout(asked, suffix)
    choice.require(
        stored, f"a {suffix} file", "Images are RGB or grey; PNG and TIFF have 8 or 16 bits, and DPX 10 or 12 too."
    )
    if stored.bits < asked.bits or stored.alpha != asked.alpha:
        notify(f"{suffix} files do not keep the input's depth or transparency. TIFF would.")

    if info.pixel_aspect not in (None, 1) and suffix in (".webp", ".bmp"):
        notify(f"{suffix} files do not keep the shape of the input's pixels. PNG would.")

    def code(frame: Frame, suffix: str) -> bytes:
        return images.encode_image(frame, info, suffix, stored, canvas)

    if is_numbered(path):
        return Output(path.parent, FilesWriter(code, path, None, numbers), render, stored, pattern=path)
    if is_folder_name(path):
        pattern = None if keeps_names else plain
        return Output(path, FilesWriter(code, pattern, None), render, stored, pattern=pattern)
    if suffix not in images.TIFF and info.frames != 1:
        raise UsageError(f"{path} can hold one frame. Name a folder, or a pattern such as frames/%04d{suffix}.")
    return Output(path, ImageWriter(code, suffix), render, stored)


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
    _refuse_other_samples(path, options)
    if options.compare:
        raise UsageError("--compare needs developed frames. Name a video as the output.")
    code = partial(_dng, source)
    if suffix and not is_numbered(path):
        return Output(path, ImageWriter(code, suffix), _result, is_merged=True)
    return Output(
        place_of(path),
        FilesWriter(code, path if suffix else None, ".dng", numbers),
        _result,
        pattern=path if suffix else None,
    )


def _developed(source: RawReader) -> tuple[VideoInfo, Render]:
    def render(frame: Frame, picture: PictureSource, result: Denoised) -> Frame:
        return replace(frame, picture=lambda: develop(_dng(source, _result(frame, picture, result))))

    first = next(source.frames())
    height, width = develop(_dng(source, first)).size
    return replace(source.info, width=width, height=height), render


def _compared(info: VideoInfo, render: Render) -> tuple[VideoInfo, Render]:
    """Before on the left and after on the right. Each half is cut to a width that subsampled chroma divides."""
    half = info.width // 4 * 4 if info.layout.subsampling != "444" and info.width >= 4 else info.width

    def beside(left: Array, right: Array) -> Array:
        width = -(-half // round(info.width / left.shape[1]))
        return np.hstack([left[:, :width], right[:, :width]])

    def both(frame: Frame, picture: PictureSource, result: Denoised) -> Frame:
        before, after = render(frame, frame.picture, result).picture(), render(frame, picture, result).picture()
        joined = Picture(tuple(map(beside, before.planes, after.planes)), after.colour)
        alpha = frame.alpha
        return replace(frame, picture=lambda: joined, alpha=(lambda: beside(alpha(), alpha())) if alpha else None)

    # Two frames side by side are no sphere, and no stereo pair.
    return replace(info, width=2 * half, side_data=frozenset(), dolby_vision=False), both


def _map_video(path: Path, info: VideoInfo, draw: Callable[[Denoised, int, int], Picture]) -> Output:
    """`draw` gives an RGB picture of a width and a height."""
    width, height = info.width + info.width % 2, info.height + info.height % 2
    shown = VideoInfo(width, height, Layout("rgb"), info.rate, info.time_base, display_matrix=info.display_matrix)

    def render(frame: Frame, picture: PictureSource, result: Denoised) -> Frame:
        return Frame(frame.pts, frame.duration, partial(draw, result, width, height))

    return Output(path, VideoWriter(path, replace(shown, pixel_aspect=info.pixel_aspect)), render)


def plan_uncertainty_map(path: Path, info: VideoInfo, threshold: float) -> Output:
    """A colour video of the variance: dark at an eighth of `threshold` and below, bright at sixteen times it."""

    def draw(result: Denoised, width: int, height: int) -> Picture:
        variance = result.maps.get("uncertainty", np.zeros((1, 1), np.float32))
        return heat_map((np.log2(variance / (threshold or 1e-3) + 1e-9) + 3) / 7, width, height)

    return _map_video(path, info, draw)


def plan_repair_map(path: Path, info: VideoInfo) -> Output:
    def draw(result: Denoised, width: int, height: int) -> Picture:
        return Picture.from_rgb(marked(to_rgb(result.frame.picture()), to_rgb(result.source.after_repairs())))

    return _map_video(path, info, draw)


def plan_grain_table(path: Path, info: VideoInfo, layout: Layout, strength: GrainStrength) -> Output:
    return Output(path, GrainTableWriter(info, layout, strength), _result)
