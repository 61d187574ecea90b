"""The machine's own chromium, driven by Playwright."""

import os
import shutil
import threading
import time
from contextlib import contextmanager

import pytest
import uvicorn

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    found = map(shutil.which, (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"))
    executable = next(filter(None, found), None)
    if executable is None:
        pytest.skip("there is no chromium on PATH, and CHROMIUM does not name one")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)
        yield browser
        browser.close()


def watched_tab(browser, **context):
    """A tab that lists its `complaints` and its `requests`."""
    tab = browser.new_context(**context).new_page()
    tab.complaints = []
    tab.requests = []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        tab.on(event, lambda complaint: tab.complaints.append(complaint))
    tab.on("request", lambda request: tab.requests.append(request.url))
    return tab


@contextmanager
def served(app):
    """The app's address, on loopback."""
    server = uvicorn.Server(uvicorn.Config(app, "127.0.0.1", 0, log_level="error"))
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        while thread.is_alive() and not server.started:
            time.sleep(0.01)
        yield f"http://127.0.0.1:{server.servers[0].sockets[0].getsockname()[1]}/"
    finally:
        server.should_exit = True
        thread.join()
