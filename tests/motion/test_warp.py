import numpy as np
import pytest
import torch

from tests.support import scene
from vdenoise.adapt.tvl1 import tvl1_flow
from vdenoise.motion.flow import dis_flow, guide
from vdenoise.motion.warp import warp, warp_frame


@pytest.mark.parametrize("estimate", [lambda a, b: dis_flow(guide(a), guide(b), "fine"), tvl1_flow])
def test_flow_points_from_the_first_frame_into_the_second(estimate):
    luma = np.ascontiguousarray(scene()[0, ..., 1])
    flow = estimate(luma, np.roll(luma, (-2, 3), (0, 1)))
    assert np.median(flow, axis=(0, 1)) == pytest.approx([3, -2], abs=0.2)


def test_packed_luma_is_warped_as_one_image():
    frame, flow = torch.rand(1, 6, 8, 10), torch.tensor([0.5, -1.25]).view(1, 2, 1, 1)
    whole = warp(torch.pixel_shuffle(frame[:, :4], 2), 2 * flow.expand(1, 2, 16, 20), mode="bicubic")
    assert torch.allclose(
        torch.pixel_shuffle(warp_frame(frame, flow.expand(1, 2, 8, 10), "yuv420")[:, :4], 2), whole, atol=1e-5
    )
