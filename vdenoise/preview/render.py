"""Denoise the stretches with each setting, and gather all that the page shows."""

from __future__ import annotations

import base64
import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from statistics import median
from typing import Any

import cv2
import numpy as np

from vdenoise.engine.frames import Denoised
from vdenoise.engine.inputs import Input
from vdenoise.engine.pipeline import FramePipeline
from vdenoise.engine.strength import Strength
from vdenoise.errors import Notify, UsageError, ignore
from vdenoise.jobs.analyze import damage_in_stretches
from vdenoise.jobs.loading import choose_weights, make_pipeline
from vdenoise.jobs.options import PRESETS, Options, flag_of
from vdenoise.jobs.sources import is_folder_of_videos, open_source
from vdenoise.media.frames import frames_of
from vdenoise.media.heat import heat_map
from vdenoise.media.picture import Array, Picture, to_uint8
from vdenoise.media.video.probe import PIPE
from vdenoise.media.video.reader import timestamp
from vdenoise.noise.profile import luma_sigma
from vdenoise.preview.command import command_start, fixed_options
from vdenoise.preview.display import displayed
from vdenoise.preview.moments import LEAD_IN, moment_at, telling_moments
from vdenoise.preview.seeking import Seeker
from vdenoise.preview.stretches import Stretch, read_stretch
from vdenoise.repair.marking import marked
from vdenoise.repair.stage import Repairs
from vdenoise.weights.download import Progress

STRENGTHS = (1, 2, 4)
"""Anything below 1 is a blend, which the page makes itself."""
_RAW_PRESETS = ("balanced", "best")
_MOST_MOMENTS = 6
_MOST_BYTES = 58_000_000
_DAMAGE_STRETCHES, _DAMAGE_FRAMES = 2, 12


def render_preview(
    source: Path,
    options: Options,
    times: list[float],
    notify: Notify = ignore,
    on_progress: Progress | None = None,
    on_download: Progress | None = None,
) -> dict[str, Any]:
    """The page's data. Without `times` it chooses the moments."""
    if source == PIPE or is_folder_of_videos(source):
        raise UsageError("a preview is of one file, image sequence or raw burst: not of a pipe or a folder of videos.")
    if len(times) > _MOST_MOMENTS:
        raise UsageError(f"--at can be given {_MOST_MOMENTS} times at most.")
    opened = open_source(source, options, notify, skim=True)
    pipelines, seeker = _pipelines(options, opened, notify, on_download), Seeker(opened.source)
    moments = [moment_at(opened, seeker, seconds) for seconds in times] or telling_moments(opened, seeker)
    any_pipeline = next(iter(pipelines.values()))
    stretches = [read_stretch(opened, seeker, moment, any_pipeline) for moment in moments]
    shown = [_unprocessed(stretch, bool(options.repairs)) for stretch in stretches]
    steps, total = count(1), len(pipelines) * len(STRENGTHS) * len(stretches)

    def step_done() -> None:
        if on_progress:
            on_progress(next(steps), total)

    info, presets = opened.source.info, []
    for name, pipeline in pipelines.items():
        seconds_a_pixel = _add_results(shown, name, pipeline, opened, stretches, step_done)
        presets.append({"name": name, "seconds": round(seconds_a_pixel * info.width * info.height * seeker.frames, 1)})
    _shorten_to_fit(shown)
    matrix = info.display_matrix or (1, 0, 0, 0, 1)
    return {
        "name": source.absolute().name,
        "width": info.width,
        "height": info.height,
        "frames": seeker.frames,
        "duration": timestamp(seeker.duration),
        "rate": float(info.rate),
        "pixel_aspect": float(info.pixel_aspect or 1),
        "orientation": [round(matrix[i] / (math.hypot(*matrix[:2]) or 1)) for i in (0, 1, 3, 4)],
        "first_field": info.first_field,
        "is_hdr": stretches[0].display.is_hdr,
        "luma_weights": stretches[0].display.luma_weights,
        "presets": presets,
        "preset": next(name for name in (options.preset, "balanced", *pipelines) if name in pipelines),
        "strengths": STRENGTHS,
        "command": f"{command_start(source, opened.source)} {fixed_options(options)}".strip(),
        "repairs": _suggestions(any_pipeline, opened, seeker, stretches, options),
        "moments": shown,
    }


