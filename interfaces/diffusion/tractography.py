"""Deconvolution, atlases in the subject's space, and tracking to connectomes."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.connectome import ConnectomeBuilder
from smallvessel.algorithms.diffusion.deconvolution import fibre_orientations
from smallvessel.algorithms.diffusion.settings import EDGE_MEASURES, SINGLE_TISSUE, TrackingSettings
from smallvessel.algorithms.diffusion.tracking import track
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.diffusion.multi_tissue import load_boundaries
from smallvessel.interfaces.diffusion.normalization import DwiInputs
from smallvessel.interfaces.diffusion.regions import load_anatomy_share
from smallvessel.interfaces.io.diffusion_template import load_parcellation
from smallvessel.interfaces.io.gradients import load_dwi
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, load_warp, save_volume
from smallvessel.interfaces.io.matrices import write_matrix
from smallvessel.interfaces.io.tables import read_table, write_tsv
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.reports.diffusion_figures import save_tract_picture
from smallvessel.resources.atlases import builtin_atlas

SEEDS_PICTURED = 9000


class _FodInputs(DwiInputs):
    fa = File(exists=True, mandatory=True)
    direction = File(exists=True, mandatory=True)


class _FodOutputs(TraitedSpec):
    fod = File(desc="SH coefficients in MRtrix3's convention")
    findings = File()


class Deconvolve(Step):
    """The response function and CSD. `settings` is lmax; unset, it follows the number of directions."""

    input_spec = _FodInputs
    output_spec = _FodOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        result = fibre_orientations(
            *load_dwi(self.inputs.dwi, self.inputs.bval, self.inputs.bvec),
            load_mask(self.inputs.mask).data,
            load_volume(self.inputs.fa),
            load_volume(self.inputs.direction, series=True),
            self.optional("settings"),
            self.inputs.num_threads,
        )
        findings = Findings(
            markers={"tracking_method": SINGLE_TISSUE},
            methods=[
                f"Fibre orientations came from constrained spherical deconvolution (Tournier et al., 2007) "
                f"of the b = {result.b:.0f} s/mm² shell at lmax {result.lmax}, with the scan's own response."
            ],
            details={"response_function": result.response},
        )
        return {
            "fod": save_volume(result.fod, folder / "fod.nii"),
            "findings": findings.save(folder / "findings.json"),
        }


class _AtlasInputs(StepInputs):
    mask = File(exists=True, mandatory=True)
    from_template = File(exists=True, mandatory=True)
    files = traits.List(File(exists=True), desc="the user's atlas, so that a change to it is noticed")


class _AtlasOutputs(TraitedSpec):
    regions = File(desc="node numbers on the DWI's grid")
    nodes = File(desc="a row for each node")
    findings = File()


class PlaceAtlas(Step):
    """Bring a parcellation to the DWI. `settings` is an AtlasChoice."""

    input_spec = _AtlasInputs
    output_spec = _AtlasOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        choice, mask = self.inputs.settings, load_mask(self.inputs.mask)
        atlas = load_parcellation(choice)
        regions = atlas.nodes_on(mask.grid, load_warp(self.inputs.from_template))
        volumes = np.bincount(regions.data[mask.data], minlength=len(atlas.names) + 1)[1:] * mask.voxel_ml
        rows = [
            {"index": number + 1, "label": label, "name": name, "volume_ml": round(volumes[number], 3)}
            for number, (label, name) in enumerate(atlas.names.items())
        ]
        source = "" if choice.image_file else f" ({builtin_atlas(choice.name).citation})"
        findings = Findings(
            methods=[f"Network nodes were the {len(rows)} regions of the {choice.name} atlas{source}."]
        )
        if lost := [str(row["name"]) for row in rows if not row["volume_ml"]]:
            listed = ", ".join(lost[:8]) + (", ..." if len(lost) > 8 else "")
            findings.notes.append(
                f"{len(lost)} regions of {choice.name} lie outside the DWI, and keep empty rows: {listed}."
            )
        return {
            "regions": save_volume(regions, folder / "regions.nii.gz"),
            "nodes": write_tsv(folder / "nodes.tsv", rows),
            "findings": findings.save(folder / "findings.json"),
        }


class _TrackInputs(StepInputs):
    fod = File(exists=True, mandatory=True)
    mask = File(exists=True, mandatory=True)
    fa = File(exists=True, mandatory=True)
    md = File(exists=True, mandatory=True)
    regions = traits.List(File(exists=True), mandatory=True, desc="one for each atlas")
    nodes = traits.List(File(exists=True), mandatory=True, desc="one for each atlas")
    boundaries = File(exists=True, desc="from DeconvolveTissues")
    wmh_mask = File(exists=True)
    from_anatomy = File(exists=True, desc="needed with wmh_mask")


class _TrackOutputs(TraitedSpec):
    matrices = traits.List(File(), desc="NOS, length, FA and MD of the first atlas, then of the next")
    wmh_shares = traits.List(File(), desc="a matrix for each atlas; unset without wmh_mask")
    streamlines = File(desc="unset unless the settings ask for them")
    picture = File()
    findings = File()


class TrackConnectomes(Step):
    """Track once, and sum the streamlines into every atlas's matrices. `settings` is a TrackingSettings."""

    input_spec = _TrackInputs
    output_spec = _TrackOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        settings = self.optional("settings") or TrackingSettings()
        mask = load_mask(self.inputs.mask)
        builders = [
            ConnectomeBuilder(load_labels(regions), len(read_table(nodes)), settings.search_radius_mm)
            for regions, nodes in zip(self.inputs.regions, self.inputs.nodes, strict=True)
        ]
        maps = [load_volume(self.inputs.fa), load_volume(self.inputs.md)]
        if (wmh := load_anatomy_share(self, "wmh_mask", mask.grid)) is not None:
            maps.append(mask.with_data(wmh))
        boundaries = load_boundaries(self.inputs.boundaries) if self.optional("boundaries") else None
        fod = load_volume(self.inputs.fod, series=True)
        seeds = mask.data.sum() * mask.voxel_ml * 1000 / settings.seed_spacing_mm**3
        stride, count, total_mm = max(1, round(seeds / SEEDS_PICTURED)), 0, 0.0
        pictured: list[NDArray] = []
        saved: list[NDArray] = []
        for batch in track(fod, mask.data, settings, tuple(maps), self.inputs.num_threads, boundaries):
            for builder in builders:
                builder.add(batch)
            pictured += [batch[index].copy() for index in range(-count % stride, len(batch), stride)]
            if settings.save_streamlines:
                saved += [batch[index] for index in range(len(batch))]
            count, total_mm = count + len(batch), total_mm + batch.lengths_mm.sum()
        findings = Findings(
            markers={
                "streamline_count": count,
                "streamline_mean_length_mm": total_mm / count if count else None,
            },
            methods=[_describe(settings, bounded=boundaries is not None)],
        )
        files = [
            {
                measure: write_matrix(folder / f"atlas{number}_{measure}.tsv", matrix)
                for measure, matrix in builder.matrices().items()
            }
            for number, builder in enumerate(builders)
        ]
        return {
            "matrices": [atlas[measure] for atlas in files for measure in EDGE_MEASURES],
            "wmh_shares": [atlas["wmh"] for atlas in files if "wmh" in atlas] or None,
            "streamlines": _save_tck(saved, folder / "streamlines.tck")
            if settings.save_streamlines
            else None,
            "picture": save_tract_picture(pictured, folder / "tracts.png"),
            "findings": findings.save(folder / "findings.json"),
        }


