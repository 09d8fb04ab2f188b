import json
import os
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

# Before NumPy loads: the test workers already fill the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NIPYPE_NO_ET", "NO_ET", "ORT_DISABLE_TELEMETRY"):
    os.environ.setdefault(variable, "1")


def missing_tool(name):
    """Skip on a developer's machine, but never in CI, where every tool is installed."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


@pytest.fixture(scope="session")
def require_tool():
    """Call with a program's name to get its path."""
    return lambda name: shutil.which(name) or missing_tool(name)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("SMALLVESSEL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SMALLVESSEL_DATA does not name a folder of real scans")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def output_names():
    return runpy.run_path(str(Path(__file__).parent / "support/output_names.py"))


@pytest.fixture(scope="session")
def broken_promises(output_names):
    """Call with a section of release/outputs.json, a folder and any further tables' columns by name."""
    promised = json.loads((Path(__file__).parent / "release/outputs.json").read_text())

    def lacking(section, folder=None, tables=None):
        found = output_names["listing"](folder) if folder else {}
        return output_names["lacking"](promised[section], found | (tables or {}))

    return lacking


@pytest.fixture(scope="session")
def browser(require_tool, tmp_path_factory):
    """Headless Chromium under Selenium, keeping the console's messages for `get_log("browser")`."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = require_tool("chromium")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
    flags += ["disable-sync", "disable-component-update", "disable-dev-shm-usage", "window-size=1280,1000"]
    flags += [f"user-data-dir={tmp_path_factory.mktemp('chromium')}", "host-resolver-rules=MAP * ~NOTFOUND"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    driver = webdriver.Chrome(options, webdriver.ChromeService(require_tool("chromedriver")))
    yield driver
    driver.quit()


@pytest.fixture(scope="session")
def toy_label_map():
    """A small head of ellipsoids with 1 mm voxels and FreeSurfer's numbers, for the FLAIR simulator."""
    import numpy as np

    x, y, z = np.ogrid[-42:42, -50:50, -42:42]
    labels = np.zeros((84, 100, 84), np.int16)
    for left, right, (cx, cy, cz), (rx, ry, rz) in (
        (511, 511, (0, 0, 0), (41, 49, 41)),
        (515, 515, (0, 0, 0), (38, 46, 38)),
        (24, 24, (0, 0, 0), (36, 44, 36)),
        (3, 42, (0, 0, 5), (33, 41, 28)),
        (2, 41, (0, 0, 6), (29, 37, 23)),
        (8, 47, (0, -20, -22), (18, 12, 9)),
        (17, 53, (14, -2, -12), (4, 8, 3)),
        (10, 49, (6, -2, -1), (5, 7, 4)),
        (11, 50, (9, 13, 2), (3, 5, 3)),
        (4, 43, (5, 0, 9), (4, 16, 4)),
    ):
        inside = ((abs(x) - cx) / rx) ** 2 + ((y - cy) / ry) ** 2 + ((z - cz) / rz) ** 2 < 1
        labels[inside & (x < 0)], labels[inside & (x >= 0)] = left, right
    return labels


@pytest.fixture(scope="session")
def phantom():
    """The module `tests/support/phantom_head.py`: visits of a small head that is a formula."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parent / "support" / "phantom_head.py")))
