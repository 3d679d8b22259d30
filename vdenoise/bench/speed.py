"""Where a frame's time goes, and how near the whole job comes to the machine's rate of convolution."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor

from vdenoise.bench.cost import macs_per_pixel
from vdenoise.bench.stand_in import host_costs
from vdenoise.data.demo_scene import demo_scene
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.engine.backends.device import Device
from vdenoise.engine.inputs import ClipInfo
from vdenoise.engine.pipeline import FramePipeline
from vdenoise.media.frames import Frame
from vdenoise.media.video.encoders import EncoderChoice
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.writer import VideoWriter, write_rgb_video
from vdenoise.models.swift.native import CONVOLUTIONS_PROFILED_AS
from vdenoise.motion.warp import PROFILED_AS
from vdenoise.nn.int8 import Int8Conv, Quantisation
from vdenoise.nn.layers import channels_last, conv
from vdenoise.stages import Chain, Delay, Each, Stage, Within

_STAGE_FRAMES = 16


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began, result = time.perf_counter(), work()
    return time.perf_counter() - began, result


@torch.no_grad()
def convolution_rate(device: Device, *, int8: bool = False) -> float:
    """Multiply-accumulates a second of a 3x3 convolution of 48 channels: the best of five tries."""
    layer, x = device.place(conv(48, 48)), channels_last(torch.rand(1, 48, 270, 480, device=device.where))
    convolve: Callable[[Tensor], Tensor] = layer
    if int8:
        coding = Quantisation.signed(torch.ones(48))
        convolve, x = Int8Conv(layer, coding, coding), (x * 255).byte()

    def repeat() -> None:
        with device.autocast():
            for _ in range(4):
                convolve(x)
        device.synchronise()

    return 4 * layer.weight.numel() * x[0, 0].numel() / min(_timed(repeat)[0] for _ in range(5))


def _stage_seconds(pipeline: FramePipeline, frames: list[Frame]) -> tuple[dict[str, float], dict[str, float]]:
    """The time of each stage, run alone in this thread on all of `frames`; and the parts of the network's time."""
    stages, device = pipeline.stages(ClipInfo()), pipeline.device
    items: list[Any] = frames

    def timed(*parts: Stage[Any, Any]) -> float:
        nonlocal items
        began = time.perf_counter()
        items = list(Within(pipeline.backend.working, Chain(*parts)).run(items))
        device.synchronise()
        return time.perf_counter() - began

    seconds = {
        "conversion": timed(stages.conversion),
        "motion": timed(stages.motion),
        "noise map": timed(stages.noise_map),
    }
    # Below this level the profiler announces itself on standard error.
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    with torch.autograd.profiler.profile(use_device="cuda" if device.where.type == "cuda" else None) as profile:
        seconds["network"] = timed(stages.calls, stages.network())
    seconds["finishing"] = timed(
        stages.finishing, Delay(pipeline.backend.link.delay), Each(lambda delivery: delivery())
    )
    return seconds, _network_shares(profile, seconds["network"], on_cuda=device.where.type == "cuda")


def _network_shares(profile: Any, whole: float, *, on_cuda: bool) -> dict[str, float]:
    """Seconds in convolutions and in warps, from torch's profiler, and in the network's other work."""
    convolutions = warps = 0.0
    for event in profile.key_averages():
        if event.key == PROFILED_AS:
            warps = max(warps, (event.device_time_total if on_cuda else event.cpu_time_total) / 1e6)
        elif "conv" in event.key and event.key.startswith(("aten", "mkldnn", "onednn", CONVOLUTIONS_PROFILED_AS)):
            convolutions += (event.self_device_time_total if on_cuda else event.self_cpu_time_total) / 1e6
    return {"convolutions": convolutions, "warps": warps, "other network work": max(0, whole - convolutions - warps)}


def measure_speed(
    pipeline: FramePipeline,
    size: tuple[int, int],
    frames: int,
    run_job: Callable[[Path, Path], Any],
) -> dict[str, Any]:
    """Time each stage alone on a generated noisy clip of `size`, then the whole job, in which they overlap."""
    scene, rng = demo_scene(8, (270, 480), 1), np.random.default_rng(0)
    there_and_back = islice(cycle([*scene, *scene[-2:0:-1]]), frames)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.mp4"), Path(folder, "out.mp4")
        noisy = (
            gaussian(cv2.resize(frame, size[::-1], interpolation=cv2.INTER_CUBIC), 0.03, rng)
            for frame in there_and_back
        )
        write_rgb_video(source, noisy, EncoderChoice(crf=20, options={"preset": "ultrafast"}))
        reader, seconds = VideoReader(source), dict[str, float]()
        count = min(frames, _STAGE_FRAMES if size[0] <= 1080 else 4)
        seconds["decode"], decoded = _timed(lambda: list(islice(reader.frames(), count)))
        # The first frames pay for loading and tuning.
        list(pipeline.run(decoded[:3]))
        stages, shares = _stage_seconds(pipeline, decoded)
        # A GPU needs a longer run than a CPU does for its start to count for little.
        pushed = list(
            islice(cycle([*decoded, *decoded[-2:0:-1]]), count if pipeline.device.where.type == "cpu" else 200)
        )
        alone, _ = _timed(lambda: sum(1 for _ in pipeline.run(pushed)))
        whole, _ = _timed(lambda: run_job(source, output))
        results, encoder = list(islice(VideoReader(output).frames(), count)), VideoWriter(output, reader.info).encoder()
        seconds["encode"], _ = _timed(
            lambda: [*(item for frame in results for item in encoder.encode(frame)), *encoder.flush()]
        )
    macs, rate = macs_per_pixel(pipeline.model), convolution_rate(pipeline.device, int8=pipeline.precision == "int8")
    analysis = stages["conversion"] + stages["motion"] + stages["noise map"]
    coarse = {
        "decode": seconds["decode"],
        "flow and noise": analysis,
        **shares,
        "finishing": stages["finishing"],
        **seconds,
    }

    def per_frame(totals: dict[str, float]) -> dict[str, float]:
        return {name: round(value / count * 1000, 1) for name, value in totals.items()}

    return {
        "size": f"{size[1]}x{size[0]}",
        "fps": round(frames / whole, 2),
        "fps_without_codec": round(len(pushed) / alone, 2),
        "nanoseconds_per_pixel": round(whole / frames / size[0] / size[1] * 1e9),
        "milliseconds_per_frame": per_frame(coarse),
        "milliseconds_by_stage": per_frame({"decode": seconds["decode"], **stages, **seconds}),
        "macs_per_pixel": macs,
        "machine_gmacs": round(rate / 1e9, 1),
        "share_of_machine": round(macs * size[0] * size[1] * frames / whole / rate, 3),
        "stand_in_device": host_costs(pipeline.model, decoded),
    }
