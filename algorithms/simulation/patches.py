"""Training patches for either stage, cut at random from a phantom."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.cnn.inputs import NEIGHBOUR_MM, context_channels, intensity_channel
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.cnn.sampling import COARSE_PIXEL_MM, COARSE_SLICE_MM
from smallvessel.algorithms.simulation.fields import flat_texture, log_uniform
from smallvessel.algorithms.simulation.lesions import Disease
from smallvessel.algorithms.simulation.outlining import outline_slices
from smallvessel.algorithms.simulation.phantom import Phantom
from smallvessel.algorithms.simulation.scanner import bias_field, degrade, most_noise
from smallvessel.algorithms.simulation.slicing import Slices, Stack, cut_slices

FINEST_PIXEL_MM = 0.43  # of thick slices: a matrix of 512 over 220 mm
_RIM_MM, _RIM_WEIGHT = 3, 3  # the rim is the commonest false lesion, yet has few pixels to teach it
# The anatomical axis across the slices, along rows and along columns.
_AXIAL, _CORONAL, _SAGITTAL = (2, 0, 1), (1, 0, 2), (0, 1, 2)


@dataclass(frozen=True)
class Patch:
    """A network's input (channels first), each pixel's share of each Region, and its weight."""

    inputs: NDArray[np.float32]
    target: NDArray[np.float32]
    weight: NDArray[np.float32]


def region_patch(phantom: Phantom, rng: np.random.Generator, size: int) -> Patch:
    """Three slices for stage one: a whole or stripped head, with bias and an uncertain scale."""
    centre = _aim(phantom, rng, on_lesion=0.15)
    if rng.random() < 0.22:  # neck, face and air must be known too
        centre = rng.uniform(0.05, 0.95, 3) * phantom.signal.shape
    stack = _stack(phantom, rng, centre, (3, size, size), turned=0.04)
    slices, image, lesion, weight = _scan(phantom, stack, slice(1, 2), rng, rng.uniform(0.02, 0.17))
    image *= np.float32(np.exp(rng.normal(-0.05, 0.12)))
    target = _target(slices.regions[0], lesion[0])
    if rng.random() < 0.3:
        image *= slices.kept
        target[~slices.kept[1]] = np.eye(len(Region))[Region.OUTSIDE]
    _end_of_stack(image, rng)
    return Patch(intensity_channel(image), target, weight[0])


def lesion_patch(phantom: Phantom, rng: np.random.Generator, size: int, finest_pixel_mm: float = 1) -> Patch:
    """Three masked slices and the middle one's flawed regional map, for stage two."""
    centre = _aim(phantom, rng, on_lesion=0.55)
    stack = _stack(phantom, rng, centre, (3, size, size), turned=0.2, finest_pixel_mm=finest_pixel_mm)
    slices, image, lesion, weight = _scan(phantom, stack, slice(1, 2), rng, rng.uniform(0.005, 0.05))
    image *= slices.kept * np.float32(np.exp(rng.normal(0, 0.03)))
    _end_of_stack(image, rng)
    context = _flawed_context(slices.regions[0], rng) * slices.kept[1]
    target = _target(slices.regions[0], lesion[0])
    target[~slices.kept[1]] = np.eye(len(Region))[Region.OUTSIDE]
    inputs = np.concatenate([intensity_channel(image), context])
    if phantom.disease is Disease.FOCAL:
        weight[0][_normal_rim(slices.regions[0], lesion[0], stack.pixel_mm)] *= _RIM_WEIGHT
    return Patch(inputs, target, weight[0])


