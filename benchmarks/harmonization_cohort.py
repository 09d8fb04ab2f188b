"""A simulated three-site cohort for benchmarks/harmonization.py.

Anatomy and up to two fibre directions in each voxel come from real heads. A person is one of those heads or
its mirror image, warped, with white matter that worsens with age, with disease and by chance. A scanner
acts on the signal as scanners do; nothing here knows of spherical harmonic orders.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.alignment import rigid_between
from smallvessel.algorithms.diffusion.deconvolution import fibre_orientations
from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.normalization import normalize, tissue_share
from smallvessel.algorithms.diffusion.resampling import resample_series
from smallvessel.algorithms.diffusion.skeleton import project
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.image.deformable import invert
from smallvessel.algorithms.image.morphology import distance_to, erode
from smallvessel.algorithms.image.resample import regrid, resample, sample, smooth
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Registration, Warp
from smallvessel.interfaces.io.diffusion_template import load_skeleton, load_target
from smallvessel.interfaces.io.dwi_runs import DwiRun, load_series, read_header
from smallvessel.interfaces.io.images import load_volume, save_volume

VOXEL_MM = 2.0
# The corners, in mm, of what is scanned. The slab has a quarter of the brain, with one lateral ventricle.
PARTS = {"brain": ((-200,) * 3, (200,) * 3), "slab": ((-74, -100, -4), (6, 72, 46))}
HEADS = (
    "sub-sagittal/ses-ap/dwi/sub-sagittal_ses-ap_dwi",
    "sub-toshiba/ses-ortho/dwi/sub-toshiba_ses-ortho_dwi",
)
BRAIN, FLUID, FIBRES, SECOND_SHARE, PRONE = range(5)  # a head's channels; two directions follow
B0_COUNT = 3
SKELETON_FA = 0.38  # of a control of 70 at site A


@dataclass(frozen=True)
class Scanner:
    b: float
    directions: int
    snr: float  # of white matter in a b0, where the coil's gain is 1
    blur_mm: float  # SD of the point spread
    gradient_gain: float  # the true gradient over the nominal one, at the isocentre
    gradient_curve: tuple[float, float, float]  # and its change 70 mm away along each axis
    coil_slope: tuple[float, float, float]  # the log of the receiver's gain, over 70 mm


SCANNERS = {
    "A": Scanner(1000, 45, 35, 1.3, 1.0, (0, 0, 0), (0.05, 0, 0.05)),
    "B": Scanner(1200, 30, 25, 1.8, 1.04, (0.03, 0.02, -0.02), (0, 0.3, 0.1)),
    "C": Scanner(1100, 64, 16, 0.0, 0.975, (-0.02, -0.02, 0.03), (-0.2, 0, 0.25)),
}


@dataclass(frozen=True)
class Person:
    seed: int
    age: float
    female: bool
    patient: bool
    wmh_ml: float
    chance: float  # the part of the white matter's state that age, sex and disease do not explain

    @classmethod
    def draw(cls, seed, patient=False):
        rng = np.random.default_rng([seed, 0])
        age = rng.uniform(55, 85)
        wmh_ml = np.exp(rng.normal(np.log(20 if patient else 1.5) + 0.02 * (age - 70), 0.6))
        return cls(seed, age, rng.random() < 0.5, patient, wmh_ml, rng.normal())

    @property
    def damage(self):
        """The log of the factor on radial diffusivity."""
        disease = 0.03 * np.sqrt(self.wmh_ml) * self.patient
        return 0.0052 * (self.age - 70) + 0.015 * (self.female - 0.5) + 0.03 * self.chance + disease


def real_heads(data: Path, cache: Path) -> list[Volume]:
    heads = []
    for number, stem in enumerate(HEADS):
        if not (path := cache / f"head{number}.nii").exists():
            save_volume(_calibrate(_describe_head(data / "dwi" / stem)), path)
        heads.append(load_volume(path, series=True))
    return heads


def _calibrate(head):
    """Give every head the same skeleton FA, as their differences are largely their own scanners'."""
    skeleton = resample(load_skeleton(), head.grid, order=0)
    person = Person(0, 70, False, False, 1.5, 0)
    for _ in range(2):
        made = scan(anatomy_of([head], person), person, SCANNERS["A"])
        maps = fit_tensor(made.dwi, made.gradients, made.mask, robust=False)
        found = project(maps.fa, maps.md, made.mask, made.to_template, skeleton).markers()["skeleton_fa"]
        head.data[..., FIBRES] = np.minimum(head.data[..., FIBRES] * SKELETON_FA / found, 1)
    return head


