"""Spread a job over local processes or a Ray cluster. Workers only write segments; whoever started them joins those."""

from __future__ import annotations

import logging
import math
import multiprocessing
import os
import signal
import socket
import threading
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import cv2
import psutil

from vdenoise.backends.device import Device, set_threads
from vdenoise.errors import Notify, VdenoiseError
from vdenoise.jobs.job import Job
from vdenoise.jobs.loading import make_pipeline
from vdenoise.jobs.segments import FrameRange
from vdenoise.jobs.store import Store
from vdenoise.options import Options
from vdenoise.pipeline.inputs import MEASURE_EVERY
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.process import tune_memory
from vdenoise.weights.download import Progress
from vdenoise.weights.store import Weights

_TASK_FRAMES = 480
"""Long enough for a task's lead-in and look-ahead to stay under a twentieth of its work."""
_CORES_FOR_A_WORKER = 4
_LEAST_FRAMES = 144
_LEAST_PIXELS = 100_000_000
"""With less work than this, a worker spends too much of its time on its lead-in, or on starting."""
_WORKER_BYTES = 900 * 2**20
_WORKER_BYTES_A_PIXEL = 1100
"""With room to spare, for the models that need most."""
_RETRIES = 5
_FIRST_SAFE_RAY = (2, 61)
"""Earlier versions ignore their token unless they are told otherwise, which leaves a cluster open."""
_pipelines: dict[str, FramePipeline] = {}
_own_device = "auto"


@dataclass(frozen=True)
class Task:
    source: Path
    output: Path
    options: Options
    weights: Weights
    store: Store
    frame_range: FrameRange


def perform(task: Task) -> list[str]:
    """Make what is missing of a range, so that a retry repeats one segment at most. Returns the notices."""
    tune_memory()
    set_threads(task.options.threads)
    notices: list[str] = []
    options = replace(task.options, device=_own_device, cluster=None)
    if not task.store.folder.is_dir():
        raise VdenoiseError(f"a worker cannot see {task.store.folder}. Input and output must be on shared storage.")
    job = Job(task.source, task.output, options, notices.append)
    notices.clear()  # Whoever started the job has said these already.
    if (key := repr((options, task.weights.digest(), job.input.is_bayer))) not in _pipelines:
        _pipelines.clear()
        _pipelines[key] = make_pipeline(options, weights=task.weights, bayer=job.input.is_bayer)
    job.add_by_products(_pipelines[key])
    for frame_range in task.store.survey(task.frame_range)[1]:
        job.work(_pipelines[key], task.store, frame_range)
    return notices


