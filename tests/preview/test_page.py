"""The page, driven in a browser."""

import base64
import json
import os
import shlex

import cv2
import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from tests.support.browser import start_chromium, wait_until_drawn
from tests.support.clips import ffmpeg, make_video, scene, write_lossless
from vdenoise.cli.app import invoke
from vdenoise.media.video.reader import VideoReader
from vdenoise.preview.display import Display

NAME = """it's "<b>$(echo x) <script>.mkv"""


@pytest.fixture(scope="module")
def chromium():
    if (browser := start_chromium()) is None:
        assert not os.environ.get("VDENOISE_REQUIRE_BROWSER"), "chromium and chromedriver are not installed"
        pytest.skip("the preview's page is not tested: install chromium and chromedriver")
    yield browser
    browser.quit()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    clean = scene(frames=16) * 0.7 + 0.1
    path = write_lossless(
        tmp_path_factory.mktemp("page") / NAME, clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)
    )
    assert invoke(["preview", str(path), "--at", "0.24", "--at", "0", "-o", str(path.parent / "page.html"), "-q"]) == 0
    return path


@pytest.fixture
def page(chromium, source):
    chromium.set_window_size(1380, 860)
    chromium.get("data:,")
    chromium.get((source.parent / "page.html").as_uri())
    wait_until_drawn(chromium)
    choose(chromium, "zoom", 1)
    yield chromium
    assert chromium.get_log("browser") == []
    events = (json.loads(entry["message"])["message"] for entry in chromium.get_log("performance"))
    asked = {event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"}
    assert {url for url in asked if not url.startswith(("data:", "chrome"))} == {chromium.current_url}


def choose(page, name, value):
    page.find_element("css selector", f'label:has(input[name="{name}"][value="{value}"])').click()


def press(page, name, *keys):
    page.find_element("id", name).send_keys(*keys)


def picture(page):
    wait_until_drawn(page)
    url = page.execute_script("return document.getElementById('picture').toDataURL()")
    return cv2.imdecode(np.frombuffer(base64.b64decode(url.partition(",")[2]), "u1"), cv2.IMREAD_COLOR_RGB) * 1.0


def frame_of(path, number):
    reader = VideoReader(path)
    shown = list(reader.frames())[number].picture()
    return Display.of(reader, shown).show(shown) * 1.0


def test_the_wipe_follows_the_keyboard_and_the_pointer(page, source):
    press(page, "wipe", Keys.END)
    before = picture(page)
    assert np.array_equal(before, frame_of(source, 6))
    press(page, "wipe", Keys.HOME)
    after = picture(page)
    ActionChains(page).move_to_element(page.find_element("id", "picture")).click_and_hold().move_by_offset(
        -32, 0
    ).release().perform()
    both = picture(page)
    assert np.array_equal(both[:, :30], before[:, :30]) and np.array_equal(both[:, 35:], after[:, 35:])
    assert np.abs(after - before).mean() > 3


@pytest.mark.parametrize(("preset", "strength", "grain"), [("balanced", 1, 0), ("fast", 0.5, 6), ("best", 2, 10)])
def test_the_page_shows_what_its_command_gives(page, run, tmp_path, source, preset, strength, grain):
    choose(page, "preset", preset)
    choose(page, "strength", strength)
    press(page, "grain", Keys.HOME, *[Keys.RIGHT] * grain)
    press(page, "wipe", Keys.HOME)
    words = shlex.split(page.find_element("id", "command").text)
    assert words[:3] == ["vdenoise", "run", str(source)]
    run(words[2], tmp_path / "out.mkv", *words[4:], "--codec", "ffv1")
    assert 10 * np.log10(255**2 / np.mean(np.square(picture(page) - frame_of(tmp_path / "out.mkv", 6)))) > 42


def test_each_view_and_tool_changes_the_picture(page):
    press(page, "wipe", Keys.HOME)
    plain = picture(page)
    choose(page, "view", "removed")
    assert abs(picture(page).mean() - 128) < 6 < picture(page).std()
    choose(page, "view", "noise")
    assert picture(page)[..., 0].mean() > 1.5 * picture(page)[..., 2].mean()
    choose(page, "view", "result")
    for zoom in (2, 4, 1):
        choose(page, "zoom", zoom)
        assert np.array_equal(picture(page), plain.repeat(zoom, 0).repeat(zoom, 1))
    press(page, "brighten", Keys.END)
    assert picture(page).mean() > plain.mean() + 20
    press(page, "brighten", Keys.HOME)
    page.find_element("css selector", 'input[name="moment"]:checked').send_keys(Keys.RIGHT)
    assert np.abs(picture(page) - plain).mean() > 2


def test_the_loop_plays_and_pauses(page):
    press(page, "play", Keys.SPACE)
    WebDriverWait(page, 30, 0.02).until(lambda _: page.execute_script("return state.step") > 1)
    press(page, "play", Keys.SPACE)
    assert page.find_element("id", "play").text == "Play"
    first = picture(page)
    page.execute_script("state.step += 1; draw()")
    assert not np.array_equal(picture(page), first)


def test_an_awkward_name_stays_text_and_the_command_can_be_copied(page):
    assert page.find_element("id", "name").text == NAME and not page.find_elements("tag name", "b")
    page.execute_script("navigator.clipboard.writeText = async (text) => { window.copied = text; }")
    press(page, "copy", Keys.ENTER)
    assert page.execute_script("return window.copied") == page.find_element("id", "command").text


def test_a_narrow_window_does_not_scroll_sideways(page):
    page.set_window_size(400, 800)
    choose(page, "zoom", 4)
    wait_until_drawn(page)
    assert page.execute_script("return document.documentElement.scrollWidth <= innerWidth")


def test_rotated_anamorphic_video_is_shown_as_a_player_would(chromium, cli, tmp_path):
    plain = make_video(tmp_path / "plain.mp4", "-pix_fmt", "yuv420p", filters="setsar=2", frames=2)
    ffmpeg("-display_rotation", 90, "-i", plain, "-c", "copy", tmp_path / "in.mp4")
    assert cli("preview", tmp_path / "in.mp4", "--weights", "fast", "-o", tmp_path / "page.html").status == 0
    chromium.get((tmp_path / "page.html").as_uri())
    choose(chromium, "zoom", 1)
    press(chromium, "wipe", Keys.END)
    assert np.array_equal(picture(chromium), np.rot90(frame_of(plain, 0).repeat(2, 1)))
    assert chromium.find_element("id", "facts").text.startswith("48\N{MULTIPLICATION SIGN}128")
    assert chromium.get_log("browser") == [] and chromium.get_log("performance")


def test_the_repairs_have_a_view_only_when_some_are_on(page, tmp_path):
    assert not page.find_elements("css selector", 'input[value="repairs"]')
    clip = scene(frames=16) * 0.5 + 0.1
    clip[6] *= 1.25
    flickering = write_lossless(tmp_path / "in.mkv", clip * np.resize([1.05, 0.95], 16)[:, None, None, None])
    line = ["preview", flickering, "--at", 0.24, "--deflicker", "--weights", "fast", "-o", tmp_path / "page.html", "-q"]
    assert invoke(list(map(str, line))) == 0
    page.get_log("performance")
    page.get((tmp_path / "page.html").as_uri())
    wait_until_drawn(page)
    press(page, "wipe", Keys.HOME)
    choose(page, "view", "repairs")
    red, _, blue = picture(page).mean(axis=(0, 1))
    assert blue > red + 100
    choose(page, "view", "removed")
    assert abs(picture(page).mean() - 128) < 2 and picture(page).std() < 6


def test_the_choices_hold_after_going_to_another_page_and_back(page):
    choose(page, "preset", "fast")
    choose(page, "strength", 2)
    press(page, "grain", Keys.RIGHT, Keys.RIGHT)
    chosen, command = picture(page), page.find_element("id", "command").text
    # A page with this listener is loaded anew, as a large one is.
    page.execute_script("addEventListener('unload', () => {})")
    page.get("data:text/html,elsewhere")
    page.back()
    assert np.array_equal(picture(page), chosen) and page.find_element("id", "command").text == command
    assert command.endswith("--preset fast --strength 2 --keep-grain 0.1")
    assert page.find_element("css selector", 'input[name="preset"]:checked').get_attribute("value") == "fast"
    assert page.find_element("id", "grain").get_attribute("value") == "0.1"


@pytest.mark.parametrize(("preset", "strength"), [("balanced", 1), ("fast", 4)])
def test_fresh_grain_and_depth_are_shown_as_their_command_gives_them(page, run, tmp_path, preset, strength):
    choose(page, "preset", preset)
    choose(page, "strength", strength)
    press(page, "wipe", Keys.HOME)
    plain = picture(page)
    press(page, "regrain", Keys.HOME, *[Keys.RIGHT] * 10)
    choose(page, "depth", 10)
    words = shlex.split(page.find_element("id", "command").text)
    assert words[-4:] == ["--regrain", "0.5", "--depth", "10"]
    run(words[2], tmp_path / "out.mkv", *words[4:], "--codec", "ffv1")
    assert (picture(page) - plain).std() == pytest.approx((frame_of(tmp_path / "out.mkv", 6) - plain).std(), rel=0.2)


def wipe_of(page):
    return float(page.find_element("id", "wipe").get_attribute("value"))


@pytest.mark.parametrize("zoom", [1, 4])
def test_a_finger_drags_the_wipe(page, zoom):
    page.set_window_size(500, 800)
    choose(page, "zoom", zoom)
    wait_until_drawn(page)
    x, y = page.execute_script("const r = handle.getBoundingClientRect(); return [r.x + r.width / 2, r.y + 40]")
    touch(page, [(x + 10 * step, y) for step in range(6)])
    wanted = 50 + 100 * 50 / page.execute_script("return visibleWidth()")
    WebDriverWait(page, 10, 0.02).until(lambda _: wipe_of(page) == pytest.approx(wanted, abs=1))


def test_a_mouse_keeps_the_wipe_beyond_the_picture_and_the_slider_lines_up(page):
    canvas, slider = page.find_element("id", "picture"), page.find_element("id", "wipe")
    ActionChains(page).move_to_element_with_offset(canvas, 40, 0).click_and_hold().move_by_offset(200, 0).perform()
    assert wipe_of(page) == 100
    ActionChains(page).release().move_to_element_with_offset(slider, -32, 0).click().perform()
    assert wipe_of(page) == pytest.approx(25, abs=1)
    assert slider.rect["x"] + 8 == pytest.approx(canvas.rect["x"], abs=1)


@pytest.mark.parametrize("window", [(1280, 600), (500, 700)])
def test_the_controls_stay_in_a_small_window_at_any_zoom(page, window):
    page.set_window_size(*window)
    choose(page, "zoom", 4)
    wait_until_drawn(page)
    assert page.execute_script(
        "return scrollY + document.querySelector('.tools').getBoundingClientRect().bottom <= innerHeight"
    )


def test_the_noise_map_has_a_scale_and_a_verdict(page):
    assert not page.find_element("id", "scale").is_displayed()
    choose(page, "view", "noise")
    assert page.find_element("id", "colours").is_displayed() and 5 < int(page.find_element("id", "most").text) < 14
    assert "This crop has a lot of noise" in page.find_element("id", "caption").text


def test_a_rotated_clip_has_its_crop_given_as_a_player_shows_it(page):
    crop = {"left": 100, "top": 40, "width": 480, "height": 272}
    page.execute_script("data.to_shown = [0, 1, -1, 0, 1080, 0]")
    shown = page.execute_script("return shownCrop(arguments[0])", crop)
    assert shown == {"x": 768, "y": 100, "width": 272, "height": 480}


def middle_of(page, name):
    script = "const r = byId(arguments[0]).getBoundingClientRect(); return [r.x + r.width / 2, r.y + r.height / 2]"
    return page.execute_script(script, name)


def touch(page, places):
    for kind, place in [("Start", places[0]), *(("Move", place) for place in places[1:]), ("End", None)]:
        points = [{"x": place[0], "y": place[1]}] if place else []
        page.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})


