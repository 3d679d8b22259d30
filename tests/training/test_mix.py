"""The kinds of noise that training draws from."""

import subprocess
import sys

import cv2
import numpy as np

from vdenoise.data import artefacts

NARROW_X265 = """
import numpy as np
from vdenoise.data.roundtrip import Encoding, compress
rng = np.random.default_rng(0)
for frames in rng.integers(2, 11, 40):
    picture = rng.integers(60, 200, (72, 48))
    clip = [(np.roll(picture, 3 * t, 1) + rng.integers(0, 30, picture.shape)).astype("u1") for t in range(frames)]
    assert len(compress(clip, Encoding("libx265", {"crf": "20", "preset": "veryfast"}))) == frames
"""


def test_x265_does_not_corrupt_memory_on_narrow_clips():
    """In a process of its own, since the fault is an abort."""
    subprocess.run([sys.executable, "-c", NARROW_X265], check=True)


def test_adaptive_noise_reduction_leaves_more_noise_in_texture_than_in_plain_areas():
    rng = np.random.default_rng(0)
    clip = np.full((2, 64, 128, 3), 0.5, "f4")
    clip[:, :, 64:] += cv2.GaussianBlur(rng.normal(0, 0.5, (64, 64)), (0, 0), 0.8)[..., None]
    left = artefacts.left_at_edges(rng.normal(0, 0.02, clip.shape).astype("f4"), clip, rng).mean(axis=-1)
    assert left[..., 72:].std() > 1.15 * left[..., :56].std()


def test_a_column_pattern_is_the_same_in_every_row_and_frame():
    shape = (3, 8, 32, 3)
    noise = np.zeros(shape) + artefacts.column_pattern(shape, 0.02, np.random.default_rng(0))
    assert (noise == noise[0, 0]).all() and np.isclose(noise.std(), 0.02)
