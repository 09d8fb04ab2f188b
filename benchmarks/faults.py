"""Whether kills, cores and SLURM change a result. Further options go to `smallvessel`.

python benchmarks/faults.py kills BIDS_DIR FOLDER [OPTION...]    SIGKILL at 20 random moments
python benchmarks/faults.py worker BIDS_DIR FOLDER [OPTION...]   a worker of the first subject is killed
python benchmarks/faults.py same BIDS_DIR FOLDER [OPTION...]     one process, two, and SLURM

`kills` and `same` compare with FOLDER/one, an unbroken run with one process, which is made once.
"""

import argparse
import hashlib
import os
import random
import re
import signal
import subprocess
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
from runs import BIN, local_cluster, markers, measure, wait_for_queue

KILLS = 20


def command(args: argparse.Namespace, name: str, *more: object) -> list[str]:
    words = [BIN / "smallvessel", args.bids_dir, args.folder / name, "participant", *args.options, *more]
    return [str(word) for word in words]


def outputs(folder: Path) -> dict[str, str]:
    """A digest of every file, hidden ones too, but for the logs and records, which hold dates."""
    files = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    files = [path for path in files if not {"logs", "log"} & set(path.parts)]
    return {str(path): hashlib.sha256((folder / path).read_bytes()).hexdigest() for path in files}


def compare(args: argparse.Namespace, name: str) -> None:
    expected, found = outputs(args.folder / "one"), outputs(args.folder / name)
    differing = sorted(path for path in expected | found if expected.get(path) != found.get(path))
    values, own = markers(args.folder / "one"), markers(args.folder / name)
    equal = sum(own.get(key) == value for key, value in values.items())
    print(f"{name}: {equal} of {len(values)} markers equal; {len(differing)} of {len(expected)} files differ")
    assert values and not differing, differing


def unbroken(args: argparse.Namespace) -> None:
    if not (args.folder / "one").exists():
        measure(*command(args, "one", "--nprocs", 1, "--resource-monitor"))


def logged(folder: Path, pattern: str) -> list[str]:
    logs = sorted(folder.glob("logs/*.log"))
    return [node for log in logs for node in re.findall(pattern, log.read_text())]


def cpu_seconds(process: psutil.Process) -> float:
    total = 0.0
    with suppress(psutil.NoSuchProcess):
        for one in (process, *process.children(recursive=True)):
            total += sum(one.cpu_times()[:4])
    return total


def kills(args: argparse.Namespace) -> None:
    """Each killed run is taken up by the next, which is killed in turn, until one ends by itself.

    Moments are drawn in CPU time from a run's first write, so that a busy machine does not move them.
    """
    unbroken(args)
    table = next((args.folder / "one").glob("logs/*_resources.tsv")).read_text().splitlines()[1:]
    longest = max(float(line.split("\t")[2]) for line in table)
    draw, killed, redone, chains = random.Random(0), 0, 0, 0
    while killed < KILLS:
        chains += 1
        name = f"killed{chains}"
        out = args.folder / name
        while True:
            finished = set(logged(out, r"Completed \((\S+)\)"))
            started, logs = (
                Counter(logged(out, r"INFO Running (participant\S+)")),
                len(list(out.glob("logs/*.log"))),
            )
            process = psutil.Popen(command(args, name, "--nprocs", 1), stdout=subprocess.DEVNULL)
            moment = None
            while process.poll() is None:
                if moment is None and len(list(out.glob("logs/*.log"))) > logs:
                    moment = cpu_seconds(process) + draw.uniform(0, 1.3 * longest)
                if killed < KILLS and moment and cpu_seconds(process) >= moment:
                    process.kill()  # the main process alone: its workers must end by themselves
                    break
                time.sleep(0.05)
            code = process.wait()
            ran = Counter(logged(out, r"INFO Running (participant\S+)")) - started
            # A session's chapter is drawn again whenever its subject's report is.
            redone += len({node for node in finished & set(ran) if not node.endswith(".summary")})
            if code == 0:
                break
            assert code == -signal.SIGKILL
            killed += 1
            print(f"kill {killed}: during {next(reversed(ran), 'start-up')}", flush=True)
        compare(args, name)
    print(f"{killed} kills along {chains} runs; {redone} finished nodes were run again")
    assert not redone


def worker(args: argparse.Namespace) -> None:
    process = psutil.Popen(command(args, "worker", "--nprocs", 1), stderr=subprocess.PIPE, text=True)
    while not logged(args.folder / "worker", r"Executing \S+"):
        time.sleep(0.05)
    os.kill(process.children()[0].pid, signal.SIGKILL)
    began = time.monotonic()
    line = next(line for line in process.stderr if line.endswith("failed\n"))
    print(f"{line.strip()} after {time.monotonic() - began:.2f} s", flush=True)
    print(process.stderr.read(), end="")
    assert process.wait() == 1


def same(args: argparse.Namespace) -> None:
    unbroken(args)
    measure(*command(args, "two", "--nprocs", 2))
    compare(args, "two")
    with local_cluster() as variables:
        os.environ.update(variables)
        measure(*command(args, "slurm", "--slurm"))
        wait_for_queue()
    compare(args, "slurm")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=("kills", "worker", "same"))
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("options", nargs=argparse.REMAINDER)
    chosen = parser.parse_args()
    {"kills": kills, "worker": worker, "same": same}[chosen.check](chosen)
