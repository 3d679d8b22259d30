"""A stage or the writer is spoiled on purpose. The run must fail, name the difference, and give no output."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.clips import ffmpeg, make_video, tone
from vdenoise.jobs.regrain import Regrain
from vdenoise.jobs.store import Store
from vdenoise.media.picture import Picture
from vdenoise.media.video.writer import VideoWriter
from vdenoise.pipeline.stream import FramePipeline


@pytest.fixture
def failure(cli, tmp_path):
    (cues := tmp_path / "cues.srt").write_text("1\n00:00:00,200 --> 00:00:00,500\nHello\n")
    inputs = [*tone(1), "-i", cues]
    source = make_video(tmp_path / "in.mkv", "-pix_fmt", "yuv420p", "-c:a", "flac", inputs=inputs, frames=25)

    def message(*options):
        done = cli("run", source, output := tmp_path / "out.mkv", "--preset", "fast", "--codec", "ffv1", *options)
        assert (done.status, output.exists()) == (1, False)
        return done.err

    return message


def with_blue(result, change):
    luma, blue, red = result.picture().planes
    return replace(result, picture=lambda: Picture((luma, blue + np.float32(change), red), "yuv"))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda result: [with_blue(result, np.nan)], "not finite"),
        (lambda result: [with_blue(result, -0.4)], "the mean of plane 2"),
        (lambda result: [], "lost or repeated"),
        (lambda result: [result, result], "lost or repeated"),
    ],
    ids=["NaN", "green", "dropped", "doubled"],
)
@pytest.mark.parametrize(("owner", "name"), [(FramePipeline, "run"), (Regrain, "followed")], ids=["denoising", "grain"])
def test_a_stage_that_spoils_one_frame_is_caught(failure, monkeypatch, owner, name, spoil, cause):
    work = getattr(owner, name)

    def spoiled(*arguments):
        for result in work(*arguments):
            yield from spoil(result) if result.number == 9 else [result]

    monkeypatch.setattr(owner, name, spoiled)
    assert cause in failure(*["--regrain", 0.5] * (owner is Regrain))


def test_a_stage_that_loses_the_last_frame_is_caught(failure, monkeypatch):
    work = FramePipeline.run
    monkeypatch.setattr(FramePipeline, "run", lambda *given: (each for each in work(*given) if each.number < 24))
    assert "the last 1 frame(s) were lost" in failure("--strength", 0)


def test_a_writer_that_moves_frames_is_caught_and_the_work_is_kept(failure, monkeypatch, tmp_path):
    write = VideoWriter.write

    def late(self, coded, path):
        write(self, lambda: (replace(frame, pts=frame.pts + 200 * (n > 9)) for n, frame in enumerate(coded())), path)

    monkeypatch.setattr(VideoWriter, "write", late)
    assert "+0.200 s off" in failure("--strength", 0)
    assert Store.beside(tmp_path / "out.mkv").has_work


@pytest.mark.parametrize(
    ("spoiling", "cause"),
    [
        ("-bsf:a setts=ts=TS+0.5/TB", "out of step"),
        ("-bsf:a noise=drop=between(n\\,2\\,8)", "packets of"),
        ("-bsf:a setts=ts=TS*1.5", "s out of step"),
        ("-bsf:s setts=ts=TS+0.3/TB", "(subtitle) would be +0.30 s"),
        ("-an", "packets of"),
        ("-aspect 3", "shape"),
    ],
    ids=["late sound", "sound with a hole", "drifting sound", "late subtitles", "no sound", "squeezed"],
)
def test_a_file_that_differs_from_its_source_is_caught(failure, monkeypatch, spoiling, cause):
    write = VideoWriter.write

    def spoiled(self, coded, path):
        write(self, coded, path)
        path.write_bytes(ffmpeg("-i", path, "-c", "copy", *spoiling.split(), "-f", "matroska", "-"))

    monkeypatch.setattr(VideoWriter, "write", spoiled)
    assert cause in failure("--strength", 0)
