"""Each paper's own claim, measured on the bundled weights, and the size of each configuration."""

from __future__ import annotations

import time
from pathlib import Path

import cv2
import numpy as np
import torch

from benchmarks.common import Clips, centre, engine, main, report
from benchmarks.files import mean_psnr
from vdenoise.bench.cost import macs_per_pixel
from vdenoise.data.degradations import degradation
from vdenoise.data.pairs import Degraded, as_video
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.media.frames import frames_of
from vdenoise.media.picture import Array
from vdenoise.media.spaces import resample
from vdenoise.models.fusion.agreement import CONTEXT
from vdenoise.models.table import MODELS, build
from vdenoise.motion.flow import positions
from vdenoise.nn.whitening import noise_scale
from vdenoise.noise.eigenvalue import eigenvalue_sigma
from vdenoise.tensors.packing import pack


def _under_noises(clean: Array, rng: np.random.Generator) -> dict[str, Degraded]:
    return {"white": as_video(clean, gaussian(clean, 20 / 255, rng)), "camera": degradation("camera")(clean, rng)}


def cascade(clips: Clips, folder: Path) -> None:
    """Six frames of 480x288 from each clip, under white noise of sigma 20 and under camera noise."""
    ways = {"first iteration": {"exit_threshold": 1e6}, "all iterations": {}, "early exit": {"early_exit": True}}
    engines, rng = {way: engine(model="cascade", **options) for way, options in ways.items()}, np.random.default_rng(0)
    figures: dict[str, list[tuple[float, float, float]]] = {way: [] for way in ways}
    side, patches = engines["early exit"].model.spec.patch_grid, []
    for clean in (centre(clip[:6], 288, 480) for clip in clips.values()):
        for pair in _under_noises(clean, rng).values():
            for way, runner in engines.items():
                began = time.perf_counter()
                results = list(runner.run(frames_of(pair.noisy)))
                seconds, iterations = time.perf_counter() - began, np.mean([r.maps["iterations"] for r in results])
                figures[way].append((mean_psnr([r.picture() for r in results], pair.clean), iterations, seconds))
                if way == "all iterations":
                    middle = results[3]
                    error = np.square(pack(middle.picture(), "yuv420") - pack(pair.clean[3], "yuv420")).mean(axis=0)
                    # The map is relative to the variance of the noise.
                    scale = noise_scale(torch.from_numpy(middle.noise)[None], "yuv420")[0, 0].numpy()
                    variance = middle.maps["uncertainty"] * resample(scale, error.shape) ** 2
                    both = np.stack([variance, error])[:, : len(error) // side * side, : error.shape[1] // side * side]
                    patches.append(both.reshape(2, len(error) // side, side, -1, side).mean(axis=(2, 4)).reshape(2, -1))
    for way, rows in figures.items():
        report(f"cascade, {way}", "{:.3f} dB, {:.2f} iterations, {:.1f} s a clip".format(*np.mean(rows, axis=0)))
    (full_psnr, full, _), (early_psnr, early, _) = (
        np.transpose(figures[way]) for way in ("all iterations", "early exit")
    )
    report(
        "cascade, early exit by clip and noise",
        f"saves {np.round(1 - early / full, 2)} for {np.round(full_psnr - early_psnr, 3)} dB",
    )
    within = np.mean([np.corrcoef(frame)[0, 1] for frame in patches])
    pooled = np.corrcoef(np.hstack(patches))[0, 1]
    report(
        "cascade, patch uncertainty against error", f"r = {pooled:.3f} over all patches, {within:.3f} within a frame"
    )


def _busiest(clip: Array, height: int, width: int) -> Array:
    """The part of a clip that flow explains worst, such as spray or rippling water."""
    first, second = ((frame.mean(axis=-1) * 255).astype(np.uint8) for frame in clip[2:4])
    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(first, second, None)
    aligned = cv2.remap(second, *positions(*flow.transpose(2, 0, 1)), cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    errors = cv2.blur(np.abs(aligned.astype(np.float32) - first), (width, height), anchor=(0, 0))[:-height, :-width]
    top, left = (index // 2 * 2 for index in np.unravel_index(errors.argmax(), errors.shape))
    return clip[:, top : top + height, left : left + width]


def busy(clips: Clips, folder: Path) -> None:
    """The early exit where it is least certain: on the busiest 288x192 pixels of each clip."""
    full, early = engine(model="cascade"), engine(model="cascade", early_exit=True)
    for name, clip in clips.items():
        clean, rng = _busiest(clip[:6], 192, 288), np.random.default_rng(0)
        for noise, pair in _under_noises(clean, rng).items():
            results = list(early.run(frames_of(pair.noisy)))
            saved = 1 - np.mean([result.maps["iterations"] for result in results]) / full.model.config.iterations
            psnr = mean_psnr([result.picture() for result in results], pair.clean)
            cost = mean_psnr(full.denoise_pictures(pair.noisy), pair.clean) - psnr
            report(f"cascade, early exit on the busiest part of {name}, {noise}", f"{saved:.0%} for {cost:.3f} dB")


@torch.no_grad()
def ivdnet(clips: Clips, folder: Path) -> None:
    torch.manual_seed(0)
    common, *noise = start = torch.randn(5, 1, 6, 64, 64)
    couplings, given = engine(model="ivdnet").model.couplings, (torch.zeros(1, CONTEXT, 32, 32), [True] * 4)
    for coupling in couplings:
        common, noise, _ = coupling(common, noise, *given)
    for coupling in reversed(couplings):
        common, noise = coupling.inverse(common, noise, *given)
    report("ivdnet, error of inversion", f"{(torch.stack([common, *noise]) - start).abs().max():.1e}")
    rng = np.random.default_rng(0)
    ratios = [
        eigenvalue_sigma(gaussian(clip[0], sigma / 255, rng).transpose(2, 0, 1)) * 255 / sigma
        for clip in clips.values()
        for sigma in (10, 20, 30, 40, 50)
    ]
    report("ivdnet, estimated over true sigma, 10 to 50", f"{min(ratios):.3f} to {max(ratios):.3f}")


def sizes(clips: Clips, folder: Path) -> None:
    for name, kind in MODELS.items():
        for config in kind.configs:
            model = build(name, config).eval()
            parameters = sum(parameter.numel() for parameter in model.parameters())
            report(f"{name} {config}", f"{parameters:,} parameters, {macs_per_pixel(model):,} MACs a pixel")


if __name__ == "__main__":
    main(cascade, busy, ivdnet, sizes)
