"""Each repair removes its damage, and leaves alone what only looks like it."""

import json
from functools import cache

import cv2
import numpy as np
import pytest

from tests.support.clips import rgb_pictures, scene, write_lossless
from tests.support.models import engine
from vdenoise import Options, UsageError, denoise_frames
from vdenoise.engine.strength import Strength
from vdenoise.media.picture import Picture
from vdenoise.media.video.reader import VideoReader
from vdenoise.repair.stage import Repairs

FRAMES, HEIGHT, WIDTH = 24, 144, 192
TIMES = np.arange(FRAMES)[:, None, None, None]


def grainy(clip):
    return (clip + np.random.default_rng(1).normal(0, 2 / 255, (*clip.shape[:3], 1))).astype("f4")


def clean(pan=1.3):
    return scene(FRAMES, (HEIGHT, WIDTH), pan=pan) * 0.7 + 0.1


@cache
def any_pipeline():
    return engine(None, "fast")


def repaired_pictures(pictures, repairs):
    return any_pipeline().with_settings(Strength(0, 0), repairs).denoise_pictures(pictures)


def repaired(clip, **amounts):
    return np.stack([picture.interleaved() for picture in repaired_pictures(rgb_pictures(clip), Repairs(**amounts))])


def error(a, b):
    return float(np.mean(np.square(a - b)))


def dusty(clip):
    rng, clip = np.random.default_rng(2), clip.copy()
    for frame in clip:
        for x, y in rng.integers(8, (WIDTH - 8, HEIGHT - 8), (5, 2)).tolist():
            cv2.circle(frame, (x, y), int(rng.integers(1, 4)), [float(frame[y, x].mean() < 0.5)] * 3, -1)
    return clip


def scratched(clip):
    clip = clip.copy()
    for frame, x in zip(clip, 80 + np.random.default_rng(3).integers(-1, 2, FRAMES).cumsum(), strict=True):
        frame[:, x] += 0.5 * (1 - frame[:, x])
    return clip


def flickering(clip):
    return clip * (1 + np.random.default_rng(4).normal(0, 0.06, (FRAMES, 1, 1, 1)))


def tinted(clip):
    return clip + np.random.default_rng(4).normal(0, 0.03, (FRAMES, 1, 1, 1)) * [1, 0, -1]


def banded(clip):
    return clip * (1 + 0.08 * np.sin(np.arange(HEIGHT)[:, None, None] / 11 + 1.9 * TIMES))


def patterned(clip):
    rng = np.random.default_rng(5)
    return clip + (rng.normal(0, 0.012, WIDTH) + 0.4 * (rng.random((HEIGHT, WIDTH)) < 0.002))[..., None]


DAMAGES = [
    (dusty, "dust"),
    (scratched, "scratches"),
    (flickering, "deflicker"),
    (tinted, "deflicker"),
    (banded, "deflicker"),
    (patterned, "fixed_pattern"),
]


@pytest.mark.parametrize(("damage", "name"), DAMAGES)
def test_most_of_the_damage_goes(damage, name):
    whole, damaged = grainy(clean()), grainy(damage(clean()))
    assert error(repaired(damaged, **{name: 1}), whole) < 0.25 * error(damaged, whole)


def test_half_the_amount_repairs_half():
    damaged = grainy(scratched(clean()))
    half, full = (np.abs(repaired(damaged, scratches=amount) - damaged).sum() for amount in (0.5, 1))
    assert 0.25 < half / full < 0.6


def with_ball(clip):
    for t, frame in enumerate(clip):
        cv2.circle(frame, (10 + 15 * (t % 12), 20 + (t % 12 - 6) ** 2), 3, (1, 1, 1), -1)
    return clip


def with_pole(clip):
    for t, frame in enumerate(clip):
        frame[:] = np.roll(clip[0], 2 * t, axis=1) if t else frame * (1 - 0.8 * (np.arange(WIDTH) == 60))[:, None]
    return clip


def with_stars(clip):
    stars = np.random.default_rng(6).random((HEIGHT, WIDTH)) < 0.002
    return clip * 0.2 + cv2.GaussianBlur(stars.astype("f4"), (0, 0), 0.7)[..., None] * 2


