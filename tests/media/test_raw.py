import struct

import cv2
import numpy as np
import pytest
import rawpy
import tifffile

from tests.support.clips import scene
from tests.support.reading import pictures
from vdenoise.data import synthetic_noise
from vdenoise.media.raw.dng import develop, encode_dng
from vdenoise.media.raw.reader import PATTERNS, Sensor, applied_matrix

BLACK, WHITE = (240, 250, 260, 270), 4095
SHOT, READ = 26.6 / 3855, 22 / 3855


def burst(folder, pattern="GBRG", frames=5, camera="Test camera"):
    """Writes noisy DNGs, and returns the sensor with the clean and the noisy samples."""
    folder.mkdir(exist_ok=True)
    sensor = Sensor(pattern, BLACK, WHITE, (0.5, 1, 0.6), orientation=6, camera=camera)
    # A lens is not as sharp as the drawing is, whose detail at single pixels would pass for noise.
    through_lens = np.stack([cv2.resize(frame, None, fx=2, fy=2) for frame in scene(frames)])
    linear = through_lens**2.2 * np.array(sensor.neutral, "f4")
    linear[:, :32] = 0
    clean = np.empty(linear.shape[:3], "f4")
    for place, colour in enumerate(pattern):
        clean[:, place // 2 :: 2, place % 2 :: 2] = linear[:, place // 2 :: 2, place % 2 :: 2, "RGB".index(colour)]
    black = np.tile(np.reshape(BLACK, (2, 2)), (96, 128))
    clean, noisy = (
        x * (WHITE - black) + black
        for x in (clean, synthetic_noise.sensor(clean, SHOT, READ, np.random.default_rng(0)))
    )
    noisy = noisy.round().clip(0, WHITE).astype("u2")
    for number, samples in enumerate(noisy):
        (folder / f"f{number}.DNG").write_bytes(encode_dng(samples, sensor))
    return sensor, clean, noisy


def read(path):
    with rawpy.imread(str(path)) as raw:
        tags = np.array(raw.raw_pattern).tolist(), raw.black_level_per_channel, raw.white_level, raw.camera_whitebalance
        return raw.raw_image_visible.copy(), (*tags, raw.color_matrix.tolist(), raw.sizes.flip)


def gain(result, noisy, clean):
    return 10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((result - clean) ** 2))


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_burst_is_denoised_as_raw_and_keeps_its_tags(cli, tmp_path, pattern):
    sensor, clean, noisy = burst(tmp_path / "in", pattern)
    noise = cli("run", tmp_path / "in", tmp_path / "out", "--json").json["noise"]
    assert (noise["shot"], noise["read"]) == pytest.approx((SHOT, READ), rel=0.25)
    results, tags = zip(*(read(tmp_path / "out" / f"f{number}.dng") for number in range(5)), strict=True)
    assert tags[0] == read(tmp_path / "in" / "f0.DNG")[1]
    assert gain(np.stack(results), noisy, clean) > 6
    assert results[2][:20].astype(float).mean() == pytest.approx(np.mean(BLACK), abs=3), "black must not be lifted"
    got, wanted = (develop(encode_dng(x.round().astype("u2"), sensor)).interleaved() for x in (results[2], clean[2]))
    assert got.mean(axis=(0, 1)) == pytest.approx(wanted.mean(axis=(0, 1)), abs=0.006)


def test_the_best_preset_is_cleaner(run, tmp_path):
    _, clean, noisy = burst(tmp_path / "in")
    gains = {}
    for preset in ("balanced", "best"):
        run(tmp_path / "in", tmp_path / preset, "--preset", preset)
        gains[preset] = gain(np.stack([read(tmp_path / preset / f"f{n}.dng")[0] for n in range(5)]), noisy, clean)
    assert gains["best"] > gains["balanced"] + 0.1


def test_strength_zero_keeps_every_sample_even_below_black(run, tmp_path):
    _, _, noisy = burst(tmp_path / "in", frames=1)
    run(tmp_path / "in" / "f0.DNG", tmp_path / "out.dng", "--strength", 0)
    assert noisy.min() < min(BLACK)
    assert np.array_equal(read(tmp_path / "out.dng")[0], noisy[0])


def test_a_merged_dng_is_the_first_frame_and_beats_that_frame_alone(run, tmp_path):
    _, clean, noisy = burst(tmp_path / "in")
    run(tmp_path / "in", tmp_path / "merged.dng")
    run(tmp_path / "in" / "f0.DNG", tmp_path / "alone.dng")
    merged, alone = (gain(read(tmp_path / name)[0], noisy[0], clean[0]) for name in ("merged.dng", "alone.dng"))
    assert merged > alone + 0.5 > 3


