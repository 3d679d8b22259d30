"""`vdenoise.Pipeline`."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from tests.support.clips import make_video, scene
from vdenoise import Options, Pipeline, UsageError, VdenoiseError, denoise_frames
from vdenoise.weights.store import Weights

FAST = Options(preset="fast")
every_back_end = pytest.mark.parametrize("backend", ["native", "torch"])


def noisy(frames=6, size=(32, 48)):
    return (scene(frames, size) + np.random.default_rng(0).normal(0, 0.05, (frames, *size, 3))).clip(0, 1)


def through(pipeline, frames):
    return [result for frame in frames for result in pipeline.push(frame)] + pipeline.flush()


@every_back_end
@pytest.mark.parametrize(("kind", "peak"), [("u1", 255), ("u2", 65535), ("f4", 1), ("f8", 1)])
@pytest.mark.parametrize("channels", [np.s_[...], np.s_[..., 1]], ids=["rgb", "grey"])
def test_arrays_come_back_cleaner_in_their_own_shape_and_type(kind, peak, channels, backend, monkeypatch):
    monkeypatch.setenv("VDENOISE_BACKEND", backend)
    given, clean = (noisy()[channels] * peak).astype(kind), scene(6, (32, 48))[channels] * peak
    with Pipeline(FAST) as pipeline:
        results = np.stack(through(pipeline, given))
    assert (results.shape, results.dtype) == (given.shape, given.dtype)
    assert np.std(results - clean) < 0.6 * np.std(given - clean)


def test_the_model_is_loaded_once_and_each_clip_starts_afresh(monkeypatch):
    loads, load = [], Weights.load
    monkeypatch.setattr(Weights, "load", lambda self: loads.append(self) or load(self))
    with Pipeline(FAST) as pipeline:
        first, other, again = (through(pipeline, clip) for clip in (noisy(), noisy(3, (20, 24)), noisy()))
        assert pipeline.flush() == []
    assert len(loads) == 1 and len(other) == 3 and np.array_equal(first, again)
    with pytest.raises(UsageError, match="closed"):
        pipeline.push(noisy()[0])


def test_the_caller_may_refill_its_buffer():
    def refilled():
        buffer = np.empty((32, 48, 3))
        for buffer[:] in noisy():
            yield buffer

    assert np.array_equal(list(denoise_frames(refilled(), FAST)), list(denoise_frames(noisy(), FAST)))


@every_back_end
@pytest.mark.parametrize("repeats", [1, 5])
@pytest.mark.parametrize(
    "options", [{}, {"preset": "best"}, {"dust": True, "fixed_pattern": True}, {"strength": 0}], ids=str
)
def test_no_more_frames_wait_than_the_latency_says(options, repeats, backend, monkeypatch):
    monkeypatch.setenv("VDENOISE_BACKEND", backend)
    with Pipeline(Options(**{"preset": "fast"} | options)) as pipeline:
        latency, waiting, rng = pipeline.latency, [0], np.random.default_rng(0)
        scene = np.linspace(0.2, 0.8, 8)
        while len(waiting) < latency + 12:
            frame = rng.normal(scene, 0.05, (8, 8))
            for _ in range(repeats):
                waiting.append(waiting[-1] + 1 - len(pipeline.push(frame)))
        assert max(waiting) <= latency and len(pipeline.flush()) == waiting[-1]
    assert max(waiting) >= latency * repeats / 10


@every_back_end
@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p10le", "nv12", "rgba", "gray16le"])
def test_video_frames_keep_their_format_and_times_and_are_what_run_gives(
    run, tmp_path, pixel_format, backend, monkeypatch
):
    monkeypatch.setenv("VDENOISE_BACKEND", backend)
    stored = {"nv12": "yuv420p", "rgba": "bgra"}.get(pixel_format, pixel_format)
    source = make_video(tmp_path / "in.mkv", "-pix_fmt", stored, "-c:v", "ffv1", "-color_trc", "bt709", frames=4)
    with av.open(str(source)) as container:
        given = [frame.reformat(format=pixel_format) for frame in container.decode(video=0)]
    with Pipeline(FAST) as pipeline:
        results = through(pipeline, given)

    def form(frame):
        return frame.format.name, frame.pts, frame.time_base, frame.duration, frame.color_range, frame.color_trc

    assert list(map(form, results)) == list(map(form, given)) and results[-1].time_base == Fraction(1, 1000)
    run(source, tmp_path / "out.mkv", "--preset", "fast")
    with av.open(str(tmp_path / "out.mkv")) as container:
        for result, before, written in zip(results, given, container.decode(video=0), strict=True):
            seen = [frame.reformat(format=stored).to_ndarray(format="rgb24") for frame in (result, written, before)]
            assert np.array_equal(seen[0], seen[1]) and not np.array_equal(seen[0], seen[2])


@pytest.mark.parametrize(
    "option",
    [{"start": 1}, {"compare": True}, {"deinterlace": True}, {"bayer": "RGGB"}, {"uncertainty_map": Path("u.mp4")}],
    ids=str,
)
def test_an_option_for_files_is_refused(option):
    with pytest.raises(UsageError, match=next(iter(option))):
        Pipeline(Options(**option))
    with pytest.raises(UsageError, match=next(iter(option))):
        denoise_frames(noisy(2), Options(**option))


def test_a_frame_that_is_refused_does_not_end_the_clip():
    with Pipeline(FAST) as pipeline:
        results = pipeline.push(noisy()[0])
        for bad in (np.zeros((4, 4, 2)), np.zeros((4, 4), "i4"), np.full((4, 4), np.nan), av.VideoFrame(8, 8, "pal8")):
            with pytest.raises(UsageError):
                pipeline.push(bad)
        assert len(results + through(pipeline, noisy()[1:])) == 6


def test_after_a_failure_the_next_clip_is_taken(monkeypatch):
    with Pipeline(Options(preset="fast", precision="float32")) as pipeline:
        with monkeypatch.context() as patch, pytest.raises(VdenoiseError, match="not finite"):
            patch.setattr("vdenoise.nn.view.FrameView.changed", lambda view, change: change.float() * np.nan)
            through(pipeline, noisy())
        assert len(through(pipeline, noisy())) == 6
