"""Headless Chromium, which asks nobody but the page for anything."""

import contextlib
import os
import shutil

import pytest
from selenium import webdriver

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"
)


@contextlib.contextmanager
def browser(width=1280, height=900):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in [*FLAGS.split(), *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
        page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        yield page


def text_of(page, selector):
    """In one step, since the page may be redrawn between two."""
    script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent)"
    return page.execute_script(script, selector)


def click(page, selector, text=""):
    script = (
        "[...document.querySelectorAll(arguments[0])]"
        ".find((e) => e.textContent.includes(arguments[1])).click()"
    )
    page.execute_script(script, selector, text)


def drawn(page, symbol):
    """The routers on the map that have this shape, with their points."""
    script = (
        "return document.getElementById('map').data"
        ".filter((t) => t.marker?.symbol === arguments[0])"
        ".flatMap((t) => t.text.map((name, at) => [name, [t.x[at], t.y[at]]]))"
    )
    return dict(page.execute_script(script, symbol))


def is_ready(page):
    return page.execute_script("return document.body.dataset.ready")
