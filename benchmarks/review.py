"""The review page in Chromium with 2,000 sessions: python benchmarks/review.py OUTPUT_DIR.

The sessions of OUTPUT_DIR, whose page is written first, are repeated, and two raters have rated them all.
Beside each wait stands the CPU time of all Chromium's processes, which other work hardly moves.
"""

import argparse
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import psutil
from selenium import webdriver

from smallvessel.interfaces.io.ratings import Rating
from smallvessel.pipelines.review.site import FOLDER, PAGE, write_page
from smallvessel.pipelines.tools_cli import main

SESSIONS = 2000
DRAWN = """
const [key, done] = [arguments[0], arguments[1]];
if (key) document.body.dispatchEvent(new KeyboardEvent("keydown", {key, bubbles: true}));
const check = () => !page.session || page.ready
  ? requestAnimationFrame(() => setTimeout(done)) : setTimeout(check, 5);
check();
"""
NONE_AHEAD = """
loaded.clear();
sheet.listed = study.sessions.slice(study.sessions.indexOf(page.session)).slice(0, 2);
"""
SETTLED = "const done = arguments[0]; Promise.all(loaded.values()).then(() => setTimeout(done, 200))"


def large_study(output_dir: Path, target: Path) -> Path:
    text = (output_dir / PAGE).read_text("utf-8").partition("const study = ")[2]
    real = [entry for entry in json.JSONDecoder().raw_decode(text)[0]["sessions"] if entry["results"]]
    (target / FOLDER).mkdir()
    entries, ratings = [], []
    for number in range(SESSIONS):
        entry, name = real[number % len(real)], f"sub-{number:04d}"
        (target / FOLDER / name).symlink_to(output_dir / FOLDER / entry["name"])
        entries.append(entry | {"name": name, "participant": name, "session": "", "visits": [], "doubts": []})
        ratings += [
            Rating(name[4:], None, pipeline, rater, "pass", result=result["token"])
            for pipeline, result in entry["results"].items()
            for rater in ("A", "B")
        ]
    return write_page(target, entries, ratings)


def start_chromium(profile: Path) -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    options.binary_location = str(shutil.which("chromium"))
    flags = ["headless", "disable-gpu", "disable-background-networking", "disable-component-update"]
    flags += ["window-size=1440,950", "host-resolver-rules=MAP * ~NOTFOUND", f"user-data-dir={profile}"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    browser = webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))
    browser.set_script_timeout(300)
    return browser


def timed(browser: webdriver.Chrome, action: Callable[[], object]) -> tuple[float, float]:
    def cpu() -> dict[int, float]:
        processes = psutil.Process(browser.service.process.pid).children(recursive=True)
        times = {process.pid: process.as_dict(["cpu_times"])["cpu_times"] for process in processes}
        return {pid: spent.user + spent.system for pid, spent in times.items() if spent}

    before, start = cpu(), time.perf_counter()
    action()
    return time.perf_counter() - start, sum(spent - before.get(pid, 0) for pid, spent in cpu().items())


def report(what: str, times: list[tuple[float, float]]) -> None:
    waits, cpu = zip(*times, strict=True)
    print(
        f"{what}: {median(waits):.2f} s (at most {max(waits):.2f}); "
        f"CPU {median(cpu):.2f} s (at most {max(cpu):.2f})",
        flush=True,
    )


def measure(browser: webdriver.Chrome, page: Path, count: int) -> None:
    def press(key: str) -> None:
        browser.execute_async_script(DRAWN, key)

    def load() -> None:
        browser.get(page.as_uri())
        press("")

    def press_when_settled(key: str, first: str = "") -> tuple[float, float]:
        browser.execute_async_script(SETTLED)
        browser.execute_script(first)
        return timed(browser, partial(press, key))

    loads = []
    for _ in range(3):
        browser.get("about:blank")
        loads.append(timed(browser, load))
        browser.execute_script("prefer({rater: 'A'}); document.activeElement.blur()")
    report("The contact sheet", loads)
    press("Enter")
    report("The next session", [press_when_settled("ArrowRight") for _ in range(count)])
    report(
        "One that was not loaded ahead", [press_when_settled("ArrowRight", NONE_AHEAD) for _ in range(count)]
    )
    report("The next slice", [press_when_settled("ArrowDown") for _ in range(5)])
    report("A verdict", [press_when_settled(key) for key in "pufpu"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_dir", type=Path)
    output = parser.parse_args().output_dir.resolve()
    main(["review", str(output), "--nprocs", "1"])
    folders = list((output / FOLDER).glob("sub-*"))
    sizes = [sum(path.stat().st_blocks * 512 for path in (at, *at.iterdir())) / 1e6 for at in folders]
    print(f"On disk, of {len(sizes)} sessions: {median(sizes):.2f} MB (at most {max(sizes):.2f})")
    with tempfile.TemporaryDirectory() as scratch, start_chromium(Path(scratch) / "profile") as chromium:
        measure(chromium, large_study(output, Path(scratch)), min(len(folders), 20))
