import numpy as np
import pytest

from tests.support.clips import noisy_video
from tests.support.models import analysed, engine
from vdenoise.media.picture import Picture
from vdenoise.motion import flow
from vdenoise.options import REPAIRS
from vdenoise.pipeline import motion


def two_shots():
    first, second = noisy_video(sigma=5).noisy, noisy_video(sigma=5, seed=8).noisy
    return [*first, first[-1], *(Picture(tuple(plane[::-1] for plane in p.planes), "yuv") for p in second)]


def test_matching_several_pairs_at_once_gives_the_same_frames_scenes_and_flows():
    alone, together = (analysed(engine(None, "fast", threads=threads), two_shots()) for threads in (1, 16))
    assert [(frame.scene, frame.count) for frame in together] == [(0, 1)] * 5 + [(0, 2)] + [(1, 1)] * 6
    for one, other in zip(alone, together, strict=True):
        assert one.source.number == other.source.number
        assert np.array_equal(one.to_previous, other.to_previous)


@pytest.mark.parametrize("repairs", [(), ("fixed_pattern",), REPAIRS], ids=str)
def test_each_pair_is_searched_and_tested_for_a_cut_once(repairs, monkeypatch):
    calls = []
    for module, name in ((flow, "_search"), (motion, "cut_evidence")):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, f=function, name=name: calls.append(name) or f(*given))
    frames = analysed(engine(None, "fast", **dict.fromkeys(repairs, True)), two_shots())
    assert calls.count("_search") == calls.count("cut_evidence") == 12
    assert [frame.scene for frame in frames if frame.to_previous is None] == [0, 1]
