import subprocess
import sys

import numpy as np
import pytest

import vdenoise
from tests.support.clips import ffmpeg, make_video, scene, tone, write_lossless
from tests.support.commands import symlink
from tests.support.reading import audio_tracks, mean_psnr, pictures
from vdenoise.data.synthetic_noise import camera, gaussian


def test_a_noisy_video_comes_back_clean_with_its_audio(cli, tmp_path):
    clean = write_lossless(tmp_path / "clean.mkv", scene())
    noisy = write_lossless(tmp_path / "noisy.mkv", camera(scene(), 0.01, 0.01, np.random.default_rng(0)))
    ffmpeg("-i", noisy, *tone(), "-crf", 10, source := tmp_path / "in.mp4")
    report = cli("run", source, output := tmp_path / "out.mp4", "--json").json
    assert (report["frames"], report["model"]) == (6, "swift")
    assert report["noise"]["luma"] > 3 and report["seconds"] > 0 and report["device"]
    assert mean_psnr(pictures(output), pictures(clean)) > mean_psnr(pictures(source), pictures(clean)) + 3
    assert audio_tracks(output) == audio_tracks(source)
    assert len(list(tmp_path.iterdir())) == 4


def test_help_does_not_import_torch():
    check = "import sys, vdenoise.cli.app as a; assert a.invoke(['run', '-h']) == 0 and 'torch' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, check=False).returncode == 0


@pytest.mark.parametrize("name", ["my clip é.MP4", "take:1.mp4", "[bold]x[red].mp4", "100%d %s.mp4", "http:host.mp4"])
def test_odd_names_work_and_are_printed_as_they_are(cli, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    make_video(tmp_path / name, frames=1)
    done = cli("run", name, f"out {name}", "--strength", 0)
    assert (done.status, done.out, f"out {name}" in done.err) == (0, "", True)
    assert len(pictures(tmp_path / f"out {name}")) == 1


def truncated(path, *options):
    data = make_video(path, *options, frames=30).read_bytes()
    path.write_bytes(data[: len(data) // 2])


def unknown_codec(path):
    path.write_bytes(make_video(path, "-c:v", "mpeg4").read_bytes().replace(b"FMP4", b"ZZZZ"))


BAD_INPUTS = {
    "missing.mp4": (lambda path: None, "does not exist"),
    "empty.mp4": (lambda path: path.touch(), "is empty"),
    "text.mp4": (lambda path: path.write_text("hello"), "not a video"),
    "notes.txt": (lambda path: path.write_text("hello\n" * 500), "no video"),
    "sound.m4a": (lambda path: ffmpeg(*tone(), path), "only audio"),
    "cut.mp4": (truncated, "truncated"),
    "cut-faststart.mp4": (lambda path: truncated(path, "-movflags", "faststart"), "truncated"),
    "cut.mkv": (truncated, "truncated"),
    "unknown.avi": (unknown_codec, "unknown video codec"),
    "wide.y4m": (lambda path: path.write_bytes(b"YUV4MPEG2 W16400 H16 F25:1 C420\nFRAME\n"), "16384"),
    "vast.y4m": (lambda path: path.write_bytes(b"YUV4MPEG2 W60000 H60000 F25:1 C420\nFRAME\n"), "150 megapixels"),
    "broken.dng": (lambda path: path.write_bytes(b"II*\x00" * 99), "raw file"),
    "broken.png": (lambda path: path.write_bytes(b"\x89PNG" * 99), "cannot read the image"),
}


@pytest.mark.parametrize("name", BAD_INPUTS)
def test_bad_input_is_refused_with_its_cause(cli, tmp_path, name):
    make, cause = BAD_INPUTS[name]
    make(tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = cli("run", tmp_path / name, tmp_path / "out.mp4")
    assert (done.status, done.out) == (1, "")
    assert cause in done.err and name in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("old.mp4", 1, "--overwrite"),
        ("in.mp4 -y", 1, "the input itself"),
        ("link.mp4 -y", 1, "the input itself"),
        ("nowhere/out.mp4", 1, "does not exist"),
        ("out.xyz", 2, "video format"),
        ("out.png", 2, "one frame"),
        ("out.mp4 --codec nonsense", 1, "unknown video codec"),
        ("out.webm --codec libx264", 1, "cannot hold"),
        ("out.mp4 -e presett=slow", 2, "presett"),
        ("out.mp4 -e preset=nonsense", 1, "libx264"),
        ("out.mkv --codec ffv1 --crf 3", 2, "--crf"),
        ("out.mp4 --weights old.mp4", 1, "not a weights file"),
        ("out.mp4 --weights nothing", 1, "no weights file"),
        ("out.mp4 --weights raw", 1, "only for raw"),
        ("out.mp4 --model nonsense", 2, "swift, stbn"),
        ("out.mp4 --model stbn --preset fast", 2, "--preset"),
        ("out.mp4 --device cuda:99", 1, "not available"),
        ("out.mp4 --strength -1", 2, "--strength"),
        ("out.mp4 --start 99", 1, "beyond the last frame"),
        ("out.mp4 --mf2f", 1, "at least 10 frames"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_touched(cli, tmp_path, monkeypatch, arguments, status, cause):
    monkeypatch.chdir(tmp_path)
    source = make_video(tmp_path / "in.mp4", frames=2)
    if "link.mp4" in arguments:
        symlink(source, tmp_path / "link.mp4")
    (tmp_path / "old.mp4").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = cli("run", "in.mp4", *arguments.split())
    assert (done.status, cause in done.err) == (status, True), done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_demo_writes_its_files_and_a_real_gain(cli, tmp_path):
    demo = cli("demo", tmp_path, "--frames", 3, "--json").json
    assert demo["psnr_after"] > demo["psnr_before"] + 4
    assert sorted(map(str, tmp_path.iterdir())) == sorted(demo["files"])


def test_models_lists_weights_and_licences(cli):
    assert all(word in cli("models").out for word in ("swift", "derain", "non-commercial"))
    assert all(row["available"] == (row["source"] == "bundled") for row in cli("models", "--json").json["models"])


@pytest.mark.parametrize(("kind", "peak", "channels"), [("u1", 255, np.s_[:]), ("u2", 65535, 1), ("f8", 1, np.s_[:])])
def test_the_python_api_denoises_arrays(kind, peak, channels):
    clean = scene()[..., channels]
    noisy = (gaussian(clean, 0.05, np.random.default_rng(0)).clip(0, 1) * peak).astype(kind)
    results = np.stack(list(vdenoise.denoise_frames(iter(noisy))))
    assert (results.shape, results.dtype) == (noisy.shape, noisy.dtype)
    assert np.std(results / peak - clean) < 0.03


def test_the_python_api_denoises_a_file_and_raises_on_bad_input(tmp_path):
    seen, source = [], str(make_video(tmp_path / "in.mp4", frames=2))
    report = vdenoise.denoise_file(
        source, tmp_path / "out.mp4", vdenoise.Options(preset="fast"), on_progress=lambda *at: seen.append(at)
    )
    assert (report.frames, seen[-1]) == (2, (2, 2))
    with pytest.raises(vdenoise.VdenoiseError, match="shape"):
        list(vdenoise.denoise_frames([np.zeros((4, 4, 5), "u1")]))
