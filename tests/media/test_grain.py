"""Grain is made anew as the source had it: in the pixels, by an AV1 decoder, or from a table."""

import cv2
import numpy as np
import pytest

from tests.support.clips import ffmpeg, make_video, tone, write_luma, write_yuv
from tests.support.commands import interrupt
from tests.support.reading import audio_tracks, frame_times, looks, luma_of, planes_of
from vdenoise.media.grain.measure import measure_grain
from vdenoise.media.grain.model import GrainModel, GrainStrength
from vdenoise.media.layout import Layout
from vdenoise.media.picture import Picture

FAST = ("--preset", "fast")
SIZE = (96, 192)
BANDS = [np.s_[..., start + 8 : start + 56] for start in (0, 64, 128)]
WALL = np.repeat([50.0, 120, 200], 64) + np.linspace(0, 8, SIZE[0])[:, None]
SIGMAS = np.repeat([3.0, 7, 4], 64)


def grain(frames, blur, size=SIZE, seed=0):
    white = np.random.default_rng(seed).normal(0, 1, (frames, *size))
    shaped = np.stack([cv2.GaussianBlur(frame, (0, 0), blur) for frame in white])
    return shaped / shaped.std()


def correlation(noise, axis=-1):
    return np.mean(noise * np.roll(noise, 1, axis)) / np.mean(noise**2)


def assert_alike(made, true):
    assert [made[band].std() for band in BANDS] == pytest.approx([true[band].std() for band in BANDS], rel=0.2)
    for axis in (-1, -2):
        assert correlation(made, axis) == pytest.approx(correlation(true, axis), abs=0.1)
    assert abs(np.corrcoef(made.ravel(), true.ravel())[0, 1]) < 0.2


def added_by_the_decoder(path):
    with_grain, without = (
        planes_of(path, "-c:v", "libdav1d", *more) for more in ([], ["-export_side_data", "film_grain"])
    )
    return [a - b for a, b in zip(with_grain, without, strict=True)]


@pytest.mark.parametrize(("blur", "depth"), [(0.4, 8), (0.8, 10)])
@pytest.mark.parametrize("codec", ["ffv1", "libaom-av1"])
def test_the_new_grain_has_the_strength_and_the_coarseness_of_the_old(run, tmp_path, codec, blur, depth):
    true = grain(10, blur) * SIGMAS
    source, output = write_luma(tmp_path / "in.mkv", WALL + true), tmp_path / "out.mkv"
    run(source, output, "--codec", codec, "--regrain", 1, "--depth", depth)
    assert_alike(luma_of(output) - WALL if codec == "ffv1" else added_by_the_decoder(output)[0], true)


@pytest.mark.parametrize("codec", ["ffv1", "av1"])
def test_colour_grain_is_kept_and_the_amount_scales_it(run, tmp_path, codec):
    luma = grain(8, 0.5)
    with_luma = luma.reshape(8, 48, 2, 96, 2).mean(axis=(2, 4))
    blue, red = 4 * grain(8, 0.3, (48, 96), 1), 3 * with_luma + 1.5 * grain(8, 0.3, (48, 96), 2)
    source, output = write_yuv(tmp_path / "in.mkv", WALL + 5 * luma, 128 + blue, 128 + red), tmp_path / "out.mkv"
    run(source, output, "--codec", codec, "--regrain", 2)
    made = (
        added_by_the_decoder(output)
        if codec == "av1"
        else [a - b for a, b in zip(planes_of(output), (WALL, 128, 128), strict=True)]
    )
    assert [plane.std() for plane in made] == pytest.approx([10, 2 * blue.std(), 2 * red.std()], rel=0.2)
    pooled = made[0].reshape(8, 48, 2, 96, 2).mean(axis=(2, 4)).ravel()
    shared = [np.corrcoef(pooled, plane.ravel())[0, 1] for plane in made[1:]]
    assert shared == pytest.approx([0, np.corrcoef(with_luma.ravel(), red.ravel())[0, 1]], abs=0.15)


def test_grain_that_runs_in_one_direction_keeps_that_direction():
    white = np.random.default_rng(0).normal(0, 0.02, (128, 128)).astype("f4")
    slanted, flat = white + np.roll(white, (1, 1), (0, 1)), np.full((128, 128), 0.5, "f4")
    layout, clean = Layout("yuv", full_range=False), Picture((flat,), "grey")
    model = GrainModel.fitted(
        measure_grain(Picture((flat + slanted,), "grey"), clean, layout, 0), layout, GrainStrength(1)
    )
    made = model.added_to(clean, 0).planes[0] - flat
    along, across = (np.mean(made * np.roll(made, shift, (0, 1))) / made.var() for shift in ((1, 1), (1, -1)))
    assert (along, across) == pytest.approx((0.5, 0), abs=0.1)


