"""Adapt a model to a file, and write the checkpoint."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import torch

from vdenoise.adapt.offline import Outcome, Plan, Run, adapt
from vdenoise.backends.device import Device
from vdenoise.errors import Notify, UsageError
from vdenoise.files import atomic, check_output
from vdenoise.media.frames import Frame
from vdenoise.media.heat import heat_map
from vdenoise.media.images import files as images
from vdenoise.media.layout import Layout
from vdenoise.models.base import Denoiser
from vdenoise.models.tuned_noise import TunedNoise
from vdenoise.pipeline.inputs import Input
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.weights import checkpoint


@dataclass(frozen=True)
class Tuned:
    model: str
    outcome: Outcome
    sigma: list[float] | None
    """In 8-bit units: the one sigma, the eight levels from dark to bright, or a map's least and greatest."""


@dataclass(frozen=True)
class Targets:
    """What is written: the checkpoint, and with `--tune map` perhaps an image of the map."""

    weights: Path
    map_image: Path | None = None

    def check(self, source: Path, plan: Plan, *, overwrite: bool) -> None:
        for path in filter(None, (self.weights, self.map_image)):
            check_output(path, overwrite=overwrite, source=source)
        if self.map_image and (plan.tune != "map" or self.map_image.suffix.lower() not in images.IMAGE_SUFFIXES):
            raise UsageError("--save-map goes with --tune map, and takes the name of an image.")


def finetune(
    model: Denoiser,
    opened: Input,
    targets: Targets,
    *,
    plan: Plan,
    device: Device,
    source_name: str,
    notify: Notify,
    on_progress: Callable[[float], None],
) -> Tuned:
    """The checkpoint is written in any case; it holds the starting weights if nothing better was found."""
    if not opened.source.files:
        raise UsageError("finetune reads from all over a video, which a pipe does not allow.")
    timeline = opened.source.timeline()
    if plan.from_scratch:
        torch.manual_seed(0)
        # A restorer learns from clean frames only, so there is none to be had.
        model = type(model)(replace(model.config, without=("restorer",)) if model.spec.blind_spot else model.config)
    pipeline = FramePipeline(model, replace(device, int8=False))

    def read(run: range) -> Run:
        frames = islice(opened.source.frames(timeline[run.start] if run.start else None), len(run))
        return pipeline.analyse(frames, opened.clip)

    outcome = adapt(model, device, plan, frames=len(timeline), read=read, notify=notify, on_progress=on_progress)
    notes = {"adapted_to": source_name, "tuned": plan.tune, "improved": outcome.improved}
    checkpoint.save(model, targets.weights, notes=notes)
    if targets.map_image and (drawn := model.tuned_noise or outcome.learned_noise):
        _save_map(targets.map_image, drawn, opened.source.info.width, opened.source.info.height)
    if (tuned := model.tuned_noise) is None:
        return Tuned(model.name, outcome, None)
    sigmas = (tuned.log_sigma.detach().exp().flatten() * 255).tolist()
    if tuned.kind == "map":
        sigmas = [min(sigmas), max(sigmas)]
    return Tuned(model.name, outcome, [round(sigma, 2) for sigma in sigmas])


def _save_map(path: Path, tuned: TunedNoise, width: int, height: int) -> None:
    """Black is no noise, and the brightest yellow is the map's greatest sigma."""
    sigma = np.exp(tuned.log_sigma.detach().cpu().numpy()[0, 0])
    frame = Frame(0, 1, lambda: heat_map(sigma / sigma.max(), width, height))
    info = images.still_info(width, height, Layout("rgb"))
    suffix = path.suffix.lower()
    with atomic(path) as partial:
        partial.write_bytes(images.encode_image(frame, info, suffix, images.stored_layout(info.layout, suffix)))
