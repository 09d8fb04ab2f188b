"""RISH harmonization on a simulated cohort of three sites. Needs SMALLVESSEL_DATA for the real anatomy.

    python benchmarks/harmonization.py accuracy CACHE   # site differences, effect sizes, directions
    python benchmarks/harmonization.py halves CACHE     # half of one site harmonized to its other half
    python benchmarks/harmonization.py scaling CACHE    # memory and time, from 6 training scans to all
    python benchmarks/harmonization.py template CACHE   # time against ants.build_template

Accuracy takes the true warps for the registrations, which would cost several times all the rest; --register
runs the harmonize level's graph instead. `--part slab` scans a quarter of the brain.

CACHE keeps the scans and Nipype's work folders; empty it after a change of code. Times are CPU times.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import pickle
import re
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NIPYPE_NO_ET"] = "1"

import numpy as np
import pandas as pd
from harmonization_cohort import PARTS, SCANNERS, VOXEL_MM, Person, anatomy_of, part_of, real_heads, scan

from smallvessel.algorithms.diffusion.skeleton import project
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.harmonization import matching, scales, template
from smallvessel.algorithms.harmonization.model import Model, Site
from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.algorithms.harmonization.shells import ShellScan, as_control, site_quality
from smallvessel.algorithms.image.ants_bridge import to_ants
from smallvessel.algorithms.image.resample import resample
from smallvessel.interfaces.harmonization.training import Control, TrainingPlan
from smallvessel.interfaces.io.diffusion_template import load_skeleton, load_target
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.gradients import save_dwi
from smallvessel.interfaces.io.images import load_volume, save_volume
from smallvessel.interfaces.io.rish_model import SiteModel, read_model
from smallvessel.interfaces.io.tables import read_json
from smallvessel.pipelines.engine.execution import execute
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.workflows.harmonization.training import init_training_wf

REFERENCE = "A"
CANDIDATES = 25  # at each site, before matching
SCORED = 12  # controls, and as many patients, each scanned at every site
SETTINGS = TemplateSettings(VOXEL_MM)
PART, REGISTER, FORMAT = "brain", False, 3
MARKERS = ["skeleton_fa", "skeleton_md", "psmd"]


@lru_cache
def heads(cache):
    return real_heads(Path(os.environ["SMALLVESSEL_DATA"]), cache)


@lru_cache(1)
def anatomy(cache, person):
    return anatomy_of(heads(cache), person)


def kept(path, make):
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def scanned(cache, person, site, visit=0):
    path = cache / PART / f"scan_{person.seed}{site}.pickle"
    return kept(path, lambda: scan(anatomy(cache, person), person, SCANNERS[site], visit, PART))


def covariates(people):
    return np.array([(person.age, person.female) for person in people], float)


def training_people():
    drawn = {
        site: [Person.draw(1000 * number + n) for n in range(CANDIDATES)]
        for number, site in enumerate(SCANNERS, 1)
    }
    kept = matching.match_sites({site: covariates(people) for site, people in drawn.items()}, REFERENCE)
    return {site: [people[n] for n in np.flatnonzero(kept[site])] for site, people in drawn.items()}


def control(cache, person, site):
    folder = cache / "scans" / str(person.seed)
    files = [folder / name for name in ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")]
    if not files[-1].exists():
        made = scan(anatomy(cache, person), person, SCANNERS[site])
        save_dwi(made.dwi, made.gradients, folder)
        save_volume(made.dwi.with_data(made.mask), files[-1])
    return Control(f"sub-{person.seed}", *files, person.age, float(person.female))


def train(cache, each=None):
    """Run the harmonize level's graph on `each` controls a site, and return its folder."""
    people = {site: group[:each] for site, group in training_people().items()}
    controls = {site: tuple(control(cache, p, site) for p in group) for site, group in people.items()}
    sites = {}
    for site, group in people.items():
        who, protocol = matching.Demographics.of(covariates(group)), SCANNERS[site]
        names = tuple(scan.name for scan in controls[site])
        sites[site] = Site(site, 4, (protocol.b,), (), (protocol.directions,), (), "", who, "", names, who)
    plan = TrainingPlan(Model(REFERENCE, "site", SETTINGS, 0, False, tuple(sites), sites), controls)
    folder = cache / f"model{sum(map(len, people.values()))}"
    # A new process, so that the memory measured is not that of the simulation.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(_execute, plan, folder).result()
    return folder