def _describe_head(stem):
    run = DwiRun(f"{stem}.nii.gz", f"{stem}.bval", f"{stem}.bvec")
    scan, target = resample_series([load_series([read_header(run)])], 2.0), load_target()
    maps = fit_tensor(scan.dwi, scan.gradients, scan.mask, robust=False)
    grid = target.channels.grid
    points = normalize(maps.fa, maps.md, scan.mask, scan.scanned, target).to_template.source_points(grid)
    turn = rigid_between(points[target.brain], grid.points()[target.brain])[:3, :3]
    brain = (sample(maps.fa.with_data(scan.mask), points) > 0.5) & target.brain

    fod = fibre_orientations(scan.dwi, scan.gradients, scan.mask, maps.fa, maps.direction)
    axes = harmonics.hemisphere(300)
    amplitudes = sample(fod.fod, points[brain]) @ harmonics.basis(axes, fod.lmax).T.astype(np.float32)
    first = amplitudes.argmax(axis=1)
    across = np.where((np.abs(axes @ axes.T) < np.cos(np.radians(50)))[first], amplitudes, 0)
    ratio = across.max(axis=1) / np.maximum(amplitudes.max(axis=1), 1e-6)

    head = np.zeros((*grid.shape, 11), np.float32)
    tissue = sample(maps.md.with_data(tissue_share(maps.md, scan.mask)), points) * brain
    fa = sample(maps.fa, points) * np.where(erode(brain, 4.0, grid.spacing), 1, 0.3)
    skeleton = resample(load_skeleton(), grid, order=0).data & (tissue > 0.5)
    head[..., BRAIN], head[..., FLUID] = brain, brain - tissue
    head[..., FIBRES] = np.clip(1.1 * fa / fa[skeleton].mean() - 0.2, 0, 1) * brain
    head[brain, SECOND_SHARE] = np.where(ratio > 0.25, ratio / (1 + ratio), 0)
    ventricles = (head[..., FLUID] > 0.5) & erode(target.brain, 25.0, grid.spacing)
    white = (head[..., FIBRES] > 0.4) & (tissue > 0.7) & target.cerebrum
    head[..., PRONE] = white * np.exp(-distance_to(ventricles, grid.spacing) / 15)
    head[brain, 5:] = np.hstack([axes[first] @ turn.T, axes[across.argmax(axis=1)] @ turn.T])
    return Volume(head, grid.affine)


def _noise_field(rng, grid, sigma_mm, channels=()):
    field = ndimage.gaussian_filter(
        rng.standard_normal((*grid.shape, *channels), np.float32),
        sigma_mm / grid.spacing,
        mode="wrap",
        axes=(0, 1, 2),
    )
    return Volume(field / field.std(), grid.affine)


@dataclass(frozen=True)
class Scan:
    dwi: Volume
    gradients: Gradients
    mask: np.ndarray
    to_template: Warp  # the true one
    registration: Registration  # the same without the mirroring, which no registration would find


def part_of(grid, part, both_sides=False):
    """A mirrored person's part shows the template's other side."""
    corners = np.array(PARTS[part], float)
    if both_sides:
        corners[1, 0] = -corners[0, 0]
    low, high = transform_points(np.linalg.inv(grid.affine), corners).round(3)
    ends = zip(np.ceil(low).clip(0), np.minimum(np.floor(high) + 1, grid.shape), strict=True)
    return grid.cropped(tuple(slice(int(start), int(stop)) for start, stop in ends))


def anatomy_of(heads, person):
    """What stays from visit to visit."""
    rng = np.random.default_rng([person.seed, 1])
    head, mirrored = heads[rng.integers(len(heads))], rng.random() < 0.5
    coarse = regrid(head.grid, 6.0)
    shifts = 2.0 * _noise_field(rng, coarse, 14.0, (3,)).data
    outward = coarse.points() - np.float32([0, -15, 15])
    atrophy = np.clip(
        0.1 + 0.006 * (person.age - 70) + 0.06 * rng.normal() + 0.05 * person.patient, -0.1, 0.35
    )
    shifts -= atrophy * outward * np.exp(-0.5 * (outward**2).sum(-1, keepdims=True) / 28**2)
    field = Volume(shifts.astype(np.float32), coarse.affine)
    size = 1.06 * np.exp(0.03 * rng.normal(size=3))
    lesions = head.data[..., PRONE] > 0
    luck = sample(_noise_field(rng, coarse, 6.0), transform_points(head.affine, np.argwhere(lesions) * 1.0))
    risk = head.data[lesions, PRONE] * np.exp(0.5 * luck)
    lesions[lesions] = risk > np.quantile(risk, max(1 - person.wmh_ml / head.voxel_ml / risk.size, 0))
    return head, mirrored, field, invert(field), size, lesions, _noise_field(rng, coarse, 15.0)


