"""The harmonize level and the use of its model, on phantoms whose preprocessing is already published."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.resample import downsample, sample
from smallvessel.interfaces.harmonization.scans import (
    ExtractFeatures,
    HarmonizeScan,
    HarmonizeShells,
    RegisterScan,
)
from smallvessel.interfaces.io.diffusion_template import load_target
from smallvessel.interfaces.io.files import write_json, write_text
from smallvessel.interfaces.io.gradients import load_dwi, save_dwi
from smallvessel.interfaces.io.images import load_mask, load_volume, save_volume
from smallvessel.interfaces.io.rish_model import SiteModel, file_label, read_model, write_model
from smallvessel.interfaces.io.stamps import file_stamp
from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import Part, Provenance, SessionFolder
from smallvessel.pipelines.cli import main, parse_arguments
from smallvessel.pipelines.dataset.images import find_images
from smallvessel.pipelines.dataset.inventory import take_inventory
from smallvessel.pipelines.dataset.sessions import build_session
from smallvessel.pipelines.harmonize import scans as harmonize_scans
from smallvessel.pipelines.harmonize.sites import assign_sites
from smallvessel.pipelines.options.participant import request_from
from smallvessel.pipelines.state.stamps import digest

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("harmonize")]

ODD = "St. <b>Mary's</b>/$2$"
# b, directions, and the factors on diffusivity and anisotropy
SCANNERS = {"A": (1000, 20, 1.0, 1.0), "B": (1200, 12, 1.12, 0.85), ODD: (900, 20, 0.9, 1.12)}
FURTHER = {"A": [2000, 3000], "B": [2100], ODD: []}
PEOPLE = {"a1": "A", "a2": "A", "ap": "A", "b1": "B", "b2": "B", "bp": "B", "c1": ODD}
TRAIN = ["--reference-site", "A", "--controls", "group == control", "--sloppy", "--template-rounds", "1"]
FIRST_SITES = ["--participant-label", *list(PEOPLE)[:6]]


def write_phantom(bids, out, subject, seed):
    b, count, diffusivity, anisotropy = SCANNERS[PEOPLE[subject]]
    rng, head = np.random.default_rng(seed), downsample(load_target().channels, 4.0)
    points = head.grid.points()
    fa, tissue = np.moveaxis(sample(head, points + 2 * np.sin(points / 30 + rng.uniform(0, 6, 3))), -1, 0)
    axes = points / (np.linalg.norm(points, axis=-1, keepdims=True) + 1e-6)
    further = FURTHER[PEOPLE[subject]]
    directions = np.vstack([np.zeros(3), hemisphere(count), *[hemisphere(10)] * len(further)])
    gradients = Gradients(np.array([0.0] + [b] * count + sorted(further * 10)), directions)
    shape = 2 * anisotropy * (0.8 if subject.endswith("p") else 1) * fa[..., None]
    rate = 8e-4 * diffusivity * (1 + shape * ((axes @ gradients.directions.T) ** 2 - 1 / 3))
    signal = tissue[..., None] * np.exp(-gradients.bvals * rate) + rng.normal(0, 0.004, rate.shape)
    stem = f"sub-{subject}_dwi"
    raw = save_dwi(
        head.with_data(np.abs(np.rint(1000 * signal)).astype(np.int16)),
        gradients,
        bids / f"sub-{subject}/dwi",
        stem,
    )
    folder, source = SessionFolder(out, subject), raw["dwi"].relative_to(bids).as_posix()
    save_volume(head.with_data(tissue > 0.5), folder.file("dwi/desc-brain_mask.nii.gz"))
    for path in raw.values():
        shutil.copy(path, folder.file("dwi/desc-preproc_dwi" + path.name.removeprefix(stem)))
    sidecar = {"Sources": [f"bids:raw:{source}"], "Parameters": {"voxel_mm": 4.0, "sloppy": False}}
    write_json(folder.file("dwi/desc-preproc_dwi.json"), sidecar)
    files = {f"dwi/{path.name.partition('_')[2]}": path.stat().st_size for path in folder.path.glob("dwi/*")}
    seen = take_inventory(bids, folder, ["dwi"])
    made = Provenance("diffusion", inputs={source: file_stamp(raw["dwi"])}, inventory=seen)
    folder.record("dwi", Part(made, Findings(), files))


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    root = tmp_path_factory.mktemp("phantoms")
    write_json(root / "bids/dataset_description.json", {"Name": "phantoms", "BIDSVersion": "1.10.0"})
    rows = ["participant_id\tsite\tgroup\tage\tsex"]
    for seed, (subject, site) in enumerate(PEOPLE.items()):
        write_phantom(root / "bids", root / "out", subject, seed)
        group = "patient" if subject.endswith("p") else "control"
        rows.append(f"sub-{subject}\t{site}\t{group}\t{70 + seed % 3}\t{'MF'[seed % 3 % 2]}")
    (root / "bids/participants.tsv").write_text("\n".join(rows))
    return root


@pytest.fixture(scope="module")
def trained(pristine, tmp_path_factory):
    root = shutil.copytree(pristine, tmp_path_factory.mktemp("trained") / "données, [1]")
    assert harmonize(root, *TRAIN, *FIRST_SITES, "--resource-monitor") == 0
    return root


@pytest.fixture
def untrained(pristine, tmp_path):
    return shutil.copytree(pristine, tmp_path / "copy")


@pytest.fixture
def copied(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "copy", ignore=shutil.ignore_patterns("out_work"))


def harmonize(root, *options):
    return main([root / "bids", root / "out", "harmonize", "--nprocs", "1", *options])


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def assign(root, *options):
    arguments = [root / "bids", root / "out", "participant", "--harmonization", root / "out/harmonization"]
    args = parse_arguments([*map(str, arguments), "--dwi-resolution", "4", *options])
    request = request_from(args)
    sessions = [build_session(files, None, request.run, ["diffusion"]) for files in find_images(request.run)]
    return assign_sites(request, sessions)


def scan_files(root, subject):
    folder = SessionFolder(root / "out", subject)
    files = {key: folder.file(f"dwi/desc-preproc_dwi.{key}") for key in ("bval", "bvec")}
    return files | {
        "dwi": folder.file("dwi/desc-preproc_dwi.nii.gz"),
        "mask": folder.file("dwi/desc-brain_mask.nii.gz"),
    }


def white_matter_means(files, mask):
    maps = fit_tensor(
        *load_dwi(files["dwi"], files["bval"], files["bvec"]), load_mask(mask).data, robust=False
    )
    white = maps.fa.data > np.percentile(maps.fa.data[maps.fa.data > 0], 75)
    return np.array([maps.fa.data[white].mean(), maps.md.data[white].mean()])


def test_the_model_folder_holds_the_template_and_the_shared_orders(trained):
    folder = trained / "out/harmonization"
    scales = [f"site-{site}_order-{order}_scale" for site, order in ("A0", "A2", "A4", "B0", "B2")]
    images = ["template", "reference_trends", "site-A_features", "site-B_features", *scales]
    images += [name.replace("_", "_b-2000_", 1) for name in images[1:] if "order-4" not in name]
    assert {path.name for path in folder.iterdir()} == {"model.json", *(f"{name}.nii.gz" for name in images)}
    assert all((load_volume(folder / f"{name}.nii.gz").data == 1).all() for name in scales[:3])
    assert read_model(folder).sites["B"].controls == ("sub-b1", "sub-b2")
    assert str(trained) not in (folder / "model.json").read_text()


def test_the_released_files_are_written(trained, broken_promises):
    assert not broken_promises("harmonize", trained / "out")


def test_each_registration_is_a_node(trained):
    nodes = {row["node"] for row in read_table(next(trained.glob("out/logs/*_resources.tsv")))}
    assert {f"harmonize.round1_sub-{subject}" for subject in ("a1", "a2", "b1", "b2")} <= nodes


def test_a_patient_is_harmonized_and_stays_a_patient(trained, tmp_path):
    site, files = assign(trained, *FIRST_SITES)["sub-bp"], scan_files(trained, "bp")
    found = ExtractFeatures(**files, order=site.order, settings=4.0).compute(tmp_path)
    register = RegisterScan(
        contrast=found["contrast"], pose=found["pose"], template=site.template, settings=site.settings
    )
    step = HarmonizeScan(
        **files, **register.compute(tmp_path), order=site.order, scales=list(site.scales), settings=site
    )
    result = step.compute(tmp_path)
    before, after = (white_matter_means(scan, files["mask"]) for scan in (files, result))
    patient, control = (
        white_matter_means(scan := scan_files(trained, s), scan["mask"]) for s in ("ap", "a1")
    )
    assert (np.abs(before / patient - 1) > 0.1).all()
    np.testing.assert_allclose(after, patient, rtol=0.025)
    assert after[0] < 0.85 * control[0]
    assert set(Findings.load(result["findings"]).flags) == {
        "harmonization_few_controls",
        "harmonization_sloppy",
    }

    def shells(site, scan, harmonized):
        step = HarmonizeShells(
            **scan,
            harmonized=harmonized,
            match=tmp_path / "match.npz",
            order=site.order,
            scales=list(map(list, site.further_scales)),
            settings=site,
        )
        made = step.compute(tmp_path / "shells")
        return *load_dwi(made["dwi"], made["bval"], made["bvec"]), Findings.load(made["findings"]).flags

    def at_2000(dwi, gradients, scan):
        signal = dwi.data[load_mask(scan["mask"]).data]
        shell = signal[:, np.abs(gradients.bvals - 2000) < 200] / signal[:, :1]
        return np.array([np.median(shell.mean(axis=1)), np.percentile(shell.std(axis=1), 90)])

    (tmp_path / "shells").mkdir()
    (dwi, gradients, flags), other = shells(site, files, result["dwi"]), scan_files(trained, "ap")
    assert gradients.bvals.tolist() == [0] + [1000] * 12 + [2000] * 10 and not flags
    np.testing.assert_array_equal(dwi.data[..., :13], load_volume(result["dwi"], series=True).data)
    raw, wanted = (at_2000(*load_dwi(s["dwi"], s["bval"], s["bvec"]), s) for s in (files, other))
    assert (np.abs(raw / wanted - 1) > 0.12).all()
    np.testing.assert_allclose(at_2000(dwi, gradients, files), wanted, rtol=0.04)
    absent = replace(site, further=(replace(site.further[0], b=3000),))
    _, gradients, flags = shells(absent, files, result["dwi"])
    assert gradients.bvals.max() == 1000 and "b = 3000" in flags["harmonization_shells"]


def test_a_sharper_site_is_blurred_and_one_of_few_directions_is_warned_of(copied, tmp_path):
    folder = copied / "out/harmonization"
    roughness = read_model(folder).reference.roughness
    edit(folder / "model.json", repr(roughness), repr(0.8 * roughness))
    assert harmonize(copied, "--controls", "sub-c1", "--sloppy") == 0
    site, files = assign(copied)["sub-c1"], scan_files(copied, "c1")
    assert site.blur > 0.02
    pose = ExtractFeatures(**files, order=site.order, settings=4.0).compute(tmp_path)["pose"]

    def steps_in_fa(site):
        step = HarmonizeScan(**files, match=pose, order=site.order, scales=list(site.scales), settings=site)
        made, mask = step.compute(tmp_path), load_mask(files["mask"]).data
        fa = fit_tensor(*load_dwi(made["dwi"], made["bval"], made["bvec"]), mask, robust=False).fa.data
        return np.diff(fa, axis=0)[mask[1:] & mask[:-1]].std()

    format_2 = replace(site, mean_filter=None)
    assert steps_in_fa(format_2) < 0.95 * steps_in_fa(replace(format_2, blur=0.0))
    blurred, plain = (replace(site, mean_filter=replace(site.mean_filter, weight=w)) for w in (0.1, 0.0))
    assert steps_in_fa(blurred) < 0.95 * steps_in_fa(plain)
    (warning,) = (text for text in read_model(folder).warnings() if "19 directions" in text)
    assert warning.startswith("Site B is not matched to the reference in noise,")


def test_a_site_is_added_without_the_others_data_or_any_change_to_their_maps(trained, copied, browser):
    before = assign(copied, *FIRST_SITES)["sub-bp"]
    stamps = {path: file_stamp(path) for path in copied.glob("out/harmonization/*.nii.gz")}
    request = digest(before)
    for path in [*copied.glob("*/sub-a*"), *copied.glob("*/sub-b[12]")]:
        shutil.rmtree(path)
    assert harmonize(copied, "--controls", "sub-c1", "--sloppy") == 0
    assert stamps == {path: file_stamp(path) for path in stamps}
    after = assign(copied)
    assert (after["sub-bp"], digest(after["sub-bp"])) == (before, request)
    assert after["sub-c1"].model_id == before.model_id
    model = read_model(copied / "out/harmonization")
    for measure in ("fa", "md"):
        goal, checks = np.mean(model.reference.checks[f"{measure}_after"]), model.sites[ODD].checks
        assert (
            abs(checks[f"{measure}_after"][0] / goal - 1)
            < 0.025
            < abs(checks[f"{measure}_before"][0] / goal - 1)
        )

    browser.get((copied / "out/harmonization.html").as_uri())
    text = browser.find_element("tag name", "body").text
    assert f"Site {ODD} has too few training controls (1;" in text
    assert "One-way ANOVA" in text and "lacks b = 2000" in text
    assert browser.execute_script("return [...document.images].filter(i => i.naturalWidth).length") == 6
    assert not browser.get_log("browser")


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--site-column", "scanner"], 65, "no column 'scanner'"),
        (["--reference-site", "Z"], 65, "Choose --reference-site from: A, B"),
        (["--controls", "a1", "c1"], 65, "sub-b1, sub-b2, sub-bp: site B has no training controls"),
        (["--participant-label", "a1", "a2"], 65, "nothing to harmonize"),
        (["--controls", "group = = control"], 64, "where a value should be"),
    ],
)
def test_bad_requests_are_refused_before_any_node(untrained, capsys, options, code, message):
    assert harmonize(untrained, *TRAIN, *options) == code
    assert message in capsys.readouterr().err
    assert not (untrained / "out_work").exists()


def test_every_unusable_control_is_named_at_once(untrained, capsys):
    edit(untrained / "bids/sub-b1/dwi/sub-b1_dwi.bval", "1200", "2000")
    edit(untrained / "bids/sub-b2/dwi/sub-b2_dwi.bval", "1200 " * 8, "3000 " * 8)
    edit(untrained / "bids/participants.tsv", "a2\tA", "a2\tn/a")
    assert harmonize(untrained, *TRAIN) == 65
    error = capsys.readouterr().err
    for message in (
        "sub-b1: there is no shell between",
        "sub-b2: there are too few",
        "sub-a2: no site is given",
    ):
        assert message in error


def test_a_dry_run_names_the_scans_that_are_missing_or_outdated(untrained, capsys):
    shutil.rmtree(untrained / "out/sub-a2")
    shutil.copy(
        untrained / "bids/sub-bp/dwi/sub-bp_dwi.nii.gz", untrained / "bids/sub-b1/dwi/sub-b1_dwi.nii.gz"
    )
    assert harmonize(untrained, *TRAIN, "--dry-run") == 64
    assert "3 mm for sub-a2, sub-b1" in capsys.readouterr().err
    assert harmonize(untrained, *TRAIN, "--dry-run", "--dwi-resolution", "4") == 0
    assert "preprocessed first: sub-a2, sub-b1." in capsys.readouterr().out
    assert not (untrained / "out/logs").exists()


def test_a_control_that_gained_a_run_is_preprocessed_again(untrained, capsys):
    for path in list(untrained.glob("bids/sub-b2/dwi/*")):
        shutil.copy(path, path.with_name(path.name.replace("_dwi", "_run-2_dwi")))
    assert harmonize(untrained, *TRAIN, "--dry-run", "--dwi-resolution", "4") == 0
    assert "preprocessed first: sub-b2." in capsys.readouterr().out


def test_controls_that_fail_or_do_not_register_are_left_out(copied, monkeypatch, capsys):
    monkeypatch.setattr(harmonize_scans, "preprocess", lambda *_: None)
    edit(copied / "bids/participants.tsv", "\tB\t", "\tD\t")
    shutil.rmtree(copied / "out/sub-bp")
    folder, files = SessionFolder(copied / "out", "b2"), scan_files(copied, "b2")
    dwi, part = load_volume(files["dwi"], series=True), folder.parts()["dwi"]
    dwi.data[..., 1:] = dwi.data[..., :1] * np.random.default_rng(0).uniform(
        0.3, 0.5, dwi.data[..., 1:].shape
    )
    part.files["dwi/desc-preproc_dwi.nii.gz"] = save_volume(dwi, files["dwi"]).stat().st_size
    folder.record("dwi", part)
    assert harmonize(copied, *TRAIN, *FIRST_SITES, "--controls", "b1,b2,bp", "--dwi-resolution", "4") == 1
    sites, error = read_model(copied / "out/harmonization").sites, capsys.readouterr().err
    assert sites["D"].controls == ("sub-b1",)
    assert "sub-bp was left out: its preprocessing failed" in error
    assert "sub-b2 was left out: it correlates" in error


@pytest.mark.parametrize(
    "options", [["--reference-site", "B"], ["--controls", "a1", "b1"], ["--template-rounds", "2"]]
)
def test_a_model_is_not_replaced_unasked(copied, capsys, options):
    assert harmonize(copied, *TRAIN, *FIRST_SITES, *options) == 64
    assert "--retrain" in capsys.readouterr().err
    assert harmonize(copied, *TRAIN, *FIRST_SITES, *options, "--retrain", "--dry-run") == 0


def test_the_same_command_again_leaves_the_model_alone(copied, capsys):
    stamp = file_stamp(copied / "out/harmonization/model.json")
    assert harmonize(copied, *TRAIN, *FIRST_SITES) == 0
    assert file_stamp(copied / "out/harmonization/model.json") == stamp
    error = capsys.readouterr().err
    assert "too few training controls (2;" in error
    assert "--retrain" not in error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "sub-c1: the model lacks the site"),
        (["--site-column", "group"], "sub-ap, sub-bp: the model lacks the site 'patient'"),
        ([*FIRST_SITES, "--dwi-resolution", "2"], "Pass --dwi-resolution 4"),
        ([*FIRST_SITES, "--denoise"], "default steps, and this would be with --denoise"),
        ([*FIRST_SITES, "--skip-corrections", "motion"], "would be with --skip-corrections motion"),
    ],
)
def test_scans_that_the_model_does_not_fit_are_refused(trained, options, message):
    with pytest.raises(InputError, match=message):
        assign(trained, *options)


def test_scans_preprocessed_elsewhere_do_not_pass_for_ours(trained):
    with pytest.raises(InputError, match=r"sub-b1, sub-b2, sub-bp: .* would be with --derivatives"):
        assign(trained, *FIRST_SITES, "--derivatives", str(trained / "out"))


def test_a_flagged_control_is_warned_of(untrained, capsys):
    edit(untrained / "out/sub-b1/log/dwi.json", '"flags": {}', '"flags": {"dwi_motion": "It moved."}')
    assert harmonize(untrained, *TRAIN, "--dry-run") == 0
    assert "The control sub-b1 is flagged dwi_motion" in capsys.readouterr().err


def test_travelling_heads_are_not_tested_as_independent(copied):
    edit(copied / "out/harmonization/model.json", '"sub-b1"', '"sub-a1_ses-away"')
    assert harmonize(copied, "--reports-only") == 0
    page = (copied / "out/harmonization.html").read_text()
    assert "controls at two sites" in page
    assert "<td>FA</td><td>before</td><td>n/a</td><td>n/a</td>" in page


def test_a_scan_with_fewer_directions_than_its_sites_controls_is_refused(copied):
    edit(copied / "bids/participants.tsv", "bp\tB", "bp\ta")
    with pytest.raises(InputError, match="sub-bp: there are too few directions: these 12"):
        assign(copied, *FIRST_SITES)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda at: edit(at / "model.json", '"format_version": 3', '"format_version": 4'),
            "format 4.*Upgrade",
        ),
        (lambda at: edit(at / "model.json", '"label": "B"', '"label": "../B"'), "not a whole description"),
        (lambda at: edit(at / "model.json", '"reference_site": "A"', '"reference_site": "Z"'), "not a whole"),
        (lambda at: edit(at / "model.json", '"blur": 0.0', '"blur": 9.0'), "not a whole description"),
        (lambda at: (at / "template.nii.gz").unlink(), "template.nii.gz: this file of the model is missing"),
        (lambda at: shutil.copy(*sorted(at.glob("site-?_order-2*"))), "damaged or belongs to another"),
        (lambda at: (at / "model.json").unlink(), "no harmonization model here"),
    ],
)
def test_a_newer_or_damaged_model_is_refused(trained, tmp_path, damage, message):
    damage(shutil.copytree(trained / "out/harmonization", tmp_path / "model"))
    with pytest.raises(InputError, match=message):
        read_model(tmp_path / "model")


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_format_opens_and_takes_a_new_site_without_later_filters(copied, version):
    folder = copied / "out/harmonization"
    before, content = read_model(folder), json.loads((folder / "model.json").read_text())
    assert before.reference.roughness > 0 and before.sites["B"].mean_filter
    absent = {
        "curve": (),
        "mean_noise": None,
        "mean_filter": None,
        "decay": None,
        "unevenness": None,
        "further": (),
    }
    absent |= {"roughness": None, "blur": 0, "noise": ()} if version == 1 else {}
    for name, site in content["sites"].items():
        content["sites"][name] = {key: value for key, value in site.items() if key not in absent}
    write_json(folder / "model.json", content | {"format_version": version})
    plain = {name: replace(site, **absent) for name, site in before.sites.items()}
    assert read_model(folder) == replace(before, sites=plain)
    if version == 2:
        assert harmonize(copied, "--controls", "sub-c1", "--sloppy") == 0
        sites = read_model(folder).sites
        assert sites.pop(ODD).mean_filter is None
        assert sites == plain


def test_writing_a_model_deletes_only_the_earlier_model_s_files(trained, tmp_path):
    source, folder = trained / "out/harmonization", tmp_path / "model"
    model = read_model(shutil.copytree(source, folder))
    theirs = {"notes.txt": "a", "qc/site-B_features.nii.gz": "b", "site-B_order-0_scale.nii.gz": "edited"}
    for name, text in (theirs | {"template.nii.gz": "edited too"}).items():
        write_text(folder / name, text)
    smaller = replace(model, sites={"A": model.reference})
    write_model(smaller, {name: source / name for name in model.files}, folder)
    theirs["template_kept-1.nii.gz"] = "edited too"
    assert {name: (folder / name).read_text() for name in theirs} == theirs
    found = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    assert found == {"model.json", *read_model(folder).files, *theirs}


def test_a_model_saved_again_by_an_editor_is_the_same(trained, tmp_path):
    folder = shutil.copytree(trained / "out/harmonization", tmp_path / "model")
    before = SiteModel.of(read_model(folder), folder, "B")
    (folder / "model.json").write_text(json.dumps(json.loads((folder / "model.json").read_text())), "utf-16")
    assert SiteModel.of(read_model(folder), folder, "B") == before


def test_site_names_get_distinct_file_labels():
    assert [file_label(name, ["A1", "site"]) for name in ("a-1", "北京", "B")] == ["a1x2", "sitex2", "B"]