def _execute(plan, folder):
    run = RunSettings(folder, folder / "out", folder / "work", resource_monitor=True)
    workflow = init_training_wf(plan, run.output_dir)
    if failures := execute(workflow, run):
        raise SystemExit(failures[0].message)
    # A node that was cached counts with the last run that made it.
    tables = (pd.read_csv(path, sep="\t") for path in sorted(run.log_dir.glob("*_resources.tsv")))
    nodes = pd.concat(tables).drop_duplicates("node", keep="last")
    nodes = nodes[nodes.node.str.removeprefix("harmonize.").isin(workflow.list_node_names())]
    # Not ru_maxrss, which a new process inherits from the one that started it.
    peak_kb = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    usage = {
        "scans": sum(map(len, plan.controls.values())),
        "cpu_s": nodes.cpu_seconds.sum(),
        "template_cpu_s": nodes[nodes.node.str.contains(r"\.(?:features|round|template)")].cpu_seconds.sum(),
        "largest_node_mb": nodes.peak_memory_mb.max(),
        "scheduler_mb": peak_kb / 1024,
    }
    write_json(folder / "usage.json", usage)


def site_means(cache, people, site, reference=None):
    """A site's quality and mean features, as the harmonize level finds them, but through the true warps."""

    def measured(person):
        made = scan(anatomy(cache, person), person, SCANNERS[site], part=PART)
        shell = ShellScan(made.dwi, made.gradients, made.mask, 4)
        return *shell.measure(), shell.features, made.mask, made.registration

    def controls():
        return (kept(cache / PART / f"control_{p.seed}.pickle", partial(measured, p)) for p in people)

    quality = site_quality([found[0] for found in controls()], reference)
    if FORMAT == 2:
        quality = replace(quality, mean_filter=None)
    scans = (
        (as_control(features, maps, quality, reference or quality), mask, registration)
        for _, maps, features, mask, registration in controls()
    )
    grid = part_of(template.template_grid(load_target(), SETTINGS), PART)
    return quality, scales.site_features(scans, grid, matching.trend_contrasts(covariates(people)))


def learn(cache, reference_people, others):
    """For each of the `others`, a name with its scanner and controls, the function that harmonizes a scan."""
    goal, wanted = site_means(cache, reference_people, REFERENCE)
    learned = {}
    for name, (site, people) in others.items():
        quality, found = site_means(cache, people, site, goal)
        print(
            f"{name}: blur {quality.blur}, {quality.mean_filter}, own noise {quality.mean_noise:.4f}",
            flush=True,
        )
        groups = (matching.Demographics.of(covariates(group)) for group in (people, reference_people))
        maps = scales.scale_maps(wanted.expected_at(matching.remaining_offsets(*groups)), found)
        learned[name] = partial(
            harmonized, maps=maps, quality=quality, register=lambda made, _: made.registration
        )
    return learned


def learn_with_registration(cache):
    folder = train(cache) / "out" / "harmonization"
    model, learned = read_model(folder), {}
    fixed = load_volume(folder / "template.nii.gz", series=True)

    def register(made, shell):
        contrast = template.contrast(shell.features, made.mask, made.dwi.data.any(axis=3))
        pose = template.find_pose(contrast, load_target())
        return template.register_scan(contrast, pose, fixed, SETTINGS, cache).registration

    for site in set(SCANNERS) - {REFERENCE}:
        each = [load_volume(path) for path in SiteModel.of(model, folder, site).scales]
        maps = each[0].with_data(np.stack([volume.data for volume in each], -1))
        learned[site] = partial(harmonized, maps=maps, quality=model.sites[site].quality, register=register)
    return learned


def harmonized(made, maps, quality, register):
    """The scan as the participant level would harmonize it."""
    shell = ShellScan(made.dwi, made.gradients, made.mask, 4)
    at_scan = scales.scales_at(maps, register(made, shell), made.dwi.with_data(made.mask))
    return shell.scaled(at_scan, quality.blur, quality.mean_filter), shell.gradients


def fitted(made, signal=None):
    """Without the search for outliers, of which the simulation has none."""
    return fit_tensor(*(signal or (made.dwi, made.gradients)), made.mask, robust=False)