def scan(anatomy, person, scanner, visit=0, part="brain"):
    """The person's preprocessed DWI. Each visit has its own pose and noise."""
    head, mirrored, field, inverse, size, lesions, regional = anatomy
    rng = np.random.default_rng([person.seed, 2, visit])
    pose = np.eye(4)
    pose[:3, :3] = np.diag(size) @ Rotation.from_rotvec(rng.normal(0, 4, 3), degrees=True).as_matrix()
    pose[:3, 3] = rng.normal(0, 2, 3)
    grid = part_of(regrid(head.grid, VOXEL_MM), part)
    posed = transform_points(pose, grid.points())
    flip = np.float32([-1 if mirrored else 1, 1, 1])
    sources = (posed + sample(field, posed, extend=True)) * flip
    brain = sample(head.with_data(head.data[..., BRAIN]), sources)
    inside = brain > 0
    here, points = grid.points()[inside], sources[inside]
    _, fluid, fibres, second, _ = sample(head.with_data(head.data[..., :5]), points).T / brain[inside]
    lesion = sample(head.with_data(lesions), points)
    # A fibre turns with the tissue around it.
    jacobian = np.stack([slope[inside] for slope in np.gradient(sources, axis=(0, 1, 2))], -1)
    axes = np.linalg.solve(jacobian, sample(head, points, order=0)[:, 5:].reshape(-1, 2, 3).swapaxes(1, 2))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True) + 1e-9

    directions = harmonics.hemisphere(scanner.directions).astype(np.float32)
    gain = scanner.gradient_gain + (here / 70) ** 2 @ np.float32(scanner.gradient_curve)
    b = (1e-3 * scanner.b * gain**2)[:, None]
    damage = np.exp(person.damage + 0.03 * sample(regional, points, extend=True) + 0.5 * lesion)[:, None]
    radial = 0.4 * damage
    bundles = sum(
        share[:, None] * np.exp(-b * (radial + (1.55 - radial) * (axes[..., n] @ directions.T) ** 2))
        for n, share in enumerate((1 - second, second))
    )
    grey = np.exp(-0.9 * b + 0.09 * b**2)  # with a kurtosis of about 0.7
    water = np.clip(fluid + 0.03 * damage[:, 0] + 0.2 * lesion, 0, 1)[:, None]
    tissue = fibres[:, None] * bundles + (1 - fibres[:, None]) * grey
    signal = np.zeros((*grid.shape, 1 + scanner.directions), np.float32)
    signal[inside] = brain[inside, None] * np.hstack(
        [1 + water, (1 - water) * tissue + 2 * water * np.exp(-3 * b)]
    )
    signal = smooth(Volume(signal, grid.affine), scanner.blur_mm).data

    near = ndimage.binary_dilation(inside)
    clean = signal[near][:, [0] * (B0_COUNT - 1) + list(range(signal.shape[3]))]
    clean *= np.exp(grid.points()[near] / 70 @ np.float32(scanner.coil_slope))[:, None]
    real, imaginary = rng.standard_normal((2, *clean.shape), np.float32) / scanner.snr
    data = np.full((*grid.shape, clean.shape[1]), 1 / scanner.snr, np.float32)
    data[near] = np.hypot(clean + real, imaginary)
    table = Gradients(
        np.repeat([0.0, scanner.b], [B0_COUNT, scanner.directions]),
        np.vstack([np.zeros((B0_COUNT, 3)), directions]),
    )
    mirror = field.grid.points() * flip
    back = transform_points(np.linalg.inv(pose), mirror + sample(inverse, mirror, extend=True))
    warps = Warp.from_points(back, field.grid), Registration(np.linalg.inv(pose), inverse, field)
    return Scan(Volume(1000 * data, grid.affine), table, brain > 0.5, *warps)
