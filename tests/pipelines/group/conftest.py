from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from smallvessel.bids_examples.group_derivatives import Recipe, write_group_example
from smallvessel.interfaces.group.analysis import Results
from smallvessel.interfaces.io.participants import read_participants
from smallvessel.pipelines.cli import main
from smallvessel.pipelines.group.cohort import gather_cohort
from smallvessel.pipelines.request import CohortChoices
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.resources.template import SPACE

HEAVY = ("lesion-model", "lesion-tests", "network-sweep", "edges", "skeleton", "whole-brain", "figures")


class Example:
    """Made-up derivatives. Odd numbers are patients, and every third person has two visits."""

    def __init__(self, root, **recipe):
        self.root, self.bids, self.out = root, root / "bids", root / "out"
        small = {"people": 12, "nodes": 8, "voxel_mm": 12, "harmonized": False}
        self.truth = write_group_example(self.bids, self.out, Recipe(**small | recipe))

    def file(self, number, name, visit=1):
        folder, _, rest = name.rpartition("/")
        return self.out / f"sub-{number:04}/ses-{visit}/{folder}/sub-{number:04}_ses-{visit}_{rest}"

    def set_markers(self, number, visit=1, **values):
        self.edit(self.file(number, "markers.tsv", visit), **values)

    def set_people(self, **values):
        self.edit(self.bids / "participants.tsv", **values)

    def edit(self, path, **values):
        self.write(path, pd.read_csv(path, sep="\t").assign(**values))

    def write(self, path, table):
        pd.DataFrame(table).to_csv(path, sep="\t", index=False, na_rep="n/a")

    def write_image(self, number, name, data, visit=1):
        path = self.file(number, f"anat/space-{SPACE}_{name}.nii.gz", visit)
        nib.Nifti1Image(np.uint8(data), self.truth.affine).to_filename(path)

    def mask(self, number, visit=1):
        return nib.load(self.file(number, f"anat/space-{SPACE}_label-WMH_mask.nii.gz", visit)).get_fdata() > 0

    def add_change(self, number, flags=None):
        """As the change pipeline would publish it, with the difference of the masks for a map."""
        before, after = self.mask(number), self.mask(number, 2)
        labels = np.select([before & after, after, before], [1, 2 + number % 2, 4])
        self.write_image(number, "seg-change_dseg", labels, 2)
        self.file(number, f"anat/space-{SPACE}_seg-change_dseg.json", 2).write_text(
            '{"FromSession": "ses-1"}'
        )
        row = {
            "participant_id": f"sub-{number:04}",
            "from_session": "ses-1",
            "to_session": "ses-2",
            "years": 2,
        }
        row |= {"successive": "true", "quality_flags": flags, "wmh_net_ml": number / 10, "psmd_to": 3e-4}
        self.write(self.out / f"sub-{number:04}/sub-{number:04}_change.tsv", [row])

    def cohort(self, *exclude):
        run = RunSettings(self.bids, self.out, self.root / "work")
        return gather_cohort(run, read_participants(self.bids), CohortChoices(exclude=exclude))

    def analyse(self, analysis, *exclude):
        """Its tables by their last name, and `left_out` as text."""
        analysis.analyse(self.cohort(*exclude), results := Results(self.root / "results"))
        tables = {name.rpartition("/")[2]: pd.DataFrame(rows) for name, rows in results.tables.items()}
        return SimpleNamespace(**tables, left_out=str(results.omissions.rows), methods=results.methods)

    def run(self, *options, but=()):
        skipped = [name for name in HEAVY if name not in but]
        quick = ["--nprocs", 1, "--permutations", 40, "--sloppy", "--skip-analyses", *skipped]
        return main([self.bids, self.out, "group", *quick, *options])

    def table(self, name):
        return pd.read_csv(self.out / f"group/{name}.tsv", sep="\t")


@pytest.fixture(scope="session")
def make_example(tmp_path_factory):
    return lambda **recipe: Example(tmp_path_factory.mktemp("group"), **recipe)


@pytest.fixture
def example(make_example):
    return make_example()