@pytest.mark.parametrize("codec", ["ffv1", "av1"])
def test_black_bars_get_no_grain(run, tmp_path, codec):
    luma = WALL + grain(6, 0.5) * SIGMAS
    luma[:, :40] = 16
    run(write_luma(tmp_path / "in.mkv", luma), output := tmp_path / "out.mkv", "--codec", codec, "--regrain", 1, *FAST)
    made = added_by_the_decoder(output)[0] if codec == "av1" else luma_of(output) - np.where(luma == 16, 16, WALL)
    assert not made[:, :32].any() and made[:, 48:].std() > 2


@pytest.fixture
def two_scenes(tmp_path):
    """The second begins at frame 30, and has grain twice as strong."""
    rng = np.random.default_rng(0)
    first, second = (cv2.resize(rng.uniform(50, 200, (2, 3)), (96, 64), interpolation=cv2.INTER_NEAREST) for _ in "ab")
    noise = grain(60, 0.5, (64, 96))
    return write_luma(tmp_path / "in.mkv", np.concatenate([first + 3 * noise[:30], second + 6 * noise[30:]]))


def assert_follows_the_scenes(made):
    assert made.std(axis=(1, 2)) == pytest.approx([3] * 30 + [6] * 30, rel=0.25)


@pytest.mark.parametrize("how", ["resumed", "workers"])
def test_a_table_has_an_entry_for_each_scene_and_libaom_reads_it(run, two_scenes, tmp_path, how):
    table, clean = tmp_path / "grain.tbl", tmp_path / "clean.mkv"
    if how == "resumed":
        interrupt(two_scenes, clean, 55, preset="fast", grain_table=table)
    done = run(
        two_scenes, clean, *FAST, "--grain-table", table, "--json", *["--device", "cpu,cpu"] * (how == "workers")
    )
    assert done.json["resumed_frames"] == 48 * (how == "resumed")
    lines = table.read_text().splitlines()
    assert [line.split()[0] for line in lines] == ["filmgrn1", *["E", "p", "sY", "sCb", "sCr", "cY", "cCb", "cCr"] * 2]
    encoding = ("-c:v", "libaom-av1", "-cpu-used", 8, "-aom-params", f"film-grain-table={table}")
    ffmpeg("-i", clean, *encoding, encoded := tmp_path / "av1.mkv")
    assert_follows_the_scenes(added_by_the_decoder(encoded)[0])


def test_av1_with_grain_resumes(run, two_scenes, tmp_path):
    interrupt(two_scenes, output := tmp_path / "out.mp4", 55, preset="fast", codec="av1", regrain=1.0)
    assert run(two_scenes, output, *FAST, "--codec", "av1", "--regrain", 1, "--json").json["resumed_frames"] == 48
    assert_follows_the_scenes(added_by_the_decoder(output)[0])


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv", "out.webm"])
def test_libaom_keeps_the_times_the_colours_and_the_sound(run, tmp_path, name):
    tags = "setparams=range=pc:colorspace=bt2020nc:color_primaries=bt2020:color_trc=arib-std-b67"
    times = "settb=1/1000,setpts='N*40+mod(N,3)*11'"
    options = ("-pix_fmt", "yuv420p10le", "-fps_mode", "passthrough", "-enc_time_base:v", "1/1000", "-c:a", "libopus")
    source = make_video(tmp_path / "in.mkv", *options, inputs=tone(), filters=f"format=yuv420p10le,{tags},{times}")
    run(source, output := tmp_path / name, "--codec", "libaom-av1", "--strength", 0)
    assert frame_times(output) == pytest.approx(frame_times(source), abs=0.002)
    assert looks(output) == looks(source)
    assert audio_tracks(output)[0].digest == audio_tracks(source)[0].digest


def test_an_av1_encoder_that_cannot_write_grain_is_not_used_in_silence(cli, two_scenes, tmp_path):
    line = ("run", two_scenes, tmp_path / "out.mkv", "--codec", "libsvtav1", "--regrain", 1, "--duration", 0.08, *FAST)
    assert cli(*line, "-e", "preset=4").status == 2
    assert "encoded by libaom-av1" in cli(*line).err
    assert added_by_the_decoder(tmp_path / "out.mkv")[0].std() > 2


def test_a_wrong_option_of_libaom_is_named_before_any_work(cli, two_scenes, tmp_path):
    done = cli("run", two_scenes, tmp_path / "out.mkv", "--codec", "libaom-av1", "-e", "nonsense=1")
    assert (done.status, "nonsense" in done.err) == (1, True)
