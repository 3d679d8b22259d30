import pytest
import torch

from tests.support.clips import noisy_video
from tests.support.models import CPU, NARROW, random_clip
from tests.support.reading import mean_psnr
from vdenoise.errors import UsageError
from vdenoise.models.table import ablated, build
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.weights.store import find_weights

LOAD_BEARING = {
    "stbn": ["srfe", "merge-block"],
    "fastdvdnet": ["first-stage"],
    "cascade": ["deformable-alignment"],
    "ivdnet": ["recurrence"],
    "ncfl": ["carried-features", "compression"],
}
IN_THE_PAPERS = {
    "ivdnet": ["alignment", "motion-refiner", "noise-map", "lstm"],
    "ncfl": ["motion-refiner", "attention", "compression", "quantisation", "adaptive-step"],
}


@pytest.mark.parametrize("name", LOAD_BEARING)
def test_the_bundled_weights_rely_on_their_papers_parts(name):
    pair, whole = noisy_video(), find_weights(name, None).load()

    def score(model):
        return mean_psnr(FramePipeline(model, CPU).denoise_pictures(pair.noisy), pair.clean)

    best = score(whole)
    assert [part for part in LOAD_BEARING[name] if score(ablated(whole, part)) > best - 0.05] == []


@pytest.mark.parametrize(("name", "part"), [(name, part) for name, parts in IN_THE_PAPERS.items() for part in parts])
@torch.no_grad()
def test_each_of_the_papers_ablations_is_another_network(name, part):
    torch.manual_seed(0)
    whole = build(name, "paper", NARROW[name]).eval()
    clip = random_clip(whole, 3, 16)
    with_it, without = (model(clip, range(3)).frames[2] for model in (whole, ablated(whole, part)))
    assert without.isfinite().all() and not torch.equal(with_it, without)


def test_an_unknown_part_is_refused_with_the_known_ones():
    with pytest.raises(UsageError, match="merge-block"):
        build("stbn", options={"without": ["attention"]})
