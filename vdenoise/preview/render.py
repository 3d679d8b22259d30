"""Denoise the stretches with each setting, and gather all that the page shows."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from vdenoise.errors import Notify, UsageError, ignore
from vdenoise.jobs.analyze import damage_in_stretches
from vdenoise.jobs.loading import make_pipeline
from vdenoise.jobs.regrain import Regrain
from vdenoise.jobs.sampling import with_sampled_noise
from vdenoise.jobs.sources import is_folder_of_videos, open_source
from vdenoise.media.frames import frames_of
from vdenoise.media.geometry import to_shown
from vdenoise.media.grain.measure import grain_layout
from vdenoise.media.grain.model import GrainStrength
from vdenoise.media.picture import Array, Picture, to_uint8
from vdenoise.media.video.probe import PIPE
from vdenoise.media.video.timecode import timestamp
from vdenoise.noise.sample import LEAST_SIDE
from vdenoise.options import PRESETS, REPAIRS, Options, flag_of
from vdenoise.options.values import Time
from vdenoise.pipeline.frames import Denoised
from vdenoise.pipeline.inputs import Input
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.preview.command import command_start, fixed_options, offers_ten_bits
from vdenoise.preview.display import displayed
from vdenoise.preview.moments import LEAD_IN, moment_at, telling_moments
from vdenoise.preview.noise_maps import add_noise_maps, noise_of
from vdenoise.preview.page import png_url
from vdenoise.preview.seeking import Seeker
from vdenoise.preview.stretches import Stretch, read_stretch
from vdenoise.repair.marking import marked
from vdenoise.weights.download import Progress
from vdenoise.weights.store import choose_weights

STRENGTHS = (1, 2, 4)
"""Anything below 1 is a blend, which the page makes itself."""
_RAW_PRESETS = ("balanced", "best")
_MOST_MOMENTS = 6
_MOST_BYTES = 58_000_000
_GRAIN_FRAMES = 2
"""The page shows these in turn."""
_DAMAGE_STRETCHES = 2
_DAMAGE_FRAMES = 12


def render_preview(
    source: Path,
    options: Options,
    times: list[Time],
    notify: Notify = ignore,
    on_progress: Progress | None = None,
    on_download: Progress | None = None,
    *,
    settings: Path | None = None,
) -> dict[str, Any]:
    """The page's data. Without `times` it chooses the moments. `settings` is the file that `options` began from."""
    if source == PIPE or is_folder_of_videos(source):
        raise UsageError("a preview is of one file, image sequence or raw burst: not of a pipe or a folder of videos.")
    if len(times) > _MOST_MOMENTS:
        raise UsageError(f"--at can be given {_MOST_MOMENTS} times at most.")
    opened = open_source(source, options, notify, skim=True)
    # The page has dials for these.
    options = replace(options, strength=1.0, keep_grain=0.0, regrain=0.0, chroma_regrain=1.0, depth=None)
    pipelines = _pipelines(with_sampled_noise(options, source, opened), opened, notify, on_download)
    seeker = Seeker(opened.source)
    moments = [moment_at(opened, seeker, seeker.seconds_of(each)) for each in times] or telling_moments(opened, seeker)
    any_pipeline = next(iter(pipelines.values()))
    stretches = [read_stretch(opened, seeker, moment, any_pipeline) for moment in moments]
    shown = [_unprocessed(stretch, bool(options.repairs)) for stretch in stretches]
    preset = next(name for name in (options.preset, "balanced", *pipelines) if name in pipelines)
    steps = list(product(pipelines, STRENGTHS, zip(shown, stretches, strict=True)))
    paces = defaultdict[str, list[float]](list)
    noise_maps = []
    for done, (name, strength, (moment, stretch)) in enumerate(steps, start=1):
        results, pace = _timed_results(pipelines[name], stretch, strength=strength, sharpen=0.0)
        paces[name].append(pace)
        loops = moment["loops"]
        plain = _shown(stretch, [each.picture() for each in results])
        loops[f"{name} {strength}"] = list(map(png_url, plain))
        if not opened.is_bayer:
            loops[f"{name} {strength} grain"] = _added(_regrained(results, opened), plain[:_GRAIN_FRAMES], stretch)
        if options.sharpen and strength == 1:
            loops[f"{name} sharpening"] = _added(_timed_results(pipelines[name], stretch)[0], plain, stretch)
        if (name, strength) == (preset, 1):
            noise_maps.append(noise_of(results[stretch.loop][0], stretch))
        if on_progress:
            on_progress(done, len(steps))
    info = opened.source.info
    pixels = info.width * info.height * seeker.frames
    timed = max(2, len(stretches))
    presets = [{"name": name, "seconds": round(median(own[:timed]) * pixels, 1)} for name, own in paces.items()]
    noise_scale = add_noise_maps(shown, noise_maps)
    _shorten_to_fit(shown)
    matrix, size = to_shown(info)
    return {
        "name": source.absolute().name,
        "made": time.time(),
        "frames": seeker.frames,
        "duration": timestamp(seeker.duration),
        "rate": float(info.rate),
        "to_shown": matrix[:2].T.ravel().tolist(),
        "shown_size": size,
        "least_sample": None if opened.is_bayer else math.ceil(LEAST_SIDE * abs(matrix[:2, :2]).max()) + 1,
        "first_field": info.first_field,
        "is_hdr": stretches[0].display.is_hdr,
        "luma_weights": stretches[0].display.luma_weights,
        "presets": presets,
        "preset": preset,
        "noise_scale": noise_scale,
        "offers_ten_bits": offers_ten_bits(source, opened.source),
        "strengths": STRENGTHS,
        "command": f"{command_start(source, opened.source)} {fixed_options(options, settings)}".strip(),
        "has_settings": settings is not None,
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


def _shown(stretch: Stretch, pictures: list[Picture]) -> list[Array]:
    view = displayed(stretch.clip.transform)
    return [stretch.display.show(view(picture))[stretch.crop] for picture in pictures[stretch.loop]]


def _loop(stretch: Stretch, pictures: list[Picture]) -> list[str]:
    return list(map(png_url, _shown(stretch, pictures)))


def _unprocessed(stretch: Stretch, is_repaired: bool) -> dict[str, Any]:
    moment = stretch.moment
    loops = {"original": _loop(stretch, stretch.originals)}
    if is_repaired:
        loops["repaired"] = _loop(stretch, stretch.repaired)
        pairs = zip(_shown(stretch, stretch.originals), _shown(stretch, stretch.repaired), strict=True)
        loops["repair map"] = [png_url(to_uint8(marked(*np.array(pair, np.float32) / 255))) for pair in pairs]
    place = {"seconds": moment.seconds, "time": timestamp(moment.seconds), "top": moment.top, "left": moment.left}
    place["height"], place["width"] = stretch.originals[0].planes[0][stretch.crop].shape
    return {"title": moment.title, **place, "overview": png_url(stretch.overview), "loops": loops}


def _timed_results(pipeline: FramePipeline, stretch: Stretch, **dials: Any) -> tuple[list[Denoised], float]:
    """With the seconds that they took for a pixel."""
    # The stretches were repaired as whole frames, before they were cut.
    no_repairs: dict[str, Any] = {f"{name}_amount": 0 for name in REPAIRS}
    denoising = pipeline.with_options(replace(pipeline.options, **dials, **no_repairs))
    began = time.perf_counter()
    results = list(denoising.run(frames_of(stretch.repaired), stretch.clip))
    return results, (time.perf_counter() - began) / sum(picture.planes[0].size for picture in stretch.repaired)


def _regrained(results: list[Denoised], opened: Input) -> list[Denoised]:
    return list(
        Regrain(grain_layout(opened.source.info.layout), GrainStrength(1), adds_to_pixels=True).followed(results)
    )


def _added(results: list[Denoised], plain: list[Array], stretch: Stretch) -> list[str]:
    """What `results` have more than the `plain` ones that are shown, around a middle grey."""
    pairs = zip(_shown(stretch, [each.picture() for each in results]), plain, strict=False)
    return [png_url((more.astype(np.int16) - less + 128).clip(0, 255).astype(np.uint8)) for more, less in pairs]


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
