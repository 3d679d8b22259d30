"""A result is rounded once, at the depth and in the chroma format of its output, and does not band."""

import av
import cv2
import numpy as np
import pytest

from tests.support.clips import ffmpeg, make_video, write_luma
from tests.support.commands import interrupt
from tests.support.reading import luma_of, names_in, raw_samples

LOSSLESS = ("--codec", "ffv1")
RAMP = np.broadcast_to(np.linspace(60, 64, 192, dtype="f4"), (10, 64, 192))


def with_noise(clean, sigma=2):
    return clean + np.random.default_rng(0).normal(0, sigma, clean.shape)


def staircase(result):
    """How closely the error follows that of plainly rounding the ramp: 1 for as much, 0 for not at all."""
    steps = RAMP[4:].round() - RAMP[4:]
    return np.sum((result[4:] - RAMP[4:]) * steps) / np.sum(steps**2)


def pixel_format(path):
    with av.open(str(path)) as file:
        return file.streams.video[0].format.name


@pytest.fixture
def ramp(tmp_path):
    return write_luma(tmp_path / "in.mkv", with_noise(RAMP))


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_gradient_does_not_become_a_staircase(run, ramp, tmp_path, monkeypatch, backend):
    monkeypatch.setenv("VDENOISE_BACKEND", backend)
    run(ramp, tmp_path / "out.mkv", *LOSSLESS)
    result = luma_of(tmp_path / "out.mkv")
    assert abs(staircase(result)) < 0.15 and np.std(result[4:] - RAMP[4:]) < 0.6


@pytest.mark.parametrize("asking", [("--depth", 10), ("--depth", 16), ("-e", "pix_fmt=yuv420p10le")], ids=str)
def test_a_deeper_video_holds_the_levels_between_those_of_its_source(run, ramp, tmp_path, asking):
    run(ramp, tmp_path / "out.mkv", *LOSSLESS, *asking)
    result = luma_of(tmp_path / "out.mkv")[4:]
    assert np.mean(result % 1 > 0) > 0.6 and np.std(result - RAMP[4:]) < 0.29


@pytest.mark.parametrize("name", ["%d.png", "%d.tif"])
def test_deeper_images_do_too(run, ramp, tmp_path, name):
    run(ramp, tmp_path / "out" / name, "--depth", 16)
    green = cv2.imread(str(tmp_path / "out" / (name % 8)), cv2.IMREAD_UNCHANGED)[..., 1]
    error = green / 65535 * 219 + 16 - RAMP[0]
    assert green.dtype == np.uint16 and np.std(error) < 0.29 and abs(error.mean()) < 0.25


@pytest.mark.parametrize("name", ["out.y4m", "out.mkv"])
def test_rgb_frames_are_not_shifted_on_their_way_to_yuv(run, tmp_path, name):
    cv2.imwrite(str(tmp_path / "in.png"), with_noise(np.full((64, 96, 3), 230.0)).round().astype("u1"))
    run(tmp_path / "in.png", tmp_path / name, "--subsampling", 420, *LOSSLESS * (name == "out.mkv"))
    assert luma_of(tmp_path / name).mean() == pytest.approx(16 + 230 * 219 / 255, abs=0.3)


@pytest.mark.parametrize("depth", [8, 10])
def test_bars_and_blank_frames_stay_exact(run, tmp_path, depth):
    luma = with_noise(RAMP - 42)
    luma[:, :13], luma[..., -21:], luma[:2] = 16, 16, 20
    run(write_luma(tmp_path / "in.mkv", luma), tmp_path / "out.mkv", *LOSSLESS, "--depth", depth)
    result = luma_of(tmp_path / "out.mkv")
    assert (result[:2] == 20).all() and (result[2:, :13] == 16).all() and (result[2:, :, -21:] == 16).all()
    assert np.std((result - RAMP)[4:, 20:, :160]) < 1


