"""Record that somebody has said, for each change of a step's code or data, whether its results change.

    python scripts/record_steps.py                      after raising a `revision`, or adding a step
    python scripts/record_steps.py --unchanged STEP...  these steps' results are as before; all, without names

Either way it lists the steps that still lack an answer, with what has changed in them.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Collection
from pathlib import Path

from step_code import FOLDERS, Source, StepCode

RECORD = "tests/release/steps.json"
Record = dict[str, list]  # the revision and the digest of each step


def updated(record: Record, steps: dict[str, StepCode], unchanged: Collection[str] = ()) -> Record:
    """The record with all that is answered for. A step that is not keeps its old entry."""
    new = {}
    for name, step in steps.items():
        revision = record[name][0] if name in record else 0
        answered = step.revision > revision or (step.revision == revision and name in unchanged)
        new[name] = [step.revision, step.digest] if answered else record[name]
    return new


def unrecorded(record: Record, steps: dict[str, StepCode]) -> list[str]:
    return [name for name, step in steps.items() if record.get(name) != [step.revision, step.digest]]


def steps_at_last_record(root: Path) -> dict[str, StepCode]:
    """As they were in the last commit of the record; none without git."""
    archive = f'git archive $(git log -1 --format=%H -- {RECORD}) {" ".join(FOLDERS)} | tar -x -C "$0"'
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["sh", "-c", archive, folder], cwd=root, capture_output=True, check=False)
        return Source(Path(folder)).steps()


def changes(before: StepCode, now: StepCode) -> list[str]:
    old, new = ({(name, value): file for (file, name), value in step.parts.items()} for step in (before, now))
    return sorted({f"{(old | new)[key]} {key[0]}".strip() for key in old.keys() ^ new.keys()})


def main(argv: list[str], root: Path = Path(__file__).parents[1]) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--unchanged", nargs="*", metavar="STEP")
    named, steps, path = parser.parse_args(argv).unchanged, Source(root).steps(), root / RECORD
    if unknown := set(named or ()) - set(steps):
        parser.error(f"there is no step {', '.join(sorted(unknown))}")
    record = json.loads(path.read_text()) if path.exists() else {}
    record = updated(record, steps, steps if named == [] else named or ())
    lines = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in record.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if open_steps := unrecorded(record, steps):
        before = steps_at_last_record(root)
        for name in open_steps:
            print(f"{name}, at revision {steps[name].revision}; recorded at {record[name][0]}")
            for change in changes(before[name], steps[name]) if name in before else ():
                print(f"    {change}")
        print("Raise the `revision` of those whose results change, and name the others after --unchanged.")
    return int(bool(open_steps))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
