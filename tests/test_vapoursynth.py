"""The filter, in the real VapourSynth. `make vapoursynth-check` runs these where Python is older than 3.12."""

import random
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from tests.support.clips import scene, write_yuv
from tests.support.reading import planes_of
from vdenoise import Pipeline, UsageError

vs = pytest.importorskip("vapoursynth")
filter_module = pytest.importorskip("vdenoise.vapoursynth")
denoise, core = filter_module.denoise, vs.core
FAST = {"preset": "fast"}


def clip_of(rgb):
    blank = core.std.BlankClip(width=rgb.shape[2], height=rgb.shape[1], length=len(rgb), format=vs.RGBS)

    def filled(n, f):
        frame = f.copy()
        for index in range(3):
            np.asarray(frame[index])[:] = rgb[n, ..., index]
        frame.props["Number"] = n
        return frame

    return blank.std.ModifyFrame(blank, filled)


def converted(clip, form):
    is_rgb = core.get_video_format(form).color_family == vs.RGB
    return clip.resize.Bilinear(format=form, **({} if is_rgb else {"matrix_s": "709"}))


def clips(frames, form=vs.YUV420P8, size=(48, 64)):
    """Clean and noisy."""
    clean = scene(frames=frames, size=size, pan=0.5) * 0.7 + 0.15
    noisy = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)
    return converted(clip_of(clean), form), converted(clip_of(noisy), form)


def samples(frame):
    return np.concatenate([np.array(frame[index], "f4").ravel() for index in range(len(frame))])


def whole(clip):
    return np.stack([samples(frame) for frame in clip.frames()])


def error(a, b):
    return np.sqrt(np.mean(np.square(a - b)))


@pytest.fixture(autouse=True)
def _core_as_it_was():
    threads, cache = core.num_threads, core.max_cache_size
    yield
    core.num_threads, core.max_cache_size = threads, cache


@pytest.fixture(scope="module")
def forward():
    return whole(denoise(clips(50)[1], chunk=20, **FAST))


@pytest.mark.parametrize("order", ["reversed", "shuffled", "threads", "one core"])
def test_any_order_of_requests_gives_the_same_bytes(forward, order, monkeypatch):
    core.max_cache_size, core.num_threads = 1, 1 if order == "one core" else 8
    monkeypatch.setattr(filter_module, "_FEWEST_KEPT_FRAMES", 4)
    result, numbers = denoise(clips(50)[1], chunk=20, **FAST), list(range(50))[::-1]
    if order != "reversed":
        numbers = random.Random(0).sample(numbers, 12)
    with ThreadPoolExecutor(8 if order == "threads" else 1) as pool:
        frames = list(pool.map(lambda n: samples(result.get_frame(n)), numbers, timeout=300))
    assert np.array_equal(frames, forward[numbers])


def test_a_threaded_pass_denoises_each_chunk_once_and_keeps_few_frames(monkeypatch):
    core.num_threads, pushed, kept = 16, [], []
    push, frame = Pipeline.push, filter_module._Chunks.frame
    monkeypatch.setattr(Pipeline, "push", lambda self, given: pushed.append(1) or push(self, given))
    monkeypatch.setattr(filter_module._Chunks, "frame", lambda c, n: kept.append(len(c.finished)) or frame(c, n))
    assert len(whole(denoise(clips(50)[1] * 3, chunk=48, **FAST))) == 150
    assert len(pushed) <= 150 + 3 * (16 + 4) and max(kept) <= 48 + 32


def test_a_straight_pass_is_as_clean_as_a_run(run, tmp_path):
    clean, noisy = clips(72, size=(96, 128))
    planes = [np.stack([np.array(frame[index]) for frame in noisy.frames()]) for index in range(3)]
    run(write_yuv(tmp_path / "in.mkv", *planes), tmp_path / "out.mkv", "--codec", "ffv1")
    by_run = np.hstack([plane.reshape(72, -1) for plane in planes_of(tmp_path / "out.mkv")])
    filtered, truth = whole(denoise(noisy, chunk=32)), whole(clean)
    assert np.array_equal(filtered[:28], by_run[:28])
    assert 20 * np.log10(error(filtered, truth) / error(by_run, truth)) < 0.05


