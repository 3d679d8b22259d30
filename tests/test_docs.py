"""The commands and the links of the README and the docs work as they are written."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
import typer.main

from tests.support.clips import ffmpeg, make_video, save_frames, scene, write_lossless
from vdenoise.cli.app import make_app
from vdenoise.media.raw.dng import encode_dng
from vdenoise.media.raw.reader import Sensor

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    f"{page.stem}-{number}": commands
    for page in PAGES
    for number, block in enumerate(re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    if (
        commands := [
            shlex.split(line, comments=True)[1:]
            for line in block.replace("\\\n", "").splitlines()
            if line.startswith("vdenoise ")
        ]
    )
}
ONLY_PARSED = re.compile(r"set8|DAVIS|official|cuda|--cluster|--paper|--peers|^doctor")
"""These need a download, a GPU, a cluster or minutes. Other tests run their like."""
SHORTENED = {
    "train": "--steps 1 --batch 1 --set pool=2 --set validation_clips=1 --set clip_frames=4 --set scenes=1",
    "finetune": "--steps 1",
    "bench": "--frames 2",
    "preview": "--weights fast",
}


def noisy(frames, size=(64, 96)):
    clip = scene(frames, size) * 0.2 + 0.4
    return clip + np.random.default_rng(0).normal(0, 0.03, clip.shape)


def make_input(name):
    """A tiny one that suits the name. Videos have few frames, and last as long as the examples need."""
    path = Path(name)
    folder = path.parent if "%" in name else path
    if folder.exists():
        return
    if name in ("clips/", "masters/"):
        path.mkdir()
        make_video(path / "a.mp4", "-pix_fmt", "yuv420p", size="64x64", frames=2)
    elif name in ("burst/", "tiffs/"):
        path.mkdir()
        for number, frame in enumerate((noisy(2)[..., 1] * 4000).astype("u2")):
            if name == "burst/":
                (path / f"{number}.dng").write_bytes(encode_dng(frame, Sensor("RGGB")))
            else:
                tifffile.imwrite(path / f"{number}.tif", frame)
    elif name in ("frames/", "photos/"):
        save_frames(path, noisy(3))
    elif name == "scan/" or "%" in name:
        folder.mkdir()
        make_video(path if "%" in name else path / "%04d.dpx", frames=3)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, (noisy(2)[..., 1] * 9000).astype("u2"), photometric="minisblack")
    else:
        rate = {"in.mp4": "1/10", "film.mkv": "1/300", "dusk.mp4": "1"}.get(name, "25")
        lossless = write_lossless(Path("lossless.mkv"), noisy(11))
        ffmpeg("-r", rate, "-i", lossless, *(["-c:v", "ffv1"] if path.suffix == ".mkv" else ["-crf", 8]), path)
        lossless.unlink()


@pytest.mark.usefixtures("few_crops")
@pytest.mark.parametrize("block", BLOCKS)
def test_the_commands_of_a_page_run(cli, tmp_path, monkeypatch, block):
    monkeypatch.chdir(tmp_path)
    for number, (name, *words) in enumerate(BLOCKS[block]):
        typer.main.get_command(make_app()).commands[name].make_context(name, list(words))
        if ONLY_PARSED.search(" ".join([name, *words])):
            continue
        make_input(next(word for word in words if not word.startswith("-") and re.search(r"[./]", word)))
        # The examples are alternatives, which may write the same file.
        if name == "run" and Path(words[1]).exists():
            Path(words[1]).rename(f"earlier-{number}")
        done = cli(name, *words, *SHORTENED.get(name, "").split())
        assert done.status == 0, (words, done.err)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), (name, anchor)
