"""What images hold beside their pixels is kept, or named in a notice."""

import zlib

import av
import cv2
import numpy as np
import OpenEXR
import pytest
import tifffile

from tests.support.clips import ffmpeg, scene
from tests.support.reading import names_in, raw_samples
from vdenoise.media.images.metadata import Portable

SIZE = (48, 64)
FAST = ("--preset", "fast")
PROFILE = bytes([0, 0, 0, 132]) + b"none\4\0\0\0mntrRGB XYZ ".ljust(32, b"\0") + b"acsp".ljust(32, b"\0")
PROFILE += bytes.fromhex("0000f6d6 00010000 0000d32d") + np.random.default_rng(0).bytes(48) + bytes(4)
DATE = "2019:07:14 21:30:00"


def shot(frames=3):
    """Clean and noisy RGB."""
    clean = scene(frames=frames, size=SIZE)
    return clean, (clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)).clip(0, 1).astype("f4")


def write_renders(folder, prefix="", kind="f2", **header):
    folder.mkdir()
    for number, frame in enumerate(shot()[1] ** 2.2):
        channels = {prefix + name: frame[..., index].astype(kind) for index, name in enumerate("RGB")}
        channels |= {f"ViewLayer.Normal.{name}": frame[..., 1] - index for index, name in enumerate("XYZ")}
        channels |= {f"ViewLayer.Albedo.{name}": frame[..., 0].astype("f2") for name in "RGB"}
        channels["id"] = np.full(SIZE, 2**31 + number, "u4")
        OpenEXR.File({"compression": OpenEXR.PIZ_COMPRESSION, **header}, channels).write(str(folder / f"{number}.exr"))
    return folder


def read_render(path):
    file = OpenEXR.File(str(path), separate_channels=True)
    header = {key: str(value) for key, value in file.header().items() if key != "channels"}
    return header, {name: channel.pixels for name, channel in file.channels().items()}


def window(left, top, right, bottom):
    return np.array([left, top], "i4"), np.array([right, bottom], "i4")


OVERSCAN = {"dataWindow": window(-8, -4, 55, 43), "displayWindow": window(0, 0, 47, 39)}


@pytest.mark.parametrize("prefix", ["", "ViewLayer.Combined."], ids=["plain", "Blender's"])
@pytest.mark.parametrize("kind", ["f2", "f4"])
def test_an_exr_changes_in_its_colour_alone(run, tmp_path, prefix, kind):
    extras = {"chromaticities": (0.713, 0.293, 0.165, 0.83, 0.128, 0.044, 0.32168, 0.33767), "owner": "a studio"}
    source = write_renders(tmp_path / "in", prefix, kind, **OVERSCAN, **extras)
    assert "lacks" not in run(source, tmp_path / "out", *FAST).err
    (header, before), (new_header, after) = (read_render(tmp_path / name / "1.exr") for name in ("in", "out"))
    assert new_header == header
    assert {name: pixels.dtype for name, pixels in after.items()} == {n: pixels.dtype for n, pixels in before.items()}
    assert {name for name in before if not np.array_equal(before[name], after[name])} == {prefix + c for c in "RGB"}
    green = shot()[0][1, ..., 1] ** 2.2
    assert np.std(after[prefix + "G"] - green) < 0.7 * np.std(before[prefix + "G"] - green)


def test_what_a_video_cannot_take_from_an_exr_is_named(run, tmp_path):
    source = write_renders(tmp_path / "in", owner="a studio", **OVERSCAN)
    notices = run(source, tmp_path / "out.mkv", "--strength", 0).err
    assert all(name in notices for name in ("layer ViewLayer.Normal", "layer id", "data window", "owner"))
    with av.open(str(tmp_path / "out.mkv")) as file:
        assert (file.streams.video[0].width, file.streams.video[0].height) == (48, 40)


def write_developed(folder, byteorder="<"):
    folder.mkdir()
    tags = [(274, 3, 1, 6, True), (315, 2, 0, "A. Photographer", True), (700, 1, 6, b"<xmp/>", True)]
    for number, frame in enumerate(shot()[1]):
        how = {"iccprofile": PROFILE, "datetime": DATE, "resolution": (300, 300), "byteorder": byteorder}
        tifffile.imwrite(folder / f"{number}.tif", (frame * 65535).astype("u2"), extratags=tags, metadata=None, **how)
    return folder


