"""Record what a release stores, for tests/released/test_promises.py.

Usage: PYTHONPATH=CHECKOUT python scripts/pin_release.py FOLDER

It uses only the command line and the public names, so it runs against any release. The checkpoints are thinned copies
of the release's bundled weights, and some that it trains and tunes as a user would.
"""

from __future__ import annotations

import io
import json
import os
import shutil
import sys
import tempfile
import zipfile
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import av
import cv2
import numpy as np
import safetensors.numpy
import tifffile
import torch
from safetensors import safe_open

import vdenoise
from vdenoise.cli.app import invoke

RECIPE = """\
format_version = 1
model = "swift"
config = "fast"
options = { widths = [8, 8, 8, 8], merge_width = 8 }
noise = "mix"
steps = 12
pool = 4
clip_size = 48
clip_frames = 5
validation_clips = 2
validate_every = 4
half = true
phases = [{ batch = 2, frames = 2, crop = 32 }]
"""
SMALL_MODELS = {
    "own-swift": ("swift", "fast", "{ widths = [8, 8, 8, 8], merge_width = 8 }"),
    "own-fastdvdnet-paper": ("fastdvdnet", "paper", "{ per_frame = 4, widths = [8, 8, 8] }"),
}
RECORDED_FRAMES = [0, 13, 19]
"""Of `long_shot`: the first, one by which steady detail has set in, and one of the pan."""
PATTERN_LENGTH = 61
"""A prime, so that no two rows of a kernel are alike."""
JOB_INPUTS = ("in.mkv", "in.ts")
JOB_INPUT_TIME = 1_700_000_000


def command(line: str, *more: str) -> Any:
    with redirect_stdout(printed := io.StringIO()):
        if status := invoke([*line.split(), *more, "--json"]):
            raise SystemExit(f"`{line}` ended with status {status}.")
    return json.loads(printed.getvalue())


def make_inputs(folder: Path) -> None:
    """Two photos, and a noisy video that pans over one of them."""
    rng = np.random.default_rng(0)
    (folder / "photos").mkdir(exist_ok=True)
    for number in range(2):
        photo = cv2.resize(rng.integers(40, 215, (4, 12, 3), np.uint8), (144, 48), interpolation=cv2.INTER_NEAREST)
        cv2.imwrite(str(folder / "photos" / f"{number}.png"), photo)
    frames = np.stack([photo[:32, t : t + 48] + rng.normal(0, 10, (32, 48, 3)) for t in range(64)])
    frames = frames.clip(0, 255).astype(np.uint8)
    with av.open(str(folder / "in.mkv"), "w") as output:
        stream = output.add_stream("libx264", 25, {"crf": "14"}, width=48, height=32)
        for frame in [*(av.VideoFrame.from_ndarray(rgb) for rgb in frames), None]:
            output.mux(stream.encode(frame))
    with av.open(str(folder / "in.mkv")) as source, av.open(str(folder / "in.ts"), "w") as output:
        stream = output.add_stream_from_template(source.streams.video[0])
        for number, packet in enumerate(packet for packet in source.demux() if packet.size):
            packet.stream, packet.pts, packet.dts = stream, packet.pts + 50_000, 40 * number + 49_800
            output.mux(packet)
    (folder / "recipe.toml").write_text(RECIPE)


def long_shot() -> np.ndarray:
    """Noisy frames of a faint texture, which stands still for fourteen frames and is then panned over."""
    rng = np.random.default_rng(1)
    wall = cv2.resize(rng.uniform(60, 190, (3, 5, 3)), (80, 48), interpolation=cv2.INTER_NEAREST)
    wall += rng.normal(0, 3, (48, 80, 1))
    # Clipping gives the noise of a black band a mean, which the brightness hold must keep.
    wall[24:] = 0
    frames = np.stack([wall[:, left : left + 64] for left in [0] * 14 + list(range(2, 14, 2))])
    return (frames + rng.normal(0, 14, frames.shape)).clip(0, 255).astype(np.uint8)


def changes_by(weights: Path, frames: np.ndarray, precision: str) -> np.ndarray:
    """What a checkpoint does to uint8 RGB frames, on the 0..1 scale. Raw weights get their green as a mosaic."""
    options = {"weights": str(weights), "device": "cpu", "precision": precision}
    if "raw" not in weights.stem:
        noisy = frames / np.float32(255)
        return np.stack(list(vdenoise.denoise_frames(noisy, vdenoise.Options(**options)))) - noisy
    mosaics = frames[..., 1].astype(np.uint16) * 257
    with tempfile.TemporaryDirectory() as scratch:
        for number, mosaic in enumerate(mosaics):
            tifffile.imwrite(Path(scratch, f"in{number:02}.tif"), mosaic)
        source, output = (Path(scratch, f"{name}%02d.tif") for name in ("in", "out"))
        vdenoise.denoise_file(source, output, vdenoise.Options(bayer="RGGB", **options), on_notice=lambda _: None)
        results = np.stack([tifffile.imread(path) for path in sorted(Path(scratch).glob("out*.tif"))])
    return (results.astype(np.float32) - mosaics) / 65535


