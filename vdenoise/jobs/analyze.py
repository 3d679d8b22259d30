"""Measure a video's noise, scene by scene, and look for damage."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vdenoise.errors import Notify, ignore
from vdenoise.jobs.interlacing import contradiction
from vdenoise.jobs.loading import make_pipeline
from vdenoise.jobs.sources import open_source
from vdenoise.media.frames import Frame
from vdenoise.media.picture import Array
from vdenoise.media.samples import FLOATS
from vdenoise.media.spaces import as_yuv, to_rgb
from vdenoise.media.video.combing import scan_of
from vdenoise.media.video.reader import video_file
from vdenoise.noise.profile import BANDS, LUMA_GAIN, NoiseProfile, noisy_blocks
from vdenoise.noise.verdict import verdict, visible_level
from vdenoise.options import Options
from vdenoise.pipeline.analysed import AnalysedFrame
from vdenoise.pipeline.inputs import ClipInfo, Input
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.repair.findings import Damage, damage_in
from vdenoise.weights.download import Progress

_STRETCHES = 4
"""Damage is looked for in this many stretches, spread over the video."""
_STRETCH_FRAMES = 24
_TRIAL_FRAMES = 6
_TRIAL_EVERY = 120
"""A few frames are denoised at the start of each scene, and again after so many."""
_BRIGHTNESS_BINS = 8
_MIN_BLOCKS = 12
"""A brightness with fewer blocks than this in the whole scene is not reported."""


@dataclass(frozen=True)
class MappedFrame:
    """One frame, (H, W, 3) in 0..1, with its noise map."""

    number: int
    rgb: Array
    levels: Array


@dataclass(frozen=True)
class Analysis:
    report: dict[str, Any]
    """Sigmas are in 8-bit units; a mosaic's `shot` and `read` are for black at 0 and white at 1."""
    noisiest: MappedFrame | None = None


@dataclass
class _SceneTotals:
    first_frame: int
    start_seconds: float
    frames: int = 0
    repeated_frames: int = 0
    power: Array = field(default_factory=lambda: np.zeros((_BRIGHTNESS_BINS, len(BANDS))))
    blocks: Array = field(default_factory=lambda: np.zeros(_BRIGHTNESS_BINS))

    removed: list[float] = field(default_factory=list)
    """The `visible_level` of each trial."""

    def add(self, frame: AnalysedFrame) -> None:
        self.frames += frame.count
        self.repeated_frames += frame.count - 1
        luma = cv2.resize(frame.half_luma, frame.noise.shape[:0:-1], interpolation=cv2.INTER_AREA)
        counted = noisy_blocks(frame.noise)
        transform = frame.source.transform
        brightness = (luma[counted] - transform.offset) / transform.gain
        bins = np.clip((brightness * _BRIGHTNESS_BINS).astype(int), 0, _BRIGHTNESS_BINS - 1)
        np.add.at(self.power, bins, np.square(frame.noise[:, counted] / transform.gain).T)
        np.add.at(self.blocks, bins, 1)

    def as_json(self) -> dict[str, Any]:
        profile = NoiseProfile(np.sqrt(self.power.sum(axis=0) / self.blocks.sum()))
        by_brightness = [
            {"brightness": round((index + 0.5) / _BRIGHTNESS_BINS * 255), **NoiseProfile(np.sqrt(power / n)).summary()}
            for index, (power, n) in enumerate(zip(self.power, self.blocks, strict=True))
            if n >= _MIN_BLOCKS
        ]
        return {
            "first_frame": self.first_frame,
            "frames": self.frames,
            "start_seconds": round(self.start_seconds, 3),
            "repeated_frames": self.repeated_frames,
            **profile.summary(),
            "sigma": round(profile.luma / LUMA_GAIN * 255, 2),
            "correlation": round(profile.correlation, 2),
            "frozen": round(profile.frozen_share, 2),
            "removed": (removed := round(math.sqrt(np.mean(np.square(self.removed))), 2)),
            "verdict": verdict(removed)[0],
            "by_brightness": by_brightness,
        }