def infarct_patch(phantom: Phantom, rng: np.random.Generator, size: int) -> Patch:
    """Three coarse, masked slices for the infarct network. Its lesion is what is `DRAWN`, not WMH."""
    point = _aim(phantom, rng, on_lesion=0.8)
    stack = _stack(phantom, rng, point, (3, size, size), turned=0.03, slide=(0.6, 1), thin_share=0)
    stack = replace(
        stack,
        axes=stack.axes * (1, *[COARSE_PIXEL_MM] * 2),
        step_mm=max(stack.step_mm, COARSE_SLICE_MM),
    )
    slices = cut_slices(phantom, stack, slice(1, 2))
    image = degrade(slices.signal, rng, 0.6 * most_noise(phantom), stack.pixel_mm)
    image *= bias_field(image.shape, rng, rng.uniform(0.005, 0.07))
    image *= slices.kept * np.float32(np.exp(rng.normal(0, 0.04)))
    _end_of_stack(image, rng)
    target = _target(slices.regions[0], slices.drawn[0])
    target[~slices.kept[1]] = np.eye(len(Region))[Region.OUTSIDE]
    return Patch(intensity_channel(image), target, np.ones((size, size), np.float32))


def lesion_cube(phantom: Phantom, rng: np.random.Generator, size: int) -> Patch:
    """A 1 mm cube for the paper's network: 3:1 on lesions, with gamma and quarter turns."""
    stack = _stack(phantom, rng, _aim(phantom, rng, on_lesion=0.75), (size,) * 3, turned=0)
    # Thick slices come to a 3D network interpolated, which a wide profile at 1 mm steps mimics.
    stack = Stack(stack.centre, stack.axes, stack.shape, 1.0, stack.thickness_mm, stack.warped)
    slices, image, lesion, weight = _scan(phantom, stack, slice(None), rng, 0.02)
    image *= slices.kept
    if rng.random() < 0.5:
        image **= np.float32(rng.uniform(0.4, 1.2))
    context = np.stack([_flawed_context(plane, rng) for plane in slices.regions], axis=1)
    layers = np.concatenate([[intensity_channel(image)], context, [lesion, weight]])
    for plane in ((1, 2), (1, 3), (2, 3)):
        if rng.random() < 0.5:
            layers = np.rot90(layers, int(rng.integers(1, 4)), plane)
    return Patch(layers[:-2].copy(), np.stack([1 - layers[-2], layers[-2]], -1), layers[-1].copy())


def _scan(
    phantom: Phantom, stack: Stack, labelled: slice, rng: np.random.Generator, bias: float
) -> tuple[Slices, NDArray[np.float32], NDArray[np.bool_], NDArray[np.float32]]:
    """Slices, their scanned image, and for the `labelled` ones a rater's mask and each pixel's weight."""
    slices = cut_slices(phantom, stack, labelled)
    image = degrade(slices.signal, rng, most_noise(phantom), stack.pixel_mm)
    lesion = slices.drawn | outline_slices(phantom, stack, slices, image, labelled)
    image *= bias_field(image.shape, rng, bias)
    return slices, image, lesion, (lesion | ~slices.unsure).astype(np.float32)


def _normal_rim(
    regions: NDArray[np.float32], lesion: NDArray[np.bool_], pixel_mm: float
) -> NDArray[np.bool_]:
    """The wall of the lateral ventricles, where it is clear of lesions."""
    ventricle = regions[..., Region.LATERAL_VENTRICLE] > 0.15
    near = ndimage.maximum_filter(ventricle, 1 + 2 * round(_RIM_MM / pixel_mm))
    return near & ~ndimage.maximum_filter(lesion, 3)


def _aim(phantom: Phantom, rng: np.random.Generator, on_lesion: float) -> NDArray[np.float64]:
    aimed = len(phantom.lesion_points) and rng.random() < on_lesion
    points = phantom.lesion_points if aimed else phantom.brain_points
    return np.array(np.unravel_index(points[rng.integers(len(points))], phantom.signal.shape), float)


