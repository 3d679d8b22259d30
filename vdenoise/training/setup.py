"""Set up a training run, or resume one."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2

from vdenoise.backends.device import Device
from vdenoise.data.footage import Footage
from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.files import check_output, remove
from vdenoise.models.base import Denoiser, TrainBatch
from vdenoise.training.denoising import Denoising
from vdenoise.training.dust import DustDetection
from vdenoise.training.pool import Pool
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import DUST_DETECTOR, Recipe
from vdenoise.training.start import starting_model
from vdenoise.training.state import TrainPosition, resumed_recipe
from vdenoise.training.task import Task
from vdenoise.training.trainer import Paths, Trainer
from vdenoise.weights.checkpoint import described_model, read_tensors, tensors_under

_PRUNING_DRAWS = 48
_MOST_WORKERS = 12


def default_workers(device: Device) -> int:
    """A GPU would wait for its clips, while the CPU that trains has no core to spare for making them."""
    spare = cv2.getNumberOfCPUs() // int(os.environ.get("LOCAL_WORLD_SIZE", "1")) - 1
    return 0 if device.where.type == "cpu" else min(_MOST_WORKERS, max(1, spare))


def _new_model(recipe: Recipe, footage: Footage, paths: Paths, notify: Notify) -> Denoiser:
    def pruning_batches(model: Denoiser) -> Iterator[TrainBatch]:
        fixed = replace(recipe, train_estimator=False)
        task = Denoising(model, fixed, Pool(footage, fixed, model.spec, paths.pool), Ranks(Device.choose("cpu")))
        for number in range(min(_PRUNING_DRAWS, recipe.steps)):
            window = next(task.batches(task.draw(number, recipe.phases[-1]), 1))
            yield task.with_noise_maps(task.networks, window)[0]

    model = starting_model(recipe, pruning_batches, notify)
    if footage.is_more_than_noise:
        # To undo haze, say, it must be free to change an area's brightness and its lasting detail.
        model.processing = replace(model.processing, finishing=())
    return model


def _resumed_model(paths: Paths, device: Device) -> Denoiser:
    tensors, header = read_tensors(paths.state)
    model = device.place(described_model(tensors, header))
    model.restore_training_state(tensors_under("training/", tensors))
    # Which parts learn decides the layout of the optimizer's state.
    for name, parameter in model.named_parameters():
        if name in header.get("fixed", ()):
            parameter.requires_grad_(False)
    return model


def train(
    recipe: Recipe,
    data: Path,
    paths: Paths,
    ranks: Ranks,
    *,
    restart: bool = False,
    workers: int | None = None,
    notify: Notify = ignore,
    on_step: Callable[[float, float], None] | None = None,
) -> TrainPosition:
    """Train, or resume the unfinished run of `paths`. The pool of clips is removed at the end, unless it is shared."""
    recipe.check_crops()
    check_output(paths.weights, overwrite=True)
    if paths.weights.exists() and not (restart or paths.state.exists()):
        raise VdenoiseError(f"{paths.weights} already exists, with no run to resume. Pass --restart to replace it.")
    resumes = paths.state.exists() and not restart
    if resumes:
        recipe = resumed_recipe(paths.state, recipe, notify)
    footage = Footage(data, recipe.noise, notify)
    task: Task[Any, Any]
    if recipe.model == DUST_DETECTOR:
        task = DustDetection(recipe, footage, paths.pool, ranks)
    else:
        model = _resumed_model(paths, ranks.device) if resumes else _new_model(recipe, footage, paths, notify)
        workers = default_workers(ranks.device) if workers is None else workers
        task = Denoising(model, recipe, Pool(footage, recipe, model.spec, paths.pool, workers), ranks)
    if restart and not ranks.rank:
        remove(paths.state)
        remove(paths.log)
    ranks.wait()
    with closing(task):
        position = Trainer[Any, Any](task, recipe, paths, ranks, notify).run(on_step)
    ranks.wait()
    if not (ranks.rank or paths.shared_pool):
        remove(paths.pool)
    return position
