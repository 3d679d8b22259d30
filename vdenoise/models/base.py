"""What every model declares and offers. The engine, the trainer, the benchmark and MF2F know nothing else."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from functools import cached_property, reduce
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn

from vdenoise.media.spaces import Space
from vdenoise.models.objective import BalancedObjective
from vdenoise.models.processing import DRIFT_LIMIT, STEADY_DETAIL, Processing
from vdenoise.models.tuned_noise import TunedNoise
from vdenoise.motion.flow import FlowQuality
from vdenoise.nn.body import Body
from vdenoise.nn.conditioning import Conditioning
from vdenoise.nn.view import FrameView
from vdenoise.noise.profile import BANDS
from vdenoise.tensors.operations import PLAIN, Operations


@dataclass(frozen=True)
class State:
    """What a model carries from call to call. Fields are tensors on the frames' grid, so that it can be tiled."""

    def tensors(self) -> list[Tensor]:
        return [getattr(self, item.name) for item in fields(self)]

    def map(self, change: Callable[[Tensor], Tensor]) -> State:
        """The state with `change` applied to every tensor."""
        return type(self)(*map(change, self.tensors()))


@dataclass(frozen=True)
class Spec:
    """A model's needs. Lengths are in positions of its space."""

    space: Space
    past: int
    """Earlier frames that a call must see."""
    future: int
    """Later frames that a call must see."""
    multiple: int
    """Height and width are padded to a multiple of this."""
    margin: int
    """Context that a tile needs around it, motion aside."""
    floats_per_position: int
    """About how many activations of one position a call holds at once, for choosing tiles."""
    recurrent: bool = False
    """Whether a result depends on frames before `past`, through the state."""
    chunk: int = 1
    """Frames to denoise in one call."""
    costly_future: bool = False
    """Whether to train on a later frame costs about as much as to train on one that is denoised."""
    flow: FlowQuality | None = None
    """The DIS flow that it wants, if any."""
    stateless: bool = False
    """Whether its calls carry nothing from one to the next, and so may run side by side."""
    patch_grid: int = 1
    """Tile edges must also lie on multiples of this, for a model that cuts frames into patches."""
    uncertainty: bool = False
    """Whether it reports an uncertainty, and can stop early on it."""
    blind_spot: bool = False
    """Whether it can learn from noisy frames alone, with the `paper` objective."""


@dataclass(frozen=True)
class Clip:
    """Consecutive frames of one scene, each (N, C, H, W). It is cut short only where the scene ends."""

    frames: list[Tensor]
    noise: list[Tensor]
    """For each frame its noise map, (N, bands, rows, columns), which is stretched over the frame."""
    to_previous: list[Tensor] = field(default_factory=list)
    """Item t is flow(frame t + 1, frame t)."""
    to_next: list[Tensor] = field(default_factory=list)
    """Item t is flow(frame t, frame t + 1)."""
    start: int = 0
    """The number of the first frame in its scene."""
    prepared: dict[int, list[Tensor]] = field(default_factory=dict)
    """The result of the model's `prepare`, if that was called beforehand."""
    ops: Operations = PLAIN
    """The back end's."""
    conditionings: dict[int, Conditioning] = field(default_factory=dict, compare=False)
    """By the `id` of each noise map. One map serves several frames, and a stream's calls share these."""

    def __len__(self) -> int:
        return len(self.frames)

    def map(self, change: Callable[[Tensor], Tensor]) -> Clip:
        """The clip with `change` applied to every tensor."""
        groups = (self.frames, self.noise, self.to_previous, self.to_next)
        frames, noise, back, ahead = ([change(tensor) for tensor in group] for group in groups)
        prepared = {t: [change(tensor) for tensor in tensors] for t, tensors in self.prepared.items()}
        return Clip(frames, noise, back, ahead, self.start, prepared, self.ops)

    def conditioning(
        self, t: int, space: Space = "yuv420", bands: int = len(BANDS), dtype: torch.dtype = torch.float32
    ) -> Conditioning:
        levels, size = self.noise[t], (self.frames[t].shape[2], self.frames[t].shape[3])
        known = self.conditionings.get(id(levels))
        if known is None or (known.size, known.space, known.bands, known.dtype) != (size, space, bands, dtype):
            known = self.conditionings[id(levels)] = Conditioning(levels, size, space, bands, self.ops, dtype)
        return known

    def view(
        self, t: int, space: Space = "yuv420", bands: int = len(BANDS), dtype: torch.dtype = torch.float32
    ) -> FrameView:
        return FrameView(self.frames[t], self.conditioning(t, space, bands, dtype))

    def noise_at(self, t: int) -> Tensor:
        """The noise of frame t on the frames' grid, or as (N, bands, 1, 1) if it is the same all over."""
        return self.ops.resize_map(self.noise[t], self.frames[t].shape[-2:])

    def flow(self, t: int, other: int) -> Tensor:
        """flow(frame t, frame `other`), chained through the frames between them."""
        steps = self.to_next[t:other] if other > t else self.to_previous[other:t][::-1]
        return reduce(self.ops.compose, steps) if steps else torch.zeros_like(self.frames[t][:, :2])

    def mirrored(self, index: int) -> int:
        """`index` reflected into the clip, without repeating the end frames."""
        period = max(1, 2 * (len(self) - 1))
        return min(index % period, -index % period)