def _stack(
    phantom: Phantom,
    rng: np.random.Generator,
    point: NDArray[np.float64],
    shape: tuple[int, int, int],
    turned: float,
    finest_pixel_mm: float = 1,
    slide: tuple[float, float] = (0.1, 0.8),
    thin_share: float = 0.42,
) -> Stack:
    """Slices through `point`, as a 2D or 3D protocol would lie them."""
    if phantom.slice_mm and phantom.across is not None:
        axes, step, thickness = _real_protocol(phantom.slice_mm, phantom.across, rng)
    else:
        axes, step, thickness = _simulated_protocol(rng, thin_share)
    if step > NEIGHBOUR_MM and rng.random() < 0.8:
        axes = axes * (1, *[log_uniform(rng, finest_pixel_mm, 1)] * 2)
    axes = phantom.axes @ axes * (rng.choice((-1, 1)), 1, 1)
    if rng.random() < turned:
        axes = axes[:, (0, *rng.permutation((1, 2)))] * (1, *rng.choice((-1, 1), 2))
    # Slide towards the middle of the head, so that less of the patch is air.
    middle = np.array(np.unravel_index(phantom.brain_points[::50], phantom.signal.shape)).mean(1)
    in_plane = axes[:, 1:] / np.linalg.norm(axes[:, 1:], axis=0)
    shift = rng.uniform(*slide) * (middle - point) @ in_plane + rng.normal(0, shape[1] / 14, 2)
    return Stack(point + in_plane @ shift, axes, shape, step, thickness)


def _simulated_protocol(rng: np.random.Generator, thin_share: float) -> tuple[NDArray, float, float]:
    if rng.random() < thin_share:
        plane = (_AXIAL, _CORONAL, _SAGITTAL)[rng.integers(3)]
        step, thickness = NEIGHBOUR_MM, rng.choice((1.0, 2.0, 4.0), p=(0.62, 0.28, 0.1))
    else:
        plane = (_AXIAL, _CORONAL, _SAGITTAL)[rng.choice(3, p=(0.88, 0.07, 0.05))]
        thickness = rng.uniform(2, 7) if rng.random() < 0.93 else 8.0
        step = thickness * rng.uniform(1, 1.35)
    tilt = Rotation.from_euler("xyz", rng.normal(0, (12, 4, 6)), degrees=True).as_matrix()
    scale = np.exp(rng.normal(-0.02, 0.07) + rng.normal(0, 0.04, 3)) * (rng.choice((-1, 1)), 1, 1)
    return (scale[:, None] * tilt)[:, plane], step, float(thickness)


def _real_protocol(slice_mm: float, across: int, rng: np.random.Generator) -> tuple[NDArray, float, float]:
    """A real scan with thick slices keeps its plane, and its slices can only get thicker."""
    turn = Rotation.from_euler("xyz"[across], rng.normal(0, 7), degrees=True).as_matrix()
    scale = np.exp(rng.normal(0, 0.06, 3) * (np.arange(3) != across)) * (rng.choice((-1, 1)), 1, 1)
    thickness = 1.0 if slice_mm > 4.5 or rng.random() < 0.5 else rng.uniform(3, 6)
    return (
        (scale[:, None] * turn)[:, (_SAGITTAL, _CORONAL, _AXIAL)[across]],
        max(slice_mm, 1.25 * thickness),
        thickness,
    )


def _target(regions: NDArray[np.float32], lesion: NDArray[np.bool_]) -> NDArray[np.float32]:
    target = regions.copy()
    target[lesion] = np.eye(len(Region))[Region.LESION]
    return target


def _end_of_stack(image: NDArray[np.float32], rng: np.random.Generator) -> None:
    """The first and last slice stand in for their own missing neighbour, or have a blank one."""
    if rng.random() < 0.06:
        image[0] = image[1] * (rng.random() < 0.7)


def _flawed_context(regions: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
    """The regional map with the errors of stage one: edges astray and parts missing."""
    shape = regions.shape[:2]
    shares = regions.reshape(-1, len(Region)) @ context_channels(np.arange(len(Region))).T
    channels = ndimage.uniform_filter(shares.T.reshape(-1, *shape), (1, 3, 3))
    for channel in channels:
        level = np.clip(0.5 + rng.uniform(0.05, 0.3) * flat_texture(rng, 4.0, shape), 0.08, 1.1)
        channel[:] = channel > level
        if rng.random() < 0.25:
            channel *= flat_texture(rng, 6.0, shape) > rng.uniform(-1, 2)
    return channels
