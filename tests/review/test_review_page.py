"""Whole jobs in Chromium. A job also fails if the page raises an error, or loads from elsewhere."""

import io
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from guided_cases import KEY, SIZE, intact, with_one_flip
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from review_cases import COLUMNS, MARKUP, restore_card, run, serving
from salvage_cases import camera_file, scene

from jpegmend.batch.manifest import Manifest

PATIENCE = 600_000  # in milliseconds, for a first edit that has to compile


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("needs chromium")
    expect.set_options(timeout=20_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    page, problems = browser.new_page(viewport={"width": 1100, "height": 700}), []
    page.on("pageerror", problems.append)
    page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or problems.append(r.url))
    yield page
    page.context.close()
    assert problems == []


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def settle(page):
    page.wait_for_selector("#editing[aria-busy=false] #controls", timeout=PATIENCE)
    page.evaluate("new Promise(requestAnimationFrame)")


def edit(page, client, name):
    page.goto(f"{client.address}#{client.rows()[name]['id']}/edit")
    settle(page)


def save(page, name):
    press(page, "Control+s")
    page.wait_for_selector("#saved")
    return json.loads(Path(f"out/{name}.edits.json").read_text())["edits"]


def on_screen(page, x, y, size=SIZE):
    """Of a pixel of the upright picture, while all of that is shown."""
    box = page.locator("#canvas").bounding_box()
    scale = min((box["width"] - 28) / size[0], (box["height"] - 28) / size[1])
    centre = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    return centre[0] + (x - size[0] / 2) * scale, centre[1] + (y - size[1] / 2) * scale


def drag(page, start, end, release=True):
    page.mouse.move(*on_screen(page, *start))
    page.mouse.down()
    page.mouse.move(*on_screen(page, *end), steps=2)
    if release:
        page.mouse.up()