def store_thinned_weights(archive: Path) -> None:
    """Each bundled network with its own header. Its large tensors repeat a short pattern, and so take little room."""
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_LZMA) as stored:
        for path in sorted((Path(vdenoise.__file__).parent / "weights" / "bundled").glob("*.safetensors")):
            if path.stem.startswith(("noise-map", "dust-detector")):
                continue
            with safe_open(path, "np") as file:
                metadata = file.metadata()
            tensors = safetensors.numpy.load_file(path)
            for name, values in tensors.items():
                if values.ndim > 1 and values.size > 16 * PATTERN_LENGTH:
                    pattern = np.random.default_rng(0).choice(values.ravel(), PATTERN_LENGTH)
                    tensors[name] = np.resize((pattern - pattern.mean()) / 4, values.shape)
            stored.writestr(path.name, safetensors.numpy.save(tensors, metadata))


def store_own_weights(folder: Path) -> None:
    for name, (model, config, options) in SMALL_MODELS.items():
        settings = ("--set", f"model={model}", "--set", f"options={options}", "--set", "noise=gaussian:15")
        # A network with batch norm needs this many steps, and this rate, before it does better than nothing.
        line = f"train --recipe recipe.toml --data photos --steps 240 --config {config} -o {name}.safetensors"
        command(line, *settings, "--set", "learning_rate=0.01", "--set", "average=0.9", "--set", "validate_every=80")
        shutil.copy(f"{name}.safetensors", folder)
    with mock.patch("vdenoise.adapt.mf2f.Mf2f.is_better", return_value=True):
        command("finetune --mf2f in.mkv --weights own-swift.safetensors --tune levels --sigma 3 --steps 12 -o tuned")
    shutil.copy("tuned", folder / "own-levels.safetensors")


def store_results(folder: Path) -> None:
    results = {"input": long_shot(), "recorded": np.array(RECORDED_FRAMES)}
    own = sorted(folder.glob("*.safetensors"))
    with tempfile.TemporaryDirectory() as thinned:
        shutil.unpack_archive(folder / "thinned.zip", thinned)
        for path in [*own, *sorted(Path(thinned).iterdir())]:
            results[path.stem] = changes_by(path, results["input"], "float32")[RECORDED_FRAMES].astype(np.float16)
    for path in own:
        # Not all weights have an integer form.
        with suppress(vdenoise.UsageError):
            in_integers = changes_by(path, results["input"], "int8")
            results[f"{path.stem} int8"] = in_integers[RECORDED_FRAMES].astype(np.float16)
    np.savez_compressed(folder / "changes.npz", **results)


def store_interrupted_training(folder: Path) -> None:
    clip_gradients, calls = torch.nn.utils.clip_grad_norm_, iter(range(6))

    def clip_or_interrupt(*arguments: Any) -> Any:
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return clip_gradients(*arguments)

    with mock.patch("torch.nn.utils.clip_grad_norm_", clip_or_interrupt):
        invoke(["train", "--recipe", "recipe.toml", "--data", "photos", "-o", "run.safetensors"])
    shutil.copytree("run.train", folder / "run.train", ignore=shutil.ignore_patterns("pool"))


def store_unfinished_job(folder: Path, source: str) -> None:
    def stop(done: int, total: int | None) -> None:
        if done == 56:
            raise KeyboardInterrupt

    os.utime(source, (JOB_INPUT_TIME, JOB_INPUT_TIME))
    with suppress(KeyboardInterrupt):
        vdenoise.denoise_file(source, "job.mp4", on_progress=stop)
    (work,) = Path().glob(".job.mp4.*")
    stored = shutil.move(work, folder / f"job-of-{source}")
    Path(stored, "lock").unlink(missing_ok=True)
    Path(stored, "name").write_text(work.name)


def main(folder: Path) -> None:
    folder.mkdir()
    make_inputs(folder)
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(folder, scratch, dirs_exist_ok=True)
        os.chdir(scratch)
        store_thinned_weights(folder / "thinned.zip")
        store_own_weights(folder)
        store_results(folder)
        store_interrupted_training(folder)
        for source in JOB_INPUTS:
            store_unfinished_job(folder, source)
        settings = "--preset fast --strength 1.5 --dust --noise-sample 0,0,48,48 --save-settings"
        cv2.imwrite("wall.png", np.random.default_rng(0).normal(100, 6, (64, 64, 3)).astype(np.uint8))
        command(f"run wall.png cleaned.png {settings}", str(folder / "settings.toml"))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
