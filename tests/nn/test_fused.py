import pytest
import torch

from vdenoise.nn.fused import Conv


@pytest.mark.parametrize("leak", [None, 0.0, 0.3])
@pytest.mark.parametrize("plus_shape", [None, (1, 8, 1, 1), (1, 8, 6, 10), (1, 8, 1, 10)])
def test_inference_gives_what_training_does(leak, plus_shape):
    layer, x = Conv(5, 8, 3, padding=1), torch.randn(1, 5, 6, 10)
    plus = torch.randn(plus_shape) if plus_shape else None
    in_training = layer(x, plus, leak)
    with torch.no_grad():
        assert torch.allclose(layer(x, plus, leak), in_training, atol=1e-5)
