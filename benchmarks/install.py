"""Install the last commit in a clean environment, and run the example through all three levels.

python benchmarks/install.py {wheel,git} FOLDER [--slurm] [--subjects 4]

The run is sealed in Linux namespaces: it has no network, and the installation, the home folder and the
dataset are mounted read-only. It fails if anything so much as tries to reach another machine. The example
and the derivatives are then given to the BIDS validator and to pybids.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from runs import BIN, ROOT, local_cluster, markers, measure, wait_for_queue

STUDY = 'Étude d\'IRM "$1"'
OPTIONS = ["--sloppy", "--session-label", "1", "--reference-site", "A", "--controls", "group == control"]
# Imports every module that needs no extra, which finds a package that the build left out.
IMPORT_ALL = """
import importlib, pkgutil, smallvessel
for module in pkgutil.walk_packages(smallvessel.__path__, "smallvessel."):
    if ".training." not in module.name and "cnn_training" not in module.name:
        assert "site-packages" in importlib.import_module(module.name).__file__
"""


def install(source: str, folder: Path) -> None:
    clone, venv = folder / "clone", folder / "venv"
    measure("git", "clone", "--quiet", ROOT, clone)
    target = f"git+{clone.as_uri()}"
    if source == "wheel":
        measure(sys.executable, "-m", "build", "--wheel", "--outdir", folder / "dist", clone)
        (target,) = (folder / "dist").glob("*.whl")
        print(f"{target.name}: {target.stat().st_size / 1e6:.0f} MB")
    if uv := shutil.which("uv"):
        measure(uv, "venv", "--quiet", "--python", sys.executable, venv)
        measure(uv, "pip", "install", "--quiet", "--python", venv / "bin/python", target)
    else:
        measure(sys.executable, "-m", "venv", venv)
        measure(venv / "bin/pip", "install", target)
    shutil.rmtree(clone)
    # This also leaves the bytecode that pip writes and uv does not.
    measure("env", "NO_ET=1", "NIPYPE_NO_ET=1", venv / "bin/python", "-I", "-c", IMPORT_ALL)


def read_only(folder: Path) -> None:
    measure("mount", "--bind", folder, folder)
    measure("mount", "-o", "remount,ro,bind", folder)


def attempts_to_leave() -> int:
    """Packets of this network namespace that found no route, over IPv4 and IPv6."""
    names, counts = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    six = Path("/proc/net/snmp6")
    table = dict(line.split() for line in six.read_text().splitlines()) if six.exists() else {}
    return int(counts[names.index("OutNoRoutes")]) + int(table.get("Ip6OutNoRoutes", 0))


def run_sealed(folder: Path, subjects: int, on_slurm: bool) -> None:
    bids, out, programs = folder / STUDY / "bids", folder / STUDY / "out", folder / "venv/bin"
    for name in ("home", "tmp"):
        (folder / name).mkdir(exist_ok=True)
    measure("ip", "link", "set", "lo", "up")
    # With 127.0.0.1 alone, glibc takes IPv4 for absent, and SLURM cannot look up its own host.
    measure("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    read_only(folder / "venv")
    read_only(folder / "home")
    os.chdir(folder / "home")
    os.environ.clear()
    os.environ.update(PATH="/usr/bin:/bin:/usr/sbin", HOME=str(folder / "home"), TMPDIR=str(folder / "tmp"))
    if not bids.exists():
        measure(programs / "smallvessel-tools", "example", bids, "--subjects", subjects)
    read_only(bids)
    command = [programs / "smallvessel", bids, out]
    if on_slurm:
        with local_cluster() as variables:
            os.environ.update(variables)
            chain = ["--slurm", "--slurm-then", "harmonize", "group"]
            measure(*command, "participant", *OPTIONS, *chain, quiet=False)
            wait_for_queue()
            measure(programs / "smallvessel-tools", "status", out, quiet=False)
    else:
        measure(*command, "harmonize", *OPTIONS, quiet=False)
        measure(*command, "participant", *OPTIONS, "--harmonization", out / "harmonization", quiet=False)
        measure(*command, "group", *OPTIONS, quiet=False)
    tables = {name for name, _ in markers(out)}
    print(f"{len(tables)} marker tables; {attempts_to_leave()} attempts to reach the network")
    assert len(tables) == 2 * subjects and (out / "group.html").is_file() and not attempts_to_leave()


def validate(dataset: Path) -> None:
    from bids import BIDSLayout

    answer = subprocess.run([BIN / "bids-validator-deno", "--format", "json", dataset], capture_output=True)
    issues = json.loads(answer.stdout)["issues"]["issues"]
    errors = [issue for issue in issues if issue["severity"] == "error"]
    images = BIDSLayout(dataset, validate=False).get(extension=".nii.gz")
    print(f"{dataset.name}: {len(errors)} errors from the validator; pybids finds {len(images)} images")
    assert not errors, errors[:10]
    assert len(images) >= len(list(dataset.glob("sub-*/**/*.nii.gz")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("source", choices=("wheel", "git"))
    parser.add_argument("folder", type=lambda text: Path(text).resolve(), help="outside the checkout")
    parser.add_argument("--slurm", action="store_true", help="submit the levels to a one-node cluster")
    parser.add_argument("--subjects", type=int, default=4, help="4 gives each site a control")
    parser.add_argument("--sealed", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.sealed:
        return run_sealed(args.folder, args.subjects, args.slurm)
    if not (args.folder / "venv").exists():
        install(args.source, args.folder)
    namespaces = ["unshare", "--net", "--mount", *["--map-root-user"] * (os.geteuid() != 0)]
    measure(*namespaces, sys.executable, "-u", __file__, *sys.argv[1:], "--sealed", quiet=False)
    for name in ("bids", "out"):
        validate(args.folder / STUDY / name)


if __name__ == "__main__":
    main()
