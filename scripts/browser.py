"""The explorer's page in Chromium, for the tests, the benchmark and the README's picture."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_IS_DRAWN = "window.Bokeh?.documents[0]?.is_idle"
_COLUMN = "column => [...Bokeh.documents[0].get_model_by_name('bands').data[column] ?? []]"


def chromium_path() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium_path())


@contextmanager
def exploring(*arguments: Any, **options: Any) -> Iterator[tuple[str, subprocess.Popen[str]]]:
    """The URL that `ensemble explore` prints, and its process."""
    command = [sys.executable, "-m", "ensemble", "explore", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().strip(), process
        finally:
            process.terminate()


def open_page(page: Any, url: str, width: int = 1366, height: int = 768) -> None:
    page.set_viewport_size({"width": width, "height": height})
    page.set_default_timeout(120_000)
    page.goto(url)
    page.wait_for_function(_IS_DRAWN)


def control(page: Any, name: str) -> Any:
    return page.get_by_role("group", name=name, exact=True).first


def grab(page: Any, name: str, handle: int = -1) -> tuple[float, float]:
    """Press the mouse on a slider's handle, and give its place."""
    found = control(page, name).locator(".noUi-handle").nth(handle)
    found.scroll_into_view_if_needed()
    box = found.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    return x, y


def drawn(page: Any, output: str, part: str = "median", scenario: int = 0) -> np.ndarray:
    return np.array(page.evaluate(_COLUMN, f"{output}_{part}_{scenario}"))


def saved(page: Any) -> str:
    """Press the button, and give the new file's path."""
    page.get_by_role("button", name="Save as a study").click()
    return str(page.locator("[role=status] code").inner_text().split()[-1])