def shown(page):
    """The lower part of the picture."""
    page.evaluate("new Promise(requestAnimationFrame)")
    (left, top), (right, bottom) = on_screen(page, 40, 340), on_screen(page, 560, 460)
    clip = {"x": left, "y": top, "width": right - left, "height": bottom - top}
    return np.asarray(Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB"), float)


def test_the_keyboard_marks_filters_and_opens_and_names_stay_text(page, client):
    page.goto(client.address)
    expect(page.locator(".card strong")).to_have_text(list(client.rows()))
    expect(page.locator(".card", has_text="cut.jpg")).to_contain_text("The lower third was lost")
    press(page, "ArrowRight", "r", "a")
    expect(page.locator(".card .badge:is(.rejected, .accepted)")).to_have_count(2)
    assert [row["mark"] for row in client.rows().values()] == [None, "rejected", "accepted", None]
    page.get_by_role("button", name="To look at").click()
    expect(page.locator(".card strong")).to_have_text(["empty.jpg"])
    page.get_by_role("button", name="All 4").click()
    press(page, "/", *"onerror", "Enter", "Enter")
    expect(page.locator("#name")).to_have_text(MARKUP)
    assert page.locator("b, img[src=x]").count() == 0
    press(page, "Escape")
    expect(page.locator("#grid")).to_be_focused()


def test_ten_thousand_results_make_only_the_cards_in_sight(page, client):
    manifest = Manifest(Path("out"))
    entry = manifest.owner_of(MARKUP)
    for number in range(10_000):
        manifest.put(entry._replace(id=str(number), name=f"x{number:05}.jpg"))
    page.goto(client.address)
    expect(page.locator("#filters")).to_contain_text("10,004")
    press(page, "End")
    expect(page.locator(".card[aria-selected=true]")).to_contain_text("x09999.jpg")
    expect(page.locator(".card[aria-selected=true]")).to_be_in_viewport()
    assert page.locator(".card").count() < 40


def test_a_drag_shows_at_once_what_the_solver_then_gives_and_restore_repeats_it(page, client):
    [*_, last] = client.about("gap.jpg", "solve", [])[1]["scans"][0]["runs"]
    edit(page, client, "gap.jpg")
    before = shown(page)
    drag(page, (300, 400), (300 - 5 * 16, 400 - 16), release=False)
    during = shown(page)
    page.mouse.up()
    settle(page)
    difference = (shown(page) - during).std()
    assert difference < 6 < (during - before).std() / 3
    [placed] = save(page, "gap.jpg")
    assert placed["mcu"] == last["anchor"][1] - 5 - COLUMNS
    run("restore", "card/gap.jpg", "-o", "again.jpg", "--edits", "out/gap.jpg.edits.json")
    assert Path("again.jpg").read_bytes() == Path("out/gap.jpg").read_bytes()


def test_a_slider_shows_at_once_and_matching_and_undo_take_it_back(page, client):
    edit(page, client, "gap.jpg")
    before, slider = shown(page), page.get_by_role("slider", name="Brightness")
    slider.evaluate("s => { s.value = 25; s.dispatchEvent(new Event('input')) }")
    during = shown(page)
    assert np.median(during - before) == pytest.approx(25, abs=1)
    slider.dispatch_event("change")
    settle(page)
    assert np.abs(shown(page) - during).mean() < 2
    with page.expect_response("**/picture"):
        page.get_by_role("button", name="Match the band above").click()
    settle(page)
    assert np.abs(shown(page) - before).mean() < 8
    press(page, "Control+z", "Control+z")
    settle(page)
    assert np.array_equal(shown(page), before)
    press(page, "Control+y")
    expect(page.locator("#edits li")).to_have_count(1)
    page.get_by_role("button", name="Reset").click()
    expect(page.locator("#state")).to_have_text("Nothing to save.")


def test_a_sound_photo_is_split_and_moved_without_a_mouse_and_a_draft_outlasts_both(page, client):
    page.goto(f"{client.address}#{client.rows()[MARKUP]['id']}")
    expect(page.locator("#words")).to_have_text("No damage found.")
    press(page, "e")
    settle(page)
    press(page, "d", "ArrowDown", "ArrowDown")
    page.locator("#split").press("Enter")
    expect(page.locator("#edits li")).to_have_count(1)
    settle(page)
    press(page, "m")
    expect(page.locator("#run-name")).to_have_text("Band 2 of 2")
    press(page, "ArrowRight", "ArrowRight", "ArrowDown")
    settle(page)
    with serving("out") as later:
        edit(page, later, MARKUP)
        assert [each["op"] for each in save(page, MARKUP)] == ["split", "place"]
    saved, sound = (np.asarray(Image.open(f"{at}/{MARKUP}").convert("L")) for at in ("out", "card"))
    assert np.std(saved[320:, 40:600].astype(int) - sound[304:-16, 8:568]) < 3


def test_a_photo_that_is_stored_on_its_side_is_cropped_and_turned_as_shown(page, tmp_path):
    data = camera_file(scene("coffee", SIZE), thumbnail=False)
    restore_card(tmp_path, {"a.jpg": data[: len(data) * 2 // 3]})
    with serving("out") as client:
        edit(page, client, "a.jpg")
        press(page, "f")
        page.get_by_role("button", name="Cut off what is invented").click()
        assert int(page.get_by_label("Left", exact=True).input_value()) > 100
        page.get_by_label("Top").fill("32")
        page.get_by_role("button", name="Turn left").click()
        crop, turn = save(page, "a.jpg")
    assert (crop["box"][:3], turn["value"]) == ([32, 0, 640], 1)
    assert Image.open("out/a.jpg").size == (608, crop["box"][3])


def test_a_wrong_width_is_set_right(page, tmp_path):
    frame = intact().index(b"\xff\xc0") + 5
    wrong = intact()[:frame] + (400).to_bytes(2) + (768).to_bytes(2) + intact()[frame + 4 :]
    Path("wrong.json").write_text(
        '{"format": 1, "edits": [{"op": "size", "width": 768, "height": 400}]}'
    )
    restore_card(tmp_path, {"a.jpg": wrong}, "--edits", "wrong.json")
    with serving("out") as client:
        edit(page, client, "a.jpg")
        press(page, "f")
        page.get_by_label("Width", exact=True).fill("640")
        assert save(page, "a.jpg") == [{"op": "size", "width": 640, "height": 480}]
    assert np.array_equal(Image.open("out/a.jpg"), Image.open(io.BytesIO(intact())))


def test_a_refused_edit_is_explained_and_taken_back(page, client):
    edit(page, client, "gap.jpg")
    press(page, "d")
    for button in ("#drop", "#trust"):
        drag(page, (100, 50), (300, 90))
        with page.expect_response("**/solve"):
            page.click(button)
        settle(page)
    expect(page.locator("#toast")).to_contain_text("contradicts")
    expect(page.locator("#edits li")).to_have_count(1)


def test_the_page_asks_for_the_key_and_fits_a_tablet(page, tmp_path):
    Path("key").write_text(KEY.hex())
    restore_card(tmp_path, {"a.jpg": with_one_flip(intact(), 30_000)}, "--key-file", "key")
    page.set_viewport_size({"width": 768, "height": 1024})
    with serving("out") as client:
        page.goto(f"{client.address}#{client.rows()['a.jpg']['id']}/edit")
        for text, cause in (("nonsense", "never stored"), (KEY.hex(), "not hex")):
            expect(page.locator("#secret-cause")).to_contain_text(cause)
            page.get_by_label("Type it").fill(text)
            press(page, "Enter")
        settle(page)
        expect(page.locator("#save")).to_be_in_viewport(ratio=1)
        assert page.evaluate("document.documentElement.scrollWidth") == 768


def test_a_picked_copy_is_used_only_if_it_shows_the_same_scene(page, client):
    edit(page, client, "cut.jpg")
    press(page, "c")
    for name, verdict in (("astronaut", "is not used"), ("coffee", "and is used")):
        scene(name, SIZE).resize((400, 300)).save(f"{name}.png")
        page.set_input_files("#copy-file", f"{name}.png")
        expect(page.locator("#copy-verdict")).to_contain_text(verdict, timeout=PATIENCE)
    assert save(page, "cut.jpg") == []
    run(*shlex.split(page.inner_text("#saved code"))[1:])
    assert Path("NEW.jpg").read_bytes() == Path("out/cut.jpg").read_bytes()
    lower = [np.asarray(Image.open(at), float)[360:] for at in ("NEW.jpg", io.BytesIO(intact()))]
    assert np.std(lower[0] - lower[1]) < 10
    with serving("out"):
        assert len(list(Path("out/.jpegmend-companions").iterdir())) == 1


def test_escape_cancels_a_drag_and_saving_waits_for_a_key_that_asks_the_server(page, client):
    edit(page, client, "gap.jpg")
    drag(page, (300, 400), (200, 400), release=False)
    press(page, "Escape")
    page.mouse.up()
    expect(page.locator("#state")).to_have_text("Nothing to save.")
    press(page, "ArrowLeft", "l")
    assert [each["op"] for each in save(page, "gap.jpg")] == ["place", "level"]
