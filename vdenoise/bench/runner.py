"""Score models and peers on a data set, through the same pipeline as `run`."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vdenoise.adapt.offline import Plan, adapt
from vdenoise.bench import metrics
from vdenoise.bench.cases import Case, cases
from vdenoise.bench.cost import macs_per_pixel, peak_memory
from vdenoise.bench.peers import PEERS, best_strength, run_peer
from vdenoise.bench.published import published
from vdenoise.data.datasets import PROTOCOL_FRAMES, Dataset
from vdenoise.errors import UsageError
from vdenoise.media.frames import frames_of
from vdenoise.media.picture import Picture
from vdenoise.pipeline.inputs import ClipInfo
from vdenoise.pipeline.stream import FramePipeline

Row = dict[str, Any]
_CRVD_FRAMES = 7
_AVERAGED = ("psnr", "ssim", "flicker", "vmaf", "fps", "input_psnr", "mean_iterations", "macs_per_pixel")


@dataclass(frozen=True)
class BenchEntry:
    """A model under a name. `pipeline` makes it anew, for a mosaic or not, so that no case learns from another."""

    name: str
    pipeline: Callable[[bool], FramePipeline]
    offline: Plan | None = None


@dataclass(frozen=True)
class Benchmark:
    dataset: Dataset
    noises: list[str]
    entries: list[BenchEntry]
    frames: int = PROTOCOL_FRAMES
    seed: int = 0
    peers: bool = False
    vmaf: bool = False
    _macs: dict[str, int] = field(default_factory=dict)

    def rows(self) -> Iterator[Row]:
        """One for each model, sequence and noise."""
        if (self.peers or self.vmaf) and any(sequence.iso for sequence in self.dataset.sequences):
            raise UsageError("--peers and --vmaf do not work on raw Bayer frames.")
        for case in cases(self.dataset, self.noises, self.frames, self.seed, as_video=self.peers):
            clean = list(map(case.scored, case.pair.clean))
            common = {"sequence": case.sequence, "noise": case.noise, "frames": len(clean)}
            noisy = float(np.mean(list(map(metrics.psnr, map(case.scored, case.pair.noisy), clean))))
            for name, pictures, costs in self._results(case):
                scores = self._score(list(map(case.scored, pictures)), clean)
                if self.vmaf:
                    scores["vmaf"] = round(metrics.vmaf(pictures, case.pair.clean), 2)
                yield {"model": name, **common, "input_psnr": round(noisy, 3), **scores, **costs}

    def row_count(self) -> int:
        each = len(self.entries) + (len(PEERS) if self.peers else 0)
        return each * sum(1 if sequence.degraded else len(self.noises) for sequence in self.dataset.sequences)

    def _results(self, case: Case) -> Iterator[tuple[str, list[Picture], Row]]:
        for entry in self.entries:
            yield entry.name, *self._denoise(entry, case)
        for name in PEERS if self.peers else ():
            strength = best_strength(name, case.pair.noisy, case.pair.clean)
            began = time.perf_counter()
            pictures = run_peer(name, strength, case.pair.noisy)
            yield name, pictures, {"fps": round(len(pictures) / (time.perf_counter() - began), 2), "strength": strength}

    def _denoise(self, entry: BenchEntry, case: Case) -> tuple[list[Picture], Row]:
        pipeline = entry.pipeline(case.sensor_noise is not None)
        noisy = case.pair.noisy
        sigma = case.pair.sigma
        if entry.name not in self._macs:
            threshold, pipeline.model.exit_threshold = pipeline.model.exit_threshold, None
            self._macs[entry.name] = macs_per_pixel(pipeline.model)
            pipeline.model.exit_threshold = threshold
        costs: Row = {"macs_per_pixel": self._macs[entry.name]}
        with peak_memory(pipeline.device) as peak:
            began = time.perf_counter()
            if entry.offline:
                pipeline.adapter = None
                outcome = adapt(
                    pipeline.model,
                    pipeline.device,
                    entry.offline,
                    frames=len(noisy),
                    read=lambda run: pipeline.analyse(frames_of(noisy[run.start : run.stop]), ClipInfo(sigma=sigma)),
                )
                costs["adapted"] = outcome.improved
            results = list(pipeline.run(frames_of(noisy), ClipInfo(sigma=sigma)))
            costs["fps"] = round(len(results) / (time.perf_counter() - began), 2)
        if "iterations" in results[0].maps:
            costs["mean_iterations"] = round(
                float(np.mean([result.maps["iterations"].mean() for result in results])), 2
            )
        return [result.picture() for result in results], costs | {"peak_memory_mb": peak.megabytes}

    @staticmethod
    def _score(results: list[Picture], clean: list[Picture]) -> Row:
        return {
            "psnr": round(float(np.mean(list(map(metrics.psnr, results, clean)))), 3),
            "ssim": round(float(np.mean(list(map(metrics.ssim, results, clean)))), 4),
            "flicker": round(metrics.flicker(results, clean), 3),
        }

    def means(self, rows: list[Row]) -> list[Row]:
        """Each model and noise, averaged over sequences with equal weight, beside any published figure."""
        groups: dict[tuple[str, str], list[Row]] = {}
        for row in rows:
            groups.setdefault((row["noise"], row["model"]), []).append(row)
        means = []
        for (noise, model), group in groups.items():
            mean: Row = {
                key: round(float(np.mean([row[key] for row in group])), 4) for key in _AVERAGED if key in group[0]
            }
            if "peak_memory_mb" in group[0]:
                mean["peak_memory_mb"] = max(row["peak_memory_mb"] for row in group)
            figures = published(self.dataset.name, noise)
            if figure := figures.get(model) or figures.get(re.split(r"[ /]", model)[0]):
                mean["published_psnr"] = figure
            means.append({"model": model, "noise": noise, **mean})
        return means

    def shortfalls(self) -> list[str]:
        """Why these results cannot be set against the published mean."""
        reasons = []
        if self.dataset.shortfalls:
            reasons.append(f"this copy has {' and '.join(self.dataset.shortfalls)}")
        if self.frames < (_CRVD_FRAMES if self.dataset.name == "crvd" else PROTOCOL_FRAMES):
            reasons.append(f"only {self.frames} frames a sequence were scored")
        if self.peers:
            reasons.append("the input was 8-bit 4:2:0, for the peers")
        return reasons
