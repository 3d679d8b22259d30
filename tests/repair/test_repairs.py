"""Each repair removes its damage, and leaves alone what only looks like it."""

import json
from functools import cache

import cv2
import numpy as np
import pytest

from tests.support.clips import rgb_pictures, scene, write_lossless
from tests.support.models import engine
from tests.support.reading import pictures
from vdenoise import Options, UsageError, denoise_frames
from vdenoise.media.picture import Picture
from vdenoise.media.spaces import to_rgb
from vdenoise.media.video.reader import VideoReader
from vdenoise.options import REPAIRS
from vdenoise.repair.findings import damage_in

FRAMES, HEIGHT, WIDTH = 24, 144, 192
TIMES = np.arange(FRAMES)[:, None, None, None]


def grainy(clip):
    return (clip + np.random.default_rng(1).normal(0, 2 / 255, (*clip.shape[:3], 1))).astype("f4")


def clean(pan=1.3):
    return scene(FRAMES, (HEIGHT, WIDTH), pan=pan) * 0.7 + 0.1


@cache
def any_pipeline():
    return engine(None, "fast")


def repaired_pictures(pictures, **amounts):
    options = Options(strength=0, **{f"{name}_amount": amount for name, amount in amounts.items()})
    return any_pipeline().with_options(options).denoise_pictures(pictures)


def repaired(clip, **amounts):
    return np.stack([picture.interleaved() for picture in repaired_pictures(rgb_pictures(clip), **amounts)])


def error(a, b):
    return float(np.mean(np.square(a - b)))


def dusty(clip):
    """Five ragged specks in each frame, from a pixel or two across to seven, with soft edges."""
    rng, clip = np.random.default_rng(2), clip.copy()
    for frame in clip:
        for x, y in rng.integers(8, (WIDTH - 8, HEIGHT - 8), (5, 2)).tolist():
            turns, cover = np.linspace(0, 2 * np.pi, 7, endpoint=False), np.zeros((HEIGHT, WIDTH), "u1")
            radii = rng.uniform(1.2, 3.5) * rng.uniform(0.5, 1.2, (7, 1))
            corners = (x, y) + radii * np.column_stack([np.cos(turns), np.sin(turns)])
            cv2.fillPoly(cover, [np.rint(corners * 16).astype("i4")], 255, cv2.LINE_AA, shift=4)
            frame += (float(frame[y, x].mean() < 0.5) - frame) * cover[..., None] / 255
    return clip


def with_round_specks(clip):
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


def hand_cranked(clip):
    rng = np.random.default_rng(7)
    return (
        clip
        * np.exp(np.repeat(np.resize([0.2, -0.25, 0.1, -0.1], FRAMES), rng.integers(1, 5, FRAMES)))[
            :FRAMES, None, None, None
        ]
    )


def patchily_tinted(clip):
    rng = np.random.default_rng(4)
    fields = [cv2.resize(rng.normal(0, 0.03, (3, 4)), (WIDTH, HEIGHT), interpolation=cv2.INTER_CUBIC) for _ in clip]
    return clip + np.stack(fields)[..., None] * [-0.3, 0, 0.9]


def blotched(clip):
    """A long hair and a large blotch in every third frame."""
    rng, clip = np.random.default_rng(8), dusty(clip)
    for frame in clip[1::3]:
        x, y = rng.integers(30, (WIDTH - 70, HEIGHT - 40)).tolist()
        cv2.ellipse(frame, ((x, y), (26, 16), 30), (0.02,) * 3, -1)
        cv2.ellipse(frame, (x + 40, y), (18, 28), 0, -80, 90, (0.02,) * 3, 2)
    return clip


def with_demosaicked_hot_pixels(clip):
    hot = (np.random.default_rng(5).random((HEIGHT, WIDTH)) < 0.001).astype("u2") * 25000
    return clip + cv2.cvtColor(hot, cv2.COLOR_BayerRGGB2RGB) / 65535


def banded(clip):
    return clip * (1 + 0.08 * np.sin(np.arange(HEIGHT)[:, None, None] / 11 + 1.9 * TIMES))