def test_a_burst_is_developed_upright_into_a_video(run, tmp_path):
    burst(tmp_path / "in", frames=3)
    run(tmp_path / "in", tmp_path / "out.mp4")
    assert [picture.size for picture in pictures(tmp_path / "out.mp4")] == [(256, 192)] * 3


def test_bare_mosaics_take_their_pattern_and_levels_as_options(run, tmp_path):
    _, clean, noisy = burst(tmp_path / "dng", frames=3)
    for number, samples in enumerate(noisy):
        tifffile.imwrite(tmp_path / f"frame{number}.tiff", samples)
    run(tmp_path / "frame%d.tiff", tmp_path / "out", "--bayer", "gbrg", "--black-level", 255, "--white-level", WHITE)
    assert gain(read(tmp_path / "out" / "frame1.dng")[0], noisy[1], clean[1]) > 5


def test_a_linear_dng_goes_through_the_rgb_path_with_a_notice(run, tmp_path):
    clean = scene()[0] ** 2.2 * 60000
    noisy = (
        (synthetic_noise.gaussian(scene()[0], 0.03, np.random.default_rng(0)).clip(0) ** 2.2 * 60000)
        .clip(0, 65535)
        .astype("u2")
    )
    (tmp_path / "in.dng").write_bytes(encode_dng(noisy, Sensor(None)))
    assert "denoised as RGB" in run(tmp_path / "in.dng", tmp_path / "out.dng").err
    assert gain(read(tmp_path / "out.dng")[0][..., :3], noisy, clean) > 3


def test_a_frame_from_another_camera_is_named(cli, tmp_path):
    sensor, _, noisy = burst(tmp_path / "in", frames=2)
    (tmp_path / "in" / "odd.dng").write_bytes(encode_dng(noisy[0], Sensor(sensor.pattern, camera="Another")))
    done = cli("run", tmp_path / "in", tmp_path / "out")
    assert (done.status, "odd.dng" in done.err, "Another" in done.err) == (1, True, True)


def test_the_colour_matrix_is_recovered_from_what_libraw_develops(tmp_path):
    camera = (0.7, -0.05, -0.1, -0.45, 1.2, 0.25, -0.1, 0.2, 0.65)
    samples = (synthetic_noise.mosaic(scene(1)[0] * 0.2 + 0.1) * 65535).astype("u2")
    (path := tmp_path / "a.dng").write_bytes(encode_dng(samples, Sensor("RGGB", xyz_to_camera=camera)))
    with rawpy.imread(str(path)) as raw:
        told = raw.color_matrix[:, :3]
    assert np.abs(told - np.eye(3)).max() > 0.5
    assert applied_matrix(path) == pytest.approx(told, abs=0.01)


def camera_dng(path, samples, *tags):
    """RGGB with four black levels, as a camera writes it: big-endian."""
    cfa = [(50706, 1, 4, (1, 4, 0, 0)), (33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2)), (50713, 3, 2, (2, 2))]
    levels = [(50714, 3, 4, BLACK), (50717, 4, 1, WHITE)]
    extra = [(*tag, True) for tag in (*cfa, *levels, *tags)]
    tifffile.imwrite(path, samples, byteorder=">", photometric=32803, subfiletype=0, metadata=None, extratags=extra)
    return path


@pytest.mark.parametrize(("top", "left"), [(1, 1), (3, 2), (2, 5)])
def test_an_odd_active_area_keeps_every_row_and_column(run, tmp_path, top, left):
    samples = np.random.default_rng(0).integers(300, 900, (60, 80), dtype="u2")
    area, crop = (50829, 4, 4, (top, left, top + 50, left + 70)), (50720, 4, 2, (70, 50))
    run(camera_dng(tmp_path / "in.dng", samples, area, crop), tmp_path / "out.dng", "--strength", 0)
    with tifffile.TiffFile(tmp_path / "out.dng") as tiff:
        tags = tiff.pages[0].tags
        assert np.array_equal(tiff.asarray(), samples[top : top + 50, left : left + 70])
        assert (tags[50720].value, tuple(tags[33422].value)) == ((70, 50), (0, 1, 1, 2))
        assert tuple(np.divide(tags[50714].value[::2], tags[50714].value[1::2])) == BLACK


