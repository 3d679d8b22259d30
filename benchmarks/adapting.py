"""What MF2F gains, tuning a noise level, blind-spot training, and what offline MF2F costs."""

from __future__ import annotations

import time
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.common import Clips, adapted, centre, command, engine, main, report, there_and_back
from benchmarks.files import mean_psnr, pictures, write_lossless
from vdenoise.adapt.offline import Plan
from vdenoise.data.degradations import degradation
from vdenoise.data.synthetic_noise import camera, gaussian
from vdenoise.weights import checkpoint


def _mf2f_gains(clips: Clips, *noises: str) -> None:
    """On 31 frames from the middle of each clip. Adapted weights run in floating point here, so the bundled ones do."""
    for (name, whole), noise in product(clips.items(), noises):
        clip = np.stack(there_and_back(centre(whole, 288, 512), 31))
        pair = degradation(noise)(clip, np.random.default_rng(0))
        ways = {
            "before": engine(precision="float32"),
            "offline": adapted(pair.noisy, Plan()),
            "online": engine(mf2f=True),
        }
        scores = {way: mean_psnr(runner.denoise_pictures(pair.noisy), pair.clean) for way, runner in ways.items()}
        scores = {"input": mean_psnr(pair.noisy, pair.clean)} | scores
        report(f"{name}, {noise}", ", ".join(f"{way} {psnr:.2f}" for way, psnr in scores.items()))


def unseen(clips: Clips, folder: Path) -> None:
    """MF2F under noise that the default was not trained on."""
    _mf2f_gains(clips, "columns:12", "rows:12", "impulse:2")


def familiar(clips: Clips, folder: Path) -> None:
    """MF2F where it has little to gain, and must do no harm."""
    _mf2f_gains(clips, "camera", "compressed")


def sigma(clips: Clips, folder: Path) -> None:
    clean = next(iter(clips.values()))
    for truth in (10, 40):
        noisy = write_lossless(folder / f"{truth}.mkv", gaussian(clean, truth / 255, np.random.default_rng(0)))
        tuned = command("finetune", "--mf2f", noisy, "--tune", "sigma", "--sigma", 25)
        report(f"--tune sigma from 25, for a true {truth}", str(tuned["sigma"]))


def ramp(clips: Clips, folder: Path) -> None:
    clean = next(iter(clips.values()))
    levels = np.linspace(5, 40, clean.shape[2])[:, None] / 255
    noisy = write_lossless(folder / "ramp.mkv", clean + np.random.default_rng(0).normal(size=clean.shape) * levels)
    weights = command("finetune", "--mf2f", noisy, "--tune", "map", "--sigma", 25)["output"]
    if (tuned := checkpoint.load(Path(weights)).tuned_noise) is None:
        report("--tune map against a ramp from 5 to 40", "no gain")
        return
    learned = tuned.log_sigma.detach().exp().numpy()[0, 0]
    truth = np.broadcast_to(np.linspace(5, 40, learned.shape[1]), learned.shape)
    report("--tune map against a ramp from 5 to 40", f"r = {np.corrcoef(learned.ravel(), truth.ravel())[0, 1]:.3f}")


def blind_spot(clips: Clips, folder: Path) -> None:
    clip = centre(next(iter(clips.values())), 256, 384)
    clean = pictures(write_lossless(folder / "clean.mkv", clip))
    source = write_lossless(folder / "noisy.mkv", gaussian(clip, 25 / 255, np.random.default_rng(0)))
    noisy, scratch = pictures(source), ("--from-scratch", "--steps")
    report("white noise of sigma 25", f"{mean_psnr(noisy, clean):.2f} dB")
    report("stbn as bundled", f"{mean_psnr(engine(model='stbn').denoise_pictures(noisy), clean):.2f} dB")
    for options in ((), (*scratch, 3), (*scratch, 30), (*scratch, 200)):
        weights = command("finetune", "--blind-spot", source, "-y", *options)["output"]
        score = mean_psnr(engine(weights=weights).denoise_pictures(noisy), clean)
        report(" ".join(["after --blind-spot", *map(str, options)]), f"{score:.2f} dB")


def cost(clips: Clips, folder: Path) -> None:
    """The whole `finetune` command, in frames that the same machine denoises in that time."""
    clean, rng = next(iter(clips.values())), np.random.default_rng(0)
    long = np.concatenate([camera(clean[:: (-1) ** turn], 0.004, 0.006, rng) for turn in range(6)])
    source, began = write_lossless(folder / "noisy.mkv", long), time.perf_counter()
    command("finetune", "--mf2f", source)
    seconds, run = time.perf_counter() - began, command("run", source, folder / "out.mp4")
    report("the default offline run", f"{seconds:.0f} s, or {seconds / run['seconds'] * run['frames']:.0f} frames")


if __name__ == "__main__":
    main(unseen, familiar, sigma, ramp, blind_spot, cost)