LOOKALIKES = {
    "nothing": lambda clip: clip,
    "ball": with_ball,
    "pole": with_pole,
    "stars": with_stars,
    "fade": lambda clip: clip * (1 - TIMES / 30),
    "lamp": lambda clip: clip * (0.7 + 0.3 * (TIMES > 11)),
    "lightning": lambda clip: clip * (0.6 + 0.6 * (TIMES == 11)),
    "cut": lambda clip: np.where(TIMES > 11, clip[:, ::-1, ::-1] * 0.6, clip),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_what_is_no_damage_survives(name):
    clip = grainy(LOOKALIKES[name](clean(pan=0 if name == "stars" else 1.3)))
    result = repaired(clip, fixed_pattern=1, scratches=1, deflicker=1, dust=1)
    assert error(result, clip) < (0.5 / 255) ** 2


def test_hot_pixels_leave_a_bayer_burst():
    through_a_lens = np.stack([cv2.GaussianBlur(frame, (0, 0), 0.8) for frame in clean(pan=0)])
    whole = grainy(through_a_lens)[..., 1] * np.tile([[0.5, 1], [1, 0.6]], (HEIGHT // 2, WIDTH // 2)).astype("f4")
    damaged = whole.copy()
    damaged[:, 31, 40] = damaged[:, 100, 101] = 1.5
    frames = repaired_pictures([Picture((mosaic,), "bayer") for mosaic in damaged], Repairs(1, 1, 1, 1))
    assert np.abs(np.stack([frame.planes[0] for frame in frames]) - whole).max() < 0.15


def test_deep_frames_that_use_little_of_their_range_are_repaired():
    whole, damaged = ((grainy(clip)[..., 1] * 900 + 100).astype("u2") for clip in (clean(), dusty(clean())))
    result = np.stack(list(denoise_frames(damaged, Options(strength=0, dust=True))))
    assert error(result * 1.0, whole) < 0.3 * error(damaged * 1.0, whole)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 5, 3), (7, 17, 33)])
def test_tiny_clips_pass_through(shape):
    clip = np.full((*shape, 3), 0.5, "f4")
    assert np.allclose(repaired(clip, fixed_pattern=1, scratches=1, deflicker=1, dust=1), clip, atol=1e-5)


def test_a_section_is_repaired_as_the_whole_is(run, tmp_path):
    clip = np.concatenate([clean(), clean()[::-1]] * 2)[:, :64, :96]
    source = write_lossless(tmp_path / "in.mkv", clip * np.random.default_rng(0).normal(1, 0.06, (96, 1, 1, 1)))
    options = ["--strength", 0, "--deflicker", "--dust", "--scratches", "--fixed-pattern", "--codec", "ffv1"]
    run(source, tmp_path / "whole.mkv", *options)
    run(source, tmp_path / "end.mkv", "--start", 88 / 25, *options)
    before, whole, end = (
        np.stack([frame.picture().planes[0] for frame in VideoReader(tmp_path / f"{name}.mkv").frames()])
        for name in ("in", "whole", "end")
    )
    assert np.array_equal(whole[88:], end) and error(before[88:], end) > 1e-5


@pytest.mark.parametrize(("damage", "name"), [*DAMAGES[:3], DAMAGES[-1], (lambda clip: clip, None)])
def test_analyze_names_the_option(cli, tmp_path, damage, name):
    source = write_lossless(tmp_path / "in.mkv", grainy(damage(clean())))
    options = [found["option"] for found in json.loads(cli("analyze", source, "--json").out)["repairs"]]
    assert options == ([f"--{name.replace('_', '-')}"] if name else [])


def test_an_amount_turns_its_repair_on_and_has_a_range():
    assert Options(dust_amount=2, scratches=True, deflicker=True, deflicker_amount=0).repairs == {
        "dust": 2,
        "scratches": 1,
    }
    with pytest.raises(UsageError, match="--dust-amount must be between 0 and 4"):
        Options(dust_amount=5)