def measure(cache, learned):
    """A row for each scored scan before and after, and the skeleton's values in the scans before."""
    # The shipped skeleton at 2 mm, read through the true warps: that spares 144 registrations.
    skeleton = resample(load_skeleton(), part_of(load_target().channels.grid, PART, both_sides=True), order=0)
    rows, voxels, turns = [], [], []
    for number in np.arange(2 * SCORED).reshape(2, -1).T.ravel().tolist():
        person = Person.draw(number, patient=number >= SCORED)
        for visit, site in enumerate(SCANNERS):
            made = scanned(cache, person, site, visit)
            before = kept(cache / PART / f"tensor_{number}{site}.pickle", partial(fitted, made))
            fits = before, fitted(made, learned[site](made)) if site in learned else before
            for stage, maps in zip(("before", "after"), fits, strict=True):
                found = project(maps.fa, maps.md, made.mask, made.to_template, skeleton)
                rows.append({**vars(person), "site": site, "stage": stage, **found.markers()})
                if stage == "before":
                    voxels.append([found.fa.data[skeleton.data], found.md.data[skeleton.data]])
            cosines = np.abs((fits[0].direction.data * fits[1].direction.data).sum(-1))[before.fa.data > 0.25]
            turns.append(np.degrees(np.arccos(np.minimum(np.median(cosines), 1))))
        print(
            f"Person {number}, PSMD:",
            *(f"{row['psmd']:.3g}" for row in rows[-2 * len(SCANNERS) :]),
            flush=True,
        )
    return pd.DataFrame(rows), np.array(voxels), np.array(turns).reshape(-1, len(SCANNERS))


def with_combat(before, voxels):
    """The markers after neuroCombat of the skeleton's voxels, with group, age and sex protected."""
    from neuroCombat import neuroCombat

    vars(np).setdefault("int", int)  # neuroCombat 0.2 still uses this alias
    table, measured = before.assign(stage="combat"), voxels[:, 1] > 0
    common = measured.all(axis=0) & (voxels[:, 0].std(axis=0) > 0)
    design = before[["site", "patient", "female", "age"]].reset_index(drop=True)
    for channel, marker in enumerate(MARKERS[:2]):
        with contextlib.redirect_stdout(io.StringIO()):
            values = voxels[:, channel, common].astype(float)
            fixed = neuroCombat(values.T, design, "site", ["patient", "female"], ["age"])["data"].T
        # ComBat needs the voxels that every scan has, so its baseline is taken on those too.
        for prefix, data in (("", fixed), ("plain_", values)):
            table[prefix + marker] = data.mean(axis=1)
            if channel:
                table[f"{prefix}psmd"] = np.diff(np.percentile(data, [5, 95], axis=1), axis=0)[0]
    return table


def cohens_d(table, marker):
    """Patients against controls at each site."""
    groups = table.groupby(["patient", "site"])[marker]
    mean, variance = groups.mean(), groups.var()
    return (mean[True] - mean[False]) / np.sqrt((variance[True] + variance[False]) / 2)


def halves(cache):
    """Half of the reference's controls, taken to the other half, should stay as they are."""
    people = training_people()[REFERENCE]
    harmonize = learn(cache, people[::2], {"half": (REFERENCE, people[1::2])})["half"]
    changes = []
    for made in (scanned(cache, person, REFERENCE) for person in people[1::2]):
        before, after = fitted(made).fa.data, fitted(made, harmonize(made)).fa.data
        changes.append(np.median(np.abs(after - before)[before > 0.25]))
    print(f"Half of site {REFERENCE} to its other half, median |ΔFA|: {np.median(changes):.4f}")


