"""What the tests of the report and of the service's page ask of a browser."""

import base64
import contextlib
import sys
from pathlib import Path

import pypdfium2
import pytest

WIDTHS = {"wide": 1280, "phone": 320}
_AXE = Path(sys.prefix, "node_modules/axe-core/axe.min.js")


def shown(browser, selector):
    """Return the text of each of these elements that is not hidden or folded away."""
    visible = "[...document.querySelectorAll(arguments[0])].filter(element => element.checkVisibility())"
    return browser.execute_script(f"return {visible}.map(element => element.textContent)", selector)


def styles(browser, selector, name):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => getComputedStyle(e)[arguments[1]])"
    return browser.execute_script(script, selector, name)


def is_in_view(browser, selector):
    script = """
    const box = document.querySelector(arguments[0]).getBoundingClientRect();
    return box.height > 0 && box.top >= -1 && box.bottom <= innerHeight + 1 && box.right <= innerWidth + 1;
    """
    return browser.execute_script(script, selector)


def scrolls_sideways(browser):
    return browser.execute_script("return document.documentElement.scrollWidth > document.documentElement.clientWidth")


@contextlib.contextmanager
def at_width(browser, width, height=640):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


@contextlib.contextmanager
def printing(browser):
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def printed_sheets(browser):
    """Return the words on each sheet of the printed page."""
    sheets = pypdfium2.PdfDocument(base64.b64decode(browser.print_page()))
    return [" ".join(sheet.get_textpage().get_text_range().split()) for sheet in sheets]


def accessibility_faults(browser):
    """Return the elements that break each of axe-core's rules: WCAG 2.2 up to level AA, and its best practices."""
    if not _AXE.exists():
        pytest.skip("needs axe-core, which `make axe` installs with npm")
    browser.execute_script(_AXE.read_text("utf-8"))
    tags = ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa", "best-practice"]
    result = browser.execute_script("return axe.run({runOnly: arguments[0], preload: false})", tags)
    assert "color-contrast" in [rule["id"] for rule in result["passes"]]
    return {rule["id"]: [node["html"] for node in rule["nodes"]] for rule in result["violations"]}
