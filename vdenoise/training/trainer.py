"""The one training loop."""

from __future__ import annotations

import copy
import csv
import math
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Generic

import torch
from torch import Tensor, nn

from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.models.base import Loss, State
from vdenoise.tensors.records import map_tensors
from vdenoise.training.optimise import learning_rate, make_optimizer
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Recipe
from vdenoise.training.replay import Replayed
from vdenoise.training.state import RunState, TrainPosition
from vdenoise.training.task import Batch, Drawn, Task

_SAVE_EVERY_SECONDS = 60
_DRAWING_THREADS = 4


@dataclass(frozen=True)
class Paths:
    """Where a run writes: the weights, and beside them a folder with its log, its state and its pool of clips."""

    weights: Path
    shared_pool: Path | None = None

    @property
    def folder(self) -> Path:
        return self.weights.with_name(f"{self.weights.stem}.train")

    @property
    def state(self) -> Path:
        return self.folder / "state.safetensors"

    @property
    def log(self) -> Path:
        return self.folder / "log.csv"

    @property
    def pool(self) -> Path:
        return self.shared_pool or self.folder / "pool"


class _Objective(nn.Module, Generic[Drawn, Batch]):
    """A task's loss as a forward pass, which is what DistributedDataParallel watches."""

    def __init__(self, task: Task[Drawn, Batch]) -> None:
        super().__init__()
        self.task, self.networks = task, task.networks

    def forward(self, batch: Batch, state: State | None) -> Loss:
        return self.task.loss(self.networks, batch, state)


