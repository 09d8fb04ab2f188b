import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

from smallvessel.algorithms.stats.settings import ModelSettings
from smallvessel.interfaces.group.pairs import VisitPairs, read_pairs
from smallvessel.interfaces.group.tracts import TractStatistics

TRACTS = ["follows_total", "hit", "spared", "rare"]


@pytest.fixture(scope="module")
def loads(make_example):
    """Patients have more WMH in all, and in one tract more than their total accounts for."""
    example, rng = make_example(people=40, voxel_mm=24, rescan_every=99), np.random.default_rng(0)
    people = pd.read_csv(example.bids / "participants.tsv", sep="\t")
    sick = np.arange(40) % 2
    people["total"] = total = rng.normal(2 + sick, 0.4)
    logs = rng.normal([total / 2, total / 2 + 0.5 * sick, 1 + 0 * sick, 0 * sick], [[0.1], [0.1], [0.1], [0]])
    logs[3, 5], logs[1, 7] = 1, np.nan
    for number, own in enumerate(np.expm1(logs.T) / 100):
        table = {"tract": TRACTS, "wmh_ml": 9 * own, "wmh_share": own}
        example.write(example.file(number, "anat/run-1_atlas-HCP1065_lesions.tsv"), table)
        example.set_markers(number, wmh_volume_template_ml=np.expm1(total[number]))
    return example, people.assign(**dict(zip(TRACTS, logs, strict=True)))


@pytest.mark.parametrize(("beyond", "expected"), [(False, ["follows_total", "hit"]), (True, ["hit"])])
def test_tracts_are_tested_as_statsmodels_would(loads, beyond, expected):
    example, people = loads
    settings = ModelSettings(("psmd ~ group + age", "age ~ wmh_volume_ml"), tracts_beyond_total=beyond)
    found = example.analyse(TractStatistics(settings=settings))
    fits = [smf.ols(f"{tract} ~ group + age{' + total' * beyond}", people).fit() for tract in TRACTS[:3]]
    ours = found.model_tracts
    assert ours["estimate"].tolist() == pytest.approx([fit.params["group[T.svd]"] for fit in fits])
    p = [fit.pvalues["group[T.svd]"] for fit in fits]
    assert ours["p_fdr"].tolist() == pytest.approx(multipletests(p, method="fdr_bh")[1], rel=1e-5)
    assert ours.query("p_fdr < 0.01")["tract"].tolist() == expected
    assert ours["people"].tolist() == [40, 39, 40] and len(found.tracts) == 160
    assert "'part': 'rare'" in found.left_out and "against themselves" in found.left_out


def test_a_tracts_free_water_is_of_one_kind_and_a_damaged_table_is_named(example):
    for number, value in enumerate(np.random.default_rng(0).normal(0.3, 0.01, 12)):
        table = {"tract": ["a"], "fa": ["broken" if number == 4 else value], "free_water": [value]}
        example.write(example.file(number, "dwi/atlas-HCP1065_diffusion.tsv"), table)
        example.set_markers(number, free_water_method="multi-shell" if number > 9 else "single-shell")
    found = example.analyse(TractStatistics(settings=ModelSettings(("psmd ~ group",))))
    assert found.model_tracts.set_index("measure")["people"].to_dict() == {"fa": 11, "free_water": 9}
    assert "sub-0004_ses-1" in found.left_out and "damaged" in found.left_out


def test_pairs_are_gathered_and_growth_is_mapped_over_those_who_count(make_example):
    example = make_example(people=8, rescan_every=1, voxel_mm=8)
    for number in range(8):
        example.add_change(number, {5: "another_person", 6: "poor_alignment"}.get(number))
    gained = np.array([example.mask(number, 2) & ~example.mask(number) for number in range(5)])
    infarct = gained[0] & ~gained[1]
    example.write_image(1, "desc-excluded_mask", infarct, 2)
    found = example.analyse(VisitPairs(settings=8.0), "sub-0007_ses-1", "poor_alignment")
    assert found.visit_pairs["wmh_net_ml"].tolist() == pytest.approx(
        [0, 0.1, 0.2, 0.3, 0.4, np.nan], nan_ok=True
    )
    assert found.visit_pairs["group"].tolist() == ["control", "svd"] * 3
    assert all(f"sub-000{number} ses-1 to ses-2" in found.left_out for number in (5, 6, 7))
    assert found.lesion_growth.set_index("group")["people"].to_dict() == {"all": 5, "control": 3, "svd": 2}
    image = nib.load(example.root / "results/lesions/group-all_desc-growth_probseg.nii.gz")
    assert infarct.any() and image.affine == pytest.approx(example.truth.affine)
    np.testing.assert_allclose(image.get_fdata(), gained.sum(axis=0) / (5 - infarct), atol=1e-6)


def test_a_map_belongs_to_the_pair_that_its_sidecar_names(example):
    example.add_change(0)
    rows = {"from_session": ["ses-dwi", "ses-1"], "to_session": "ses-2", "successive": ["true", "false"]}
    example.write(example.out / "sub-0000/sub-0000_change.tsv", rows)
    assert [bool(pair["_map"]) for pair in read_pairs(example.out, "0000")] == [False, True]
