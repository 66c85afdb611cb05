import shutil
import tempfile
from pathlib import Path

import hypothesis
import pytest

from support.basics import lacking, program
from support.mqtt import Mosquitto
from support.processes import Lab
from support.simulated import World

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

SLOW_FOLDERS = {"processes", "shipping"}
SLOW_FIXTURES = {"lab", "with_mosquitto", "page"}


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in SLOW_FOLDERS or SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()


@pytest.fixture
def with_mosquitto():
    program("mosquitto")


@pytest.fixture
def server(lab):
    return Mosquitto(lab)


@pytest.fixture(scope="session")
def scratch():
    """In memory where there is such a place: simulated runs commit thousands of transactions."""
    folder = tempfile.mkdtemp(dir="/dev/shm" if Path("/dev/shm").is_dir() else None)
    yield lambda: Path(tempfile.mkdtemp(dir=folder))
    shutil.rmtree(folder)


@pytest.fixture(scope="session")
def new_world(scratch):
    return lambda *args, **settings: World(scratch(), *args, **settings)


@pytest.fixture
def page():
    """A page in headless Chromium. `page.problems` collects console errors and foreign requests."""
    from playwright.sync_api import Error, sync_playwright

    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=path)
        except Error as error:
            lacking(f"a Chromium that starts: {error.message[:200]}")
        page = browser.new_page()
        page.problems = []
        page.on("console", lambda line: line.type == "error" and page.problems.append(line.text))
        page.on("pageerror", lambda error: page.problems.append(str(error)))
        local = ("http://127.0.0.1:", "file:", "data:")
        page.on("request", lambda r: r.url.startswith(local) or page.problems.append(r.url))
        yield page
        browser.close()