def accuracy(cache):
    people = training_people()
    others = {site: (site, group) for site, group in people.items() if site != REFERENCE}
    learned = learn_with_registration(cache) if REGISTER else learn(cache, people[REFERENCE], others)
    table, voxels, turns = measure(cache, learned)
    table.to_csv(cache / "scores.tsv", sep="\t")
    before, after = (table[table.stage == stage] for stage in ("before", "after"))
    print("Training controls:", {site: len(group) for site, group in people.items()})
    own = before[before.site == REFERENCE]
    for who, rows in (("controls", own[~own.patient]), ("everyone", own)):
        print(
            f"SD of skeleton FA between people, {who}: {rows.skeleton_fa.std() / rows.skeleton_fa.mean():.1%}"
        )

    print(f"Paired difference from site {REFERENCE}, %: mean (mean of absolute values)")
    for marker in MARKERS:
        for stage, rows in (("before", before), ("after", after)):
            wide = rows.pivot(index="seed", columns="site", values=marker)
            gaps = {
                s: 200 * (wide[s] - wide[REFERENCE]) / (wide[s] + wide[REFERENCE])
                for s in wide
                if s != REFERENCE
            }
            print(
                f"  {marker} {stage}:",
                *(f"{s} {g.mean():+.2f} ({g.abs().mean():.2f})" for s, g in gaps.items()),
            )
    # No method can tell a scanner's effect from the chance difference between two sites' controls.
    luck = {site: np.mean([p.chance for p in group]) for site, group in training_people().items()}
    design = np.column_stack(
        [own.chance, own.age, own.female, np.sqrt(own.wmh_ml) * own.patient, np.ones(len(own))]
    )
    for marker in MARKERS[:2]:
        slope = 100 * np.linalg.lstsq(design.astype(float), np.log(own[marker]), rcond=None)[0][0]
        expected = (f"{s} {slope * (luck[REFERENCE] - luck[s]):+.2f}" for s in luck if s != REFERENCE)
        print(f"  {marker}, expected from chance in the controls (SD {abs(slope):.1f}):", *expected)

    print("Change of patient-control Cohen's d within a site, %")
    combat, changes = with_combat(before, voxels), {}
    for marker in MARKERS:
        changes[marker] = {
            "d before": cohens_d(before, marker),
            "d after": cohens_d(after, marker),
            "from A's d": 100 * (cohens_d(after, marker) / cohens_d(before, marker)[REFERENCE] - 1),
            "RISH": 100 * abs(cohens_d(after, marker) / cohens_d(before, marker) - 1),
            "neuroCombat": 100 * abs(cohens_d(combat, marker) / cohens_d(combat, f"plain_{marker}") - 1),
        }
    changes = pd.concat({marker: pd.DataFrame(columns) for marker, columns in changes.items()})
    print(changes.round(2), changes[["RISH", "neuroCombat"]].mean().round(2), sep="\n")

    for marker in MARKERS:
        plain, pooled = (cohens_d(rows.assign(site="all"), marker).item() for rows in (before, after))
        goal = cohens_d(pd.concat([own] * len(SCANNERS)), marker).item()
        print(
            f"Pooled d of {marker}: {plain:.3f} before, {pooled:.3f} after, {goal:.3f} without site effects"
        )
    for name, rows in (("before", before), ("after", after), ("without site effects", own)):
        r_squared = rows.skeleton_fa.corr(np.log(rows.wmh_ml)) ** 2
        print(f"Pooled R² of FA on log WMH volume, {name}: {r_squared:.3f}")
    print("Median turn of the main direction where FA > 0.25, degrees:", np.median(turns, axis=0).round(2))


def scaling(cache):
    usage = pd.DataFrame(read_json(train(cache, each) / "usage.json") for each in (2, None))
    print(usage.assign(cpu_s_a_scan=usage.cpu_s / usage.scans).round(1).to_string(index=False))


def template_time(cache):
    import ants

    shutil.rmtree(cache / "model6", ignore_errors=True)
    folder = train(cache, 2)
    contrasts = [load_volume(path, series=True) for path in sorted(folder.glob("work/*/*/contrast.nii.gz"))]
    images = [to_ants(volume.with_data(volume.data[..., template.ORDER_2])) for volume in contrasts]
    started = time.process_time()
    ants.build_template(image_list=images, iterations=SETTINGS.rounds, output_dir=str(folder / "peer"))
    peer, ours = time.process_time() - started, read_json(folder / "usage.json")["template_cpu_s"]
    print(
        f"{len(images)} scans, {SETTINGS.rounds} rounds: {ours:.0f} s for features and two channels, against"
    )
    print(f"{peer:.0f} s for ants.build_template on one channel; ratio {ours / peer:.2f}")


if __name__ == "__main__":
    commands = {"accuracy": accuracy, "halves": halves, "scaling": scaling, "template": template_time}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=commands)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--rounds", type=int, default=SETTINGS.rounds, help="of the template")
    parser.add_argument(
        "--candidates", type=int, default=CANDIDATES, help="training controls a site, before matching"
    )
    parser.add_argument("--part", choices=PARTS, default=PART)
    parser.add_argument("--register", action="store_true")
    parser.add_argument(
        "--format", type=int, choices=(2, 3), default=FORMAT, help="2 has no filter of order 0"
    )
    arguments = parser.parse_args()
    PART, REGISTER, FORMAT = arguments.part, arguments.register, arguments.format
    CANDIDATES = arguments.candidates
    SETTINGS = TemplateSettings(VOXEL_MM, arguments.rounds)
    commands[arguments.command](arguments.cache.resolve())
