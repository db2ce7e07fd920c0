"""How quickly `velflow view` answers the hand, timed in a real browser, and its memory.

python -m benchmarks.viewer

A time runs from the browser's input event to the frame after the last picture is painted. The
gathers are band-passed, edited and balanced, and the panel is of a supergather of 13 CMPs, as
`analyze` would have it. The job is only viewed: its field is picked more cheaply.
"""

import random
import re
import shutil
import subprocess
import sys

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

from benchmarks import surveys
from benchmarks.commands import gathers_store, peak_memory, run_parts, velflow, verdict
from tests.browser import CHROMIUM_FLAGS

MOVES, DRAGS = 20, 60
JOB = """\
inputs: gathers.zarr
results: .
steps:
  - condition: {bandpass: "4,8,55,70", edit_traces: true, agc: 0.5, store: false}
  - autopick: {condition: false, frequency: 25, window: 0.044, supergather: 13, output: field.zarr}
  - revise: {edits: edits.csv}
  - stack: {picks: revise}
"""
# Resolves, with the milliseconds since the next event of this type, once all is drawn.
STOPWATCH = """(type) => {
  const main = document.querySelector("main");
  window.timing = new Promise((resolve, reject) => {
    setTimeout(() => reject(new Error(`nothing was drawn after ${type}`)), 20000);
    const started = ({ timeStamp }) => {
      const observer = new MutationObserver(() => {
        if (main.ariaBusy === "true") return;
        observer.disconnect();
        requestAnimationFrame(() => setTimeout(() => resolve(performance.now() - timeStamp)));
      });
      observer.observe(main, { attributeFilter: ["aria-busy"] });
    };
    addEventListener(type, started, { once: true, capture: true });
  });
}"""


def prepare(survey, folder):
    """Gathers, picks at every CMP, and a stack."""
    gathers = gathers_store(survey, folder)
    velflow("scan", gathers, folder / "cube.zarr", flags=["--every", "64", "--time-step", "0.016"])
    velflow("pick", folder / "cube.zarr", folder / "sparse.zarr")
    velflow(
        "import-picks", gathers, folder / "field.zarr", flags=["--picks", folder / "sparse.zarr"]
    )
    velflow("stack", gathers, folder / "stack.zarr", flags=["--picks", folder / "field.zarr"])
    (folder / "job.yaml").write_text(JOB)


def timed(page, event, action, *arguments):
    page.evaluate(STOPWATCH, event)
    action(*arguments)
    return page.evaluate("timing") / 1e3


def use(page, cmp_count):
    """The seconds that each jump to a far CMP, step to the next and move of a drag took."""
    page.wait_for_selector("main[aria-busy=false]")
    timed(page, "keydown", page.keyboard.press, "n")
    times = {"jump": [], "step": [], "drag": []}
    for cmp in random.Random(0).sample(range(1, cmp_count), MOVES):
        page.fill("[name=first]", str(cmp))
        times["jump"].append(timed(page, "keydown", page.keyboard.press, "Enter"))
        times["step"].append(timed(page, "keydown", page.keyboard.press, "ArrowRight"))
    box = page.locator("#panel circle").nth(4).bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    for count in range(DRAGS):
        times["drag"].append(timed(page, "pointermove", page.mouse.move, x + 5 + count, y))
    timed(page, "pointerup", page.mouse.up)
    assert page.inner_text("#saved").startswith("Saved") and not page.inner_text("#notices")
    return times


def measure(folder, cmp_count):
    command = [sys.executable, "-m", "velflow", "view", str(folder), "--port", "0"]
    server = psutil.Popen(command, stderr=subprocess.PIPE, text=True)
    try:
        url = re.search(r"http://\S+", server.stderr.readline())[0]
        with sync_playwright() as driver:
            chromium = shutil.which("chromium")
            browser = driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
            page = browser.new_page(viewport={"width": 1600, "height": 900})
            page.goto(url)
            times = use(page, cmp_count)
        gigabytes = peak_memory(server) / 1e9
    finally:
        server.kill()
        server.wait()
    met = [verdict("the server's peak memory, under 1 GB", gigabytes, gigabytes < 1)]
    for name, limit in (("jump", 300), ("step", 300), ("drag", 50)):
        median, most, worst = 1e3 * np.quantile(times[name], [0.5, 0.95, 1])
        print(f"  {name}: median {median:.0f} ms, worst {worst:.0f} ms")
        met.append(verdict(f"  19 in 20 within {limit} ms", most, most <= limit))
    return all(met)


def reference(scratch, options):
    """The irregular reference survey"""
    prepare(surveys.reference(irregular=True), scratch)
    return measure(scratch, 2000)


def tenfold(scratch, options):
    """Ten times the irregular reference survey"""
    prepare(surveys.reference(irregular=True, cmps=20_000), scratch)
    return measure(scratch, 20_000)


if __name__ == "__main__":
    run_parts(__doc__, [reference, tenfold])
