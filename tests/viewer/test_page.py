"""The page, in a real browser, on a real `velflow view`."""

import re

import numpy as np
import pytest

import velflow
from tests.datasets import store_bytes
from tests.processes import Processes
from tests.service.serving import TOKEN, run_here
from tests.viewer.surveys import write_survey
from velflow.operators.velocity.doubt import Doubt

expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=120_000)
HEADER = "cdp,time_s,velocity_m_s\n"

# Where a value lies on the screen, read off the axis' own tick marks.
PIXELS = """([id, x, y]) => {
  const box = document.querySelector(`${id} .surface`).getBoundingClientRect();
  return [...document.querySelectorAll(`${id} .axis`)].map((axis, index) => {
    const ticks = [...axis.querySelectorAll(".tick")];
    const place = (tick) => tick.transform.baseVal[0].matrix[index ? "f" : "e"] - 0.5;
    const values = ticks.map((tick) => tick.__data__);
    const scale = d3.scaleLinear().domain(values).range(ticks.map(place));
    return index ? box.y + scale(y) : box.x + scale(x);
  });
}"""
ROWS = """([top, height]) => {
  const canvas = document.querySelector("#corrected canvas");
  const first = top - canvas.getBoundingClientRect().y - height / 2;
  return [...canvas.getContext("2d").getImageData(0, first, canvas.width, height).data];
}"""


@pytest.fixture
def view(tmp_path):
    with Processes(tmp_path) as processes:

        def start(*arguments, port=0, env=None):
            server = processes.velflow("view", *arguments, "--port", port, env=env)
            line = server.stderr.readline()
            found = re.search(r"http://127\.0\.0\.1:(\d+)/", line)
            assert found, line + server.stderr.read()
            server.url, server.port = found[0], found[1]
            return server

        yield start


def settle(page):
    page.wait_for_selector("main[aria-busy=false]")
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def press(page, key):
    page.keyboard.press(key)
    settle(page)


def click(page, plot, x, y, **options):
    page.mouse.click(*page.evaluate(PIXELS, [plot, x, y]), **options)
    settle(page)


def flatness(page, seconds):
    """The semblance of the pixels that the corrected gather shows about this time."""
    settle(page)
    top = page.evaluate(PIXELS, ["#panel", 2000, seconds])[1]
    pixels = np.reshape(page.evaluate(ROWS, [top, 24]), (24, -1, 4))
    grey = pixels[:, pixels[12, :, 3] > 0, 0] - 131.0
    return np.square(grey.mean(axis=1)).sum() / np.square(grey).mean(axis=1).sum()


def grab_nearest_pick(page, seconds):
    top = page.evaluate(PIXELS, ["#panel", 2000, seconds])[1]
    boxes = [circle.bounding_box() for circle in page.locator("#panel circle").all()]
    box = min(boxes, key=lambda box: abs(box["y"] + box["height"] / 2 - top))
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


def drag_to(page, velocity, seconds):
    page.mouse.move(*page.evaluate(PIXELS, ["#panel", velocity, seconds]), steps=3)


def saved(folder):
    rows = (folder / "edits.csv").read_text().splitlines()[1:]
    return [tuple(map(float, row.split(","))) for row in rows]


def stack_of(folder):
    return velflow.open(folder / "stack.zarr").amplitude.load()


def power(stack, mistake):
    around = slice(mistake.time - 0.04, mistake.time + 0.04)
    return float(np.square(stack[mistake.index].sel(time=around)).sum())


