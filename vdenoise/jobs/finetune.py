"""Adapt a model to a file, and write the checkpoint."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import torch

from vdenoise.adapt.offline import Outcome, Plan, Run, adapt
from vdenoise.engine.device import Device, set_threads
from vdenoise.engine.stream import Engine
from vdenoise.errors import Notify, UsageError
from vdenoise.files import atomic, check_output
from vdenoise.jobs.loading import choose_weights, load_model
from vdenoise.jobs.options import Options
from vdenoise.jobs.outputs import heat_picture
from vdenoise.jobs.sources import open_source
from vdenoise.media import images
from vdenoise.media.frames import Frame, Layout
from vdenoise.models.tuned_noise import TunedNoise
from vdenoise.weights import checkpoint


@dataclass(frozen=True)
class Tuned:
    model: str
    outcome: Outcome
    sigma: list[float] | None
    """In 8-bit units: the one sigma, the eight levels from dark to bright, or a map's least and greatest."""


def finetune(
    source: Path,
    output: Path,
    options: Options,
    plan: Plan,
    map_picture: Path | None,
    notify: Notify,
    on_progress: Callable[[float], None],
) -> Tuned:
    """The checkpoint is written in any case; it holds the starting weights if nothing better was found."""
    for path in filter(None, (output, map_picture)):
        check_output(path, overwrite=options.overwrite, source=source)
    if map_picture and (plan.tune != "map" or map_picture.suffix.lower() not in images.PICTURES):
        raise UsageError("--save-map goes with --tune map, and takes the name of a picture.")
    opened = open_source(source, options, notify)
    if not opened.source.files:
        raise UsageError("finetune reads from all over a video, which a pipe does not allow.")
    timeline, mosaic = opened.source.timeline(), opened.sensor_noise is not None
    set_threads(options.threads)
    model = load_model(choose_weights(options, mosaic=mosaic), options, mosaic=mosaic)
    if plan.from_scratch:
        torch.manual_seed(0)
        model = type(model)(model.config)
    engine = Engine(model, Device.choose(options.device))

    def read(run: range) -> Run:
        frames = islice(opened.source.frames(timeline[run.start] if run.start else None), len(run))
        return engine.analyse(frames, opened.read, opened.sigma)

    outcome = adapt(model, engine.device, plan, len(timeline), read, notify, on_progress)
    checkpoint.save(model, output, notes={"adapted_to": source.name, "tuned": plan.tune, "improved": outcome.improved})
    tuned = model.tuned_noise
    if map_picture and tuned:
        _save_map(map_picture, tuned, opened.source.info.width, opened.source.info.height)
    if tuned is None:
        return Tuned(model.name, outcome, None)
    sigmas = (tuned.log_sigma.detach().exp().flatten() * 255).tolist()
    return Tuned(
        model.name, outcome, [round(s, 2) for s in ([min(sigmas), max(sigmas)] if tuned.kind == "map" else sigmas)]
    )


def _save_map(path: Path, tuned: TunedNoise, width: int, height: int) -> None:
    """Black is no noise, and the brightest yellow is the map's greatest sigma."""
    sigma = np.exp(tuned.log_sigma.detach().cpu().numpy()[0, 0])
    frame = Frame(0, 1, lambda: heat_picture(sigma / sigma.max(), width, height))
    with atomic(path) as partial:
        partial.write_bytes(
            images.encode_picture(frame, images.still_info(width, height, Layout("rgb")), path.suffix.lower())
        )
