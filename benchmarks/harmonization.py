"""RISH harmonization on a simulated cohort of three sites. Needs SMALLVESSEL_DATA for the real anatomy.

    python benchmarks/harmonization.py accuracy CACHE   # site differences, effect sizes, directions, halves
    python benchmarks/harmonization.py scaling CACHE    # memory and time, from 6 training scans to all
    python benchmarks/harmonization.py template CACHE   # time against ants.build_template

CACHE keeps the scans and Nipype's work folders; empty it after a change of code. Times are CPU times.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import re
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NIPYPE_NO_ET"] = "1"

import numpy as np
import pandas as pd
from harmonization_cohort import SCANNERS, VOXEL_MM, Person, real_heads, scan

from smallvessel.algorithms.diffusion.skeleton import project
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.harmonization import matching, noise, rish, scales, sharpness, template
from smallvessel.algorithms.harmonization.model import Model, Site
from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.algorithms.image.ants_bridge import to_ants
from smallvessel.algorithms.image.resample import resample
from smallvessel.interfaces.harmonization.scans import load_match, save_match
from smallvessel.interfaces.harmonization.training import Control, TrainingPlan
from smallvessel.interfaces.io.diffusion_template import load_skeleton, load_target
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.gradients import load_dwi, save_dwi
from smallvessel.interfaces.io.images import load_mask, load_volume, save_volume
from smallvessel.interfaces.io.rish_model import SiteModel, model_id, read_model
from smallvessel.interfaces.io.tables import read_json
from smallvessel.pipelines.engine.execution import execute
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.workflows.harmonization.training import init_training_wf

REFERENCE = "A"
CANDIDATES = 25  # at each site, before matching
SCORED = 12  # controls, and as many patients, each scanned at every site
SETTINGS = TemplateSettings(VOXEL_MM)
MARKERS = ["skeleton_fa", "skeleton_md", "psmd"]


def heads(cache):
    return real_heads(Path(os.environ["SMALLVESSEL_DATA"]), cache)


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
        made = scan(heads(cache), person, SCANNERS[site])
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


def harmonized(made, site, saved):
    """The scan as the participant level would harmonize it. Its registration is kept in `saved`."""
    dwi, gradients = rish.map_to_common_b(made.dwi, made.gradients)
    if site.site == site.reference_site:
        return dwi, gradients
    features = rish.rish_features(dwi, gradients, made.mask, site.order)
    if not saved.exists():
        contrast = template.contrast(features, made.mask, dwi.data.any(axis=3))
        pose, fixed = template.find_pose(contrast, load_target()), load_volume(site.template, series=True)
        save_match(template.register_scan(contrast, pose, fixed, site.settings, saved.parent), saved)
    maps = [load_volume(path) for path in site.scales]
    stack = maps[0].with_data(np.stack([volume.data for volume in maps], -1))
    at_scan = scales.scales_at(stack, load_match(saved).registration, dwi.with_data(made.mask))
    at_scan *= sharpness.filter_gains(features, made.mask, site.blur)[made.mask]
    return rish.scale_signal(dwi, gradients, made.mask, at_scan, site.order), gradients


def measure(cache, folder):
    """A row for each scored scan before and after, and the skeleton's values in the scans before."""
    model_folder, anatomy = folder / "out" / "harmonization", heads(cache)
    model = read_model(model_folder)
    # The shipped skeleton at 2 mm, read through the true warps: that spares 144 registrations.
    skeleton = resample(load_skeleton(), load_target().channels.grid, order=0)
    rows, voxels, turns = [], [], []
    for number in range(2 * SCORED):
        person = Person.draw(number, patient=number >= SCORED)
        for visit, (site, scanner) in enumerate(SCANNERS.items()):
            made = scan(anatomy, person, scanner, visit)
            after = harmonized(
                made,
                SiteModel.of(model, model_folder, site),
                folder / f"{number}{site}_{model_id(model)}.npz",
            )
            fits = [fit_tensor(*signal, made.mask) for signal in ((made.dwi, made.gradients), after)]
            for stage, maps in zip(("before", "after"), fits, strict=True):
                found = project(maps.fa, maps.md, made.mask, made.to_template, skeleton)
                rows.append({**vars(person), "site": site, "stage": stage, **found.markers()})
                if stage == "before":
                    voxels.append([found.fa.data[skeleton.data], found.md.data[skeleton.data]])
            cosines = np.abs((fits[0].direction.data * fits[1].direction.data).sum(-1))[
                fits[0].fa.data > 0.25
            ]
            turns.append(np.degrees(np.arccos(np.minimum(np.median(cosines), 1))))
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