def test_a_wrong_pick_on_a_line_is_corrected_for_good(tmp_path, view, browser_page):
    page, mistake = browser_page, write_survey(tmp_path, 29, cmps=40, offset_step=80)
    before = stack_of(tmp_path)
    stores = [store_bytes(path) for path in sorted(tmp_path.glob("*.zarr"))]
    page.goto(view(tmp_path).url)
    settle(page)
    assert page.input_value("[name=bandpass]") == "4,8,60,80"
    press(page, "n")
    assert page.input_value("[name=first]") == "30"
    curved = flatness(page, mistake.time)

    grab_nearest_pick(page, mistake.time)
    page.mouse.down()
    drag_to(page, 1.6 * mistake.right, mistake.time)
    expect(page.locator("#panel .warning")).to_contain_text("Impossible interval velocity")
    drag_to(page, mistake.right, mistake.time)
    flat = flatness(page, mistake.time)
    assert curved < 0.4 and flat > 0.8, "the gather follows the drag, before the drop"
    assert page.locator("#panel .impossible").count() == 0 and saved(tmp_path) == []
    page.mouse.up()
    expect(page.locator("#saved")).to_have_text("Saved to edits.csv")
    expect(page.locator("#stale")).to_be_visible()
    edits = saved(tmp_path)
    assert edits == [pytest.approx((30, mistake.time, mistake.right), rel=0.006)]

    press(page, "Control+z")
    assert saved(tmp_path) == [] and flatness(page, mistake.time) == curved
    press(page, "ArrowRight")
    assert page.input_value("[name=first]") == "31"
    press(page, "Control+Shift+z")
    assert saved(tmp_path) == edits and page.input_value("[name=first]") == "30"
    page.wait_for_url("**/#30")
    page.reload()
    assert flatness(page, mistake.time) == flat
    assert page.locator("#panel circle.edited").count() == 1
    assert stores == [store_bytes(path) for path in sorted(tmp_path.glob("*.zarr"))]

    run_here(tmp_path / "job.yaml")
    after = stack_of(tmp_path)
    assert power(after, mistake) > 3 * power(before, mistake)
    far = abs(after.cmp - 30) >= 6
    np.testing.assert_array_equal(after[far], before[far])
    expect(page.locator("#stale")).to_be_hidden()

    press(page, "n")
    assert page.input_value("[name=first]") != "30", "that CMP has been seen to"
    page.fill("[name=agc]", "400")
    press(page, "Enter")
    expect(page.locator("#notices")).to_contain_text("AGC 400 is far longer than the traces")
    page.fill("[name=agc]", "0.4")
    press(page, "Enter")
    page.click("#copy")
    expect(page.locator("#notices")).to_contain_text("- condition: bandpass: 4,8,60,80 agc: 0.4")


def test_the_cause_of_a_doubt_is_told_until_an_edit_ends_it(tmp_path, view, browser_page):
    page, mistake = browser_page, write_survey(tmp_path, 9, cmps=20, doubt=Doubt.MULTIPLES)
    page.goto(f"{view(tmp_path).url}#10")
    settle(page)

    def read_out(plot, x, seconds):
        page.mouse.move(*page.evaluate(PIXELS, [plot, x, seconds]))
        return page.inner_text("#readout")

    assert read_out("#survey", 10, mistake.time).endswith("multiples")
    assert read_out("#survey", 2, mistake.time).endswith("confidence 0.90")
    assert read_out("#panel", mistake.right, mistake.time).endswith("multiples")
    assert page.locator("#panel .cause-name").all_text_contents() == ["multiples"]
    bar = page.locator("#panel .cause").bounding_box()
    page.mouse.move(bar["x"] + bar["width"] / 2, bar["y"] + bar["height"] / 2)
    assert "Pick the faster trend" in page.text_content("#panel .surface title")

    click(page, "#panel", mistake.right, mistake.time)
    expect(page.locator("#saved")).to_have_text("Saved to edits.csv")
    settle(page)
    assert read_out("#survey", 10, mistake.time).endswith("confidence 1.00")
    assert read_out("#panel", mistake.right, mistake.time).endswith("m/s")