def _pipelines(
    options: Options, opened: Input, notify: Notify, on_download: Progress | None
) -> dict[str, FramePipeline]:
    """By the name of each preset, or of the one model that has none."""
    has_presets = options.model in (None, "swift") and not options.weights
    presets = _RAW_PRESETS if opened.is_bayer else PRESETS
    pipelines: dict[str, FramePipeline] = {}
    for preset in presets if has_presets else (options.preset,):
        chosen = replace(options, preset=preset)
        weights = choose_weights(chosen, bayer=opened.is_bayer, on_download=on_download)
        pipeline = make_pipeline(chosen, weights=weights, bayer=opened.is_bayer, notify=ignore if pipelines else notify)
        pipelines[preset if has_presets and preset else pipeline.model.name] = pipeline
    return pipelines


def _png(rgb: Array) -> str:
    _, data = cv2.imencode(".png", np.ascontiguousarray(rgb[..., ::-1]), [cv2.IMWRITE_PNG_COMPRESSION, 2])
    return "data:image/png;base64," + base64.b64encode(data.tobytes()).decode()


def _shown(stretch: Stretch, pictures: list[Picture]) -> list[Array]:
    view = displayed(stretch.clip.transform)
    return [stretch.display.show(view(picture))[stretch.crop] for picture in pictures[stretch.loop]]


def _loop(stretch: Stretch, pictures: list[Picture]) -> list[str]:
    return list(map(_png, _shown(stretch, pictures)))


def _unprocessed(stretch: Stretch, is_repaired: bool) -> dict[str, Any]:
    moment, loops = stretch.moment, {"original": _loop(stretch, stretch.originals)}
    if is_repaired:
        loops["repaired"] = _loop(stretch, stretch.repaired)
        pairs = zip(_shown(stretch, stretch.originals), _shown(stretch, stretch.repaired), strict=True)
        loops["repair map"] = [_png(to_uint8(marked(*np.array(pair, np.float32) / 255))) for pair in pairs]
    place = {"seconds": moment.seconds, "time": timestamp(moment.seconds), "top": moment.top, "left": moment.left}
    return {"title": moment.title, **place, "loops": loops}


def _add_results(
    shown: list[dict[str, Any]],
    name: str,
    pipeline: FramePipeline,
    opened: Input,
    stretches: list[Stretch],
    step_done: Callable[[], None],
) -> float:
    """Give each moment its loops from `pipeline`, and return the seconds that this takes for a pixel."""
    paces = []
    for strength in STRENGTHS:
        # The stretches were repaired as whole frames, before they were cut.
        denoising = pipeline.with_settings(Strength(strength, strength), Repairs())
        for moment, stretch in zip(shown, stretches, strict=True):
            began = time.perf_counter()
            results = list(denoising.run(frames_of(stretch.repaired), stretch.clip))
            paces.append((time.perf_counter() - began) / sum(picture.planes[0].size for picture in stretch.repaired))
            moment["loops"][f"{name} {strength}"] = _loop(stretch, [each.picture() for each in results])
            if "noise" not in moment:
                moment["noise"] = _noise_map(results[stretch.loop][0], stretch, opened)
            step_done()
    return median(paces[: max(2, len(stretches))])


def _noise_map(result: Denoised, stretch: Stretch, opened: Input) -> dict[str, Any]:
    assert result.noise is not None
    sigmas, (height, width) = luma_sigma(result.noise) * (255 * stretch.clip.transform.gain), result.picture().size
    if opened.source.info.first_field:
        sigmas = sigmas[: max(1, len(sigmas) // 2)]
    most = float(np.ceil(1.2 * sigmas.max() + 1e-6))
    heat = heat_map(sigmas / most, width, height).interleaved()[stretch.crop]
    return {"image": _png(to_uint8(heat)), "most": most, "mean": round(float(sigmas.mean()), 1)}


def _shorten_to_fit(shown: list[dict[str, Any]]) -> None:
    loops = [loop for moment in shown for loop in moment["loops"].values()]
    while sum(len(frame) for loop in loops for frame in loop) > _MOST_BYTES:
        length = max(map(len, loops)) - 1
        for loop in loops:
            del loop[length:]


def _suggestions(
    pipeline: FramePipeline, opened: Input, seeker: Seeker, stretches: list[Stretch], options: Options
) -> list[dict[str, Any]]:
    times = list(dict.fromkeys(stretch.moment.seconds for stretch in stretches))[:_DAMAGE_STRETCHES]
    whole_frames = (islice(seeker.from_time(at - LEAD_IN * seeker.frame_seconds), _DAMAGE_FRAMES) for at in times)
    chosen = set(map(flag_of, options.repairs))
    return [
        {"damage": kind.name, "option": kind.option, "is_on": kind.option in chosen}
        for kind in damage_in_stretches(pipeline, opened.clip, whole_frames)
    ]
