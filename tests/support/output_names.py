"""The names of a folder's files and the columns of its tables, as tests/release/outputs.json holds them.

It uses only promised commands, so that the release itself can run it.
"""

import contextlib
import io
import re
from pathlib import Path

import nibabel as nib
import numpy as np

from smallvessel.pipelines import tools_cli

Listing = dict[str, list[str]]
# Whose file it is, is no part of a promise.
_VARIABLE = ((r"ses-\w+/|_(ses|acq|run)-[^_]+", ""), (r"sub-[0-9a-zA-Z]+", "sub-X"))
_STORED = Path(__file__).parents[1] / "release/stored"


def listing(folder: Path) -> Listing:
    found: Listing = {}
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        name = path.relative_to(folder).as_posix()
        for pattern, replacement in _VARIABLE:
            name = re.sub(pattern, replacement, name)
        has_header = name.endswith(".tsv") and not name.endswith((".dense.tsv", "_thresholded.tsv"))
        columns = _header(path.read_text("utf-8")) if has_header else []
        found[name] = list(dict.fromkeys([*found.get(name, ()), *columns]))
    return found


def lacking(promised: Listing, found: Listing) -> list[str]:
    files = [name for name in promised if name not in found]
    return files + [
        f"{name}: {c}" for name in promised for c in promised[name] if c not in found.get(name, [c])
    ]


def printed_columns(*words: object) -> list[str]:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert tools_cli.main(list(map(str, words))) == 0
    return _header(text.getvalue())


def quick_tools(scratch: Path) -> Listing:
    """What the tools that need neither a network nor a registration print and write."""
    ramp = np.broadcast_to(np.linspace(0.025, 0.975, 20, dtype=np.float32)[:, None, None], (20, 4, 4))
    for method, level in (("truth", 0.6), ("good", 0.55), ("poor", 0.2)):
        for subject in ("sub-1", "sub-2"):
            (anat := scratch / method / subject / "anat").mkdir(parents=True)
            mask = anat / f"{subject}_label-WMH_mask.nii.gz"
            nib.Nifti1Image((ramp > level).astype(np.uint8), np.eye(4)).to_filename(mask)
    nib.Nifti1Image(ramp, np.eye(4)).to_filename(chances := scratch / "chances.nii")
    counts = np.triu(np.random.default_rng(0).integers(1, 50, (20, 20)), 1)
    for name, scale in (("nos", 1), ("fa", 0.01), ("md", 2e-5)):
        np.save(scratch / f"{name}.npy", (counts + counts.T) * scale)
    (written := scratch / "written").mkdir()
    weights = ["--fa", scratch / "fa.npy", "--md", scratch / "md.npy"]
    pair = scratch / "good", scratch / "truth"
    lesion_model = [_STORED / "lesion_model", _STORED / "lesion_model/mask.nii.gz", "--age", 70]
    return {
        "confluence": printed_columns("confluence", mask),
        "confluence --slices": printed_columns("confluence", mask, "--slices"),
        "evaluate": printed_columns("evaluate", *pair),
        "evaluate --against": printed_columns("evaluate", *pair, "--against", scratch / "poor"),
        "evaluate --sweep": printed_columns("evaluate", chances, mask, "--sweep"),
        "lesion-model apply": printed_columns(
            "lesion-model", "apply", *lesion_model, "--group", "control", "-o", written
        ),
        "threshold": printed_columns("threshold", scratch / "nos.npy", *weights, "-o", written),
        **listing(written),
    }


def _header(text: str) -> list[str]:
    return text.partition("\n")[0].split("\t")