class Trainer(Generic[Drawn, Batch]):
    """Trains a task by `recipe`. The averaged weights that validate best are kept in `paths.weights`."""

    def __init__(
        self, task: Task[Drawn, Batch], recipe: Recipe, paths: Paths, ranks: Ranks, notify: Notify = ignore
    ) -> None:
        self.task, self.recipe, self.paths, self.ranks, self.notify = task, recipe, paths, ranks, notify
        self.device = device = ranks.device
        self.networks = task.networks.train()
        self.average = copy.deepcopy(self.networks).eval().requires_grad_(False)
        self.optimizer = make_optimizer(self.networks, recipe)
        self.scaler = torch.amp.GradScaler(device.where.type, enabled=device.precision == "float16")
        self.state = RunState(paths.state, recipe, self.networks, self.average, self.optimizer)
        self.position = TrainPosition()
        paths.folder.mkdir(parents=True, exist_ok=True)
        if paths.state.exists():
            self.position = self.state.load()
            notify(f"resuming from step {self.position.step}.")
        self.objective = ranks.wrap(_Objective(task))
        # A recording reads numbers that change from tensors, which only Muon allows of its learning rate.
        can_replay = device.where.type == "cuda" and ranks.count == 1 and not self.scaler.is_enabled()
        self.replayed = Replayed(self._descend) if can_replay and recipe.optimizer == "muon" else None
        self.average_share = torch.zeros((), device=device.where)
        for group in self.optimizer.param_groups if self.replayed else ():
            group["lr"] = torch.zeros((), device=device.where)

    def run(self, on_step: Callable[[float, float], None] | None = None) -> TrainPosition:
        """Train to the end. `on_step` gets the progress and the loss. An interruption leaves a run that resumes."""
        position, recipe = self.position, self.recipe
        losses: list[float] = []
        tick = saved = time.monotonic()
        try:
            with closing(self._draws()) as draws:
                while position.progress(recipe) < 1:
                    first_step = position.step
                    loss = self._train_on(next(draws))
                    now = time.monotonic()
                    position.seconds += self.ranks.mean(now - tick)[0]
                    tick = now
                    losses.append(loss)
                    progress = position.progress(recipe)
                    if progress >= 1 or position.step // recipe.validate_every > first_step // recipe.validate_every:
                        self._validate(sum(losses) / len(losses))
                        losses, saved = [], -math.inf
                    if now - saved > _SAVE_EVERY_SECONDS:
                        self._save()
                        saved = now
                    if on_step:
                        on_step(progress, loss)
        except KeyboardInterrupt:
            self._save()
            raise
        return position

    def _draws(self) -> Generator[Drawn, None, None]:
        """A GPU's are made ahead of it, by threads. A CPU that trains has no core to spare for that."""
        ahead = 0 if self.device.where.type == "cpu" else _DRAWING_THREADS
        waiting = deque[Future[Drawn]]()
        with ThreadPoolExecutor(_DRAWING_THREADS) as threads:
            for number in count(self.position.draws):
                phase = self.recipe.phase(self.position.progress(self.recipe))
                if not ahead:
                    yield self.task.draw(number, phase)
                    continue
                waiting.append(threads.submit(self.task.draw, number, phase))
                if len(waiting) > ahead:
                    yield waiting.popleft().result()

    def _train_on(self, drawn: Drawn) -> float:
        """Take the steps of one draw, and give their mean loss."""
        position = self.position
        self.task.done_with(position.draws)
        losses: list[Tensor] = []
        state = None
        for batch in self.task.batches(drawn, position.progress(self.recipe)):
            loss, state = self._step(batch, state, position.step + len(losses))
            losses.append(loss)
            if position.step + len(losses) >= self.recipe.steps:
                break
        if not math.isfinite(mean := self.ranks.mean(float(torch.stack(losses).mean()))[0]):
            kept = f"{self.paths.weights} holds the last good weights" if position.best_psnr else "none was good"
            raise VdenoiseError(f"the loss became NaN at step {position.step + 1}; {kept}. Lower the learning rate.")
        position.step += len(losses)
        position.draws += 1
        return mean

    def _step(self, batch: Batch, state: State | None, step: int) -> tuple[Tensor, State | None]:
        recipe = self.recipe
        torch.manual_seed(hash((recipe.seed, self.ranks.rank, step)))
        rate = learning_rate(recipe, step, replace(self.position, step=step).progress(recipe))
        for group in self.optimizer.param_groups:
            own_rate = rate * self.task.learning_rate_scale(group["name"], batch)
            group["lr"] = group["lr"].fill_(own_rate) if self.replayed else own_rate
        self.average_share.fill_(1 - min(recipe.average, step / (step + 10)))
        given = (batch, state)
        result = self.replayed(given, self.task.kind_of(batch)) if self.replayed else self._descend(given)
        if self.scaler.is_enabled() and not math.isfinite(self.ranks.mean(float(result[0]))[0]):
            self._leave_float16(step)
            result = self._descend(given)
        self.task.after_step(step, batch)
        return result

    def _descend(self, given: tuple[Batch, State | None]) -> tuple[Tensor, State | None]:
        """One step of the optimizer. It gives a loss of NaN if the gradients are not finite."""
        self.optimizer.zero_grad()
        with self.device.autocast():
            loss, state = self.objective(*given)
        self.scaler.scale(loss).backward()
        self.scaler.unscale_(self.optimizer)
        limit = self.recipe.gradient_clip or math.inf
        norm = sum(nn.utils.clip_grad_norm_(network.parameters(), limit) for network in self.networks.values())
        with self.device.unscaled_autocast():
            self.scaler.step(self.optimizer)
        self.scaler.update()
        if self.scaler.is_enabled():
            # The scaler expects the odd overflow of the gradients, and has skipped that step.
            if not loss.isfinite():
                return loss.detach(), None
        else:
            loss = loss + 0 * norm
        self._update_average()
        return loss.detach(), map_tensors(Tensor.detach, state)

    @torch.no_grad()
    def _update_average(self) -> None:
        for mean, weight in zip(self.average.parameters(), self.networks.parameters(), strict=True):
            if weight.requires_grad:
                mean.lerp_(weight, self.average_share)
        for copied, buffer in zip(self.average.buffers(), self.networks.buffers(), strict=True):
            copied.copy_(buffer)

    @torch.no_grad()
    def _leave_float16(self, step: int) -> None:
        """The scaler deals with gradients that overflow, but not with a forward pass that does."""
        self.notify(f"step {step + 1} overflowed in float16, so training goes on in float32.")
        self.device = replace(self.device, precision="float32")
        self.scaler = torch.amp.GradScaler(enabled=False)
        # Batch norm has taken the overflow into its statistics.
        for buffer, before in zip(self.networks.buffers(), self.average.buffers(), strict=True):
            buffer.copy_(before)

    @torch.no_grad()
    def _validate(self, loss: float) -> None:
        if self.ranks.rank:
            return
        position = self.position
        psnr, input_psnr = self.task.validate(self.average)
        row = {
            "step": position.step,
            "seconds": round(position.seconds, 1),
            "learning_rate": f"{max(float(group['lr']) for group in self.optimizer.param_groups):.3g}",
            "loss": round(loss, 5),
            "validation_psnr": round(psnr, 3),
            "input_psnr": round(input_psnr, 3),
        }
        with self.paths.log.open("a", newline="") as file:
            writer = csv.DictWriter(file, list(row))
            if not file.tell():
                writer.writeheader()
            writer.writerow(row)
        self.notify(f"step {position.step}: {psnr:.2f} dB on held-out clips, from {input_psnr:.2f}.")
        if psnr > (position.best_psnr or -math.inf):
            position.best_psnr = psnr
            notes = {"recipe": self.recipe.notes(), "step": position.step, "validation_psnr": round(psnr, 3)}
            self.task.save(self.average, self.paths.weights, notes)

    def _save(self) -> None:
        if not self.ranks.rank:
            self.state.save(self.position, *self.task.description())