def patterned(clip):
    rng = np.random.default_rng(5)
    return clip + (rng.normal(0, 0.012, WIDTH) + 0.4 * (rng.random((HEIGHT, WIDTH)) < 0.002))[..., None]


def with_fine_dust(clip):
    """Faint specks of a pixel or two, and short hairs."""
    rng, marks = np.random.default_rng(9), np.zeros(clip.shape[:3], "f4")
    for frame in marks:
        for x, y, length in rng.integers((8, 8, 1), (WIDTH - 8, HEIGHT - 16, 9), (8, 3)).tolist():
            cv2.line(frame, (x, y), (x + 1, y + length), 0.2)
        frame[:] = cv2.GaussianBlur(frame, (0, 0), 0.6)
    return clip - marks[..., None]


def with_alternating_columns(clip):
    """Their strength jumps from frame to frame."""
    return clip + np.random.default_rng(5).uniform(0.004, 0.04, TIMES.shape) * np.resize([1, -1], WIDTH)[:, None]


DAMAGES = [
    (dusty, "dust"),
    (scratched, "scratches"),
    (flickering, "deflicker"),
    (tinted, "deflicker"),
    (hand_cranked, "deflicker"),
    (patchily_tinted, "deflicker"),
    (blotched, "dust"),
    (with_demosaicked_hot_pixels, "fixed_pattern"),
    (with_fine_dust, "dust"),
    (with_alternating_columns, "fixed_pattern"),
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


def with_near_door(clip):
    """It slides over the scene ever faster, and has a seam."""
    door = cv2.resize(scene(1, (HEIGHT, WIDTH), seed=5)[0], (2 * WIDTH, HEIGHT)) * 0.5 + 0.35
    door[:, 74] *= 0.4
    for t, frame in enumerate(clip):
        left = round(0.8 * t + 0.06 * t * t)
        frame[:, :90] = door[:, left : left + 90]
    return clip


def with_stars(clip):
    stars = np.random.default_rng(6).random((HEIGHT, WIDTH)) < 0.002
    return clip * 0.2 + cv2.GaussianBlur(stars.astype("f4"), (0, 0), 0.7)[..., None] * 2


def with_curtain(period):
    return lambda clip: np.broadcast_to(0.5 + 0.15 * np.sin(np.arange(WIDTH) * 2 * np.pi / period)[:, None], clip.shape)


LOOKALIKES = {
    "curtain": with_curtain(27.3),
    "fence": with_curtain(7.4),
    "nothing": lambda clip: clip,
    "ball": with_ball,
    "pole": with_pole,
    "door": with_near_door,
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


def test_dust_goes_from_a_cartoon_whose_limbs_stay():
    drawn, rng = np.full((FRAMES, HEIGHT, WIDTH, 3), 0.7, "f4"), np.random.default_rng(0)
    for t, frame in enumerate(drawn):
        centre = np.array([60 + 3 * t, 90])
        for turn in np.arange(4) * np.pi / 2 + rng.normal(0, 0.5, 4):
            hand = centre + 45 * np.array([np.cos(turn), np.sin(turn)])
            cv2.line(frame, centre.tolist(), hand.astype(int).tolist(), (0.1,) * 3, 2)
        cv2.circle(frame, centre.tolist(), 18, (0.9,) * 3, -1)
        cv2.circle(frame, centre.tolist(), 18, (0.1,) * 3, 2)
    damaged = np.concatenate([with_round_specks(drawn)[:, :40], drawn[:, 40:]], axis=1)
    result = repaired(grainy(damaged), dust=1)
    assert np.abs(result - drawn)[:, 44:].max() < 0.1
    assert error(result[:, :40], drawn[:, :40]) < 0.25 * error(damaged[:, :40], drawn[:, :40])


def test_a_caption_and_a_burnt_out_sky_stay_steady_while_the_scene_is_steadied():
    whole, damaged = grainy(clean()), grainy(flickering(clean()))
    damaged[:, :20], damaged[:, 120:134, 10:80] = 1, 0.4
    result = repaired(damaged, deflicker=1)
    assert np.abs(result - damaged)[:, :20].max() < 1e-3 and np.abs(result - damaged)[:, 120:134, 10:80].max() < 1e-3
    assert error(result[:, 24:116], whole[:, 24:116]) < 0.25 * error(damaged[:, 24:116], whole[:, 24:116])


@pytest.mark.parametrize("beats_a_frame", [100 / 59.94, 120 / 25, 100 / 24])
def test_small_lamps_on_mains_power_are_steadied(beats_a_frame):
    lamps = np.zeros((HEIGHT, WIDTH), "f4")
    for x in (40, 100, 150):
        cv2.circle(lamps, (x, x // 2 + 20), 3, 1, -1)
    lamps = cv2.GaussianBlur(lamps, (0, 0), 1)[..., None]
    clip = grainy(clean(pan=0) * 0.4 + lamps * (0.4 + 0.15 * np.sin(2 * np.pi * beats_a_frame * TIMES)))
    before, after = (
        frames[:, lamps[..., 0] > 0.7].mean(axis=(1, 2)).std() for frames in (clip, repaired(clip, deflicker=1))
    )
    assert after < before / 4


def test_where_a_scratch_is_interrupted_its_opposite_is_not_painted():
    whole = grainy(clean())
    damaged = whole.copy()
    columns, is_gap = 80 + np.random.default_rng(3).integers(-1, 2, FRAMES).cumsum(), np.arange(HEIGHT) % 36 < 4
    for frame, x in zip(damaged, columns, strict=True):
        frame[~is_gap, x] *= 0.3
    result = repaired(damaged, scratches=1)
    assert error(result, whole) < 0.3 * error(damaged, whole)
    assert abs((result - whole)[range(FRAMES), :, columns][:, is_gap].mean()) < 0.06


def test_a_run_tells_and_shows_what_each_repair_did(cli, tmp_path):
    whole, damaged = grainy(clean()), grainy(dusty(clean()))
    source, marks = write_lossless(tmp_path / "in.mkv", damaged), tmp_path / "marks.mkv"
    line = ("run", source, tmp_path / "out.mkv", "--strength", 0, "--dust", "--scratches", "-y")
    repairs = cli(*line, "--repair-map", marks, "--json").json["repairs"]
    assert repairs["scratches"]["frames"] == 0 and 0.7 * 5 * FRAMES < repairs["dust"]["specks"] <= 5 * FRAMES
    summary = cli(*line).err
    assert "--scratches found nothing" in summary and f"{repairs['dust']['specks']} specks" in summary
    is_marked = np.stack([np.ptp(to_rgb(picture), axis=2) > 0.3 for picture in pictures(marks)])
    is_dust = np.abs(damaged - whole).max(axis=3) > 0.1
    assert is_marked[is_dust].mean() > 0.7 and is_marked.mean() < 5 * is_dust.mean()


def test_hot_pixels_leave_a_bayer_burst():
    through_a_lens = np.stack([cv2.GaussianBlur(frame, (0, 0), 0.8) for frame in clean(pan=0)])
    whole = grainy(through_a_lens)[..., 1] * np.tile([[0.5, 1], [1, 0.6]], (HEIGHT // 2, WIDTH // 2)).astype("f4")
    damaged = whole.copy()
    damaged[:, 31, 40] = damaged[:, 100, 101] = 1.5
    frames = repaired_pictures([Picture((mosaic,), "bayer") for mosaic in damaged], **dict.fromkeys(REPAIRS, 1))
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


@pytest.mark.parametrize(("levels", "advised"), [(0.8, []), (1.8, ["--deflicker"])])
def test_flicker_of_less_than_a_level_is_not_worth_advice(levels, advised):
    """Shine that wanders over a near surface measures so much."""
    found = dict.fromkeys(("dustiness", "scratches", "bad_share", "line_offsets"), 0) | {"flicker": levels}
    assert [damage.option for damage in damage_in([[found] * 24])] == advised


def test_an_amount_turns_its_repair_on_and_has_a_range():
    assert Options(dust_amount=2, scratches=True, deflicker=True, deflicker_amount=0).repairs == {
        "dust": 2,
        "scratches": 1,
    }
    with pytest.raises(UsageError, match="--dust-amount must be between 0 and 4"):
        Options(dust_amount=5)
