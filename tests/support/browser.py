"""A real Chromium that can reach nothing but this machine.

To use it, import both `browser` and `page` into a test module or a conftest.py.
"""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 60_000  # only stops a hang
NAMES_ON_PATH = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
HEADLESS_SHELL = "chromium-headless-shell"  # opens a tab in a third of the time, but has no profile
# Blocked in the resolver, which covers numeric addresses, sockets and the browser's own traffic.
# Playwright's routing would not, and it answers CORS preflights itself.
LOOPBACK_ONLY = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
]

expect.set_options(timeout=PATIENCE_MS)


@functools.cache
def install_chromium():
    """Have Playwright fetch its own build, once a run. Gives the first error that it printed."""
    command = [sys.executable, "-m", "playwright", "install", "--no-shell", "chromium"]
    try:
        finished = subprocess.run(command, capture_output=True, text=True, timeout=600)
    except subprocess.TimeoutExpired:
        return "the download timed out"
    lines = (finished.stdout + finished.stderr).splitlines()
    return next((line for line in lines if "error" in line.lower()), "it gave no reason")


def launch_options(chromium, *, needs_profile=False):
    names = NAMES_ON_PATH if needs_profile else (HEADLESS_SHELL, *NAMES_ON_PATH)
    path = next(filter(None, map(shutil.which, names)), chromium.executable_path)
    if not Path(path).exists():
        output = install_chromium()
        if not Path(path).exists():
            pytest.skip(f"Chromium is not on PATH, and Playwright could not install it: {output}")
    return {"executable_path": path, "args": LOOPBACK_ONLY}


# Not for the whole session: while Playwright runs, its event loop occupies the main thread.
@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(**launch_options(playwright.chromium))


@pytest.fixture
def page(browser):
    """A new visitor's tab. An error that a page leaves uncaught fails the test."""
    uncaught = []
    with browser.new_context() as context:
        context.set_default_timeout(PATIENCE_MS)
        context.on("weberror", lambda report: uncaught.append(report.error))
        yield context.new_page()
    assert not uncaught
