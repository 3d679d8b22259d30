"""Kill real runs and resume them; and what segments cost in quality and in time."""

from __future__ import annotations

import random
import subprocess
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

import vdenoise
from benchmarks.common import COMMAND, Clips, centre, command, engine, main, report, there_and_back
from benchmarks.files import audio_hash, ffmpeg, frame_times, pictures, write_lossless
from vdenoise.bench.metrics import psnr
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.jobs.store import Store
from vdenoise.media.picture import Picture
from vdenoise.media.video.encoders import EncoderChoice
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.writer import VideoWriter

LOSSLESS = ("--codec", "ffv1")


def _film(clips: Clips, folder: Path, frames: int, size: tuple[int, int]) -> tuple[Path, list[Picture]]:
    """A noisy H.264 file with audio, and its clean pictures."""
    clean = np.stack(there_and_back(centre(next(iter(clips.values())), *size), frames))
    noisy = write_lossless(folder / "noisy.mkv", gaussian(clean, 12 / 255, np.random.default_rng(0)))
    ffmpeg(
        "-i",
        noisy,
        "-f",
        "lavfi",
        "-i",
        f"sine=r=48000:d={frames / 25}",
        "-crf",
        14,
        "-preset",
        "veryfast",
        folder / "film.mp4",
    )
    return folder / "film.mp4", pictures(write_lossless(folder / "clean.mkv", clean))


def _start(source: Path, output: Path) -> subprocess.Popen[bytes]:
    return subprocess.Popen([*COMMAND, "run", source, output, *LOSSLESS, "--quiet"], stderr=subprocess.DEVNULL)


def _segments(output: Path) -> list[int]:
    return [int(path.stem.split("_")[2]) for path in Store.beside(output).folder.glob("[!.]*.segment")]


def kills(clips: Clips, folder: Path) -> None:
    """At least twenty SIGKILLs at seeded moments, from start-up to the final join."""
    source, rng, output = _film(clips, folder, 600, (96, 128))[0], random.Random(0), folder / "out.mkv"
    began = time.perf_counter()
    command("run", source, folder / "whole.mkv", *LOSSLESS)
    seconds, whole = time.perf_counter() - began, pictures(folder / "whole.mkv")
    killed, agreements = 0, []
    while killed < 20 or _segments(output):
        process = _start(source, output)
        with suppress(subprocess.TimeoutExpired):
            process.wait(rng.uniform(0.1, 0.75) * seconds if killed < 20 else None)
        killed += process.poll() is None
        process.kill()
        if process.wait() > 0:
            raise SystemExit("a resumed run failed.")
        # Whatever is under the output's name, even straight after a kill, must be the whole film.
        if output.exists():
            is_in_time = np.allclose(frame_times(output), frame_times(source), rtol=0, atol=0.002)
            if not (is_in_time and audio_hash(output) == audio_hash(source)):
                raise SystemExit("a resumed run lost timestamps or audio.")
            agreements += [min(psnr(a, b) for a, b in zip(pictures(output), whole, strict=True))]
            output.unlink()
    report(f"{killed} kills over {len(agreements)} jobs, worst frame against one run", f"{min(agreements):.1f} dB")


def finishing(clips: Clips, folder: Path) -> None:
    source, output = _film(clips, folder, 1000, (192, 256))[0], folder / "out.mkv"
    process = _start(source, output)
    while sum(_segments(output)) < 720 and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    engine()  # Start-up is left aside.
    rest, whole = (
        vdenoise.denoise_file(source, path, vdenoise.Options(codec="ffv1"), on_notice=print)
        for path in (output, folder / "w.mkv")
    )
    report(
        f"finishing after {rest.resumed_frames} of 1000 frames", f"{rest.seconds / whole.seconds:.2f} of a whole run"
    )


def joins(clips: Clips, folder: Path) -> None:
    """Two workers start cold at their joins. One process keeps its state, and pays only for storing segments."""
    source, clean = _film(clips, folder, 240, (270, 480))
    runner, options, ratios = engine(), vdenoise.Options(codec="ffv1", overwrite=True), []

    def unsegmented() -> None:
        reader = VideoReader(source)
        writer = VideoWriter(folder / "one.mkv", reader.info, EncoderChoice("ffv1"))
        encoder, results = writer.encoder(), runner.run(reader.frames())
        frames = (replace(result.frame, picture=result.picture) for result in results)
        coded = [*(item for frame in frames for item in encoder.encode(frame)), *encoder.flush()]
        writer.write(lambda: iter(coded), folder / "one.mkv")

    for _ in range(3):
        began = time.perf_counter()
        unsegmented()
        seconds = time.perf_counter() - began
        ratios.append(vdenoise.denoise_file(source, folder / "out.mkv", options).seconds / seconds)
    report("time in segments over time without, three tries", str(np.round(ratios, 3)))
    command("run", source, folder / "two.mkv", *LOSSLESS, "--device", "cpu,cpu")
    trios = zip(pictures(folder / "two.mkv"), pictures(folder / "one.mkv"), clean, strict=True)
    report("two workers against one, worst frame", f"{min(psnr(a, c) - psnr(b, c) for a, b, c in trios):+.3f} dB")


if __name__ == "__main__":
    main(kills, finishing, joins)