def analyze(path: Path, options: Options, notify: Notify = ignore, on_progress: Progress | None = None) -> Analysis:
    opened = open_source(path, options, notify)
    info = opened.source.info
    report: dict[str, Any] = {"input": str(path), "width": info.width, "height": info.height}
    if video := video_file(opened.source):
        scan = scan_of(video, thoroughly=True)
        report["scan"] = {
            "picture": scan.kind,
            "field_order": scan.first_field,
            "flagged_field_order": info.first_field or "progressive",
            "advice": contradiction(video, scan),
        }
    frames = opened.source.frames()
    first_frames = list(islice(frames, _STRETCH_FRAMES))
    pipeline = make_pipeline(Options(device="cpu", threads=options.threads))
    damage = damage_in_stretches(pipeline, opened.clip, chain([first_frames], _later_stretches(opened)))
    report["repairs"] = [{"damage": kind.name, "option": kind.option} for kind in damage]
    if sensor := opened.clip.transform.sensor_noise:
        report |= {"frames": info.frames, "sensor": {"shot": sensor.shot, "read": sensor.read}, "scenes": []}
        return Analysis(report)
    scenes, noisiest = _measure_scenes(pipeline, opened, chain(first_frames, frames), on_progress)
    report |= {"frames": sum(scene.frames for scene in scenes), "scenes": [scene.as_json() for scene in scenes]}
    if noisiest is None:
        return Analysis(report)
    frame = noisiest.source
    return Analysis(
        report, MappedFrame(frame.number, to_rgb(frame.transformed()), noisiest.noise / frame.transform.gain)
    )


def damage_in_stretches(pipeline: FramePipeline, clip: ClipInfo, stretches: Iterable[Iterable[Frame]]) -> list[Damage]:
    looking = pipeline.with_options(Options(strength=0, deflicker=True, dust=True, scratches=True, fixed_pattern=True))
    return damage_in([result.source.found for result in looking.run(stretch, clip)] for stretch in stretches)


def _with_plain_luma(frame: Frame) -> Frame:
    """An RGB frame would be measured by the less noisy luma that the networks are given."""
    return replace(frame, picture=lambda: as_yuv(frame.picture()))


def _later_stretches(opened: Input) -> Iterator[Iterable[Frame]]:
    timeline = opened.source.timeline() if opened.source.files else []
    count = min(_STRETCHES, len(timeline) // _STRETCH_FRAMES)
    for index in range(1, count):
        yield islice(opened.source.frames(timeline[len(timeline) * index // count]), _STRETCH_FRAMES)


def _removed_from(frames: list[Frame], pipeline: FramePipeline, clip: ClipInfo) -> float:
    """The map may take texture for noise, and the network then knows better. So the verdict is on a real trial."""
    result = list(pipeline.run(frames, replace(clip, sigma=None, rounding=FLOATS)))[len(frames) // 2]
    return visible_level(result.frame.picture(), result.picture()) * result.source.transform.gain


def _measure_scenes(
    pipeline: FramePipeline, opened: Input, frames: Iterable[Frame], on_progress: Progress | None
) -> tuple[list[_SceneTotals], AnalysedFrame | None]:
    """The totals of each scene, and the frame with the most luma noise."""
    info = opened.source.info
    scenes = list[_SceneTotals]()
    noisiest = None
    shown = map(_with_plain_luma, frames) if info.layout.colour == "rgb" else frames
    for _, scene in groupby(pipeline.analyse(shown, replace(opened.clip, sigma=None)), key=lambda frame: frame.scene):
        totals = None
        trial = list[Frame]()
        for frame in scene:
            if totals is None:
                scenes.append(
                    totals := _SceneTotals(frame.source.number, float(frame.source.frame.pts * info.time_base))
                )
            totals.add(frame)
            if (totals.frames - 1) // _TRIAL_EVERY >= len(totals.removed):
                trial.append(frame.source.frame)
            if len(trial) == _TRIAL_FRAMES:
                totals.removed.append(_removed_from(trial, pipeline, opened.clip))
                trial = []
            if noisiest is None or frame.profile.luma > noisiest.profile.luma:
                noisiest = frame
            if on_progress:
                on_progress(frame.source.number + frame.count, info.frames)
        if totals and trial:
            totals.removed.append(_removed_from(trial, pipeline, opened.clip))
    return scenes, noisiest
