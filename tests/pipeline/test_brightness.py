"""An area's mean moves only as far as its noise explains."""

import cv2
import numpy as np
import pytest
import torch

from vdenoise.noise.profile import BANDS
from vdenoise.pipeline import brightness
from vdenoise.tensors.operations import PLAIN

LEVEL = 1 / 255


def fine_noise(shape, sigma):
    return np.random.default_rng(0).normal(0, sigma * LEVEL, shape).astype("f4")


def flat_map(sigma):
    return torch.full((1, len(BANDS), 1, 1), sigma * LEVEL)


def without_drift(change, levels, subsampling=1, *, allows_for_blotches=False):
    """`change` as that of luma, or with a `subsampling` of 2 as that of chroma."""
    plane, (height, width) = torch.from_numpy(change)[None, None], change.shape
    if subsampling == 1:
        changes = plane, torch.zeros(1, 2, (height + 1) // 2, (width + 1) // 2)
    else:
        changes = torch.zeros(1, 1, 2 * height, 2 * width), plane.repeat(1, 2, 1, 1)
    held = brightness.without_drift(*changes, levels, PLAIN, allows_for_blotches=allows_for_blotches)
    return held[subsampling - 1][0, 0].numpy()


@pytest.mark.parametrize("shape", [(128, 192), (101, 77), (5, 3)])
@pytest.mark.parametrize("subsampling", [1, 2])
def test_a_shift_is_taken_out_and_the_fine_change_is_left(shape, subsampling):
    noise = fine_noise(shape, 3)
    noise -= noise.mean()
    held = without_drift(noise + 6 * LEVEL, flat_map(1), subsampling)
    assert abs(held.mean()) < LEVEL and (held - noise).std() < 0.2 * LEVEL


def test_each_plane_gets_its_own_correction():
    luma, chroma = (torch.from_numpy(fine_noise(shape, 3)) for shape in ((1, 1, 128, 128), (1, 2, 64, 64)))
    chroma += torch.tensor([6, -6]).view(1, 2, 1, 1) * LEVEL
    held = brightness.without_drift(luma, chroma, flat_map(1), PLAIN, allows_for_blotches=False)
    assert all(planes.mean(dim=(2, 3)).abs().max() < LEVEL for planes in held)


def test_coarse_grain_is_still_removed_where_the_map_has_it():
    grain = cv2.GaussianBlur(fine_noise((256, 256), 50), (0, 0), 2)
    lost = [(without_drift(grain, flat_map(sigma)) - grain).std() for sigma in (50, 0)]
    assert lost[0] < 0.2 * lost[1]


def test_a_bar_that_was_not_changed_takes_no_share_of_the_correction():
    change = fine_noise((128, 128), 3) + 5 * LEVEL
    change[:44] = 0
    assert not without_drift(change, flat_map(3))[:43].any()


def test_blotches_are_not_put_back_where_the_noise_grows_towards_the_broad_end():
    blotches, levels = cv2.GaussianBlur(fine_noise((256, 256), 90), (0, 0), 12), flat_map(3)
    levels[:, BANDS.index("luma_broad")] *= 3
    lost = [(without_drift(blotches, levels, allows_for_blotches=on) - blotches).std() for on in (True, False)]
    assert lost[0] < 0.5 * lost[1]
