import cv2
import numpy as np
import pytest
import torch

from tests.support.clips import scene
from vdenoise.adapt.tvl1 import tvl1_flow
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.motion.flow import dis_flow, guide, inverted
from vdenoise.motion.tensor_flow import tensor_flow
from vdenoise.tensors.warp import warp, warp_frame


@pytest.mark.parametrize("estimate", [lambda a, b: dis_flow(guide(a), guide(b), "fine"), tvl1_flow])
def test_flow_points_from_the_first_frame_into_the_second(estimate):
    luma = np.ascontiguousarray(scene()[0, ..., 1])
    flow = estimate(luma, np.roll(luma, (-2, 3), (0, 1)))
    assert np.median(flow, axis=(0, 1)) == pytest.approx([3, -2], abs=0.2)


def flow_by_tensors(first, second, quality):
    return tensor_flow(*(torch.from_numpy(x).float()[None, None] for x in (first, second)), quality)[0].permute(1, 2, 0)


@pytest.mark.parametrize("estimate", [dis_flow, flow_by_tensors])
def test_a_layered_flow_does_not_drag_the_ground_along_with_what_moves_over_it(estimate):
    rng = np.random.default_rng(0)
    ground, coat = (cv2.GaussianBlur(rng.normal(0.5, s, (96, 128)), (0, 0), 1) for s in (0.1, 0.5))
    first, second = ground.copy(), np.roll(ground, 1, axis=1)
    first[36:60, 40:70] = second[36:60, 46:76] = coat[:24, :30]
    beside = np.s_[np.r_[26:32, 64:70], 40:70]
    quick, layered = (np.asarray(estimate(guide(first), guide(second), kind)) for kind in ("quick", "layered"))
    assert np.abs(layered[beside] - [1, 0]).mean() < 0.5 * np.abs(quick[beside] - [1, 0]).mean()
    assert np.median(layered[42:54, 46:64], axis=(0, 1)) == pytest.approx([6, 0], abs=0.5)


def test_noise_hardly_moves_the_flow():
    luma, rng = cv2.resize(scene()[0, ..., 1], None, fx=2, fy=2), np.random.default_rng(0)
    first, second = (guide(gaussian(x, 0.04, rng)) for x in (luma, np.roll(luma, (-2, 3), (0, 1))))
    assert np.abs(dis_flow(first, second)[16:-16, 16:-16] - [3, -2]).mean() < 0.15


def test_a_noisy_still_scene_has_no_flow_but_what_moves_in_it_has():
    luma, rng = cv2.resize(scene()[0, ..., 1], None, fx=2, fy=2), np.random.default_rng(0)
    moved = luma.copy()
    moved[-64:, -64:] = luma[-66:-2, -65:-1]
    flow = dis_flow(*(guide(gaussian(x, 0.04, rng)) for x in (moved, luma)))
    assert np.mean(flow[96:, :96] == 0) > 0.8
    assert np.median(flow[-48:-8, -48:-8], axis=(0, 1)) == pytest.approx([-1, -2], abs=0.2)


def test_packed_luma_is_warped_as_one_image():
    frame, flow = torch.rand(1, 6, 8, 10), torch.tensor([0.5, -1.25]).view(1, 2, 1, 1)
    whole = warp(torch.pixel_shuffle(frame[:, :4], 2), 2 * flow.expand(1, 2, 16, 20), mode="bicubic")
    assert torch.allclose(
        torch.pixel_shuffle(warp_frame(frame, flow.expand(1, 2, 8, 10), "yuv420")[:, :4], 2), whole, atol=1e-5
    )


def test_a_flow_is_inverted_where_it_lands():
    centred = np.stack(np.meshgrid(np.arange(64), np.arange(48)), axis=-1).astype("f4") - np.float32([32, 24])
    reverse = inverted(centred * np.float32(0.2))
    assert np.abs(reverse + centred / 6)[4:-4, 4:-4].max() < 0.1
