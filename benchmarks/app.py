"""How long the page takes from a changed entry to its new size, once warm.

    python benchmarks/app.py [--changes 10]

It needs the app extra, Playwright and Chromium. The time includes the page's pause for more typing. The peer
is what the page replaces: editing the study file and running `dahjax design` from its cache.
"""

import argparse
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

DAHJAX = [sys.executable, "-m", "dahjax"]
TARGET_SECONDS = 0.5
# The time grows with the size. The example's own effect is a gain of about 4 days in the mean.
CASES = (
    ("power", "trial.power", 0.8, 0.1, True),
    ("effect", "effect.mean_difference", 3.5, 1, True),
    ("effect, during the slower steps", "effect.mean_difference", 3.45, 1, False),
    ("half the effect: about 1,600 patients", "effect.mean_difference", 1.8, 0.4, True),
)
SECONDS_TO_SIZE = """(box, text) => new Promise((resolve, reject) => {
    const start = performance.now();
    box.value = text;
    box.dispatchEvent(new Event("input", { bubbles: true }));
    (function look() {
        if (document.body.dataset.stage === "failed") reject(document.getElementById("faults").textContent);
        else if (document.querySelector("#size:not(.stale) b")) resolve((performance.now() - start) / 1000);
        else requestAnimationFrame(look);
    })();
})"""


def seconds_to_size(page: Page, name: str, value: float, *, at_rest: bool) -> float:
    if at_rest:
        page.wait_for_selector("[data-stage=done]")
    else:
        page.wait_for_timeout(700)
    return page.locator(f'[name="{name}"]').evaluate(SECONDS_TO_SIZE, f"{value:.3f}")


def page_times(address: str, changes: int) -> dict[str, list[float]]:
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_default_timeout(600_000)
        page.goto(address)
        page.click("#examples summary")
        page.click("[data-example=notacs]")
        page.select_option('[id="way:effect"]', "A gain in the mean")
        page.fill('[name="effect.mean_difference"]', "4")
        times = {}
        for label, name, low, span, at_rest in CASES:
            values = [low + span * step / changes for step in range(changes + 1)]
            times[label] = [seconds_to_size(page, name, value, at_rest=at_rest) for value in values][1:]
        return times


def command_time() -> float:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*DAHJAX, "example", "notacs", "--out", folder], check=True, capture_output=True)
        design = [*DAHJAX, "design", str(Path(folder, "notacs.toml")), "--out", folder]
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(design, check=True, capture_output=True)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--changes", type=int, default=10)
    options = parser.parse_args()
    with subprocess.Popen([*DAHJAX, "app", "--no-browser"], stdout=subprocess.PIPE, text=True) as app:
        try:
            address = re.search(r"http\S+", app.stdout.readline())[0]
            times = page_times(address, options.changes)
        finally:
            app.terminate()
            app.communicate()
    peer = command_time()
    print(f"dahjax design, cached, with all its steps: {peer:.1f} s")
    for name, seconds in times.items():
        median, within = statistics.median(seconds), sum(each <= TARGET_SECONDS for each in seconds)
        print(
            f"{name:<46}median {median:.2f} s ({peer / median:.0f}× sooner), slowest {max(seconds):.2f} s, "
            f"{within} of {len(seconds)} within {TARGET_SECONDS} s"
        )


if __name__ == "__main__":
    main()