@pytest.mark.parametrize("byteorder", "<>")
def test_a_tiff_keeps_its_profile_orientation_date_and_resolution(run, tmp_path, byteorder):
    assert "lacks" not in run(write_developed(tmp_path / "in", byteorder), tmp_path / "out", *FAST).err
    with tifffile.TiffFile(tmp_path / "out" / "1.tif") as tiff:
        found = [tiff.pages.first.tags.valueof(code) for code in (34675, 274, 306, 315, 700, 282)]
    assert found == [PROFILE, 6, DATE, "A. Photographer", b"<xmp/>", (300, 1)]


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp"])
def test_another_format_takes_over_the_profile_and_the_exif_and_gives_them_back(run, tmp_path, suffix):
    source = write_developed(tmp_path / "in") / "0.tif"
    run(source, between := tmp_path / f"between{suffix}", "--strength", 0)
    assert Portable.of(between).icc == PROFILE
    run(between, tmp_path / "out.tif", "--strength", 0)
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert [tiff.pages.first.tags.valueof(code) for code in (34675, 274, 306)] == [PROFILE, 6, DATE]


def test_a_format_without_room_for_them_gets_a_notice(run, tmp_path):
    notices = run(write_developed(tmp_path / "in"), tmp_path / "out" / "%d.bmp", "--strength", 0).err
    assert all(name in notices for name in ("the ICC profile", "the date", "the orientation", "the XMP"))


def test_a_png_keeps_its_chunks(run, tmp_path):
    def chunk(kind, data):
        return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    chunks = [chunk(b"iCCP", b"mine\0\0" + zlib.compress(PROFILE)), chunk(b"tIME", bytes([7, 227, 7, 14, 21, 30, 0]))]
    chunks += [chunk(b"pHYs", bytes([0, 0, 46, 35, 0, 0, 46, 35, 1])), chunk(b"tEXt", b"Author\0A. Photographer")]
    plain = cv2.imencode(".png", (shot()[1][0] * 255).astype("u1"))[1].tobytes()
    (tmp_path / "in.png").write_bytes(plain[:33] + b"".join(chunks) + plain[33:])
    assert "lacks" not in run(tmp_path / "in.png", tmp_path / "out.png", *FAST).err
    assert all(each in (tmp_path / "out.png").read_bytes() for each in chunks)
    assert cv2.imread(str(tmp_path / "out.png")).shape == (*SIZE, 3)


def test_frames_keep_their_numbers_after_a_gap_and_a_video_says_that_it_closes_it(run, tmp_path):
    (tmp_path / "in").mkdir()
    for number, frame in zip((998, 999, 1003), shot()[1], strict=True):
        cv2.imwrite(str(tmp_path / "in" / f"{number:04}.png"), (frame * 255).astype("u1"))
    run(tmp_path / "in" / "%04d.png", tmp_path / "out" / "%05d.tif", "--strength", 0)
    assert names_in(tmp_path / "out") == ["00998.tif", "00999.tif", "01003.tif"]
    assert "gap after 0999.png" in run(tmp_path / "in", tmp_path / "out.mkv", "--strength", 0).err


@pytest.mark.parametrize(
    "pixel_format", ["gbrp10be", "gbrp10le", "gbrp12le", "rgb48be", "gray16le", "rgb24", "rgba64le"]
)
def test_dpx_keeps_its_samples_and_its_header(run, tmp_path, pixel_format):
    (scan := tmp_path / "scan").mkdir()
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=64x48:d=0.12,noise=alls=20", "-pix_fmt", pixel_format, scan / "%07d.dpx")
    data = bytearray((frame := scan / "0000002.dpx").read_bytes())
    data[260:270], data[801] = b"My project", 1
    frame.write_bytes(data)
    run(scan, tmp_path / "out", "--strength", 0)
    written = tmp_path / "out" / frame.name
    assert written.read_bytes()[:1664] == data[:1664]
    assert raw_samples(written, pixel_format) == raw_samples(frame, pixel_format)


def test_dpx_is_denoised_and_can_be_made_from_other_frames(run, tmp_path):
    clean, noisy = shot()
    tifffile.imwrite(tmp_path / "in.tif", (noisy * 65535).astype("u2"), photometric="rgb")
    run(tmp_path / "in.tif", tmp_path / "scan" / "%d.dpx", "--strength", 0)
    run(tmp_path / "scan", tmp_path / "out", *FAST)
    result = np.frombuffer(raw_samples(tmp_path / "out" / "2.dpx", "rgb48le"), "<u2").reshape(*SIZE, 3) / 65535
    assert np.std(result - clean[1]) < 0.7 * np.std(noisy[1] - clean[1])