FORMATS = "YUV420P8 YUV422P10 YUV411P8 YUV444P16 YUV444PS YUV444PH GRAY8 GRAY12 GRAYS RGB24 RGB30 RGB48 RGBH RGBS"


@pytest.mark.parametrize("name", [*FORMATS.split(), "11 bits"])
def test_a_format_is_denoised_and_comes_back_with_its_properties(name):
    form = getattr(vs, name, None) or core.query_video_format(vs.YUV, vs.INTEGER, 11, 1, 1).id
    clean, noisy = clips(4, form)
    result = denoise(noisy, **FAST)
    assert (result.format.id, result.fps, len(result)) == (form, noisy.fps, 4)
    assert dict(result.get_frame(2).props) == dict(noisy.get_frame(2).props)
    assert error(whole(result), whole(clean)) < 0.6 * error(whole(noisy), whole(clean))


def test_full_range_is_read_from_the_properties():
    limited = clips(4, vs.YUV420P16)[1]
    full = denoise(limited.resize.Point(range_s="full"), sigma=6, **FAST).resize.Point(range_s="limited")
    assert error(whole(full), whole(denoise(limited, sigma=6, **FAST))) < 0.15 * 256


def test_linear_light_is_denoised_as_its_gamma_form_is():
    noisy = clips(4, vs.RGBS)[1].std.Limiter(0, 1)
    light = noisy.std.Expr("x 2.2 pow").std.SetFrameProps(_Transfer=8)
    assert error(whole(denoise(light, **FAST)).clip(0) ** (1 / 2.2), whole(denoise(noisy, **FAST))) < 0.002


def test_interlaced_frames_are_denoised_by_field():
    noisy = clips(4)[1].std.SetFieldBased(2)
    assert not np.array_equal(whole(denoise(noisy, **FAST)), whole(denoise(noisy.std.SetFieldBased(0), **FAST)))


def test_a_failure_of_the_source_is_an_error_and_spoils_nothing_after_it(forward):
    noisy, failures = clips(50)[1], [OSError("unreadable")]

    def fails_once(n, f):
        if n == 5 and failures:
            raise failures.pop()
        return f

    result = denoise(noisy.std.ModifyFrame(noisy, fails_once), chunk=20, **FAST)
    with pytest.raises(vs.Error, match="unreadable"):
        result.get_frame(7)
    assert np.array_equal(samples(result.get_frame(7)), forward[7])


@pytest.mark.parametrize(
    ("options", "cause"), [({"strenght": 2}, "no option 'strenght'"), ({"crf": 20}, "crf"), ({"chunk": 0}, "chunk")]
)
def test_a_wrong_option_is_refused_at_once(options, cause):
    with pytest.raises(UsageError, match=cause):
        denoise(clips(4)[1], **options)


def test_a_clip_that_changes_its_size_is_refused():
    with pytest.raises(UsageError, match="changes its format or its size"):
        denoise(core.std.Splice([clips(4)[1], clips(4, size=(96, 128))[1]], mismatch=True))


def test_vspipe_gives_the_same_bytes_for_a_part_under_a_small_cache(forward, tmp_path):
    (script := tmp_path / "denoise.vpy").write_text(
        f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
        "from tests.test_vapoursynth import clips, core, denoise\n"
        "core.max_cache_size = 1\n"
        "denoise(clips(50)[1], chunk=20, preset='fast').set_output()\n"
    )
    vspipe = shutil.which("vspipe", path=sysconfig.get_path("scripts"))
    done = subprocess.run([vspipe, "-s", "15", "-e", "29", "-r", "8", script, "-"], capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    assert np.array_equal(np.frombuffer(done.stdout, "u1").reshape(15, -1), forward[15:30])