def marked_area(page):
    words = shlex.split(page.find_element("id", "command").text)
    return words[words.index("--noise-sample") + 1]


@pytest.mark.parametrize("pointer", ["mouse", "finger"])
def test_a_dragged_rectangle_becomes_the_commands_noise_sample(page, pointer):
    page.find_element("id", "mark").click()
    if pointer == "mouse":
        drag = ActionChains(page).move_to_element_with_offset(page.find_element("id", "picture"), -54, -38)
        drag.click_and_hold().move_by_offset(60, 50).release().perform()
    else:
        x, y = middle_of(page, "picture")
        touch(page, [(x - 54 + 12 * step, y - 38 + 10 * step) for step in range(6)])
    area, _, time = marked_area(page).partition("@")
    assert list(map(int, area.split(","))) == pytest.approx([10, 10, 60, 50], abs=1) and time == "0.24"


def test_the_keyboard_moves_resizes_and_removes_the_rectangle(page):
    press(page, "mark", Keys.ENTER)
    x, y, width, height = map(int, marked_area(page).partition("@")[0].split(","))
    press(page, "sample", Keys.LEFT, Keys.SHIFT, Keys.UP)
    assert marked_area(page) == f"{x - 8},{y},{width},{height - 8}@0.24"
    press(page, "sample", Keys.DELETE)
    assert "--noise-sample" not in page.find_element("id", "command").text


