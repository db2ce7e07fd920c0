"""A real browser for the tests of pages: the fixture `browser_page`."""

import shutil
from urllib.parse import urlsplit

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome")
# Without these Chromium calls home as it starts. Playwright supplies a new, empty profile.
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_PATIENCE_MILLISECONDS = 120_000


def _is_local(url):
    parts = urlsplit(url)
    if parts.scheme in ("file", "data", "blob", "about"):
        return True
    return parts.hostname in ("127.0.0.1", "localhost", "::1")


@pytest.fixture
def browser_page():
    """A Playwright page in headless Chromium.

    The test fails if it, or a page that it opens, asks for anything beyond this machine, or if a
    script throws.
    """
    executable = next(filter(None, map(shutil.which, _NAMES)), None)
    if executable is None:
        pytest.skip("there is no Chromium on the PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    outside, thrown = [], []

    def note(request):
        if not _is_local(request.url):
            outside.append(request.url)

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=executable, args=CHROMIUM_FLAGS)
        try:
            context = browser.new_context(viewport={"width": 1280, "height": 900})
            context.set_default_timeout(_PATIENCE_MILLISECONDS)
            context.route(lambda url: not _is_local(url), lambda route: route.abort())
            context.on("request", note)
            context.on("weberror", lambda error: thrown.append(str(error.error)))
            yield context.new_page()
        finally:
            browser.close()
    assert not outside, f"the page asked for {outside}"
    assert not thrown, f"a script threw {thrown}"
