"""Where a frame's time goes, and how near the whole job comes to the machine's rate of convolution."""

from __future__ import annotations

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

from vdenoise.backends.device import Device
from vdenoise.backends.schedule import Schedule
from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.bench.cost import macs_per_pixel
from vdenoise.bench.stand_in import host_costs
from vdenoise.data.demo_scene import demo_scene
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.media.frames import Frame
from vdenoise.media.video.encoders import EncoderChoice
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.writer import VideoWriter, write_rgb_video
from vdenoise.native.conv import QUAD, Grid, NativeConv, Term
from vdenoise.nn.layers import channels_last, conv
from vdenoise.pipeline.inputs import ClipInfo
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.stages import In, Out, Stage

_STAGE_FRAMES = 16
_WARM_UP_FRAMES = 20
"""The first frames pay for loading, tuning and the lead-in, and fill the stages."""


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


@torch.no_grad()
def convolution_rate(device: Device, *, int8: bool = False) -> float:
    """Multiply-accumulates a second of a 3x3 convolution of 48 channels: the best of five tries."""
    layer = device.place(conv(48, 48))
    x = channels_last(torch.rand(1, 48, 270, 480, device=device.where))
    convolve: Callable[[], object] = partial(layer, x)
    if int8:
        in_bytes = NativeConv([Term(layer.weight.numpy(), zero=0)], np.zeros(48))
        convolve = partial(in_bytes, Grid(48 // QUAD, 270, 480, zero=0), zero=0)

    def repeat() -> None:
        with device.autocast():
            for _ in range(4):
                convolve()
        device.synchronise()

    return 4 * layer.weight.numel() * x[0, 0].numel() / min(_timed(repeat)[0] for _ in range(5))


class _Timed(Stage[In, Out]):
    def __init__(self, stage: Stage[In, Out], name: str, schedule: _TimingSchedule) -> None:
        self.stage, self.name, self.schedule = stage, name, schedule

    def push(self, item: In) -> list[Out]:
        return self.schedule.timed(self.name, lambda: self.stage.push(item))

    def flush(self) -> list[Out]:
        return self.schedule.timed(self.name, self.stage.flush)


class _TimingSchedule(Schedule):
    """Runs the steps in turn in one thread, and waits for the device after each."""

    def __init__(self, backend: TorchBackend) -> None:
        super().__init__(backend.working)
        self.device = backend.device
        self.seconds: dict[str, float] = defaultdict(float)

    def step(self, name: str, stage: Stage[In, Out]) -> Stage[In, Out]:
        return _Timed(stage, name, self)

    def timed(self, name: str, work: Callable[[], Iterable[Out]]) -> list[Out]:
        began = time.perf_counter()
        results = list(work())
        self.device.synchronise()
        self.seconds[name] += time.perf_counter() - began
        return results


def _stage_seconds(pipeline: FramePipeline, frames: list[Frame]) -> dict[str, float]:
    """The time of each step for `frames`, in the middle of a scene."""
    schedule = _TimingSchedule(pipeline.backend)
    there_and_back = cycle([*frames, *frames[-2:0:-1]])
    with closing(pipeline.open(ClipInfo(), 1, schedule)) as stream:
        for count in (_WARM_UP_FRAMES, len(frames)):
            schedule.seconds.clear()
            for frame in islice(there_and_back, count):
                list(stream.push(frame))
    return dict(schedule.seconds)


def measure_speed(
    pipeline: FramePipeline,
    size: tuple[int, int],
    frames: int,
    run_job: Callable[[Path, Path], Any],
) -> dict[str, Any]:
    """Time each stage alone on a generated noisy clip of `size`, then the whole job, in which they overlap."""
    scene = demo_scene(8, (270, 480), 1)
    rng = np.random.default_rng(0)
    there_and_back = islice(cycle([*scene, *scene[-2:0:-1]]), frames)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.mp4"), Path(folder, "out.mp4")
        noisy = (
            gaussian(cv2.resize(frame, size[::-1], interpolation=cv2.INTER_CUBIC), 0.03, rng)
            for frame in there_and_back
        )
        write_rgb_video(source, noisy, EncoderChoice(crf=20, options={"preset": "ultrafast"}))
        reader = VideoReader(source)
        seconds = dict[str, float]()
        count = min(frames, _STAGE_FRAMES if size[0] <= 1080 else _STAGE_FRAMES // 2)
        seconds["decode"], decoded = _timed(lambda: list(islice(reader.frames(), count)))
        stages = _stage_seconds(pipeline, decoded)
        # A GPU needs a longer run than a CPU does for its start to count for little.
        pushed = list(
            islice(cycle([*decoded, *decoded[-2:0:-1]]), count if pipeline.device.where.type == "cpu" else 200)
        )
        alone, _ = _timed(lambda: sum(1 for _ in pipeline.run(pushed)))
        whole, _ = _timed(lambda: run_job(source, output))
        results = list(islice(VideoReader(output).frames(), count))
        encoder = VideoWriter(output, reader.info).encoder()
        seconds["encode"], _ = _timed(
            lambda: [*(item for frame in results for item in encoder.encode(frame)), *encoder.flush()]
        )
    macs = macs_per_pixel(pipeline.model)
    rate = convolution_rate(pipeline.device, int8=pipeline.precision == "int8")

    stand_in = host_costs(pipeline.model, decoded)

    def per_frame(totals: dict[str, float]) -> dict[str, float]:
        return {name: round(value / count * 1000, 1) for name, value in totals.items()}

    return {
        "size": f"{size[1]}x{size[0]}",
        "fps": round(frames / whole, 2),
        "fps_without_codec": round(len(pushed) / alone, 2),
        "nanoseconds_per_pixel": round(whole / frames / size[0] / size[1] * 1e9),
        "milliseconds_by_stage": per_frame({"decode": seconds["decode"], **stages, **seconds}),
        "macs_per_pixel": macs,
        "machine_gmacs": round(rate / 1e9, 1),
        "share_of_machine": round(macs * size[0] * size[1] * frames / whole / rate, 3),
        "traffic_bytes": stand_in.pop("traffic_bytes"),
        "stand_in_device": stand_in,
    }
