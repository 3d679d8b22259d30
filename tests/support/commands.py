"""Running vdenoise, and interrupting it."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import pytest

import vdenoise
from tests.support.reading import audio_tracks, frame_times, mean_psnr, pictures
from vdenoise.jobs.store import Store

COMMAND = [sys.executable, "-m", "vdenoise"]


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def in_subprocess(*arguments, **settings):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, check=False, **settings)


def interrupt(source, output, at, **options):
    def stop(done, total):
        if done == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vdenoise.denoise_file(source, output, vdenoise.Options(**options), on_progress=stop, on_notice=print)
    assert not output.exists()


def assert_same_film(output, reference, source, least_psnr=43):
    """In int8, runs that began at different frames go on rounding differently. A join with no lead-in gives 36 dB."""
    # A transport stream is moved to start at zero.
    shift = frame_times(source)[0] - frame_times(reference)[0] if source.suffix == ".ts" else 0
    assert frame_times(output) == pytest.approx([time - shift for time in frame_times(source)], abs=0.002)
    assert audio_tracks(output) == [replace(track, last_time=track.last_time - shift) for track in audio_tracks(source)]
    worst = min(mean_psnr([a], [b]) for a, b in zip(pictures(output), pictures(reference), strict=True))
    assert worst > least_psnr, worst
    assert not Store.beside(output).folder.exists()


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


def symlink(target, name):
    """Skips the test where links cannot be made: Windows allows them to few users, and Wine only pretends to."""
    with suppress(OSError):
        name.symlink_to(target)
    if not name.is_symlink():
        pytest.skip("symbolic links cannot be made here")