def test_strength_zero_only_scales_the_samples(run, ramp, tmp_path):
    run(ramp, tmp_path / "out.mkv", *LOSSLESS, "--depth", 12, "--strength", 0)
    assert pixel_format(tmp_path / "out.mkv") == "yuv420p12le"
    assert np.array_equal(luma_of(tmp_path / "out.mkv"), luma_of(ramp))


def test_the_dither_is_the_same_after_a_resume(run, tmp_path):
    source = write_luma(tmp_path / "in.mkv", with_noise(np.broadcast_to(RAMP[0, :32, :64], (56, 32, 64))))
    options = ("--precision", "float32", "--preset", "fast", *LOSSLESS)
    run(source, tmp_path / "whole.mkv", *options)
    interrupt(source, tmp_path / "out.mkv", 50, precision="float32", preset="fast", codec="ffv1")
    assert run(source, tmp_path / "out.mkv", *options, "--json").json["resumed_frames"] == 48
    assert np.mean(luma_of(tmp_path / "out.mkv")[48:] != luma_of(tmp_path / "whole.mkv")[48:]) < 0.03


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("out.mp4", "--depth 10", "yuv420p10le"),
        ("out.mp4", "--depth 12", "yuv420p12le"),
        ("out.mkv", "--depth 16", "yuv420p16le"),
        ("out.mp4", "--subsampling 4:4:4", "yuv444p"),
        ("out.y4m", "--subsampling 422 --depth 10", "yuv422p10le"),
    ],
)
def test_an_encoder_is_found_for_the_depth_and_the_chroma_format(run, tmp_path, name, options, expected):
    source = make_video(tmp_path / "in.mp4", "-pix_fmt", "yuv420p", size="64x64", frames=2)
    assert not run(source, tmp_path / name, *options.split(), "--strength", 0).err
    assert pixel_format(tmp_path / name) == expected


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("out.mp4", "--depth 16"),
        ("out.mov", "--codec prores --subsampling 420"),
        ("%d.png", "--depth 10"),
        ("out.mkv", "--depth 9"),
    ],
)
def test_what_an_output_cannot_hold_is_refused(cli, ramp, tmp_path, name, options):
    done = cli("run", ramp, tmp_path / name, *options.split())
    assert (done.status, options.split()[-2][2:] in done.err) == (2, True)


def test_the_fields_of_dv_keep_their_own_colours_in_420(run, tmp_path):
    fields = "geq=lum=128:cb='if(mod(Y,2),200,60)':cr=128,setfield=bff"
    source = make_video(tmp_path / "in.mkv", "-c:v", "ffv1", filters=f"format=yuv411p,{fields}", frames=2)
    run(source, output := tmp_path / "out.mkv", "--subsampling", 420, "--strength", 0, *LOSSLESS)
    blue = np.frombuffer(raw_samples(output, "yuv420p"), "u1")[64 * 48 :][: 32 * 24].reshape(24, 32)
    assert (blue[0::2] == 60).all() and (blue[1::2] == 200).all()


def test_a_folder_can_choose_its_container_and_tells_its_sizes(cli, tmp_path):
    (tapes := tmp_path / "tapes").mkdir()
    for name in ("a.avi", "b.avi", "b.mov"):
        make_video(tapes / name, "-pix_fmt", "yuv420p", size="64x64", frames=2)
    options = ("--codec", "libx265", "--strength", 0)
    assert "--suffix .mkv" in cli("run", tapes, tmp_path / "failed", *options).err
    done = cli("run", tapes, output := tmp_path / "out", *options, "--suffix", "mkv", "--json")
    assert names_in(output) == ["a.mkv", "b.avi.mkv", "b.mov.mkv"]
    for key, folder in (("input_bytes", tapes), ("output_bytes", output)):
        sizes = [path.stat().st_size for path in sorted(folder.glob("[!.]*"))]
        assert ([file[key] for file in done.json["files"]], done.json[key]) == (sizes, sum(sizes))
    assert "kB became" in cli("run", tapes / "a.avi", tmp_path / "a.mkv", *options).err
    ffmpeg("-xerror", "-i", output / "a.mkv", "-f", "null", "-")
