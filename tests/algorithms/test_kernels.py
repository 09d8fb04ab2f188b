import os
import subprocess
import sys
import time

from smallvessel.algorithms.kernels import chunks, in_order

PROGRAM = """
from smallvessel.algorithms.kernels import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_results_keep_their_order_and_little_runs_ahead():
    started = []

    def work(part):
        started.append(part)
        time.sleep(0.02 * (part.start == 0))
        return list(range(100)[part])

    results = in_order(work, chunks(100, 3), threads=2)
    first = next(results)
    assert len(started) < 10
    assert [n for part in (first, *results) for n in part] == list(range(100))


def test_kernels_are_cached_where_neither_install_nor_home_is_writable(tmp_path):
    # A file in the folder's place stops even root.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "temp").mkdir()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "__pycache__"))
    environment["TMPDIR"] = str(tmp_path / "temp")
    outputs = [
        subprocess.check_output([sys.executable, tmp_path / "program.py"], env=environment) for _ in range(2)
    ]
    assert [output.split() for output in outputs] == [[b"42", b"0"], [b"42", b"1"]]


CALLER = """
from smallvessel.algorithms.kernels import kernel
from callee import inner
from constants import OFFSET

@kernel
def outer(x):
    return inner(x) + OFFSET

print(outer(10), sum(outer.stats.cache_hits.values()))
"""
CALLEE = """
from smallvessel.algorithms.kernels import kernel

@kernel
def inner(x):
    return {factor} * x
"""


def test_a_cached_kernel_follows_the_kernels_and_constants_of_other_files(tmp_path):
    def result_and_cache_hits(factor, offset):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor))
        (tmp_path / "constants.py").write_text(f"OFFSET = {offset}")
        return subprocess.check_output([sys.executable, "-B", tmp_path / "caller.py"]).split()

    (tmp_path / "caller.py").write_text(CALLER)
    assert result_and_cache_hits(2, 1) == [b"21", b"0"]
    assert result_and_cache_hits(2, 1) == [b"21", b"1"]
    assert result_and_cache_hits(3, 1) == [b"31", b"0"]
    assert result_and_cache_hits(3, 2) == [b"32", b"0"]
