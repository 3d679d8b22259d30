import cv2
import numpy as np
import pytest
import tifffile

from tests.support.clips import ffmpeg, make_video, scene
from tests.support.commands import in_subprocess
from tests.support.reading import frame_times, looks, raw_samples
from vdenoise.media.images.metadata import Portable

UNTOUCHED = ("--strength", 0)


def write_frames(folder, names, depth=np.uint8, channels=3):
    folder.mkdir()
    frames = np.random.default_rng(0).integers(0, np.iinfo(depth).max, (len(names), 20, 30, channels)).astype(depth)
    for name, frame in zip(names, frames, strict=True):
        cv2.imwrite(str(folder / name), frame)
    return frames


@pytest.mark.parametrize(
    ("suffix", "depth", "channels"),
    [(".png", np.uint8, 4), (".PNG", np.uint16, 3), (".tif", np.uint16, 1), (".tiff", np.uint8, 3)],
)
def test_a_folder_comes_back_under_the_same_names(run, tmp_path, suffix, depth, channels):
    names = [f"shot {number}{suffix}" for number in (1, 2, 10)]
    frames = write_frames(tmp_path / "in", names, depth, channels)
    for stray in (".DS_Store", f"._shot 1{suffix}", "Thumbs.db"):
        (tmp_path / "in" / stray).write_bytes(b"junk")
    run(tmp_path / "in", tmp_path / "out", *UNTOUCHED)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(names)
    for name, frame in zip(names, frames, strict=True):
        assert np.array_equal(np.atleast_3d(cv2.imread(str(tmp_path / "out" / name), cv2.IMREAD_UNCHANGED)), frame)


def test_frames_go_into_a_video_in_natural_order_at_the_given_rate(run, tmp_path):
    frames = write_frames(tmp_path / "in", ["f1.png", "f2.png", "f10.png"])
    run(tmp_path / "in", output := tmp_path / "out.mkv", "--fps", "29.97", "--codec", "ffv1", *UNTOUCHED)
    assert raw_samples(output, "bgr24") == frames.tobytes()
    assert frame_times(output) == pytest.approx([0, 1001 / 30000, 2002 / 30000], abs=0.001)
    run(tmp_path / "in", tmp_path / "out.mp4", *UNTOUCHED)
    assert looks(tmp_path / "out.mp4")["layout"].subsampling == "420"


def test_patterns_keep_their_numbers_and_leave_other_files_alone(cli, run, tmp_path):
    write_frames(folder := tmp_path / "in", ["a_0007.png", "a_0008.png", "b_0001.png"])
    run(folder / "a_%04d.png", folder / "clean_%03d.tif", *UNTOUCHED)
    assert sorted(path.name for path in folder.glob("clean*")) == ["clean_007.tif", "clean_008.tif"]
    assert len(list(folder.iterdir())) == 5
    assert "already exists" in cli("run", folder / "a_%04d.png", folder / "clean_%03d.tif").err
    assert "the input itself" in cli("run", folder, folder, "-y").err


@pytest.mark.parametrize("name", ["frames", "frames/%03d.exr", "frames/%03d.jpg"])
def test_a_video_becomes_pictures_and_back(run, tmp_path, name):
    source = make_video(tmp_path / "in.mp4", "-pix_fmt", "yuv420p", frames=3, filters="gblur=sigma=3")
    run(source, tmp_path / name, *UNTOUCHED)
    run(tmp_path / "frames", tmp_path / "back.mkv", "--codec", "libx264rgb", "--crf", 0, *UNTOUCHED)
    before, after = (
        np.frombuffer(raw_samples(path, "rgb24"), "u1").astype(int) for path in (source, tmp_path / "back.mkv")
    )
    assert np.abs(before - after).mean() < 4


def test_a_tiff_stack_is_denoised_page_by_page(run, tmp_path):
    clean = scene()[..., 1] * 40000
    noisy = (clean + np.random.default_rng(0).normal(2000, 1500, clean.shape)).clip(0).astype("u2")
    tifffile.imwrite(tmp_path / "in.tif", noisy, photometric="minisblack")
    run(tmp_path / "in.tif", tmp_path / "out.tif")
    result = tifffile.imread(tmp_path / "out.tif")
    assert (result.shape, result.dtype) == (noisy.shape, noisy.dtype)
    assert np.std(result - clean) < 900


def test_exr_keeps_light_beyond_white(run, tmp_path):
    light = np.tile(np.linspace(-0.01, 8, 64, dtype="f4"), (3, 32, 1))
    raw = ["-f", "rawvideo", "-pix_fmt", "gbrpf32le", "-s", "64x32", "-i", "-"]
    ffmpeg(*raw, tmp_path / "in.exr", feed=light.tobytes())
    run(tmp_path / "in.exr", tmp_path / "out.exr")
    result = np.frombuffer(raw_samples(tmp_path / "out.exr", "gbrpf32le"), "f4").reshape(light.shape)
    assert result.mean(axis=1) == pytest.approx(light[:, 0], rel=0.02, abs=0.005)
    # The top and bottom rows of so steep a ramp move most.
    assert result == pytest.approx(light, rel=0.04, abs=0.005)


def test_a_phone_picture_stays_upright(run, tmp_path):
    exif = b"II*\x00\x08\x00\x00\x00\x01\x00\x12\x01\x03\x00\x01\x00\x00\x00\x06\x00\x00\x00\x00\x00\x00\x00"
    blocks = [np.frombuffer(exif, "u1")[None]]
    data = cv2.imencodeWithMetadata(".jpg", np.zeros((20, 30, 3), "u1"), [cv2.IMAGE_METADATA_EXIF], blocks)[1]
    (source := tmp_path / "in.jpg").write_bytes(data.tobytes())
    run(source, tmp_path / "out.jpg", *UNTOUCHED)
    assert cv2.imread(str(tmp_path / "out.jpg")).shape == (30, 20, 3)
    run(source, tmp_path / "out.mp4", *UNTOUCHED)
    assert looks(tmp_path / "out.mp4")["display_matrix"] == Portable.of(source).display_matrix() != None  # noqa: E711


def test_a_frame_of_another_size_is_named(cli, tmp_path):
    write_frames(tmp_path / "in", ["1.png", "2.png"])
    cv2.imwrite(str(tmp_path / "in" / "3.png"), np.zeros((9, 9, 3), "u1"))
    done = cli("run", tmp_path / "in", tmp_path / "out")
    assert (done.status, "3.png is 9x9" in done.err, (tmp_path / "out").exists()) == (1, True, False)


def test_y4m_goes_through_pipes(tmp_path):
    source = make_video(tmp_path / "in.y4m", "-pix_fmt", "yuv422p10le", "-strict", -1, filters="setsar=4/3")
    done = in_subprocess("run", "-", "-", *UNTOUCHED, input=source.read_bytes(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (output := tmp_path / "out.y4m").write_bytes(done.stdout)
    assert raw_samples(output, "yuv422p10le") == raw_samples(source, "yuv422p10le")
    assert looks(output) == looks(source)
    assert sorted(tmp_path.iterdir()) == [source, output]