@dataclass
class Result:
    """The denoised frames of one call."""

    frames: list[Tensor]
    state: State | None = None
    maps: dict[str, list[Tensor]] = field(default_factory=dict)
    """By-products, as one (N, 1, H, W) tensor for each frame."""

    def tensors(self) -> list[Tensor]:
        state = self.state.tensors() if self.state else []
        return [*self.frames, *state, *(plane for planes in self.maps.values() for plane in planes)]

    def map(self, change: Callable[[Tensor], Tensor]) -> Result:
        """The result with `change` applied to every tensor."""
        maps = {name: [change(plane) for plane in planes] for name, planes in self.maps.items()}
        return Result([change(f) for f in self.frames], self.state and self.state.map(change), maps)


@dataclass(frozen=True)
class TrainBatch:
    """The clips of one training step."""

    clip: Clip
    clean: Clip
    """The clean frames, with the flow between them as a teacher for flow networks."""
    span: range
    progress: float = 1.0
    """How much of the training is done, from 0 to 1."""
    objective: Literal["balanced", "paper"] = "balanced"
    perceptual: Callable[[Tensor, Tensor], Tensor] | None = None
    teach_flow: bool = False
    """Whether flow networks learn from the flow of `clean`. This stands in for the papers' pretrained ones."""
    balanced: BalancedObjective = field(default_factory=BalancedObjective)
    state: Any = None
    """What the last step left, if that took the frames before `span` of the same clips."""

    @property
    def targets(self) -> list[Tensor]:
        return [self.clean.frames[t] for t in self.span]

    def error(self, frames: list[Tensor]) -> Tensor:
        """The `balanced` objective, for the results of `span`."""
        return self.balanced(frames, [self.clip.frames[t] for t in self.span], self.targets)


class Loss(NamedTuple):
    value: Tensor
    state: State | None = None
    """From which the next step can carry on through the same clips."""


class Denoiser(nn.Module):
    """A network with its declaration and its loss. `config` is a frozen dataclass of plain values."""

    name: ClassVar[str]
    spec: Spec

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.config = config
        self.tuned_noise: TunedNoise | None = None
        self.exit_threshold: float | None = None
        """Set to stop refining where the uncertainty is lower. Only for models that declare one."""

    @cached_property
    def processing(self) -> Processing:
        """That of a new network. Loading a checkpoint sets the stored one."""
        return Processing(finishing=(STEADY_DETAIL, DRIFT_LIMIT) if self.spec.space == "yuv420" else ())

    def forward(self, clip: Clip, span: range, state: Any = None) -> Result:
        """Denoise the frames `span` of `clip`. `state` is the last call's, or None at the start of a scene."""
        raise NotImplementedError

    def prepare(self, clip: Clip, span: range) -> dict[int, list[Tensor]]:
        """Work of `forward` that needs no state, by frame. A back end may do it early, in another thread."""
        return {}

    def loss(self, batch: TrainBatch) -> Loss:
        result = self(batch.clip, batch.span, batch.state)
        return Loss(batch.error(result.frames), result.state)

    def inherited(self, other: Denoiser) -> dict[str, Tensor]:
        """What training takes over from `other`, a model of the same kind, wherever names and shapes fit."""
        return other.state_dict()

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        """The factor on the learning rate of the top-level module `part`."""
        return 1.0

    def after_step(self, step: int, batch: TrainBatch) -> None:
        """Whatever the training schedule does to the weights between steps."""

    def training_state(self) -> dict[str, Tensor]:
        """What a run needs to resume, and a checkpoint does not hold."""
        return {}

    def restore_training_state(self, tensors: dict[str, Tensor]) -> None:
        """Take back `training_state`."""

    @torch.no_grad()
    def calibrate(self, batches: list[TrainBatch]) -> None:
        """Set what is stored with the weights but not learned, from validation data."""
        bodies = [part for part in self.modules() if isinstance(part, Body) and part.integer]
        with ExitStack() as measuring:
            for body in bodies:
                measuring.enter_context(body.measuring())
            for batch in batches if bodies else ():
                self(batch.clip, batch.span)

    def stored_exit_threshold(self) -> float:
        """The calibrated threshold of a model that declares an uncertainty."""
        raise NotImplementedError

    def fold(self) -> None:
        """Rewrite the network into a faster one with the same results, after which it cannot be saved."""
