"""Chromium, driven by Playwright.

For a picture of a scorecard: `python -m tests.dashboard.browser PAGE.html EXPERIMENT OUT.png`.
"""

import shutil
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

from playwright.sync_api import sync_playwright

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def find_chromium():
    return next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)


if __name__ == "__main__":
    source, experiment, target = sys.argv[1:]
    if not find_chromium():
        sys.exit("There is no chromium on PATH.")
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1200, "height": 600}, device_scale_factor=1.5)
        page.goto(f"{Path(source).resolve().as_uri()}#{urlencode({'experiment': experiment})}")
        legend = page.wait_for_selector(".legend").bounding_box()
        shown = {"x": 0, "y": 0, "width": 1200, "height": legend["y"] + legend["height"] + 14}
        page.screenshot(path=target, full_page=True, clip=shown)