def test_a_3d_survey_in_feet_behind_a_token(tmp_path, view, browser_page):
    page = browser_page
    mistake = write_survey(tmp_path, 2 * 12 + 8, cmps=12, lines=7, units="ft", offset_step=260)
    before = stack_of(tmp_path)
    inline, crossline = (int(before[key][mistake.index]) for key in ("inline", "crossline"))
    page.goto(view(tmp_path, env={"VELFLOW_TOKEN": TOKEN}).url)
    page.fill("#token", TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("#panel .title").first).to_have_text("Velocity (ft/s)")

    def place():
        settle(page)
        return [int(page.input_value(f"[name={name}]")) for name in ("first", "second")]

    def read_out(x, y):
        page.mouse.move(*page.evaluate(PIXELS, ["#survey", x, y]))
        return float(page.inner_text("#readout").split()[-1])

    click(page, "#corrected", 2000, mistake.time)
    assert read_out(crossline, inline) < 0.15 and read_out(crossline - 7, inline) > 0.85
    click(page, "#survey", crossline - 1, inline + 1)
    assert place() == [inline + 1, crossline - 1]
    press(page, "ArrowUp")
    assert place() == [inline, crossline - 1]
    press(page, "n")
    assert place() == [inline, crossline]

    grab_nearest_pick(page, mistake.time)
    page.mouse.down()
    drag_to(page, mistake.right, mistake.time)
    page.mouse.up()
    assert flatness(page, mistake.time) > 0.8 and read_out(crossline, inline) > 0.95
    assert (tmp_path / "edits.csv").read_text().startswith("inline,crossline,time_s,velocity_ft_s")
    page.select_option("#cut", "crossline")
    expect(page.locator("#survey .title").first).to_have_text("Inline")
    settle(page)
    assert read_out(inline, mistake.time) > 0.95

    run_here(tmp_path / "job.yaml")
    after = stack_of(tmp_path)
    assert power(after, mistake) > 3 * power(before, mistake)
    far = np.hypot(after.inline - inline, after.crossline - crossline) >= 6
    np.testing.assert_array_equal(after[far], before[far])


def test_no_edit_is_lost_unseen_and_damage_is_told(tmp_path, view, browser_page):
    page, notices = browser_page, browser_page.locator("#notices")
    write_survey(tmp_path, 5, cmps=12)
    server = view(tmp_path)
    page.goto(f"{server.url}#3")
    settle(page)
    click(page, "#panel", 2600, 1.6)
    expect(page.locator("#saved")).to_have_text("Saved to edits.csv")
    server.kill()
    server.wait()
    mine = saved(tmp_path)
    assert mine == [pytest.approx((3, 1.6, 2600), rel=0.006)]
    click(page, "#panel", 2900, 1.9)
    expect(page.locator("#saved")).to_have_text("Not saved")
    assert page.locator("#panel circle.edited").count() == 1

    view(tmp_path, port=server.port)
    (tmp_path / "edits.csv").write_text(HEADER + "9,1.0,2000\n")  # a spreadsheet's old copy
    expect(notices).to_contain_text("has changed or removed picks in edits.csv, at CMP 3")
    page.get_by_text("Put mine back").click()
    settle(page)
    assert saved(tmp_path) == [*mine, (9, 1.0, 2000)]
    page.keyboard.press("ArrowRight")
    settle(page)
    press(page, "c")
    assert (4, *mine[0][1:]) in saved(tmp_path)
    click(page, "#panel", 2600, 1.6, button="right")
    assert saved(tmp_path) == [*mine, (9, 1.0, 2000)]

    broken = HEADER + "9,1.0,<b>fast</b>\n"
    (tmp_path / "edits.csv").write_text(broken)
    expect(notices).to_contain_text("line 2: '<b>fast</b>' is not a number")
    click(page, "#panel", 2900, 1.9)
    assert page.inner_text("#saved") == "Not saved"
    assert (tmp_path / "edits.csv").read_text() == broken

    (tmp_path / "gathers.zarr/amplitude/c/0/0/0").write_bytes(b"spoiled")
    page.fill("[name=first]", "12")
    page.keyboard.press("Enter")
    expect(notices).to_contain_text("gathers.zarr is damaged")
