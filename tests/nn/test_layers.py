import pytest
import torch

from vdenoise.nn.layers import channels_last, planar


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("channels", [1, 5])
def test_a_change_of_layout_keeps_every_value(dtype, batch, channels):
    x = torch.randn(batch, channels, 6, 10).to(dtype)
    interleaved = channels_last(x)
    assert interleaved.is_contiguous(memory_format=torch.channels_last) and torch.equal(interleaved, x)
    planes = planar(interleaved)
    assert planes.is_contiguous() and planes.dtype == torch.float32 and torch.equal(planes, x.float())