def test_the_exif_exposure_data_is_kept(run, tmp_path):
    source = camera_dng(tmp_path / "in.dng", np.full((32, 32), 500, "u2"), (34664, 4, 1, 0))
    data = source.read_bytes()
    entries = struct.pack(">HHIIHHIH2x", 33434, 5, 1, len(data) + 30, 34855, 3, 1, 6400)
    pointer = struct.pack(">HHII", 34665, 4, 1, len(data))
    exif = struct.pack(">H", 2) + entries + struct.pack(">3I", 0, 1, 250)
    source.write_bytes(data.replace(struct.pack(">HHII", 34664, 4, 1, 0), pointer) + exif)
    run(source, tmp_path / "out.dng", "--strength", 0)
    with tifffile.TiffFile(tmp_path / "out.dng") as tiff:
        assert tiff.pages[0].tags["ExifTag"].value == {"ExposureTime": (1, 250), "ISOSpeedRatings": 6400}
    with rawpy.imread(str(tmp_path / "out.dng")) as raw:
        assert (raw.other.iso_speed, raw.other.shutter_speed) == pytest.approx((6400, 1 / 250))


def test_a_frame_that_comes_near_white_develops_no_brighter(run, tmp_path):
    # A smaller frame has too few blocks to tell shot noise from read noise.
    ramp = np.tile(np.linspace(400, 3000, 192), (128, 1))
    samples = (ramp + np.random.default_rng(0).normal(0, 1, ramp.shape) * 3 * np.sqrt(ramp - 250)).astype("u2")
    run(source := camera_dng(tmp_path / "in.dng", samples), tmp_path / "out.dng")
    before, after = (
        rawpy.imread(str(path)).postprocess(no_auto_bright=True, gamma=(1, 1), output_bps=16, user_wb=[1] * 4)
        for path in (source, tmp_path / "out.dng")
    )
    assert after.mean() == pytest.approx(before.mean(), rel=0.005)
    assert np.std(np.diff(after.astype(float), axis=0)) < 0.5 * np.std(np.diff(before.astype(float), axis=0))


def test_a_matrix_that_libraw_does_not_tell_is_found_once_for_a_burst(run, tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    for number in range(3):
        camera_dng(tmp_path / "in" / f"{number}.dng", np.full((32, 32), 500 + number, "u2"))
    found = []
    monkeypatch.setattr("vdenoise.media.raw.reader.applied_matrix", lambda path: found.append(path) or np.eye(3))
    monkeypatch.setattr("vdenoise.media.raw.reader._stated_matrix", lambda raw: None)
    run(tmp_path / "in", tmp_path / "out", "--strength", 0)
    assert len(found) == 1


def test_a_dng_keeps_its_xmp_its_first_opcodes_its_gain_table_and_its_camera(run, tmp_path):
    blocks = {700: (1, b"<x:xmpmeta/>"), 51008: (7, bytes(4)), 52525: (7, bytes(range(68)))}
    tags = [(code, kind, len(data), data) for code, (kind, data) in blocks.items()]
    source = camera_dng(
        tmp_path / "in.dng", np.full((32, 32), 500, "u2"), *tags, (271, 2, 0, "Make"), (272, 2, 0, "Model")
    )
    assert "lacks" not in run(source, tmp_path / "out.dng", "--strength", 0).err
    with tifffile.TiffFile(tmp_path / "out.dng") as tiff:
        kept = tiff.pages[0].tags
        assert {code: kept[code].astuple()[3] for code in blocks} == {code: data for code, (_, data) in blocks.items()}
        assert (kept[271].value, kept[272].value) == ("Make", "Model")


def test_a_raw_file_that_is_no_dng_keeps_its_make_and_model(run, tmp_path):
    source = camera_dng(tmp_path / "in.nef", np.full((32, 32), 500, "u2"), (271, 2, 0, "Make"), (272, 2, 0, "Model"))
    run(source, tmp_path / "out.dng", "--strength", 0)
    with tifffile.TiffFile(tmp_path / "out.dng") as tiff:
        assert [tiff.pages[0].tags[code].value for code in (271, 272)] == ["Make", "Model"]


def test_a_dng_keeps_its_users_crop_and_its_third_illuminant(run, tmp_path):
    tags = [(51125, 5, 4, (1, 8, 1, 8, 7, 8, 7, 8)), (52529, 3, 1, 17)]
    source = camera_dng(tmp_path / "in.dng", np.full((32, 32), 500, "u2"), *tags)
    run(source, tmp_path / "out.dng", "--strength", 0)
    with tifffile.TiffFile(tmp_path / "out.dng") as tiff:
        assert [tiff.pages[0].tags[code].value for code, *_ in tags] == [value for *_, value in tags]