def halves(cache, folder):
    """Median |change of FA| in white matter, for each scan of half the reference, taken to the other half."""
    people, work = training_people()[REFERENCE], folder / "work" / "harmonize"
    grid = template.template_grid(load_target(), SETTINGS)

    floor = np.array(read_model(folder / "out/harmonization").reference.noise)

    def registered(person, blur=0.0):
        features = load_volume(work / f"features_sub-{person.seed}" / "features.nii.gz", series=True)
        match = load_match(work / f"round{SETTINGS.rounds}_sub-{person.seed}" / "match.npz")
        mask = features.data[..., 0] > 0
        found = load_volume(work / f"detail_sub-{person.seed}/noise.nii.gz", series=True)
        counted = noise.replace_noise(sharpness.filtered_features(features, mask, blur), found, floor)
        return counted, mask, match.registration, sharpness.filter_gains(features, mask, blur)[mask]

    def mean(part, blur):
        scans = (registered(person, blur)[:3] for person in part)
        return scales.site_features(scans, grid, matching.trend_contrasts(covariates(part)))

    parts = people[::2], people[1::2]
    moments = [
        [read_json(work / f"detail_sub-{p.seed}/detail.json")["moments"] for p in part] for part in parts
    ]
    _, blur = sharpness.match_site(moments[1], sharpness.match_site(moments[0], None)[0])
    first, second = mean(parts[0], 0.0), mean(parts[1], blur)
    offsets = matching.remaining_offsets(
        *(matching.Demographics.of(covariates(part)) for part in parts[::-1])
    )
    maps = scales.scale_maps(first.expected_at(offsets), second)
    for person in parts[1]:
        files = control(cache, person, REFERENCE)
        (dwi, gradients), mask = load_dwi(files.dwi, files.bval, files.bvec), load_mask(files.mask)
        registration, gains = registered(person, blur)[2:]
        at_scan = scales.scales_at(maps, registration, mask) * gains
        scaled = rish.scale_signal(dwi, gradients, mask.data, at_scan, 4)
        before, after = (fit_tensor(signal, gradients, mask.data).fa.data for signal in (dwi, scaled))
        yield np.median(np.abs(after - before)[before > 0.25])


def accuracy(cache):
    folder = train(cache)
    table, voxels, turns = measure(cache, folder)
    table.to_csv(folder / "scores.tsv", sep="\t")
    before, after = (table[table.stage == stage] for stage in ("before", "after"))
    print("Training controls:", {site: len(group) for site, group in training_people().items()})
    print("Blur:", {name: site.blur for name, site in read_model(folder / "out/harmonization").sites.items()})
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
            "RISH": 100 * abs(cohens_d(after, marker) / cohens_d(before, marker) - 1),
            "neuroCombat": 100 * abs(cohens_d(combat, marker) / cohens_d(combat, f"plain_{marker}") - 1),
        }
    changes = pd.concat({marker: pd.DataFrame(columns) for marker, columns in changes.items()})
    print(changes.round(2), changes[["RISH", "neuroCombat"]].mean().round(2), sep="\n")

    for name, rows in (("before", before), ("after", after), ("without site effects", own)):
        r_squared = rows.skeleton_fa.corr(np.log(rows.wmh_ml)) ** 2
        print(f"Pooled R² of FA on log WMH volume, {name}: {r_squared:.3f}")
    print("Median turn of the main direction where FA > 0.25, degrees:", np.median(turns, axis=0).round(2))
    change = np.median(list(halves(cache, folder)))
    print(f"Half of site {REFERENCE} to its other half, median |ΔFA|: {change:.4f}")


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
    commands = {"accuracy": accuracy, "scaling": scaling, "template": template_time}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=commands)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--rounds", type=int, default=SETTINGS.rounds, help="of the template")
    parser.add_argument(
        "--candidates", type=int, default=CANDIDATES, help="training controls a site, before matching"
    )
    arguments = parser.parse_args()
    CANDIDATES = arguments.candidates
    SETTINGS = TemplateSettings(VOXEL_MM, arguments.rounds)
    commands[arguments.command](arguments.cache.resolve())