def cpu_workers(frames: int, pixels: int) -> int:
    """Among how many processes to share `frames` frames of so many `pixels` on this machine's CPU.

    Within one process each frame waits for the one before it, which leaves more than a few cores idle.
    """
    by_memory = psutil.virtual_memory().available // (_WORKER_BYTES + _WORKER_BYTES_A_PIXEL * pixels)
    by_length = min(frames // _LEAST_FRAMES, frames * pixels // _LEAST_PIXELS)
    return max(1, min(usable_cores() // _CORES_FOR_A_WORKER, by_memory, by_length))


def usable_cores() -> int:
    """OpenCV's count heeds the process's affinity, and the quota of a container."""
    return cv2.getNumberOfCPUs()


def split_ranges(timeline: list[int], missing: list[FrameRange], workers: int) -> list[FrameRange]:
    """Cut what is missing into tasks that share out evenly and begin where noise is measured."""
    bounds = [(bisect_left(timeline, gap.start), bisect_left(timeline, gap.end)) for gap in missing]
    frames = sum(last - first for first, last in bounds)
    rounds = max(1, frames // (workers * _TASK_FRAMES))
    length = max(1, math.ceil(frames / (rounds * workers * MEASURE_EVERY))) * MEASURE_EVERY
    tasks = []
    for gap, (first, last) in zip(missing, bounds, strict=True):
        cuts = timeline[first // MEASURE_EVERY * MEASURE_EVERY + length : last : length]
        tasks += [FrameRange(start, end) for start, end in pairwise([gap.start, *cuts, gap.end])]
    return tasks


def distribute(
    job: Job,
    missing: list[FrameRange],
    options: Options,
    *,
    weights: Weights,
    store: Store,
    progress: Progress,
    notify: Notify,
) -> None:
    """`options` are those of `job`, with the devices or the cluster to use."""
    paths: dict[str, Any] = {name: path.absolute() for name, path in options.by_products.items()}
    options = replace(options, **paths)

    def tasks(workers: int, threads: int) -> list[Task]:
        each = replace(options, threads=options.threads or threads)
        ranges = split_ranges(job.timeline, missing, workers)
        source, output = job.source_name.absolute(), job.output_name.absolute()
        return [Task(source, output, each, weights, store, frame_range) for frame_range in ranges]

    def watch(futures: list[Future[list[str]]]) -> None:
        pending = set(futures)
        while pending:
            done, pending = wait(pending, timeout=0.5, return_when=FIRST_EXCEPTION)
            for notice in (notice for future in done for notice in future.result()):
                notify(notice)
            progress(sum(segment.frames for segment in store.survey(job.whole)[0]), job.expected_frames())

    if options.cluster:
        _on_cluster(options.cluster, tasks, watch)
    else:
        _on_devices(options, tasks, watch)


Tasks = Callable[[int, int], list[Task]]
Watch = Callable[[list[Future[list[str]]]], None]


def _take_device(devices: Any) -> None:
    global _own_device
    _own_device = devices.get()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _on_devices(options: Options, tasks: Tasks, watch: Watch) -> None:
    context = multiprocessing.get_context("spawn")
    count = len(options.devices)
    devices = context.SimpleQueue()
    others = set(multiprocessing.active_children())
    for name in options.devices:
        Device.named(name, options.precision)
        devices.put(name)
    with ProcessPoolExecutor(count, context, _take_device, (devices,)) as pool:
        try:
            watch([pool.submit(perform, task) for task in tasks(count, max(1, usable_cores() // count))])
        except BrokenProcessPool as error:
            raise VdenoiseError(
                "a worker was killed, perhaps for lack of memory. The same command carries on."
            ) from error
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


def _on_cluster(address: str, tasks: Tasks, watch: Watch) -> None:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError as error:
        raise VdenoiseError('--cluster needs Ray. Install the extra: pip install ".[cluster]".') from error
    if tuple(int(part) for part in ray.__version__.split(".")[:2]) < _FIRST_SAFE_RAY:
        raise VdenoiseError(f"Ray {ray.__version__} leaves a cluster open to anyone. Install 2.61 or later.")
    _check_reachable(address)
    is_ours = not ray.is_initialized()
    try:
        if is_ours:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        resources = ray.cluster_resources()
        gpus, cpus = int(resources.get("GPU", 0)), int(resources.get("CPU", 0))
        # Without max_calls=0, Ray starts Python, torch and CUDA anew for every task that has a GPU.
        remote = ray.remote(num_cpus=1, num_gpus=min(1, gpus), max_retries=_RETRIES, max_calls=0)(perform)
        watch([remote.remote(task).future() for task in tasks(gpus or max(1, cpus), 2 if gpus else 1)])
    except ray.exceptions.RayTaskError as error:
        raise error.cause from None
    except (ConnectionError, ray.exceptions.RayError) as error:
        raise VdenoiseError(f"the cluster at {address} failed: {str(error).splitlines()[0]}") from error
    finally:
        if is_ours:
            ray.shutdown()


def _check_reachable(address: str) -> None:
    """Ray itself retries a wrong address for minutes."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if address == "auto":
        return
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except (OSError, ValueError, OverflowError) as error:
        raise VdenoiseError(
            f"no Ray cluster answers at {address}. Give HOST:PORT as `ray start --head` prints it."
        ) from error
