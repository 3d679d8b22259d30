"""The training loop."""

from __future__ import annotations

import copy
import csv
import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from vdenoise.data.footage import Footage
from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.models.base import Denoiser, TrainBatch
from vdenoise.training.optimise import learning_rate, make_optimizer
from vdenoise.training.perceptual import Perceptual
from vdenoise.training.pool import Batch, Pool
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.state import TrainPosition, load_run, save_run
from vdenoise.weights import checkpoint

_SAVE_EVERY_SECONDS = 60
_MOST_WORKERS = 12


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


class _Objective(nn.Module):
    """A model's loss as a forward pass, which is what DistributedDataParallel watches."""

    def __init__(self, model: Denoiser) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: TrainBatch) -> Tensor:
        return self.model.loss(batch)


class Trainer:
    """Trains `model` by `recipe`. The averaged weights that validate best are kept in `paths.weights`."""

    def __init__(
        self, model: Denoiser, recipe: Recipe, footage: Footage, paths: Paths, ranks: Ranks, notify: Notify = ignore
    ) -> None:
        self.recipe, self.paths, self.ranks, self.notify = recipe, paths, ranks, notify
        self.device = ranks.device
        self.model = ranks.device.place(model).train()
        self.average = copy.deepcopy(self.model).eval().requires_grad_(False)
        self.networks = nn.ModuleDict({"model": self.model, "average": self.average})
        self.optimizer = make_optimizer(self.model, recipe)
        self.scaler = torch.amp.GradScaler(ranks.device.where.type, enabled=ranks.device.precision == "float16")
        self.perceptual = ranks.device.place(Perceptual(Path(recipe.vgg))) if recipe.vgg else None
        paths.folder.mkdir(parents=True, exist_ok=True)
        self.pool = Pool(footage, recipe, model, paths.pool, ranks.rank)
        self.position = TrainPosition()
        if paths.state.exists():
            self.position = load_run(paths.state, self.networks, self.optimizer)
            notify(f"resuming from step {self.position.step}.")

    def run(
        self, *, workers: int | None = None, on_step: Callable[[float, float], None] | None = None
    ) -> TrainPosition:
        """Train to the end. `on_step` gets the progress and the loss. An interruption leaves a run that resumes."""
        position, objective = self.position, self.ranks.wrap(_Objective(self.model))
        workers = self._default_workers() if workers is None else workers
        # Windows and macOS can only spawn workers, and forking a process that has threads is unsafe anywhere.
        loader = DataLoader(
            self.pool,
            batch_size=None,
            sampler=self._draws(),
            num_workers=workers,
            collate_fn=_as_it_is,
            worker_init_fn=_use_one_thread,
            multiprocessing_context="spawn" if workers else None,
        )
        losses: list[float] = []
        tick = saved = time.monotonic()
        try:
            for clips in loader:
                self.pool.discard_before(position.step)
                loss = self._step_without_overflow(objective, clips)
                now = time.monotonic()
                loss, seconds = self.ranks.mean(loss, now - tick)
                if not math.isfinite(loss):
                    kept = (
                        f"{self.paths.weights} holds the last good weights" if position.best_psnr else "none was good"
                    )
                    raise VdenoiseError(
                        f"the loss became NaN at step {position.step + 1}; {kept}. Lower the learning rate."
                    )
                position.step, position.seconds, tick = position.step + 1, position.seconds + seconds, now
                losses.append(loss)
                progress = position.progress(self.recipe)
                if position.step % self.recipe.validate_every == 0 or progress >= 1:
                    self._validate(sum(losses) / len(losses))
                    losses, saved = [], -math.inf
                if now - saved > _SAVE_EVERY_SECONDS:
                    self._save()
                    saved = now
                if on_step:
                    on_step(progress, loss)
                if progress >= 1:
                    break
        except KeyboardInterrupt:
            self._save()
            raise
        return position

    def _default_workers(self) -> int:
        """A GPU would wait for its clips, while the CPU that trains has no core to spare for making them."""
        spare = cv2.getNumberOfCPUs() // int(os.environ.get("LOCAL_WORLD_SIZE", "1")) - 1
        return 0 if self.device.where.type == "cpu" else min(_MOST_WORKERS, max(1, spare))

    def _draws(self) -> Iterator[tuple[int, Phase]]:
        if self.position.progress(self.recipe) < 1:
            for step in range(self.position.step, self.recipe.steps):
                yield step, self.recipe.phase(max(step / self.recipe.steps, self.position.progress(self.recipe)))

    def _train_batch(self, clips: Batch) -> TrainBatch:
        noisy, clean = (clip.map(lambda tensor: tensor.to(self.device.where)) for clip in clips[:2])
        recipe, progress = self.recipe, self.position.progress(self.recipe)
        teaches_flow = recipe.teaches_flow(progress)
        return TrainBatch(
            noisy, clean, clips[2], progress, recipe.objective, self.perceptual, teaches_flow, recipe.harm
        )

    def _step_without_overflow(self, objective: nn.Module, clips: Batch) -> float:
        """The scaler deals with gradients that overflow in float16, but not with a forward pass that does."""
        loss = self._step(objective, clips)
        if self.device.precision != "float16" or math.isfinite(self.ranks.mean(loss)[0]):
            return loss
        self.notify(f"step {self.position.step + 1} overflowed in float16, so training goes on in float32.")
        self.device, self.scaler = replace(self.device, precision="float32"), torch.amp.GradScaler(enabled=False)
        with torch.no_grad():
            # Batch norm has taken the overflow into its statistics.
            for buffer, before in zip(self.model.buffers(), self.average.buffers(), strict=True):
                buffer.copy_(before)
        return self._step(objective, clips)

    def _step(self, objective: nn.Module, clips: Batch) -> float:
        recipe, step, batch = self.recipe, self.position.step, self._train_batch(clips)
        torch.manual_seed(hash((recipe.seed, self.ranks.rank, step)))
        rate = learning_rate(recipe, step, batch.progress)
        for group in self.optimizer.param_groups:
            group["lr"] = rate * self.model.learning_rate_scale(group["name"], batch)
        with self.device.autocast():
            loss = objective(batch)
        self.optimizer.zero_grad()
        self.scaler.scale(loss).backward()
        self.scaler.unscale_(self.optimizer)
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), recipe.gradient_clip or math.inf)
        # In float16 the scaler expects the odd overflow, and skips that step itself.
        if not (self.scaler.is_enabled() or norm.isfinite()):
            return math.nan
        self.scaler.step(self.optimizer)
        self.scaler.update()
        if not math.isfinite(value := float(loss.detach())):
            return value
        self.model.after_step(step, batch)
        with torch.no_grad():
            keep = min(recipe.average, step / (step + 10))
            for mean, weight in zip(self.average.parameters(), self.model.parameters(), strict=True):
                mean.lerp_(weight, 1 - keep)
            for copied, buffer in zip(self.average.buffers(), self.model.buffers(), strict=True):
                copied.copy_(buffer)
        return value

    @torch.no_grad()
    def _validate(self, loss: float) -> None:
        if self.ranks.rank:
            return
        position, batches = self.position, [self._train_batch(clips) for clips in self.pool.validation()]
        scores = [_psnr(self.average(item.clip, item.span).frames, item.targets) for item in batches]
        psnr = sum(scores) / len(scores)
        noisy = sum(_psnr(item.clip.frames, item.targets) for item in batches) / len(batches)
        rate = max(group["lr"] for group in self.optimizer.param_groups)
        row = {"step": position.step, "seconds": round(position.seconds, 1), "learning_rate": f"{rate:.3g}"}
        row |= {"loss": round(loss, 5), "validation_psnr": round(psnr, 3), "input_psnr": round(noisy, 3)}
        with self.paths.log.open("a", newline="") as file:
            writer = csv.DictWriter(file, list(row))
            if not file.tell():
                writer.writeheader()
            writer.writerow(row)
        self.notify(f"step {position.step}: {psnr:.2f} dB on held-out clips, from {noisy:.2f}.")
        if psnr > (position.best_psnr or -math.inf):
            position.best_psnr = psnr
            self.average.calibrate(batches)
            # Weights get passed around, and should not tell where things lie on this machine.
            names = {key: Path(getattr(self.recipe, key)).name for key in ("init", "teacher", "vgg", "flow_weights")}
            notes = {"recipe": asdict(self.recipe) | names, "step": position.step, "validation_psnr": round(psnr, 3)}
            checkpoint.save(self.average, self.paths.weights, half=self.recipe.half, notes=notes)

    def _save(self) -> None:
        if not self.ranks.rank:
            save_run(
                self.paths.state,
                recipe=self.recipe,
                position=self.position,
                networks=self.networks,
                optimizer=self.optimizer,
            )


def _use_one_thread(worker: int) -> None:
    cv2.setNumThreads(1)


def _as_it_is(clips: Any) -> Any:
    return clips


def _psnr(frames: list[Tensor], targets: list[Tensor]) -> float:
    """Capped at 50 dB, so that clean clips do not decide which weights are best."""
    return -10 * math.log10(float((torch.stack(frames) - torch.stack(targets)).square().mean()) + 1e-5)
