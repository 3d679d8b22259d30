from itertools import product

import pytest
import torch

from vdenoise.nn.flips import Flip
from vdenoise.tensors.warp import warp_frame


@pytest.mark.parametrize("flip", [Flip(*choices) for choices in product((False, True), repeat=3)], ids=str)
def test_flipping_packed_frames_flips_the_image_and_keeps_flows_true(flip):
    frame, flow = torch.rand(2, 6, 10, 14), torch.randn(2, 2, 10, 14)
    image = torch.pixel_shuffle(frame[:, :4], 2)
    assert torch.equal(torch.pixel_shuffle(flip.frames(frame, "yuv420")[:, :4], 2), flip.planes(image))
    flipped_first = warp_frame(flip.frames(frame, "yuv420"), flip.flows(flow), "yuv420")
    assert torch.allclose(flipped_first, flip.frames(warp_frame(frame, flow, "yuv420"), "yuv420"), atol=1e-4)
