import numpy as np

from tests.support.clips import noisy_video
from vdenoise.engine.analysis import follow_motion


def test_matching_several_pairs_at_once_gives_the_same_frames_scenes_and_flows():
    first, second = noisy_video(sigma=5).noisy, noisy_video(sigma=5, seed=8).noisy
    pictures = [*first, first[-1], *second]
    alone, together = (list(follow_motion(pictures, lambda p: p, "yuv420", "quick", workers=n)) for n in (1, 4))
    assert [(frame.scene, len(frame.items)) for frame in together] == [(0, 1)] * 5 + [(0, 2)] + [(1, 1)] * 6
    for one, other in zip(alone, together, strict=True):
        assert one.number == other.number
        assert np.array_equal(one.to_previous, other.to_previous)
        assert np.array_equal(one.from_previous, other.from_previous)