class _PickInputs(StepInputs):
    files = traits.List(File(exists=True))


class _PickOutputs(TraitedSpec):
    file = File()


class PickFile(Step):
    """The file whose index is `settings`. Unlike Nipype's Select, it passes an unset list on as unset."""

    input_spec = _PickInputs
    output_spec = _PickOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        return {"file": files[self.inputs.settings] if (files := self.optional("files")) else None}


def _describe(settings: TrackingSettings, bounded: bool) -> str:
    rules = (
        f"were seeded on a {settings.seed_spacing_mm:g} mm grid, taken in steps of "
        f"{settings.step_mm:g} mm until the amplitude fell under {settings.cutoff:g} or they turned by over "
        f"{settings.max_angle_degrees:g}°, kept if {settings.min_length_mm:g} to "
        f"{settings.max_length_mm:g} mm "
        f"long, and assigned to the nearest region within {settings.search_radius_mm:g} mm of each end."
    )
    if not bounded:
        return f"Deterministic streamlines {rules}"
    return (
        f"Streamlines {rules} They followed strong peaks exactly and scattered about weak ones, stopped "
        "before CSF, and were dropped unless both ends lay near grey matter or below the cerebrum."
    )


def _save_tck(streamlines: list[NDArray], path: Path) -> Path:
    nib.streamlines.save(nib.streamlines.Tractogram(streamlines, affine_to_rasmm=np.eye(4)), path)
    return path