@pytest.mark.parametrize("height", [720, 800])
def test_no_setting_with_the_focus_is_hidden_by_the_command(page, height):
    page.set_window_size(1280, height)
    for control in ("#regrain", "#depth input:checked", "#grain"):
        assert page.execute_script(
            """const control = document.querySelector(arguments[0]);
            control.focus();
            const r = control.getBoundingClientRect();
            return Boolean(document.elementFromPoint(r.x + r.width / 2, r.y + r.height / 2)?.closest(".dials"));""",
            control,
        ), control


def test_the_wheel_scrolls_over_the_wipe_and_focus_leaves_the_labels_visible(page):
    page.set_window_size(1280, 560)
    choose(page, "zoom", 4)
    wait_until_drawn(page)
    page.execute_script("scroller.scrollTop = 0; scroller.focus()")
    x, y = middle_of(page, "handle")
    page.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": "mouseWheel", "x": x, "y": y, "deltaX": 0, "deltaY": 30})
    WebDriverWait(page, 10, 0.02).until(lambda _: page.execute_script("return scroller.scrollTop") > 0)
    page.execute_script("byId('left-label').style.pointerEvents = 'auto'")
    on_top = page.execute_script("return document.elementFromPoint(...arguments).id", *middle_of(page, "left-label"))
    assert on_top == "left-label"


def test_a_phone_held_sideways_has_a_tall_picture_and_a_true_caption(page):
    phone = {"width": 500, "height": 360, "deviceScaleFactor": 1, "mobile": True}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    page.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    try:
        page.execute_script("state.zoom = 4; draw()")
        wait_until_drawn(page)
        assert page.execute_script("return scroller.clientHeight") > 220
        assert "Drag the white line" in page.find_element("id", "caption").text
    finally:
        page.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})
        page.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
