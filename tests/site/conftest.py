import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)  # a busy machine must not fail a test

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
# No Python in a test runs long enough to repay the optimising compiler for WebAssembly.
QUICK_START = ["--js-flags=--liftoff-only"]
# The headless shell is the fastest: it builds no window for each new context.
NAMES = ["chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"]


def chromium():
    names = [os.environ["CHROMIUM"]] if "CHROMIUM" in os.environ else NAMES
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.exit("Install Chromium, or put its path in the variable CHROMIUM.", returncode=1)
    return path


@pytest.fixture(scope="session")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium(), args=QUIET + QUICK_START)
