"""How sharply tracking finds the simulated brain's known bundles, and whether one passes through a WMH.

OMP_NUM_THREADS=1 python benchmarks/diffusion_bundles.py sharpness one-shell three-shells
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
from diffusion_data import run_chosen
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.labels import Lobe
from smallvessel.algorithms.diffusion.boundaries import tissue_boundaries
from smallvessel.algorithms.diffusion.connectome import ConnectomeBuilder
from smallvessel.algorithms.diffusion.deconvolution import fibre_orientations
from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.multi_tissue import tissue_orientations
from smallvessel.algorithms.diffusion.settings import AtlasChoice, TrackingSettings
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.diffusion.tracking import track
from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.bids_examples.diffusion import Protocol
from smallvessel.bids_examples.diffusion_tissue import BUNDLES, Tissue, make_tissue
from smallvessel.interfaces.io.diffusion_template import load_parcellation
from smallvessel.interfaces.io.template import template_volume

SNR = 25
BUNDLE = ("Frontal_Inf_Tri_R", "Angular_R")
# The part of the brain that holds that bundle, and the centre and radius of a WMH across it.
LOWEST, HIGHEST, CENTRE, RADIUS_MM = (16, -80, 0), (70, 46, 56), (35, -18, 30), 14


def scan(tissue: Tissue, gradients: Gradients, mask: NDArray) -> Volume:
    clean = [
        tissue.signal(*row).data[mask] for row in zip(gradients.bvals, gradients.directions, strict=True)
    ]
    noise = np.random.default_rng(0).standard_normal((2, mask.sum(), len(gradients)), np.float32) / SNR
    data = np.zeros((*mask.shape, len(gradients)), np.float32)
    data[mask] = np.hypot(np.transpose(clean) + noise[0], noise[1])
    return tissue.mask.with_data(data)


def connectomes(dwi: Volume, gradients: Gradients, mask: NDArray, outlines: list[NDArray]) -> list[NDArray]:
    """Streamline counts from single-tissue tracking, then from multi-tissue with each outline of the WMH."""
    maps = fit_tensor(dwi, gradients, mask, robust=False)
    white, grey = (resample(template_volume(name), dwi.grid).data for name in ("WM", "GM"))
    below = resample(template_volume("lobes"), dwi.grid, order=0).data == Lobe.INFRATENTORIAL
    regions = load_parcellation(AtlasChoice()).nodes_on(dwi.grid, Warp.from_affine(np.eye(4), dwi.grid))
    given = (dwi, gradients, mask, maps.fa, maps.direction)
    methods: list[tuple] = [(fibre_orientations(*given).fod, None)]
    for wmh in outlines:
        tissues = tissue_orientations(*given, lesions=dilate(wmh, 2, dwi.spacing), deep_white=white > 0.5)
        methods.append((tissues.fod, tissue_boundaries(tissues, grey, below, 1.0 * wmh)))
    found = []
    for fod, boundaries in methods:
        builder = ConnectomeBuilder(regions, 90)
        for batch in track(fod, mask, TrackingSettings(), (maps.fa, maps.md), boundaries=boundaries):
            builder.add(batch)
        found.append(builder.matrices()["nos"])
    return found


def edge(regions: tuple[str, str]) -> tuple[int, ...]:
    names = list(load_parcellation(AtlasChoice()).names.values())
    return tuple(sorted(map(names.index, regions)))


def sharpness() -> None:
    tissue, gradients = make_tissue(), Protocol(directions=24).gradients()
    mask, known = tissue.mask.data, np.zeros((90, 90), bool)
    for regions in BUNDLES:
        known[edge(regions)] = True
    found = connectomes(scan(tissue, gradients, mask), gradients, mask, [np.zeros_like(mask)])
    for method, counts in zip(("single-tissue", "multi-tissue"), map(np.triu, found), strict=True):
        print(
            f"{method}: the known edges hold {counts[known].sum() / counts.sum():.0%} of streamlines; the "
            f"weakest has {counts[known].min():.0f}, and the strongest other edge {counts[~known].max():.0f}"
        )


def through_wmh(protocol: Protocol) -> None:
    healthy, gradients, bundle = make_tissue(), protocol.gradients(), edge(BUNDLE)
    points = healthy.mask.grid.points()
    mask = healthy.mask.data & ((points > LOWEST) & (points < HIGHEST)).all(axis=-1)
    wmh, none = np.linalg.norm(points - CENTRE, axis=-1) < RADIUS_MM, np.zeros_like(mask)
    damaged = make_tissue(lesions=healthy.mask.with_data(wmh))
    before = connectomes(scan(healthy, gradients, mask), gradients, mask, [none])
    after = connectomes(scan(damaged, gradients, mask), gradients, mask, [wmh, none])
    methods = ("single-tissue", "multi-tissue", "multi-tissue, the WMH not outlined")
    for method, whole, kept in zip(methods, [*before, before[1]], after, strict=True):
        print(f"{method}: {kept[bundle]:.0f} of {whole[bundle]:.0f}, {kept[bundle] / whole[bundle]:.0%}")


if __name__ == "__main__":
    one = Protocol(directions=30)
    three = replace(one, more_shells=((2000, 30), (3000, 34)), b0s=6)
    chosen = {"one-shell": partial(through_wmh, one), "three-shells": partial(through_wmh, three)}
    run_chosen({"sharpness": sharpness, **chosen}, sys.argv[1:])
