"""An app of the tests' own, and a browser that visits only it."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from types import SimpleNamespace

import pytest


@contextmanager
def _launched(temporary):
    if find_spec("shiny") is None:
        pytest.skip('needs the app extra: pip install ".[app]"')
    command = [sys.executable, "-m", "dahjax", "app", "--no-browser"]
    environment = os.environ | {"TMPDIR": str(temporary)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            address = re.search(r"http\S+", process.stdout.readline())[0]
            yield SimpleNamespace(address=address, process=process, temporary=temporary)
        finally:
            process.terminate()
            process.communicate(timeout=120)


@pytest.fixture(scope="session")
def app(tmp_path_factory):
    with _launched(tmp_path_factory.mktemp("app")) as launched:
        yield launched


@pytest.fixture
def own_app(tmp_path):
    (tmp_path / "app").mkdir()
    with _launched(tmp_path / "app") as launched:
        yield launched


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs Playwright: pip install playwright")
    if (path := shutil.which("chromium")) is None:
        pytest.skip("needs the chromium browser on the PATH")
    playwright.expect.set_options(timeout=120_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, app):
    """It fails the test on any script error, dialog, blocked content or request to another address."""
    with browser.new_context() as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(120_000)
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(app.address) or faults.append(request.url))
        page.goto(app.address)
        yield page
        assert not faults
